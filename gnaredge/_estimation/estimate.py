"""From a design, a loss and a kind of covariance to finished estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.huber import Huber, huber
from gnaredge._estimation.least_squares import (
    LeastSquaresFit,
    SumsOfSquares,
    common_part,
    least_squares,
)
from gnaredge._estimation.sandwich import Influence, Kind, classical, robust
from gnaredge._estimation.shrinkage import Shrinkage, learn_shrinkage
from gnaredge._estimation.solve import Solution
from gnaredge._estimation.terms import Coefficients, per_edge_terms
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, UnsupportedError

Loss: TypeAlias = Literal["squared", "huber"]


@dataclass(frozen=True)
class Method:
    """A loss, and a kind of covariance (None for the classical one)."""

    loss: Loss = "squared"
    kind: Kind | None = None
    maxlags: int = 0


@dataclass(frozen=True, eq=False)
class Estimates:
    """Everything learnt by a fit. `between_variance` is τ² of each shrunk term."""

    coefficients: Coefficients
    covariance: Covariance
    df_model: float
    between_variance: Floats | None = None


def estimate(
    design: DesignMatrix, method: Method, edge_name: Callable[[int], str] = str
) -> tuple[Estimates, SumsOfSquares]:
    """Fit a design, and return the estimates with the sums that measure the fit."""
    if method.loss == "huber":
        return _huber(design, method, edge_name)
    if any(term.scope == "shrunk" for term in design.terms):
        return _shrunk(design, method, edge_name)
    fit = least_squares(design, edge_name)
    return with_covariance(fit, method, lambda: design, edge_name), fit.totals


def with_covariance(
    fit: LeastSquaresFit,
    method: Method,
    design: Callable[[], DesignMatrix],
    edge_name: Callable[[int], str] = str,
) -> Estimates:
    """Finish a least-squares fit. If global, only HC1 and edge clusters call `design`."""
    influence = Influence(fit, fit.solution.root, design, edge_name=edge_name)
    if method.kind is not None and fit.elimination is None:
        periods = fit.solution.whitened(fit.solution.root, fit.solution.coefficients)
        influence = replace(influence, periods=periods)
    return Estimates(fit.coefficients, _covariance(influence, method), fit.df_model)


def _covariance(influence: Influence, method: Method) -> Covariance:
    if method.kind is None:
        return classical(influence, influence.fit.totals.rss / influence.fit.df_resid)
    return robust(influence, method.kind, method.maxlags)


def _shrunk(
    design: DesignMatrix, method: Method, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    """Give each edge its posterior variance, and the pooled terms the requested covariance."""
    shrinkage = learn_shrinkage(design, edge_name)
    fit = least_squares(design, edge_name, shrinkage.penalty)
    assert fit.elimination is not None
    influence = Influence(fit, fit.solution.root, lambda: design, pooled_only=True)
    covariance = _pooled_covariance(influence, method, shrinkage)
    posterior = shrinkage.noise[:, None, None] * fit.elimination.inverse
    covariance = replace(covariance, blocks=posterior)
    return Estimates(fit.coefficients, covariance, fit.df_model, shrinkage.spread), fit.totals


def _pooled_covariance(influence: Influence, method: Method, shrinkage: Shrinkage) -> Covariance:
    """Count the scatter of the edges' alphas too, which the residuals no longer show.

    The classical covariance has it already, through the penalty.
    """
    if method.kind is None:
        return _covariance(influence, method)
    elimination, coefficients = influence.fit.elimination, influence.fit.coefficients
    assert elimination is not None
    # How each deviation moves the whitened scores, as (edges, local terms, pooled terms).
    pull = shrinkage.penalty[..., None] * (elimination.projection[..., :-1] @ influence.root)
    if method.kind == "edge":
        deviations = coefficients.per_edge - common_part(coefficients.terms) @ coefficients.pooled
        scores = np.einsum("ei,eij->ej", deviations, pull)
        return _covariance(replace(influence, edge_scores=scores), method)
    shrunk = [term.scope == "shrunk" for term in per_edge_terms(coefficients.terms)]
    scatter = (pull[:, shrunk] * np.sqrt(shrinkage.spread)[:, None]).reshape(-1, pull.shape[2])
    within, loadings = _covariance(influence, method), influence.loadings()
    left = np.hstack([within.left, loadings @ (scatter.T @ scatter)])
    return replace(within, left=left, right=np.hstack([within.right, loadings]))


def _huber(
    design: DesignMatrix, method: Method, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    if any(term.scope == "shrunk" for term in design.terms):
        raise UnsupportedError(
            "loss='huber' does not combine with alpha='shrunk', whose strength is estimated from "
            "squared errors. Use one of the two."
        )
    if method.kind is not None and per_edge_terms(design.terms):
        raise UnsupportedError(
            "With loss='huber', robust covariances need global coefficients: an edge may have too "
            "few unclipped residuals to give its own a variance. Use cov_type='nonrobust', or "
            "drop alpha='edge' and the edge effects."
        )
    result = huber(design, edge_name)
    coefficients = result.final.coefficients
    fit = replace(result.start, coefficients=coefficients)
    if method.kind is None:
        influence = Influence(fit, fit.solution.root, lambda: design)
        covariance = classical(influence, result.variance())
    else:
        slope = _huber_slope(design, result)
        periods = slope.whitened(slope.root, coefficients.pooled)
        periods[..., -1] = result.final.solution.whitened(slope.root, coefficients.pooled)[..., -1]
        influence = Influence(fit, slope.root, lambda: design, periods, result.bound)
        covariance = robust(influence, method.kind, method.maxlags)
    return Estimates(coefficients, covariance, fit.df_model), SumsOfSquares.of(design, coefficients)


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
