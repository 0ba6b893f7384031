"""Point predictions, in the input's units."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from gnaredge._checks import warn
from gnaredge._data.panel import to_frame
from gnaredge._estimation.covariate import Covariate
from gnaredge._estimation.recursion import Dynamics
from gnaredge._estimation.terms import Coefficients
from gnaredge._model.forecast.origin import Origin
from gnaredge._model.forecast.span import Span, prediction_span
from gnaredge._model.problem import Problem
from gnaredge._types import Floats
from gnaredge.errors import EstimationWarning


def predict(
    problem: Problem,
    coefficients: Coefficients,
    start: object,
    end: object,
    dynamic: object,
    exog: object,
) -> pd.DataFrame:
    """Return the frame that `predict` promises."""
    span = prediction_span(problem, start, end, dynamic)
    values = predictions(problem, coefficients, span, span_covariates(problem, span, exog))
    return to_frame(values, span.index(problem.timeline), problem.edges)


def span_covariates(problem: Problem, span: Span, exog: object) -> Mapping[str, Covariate]:
    """Return the covariates from the first period of the sample to the end of the span."""
    return problem.covariates(max(span.stop - len(problem.timeline), 0), exog)


def predictions(
    problem: Problem,
    coefficients: Coefficients,
    span: Span,
    covariates: Mapping[str, Covariate],
    origin: Origin | None = None,
) -> Floats:
    """Return the predictions for a span, as (edges, periods). `origin` saves finding it again."""
    out = np.full((len(problem.edges), span.stop - span.start), np.nan)
    first, last = max(span.start, problem.first_response), min(span.origin, span.stop)
    if first < last:
        out[:, first - span.start : last - span.start] = _one_step(
            problem, coefficients, first, last
        )
    if span.origin >= span.stop:
        return out
    paths = (origin or problem.origin(coefficients, span.origin)).paths(
        Dynamics(coefficients, problem.neighbors),
        problem.transform,
        covariates,
        repeat(0.0, span.stop - span.origin),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        for column, values in enumerate(paths, span.origin - span.start):
            if column >= 0:
                out[:, column] = values[:, 0]
    if not np.isfinite(out[:, -1]).all():
        warn(
            "The forecasts overflow, because the model is explosive. "
            "Forecast fewer steps, or add 'diff' to the transform.",
            EstimationWarning,
        )
    return out


def _one_step(problem: Problem, coefficients: Coefficients, first: int, last: int) -> Floats:
    """Predict each of the periods `first` up to `last` from the true ones before it."""
    design, lost = problem.design(), problem.transform.lost
    fitted = replace(design, start=first - lost).fitted(coefficients, needs_response=False)
    levels = problem.sample.panel.values[:, first - lost : last]
    return problem.transform.undo_one_step(fitted[:, : last - first], levels)
