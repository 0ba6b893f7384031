"""One autoregression per edge, without an intercept, fitted in batches."""

from collections.abc import Iterator, Sequence

import numpy as np

from gnaredge._estimation.solve import COLLINEAR_BELOW
from gnaredge._tools.types import Floats, Ints
from gnaredge.evaluation._subset_regression import qr_factors

_BLOCK_CELLS = 2**18


def fit_ar(values: Floats, lags: Sequence[int]) -> tuple[Floats, Ints]:
    """Return the coefficients, as (edges, lags), and each edge's number of observations.

    Where the lags are collinear, as on a constant edge, the shortest solution is taken.
    """
    coefficients, counts = np.empty((len(values), len(lags))), np.empty(len(values), np.intp)
    for edges, factor, count in _factors(values, lags):
        r, projected = factor[:, :-1, :-1], factor[:, :-1, -1:]
        pivots = np.abs(np.einsum("eii->ei", r))
        # The pseudoinverse is far slower, so it is kept for the edges that need it.
        regular = pivots.min(axis=1) > COLLINEAR_BELOW * np.abs(r).max(axis=(1, 2))
        solution = np.empty(projected.shape)
        solution[regular] = np.linalg.solve(r[regular], projected[regular])
        solution[~regular] = np.linalg.pinv(r[~regular], rcond=1e-13) @ projected[~regular]
        coefficients[edges], counts[edges] = solution[..., 0], count
    return coefficients, counts


def fit_ar_bic(values: Floats, maxlag: int) -> tuple[Floats, Ints]:
    """As `fit_ar`, with each edge's order chosen from 0 to `maxlag` by BIC.

    The orders are compared on one sample, and the winner is fitted on all that it can use.
    """
    orders, counts = np.empty(len(values), np.intp), np.empty(len(values), np.intp)
    for edges, factor, count in _factors(values, range(1, maxlag + 1)):
        rss = np.cumsum(factor[:, ::-1, -1] ** 2, axis=1)[:, ::-1]
        # Among fits that are exact up to rounding, the shortest wins.
        rss = np.maximum(rss, 1e-24 * rss[:, :1] + np.finfo(float).tiny)
        n = np.maximum(count, 1)[:, None]
        bic = n * np.log(rss) + np.log(n) * np.arange(maxlag + 1)
        orders[edges], counts[edges] = bic.argmin(axis=1), count
    coefficients = np.zeros((len(values), maxlag))
    for order in np.unique(orders[orders > 0]):
        chosen = orders == order
        coefficients[chosen, :order], _ = fit_ar(values[chosen], range(1, order + 1))
    return coefficients, counts


def _factors(values: Floats, lags: Sequence[int]) -> Iterator[tuple[slice, Floats, Ints]]:
    """Yield blocks of edges, with R from a QR of each edge's [X y] and its number of rows."""
    reach, n_periods = max(lags), values.shape[1]
    size = max(1, _BLOCK_CELLS // (n_periods * (len(lags) + 1)))
    for first in range(0, len(values), size):
        edges = slice(first, first + size)
        columns = [values[edges, reach - lag : n_periods - lag] for lag in (*lags, 0)]
        tile = np.stack(columns, axis=2)
        dropped = np.isnan(tile).any(axis=2)
        tile[dropped] = 0.0
        yield edges, qr_factors(tile), np.count_nonzero(~dropped, axis=1)
