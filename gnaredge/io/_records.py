"""Set aside the rows that are not data, and melt every layout into records."""

import bisect
import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._tools.advice import Message, advise
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    Where,
    code_objects,
    counted,
    is_suppressed,
    is_total,
    join_cells,
    join_coded,
    kind_of,
    quoted,
    text_array,
    to_text,
    unflagged,
)
from gnaredge.io._column_names import split_edge, without_affixes
from gnaredge.io._layout import Layout
from gnaredge.io._matrix import block_periods, sort_rows
from gnaredge.io._options import Key, Options
from gnaredge.io._periods import mixed_lengths, span_starts, undated_rows
from gnaredge.io._repeats import Categories
from gnaredge.io._table import Body

_COUNTS_AND_QUOTES = re.compile(r"[\d,]+ \w+|'.*")
_REMARK = re.compile(r"#|//|(?:source|note|notes)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Records:
    """One value for a period and an edge in each position. `where` places one in the input."""

    time: Coded
    source: Coded
    target: Coded
    values: Cells
    where: Where
    categories: Categories

    def keep(self, marked: Bools) -> "Records":
        """Return the marked records."""
        if marked.all():
            return self
        where, categories = self.where, self.categories
        time, source, target = (c.keep(marked) for c in (self.time, self.source, self.target))
        return Records(
            time,
            source,
            target,
            self.values.keep(marked),
            lambda position: where(int(np.flatnonzero(marked)[position])),
            lambda positions: categories(np.flatnonzero(marked)[positions]),
        )


class Selection:
    """Applies `where` and `drop_nodes`, and remembers which of the cells they name were met."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._named = [*options.where, ("", options.drop_nodes)]
        self._met: list[dict[str, None]] = [{} for _ in self._named]

    def rows(self, layout: Layout, body: Body) -> Bools:
        """Mark the rows that `where` keeps."""
        keep = np.ones(len(next(iter(body.keys.values())).codes), bool)
        for met, (key, cells) in zip(self._met, self._options.where, strict=False):
            column = body.keys[layout.header.find("where", key)]
            met.update(dict.fromkeys(column.texts()))
            keep &= column.rows_holding(cells)
        return keep

    def without_nodes(self, records: Records) -> Records:
        """Return the records that touch none of `drop_nodes`."""
        if not (nodes := self._options.drop_nodes):
            return records
        self._met[-1].update(dict.fromkeys(records.source.texts() + records.target.texts()))
        return records.keep(
            ~(records.source.rows_holding(nodes) | records.target.rows_holding(nodes))
        )

    def check(self, notes: list[str]) -> None:
        """Note a cell that no row holds, or refuse it if nothing else was asked of its column."""
        for met, (key, cells) in zip(self._met, self._named, strict=True):
            column = code_objects(list(met))
            if absent := [cell for cell in cells if not column.rows_holding([cell]).any()]:
                place = "No node is" if met is self._met[-1] else f"No cell of column {key!r} is"
                finding = f"{place} {absent[0]!r}.{nearest(to_text(absent[0]), list(met)[:500])}"
                if len(absent) == len(cells) and met is not self._met[-1]:
                    raise ReadError(f"{finding} It holds {first_five(map(quoted, met), len(met))}.")
                notes.append(finding)


def read_records(
    layouts: list[Layout], options: Options, selection: Selection, notes: list[str]
) -> Records:
    """Return the records of all the tables, end to end."""
    parts = [
        _read(layout, options, selection, notes, is_alone=len(layouts) == 1) for layout in layouts
    ]
    starts = list(itertools.accumulate((len(part.values) for part in parts), initial=0))
    places, lookups = [part.where for part in parts], [part.categories for part in parts]

    def where(position: int) -> str:
        part = bisect.bisect_right(starts, position) - 1
        return places[part](position - starts[part])

    def categories(positions: Ints) -> dict[Key, list[str]]:
        found: dict[Key, Any] = {}
        owners = np.searchsorted(starts, positions, side="right") - 1
        for part in np.unique(owners).tolist():
            for key, cells in lookups[part](positions[owners == part] - starts[part]).items():
                found.setdefault(key, np.full(len(positions), "", object))[owners == part] = cells
        return {key: cells.tolist() for key, cells in found.items()}

    records = Records(
        join_coded([part.time for part in parts]),
        join_coded([part.source for part in parts]),
        join_coded([part.target for part in parts]),
        join_cells([part.values for part in parts]),
        where,
        categories,
    )
    return selection.without_nodes(records)


def condensed(notes: list[str], most: int, likewise: str) -> list[str]:
    """Return the notes, with only the first of a kind if that kind has over `most`."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(_COUNTS_AND_QUOTES.sub("", note), []).append(note)
    alike = (list(dict.fromkeys(kind)) if most > 1 else kind for kind in kinds.values())
    return [n for kind in alike for n in (kind if len(kind) <= most else [kind[0] + likewise])]


def no_records(notes: list[str]) -> ReadError:
    """Return the error for a table in which every row was set aside."""
    cure = advise("Check {time}, {source}, {target} and any {where}.")
    skipped = Message(*(" " + note for note in notes))
    return ReadError("No row has a period, a source and a target. " + cure + skipped)


def no_numbers(place: str) -> ReadError:
    """Return the error for records that are all missing."""
    return ReadError(
        f"There is no number among the values, from {place} on. "
        + advise("Check {value}; if the cells are formulas, open the workbook and save it, which ")
        + "stores their results."
    )


def _read(
    layout: Layout, options: Options, selection: Selection, notes: list[str], is_alone: bool
) -> Records:
    header, table, matrix = layout.header, layout.table, layout.matrix
    width = max(len(layout.values), 1)
    body = table.body(header.row, header.start, layout.key_columns(), layout.values)
    if not layout.values:
        events = np.any(
            [body.keys[column].rows_where(bool) for column in layout.key_columns()], axis=0
        )
        body = replace(body, values=Cells(numbers=np.where(events, 1.0, np.nan)))
    chosen = selection.rows(layout, body) if layout.where else None
    time = span_starts(_joined_time(layout, body)) if layout.time else None
    if matrix:
        data, time = _matrix_rows(layout, body, time, is_alone and not options.layout, notes)
        chosen = data if chosen is None else data & chosen
    elif layout.listed:
        # Rows without a value are remarks, unless it takes them to make up the list's length.
        chosen = np.asarray(body.values.filled(r"\d|^N[aA]N?$").reshape(width, -1).any(axis=0))
        if chosen.sum() < len(layout.listed[0].codes) == len(chosen):
            chosen[:] = True
    elif layout.period:
        time = _named_period(layout, layout.period, len(body.values), notes)
    if chosen is not None:
        body, time = body.keep(chosen), time and time.keep(chosen)
    nodes = [body.keys[column] for column in layout.nodes]
    if layout.listed:
        nodes = _listed_nodes(layout.listed, len(body.values) // width, width)
    elif len(nodes) == 1 and not matrix:
        nodes = _split(nodes[0], options.arrow)
    keep = _RowFilter(layout, body, time, nodes, options, notes).rows_to_keep()
    values, count = body.values, int(np.count_nonzero(keep))
    if count < len(keep):
        time = None if time is None else time.keep(keep)
        nodes = [column.keep(keep) for column in nodes]
        values = values.keep(np.tile(keep, width))
    row_name = body.row_name

    def where(position: int) -> str:
        column, row = divmod(position, count)
        place = row_name(int(np.flatnonzero(keep)[row]))
        if len(layout.values) > 1:
            place += f", column {header.label(layout.values[column])}"
        return place + table.of_title()

    def categories(positions: Ints) -> dict[Key, list[str]]:
        if not layout.categories:
            return {}
        rows = np.flatnonzero(keep)[positions % count]
        rows = rows if chosen is None else np.flatnonzero(chosen)[rows]
        # With the same columns as before, the rows of a text file come in the same order.
        keys = list(dict.fromkeys(layout.key_columns() + layout.categories))
        read = table.body(header.row, header.start, keys, layout.values[-1:]).keys
        return {header.key(c): list(map(read[c].text, rows.tolist())) for c in layout.categories}

    def down(column: Coded) -> Coded:
        wide = len(layout.values) > 1
        return Coded(np.tile(column.codes, len(layout.values)), column.labels) if wide else column

    def across(names: list[str]) -> Coded:
        column = code_objects(names)
        return Coded(np.repeat(column.codes, count), column.labels)

    ends = list(map(down, nodes)) or [across([e[end] for e in layout.edges]) for end in (0, 1)]
    if matrix:
        ends.insert(matrix.rows_are != "target", across(list(matrix.nodes.values())))
    periods = span_starts(across(layout.periods)) if time is None else down(time)
    records = Records(periods, ends[0], ends[1], values, where, categories)
    # An empty cell of a matrix is what an absent row is to a long table.
    return records.keep(values.filled()) if matrix else records


def _matrix_rows(
    layout: Layout, body: Body, time: Coded | None, is_alone: bool, notes: list[str]
) -> tuple[Bools, Coded]:
    """Mark the rows of a matrix that hold flows, and return the period of each row."""
    matrix, table = layout.matrix, layout.table
    assert matrix is not None
    data, totals = sort_rows(matrix, body)
    if totals.any():
        label = body.keys[matrix.labels].text(int(totals.argmax()))
        notes.append(f"Skipped the totals: {quoted(label)}.")
    if time := time or block_periods(matrix, body, data):
        return data, time
    period = matrix.named or matrix.titled
    if period is None or is_alone:
        raise ReadError(
            f"The {table.title() or 'table'} is an origin-by-destination matrix "
            + ("of one period. " if period else "without a period. ")
            + "Read a folder, a list of files or a workbook with a matrix for each period, named "
            "as in 2021-01, or stack them beside a column of periods."
            + ("" if is_alone or table.sheet is None else advise(" Or choose with {sheet}."))
        )
    return data, _named_period(layout, period, len(data), notes)


def _named_period(layout: Layout, period: str, count: int, notes: list[str]) -> Coded:
    if period not in f"{layout.table.sheet} {layout.table.file}":
        notes.append(f"Took the period {period!r} for the rows{layout.table.of_title()}.")
    return Coded(np.zeros(count, np.int32), text_array([period]))


def _listed_nodes(listed: tuple[Coded, Coded], n_rows: int, n_columns: int) -> list[Coded]:
    """Return the sources and targets of the matrix's rows, or refuse a list of another length."""
    source, target = listed
    count = len(source.codes)
    if count == n_rows + 1:
        # The first row is a header if its cells are no nodes of the others.
        rest = [end.keep(np.arange(count) > 0) for end in listed]
        if not {source.text(0), target.text(0)} & {*rest[0].texts(), *rest[1].texts()}:
            return rest
    if count != n_rows:
        raise ReadError(
            f"The matrix has {n_rows:,} rows, and the edge list {count:,} edges. "
            + (
                "Transpose the matrix, so that it has a row for each edge."
                if count == n_columns
                else "They must be in step, with a row for each edge."
            )
        )
    return [source, target]


def _split(edges: Coded, arrow: str | None) -> list[Coded]:
    texts = edges.texts()
    pairs = [split_edge(text, arrow) or (text, "") for text in texts]
    if not any(text.startswith("(") for text in texts):
        pairs = without_affixes(pairs)
    return [Coded(edges.codes, text_array([pair[end] for pair in pairs])) for end in (0, 1)]


@dataclass(frozen=True, eq=False)
class _RowFilter:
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
            + advise("with {na_values}. ", na_values=[""])
            + "If a node is called NA, pandas may have emptied it: pass the file itself."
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


def _joined_time(layout: Layout, body: Body) -> Coded:
    """Return the time of each row, joining a year to its month, quarter or week."""
    columns = {column: body.keys[column] for column in layout.time}
    if len(columns) == 1 and layout.year is None:
        return next(iter(columns.values()))
    codes: Any = 0
    texts = [layout.year or ""]
    for column, coded in columns.items():
        pieces = [_date_part(text, layout.time[column]) for text in coded.texts()]
        codes, pairs = pd.factorize(codes * np.int64(len(pieces)) + coded.codes)
        texts = [texts[pair // len(pieces)] + pieces[pair % len(pieces)] for pair in pairs.tolist()]
    return Coded(codes.astype(np.int32), text_array([text.strip() for text in texts]))


def _date_part(text: str, part: str) -> str:
    if part == "date":
        return f" {text}"
    text = unflagged(text).removesuffix(".0")
    if part == "year":
        short = text.isascii() and text.isdecimal() and len(text) < 3
        return str(int(text) + (2000 if int(text) < 50 else 1900)) if short else text
    letter = {"quarter": "Q", "week": "W"}.get(part, "")
    return f"-{letter}{text}" if text.isdecimal() else f"-{text}"
