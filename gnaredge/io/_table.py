"""What the formats share: a table gives its first rows as text, and chosen columns in full."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools
from gnaredge.errors import GNAREdgeError, ReadError
from gnaredge.io._cells import Cells, Coded, Where

HEAD_ROWS = 300
HEAD_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Body:
    """The rows under a header. `values` holds its columns one after another.

    `short` and `overfull` mark the lines of a text file with fewer or more cells than the header.
    """

    keys: dict[int, Coded]
    values: Cells
    row_name: Where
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
    way_out = "Split the file, or save it as Parquet, which lazy=True reads in blocks."
    require_memory(size, "The file's contents", way_out)
