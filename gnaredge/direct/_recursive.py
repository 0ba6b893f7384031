"""Recursive, discounted, robust least squares for one horizon.

The coefficients are updated as each period arrives, and its weights come from the errors of those
before. So one pass gives the fit, and also the forecasts that it would have made on the way.
"""

from typing import NamedTuple

import numpy as np

from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Bools, Floats
from gnaredge.direct._features import Features

_MOST_UPDATES = 60
_HUBER, _INTERMITTENT_HUBER = 2.0, 5.0  # In mean absolute errors.
_LEVERAGE = 2.0  # The mean square of an observation's regressors past which its weight falls.
_CALM = 1.2  # A period whose errors are this many times the usual ones keeps its full weight.
_COMMON = 0.9  # The part of each period's common shock that is taken out, if the edges are many.
_EARLY = 0.1  # The weight of a period for which some season has no earlier value.
_RIDGE, _PRIOR = 1e-3, 10.0  # Relative to each regressor's sum of squares, and absolute.
_FEW = 4  # With only this many periods, the ridge is as large as the sum of squares.


class Regression(NamedTuple):
    """`path` holds the coefficients known at each origin, as (origins, 2, terms).

    `without_neighbors` is the same without the neighbours' terms.
    """

    path: Floats
    without_neighbors: Floats
    std_errors: Floats
    nobs: int


def regress(features: Features, step: int, half_life: float, own: Bools) -> Regression:
    """Regress the scaled change over `step` periods, at consecutive origins up to the last."""
    n_origins, n_edges = features.last.shape
    n_rows, k = max(n_origins - step, 0), len(own)
    response = (features.actual(step) - features.last)[:n_rows]
    usable = ~np.isnan(response) & features.has_scale[:n_rows]
    inverse = ratio(1.0, usable * features.scale[:n_rows])
    response = np.where(usable, response, 0.0) * inverse
    design = np.empty((2 * k + 1, n_rows, n_edges))
    for i, (_, term) in enumerate(features.named(step)):
        np.multiply(term[:n_rows], inverse, out=design[i])
    np.multiply(design[:k], features.contrast[:n_rows], out=design[k:-1])
    design[-1] = response
    # A shock common to a period moves edges in proportion to their scales, or to their levels.
    loadings = np.stack([usable, np.minimum(features.level[:n_rows] * inverse, 30.0)], axis=1)

    # Where the changes exceed the level, the rare large values make the mean, and are no outliers.
    intermittent = (np.clip(10 * features.noisiness - 5, 0, 1) * features.one_sign)[:n_rows]
    limits = _HUBER + (_INTERMITTENT_HUBER - _HUBER) * intermittent
    # Before a season has passed, its terms are zero and the others have to do their work.
    early = np.ones(n_rows)
    for season in features.origins.previous:
        early[features.origins.cycles(season, step).weights[0, :n_rows] == 0] *= _EARLY**0.5

    path, without_neighbors = np.zeros((2, n_origins, 2 * k))
    products, kept = np.zeros((2 * k + 1, 2 * k + 1)), np.flatnonzero(np.tile(own, 2))
    coefficients: Floats = np.zeros(2 * k)
    gram, usual, updates, n_far = _PRIOR * np.eye(2 * k), 0.0, 0, 0
    common = np.zeros((n_rows, 2, 2 * k + 1))
    size = -(-n_origins // _MOST_UPDATES)
    for stop in range((n_rows - 1) % size + 1, n_rows + 1, size):
        rows = slice(max(stop - size, 0), stop)
        block, counts = design[:, rows], usable[rows].sum(axis=1)
        products *= 0.5 ** (size / half_life)
        if not counts.any():
            continue
        flat = block.reshape(2 * k + 1, -1)
        errors = np.abs(np.append(-coefficients, 1.0) @ flat).reshape(-1, n_edges)
        sizes = np.minimum(errors, 10 * (usual or 1.0)).sum(axis=1) / np.maximum(counts, 1)
        updates += 1
        usual = usual or float(sizes.max()) + 1e-3
        n_far += int(np.count_nonzero(errors > limits[rows] * usual))
        leverage = np.einsum("kte,kte->te", block[:-1], block[:-1]) / (2 * k)
        # A few large errors do not make a period wild, so a small panel needs more evidence.
        calm = (_CALM + 1 / np.sqrt(np.maximum(counts, 1))) * usual
        roots = np.sqrt(
            _at_most_one(limits[rows] * usual, errors) * _at_most_one(_LEVERAGE, leverage)
        )
        roots *= (_at_most_one(calm, sizes) * early[rows])[:, None]
        typical = float(sizes @ counts / counts.sum())
        usual += max(0.1, 1 / updates) * (min(typical + 1e-3, 2 * usual) - usual)
        block *= roots
        common[rows] = _common_part(block, loadings[rows] * roots[:, None], counts)
        flat, shared = block.reshape(2 * k + 1, -1), common[rows].reshape(-1, 2 * k + 1)
        products += flat @ flat.T - shared.T @ shared
        # However many the edges, what held in a few periods may not hold in the next.
        ridge = _RIDGE + (_FEW / (updates * size)) ** 2
        gram = products[:-1, :-1] + np.diag(ridge * products.diagonal()[:-1] + _PRIOR)
        coefficients[:] = np.linalg.solve(gram, products[:-1, -1])
        path[stop - 1 + step :] = coefficients
        without_neighbors[stop - 1 + step :, kept] = np.linalg.solve(
            gram[kept][:, kept], products[kept, -1]
        )

    residual = np.append(-coefficients, 1.0)
    scores = np.einsum("kte,te->tk", design, np.tensordot(residual, design, 1))
    scores -= np.einsum("tfk,tf->tk", common, common @ residual)
    scores *= 0.5 ** (np.arange(n_rows)[::-1, None] / half_life)
    # Errors over `step` periods overlap, so the scores get Bartlett's weights (Driscoll-Kraay).
    apart = np.abs(np.subtract.outer(np.arange(n_rows), np.arange(n_rows)))
    # An error past Huber's limit adds nothing to the curvature of the loss.
    influence = np.linalg.solve(gram, scores[:, :-1].T) / max(1 - n_far / max(usable.sum(), 1), 0.5)
    variances = np.sum(influence @ np.maximum(1 - apart / (2 * step - 1), 0.0) * influence, axis=1)
    path, without_neighbors = (part.reshape(n_origins, 2, k) for part in (path, without_neighbors))
    return Regression(
        path, without_neighbors, np.sqrt(np.abs(variances)).reshape(2, k), int(usable.sum())
    )


def _common_part(weighted: Floats, loadings: Floats, counts: Floats) -> Floats:
    """Return what random period effects take from the cross-products, as (periods, 2, columns).

    All edges of a period share its shock, so they are much less than that many observations of it.
    """
    gram = loadings @ loadings.swapaxes(1, 2)
    gram += (1e-6 * np.trace(gram, axis1=1, axis2=2) + 1e-12)[:, None, None] * np.eye(2)
    whitened = np.linalg.inv(np.linalg.cholesky(gram)) @ (loadings @ weighted.transpose(1, 2, 0))
    part: Floats = np.sqrt(_COMMON * counts / (counts + 4))[:, None, None] * whitened
    return part


def _at_most_one(limit: Floats | float, values: Floats) -> Floats:
    return limit / np.maximum(values, limit)
