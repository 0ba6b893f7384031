"""A factor model of the panel, by variational Bayes, which finds its own rank and penalty."""

import numpy as np

from gnaredge._impute.series import bridge, seasonal_means
from gnaredge._tools.arrays import slices
from gnaredge._tools.types import Floats, Ints

_MOST_FACTORS, _SWEEPS, _CELLS_PER_FACTOR, _BLOCK_ROWS = 24, 8, 4, 128


def low_rank(z: Floats, seasons: list[Ints]) -> Floats:
    """Fit loadings × factors to centred and scaled (edges, periods), with NaN where unknown.

    Each edge has its own noise. The factors are drawn towards their seasonal means, which is all
    that is known of them in a period that no edge reports.
    """
    known, data = ~np.isnan(z), np.nan_to_num(z)
    rank = int(np.clip(min(z.shape) // _CELLS_PER_FACTOR, 1, _MOST_FACTORS))
    factors = np.cos(np.outer(np.arange(z.shape[1]) + 0.5, np.arange(1, rank + 1)) ** 1.5)
    for _ in range(3):  # Subspace iteration, from a start that does not depend on the edges.
        factors = np.linalg.qr(data.T @ (data @ factors))[0] * np.sqrt(z.shape[1])
    squares, weights, reported = _outer(factors), 1.0 * known, known.any(0)
    precision, usual, spread = np.ones((len(z), 1)), np.zeros(factors.shape), np.ones(rank)
    sizes = np.full(rank, np.mean(data**2) + 1e-9)
    for _ in range(_SWEEPS):
        loadings, moments = _posterior(
            precision * weights, precision * data, factors, squares, sizes
        )
        sizes = moments.mean(0)[:: rank + 1]
        factors, squares = _posterior(
            (precision * weights).T, (precision * data).T, loadings, moments, spread, usual
        )
        fitted_squares = np.einsum("ef,ef->e", weights @ squares, moments)
        explained = 2 * ((data @ factors) * loadings).sum(1) - fitted_squares
        precision = ((known.sum(1) + 2) / ((data**2).sum(1) - explained + 0.2))[:, None]
        seen = np.where(reported, factors.T, np.nan)
        usual = seasonal_means(seen, seasons).T
        doubt = squares[:, :: rank + 1] - factors**2
        spread = ((factors - usual) ** 2 + doubt)[reported].mean(0)
    return np.asarray(loadings @ (usual.T + bridge(seen - usual.T)))


def _outer(rows: Floats) -> Floats:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _posterior(
    weights: Floats, weighted: Floats, x: Floats, xx: Floats, prior: Floats, at: Floats | float = 0
) -> tuple[Floats, Floats]:
    """Regress each row on `x`, whose second moments are `xx`, with a normal prior around `at`.

    Return the coefficients' means and their flattened second moments.
    """
    rank, right = len(prior), weighted @ x + at / prior
    mean, moments = np.empty(right.shape), weights @ xx
    for rows in slices(len(mean), _BLOCK_ROWS):
        covariance = np.linalg.inv(moments[rows].reshape(-1, rank, rank) + np.diag(1 / prior))
        mean[rows] = np.einsum("eij,ej->ei", covariance, right[rows])
        moments[rows] = covariance.reshape(-1, rank**2) + _outer(mean[rows])
    return mean, moments
