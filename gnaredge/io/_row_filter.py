"""Set aside the rows that are not data: notes, totals and repeated headers."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._tools.advice import advise, python
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.types import Bools
from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    is_suppressed,
    is_total,
    kind_of,
    quoted,
)
from gnaredge.io._column_names import split_edge
from gnaredge.io._layout import Layout
from gnaredge.io._options import Options
from gnaredge.io._periods import mixed_lengths, undated_rows
from gnaredge.io._table import Body

_REMARK = re.compile(r"#|//|(?:source|note|notes)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class RowFilter:
    """Sorts rows into data, rows to skip, and rows that might be damaged data."""

    layout: Layout
    body: Body
    time: Coded | None
    nodes: list[Coded]
    options: Options
    notes: list[str]

    @property
    def _count(self) -> int:
        return len(self.body.values) // max(len(self.layout.values), 1)

    def rows_to_keep(self) -> Bools:
        undated = np.zeros(self._count, bool) if self.time is None else undated_rows(self.time)
        if self.time is not None and undated.any() and "Y" in (mixed := mixed_lengths(self.time)):
            undated &= ~self._filled(mixed["Y"])
        doubtful, hidden = undated.copy(), np.zeros(self._count, bool)
        for column in self.nodes:
            blank = column.rows_where(lambda text: not text)
            doubtful |= blank
            hidden |= column.rows_where(is_suppressed)
            if "" in self.options.na_values:
                hidden |= blank
        if self.layout.periods and self.layout.nodes:
            doubtful |= self._repeated_headers()
        hidden &= ~(undated | self._blank_keys(hidden))
        if self.body.short is not None and self.layout.periods:
            doubtful |= self.body.short & ~self._has_number(self.body.short)
        self._skip(doubtful & ~hidden, undated)
        if count := int(np.count_nonzero(hidden)):
            self.notes.append(
                f"Skipped {counted(count, 'row')}{self.layout.table.of_title()} whose source or "
                "target is suppressed or empty, "
                f"such as {quoted(self._line(int(hidden.argmax())))}."
            )
        keep = ~(doubtful | hidden)
        self._check_lengths(keep)
        return keep

    def _blank_keys(self, rows: Bools) -> Bools:
        blank = rows.copy()
        for column in self.body.keys.values() if rows.any() else []:
            if column.is_text:
                blank &= column.rows_where(lambda text: not text)
        return blank

    def _repeated_headers(self) -> Bools:
        repeated = np.ones(self._count, bool)
        for column in self.layout.nodes:
            name = self.layout.header.names[column]
            repeated &= self.body.keys[column].rows_where(name.__eq__)
        for row in np.flatnonzero(repeated).tolist():
            names = [self.layout.header.names[column] for column in self.layout.values]
            if any(self._keys(row)) and self._values(row) != names:
                raise self._second_header(row, "periods")
        return repeated

    def _second_header(self, row: int, what: str) -> ReadError:
        return ReadError(
            f"A second header in {self._place(row)} has other {what} than the first. "
            "Put each table in a sheet or a file of its own."
        )

    def _keys(self, row: int) -> list[str]:
        columns = sorted([*self.layout.time, *self.layout.nodes])
        return [self.body.keys[column].text(row) for column in columns]

    def _values(self, row: int) -> list[str]:
        values = self.body.values if self.layout.values else Cells()
        return [values.show(position) for position in range(row, len(values), self._count)]

    def _line(self, row: int) -> str:
        return ", ".join(filter(None, self._keys(row) + self._values(row)[:5]))

    def _place(self, row: int) -> str:
        return self.body.row_name(int(row)) + self.layout.table.of_title()

    def _has_number(self, rows: Bools) -> Bools:
        found = np.zeros(len(rows), bool)
        for row in np.flatnonzero(rows).tolist():
            found[row] = any(kind_of(cell) == "number" for cell in self._values(row))
        return found

    def _skip(self, rows: Bools, undated: Bools) -> None:
        """Note the rows that lack a period or a node, or refuse one that holds data."""
        if not rows.any():
            return
        empty = self._blank_keys(rows) & ~self._filled(rows)
        lines = []
        for row in np.flatnonzero(rows & ~empty).tolist():
            if line := self._line(row):
                self._refuse_data(row, undated[row])
                lines.append(line)
        if lines:
            self.notes.append(
                f"Skipped {counted(len(lines), 'row')}{self.layout.table.of_title()} of notes, "
                f"headings or totals: {first_five(map(quoted, lines), len(lines))}."
            )

    def _filled(self, rows: Bools) -> Bools:
        """Mark those of `rows` with any value cell, in bulk: sheets can end in many empty rows."""
        filled, width = np.zeros(len(rows), bool), max(len(self.layout.values), 1)
        if rows.any():
            cells = self.body.values.keep(np.tile(rows, width))
            filled[rows] = cells.filled().reshape(width, -1).any(axis=0)
        return filled

    def _refuse_data(self, row: int, undated: bool) -> None:
        keys, values = self._keys(row), self._values(row)
        if self._is_header(row, keys, values):
            return
        if self.layout.values and not any(kind_of(cell) == "number" for cell in values):
            return
        if any(is_total(key) for key in keys) or _REMARK.match(next(filter(None, keys), "")):
            return
        ends = [column.text(row) for column in self.nodes]
        if undated and self.time is not None:
            if ends and not any(ends):
                return
            found = self.time.text(row)
            raise ReadError(
                f"In {self._place(row)}, "
                + (f"{quoted(found)} is not a date or period" if found else "the period is empty")
                + ". Correct it or delete the row; dates such as 2022-01-31, January 2022 and "
                "2022 Q1 are understood."
            )
        raise ReadError(
            f"In {self._place(row)} ({quoted(self._line(row))}), the "
            f"{'target' if ends and ends[0] else 'source'} is empty. Fill it in, or skip such rows "
            + advise("with {na_values}.", na_values=[""])
            + python(" If a node is called NA, pandas may have emptied it: pass the file itself.")
        )

    def _is_header(self, row: int, keys: list[str], values: list[str]) -> bool:
        """Tell whether a row repeats the header; refuse one that changes the columns."""
        header = self.layout.header
        columns = sorted([*self.layout.time, *self.layout.nodes]) + self.layout.values
        cells = [cell.lower() for cell in keys + values]
        for line in filter(None, (header.names, header.first_line)):
            if cells == [line[c].lower() if 0 <= c < len(line) else "" for c in columns]:
                return True
        known = {name.lower() for name in header.names + header.first_line if name}
        edges = self.layout.edges and all(split_edge(cell, self.options.arrow) for cell in values)
        if edges or sum(cell in known for cell in cells) >= 3:
            raise self._second_header(row, "columns")
        return False

    def _check_lengths(self, keep: Bools) -> None:
        short, overfull = self.body.short, self.body.overfull
        if overfull is not None and (wrong := overfull & keep).any():
            raise ReadError(
                f"There are more cells in {self._place(int(wrong.argmax()))} than in the header. "
                f"Put quotes around a number or a name that holds {self.layout.table.sep!r}."
            )
        if short is None or not (short := short & keep).any():
            return
        # A line may leave out its empty last cells. If it lost a node, its edge is unknown.
        wrong = short
        if self.time is not None and len(self.nodes) == 2:
            edge = self.nodes[0].codes * np.int64(len(self.nodes[1].labels)) + self.nodes[1].codes
            wrong = short & ~pd.Index(edge).isin(pd.unique(edge[keep & ~short]))
        if wrong.any():
            raise ReadError(
                f"There are fewer cells in {self._place(int(wrong.argmax()))} than in the header. "
                "Restore the lost cell, or the separators of the empty ones."
            )
        self.notes.append(
            f"Read the last cells of {counted(int(short.sum()), 'short row')} as empty, such as "
            f"{quoted(self._line(int(short.argmax())))}."
        )
