"""Forecasts of a fit by iterating its recursion: points, intervals and sample paths."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.panel import to_frame
from gnaredge._estimation.exog_column import Covariate
from gnaredge._model.fit_state import FitState, cached
from gnaredge._model.forecast_origin import ForecastOrigin
from gnaredge._tools.checks import generator, integer, one_of
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Seed
from gnaredge.forecast._ended import EdgeOverrides, EdgeStatus
from gnaredge.forecast._error_variance import IndependentShocks, Shocks
from gnaredge.forecast._intervals import Intervals
from gnaredge.forecast._past_errors import (
    RecentValues,
    innovation_variance,
    past_shocks,
    recent_values,
)
from gnaredge.forecast._point import predictions, revised, span_covariates
from gnaredge.forecast._responses import ImpulseResponse
from gnaredge.forecast._span import Span
from gnaredge.forecast.prediction import History, Prediction

_METHODS, _POINTS = ("empirical", "gaussian"), ("median", "mean")


def point_frame(
    fit: FitState, span: Span, exog: Any, point: str = "median", ended: str = "drop"
) -> pd.DataFrame:
    """Return the point predictions for a span, as periods × edges."""
    model_data = fit.model_data
    if one_of("point", point, _POINTS) == "mean" and not model_data.transform.is_linear:
        values = _intervals(fit, span, exog, "empirical", point, ended).mean
    else:
        rules = _status(fit, span).rules(model_data, ended, span)
        values, _ = _medians(fit, span, exog, rules)
        floor = rules.floor if point == "mean" else rules.median_floor
        rules.impose(values[:, span.n_static :], floor)
    return to_frame(values, span.index(model_data.timeline), model_data.edges)


def prediction(
    fit: FitState, span: Span, exog: Any, method: str, point: str = "median", ended: str = "drop"
) -> Prediction:
    """Return the predictions for a span, with their intervals."""
    model_data, timeline = fit.model_data, fit.model_data.timeline
    intervals, sample = _intervals(fit, span, exog, method, point, ended), model_data.in_memory
    history = None if sample is None else History(sample.panel.values, timeline.index, span.start)
    return Prediction(intervals, span.index(timeline), model_data.edges, intervals.totals, history)


def simulate(
    fit: FitState, span: Span, exog: Any, repetitions: object, seed: Seed, method: str, ended: str
) -> pd.DataFrame:
    """Return joint sample paths, with the repetition as the last level of the columns."""
    edges, steps, rng = fit.model_data.edges, span.stop - span.start, generator(seed)
    count = 1 if repetitions is None else integer("repetitions", repetitions, 1)
    require_memory(
        8 * count * (len(edges) * (steps + 3) + steps),
        f"{count:,} paths of {len(edges):,} edges in {steps:,} periods",
        "Ask for fewer repetitions at a time, each batch with its own seed.",
    )
    intervals = _intervals(fit, span, exog, method, "median", ended)
    paths = np.empty((steps, len(edges), count))
    for period, chosen, values in intervals.paths(count, rng):
        paths[period, :, chosen] = values
    columns = (
        edges.columns.copy() if repetitions is None else repeated_columns(edges.columns, count)
    )
    index = span.index(fit.model_data.timeline)
    return pd.DataFrame(paths.reshape(steps, -1), index, columns, copy=False)


def keep_for_forecasts(fit: FitState) -> None:
    """Compute, while the sample is there, what forecasts need without it."""
    final_origin(fit), final_status(fit), past_shocks(fit)


def _intervals(
    fit: FitState, span: Span, exog: Any, method: str, point: str, ended: str
) -> Intervals:
    model_data, n_edges = fit.model_data, len(fit.model_data.edges)
    one_of("method", method, _METHODS), one_of("point", point, _POINTS)
    periods = span.stop - min(span.start, span.origin)
    require_memory(
        80 * periods * n_edges,
        f"Intervals for {n_edges:,} edges in {periods:,} periods",
        "Ask for fewer periods.",
    )
    status = _status(fit, span)
    rules = status.rules(model_data, ended, span)
    median, covariates = _medians(fit, span, exog, rules)
    shocks: Shocks
    if method == "empirical":
        shocks = past_shocks(fit)
    else:
        shocks = IndependentShocks(n_edges, float(np.sqrt(innovation_variance(fit))))
    # Normal errors without a log need nothing from the recent values, which Dask would fetch.
    plain = method == "gaussian" and model_data.transform.is_linear
    recent = RecentValues(None, None) if plain else recent_values(fit)
    effects = model_data.time_effects, fit.coefficients.continuation
    return Intervals(
        median,
        np.arange(span.start, span.stop) - span.origin,
        status.gaps,
        rules,
        ImpulseResponse(
            final_origin(fit), fit.dynamics, model_data.transform, covariates, *effects
        ),
        shocks,
        recent.zeros,
        recent.extremes,
        point,
    )


def _medians(
    fit: FitState, span: Span, exog: Any, rules: EdgeOverrides
) -> tuple[Floats, Mapping[str, Covariate]]:
    """Return the model's own predictions, and the covariates that they read."""
    covariates = span_covariates(fit.model_data, span, exog)
    model_data, origin = revised(fit.model_data, span, exog), None
    # Without the sample, the gaps before the origin cannot be filled again.
    if span.origin == len(model_data.timeline) < span.stop and (
        model_data is fit.model_data or model_data.in_memory is None
    ):
        origin = final_origin(fit)
    return predictions(model_data, fit.coefficients, span, covariates, rules, origin), covariates


@cached
def final_origin(fit: FitState) -> ForecastOrigin:
    """The state at the end of the sample."""
    return fit.model_data.origin(fit.coefficients, len(fit.model_data.timeline))


@cached
def final_status(fit: FitState) -> EdgeStatus:
    """Each edge's gap and dormancy at the end of the sample."""
    return EdgeStatus.at(fit.model_data, len(fit.model_data.timeline))


def _status(fit: FitState, span: Span) -> EdgeStatus:
    if span.origin == len(fit.model_data.timeline):
        return final_status(fit)
    return EdgeStatus.at(fit.model_data, span.origin)


def repeated_columns(columns: pd.Index, count: int) -> pd.MultiIndex:
    """Return each column `count` times, with a last level that numbers the repetitions."""
    edges = columns if columns.nlevels > 1 else pd.MultiIndex.from_arrays([columns])
    return pd.MultiIndex(
        [*edges.levels, pd.RangeIndex(count)],
        [*(codes.repeat(count) for codes in edges.codes), np.tile(np.arange(count), len(edges))],
        names=[*edges.names, "repetition"],
        verify_integrity=False,
    )
