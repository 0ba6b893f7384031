"""Poisson pseudo-maximum likelihood (PPML): the estimates, their sandwich and the deviance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.cross_products import CrossProducts
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.edge_trends import Trends
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.least_squares import LeastSquaresFit, SumsOfSquares, absorbed_df
from gnaredge._estimation.newton import MAX_STEPS, Newton, Problem, maximize
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.solve import Solution, check_observations, dropped_terms, whitening
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    EDGE_TRENDS,
    Coefficients,
    Term,
    n_absorbed,
    pooled_terms,
)
from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._tools.advice import SEE_DROP_SPARSE
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, EstimationWarning


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonSums(SumsOfSquares):
    """The sums of a Poisson fit, in which `rss` is Pearson's χ², and what gives its means.

    `used` marks the observations (edges × periods), and `effects` holds the time effects (owners ×
    periods). `separated` counts the zeros that no finite coefficients fit best.
    """

    used: Bools
    effects: Floats
    separated: int


@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonSandwich(Sandwich):
    """The sandwich of the last weighted regression, whose residuals are Pearson's."""

    newton: Newton
    separated: int
    caveats: tuple[Caveat, ...]

    def observations(
        self, design: DesignMatrix, block: Block
    ) -> tuple[Floats, Floats, Floats, Floats]:
        newton = self.newton
        mean, tile = newton.mean[block.edges], newton.net_columns(block.edges, newton.mean)
        root = np.sqrt(mean)
        pooled = np.tensordot(self.root.T, tile, 1)
        pooled *= root
        shares = ratio(mean, mean.sum(axis=1, keepdims=True)) * newton.problem.edge_effects
        if newton.problem.edge_trends:
            shares += Trends(mean).leverages(mean)
        by_edge = pooled.transpose(1, 0, 2)
        return by_edge, by_edge[:, :0], shares, ratio(newton.y[block.edges] - mean, root)


def fit_poisson(regression: Regression, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
    """Maximise the Poisson likelihood, whose estimates need only the mean to be right."""
    sandwich = poisson_sandwich(regression)
    return poisson_estimates(regression, sandwich, None, cov_type, cov_type.compute(sandwich))


def poisson_sandwich(regression: Regression) -> PoissonSandwich:
    """Fit the terms that have a finite coefficient to the observations that inform them."""
    design = regression.design()
    problem = _problem(design, pooled_terms(design.terms), design.offset())
    newton, separated = _maximized(problem)
    used, gram, per_edge = newton.used, newton.hessian(), n_absorbed(design.terms)
    n_effects = {}
    if time_effects := design.time_effects:
        present = time_effects.totals(newton.mean) > 0
        n_effects = {name: int(present[side].sum()) for name, side in time_effects.sides.items()}
    n_edge_effects = int(used.any(axis=1).sum()) * per_edge
    df_model = len(gram) + n_edge_effects + absorbed_df(n_effects, per_edge)
    sums = _sums(newton, separated)
    check_observations(sums.nobs, df_model)
    root, squares = whitening(gram, np.sqrt(np.diag(gram)))[0], np.append(np.diag(gram), sums.rss)
    products = CrossProducts(gram[None], sums.counts, sums.response_sum)
    solution = Solution(newton.slopes, root, sums.rss, squares, products, np.eye(len(gram)))
    terms = tuple(term for term in design.terms if term in newton.terms or term.scope == "absorbed")
    coefficients = Coefficients(terms, newton.slopes, np.empty((len(used), 0)))
    weighted = design.weighted(newton.mean)
    return PoissonSandwich(
        LeastSquaresFit(coefficients, sums, df_model, solution),
        root,
        lambda: weighted,
        n_effects=n_effects,
        newton=newton,
        separated=separated,
        caveats=_dropped(separated, [t.name for t in problem.terms if t not in newton.terms]),
    )


def poisson_estimates(
    regression: Regression,
    sandwich: Sandwich,
    slopes: Floats | None,
    cov_type: CovType,
    covariance: Covariance,
) -> tuple[Estimates, SumsOfSquares]:
    """Return the fit with its effects: its own, or those that go with other `slopes`."""
    assert isinstance(sandwich, PoissonSandwich)
    design, newton, fit = regression.design(), sandwich.newton, sandwich.fit
    coefficients, sums = fit.coefficients, fit.sums
    if slopes is not None:
        coefficients = replace(coefficients, pooled=slopes)
        offset = _predictor(design, coefficients)
        offset[~newton.used] = np.nan
        newton = _maximized(_problem(design, [], offset))[0]
        sums = _sums(newton, sandwich.separated)
    assert isinstance(sums, PoissonSums)
    by_edge, rule = newton.by_edge.copy(), None
    if time_effects := design.time_effects:
        counts = time_effects.totals(newton.used.astype(np.float64))
        by_time = newton.by_time * (counts > 0)
        # Effects are identified only in their sums. These choices make their paths comparable.
        if newton.problem.edge_trends:
            rises = Trends(counts).slopes(by_time * counts)
            by_time = by_time - rises * np.arange(counts.shape[1])
            by_edge[:, 1:] += time_effects.to_edges(rises)
        if newton.problem.edge_effects:
            means = ratio(np.vecdot(by_time, counts), counts.sum(axis=1))[:, None]
            by_time = by_time - means
            by_edge[:, :1] += time_effects.to_edges(means)
        if len(sides := list(time_effects.sides.values())) == 2:
            out, into = (ratio((by_time * counts)[s].sum(0), counts[s].sum(0)) for s in sides)
            by_time[sides[0]] -= (out - into) / 2
            by_time[sides[1]] += (out - into) / 2
        sums, rule = replace(sums, effects=by_time), EffectsAR1.learn(by_time, counts)
    if newton.problem.edge_trends:  # The model counts time from before the first response.
        by_edge[:, 0] -= by_edge[:, 1] * design.covariates[EDGE_TRENDS.name].values[0, design.start]
    if newton.problem.edge_effects:
        _fill_edge_effects(design, coefficients, sums, by_edge)
        coefficients = replace(coefficients, per_edge=by_edge)
    fields = replace(coefficients, continuation=rule), covariance.padded(coefficients.per_edge.size)
    return Estimates(*fields, cov_type, fit.df_model, caveats=sandwich.caveats), sums


def sums_at(design: DesignMatrix, coefficients: Coefficients) -> PoissonSums:
    """Return the sums of any coefficients, with the time effects that fit best beside them."""
    problem = _problem(design, [], _predictor(design, coefficients))
    problem = replace(problem, edge_effects=False, edge_trends=False)
    if design.time_effects is not None:
        return _sums(*_maximized(problem))
    newton = Newton(problem, problem.exposure > 0)
    newton.mean *= np.exp(problem.level)
    return _sums(newton, 0)


def log_means(design: DesignMatrix, coefficients: Coefficients, sums: PoissonSums) -> Floats:
    """Return log μ, as (edges, response periods), NaN where an observation is not used."""
    predictor = _predictor(design, coefficients)
    if design.time_effects is not None:
        predictor += design.time_effects.to_edges(sums.effects)
    predictor[~sums.used] = np.nan
    return predictor


def _predictor(design: DesignMatrix, coefficients: Coefficients) -> Floats:
    """Return log μ without the time effects, and without edge effects that are yet to be found."""
    if not coefficients.per_edge.size:
        coefficients = replace(coefficients, terms=tuple(pooled_terms(coefficients.terms)))
    return design.fitted(coefficients) + design.offset()


def _problem(design: DesignMatrix, terms: Sequence[Term], offset: Floats) -> Problem:
    block = design.block(slice(0, len(design.series)))
    usable = ~np.isnan(offset) & (np.ones(design.shape, bool) if block.keep is None else block.keep)
    level = float(np.fmax.reduce(offset, axis=None))
    # A large panel can spare the copies: without an offset or a gap, they would add nothing.
    exposure = usable if (offset == level).all() else np.where(usable, np.exp(offset - level), 0.0)
    if np.count_nonzero(exposure) < np.count_nonzero(usable):
        raise EstimationError(
            "The offset spans more than floating point can hold. It enters the log of the mean, "
            "so give the log of the exposure."
        )
    y = design.y if usable.all() else np.where(usable, design.y, 0.0)
    if block.weights is not None:
        y, exposure = y * block.weights, exposure * block.weights
    effects = EDGE_EFFECTS in design.terms, design.time_effects, EDGE_TRENDS in design.terms
    return Problem(replace(block, response=None, weights=None), terms, y, exposure, level, *effects)


def _maximized(problem: Problem) -> tuple[Newton, int]:
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        newton, separated = maximize(problem)
    if not newton.steps:
        raise EstimationError(
            "No positive value is left to explain, once the first periods, the gaps and the "
            "observations that an effect fits exactly are set aside. Use fewer lags or effects, "
            "or more periods."
        )
    if not newton.converged:
        raise EstimationError(
            f"The Poisson fit did not converge in {min(newton.steps, MAX_STEPS)} steps, so there "
            "are no estimates. Look for extreme values of the covariates or the offset, use fewer "
            "effects, or remove sparse edges " + SEE_DROP_SPARSE + "."
        )
    return newton, int(np.count_nonzero(separated))


def _sums(newton: Newton, separated: int) -> PoissonSums:
    y, mean, used = newton.y, newton.mean, newton.used
    errors = y - mean
    pearson, total = float(np.vdot(errors, ratio(errors, mean))), float(y.sum())
    squares = pearson + 2 * total - float(mean.sum())  # Σ y² / μ
    counts = np.count_nonzero(used, axis=0)
    fields = counts, pearson, total, squares
    return PoissonSums(*fields, used=used, effects=newton.by_time, separated=separated)


def _fill_edge_effects(
    design: DesignMatrix, coefficients: Coefficients, sums: PoissonSums, by_edge: Floats
) -> None:
    """Give each edge that the fit left out the effect under which it has its own total.

    A total of zero would make it −∞ and rule out any later flow, so it counts as half of the least
    positive value, as under Jeffreys' prior.
    """
    if not (left := np.flatnonzero(~sums.used.any(axis=1))).size:
        return
    series = design.series
    if design.has_missing and design.edge_means is not None:
        series = np.where(np.isnan(series), design.edge_means, series)
    covariates = {name: values.filled for name, values in design.covariates.items()}
    filled = replace(design, series=series, response=None, weights=None, covariates=covariates)
    filled = replace(filled, has_missing=False, neighbors=design.usual or design.neighbors)
    predictor = _predictor(filled, coefficients)
    if design.time_effects is not None:
        predictor += design.time_effects.to_edges(sums.effects)
    y, predictor = design.y[left], predictor[left]
    seen = ~np.isnan(y) | np.isnan(y).all(axis=1, keepdims=True)
    total = np.maximum(np.nansum(y, axis=1), design.y.min(where=design.y > 0, initial=np.inf) / 2)
    by_edge[left] = 0.0
    by_edge[left, 0] = np.log(total) - np.logaddexp.reduce(np.where(seen, predictor, -np.inf), 1)


def _dropped(separated: int, names: Sequence[str]) -> tuple[Caveat, ...]:
    if not separated:
        return (dropped_terms(names),) if names else ()
    listed = first_five(names, len(names)) if len(names) > 20 else ", ".join(names)
    doubt = (
        f"Separation: {separated:,} cells are dropped, as the model can predict those zeros "
        "perfectly, with an infinite coefficient or effect."
    )
    if names:
        doubt += f" These terms then have no coefficient, and are dropped too: {listed}."
    return (Caveat(doubt, "The other estimates stand.", category=EstimationWarning),)
