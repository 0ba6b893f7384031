"""The residuals' variances: their matrix, tests that they are equal, and the caveat if not."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._estimation.estimators import ROBUST
from gnaredge._model.fit_state import FitState, cached, fit_model
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import nanmean, ratio
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import one_of
from gnaredge._tools.limits import require_memory
from gnaredge.diagnostics._cross_dependence import NOTE_LEVEL, dependence_if_known
from gnaredge.diagnostics._residuals import residual_series_of
from gnaredge.diagnostics.residual_test import ResidualTest, p_equals
from gnaredge.errors import EstimationError, GNAREdgeError

_LEAST_PERIODS = 6
_MOST_RATIO = 1.2  # Of two standard errors. At this ratio, a 5% test rejects 10% of true nulls.


def residual_matrix(fit: FitState, correlation: bool) -> pd.DataFrame:
    """Return the residuals' covariances or correlations, over the periods that two edges share."""
    columns = fit.model_data.edges.columns
    require_memory(
        32 * len(columns) ** 2,
        f"A matrix of {len(columns):,} × {len(columns):,} edges",
        "Take some edges' columns of resid, and call cov or corr on them.",
    )
    if correlation:
        return fit.frame(fit.residuals).corr().set_axis(columns, axis=0)
    seen, filled = (~np.isnan(fit.residuals)).astype(np.float64), np.nan_to_num(fit.residuals)
    with np.errstate(invalid="ignore"):
        means = (filled @ filled.T) / (seen @ seen.T)
    return pd.DataFrame(means * (fit.nobs / fit.df_resid), columns, columns, copy=False)


def test_heteroskedasticity(fit: FitState, by: object) -> ResidualTest:
    """Run the test that the argument of `GNAREdgeResults.test_heteroskedasticity` chooses."""
    return _across_edges(fit) if one_of("by", by, ("edge", "time")) == "edge" else _over_time(fit)


def _across_edges(fit: FitState) -> ResidualTest:
    """Return Levene's test on the distances from each edge's median, less each period's mean."""
    series = residual_series_of(fit, "all")
    series.testable(_LEAST_PERIODS, "Levene's test", quiet=True)
    residuals = fit.weighted_residuals[series.counts >= _LEAST_PERIODS]
    sizes = np.abs(residuals - np.nanmedian(residuals, axis=1, keepdims=True))
    sizes -= nanmean(sizes, axis=0)
    counts, means = np.count_nonzero(~np.isnan(sizes), axis=1), nanmean(sizes, axis=1)
    periods = int(np.count_nonzero(~np.isnan(sizes).all(axis=0)))
    df, df_denom = len(sizes) - 1, int(counts.sum()) - len(sizes) - periods + 1
    if df < 1 or df_denom < 1:
        raise EstimationError(
            f"Levene's test needs 2 edges with {_LEAST_PERIODS} residuals or more in the same "
            "periods. Use more periods, or " + advise("{by}.", by="time")
        )
    within = np.nansum((sizes - means[:, None]) ** 2) / df_denom
    statistic = float(ratio(counts @ means**2 / df, within))
    null, pvalue = "all edges' residuals have one variance", stats.f.sf(statistic, df, df_denom)
    return ResidualTest("Levene", null, statistic, float(pvalue), periods, df, df_denom=df_denom)


def _over_time(fit: FitState) -> ResidualTest:
    """Return Welch's test of the residuals' mean size in the first and the last third of periods.

    Each period is one observation, so the edges may share shocks.
    """
    series, name = residual_series_of(fit, "all"), "The test of the variance over time"
    usable = series.testable(_LEAST_PERIODS, name, quiet=True)
    sizes = np.abs(fit.weighted_residuals[usable])
    means = nanmean(sizes / nanmean(sizes, axis=1)[:, None], axis=0)
    means = means[~np.isnan(means)]
    third = len(means) // 3
    test = stats.ttest_ind(means[:third], means[-third:], equal_var=False)
    null = "the residuals have one variance in the first and the last third of the sample"
    figures = float(test.statistic**2), float(test.pvalue)
    return ResidualTest(
        "Variance over time", null, *figures, len(means), 1, df_denom=float(test.df)
    )


@cached
def unequal_variances(fit: FitState) -> list[Caveat]:
    """Doubt classical standard errors that White's contradict."""
    spec = fit.spec
    if fit.estimates.cov_type.robust or fit.reused or fit.model_data.in_memory is None:
        return []
    if not spec.estimator.takes(spec.features | {ROBUST}):
        return []
    try:
        robust = fit_model(fit.model_data, replace(spec, cov_type="HC1", cov_kwds={})).std_errors
    except GNAREdgeError:
        return []
    rows = np.flatnonzero(fit.names.isin([term.name for term in spec.terms]))
    # White's errors are noisy where few observations fall to each coefficient.
    most = _MOST_RATIO + 2 * np.sqrt(len(rows) / fit.nobs)
    ratios = ratio(robust[rows], fit.std_errors[rows])
    off = np.abs(np.log(np.where(ratios > 0, ratios, 1.0))) - np.log(most)
    if fit.sums.rss <= 1e-22 * fit.sums.response_squares or not (off > 0).any():
        return []
    worst = rows[off.argmax()]
    cure = advise("Use {cov_type}, or 'jackknife' if edges share shocks", cov_type="HC1")
    if "scale" not in spec.transform and spec.family == "gaussian":
        cure += "; ending the transform with 'scale' evens out the edges"
    doubt = (
        f"The residuals have unequal variances, which these standard errors ignore: that of "
        f"{fit.names[worst]} is {fit.std_errors[worst]:.2g}, and {robust[worst]:.2g} with HC1."
    )
    return [Caveat(doubt, cure + ".", tuple(fit.names[rows[off > 0]]))]


@cached
def against_sphericity(fit: FitState) -> str:
    """Say how the residuals contradict a covariance of σ²I, if they are known to."""
    found = []
    with suppress(GNAREdgeError):
        if (pvalue := _across_edges(fit).pvalue) < NOTE_LEVEL:
            found.append(f"have unequal variances ({p_equals(pvalue)})")
    if (test := dependence_if_known(fit)) and test.joint_pvalue < NOTE_LEVEL:
        found.append(f"are dependent across edges ({p_equals(test.joint_pvalue)})")
    return " and ".join(found)
