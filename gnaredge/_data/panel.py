"""The panel: a checked (edges, periods) array with its labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges, edges_of
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import Timeline, regularize
from gnaredge._data.values import as_frame, edge_major
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Values of shape (edges, periods) on a regular timeline, NaN where missing.

    `magnitude` is the largest absolute value of what the user gave, for `check_range`.
    Where the network changes, `active` marks the cells in which an edge exists, and `sizes` weigh
    them as neighbours. A panel of other periods starts without either.
    """

    values: Floats
    has_missing: bool
    edges: Edges
    timeline: Timeline
    magnitude: float = 1.0
    active: Bools | None = None
    sizes: Floats | None = None

    def cells(self, chosen: Bools, first_period: int = 0) -> str:
        """Name the first five chosen cells of an array that starts at `first_period`."""
        edges = np.flatnonzero(chosen.any(axis=1))[:5]
        cells = ((edge, first_period + t) for edge in edges for t in np.flatnonzero(chosen[edge]))
        return name_cells(self.edges, self.timeline, cells, int(chosen.sum()))

    def head(self, n_periods: int) -> "Panel":
        """Return the first periods."""
        values = np.ascontiguousarray(self.values[:, :n_periods])
        has_missing = self.has_missing and bool(np.isnan(values).any())
        return Panel(values, has_missing, self.edges, self.timeline.head(n_periods), self.magnitude)

    def widened(self, edges: Edges) -> "Panel":
        """Return the panel on `edges`, which begin with its own. The others have no values."""
        added = (0, len(edges) - len(self.edges)), (0, 0)
        active = None if self.active is None else np.pad(self.active, added)
        sizes = None if self.sizes is None else np.pad(self.sizes, added)
        values = with_rows(self.values, len(edges))
        return Panel(values, True, edges, self.timeline, active=active, sizes=sizes)

    def appended(self, rows: object) -> "Panel":
        """Return the panel with later periods added. Their columns are matched by label."""
        if isinstance(rows, pd.Series):
            rows = rows.to_frame().T
        frame = as_frame(rows)
        labelled = isinstance(rows, pd.DataFrame)
        values, _, magnitude = edge_major(frame)
        if labelled or len(values) != len(self.edges):
            values = values[self.edges.align(frame.columns, "the new rows")]
        timeline, positions = self.timeline.extended(
            frame.index if labelled else self.timeline.future(len(frame))
        )
        longer = _reindexed(values, positions, len(timeline))
        longer[:, : len(self.timeline)] = self.values
        magnitude = max(magnitude, self.magnitude)
        return Panel(longer, bool(np.isnan(longer).any()), self.edges, timeline, magnitude)


def read_panel(data: object, graph: object = None, directed: bool | None = None) -> Panel:
    """Check a frame of periods × edges against its graph, and copy its values.

    Private code may pass a `Panel`, which is checked already, so it is returned as it is.
    """
    if isinstance(data, Panel):
        return data
    frame = as_frame(data)
    edges, timeline, positions = read_labels(frame, graph, directed)
    values, has_missing, magnitude = edge_major(frame)
    if positions is not None:
        values = _reindexed(values, positions, len(timeline))
        has_missing = has_missing or len(timeline) > len(positions)
    return Panel(values, has_missing, edges, timeline, magnitude)


def read_labels(
    frame: Any, graph: object, directed: bool | None
) -> tuple[Edges, Timeline, Ints | None]:
    """Return the edges of a frame or a lazy panel, its timeline, and each row's position."""
    return edges_of(frame, graph, directed), *regularize(frame.index)


def name_cells(
    edges: Edges, timeline: Timeline, cells: Iterable[tuple[Any, Any]], total: int
) -> str:
    """Name the first five of `total` cells, each given as (edge, period)."""
    names = (f"{edges.name(edge)} at {period_text(timeline.index[t])}" for edge, t in cells)
    return first_five(names, total)


def to_frame(values: Floats, index: pd.Index, edges: Edges) -> pd.DataFrame:
    """Label an (edges, periods) array as periods × edges, without copying it."""
    return pd.DataFrame(values.T, index=index.copy(), columns=edges.columns.copy(), copy=False)


def with_rows(values: Floats, n_rows: int) -> Floats:
    """Return an array with rows of NaN added, up to `n_rows`."""
    return np.pad(values, ((0, n_rows - len(values)), (0, 0)), constant_values=np.nan)


def _reindexed(values: Floats, positions: Ints, n_periods: int) -> Floats:
    require_memory(
        8 * len(values) * n_periods,
        f"{len(values):,} edges over {n_periods:,} periods, gaps included,",
        "Check the first and last dates.",
    )
    reindexed = np.full((len(values), n_periods), np.nan)
    reindexed[:, positions] = values
    return reindexed
