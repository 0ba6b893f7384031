"""One least-squares fit, with pooled and per-edge coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts, period_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.partial_out import Elimination, eliminate, remaining_products
from gnaredge._estimation.solve import Solution, check_observations, solve
from gnaredge._estimation.terms import Coefficients, Term, per_edge_terms, pooled_terms
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """Sums over the usable observations, from which every measure of fit follows."""

    counts: Ints
    rss: float
    response_sum: float
    response_squares: float

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @classmethod
    def of(cls, design: DesignMatrix, coefficients: Coefficients) -> "SumsOfSquares":
        """Return the totals for coefficients that need not be the least-squares ones."""
        residuals = design.residuals(coefficients)
        usable = ~np.isnan(residuals)
        errors, response = residuals[usable], design.values[:, design.start :][usable]
        sums = errors @ errors, response.sum(), response @ response
        return cls(usable.sum(axis=0), *map(float, sums))


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """Coefficients, with what their covariance is computed from.

    `df_model` counts absorbed terms too, and a shrunk coefficient as the fraction that is free.
    """

    coefficients: Coefficients
    totals: SumsOfSquares
    df_model: float
    solution: Solution
    elimination: Elimination | None = None

    @property
    def df_resid(self) -> float:
        return self.totals.nobs - self.df_model


def pooled_fit(
    terms: tuple[Term, ...], n_edges: int, products_in: Callable[[Floats | None], CrossProducts]
) -> LeastSquaresFit:
    """Fit terms that are all global, from their per-period products."""
    solution = solve(products_in, [term.name for term in terms])
    coefficients = Coefficients(terms, solution.coefficients, np.empty((n_edges, 0)))
    return LeastSquaresFit(
        coefficients, _totals(solution, solution.rss, solution.squares), len(terms), solution
    )


def least_squares(
    design: DesignMatrix, edge_name: Callable[[int], str] = str, penalty: Floats | None = None
) -> LeastSquaresFit:
    """Fit a design. `penalty`, of shape (edges, local terms), shrinks the deviations."""
    local, pooled = per_edge_terms(design.terms), pooled_terms(design.terms)
    if not local:
        return pooled_fit(design.terms, len(design.values), partial(period_products, design))

    with np.errstate(over="ignore", invalid="ignore"):
        elimination, first = eliminate(design, penalty, edge_name)
    solution = solve(
        lambda basis: (
            first if basis is None else remaining_products(design, elimination, penalty, basis)
        ),
        [term.name for term in pooled],
    )
    own = elimination.projection @ np.append(-solution.coefficients, 1.0)
    variances = np.einsum("eii->ei", elimination.inverse)
    rss, df_model = solution.rss, len(pooled) + float(np.count_nonzero(variances))
    if penalty is not None:
        rss -= float((penalty * own**2).sum())
        through_pooled = ((elimination.projection[..., :-1] @ solution.root) ** 2).sum(axis=2)
        df_model -= float((penalty * (variances + through_pooled)).sum())
    check_observations(int(first.counts.sum()), df_model)
    own += common_part(design.terms) @ solution.coefficients
    coefficients = Coefficients(design.terms, solution.coefficients, own)
    totals = _totals(solution, rss, elimination.squares)
    return LeastSquaresFit(coefficients, totals, df_model, solution, elimination)


def common_part(terms: tuple[Term, ...]) -> Floats:
    """Return the 0/1 matrix that adds each shrunk term's common coefficient to its deviations."""
    local, pooled = per_edge_terms(terms), pooled_terms(terms)
    matches = [[own == shared for shared in pooled] for own in local]
    return np.array(matches, dtype=np.float64).reshape(len(local), len(pooled))


def _totals(solution: Solution, rss: float, squares: Floats) -> SumsOfSquares:
    products = solution.products
    return SumsOfSquares(products.counts, rss, products.response_sum, float(squares[-1]))
