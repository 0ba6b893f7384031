"""Two fits compared by their likelihoods, which must be of the same observations."""

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._data.joint import JointRows
from gnaredge._data.spacing import period_text
from gnaredge._model.fit_state import FitState
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Floats
from gnaredge.diagnostics._cross_dependence import dependence
from gnaredge.diagnostics._variances import unequal_variances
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
        if not each.spec.estimator.maximizes_likelihood or each.spec.alpha == "shrunk":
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
    elif doubts := [*dependence(fit), *unequal_variances(fit)]:
        warn(
            "The likelihood ratio takes the innovations to be independent and of equal variance, "
            f"and rejects too often if not. {doubts[0].doubt} Test the extra terms with wald_test "
            + advise("and {cov_type}.", cov_type="jackknife"),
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
    if other.spec.family != fit.spec.family:
        raise UnsupportedError(
            "A Poisson likelihood is not on the scale of a linear model's. Score the forecasts of "
            "each with compare()."
        )
    if reason := sample_difference(fit, other):
        raise SpecificationError("These fits cannot be compared, because " + reason)
    return other


def sample_difference(fit: FitState, other: FitState) -> str:
    """Say how the observations differ, with all that it takes to make them the same."""
    ours, theirs = fit.model_data, other.model_data
    if sorted(ours.edges.names) != sorted(theirs.edges.names):
        return "they have different edges. Fit both to the same columns."
    start = hold_back = ""
    if not ours.response_index.equals(theirs.response_index):
        spans = [" to ".join(map(period_text, d.response_index[[0, -1]])) for d in (ours, theirs)]
        start = f"one explains {spans[0]} and the other {spans[1]}. "
        if not ours.timeline.index.equals(theirs.timeline.index):
            return start + "Fit both to the same periods."
        early, late = sorted([ours, theirs], key=lambda data: data.first_response)
        hold_back = advise(
            " Build the model that starts earlier with {hold_back}.",
            hold_back=late.first_response - early.transform.lost,
        )
    shared = min(len(ours.response_index), len(theirs.response_index))
    counts = [each.sums.counts[-shared:] for each in (fit, other)]
    same_cells = np.array_equal(counts[0], counts[1])
    if same_cells and ours.in_memory is not None and theirs.in_memory is not None:
        first, second = (explained(each)[:, -shared:] for each in (fit, other))
        same_cells = np.array_equal(np.isnan(first), np.isnan(second))
        if same_cells and not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
            cure = advise("take any logs or differences with {transform}.")
            return "their values differ. Give both the same data, and " + cure + hold_back
    if same_cells:
        return start.rstrip() + hold_back
    return (
        f"gaps leave them different observations, {counts[0].sum():,.0f} and "
        f"{counts[1].sum():,.0f} in the periods that both explain: a missing value also costs "
        "those that read it. Test the extra terms with wald_test on the larger model. Or "
        + _without_gaps(fit, other)
        + hold_back
    )


def _without_gaps(*fits: FitState) -> str:
    """Advise dropping edges only if that leaves some, and leaves no gap in a covariate."""
    for data in (fit.model_data for fit in fits):
        variables = data.regressors.variables.values() if data.regressors else ()
        if any(np.isnan(variable.values).any() for variable in variables):
            return "fill the gaps in the data and the covariates."
        if data.in_memory is None or isinstance(data.edges, JointRows):
            return "fill the gaps."
        if np.count_nonzero(~np.isnan(data.sample.panel.values).any(axis=1)) < 2:
            return "fill the gaps."
    return "fit both to the edges without gaps, drop_sparse(df, max_missing=0)."


def explained(fit: FitState) -> Floats:
    """Return the responses in their own units, NaN where unused, by the edges' names."""
    model_data = fit.model_data
    values = model_data.sample.panel.values[:, model_data.first_response :]
    return np.where(np.isnan(fit.residuals), np.nan, values)[np.argsort(model_data.edges.names)]
