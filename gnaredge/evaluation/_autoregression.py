"""Baselines without an intercept: an AR for each edge, and VARs on complete panels.

A VAR's coefficients are (lags, series, equations): reshaped to two axes, they multiply `lagged`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gnaredge._estimation.solve import COLLINEAR_BELOW
from gnaredge._tools.arrays import slices
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import EstimationError
from gnaredge.evaluation._subset_regression import qr_factors

_BLOCK_CELLS, _VAR_BLOCK_CELLS = 2**18, 2**20
_LEAST_T = 2.0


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
    for edges in slices(len(values), _BLOCK_CELLS // (n_periods * (len(lags) + 1))):
        columns = [values[edges, reach - lag : n_periods - lag] for lag in (*lags, 0)]
        tile = np.stack(columns, axis=2)
        dropped = np.isnan(tile).any(axis=2)
        tile[dropped] = 0.0
        yield edges, qr_factors(tile), np.count_nonzero(~dropped, axis=1)


def lagged(values: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the regressors, as (periods, lags × series), and the responses."""
    stop = values.shape[1]
    past = np.concatenate([values[:, order - lag : stop - lag] for lag in range(1, order + 1)])
    return np.ascontiguousarray(past.T), np.ascontiguousarray(values[:, order:].T)


def fit_var(values: Floats, order: int) -> Floats:
    """Fit every coefficient by least squares, with statsmodels."""
    from statsmodels.tsa.vector_ar.var_model import VAR

    if len(values) < 2:
        raise EstimationError("A VAR needs two edges that vary. Use 'ar'.")
    coefficients: Floats = VAR(values.T).fit(order, trend="n").coefs
    return coefficients.transpose(0, 2, 1)


def fit_restricted_var(values: Floats, order: int) -> Floats:
    """In each equation, drop the term with the smallest |t| and refit, until every |t| ≥ 2."""
    x, y = lagged(values, order)
    lengths = np.linalg.norm(x, axis=0)
    q, r = np.linalg.qr(x / np.where(lengths > 0, lengths, 1.0))
    if np.abs(np.diag(r)).min() < np.sqrt(COLLINEAR_BELOW):
        raise EstimationError(
            "Some edges are collinear, so their t statistics are undefined. Use 'hlag'."
        )
    root, projected = np.linalg.inv(r), q.T @ y
    inverse, full = root @ root.T, (root @ projected).T
    rss = ((y - q @ projected) ** 2).sum(axis=0)
    blocks = slices(len(full), _VAR_BLOCK_CELLS // len(r) ** 2)
    kept = np.concatenate([_eliminate(inverse, full[b], rss[b], len(x)) for b in blocks])
    # The updates that chose the terms gather rounding, so the survivors are fitted afresh.
    coefficients = np.zeros((len(r), len(values)))
    for equation, terms in enumerate(kept):
        if terms.any():
            coefficients[terms, equation] = np.linalg.lstsq(r[:, terms], projected[:, equation])[0]
    coefficients /= lengths[:, None]
    return coefficients.reshape(order, len(values), len(values))


def _eliminate(inverse: Floats, coefficients: Floats, rss: Floats, nobs: int) -> Bools:
    """Return the terms that survive in each equation.

    Dropping a term takes a rank-one matrix from the inverse of X'X. Only the vectors are kept.
    """
    n_equations, n_terms = coefficients.shape
    rows = np.arange(n_equations)
    kept = np.ones(coefficients.shape, dtype=bool)
    variances = np.tile(np.diag(inverse), (n_equations, 1))
    vectors = np.empty((n_equations, n_terms, n_terms))
    going = np.ones(n_equations, dtype=bool)
    for step in range(n_terms):
        costs = np.divide(coefficients**2, variances, out=np.full(kept.shape, np.inf), where=kept)
        weakest = costs.argmin(axis=1)
        cost = costs[rows, weakest]
        going &= cost < _LEAST_T**2 * rss / (nobs - n_terms + step)
        if not going.any():
            break
        earlier = vectors[:, :step]
        column = inverse[weakest] - (earlier[rows, :, weakest][:, None] @ earlier)[:, 0]
        pivot = np.sqrt(variances[rows, weakest])
        vector = vectors[:, step] = column * (going / pivot)[:, None]
        coefficients = coefficients - vector * (coefficients[rows, weakest] / pivot)[:, None]
        variances -= vector**2
        rss = rss + cost * going
        kept[rows, weakest] &= ~going
    return kept


def forecast_var(values: Floats, slopes: Floats, intercept: Floats, horizon: int) -> Floats:
    """Continue `values` for `horizon` periods."""
    order = len(slopes)
    path = np.concatenate([values[:, -order:].T, np.empty((horizon, len(values)))])
    for step in range(horizon):
        path[order + step] = intercept + np.tensordot(path[step : order + step][::-1], slopes, 2)
    return path[order:].T
