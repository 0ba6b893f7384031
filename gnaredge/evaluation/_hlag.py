"""The elementwise hierarchical-lag VAR of Nicholson, Wilms, Bien and Matteson (2020).

It minimises ‖Y − X B‖² / 2n + λ Σ_{i, j} Σ_l ‖B[l:, j, i]‖, so that the lags of series j in
equation i vanish from the longest down. The deterministic terms are not penalised: they are
partialled out first, and the series scaled.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationWarning
from gnaredge.evaluation._autoregression import partial_out, term_coefficients

_Array: TypeAlias = NDArray[np.floating[Any]]

MAX_COEFFICIENTS = 5_000_000
MIN_OBSERVATIONS = 10
_VALIDATION_SHARE = 0.2
_PENALTIES = np.geomspace(1, 1e-3, 20)  # Shares of a penalty that leaves no coefficient.
_PATIENCE = 2
_MAX_ITERATIONS = 5_000


@dataclass(frozen=True, eq=False)
class _Standardized:
    """A regression net of its deterministic terms, each series in its standard deviations."""

    x: _Array
    y: _Array
    scale: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats, terms: Floats) -> "_Standardized":
        size = np.abs(y.mean(axis=0))
        x, y = partial_out(terms, x), partial_out(terms, y)
        scale = np.where(y.std(axis=0) > 1e-12 * size, y.std(axis=0), 1.0)
        x, y = x / np.tile(scale, x.shape[1] // y.shape[1]), y / scale
        # Single precision doubles the speed, and its rounding is far below the tolerances here.
        return cls(x.astype(np.float32), y.astype(np.float32), scale)

    def restore(self, coefficients: _Array) -> Floats:
        """Return the slopes in the units of the series."""
        slopes: Floats = coefficients * (self.scale / self.scale[:, None])
        return slopes


def fit_hlag(x: Floats, y: Floats, terms: Floats) -> Floats:
    """Return the slopes. `terms` must span a constant.

    λ minimises the one-step errors in the last fifth of the periods, of fits to the rest.
    """
    split, n_series = len(x) - max(1, round(_VALIDATION_SHARE * len(x))), y.shape[1]
    first = x[:split], y[:split], terms[:split]
    early = _Standardized.of(*first)
    current: _Array = np.zeros((x.shape[1] // n_series, n_series, n_series), dtype=np.float32)
    largest = float(np.abs(early.x.T @ early.y).max()) / split
    step = step_size(early.x)
    best, worse = (np.inf, largest, current), 0
    for penalty in largest * _PENALTIES:
        current, _ = minimize(early.x, early.y, float(penalty), current, step, 1e-2)
        slopes = early.restore(current)
        drift = terms[split:] @ term_coefficients(*first, slopes)
        errors = y[split:] - drift - x[split:] @ slopes.reshape(x.shape[1], -1)
        loss = float(np.mean((errors / early.scale) ** 2))
        worse = worse + 1 if loss > best[0] else 0
        if loss < best[0]:
            best = loss, float(penalty), current
        if worse == _PATIENCE:
            break
    whole = _Standardized.of(x, y, terms)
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
