"""Long-run effects, with standard errors by the delta method.

A lasting rise v in the edges' drift ends up raising them by (I − A)⁻¹v, where A adds up the lag
matrices. If every edge has the same coefficients and has neighbours, that is v / (1 − Σα − Σβ).
In a Poisson model they are effects on the log mean, and A reads each edge times its μ / (μ + c).
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, gmres

from gnaredge._dynamics.stability import STABLE_BELOW, proven_stability, quick_radius
from gnaredge._estimation.terms import Series, Term, pooled_terms
from gnaredge._model.deterministic import POWERS
from gnaredge._model.fit_state import FitState
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import flag, significance
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, UnsupportedError

# A lag in a name is ".L2", ".F2" or, in a formula, a call such as "lag(np.log(fuel), 2)".
_LAG = re.compile(r"\.[LF]\d+(?=$|[.\[:])|\b(?:lag|lead)\(((?:[^()]|\([^()]*\))*?)(?:, \d+)?\)")
_SEASON = re.compile(r"s\(\d+,\d+\)")


def long_run(fit: FitState, alpha: float, feedback: object) -> pd.DataFrame:
    """Long-run multipliers with their errors and intervals, a row per regressor."""
    level, feedback = significance(alpha), flag("feedback", feedback)
    if fit.spec.alpha == "edge":
        raise UnsupportedError(
            "With its own alpha, each edge has its own long run, too noisy to average. "
            + advise("Use {alpha} or 'global'.", alpha="shrunk")
        )
    terms, rows = pooled_terms(fit.spec.terms), defaultdict(list)
    for place, term in enumerate(terms):
        if name := row_name(term):
            rows[name].append(place)
    if not rows:
        raise UnsupportedError(
            "This model has neither neighbours nor covariates to have a long-run effect."
            + ("" if fit.model_data.link else " For the effect of a shock, use process.irf.")
        )
    _check_stable(fit)
    pooled, multipliers = fit.coefficients.pooled, {}
    effects, gradients = np.empty(len(rows)), np.empty((len(rows), len(terms)))
    for row, places in enumerate(rows.values()):
        key = feedback and terms[places[0]].is_covariate, terms[places[0]].group
        if key not in multipliers:
            multipliers[key] = _multiplier(fit, terms, *key)
        multiplier, slopes = multipliers[key]
        effects[row] = pooled[places].sum() * multiplier
        gradients[row] = pooled[places].sum() * slopes
        gradients[row, places] += multiplier
    covariance = fit.estimates.covariance
    matrix = covariance.matrix(np.arange(len(covariance.left))[-len(terms) :])
    errors = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", gradients, matrix, gradients), 0.0))
    half = fit.distribution.isf(level / 2) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = 2 * fit.distribution.sf(np.abs(effects / errors))
    table = {"effect": effects, "std_err": errors, "pvalue": pvalues}
    return pd.DataFrame(table | {"lower": effects - half, "upper": effects + half}, list(rows))


def row_name(term: Term) -> str:
    """Name the row that a term adds to, or return "" if it has no long-run effect."""
    if term.series is None or term.scope == "absorbed":
        return ""
    deterministic = term.name in POWERS or _SEASON.fullmatch(term.name)
    return "" if deterministic else _LAG.sub(r"\1", term.name, count=1)


def _multiplier(
    fit: FitState, terms: Sequence[Term], feedback: bool, group: int | None
) -> tuple[float, Floats]:
    """Return the mean of (I − A)⁻¹1 over a group's edges, and its gradient in the coefficients.

    Without `feedback`, A holds only the edges' own lags.
    """
    neighbors, present = fit.final_dynamics("forecast").neighbors, fit.final_edges("forecast")
    ones = np.ones(len(fit.model_data.edges))
    parts: dict[tuple[Series, int | None], list[int]] = defaultdict(list)
    for place, term in enumerate(terms):
        if term.series is None or (feedback and not term.is_covariate):
            parts[term.series, term.group].append(place)
    sums = {part: fit.coefficients.pooled[places].sum() for part, places in parts.items()}
    gains = np.ravel(fit.dynamics.gains)

    def regressor(series: Series, group: int | None, x: Floats) -> Floats:
        if isinstance(series, Neighborhood):
            x = neighbors.mean(series, x[:, None])[:, 0]
        return x if group is None else x * (neighbors.groups == group)

    def net(x: Floats) -> Floats:
        return x - sum(total * regressor(*part, gains * x) for part, total in sums.items())

    def solve(rise: Floats) -> Floats:
        operator = LinearOperator((len(ones),) * 2, net, dtype=np.float64)
        steady, failed = gmres(operator, rise, rtol=1e-10, restart=40, maxiter=25)
        if failed:
            raise _unstable(fit)
        return np.asarray(steady)

    members = regressor(None, group, fit.edge_weights)
    members = members * present if (members * present).any() else members
    steady, slopes = solve(ones), np.zeros(len(terms))
    for part, places in parts.items():
        slopes[places] = np.average(solve(regressor(*part, gains * steady)), weights=members)
    multiplier = float(np.average(steady, weights=members))
    if multiplier <= 0:
        raise _unstable(fit)
    return multiplier, slopes


def _check_stable(fit: FitState) -> None:
    stable = proven_stability(fit.dynamics)
    if stable is None:
        found = quick_radius(fit.dynamics)
        stable = found is None or found[0] - found[1] < STABLE_BELOW
    if not stable:
        raise _unstable(fit)


def _unstable(fit: FitState) -> EstimationError:
    cure = advise("Model the changes, with {transform}.", transform=(*fit.spec.transform, "diff"))
    return EstimationError(
        "The fit is not stable, or barely, so its effects settle at no long-run value. "
        + ("Use more effects, or fewer lags." if fit.model_data.link else cure)
    )
