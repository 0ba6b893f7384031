"""Lead-lag correlations between the rows of a panel.

With A the standardized periods but the last and B those but the first, the lead-lag matrix is
A B' - B A'. Its row sums and its products with a few vectors never need the matrix itself.
"""

from collections.abc import Iterator

import numpy as np

from gnaredge._tools.types import Floats

_BLOCK_CELLS = 32_768
# Variation this small beside the mean is rounding error, as in the differences of a straight line.
_FLAT = 1e-12
_POWER_STEPS = 12
_SPARE_VECTORS = 8


def unit_windows(values: Floats) -> tuple[Floats, Floats]:
    """Return A and B, such that ``A[e] @ B[f]`` is corr(e at t, f at t + 1).

    A missing value counts as its window's mean. A constant window is all zeros.
    """
    earlier, later = (np.empty((len(values), values.shape[1] - 1)) for _ in range(2))
    for window, unit in ((values[:, :-1], earlier), (values[:, 1:], later)):
        for rows in _blocks(window):
            deviations, _, scale = _centered(window[rows])
            np.multiply(deviations, scale[:, None], out=unit[rows])
    return earlier, later


def scores(values: Floats) -> Floats:
    """Return the row sums of the lead-lag matrix, in two passes and without a copy of the panel."""
    windows = values[:, :-1], values[:, 1:]
    means, scales = np.empty((2, 2, len(values)))
    totals = np.zeros((2, values.shape[1] - 1))
    for rows in _blocks(values):
        for i, window in enumerate(windows):
            deviations, means[i, rows], scales[i, rows] = _centered(window[rows])
            totals[i] += scales[i, rows] @ deviations
    sums = np.empty((2, len(values)))
    for rows in _blocks(values):
        for i, window in enumerate(windows):
            deviations = window[rows] - means[i, rows, None]
            sums[i, rows] = deviations @ totals[1 - i]
            if np.isnan(sums[i, rows]).any():
                deviations[np.isnan(deviations)] = 0.0
                sums[i, rows] = deviations @ totals[1 - i]
    result: Floats = sums[0] * scales[0] - sums[1] * scales[1]
    return result


def matrix(values: Floats) -> Floats:
    """Return the lead-lag matrix: entry (e, f) is positive when e leads f."""
    earlier, later = unit_windows(values)
    result: Floats = earlier @ later.T
    # In place and tile by tile, so that there is one matrix in memory, not two.
    tiles = [slice(start, start + 256) for start in range(0, len(values), 256)]
    for i, rows in enumerate(tiles):
        for columns in tiles[i:]:
            difference = result[rows, columns] - result[columns, rows].T
            result[columns, rows] = -difference.T
            result[rows, columns] = difference
    return result


def embedding(values: Floats, rank: int, rng: np.random.Generator) -> Floats:
    """Return the rows of the lead-lag matrix along its `rank` leading singular directions."""
    earlier, later = unit_windows(values)

    def times(vectors: Floats) -> Floats:
        return earlier @ (later.T @ vectors) - later @ (earlier.T @ vectors)

    # The matrix is skew, so its rows and columns span one space and plain powers find it.
    basis = rng.standard_normal((len(values), min(len(values), rank + _SPARE_VECTORS)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(times(basis)).Q
    left, singular, _ = np.linalg.svd(times(basis), full_matrices=False)
    points: Floats = left[:, :rank] * singular[:rank]
    return points


def _blocks(values: Floats) -> Iterator[slice]:
    height = max(1, _BLOCK_CELLS // values.shape[1])
    return (slice(start, start + height) for start in range(0, len(values), height))


def _centered(block: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's deviations (0 where missing), mean, and 1 / length (0 if constant)."""
    n_periods = block.shape[1]
    mean = np.einsum("et->e", block) / n_periods
    if np.isnan(mean).any():
        observed = ~np.isnan(block)
        block = np.where(observed, block, 0.0)
        mean = np.einsum("et->e", block) / np.maximum(observed.sum(axis=1), 1)
        deviations = (block - mean[:, None]) * observed
    else:
        deviations = block - mean[:, None]
    length = np.sqrt(np.einsum("et,et->e", deviations, deviations))
    varies = length > _FLAT * np.sqrt(n_periods) * np.abs(mean)
    return deviations, mean, np.divide(1.0, length, out=np.zeros(len(block)), where=varies)
