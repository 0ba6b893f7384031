"""Deterministic terms: time trends, seasonal dummies and working-day counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.holidays import warn_if_holidays_end
from gnaredge._data.lives import Members
from gnaredge._data.seasons import dated_positions, working_days
from gnaredge._data.timeline import Timeline
from gnaredge._model.exog import shifted
from gnaredge._operators.neighbors import Neighbors
from gnaredge._tools.advice import advise
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, GNAREdgeError, SpecificationError

POWERS = {"const": 0, "trend": 1, "trend_squared": 2}
TRENDS = {
    "n": (),
    "c": ("const",),
    "t": ("trend",),
    "ct": ("const", "trend"),
    "ctt": ("const", "trend", "trend_squared"),
}


@dataclass(frozen=True, eq=False)
class PanelAxes:
    """The edges and periods on which regressors are evaluated: a timeline and `steps` more.

    `offset` is how many periods the timeline starts after the one that the model was fitted on,
    and `differences` holds the lag of each differencing step of the response. `origin` is the
    local time at which season 1 began; without one, seasons are a count of rows. `neighbors` and
    `members` serve the neighbours' covariates. The `unforecast` edges need no later values.
    """

    edges: Edges
    timeline: Timeline
    differences: tuple[int, ...]
    steps: int = 0
    offset: int = 0
    origin: np.datetime64 | None = None
    neighbors: Neighbors | None = None
    members: Members | None = None
    unforecast: Bools | None = None

    def __len__(self) -> int:
        return len(self.timeline) + self.steps

    @cached_property
    def index(self) -> pd.Index:
        return self.timeline.continued(self.steps)

    def trend(self) -> Floats:
        """Return t = 1, 2, ... as (1, periods), as statsmodels' `TimeTrend` does."""
        return np.arange(1.0, len(self) + 1)[None] + self.offset

    def season(self, period: int) -> Floats:
        """Number the seasons from 1 at the first period, as statsmodels' `Seasonality` does."""
        dated = dated_positions(self.timeline, self.index, period, self.origin)
        places = (self.trend() - 1) % period if dated is None else dated[None].astype(np.float64)
        return places + 1

    def workdays(self, holidays: Sequence[str]) -> Floats:
        """Count each period's weekdays less holidays, and difference them as the response is."""
        warn_if_holidays_end(self.timeline, self.steps, holidays)
        counts = working_days(self.timeline, self.steps, holidays)[None]
        for lag in self.differences:
            counts = counts - shifted(counts, lag)
        return counts


def season_name(season: int, period: int) -> str:
    return f"s({season},{period})"


def season_length(period: int | None, timeline: Timeline) -> int:
    """Return the length of the season for seasonal dummies."""
    length = timeline.season if period is None else period
    if length is None:
        raise SpecificationError(
            "Seasonal dummies need the length of the season, and the index does not imply one. "
            + advise("Give it, as in {period}.", period=12)
        )
    if length > len(timeline):
        raise DataError(
            f"Seasonal dummies need a whole season of {length:,} periods; the data have "
            f"{len(timeline):,}. Use more periods, or no seasonal dummies."
        )
    return length


def periods_between(old: Timeline, new: Timeline) -> int:
    """Return how many periods `new` starts after `old`."""
    try:
        if type(old.index) is type(new.index) or old.index.dtype == new.index.dtype:
            ahead = bool(new.index[0] >= old.index[0])
            early, late = (old, new) if ahead else (new, old)
            distance = early.locate(late.index[0])
            if early.locate(late.index[1]) == distance + 1:
                return distance if ahead else -distance
    except (GNAREdgeError, TypeError, ValueError):
        pass
    raise DataError(
        f"The trend and seasons are counted from {old.index[0]}, and periods that start "
        f"{new.index[0]}, {new.index[1]} do not lie on that calendar. Index the data as the "
        "fitted sample was, or pass refit=True."
    )
