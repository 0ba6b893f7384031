"""Arrange records as periods by edges: repeats, absent rows, sums over time and direction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.spacing import period_text
from gnaredge._tools.advice import advise, python
from gnaredge._tools.checks import counted
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import ReadError
from gnaredge.io._cells import Codes, Where, to_text
from gnaredge.io._edge_index import EdgeKeys, note_aggregate
from gnaredge.io._options import Key, Options
from gnaredge.io._periods import Periods
from gnaredge.io._repeats import (
    CLOCK_CHANGE,
    Categories,
    can_be_added,
    described,
    differing,
    is_clock_change,
    one_kind,
    sampled,
)

_CELL_BYTES = 12  # A value, and the masks that are made beside it.
_IF_NO_FLOW = advise("If an absent row means no flow, give {absent}.", absent="zero")


@dataclass(frozen=True, eq=False)
class ParsedRecords:
    """Record i is ``values[i]``, for edge ``edge[i]`` at time label ``time[i]``."""

    edges: EdgeKeys
    edge: Ints
    periods: Periods
    time: Codes
    values: Floats
    where: Where
    categories: Categories | None = None

    def describe(self, record: int) -> str:
        """Name the edge and the period of a record."""
        period = self.periods.index[self.periods.positions[self.time[record]]]
        return f"{self.edges.name(int(self.edge[record]))} at {period_text(period)}"


def pivot_to_frame(records: ParsedRecords, options: Options, notes: list[str]) -> pd.DataFrame:
    """Return the panel. Its memory is edge-major, as the model wants it."""
    edges, index = records.edges, records.periods.index
    require_memory(
        (_CELL_BYTES if options.directed else 4 * _CELL_BYTES) * len(edges) * len(index),
        f"A panel of {len(index):,} periods ({period_text(index[0])} to "
        f"{period_text(index[-1])}) by "
        f"{len(edges):,} edges",
        advise("Check the dates and the node columns, or aggregate with {freq}.")
        + python(" Long Parquet can stay on disk, with lazy=True."),
    )
    edges, panel = pivot_to_array(records, options, notes)
    if options.directed:
        note_aggregate(edges, panel, notes)
    return pd.DataFrame(panel.T, index=index, columns=edges.columns(), copy=False)


def pivot_to_array(
    records: ParsedRecords, options: Options, notes: list[str]
) -> tuple[EdgeKeys, Floats]:
    """Return the edges, and their values as (edges, periods)."""
    edges = records.edges
    panel, seen = _fill(records, options, notes)
    panel, seen = panel.reshape(len(edges), -1), seen.reshape(len(edges), -1)
    if not options.directed:
        edges, panel, seen = _merge_directions(edges, panel, seen, options, notes)
    if options.absent == "zero":
        panel[~seen] = 0
    elif not options.scattered and (absent := seen.size - int(np.count_nonzero(seen))):
        note_absent(f"{absent:,}", seen.size, notes)
    return edges, panel


def note_absent(count: str, n_cells: int, notes: list[str]) -> None:
    """Say that cells without a row are missing."""
    notes.append(f"No row gives {count} of the {n_cells:,} cells: read as missing. " + _IF_NO_FLOW)


def _fill(records: ParsedRecords, options: Options, notes: list[str]) -> tuple[Floats, Bools]:
    """Return the flat panel, and which of its cells a record gave."""
    periods, values = records.periods, records.values
    size = len(records.edges) * len(periods.index)
    cell = records.edge * len(periods.index)
    cell += periods.positions[records.time]
    seen = np.zeros(size, bool)
    seen[cell] = True
    shared = len(cell) - int(np.count_nonzero(seen))
    if shared and options.repeats == "error":
        keep = _without_duplicates(records, options, notes)
        cell, values = cell[keep], values[keep]
    if shared and options.repeats == "sum":
        _note_what_is_added(records, options, notes)
    if shared and (options.repeats != "error" or options.freq):
        panel = _add_up(cell, values, seen, notes)
    else:
        panel = np.full(size, np.nan)
        panel[cell] = values
    if periods.parts is not None and periods.parts > 1:
        _blank_incomplete(panel, seen, records, options, notes)
    return panel, seen


def _edge_time_keys(records: ParsedRecords) -> Ints:
    time_ranks = records.periods.time_ranks
    keys: Ints = records.edge * (int(time_ranks.max()) + 1) + time_ranks[records.time]
    return keys


def _repeated(records: ParsedRecords) -> tuple[Ints, Ints]:
    """Return the records that repeat an edge and a time, after the first record of each."""
    keys = _edge_time_keys(records)
    bound = int(keys.max()) + 1
    if bound > 4 * len(keys):
        keys, distinct = pd.factorize(keys)
        bound = len(distinct)
    order = np.arange(len(keys))
    first = np.full(bound, len(keys))
    np.minimum.at(first, keys, order)
    later = np.flatnonzero(first[keys] != order)
    return first[keys[later]], later


def _differences(
    records: ParsedRecords, earlier: Ints, later: Ints
) -> tuple[dict[Key, list[str]], bool]:
    if records.categories is None:
        return {}, False
    # Each record is set beside the first and the one before it, to meet every column that varies.
    order = np.argsort(earlier, kind="stable")
    earlier, later = earlier[order], later[order]
    before = np.where(np.diff(earlier, prepend=-1) == 0, np.roll(later, 1), earlier)
    chosen = sampled(len(later))
    one, other = np.append(earlier[chosen], before[chosen]), np.tile(later[chosen], 2)
    # The record that has a number comes first, to be the example.
    empty = np.isnan(records.values[one])
    return differing(records.categories, np.where(empty, other, one), np.where(empty, one, other))


def _at_clock_change(records: ParsedRecords, later: Ints) -> bool:
    periods = records.periods
    times = periods.index[np.unique(periods.positions[records.time[later]])]
    return is_clock_change(times, periods.index)


def _cure(records: ParsedRecords, earlier: Ints, later: Ints, options: Options) -> str:
    columns, tell_all = _differences(records, earlier, later)
    add = advise("Add them up with {repeats}, or keep one", repeats="sum")
    if columns and (tell_all or not can_be_added(columns)):
        cure = f"The rows differ in {described(columns)}. "
        cure += add if can_be_added(columns) else "Keep one"
        return cure + " kind, as in " + one_kind(columns, options) + "."
    if _at_clock_change(records, later):
        return CLOCK_CHANGE
    return advise("Keep one, or add them up with {repeats}.", repeats="sum")


def _note_what_is_added(records: ParsedRecords, options: Options, notes: list[str]) -> None:
    earlier, later = _repeated(records)
    if not len(later):
        return
    if columns := _differences(records, earlier, later)[0]:
        notes.append(
            f"Added up rows that differ in {described(columns)}. To keep one kind, give "
            + one_kind(columns, options)
            + "."
        )
    elif _at_clock_change(records, later):
        notes.append(f"Added up two hours, as the clocks go back: {records.describe(later[0])}.")


def _without_duplicates(records: ParsedRecords, options: Options, notes: list[str]) -> Bools:
    """Mark the first record of each edge and time; refuse a later one that differs."""
    (earlier, later), values = _repeated(records), records.values
    keep = np.ones(len(values), bool)
    keep[later] = False
    one, other = values[earlier], values[later]
    differs = (one != other) & ~(np.isnan(one) & np.isnan(other))
    if differs.any():
        at = int(differs.argmax())
        given = " and ".join(
            f"{to_text(values[i]) or 'missing'} in {records.where(int(i))}"
            for i in (earlier[at], later[at])
        )
        count = int(differs.sum())
        raise ReadError(
            f"The edge {records.describe(int(later[at]))} is given twice: {given}"
            + f" (the first of {count:,} such repeats)" * (count > 1)
            + ". "
            + _cure(records, earlier[differs], later[differs], options)
        )
    if len(later):
        notes.append(
            f"Dropped {counted(len(later), 'duplicate')} of an edge, time and value, such as "
            f"{records.describe(int(later[0]))}. "
            + advise("{repeats} would add them instead.", repeats="sum")
        )
    return keep


def _add_up(cell: Ints, values: Floats, seen: Bools, notes: list[str]) -> Floats:
    panel = np.asarray(np.bincount(cell, values, len(seen)), float)
    if (missing := np.isnan(values)).any():
        partly = np.zeros(len(seen), bool)
        partly[cell[~missing]] = True
        if count := int(np.count_nonzero(partly & np.isnan(panel))):
            notes.append(f"Read {counted(count, 'sum')} as missing, since one part is missing.")
    panel[~seen] = np.nan
    return panel


def _blank_incomplete(
    panel: Floats, seen: Bools, records: ParsedRecords, options: Options, notes: list[str]
) -> None:
    """Set to NaN each sum that lacks a period, such as a quarter with only two months."""
    periods = records.periods
    count = len(periods.index)
    if options.absent == "zero":  # then only the ends, where the table stops, fall short
        first = np.unique(periods.time_ranks, return_index=True)[1]
        short = np.bincount(periods.positions[first], minlength=count) < (periods.parts or 0)
        short[1:-1] = False
        incomplete = np.tile(short, len(records.edges))
    else:
        first = np.flatnonzero(~pd.Index(_edge_time_keys(records)).duplicated())
        cell = records.edge[first] * count + periods.positions[records.time[first]]
        incomplete = seen & (np.bincount(cell, minlength=len(seen)) < (periods.parts or 0))
    if incomplete.any():
        panel[incomplete], seen[incomplete] = np.nan, True
        notes.append(
            f"Read {counted(int(incomplete.sum()), 'sum')} as missing, for want of one of the "
            f"{periods.parts} periods that make each."
        )


def merged_edges(edges: EdgeKeys) -> tuple[EdgeKeys, Ints, Ints]:
    """Return the undirected edges, the first directed edge of each, and where each one goes."""
    ends = np.divmod(edges.keys, len(edges.nodes))
    keys = np.minimum(*ends) * len(edges.nodes) + np.maximum(*ends)
    merged, first, into = np.unique(keys, return_index=True, return_inverse=True)
    return EdgeKeys(edges.nodes, merged), first, into


def _merge_directions(
    edges: EdgeKeys, panel: Floats, seen: Bools, options: Options, notes: list[str]
) -> tuple[EdgeKeys, Floats, Bools]:
    """Add (b, a) to (a, b), where a sorts first."""
    merged, first, into = merged_edges(edges)
    second = np.setdiff1d(np.arange(len(edges)), first)
    rows = into[second]
    out, has_row = panel[first], seen[first]
    one, other, has_one, has_other = out[rows], panel[second], has_row[rows], seen[second]
    total = np.where(has_one, one, 0) + np.where(has_other, other, 0)
    both, either = has_one & has_other, has_one | has_other
    total[~either] = np.nan
    # An edge that never has both directions at once is only written either way round.
    halves = either & ~both & both.any(axis=1, keepdims=True)
    if options.absent == "missing" and halves.any():
        total[halves] = np.nan
        notes.append(
            f"Read {counted(int(halves.sum()), 'cell')} as missing, since one direction has no "
            "row. " + _IF_NO_FLOW
        )
    if both.any() and np.array_equal(one[both], other[both], equal_nan=True):
        notes.append("Both directions of every edge are equal, so their sums count each twice.")
    out[rows], has_row[rows] = total, either
    return merged, out, has_row
