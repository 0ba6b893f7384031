"""One least-squares fit, with pooled and per-edge coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnaredge._estimation.cross_products import period_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.partial_out import EdgeRegressions, partial_out, partialled_products
from gnaredge._estimation.solve import ProductsIn, Solution, check_observations, solve
from gnaredge._estimation.terms import Coefficients, Term, per_edge_terms, pooled_terms
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """Observations per period, RSS, Σ y and Σ y², from which every measure of fit follows."""

    counts: Ints
    rss: float
    response_sum: float
    response_squares: float

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @classmethod
    def of(cls, design: DesignMatrix, coefficients: Coefficients) -> "SumsOfSquares":
        """Return the sums for coefficients that need not be the least-squares ones."""
        residuals = design.residuals(coefficients)
        usable = ~np.isnan(residuals)
        errors, response = residuals[usable], design.values[:, design.start :][usable]
        sums = errors @ errors, response.sum(), response @ response
        return cls(usable.sum(axis=0), *map(float, sums))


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

    @property
    def df_resid(self) -> float:
        return self.sums.nobs - self.df_model


def pooled_fit(terms: tuple[Term, ...], n_edges: int, products_in: ProductsIn) -> LeastSquaresFit:
    """Fit terms that are all global, from their per-period products."""
    solution = solve(products_in, [term.name for term in terms])
    coefficients = Coefficients(terms, solution.coefficients, np.empty((n_edges, 0)))
    products, squares = solution.products, float(solution.squares[-1])
    sums = SumsOfSquares(products.counts, solution.rss, products.response_sum, squares)
    return LeastSquaresFit(coefficients, sums, len(terms), solution)


def least_squares(
    design: DesignMatrix, edge_name: Callable[[int], str] = str, penalty: Floats | None = None
) -> LeastSquaresFit:
    """Fit a design. `penalty`, of shape (edges, per-edge terms), shrinks the deviations."""
    per_edge, pooled = per_edge_terms(design.terms), pooled_terms(design.terms)
    if not per_edge:
        return pooled_fit(design.terms, len(design.values), partial(period_products, design))

    with np.errstate(over="ignore", invalid="ignore"):
        regressions, first = partial_out(design, penalty, edge_name)
    solution = solve(
        lambda basis: (
            first if basis is None else partialled_products(design, regressions, penalty, basis)
        ),
        [term.name for term in pooled],
    )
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
    return LeastSquaresFit(coefficients, sums, df_model, solution, regressions)


def common_part(terms: tuple[Term, ...]) -> Floats:
    """Return the 0/1 matrix that adds each shrunk term's common coefficient to its deviations."""
    per_edge, pooled = per_edge_terms(terms), pooled_terms(terms)
    matches = [[own == shared for shared in pooled] for own in per_edge]
    return np.array(matches, dtype=np.float64).reshape(len(per_edge), len(pooled))
