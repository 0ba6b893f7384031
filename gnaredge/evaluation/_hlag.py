"""The elementwise hierarchical-lag VAR of Nicholson, Wilms, Bien and Matteson (2020).

It minimises ‖Y − X B‖² / 2n + λ Σ_{i, j} Σ_l ‖B[l:, j, i]‖, so that the lags of series j in
equation i vanish from the longest down. The series are centred and scaled first.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationWarning
from gnaredge.evaluation._autoregression import lagged

_Array: TypeAlias = NDArray[np.floating[Any]]

MAX_COEFFICIENTS = 5_000_000
MIN_OBSERVATIONS = 10
_VALIDATION_SHARE = 0.2
_PENALTIES = np.geomspace(1, 1e-3, 20)  # Shares of a penalty that leaves no coefficient.
_PATIENCE = 2
_MAX_ITERATIONS = 5_000


@dataclass(frozen=True, eq=False)
class _Standardized:
    """A regression with centred columns, each divided by the standard deviation of its series."""

    x: _Array
    y: _Array
    x_mean: Floats
    y_mean: Floats
    scale: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats) -> "_Standardized":
        x_mean, y_mean, scale = x.mean(axis=0), y.mean(axis=0), y.std(axis=0)
        scale = np.where(scale > 1e-12 * np.abs(y_mean), scale, 1.0)
        scaled = (x - x_mean) / np.tile(scale, x.shape[1] // y.shape[1]), (y - y_mean) / scale
        # Single precision doubles the speed, and its rounding is far below the tolerances here.
        return cls(
            scaled[0].astype(np.float32), scaled[1].astype(np.float32), x_mean, y_mean, scale
        )

    def restore(self, coefficients: _Array) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercepts in the units of the series."""
        slopes = coefficients * (self.scale / self.scale[:, None])
        return slopes, self.y_mean - self.x_mean @ slopes.reshape(len(self.x_mean), -1)


def fit_hlag(values: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the coefficients and intercepts.

    λ minimises the one-step errors in the last fifth of the periods, of fits to the rest.
    """
    x, y = lagged(values, order)
    split = len(x) - max(1, round(_VALIDATION_SHARE * len(x)))
    early = _Standardized.of(x[:split], y[:split])
    current: _Array = np.zeros((order, len(values), len(values)), dtype=np.float32)
    largest = float(np.abs(early.x.T @ early.y).max()) / split
    step = step_size(early.x)
    best, worse = (np.inf, largest, current), 0
    for penalty in largest * _PENALTIES:
        current, _ = minimize(early.x, early.y, float(penalty), current, step, 1e-2)
        slopes, intercept = early.restore(current)
        errors = y[split:] - intercept - x[split:] @ slopes.reshape(x.shape[1], -1)
        loss = float(np.mean((errors / early.scale) ** 2))
        worse = worse + 1 if loss > best[0] else 0
        if loss < best[0]:
            best = loss, float(penalty), current
        if worse == _PATIENCE:
            break
    whole = _Standardized.of(x, y)
    final, converged = minimize(whole.x, whole.y, best[1], best[2], step_size(whole.x), 1e-3)
    if not converged:
        warn(
            f"The solver stopped after {_MAX_ITERATIONS:,} steps, short of the optimum. "
            "Series that trend together slow it down: add 'diff' to the transform.",
            EstimationWarning,
        )
    return whole.restore(final)


def step_size(x: _Array) -> float:
    """Return the longest step that is safe for the squared loss."""
    smaller = x @ x.T if len(x) < x.shape[1] else x.T @ x
    return len(x) / (float(np.linalg.eigvalsh(smaller)[-1]) or 1.0)


def minimize(
    x: _Array, y: _Array, penalty: float, start: _Array, step: float, tolerance: float
) -> tuple[_Array, bool]:
    """Run FISTA with restarts, and say whether it converged.

    It stops when no optimality condition is off by more than about `tolerance` × `penalty`.
    """
    back = np.ascontiguousarray(x.T) * (step / len(x))
    current = ahead = start
    momentum = 1.0
    for _ in range(_MAX_ITERATIONS):
        residuals = y - x @ ahead.reshape(x.shape[1], -1)
        new = _shrink(ahead + (back @ residuals).reshape(start.shape), step * penalty)
        pull, move = new - ahead, new - current
        if max(pull.max(), -pull.min()) <= tolerance * step * penalty:
            return new, True
        if np.vdot(pull, move) < 0:
            momentum = 1.0
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        move *= (momentum - 1) / following
        current, ahead, momentum = new, new + move, following
    return current, False


def _shrink(point: _Array, threshold: float) -> _Array:
    """Apply the penalty's proximal map in place: shrink each nested group, the smallest first."""
    factors, tail = np.empty_like(point), np.zeros_like(point[0])
    for lag in reversed(range(len(point))):
        length = np.sqrt(point[lag] ** 2 + tail**2)
        tail = np.maximum(length - threshold, 0.0)
        np.divide(tail, np.maximum(length, threshold or 1e-30), out=factors[lag])
    for lag in range(1, len(point)):
        factors[lag] *= factors[lag - 1]
    point *= factors
    return point
