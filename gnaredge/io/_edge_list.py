"""The layout of the authors' R code: a matrix of edges × periods, and a list of its edges."""

import os
import re
from typing import Any

from gnaredge._data.pairs import read_graph
from gnaredge._tools.advice import advise, message_of
from gnaredge.errors import ReadError
from gnaredge.io._cells import Coded, code_objects, kind_of, most
from gnaredge.io._column_names import is_numbering, roles_of
from gnaredge.io._header import Header, period_columns
from gnaredge.io._layout import Layout
from gnaredge.io._open import open_tables
from gnaredge.io._options import Options
from gnaredge.io._sample import Sample
from gnaredge.io._stems import are_dated, find_stems
from gnaredge.io._table import Table

_NUMBERED = re.compile(r"[A-Za-z]+[._ ]?\d+|\[,\d+\]")


def listed_layout(tables: list[Table], options: Options, notes: list[str]) -> Layout:
    """Return the layout of a matrix whose rows are the edges of ``options.edge_list``."""
    if len(tables) != 1:
        raise ReadError(advise("{edge_list} goes with one matrix: name one file, or one {sheet}."))
    table = tables[0]
    header = _header(table, options)
    sample, names = Sample(table, header), header.names
    values = [c for c, name in enumerate(names) if name or sample.cells(c)]
    if any(names):
        values = [column for column in values if not is_numbering(names[column])] or values
    if worded := [column for column in values if sample.mostly(column, "text")]:
        notes.append(f"Skipped other columns: {header.listed(worded)}.")
    values = [column for column in values if column not in worded]
    if not values:
        raise ReadError("The matrix has no column of numbers.")
    if not any(names):  # An empty column is a period without values.
        values = [c for c in range(values[0], values[-1] + 1) if c not in worded]
    elif all(_NUMBERED.fullmatch(names[column]) for column in values):
        values.sort(key=lambda column: int(re.findall(r"\d+", names[column])[-1][:18]))
    dated = period_columns(["", *(names[column] for column in values)])
    stems = find_stems({column: names[column] for column in values})
    stemmed = next(filter(are_dated, stems.values()), {})
    if len(dated) == len(values) and dated[1] != "0":
        periods = list(dated.values())
    elif len(stemmed) == len(values):
        periods = [stemmed[column] for column in values]
    elif stemmed:
        odd = next(column for column in values if column not in stemmed)
        raise ReadError(
            f"Column {header.label(odd)} is not named like {header.label(min(stemmed))}. Beside an "
            "edge list, the matrix holds one variable: delete the other columns."
        )
    else:
        periods = [str(step) for step in range(1, len(values) + 1)]
    try:
        listed = _read_list(options.edge_list, notes)
    except ReadError as error:
        raise ReadError("In the edge list: " + message_of(error)) from error
    return Layout(table, header, values, periods=periods, listed=listed)


def _header(table: Table, options: Options) -> Header:
    head = table.head
    width = max(map(len, head), default=0)
    filled = [sum(map(bool, cells)) for cells in head]
    row = next((n for n, count in enumerate(filled) if 2 * count > max(filled)), 0)
    row = 0 if table.has_names else options.header or row
    names = head[row] if row < len(head) else []
    is_words = most(lambda cell: kind_of(cell) in ("text", "date"), names[1:])
    given = table.has_names or options.header is not None
    if options.headless or not (given or is_words or period_columns(["", *names])):
        return Header(None, row * all(count < 2 for count in filled[:row]), [""] * width)
    return Header(row, row + 1, names + [""] * (width - len(names)), names)


def _read_list(source: Any, notes: list[str]) -> tuple[Coded, Coded]:
    if not (isinstance(source, str | os.PathLike) or hasattr(source, "read")):
        names = [str(name) for name in getattr(source, "columns", [])]
        pairs, _ = read_graph(source.iloc[:, _ends(names)] if hasattr(source, "iloc") else source)
        labels = code_objects(pairs.nodes.tolist())
        return (
            Coded(labels.codes[pairs.source], labels.labels),
            Coded(labels.codes[pairs.target], labels.labels),
        )
    table = open_tables(source, Options(), notes)[0]
    rows = [n for n, cells in enumerate(table.head) if sum(map(bool, cells)) > 1]
    if len(rows) < 2:
        raise ReadError("It needs a row for each edge, with a source and a target.")
    named = (n for n in rows[:30] if {"source"} in map(roles_of, table.head[n]))
    top = next((n for n in named if {"target"} in map(roles_of, table.head[n])), rows[0])
    names = table.head[top]
    ends = _ends(names)
    cells = [names[column].lower() for column in ends]
    later = {row[c].lower() for row in table.head[top + 1 :] for c in ends if c < len(row)}
    # The names that R and pandas make up, unless the nodes are called so too.
    made_up = cells in (["v1", "v2"], ["x1", "x2"]) and not any(map(_NUMBERED.fullmatch, later))
    is_header = table.has_names or made_up or not names[0] or all(map(roles_of, cells))
    is_header = is_header and (table.has_names or not later & set(cells) or not names[0])
    body = table.body(None, top + is_header, ends, [])
    first, second = (body.keys[column] for column in ends)
    filled = first.rows_where(bool) | second.rows_where(bool)
    if (halves := filled & ~(first.rows_where(bool) & second.rows_where(bool))).any():
        raise ReadError(f"A source or a target is empty in {body.row_name(int(halves.argmax()))}.")
    return first.keep(filled), second.keep(filled)


def _ends(names: list[str]) -> list[int]:
    """Return the columns of the sources and of the targets."""
    roles = list(map(roles_of, names))
    if roles.count({"source"}) == roles.count({"target"}) == 1:
        return [roles.index({"source"}), roles.index({"target"})]
    if len(names) == 2 or (len(names) == 3 and is_numbering(names[0])):
        return [len(names) - 2, len(names) - 1]
    raise ReadError(f"It has {len(names)} columns. Name two of them source and target.")
