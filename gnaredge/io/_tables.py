"""One face for every kind of table: its first rows as text, and chosen columns in full."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gnaredge._tools.types import Bools
from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    code_arrow,
    code_objects,
    join_cells,
    object_cells,
    to_text,
)

HEAD_ROWS = 300
HEAD_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Body:
    """The rows under a header. `values` holds its columns one after another.

    `short` and `overfull` mark the lines of a text file with fewer or more cells than the header.
    """

    keys: dict[int, Coded]
    values: Cells
    row_name: Callable[[int], str]
    short: Bools | None = None
    overfull: Bools | None = None


class Table(ABC):
    """A sheet, a text file or a frame. `head` is cheap; only `body` reads the data."""

    head: list[list[str]]
    sheet: str | None = None
    # The first row of `head` is known to be the header.
    has_names = False
    # The cell separator, for a text file.
    sep: str | None = None

    @abstractmethod
    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        """Return these columns from row `start` on. Key column -1 numbers the rows."""

    def of_sheet(self) -> str:
        """Return the words that place a row or a column in its workbook."""
        return "" if self.sheet is None else f" of sheet {self.sheet!r}"


def _head_rows(width: int) -> int:
    return min(HEAD_ROWS, max(3, HEAD_CELLS // max(width, 1)))


def _position(row: int) -> str:
    return f"row {row} (counting from 0)"


class Sheet(Table):
    """A worksheet, as rows of Python objects that are all of one length."""

    def __init__(self, name: str, rows: list[list[Any]], merged: list[Any], skip: int) -> None:
        self.sheet, self._rows, self._merged = name, rows, merged
        count = skip + max(50, _head_rows(len(rows[0]) if rows else 0))
        self.head = [[to_text(cell) for cell in row] for row in rows[:count]]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        rows = self._rows[start:]
        return Body(
            {key: code_objects(self._labels(key, start)) for key in keys},
            object_cells([row[column] for column in values for row in rows]),
            lambda row: f"row {start + row + 1}",
        )

    def _labels(self, column: int, start: int) -> list[Any]:
        """Return a column in which a label merged over several rows stands in each."""
        cells = [row[column] for row in self._rows]
        for (top, left), (bottom, _) in self._merged:
            if left == column and top >= start:
                for row in range(top + 1, min(bottom + 1, len(cells))):
                    cells[row] = cells[top]
        return cells[start:]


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
        names = [level.name for level in self._levels] + list(map(_label, _in_order(frame.columns)))
        top = frame.iloc[: _head_rows(len(names))]
        rows = zip(*self._levels, top.to_numpy(dtype=object).tolist(), strict=False)
        self.head = [list(map(to_text, names))]
        self.head += [[to_text(cell) for cell in (*row[:-1], *row[-1])] for row in rows]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        coded = {key: _code_pandas(self._column(key)) for key in keys}
        lead = len(self._levels)
        if min(values) >= lead:
            block = self._frame.iloc[:, [column - lead for column in values]]
            if all(dtype.kind in "fiu" for dtype in set(block.dtypes)):
                stacked = block.to_numpy(dtype=float, na_value=np.nan).T.ravel()
                return Body(coded, Cells(numbers=stacked), _position)
        return Body(coded, join_cells([_pandas_cells(self._column(c)) for c in values]), _position)

    def _column(self, position: int) -> Any:
        if position < 0:
            return self._frame.index
        lead = len(self._levels)
        return self._levels[position] if position < lead else self._frame.iloc[:, position - lead]


def _in_order(columns: pd.Index) -> pd.Index:
    return columns.swaplevel() if list(columns.names) == ["target", "source"] else columns


def _label(label: object) -> object:
    if not isinstance(label, tuple):
        return label
    parts = tuple(map(to_text, label))
    # reset_index() pads a column's name to two levels.
    return parts[0] if parts[1:] == ("",) else repr(parts)


def _code_pandas(column: Any) -> Coded:
    try:
        codes, labels = pd.factorize(column, use_na_sentinel=False)
    except TypeError:
        return code_objects(list(column))
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist())
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        text = code_objects(labels.tolist())
        return Coded(text.codes[codes], text.labels)
    return Coded(codes.astype(np.int32), labels)


def _pandas_cells(column: Any) -> Cells:
    if column.dtype.kind in "fiu":
        return Cells(numbers=column.to_numpy(dtype=float, na_value=np.nan))
    return object_cells(column.tolist())


class Columnar(Table):
    """A `pyarrow.dataset.Dataset`, such as a Parquet file. Only the chosen columns are read."""

    has_names = True

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self._fields = list(dataset.schema)
        top = dataset.head(_head_rows(len(self._fields)))
        columns = [_as_objects(*pair) for pair in zip(top.columns, self._fields, strict=True)]
        self.head = [[_field_name(field.name) for field in self._fields]]
        self.head += [list(map(to_text, row)) for row in zip(*columns, strict=True)]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        return Body(self.read_keys(keys), self.read_values(values), _position)

    def read_keys(self, keys: Sequence[int]) -> dict[int, Coded]:
        """Read the columns that label the rows, and no values."""
        return {key: self._key(key) if key >= 0 else self._numbering() for key in keys}

    def read_values(self, values: Sequence[int]) -> Cells:
        """Read value columns: all of them, or one block of edges of a wide file."""
        table = self._columns([self._fields[column].name for column in values])
        return join_cells([_arrow_cells(column) for column in table.columns])

    def _columns(self, names: list[str]) -> Any:
        return self.dataset.to_table(columns=names)

    def _key(self, key: int) -> Coded:
        field = self._fields[key]
        column = self._columns([field.name]).column(0)
        periods = _periods(column, field)
        coded = code_arrow(column) if periods is None else _code_pandas(periods)
        # A stored dictionary may hold categories that no row has.
        return coded.keep(np.ones(len(coded.codes), bool))

    def _numbering(self) -> Coded:
        rows = pd.RangeIndex(self.dataset.count_rows())
        for index in (self.dataset.schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, dict):
                stored = pd.RangeIndex(index["start"], index["stop"], index["step"])
                rows = stored if len(stored) == len(rows) else rows
        return _code_pandas(rows)


class Batch(Columnar):
    """Some columns of the rows of a dataset from `first_row` on. Its layout is already known."""

    def __init__(self, schema: Any, rows: Any, first_row: int) -> None:
        self._fields, self._rows, self._first_row = list(schema), rows, first_row

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        first = self._first_row
        return Body(self.read_keys(keys), self.read_values(values), lambda r: _position(first + r))

    def _columns(self, names: list[str]) -> Any:
        return pa.Table.from_batches([self._rows.select(names)])


def _field_name(name: str) -> str:
    return "" if name.startswith("__index_level_") else to_text(name)


def _periods(column: Any, field: Any) -> pd.Index | None:
    """Return a column of pandas periods, whether or not pandas has told Arrow of its type."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return pd.Index(column.to_pandas())
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") != b"pandas.period":
        return None
    freq = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return pd.PeriodIndex.from_ordinals(column.fill_null(pd.NaT.value).to_numpy(), freq=freq)


def _as_objects(column: Any, field: Any) -> list[Any]:
    periods = _periods(column, field)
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
