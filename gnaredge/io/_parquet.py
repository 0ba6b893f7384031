"""Parquet files and folders, Feather files and Arrow tables."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    code_arrow,
    code_pandas,
    join_cells,
    object_cells,
    to_text,
)
from gnaredge.io._table import Body, Table, damage_reported, head_rows, row_from_zero

_COLUMNAR = {b"PAR1": "parquet", b"ARROW1": "feather"}


class Columnar(Table):
    """A `pyarrow.dataset.Dataset`, such as a Parquet file. Only the chosen columns are read."""

    has_names = True
    _first_row = 0

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self._fields, names = list(dataset.schema), dataset.schema.names
        top = dataset.head(head_rows(len(self._fields)))
        columns = [_as_objects(*pair) for pair in zip(top.columns, self._fields, strict=True)]
        self.head = [["" if n.startswith("__index_level_") else to_text(n) for n in names]]
        self.head += [list(map(to_text, row)) for row in zip(*columns, strict=True)]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        coded = {key: self._key(key) if key >= 0 else self._numbering() for key in keys}
        table = self._columns([self._fields[column].name for column in values])
        cells, first = join_cells(list(map(_arrow_cells, table.columns))), self._first_row
        return Body(coded, cells, lambda row: row_from_zero(first + row))

    def _columns(self, names: list[str]) -> Any:
        return self.dataset.to_table(columns=names)

    def _key(self, key: int) -> Coded:
        field = self._fields[key]
        column = self._columns([field.name]).column(0)
        periods = _pandas_periods(column, field)
        coded = code_arrow(column) if periods is None else code_pandas(periods)
        # A stored dictionary may hold categories that no row has.
        return coded.keep(np.ones(len(coded.codes), bool))

    def _numbering(self) -> Coded:
        rows = pd.RangeIndex(self.dataset.count_rows())
        for index in (self.dataset.schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, dict):
                stored = pd.RangeIndex(index["start"], index["stop"], index["step"])
                rows = stored if len(stored) == len(rows) else rows
        return code_pandas(rows)


class Batch(Columnar):
    """Some columns of the rows of a dataset from `first_row` on. Its layout is already known."""

    def __init__(self, schema: Any, rows: Any, first_row: int) -> None:
        self._fields, self._rows, self._first_row = list(schema), rows, first_row

    def _columns(self, names: list[str]) -> Any:
        return pa.Table.from_batches([self._rows.select(names)])


def _pandas_periods(column: Any, field: Any) -> pd.Index | None:
    """Return a column of pandas periods, whether or not pandas has told Arrow of its type."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return pd.Index(column.to_pandas())
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") != b"pandas.period":
        return None
    freq = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return pd.PeriodIndex.from_ordinals(column.fill_null(pd.NaT.value).to_numpy(), freq=freq)


def _as_objects(column: Any, field: Any) -> list[Any]:
    periods = _pandas_periods(column, field)
    return list(column.to_pylist() if periods is None else periods)


def _arrow_cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Cells(numbers=column.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_decimal(kind):  # Arrow's direct cast can be off in the last digit
        return Cells(numbers=column.cast(pa.string()).cast(pa.float64()).to_numpy())
    if kind in (pa.string(), pa.large_string()):
        return Cells(column.cast(pa.string()).fill_null(""))
    return object_cells(column.to_pylist())


def columnar_format(path: Path) -> str | None:
    """Return "parquet" or "feather" if the path holds one of them."""
    if path.is_dir():
        if next(path.rglob("*.parquet"), None) is None:
            raise ReadError(f"{str(path)!r} is a folder without Parquet files. Name one file.")
        return "parquet"
    if not path.is_file():  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        start = file.read(8)
    return next((kind for magic, kind in _COLUMNAR.items() if start.startswith(magic)), None)


def open_columnar(source: Any, kind: str | None = None) -> Columnar:
    """Open an Arrow table, or a path in the format `kind`."""
    from pyarrow import dataset, fs

    with damage_reported("Parquet or Arrow table"):
        if kind is None:
            return Columnar(dataset.dataset(source))
        parts = "hive" if source.is_dir() else None
        where = {"filesystem": fs.LocalFileSystem(), "partitioning": parts}
        return Columnar(dataset.dataset(str(source.resolve()), format=kind, **where))
