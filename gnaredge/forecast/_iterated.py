"""Forecasts of a fit by iterating its recursion: points, intervals and sample paths."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from gnaredge._data.panel import to_frame
from gnaredge._data.seasons import warn_of_slipped_season
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import Coefficients
from gnaredge._model.fit_state import FitState, cached
from gnaredge._model.forecast_origin import ModelOrigin
from gnaredge._model.model_data import ModelData, Sample
from gnaredge._shocks.recent import LEAD, PERIODS
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import generator, integer
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Seed
from gnaredge.errors import EstimationWarning
from gnaredge.forecast._ended import EdgeOverrides, EdgeStatus
from gnaredge.forecast._error_variance import IndependentShocks, Shocks, window_length
from gnaredge.forecast._intervals import Intervals
from gnaredge.forecast._past_errors import (
    RecentValues,
    innovation_variance,
    past_shocks,
    recent_values,
)
from gnaredge.forecast._paths import ImpulseResponse
from gnaredge.forecast._span import Request, Span, prediction_span

_MOST_KEPT_CELLS = 2**20  # remove_data() keeps the last values of a panel up to this size.


def points(fit: FitState, request: Request) -> Floats:
    """Return the point predictions, as (edges, periods)."""
    model_data, span, means = fit.model_data, request.span, request.point == "mean"
    if means and not model_data.transform.is_linear:
        return intervals(fit, request).mean
    fit = started(fit, request)
    rules = _status(fit, span).rules(model_data, request.ended, span)
    values, _ = _medians(fit, request, rules)
    rules.impose(values[:, span.n_static :], rules.floor if means else rules.median_floor)
    return values


def started(fit: FitState, request: Request) -> FitState:
    """Return the fit on the values from which the forecast starts."""
    if request.filled is None:
        return fit
    panel = replace(fit.model_data.sample.panel, values=request.filled)
    with np.errstate(divide="ignore", invalid="ignore"):
        sample = Sample(panel, fit.model_data.transform.forward(panel.values))
    return replace(fit, model_data=replace(fit.model_data, in_memory=sample), cache={})


def last_values_and_errors(fit: FitState, periods: int) -> tuple[Floats, Floats]:
    """Return what `RecentErrors` reads. It needs no whole panel, so it works on Dask too."""
    model_data, end = fit.model_data, len(fit.model_data.timeline)
    innovations = model_data.recent_innovations(fit.coefficients, periods)
    count, transform = innovations.shape[1], model_data.transform
    first = max(end - count - max(LEAD, transform.lost), 0)
    raw = np.hstack(list(model_data.raw_blocks(first, end)))
    with np.errstate(over="ignore", invalid="ignore"):
        fitted = transform.undo_one_step(transform.forward(raw)[:, -count:] - innovations, raw)
    if not np.fmin.reduce(raw, axis=None) < 0:
        fitted = np.maximum(fitted, 0.0)
    return raw, np.where(np.isfinite(fitted), raw[:, -count:] - fitted, np.nan)


@cached
def final_errors(fit: FitState) -> tuple[Floats, Floats]:
    """What known values need of the sample."""
    return last_values_and_errors(fit, min(PERIODS, window_length(fit.model_data.n_seen)))


def simulate(fit: FitState, request: Request, repetitions: object, seed: Seed) -> pd.DataFrame:
    """Return joint sample paths, with the repetition as the last level of the columns."""
    span = request.span
    edges, steps, rng = fit.model_data.edges, span.stop - span.start, generator(seed)
    count = 1 if repetitions is None else integer("repetitions", repetitions, 1)
    require_memory(
        8 * count * (len(edges) * (steps + 3) + steps),
        f"{count:,} paths of {len(edges):,} edges in {steps:,} periods",
        "Ask for fewer repetitions at a time, each batch with its own seed.",
    )
    paths = np.empty((steps, len(edges), count))
    for period, chosen, values in intervals(fit, request).paths(count, rng):
        paths[period, :, chosen] = values
    columns = (
        edges.columns.copy() if repetitions is None else repeated_columns(edges.columns, count)
    )
    index = span.index(fit.model_data.timeline)
    return pd.DataFrame(paths.reshape(steps, -1), index, columns, copy=False)


def keep_for_forecasts(fit: FitState) -> None:
    """Compute, while the sample is there, what forecasts need without it."""
    final_origin(fit, "drop"), final_origin(fit, "forecast"), final_status(fit), past_shocks(fit)
    if len(fit.model_data.edges) * len(fit.model_data.timeline) <= _MOST_KEPT_CELLS:
        final_errors(fit)


def intervals(fit: FitState, request: Request) -> Intervals:
    """Return the predictions with their errors."""
    model_data, n_edges = fit.model_data, len(fit.model_data.edges)
    span, method = request.span, request.method
    periods = span.stop - min(span.start, span.origin)
    require_memory(
        80 * periods * n_edges,
        f"Intervals for {n_edges:,} edges in {periods:,} periods",
        "Ask for fewer periods.",
    )
    start = started(fit, request)
    status = _status(start, span)
    rules = status.rules(model_data, request.ended, span)
    median, covariates = _medians(start, request, rules)
    shocks: Shocks
    if method == "empirical":
        shocks = past_shocks(fit)
    else:
        shocks = IndependentShocks(n_edges, float(np.sqrt(innovation_variance(fit))))
    # Normal errors without a log need nothing from the recent values, which Dask would fetch.
    plain = method == "gaussian" and model_data.transform.is_linear
    recent = RecentValues(None, None) if plain else recent_values(fit)
    seen = None if model_data.unseen is None else status.gaps < span.origin
    effects = model_data.time_effects, fit.coefficients.continuation, seen
    origin, dynamics = final_origin(start, request.ended), fit.final_dynamics(request.ended)
    return Intervals(
        median,
        np.arange(span.start, span.stop) - span.origin,
        status.gaps,
        rules,
        ImpulseResponse(origin, dynamics, model_data.transform, covariates, *effects),
        shocks,
        recent.zeros,
        recent.extremes,
        request.point or "median",
    )


def _medians(
    fit: FitState, request: Request, rules: EdgeOverrides
) -> tuple[Floats, Mapping[str, Covariate]]:
    """Return the model's own predictions, and the covariates that they read."""
    span, exog = request.span, request.exog
    covariates = _span_covariates(fit.model_data, span, exog, rules)
    model_data = _revised(fit.model_data, span, exog, rules)
    origin = partial(model_data.origin, fit.coefficients, span.origin, request.ended)
    # Without the sample, the gaps before the origin cannot be filled again.
    if span.origin == len(model_data.timeline) and (
        model_data is fit.model_data or model_data.in_memory is None
    ):
        origin = partial(final_origin, fit, request.ended)
    return _predictions(model_data, fit.coefficients, span, covariates, rules, origin), covariates


@cached
def final_origin(fit: FitState, ended: str, /) -> ModelOrigin:
    """The state at the end of the sample."""
    return fit.model_data.origin(fit.coefficients, len(fit.model_data.timeline), ended)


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


def predict(
    model_data: ModelData,
    coefficients: Coefficients,
    start: object,
    end: object,
    dynamic: object,
    exog: object,
) -> pd.DataFrame:
    """Point predictions from any coefficients, as periods × edges."""
    span = prediction_span(model_data, start, end, dynamic)
    rules = EdgeStatus.at(model_data, span.origin).rules(model_data, "drop", span)
    covariates = _span_covariates(model_data, span, exog, rules)
    revised = _revised(model_data, span, exog, rules)
    origin = partial(revised.origin, coefficients, span.origin)
    values = _predictions(revised, coefficients, span, covariates, rules, origin)
    rules.impose(values[:, span.n_static :], rules.median_floor)
    return to_frame(values, span.index(model_data.timeline), model_data.edges)


def _span_covariates(
    model_data: ModelData, span: Span, exog: object, rules: EdgeOverrides
) -> Mapping[str, Covariate]:
    """Return the covariates from the first period of the sample to the end of the span."""
    steps = max(span.stop - len(model_data.timeline), 0)
    warn_of_slipped_season(model_data.timeline, model_data.transform.lags, steps)
    return model_data.covariates(steps, exog, rules.ended)


def _revised(model_data: ModelData, span: Span, exog: object, rules: EdgeOverrides) -> ModelData:
    """Return the model's data with the values that `exog` gives for periods of the sample."""
    old = model_data.regressors
    if old is None or exog is None:
        return model_data
    steps = max(span.stop - len(model_data.timeline), 0)
    new = old.revised(replace(model_data.axes, steps=steps, unforecast=rules.ended), exog)
    return model_data if new is old else replace(model_data, regressors=new)


def _predictions(
    model_data: ModelData,
    coefficients: Coefficients,
    span: Span,
    covariates: Mapping[str, Covariate],
    rules: EdgeOverrides,
    origin: Callable[[], ModelOrigin],
) -> Floats:
    """Return the model's own predictions for a span, as (edges, periods).

    `rules` says only whose overflow matters. `origin` finds the state at the span's origin.
    """
    out = np.full((len(model_data.edges), span.stop - span.start), np.nan)
    first, last = max(span.start, model_data.first_response), min(span.origin, span.stop)
    if first < last:
        out[:, first - span.start : last - span.start] = _one_step(
            model_data, coefficients, first, last
        )
    if span.origin >= span.stop:
        return out
    paths = origin().paths(
        Dynamics(coefficients, model_data.neighbors),
        model_data.transform,
        covariates,
        repeat(0.0, span.stop - span.origin),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        for column, values in enumerate(paths, span.origin - span.start):
            if column >= 0:
                out[:, column] = values[:, 0]
    if not np.isfinite(out[rules.modelled, -1]).all():
        warn(
            "The forecasts overflow, because the model is explosive. "
            "Forecast fewer steps, or add 'diff' to the transform.",
            EstimationWarning,
        )
    return out


def _one_step(model_data: ModelData, coefficients: Coefficients, first: int, last: int) -> Floats:
    """Predict each of the periods `first` up to `last` from the true ones before it."""
    fitted = model_data.one_step(coefficients)[:, first - model_data.first_response :]
    raw = model_data.sample.panel.values[:, first - model_data.transform.lost : last]
    return model_data.transform.undo_one_step(fitted[:, : last - first], raw)
