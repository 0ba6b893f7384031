"""Edges that have ended or lie dormant at a forecast origin: one rule for every model."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.timeline import Timeline
from gnaredge._model.forecast_origin import trailing_gaps
from gnaredge._model.model_data import ModelData
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataWarning
from gnaredge.forecast._error_variance import window_length
from gnaredge.forecast._span import Span

# By the length of the season: four weeks of days, and a week of hours or their parts.
_LONG = {5: 20, 7: 28, 24: 168, 48: 336, 96: 672}


def ended_after(timeline: Timeline) -> int:
    """Return the run of missing values after which an edge has ended, or of zeros, is dormant.

    A short sample lowers that to a quarter of its length. It is never under one season, so that a
    flow that comes once a season stays alive.
    """
    season = timeline.season or 1
    return max(min(_LONG.get(season, 12), len(timeline) // 4), season, 4)


def has_ended(gaps: Ints, timeline: Timeline) -> Bools:
    """Mark the edges that have ended, from each one's number of missing periods at the end.

    Last periods in which no edge was reported do not count.
    """
    return np.asarray(np.ravel(gaps) - gaps.min() >= ended_after(timeline))


def ended_edges(gaps: Ints, timeline: Timeline, edges: Edges, ended: str) -> Bools:
    """Mark the edges to leave out of forecasts and totals, and name them in one warning."""
    over, length = has_ended(gaps, timeline) & (ended == "drop"), ended_after(timeline)
    if count := int(over.sum()):
        warn(
            f"These edges have had no value for {length:,} periods or more, so they are taken to "
            f"have ended: {first_five(map(edges.name, np.flatnonzero(over)), count)}. Their "
            "forecasts are NaN, and totals leave them out. "
            + advise("To forecast them all the same, use {ended}.", ended="forecast"),
            DataWarning,
        )
    return over


def dormant_edges(raw: Floats, timeline: Timeline) -> Bools:
    """Mark the edges that were reported as zero, and as nothing else, in a long last run.

    `raw` holds at least that run of untransformed values, as (edges, periods).
    """
    length = ended_after(timeline)
    return _all_zero([raw[:, -length:]], length)


def _all_zero(blocks: Iterable[Floats], length: int) -> Bools:
    """Mark the edges that are zero in most of `length` periods, and missing in the rest."""
    zeros = gaps = periods = 0
    for block in blocks:
        if (is_zero := block == 0).any() or np.isnan(block).any():
            zeros, gaps = zeros + is_zero.sum(axis=1), gaps + np.isnan(block).sum(axis=1)
        periods += block.shape[1]
    return np.zeros(len(block), dtype=bool) | (zeros + gaps == periods) & (2 * zeros > length)


@dataclass(frozen=True, eq=False)
class EdgeStatus:
    """What the values before a forecast origin say about each edge, whatever the model.

    `gaps` counts each edge's last missing periods, as a column. `floor` is 0 if no recent value of
    any edge is negative, and else minus infinity. `reached` tells whether a value was on it.
    """

    gaps: Ints
    dormant: Bools
    floor: float
    reached: bool

    @classmethod
    def at(cls, model_data: ModelData, origin: int) -> "EdgeStatus":
        end, length = len(model_data.timeline), ended_after(model_data.timeline)
        if origin == end:
            gaps = model_data.trailing_gaps()
        else:
            gaps = trailing_gaps(model_data.sample.panel.values[:, :origin])
        dormant = _all_zero(model_data.raw_blocks(max(origin - length, 0), origin), length)
        recent = model_data.raw_blocks(max(end - window_length(len(model_data.edges)), 0), end)
        least = np.fmin.reduce([np.fmin.reduce(block, axis=None) for block in recent])
        return cls(gaps, dormant, 0.0 if least >= 0 else -np.inf, bool(least == 0))

    def rules(self, model_data: ModelData, ended: str, span: Span) -> "EdgeOverrides":
        """Apply the user's choice for `ended`, and warn of the edges that it drops."""
        ahead = span.origin < span.stop
        over = ended_edges(self.gaps * ahead, model_data.timeline, model_data.edges, ended)
        dormant = self.dormant & ~over & (ahead and ended == "drop")
        return EdgeOverrides(over, dormant, self.floor, self.floor if self.reached else -np.inf)


@dataclass(frozen=True, eq=False)
class EdgeOverrides:
    """What overrides the model after the origin: ended edges are NaN, and dormant ones zero.

    `floor` is the lower limit of paths, means and anything with an interval. `median_floor` is that
    of `forecast`'s medians: zero if the data reach zero and are never negative, and else none.
    """

    ended: Bools
    dormant: Bools
    floor: float
    median_floor: float

    @property
    def modelled(self) -> Bools:
        return ~(self.ended | self.dormant)

    def impose(self, values: Floats, floor: float) -> None:
        """Change values of periods after the origin, as (edges, columns), in place."""
        np.maximum(values, floor, out=values)
        values[self.dormant], values[self.ended] = 0.0, np.nan
