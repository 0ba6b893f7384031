"""Decide what each column of a table holds, from its header and first rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from gnaredge._data.dates import is_moment
from gnaredge._tools.advice import Keyword, Message, advise, message_of
from gnaredge._tools.checks import first_five
from gnaredge.errors import ReadError
from gnaredge.io._cells import is_month, is_total, kind_of, quoted
from gnaredge.io._column_names import (
    TIME_ROLES,
    has_arrow,
    is_numbering,
    qualifier,
    roles_of,
    split_edge,
    words_of,
)
from gnaredge.io._header import (
    AMBIGUOUS,
    BAD_OPTION,
    NO_NODES,
    NO_TIME,
    Header,
    LayoutError,
    find_header,
    period_columns,
)
from gnaredge.io._options import Options
from gnaredge.io._table import Table

_PAIR_WORDS = {"pair", "route", "edge", "link", "dyad", "corridor"}


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the periods, nodes and values of one table are.

    Long: `time`, `nodes` and one value column. Wide: `time`, and `edges` names each value column.
    Periods across: `nodes`, and `periods` names each value column. `time` maps a column to the
    part of the date that it holds; `nodes` is two columns, or one of names such as "A->B".
    """

    table: Table
    header: Header
    values: list[int]
    time: dict[int, str] = field(default_factory=dict)
    nodes: list[int] = field(default_factory=list)
    edges: list[tuple[str, str]] = field(default_factory=list)
    periods: list[str] = field(default_factory=list)
    year: str | None = None
    notes: list[str] = field(default_factory=list)

    def time_name(self) -> str:
        """Return the heading of the time columns."""
        return " ".join(self.header.names[column] for column in self.time if column >= 0)

    def column_words(self) -> list[tuple[str, ...]]:
        """Return the names that sheets must share to be parts of one table."""
        columns = self.nodes + ([] if self.edges or self.periods else self.values)
        return [words_of(self.header.names[column]) for column in columns]


def find_layouts(tables: list[Table], options: Options, notes: list[str]) -> list[Layout]:
    """Return the layout of each table that holds flows, passing over cover sheets and notes."""
    layouts, failures = [], {}
    for table in tables:
        try:
            layouts.append(_LayoutFinder(table, options).layout())
        except LayoutError as error:
            failures[table] = error
    for table, failure in sorted(failures.items(), key=lambda f: (-f[1].rank, -len(f[0].head))):
        if not layouts or options.sheet or failure.rank == AMBIGUOUS or _resembles(table, layouts):
            where = "" if table.sheet is None else f"In sheet {table.sheet!r}: "
            raise ReadError(where + message_of(failure)) from None
    if any(layout.column_words() != layouts[0].column_words() for layout in layouts):
        sheets = first_five((repr(layout.table.sheet) for layout in layouts), len(layouts))
        raise ReadError(
            f"The sheets {sheets} hold flows under different headers. "
            + advise("Choose with {sheet}, or give their columns the same names.")
        )
    if skipped := [repr(table.sheet) for table in failures if any(map(any, table.head))]:
        notes.append(f"Skipped sheets without flows: {first_five(skipped, len(skipped))}.")
    notes.extend(dict.fromkeys(note for layout in layouts for note in layout.notes))
    return layouts


def _resembles(table: Table, layouts: list[Layout]) -> bool:
    """Tell whether a sheet that could not be read has rows like those of one that could."""
    layout = layouts[0]

    def shapes(rows: list[list[str]]) -> list[tuple[str, ...]]:
        return [tuple(map(kind_of, row[:20])) for row in rows if sum(map(bool, row)) > 2]

    known = set(shapes(layout.table.head[layout.header.start :][:20]))
    nodes = {layout.header.names[column] for column in layout.nodes} - {""}
    named = len(nodes) == 2 and any(nodes <= set(row) for row in table.head)
    return named or sum(shape in known for shape in shapes(table.head)) > 2


def _most(test: Callable[[str], object], cells: list[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


class _LayoutFinder:
    """Gives each column its role, in the order time, nodes, value."""

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.header = header = find_header(table, options)
        self.names = header.names
        rows = [row for row in table.head[header.start :] if any(row) and row != header.first_line]
        if not rows:
            raise LayoutError("There are no rows under the header.")
        # Leave out sparse rows such as footers, which could outvote the data of a short table.
        fullest = sorted(sum(map(bool, row)) for row in rows)[len(rows) // 2]
        self.rows = [row for row in rows if sum(map(bool, row)) >= min(fullest, 3)]
        self.notes: list[str] = []
        self._layout = partial(Layout, table, header, notes=self.notes)
        given = {"source": options.source, "target": options.target, "value": options.value}
        self.given = {k: header.find(k, key) for k, key in given.items() if key is not None}
        self.given_time = [header.find("time", key) for key in options.time]
        self.taken = {*self.given.values(), *self.given_time}
        if len(self.taken) < len(self.given) + len(self.given_time):
            raise LayoutError(
                "time, source, target and value must be different columns.", AMBIGUOUS
            )

    def layout(self) -> Layout:
        if self.options.header is None and any(map(any, self.table.head[: self.header.row or 0])):
            self.notes.append("Skipped the title rows above the header.")
        for option, key in (("source", self.options.source), ("value", self.options.value)):
            if isinstance(key, str) and self.names.count(self.names[self.given[option]]) > 1:
                taken = Keyword(option, self.given[option])
                self.notes.append(Message(f"Several columns are named {key!r}: took ", taken, "."))
        if not self.given and (edges := self._edge_columns()):
            return self._wide(edges)
        if not self.given_time and (periods := period_columns(self.names)):
            return self._periods_across(periods)
        time, year = self._time()
        nodes = self._nodes()
        return self._layout([self._value()], time, nodes, year=year)

    def _cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows if column < len(row) and row[column]]

    def _mostly(self, column: int, *kinds: str) -> bool:
        return _most(lambda cell: kind_of(cell) in kinds, self._cells(column))

    def _free(self) -> list[int]:
        return [column for column in range(len(self.names)) if column not in self.taken]

    def _roles(self, column: int) -> set[str]:
        return roles_of(self.names[column])

    def _choose(self, option: str, what: str, candidates: list[int]) -> LayoutError:
        return LayoutError(
            f"Several columns could hold the {what}: {self.header.listed(candidates)}. "
            + Message("Choose one, as in ", Keyword(option, self.header.key(candidates[0])), "."),
            AMBIGUOUS if option != "time" else NO_NODES,
        )

    def _not_found(self, what: str, cure: str, rank: int) -> LayoutError:
        shown = [c for c, name in enumerate(self.names[:100]) if name or self._cells(c)]
        if empty := [column for column in shown if not self._cells(column)]:
            cure = f"These start empty: {self.header.listed(empty)}. " + cure
        return LayoutError(
            f"No column was found for the {what}. The columns are {self.header.listed(shown)}. "
            + cure,
            rank,
        )

    def _edge_columns(self) -> dict[int, tuple[str, str]]:
        arrow = self.options.arrow
        edges = {i: pair for i, name in enumerate(self.names) if (pair := split_edge(name, arrow))}
        edges = {i: pair for i, pair in edges.items() if i not in self.taken}
        roles = set().union(*(self._roles(c) for c in self._free()[:50] if c not in edges))
        if {"source", "target"} <= roles or not edges or self._mostly(min(edges), "text", "date"):
            return {}
        others = [c for c in self._free() if c not in edges and self.names[c]]
        if arrow or any(has_arrow(self.names[column]) for column in edges):
            return {} if len(others) > len(edges) + 3 else edges
        # Names such as "Payer - SIC" and "Value - GBP" do not make a long table wide.
        if len(others) > len(edges) or any(
            self._roles(column) - TIME_ROLES and " to " not in self.names[column]
            for column in list(edges)[:50]
        ):
            return {}
        self.notes.append(f"Read names such as {self.header.label(min(edges))} as edges.")
        return edges

    def _wide(self, edges: dict[int, tuple[str, str]]) -> Layout:
        self.taken |= set(edges)
        numbered = self.table.has_names and not self.given_time and not self._free()
        time, year = ({-1: "date"}, None) if numbered else self._time(lone=True)
        self._skip_columns(self._free(), "an edge such as 'A->B'")
        return self._layout(list(edges), time, edges=list(edges.values()), year=year)

    def _periods_across(self, periods: dict[int, str]) -> Layout:
        if "value" in self.given:
            raise LayoutError(
                advise(
                    "The periods run across the columns, so {value} has none to name. Leave it out."
                ),
                BAD_OPTION,
            )
        self.taken |= set(periods)
        nodes = self._nodes(before=min(periods))
        last = max(periods) if max(nodes) > max(periods) else len(self.names)
        self._skip_columns([c for c in self._free() if min(periods) < c < last], "a period")
        return self._layout(list(periods), nodes=nodes, periods=list(periods.values()))

    def _skip_columns(self, columns: list[int], what: str) -> None:
        """Skip totals and remarks, but not numbers whose heading may be mistyped."""
        named = [column for column in columns if self._cells(column)]
        for column in named:
            name = self.names[column]
            harmless = is_total(name) or (column == 0 and is_numbering(name))
            if self._mostly(column, "number") and not (
                harmless or self._roles(column) & TIME_ROLES
            ):
                raise LayoutError(
                    f"Column {self.header.label(column)} holds numbers, but its name is not "
                    f"{what} like the others. Correct the name, or delete the column.",
                    AMBIGUOUS,
                )
        if named:
            self.notes.append(f"Skipped other columns: {self.header.listed(named)}.")

    def _time(self, lone: bool = False) -> tuple[dict[int, str], str | None]:
        """Return the time columns, and the year if only the sheet's name has it."""
        columns = self.given_time or self._find_time(lone)
        self.taken |= set(columns)
        if len(columns) > 1:
            if self._mostly(columns[0], "date"):
                return dict.fromkeys(columns, "date"), None
            second = self._part(columns[1]) or "month"
            if second == "year":
                return {columns[1]: "year", columns[0]: self._part(columns[0]) or "month"}, None
            return dict(zip(columns, ("year", second, "day"), strict=False)), None
        years = re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", self.table.sheet or "")
        part = self._part(columns[0])
        if part in ("month", "quarter", "week") and len(years) == 1:
            return {columns[0]: part}, years[0]
        return {columns[0]: "date"}, None

    def _part(self, column: int) -> str | None:
        """Say which part of a date a column holds, if it holds no more than a part."""
        cells = self._cells(column)
        roles = self._roles(column) & TIME_ROLES

        def most(pattern: str) -> bool:
            return _most(re.compile(pattern, re.I).fullmatch, cells)

        if "year" in roles and most(r"\d{4}(?:\.0)?"):
            return "year"
        if roles and (most(r"m\d\d?") or _most(is_month, cells)):
            return "month"
        if roles and most(r"(?:q|qtr|quarter) ?[1-4]"):
            return "quarter"
        parts = roles - {"date", "year"}
        return min(parts) if len(parts) == 1 and most(r"w?\d\d?(?:\.0)?") else None

    def _find_time(self, lone: bool) -> list[int]:
        free = self._free()
        timely = [c for c in free if self._roles(c) & TIME_ROLES]
        dates = [c for c in free if self._mostly(c, "date")]
        dates += [c for c in timely if c not in dates and _most(is_moment, self._cells(c))]
        plain = [c for c in dates if c in timely and not qualifier(self.names[c])]
        parts: dict[str | None, list[int]] = {}
        for column in timely:
            parts.setdefault(self._part(column), []).append(column)
        numbered = [
            c for c in parts.pop(None, []) if not qualifier(self.names[c]) and self._cells(c)
        ]
        self.taken |= {c for cs in parts.values() for c in cs if not qualifier(self.names[c])}
        finer = next((part for part in ("month", "quarter", "week") if part in parts), None)
        if "year" in parts and finer and not plain:
            wanted = ["year", finer] + ["day"] * (finer == "month" and "day" in parts)
            if any(len(parts[part]) > 1 for part in wanted):
                raise self._choose("time", "periods", timely)
            return [parts[part][0] for part in wanted]
        found = plain or dates or numbered + [c for columns in parts.values() for c in columns]
        if len(found) > 1:
            raise self._choose("time", "periods", found)
        if found:
            clocks = [c for c in numbered if re.match(r"\d\d?:\d\d", self._cells(c)[0])]
            return found + clocks[:1] if dates else found
        if lone and len(unused := [c for c in free if self._cells(c)]) == 1:
            return unused
        two = advise("or two with {time}.", time=["year", "month"])
        raise self._not_found("periods", advise("Name it with {time}, ") + two, NO_TIME)

    def _nodes(self, before: int | None = None) -> list[int]:
        free = [c for c in self._free()[:500] if self._cells(c) and not self._mostly(c, "date")]
        sources, targets = (
            [self.given[role]] if role in self.given else self._named(role, free)
            for role in ("source", "target")
        )
        pairs = [[s, t] for s in sources for t in targets]
        alike = [p for p in pairs if qualifier(self.names[p[0]]) == qualifier(self.names[p[1]])]
        if len(alike or pairs) > 1:
            option, many = ("source", sources) if len(sources) > 1 else ("target", targets)
            raise self._choose(option, f"{option} node", many)
        labels = [c for c in free if self._is_label(c, before)]
        nodes = (alike or pairs)[0] if pairs else self._unnamed_nodes(labels, sources, targets)
        self.taken |= set(nodes)
        return nodes

    def _named(self, role: str, columns: list[int]) -> list[int]:
        return [c for c in columns if self._roles(c) & {"source", "target", "value"} == {role}]

    def _is_label(self, column: int, before: int | None) -> bool:
        if is_numbering(self.names[column]) and self._mostly(column, "number"):
            return False
        if before is not None:
            return column < before
        named_node = {"node", "id", "code"} & set(re.findall("[a-z]+", self.names[column].lower()))
        cells = self._cells(column)
        worded = 10 * sum(kind_of(cell) == "text" for cell in cells) > len(cells)
        return bool(named_node or worded) and "value" not in self._roles(column)

    def _unnamed_nodes(
        self, labels: list[int], sources: list[int], targets: list[int]
    ) -> list[int]:
        others = [column for column in labels if column not in sources + targets]
        if len(sources + targets) == 1 and len(others) == 1:
            nodes = sources + others + targets
        elif sources or targets:
            nodes = []
        else:
            spanned = [c for c in labels if c + 1 in labels and not self.names[c + 1]]
            spanned = [c for c in spanned if _PAIR_WORDS & set(words_of(self.names[c]))]
            joined = [c for c in labels if self._holds_edges(c)]
            if len(joined) == 1 and not spanned and (len(labels) != 3 or self.options.arrow):
                return joined
            nodes = [spanned[0], spanned[0] + 1] if len(spanned) == 1 else labels
        if len(nodes) != 2:
            raise self._not_found(
                "source and target nodes",
                advise("Name them with {source} and {target}. If one name holds both, as in 'A_B',")
                + advise(" give what lies between, as in {arrow}.", arrow="_"),
                NO_NODES if len(labels) > 1 else NO_TIME,
            )
        self.notes.append(
            f"Took column {self.header.label(nodes[0])} as the source and column "
            f"{self.header.label(nodes[1])} as the target; "
            + advise("{source} and {target} say otherwise.")
        )
        return nodes

    def _holds_edges(self, column: int) -> bool:
        cells = self._cells(column)
        edges = sum(split_edge(cell, self.options.arrow) is not None for cell in cells)
        named = self.options.arrow or _PAIR_WORDS & set(words_of(self.names[column]))
        return 2 * edges > len(cells) and bool(named or any(map(has_arrow, cells)))

    def _value(self) -> int:
        if "value" in self.given:
            return self.given["value"]
        free = self._free()
        rest = [c for c in free if not is_numbering(self.names[c])]
        found = [c for c in rest if self._mostly(c, "number", "mark") or self._says_value(c)]
        # An unnamed column of numbers counts rows if it is first, and may be values elsewhere.
        within = range(1, len(self.header.first_line or self.names))
        found += [
            c for c in free if c in within and not self.names[c] and self._mostly(c, "number")
        ]
        if len(found) > 1:
            raise self._choose("value", "values", found)
        if not found and len(rest) != 1:
            raise self._not_found("values", advise("Name it with {value}."), NO_NODES)
        found = found or rest
        if empty := [c for c in rest if c != found[0] and not self._cells(c)]:
            self.notes.append(
                f"Took {quoted(self.names[found[0]])} as the values, and skipped columns that "
                f"start empty: {self.header.listed(empty)}."
            )
        return found[0]

    def _says_value(self, column: int) -> bool:
        return self._roles(column) == {"value"} and not qualifier(self.names[column])
