"""Open a path, a file object or a frame as tables, going by content and not by extension."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge.errors import GNAREdgeError, InputTypeError, ReadError, SpecificationError
from gnaredge.io._csv import Delimited
from gnaredge.io._decoding import require_room, to_utf8, unpack
from gnaredge.io._options import Key, Options
from gnaredge.io._tables import Columnar, Frame, Sheet, Table
from gnaredge.lazy import is_lazy, refuse_lazy

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COLUMNAR = {b"PAR1": "parquet", b"ARROW1": "feather"}
_OTHER_FORMATS = {
    rb"\s*<(?:!doctype|html|\?xml|table)": "HTML or XML, perhaps a web page saved by mistake",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"%PDF": "a PDF",
    rb"<stata_dta>": "a Stata file",
}
_EXTENT = re.compile(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"')
_BYTES_PER_CELL = 48


def open_tables(data: object, options: Options, notes: list[str]) -> list[Table]:
    """Return the tables in `data`: the sheets of a workbook, and otherwise one."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return _single(Frame(data), options)
    if isinstance(data, pa.Table):
        return _single(_columnar(data), options)
    if isinstance(data, str | os.PathLike):
        path = local_path(data)
        with _opening(path):
            if kind := _columnar_format(path):
                return _single(_columnar(path, kind), options)
            require_room(path.stat().st_size)
            contents = path.read_bytes()
    elif hasattr(data, "read"):
        with _opening(getattr(data, "name", "the file")):
            contents = data.read()
        if isinstance(contents, str):
            return _text(to_utf8(contents.encode(errors="replace"), "utf-8", notes), options)
    elif is_lazy(data):
        refuse_lazy(data)
    else:
        raise InputTypeError(
            f"read_flows takes a path, an open file or a pandas DataFrame; got "
            f"{type(data).__name__}."
            + " Convert it with .to_pandas()."
            * hasattr(data, "to_pandas")
        )
    return _from_bytes(unpack(bytes(contents)), options, notes)


def open_parquet(path: Path, options: Options) -> list[Table] | None:
    """Return the table in a Parquet file or folder, or None for any other format, unread."""
    with _opening(path):
        path.stat()
        if _columnar_format(path) != "parquet":
            return None
        return _single(_columnar(path, "parquet"), options)


def _from_bytes(contents: bytes, options: Options, notes: list[str]) -> list[Table]:
    if contents.startswith(_WORKBOOKS):
        return _sheets(contents, options, notes)
    if contents.startswith(b"PAR1"):
        from pyarrow import parquet

        with damage_reported("Parquet file"):
            return _single(_columnar(parquet.read_table(pa.BufferReader(contents))), options)
    return _text(to_utf8(contents, options.encoding, notes), options)


def _text(contents: bytes, options: Options) -> list[Table]:
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, contents[:200], re.IGNORECASE):
            raise ReadError(
                f"The file is {name}. read_flows reads CSV, workbooks, Parquet and Zarr; load "
                "other formats with pandas, and pass the frame."
            )
    return _single(Delimited(contents, options.sep, options.header or 0), options)


def _single(table: Table, options: Options) -> list[Table]:
    if options.sheet:
        raise SpecificationError("sheet= applies to workbooks only. Leave it out.")
    if table.has_names and (options.header is not None or options.headless):
        raise SpecificationError("header= applies to text files and workbooks only. Leave it out.")
    return [table]


def local_path(data: Any) -> Path:
    """Return a path, refusing a URL or the text of a table."""
    name = os.fsdecode(data)
    if _URL.match(name):
        raise ReadError(f"{name!r} is a URL; read_flows reads local files. Download it first.")
    if "\n" in name:
        raise ReadError("The path holds a line break. To read text, wrap it in io.StringIO.")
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


@contextmanager
def damage_reported(what: str) -> Iterator[None]:
    """Turn whatever a parser of a binary format raises into one of our errors."""
    try:
        yield
    except (GNAREdgeError, MemoryError, Warning):
        raise
    except BaseException as error:
        # A panic in calamine's Rust code is not an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise ReadError(
            f"The {what} cannot be read ({error}). It may be damaged or locked by a password: "
            "save it again."
        ) from error


def _columnar_format(path: Path) -> str | None:
    if path.is_dir():
        if next(path.rglob("*.parquet"), None) is None:
            raise ReadError(f"{str(path)!r} is a folder without Parquet files. Name one file.")
        return "parquet"
    if not path.is_file():  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        start = file.read(8)
    return next((kind for magic, kind in _COLUMNAR.items() if start.startswith(magic)), None)


def _columnar(source: Any, kind: str | None = None) -> Columnar:
    from pyarrow import dataset, fs

    with damage_reported("Parquet or Arrow table"):
        if kind is None:
            return Columnar(dataset.dataset(source))
        parts = "hive" if source.is_dir() else None
        where = {"filesystem": fs.LocalFileSystem(), "partitioning": parts}
        return Columnar(dataset.dataset(str(source.resolve()), format=kind, **where))


def _sheets(contents: bytes, options: Options, notes: list[str]) -> list[Table]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with damage_reported("workbook"):
        _require_small_sheets(contents)
        book = CalamineWorkbook.from_filelike(io.BytesIO(contents))
        names = list(dict.fromkeys(_sheet_name(key, book.sheet_names) for key in options.sheet))
        for sheet in [] if names else book.sheets_metadata:
            if sheet.visible != SheetVisibleEnum.Visible:
                notes.append(f"Skipped the hidden sheet {sheet.name!r}.")
            elif sheet.typ == SheetTypeEnum.WorkSheet:
                names.append(sheet.name)
        if not names:
            raise ReadError("The workbook has no visible worksheet. Name a hidden one with sheet=.")
        return [_sheet(book.get_sheet_by_name(name), options.header or 0) for name in names]


def _require_small_sheets(contents: bytes) -> None:
    """One stray cell far from the table would have calamine allocate all that lies between."""
    if not contents.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        require_room(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as member:
                extent = _EXTENT.search(member.read(4096))
            if extent:
                width = sum((letter - 64) * 26**i for i, letter in enumerate(extent[1][::-1]))
                require_memory(
                    _BYTES_PER_CELL * width * int(extent[2]),
                    f"A sheet that reaches cell {(extent[1] + extent[2]).decode()}",
                    "Delete the rows and columns beyond the table, or save it as CSV.",
                )


def _sheet_name(key: Key, names: list[str]) -> str:
    if isinstance(key, int) and key < len(names):
        return names[key]
    for name in sorted(names, key=lambda name: name != key):
        if name.strip().lower() == str(key).strip().lower():
            return name
    raise ReadError(
        f"There is no sheet {key!r}.{nearest(key, names)} The sheets, from position 0, are "
        f"{first_five(map(repr, names), len(names))}."
    )


def _sheet(sheet: Any, skip: int) -> Sheet:
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    # Older releases of calamine do not tell of merged cells, which then read as empty.
    return Sheet(sheet.name, rows, getattr(sheet, "merged_cell_ranges", None) or [], skip)
