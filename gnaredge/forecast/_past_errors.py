"""What intervals read from the end of a fit's sample: its one-step errors, zeros and extremes."""

from dataclasses import dataclass

import numpy as np

from gnaredge._data.lives import ended_after
from gnaredge._data.transforms import Transform
from gnaredge._estimation.terms import n_absorbed
from gnaredge._model.fit_state import EarlierErrors, FitState, cached
from gnaredge._model.model_data import ModelData
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import AbsentError, LimitError
from gnaredge.forecast._error_variance import (
    FEWEST_PERIODS,
    ONE_CLASS,
    PastShocks,
    inflation,
    window_length,
)

_ZERO_SHARES = (0.1, 0.4, 0.7, 0.9)  # Where one class of series ends and the next begins.
_FEWEST_AWAKE = 6
_LAST_CHANGES = 12
_NORMAL_MEDIAN = 0.6745
# How far past its extremes an edge may go: so many standard deviations of its ordinary changes,
# times this power of the horizon. The rows are for smooth, jumpy and intermittent edges.
_REACH = np.array([[5.0, 0.5], [2.5, 0.25], [1.0, 0.0]])
# A smooth edge's root mean square change is at most the first multiple of its ordinary one, which
# is at most the second multiple of a large edge's.
_MOST_JUMPY, _MOST_VOLATILE = 1.75, 2.5
# After asinh a change of sign is a huge step, which says nothing of growth. An edge that takes one
# in over this share of its periods goes only this far past its extremes.
_MOST_FLIPS, _SWINGING_REACH = 0.02, 0.25


@dataclass(frozen=True, eq=False)
class Zeros:
    """Where recent values were zero and where they were anything else, as (edges, periods).

    A period is `asleep` if it follows a long run of zeros, or leads up to an edge's first flow
    through one. Its error says nothing about an edge that is awake.
    """

    zero: Bools
    flowing: Bools
    asleep: Bools

    @classmethod
    def of(cls, raw: Floats, ended_after: int) -> "Zeros | None":
        """Return None if there is no zero."""
        zero = raw == 0
        if not zero.any():
            return None
        flowing, asleep = ~zero & ~np.isnan(raw), np.zeros_like(zero)
        run = np.zeros(len(raw), dtype=np.intp)
        for period in range(raw.shape[1]):
            asleep[:, period] = run >= ended_after
            run = (run + zero[:, period]) * ~flowing[:, period]
        first = flowing.argmax(axis=1)[:, None]
        leading = np.arange(raw.shape[1]) <= first
        asleep |= leading & ((zero & leading).sum(axis=1, keepdims=True) >= ended_after)
        asleep[((zero | flowing) & ~asleep).sum(axis=1) < _FEWEST_AWAKE] = False
        return cls(zero, flowing, asleep)


def zero_classes(zeros: Zeros | None, matrix: Sparse = None) -> Ints:
    """Class the edges, or their sums by the rows of `matrix`, by how often they are zero."""
    return ONE_CLASS if zeros is None else np.searchsorted(_ZERO_SHARES, zero_shares(zeros, matrix))


def zero_shares(zeros: Zeros, matrix: Sparse = None) -> Floats:
    """Return the share of its waking periods in which each edge, or sum of edges, was zero."""
    zero, flowing = zeros.zero & ~zeros.asleep, zeros.flowing
    if matrix is not None:
        flowing = matrix @ flowing > 0
        zero = (matrix @ zero > 0) & ~flowing
    count = zero.sum(axis=1)
    shares: Floats = count / np.maximum(count + flowing.sum(axis=1), 1)
    return shares


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each edge's lowest and highest recent values on the scale of `log`, and its reach past them.

    After a log, a route that reopens has an error of 10. Added to a route that is open, that would
    multiply it by 22,000, so errors stop within reach of what the edge has been. The reach grows
    with a `power` of the horizon. All are columns.
    """

    log: Transform
    low: Floats
    high: Floats
    reach: Floats
    power: Floats

    @classmethod
    def of(cls, raw: Floats, log: Transform, zeros: Zeros | None) -> "Extremes":
        logs = log.forward(raw)
        changes = np.abs(np.diff(logs, axis=1))
        ordinary = changes > 0
        if zeros is not None:
            changes[zeros.asleep[:, 1:]] = np.nan
            ordinary &= zeros.flowing[:, 1:] & zeros.flowing[:, :-1]
        spans = slice(None), slice(-_LAST_CHANGES, None)
        usual = np.fmax(*(_median(changes[:, s], ordinary[:, s]) for s in spans)) / _NORMAL_MEDIAN
        squares = np.nansum(changes**2, axis=1) / np.maximum((~np.isnan(changes)).sum(axis=1), 1)
        most = _MOST_VOLATILE * _by_size(usual, np.nansum(np.abs(raw), axis=1))
        smooth = (squares <= (_MOST_JUMPY * usual) ** 2) & (usual <= most)
        reach, power = _REACH[np.where(zero_classes(zeros) > 0, 2, ~smooth)].T
        reach = reach * np.fmin(usual, most)
        if log.steps and (raw < 0).any():
            flips = (raw[:, 1:] * raw[:, :-1] < 0).sum(axis=1)
            swinging = flips > _MOST_FLIPS * np.count_nonzero(~np.isnan(changes), axis=1)
            reach[swinging], power[swinging] = np.minimum(reach[swinging], _SWINGING_REACH), 0.0
        low, high = np.fmin.reduce(logs, axis=1), np.fmax.reduce(logs, axis=1)
        return cls(log, low[:, None], high[:, None], reach[:, None], power[:, None])

    def limits(self, median: Floats, ahead: Ints) -> tuple[Floats, Floats]:
        """Return the least and greatest plausible values around forecasts at these horizons."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            center, reach = self.log.forward(median), self.reach * (1.0 + ahead) ** self.power
            low, high = np.fmin(self.low, center) - reach, np.fmax(self.high, center) + reach
            return self.log.undo(low), self.log.undo(high)


def _by_size(values: Floats, sizes: Floats) -> float:
    """Return the median of the known values, weighted by size, or 1 if there is none."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    below = np.cumsum(sizes[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2)]]) if len(order) else 1.0


def _median(values: Floats, chosen: Bools) -> Floats:
    """Return each row's upper median of the chosen values, or NaN if they are fewer than three."""
    count = chosen.sum(axis=1)
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    ordered = np.sort(np.where(chosen, values, np.inf), axis=1)
    return np.where(count >= 3, ordered[np.arange(len(values)), count // 2], np.nan)


@dataclass(frozen=True, eq=False)
class RecentValues:
    """What intervals read from the last untransformed values. Each is None if it is not needed."""

    zeros: Zeros | None
    extremes: Extremes | None


@cached
def recent_values(fit: FitState) -> RecentValues:
    transform, raw = fit.model_data.transform, _raw_values(fit)
    zeros = Zeros.of(raw, ended_after(fit.model_data.timeline))
    if transform.is_linear:
        return RecentValues(zeros, None)
    return RecentValues(zeros, Extremes.of(raw, transform.up_to_log, zeros))


@cached
def past_shocks(fit: FitState) -> PastShocks:
    """Return the recent one-step errors, from which empirical intervals are built."""
    model_data = fit.model_data
    errors = model_data.recent_innovations(fit.coefficients, window_length(model_data.n_seen))
    if fit.earlier is not None:
        errors = _after(fit, fit.earlier.innovations, errors)
    if (zeros := recent_values(fit).zeros) is not None:
        errors = np.where(zeros.asleep, np.nan, errors)
    raw = None if fit.signs_by_column or not np.isnan(errors).any() else _raw_values(fit)
    return PastShocks.of(errors, raw, np.sqrt(innovation_variance(fit)), _inflation(fit))


@cached
def innovation_variance(fit: FitState) -> float:
    """Return `sigma2`, unless forecasts have other errors or it rests on too few rows."""
    if fit.earlier is not None:
        return fit.earlier.sigma2
    if fit.forecasts_as_fitted:
        return fit.sigma2
    errors = fit.model_data.recent_innovations(
        fit.coefficients, window_length(fit.model_data.n_seen)
    )
    return fit.sigma2 if np.isnan(errors).all() else float(np.nanmean(errors**2))


def earlier_errors(fit: FitState, other: ModelData) -> EarlierErrors | None:
    """Return what intervals need of a fit that is applied to a short sample of its edges."""
    if len(other.response_index) >= FEWEST_PERIODS:
        return None
    try:
        shocks, factor = past_shocks(fit), _inflation(fit)
    except LimitError:  # The fit has no intervals to keep, and that must not stop its forecasts.
        return None
    errors = np.where(shocks.observed, shocks.values / factor, np.nan)
    try:
        raw = _raw_values(fit)
    except AbsentError:  # remove_data() dropped them.
        raw = np.full(errors.shape, np.nan)
    shared = fit.model_data.response_index[-shocks.count :].isin(other.response_index)
    # A period that both samples have counts once, and so will those that may yet be appended.
    kept = ~np.pad(shared, (shocks.count - len(shared), 0))
    if 2 * kept.argmin() >= shocks.count:
        kept[kept.argmin() :] = False
    return EarlierErrors(errors[:, kept], raw[:, kept], factor, innovation_variance(fit))


def _inflation(fit: FitState) -> float:
    if fit.earlier is not None:
        return fit.earlier.inflation
    # The mean that "center" takes out is one more coefficient for each edge.
    centred = any(step.removes_mean for step in fit.model_data.transform.steps)
    centred |= fit.coefficients.residual_means is not None
    count = fit.df_model
    if isinstance(fit.spec.time_effects, str):  # The innovations keep these effects in them.
        count = min(count, len(fit.params) + n_absorbed(fit.spec.terms) * fit.model_data.n_seen)
    return inflation(fit.nobs, count + centred * fit.model_data.n_seen)


def _raw_values(fit: FitState) -> Floats:
    """Return the untransformed values in the periods of `past_shocks`."""
    model_data, end = fit.model_data, len(fit.model_data.timeline)
    start = max(end - window_length(model_data.n_seen), model_data.first_response)
    if model_data.in_memory is None:
        require_memory(
            24 * len(model_data.edges) * (end - start),
            f"Intervals from the last {end - start} periods of {len(model_data.edges):,} edges",
            "Use forecast(), which gives medians without them.",
        )
    first, *later = model_data.raw_blocks(start, end)
    raw = np.hstack([first, *later]) if later else first
    return raw if fit.earlier is None else _after(fit, fit.earlier.raw, raw)


def _after(fit: FitState, earlier: Floats, own: Floats) -> Floats:
    return np.hstack([earlier, own])[:, -window_length(fit.model_data.n_seen) :]
