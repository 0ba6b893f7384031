"""How the values of a Poisson model scatter about their mean μ, learnt from its one-step errors.

A draw is Poisson with mean μ · S · G. S is what the edge shared with the whole network and with
its nodes in one past period, the same period for all edges. G is the edge's own gamma variable,
with mean 1. Values that are no counts, in any unit, leave out the Poisson step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from gnaredge._data.edges import Edges
from gnaredge._estimation.time_effects import TimeEffects
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Floats, Ints

WINDOW = 100  # The last periods whose errors are read.
_PRIOR_PERIODS = 4  # The weight of edges of like size in an edge's variance.
_WILD = 4.0  # In standard deviations.
_MOST_VARIANCE = 3.0  # Past this, a gamma variable gathers near zero, and intervals narrow again.
_LARGE_COUNT = 1e4  # From here on, the gamma variable carries the Poisson variance too.
_WIDEST_RANGE = 1e50  # The largest value, in the unit of the arithmetic. Its square must be finite.


@dataclass(frozen=True, eq=False)
class CountNoise:
    """`common` (1 × periods) and `nodes` (edges × periods) multiply to S, which averages 1.

    `variance` is that of G, as a column. Counts are multiples of `step`, which is 0 for other
    values; there a draw under `floor` is zero. The edges in `order` take random numbers in turn.
    """

    common: Floats
    nodes: Floats
    variance: Floats
    step: float
    floor: float
    order: Ints
    peak: float  # The largest value of the sample.

    @classmethod
    def learn(cls, values: Floats, means: Floats, edges: Edges, least: float) -> "CountNoise":
        """Learn from the sample, and from the one-step `means` of its last periods.

        `least` is the smallest positive value.
        """
        peak = max(np.nanmax(values), least)
        unit = max(least, peak / _WIDEST_RANGE)
        values, means = values / unit, means / unit
        order, step = _order(values, edges), _lattice_step(values) if unit == least else 0.0
        y = values[:, values.shape[1] - means.shape[1] :]
        seen = ~np.isnan(y + means)
        recent = np.flatnonzero(seen.any(axis=0))[-WINDOW:]
        y, means, seen = (np.where(seen, x, 0.0)[:, recent] for x in (y, means, seen))
        counts = seen.sum(axis=1)
        weights = ratio(seen, step + _variances(y, means, counts, step, order) * means)
        # A flow that resumes after a zero may be thousands of times its mean, and shares nothing.
        tame = np.minimum(y, means + _WILD * np.sqrt(ratio(means, weights)) + step)
        common = _shared(*((weights * x).sum(axis=0, keepdims=True) for x in (tame, means)))
        nodes, ends = np.ones(y.shape), TimeEffects.of("both", edges.network)
        for side in ends.by_side():
            totals = (side.totals(weights * x) for x in (tame, means * common * nodes))
            nodes *= np.exp(side.to_edges(np.log(_shared(*totals))))
        nodes /= (common * nodes).mean(axis=1, keepdims=True)
        variance = _variances(y, means * common * nodes, counts, step, order)
        # An edge's level is known only as well as the count that it rests on.
        variance += ratio(step, np.maximum(np.nansum(values, axis=1, keepdims=True), 0.5))
        floor = least / 2 if (values == 0).any() else 0.0
        return cls(common, nodes, variance, step * least, floor, order, peak)

    def draw(self, means: Floats, seed: int) -> Floats:
        """Draw values around `means` (edges × paths), which include S."""
        own, count = np.random.default_rng(seed).spawn(2)
        mean, variance = np.nan_to_num(means[self.order]), self.variance[self.order]
        if self.step:
            mean /= self.step
            if mean.max() > _LARGE_COUNT:
                variance = variance + (mean > _LARGE_COUNT) / np.maximum(mean, 1.0)
        variance = np.maximum(variance, 1e-12)
        drawn = own.standard_gamma(1 / variance, mean.shape) * variance * mean
        if self.step:
            small = (mean <= _LARGE_COUNT) & (drawn < 1e15)
            drawn = self.step * np.where(small, count.poisson(drawn * small), np.rint(drawn))
        else:
            drawn *= drawn >= self.floor
        values = np.full(means.shape, np.nan)
        values[self.order] = drawn
        return np.where(np.isnan(means), np.nan, values)


def _shared(observed: Floats, expected: Floats) -> Floats:
    """Return their ratios, pulled toward 1 by as much as chance, 1 / expected, spreads them."""
    errors, total = observed - expected, expected.sum()
    excess = (errors * ratio(errors, expected)).sum() - np.count_nonzero(expected)
    signal = max(excess / total, 0.0) if total > 0 else 0.0
    kept = np.sqrt(signal * expected / (signal * expected + 1))
    return np.maximum(1 + kept * ratio(errors, expected), 1e-3)


def _variances(y: Floats, means: Floats, counts: Floats, step: float, order: Ints) -> Floats:
    """Return each edge's φ in Var y = step · μ + φ μ², pulled toward that of edges of its size."""
    total, squares = means.sum(axis=1), np.vecdot(means, means)
    excess = (
        np.vecdot(y - means, y - means) * (counts + 1) / np.maximum(counts - 1, 1) - step * total
    )
    own = np.minimum(ratio(excess, squares), _MOST_VARIANCE + ratio(_WILD * step * total, squares))
    width = max(len(order) // 10, 5)
    weights = counts * ratio(squares, squares + step * total) ** 2
    local = np.zeros(len(own))
    smooth = (uniform_filter1d(x[order], width) for x in (weights * own, weights))
    local[order] = ratio(*smooth)
    shrunk = (weights * own + _PRIOR_PERIODS * local) / (weights + _PRIOR_PERIODS)
    return np.asarray(np.clip(shrunk, 1e-12, _MOST_VARIANCE)[:, None])


def _lattice_step(values: Floats) -> float:
    """Return the number of which 1 and all values are whole multiples, or 0 if there is none."""
    distinct = np.unique(np.append(values[values > 0], [0.0, 1.0]))
    gaps = np.diff(distinct)
    count = np.rint(distinct[-1] / gaps[gaps > 1e-12 * distinct[1:]].min())
    multiples = distinct / distinct[-1] * count
    if count > 1e7 or np.abs(multiples - np.rint(multiples)).max() > 1e-6:
        return 0.0
    return float(distinct[-1] / count)


def _order(values: Floats, edges: Edges) -> Ints:
    """Sort the edges that have a value by size, and then by what else their names do not decide."""
    dates = np.sqrt(np.arange(values.shape[1]) + np.pi)
    shares = np.nan_to_num(values / max(np.nanmax(values), 1.0))
    size, timing = shares.sum(axis=1), shares @ dates
    source, target, n = edges.network.source, edges.network.target, edges.network.n_nodes
    at_node = np.bincount(source, timing, n) + np.bincount(target, timing, n)
    ends = np.array([at_node[source], at_node[target]])
    keys = [*(ends if edges.network.directed else np.sort(ends, axis=0)), timing, size]
    by_name = edges.canonical()[1]
    order = by_name[np.lexsort(np.array(keys, dtype=np.float32)[:, by_name])]
    return np.asarray(order[~np.isnan(values[order]).all(axis=1)])
