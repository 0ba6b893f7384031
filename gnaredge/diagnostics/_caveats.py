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
from gnaredge._estimation.terms import neighborhoods, pooled_terms
from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._model.fit_state import FitState, PoissonFit, cached, fit_model
from gnaredge._model.identification import covariate_caveats, neighbor_caveats
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import Message, advise, python
from gnaredge._tools.arrays import ALL, ratio
from gnaredge._tools.caveats import Caveat, warn_of
from gnaredge.diagnostics._bias import (
    edge_means_lost,
    invalid_instruments,
    learnt,
    mean_length,
    nickell_bias,
    poisson_bias,
    weak_instruments,
)
from gnaredge.diagnostics._cross_dependence import dependence, with_time_effects
from gnaredge.diagnostics._edge_moments import moment_caveats
from gnaredge.diagnostics._variances import unequal_variances
from gnaredge.errors import (
    DataWarning,
    EstimationError,
    EstimationWarning,
    InferenceWarning,
    LimitError,
)

_ONE_SIDED = 1.645  # The normal's 95% quantile.
# By (centred, scaled): how far below 1 least squares puts a random walk's α, times the periods.
_WALK_BIAS = {(False, False): 0.0, (False, True): 1.8, (True, False): 3.0, (True, True): 5.4}
_TREND_BIAS = 4.5  # What a trend on each edge adds to that.
# With fewer nodes than these, 95% intervals covered about 90% or less in simulations.
_FEW_NODES_DYADIC, _FEW_NODES_TWO_WAY = 50, 20
_WILD_SLOPE = 2.0  # A lag's coefficient plus its standard error.
_FAINT = 1e-4  # What is left of a covariate, as its standard error implies, beside its size.


def fit_and_warn(model_data: ModelData, spec: Specification) -> FitState:
    """Fit for a public call, which warns of what the quick checks find."""
    fit = fit_model(model_data, spec)
    warn_of(quick_caveats(fit))
    return fit


@cached
def quick_caveats(fit: FitState) -> list[Caveat]:
    """Return the caveats of the estimation, and of the checks that cost a fraction of it."""
    checks = _one_cluster_per_alpha, moment_caveats, weak_instruments, _unit_dependence
    found = [*fit.estimates.caveats, *fit.estimates.covariance.caveats, *_idle_weights(fit)]
    found += _hardly_identified(fit) if _looks_unidentified(fit) else []
    if isinstance(fit, PoissonFit):
        return [*found, *poisson_bias(fit), *_explosion(fit)]
    return found + [caveat for check in checks for caveat in check(fit)]


@cached
def caveats_of(fit: FitState) -> list[Caveat]:
    """Return all that must be said against a fit."""
    first = [
        *dict.fromkeys([*quick_caveats(fit), *_hardly_identified(fit)]),
        *covariance_caveats(fit),
    ]
    if isinstance(fit, PoissonFit):
        return [*first, *_no_intercept(fit)]
    checks = nickell_bias, invalid_instruments, _common_factor, edge_means_lost
    found = [caveat for check in checks for caveat in check(fit)]
    unit_root = [*instability(fit)] or [*_random_walks(fit)]
    return [*first, *found, *unit_root]


def covariance_caveats(fit: FitState) -> list[Caveat]:
    """Return what the residuals and the number of clusters say against the standard errors."""
    return [*dependence(fit), *unequal_variances(fit), *few_nodes(fit)]


@cached
def _hardly_identified(fit: FitState) -> list[Caveat]:
    if fit.reused:
        return []
    used = fit.sums.used if isinstance(fit, PoissonFit) else None
    # Period effects alone seldom leave a mean so little, and the standard errors show it.
    checks = [covariate_caveats]
    if isinstance(fit.spec.time_effects, str) or _looks_unidentified(fit):
        checks.append(neighbor_caveats)
    try:
        return [
            caveat for check in checks for caveat in check(fit.model_data, fit.spec.terms, used)
        ]
    except LimitError:
        return []


def _looks_unidentified(fit: FitState) -> bool:
    """Tell from the standard errors whether the fit itself should pay for `_hardly_identified`."""
    if not (fit.spec.edge_effects or fit.spec.time_effects) or fit.model_data.in_memory is None:
        return False
    covariates, covariance = fit.model_data.covariates(), fit.estimates.covariance
    terms = pooled_terms(fit.spec.terms)
    left, right = (side[len(side) - len(terms) :] for side in (covariance.left, covariance.right))
    errors = np.sqrt(np.abs(np.vecdot(left, right)))
    weight = fit.sums.response_sum if isinstance(fit, PoissonFit) else fit.nobs
    for term, value, error in zip(terms, fit.coefficients.pooled, errors, strict=True):
        if term.lag and abs(value) + error > _WILD_SLOPE:
            return True
        if term.name in covariates:
            values = covariates[term.name].values
            size = max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
            if error * size * _FAINT > np.sqrt(fit.sigma2 / weight):
                return True
    return False


def _idle_weights(fit: FitState) -> Iterator[Caveat]:
    data = fit.model_data
    if data.neighbors.weights is None or neighborhoods(fit.spec.terms):
        return
    if data.formula is None or not any(factor.hood for factor in data.formula.factors):
        yield Caveat(
            advise("{weights} weigh the neighbours, and this model has none, so they do nothing."),
            python("To weigh the observations, use obs_weights=."),
            category=DataWarning,
        )


def _unit_dependence(fit: FitState) -> Iterator[Caveat]:
    """Doubt slopes that differ between edges in logs, if no intercept differs as they do.

    Another unit adds a constant to the logs, and 1 − Σ slopes times that to each edge's equation.
    """
    spec, data = fit.spec, fit.model_data
    if "log" not in spec.transform or spec.edge_effects or spec.estimator.allows_edge_means:
        return
    later = spec.transform[spec.transform.index("log") :]
    differ = tuple(
        t.name for t in spec.terms if t.lag and (t.scope != "global" or t.group is not None)
    )
    if not (differ and data.has_constant) or any(s == "center" or "diff" in s for s in later):
        return
    if spec.alpha == "global" and _has_group_intercepts(data):
        return
    yield Caveat(
        f"In logs without an intercept for each {'group' if spec.alpha == 'global' else 'edge'}, "
        "slopes that differ between edges depend on the unit of the data.",
        advise("Use {edge_effects}, or add 'center' to the transform.", edge_effects=True),
        differ,
        EstimationWarning,
    )


def _has_group_intercepts(data: ModelData) -> bool:
    """Tell whether the covariates that are fixed over time, or effects by node, span the groups."""
    groups, effects = data.neighbors.groups, data.time_effects
    assert groups is not None
    for owner in effects.owners if effects else ():
        if len(np.unique(owner * (groups.max() + 1) + groups)) == len(np.unique(owner)):
            return True
    fixed = (each.filled.rows(ALL) for each in data.covariates().values())
    x = np.hstack([np.ones((len(groups), 1)), *(v for v in fixed if v.shape == (len(groups), 1))])
    dummies = 1.0 * (groups[:, None] == np.unique(groups))
    return np.allclose(x @ np.linalg.lstsq(x, dummies)[0], dummies, atol=1e-6)


def _one_cluster_per_alpha(fit: FitState) -> Iterator[Caveat]:
    if fit.estimates.cov_type.independent == "edge" and fit.spec.alpha == "edge":
        yield Caveat(
            "Each edge's alpha rests on one cluster, so clustering by edge makes its standard "
            "error far too small.",
            advise("Use {cov_type} or 'HC1' for alpha.", cov_type="jackknife"),
            tuple(term.name for term in fit.spec.terms if term.scope == "edge"),
            InferenceWarning,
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
    explained = any(weak_instruments(fit)) or any(each.terms for each in moment_caveats(fit))
    if fit.reused or not lagged or explained:
        return
    own = sum(float(column.mean()) for term, column in lagged if term.series is None)
    total = max(own, sum(float(column.mean()) for _, column in lagged))
    length = mean_length(fit)
    bias = 0.0 if fit.spec.estimator.lacks_bias else _WALK_BIAS[learnt(fit)]
    bias += _TREND_BIAS if bias and fit.spec.edge_trends else 0.0
    # The bias levels off in very short samples. The margin allows for chance.
    expected = 1 - bias / (length + bias / 2)
    if total < expected - (1 + 6 / np.sqrt(fit.model_data.n_seen)) / length:
        return
    yield Caveat(
        f"The fit looks stable, but the series may be random walks: the lags sum to {total:.2f}, "
        f"and on random walks of {length:,.0f} periods they would sum to about {expected:.2f}.",
        # A formula's response may hold steps of the transform, which must not be given again.
        "To model the changes, add 'diff' and 'scale' to the transform, after any log in it."
        if fit.model_data.formula
        else advise("To model the changes, use {transform}.", transform=_differenced(fit)),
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
    if spec.time_effects or fit.dynamics.same_period or not betas or model_data.n_seen < 3:
        return
    if model_data.in_memory is None or fit.reused:
        return
    covariates = model_data.covariates()
    shared = [
        term
        for term in pooled_terms(spec.terms)
        if term.series in covariates and len(covariates[str(term.series)].values) == 1
    ]
    terms = tuple(
        term if term.scope == "absorbed" else replace(term, scope="global")
        for term in spec.terms
        if term not in shared
    )
    other = replace(spec, terms=terms, alpha="global", time_effects=True, loss="squared")
    try:
        estimates, _ = replace(model_data, spec=other).estimate(
            other, find_cov_type("nonrobust", {}, len(model_data.response_index))
        )
    except (EstimationError, LimitError):
        return
    rows = fit.positions(betas)
    names = [term.name for term in pooled_terms(estimates.coefficients.terms)]
    places = [names.index(name) - len(names) for name in betas]
    net, errors = estimates.coefficients.pooled[places], fit.std_errors[rows]
    # Period effects add noise, so by chance alone the two differ as in Hausman's test.
    chance = 2 * np.sqrt(np.maximum(estimates.covariance.diagonal()[places] - errors**2, 0.0))
    falls = np.sign(fit.params[rows]) * (fit.params[rows] - net) - np.maximum(errors, chance)
    falls[fit.pvalues[rows] > 0.05] = -np.inf
    worst = int(falls.argmax())
    if falls[worst] <= 0:
        return
    # The factor is what the model's own covariates by period leave of the period effects.
    effects, counts = replace(model_data, spec=other).effects(estimates.coefficients)
    known = (covariates[str(t.series)].filled.window(model_data.first_response) for t in shared)
    x = np.vstack(np.broadcast_arrays(np.ones(effects.shape), *(each.values for each in known)))
    x, seen = x * ratio(1.0, np.abs(x).max(axis=1, keepdims=True)), counts[0] > 0
    factor = effects - np.linalg.lstsq(x.T[seen], effects[0, seen])[0] @ x
    if EffectsAR1.learn(factor, counts).persistence * np.sqrt(seen.sum()) > _ONE_SIDED:
        yield Caveat(
            "A persistent factor common to all edges may be posing as a network effect: with "
            f"period effects, {betas[worst]} goes from {fit.params[rows[worst]]:.3f} to about "
            f"{net[worst]:.3f}.",
            "Use " + with_time_effects(spec) + ".",
            tuple(betas),
        )
