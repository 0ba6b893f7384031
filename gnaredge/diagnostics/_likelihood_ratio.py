"""Two fits compared by their likelihoods, which must be of the same observations."""

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._data.spacing import period_text
from gnaredge._fit_state import FitState
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, warn
from gnaredge._tools.types import Floats
from gnaredge.errors import InferenceWarning, InputTypeError, SpecificationError, UnsupportedError


def compare_criteria(fit: FitState, results: object) -> pd.DataFrame:
    """Return the likelihood and criteria of two fits, and their difference."""
    other = _comparable(fit, results)
    table = pd.DataFrame(
        {name: {"llf": f.llf, **f.criteria} for name, f in [("this", fit), ("other", other)]}
    )
    return table.assign(difference=table["this"] - table["other"])


def compare_lr_test(fit: FitState, results: object) -> tuple[float, float, float]:
    """Return the likelihood ratio statistic, its chi-squared p-value and degrees of freedom."""
    restricted = _comparable(fit, results)
    for each in fit, restricted:
        if (each.spec.method, each.spec.loss) != ("ols", "squared") or each.spec.alpha == "shrunk":
            raise UnsupportedError(
                "Only plain least squares maximises the likelihood: not instruments, Huber's loss "
                "or shrunk alpha. Test the extra terms with wald_test."
            )
        if each.reused:
            raise UnsupportedError(
                "These coefficients were estimated on another sample, so they do not maximise "
                "this likelihood. Pass refit=True to append or apply."
            )
    df = fit.df_model - restricted.df_model
    statistic = 2 * (fit.llf - restricted.llf)
    _check_nested(fit, restricted, df > 0 and statistic > -1e-9 * fit.nobs)
    if fit.estimates.cov_type.robust or restricted.estimates.cov_type.robust:
        warn(
            "The likelihood ratio takes the innovations to be independent and of equal variance, "
            "whatever the cov_type. For a test that follows it, use wald_test.",
            InferenceWarning,
        )
    return max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df


def _check_nested(fit: FitState, restricted: FitState, fits_worse: bool) -> None:
    if fit.spec.transform != restricted.spec.transform:
        reason = "their transforms differ"
    else:
        # Covariates may be recoded or absorbed, so they count only through `fits_worse`.
        known = {(term.series, term.lag) for term in fit.spec.terms}
        lagged = [term for term in restricted.spec.terms if not term.is_covariate]
        extra = [term.name for term in lagged if (term.series, term.lag) not in known]
        if fits_worse and not extra:
            return
        reason = "it does not have fewer coefficients and a worse fit"
        if extra:
            reason = f"only it has {first_five(extra, len(extra))}"
    raise SpecificationError(
        f"The restricted model is not nested in this one: {reason}. Call compare_lr_test on the "
        "larger model, or use compare_criteria."
    )


def _comparable(fit: FitState, results: object) -> FitState:
    """Return the fit behind `results`, or say why its likelihood is of other data."""
    other = getattr(results, "_fit", None)
    if not isinstance(other, FitState):
        raise InputTypeError(f"Give the results of GNAREdge.fit; got {type(results).__name__}.")
    if reason := _difference(fit, other):
        raise SpecificationError("These fits cannot be compared, because " + reason)
    return other


def _difference(fit: FitState, other: FitState) -> str:
    ours, theirs = fit.model_data, other.model_data
    if sorted(ours.edges.names) != sorted(theirs.edges.names):
        return "they have different edges. Fit both to the same columns."
    if not ours.response_index.equals(theirs.response_index):
        spans = [" to ".join(map(period_text, d.response_index[[0, -1]])) for d in (ours, theirs)]
        start = f"one explains {spans[0]} and the other {spans[1]}. "
        if not ours.timeline.index.equals(theirs.timeline.index):
            return start + "Fit both to the same periods."
        early, late = sorted([ours, theirs], key=lambda data: data.first_response)
        return start + advise(
            "Build the model that starts earlier with {hold_back}.",
            hold_back=late.first_response - early.transform.lost,
        )
    gaps = (
        f"gaps leave them different observations, {fit.nobs:,} and {other.nobs:,}. Use the "
        "edges without gaps (see drop_sparse), or test the extra terms with wald_test."
    )
    if not np.array_equal(fit.sums.counts, other.sums.counts):
        return gaps
    if ours.in_memory is None or theirs.in_memory is None:
        return ""
    first, second = _explained(fit), _explained(other)
    if not np.array_equal(np.isnan(first), np.isnan(second)):
        return gaps
    if not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        return "their values differ. Give both the same data, and " + advise(
            "take any logs or differences with {transform}."
        )
    return ""


def _explained(fit: FitState) -> Floats:
    """Return the responses in their own units, NaN where unused, by the edges' names."""
    model_data = fit.model_data
    values = model_data.sample.panel.values[:, model_data.first_response :]
    return np.where(np.isnan(fit.residuals), np.nan, values)[np.argsort(model_data.edges.names)]
