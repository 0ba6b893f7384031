"""From a design, a loss and a kind of covariance to finished estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.huber import Huber, huber
from gnaredge._estimation.least_squares import (
    LeastSquaresFit,
    SumsOfSquares,
    common_part,
    least_squares,
)
from gnaredge._estimation.sandwich import Influence
from gnaredge._estimation.shrinkage import Shrinkage, learn_shrinkage
from gnaredge._estimation.solve import Solution
from gnaredge._estimation.terms import Coefficients, per_edge_terms
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, UnsupportedError

Loss: TypeAlias = Literal["squared", "huber"]
LOSSES: tuple[Loss, ...] = ("squared", "huber")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Everything learnt by a fit. `between_variance` is τ² of each shrunk term."""

    coefficients: Coefficients
    covariance: Covariance
    cov_type: CovType
    df_model: float
    between_variance: Floats | None = None


def estimate(
    design: DesignMatrix, loss: Loss, cov_type: CovType, edge_name: Callable[[int], str] = str
) -> tuple[Estimates, SumsOfSquares]:
    """Fit a design, and return the estimates with the sums that measure the fit."""
    if loss == "huber":
        return _huber(design, cov_type, edge_name)
    if any(term.scope == "shrunk" for term in design.terms):
        return _shrunk(design, cov_type, edge_name)
    fit = least_squares(design, edge_name)
    return with_covariance(fit, cov_type, lambda: design, edge_name), fit.totals


def with_covariance(
    fit: LeastSquaresFit,
    cov_type: CovType,
    design: Callable[[], DesignMatrix],
    edge_name: Callable[[int], str] = str,
) -> Estimates:
    """Finish a least-squares fit. If global, only HC1 and edge clusters call `design`."""
    influence = Influence(fit, fit.solution.root, design, edge_name=edge_name)
    if cov_type.robust and fit.elimination is None:
        periods = fit.solution.whitened(fit.solution.root, fit.solution.coefficients)
        influence = replace(influence, periods=periods)
    return Estimates(fit.coefficients, cov_type.compute(influence), cov_type, fit.df_model)


def _shrunk(
    design: DesignMatrix, cov_type: CovType, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    """Give each edge its posterior variance, and the pooled terms the requested covariance."""
    shrinkage = learn_shrinkage(design, edge_name)
    fit = least_squares(design, edge_name, shrinkage.penalty)
    assert fit.elimination is not None
    influence = Influence(fit, fit.solution.root, lambda: design, pooled_only=True)
    covariance = _pooled_covariance(influence, cov_type, shrinkage)
    posterior = shrinkage.noise[:, None, None] * fit.elimination.inverse
    covariance = replace(covariance, blocks=posterior)
    return Estimates(
        fit.coefficients, covariance, cov_type, fit.df_model, shrinkage.spread
    ), fit.totals


def _pooled_covariance(influence: Influence, cov_type: CovType, shrinkage: Shrinkage) -> Covariance:
    """Count the scatter of the edges' alphas too, which the residuals no longer show.

    The classical covariance has it already, through the penalty.
    """
    if not cov_type.robust:
        return cov_type.compute(influence)
    elimination, coefficients = influence.fit.elimination, influence.fit.coefficients
    assert elimination is not None
    # How each deviation moves the whitened scores, as (edges, local terms, pooled terms).
    pull = shrinkage.penalty[..., None] * (elimination.projection[..., :-1] @ influence.root)
    if cov_type.independent == "edge":
        deviations = coefficients.per_edge - common_part(coefficients.terms) @ coefficients.pooled
        scores = np.einsum("ei,eij->ej", deviations, pull)
        return cov_type.compute(replace(influence, edge_scores=scores))
    shrunk = [term.scope == "shrunk" for term in per_edge_terms(coefficients.terms)]
    scatter = (pull[:, shrunk] * np.sqrt(shrinkage.spread)[:, None]).reshape(-1, pull.shape[2])
    within, loadings = cov_type.compute(influence), influence.loadings()
    left = np.hstack([within.left, loadings @ (scatter.T @ scatter)])
    return replace(within, left=left, right=np.hstack([within.right, loadings]))


def _huber(
    design: DesignMatrix, cov_type: CovType, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    if any(term.scope == "shrunk" for term in design.terms):
        raise UnsupportedError(
            "loss='huber' does not combine with alpha='shrunk', whose strength is estimated from "
            "squared errors. Use one of the two."
        )
    if cov_type.robust and per_edge_terms(design.terms):
        raise UnsupportedError(
            "With loss='huber', robust covariances need global coefficients: an edge may have too "
            "few unclipped residuals to give its own a variance. Use cov_type='nonrobust', or "
            "drop alpha='edge' and the edge effects."
        )
    result = huber(design, edge_name)
    coefficients = result.final.coefficients
    fit = replace(result.start, coefficients=coefficients)
    if not cov_type.robust:
        influence = Influence(fit, fit.solution.root, lambda: design, variance=result.variance())
    else:
        slope = _huber_slope(design, result)
        periods = slope.whitened(slope.root, coefficients.pooled)
        periods[..., -1] = result.final.solution.whitened(slope.root, coefficients.pooled)[..., -1]
        influence = Influence(fit, slope.root, lambda: design, periods, result.bound)
    covariance = cov_type.compute(influence)
    return Estimates(coefficients, covariance, cov_type, fit.df_model), SumsOfSquares.of(
        design, coefficients
    )


def _huber_slope(design: DesignMatrix, result: Huber) -> Solution:
    """Return the derivative of Huber's equations, which counts only unclipped residuals."""
    inside = (np.abs(result.residuals) <= result.bound).astype(np.float64)
    try:
        return least_squares(design.weighted(inside)).solution
    except EstimationError as error:
        raise EstimationError(
            "With loss='huber', a robust covariance rests on the observations whose residuals are "
            f"not clipped, so use cov_type='nonrobust' here. Among those observations: {error}"
        ) from None
