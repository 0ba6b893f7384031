"""Open a path, a file object or a frame as tables, going by content and not by extension."""

import glob
import io
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gnaredge._tools.advice import advise, message_of, python
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge.errors import GNAREdgeError, InputTypeError, ReadError, SpecificationError
from gnaredge.io._cells import Cells, code_pandas, join_cells, object_cells, to_text
from gnaredge.io._csv import Delimited
from gnaredge.io._decoding import decompress, to_utf8, zip_members
from gnaredge.io._options import Options
from gnaredge.io._parquet import columnar_format, open_columnar, open_parquet_folder
from gnaredge.io._stata import read_stata
from gnaredge.io._table import (
    IN_BLOCKS,
    TEXT_RECORD_BYTES,
    Body,
    Table,
    head_rows,
    require_room,
    row_from_zero,
    with_keys_apart,
)
from gnaredge.io._workbook import open_sheets
from gnaredge.lazy import is_lazy, refuse_lazy

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_MARKUP = {
    rb"(?i)\s*<(?:!doctype|html|\?xml|table)": "HTML or XML, perhaps a web page saved by mistake",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
}
_BINARY = {
    rb"%PDF": "a PDF",
    rb"RD[ABX][23]\n|[BX]\n\0\0\0[\2\3]": "R data (.RData or .rds)",
    rb"\$FL[23]@": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x89HDF|CDF[\1\2\5]": "HDF5 or netCDF",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\2-\5]": "a Python pickle",
    rb"SQLite format 3": "an SQLite database",
    rb"(?s).{8}DUCK@": "a DuckDB database",
    rb"(?s).{4}Standard (?:Jet|ACE) DB": "an Access database",
    rb"ORC[\0-\x1f]|Obj\x01": "ORC or Avro",
    rb"(?s)7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a 7z, RAR or tar archive, to be unpacked first",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
}
_HIDDEN = re.compile(r"(?:^|/)(?:\.|~\$|__MACOSX)")
_METADATA = re.compile(r"(?:^|/)_[^/=]*(?:/|$)")
_PARQUET_NAME = re.compile(r"\.(?:parquet|parq|pq)$", re.IGNORECASE)
_TABLE_NAME = re.compile(
    r"(?!(?:.*/)?(?:read_?me|licen[cs]e)[^/]*$)(?:.*/)?(?:[^./]+|.*\.(?:[ct]sv|txt|tab|dat|xls[xmb]?"
    r"|ods|dta|parquet|parq|pq|feather|arrow|gz|bz2|xz|zst|zip))",
    re.IGNORECASE,
)
# The files' bytes, their parsed columns and their records are all held at once.
_COPIES = 3
_MANY_COLUMNS = 100


def open_tables(data: object, options: Options, notes: list[str]) -> list[Table]:
    """Return the tables in `data`: one for each file, or for each sheet of a workbook."""
    return _Opener(options, notes).open(data)


class _Opener:
    """Opens files, and the files in folders and zips, keeping count of the bytes that they hold."""

    def __init__(self, options: Options, notes: list[str]) -> None:
        self.options, self.notes = options, notes
        self._held = self._depth = 0

    def open(self, data: Any) -> list[Table]:
        if type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
            data = data.lazy().collect().to_arrow()
        if isinstance(data, pd.Series):
            data = data.to_frame("value" if data.name is None else data.name)
        if isinstance(data, pd.DataFrame):
            return _only_table(Frame(data), self.options)
        if isinstance(data, pa.Table):
            return _only_table(open_columnar(data), self.options)
        if isinstance(data, str | os.PathLike):
            return self._path(local_path(data))
        if hasattr(data, "read"):
            with _opening(getattr(data, "name", "the file")):
                contents = data.read()
            if isinstance(contents, str):
                return self._text(to_utf8(contents.encode(errors="replace"), "utf-8", self.notes))
            return self._bytes(bytes(contents))
        if is_lazy(data):
            refuse_lazy(data)
        if isinstance(data, list | tuple | Iterator):
            items = list(data)
            if all(isinstance(item, str | os.PathLike) for item in items):
                return self._paths(list(map(local_path, items)))
            if all(hasattr(item, "read") or hasattr(item, "columns") for item in items):
                names = (_item_name(item, number) for number, item in enumerate(items))
                openers = ((0, partial(self.open, item)) for item in items)
                return self._several(dict(zip(names, openers, strict=True)))
        raise InputTypeError(
            "read_flows takes a path, an open file, a pandas, polars or Arrow table, or a list of "
            f"them; got {type(data).__name__}."
            + " Convert it with .to_pandas()."
            * hasattr(data, "to_pandas")
        )

    def _path(self, path: Path) -> list[Table]:
        with _opening(path):
            if not path.exists() and (found := glob.glob(str(path), recursive=True)):
                return self._paths(sorted(map(Path, found)))
            if path.is_dir():
                return self._folder(path)
            if kind := _format_of(path):
                return _only_table(open_columnar(path, kind), self.options)
            require_room(path.stat().st_size)
            contents = path.read_bytes()
        return self._bytes(contents)

    def _paths(self, paths: list[Path]) -> list[Table]:
        if not paths:
            raise ReadError("The list of files is empty.")
        paths = [Path(os.path.abspath(path)) for path in paths]
        if len(set(paths)) < len(paths):
            raise ReadError("The list names a file twice. Name each once.")
        root = os.path.commonpath([path.parent for path in paths])
        return self._several({p.relative_to(root).as_posix(): self._unopened(p) for p in paths})

    def _unopened(self, path: Path) -> tuple[int, Callable[[], list[Table]]]:
        size = path.stat().st_size if path.is_file() and not _format_of(path) else 0
        return size, partial(self._path, path)

    def _folder(self, folder: Path) -> list[Table]:
        names = _files_in(folder)
        if parquet := _parquet_files(folder, names):
            return _only_table(open_parquet_folder(folder, parquet), self.options)
        names = self._tables_among(names, f"The folder {str(folder)!r}")
        return self._several({name: self._unopened(folder / name) for name in names})

    def _tables_among(self, names: list[str], holder: str) -> list[str]:
        tables = sorted(filter(_TABLE_NAME.fullmatch, names))
        others = sorted(set(names) - set(tables))
        listed = first_five(map(repr, others), len(others))
        if not tables:
            raise ReadError(f"{holder} holds no table" + f", only {listed}" * bool(others) + ".")
        if others:
            self.notes.append(f"Skipped other files: {listed}.")
        return tables

    def _several(self, files: dict[str, tuple[int, Callable[[], list[Table]]]]) -> list[Table]:
        """Open files, each given by its size and a way to open it."""
        total = sum(size for size, _ in files.values())
        self._require_room(_COPIES * (self._held + total))
        tables, opened, cells = [], 0, 0
        self._depth += 1
        for name, (size, open_file) in files.items():
            try:
                found = open_file()
            except ReadError as error:
                raise ReadError(f"In file {name!r}: " + message_of(error)) from error
            for table in found:
                table.file = name if table.file is None else f"{name}/{table.file}"
                if (width := max(map(len, table.head), default=0)) > _MANY_COLUMNS:
                    cells += width * table.count_rows()
            tables += found
            # Opening wide tables is slow, so those that are open speak for the rest.
            opened += size
            self._require_room(TEXT_RECORD_BYTES * cells * (total / opened if opened else 1))
        self._depth -= 1
        return tables

    def _require_room(self, size: float) -> None:
        way_out = "Read fewer at a time, or save them as Parquet" + IN_BLOCKS
        require_memory(size, "Reading these files", way_out)

    def _bytes(self, contents: bytes) -> list[Table]:
        contents = decompress(contents)
        if (members := zip_members(contents)) is not None:
            return self._zip(members)
        self._held += len(contents)
        if self._depth:
            self._require_room(_COPIES * self._held)
        if contents.startswith(_WORKBOOKS):
            return list(map(with_keys_apart, open_sheets(contents, self.options, self.notes)))
        if kind := columnar_format(contents):
            return _only_table(open_columnar(contents, kind), self.options)
        if _STATA.match(contents):
            require_room(_COPIES * len(contents))
            table = Frame(read_stata(contents, self.options, self.notes))
            table.is_stata = True
            return _only_table(table, self.options)
        _refuse_formats(contents, _BINARY)
        return self._text(to_utf8(contents, self.options.encoding, self.notes))

    def _zip(self, members: dict[str, tuple[int, Callable[[], bytes]]]) -> list[Table]:
        if self._depth > 3:
            raise ReadError("The zip archives lie too deep within each other. Unpack them.")

        def opened(name: str) -> list[Table]:
            return self._bytes(members[name][1]())

        names = [name for name in members if not _HIDDEN.search(name)]
        if len(names) == 1 and not names[0].lower().endswith(".zip"):
            return opened(names[0])
        names = self._tables_among(names, "The zip archive")
        return self._several({name: (members[name][0], partial(opened, name)) for name in names})

    def _text(self, contents: bytes) -> list[Table]:
        _refuse_formats(contents, _MARKUP)
        options = self.options
        return _only_table(Delimited(contents, options.sep, options.header or 0), options)


def open_parquet(path: Path, options: Options) -> Table | None:
    """Return the table in a Parquet file or folder, or None for any other format, unread."""
    with _opening(path):
        path.stat()
        if path.is_dir() and (names := _parquet_files(path, _files_in(path))):
            table = open_parquet_folder(path, names)
        elif _format_of(path) == "parquet":
            table = open_columnar(path, "parquet")
        else:
            return None
    _only_table(table, options)
    return table


def _item_name(item: object, number: int) -> str:
    name = getattr(item, "name", None) if isinstance(item, io.IOBase) else None
    return f"item {number}" + (f", called {Path(name).name}" if isinstance(name, str) else "")


def _files_in(folder: Path) -> list[str]:
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(name for name in names if not _HIDDEN.search(name))


def _parquet_files(folder: Path, names: list[str]) -> list[str]:
    names = [name for name in names if not _METADATA.search(name)]
    return [n for n in names if _PARQUET_NAME.search(n) or _format_of(folder / n) == "parquet"]


def _format_of(path: Path) -> str | None:
    if not path.is_file():  # a pipe can be read only once
        return None
    with _opening(path), path.open("rb") as file:
        return columnar_format(file.read(8))


def _refuse_formats(contents: bytes, formats: dict[bytes, str]) -> None:
    for start, name in formats.items():
        if re.match(start, contents[:300]):
            raise ReadError(
                f"The file is {name}. gnaredge reads CSV, workbooks, Stata, Parquet and Zarr; "
                "save it as one of them"
                + python(", or load it with pandas and pass the frame")
                + "."
            )


def _only_table(table: Table, options: Options) -> list[Table]:
    if options.sheet:
        raise SpecificationError(advise("{sheet} applies to workbooks only. Leave it out."))
    if table.has_names and (options.header is not None or options.headless):
        raise SpecificationError(
            advise("{header} applies to text files and workbooks only. Leave it out.")
        )
    return [with_keys_apart(table)]


def local_path(data: Any) -> Path:
    """Return a path, refusing a URL or the text of a table."""
    name = os.fsdecode(data)
    if _URL.match(name):
        raise ReadError(f"{name!r} is a URL; gnaredge reads local files. Download it first.")
    if "\n" in name:
        raise ReadError(
            "The path holds a line break." + python(" To read text, wrap it in io.StringIO.")
        )
    return Path(os.path.expanduser(name))


@contextmanager
def _opening(path: object) -> Iterator[None]:
    try:
        yield
    except GNAREdgeError:
        raise
    except FileNotFoundError as error:
        file = Path(str(path))
        beside = os.listdir(file.parent)[:2000] if os.access(file.parent, os.R_OK) else []
        raise ReadError(f"There is no file {str(path)!r}.{nearest(file.name, beside)}") from error
    except (OSError, ValueError) as error:
        raise ReadError(f"Cannot read {str(path)!r}: {error}.") from error


class Frame(Table):
    """A pandas frame. Its index counts as leading columns, unless it only numbers the rows."""

    has_names = True

    def __init__(self, frame: pd.DataFrame) -> None:
        if frame.columns.nlevels > 2:
            raise ReadError(
                f"The columns have {frame.columns.nlevels} levels; edges need two, source and "
                "target. Select one value, as in df['value']."
            )
        index = frame.index
        numbering = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
        self._frame = frame
        self._levels = [] if numbering else list(map(index.get_level_values, range(index.nlevels)))
        swapped = list(frame.columns.names) == ["target", "source"]
        columns = frame.columns.swaplevel() if swapped else frame.columns
        names = [level.name for level in self._levels] + list(map(_label, columns))
        top = frame.iloc[: head_rows(len(names))]
        rows = zip(*self._levels, top.to_numpy(dtype=object).tolist(), strict=False)
        self.head = [list(map(to_text, names))]
        self.head += [[to_text(cell) for cell in (*row[:-1], *row[-1])] for row in rows]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        coded = {key: code_pandas(self._column(key)) for key in keys}
        lead = len(self._levels)
        if min(values, default=lead) >= lead:
            block = self._frame.iloc[:, [column - lead for column in values]]
            if all(dtype.kind in "fiu" for dtype in set(block.dtypes)):
                stacked = block.to_numpy(dtype=float, na_value=np.nan).T.ravel()
                return Body(coded, Cells(numbers=stacked), row_from_zero)
        return Body(
            coded, join_cells([_pandas_cells(self._column(c)) for c in values]), row_from_zero
        )

    def count_rows(self) -> int:
        return len(self._frame)

    def is_single(self, columns: list[int]) -> bool:
        kinds = [level.dtype for level in self._levels] + list(self._frame.dtypes)
        return any(str(kinds[c]).lower() in ("float32", "float[pyarrow]") for c in columns)

    def _column(self, position: int) -> Any:
        if position < 0:
            return self._frame.index
        lead = len(self._levels)
        return self._levels[position] if position < lead else self._frame.iloc[:, position - lead]


def _label(label: object) -> object:
    if not isinstance(label, tuple):
        return label
    parts = tuple(map(to_text, label))
    # reset_index() pads a column's name to two levels.
    return parts[0] if parts[1:] == ("",) else repr(parts)


def _pandas_cells(column: Any) -> Cells:
    if column.dtype.kind in "fiu":
        return Cells(numbers=column.to_numpy(dtype=float, na_value=np.nan))
    return object_cells(column.tolist())
