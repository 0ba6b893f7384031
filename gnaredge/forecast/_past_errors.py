"""The recent errors of a fit, from which its intervals and sample paths are built."""

from dataclasses import dataclass

import numpy as np

from gnaredge._model.fit_state import EarlierErrors, FitState, cached
from gnaredge._model.model_data import ModelData
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import AbsentError, LimitError
from gnaredge.forecast._ended import ended_after
from gnaredge.forecast._error_variance import FEWEST_PERIODS, PastShocks, inflation, window_length
from gnaredge.forecast._recent import Extremes, Zeros


@dataclass(frozen=True, eq=False)
class RecentValues:
    """What intervals read from the last untransformed values. Each is None where it is idle."""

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
    errors = model_data.recent_innovations(fit.coefficients, window_length(len(model_data.edges)))
    if fit.earlier is not None:
        errors = _after(fit.earlier.innovations, errors)
    if (zeros := recent_values(fit).zeros) is not None:
        errors = np.where(zeros.asleep, np.nan, errors)
    return PastShocks.of(errors, np.sqrt(innovation_variance(fit)), _inflation(fit))


@cached
def innovation_variance(fit: FitState) -> float:
    """Return `sigma2`, unless it is net of time effects or rests on too few rows."""
    if fit.earlier is not None:
        return fit.earlier.sigma2
    if not fit.spec.time_effects:
        return fit.sigma2
    errors = fit.model_data.recent_innovations(
        fit.coefficients, window_length(len(fit.model_data.edges))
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
    return inflation(fit.nobs, fit.df_model + centred * len(fit.model_data.edges))


def _raw_values(fit: FitState) -> Floats:
    """Return the untransformed values in the periods of `past_shocks`."""
    model_data, end = fit.model_data, len(fit.model_data.timeline)
    start = max(end - window_length(len(model_data.edges)), model_data.first_response)
    if model_data.in_memory is None:
        require_memory(
            24 * len(model_data.edges) * (end - start),
            f"Intervals from the last {end - start} periods of {len(model_data.edges):,} edges",
            "Use forecast(), which gives medians without them.",
        )
    first, *later = model_data.raw_blocks(start, end)
    raw = np.hstack([first, *later]) if later else first
    return raw if fit.earlier is None else _after(fit.earlier.raw, raw)


def _after(earlier: Floats, own: Floats) -> Floats:
    return np.hstack([earlier, own])[:, -window_length(len(own)) :]
