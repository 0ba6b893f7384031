"""Melt the chosen rows of every layout into records."""

import bisect
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._tools.advice import Message, advise
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    Codes,
    Where,
    code_objects,
    is_suppressed,
    join_cells,
    join_coded,
    quoted,
    text_array,
    to_text,
    unflagged,
)
from gnaredge.io._column_names import MULTIPLIER, UNITS, split_edge, without_affixes, words_of
from gnaredge.io._layout import Layout
from gnaredge.io._matrix import block_periods, sort_rows
from gnaredge.io._options import Key, Options
from gnaredge.io._periods import span_starts
from gnaredge.io._repeats import Categories, described, one_kind
from gnaredge.io._row_filter import RowFilter
from gnaredge.io._table import Body

_COUNTS_AND_QUOTES = re.compile(r"[\d,]+ \w+|'.*")
_POWERS = {"units": 0, "tens": 1, "hundreds": 2, "thousands": 3, "millions": 6, "billions": 9}


@dataclass(frozen=True, eq=False)
class Records:
    """One value for a period and an edge in each position. `where` places one in the input."""

    time: Coded
    source: Coded
    target: Coded
    values: Cells
    where: Where
    categories: Categories
    # The cells of the watched columns.
    kinds: dict[Key, Coded]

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
            {key: column.keep(marked) for key, column in self.kinds.items()},
        )


class Selection:
    """Applies `where` and `drop_nodes`, and remembers the cells of theirs and the `kinds` met."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._named = [*options.where, ("", options.drop_nodes)]
        self._met: list[dict[str, None]] = [{} for _ in self._named]
        self.kinds: dict[Key, list[str]] = {}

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

    def watch(self, records: Records) -> None:
        """Remember the kinds of the records that have a value."""
        for key, column in records.kinds.items() if len(records.values) else ():
            if len(column.labels) > 1:
                column = column.keep(records.values.filled(r"\pN"))
            self.kinds[key] = sorted({*self.kinds.get(key, ()), *column.texts()})

    def _multiplier(self) -> tuple[Key, dict[str, int]] | None:
        """Return SDMX's column of multipliers and each cell's power of ten, if they vary."""
        for key, cells in self.kinds.items() if self._options.repeats != "count" else ():
            if len(cells) > 1 and MULTIPLIER.search(" ".join(words_of(str(key)))):
                numbers = {cell: re.match(r"-?\d\d?\b", cell) for cell in cells}
                powers = {c: int(n[0]) if n else _POWERS.get(c.lower()) for c, n in numbers.items()}
                if len(known := {c: p for c, p in powers.items() if p is not None}) == len(cells):
                    return key, known
        return None

    def in_one_multiplier(self, records: Records, values: Floats) -> Floats:
        """Return the values in the smallest of their multipliers."""
        if (found := self._multiplier()) is None:
            return values
        column, least = records.kinds[found[0]], min(found[1].values())
        factors = np.array([10.0 ** (found[1].get(text, least) - least) for text in column.texts()])
        return np.asarray(values * factors[column.codes])

    def _note_units(self, notes: list[str]) -> None:
        if found := self._multiplier():
            notes.append(
                f"The multiplier varies: see {described({found[0]: list(found[1])})}. Brought "
                f"all values to the smallest, so 1 stands for {10 ** min(found[1].values()):,}."
            )
        for key, cells in self.kinds.items():
            words = " ".join(words_of(str(key)))
            is_multiplier = MULTIPLIER.search(words)
            units = cells if is_multiplier else list(filter(None, cells))
            if len(units) > 1 and UNITS.search(words) and not (found and is_multiplier):
                notes.append(
                    f"The values are in several units: see {described({key: units})}. Convert "
                    + "them, or keep one kind, as in "
                    + one_kind({key: units}, self._options)
                    + "."
                )
                return

    def check(self, notes: list[str]) -> None:
        """Note mixed units, and a cell that no row holds; refuse it if it is all that was asked."""
        self._note_units(notes)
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

    def kinds(part: Records, key: Key) -> Coded:
        return part.kinds.get(key) or Coded(np.zeros(len(part.values), np.int32), text_array([""]))

    keys = dict.fromkeys(key for part in parts for key in part.kinds)
    records = Records(
        join_coded([part.time for part in parts]),
        join_coded([part.source for part in parts]),
        join_coded([part.target for part in parts]),
        join_cells([part.values for part in parts]),
        where,
        categories,
        {key: join_coded([kinds(part, key) for part in parts]) for key in keys},
    )
    records = selection.without_nodes(records)
    selection.watch(records)
    return records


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
    nodes = [_node(body, layout.joined.get(column, [column])) for column in layout.nodes]
    for end, suffix in enumerate(layout.suffixes):
        labels = [text.removesuffix(suffix) for text in nodes[end].texts()]
        nodes[end] = Coded(nodes[end].codes, text_array(labels))
    kinds = {header.key(column): body.keys[column] for column in layout.watched}
    if layout.listed:
        guessed = header.row is not None and options.header is None and not table.has_names
        nodes = _listed_nodes(layout.listed, len(body.values) // width, width, guessed)
    elif len(nodes) == 1 and not matrix:
        nodes = _split(nodes[0], options.arrow)
    keep = RowFilter(layout, body, time, nodes, options, notes).rows_to_keep()
    values, count = body.values, int(np.count_nonzero(keep))
    if count < len(keep):
        time = None if time is None else time.keep(keep)
        nodes = [column.keep(keep) for column in nodes]
        kinds = {key: column.keep(keep) for key, column in kinds.items()}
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
    kinds = {key: down(column) for key, column in kinds.items()}
    records = Records(periods, ends[0], ends[1], values, where, categories, kinds)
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
    period = matrix.named or matrix.titled or table.number
    if period is None and not is_alone:
        named, cure = ("file", "leave it out") if table.file else ("sheet", "choose with {sheet}")
        raise ReadError(
            f"The {table.title()} is an origin-by-destination matrix without a period. "
            f"Put a date or a number in the name of each {named}, as in flows_2021-01 or wave1, "
            + advise(f"or, if it is no period, {cure}.")
        )
    if period is None or is_alone:
        raise ReadError(
            f"The {table.title() or 'table'} is an origin-by-destination matrix "
            + ("of one period. " if period else "without a period. ")
            + "Read a folder, a list of files or a workbook with a matrix for each period, named "
            "as in 2021-01 or wave1, or stack them beside a column of periods."
        )
    return data, _named_period(layout, period, len(data), notes)


def _named_period(layout: Layout, period: str, count: int, notes: list[str]) -> Coded:
    table = layout.table
    if period == table.number and period.isdecimal():
        notes.append("Took the numbers in the names of the files or sheets as the periods.")
    else:
        notes.append(f"Took the period {period!r} from the name or title{table.of_title()}.")
    return Coded(np.zeros(count, np.int32), text_array([period]))


def _listed_nodes(
    listed: tuple[Coded, Coded], n_rows: int, n_columns: int, header_guessed: bool
) -> list[Coded]:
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
            + (
                advise(" If the matrix's first row is no header, give {header}.", header=False)
                if header_guessed and count == n_rows + 1
                else ""
            )
        )
    return [source, target]


def _split(edges: Coded, arrow: str | None) -> list[Coded]:
    texts = edges.texts()
    pairs = [split_edge(text, arrow) or (text, "") for text in texts]
    if not any(text.startswith("(") for text in texts):
        pairs = without_affixes(pairs)
    return [Coded(edges.codes, text_array([pair[end] for pair in pairs])) for end in (0, 1)]


def _joined_time(layout: Layout, body: Body) -> Coded:
    """Return the time of each row, joining a year to its month, quarter or week."""
    columns = {column: body.keys[column] for column in layout.time}
    if len(columns) == 1 and layout.year is None:
        return next(iter(columns.values()))
    pieces = [
        (coded.codes, [_date_part(text, layout.time[column]) for text in coded.texts()])
        for column, coded in columns.items()
    ]
    return _concatenated(pieces, lambda cells: ((layout.year or "") + "".join(cells)).strip())


def _node(body: Body, columns: list[int]) -> Coded:
    """Return the node of each row, joining parts such as a state and a county as 06_001."""
    if len(columns) == 1:
        return body.keys[columns[0]]
    pieces = [(body.keys[column].codes, body.keys[column].texts()) for column in columns]
    return _concatenated(
        pieces, lambda cells: next(filter(is_suppressed, cells), "_".join(filter(None, cells)))
    )


def _concatenated(
    columns: list[tuple[Codes, list[str]]], join: Callable[[tuple[str, ...]], str]
) -> Coded:
    codes: Any = 0
    cells: list[tuple[str, ...]] = [()]
    for own, texts in columns:
        codes, pairs = pd.factorize(codes * np.int64(len(texts)) + own)
        cells = [(*cells[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist()]
    return Coded(codes.astype(np.int32), text_array(list(map(join, cells))))


def _date_part(text: str, part: str) -> str:
    if part == "date":
        return f" {text}"
    text = unflagged(text).removesuffix(".0")
    if part == "year":
        short = text.isascii() and text.isdecimal() and len(text) < 3
        return str(int(text) + (2000 if int(text) < 50 else 1900)) if short else text
    letter = {"quarter": "Q", "week": "W"}.get(part, "")
    return f"-{letter}{text}" if text.isdecimal() else f"-{text}"
