"""What a summary must say against the estimates: bias, few nodes, a common factor, a unit root."""

from dataclasses import replace

import numpy as np

from gnaredge._estimation.cov_types import find_cov_type
from gnaredge._estimation.terms import EDGE_EFFECTS, Term, pooled_terms
from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._model.fit_state import FitState, cached
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import advise, python
from gnaredge._tools.types import Floats
from gnaredge.diagnostics._cross_dependence import with_time_effects
from gnaredge.errors import EstimationError, LimitError

_ONE_SIDED = 1.645  # The normal's 95% quantile.
# By (centred, scaled): how far below 1 least squares puts a random walk's α, times the periods.
_WALK_BIAS = {(False, False): 0.0, (False, True): 1.8, (True, False): 3.0, (True, True): 5.4}
# With fewer nodes than these, 95% intervals covered about 90% or less in simulations.
_FEW_NODES_DYADIC, _FEW_NODES_TWO_WAY = 50, 20


def few_nodes_notes(fit: FitState) -> list[str]:
    """Return a note if dyadic errors, or those by source and target, rest on too few nodes."""
    cov_type, count = fit.estimates.cov_type, fit.df_resid_inference + 1
    if cov_type.name == "dyadic":
        kind, units, enough = "Dyadic", "nodes", _FEW_NODES_DYADIC
    elif cov_type.groups == ("source", "target"):
        kind, units, enough = "Two-way", "sources or targets", _FEW_NODES_TWO_WAY
    else:
        return []
    return [
        f"{kind} standard errors tend to be too small with fewer than {enough} {units}, and these "
        f"rest on {count:,}. "
        + advise("Compare them with {cov_type}, and trust the larger.", cov_type="jackknife")
    ] * (count < enough)


def bias_notes(fit: FitState) -> list[str]:
    """Return a note if the likely bias of some α passes half of its standard error."""
    own = [term for term in fit.spec.terms if term.series is None]
    if fit.spec.method == "iv" or fit.reused or not own or not any(_learnt(fit)):
        return []
    values, errors = _alphas(fit, own)
    biases = _biases(fit, own, values - _biases(fit, own, values))
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.nan_to_num(np.abs(biases) / errors, posinf=0.0)
    worst = int(sizes.argmax())
    if sizes[worst] <= 0.5:
        return []
    causes = [word for word, has in zip(("mean", "scale"), _learnt(fit), strict=True) if has]
    subject = own[worst].name if fit.spec.alpha == "global" else f"the mean {own[worst].name}"
    note = (
        f"Learning each edge's {' and '.join(causes)} from {_length(fit):,.0f} periods biases "
        f"{subject} by about {biases[worst]:+.2g}, or {sizes[worst]:.1f} standard errors. "
    )
    cure = python("fit(") + advise("{method}", method="iv") + python(")")
    if fit.spec.alpha != "global":
        note += "Every edge's alpha shares this bias, which the intervals leave out. "
        cure = advise("{alpha} and ", alpha="global") + cure
    if fit.spec.loss != "squared":
        cure += advise(" with {loss}", loss="squared")
    if fit.model_data.notes:
        cure += " on a panel in memory"
    return [note + "Use " + cure + "."]


def _learnt(fit: FitState) -> tuple[bool, bool]:
    """Tell whether each edge's mean, and its scale, were learnt from the sample."""
    steps = fit.spec.transform
    # A later difference removes the mean again.
    last = max((i for i, name in enumerate(steps) if "diff" in name), default=0)
    return fit.spec.edge_effects or "center" in steps[last:], "scale" in steps


def _length(fit: FitState) -> float:
    """Return the number of observations on an edge, on average."""
    return fit.nobs / len(fit.model_data.edges)


def _alphas(fit: FitState, own: list[Term]) -> tuple[Floats, Floats]:
    """Return each own term's coefficient, or its mean over edges, with a standard error."""
    coefficients, n_edges = fit.coefficients, len(fit.model_data.edges)
    pooled, variances = pooled_terms(coefficients.terms), fit.estimates.covariance.diagonal()
    pairs = []
    for term in own:
        if term in pooled:
            j = pooled.index(term)
            pairs.append((coefficients.pooled[j], variances[coefficients.per_edge.size + j]))
        else:
            rows = np.flatnonzero(fit.names.str.startswith(f"{term.name}["))
            pairs.append((fit.params[rows].mean(), np.mean(fit.std_errors[rows] ** 2) / n_edges))
    values, variances = np.array(pairs).T
    return values, np.sqrt(variances)


def _biases(fit: FitState, own: list[Term], values: Floats) -> Floats:
    """Return the bias to order 1 / T of an autoregression with these coefficients.

    With one lag it is −(1 + α) / T from the mean (Nickell, 1981), and −2α / T from the scale.
    """
    (centred, scaled), biases = _learnt(fit), np.zeros(len(own))
    for group in {term.group for term in own}:
        members = np.flatnonzero([term.group == group for term in own])
        lags = np.array([own[i].lag for i in members])
        polynomial = np.zeros(lags.max() + 1)
        polynomial[0], polynomial[lags] = 1.0, -values[members]
        from_mean = np.cumsum(polynomial - polynomial[::-1])[lags - 1]
        biases[members] = -(centred * from_mean + scaled * 2 * values[members]) / _length(fit)
    return biases


def random_walk_notes(fit: FitState) -> list[str]:
    """Return a note if a stable fit is what random walks would give."""
    lagged = fit.dynamics.lagged
    if fit.reused or not lagged:
        return []
    own = sum(float(column.mean()) for term, column in lagged if term.series is None)
    total = max(own, sum(float(column.mean()) for _, column in lagged))
    length = _length(fit)
    bias = 0.0 if fit.spec.method == "iv" else _WALK_BIAS[_learnt(fit)]
    # The bias levels off in very short samples. The margin allows for chance.
    expected = 1 - bias / (length + bias / 2)
    if total < expected - (1 + 6 / np.sqrt(len(fit.model_data.edges))) / length:
        return []
    return [
        f"The fit looks stable, but the series may be random walks: the lags sum to {total:.2f}, "
        f"and on random walks of {length:,.0f} periods they would sum to about {expected:.2f}. "
        + advise("To model the changes, use {transform}.", transform=_differenced(fit))
    ]


def _differenced(fit: FitState) -> tuple[str, ...]:
    return (
        *(name for name in fit.spec.transform if name not in ("center", "scale")),
        "diff",
        "scale",
    )


@cached
def data_notes(fit: FitState) -> list[str]:
    """Return the notes that need the sample, if it is there."""
    if fit.model_data.in_memory is None or fit.reused:
        return []
    return _common_factor_notes(fit) + _edge_mean_notes(fit)


def _common_factor_notes(fit: FitState) -> list[str]:
    """Fit again with period effects, and report if they persist and take the place of β."""
    model_data, spec = fit.model_data, fit.spec
    betas = [term.name for term in spec.terms if isinstance(term.series, Neighborhood) and term.lag]
    if spec.time_effects or fit.dynamics.same_period or not betas or len(model_data.edges) < 3:
        return []
    covariates = model_data.covariates()
    terms = tuple(
        term if term == EDGE_EFFECTS else replace(term, scope="global")
        for term in spec.terms
        if term.series not in covariates or len(covariates[str(term.series)].values) > 1
    )
    other = replace(spec, terms=terms, time_effects=True, loss="squared")
    try:
        estimates, sums = replace(model_data, spec=other).estimate(
            other, find_cov_type("nonrobust", {}, len(model_data.response_index))
        )
    except (EstimationError, LimitError):
        return []
    rows, rule = fit.positions(betas), estimates.coefficients.continuation
    assert isinstance(rule, EffectsAR1)
    names = [term.name for term in pooled_terms(terms)]
    net = estimates.coefficients.pooled[[names.index(name) for name in betas]]
    falls = np.sign(fit.params[rows]) * (fit.params[rows] - net) - fit.std_errors[rows]
    falls[fit.pvalues[rows] > 0.05] = -np.inf
    worst = int(falls.argmax())
    persistent = rule.persistence * np.sqrt(np.count_nonzero(sums.counts)) > _ONE_SIDED
    if not (persistent and falls[worst] > 0):
        return []
    return [
        f"A persistent factor common to all edges may be posing as a network effect: with period "
        f"effects, {betas[worst]} goes from {fit.params[rows[worst]]:.3f} to about "
        f"{net[worst]:.3f}. Use " + with_time_effects(spec) + "."
    ]


def _edge_mean_notes(fit: FitState) -> list[str]:
    """Say so if the instruments allowed for edge means that the forecasts will lack."""
    if fit.spec.method != "iv" or _learnt(fit)[0]:
        return []
    counts = np.count_nonzero(~np.isnan(fit.residuals), axis=1)
    between = float((np.nansum(fit.residuals, axis=1) ** 2 / np.maximum(counts, 1)).sum())
    if between <= (0.1 + 3 / _length(fit)) * fit.sums.rss:
        return []
    return [
        f"The estimator allows each edge its own mean, but the model has none, so those means are "
        f"{between / fit.sums.rss:.0%} of the residual variance, and forecasts will miss them. "
        + advise("Use {edge_effects}, or add 'center' to the transform.", edge_effects=True)
    ]
