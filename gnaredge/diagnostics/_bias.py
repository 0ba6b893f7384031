"""The bias of short panels, and whether the instruments that should cure it are sound."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnaredge._estimation.estimators import EDGE_ALPHA, SHRUNK_ALPHA, find_estimator
from gnaredge._estimation.instruments import is_weak
from gnaredge._estimation.terms import Term, pooled_terms
from gnaredge._model.fit_state import FitState, PoissonFit, fit_model
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Floats
from gnaredge.diagnostics._pooled_tests import serial_correlation
from gnaredge.diagnostics._residuals import residual_series_of
from gnaredge.diagnostics.residual_test import p_equals
from gnaredge.errors import GNAREdgeError, InferenceWarning

_SERIAL_LAGS, _SERIAL_LEVEL = 2, 0.01
# A smaller autocorrelation, or a smaller move of α, is not worth a caveat however many the edges.
_SLIGHT_CORRELATION, _SLIGHT_MOVE = 0.1, 0.05
_WORTH_A_TRIAL = 0.02  # A smaller bias leaves instruments too little to get wrong.


def nickell_bias(fit: FitState) -> Iterator[Caveat]:
    """Doubt an α whose likely bias passes half of its standard error."""
    own = [term for term in fit.spec.terms if term.series is None]
    if fit.spec.estimator.lacks_bias or fit.reused or not own or not any(learnt(fit)):
        return
    values, errors = _alphas(fit, own)
    biases = _biases(fit, own, values - _biases(fit, own, values))
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.nan_to_num(np.abs(biases) / errors, posinf=0.0)
    worst = int(sizes.argmax())
    if sizes[worst] <= 0.5:
        return
    causes = [word for word, has in zip(("mean", "scale"), learnt(fit), strict=True) if has]
    if fit.spec.edge_trends:
        causes.insert(1, "trend")
    subject = own[worst].name if fit.spec.alpha == "global" else f"the mean {own[worst].name}"
    doubt = (
        f"Learning each edge's {' and '.join(causes)} from {mean_length(fit):,.0f} periods biases "
        f"{subject} by about {biases[worst]:+.2g}, or {sizes[worst]:.1f} standard errors."
    )
    terms, features = tuple(term.name for term in own), fit.spec.features
    takes = find_estimator("iv", "squared").takes(features - {EDGE_ALPHA, SHRUNK_ALPHA})
    worth_a_trial = takes and learnt(fit)[0] and abs(biases[worst]) > _WORTH_A_TRIAL
    if worth_a_trial and (faults := _faults_of_a_trial(fit)):
        doubt += f" But instruments fail, as the model misses some persistence: {faults}."
        yield Caveat(doubt, _persistence_cure(fit), terms)
        return
    method = "iv" if takes else "split-panel"
    cure = python("fit(") + advise("{method}", method=method) + python(")")
    if fit.spec.alpha != "global":
        doubt += " Every edge's alpha shares this bias, which the intervals leave out."
        cure = advise("{alpha} and ", alpha="global") + cure
    if fit.spec.loss != "squared":
        cure += advise(" with {loss}", loss="squared")
    if fit.model_data.notes:
        cure += " on a panel in memory"
    yield Caveat(doubt, "Use " + cure + ".", terms)


def poisson_bias(fit: PoissonFit) -> Iterator[Caveat]:
    """Doubt α as `nickell_bias` does. Zeros add to the bias, as they dampen the lags."""
    own = [term for term in fit.spec.terms if term.series is None]
    if fit.spec.estimator.lacks_bias or fit.reused or not own or not fit.spec.edge_effects:
        return
    values, errors = _alphas(fit, own)
    share = float(np.average(np.ravel(fit.dynamics.gains), weights=fit.edge_weights))
    informative = int(fit.sums.used.any(axis=1).sum()) / fit.model_data.n_seen
    biases = _biases(fit, own, share * values) * informative / share
    worst = int((sizes := ratio(np.abs(biases), errors)).argmax())
    if sizes[worst] > 0.5:
        # What else moves the lags, such as a covariate, dilutes the bias.
        yield Caveat(
            f"Learning each edge's effect from {mean_length(fit) / informative:,.0f} periods "
            f"biases {own[worst].name} by up to about {biases[worst]:+.2g}, or "
            f"{sizes[worst]:.1f} standard errors.",
            "Use " + python("fit(") + advise("{method}", method="split-panel") + python(")") + ".",
            tuple(term.name for term in own),
            InferenceWarning,
        )


def weak_instruments(fit: FitState) -> Iterator[Caveat]:
    correlation = fit.estimates.instrument_correlation
    if correlation is not None and is_weak(correlation, fit.nobs):
        yield Caveat(
            f"The instruments are weak: their correlation with the lags is only {correlation:.2f}, "
            "as near a unit root or with very few periods. The estimates and their intervals are "
            "unreliable.",
            advise("Model the changes, as with {transform}.", transform=("diff", "scale")),
            category=InferenceWarning,
        )


def invalid_instruments(fit: FitState) -> Iterator[Caveat]:
    """Doubt instruments if the errors persist, or α moves unlike the bias that they remove."""
    if fit.spec.method == "iv" and not fit.reused and (faults := _faults(fit)):
        lagged = tuple(term.name for term in fit.spec.terms if term.lag)
        doubt = f"The instruments may be invalid, as the model misses some persistence: {faults}."
        yield Caveat(doubt, _persistence_cure(fit), lagged)


def _persistence_cure(fit: FitState) -> str:
    season, more = fit.spec.period or fit.model_data.timeline.season, "Try more lags"
    if season and "seasonal_diff" not in fit.spec.transform:
        more += f" (up to {season + 1}, or else 'seasonal_diff', if the edges have seasons)"
    if fit.model_data.transform.lost:
        return more + ". Differences of noise are correlated too, so also try the levels."
    trends = python(", or edge_trends() in a formula with fit(method='split-panel')")
    return more + trends + "; or model the changes, with 'diff' in the transform."


def _faults(fit: FitState) -> str:
    """Describe what speaks against the validity of a fit's instruments, if anything does."""
    own = [term for term in fit.spec.terms if term.series is None]
    if not own or fit.model_data.in_memory is None:
        return ""
    return ", and ".join(filter(None, [_serial_correlation(fit), _unexpected_move(fit, own)]))


def _faults_of_a_trial(fit: FitState) -> str:
    """Try the instruments before they are advised."""
    trial = (
        _refitted(fit, "iv") if fit.model_data.in_memory and fit.spec.alpha == "global" else None
    )
    return "" if trial is None else _faults(trial)


def _refitted(fit: FitState, method: str) -> FitState | None:
    spec = replace(fit.spec, method=method, loss="squared", cov_kwds={})
    try:
        return fit_model(fit.model_data, spec.with_default_covariance())
    except GNAREdgeError:
        return None


def _unexpected_move(fit: FitState, own: list[Term]) -> str:
    """Describe the α that is furthest from where the bias of least squares would put it."""
    # Without the edges' means, least squares would be misled by them.
    if not learnt(fit)[0] or (plain := _refitted(fit, "ols")) is None:
        return ""
    (values, errors), before = _alphas(fit, own), _alphas(plain, own)[0]
    expected = -_biases(fit, own, values)
    # Other terms dilute the bias, and short edges add to it.
    lowest, highest = np.minimum(1.5 * expected, 0), np.maximum(1.5 * expected, 0)
    moves = values - before
    excess = np.abs(moves - np.clip(moves, lowest, highest)) - np.maximum(3 * errors, _SLIGHT_MOVE)
    if excess[worst := int(excess.argmax())] <= 0:
        return ""
    return (
        f"they move {own[worst].name} from {before[worst]:.2f} under least squares to "
        f"{values[worst]:.2f}, where the bias of a short panel predicts {expected[worst]:+.2f}"
    )


def _serial_correlation(fit: FitState) -> str:
    """Describe the residuals' serial correlation, if it is both certain and large."""
    series = residual_series_of(fit, "all")
    z = (
        series.deviations
        * np.sqrt(ratio(1.0, series.squares * series.varies) * series.counts)[:, None]
    )
    seen = series.observed & series.varies[:, None]
    own = {term.lag for term in fit.spec.terms if term.series is None}
    lacking = [lag for lag in range(1, max(own) + _SERIAL_LAGS + 1) if lag not in own]
    lags = {1, *lacking[:_SERIAL_LAGS]}
    products = np.array([np.einsum("et,et->", z[:, lag:], z[:, :-lag]) for lag in lags])
    pairs = np.array([np.count_nonzero(seen[:, lag:] & seen[:, :-lag]) for lag in lags])
    # Taking out an edge's mean lowers each autocorrelation by about 1 / periods.
    correlations = ratio(products, pairs * 1.0) + 1 / mean_length(fit)
    if np.abs(correlations).max() < _SLIGHT_CORRELATION:
        return ""
    try:
        pvalue = serial_correlation(fit, _SERIAL_LAGS).pvalue
    except GNAREdgeError:
        return ""
    found = f"their residuals are serially correlated ({p_equals(pvalue)})"
    return found if pvalue < _SERIAL_LEVEL else ""


def edge_means_lost(fit: FitState) -> Iterator[Caveat]:
    """Say so if the estimator allowed for edge means that the forecasts will lack."""
    if not fit.spec.estimator.allows_edge_means or learnt(fit)[0]:
        return
    if (
        fit.model_data.in_memory is None
        or fit.reused
        or fit.coefficients.residual_means is not None
    ):
        return
    counts = np.count_nonzero(~np.isnan(fit.residuals), axis=1)
    between = float((np.nansum(fit.residuals, axis=1) ** 2 / np.maximum(counts, 1)).sum())
    if between > (0.1 + 3 / mean_length(fit)) * fit.sums.rss:
        yield Caveat(
            "The estimator allows each edge its own mean, but the model has none, so those means "
            f"are {between / fit.sums.rss:.0%} of the residual variance, and forecasts will "
            "miss them.",
            advise("Use {edge_effects}, or add 'center' to the transform.", edge_effects=True),
        )


def learnt(fit: FitState) -> tuple[bool, bool]:
    """Tell whether each edge's mean, and its scale, were learnt from the sample."""
    steps = fit.spec.transform
    # A later difference removes the mean again.
    last = max((i for i, name in enumerate(steps) if "diff" in name), default=0)
    return fit.spec.edge_effects or "center" in steps[last:], "scale" in steps


def mean_length(fit: FitState) -> float:
    """Return the mean number of observations on an edge that has values."""
    return fit.nobs / fit.model_data.n_seen


def _alphas(fit: FitState, own: list[Term]) -> tuple[Floats, Floats]:
    """Return each own term's coefficient, or its mean over edges, with a standard error."""
    coefficients, unseen = fit.coefficients, fit.model_data.unseen
    pooled, variances = pooled_terms(coefficients.terms), fit.estimates.covariance.diagonal()
    pairs = []
    for term in own:
        if term in pooled:
            j = pooled.index(term)
            pairs.append((coefficients.pooled[j], variances[coefficients.per_edge.size + j]))
        else:
            rows = np.flatnonzero(fit.names.str.startswith(f"{term.name}["))
            rows = rows if unseen is None else rows[~unseen]
            pairs.append((fit.params[rows].mean(), np.mean(fit.std_errors[rows] ** 2) / len(rows)))
    values, variances = np.array(pairs).T
    return values, np.sqrt(variances)


def _biases(fit: FitState, own: list[Term], values: Floats) -> Floats:
    """Return the bias to order 1 / T of an autoregression with these coefficients.

    With one lag it is −(1 + α) / T from the mean (Nickell, 1981), and −2α / T from the scale.
    A trend adds as much again as the mean.
    """
    (centred, scaled), biases = learnt(fit), np.zeros(len(own))
    for group in {term.group for term in own}:
        members = np.flatnonzero([term.group == group for term in own])
        lags = np.array([own[i].lag for i in members])
        polynomial = np.zeros(lags.max() + 1)
        polynomial[0], polynomial[lags] = 1.0, -values[members]
        from_mean = np.cumsum(polynomial - polynomial[::-1])[lags - 1]
        biases[members] = -(
            (centred + fit.spec.edge_trends) * from_mean + scaled * 2 * values[members]
        ) / mean_length(fit)
    return biases
