"""A user's frame, checked and turned into an array with its labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._checks import first_five
from gnaredge._data.edges import Edges, resolve_edges
from gnaredge._data.timeline import Timeline, regularize
from gnaredge._data.values import as_frame, edge_major
from gnaredge._limits import require_memory
from gnaredge._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Values of shape (edges, periods) on a regular timeline, NaN where missing."""

    values: Floats
    has_missing: bool
    edges: Edges
    timeline: Timeline

    def cells(self, chosen: Bools, first_period: int = 0) -> str:
        """Name the first five chosen cells of an array that starts at `first_period`."""
        edges = np.flatnonzero(chosen.any(axis=1))[:5]
        index = self.timeline.index
        names = (
            f"{self.edges.name(edge)} at {period_label(index[first_period + period])}"
            for edge in edges
            for period in np.flatnonzero(chosen[edge])
        )
        return first_five(names, int(chosen.sum()))

    def head(self, n_periods: int) -> "Panel":
        """Return the first periods."""
        values = np.ascontiguousarray(self.values[:, :n_periods])
        has_missing = self.has_missing and bool(np.isnan(values).any())
        return Panel(values, has_missing, self.edges, self.timeline.head(n_periods))

    def appended(self, rows: object) -> "Panel":
        """Return the panel with later periods added. Their columns are matched by label."""
        if isinstance(rows, pd.Series):
            rows = rows.to_frame().T
        frame = as_frame(rows)
        labelled = isinstance(rows, pd.DataFrame)
        values, _ = edge_major(frame)
        if labelled or len(values) != len(self.edges):
            values = values[self.edges.align(frame.columns, "the new rows")]
        timeline, positions = self.timeline.extended(
            frame.index if labelled else self.timeline.future(len(frame))
        )
        longer = _spread(values, positions, len(timeline))
        longer[:, : len(self.timeline)] = self.values
        return Panel(longer, bool(np.isnan(longer).any()), self.edges, timeline)


def read_panel(data: object, graph: object = None, directed: bool | None = None) -> Panel:
    """Check a frame of periods × edges against its graph, and copy its values."""
    frame = as_frame(data)
    if directed is None and graph is None and frame.attrs.get("directed") is False:
        directed = False
    edges = resolve_edges(frame.columns, graph, directed)
    timeline, positions = regularize(frame.index)
    values, has_missing = edge_major(frame)
    if positions is not None:
        values = _spread(values, positions, len(timeline))
        has_missing = has_missing or len(timeline) > len(positions)
    return Panel(values, has_missing, edges, timeline)


def to_frame(values: Floats, index: pd.Index, edges: Edges) -> pd.DataFrame:
    """Label an (edges, periods) array as periods × edges, without copying it."""
    return pd.DataFrame(values.T, index=index.copy(), columns=edges.columns.copy(), copy=False)


def period_label(period: object) -> str:
    """Write a period as briefly as is exact."""
    if isinstance(period, pd.Timestamp) and period == period.normalize():
        return str(period.date())
    return str(period)


def _spread(values: Floats, positions: Ints, n_periods: int) -> Floats:
    require_memory(
        8 * len(values) * n_periods,
        f"{len(values):,} edges over {n_periods:,} periods, gaps included,",
        "Check the first and last dates.",
    )
    spread = np.full((len(values), n_periods), np.nan)
    spread[:, positions] = values
    return spread
