"""Find which sheets and files hold flows, and check that they are parts of one table."""

import re
from dataclasses import replace

from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.checks import first_five
from gnaredge.errors import ReadError
from gnaredge.io._cells import is_total, kind_of
from gnaredge.io._column_roles import LayoutFinder
from gnaredge.io._header import (
    AMBIGUOUS,
    LayoutError,
    fold_subheader,
    table_period,
)
from gnaredge.io._layout import Layout
from gnaredge.io._options import Options
from gnaredge.io._table import Table

# What is numbered so is a piece of something, and no period.
_PIECE = re.compile(
    r"(?:sheet|table|tab|tabelle|feuil|feuille|hoja|foglio|planilha|blad|part|chunk|page|copy"
    r"|version|\bv|_v)[\W_]*$|\($",
    re.IGNORECASE,
)


def find_layouts(tables: list[Table], options: Options, notes: list[str]) -> list[Layout]:
    """Return the layout of each table that holds flows, passing over cover sheets and notes."""
    layouts, failures = [], {}
    _number_series(tables)
    for table in tables:
        fold_subheader(table, notes)
        try:
            layouts.append(LayoutFinder(table, options, len(tables) > 1).layout())
        except LayoutError as error:
            failures[table] = error
    for table, failure in sorted(failures.items(), key=lambda f: (-f[1].rank, -len(f[0].head))):
        if not layouts or options.sheet or failure.rank == AMBIGUOUS or _resembles(table, layouts):
            raise ReadError((table.title() and f"In {table.title()}: ") + message_of(failure))
    # A matrix beside the flows sums them up, as does one called "Total" beside the years.
    flows = [x for x in layouts if not x.matrix] or [
        x for x in layouts if not is_total(x.table.sheet or "")
    ]
    skipped = [*failures, *(x.table for x in layouts if flows and x not in flows)]
    layouts = flows or layouts
    layouts = _without_shared_title(layouts)
    _require_one_series(layouts)
    words = layouts[0].column_words()
    if odd := next((x for x in layouts if x.column_words() != words), None):
        cure = "Choose with {sheet}" if odd.table.file is None else "Name the files to read"
        raise ReadError(
            f"The {layouts[0].table.title()} and the {odd.table.title()} hold flows under "
            + advise(f"different headers. {cure}, or give their columns the same names.")
        )
    if titles := [table.title() for table in skipped if any(map(any, table.head))]:
        notes.append(f"Skipped tables without flows: {first_five(titles, len(titles))}.")
    notes.extend(dict.fromkeys(note for layout in layouts for note in layout.notes))
    return layouts


def _series(table: Table) -> tuple[str, ...]:
    """Return the name of a table without its numbers."""
    return tuple(re.split(r"[0-9]+", table.title().lower()))


def _number_series(tables: list[Table]) -> None:
    """Number the tables whose names differ in one number, and not in a date."""
    groups: dict[tuple[str, ...], list[Table]] = {}
    for table in tables:
        groups.setdefault(_series(table), []).append(table)
    for words, group in groups.items():
        places = zip(*(re.findall(r"[0-9]+", table.title()) for table in group), strict=True)
        varying = [(at, numbers) for at, numbers in enumerate(places) if len(set(numbers)) > 1]
        if len(varying) == 1 and all(map(_is_short_split_year, varying[0][1])):
            for table, number in zip(group, varying[0][1], strict=True):
                table.number = f"{19 if number >= '50' else 20}{number[:2]}-{number[2:]}"
        elif len(varying) == 1 and len(set(map(table_period, group))) == 1:
            at, numbers = varying[0]
            # The title puts the word "sheet" and a quote before a sheet's own name.
            if not _PIECE.search(words[at].rpartition("'")[2]):
                for table, number in zip(group, numbers, strict=True):
                    table.number = number


def _is_short_split_year(number: str) -> bool:
    """Tell whether a number is like 2122, for 2021-22."""
    return len(number) == 4 and (int(number[:2]) + 1) % 100 == int(number[2:])


def _without_shared_title(layouts: list[Layout]) -> list[Layout]:
    """Drop a date above numbered matrices that cannot tell them apart, such as a download's."""
    titles = {x.matrix.titled for x in layouts if x.matrix} - {None}
    if len(titles) != 1 or not all(x.table.number for x in layouts):
        return layouts
    return [replace(x, matrix=x.matrix and replace(x.matrix, titled=None)) for x in layouts]


def _require_one_series(layouts: list[Layout]) -> None:
    """Refuse two series of tables that have only their numbers for periods."""
    undated = [x for x in layouts if not (x.time or x.periods or (x.matrix and x.matrix.titled))]
    numbered = [x.table for x in undated if x.table.number]
    if odd := next((x for x in numbered if _series(x) != _series(numbered[0])), None):
        cure = advise("Choose with {sheet}.") if odd.file is None else "Name the files of one."
        raise ReadError(
            f"The {numbered[0].title()} and the {odd.title()} are of two series. " + cure
        )


def _resembles(table: Table, layouts: list[Layout]) -> bool:
    """Tell whether a table that could not be read is like one that could."""
    layout = layouts[0]
    # Names that differ only in their digits are those of a series, as of a file per year.
    is_dated = table_period(table) or (table.number and not (layout.time or layout.periods))
    if is_dated and _series(table) == _series(layout.table) and (table.file or layout.matrix):
        return True

    def shapes(rows: list[list[str]]) -> list[tuple[str, ...]]:
        return [tuple(map(kind_of, row[:20])) for row in rows if sum(map(bool, row)) > 2]

    known = set(shapes(layout.table.head[layout.header.start :][:20]))
    nodes = {layout.header.names[column] for column in layout.nodes} - {""}
    named = len(nodes) == 2 and any(nodes <= set(row) for row in table.head)
    return named or sum(shape in known for shape in shapes(table.head)) > 2
