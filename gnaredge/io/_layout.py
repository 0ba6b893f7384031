"""Where the periods, nodes and values of a table are."""

from dataclasses import dataclass, field
from typing import Any

from gnaredge.io._cells import Coded
from gnaredge.io._column_names import (
    words_of,
)
from gnaredge.io._header import (
    Header,
)
from gnaredge.io._matrix import Matrix
from gnaredge.io._table import Table


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the periods, nodes and values of one table are.

    Long: `time`, `nodes` and one value column. Wide: `time`, and `edges` names each value column.
    Periods across: `nodes`, and `periods` names each value column. `time` maps a column to the
    part of the date that it holds; `nodes` is two columns, or one of names such as "A->B".
    A `matrix` has one column of `nodes`, and the R layout has its edges `listed` elsewhere.
    There are no `values` if the rows are counted. `year` or `period` is in the table's name.
    `stem` is what the names of the value columns hold besides their periods.
    A node column may be `joined` from several, and its labels may end in needless `suffixes`.
    `watched` columns tell the unit or the direction, and are checked in every row.
    `where` holds the cells to keep, and `categories` the other columns that may divide a flow.
    """

    table: Table
    header: Header
    values: list[int]
    time: dict[int, str] = field(default_factory=dict)
    nodes: list[int] = field(default_factory=list)
    joined: dict[int, list[int]] = field(default_factory=dict)
    suffixes: list[str] = field(default_factory=list)
    watched: list[int] = field(default_factory=list)
    edges: list[tuple[str, str]] = field(default_factory=list)
    periods: list[str] = field(default_factory=list)
    stem: str | None = None
    year: str | None = None
    period: str | None = None
    matrix: Matrix | None = None
    listed: tuple[Coded, Coded] | None = None
    where: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    categories: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def is_long(self) -> bool:
        return not (self.edges or self.periods or self.matrix)

    def key_columns(self) -> list[int]:
        """Return the columns to read besides the values."""
        headings = self.matrix.headings if self.matrix and not self.time else []
        parts = [column for columns in self.joined.values() for column in columns]
        keys = [*self.time, *self.nodes, *parts, *self.where, *self.watched, *headings]
        return list(dict.fromkeys(keys))

    def time_name(self) -> str:
        """Return the heading of the time columns."""
        return " ".join(self.header.names[column] for column in self.time if column >= 0)

    def column_words(self) -> list[tuple[str, ...]]:
        """Return the names that sheets must share to be parts of one table."""
        columns = [] if self.matrix else self.nodes + self.values * self.is_long
        return [words_of(self.header.names[column]) for column in columns] + [
            words_of(self.stem or "")
        ]
