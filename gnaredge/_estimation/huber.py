"""Huber's M-estimator, by iteratively reweighted least squares, as in statsmodels' RLM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.least_squares import LeastSquaresFit, least_squares
from gnaredge._tools.advice import SEE_DROP_SPARSE, advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, EstimationWarning

_THRESHOLD = 1.345  # In scale units: 95% efficiency for normal innovations.
_NORMAL_QUARTILE = 0.6744897501960817
_MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class HuberFit:
    """The first (unweighted) and last (weighted) fits, the residuals and where they are clipped."""

    start: LeastSquaresFit
    final: LeastSquaresFit
    residuals: Floats
    bound: float

    def variance(self) -> float:
        """Return the factor on the inverse of X'X in Huber's H1 covariance."""
        errors = self.residuals[~np.isnan(self.residuals)]
        inside = float(np.mean(np.abs(errors) <= self.bound))
        correction = 1 + self.start.df_model / len(errors) * (1 - inside) / inside
        clipped = np.clip(errors, -self.bound, self.bound)
        return (correction / inside) ** 2 * float(clipped @ clipped) / self.start.df_resid


def huber(
    design: DesignMatrix, edge_name: Callable[[int], str] = str, tolerance: float = 1e-10
) -> HuberFit:
    """Reweight until no residual moves by more than `tolerance` times the clipping bound.

    The scale is the median absolute residual, made consistent for normal innovations, and is
    updated at each step.
    """
    start = fit = least_squares(design, edge_name)
    residuals = design.residuals(fit.coefficients)
    usable = ~np.isnan(residuals)
    # Rounding in the largest residuals sets a floor on how still they can get.
    floor = 1e-13 * float(np.nanmax(np.abs(design.values)))
    for _ in range(_MAX_ITERATIONS):
        bound = _bound(residuals[usable], floor)
        weights = bound / np.maximum(np.abs(residuals), bound)
        fit = least_squares(design.weighted(weights), edge_name)
        previous, residuals = residuals, design.residuals(fit.coefficients)
        if np.nanmax(np.abs(residuals - previous)) <= max(tolerance * bound, floor):
            break
    else:
        warn(
            f"The Huber fit was still moving after {_MAX_ITERATIONS} steps. "
            "Add 'scale' to the transform, or use fewer per-edge coefficients.",
            EstimationWarning,
        )
    return HuberFit(start, fit, residuals, _bound(residuals[usable], floor))


def _bound(errors: Floats, floor: float) -> float:
    scale = float(np.median(np.abs(errors), overwrite_input=True)) / _NORMAL_QUARTILE
    if scale <= floor:
        raise EstimationError(
            "Half of the residuals or more are zero, so Huber's loss has no scale. "
            "Remove the constant edges "
            + SEE_DROP_SPARSE
            + advise(", or use {loss}.", loss="squared")
        )
    return _THRESHOLD * scale
