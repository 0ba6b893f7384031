"""Tests of serial correlation and of normality over all edges at once.

Each adds up moments of the residuals that have mean zero under the null, period by period, and
takes the periods to be independent but not the edges. Each period's mean over edges is removed
first: it is one series, which the tests of the mean residual look at.
"""

from collections.abc import Callable
from functools import reduce
from operator import iadd

import numpy as np
import pandas as pd
from scipy import linalg, stats

from gnaredge._estimation.design_matrix import Block
from gnaredge._estimation.terms import pooled_terms
from gnaredge._model.fit_state import FitState
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import BLAS_CELLS, reciprocal
from gnaredge._tools.checks import first_five, flag, one_of
from gnaredge._tools.types import Bools, Floats
from gnaredge.diagnostics import _series_tests
from gnaredge.diagnostics._residuals import ResidualSeries, residual_series_of
from gnaredge.diagnostics.residual_test import ResidualTest, as_chi2
from gnaredge.errors import EstimationError, SpecificationError, UnsupportedError

_LEAST_PERIODS = 8


def test_normality(
    fit: FitState, method: object, edge: object, pooled: object
) -> ResidualTest | pd.DataFrame:
    """Run the test that the arguments of `GNAREdgeResults.test_normality` choose."""
    one_of("method", method, tuple(_series_tests.NORMALITY))
    if _is_pooled(pooled, edge):
        return normality(fit)
    return _series_tests.normality(residual_series_of(fit, edge), method)


def test_serial_correlation(
    fit: FitState, lags: object, edge: object, pooled: object
) -> ResidualTest | pd.DataFrame:
    """Run the test that the arguments of `GNAREdgeResults.test_serial_correlation` choose."""
    if _is_pooled(pooled, edge):
        return serial_correlation(fit, lags)
    return _series_tests.ljung_box(residual_series_of(fit, edge), lags)


def test_whiteness(fit: FitState, nlags: object) -> ResidualTest:
    """Return the pooled test of serial correlation or, where that cannot run, Ljung-Box's."""
    if fit.spec.alpha == "global" and np.count_nonzero(~np.isnan(fit.residuals).all(axis=1)) > 1:
        return serial_correlation(fit, nlags)
    test = _series_tests.ljung_box(residual_series_of(fit, None), nlags)
    assert isinstance(test, ResidualTest)
    return test


def normality(fit: FitState) -> ResidualTest:
    """Test the third and fourth Hermite polynomials of each edge's standardised residuals.

    For n normal values standardised by their own moments, the mean of z⁴ is 3(n − 1) / (n + 1).
    """
    series = residual_series_of(fit, "all")
    z = series.deviations * _inverse_scales(series, "The pooled test of normality")
    present = series.observed & z.any(axis=1, keepdims=True)
    per_period = np.count_nonzero(present, axis=0)
    present &= per_period > 1
    z -= z.sum(axis=0) / np.maximum(per_period, 1)
    z *= present * np.sqrt(per_period / np.maximum(per_period - 1, 1))
    n = np.count_nonzero(present, axis=1)[:, None]
    z -= present * z.sum(axis=1, keepdims=True) / np.maximum(n, 1)
    z *= np.sqrt(n * reciprocal(np.einsum("et,et->e", z, z))[:, None])
    squares = z * z
    constant = (6 - 3 * (n - 1) / (n + 1)) * (present & z.any(axis=1, keepdims=True))
    third, fourth = z * (squares - 3), squares * (squares - 6) + constant
    moments = np.column_stack([third.sum(axis=0), fourth.sum(axis=0)])
    null = "each edge's residuals have the skewness and kurtosis of the normal"
    return _sum_of_squares("Pooled skewness and kurtosis", null, moments)


def serial_correlation(fit: FitState, lags: object) -> ResidualTest:
    """Test the residuals' autocovariance at the first `lags` lags that the model lacks.

    As in Breusch and Godfrey's test, the error in the coefficients is projected out. A residual
    less the mean of later ones is paired with an earlier one less the mean before it, so neither
    an edge's mean nor the bias that estimating it gives to α can pose as autocorrelation.
    """
    if fit.spec.alpha != "global":
        raise UnsupportedError(
            "The pooled test of serial correlation needs global coefficients: the small bias of "
            "each edge's own alpha would add up over the edges. "
            + python("Use edge='all', or test", "Test")
            + advise(" the model with {alpha}.", alpha="global")
        )
    series = residual_series_of(fit, "all")
    count = _series_tests.lag_count(series, "lags", lags, 1)
    scales = _inverse_scales(series, "The pooled test of serial correlation")
    own = {term.lag for term in fit.spec.terms if term.series is None}
    reach = series.observed.shape[1] - _LEAST_PERIODS + 2
    tested = [lag for lag in range(1, reach + 1) if lag not in own][:count]
    if not tested:
        raise EstimationError(
            "The pooled test of serial correlation needs a lag that the model lacks and the "
            "sample reaches. Use fewer lags in the model, or more periods."
        )
    total, scores_of = _lagged_products(fit, series, scales, tested)
    size = total.shape[1] - 1
    rows, columns = (reciprocal(np.linalg.norm(total[:size, :size], axis=i)) for i in (1, 0))
    rows, columns = np.sqrt(rows)[:, None], np.sqrt(columns)[:, None]
    inverse = columns * linalg.pinv(rows * total[:size, :size] * columns.T, rtol=1e-9) * rows.T
    scores = scores_of(np.append(-inverse @ total[:size, -1], 1.0))
    moments = scores[:, size:] - scores[:, :size] @ (total[size:, :size] @ inverse).T
    unbroken = len(tested) > 2 and tested[-1] - tested[0] < len(tested)
    which = f"{tested[0]} to {tested[-1]}" if unbroken else first_five(tested, len(tested))
    null = f"beside each edge's mean, the residuals have no autocorrelation at lags {which}"
    return _sum_of_squares("Pooled serial correlation", null, moments)


def _lagged_products(
    fit: FitState, series: ResidualSeries, scales: Floats, lags: list[int]
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return the products of p + len(lags) instruments with p + 1 columns, over all periods.

    With them comes a function that gives each period's products with a combination of the columns.
    The instruments are the regressors and the lagged residuals; the columns are the regressors and
    the residual. Both are taken about their mean over the edges, which removes any regressor that
    varies by period alone.
    """
    design = fit.model_data.design().absorbed()
    shared = {name for name, each in design.used_covariates.items() if len(each.values) == 1}
    terms = [term for term in pooled_terms(fit.spec.terms) if term.series not in shared]

    def sides(block: Block, weights: Floats) -> tuple[Floats, Floats]:
        """Return the instruments and 1, then `weights` times the columns and a row's presence."""
        scale = scales[block.edges, :, None]
        present = series.observed[block.edges, None] & (scale > 0)
        tile = np.concatenate([block.by_edge(terms), series.deviations[block.edges, None]], axis=1)
        # This leaves an exact zero of what is constant on an edge.
        tile -= np.take_along_axis(tile, present.argmax(axis=2, keepdims=True), axis=2)
        tile *= scale * present
        past, _ = _less_earlier_mean(tile, present)
        tile = tile if weights is unit else weights @ tile
        future, later = (
            a[..., ::-1] for a in _less_earlier_mean(tile[..., ::-1], present[..., ::-1])
        )
        left = np.zeros((len(tile), len(terms) + len(lags) + 1, tile.shape[2]))
        left[:, : len(terms)], left[:, -1] = past[:, :-1], 1.0
        for row, lag in enumerate(lags, len(terms)):
            left[:, row, lag:] = past[:, -1, :-lag]
        valid = present & (later > 0)
        return left, np.concatenate([future * np.sqrt(later / (later + 1)), valid], axis=1)

    def by_period(weights: Floats) -> Floats:
        def multiply(block: Block) -> Floats:
            left, right = sides(block, weights)
            return np.ascontiguousarray(left.T) @ np.ascontiguousarray(right.transpose(2, 0, 1))

        sums = reduce(iadd, design.map(multiply, width))
        means = sums[:, -1:, :-1] * reciprocal(sums[:, -1:, -1:])
        return np.asarray(sums[:, :-1, :-1] - sums[:, :-1, -1:] * means)

    def add_up(block: Block) -> list[Floats]:
        left, right = sides(block, unit)
        total = (left[:, :-1] @ right[:, :-1].transpose(0, 2, 1)).sum(axis=0)
        return [total, np.einsum("eit,et->it", left[:, :-1], right[:, -1]), right.sum(axis=0)]

    width, unit = 3 * len(terms) + len(lags), np.eye(len(terms) + 1)
    if design.shape[1] * width * len(unit) <= BLAS_CELLS:
        products = by_period(unit)
        return products.sum(axis=0), lambda weights: products @ weights
    # Products by period would be large, so a second pass finds the one combination's.
    parts = design.map(add_up, width)
    total, left, right = reduce(lambda sums, more: list(map(iadd, sums, more)), parts)
    total -= left @ (right[:-1] * reciprocal(right[-1])).T
    return total, lambda weights: by_period(weights[None])[..., 0]


def _less_earlier_mean(values: Floats, present: Bools) -> tuple[Floats, Floats]:
    """Return each value less the mean of those before it, 0 without any, and their number."""
    before = np.cumsum(present, axis=-1, dtype=np.float64) - present
    means = (np.cumsum(values, axis=-1) - values) * reciprocal(before)
    return (values - means) * (present & (before > 0)), before


def _is_pooled(pooled: object, edge: object) -> bool:
    if flag("pooled", pooled) and edge is not None:
        raise SpecificationError("pooled=True tests all edges at once, so leave edge out.")
    return bool(pooled)


def _inverse_scales(series: ResidualSeries, test: str) -> Floats:
    """Return 1 over each edge's standard deviation as a column; 0 if it is short or constant."""
    usable = series.varies & (series.counts >= _LEAST_PERIODS)
    if usable.sum() < 2:
        raise EstimationError(
            f"{test} needs 2 edges with {_LEAST_PERIODS} residuals or more that are not constant "
            f"up to rounding; there are {usable.sum()}. Use more periods, or test one series."
        )
    scales: Floats = np.sqrt(series.counts * usable * reciprocal(series.squares))
    return scales[:, None]


def _sum_of_squares(name: str, null: str, moments: Floats) -> ResidualTest:
    """Add the squared t ratios of each column's sum over periods.

    The p-value is from the scaled chi-squared that has the statistic's mean and variance when
    the periods' signs are random. No covariance is inverted, so the columns may be many.
    The statistic is reported as the plain chi-squared that has this p-value.
    """
    lengths = np.linalg.norm(moments, axis=0)
    kept = lengths > 1e-9 * max(lengths.max(), 1.0)
    unit, df = moments[:, kept] / lengths[kept], int(kept.sum())
    variance = 2 * (np.square(unit.T @ unit).sum() - np.square(np.square(unit).sum(axis=1)).sum())
    if variance < 1e-9:
        raise EstimationError(
            f"{name} cannot be tested: in too few periods do the edges' residuals differ."
        )
    statistic, scale = float(np.square(unit.sum(axis=0)).sum()), variance / (2 * df)
    pvalue = float(stats.chi2.sf(statistic / scale, df / scale))
    statistic = as_chi2(pvalue, df, statistic / scale)
    return ResidualTest(name, null, statistic, pvalue, int(unit.any(axis=1).sum()), df)
