"""The baselines' regressions: an AR for each edge, and VARs on complete panels.

`terms` holds the deterministic terms, as (periods, terms), on which each equation has its own
coefficients. A VAR's slopes are (lags, series, equations): reshaped to two axes, they multiply
`lagged`.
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


def fit_ar(values: Floats, lags: Sequence[int], terms: Floats) -> tuple[Floats, Ints]:
    """Return the coefficients, as (edges, terms + lags), and each edge's number of observations.

    Where the regressors are collinear, as on a constant edge, the shortest solution is taken.
    """
    coefficients = np.empty((len(values), terms.shape[1] + len(lags)))
    counts = np.empty(len(values), np.intp)
    for edges, factor, count in _factors(values, lags, terms):
        r, projected = factor[:, :-1, :-1], factor[:, :-1, -1:]
        pivots = np.abs(np.einsum("eii->ei", r))
        # The pseudoinverse is far slower, so it is kept for the edges that need it.
        regular = pivots.min(axis=1) > COLLINEAR_BELOW * np.abs(r).max(axis=(1, 2))
        solution = np.empty(projected.shape)
        solution[regular] = np.linalg.solve(r[regular], projected[regular])
        solution[~regular] = np.linalg.pinv(r[~regular], rcond=1e-13) @ projected[~regular]
        coefficients[edges], counts[edges] = solution[..., 0], count
    return coefficients, counts


def fit_ar_bic(values: Floats, maxlag: int, terms: Floats) -> tuple[Floats, Ints]:
    """As `fit_ar`, with each edge's order chosen from 0 to `maxlag` by BIC.

    The orders are compared on one sample, and the winner is fitted on all that it can use.
    """
    n_terms = terms.shape[1]
    orders, counts = np.empty(len(values), np.intp), np.empty(len(values), np.intp)
    for edges, factor, count in _factors(values, range(1, maxlag + 1), terms):
        rss = np.cumsum(factor[:, ::-1, -1] ** 2, axis=1)[:, ::-1]
        # Among fits that are exact up to rounding, the shortest wins.
        rss = np.maximum(rss[:, n_terms:], 1e-24 * rss[:, :1] + np.finfo(float).tiny)
        n = np.maximum(count, 1)[:, None]
        bic = n * np.log(rss) + np.log(n) * np.arange(maxlag + 1)
        orders[edges], counts[edges] = bic.argmin(axis=1), count
    coefficients = np.zeros((len(values), n_terms + maxlag))
    for order in np.unique(orders[orders + n_terms > 0]):
        chosen = orders == order
        found, _ = fit_ar(values[chosen], range(1, order + 1), terms)
        coefficients[chosen, : n_terms + order] = found
    return coefficients, counts


def _factors(
    values: Floats, lags: Sequence[int], terms: Floats
) -> Iterator[tuple[slice, Floats, Ints]]:
    """Yield blocks of edges, with R from a QR of each edge's [X y] and its number of rows."""
    reach, n_periods = max(lags, default=0), values.shape[1]
    width = terms.shape[1] + len(lags) + 1
    for edges in slices(len(values), max(_BLOCK_CELLS // (n_periods * width), 1)):
        columns = [values[edges, reach - lag : n_periods - lag] for lag in (*lags, 0)]
        tile = np.stack(np.broadcast_arrays(*terms[reach:].T, *columns), axis=2)
        dropped = np.isnan(tile).any(axis=2)
        tile[dropped] = 0.0
        yield edges, qr_factors(tile), np.count_nonzero(~dropped, axis=1)


def lagged(values: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the regressors, as (periods, lags × series), and the responses."""
    stop = values.shape[1]
    past = np.concatenate([values[:, order - lag : stop - lag] for lag in range(1, order + 1)])
    return np.ascontiguousarray(past.T), np.ascontiguousarray(values[:, order:].T)


def partial_out(terms: Floats, columns: Floats) -> Floats:
    """Return the residuals of each column's regression on the terms."""
    residuals: Floats = columns - terms @ np.linalg.lstsq(terms, columns)[0]
    return residuals


def term_coefficients(x: Floats, y: Floats, terms: Floats, slopes: Floats) -> Floats:
    """Return the least-squares coefficients of the terms given the slopes, as (terms, series)."""
    return np.asarray(np.linalg.lstsq(terms, y - x @ slopes.reshape(x.shape[1], -1))[0])


def fit_var(x: Floats, y: Floats, terms: Floats) -> Floats:
    """Fit every slope by least squares."""
    n_series = y.shape[1]
    if n_series < 2:
        raise EstimationError("A VAR needs two edges that vary. Use 'ar'.")
    slopes: Floats = np.asarray(np.linalg.lstsq(np.hstack([x, terms]), y)[0][: x.shape[1]])
    return slopes.reshape(-1, n_series, n_series)


def fit_restricted_var(x: Floats, y: Floats, terms: Floats) -> Floats:
    """In each equation, drop the slope with the smallest |t| and refit, until every |t| ≥ 2."""
    lengths, n_series = np.linalg.norm(x, axis=0), y.shape[1]
    x, y, nobs = partial_out(terms, x), partial_out(terms, y), len(x) - terms.shape[1]
    q, r = np.linalg.qr(x / np.where(lengths > 0, lengths, 1.0))
    if np.abs(np.diag(r)).min() < np.sqrt(COLLINEAR_BELOW):
        raise EstimationError(
            "Some edges are collinear, so their t statistics are undefined. Use 'hlag'."
        )
    root, projected = np.linalg.inv(r), q.T @ y
    inverse, full = root @ root.T, (root @ projected).T
    rss = ((y - q @ projected) ** 2).sum(axis=0)
    blocks = slices(len(full), _VAR_BLOCK_CELLS // len(r) ** 2)
    kept = np.concatenate([_eliminate(inverse, full[b], rss[b], nobs) for b in blocks])
    # The updates that chose the terms gather rounding, so the survivors are fitted afresh.
    coefficients = np.zeros((len(r), n_series))
    for equation, used in enumerate(kept):
        if used.any():
            coefficients[used, equation] = np.linalg.lstsq(r[:, used], projected[:, equation])[0]
    coefficients /= lengths[:, None]
    return coefficients.reshape(-1, n_series, n_series)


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


def forecast_var(values: Floats, slopes: Floats, drift: Floats) -> Floats:
    """Continue `values` for each row of `drift`, which is what the terms add to each series."""
    order = len(slopes)
    path = np.concatenate([values[:, -order:].T, drift])
    for step in range(len(drift)):
        path[order + step] += np.tensordot(path[step : order + step][::-1], slopes, 2)
    return path[order:].T
