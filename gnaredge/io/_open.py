"""Open a path, a file object or a frame as tables, going by content and not by extension."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from gnaredge._tools.advice import advise
from gnaredge._tools.checks import nearest
from gnaredge.errors import GNAREdgeError, InputTypeError, ReadError, SpecificationError
from gnaredge.io._csv import Delimited
from gnaredge.io._dataframe import Frame
from gnaredge.io._decoding import decompress, to_utf8
from gnaredge.io._options import Options
from gnaredge.io._parquet import columnar_format, open_columnar
from gnaredge.io._table import Table, damage_reported, require_room
from gnaredge.io._workbook import open_sheets
from gnaredge.lazy import is_lazy, refuse_lazy

_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_FORMATS = {
    rb"\s*<(?:!doctype|html|\?xml|table)": "HTML or XML, perhaps a web page saved by mistake",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"%PDF": "a PDF",
    rb"<stata_dta>": "a Stata file",
}


def open_tables(data: object, options: Options, notes: list[str]) -> list[Table]:
    """Return the tables in `data`: the sheets of a workbook, and otherwise one."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return _only_table(Frame(data), options)
    if isinstance(data, pa.Table):
        return _only_table(open_columnar(data), options)
    if isinstance(data, str | os.PathLike):
        path = local_path(data)
        with _opening(path):
            if kind := columnar_format(path):
                return _only_table(open_columnar(path, kind), options)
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
    return _from_bytes(decompress(bytes(contents)), options, notes)


def open_parquet(path: Path, options: Options) -> list[Table] | None:
    """Return the table in a Parquet file or folder, or None for any other format, unread."""
    with _opening(path):
        path.stat()
        if columnar_format(path) != "parquet":
            return None
        return _only_table(open_columnar(path, "parquet"), options)


def _from_bytes(contents: bytes, options: Options, notes: list[str]) -> list[Table]:
    if contents.startswith(_WORKBOOKS):
        return open_sheets(contents, options, notes)
    if contents.startswith(b"PAR1"):
        from pyarrow import parquet

        with damage_reported("Parquet file"):
            return _only_table(
                open_columnar(parquet.read_table(pa.BufferReader(contents))), options
            )
    return _text(to_utf8(contents, options.encoding, notes), options)


def _text(contents: bytes, options: Options) -> list[Table]:
    for start, name in _OTHER_FORMATS.items():
        if re.match(start, contents[:200], re.IGNORECASE):
            raise ReadError(
                f"The file is {name}. read_flows reads CSV, workbooks, Parquet and Zarr; load "
                "other formats with pandas, and pass the frame."
            )
    return _only_table(Delimited(contents, options.sep, options.header or 0), options)


def _only_table(table: Table, options: Options) -> list[Table]:
    if options.sheet:
        raise SpecificationError(advise("{sheet} applies to workbooks only. Leave it out."))
    if table.has_names and (options.header is not None or options.headless):
        raise SpecificationError(
            advise("{header} applies to text files and workbooks only. Leave it out.")
        )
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
