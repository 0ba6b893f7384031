"""Forecasts of a fit by iterating its recursion: points, and predictions with intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.panel import to_frame
from gnaredge._design.forecast_origin import ForecastOrigin, trailing_gaps
from gnaredge._estimation.exog_column import Covariate
from gnaredge._fit_state import FitState, cached
from gnaredge._tools.checks import one_of
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.forecast._error_variance import (
    IndependentShocks,
    PastShocks,
    Shocks,
    inflation,
    window_length,
)
from gnaredge.forecast._intervals import ImpulseResponse, Intervals
from gnaredge.forecast._point import predictions, span_covariates
from gnaredge.forecast._span import Span
from gnaredge.forecast.prediction import History, Prediction

_METHODS = ("empirical", "gaussian")


def point_frame(fit: FitState, span: Span, exog: Any) -> pd.DataFrame:
    """Return the point predictions for a span, as periods × edges."""
    model_data = fit.model_data
    values = _values(fit, span, span_covariates(model_data, span, exog))
    return to_frame(values, span.index(model_data.timeline), model_data.edges)


def prediction(fit: FitState, span: Span, exog: Any, method: str) -> Prediction:
    """Return the predictions for a span, with their intervals."""
    model_data, timeline = fit.model_data, fit.model_data.timeline
    periods = span.stop - min(span.start, span.origin)
    require_memory(
        80 * periods * len(model_data.edges),
        f"Intervals for {len(model_data.edges):,} edges in {periods:,} periods",
        "Ask for fewer periods.",
    )
    shocks: Shocks
    if one_of("method", method, _METHODS) == "empirical":
        shocks = past_shocks(fit)
    else:
        shocks = IndependentShocks(len(model_data.edges), float(np.sqrt(fit.sigma2)))
    covariates = span_covariates(model_data, span, exog)
    mean = _values(fit, span, covariates)
    ahead = np.arange(span.start, span.stop) - span.origin
    if span.origin == len(timeline):
        gaps = _gaps(fit)
    else:
        gaps = trailing_gaps(model_data.sample.panel.values[:, : span.origin])
    intervals = Intervals(
        mean,
        np.maximum(ahead, 0),
        gaps * (ahead >= 0),
        ImpulseResponse(_origin(fit), fit.dynamics, model_data.transform, covariates),
        shocks,
    )
    sample = model_data.in_memory
    history = None if sample is None else History(sample.panel.values, timeline.index, span.start)
    index = span.index(timeline)
    return Prediction(intervals.edges, index, model_data.edges, intervals.totals, history)


def keep_for_forecasts(fit: FitState) -> None:
    """Compute, while the sample is there, what forecasts need without it."""
    _origin(fit), _gaps(fit), past_shocks(fit)


@cached
def past_shocks(fit: FitState) -> PastShocks:
    """Return the recent residuals, from which empirical intervals are built."""
    model_data = fit.model_data
    residuals = _recent_residuals(fit, window_length(len(model_data.edges)))
    # The mean that "center" takes out is one more coefficient for each edge.
    centred = any(step.removes_mean for step in model_data.transform.steps)
    factor = inflation(fit.nobs, fit.df_model + centred * len(model_data.edges))
    return PastShocks.of(residuals, np.sqrt(fit.sigma2), factor)


@cached
def _origin(fit: FitState) -> ForecastOrigin:
    """The state at the end of the sample."""
    return fit.model_data.origin(fit.coefficients, len(fit.model_data.timeline))


@cached
def _gaps(fit: FitState) -> Ints:
    """How many of each edge's last periods are missing, as a column."""
    return fit.model_data.trailing_gaps()


def _recent_residuals(fit: FitState, periods: int) -> Floats:
    """Return up to this many last periods of residuals, which is all that intervals read."""
    if fit.model_data.in_memory is None:
        return fit.model_data.recent_residuals(fit.coefficients, periods)
    return fit.residuals[:, -periods:]


def _values(fit: FitState, span: Span, covariates: Mapping[str, Covariate]) -> Floats:
    from_end = span.origin == len(fit.model_data.timeline) < span.stop
    origin = _origin(fit) if from_end else None
    return predictions(fit.model_data, fit.coefficients, span, covariates, origin)
