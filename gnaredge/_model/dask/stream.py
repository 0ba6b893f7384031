"""Run functions on windows of periods of a Dask array, with bounded memory."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, TypeVar

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel, read_labels
from gnaredge._data.timeline import Timeline
from gnaredge._data.values import check_shape
from gnaredge._tools.arrays import CACHE_CELLS, slices
from gnaredge._tools.limits import memory_budget
from gnaredge._tools.parallel import thread_count
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataError, LimitError
from gnaredge.lazy import block_cells, consecutive_ranges, labelled

_T = TypeVar("_T")
# A task holds its chunks, their edge-major copy, two steps of the transform and neighbour means.
_BYTES_PER_CELL = 5 * 8
_FEWEST_EDGES = 16
_WORKER_SHARE = 0.8  # Past this share of its memory, a worker pauses.


@dataclass(frozen=True)
class Window:
    """Periods `start` up to `stop` of one task, which also reads their lags from `first` on."""

    first: int
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Stream:
    """A Dask array of periods × edges, with its labels."""

    array: Any
    edges: Edges
    timeline: Timeline

    @property
    def outline(self) -> Panel:
        """The labels without any values, from which groups and covariates are read."""
        return Panel(np.empty((len(self.edges), 0)), False, self.edges, self.timeline)

    def windows(self, lead: int, start: int = 0, stop: int | None = None) -> list[Window]:
        """Cover a range of periods along the chunks, each window with `lead` periods before it."""
        stop = len(self.timeline) if stop is None else stop
        bounds = sorted({start, stop, *(b for b in self._bounds if start < b < stop)})
        self.check_room(lead)
        room = _task_bytes()[0] // (_BYTES_PER_CELL * len(self.edges)) - lead
        # Short chunks are joined, or most of the work would be on the overlap.
        most = min(max(block_cells() // len(self.edges), 2 * lead), room)
        return [
            Window(max(bounds[a] - lead, 0), bounds[a], bounds[b])
            for a, b in consecutive_ranges(np.diff(bounds).tolist(), most)
            if a < b
        ]

    def reduce(
        self,
        function: Callable[[Window, Floats], _T],
        combine: Callable[[_T, _T], _T],
        windows: Sequence[Window],
    ) -> _T:
        """Apply a function to the (edges, periods) values of each window, and combine the results.

        They are combined on the workers, in pairs and in order. The function, with whatever it
        holds, is one node of the graph: it is sent once, and a lost worker loses nothing.
        """
        from dask import delayed

        shared, grid = delayed(_Shared(function), traverse=False), self.array.to_delayed()
        parts = [
            delayed(_visit)(shared, w.first, w.start, w.stop, self._pieces(grid, w))
            for w in windows
        ]
        result: _T = self._compute(_paired(combine, parts), max(w.stop - w.first for w in windows))
        return result

    def accumulate(
        self,
        amount: Callable[[Window, Floats], Floats],
        function: Callable[[Window, Floats, Floats], _T],
        combine: Callable[[_T, _T], _T],
        windows: Sequence[Window],
        zero: Floats,
    ) -> _T:
        """As `reduce`, but the function is also given the sum of the earlier windows' amounts.

        The windows go in batches, or Dask might hold every chunk until its sum has arrived.
        """
        from dask import delayed

        grid, before, results = self.array.to_delayed(), zero, list[_T]()
        shared = delayed(_Shared(function, amount), traverse=False)
        for batch in slices(len(windows), 2 * max(_threads(), 2)):
            running, parts = delayed(before, traverse=False), []
            for w in windows[batch]:
                place = w.first, w.start, w.stop, self._pieces(grid, w)
                parts.append(delayed(_visit)(shared, *place, running))
                running = delayed(add)(running, delayed(_amount)(shared, *place))
            both = delayed(tuple)([_paired(combine, parts), running])
            found, before = self._compute(both, max(w.stop - w.first for w in windows))
            results = [reduce(combine, [*results, found])]
        return results[0]

    def apply(self, function: Callable[[Window, Floats], _T], window: Window) -> _T:
        """Apply a function to one window, on a worker."""
        return self.reduce(function, lambda first, _: first, [window])

    def blocks(self, start: int, stop: int) -> Iterator[Floats]:
        """Fetch a range of periods one block at a time, for work that must go in order."""
        return (self.apply(_unchanged, window) for window in self.windows(0, start, stop))

    def read(self, start: int, stop: int) -> Floats:
        """Fetch a few periods, as (edges, periods)."""
        return np.hstack([np.empty((len(self.edges), 0)), *self.blocks(start, stop)])

    def read_edges(self, edges: Ints, start: int) -> Floats:
        """Fetch a few edges from period `start` on, as (edges, periods)."""
        return self.reduce(partial(_rows, edges), joined_periods, self.windows(0, start))

    def by_edges(
        self, task: Callable[[slice], Callable[[Floats], _T]], start: int
    ) -> Iterator[tuple[slice, _T]]:
        """Apply each block of edges' `task` to its values from period `start` on.

        The chunks are read anew for each batch of blocks, so that no more than that is held.
        """
        from dask import delayed

        n_periods, threads, grid = len(self.timeline) - start, _threads(), self.array.to_delayed()
        budget = min(_task_bytes()[0], memory_budget() / threads)
        room = int(budget // (_BYTES_PER_CELL * n_periods))
        size = max(min(block_cells() // n_periods, room // 4), _FEWEST_EDGES)
        blocks, longest = list(slices(len(self.edges), size)), max(self.array.chunks[0])
        for batch in slices(len(blocks), threads * max(room // (2 * size), 1)):
            parts = []
            for edges in blocks[batch]:
                shared = delayed(_Shared(task(edges)), traverse=False)
                parts.append(delayed(_visit_edges)(shared, self._columns(grid, edges, start)))
            yield from zip(blocks[batch], self._compute(delayed(parts), longest), strict=True)

    def _columns(self, grid: Any, edges: slice, start: int) -> list[list[Any]]:
        """Return the parts of the chunks that hold some edges from period `start` on."""
        from dask import delayed

        starts = list(accumulate(self.array.chunks[1], initial=0))
        return [
            [
                delayed(_cut)(chunk, max(start - low, 0), None, edges.start - a, edges.stop - a)
                for chunk, (a, b) in zip(row, pairwise(starts), strict=True)
                if a < edges.stop and edges.start < b
            ]
            for row, (low, high) in zip(grid, pairwise(self._bounds), strict=True)
            if high > max(start, low)
        ]

    @property
    def _bounds(self) -> list[int]:
        return list(accumulate(self.array.chunks[0], initial=0))

    def _pieces(self, grid: Any, window: Window) -> list[list[Any]]:
        """Return the chunks under a window, cut where they lie so that only the overlap travels."""
        from dask import delayed

        bounds, pieces = self._bounds, []
        first, last = np.searchsorted(bounds, [window.first, window.stop - 1], "right") - 1
        for row in range(first, last + 1):
            low, high = bounds[row], bounds[row + 1]
            a, b = max(window.first, low) - low, min(window.stop, high) - low
            whole = b - a == high - low
            pieces.append([c if whole else delayed(_cut)(c, a, b) for c in grid[row]])
        return pieces

    def _compute(self, task: Any, periods: int) -> Any:
        from dask import config

        if _client() is None:
            fitting = int(memory_budget() // (_BYTES_PER_CELL * len(self.edges) * periods))
            return task.compute(num_workers=max(1, min(_threads(), fitting)))
        # Dask would advise scattering the network, but scattered data die with their worker.
        with config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return task.compute()

    def check_room(self, lead: int) -> None:
        """Refuse chunks that, with `lead` periods before them, are too much for one task."""
        budget, owner = _task_bytes()
        longest, period = max(self.array.chunks[0]), _BYTES_PER_CELL * len(self.edges)
        periods = min(longest + lead, len(self.timeline))
        if periods * period <= budget:
            return
        fitting = int(budget // period) - lead
        size = max(1, min(fitting, block_cells() // len(self.edges)))
        cure = (
            f"Rechunk it into fewer periods, as in array.rechunk(({size}, -1)), or read the file "
            "with a lower 'array.chunk-size' in Dask's configuration."
            if fitting > 0
            else "No rechunking is enough: use fewer lags or edges, or allow more memory."
        )
        raise LimitError(
            f"A chunk of the Dask array spans {longest:,} periods, and a task takes those and "
            f"{lead:,} before them for all {len(self.edges):,} edges. That would need about "
            f"{periods * period / 1e9:,.3g} GB, over the {budget / 1e9:,.3g} GB {owner}. {cure}"
        )


def read_stream(data: Any, graph: object, directed: bool | None) -> Stream:
    """Check a lazy panel or a Dask array against its graph, without computing anything."""
    data = labelled(data)
    check_shape(*data.shape)
    edges, timeline, positions = read_labels(data, graph, directed)
    if positions is not None:
        raise DataError("The periods of a Dask panel must be in order, without gaps in the index.")
    return Stream(data.values, edges, timeline)


def _client() -> Any:
    """Return the current `distributed.Client`, if any. There is none unless it was imported."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def _threads() -> int:
    """Return how many tasks may run at once."""
    from dask import config

    if (client := _client()) is not None:
        return int(sum(client.nthreads().values()))
    return int(config.get("num_workers", None) or thread_count())


def require_task_memory(nbytes: float, job: str, cure: str) -> None:
    """Refuse a job if each of its tasks would need more than a worker's thread may take."""
    budget, owner = _task_bytes()
    if nbytes > budget:
        raise LimitError(
            f"{job} would need about {nbytes / 1e9:,.3g} GB in each task, over the "
            f"{budget / 1e9:,.3g} GB {owner}. {cure}"
        )


def _task_bytes() -> tuple[float, str]:
    """Return the memory that one task may take, and whose limit that is."""
    client = _client()
    workers = [] if client is None else client.scheduler_info().get("workers", {}).values()
    limits = [
        (_WORKER_SHARE * worker["memory_limit"] / worker["nthreads"], "that a worker's thread has")
        for worker in workers
        if worker.get("memory_limit")
    ]
    return min([(memory_budget(), "memory budget (GNAREDGE_MEMORY_GB)"), *limits])


class _Shared:
    """Keeps Dask from calling, or looking into, a function that is data."""

    def __init__(self, *functions: Callable[..., Any]) -> None:
        self.functions = functions


def _visit(shared: _Shared, first: int, start: int, stop: int, pieces: Any, *more: Any) -> Any:
    # The client reports values that overflow or are out of range, as it does in memory.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return shared.functions[0](Window(first, start, stop), _joined(pieces), *more)


def _amount(shared: _Shared, first: int, start: int, stop: int, pieces: Any) -> Any:
    return _visit(_Shared(shared.functions[1]), first, start, stop, pieces)


def _paired(combine: Callable[[_T, _T], _T], parts: list[Any]) -> Any:
    """Combine delayed results in pairs, keeping their order."""
    from dask import delayed

    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts = [delayed(combine)(*pair) for pair in pairs] + parts[len(parts) // 2 * 2 :]
    return parts[0]


def _unchanged(window: Window, values: Floats) -> Floats:
    return values


def _visit_edges(shared: _Shared, pieces: Any) -> Any:
    return shared.functions[0](_joined(pieces))


def _rows(edges: Ints, window: Window, values: Floats) -> Floats:
    return values[edges]


def joined_periods(early: Floats, late: Floats) -> Floats:
    """Join two arrays whose last axis is the periods."""
    return np.concatenate([early, late], axis=-1)


def _cut(chunk: Any, start: int, stop: int | None, first: int = 0, last: int | None = None) -> Any:
    return chunk[start:stop, max(first, 0) : last].copy()


def _joined(pieces: list[list[Any]]) -> Floats:
    """Copy a grid of chunks of periods × edges into one edge-major array."""
    values = np.empty((sum(c.shape[1] for c in pieces[0]), sum(len(row[0]) for row in pieces)))
    edge = 0
    for column in zip(*pieces, strict=True):
        chunks = [
            np.ma.filled(c.astype(float), np.nan) if np.ma.isMaskedArray(c) else c for c in column
        ]
        out = values[edge : edge + chunks[0].shape[1]]
        for edges in slices(len(out), CACHE_CELLS // values.shape[1]):
            np.concatenate([chunk[:, edges].T for chunk in chunks], axis=1, out=out[edges])
        edge += len(out)
    return values
