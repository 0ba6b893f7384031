"""`read_flows`: open tables, find their layout, melt them into records, parse and pivot."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
import pandas as pd
from tqdm import tqdm

from gnaredge._tools.advice import Message, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import counted, flag
from gnaredge._tools.limits import require_memory
from gnaredge.errors import ReadWarning, UnsupportedError
from gnaredge.io._cells import to_text
from gnaredge.io._checks import Remark, note_direction, note_imports
from gnaredge.io._edge_index import number_edges
from gnaredge.io._edge_list import listed_layout
from gnaredge.io._find_layouts import find_layouts
from gnaredge.io._layout import Layout
from gnaredge.io._numbers import marks_in_single, read_numbers
from gnaredge.io._open import local_path, open_parquet, open_tables
from gnaredge.io._options import Options, check_options
from gnaredge.io._parquet import Columnar
from gnaredge.io._periods import other_lengths, read_periods
from gnaredge.io._pivot import ParsedRecords, pivot_to_frame
from gnaredge.io._records import Records, Selection, condensed, no_numbers, no_records, read_records
from gnaredge.io._table import TEXT_RECORD_BYTES, damage_reported
from gnaredge.io._zarr import is_zarr, read_zarr
from gnaredge.lazy import LazyPanel, import_extra

_QUIET_SECONDS = 1.0
_RECORD_BYTES = 20  # Three codes and a value.


def read_flows(
    data: str | os.PathLike[str] | IO[Any] | pd.DataFrame | Iterable[Any],
    *,
    time: str | int | Sequence[str | int] | None = None,
    source: str | int | Sequence[str | int] | None = None,
    target: str | int | Sequence[str | int] | None = None,
    value: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    drop_nodes: str | int | Iterable[str | int] | None = None,
    layout: Literal["matrix"] | None = None,
    edge_list: Any = None,
    sheet: str | int | Sequence[str | int] | None = None,
    header: int | Literal[False] | None = None,
    sep: str | None = None,
    arrow: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    zero_values: str | float | Sequence[str | float] | None = None,
    absent: Literal["missing", "zero"] = "missing",
    repeats: Literal["error", "sum", "count"] = "error",
    directed: bool = True,
    freq: str | None = None,
    lazy: bool = False,
    progress: bool | None = None,
) -> Any:
    """Read a table of flows as one row per period and one column per edge.

    The table may be long (a row per edge and period), wide (a column per edge), have its periods
    across the columns, or be origin-by-destination matrices. What is not given is detected; what
    cannot be is an error that names the option to give.

    Parameters
    ----------
    data : path, file object, DataFrame or list
        A local CSV or other delimited text file (compressed or not), a workbook, a Stata file,
        Parquet or Zarr, or a pandas, polars or Arrow table. The files of a list, a folder, a
        pattern such as ``"flows_*.csv"`` or a zip are read as one table.
    time : str, int or list, optional
        The column of periods, by name or by position from 0, or the columns that make a date,
        such as ``["year", "month"]``.
    source, target : str, int or list, optional
        The columns of the two nodes. A node may take several, as in ``["state", "county"]``,
        whose cells are joined by "_".
    value : str or int, optional
        The column of the values, or the stem of columns such as ``flow2019`` and ``flow2020``.
    where : dict, optional
        The rows to keep, as a cell or a list of cells for each column, such as
        ``{"unit": "EUR", "flow": [1, 2]}``.
    drop_nodes : str, int or list, optional
        Nodes whose edges are left out, such as "World".
    layout : {"matrix"}, optional
        Read matrices even if their row and column labels do not agree. Their rows are the sources,
        unless the corner cell says otherwise or `target` names the column of their labels.
    edge_list : path, DataFrame, list of pairs or graph, optional
        The edge of each row, when `data` is a matrix of edges × periods, as in the authors' R code.
    sheet : str, int or list, optional
        The sheets to read. By default, every visible sheet that holds flows.
    header : int or False, optional
        The row of the column names, counting from 0, or False if there is none.
    sep : str, optional
        The character between the cells of a text file.
    arrow : str, optional
        What lies between the nodes in the name of an edge, such as ``"_"`` for ``A_B``.
    encoding : str, optional
        The encoding of a text file.
    dayfirst : bool, optional
        Whether 01/02/2022 is 1 February. By default the other dates must settle it.
    decimal : {".", ","}, optional
        The decimal mark. By default the values must settle it.
    na_values, zero_values : str, number or list, optional
        Value cells to read as missing, besides the usual marks, and cells to read as zero.
        With ``""`` in `na_values`, rows with an empty node are skipped.
    absent : {"missing", "zero"}, default "missing"
        The value of an edge in a period for which it has no row.
    repeats : {"error", "sum", "count"}, default "error"
        What to do with several rows for one edge and time. "error" drops a row that repeats the
        value and refuses one that differs; "sum" adds every row; "count" counts the rows, and
        needs no column of values.
    directed : bool, default True
        If False, (b, a) is added to (a, b).
    freq : str, optional
        Add the records up by "min", "h", "D", "W", "M", "Q" or "Y". Periods are labelled by their
        start.
    lazy : bool, default False
        Leave long Parquet or Zarr on disk, for `GNAREdge` to read in blocks of periods on Dask.
    progress : bool, optional
        Show progress on standard error. By default, only on a terminal and for long work.

    Returns
    -------
    DataFrame
        Float values, with a regular index and sorted (source, target) columns. ``attrs["notes"]``
        lists what was skipped, assumed or read as missing, and ends with one cell that shows the
        direction; ``attrs["directed"]`` is False if directions were merged. With `lazy`, a panel
        with the same `index`, `columns`, `shape` and `attrs`, whose `values` are a Dask array and
        whose `compute()` gives the frame.

    Raises
    ------
    ReadError
        If the table is unreadable or ambiguous.
    LimitError
        If the file or the panel would pass the memory budget.

    Warns
    -----
    ReadWarning
        Once, with all the notes, if anything was skipped or assumed.

    Notes
    -----
    A file's contents decide its format. Text may be compressed by gzip, bzip2, xz, zstd or zip, and
    may be UTF-8, UTF-16 or Windows-1252. Workbooks are xlsx, xlsm, xlsb, xls or ods. Among several
    files, those without flows are skipped with a note.

    The header is sought in the first 300 rows, and may span four. Titles, footers, totals, a row of
    units and margins of error are skipped. In a matrix, empty cells count as absent rows, and a
    diagonal of zeros is dropped. Of years beside quarters or months, the finest are read, unless
    `freq` names the others. Messages count rows from 1.

    Nodes are found by words such as from, origin and exporter, or else are the two columns of text.
    Their labels become integers only if nothing is lost, so ``01``, ``1`` and ``NA`` are three
    nodes. Rows with a suppressed node, such as ``[c]``, are skipped. The value is the column called
    Value, or the one numeric column left.

    Periods such as ``2022-01-31``, ``20220131``, ``202201``, ``2022M01``, ``Jan-22``, ``2022 Q1``,
    ``2022H1`` and ``2022-W05`` become dates, as do Excel's day numbers and Unix times. Years, split
    years such as ``2022-23`` and counts stay integers. Two-digit years mean 1950 to 2049. Months
    and node words may be English, Dutch, French, German, Italian, Portuguese or Spanish. Skipped
    periods are filled in; without `freq` there may be 12 of them, or twice as many as have data. A
    date further from the others than they span is refused as mistyped.

    Numbers may have thousands separators, one currency sign, brackets for negatives and flags such
    as ``[p]``. Marks such as ``..``, ``:``, ``-``, ``x`` and ``n/a`` are missing, ``nil`` is zero,
    and other text is an error. Where SDMX's ``UNIT_MULT`` varies, the values are brought to the
    smallest multiplier. A sum with a missing part is missing. Unless ``absent="zero"``, so is a
    year that lacks a month, or an undirected edge that lacks one of its usual directions.

    Against the memory budget, each cell of the panel counts 12 bytes, or 48 if undirected. A text
    file or workbook counts its unpacked size, and reading it takes a few times more.

    Examples
    --------
    >>> import io
    >>> import gnaredge
    >>> text = '''Month;Payer;Payee;Value
    ... Jan 2024;A;B;1.200,5
    ... Jan 2024;B;A;310
    ... Feb 2024;A;B;1.340,0
    ... Feb 2024;B;A;295'''
    >>> gnaredge.read_flows(io.StringIO(text))
    source           A      B
    target           B      A
    period
    2024-01-01  1200.5  310.0
    2024-02-01  1340.0  295.0
    """
    options = check_options(**locals())
    return read_with_layouts(data, options, flag("lazy", lazy), progress)[0]


def read_with_layouts(
    data: Any, options: Options, lazy: bool = False, progress: bool | None = None
) -> tuple[Any, list[Layout], list[str]]:
    """Return the flows, the layout of each table, and the notes."""
    notes: list[str] = []
    layouts: list[Layout] = []
    if lazy:
        import_extra("dask.array", "lazy=True")
    path = local_path(data) if isinstance(data, str | os.PathLike) else None
    selection = Selection(options)
    frame: Any
    with _progress_bar(progress) as bar:
        if path is not None and is_zarr(path):
            frame = read_zarr(path, options, notes, lazy)
        elif lazy:
            frame, layouts = _read_lazily(path, options, selection, notes, bar)
        else:
            layouts = _layouts(data, options, notes)
            bar.update()
            frame = pivot_to_frame(_read(layouts, options, selection, notes, bar), options, notes)
            frame = _without_empty_edges(frame, notes) if layouts[0].matrix else frame
            bar.update()
    if not lazy:
        note_direction(frame.to_numpy(), frame.index, frame.columns, options.directed, notes)
    if not options.directed:
        frame.attrs["directed"] = False
    elif layouts:
        kinds = {key: list(map(to_text, cells)) for key, cells in options.where} | selection.kinds
        name = path.name if path is not None and not path.is_dir() else ""
        note_imports(layouts, kinds, name, notes)
    notes = condensed(notes, 3, " Likewise in other sheets or files.")
    notes.sort(key=lambda note: note.startswith("Direction:"))
    if notes:
        frame.attrs["notes"] = list(map(str, notes))
    if not all(isinstance(note, Remark) for note in notes):
        warn(Message("While reading:", *("\n- " + note for note in notes)), ReadWarning)
    return frame, layouts, notes


def _progress_bar(progress: bool | None) -> Any:
    shown = sys.stderr is not None and sys.stderr.isatty()
    if progress is not None:
        shown = flag("progress", progress)
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(total=5, desc="Reading", unit="step", disable=not shown, delay=delay, leave=False)


def _read_lazily(
    path: Path | None, options: Options, selection: Selection, notes: list[str], bar: Any
) -> tuple[LazyPanel, list[Layout]]:
    from gnaredge.io._lazy_parquet import lazy_parquet

    table = None if path is None else open_parquet(path, options)
    if table is None:
        raise UnsupportedError(
            "lazy=True needs the path of Parquet or Zarr, from which Dask can read a few periods "
            "at a time. Convert the data to one of them, or leave lazy out."
        )
    layouts = find_layouts([table], options, notes)
    options = _for_stored_type(options, layouts)
    return lazy_parquet(layouts[0], options, selection, notes, bar), layouts


def _layouts(data: object, options: Options, notes: list[str]) -> list[Layout]:
    if options.edge_list is None:
        return find_layouts(open_tables(data, options, notes), options, notes)
    matrix = pd.DataFrame(data) if isinstance(data, np.ndarray) and data.ndim == 2 else data
    return [listed_layout(open_tables(matrix, options, notes), options, notes)]


def _for_stored_type(options: Options, layouts: list[Layout]) -> Options:
    marked = options.na_values or options.zero_values
    single = marked and any(layout.table.is_single(layout.values) for layout in layouts)
    return marks_in_single(options) if single else options


def _require_room(layouts: list[Layout]) -> None:
    """Refuse values that would pass the memory budget, before any row is read.

    A long table in memory or in a text file already takes more room than its records will.
    """
    stored = [x for x in layouts if isinstance(x.table, Columnar) or not x.is_long]
    count = sum(layout.table.count_rows() * max(len(layout.values), 1) for layout in stored)
    first = layouts[0]
    ready = first.is_long and len(layouts) == 1
    require_memory(
        count * (_RECORD_BYTES if first.table.has_names else TEXT_RECORD_BYTES),
        f"Reading {count:,} values",
        python(
            ("Give" if ready else "Store them as Zarr or long Parquet, and give")
            + " lazy=True, which reads Parquet in blocks.",
            "Split the data, or read them in Python, which can leave them on disk.",
        ),
    )


def _without_empty_edges(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop the cells of a matrix that are no edges: those never filled, and a diagonal of zeros."""
    values = frame.to_numpy()
    loops = np.equal(*(frame.columns.get_level_values(end) for end in (0, 1)))
    empty = np.isnan(values).all(axis=0)
    if (loops & ~empty).any() and not loops.all() and not np.nan_to_num(values[:, loops]).any():
        notes.append("Left out the diagonal, which holds only zeros.")
        empty |= loops
    if not empty.any():
        return frame
    kept = frame.loc[:, ~empty]
    return kept.set_axis(kept.columns.remove_unused_levels(), axis=1)


def _read(
    layouts: list[Layout], options: Options, selection: Selection, notes: list[str], bar: Any
) -> ParsedRecords:
    first = layouts[0]
    with damage_reported("Parquet file") if isinstance(first.table, Columnar) else nullcontext():
        _require_room(layouts)
        records = read_records(layouts, options, selection, notes)
    selection.check(notes)
    if (skipped := other_lengths(records.time, records.values, options.freq, notes)) is not None:
        records = records.keep(~skipped)
    if not len(records.values):
        raise no_records(notes)
    bar.update()
    periods = read_periods(
        records.time, first.time_name(), records.where, options, notes, first.table.is_stata
    )
    values = _read_values(records, layouts, _for_stored_type(options, layouts), notes)
    values = selection.in_one_multiplier(records, values)
    bar.update()
    edges, edge = number_edges(records.source, records.target, notes)
    bar.update()
    categories = records.categories
    return ParsedRecords(
        edges, edge, periods, records.time.codes, values, records.where, categories
    )


def _read_values(
    records: Records, layouts: list[Layout], options: Options, notes: list[str]
) -> Any:
    cells, table = records.values, layouts[0].table
    # Text in a frame or in Parquet is written by programs, which use a decimal point.
    sep = "," if all(x.table.has_names or x.table.sep == "," for x in layouts) else None
    values = read_numbers(cells, sep, records.where, options, notes)
    if np.isnan(values).all():
        raise no_numbers(records.where(0))
    if table.sheet is not None and cells.numbers is not None:
        # calamine shows #DIV/0! and its like as empty, so that no mark would report them.
        empty = ~cells.filled()
        if count := int(empty.sum()):
            notes.append(
                f"Read {counted(count, 'empty or error cell')} as missing, from "
                f"{records.where(int(empty.argmax()))}."
            )
    return values
