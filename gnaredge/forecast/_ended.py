"""Edges that have ended or lie dormant at a forecast origin: one rule for every model."""

from typing import Literal, TypeAlias

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.timeline import Timeline
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, one_of, warn
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataWarning

Ended: TypeAlias = Literal["drop", "forecast"]

# By the length of the season: four weeks of days, and a week of hours or their parts.
_LONG = {5: 20, 7: 28, 24: 168, 48: 336, 96: 672}


def long_run(timeline: Timeline) -> int:
    """Return how many periods without a report, or without a flow, are no longer a pause.

    A short sample lowers that to a quarter of its length. It is never under one season, so that a
    flow that comes once a season stays alive.
    """
    season = timeline.season or 1
    return max(min(_LONG.get(season, 12), len(timeline) // 4), season, 4)


def ended_edges(gaps: Ints, timeline: Timeline, edges: Edges, ended: object = "drop") -> Bools:
    """Mark the edges to leave out of forecasts and totals, and name them in one warning.

    `gaps` counts each edge's missing periods at the end of `timeline`. Last periods in which no
    edge was reported do not count.
    """
    if one_of("ended", ended, ("drop", "forecast")) == "forecast":
        return np.zeros(len(edges), dtype=bool)
    length = long_run(timeline)
    over: Bools = np.ravel(gaps) - gaps.min() >= length
    if count := int(over.sum()):
        warn(
            f"These edges have had no value for {length:,} periods or more, so they are taken to "
            f"have ended: {first_five(map(edges.name, np.flatnonzero(over)), count)}. Their "
            "forecasts are NaN, and totals leave them out. "
            + advise("To forecast them all the same, use {ended}.", ended="forecast"),
            DataWarning,
        )
    return over


def dormant_edges(levels: Floats, timeline: Timeline) -> Bools:
    """Mark the edges that were reported as zero, and as nothing else, in a long last run.

    `levels` holds at least that run of untransformed values, as (edges, periods).
    """
    length = long_run(timeline)
    dormant = np.zeros(len(levels), dtype=bool)
    candidates = np.flatnonzero(~(np.abs(levels[:, -1]) > 0))
    recent = levels[candidates, -length:]
    dormant[candidates] = ~(np.abs(recent) > 0).any(axis=1) & (2 * (recent == 0).sum(1) > length)
    return dormant
