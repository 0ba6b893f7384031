"""One least-squares fit, with pooled and per-edge coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts, total_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.edge_trends import Trends
from gnaredge._estimation.partial_out import EdgeRegressions, partial_out, partialled_products
from gnaredge._estimation.solve import (
    ProductsIn,
    Solution,
    check_observations,
    refuse_absorbed,
    solve,
)
from gnaredge._estimation.terms import (
    EDGE_TRENDS,
    Coefficients,
    Term,
    n_absorbed,
    per_edge_terms,
    pooled_terms,
)
from gnaredge._estimation.time_effects import MAX_ITERATIONS, Absorption
from gnaredge._tools.advice import SEE_DROP_SPARSE
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import EstimationWarning

_ABSORBED_BELOW = 1e-19  # The share of a column's sum of squares that its effects leave.


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """Observations per period, and the weighted RSS, Σ y and Σ y², which give the measures of fit.

    `within_squares` is Σ y² net of the edge and time effects, if there are any.
    """

    counts: Ints
    rss: float
    response_sum: float
    response_squares: float
    within_squares: float | None = None

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @classmethod
    def of(cls, design: DesignMatrix, coefficients: Coefficients) -> "SumsOfSquares":
        """Return the sums for coefficients that need not be the least-squares ones."""
        residuals = design.residuals(coefficients)
        usable = ~np.isnan(residuals)
        errors, response = residuals[usable], design.y[usable]
        weights = 1.0 if design.weights is None else design.weights[usable]
        weighted = weights * response
        rss, total, squares = map(
            float, (weights * errors @ errors, weighted.sum(), weighted @ response)
        )
        return cls(usable.sum(axis=0), rss, total, squares, _within_squares(design, usable))


def _within_squares(design: DesignMatrix, usable: Bools) -> float | None:
    edge_effects = 0 < n_absorbed(design.terms) == len(per_edge_terms(design.terms))
    if not (edge_effects or design.time_effects):
        return None
    response = np.where(usable, design.y, 0.0)
    weights = np.where(usable, 1.0 if design.weights is None else design.weights, 0.0)
    if design.time_effects is not None:
        effects = design.projection(usable, edge_effects).solve(weights * response)
        response -= design.time_effects.to_edges(effects)
    if edge_effects:
        response -= ratio(np.vecdot(weights, response), weights.sum(axis=1))[:, None]
        if EDGE_TRENDS in design.terms:
            response -= Trends(weights).fitted(weights * response)
    return float(np.vdot(weights * response, response))


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """Least-squares coefficients, with the inverses of X'X and Z'Z that their covariance needs.

    `df_model` counts absorbed terms too, and a shrunk coefficient as the fraction that is free.
    """

    coefficients: Coefficients
    sums: SumsOfSquares
    df_model: float
    solution: Solution
    edge_regressions: EdgeRegressions | None = None
    absorption: Absorption | None = None

    @property
    def df_resid(self) -> float:
        return self.sums.nobs - self.df_model

    @property
    def n_effects(self) -> dict[str, int]:
        return {} if self.absorption is None else self.absorption.n_effects

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        if self.absorption is None or self.absorption.converged:
            return ()
        doubt = (
            f"The time effects were still moving after {MAX_ITERATIONS:,} steps, because few "
            "observations connect them."
        )
        cure = "Remove sparse edges " + SEE_DROP_SPARSE + "."
        return (Caveat(doubt, cure, category=EstimationWarning),)

    def at(self, pooled: Floats) -> "LeastSquaresFit":
        """Return the fit with other pooled coefficients, and the effects that go with them."""
        per_edge = self.coefficients.per_edge
        if self.edge_regressions is not None:
            per_edge = self.edge_regressions.projection @ np.append(-pooled, 1.0)
        continuation = self.absorption.continuation(pooled) if self.absorption else None
        distance = np.linalg.solve(self.solution.root, pooled - self.solution.coefficients)
        return replace(
            self,
            coefficients=Coefficients(self.coefficients.terms, pooled, per_edge, continuation),
            sums=replace(self.sums, rss=self.solution.rss + float(distance @ distance)),
        )


def absorbed_df(n_effects: Mapping[str, int], per_edge: int) -> int:
    """Count the time effects as fixest does: each kind of effect after the first repeats one.

    Beside 2 absorbed terms `per_edge`, each kind repeats the trend too.
    """
    repeated = max(per_edge, 1)
    return sum(n - repeated for n in n_effects.values()) + (bool(n_effects) and not per_edge)


def pooled_fit(terms: tuple[Term, ...], n_edges: int, products_in: ProductsIn) -> LeastSquaresFit:
    """Fit terms that are all global, from their per-period products."""
    with np.errstate(over="ignore", invalid="ignore"):
        first = products_in(None)
    solution = _solve(terms, first, products_in)
    coefficients = Coefficients(terms, solution.coefficients, np.empty((n_edges, 0)))
    products, squares = solution.products, float(solution.squares[-1])
    sums = SumsOfSquares(products.counts, solution.rss, products.response_sum, squares)
    return _with_time_effects(LeastSquaresFit(coefficients, sums, len(terms), solution), first)


def least_squares(
    design: DesignMatrix, edge_name: Callable[[int], str] = str, penalty: Floats | None = None
) -> LeastSquaresFit:
    """Fit a design. `penalty`, of shape (edges, per-edge terms), shrinks the deviations."""
    per_edge, pooled = per_edge_terms(design.terms), pooled_terms(design.terms)
    if not per_edge:
        return pooled_fit(design.terms, len(design.series), partial(total_products, design))

    with np.errstate(over="ignore", invalid="ignore"):
        design = design.absorbed()
        regressions, first = partial_out(design, penalty, edge_name)
    solution = _solve(pooled, first, partial(partialled_products, design, regressions, penalty))
    own = regressions.projection @ np.append(-solution.coefficients, 1.0)
    variances = np.einsum("eii->ei", regressions.inverse)
    rss, df_model = solution.rss, len(pooled) + float(np.count_nonzero(variances))
    if penalty is not None:
        rss -= float((penalty * own**2).sum())
        through_pooled = ((regressions.projection[..., :-1] @ solution.root) ** 2).sum(axis=2)
        df_model -= float((penalty * (variances + through_pooled)).sum())
    check_observations(int(first.counts.sum()), df_model)
    own += common_part(design.terms) @ solution.coefficients
    coefficients = Coefficients(design.terms, solution.coefficients, own)
    sums = SumsOfSquares(first.counts, rss, first.response_sum, float(regressions.squares[-1]))
    if n_absorbed(per_edge) == len(per_edge):
        sums = replace(sums, within_squares=float(solution.squares[-1]))
    fit = LeastSquaresFit(coefficients, sums, df_model, solution, regressions)
    return _with_time_effects(fit, first)


def _solve(
    terms: Sequence[Term], first: CrossProducts, refined: Callable[[Floats], CrossProducts]
) -> Solution:
    """Solve from the `first` products, once no term has vanished into the time effects."""
    if first.absorption is not None:
        gone = np.einsum("tii->i", first.gram) < _ABSORBED_BELOW * first.absorption.squares
        message = "The effects absorb these terms, which vary only as they do: {}."
        refuse_absorbed(terms, gone, message + " Remove the terms, or the effects.")
    return solve(lambda basis: first if basis is None else refined(basis), [t.name for t in terms])


def _with_time_effects(fit: LeastSquaresFit, products: CrossProducts) -> LeastSquaresFit:
    absorption = products.absorption
    if absorption is None:
        return fit
    df_model = fit.df_model + absorbed_df(absorption.n_effects, n_absorbed(fit.coefficients.terms))
    check_observations(fit.sums.nobs, df_model)
    before, within = float(absorption.squares[-1]), float(fit.solution.squares[-1])
    sums = replace(fit.sums, response_squares=before, within_squares=within)
    fit = replace(fit, sums=sums, df_model=df_model, absorption=absorption)
    return fit.at(fit.solution.coefficients)


def common_part(terms: tuple[Term, ...]) -> Floats:
    """Return the 0/1 matrix that adds each shrunk term's common coefficient to its deviations."""
    per_edge, pooled = per_edge_terms(terms), pooled_terms(terms)
    matches = [[own == shared for shared in pooled] for own in per_edge]
    return np.array(matches, dtype=np.float64).reshape(len(per_edge), len(pooled))
