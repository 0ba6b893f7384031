"""What the formats share: a table gives its first rows as text, and chosen columns in full."""

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._tools.advice import python
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import GNAREdgeError, ReadError
from gnaredge.io._cells import Cells, Coded, Where, code_objects

HEAD_ROWS = 300
HEAD_CELLS = 100_000
TEXT_RECORD_BYTES = 48  # A value's text and number, and the codes of its edge and period.
IN_BLOCKS = python(", which lazy=True reads in blocks") + "."
_SHARED_KEYS = re.compile(r"[^\W\d]\w*(?:([,;]) ?[^\W\d]\w*)+(?:\\[\w ]+)?")


@dataclass(frozen=True, eq=False)
class Body:
    """The rows under a header. `values` holds its columns one after another.

    `short` and `overfull` mark the lines of a text file with fewer or more cells than the header.
    Such lines come last; `line_numbers` then gives the place of every row in the file.
    """

    keys: dict[int, Coded]
    values: Cells
    row_name: Where
    short: Bools | None = None
    overfull: Bools | None = None
    line_numbers: Callable[[], Ints] | None = None

    def keep(self, rows: Bools) -> "Body":
        """Return the marked rows."""
        if rows.all():
            return self
        return Body(
            {column: coded.keep(rows) for column, coded in self.keys.items()},
            self.values.keep(np.tile(rows, len(self.values) // len(rows))),
            lambda row: self.row_name(int(np.flatnonzero(rows)[row])),
            None if self.short is None else self.short[rows],
            None if self.overfull is None else self.overfull[rows],
        )


class Table(ABC):
    """A sheet, a text file or a frame. `head` is cheap; only `body` reads the data."""

    head: list[list[str]]
    sheet: str | None = None
    # The file's name, if the table is one of several files.
    file: str | None = None
    # Its number in a series of undated files or sheets, such as wave1 and wave2.
    number: str | None = None
    # The first row of `head` is known to be the header.
    has_names = False
    # The cell separator, for a text file.
    sep: str | None = None
    # Bare numbers of days or milliseconds count from 1960.
    is_stata = False
    # A row that continued the header, and is no data.
    subheader = -1
    # The columns that only some files of a Parquet folder have.
    patchy: Container[str] = ()

    @abstractmethod
    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        """Return these columns from row `start` on. Key column -1 numbers the rows."""

    @abstractmethod
    def count_rows(self) -> int:
        """Return about how many rows there are, without parsing them."""

    def is_single(self, columns: list[int]) -> bool:
        """Tell whether any of these columns is stored in single precision."""
        return False

    def title(self) -> str:
        """Return the sheet and the file, as far as they tell this table from others."""
        names = {"sheet": self.sheet, "file": self.file}
        return " of ".join(f"{kind} {name!r}" for kind, name in names.items() if name is not None)

    def of_title(self) -> str:
        """Return the words that place a row or a column in its sheet and file."""
        return self.title() and f" of {self.title()}"


class SharedKeys(Table):
    """A table whose keys share the first cell, as in Eurostat's bulk files, with a column each."""

    def __init__(self, table: Table, header: int, mark: str) -> None:
        self._table, self._mark = table, mark
        self._count = table.head[header][0].count(mark) + 1
        self.sheet, self.has_names, self.sep = table.sheet, table.has_names, table.sep
        self.head = [row and self._split(row[0]) + row[1:] for row in table.head]
        # The last name also says what runs across, as in "geo\TIME_PERIOD".
        self.head[header][self._count - 1] = self.head[header][self._count - 1].split("\\")[0]

    def _split(self, cell: str) -> list[str]:
        keys = [key.strip() for key in cell.split(self._mark)]
        return keys if len(keys) == self._count else [cell] + [""] * (self._count - 1)

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        def stored(columns: list[int]) -> list[int]:
            return list(dict.fromkeys(max(column - self._count + 1, 0) for column in columns))

        if min(values, default=self._count) < self._count:
            raise ReadError("The values cannot be one of the keys in the first cell.")
        body = self._table.body(header, start, stored(keys), stored(values))
        coded = {key: body.keys[stored([key])[0]] for key in keys}
        parts = list(map(self._split, body.keys[0].texts())) if 0 in body.keys else []
        for key in (key for key in keys if key < self._count):
            part = code_objects([cells[key] for cells in parts])
            coded[key] = Coded(part.codes[body.keys[0].codes], part.labels)
        return replace(body, keys=coded)

    def count_rows(self) -> int:
        return self._table.count_rows()


def with_keys_apart(table: Table) -> Table:
    """Return the table, with a column for each key if several share its first cell."""
    for number, (row, below) in enumerate(itertools.pairwise(table.head[:30])):
        names = _SHARED_KEYS.fullmatch(row[0]) if any(row[1:]) and below else None
        if names and ("\\" in row[0] or row[0].count(names[1]) == below[0].count(names[1])):
            return SharedKeys(table, number, names[1])
        if sum(map(bool, row)) > 1:
            break
    return table


def head_rows(width: int) -> int:
    """Return how many rows of this width are enough to find the layout."""
    return min(HEAD_ROWS, max(3, HEAD_CELLS // max(width, 1)))


def row_from_zero(row: int) -> str:
    """Name a row of a frame or of Parquet in a message."""
    return f"row {row} (counting from 0)"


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


def require_room(size: float) -> None:
    """Refuse a file that would not fit in the memory budget."""
    way_out = "Split the file, or save it as Parquet" + IN_BLOCKS
    require_memory(size, "The file's contents", way_out)
