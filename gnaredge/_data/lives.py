"""When edges begin and end, and which of them are neighbours in each period."""

from dataclasses import dataclass, replace

import numpy as np

from gnaredge._data.timeline import Timeline
from gnaredge._tools.types import Bools, Floats, Ints

# By the length of the season: four weeks of days, and a week of hours or their parts.
_LONG = {5: 20, 7: 28, 24: 168, 48: 336, 96: 672}


def trailing_gaps(raw: Floats) -> Ints:
    """Count the missing periods at the end of each edge, as a column."""
    gaps = np.zeros((len(raw), 1), dtype=np.intp)
    open_ended = np.flatnonzero(np.isnan(raw[:, -1]))
    missing = np.isnan(raw[open_ended, ::-1])
    gaps[open_ended, 0] = np.where(missing.all(axis=1), raw.shape[1], missing.argmin(axis=1))
    return gaps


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


def are_alive(gaps: Ints, timeline: Timeline) -> Bools:
    """Mark the edges that have had a value and have not ended, from the same numbers."""
    return np.asarray(~has_ended(gaps, timeline) & (np.ravel(gaps) < len(timeline)))


def lifespans(raw: Floats, timeline: Timeline) -> Bools:
    """Mark each edge's periods from its first value on, up to its last if it has ended."""
    gaps, n_periods = trailing_gaps(raw), raw.shape[1]
    first = np.where(gaps < n_periods, np.isnan(raw).argmin(axis=1)[:, None], n_periods)
    until = n_periods - gaps * has_ended(gaps, timeline)[:, None]
    periods = np.arange(n_periods, dtype=np.int32)
    return np.asarray((periods >= first.astype(np.int32)) & (periods < until.astype(np.int32)))


@dataclass(frozen=True, eq=False)
class Members:
    """Which edges are neighbours in the periods before `origin`. Later ones repeat the last.

    An edge is out from period `until` on, and wherever it is not `active`. That and `sizes` are
    edges × periods, and end at the origin.
    """

    origin: int
    until: Ints
    active: Bools | None = None
    sizes: Floats | None = None

    def at(self, periods: int | Ints) -> tuple[Bools, Floats | None]:
        """Mark the neighbours, and return their sizes if those change, as edges × periods."""
        periods = np.minimum(np.atleast_1d(periods), self.origin - 1)
        present, columns = self.until[:, None] > periods, periods - self.origin
        if self.active is not None:
            present &= self.active[:, columns]
        return present, None if self.sizes is None else self.sizes[:, columns]

    @property
    def present(self) -> Bools:
        """The neighbours from the origin on."""
        return self.at(self.origin)[0][:, 0]

    def tail(self, periods: int) -> "Members":
        """Return a copy that holds only the last periods, and at least one."""
        last = slice(-max(periods, 1), None)
        return replace(
            self,
            active=None if self.active is None else self.active[:, last].copy(),
            sizes=None if self.sizes is None else self.sizes[:, last].copy(),
        )
