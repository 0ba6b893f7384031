"""Origin-by-destination matrices: find one among the first rows, and date its blocks."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from gnaredge._tools.advice import advise
from gnaredge._tools.types import Bools
from gnaredge.io._cells import Coded, is_total, kind_of, most, text_array
from gnaredge.io._column_names import TIME_ROLES, is_code, roles_in_order, roles_of
from gnaredge.io._header import NO_NODES, Header, LayoutError, period_within, table_period
from gnaredge.io._options import Options
from gnaredge.io._table import Body, Table

_FIGURES = ("number", "date")
_TOP_ROWS = 30
_LEADING_COLUMNS = 6


@dataclass(frozen=True)
class Matrix:
    """Column `labels` names the node of each row, and `nodes` that of each column of values.

    `rows_are` is "source" or "target", if the table or the options say which. `named` is the
    period in the name of the sheet or file, and `titled` the one above the header.
    """

    header: Header
    labels: int
    nodes: dict[int, str]
    rows_are: str | None
    named: str | None
    titled: str | None

    @property
    def headings(self) -> list[int]:
        """Return the other columns in which the heading of a block may stand."""
        return [column for column in range(self.labels) if column not in self.nodes]


def find_matrix(table: Table, options: Options) -> Matrix | None:
    """Return the matrix whose row and column labels agree, or the one that `layout` announces."""
    stated = options.layout == "matrix"
    is_long = options.value is not None or None not in (options.source, options.target)
    if not stated and (is_long or options.headless or options.arrow or options.repeats == "count"):
        return None
    head = table.head
    first = 0 if table.has_names else options.header
    rows = range(min(_TOP_ROWS, len(head))) if first is None else range(len(head))[first:][:1]
    widest = max((sum(map(bool, row)) for row in head[: _TOP_ROWS + (first or 0)]), default=0)
    tops = [row for row in rows if sum(map(bool, head[row])) >= max(2, widest // 2)][:3]
    for row in tops:
        width = len(head[row])
        for column in [*range(min(_LEADING_COLUMNS, width - 2)), *range(width)[2:][-2:]]:
            if _labels_agree(head, row, column, stated, is_top=row == tops[0]):
                return _matrix(table, row, column, options)
    if not stated:
        return None
    if not tops:
        raise LayoutError(advise("No matrix was found. Give the row of its nodes with {header}."))
    # The labels of the rows are in the last column of text, or else in the first that is no time.
    names, below = head[tops[0]], head[tops[0] + 1 :]
    lead = [c for c, name in enumerate(names[:_LEADING_COLUMNS]) if not _is_time(name)]
    lead = [c for c in lead if _under(below, c) and not _holds(below, c, "date")]
    if not lead:
        raise LayoutError("No column of the matrix names its rows.", NO_NODES)
    named = [c for c in lead if roles_of(names[c]) & {"source", "target"}]
    worded = [c for c in lead if _holds(below, c, "text")]
    return _matrix(table, tops[0], (named[:1] or worded[-1:] or lead)[0], options)


def _under(rows: list[list[str]], column: int) -> list[str]:
    """Return the cells of a column, in the rows that hold more."""
    return [r[column] for r in rows if column < len(r) and r[column] and len(r) - r.count("") > 1]


def _folded(label: str) -> str:
    """Return what is left of a label when a header's capitals and a number's ".0" are ignored."""
    return label.casefold().removesuffix(".0")


def _beside(names: list[str], labels: int, down: Container[str]) -> range:
    """Return the columns on that side of the labels where the nodes are."""
    left, right = range(labels), range(labels + 1, len(names))
    return max(right, left, key=lambda side: sum(_folded(names[c]) in down for c in side))


def _holds(rows: list[list[str]], column: int, *kinds: str) -> bool:
    cells = [row[column] for row in rows[:50] if column < len(row) and row[column]]
    return most(lambda cell: kind_of(cell) in kinds, cells)


def _is_time(name: str) -> bool:
    return bool(roles_of(name) & TIME_ROLES) and not roles_of(name) - TIME_ROLES


def _labels_agree(head: list[list[str]], row: int, column: int, stated: bool, is_top: bool) -> bool:
    names, below = head[row], head[row + 1 :]
    down = set(map(_folded, _under(below, column)))
    columns = [c for c in _beside(names, column, down) if names[c] and not is_total(names[c])]
    across = {_folded(names[c]) for c in columns}
    shared = [c for c in columns if _folded(names[c]) in down]
    if len(shared) < 2 or len(across) < 0.9 * len(columns):
        return False
    if any(_holds(below[2:] or below, c, "text") for c in shared[:3]):
        return False
    share = len(shared) / min(len(across), len(down))
    if stated or not most(lambda name: kind_of(name) in _FIGURES, [names[c] for c in shared]):
        return share >= 0.5
    # Numbers agree by chance, and may be periods: nothing else may label the rows.
    lead = [c for c in range(len(names)) if c not in columns or kind_of(names[c]) == "text"]
    dated = all(
        _names_codes(names, below, c, column)
        if _holds(below, c, "text")
        else _is_time(names[c]) or is_total(names[c]) or not names[c] or _holds(below, c, "date")
        for c in lead
        if c != column
    )
    is_header = is_top and kind_of(names[column]) in ("blank", "text")
    enough = len(shared) > 2 or bool(roles_of(names[column]) & {"source", "target"})
    return is_header and dated and enough and share >= 0.75


def _names_codes(names: list[str], rows: list[list[str]], column: int, codes: int) -> bool:
    """Tell whether a column only spells out the codes in another."""
    pairs = {(row[codes], row[column]) for row in rows if any(row[max(codes, column) + 1 :])}
    is_end = roles_of(names[column]) & {"source", "target"} - roles_of(names[codes])
    return not is_end and len(pairs) == len(dict(pairs)) == len({name for _, name in pairs})


def _matrix(table: Table, row: int, labels: int, options: Options) -> Matrix:
    head = table.head
    names = head[row] + [""] * (max(map(len, head[row:])) - len(head[row]))
    header, below = Header(row, row + 1, names, head[row]), head[row + 1 :]
    corner = names[labels]
    # pandas writes the name of the columns in the corner, and that of the rows under it.
    if below and labels < len(below[0]) and sum(map(bool, below[0])) == 1:
        corner = below[0][labels] + " " + corner
    # A line above the header may name both axes: the rows over their labels, then the columns.
    axes = head[row - 1][labels:] if row and not corner else []
    ends = [roles_of(cell) for cell in axes if cell]
    if ends in ([{"source"}, {"target"}], [{"target"}, {"source"}]):
        corner = axes[0]
    rows_are = next((role for role in roles_in_order(corner) if role in ("source", "target")), None)
    for role, key in (("source", options.source), ("target", options.target)):
        if key is not None:
            labels, rows_are = header.find(role, key), role
    keys = {header.find("time", key) for key in options.time}
    keys |= {header.find("where", key) for key, _ in options.where}
    down = {_folded(label): label for label in _under(below, labels)}
    columns = [c for c in _beside(names, labels, down) if names[c] and c not in keys]
    exact = set(down.values())
    nodes = {
        c: names[c] if names[c] in exact else down.get(_folded(names[c]), names[c])
        for c in columns
        if not is_total(names[c])
        and (
            _folded(names[c]) in down
            or not (
                _is_time(names[c])
                or is_code(names[c])
                or _holds(below[2:] or below, c, "text", "date")
            )
        )
    }
    if not nodes:
        raise LayoutError("No column of the matrix is named for a node.", NO_NODES)
    above = [cell for line in [names[: labels + 1], *head[:row][::-1]] for cell in line if cell]
    titled = next(filter(None, map(period_within, above[:20])), None)
    return Matrix(header, labels, nodes, rows_are, table_period(table), titled)


def sort_rows(matrix: Matrix, body: Body) -> tuple[Bools, Bools]:
    """Mark the rows of data and those of totals. The rest are headings and repeated headers."""
    label, nodes = body.keys[matrix.labels], [matrix.header.names[c] for c in matrix.nodes]
    count, known = len(label.codes), {*nodes, *matrix.nodes.values()}
    filled = body.values.filled().reshape(len(nodes), count).any(axis=0)
    totals = filled & label.rows_where(is_total)
    headers = np.zeros(count, bool)
    for row in np.flatnonzero(filled & ~label.rows_where(known.__contains__)).tolist():
        if known & {body.values.show(row + count * at) for at in range(min(3, len(nodes)))}:
            cells = [body.values.show(at) for at in range(row, len(body.values), count)]
            headers[row] = cells == nodes
            if not headers[row] and len(known & set(cells)) > max(1, 0.8 * len(nodes)):
                raise LayoutError(
                    f"A second header in {body.row_name(row)} has other nodes than the first. "
                    "Put each matrix in a sheet or a file of its own."
                )
    return filled & ~totals & ~headers, totals


def block_periods(matrix: Matrix, body: Body, data: Bools) -> Coded | None:
    """Return each row's period, if headings above the blocks of `data` rows give them."""
    starts: dict[int, str | None] = {}
    for column in [*matrix.headings, matrix.labels]:
        coded = body.keys[column]
        for row in np.flatnonzero(~data & coded.rows_where(bool)).tolist():
            text = coded.text(row)
            if not is_total(text) and text not in matrix.nodes.values():
                starts[row] = period_within(text) or starts.get(row)
    if not (rows := [row for row, period in starts.items() if period]):
        return None
    lines = np.arange(len(data)) if body.line_numbers is None else body.line_numbers()
    rows.sort(key=lambda row: lines[row])
    codes = np.searchsorted(lines[rows], lines, side="right").astype(np.int32)
    if not codes[data].any():
        return None
    return Coded(codes, text_array([matrix.titled or "", *(starts[row] or "" for row in rows)]))
