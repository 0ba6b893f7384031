"""Edges that have ended or lie dormant at a forecast origin: one rule for every model."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.lives import ended_after, has_ended
from gnaredge._data.timeline import Timeline
from gnaredge._model.model_data import ModelData
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataWarning
from gnaredge.forecast._error_variance import window_length
from gnaredge.forecast._span import Span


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


def unforecast_edges(
    model_data: ModelData, gaps: Ints, inactive: Bools | None, ended: str
) -> Bools:
    """Mark the edges that get no forecast: the `inactive` ones, or else those that have ended."""
    if inactive is None:
        return ended_edges(gaps, model_data.timeline, model_data.edges, ended)
    return inactive & (ended == "drop")


def inactive_edges(model_data: ModelData, origin: int) -> Bools | None:
    """Mark the edges that the model's `active` leaves out at an origin, if it has that option."""
    members = model_data.members(origin, "drop") if model_data.spec.active else None
    return None if members is None else ~members.present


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
    inactive: Bools | None

    @classmethod
    def at(cls, model_data: ModelData, origin: int) -> "EdgeStatus":
        end, length = len(model_data.timeline), ended_after(model_data.timeline)
        gaps, inactive = model_data.trailing_gaps(origin), inactive_edges(model_data, origin)
        dormant = _all_zero(model_data.raw_blocks(max(origin - length, 0), origin), length)
        recent = model_data.raw_blocks(max(end - window_length(model_data.n_seen), 0), end)
        least = np.fmin.reduce([np.fmin.reduce(block, axis=None) for block in recent])
        return cls(gaps, dormant, 0.0 if least >= 0 else -np.inf, bool(least == 0), inactive)

    def rules(self, model_data: ModelData, ended: str, span: Span) -> "EdgeOverrides":
        """Apply the user's choice for `ended`, and warn of the edges that it drops."""
        ahead = span.origin < span.stop
        over = unforecast_edges(
            model_data, self.gaps, self.inactive, ended if ahead else "forecast"
        )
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
