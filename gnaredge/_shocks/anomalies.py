"""How odd each value of a period is, given the past and the period's other edges."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats

from gnaredge._shocks.recent import RecentErrors
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Bools, Floats, Sparse

_FOLDS, _ROUNDS = 10, 6
_CALIBRATION_CELLS, _MOST_PERIODS = 2_000, 36
_SUSPECT = 3.0  # In standard deviations. Such an edge is no evidence against its reverse.
_DFS = np.array([30.0, 20, 15, 12, 10, 8, 6, 5])
_PRIOR_PERIODS = 10


@dataclass(frozen=True, eq=False)
class Surprises:
    """For edges or nodes × periods: actual less expected, that as a distance `z`, and a flag."""

    residuals: Floats
    z: Floats
    flags: Bools


def of_edges(recent: RecentErrors, count: int, alpha: float) -> Surprises:
    """Judge the last `count` periods. An edge and its reverse are hidden together."""
    model, n_periods = recent.model, recent.errors.shape[1]
    back, edges = model.reverse, np.arange(len(model.reverse))
    folds = recent.folds(_FOLDS, np.minimum(edges, back))
    cells = np.cumsum(np.count_nonzero(~np.isnan(recent.scaled), axis=0)[::-1])
    enough = min(int(np.searchsorted(cells, _CALIBRATION_CELLS)) + 1, _MOST_PERIODS, n_periods)
    periods = np.arange(n_periods - max(count, enough), n_periods)
    errors, scale = recent.errors.T, recent.error_scale.T
    left = np.column_stack(
        [recent.held_out(errors[t], scale[t], t, folds, _ROUNDS) for t in periods]
    )
    own, rho = model.own_deviation[:, None], model.own_correlation[:, None]
    sigma = own * model.size[:, None] * scale[periods].T
    usable = ~np.isnan(recent.scaled[:, periods])
    alone = ratio(left, sigma)
    rho = rho * usable[back]
    theirs = np.nan_to_num(alone[back])
    paired = (alone - rho * theirs) / np.sqrt(1 - rho**2)
    spread = _spread(alone, usable)
    # Of two edges that disagree, the one that is further from its own prediction is to blame.
    blamed = (np.abs(paired) > _SUSPECT * spread) & (np.abs(theirs) > np.abs(alone))
    blamed |= np.abs(theirs) > _SUSPECT * spread
    residuals = np.where(blamed, left, left - rho * theirs * sigma)
    return _judged(residuals, np.where(blamed, alone, paired), usable, count, alpha)


def of_nodes(recent: RecentErrors, matrix: Sparse, count: int, alpha: float) -> Surprises:
    """Judge each node by the median error of its edges, less that of all edges.

    `matrix` (nodes × edges) marks them. A median ignores a spike on one edge.
    """
    size, (owners, members) = recent.model.size[:, None], matrix.nonzero()
    z = recent.scaled / size
    medians, counts = np.full((2, matrix.shape[0], z.shape[1]), np.nan)
    common = np.zeros(z.shape[1])
    for t, column in enumerate(z[members].T):
        if (seen := ~np.isnan(column)).any():
            common[t], nodes = np.median(column[seen]), np.unique(owners[seen])
            medians[nodes, t] = ndimage.median(column[seen] - common[t], owners[seen], nodes)
            counts[nodes, t] = np.bincount(owners[seen])[nodes]
    usable, shares = ~np.isnan(medians), recent.model.shares()
    shared = (1 - shares["common"] - shares["own"] - shares.get("pair", 0.0)) / 2
    distances = medians / np.sqrt(shared + (1 - shared) * np.minimum(np.pi / 2 / counts, 1))
    distances = ratio(distances, _spread(distances, usable))
    # Each node's own past has a say in its scale, but the period that is judged has none.
    squares = np.nan_to_num(distances).clip(-_SUSPECT - 1, _SUSPECT + 1) ** 2
    others = squares.sum(axis=1, keepdims=True) - squares + _PRIOR_PERIODS
    distances /= np.sqrt(others / (usable.sum(axis=1, keepdims=True) - 1 + _PRIOR_PERIODS))
    residuals = matrix @ np.nan_to_num(recent.errors - common * size * recent.error_scale)
    return _judged(residuals, distances, usable, count, alpha)


def _spread(z: Floats, usable: Bools) -> Floats:
    """Return a standard deviation that a few wild values do not move."""
    sizes = np.abs(z[usable])
    return np.asarray(np.quantile(sizes, 0.8) / stats.norm.ppf(0.9) if sizes.any() else 1.0)


def _judged(residuals: Floats, z: Floats, usable: Bools, count: int, alpha: float) -> Surprises:
    """Flag by Bonferroni's bound, for a Student's t whose tails are as fat as those of `z`."""
    z = z / (_spread(z, usable) or 1.0)
    sizes = np.abs(z[usable])
    tail = np.quantile(sizes, 0.99) if len(sizes) else 0.0
    stretch = stats.norm.ppf(0.9) / stats.t.ppf(0.9, _DFS)
    # Few errors cannot show that the tails are thin.
    fat = (stretch * stats.t.ppf(0.995, _DFS) >= tail) & (len(sizes) / 20 >= _DFS)
    best = fat.argmax() if fat.any() else -1
    z, tests = z[:, -count:], np.maximum(np.count_nonzero(~np.isnan(z[:, -count:]), axis=0), 1)
    limit = stretch[best] * stats.t.isf(alpha / (4 * tests), _DFS[best])
    return Surprises(residuals[:, -count:], z, np.abs(z) > limit)
