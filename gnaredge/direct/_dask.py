"""The direct model on Dask. Workers turn its last periods into blocks of edges, and forecast those.

The calling process holds the sums at the nodes, and the few edges that estimate the coefficients.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel
from gnaredge._data.transforms import Transform
from gnaredge._model.dask.scan import scan
from gnaredge._model.dask.stream import Stream, Window
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.direct._data import DirectData, check_values
from gnaredge.direct._features import Features, Origins
from gnaredge.direct._forecast import DirectFit
from gnaredge.errors import UnsupportedError

_T = TypeVar("_T")
_NodeSums: TypeAlias = list[tuple[Floats, Floats]]


class _PanelOnDask(Panel):
    """Labels alone. Whatever asks for the values is refused."""

    def __init__(self, outline: Panel) -> None:
        vars(self).update(has_missing=True, edges=outline.edges, timeline=outline.timeline)

    @property
    def values(self) -> NoReturn:
        raise UnsupportedError(
            "This needs the whole panel in memory, and the model's is on Dask. There, estimates, "
            "summary(), and the edges' forecasts and intervals are available; add up forecast() "
            "for totals. For the rest, fit a part that fits in memory: data[-200:].compute()."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part(DirectData):
    """A block of edges, with the whole panel's options and the sums at the block's own nodes."""

    floor_at_zero: bool
    origin_count: int
    sums: _NodeSums | None = None

    @cached_property
    def nonnegative(self) -> bool:
        return self.floor_at_zero

    @property
    def n_origins(self) -> int:
        return self.origin_count

    def holding(self, values: Floats) -> "_Part":
        return replace(self, panel=replace(self.panel, values=values))

    def _node_sums(self, values: Floats) -> _NodeSums:
        if self.sums is None:
            return super()._node_sums(values)
        return [(out[:, : values.shape[1]], into[:, : values.shape[1]]) for out, into in self.sums]


@dataclass(frozen=True, eq=False, kw_only=True)
class DaskDirectData(DirectData):
    """`least` is the panel's least value, and `seen_until` is that of its `BlockSummary`."""

    stream: Stream
    least: float
    seen_until: Ints

    @cached_property
    def nonnegative(self) -> bool:
        return self.least >= 0

    def trailing_gaps(self) -> Ints:
        gaps = len(self.panel.timeline) - self.seen_until
        return np.broadcast_to(gaps, len(self.panel.edges))[:, None]

    def varying(self) -> Bools:
        return self._survey[0]

    def features(self, origins: Origins, edges: Ints) -> Features:
        """Return the terms of edges in the sample."""
        order = np.argsort(self.sample)
        rows = order[np.searchsorted(self.sample, edges, sorter=order)]
        return self._sampled.features(origins, rows)

    def by_edges(
        self, function: Callable[..., _T], sums: _NodeSums | None, *arrays: Floats
    ) -> Iterator[tuple[slice, _T]]:
        """Call a function on each block of edges, with its rows of the `arrays`."""

        def task(edges: slice) -> Callable[[Floats], _T]:
            return partial(_call, function, self._part(edges, sums), [a[edges] for a in arrays])

        return self.stream.by_edges(task, len(self.panel.timeline) - self.n_read)

    def continued(self, forecasts: Floats) -> _NodeSums:
        """Return the sums at the nodes, with those of the `forecasts` after them."""
        pairs = zip(self._sums, self._node_sums(forecasts), strict=True)
        return [(np.hstack([a[0], b[0]]), np.hstack([a[1], b[1]])) for a, b in pairs]

    @cached_property
    def _sums(self) -> _NodeSums:
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[Bools, _NodeSums]:
        kinds, n_nodes = self.neighbors * (2 - self.nonnegative), self.panel.edges.network.n_nodes
        require_memory(
            32 * kinds * n_nodes * self.n_read,
            f"The sums at {n_nodes:,} nodes in {self.n_read:,} periods",
            "Use neighbors=False, or fewer periods.",
        )
        varying = np.empty(len(self.panel.edges), dtype=bool)
        sums = np.zeros((kinds, 2, n_nodes, self.n_read))
        for edges, (changes, part) in self.by_edges(_surveyed, None):
            varying[edges] = changes
            if kinds:
                sums[:, :, self._nodes(edges)[0]] += np.array(part)
        return varying, [(out, into) for out, into in sums]

    @cached_property
    def _sampled(self) -> _Part:
        first = len(self.panel.timeline) - self.n_read
        values = self.stream.read_edges(self.sample, first)
        return self._part(self.sample, self._sums).holding(values)

    def _nodes(self, edges: Ints | slice) -> tuple[Ints, Ints]:
        """Return the nodes of some edges, and the places there of their sources and targets."""
        network = self.panel.edges.network
        ends = np.concatenate([network.source[edges], network.target[edges]])
        nodes, places = np.unique(ends, return_inverse=True)
        return nodes, places.reshape(2, -1)

    def _part(self, edges: Ints | slice, sums: _NodeSums | None) -> _Part:
        """Return some edges without their values."""
        nodes, (source, target) = self._nodes(edges)
        network = EdgeList(source, target, len(nodes), self.panel.edges.network.directed)
        labels = Edges(network, pd.RangeIndex(len(nodes)), pd.RangeIndex(len(source)))
        panel = Panel(np.empty((len(source), 0)), True, labels, self.panel.timeline)
        return _Part(
            **_options(self, panel),
            floor_at_zero=self.nonnegative,
            origin_count=self.n_origins,
            sums=None if sums is None else [(out[nodes], into[nodes]) for out, into in sums],
        )


@dataclass(frozen=True, eq=False)
class _DaskFit(DirectFit):
    data: DaskDirectData

    def forecast(self, steps: int, forecast_dormant: bool) -> Floats:
        """Make one pass for each horizon's length, since each needs the sums of those before."""
        data, out = self.data, np.empty((len(self.data.panel.edges), steps))
        for done in range(0, steps, data.horizon):
            stop = min(done + data.horizon, steps)
            method = self._on_parts(DirectFit.forecast, stop, forecast_dormant)
            sums = data.continued(out[:, :done]) if done else data._sums
            for edges, part in data.by_edges(method, sums):
                out[edges, :stop] = part
        return out

    def error_scales(self, mean: Floats) -> tuple[Floats, Floats]:
        parts = self.data.by_edges(self._on_parts(DirectFit.error_scales), self.data._sums, mean)
        error_scale, noisiness = map(np.concatenate, zip(*(part for _, part in parts), strict=True))
        return error_scale, noisiness

    def _on_parts(self, method: Callable[..., _T], *arguments: object) -> Callable[..., _T]:
        """Return a method as a function of a part. It holds the coefficients, and no data."""
        known = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "data"}
        return partial(_on_part, method, known, arguments)


def on_dask(stream: Stream, options: DirectData) -> DaskDirectData:
    """Check a stream's values, and return it with these options."""
    seen_until = scan(stream, Transform(), None).seen_until
    larger: Callable[[Floats, Floats], Floats] = np.fmax
    least, most, adjacent = stream.reduce(_extremes, larger, stream.windows(1))
    check_values(-least, most, bool(adjacent))
    known = _options(options, _PanelOnDask(stream.outline))
    return DaskDirectData(**known, stream=stream, least=-least, seen_until=seen_until)


def fit_type(data: DirectData) -> type[DirectFit]:
    """Return the kind of fit that forecasts these data."""
    return _DaskFit if isinstance(data, DaskDirectData) else DirectFit


def _options(data: DirectData, panel: Panel) -> dict[str, Any]:
    return {f.name: getattr(data, f.name) for f in fields(DirectData)} | {"panel": panel}


def _extremes(window: Window, values: Floats) -> Floats:
    """Return the largest of minus the values, of the values, and of whether two are adjacent."""
    adjacent = not np.isnan(np.diff(values)).all()
    return np.array([-np.fmin.reduce(values, None), np.fmax.reduce(values, None), adjacent])


def _call(function: Callable[..., _T], part: _Part, rows: list[Floats], values: Floats) -> _T:
    return function(part.holding(values), *rows)


def _on_part(
    method: Callable[..., _T], known: dict[str, Any], arguments: Any, part: _Part, *rows: Floats
) -> _T:
    return method(DirectFit(part, **known), *arguments, *rows)


def _surveyed(part: _Part) -> tuple[Bools, _NodeSums]:
    return part.varying(), part._sums
