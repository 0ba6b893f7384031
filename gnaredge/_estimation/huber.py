"""Huber's M-estimator, by iteratively reweighted least squares, as in statsmodels' RLM."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.cross_products import PeriodProducts
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.least_squares import LeastSquaresFit, SumsOfSquares, least_squares
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.time_effects import MAX_REWEIGHTINGS, REWEIGHTED_WITHIN, huber_weights
from gnaredge._tools.advice import SEE_DROP_SPARSE, advise, message_of
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, EstimationWarning

_THRESHOLD = 1.345  # In scale units: 95% efficiency for normal innovations.
_NORMAL_QUARTILE = 0.6744897501960817
# In the bread, the weight of a clipped row. It defines an effect whose rows are all clipped.
_NEGLIGIBLE = 1e-9


def fit_huber(regression: Regression, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
    """Reweight until no residual moves, and give the coefficients their covariance.

    The scale is the median absolute residual, made consistent for normal innovations, and is
    updated at each step.
    """
    design, start = regression.design(), regression.least_squares()
    residuals = design.residuals(start.coefficients)
    usable = ~np.isnan(residuals)
    # Rounding in the largest residuals sets a floor on how still they can get.
    floor, caveats = 1e-13 * float(np.nanmax(np.abs(design.series))), start.caveats
    for _ in range(MAX_REWEIGHTINGS):
        bound = huber_bound(residuals[usable], floor)
        weighted = design.weighted(huber_weights(residuals, bound))
        final = least_squares(weighted, regression.edge_name)
        previous, residuals = residuals, weighted.residuals(final.coefficients)
        if np.nanmax(np.abs(residuals - previous)) <= max(REWEIGHTED_WITHIN * bound, floor):
            break
    else:
        doubt = f"The Huber fit was still moving after {MAX_REWEIGHTINGS} steps."
        cure = "Add 'scale' to the transform, or use fewer per-edge coefficients."
        caveats += (Caveat(doubt, cure, category=EstimationWarning),)
    bound = huber_bound(residuals[usable], floor)
    fit = replace(start, coefficients=replace(final.coefficients, bound=bound))
    if cov_type.robust:
        sandwich = _robust_sandwich(design, fit, final, residuals)
    else:
        variance = _h1_variance(fit, residuals[usable])
        sandwich = Sandwich(fit, fit.solution.root, regression.absorbed, variance=variance)
    fields = fit.coefficients, cov_type.compute(sandwich), cov_type, fit.df_model
    return Estimates(*fields, caveats=caveats), SumsOfSquares.of(design, fit.coefficients)


def _h1_variance(fit: LeastSquaresFit, residuals: Floats) -> float:
    """Return the factor on (X'X)⁻¹ in Huber's H1 covariance."""
    bound = fit.coefficients.bound
    inside = float(np.mean(np.abs(residuals) <= bound))
    correction = 1 + fit.df_model / len(residuals) * (1 - inside) / inside
    clipped = np.clip(residuals, -bound, bound)
    return (correction / inside) ** 2 * float(clipped @ clipped) / fit.df_resid


def _robust_sandwich(
    design: DesignMatrix, fit: LeastSquaresFit, final: LeastSquaresFit, residuals: Floats
) -> Sandwich:
    """Return the sandwich of the clipped residuals, whose bread is that of the unclipped rows."""
    bound, pooled = fit.coefficients.bound, fit.coefficients.pooled
    weights = np.where(np.abs(residuals) <= bound, 1.0, _NEGLIGIBLE if design.time_effects else 0.0)
    try:
        bread = least_squares(design.weighted(weights))
    except EstimationError as error:
        raise EstimationError(
            advise("With {loss}, a robust covariance rests on the observations ", loss="huber")
            + advise("whose residuals are not clipped, so use {cov_type}", cov_type="nonrobust")
            + " here. Among those observations: "
            + message_of(error)
        ) from None
    root = bread.solution.root

    def windows() -> Iterator[Floats]:
        both = (each.solution.whitened(root, pooled) for each in (bread, final))
        for shares, scores in zip(*both, strict=True):
            shares[..., -1] = scores[..., -1]
            yield shares

    periods = PeriodProducts(windows, np.eye(len(root) + 1))
    net = design.with_absorption(bread.absorption)
    clipped = np.nan_to_num(np.clip(residuals, -bound, bound), copy=False)
    return Sandwich(fit, root, lambda: net, periods, clipped, n_effects=fit.n_effects)


def huber_bound(errors: Floats, floor: float = 0.0) -> float:
    """Return the size at which the loss clips these errors, which it overwrites."""
    scale = float(np.median(np.abs(errors), overwrite_input=True)) / _NORMAL_QUARTILE
    if scale <= floor:
        raise EstimationError(
            "Half of the residuals or more are zero, so Huber's loss has no scale. "
            "Remove the constant edges "
            + SEE_DROP_SPARSE
            + advise(", or use {loss}.", loss="squared")
        )
    return _THRESHOLD * scale
