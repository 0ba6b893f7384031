"""What a call to `forecast` or `predict` asks for: its periods, and its options."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import Timeline
from gnaredge._model.model_data import ModelData
from gnaredge._tools.advice import argument, python
from gnaredge._tools.checks import one_of
from gnaredge._tools.limits import MAX_PERIODS, require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import LimitError, SpecificationError


@dataclass(frozen=True)
class Span:
    """Periods `start` up to `stop`. From `origin` on, predictions feed on earlier predictions."""

    start: int
    stop: int
    origin: int

    @property
    def n_static(self) -> int:
        """How many of the periods come before the origin."""
        return max(min(self.origin, self.stop) - self.start, 0)

    def index(self, timeline: Timeline) -> pd.Index:
        beyond = self.stop - len(timeline)
        if beyond <= 0:
            return timeline.index[self.start : self.stop]
        future = timeline.future(beyond)[max(self.start - len(timeline), 0) :]
        if self.start >= len(timeline):
            return future
        return timeline.extended(timeline.future(beyond))[0].index[self.start :]


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of a forecast, checked. A `point` of None means "median".

    `filled` is the sample's values with estimates in late cells. The forecast starts from them,
    and nothing is learnt from them.
    """

    span: Span
    exog: object = None
    point: str | None = "median"
    ended: str = "drop"
    method: str = "empirical"
    filled: Floats | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("empirical", "gaussian"))
        one_of("point", "median" if self.point is None else self.point, ("median", "mean"))
        one_of("ended", self.ended, ("drop", "forecast"))


def future_span(model_data: ModelData | Panel, steps: object) -> Span:
    """Return the next `steps` periods, or those up to a date."""
    end = len(model_data.timeline)
    if isinstance(steps, numbers.Real | None):
        if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or int(steps) < 1:
            raise SpecificationError(
                argument("steps")
                + " must be a positive integer"
                + python(" or a date")
                + f"; got {steps!r}."
            )
        return _checked(model_data, Span(end, end + int(steps), end))
    stop = model_data.timeline.locate(steps) + 1
    if stop <= end:
        raise SpecificationError(
            f"steps={steps!r} lies within the sample, which ends at "
            f"{period_text(model_data.timeline.index[-1])}. Give a later date; a fit's "
            "fittedvalues cover the sample."
        )
    return _checked(model_data, Span(end, stop, end))


def prediction_span(model_data: ModelData, start: object, end: object, dynamic: object) -> Span:
    """Read the arguments of `predict`, as `AutoReg` does."""
    timeline = model_data.timeline
    first = model_data.first_response if start is None else _position(timeline, start)
    last = max(len(timeline) - 1, first) if end is None else _position(timeline, end)
    if last < first:
        raise SpecificationError(f"end={end!r} comes before the start. Give a later end.")
    if dynamic is None or isinstance(dynamic, bool | np.bool_):
        origin = first if dynamic else len(timeline)
    elif isinstance(dynamic, numbers.Integral) and not _is_label(timeline, int(dynamic)):
        origin = first + int(dynamic)
    else:
        origin = _position(timeline, dynamic)
    origin = min(max(origin, model_data.first_response), len(timeline))
    span = _checked(model_data, Span(first, last + 1, origin))
    if min(first, origin) < len(timeline):
        _ = model_data.sample  # Without it, refuse before any work.
    return span


def _is_label(timeline: Timeline, key: int) -> bool:
    """Tell a year from a position. In an index that counts from 0, labels are positions."""
    return bool(timeline.index.dtype.kind in "iu" and key >= timeline.index[0] > 0)


def _position(timeline: Timeline, key: object) -> int:
    if not isinstance(key, numbers.Integral) or _is_label(timeline, int(key)):
        return timeline.locate(key)
    position = int(key)
    if position < -len(timeline):
        raise SpecificationError(
            f"Position {position} lies before the first of {len(timeline):,} periods."
        )
    return position + len(timeline) * (position < 0)


def _checked(model_data: ModelData | Panel, span: Span) -> Span:
    steps = span.stop - min(span.start, span.origin)
    if steps > MAX_PERIODS:
        raise LimitError(f"That is {steps:,} periods; the limit is {MAX_PERIODS:,}. Ask for fewer.")
    require_memory(
        8 * steps * len(model_data.edges),
        f"Predictions of {len(model_data.edges):,} edges in {steps:,} periods",
        "Ask for fewer periods.",
    )
    return span
