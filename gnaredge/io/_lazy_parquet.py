"""Read long Parquet without holding it: one pass for the labels, then blocks of periods.

Every batch of rows goes through the same row filter, and every block through the same pivot,
as a table that is read whole.
"""

import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import dataset, fs

from gnaredge._tools.advice import advise
from gnaredge._tools.checks import counted
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import ReadError, UnsupportedError
from gnaredge.io._cells import Coded, text_array
from gnaredge.io._checks import direction
from gnaredge.io._dask_panel import lazy_panel, note_rereads
from gnaredge.io._edge_index import EdgeKeys, number_edges
from gnaredge.io._layout import Layout
from gnaredge.io._numbers import read_numbers
from gnaredge.io._options import Options, refuse_options
from gnaredge.io._parquet import Batch, Columnar
from gnaredge.io._periods import Periods, read_periods
from gnaredge.io._pivot import ParsedRecords, merged_edges, note_absent, pivot_to_array
from gnaredge.io._records import Records, Selection, condensed, no_numbers, no_records, read_records
from gnaredge.io._table import damage_reported
from gnaredge.lazy import LazyPanel, block_cells, consecutive_ranges

_BATCH_ROWS = 2**20
_RECORD_BYTES = 64  # What a record takes while its block is pivoted.
_EDGE_BYTES = 64  # What a distinct edge takes while the edges are collected.
_PAIRING = 2**31 - 1  # Odd, to spread pairs over a hash table as a shift would not.
# pandas builds an index's hash table on first use, which goes wrong in two threads at once.
_LOOKUP = threading.Lock()


@dataclass(frozen=True, eq=False)
class _RowGroup:
    """`size` is that of its file, and `first_row` counts through all the files."""

    path: str
    size: int
    partition: Any
    number: int
    first_row: int
    n_rows: int


@dataclass(frozen=True, eq=False)
class _RowGroupReader:
    """Turns row groups into records. `layout` holds no data."""

    layout: Layout
    schema: Any
    options: Options
    selection: Selection

    def read(self, group: _RowGroup, notes: list[str]) -> Iterator[tuple[Records, Floats]]:
        if not os.path.isfile(group.path) or os.path.getsize(group.path) != group.size:
            raise _changed(group)
        layout, row = self.layout, group.first_row
        chosen = [self.schema.names[c] for c in layout.key_columns() + layout.values]
        with damage_reported("Parquet file"):
            fragment = dataset.ParquetFileFormat().make_fragment(
                group.path, fs.LocalFileSystem(), group.partition, row_groups=[group.number]
            )
            for batch in fragment.to_batches(
                self.schema, chosen, batch_size=_BATCH_ROWS, batch_readahead=0, use_threads=False
            ):
                table = Batch(self.schema, batch, row)
                records = read_records(
                    [replace(layout, table=table)], self.options, self.selection, notes
                )
                yield records, read_numbers(records.values, ",", records.where, self.options, notes)
                row += len(batch)


def _changed(group: _RowGroup) -> ReadError:
    return ReadError(
        f"{group.path!r} has changed or gone since read_flows listed its rows. Call read_flows "
        "again; on a cluster, every worker must find the file at this path."
    )


class _Labels:
    """Numbers the cells of a column in the order in which they are first met."""

    def __init__(self) -> None:
        self._known: pd.Index | None = None
        self._is_text = True

    def learn(self, column: Coded) -> Ints:
        """Return the number of each row's cell, adding those that are new."""
        labels, self._is_text = _as_index(column), column.is_text
        known = labels[:0] if self._known is None else self._known
        new = labels[known.get_indexer(labels) < 0].unique()
        self._known = known.append(new).astype(labels.dtype) if len(new) else known
        numbers: Ints = self._known.get_indexer(labels)[column.codes]
        return numbers

    def find(self, column: Coded) -> Ints:
        """Return the number of each row's cell, or −1."""
        assert self._known is not None
        labels = _as_index(column)
        with _LOOKUP:
            numbers: Ints = self._known.get_indexer(labels)
        return numbers[column.codes]

    def coded(self, numbers: Ints | None = None) -> Coded:
        """Return the cells with these numbers, or each one once."""
        known = self._known
        assert known is not None
        codes = np.arange(len(known)) if numbers is None else numbers
        labels = text_array(known.tolist()) if self._is_text else known
        return Coded(codes.astype(np.int32), labels)


def _as_index(column: Coded) -> pd.Index:
    if not column.is_text:
        return column.labels
    return pd.Index(column.labels.to_numpy(zero_copy_only=False), dtype=object)


class _LabelScan:
    """The distinct times and pairs of nodes, and the times in each row group."""

    def __init__(self) -> None:
        self.times, self.sources, self.targets = _Labels(), _Labels(), _Labels()
        self.held: list[Ints] = []
        self.counts = np.zeros(0, np.int64)
        self.example: tuple[Records, Floats] | None = None
        self._pairs, self._pending = pd.Index([], dtype=np.int64), list[Ints]()

    def add(self, batches: Iterator[tuple[Records, Floats]]) -> None:
        """Count one row group."""
        before = self.counts
        for records, values in batches:
            if not len(values):
                continue
            counts = np.bincount(self.times.learn(records.time), minlength=len(self.counts))
            counts[: len(self.counts)] += self.counts
            self.counts = counts
            if self.example is None and not np.isnan(values).all():
                largest = np.arange(len(values)) == np.nanargmax(np.abs(values))
                self.example = records.keep(largest), values[largest]
            pairs = _paired(self.sources.learn(records.source), self.targets.learn(records.target))
            self._pending.append(pd.unique(pairs[self._pairs.get_indexer(pairs) < 0]))
            # Hashing all the pairs anew after every batch would take quadratic time.
            if 4 * sum(map(len, self._pending)) > len(self._pairs):
                self.pairs()
        grown = self.counts > np.pad(before, (0, len(self.counts) - len(before)))
        self.held.append(np.flatnonzero(grown))

    def pairs(self) -> Ints:
        """Return the distinct pairs."""
        pairs: Ints = pd.unique(np.concatenate([self._pairs, *self._pending]))
        require_memory(
            _EDGE_BYTES * len(pairs),
            f"Listing {len(pairs):,} distinct edges or more",
            "Check the node columns.",
        )
        self._pairs, self._pending = pd.Index(pairs), []
        return pairs


def _paired(sources: Ints, targets: Ints) -> Ints:
    return sources.astype(np.int64) * _PAIRING + targets


@dataclass(frozen=True, eq=False)
class _ParquetBlocks:
    """Reads blocks. `held` lists each row group's periods; `pairs` is the key to `edge_of_pair`."""

    rows: _RowGroupReader
    groups: list[_RowGroup]
    held: list[Ints]
    labels: tuple[_Labels, _Labels, _Labels]
    periods: Periods
    edges: EdgeKeys
    pairs: Ints
    edge_of_pair: Ints

    def groups_of(self, start: int, stop: int) -> list[_RowGroup]:
        found = (np.searchsorted(held, [start, stop]) for held in self.held)
        return [group for group, (a, b) in zip(self.groups, found, strict=True) if a < b]

    def read(self, start: int, stop: int) -> Floats:
        def where(record: int) -> str:
            for records, chosen, *_ in self._records(start, stop):
                if record < len(chosen):
                    return records.where(int(chosen[record]))
                record -= len(chosen)
            raise IndexError(record)

        parts = [(np.empty(0, np.int32), np.empty(0, np.intp), np.empty(0))]
        parts += [part[2:] for part in self._records(start, stop)]
        time, edge, values = map(np.concatenate, zip(*parts, strict=True))
        del parts
        index, positions = self.periods.index[start:stop], self.periods.positions - start
        periods = replace(self.periods, index=index, positions=positions)
        parsed = ParsedRecords(self.edges, edge, periods, time, values, where)
        return pivot_to_array(parsed, self.rows.options, [])[1].T

    def _records(self, start: int, stop: int) -> Iterator[tuple[Records, Ints, Any, Ints, Floats]]:
        """Yield each batch, which of its records lie in these periods, and what those hold."""
        times, sources, targets = self.labels
        for group in self.groups_of(start, stop):
            for records, values in self.rows.read(group, []):
                time = times.find(records.time)
                position = self.periods.positions[time]
                chosen = np.flatnonzero((start <= position) & (position < stop))
                ends = sources.find(records.source)[chosen], targets.find(records.target)[chosen]
                pairs = _paired(*ends)
                at = np.minimum(np.searchsorted(self.pairs, pairs), len(self.pairs) - 1)
                if (time < 0).any() or (self.pairs[at] != pairs).any():
                    raise _changed(group)
                time = time[chosen].astype(np.int32)
                values = self.rows.selection.in_one_multiplier(records, values)
                yield records, chosen, time, self.edge_of_pair[at], values[chosen]


def lazy_parquet(
    layout: Layout, options: Options, selection: Selection, notes: list[str], bar: Any
) -> LazyPanel:
    """Go through the file once, and return a panel that reads blocks of it on demand."""
    assert isinstance(layout.table, Columnar)
    source = layout.table.dataset
    _check_lazy(layout, source.schema, options)
    layout.table.require_everywhere(layout.key_columns() + layout.values)
    bare = Batch(source.schema, None, 0)
    rows = _RowGroupReader(
        replace(layout, table=bare, categories=[]), source.schema, options, selection
    )
    with damage_reported("Parquet file"):
        groups = list(_row_groups(source))
    scan = _scan_labels(rows, groups, notes, bar)

    def where(label: int) -> str:
        group = next(g for g, held in zip(groups, scan.held, strict=True) if label in held)
        found = ((r, scan.times.find(r.time) == label) for r, _ in rows.read(group, []))
        return next(records.where(int(hits.argmax())) for records, hits in found if hits.any())

    periods = read_periods(scan.times.coded(), layout.time_name(), where, options, notes)
    pairs = np.sort(scan.pairs())
    ends = np.divmod(pairs, _PAIRING)
    edges, edge = number_edges(scan.sources.coded(ends[0]), scan.targets.coded(ends[1]), notes)
    held = [np.unique(periods.positions[labels]) for labels in scan.held]
    labels = scan.times, scan.sources, scan.targets
    reader = _ParquetBlocks(rows, groups, held, labels, periods, edges, pairs, edge)

    counts = np.bincount(periods.positions, scan.counts, len(periods.index)).astype(np.int64)
    _note_counts(counts, len(edges), options, notes)
    sizes = np.maximum(counts, len(edges))
    require_memory(
        _RECORD_BYTES * int(sizes.max()),
        f"One period of {sizes.max():,} rows or edges",
        "Add up the repeated rows, or keep fewer edges.",
    )
    # A record takes several times the room of a cell, so these blocks are smaller than usual.
    blocks = consecutive_ranges(sizes.tolist(), block_cells() // 2)
    read = sum(group.n_rows for block in blocks for group in reader.groups_of(*block))
    cure = "Sort it by period, in row groups of a million rows or so."
    note_rereads(read / sum(group.n_rows for group in groups), cure, notes)
    columns = (edges if options.directed else merged_edges(edges)[0]).columns()
    assert scan.example is not None
    row, value = scan.example[0], selection.in_one_multiplier(*scan.example)[0]
    period = periods.index[periods.positions[scan.times.find(row.time)[0]]]
    notes.append(
        direction(period, value, (row.source.text(0), row.target.text(0)), options.directed)
    )
    return lazy_panel(reader.read, blocks, periods.index, columns)


def _check_lazy(layout: Layout, schema: Any, options: Options) -> None:
    refuse_options(options, ["layout", "edge_list"], "is not available with lazy=True.")
    if options.repeats == "count":
        refuse_options(options, ["repeats"], "is not available with lazy=True.")
    if not layout.is_long:
        across = "edge" if layout.edges else "period" if layout.periods else "node"
        raise UnsupportedError(
            "lazy=True reads long Parquet, with a row per edge and period. This file has a column "
            f"per {across}. Store it long or as Zarr, or leave lazy out."
        )
    field = schema.field(layout.values[0])
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    if not any(test(field.type) for test in tests):
        raise UnsupportedError(
            f"lazy=True needs values stored as numbers, and column {field.name!r} is of type "
            f"{field.type}: how text is read depends on the whole column. Convert it first."
        )
    reason = "is not available with lazy=True: the distinct times may be as many as the rows."
    refuse_options(options, ["freq"], f"{reason} Add the records up by period first.")
    if options.absent != "zero":
        refuse_options(
            options,
            ["directed"],
            advise("with lazy=True needs {absent}: otherwise what a lone direction ", absent="zero")
            + "means depends on every other period. Give that too, or merge the directions first.",
        )


def _row_groups(source: Any) -> Iterator[_RowGroup]:
    row = 0
    for fragment in source.get_fragments():
        path, partition = fragment.path, fragment.partition_expression
        for group in fragment.row_groups:
            yield _RowGroup(path, os.path.getsize(path), partition, group.id, row, group.num_rows)
            row += group.num_rows


def _scan_labels(
    rows: _RowGroupReader, groups: list[_RowGroup], notes: list[str], bar: Any
) -> _LabelScan:
    scan, found = _LabelScan(), list[str]()
    bar.reset(total=len(groups))
    for group in groups:
        scan.add(rows.read(group, found))
        bar.update()
    notes += condensed(found, 1, " Likewise in later rows.")
    rows.selection.check(notes)
    if not scan.counts.any():
        raise no_records(notes)
    if scan.example is None:
        raise no_numbers("the first row")
    return scan


def _note_counts(counts: Ints, n_edges: int, options: Options, notes: list[str]) -> None:
    """Say what the number of rows in each period proves. Only a block knows its exact repeats."""
    absent, surplus = (int(np.maximum(d, 0).sum()) for d in (n_edges - counts, counts - n_edges))
    if absent and options.absent == "missing":
        note_absent(f"at least {absent:,}", n_edges * len(counts), notes)
    if surplus and options.repeats == "error":
        notes.append(
            f"Found {counted(surplus, 'repeat')} or more of an edge and time. As blocks are read, "
            "one with the same value is dropped and one that differs is an error; "
            + advise("{repeats} would add them instead.", repeats="sum")
        )
