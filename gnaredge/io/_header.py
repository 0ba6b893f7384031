"""Find the header among the first rows of a table."""

import itertools
import re
from dataclasses import dataclass, field

from gnaredge._data.dates import is_moment
from gnaredge._tools.advice import Keyword, Message, advise
from gnaredge._tools.checks import first_five, nearest
from gnaredge.errors import ReadError
from gnaredge.io._cells import is_month, is_span, kind_of, quoted, to_text, unflagged
from gnaredge.io._column_names import MARGIN, has_arrow, roles_of, split_edge
from gnaredge.io._options import Key, Options
from gnaredge.io._table import Table

_MOST_LINES = 4
_UNIT_HEADING = re.compile(r"\W*(?:units?|einheit|unit[ée]s?|unidad|eenheid|単位|단위)\b.*", re.I)
_DAYS_APART = ({28, 29, 30, 31}, {89, 90, 91, 92}, {365, 366})
# Enough cells of a row to tell what kind of row it is.
_FIRST_CELLS = 60
# The ranks of a `LayoutError`. Of several sheets that fail, the highest is reported.
NO_TIME, BAD_OPTION, NO_NODES, AMBIGUOUS = 1, 2, 3, 4


class LayoutError(ReadError):
    """The layout was not found. The higher `rank`, the more the table looks like flows."""

    def __init__(self, message: str, rank: int = 0) -> None:
        super().__init__(message)
        self.rank = rank


@dataclass(frozen=True)
class Header:
    """The names of the columns. `row` is the header's first, and `start` the body's.

    `names` joins the lines of a header over several rows; `first_line` is its top row alone.
    """

    row: int | None
    start: int
    names: list[str]
    first_line: list[str] = field(default_factory=list)

    def key(self, column: int) -> Key:
        """Return the argument that selects a column: its name, or else its position."""
        name = self.names[column]
        return name if name and self.names.index(name) == column else column

    def label(self, column: int) -> str:
        """Name a column in a message."""
        key = self.key(column)
        return quoted(key) if isinstance(key, str) else str(key)

    def listed(self, columns: list[int]) -> str:
        """List columns in a message."""
        more = f" and {len(columns) - 20:,} more" * (len(columns) > 20)
        return ", ".join(map(self.label, columns[:20])) + more

    def find(self, option: str, key: Key) -> int:
        """Return the column that an option names, by name or position."""
        if isinstance(key, str):
            wanted = to_text(key)
            for names in (self.names, self.first_line):
                found = [i for i, n in enumerate(names) if n and n.lower() == wanted.lower()]
                if found:
                    return next((i for i in found if names[i] == wanted), found[0])
        elif key < len(self.names):
            return key
        named = [i for i, name in enumerate(self.names) if name]
        listed = self.listed(named or list(range(len(self.names))))
        raise LayoutError(
            Message(Keyword(option, key), f" is not a column.{nearest(key, self.names[:500])}")
            + f" The columns are {listed}; positions count from 0.",
            BAD_OPTION,
        )


def without_code(name: str) -> str:
    """Drop the code that the World Bank puts after a period, as in "2019 [YR2019]"."""
    return re.sub(r"(?i)(?<=\d)[\W_]{1,2}YR\d{4}(?:[MQ]\d\d?)?\W?$", "", name)


def period_in_name(name: str) -> str | None:
    """Return the period that a column's name stands for, if it is one."""
    text = re.sub(r"^(?:[XY]|YR)(?=\d{4})", "", without_code(unflagged(name)))
    is_number = text.isascii() and text.isdecimal()
    is_years = re.fullmatch(r"\d{4}[-/](?:19|20)?\d\d", text)
    return text if is_number or is_years or is_moment(text) or is_span(text) else None


def period_within(name: str) -> str | None:
    """Return the one period in a title, or in the name of a sheet or a file."""
    text = re.sub(r"(?i)(?<![a-z])v\d+", " ", name[-200:]).replace("_", "-").replace("/", "-")
    tokens = list(re.finditer(r"\d+|[^\W\d]+", text))
    found: list[tuple[int, int]] = []
    for length in range(5, 0, -1):
        for first, last in zip(tokens, tokens[length - 1 :], strict=False):
            start, end = first.start(), last.end()
            part = text[start:end]
            is_dated = re.search(r"(?<!\d)(?:(?:1[7-9]|20)\d\d|2100)|(?i:[a-z]\W?\d)", part)
            # The 1 of "Table 1 2015" is no month.
            if not is_dated or re.fullmatch(r"\d\W\d{4}", part) or not period_in_name(part):
                continue
            if part.isdecimal() and len(part) != 4 and not is_moment(part):
                continue
            if all(end <= a or b <= start for a, b in found):
                found.append((start, end))
    periods = {period_in_name(text[start:end]) or "" for start, end in found}
    longest = max(periods, key=len, default="")
    return longest if periods and all(period in longest for period in periods) else None


def period_columns(names: list[str]) -> dict[int, str]:
    """Return the columns named after periods, if the periods run across the table."""
    found = {i: text for i, name in enumerate(names) if (text := period_in_name(name))}
    if len(found) < 2 or len(found) == len(names):
        return {}
    if all(text.isdecimal() and not is_moment(text) for text in found.values()):
        steps = {int(b[:18]) - int(a[:18]) for a, b in itertools.pairwise(found.values())}
        years = all(len(text) == 4 and "1000" <= text < "2200" for text in found.values())
        # Excel's day numbers, a month, a quarter or a year apart.
        days = all(len(text) == 5 and "20000" <= text < "70000" for text in found.values())
        regular = steps == {1} or (days and any(steps <= lengths for lengths in _DAYS_APART))
        return found if years or (regular and len(found) > 2) else {}
    return found if len(found) > 2 or not any(map(str.isdecimal, found.values())) else {}


def table_period(table: Table) -> str | None:
    """Return the period that a table's sheet or file is named for."""
    if table.number is not None:
        return None
    file = re.sub(r"(?:\.[A-Za-z]\w*)+$", "", table.file or "")
    sheet = table.sheet or ""
    return period_within(sheet) or period_within(f"{file} {sheet}")


def fold_subheader(table: Table, notes: list[str]) -> None:
    """Fold a row of units, or of estimates and margins of error, into the header above it."""
    if table.has_names:
        return
    head = table.head
    for number, (above, row) in enumerate(itertools.pairwise(head[:30]), 1):
        if not any(above) or any(kind_of(cell) == "date" for cell in row[:_FIRST_CELLS]):
            continue
        above = above + [""] * (len(row) - len(above))
        margins = [c for c, cell in enumerate(row) if MARGIN.fullmatch(cell)]
        if len(margins) > 1 and _is_words(row) and len({row[c] for c in margins}) == 1:
            head[number - 1] = _without_margins(head, number, above, margins)
            notes.append(f"Read the estimates, and skipped the {quoted(row[margins[0]])} columns.")
        elif units := _units(above, row):
            head[number - 1] = [
                name or ("" if c in units else cell)
                for c, (name, cell) in enumerate(itertools.zip_longest(above, row, fillvalue=""))
            ]
            kinds = list(dict.fromkeys(units.values()))
            if len(kinds) > 1 and len({above[c] for c in units}) < len(units):
                # Several measures stand under each period, so they become stems.
                names = list(itertools.accumulate(above, lambda last, name: str(name or last)))
                for column, unit in units.items():
                    head[number - 1][column] = f"{unit} {names[column]}"
            else:
                listed = first_five(map(quoted, kinds), len(kinds))
                differ = " They differ: convert the values to one." if len(kinds) > 1 else ""
                notes.append(f"Skipped a row of units: {listed}.{differ}")
        elif _shape(above) == _shape(row) and not _is_words(row):
            return
        else:
            continue
        head[number], table.subheader = [], number
        return


def _units(above: list[str], row: list[str]) -> dict[int, str]:
    """Return the unit under each period, edge or node, if `row` is a row of units."""
    across = list(period_columns(above)) or [c for c, name in enumerate(above) if has_arrow(name)]
    is_headed = bool(row and _UNIT_HEADING.fullmatch(row[0]))
    first = min(across, default=1 if is_headed else len(row))
    units = {c: cell for c, cell in enumerate(row) if c >= first and cell}
    is_data = any(cell not in ("", name) for name, cell in zip(above, row[:first], strict=False))
    is_worded = all(
        kind_of(x) == "text" or re.match(r"\W?1?\W?000(?:\W*$| )", x) for x in units.values()
    )
    is_full = len(units) >= max(2, len(across) / 2) and _filled(above) >= len(units) / 4 + 1
    is_sound = not any(map(has_arrow, row)) and (across or len(set(units.values())) == 1)
    return units if is_worded and is_full and is_sound and (is_headed or not is_data) else {}


def _without_margins(
    head: list[list[str]], number: int, above: list[str], margins: list[int]
) -> list[str]:
    """Empty the margins' columns, and return the names of the others."""
    row = head[number]
    step = -1 if len({row[c - 1] for c in margins}) == 1 and row[margins[0] - 1] else 1
    estimates = {c + step: above[c + step] or above[c] for c in margins if c + step < len(row)}
    # A pair that is not named just above, such as the population, is of another kind.
    dropped = {*margins, *(c for c, name in estimates.items() if not name)}
    lines = [line for line in head[max(number - 2, 0) : number + 1] if _filled(line) > 1]
    stubs = [next(filter(None, x[::-1]), "") for x in itertools.zip_longest(*lines, fillvalue="")]
    for line in head[number + 1 :]:
        line[:] = ["" if c in dropped else cell for c, cell in enumerate(line)]
    if number > 1 and _filled(head[number - 2]) > 2:
        head[number - 2] = [" ".join(filter(None, head[number - 2][1:]))]
    return ["" if c in dropped else estimates.get(c, name) for c, name in enumerate(stubs)]


def find_header(table: Table, options: Options) -> Header:
    """Return the header of a table, or refuse a table that has none."""
    head = table.head
    if table.has_names:
        return Header(0, 1, head[0])
    if not any(map(any, head)):
        raise LayoutError("The table is empty.")
    if options.header is not None and not any(map(any, head[options.header : options.header + 1])):
        raise LayoutError(
            advise("{header} is an empty row. Rows count from 0 here.", header=options.header)
        )
    row = options.header if options.header is not None else _best_row(head, options)
    by_position = isinstance(options.source, int) and isinstance(options.target, int)
    if options.headless or (row is None and by_position):
        return Header(None, 0, [""] * max(map(len, head)))
    if row is None and sum(map(any, head)) == 1:
        raise LayoutError("The table has only one row. It needs a header and rows of data.")
    if row is None:
        raise LayoutError(
            "No header was found above rows of dates and numbers. "
            + advise("Give its row with {header} (from 0), or the separator with {sep}. ")
            + advise("If there is none, give {header} and the positions of the ", header=False)
            + advise("columns in {time}, {source}, {target} and {value}, or, for a row of ")
            + advise("numbers per edge, {edge_list}.")
        )
    return _stacked_edges(head, row) or _with_lower_lines(head, row)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_words(row: list[str]) -> bool:
    return not any(kind_of(cell) in ("number", "date") for cell in row[:_FIRST_CELLS])


def _best_row(head: list[list[str]], options: Options) -> int | None:
    rows = [number for number, row in enumerate(head) if any(row)]
    scores = {}
    for place, number in enumerate(rows[:-1]):
        above = head[rows[place - 1]] if place else []
        below = [head[later] for later in rows[place + 1 : place + 1 + _MOST_LINES]]
        if _is_stacked(head, number):
            return number
        if (score := _score(head[number], above, below, options)) is not None:
            scores[number] = (score, _filled(head[number]), not _is_words(below[0]), -number)
    if options.headless or not scores:
        return None
    best = max(scores, key=scores.__getitem__)
    shapes = {_shape(row) for row in head[best + 1 :] if _filled(row) > 2 and not _is_words(row)}
    above_best = (row for row in head[:best] if _filled(row) >= _filled(head[best]))
    return None if any(_shape(row) in shapes for row in above_best) else best


def _shape(row: list[str]) -> tuple[str, ...]:
    return tuple(kind_of(cell) for cell in row[:_FIRST_CELLS])


def _score(
    row: list[str], above: list[str], below: list[list[str]], options: Options
) -> int | None:
    """Count the signs that `row` is the header, or return None if it cannot be."""
    cells = row[:_FIRST_CELLS]
    ends = cells + row[_FIRST_CELLS:][-4:]
    edges = sum(split_edge(cell, options.arrow) is not None for cell in cells)
    if _filled(cells) < 2 - edges:
        return None
    keys = (*options.time, options.source, options.target, options.value)
    wanted = {to_text(key).lower() for key in keys if isinstance(key, str)}
    roles = [roles_of(cell) for cell in ends if len(cell) < 40]
    score = len({role for found in roles if len(found) == 1 for role in found})
    score += sum(cell.lower() in wanted for cell in cells)
    if _is_words(cells):
        # A header names most of the columns under it; a title with a comma in it does not.
        data = next((later for later in below if not _is_words(later)), None)
        if data is None or 2 * _filled(cells) < _filled(data[:_FIRST_CELLS]):
            return None
        if _is_words(below[0]) and _outranks(below[0][:_FIRST_CELLS], cells):
            return None
        return score + 3 * (2 * edges >= _filled(cells) > 1)
    if (_filled(above) >= _filled(row) and not score) or _shape(above) == _shape(row):
        return None
    # A row of data can start with a date and go on with numbers that look like years.
    if (kind_of(cells[0]) != "text" and cells[0] and not score) or not period_columns([*cells, ""]):
        return None
    if any(roles) and list(map(roles_of, cells)) == list(map(roles_of, below[0][:_FIRST_CELLS])):
        return None
    periods = period_columns(row)
    # Dates under its dates make it a row of data, whatever words it holds.
    if any(kind_of(a) == kind_of(b) == "date" for a, b in zip(cells, below[0], strict=False)):
        return None
    return score + 2 if any(_has_values(later, periods) for later in below) else None


def _outranks(lower: list[str], upper: list[str]) -> bool:
    """Tell whether the lower of two rows of words is the header, and the upper a title."""
    if any(kind_of(cell) == "mark" for cell in lower):
        return False
    if any(map(has_arrow, lower[1:])) and 2 * sum(map(has_arrow, lower)) >= _filled(lower):
        return not any(map(has_arrow, upper[1:]))
    return _filled(lower) > _filled(upper) and all(upper[: _filled(upper)])


def _has_values(row: list[str], columns: dict[int, str]) -> bool:
    kinds = [kind_of(row[column]) for column in columns if column < len(row)]
    return bool({"number", "mark"} & set(kinds)) and 2 * (
        kinds.count("date") + kinds.count("text")
    ) < len(kinds)


def _is_stacked(head: list[list[str]], row: int) -> bool:
    """Tell whether sources run across `row` and targets under them, as pandas writes a panel."""
    pair = [next(filter(None, cells), "") for cells in head[row : row + 2]]
    return (
        [roles_of(cell) for cell in pair] == [{"source"}, {"target"}]
        and all(
            len(cell) < 20 and _filled(cells) > 1 + (cell.endswith(":"))
            for cell, cells in zip(pair, head[row : row + 2], strict=True)
        )
        and _filled(head[row + 1]) >= max(map(_filled, head[row + 2 : row + 6]), default=0)
    )


def _stacked_edges(head: list[list[str]], row: int) -> Header | None:
    if not _is_stacked(head, row):
        return None
    lead = next(i for i, cell in enumerate(head[row]) if cell) + 1
    # A source merged over its targets is written once.
    sources = head[row][lead:]
    for i in range(1, len(sources)):
        sources[i] = sources[i] or sources[i - 1]
    pairs = itertools.zip_longest(sources, head[row + 1][lead:], fillvalue="")
    names = [""] * lead + [repr(pair) if pair[1] else "" for pair in pairs]
    third = head[row + 2] if row + 2 < len(head) else []
    if any(third) and not any(third[lead:]) and _is_words(third):
        return Header(row, row + 3, [*third, *[""] * lead][:lead] + names[lead:])
    return Header(row, row + 2, names)


def _with_lower_lines(head: list[list[str]], row: int) -> Header:
    """Join the header to the rows of words that continue it, such as units."""
    lines = [head[row]]
    for later in head[row + 1 : row + _MOST_LINES] if _is_words(head[row]) else []:
        is_data = any(kind_of(cell) == "mark" or is_month(cell) for cell in later[:_FIRST_CELLS])
        is_data |= any(
            cell and cell == other
            for under in head[row + len(lines) + 1 :][:20]
            if not _is_words(under)
            for cell, other in zip(later[:_FIRST_CELLS], under, strict=False)
        )
        if is_data or _filled(later) < 2 or later == head[row] or not _is_words(later):
            break
        lines.append(later)
    width = max(map(len, head[row:]))
    columns = itertools.zip_longest(*lines, [""] * width, fillvalue="")
    names = [" ".join(filter(None, cells)) for cells in columns]
    return Header(row, row + len(lines), names, head[row])
