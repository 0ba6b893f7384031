"""Point predictions, in the input's units."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from gnaredge._data.panel import to_frame
from gnaredge._data.seasons import warn_of_slipped_season
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import Coefficients
from gnaredge._model.forecast_origin import ForecastOrigin
from gnaredge._model.model_data import ModelData
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationWarning
from gnaredge.forecast._ended import EdgeOverrides, EdgeStatus
from gnaredge.forecast._span import Span, prediction_span


def predict(
    model_data: ModelData,
    coefficients: Coefficients,
    start: object,
    end: object,
    dynamic: object,
    exog: object,
) -> pd.DataFrame:
    """Return the frame that `predict` promises."""
    span = prediction_span(model_data, start, end, dynamic)
    rules = EdgeStatus.at(model_data, span.origin).rules(model_data, "drop", span)
    covariates = span_covariates(model_data, span, exog)
    values = predictions(revised(model_data, span, exog), coefficients, span, covariates, rules)
    rules.impose(values[:, span.n_static :], rules.median_floor)
    return to_frame(values, span.index(model_data.timeline), model_data.edges)


def span_covariates(model_data: ModelData, span: Span, exog: object) -> Mapping[str, Covariate]:
    """Return the covariates from the first period of the sample to the end of the span."""
    steps = max(span.stop - len(model_data.timeline), 0)
    warn_of_slipped_season(model_data.timeline, model_data.transform.lags, steps)
    return model_data.covariates(steps, exog)


def revised(model_data: ModelData, span: Span, exog: object) -> ModelData:
    """Return the model's data with the values that `exog` gives for periods of the sample."""
    old = model_data.regressors
    if old is None or exog is None:
        return model_data
    axes = replace(model_data.axes, steps=max(span.stop - len(model_data.timeline), 0))
    new = old.revised(axes, exog)
    return model_data if new is old else replace(model_data, regressors=new)


def predictions(
    model_data: ModelData,
    coefficients: Coefficients,
    span: Span,
    covariates: Mapping[str, Covariate],
    rules: EdgeOverrides,
    origin: ForecastOrigin | None = None,
) -> Floats:
    """Return the model's own predictions for a span, as (edges, periods).

    `rules` says only whose overflow matters. `origin` saves finding it again.
    """
    out = np.full((len(model_data.edges), span.stop - span.start), np.nan)
    first, last = max(span.start, model_data.first_response), min(span.origin, span.stop)
    if first < last:
        out[:, first - span.start : last - span.start] = _one_step(
            model_data, coefficients, first, last
        )
    if span.origin >= span.stop:
        return out
    paths = (origin or model_data.origin(coefficients, span.origin)).paths(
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
