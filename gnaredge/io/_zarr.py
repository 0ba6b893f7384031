"""Read Zarr: an array of periods × edges, alone or in a group with its labels."""

import base64
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.spacing import period_text
from gnaredge._tools.advice import Keyword, Message, advise, python
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import ReadError, SpecificationError
from gnaredge.io._cells import Coded, code_objects, code_pandas, quoted
from gnaredge.io._checks import Remark, note_direction
from gnaredge.io._column_names import TIME_ROLES, roles_of
from gnaredge.io._dask_panel import lazy_panel, note_rereads
from gnaredge.io._edge_index import number_edges
from gnaredge.io._numbers import in_single, numbers_in
from gnaredge.io._options import Key, Options, refuse_options
from gnaredge.io._periods import read_periods, undated_rows
from gnaredge.io._table import damage_reported
from gnaredge.lazy import LazyPanel, block_cells, consecutive_ranges, import_extra

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_UNUSED: tuple[str, ...] = ("sheet", "header", "headless", "sep", "arrow", "encoding", "decimal")
_UNUSED += ("where", "drop_nodes", "layout", "edge_list")
_SINCE = re.compile(r"(day|hour|minute|(?:milli|micro|nano)?second)s? since (.+)")
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def is_zarr(path: Path) -> bool:
    """Tell whether a path is the folder of a Zarr group or array."""
    return any(os.path.isfile(path / marker) for marker in _MARKERS)


@dataclass(frozen=True, eq=False)
class _ZarrBlocks:
    """Reads blocks. Period t is stored at ``rows[t]``, or −1, and edge e at ``order[e]``."""

    folder: Path
    array: Any
    transposed: bool
    rows: Ints
    order: Ints | None
    options: Options
    width: int | None = None

    def read(self, start: int, stop: int) -> Floats:
        rows = self.rows[start:stop]
        stored = rows[rows >= 0]
        first = int(stored[0]) if len(stored) else 0
        in_order = (np.diff(stored) == 1).all()
        chosen = slice(first, first + len(stored)) if in_order else stored
        with damage_reported("Zarr store"):
            select, edges = self.array.oindex, slice(self.width)
            raw = select[edges, chosen].T if self.transposed else select[chosen, edges]
        # Zarr reads a chunk that it cannot find as the fill value.
        if not is_zarr(self.folder):
            raise ReadError(
                f"{str(self.folder)!r} has gone since read_flows opened it. Call read_flows again; "
                "on a cluster, every worker must find the store at this path."
            )
        values = _unpacked(raw if self.order is None else raw.take(self.order, axis=1), self.array)
        single = raw.dtype == np.float32 and "scale_factor" not in self.array.attrs
        for marks, meaning in ((self.options.na_values, np.nan), (self.options.zero_values, 0.0)):
            for number in numbers_in(marks):
                values[values == (in_single(number) if single else number)] = meaning
        if len(stored) == len(rows):
            return values
        absent = 0.0 if self.options.absent == "zero" else np.nan
        block = np.full((len(rows), values.shape[1]), absent)
        block[rows >= 0] = values
        return block


def read_zarr(
    path: Path, options: Options, notes: list[str], lazy: bool
) -> pd.DataFrame | LazyPanel:
    """Return the panel in a store, as a frame or to be read in blocks."""
    zarr = import_extra("zarr", "Reading Zarr")
    refuse_options(options, _UNUSED, "does not apply to Zarr. Leave it out.")
    reason = "adds up rows of a table, and Zarr is read as it is stored. Add them up first."
    refuse_options(options, ("repeats", "directed", "freq"), reason)
    if options.parts:
        raise SpecificationError("For Zarr, source and target name one array each.")
    with damage_reported("Zarr store"):
        root = zarr.open(str(path.resolve()), mode="r")
        arrays = dict(sorted(root.arrays())) if isinstance(root, zarr.Group) else {"values": root}
        array, time, ends = _find_arrays(arrays, options)
        transposed = _is_transposed(array, time, ends)
        n_periods, n_edges = array.shape[::-1] if transposed else array.shape
        index, rows = _periods(time, n_periods, options, notes)
        columns, order = _edges(ends, n_edges, notes)
        options = _with_fill_value(array, options, notes)
    reader = _ZarrBlocks(path.resolve() / array.path, array, transposed, rows, order, options)
    if not lazy:
        require_memory(
            16 * len(index) * n_edges,
            f"Reading {len(index):,} periods by {n_edges:,} edges",
            python("Give lazy=True to read it in blocks.", "Python can read it in blocks."),
        )
        return pd.DataFrame(reader.read(0, len(index)), index, columns, copy=False)
    height = min(array.chunks[transposed], n_periods)
    size = max(1, block_cells() // n_edges)
    # Whole stored chunks are read once. Those up to twice the usual block are still kept whole.
    size = max(height, size - size % height) if height <= 2 * size else size
    note_rereads(height / size, f"Store it in chunks of {size:,} periods or fewer.", notes)
    if ends:
        # A few edges in a few periods show the direction, at the cost of few chunks.
        stored = np.arange(n_edges) if order is None else order
        few = np.flatnonzero(stored < array.chunks[not transposed])
        at = np.unique([0, len(index) // 2, len(index) - 1])
        corner = replace(reader, order=stored[few], width=len(few))
        sample = np.vstack([corner.read(row, row + 1) for row in at])
        note_direction(sample, index[at], columns[few], True, notes)
    return lazy_panel(reader.read, consecutive_ranges([1] * len(index), size), index, columns)


def _with_fill_value(array: Any, options: Options, notes: list[str]) -> Options:
    """Read the cells that were never written as missing, unless they cannot be told from zeros."""
    fill = float(array.metadata.fill_value or 0)
    is_masked = "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2
    if np.isnan(fill) or is_masked or fill in numbers_in(options.na_values + options.zero_values):
        return options
    if fill:
        notes.append(f"Read any cell with the array's fill value, {fill:.12g}, as missing.")
        packed = fill * array.attrs.get("scale_factor", 1.0) + array.attrs.get("add_offset", 0.0)
        return replace(options, na_values=(*options.na_values, packed))
    note = "The array's fill value is 0, so cells that were never written are read as zero."
    if array.nchunks_initialized < array.nchunks:
        cure = advise(
            "If no flow is truly zero, read them as missing with {na_values}.", na_values=[0]
        )
        notes.append(f"{note} Some chunks are not stored. " + cure)
    else:
        notes.append(Remark(note))
    return options


def _find_arrays(arrays: dict[str, Any], options: Options) -> tuple[Any, Any, list[Any]]:
    """Return the arrays of values, of times (or None), and of sources and targets (or neither)."""
    if len(options.time) > 1:
        raise SpecificationError("For Zarr, time names one array.")
    lists = [name for name, array in arrays.items() if array.ndim == 1]
    tables = [name for name, array in arrays.items() if array.ndim == 2]

    def find(option: str, key: Key | None, names: list[str], roles: Any) -> Any:
        if key is not None and key not in names:
            raise ReadError(
                Message(Keyword(option, key), f" names no {1 + (names is tables)}-D array of the ")
                + f"store.{nearest(key, names)} It holds {_listed(arrays)}."
            )
        found = [n for n in names if roles is None or roles_of(n) & roles] if key is None else [key]
        if len(found) > 1:
            listed = first_five(map(repr, found), len(found))
            raise ReadError(
                f"Several arrays could be the {option}: {listed}. "
                + Message("Choose one with ", Keyword(option), ".")
            )
        return arrays[str(found[0])] if found else None

    values = find("value", options.value, tables, None)
    if values is None or np.dtype(values.dtype).kind not in "fiub" or not all(values.shape):
        raise ReadError(
            f"The store needs a 2-D array of numbers, periods × edges; it holds {_listed(arrays)}."
        )
    time = find("time", next(iter(options.time), None), lists, TIME_ROLES)
    source = find("source", options.source, lists, {"source"})
    target = find("target", options.target, lists, {"target"})
    if (source is None) != (target is None):
        raise ReadError(
            f"The store names only one end of each edge; it holds {_listed(arrays)}. "
            + advise("Give {source} and {target}.")
        )
    return values, time, [] if source is None else [source, target]


def _listed(arrays: dict[str, Any]) -> str:
    described = (f"{name!r} {array.shape} of {array.dtype}" for name, array in arrays.items())
    return first_five(described, len(arrays)) or "no array"


def _dimensions(array: Any) -> list[Any]:
    stated = getattr(array.metadata, "dimension_names", None)
    return list(stated or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * array.ndim)


def _is_transposed(array: Any, time: Any, ends: list[Any]) -> bool:
    """Tell edges × periods from periods × edges: by the names of dimensions, else by length."""
    labels = [(0, time)] * (time is not None) + [(1, end) for end in ends]
    names = _dimensions(array)
    fitting = [
        flip
        for flip in (False, True)
        if all(label.shape[0] == array.shape[axis ^ flip] for axis, label in labels)
    ]
    if not fitting:
        lengths = ", ".join(f"{label.basename!r} has {label.shape[0]:,}" for _, label in labels)
        raise ReadError(
            f"The values have shape {array.shape}, but {lengths}. They need a time for each row, "
            "and a source and a target for each column."
        )
    flipped = bool(names[1] and roles_of(names[1]) & TIME_ROLES) or any(
        names[1 - axis] and _dimensions(label) == [names[1 - axis]] for axis, label in labels
    )
    return flipped if len(fitting) == 2 else fitting[0]


def _periods(time: Any, count: int, options: Options, notes: list[str]) -> tuple[pd.Index, Ints]:
    if time is None:
        return pd.RangeIndex(count, name="period"), np.arange(count)

    def where(row: int) -> str:
        return f"position {row} of {time.basename!r}"

    coded = _times(time)
    if (undated := undated_rows(coded)).any():
        row = int(undated.argmax())
        raise ReadError(f"In {where(row)}, {quoted(coded.text(row))} is not a date or period.")
    periods = read_periods(coded, time.basename, where, options, notes)
    positions = periods.positions[coded.codes]
    if (repeated := pd.Index(positions).duplicated()).any():
        row = int(repeated.argmax())
        period = period_text(periods.index[positions[row]])
        raise ReadError(f"The period {period} is given again in {where(row)}. Keep one.")
    rows = np.full(len(periods.index), -1)
    rows[positions] = np.arange(count)
    return periods.index, rows


def _times(time: Any) -> Coded:
    """Read dates, text, numbers, or xarray's counts such as "days since 2020-01-01"."""
    cells = time[:]
    if since := _SINCE.fullmatch(str(time.attrs.get("units", "")).strip()):
        if (calendar := time.attrs.get("calendar", "standard")) not in _CALENDARS:
            raise ReadError(f"The times follow the calendar {calendar!r}. Store ordinary dates.")
        cells = pd.Timestamp(since[2]) + pd.to_timedelta(cells, unit=since[1])
    elif cells.dtype.kind != "M":
        return code_objects(cells.tolist())
    return Coded(np.arange(len(cells), dtype=np.int32), pd.DatetimeIndex(cells))


def _edges(ends: list[Any], count: int, notes: list[str]) -> tuple[pd.Index, Ints | None]:
    """Return the sorted edges, and where each is stored unless they are stored so."""
    if not ends:
        return pd.RangeIndex(count), None
    columns = []
    for end in ends:
        cells = end[:]
        columns.append(code_pandas(cells if cells.dtype.kind in "iuf" else cells.astype(object)))
        if (blank := columns[-1].rows_where(lambda cell: not cell)).any():
            raise ReadError(f"Position {blank.argmax()} of {end.basename!r} is empty. Name it.")
    edges, edge = number_edges(columns[0], columns[1], notes)
    if len(edges) < count:
        at = int(pd.Index(edge).duplicated().argmax())
        raise ReadError(
            f"The edge {edges.name(int(edge[at]))} is given again in position {at}. Keep one."
        )
    return edges.columns(), None if (np.diff(edge) == 1).all() else np.argsort(edge)


def _unpacked(raw: Any, array: Any) -> Floats:
    """Return stored numbers as floats, undoing xarray's mask, scale and offset."""
    attrs = array.attrs
    masks = [attrs.get("_FillValue"), attrs.get("missing_value")]
    if "_ARRAY_DIMENSIONS" in attrs and array.metadata.zarr_format == 2:
        masks.append(array.metadata.fill_value)
    values: Floats = np.require(raw, np.float64, "W")
    for mask in masks:
        # In format 3, xarray writes a float's mask as the base64 of a double.
        mask = np.frombuffer(base64.b64decode(mask), "<f8") if isinstance(mask, str) else mask
        if mask is not None and not np.isnan(mask).all():
            values[np.isin(raw, np.asarray(mask).astype(raw.dtype))] = np.nan
    if "scale_factor" in attrs or "add_offset" in attrs:
        values *= attrs.get("scale_factor", 1.0)
        values += attrs.get("add_offset", 0.0)
    return values
