"""Estimation: run least squares, shrinkage or Huber, then compute the covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.deviations import Deviated
from gnaredge._estimation.huber import HuberFit, huber
from gnaredge._estimation.instruments import instrumented
from gnaredge._estimation.least_squares import (
    LeastSquaresFit,
    SumsOfSquares,
    common_part,
    least_squares,
)
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.shrinkage import Shrinkage, learn_shrinkage
from gnaredge._estimation.solve import Solution
from gnaredge._estimation.terms import Coefficients, per_edge_terms
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, UnsupportedError

Loss: TypeAlias = Literal["squared", "huber"]
LOSSES: tuple[Loss, ...] = ("squared", "huber")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Coefficients and their covariance. `between_variance` is τ² of each shrunk term.

    `instrument_correlation` is the instruments' least canonical correlation with the regressors.
    """

    coefficients: Coefficients
    covariance: Covariance
    cov_type: CovType
    df_model: float
    between_variance: Floats | None = None
    instrument_correlation: float | None = None


def estimate(
    design: DesignMatrix, loss: Loss, cov_type: CovType, edge_name: Callable[[int], str] = str
) -> tuple[Estimates, SumsOfSquares]:
    """Fit a design, and return the estimates with the sums that measure the fit."""
    if loss == "huber":
        return _huber(design, cov_type, edge_name)
    if any(term.scope == "shrunk" for term in design.terms):
        return _shrunk(design, cov_type, edge_name)
    fit = least_squares(design, edge_name)
    return with_covariance(fit, cov_type, design.absorbed, edge_name), fit.sums


def estimate_by_instruments(
    sample: Deviated,
    start: LeastSquaresFit,
    design: Callable[[], DesignMatrix],
    scaled: Bools | None,
    cov_type: CovType,
) -> tuple[Estimates, SumsOfSquares]:
    """Fit global terms by `instrumented`. The effects and the sums follow from its coefficients."""
    result = instrumented(sample, start, design, scaled)
    fit, covariance = start.at(result.coefficients), cov_type.compute(result.sandwich)
    unreported = (fit.coefficients.per_edge.size, 0), (0, 0)
    left, right = (np.pad(side, unreported) for side in (covariance.left, covariance.right))
    covariance = replace(covariance, left=left, right=right)
    estimates = Estimates(
        fit.coefficients, covariance, cov_type, fit.df_model, None, result.correlation
    )
    return estimates, fit.sums


def with_covariance(
    fit: LeastSquaresFit,
    cov_type: CovType,
    design: Callable[[], DesignMatrix],
    edge_name: Callable[[int], str] = str,
    over_windows: Callable[[Callable[[DesignMatrix], Any]], Any] | None = None,
) -> Estimates:
    """Add the covariance to a fit. With global terms only, sums by period need no `design`."""
    sandwich = Sandwich(
        fit,
        fit.solution.root,
        design,
        edge_name=edge_name,
        n_effects=fit.n_effects,
        over_windows=over_windows,
    )
    if cov_type.robust and fit.edge_regressions is None:
        periods = fit.solution.whitened(fit.solution.root, fit.solution.coefficients)
        sandwich = replace(sandwich, period_products=periods)
    return Estimates(fit.coefficients, cov_type.compute(sandwich), cov_type, fit.df_model)


def _shrunk(
    design: DesignMatrix, cov_type: CovType, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    """Give each edge its posterior variance, and the pooled terms the requested covariance."""
    shrinkage = learn_shrinkage(design, edge_name)
    fit = least_squares(design, edge_name, shrinkage.penalty)
    assert fit.edge_regressions is not None
    sandwich = Sandwich(fit, fit.solution.root, lambda: design, pooled_only=True)
    covariance = _pooled_covariance(sandwich, cov_type, shrinkage)
    posterior = shrinkage.sigma2[:, None, None] * fit.edge_regressions.inverse
    covariance = replace(covariance, blocks=posterior)
    estimates = Estimates(fit.coefficients, covariance, cov_type, fit.df_model, shrinkage.tau2)
    return estimates, fit.sums


def _pooled_covariance(sandwich: Sandwich, cov_type: CovType, shrinkage: Shrinkage) -> Covariance:
    """Return the pooled terms' covariance, adding to the meat the variance of α between edges.

    The residuals no longer show it. The classical covariance has it, through the penalty.
    """
    if not cov_type.robust:
        return cov_type.compute(sandwich)
    edge_regressions, coefficients = sandwich.fit.edge_regressions, sandwich.fit.coefficients
    assert edge_regressions is not None
    # How each deviation moves the whitened scores, as (edges, per-edge terms, pooled terms).
    pull = shrinkage.penalty[..., None] * (edge_regressions.projection[..., :-1] @ sandwich.root)
    if cov_type.independent == "edge":
        deviations = coefficients.per_edge - common_part(coefficients.terms) @ coefficients.pooled
        scores = np.einsum("ei,eij->ej", deviations, pull)
        return cov_type.compute(replace(sandwich, edge_scores=scores))
    shrunk = [term.scope == "shrunk" for term in per_edge_terms(coefficients.terms)]
    scatter = (pull[:, shrunk] * np.sqrt(shrinkage.tau2)[:, None]).reshape(-1, pull.shape[2])
    within, loadings = cov_type.compute(sandwich), sandwich.loadings()
    left = np.hstack([within.left, loadings @ (scatter.T @ scatter)])
    return replace(within, left=left, right=np.hstack([within.right, loadings]))


def _huber(
    design: DesignMatrix, cov_type: CovType, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    if any(term.scope == "shrunk" for term in design.terms):
        raise UnsupportedError(
            advise("{loss} does not combine with {alpha}, ", loss="huber", alpha="shrunk")
            + "whose strength is estimated from squared errors. Use one of the two."
        )
    if cov_type.robust and per_edge_terms(design.terms):
        raise UnsupportedError(
            advise("With {loss}, robust covariances need global coefficients: ", loss="huber")
            + "an edge may have too few unclipped residuals to give its own a variance. "
            + advise("Use {cov_type}, or drop {alpha}", cov_type="nonrobust", alpha="edge")
            + " and the edge effects."
        )
    result = huber(design, edge_name)
    coefficients = result.final.coefficients
    fit = replace(result.start, coefficients=coefficients)
    if not cov_type.robust:
        sandwich = Sandwich(fit, fit.solution.root, lambda: design, variance=result.variance())
    else:
        bread = _huber_bread(design, result)
        periods = bread.whitened(bread.root, coefficients.pooled)
        periods[..., -1] = result.final.solution.whitened(bread.root, coefficients.pooled)[..., -1]
        sandwich = Sandwich(fit, bread.root, lambda: design, periods, result.bound)
    estimates = Estimates(coefficients, cov_type.compute(sandwich), cov_type, fit.df_model)
    return estimates, SumsOfSquares.of(design, coefficients)


def _huber_bread(design: DesignMatrix, result: HuberFit) -> Solution:
    """Return the fit whose (X'X)⁻¹ is Huber's bread: that of the unclipped observations."""
    inside = (np.abs(result.residuals) <= result.bound).astype(np.float64)
    try:
        return least_squares(design.weighted(inside)).solution
    except EstimationError as error:
        raise EstimationError(
            advise("With {loss}, a robust covariance rests on the observations ", loss="huber")
            + advise("whose residuals are not clipped, so use {cov_type}", cov_type="nonrobust")
            + " here. Among those observations: "
            + message_of(error)
        ) from None
