"""The checks of a fit. Summaries, tables and the report print the caveats that they yield."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnaredge._dynamics.recursion import Dynamics
from gnaredge._dynamics.stability import (
    STABLE_BELOW,
    proven_stability,
    quick_radius,
    stability_bound,
)
from gnaredge._estimation.cov_types import find_cov_type
from gnaredge._estimation.estimators import SHRUNK_ALPHA
from gnaredge._estimation.instruments import is_weak
from gnaredge._estimation.terms import EDGE_EFFECTS, Term, pooled_terms
from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._model.fit_state import FitState, PoissonFit, cached, complete_graph, fit_model
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import Message, advise, python
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import Caveat, warn_of
from gnaredge._tools.types import Floats
from gnaredge.diagnostics._cross_dependence import dependence, with_time_effects
from gnaredge.diagnostics._edge_moments import moment_caveats
from gnaredge.diagnostics._variances import unequal_variances
from gnaredge.errors import EstimationError, EstimationWarning, InferenceWarning, LimitError

_ONE_SIDED = 1.645  # The normal's 95% quantile.
# By (centred, scaled): how far below 1 least squares puts a random walk's α, times the periods.
_WALK_BIAS = {(False, False): 0.0, (False, True): 1.8, (True, False): 3.0, (True, True): 5.4}
# With fewer nodes than these, 95% intervals covered about 90% or less in simulations.
_FEW_NODES_DYADIC, _FEW_NODES_TWO_WAY = 50, 20


def fit_and_warn(model_data: ModelData, spec: Specification) -> FitState:
    """Fit for a public call, which warns of what the quick checks find."""
    fit = fit_model(model_data, spec)
    warn_of(quick_caveats(fit))
    return fit


@cached
def quick_caveats(fit: FitState) -> list[Caveat]:
    """Return the caveats of the estimation, and of the checks that cost a fraction of it."""
    checks = _one_cluster_per_alpha, moment_caveats, _weak_instruments
    found = [*fit.estimates.caveats, *fit.estimates.covariance.caveats]
    if isinstance(fit, PoissonFit):
        return [*found, *_poisson_bias(fit), *_explosion(fit)]
    return found + [caveat for check in checks for caveat in check(fit)]


@cached
def caveats_of(fit: FitState) -> list[Caveat]:
    """Return all that must be said against a fit."""
    if isinstance(fit, PoissonFit):
        found = [*_no_intercept(fit), *complete_graph(fit.model_data)]
        return [*quick_caveats(fit), *covariance_caveats(fit), *found]
    checks = _nickell_bias, _common_factor, _edge_means_lost
    found = [caveat for check in checks for caveat in check(fit)]
    unit_root = [*instability(fit)] or [*_random_walks(fit)]
    return [
        *quick_caveats(fit),
        *covariance_caveats(fit),
        *found,
        *complete_graph(fit.model_data),
        *unit_root,
    ]


def covariance_caveats(fit: FitState) -> list[Caveat]:
    """Return what the residuals and the number of clusters say against the standard errors."""
    return [*dependence(fit), *unequal_variances(fit), *few_nodes(fit)]


def _one_cluster_per_alpha(fit: FitState) -> Iterator[Caveat]:
    if fit.estimates.cov_type.independent == "edge" and fit.spec.alpha == "edge":
        yield Caveat(
            "Each edge's alpha rests on one cluster, so clustering by edge makes its standard "
            "error far too small.",
            advise("Use {cov_type} or 'HC1' for alpha.", cov_type="jackknife"),
            tuple(term.name for term in fit.spec.terms if term.scope == "edge"),
            InferenceWarning,
        )


def _weak_instruments(fit: FitState) -> Iterator[Caveat]:
    correlation = fit.estimates.instrument_correlation
    if correlation is not None and is_weak(correlation, fit.nobs):
        yield Caveat(
            f"The instruments are weak: their correlation with the lags is only {correlation:.2f}, "
            "as near a unit root or with very few periods. The estimates and their intervals are "
            "unreliable.",
            advise("Model the changes, as with {transform}.", transform=("diff", "scale")),
            category=InferenceWarning,
        )


def few_nodes(fit: FitState) -> Iterator[Caveat]:
    """Doubt dyadic errors, or those by source and target, that rest on too few nodes."""
    cov_type, count = fit.estimates.cov_type, fit.df_resid_inference + 1
    if cov_type.name == "dyadic":
        kind, units, enough = "Dyadic", "nodes", _FEW_NODES_DYADIC
    elif cov_type.groups == ("source", "target"):
        kind, units, enough = "Two-way", "sources or targets", _FEW_NODES_TWO_WAY
    else:
        return
    if count < enough:
        yield Caveat(
            f"{kind} standard errors tend to be too small with fewer than {enough} {units}, and "
            f"these rest on {count:,}.",
            advise("Compare them with {cov_type}, and trust the larger.", cov_type="jackknife"),
        )


def _nickell_bias(fit: FitState) -> Iterator[Caveat]:
    """Doubt an α whose likely bias passes half of its standard error."""
    own = [term for term in fit.spec.terms if term.series is None]
    if fit.spec.estimator.lacks_bias or fit.reused or not own or not any(_learnt(fit)):
        return
    values, errors = _alphas(fit, own)
    biases = _biases(fit, own, values - _biases(fit, own, values))
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.nan_to_num(np.abs(biases) / errors, posinf=0.0)
    worst = int(sizes.argmax())
    if sizes[worst] <= 0.5:
        return
    causes = [word for word, has in zip(("mean", "scale"), _learnt(fit), strict=True) if has]
    subject = own[worst].name if fit.spec.alpha == "global" else f"the mean {own[worst].name}"
    doubt = (
        f"Learning each edge's {' and '.join(causes)} from {_length(fit):,.0f} periods biases "
        f"{subject} by about {biases[worst]:+.2g}, or {sizes[worst]:.1f} standard errors."
    )
    cure = python("fit(") + advise("{method}", method="iv") + python(")")
    if fit.spec.alpha != "global":
        doubt += " Every edge's alpha shares this bias, which the intervals leave out."
        cure = advise("{alpha} and ", alpha="global") + cure
    if fit.spec.loss != "squared":
        cure += advise(" with {loss}", loss="squared")
    if fit.model_data.notes:
        cure += " on a panel in memory"
    yield Caveat(doubt, "Use " + cure + ".", tuple(term.name for term in own))


def _poisson_bias(fit: PoissonFit) -> Iterator[Caveat]:
    """Doubt α as `_nickell_bias` does. Zeros add to the bias, as they dampen the lags."""
    own = [term for term in fit.spec.terms if term.series is None]
    if fit.spec.estimator.lacks_bias or fit.reused or not own or not fit.spec.edge_effects:
        return
    values, errors = _alphas(fit, own)
    share = float(np.average(np.ravel(fit.dynamics.gains), weights=fit.edge_weights))
    informative = float(fit.sums.used.any(axis=1).mean())
    biases = _biases(fit, own, share * values) * informative / share
    worst = int((sizes := ratio(np.abs(biases), errors)).argmax())
    if sizes[worst] > 0.5:
        # What else moves the lags, such as a covariate, dilutes the bias.
        yield Caveat(
            f"Learning each edge's effect from {_length(fit) / informative:,.0f} periods biases "
            f"{own[worst].name} by up to about {biases[worst]:+.2g}, or {sizes[worst]:.1f} "
            "standard errors.",
            "Use " + python("fit(") + advise("{method}", method="split-panel") + python(")") + ".",
            tuple(term.name for term in own),
            InferenceWarning,
        )


def _explosion(fit: PoissonFit) -> Iterator[Caveat]:
    """Doubt a Poisson fit that is not stable at its fitted means."""
    bounds = Dynamics(fit.coefficients, fit.model_data.neighbors), fit.dynamics
    if any(stability_bound(each) < STABLE_BELOW for each in bounds):
        return
    total = sum(float(column.mean()) for _, column in fit.dynamics.lagged)
    radius, margin = quick_radius(fit.dynamics) or (total, 0.0)
    if radius - margin < STABLE_BELOW:
        return
    cure = "Use " + ("" if fit.spec.edge_effects else "edge effects, or ") + "fewer lags or stages"
    if not fit.spec.time_effects:
        cure += advise("; if the flows grow, let {time_effects} take that", time_effects=True)
    yield Caveat(
        f"The fit is explosive: at the fitted means, a shock grows by about {radius - 1:.0%} in "
        "each period. It has no long run, and forecasts may grow without bound.",
        cure + ". Else forecast only a few steps.",
        category=EstimationWarning,
    )


def _no_intercept(fit: PoissonFit) -> Iterator[Caveat]:
    if not fit.model_data.has_constant:
        yield Caveat(
            "The model has no intercept, so its slopes must also explain the level of the flows.",
            advise("Use {trend} or {edge_effects}.", trend="c", edge_effects=True),
        )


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


def instability(fit: FitState) -> Iterator[Caveat]:
    """Doubt a fitted process that is not stable, or may not be. A Poisson fit has warned."""
    if isinstance(fit, PoissonFit):
        return
    stable = proven_stability(fit.dynamics)
    if stable is not None:
        if not stable:
            yield Caveat("The fit is not stable, so shocks never die out.", _stability_cure(fit))
        return
    found = quick_radius(fit.dynamics)
    if found is None:
        yield Caveat(
            "Stability was not checked, as that is slow for a model of this size. The paper's "
            f"bound, which suffices if under 1, is {stability_bound(fit.dynamics):.3g}."
            + python(" Call process.is_stable().")
        )
        return
    radius, margin = found
    size = f"about {radius:.2f}" if margin else f"{radius:.3f}"
    if radius - margin >= STABLE_BELOW:
        doubt = f"The fit is not stable: its spectral radius is {size}, so shocks never die out."
        yield Caveat(doubt, _stability_cure(fit))
    elif radius + margin >= STABLE_BELOW:
        doubt = f"The fit may not be stable: its spectral radius is {size}."
        yield Caveat(doubt, python("Call process.is_stable() to be sure. ") + _stability_cure(fit))


def _stability_cure(fit: FitState) -> str:
    model_data = fit.model_data
    pooled = "shrunk" if fit.spec.estimator.takes({SHRUNK_ALPHA}) else "global"
    cures: list[str] = [advise("{alpha}", alpha=pooled)] if fit.spec.alpha == "edge" else []
    if "diff" not in model_data.transform.names:
        cures.append(advise("{transform}", transform=("diff", "scale")))
    elif "scale" not in model_data.transform.names:
        cures.append("'scale' after 'diff' in the transform")
    first, *others = cures or ["fewer lags or stages"]
    return Message("Try ", first, *(" or " + cure for cure in others), ".")


def _random_walks(fit: FitState) -> Iterator[Caveat]:
    """Doubt a stable fit that is what random walks would give, unless the cause is known."""
    lagged = fit.dynamics.lagged
    explained = any(_weak_instruments(fit)) or any(each.terms for each in moment_caveats(fit))
    if fit.reused or not lagged or explained:
        return
    own = sum(float(column.mean()) for term, column in lagged if term.series is None)
    total = max(own, sum(float(column.mean()) for _, column in lagged))
    length = _length(fit)
    bias = 0.0 if fit.spec.estimator.lacks_bias else _WALK_BIAS[_learnt(fit)]
    # The bias levels off in very short samples. The margin allows for chance.
    expected = 1 - bias / (length + bias / 2)
    if total < expected - (1 + 6 / np.sqrt(len(fit.model_data.edges))) / length:
        return
    yield Caveat(
        f"The fit looks stable, but the series may be random walks: the lags sum to {total:.2f}, "
        f"and on random walks of {length:,.0f} periods they would sum to about {expected:.2f}.",
        advise("To model the changes, use {transform}.", transform=_differenced(fit)),
    )


def _differenced(fit: FitState) -> tuple[str, ...]:
    return (
        *(name for name in fit.spec.transform if name not in ("center", "scale")),
        "diff",
        "scale",
    )


def _common_factor(fit: FitState) -> Iterator[Caveat]:
    """Fit again with period effects, and report if they persist and take the place of β."""
    model_data, spec = fit.model_data, fit.spec
    betas = [term.name for term in spec.terms if isinstance(term.series, Neighborhood) and term.lag]
    if spec.time_effects or fit.dynamics.same_period or not betas or len(model_data.edges) < 3:
        return
    if model_data.in_memory is None or fit.reused:
        return
    covariates = model_data.covariates()
    terms = tuple(
        term if term == EDGE_EFFECTS else replace(term, scope="global")
        for term in spec.terms
        if term.series not in covariates or len(covariates[str(term.series)].values) > 1
    )
    other = replace(spec, terms=terms, alpha="global", time_effects=True, loss="squared")
    try:
        estimates, sums = replace(model_data, spec=other).estimate(
            other, find_cov_type("nonrobust", {}, len(model_data.response_index))
        )
    except (EstimationError, LimitError):
        return
    rows, rule = fit.positions(betas), estimates.coefficients.continuation
    assert isinstance(rule, EffectsAR1)
    names = [term.name for term in pooled_terms(terms)]
    net = estimates.coefficients.pooled[[names.index(name) for name in betas]]
    falls = np.sign(fit.params[rows]) * (fit.params[rows] - net) - fit.std_errors[rows]
    falls[fit.pvalues[rows] > 0.05] = -np.inf
    worst = int(falls.argmax())
    persistent = rule.persistence * np.sqrt(np.count_nonzero(sums.counts)) > _ONE_SIDED
    if persistent and falls[worst] > 0:
        yield Caveat(
            "A persistent factor common to all edges may be posing as a network effect: with "
            f"period effects, {betas[worst]} goes from {fit.params[rows[worst]]:.3f} to about "
            f"{net[worst]:.3f}.",
            "Use " + with_time_effects(spec) + ".",
            tuple(betas),
        )


def _edge_means_lost(fit: FitState) -> Iterator[Caveat]:
    """Say so if the estimator allowed for edge means that the forecasts will lack."""
    if not fit.spec.estimator.allows_edge_means or _learnt(fit)[0]:
        return
    if fit.model_data.in_memory is None or fit.reused:
        return
    counts = np.count_nonzero(~np.isnan(fit.residuals), axis=1)
    between = float((np.nansum(fit.residuals, axis=1) ** 2 / np.maximum(counts, 1)).sum())
    if between > (0.1 + 3 / _length(fit)) * fit.sums.rss:
        yield Caveat(
            "The estimator allows each edge its own mean, but the model has none, so those means "
            f"are {between / fit.sums.rss:.0%} of the residual variance, and forecasts will "
            "miss them.",
            advise("Use {edge_effects}, or add 'center' to the transform.", edge_effects=True),
        )
