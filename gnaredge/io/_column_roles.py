"""Decide what each column of a table holds, from its header and first rows."""

import itertools
import re
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from gnaredge._data.dates import is_moment
from gnaredge._tools.advice import Keyword, Message, advise, advised, message_of
from gnaredge.io._cells import is_month, is_span, is_total, kind_of, most, quoted
from gnaredge.io._checks import Remark
from gnaredge.io._column_names import (
    MARGIN,
    TIME_ROLES,
    has_arrow,
    is_code,
    is_numbering,
    qualifier,
    roles_of,
    split_edge,
    without_affixes,
    words_of,
)
from gnaredge.io._header import (
    AMBIGUOUS,
    BAD_OPTION,
    NO_NODES,
    NO_TIME,
    LayoutError,
    find_header,
    period_columns,
    period_in_name,
    table_period,
)
from gnaredge.io._layout import Layout
from gnaredge.io._matrix import Matrix, find_matrix
from gnaredge.io._options import ENDS, Key, Options
from gnaredge.io._sample import Sample
from gnaredge.io._stems import are_dated, find_stems, stem_called
from gnaredge.io._table import Table

_PAIR_WORDS = {"pair", "route", "edge", "link", "dyad", "corridor", "pr"}
_EDITED = re.compile(r"update|modif|revis|release|publi|extract|download", re.IGNORECASE)
_MOVES = re.compile(r"trade|flow|export|import|migra|passenger|trip|traffic", re.IGNORECASE)
_DIMENSIONS = {"freq", "frequency", "unit", "currency", "measure", "indicator"}
_COUNTERS = {"t", "v", "x", "y", "w", "wave", "round", "step"}
_VALUE = re.compile(r"obs.?value(?::.*)?|value|wert|valeur|valore?|waarde", re.IGNORECASE)
_SUFFIX = re.compile(r"(?:, | \(| - )(?:\w+ of )?(origin|destination)\)?$", re.IGNORECASE)


class LayoutFinder:
    """Gives each column its role, in the order time, nodes, value."""

    def __init__(
        self, table: Table, options: Options, is_part: bool, is_trial: bool = False
    ) -> None:
        self.table, self.options, self.is_part, self.is_trial = table, options, is_part, is_trial
        self.period = (table_period(table) or table.number) if is_part else None
        self.matrix = find_matrix(table, options)
        header = self.matrix.header if self.matrix else find_header(table, options)
        self.header = header = replace(header, start=max(header.start, table.subheader + 1))
        self.names = header.names
        self.sample = Sample(table, header)
        self.notes: list[str] = []
        self.where = {header.find("where", key): cells for key, cells in options.where}
        given = {"source": options.source, "target": options.target}
        self.given_time = [header.find("time", key) for key in options.time]
        self.given = {k: header.find(k, key) for k, key in given.items() if key is not None}
        self.taken = {*self.given.values(), *self.given_time}
        self.stem: str | None = None
        if options.value is not None:
            self._take_value(options.value)
        if len(self.taken) < len(self.given) + len(self.given_time):
            raise LayoutError(
                advise("{time}, {source}, {target} and {value} must be different columns."),
                AMBIGUOUS,
            )
        self.joined = {
            self.given[end]: [header.find(end, key) for key in keys]
            for end, keys in zip(ENDS, options.parts, strict=False)
            if len(keys) > 1
        }
        self.taken.update(*self.joined.values())

    def _works(self, option: str, value: Any, settles: str = "") -> bool:
        """Try an option on the head. It may raise a question, but not the one that it `settles`."""
        if self.is_trial:
            return False
        options = replace(self.options, **{option: value})
        try:
            LayoutFinder(self.table, options, self.is_part, is_trial=True).layout()
        except LayoutError as error:
            return error.rank != BAD_OPTION and (settles or option) not in dict(advised(error))
        return True

    def _take_value(self, key: Key) -> None:
        """Take `key` as a column, or else as the stem of several."""
        try:
            self.given["value"] = self.header.find("value", key)
            self.taken.add(self.given["value"])
        except LayoutError as error:
            stems = self._stems()
            every = self._stems(doubtful=True)
            self.stem = stem_called(key, every) if isinstance(key, str) else None
            if self.stem is None:
                raise self._with_stems(error, stems) from None

    def layout(self) -> Layout:
        if self.options.header is None and any(map(any, self.table.head[: self.header.row or 0])):
            self.notes.append("Skipped the title rows above the header.")
        for option, key in (("source", self.options.source), ("value", self.options.value)):
            column = self.given.get(option) if isinstance(key, str) else None
            if column is not None and self.names.count(self.names[column]) > 1:
                taken = Keyword(option, column)
                self.notes.append(Message(f"Several columns are named {key!r}: took ", taken, "."))
        if self.matrix:
            return self._matrix(self.matrix)
        if not self.given and self.stem is None and (edges := self._edge_columns()):
            return self._wide(edges)
        if self.given_time:
            return self._long()
        stems = self._stems(doubtful=self.stem is not None)
        if self.stem is not None:
            return self._stem_across(stems)
        periods, steps = period_columns(self.names), self._steps()
        periods = steps if periods.keys() <= steps.keys() else periods
        stemmed = {column for columns in stems.values() for column in columns}
        is_plain = len(stems) < 2 or len(set(periods.values())) == len(periods)
        if periods and (not stems or (stemmed <= periods.keys() and is_plain)):
            return self._periods_across(periods)
        dated = any(map(are_dated, stems.values())) or (stems and not self.period)
        is_long = self._has_time(stemmed) or self.options.repeats == "count"
        is_long = is_long or any(map(self.sample.says_value, self._free()))
        if "value" not in self.given and (periods or (dated and not is_long)):
            return self._stem_across(stems)
        try:
            return self._long()
        except LayoutError as error:
            raise self._with_stems(error, stems) from None

    def _stems(self, doubtful: bool = False) -> dict[str, dict[int, str]]:
        """Return the periods in the names of the columns of numbers, for each stem.

        Bare numbers are `doubtful`, as in SA01 or age2, unless the stem speaks of flows or of time.
        """
        if self.given_time or self.matrix:
            return {}
        taken = self.taken - {self.given.get("value")}
        names = {c: n for c, n in enumerate(self.names) if c not in taken and c not in self.where}
        return {
            stem: periods
            for stem, periods in find_stems(names).items()
            if not is_code(stem) and any(self.sample.mostly(c, "number") for c in periods)
            if doubtful
            or are_dated(periods)
            or (roles_of(stem) - set(ENDS) or _MOVES.search(stem) or stem.lower() in _COUNTERS)
        }

    def _has_time(self, besides: Container[int]) -> bool:
        """Tell whether another column may hold the periods."""
        return any(
            self._roles(c) & TIME_ROLES or self.sample.mostly(c, "date")
            for c in self._free()
            if c not in besides and not _EDITED.search(self.names[c])
        )

    def _with_stems(self, error: LayoutError, stems: dict[str, dict[int, str]]) -> LayoutError:
        stem = next((stem for stem, periods in stems.items() if are_dated(periods)), None)
        numbered = {} if stem is not None or self.period else self._stems(doubtful=True)
        if numbered and not self._has_time(set().union(*numbered.values())):
            first = self.header.label(min(map(min, numbered.values())))
            cure = advise("count periods, and not groups, give what precedes them as {value}.")
            return LayoutError(
                message_of(error) + f" If the numbers in names such as {first} " + cure, error.rank
            )
        if stem is None or not self._works("value", stem):
            return error
        return LayoutError(
            message_of(error)
            + f" If names such as {self.header.label(min(stems[stem]))} hold the periods, "
            + advise("give their stem, as in {value}.", value=stem),
            error.rank,
        )

    def _stem_across(self, stems: dict[str, dict[int, str]]) -> Layout:
        """Read the columns of one stem. Other numbers are skipped only if `value` names it."""
        estimates = [stem for stem in stems if not MARGIN.fullmatch(stem)] or list(stems)
        stem = estimates[0] if self.stem is None else self.stem
        if self.stem is None and len(estimates) > 1:
            firsts = self.header.listed([min(periods) for periods in stems.values()])
            choices = [" or " + advise("{value}", value=name) for name in estimates[1:5]]
            raise LayoutError(
                f"The periods run across the columns of several variables, as in {firsts}. "
                + Message(advise("Choose one by its stem: {value}", value=stem), *choices, "."),
                AMBIGUOUS,
            )
        periods, stemmed = stems[stem], {c for columns in stems.values() for c in columns}
        self.taken |= stemmed
        nodes = self._nodes([], before=min(stemmed))
        rest = [c for c in self._free() if c not in self.where and self.sample.cells(c)]
        first = self.header.label(min(periods))
        numbers = [c for c in rest if self._holds_amounts(c) and not is_code(self.names[c])]
        if self.stem is None and numbers:
            raise LayoutError(
                f"Column {self.header.label(numbers[0])} holds numbers, but is not named like "
                f"{first}. Correct the name, or skip such columns with "
                + advise("{value}.", value=stem),
                AMBIGUOUS,
            )
        note = f"Took the periods from the names of columns such as {first}."
        self.notes.append(note if self.stem is None else Remark(note))
        if skipped := sorted({*rest, *stemmed} - periods.keys()):
            self.notes.append(f"Skipped other columns: {self.header.listed(skipped)}.")
        return self._layout(list(periods), nodes=nodes, periods=list(periods.values()), stem=stem)

    def _layout(self, values: list[int], **roles: Any) -> Layout:
        used = {*values, *roles.get("time", []), *roles.get("nodes", [])}
        others = [
            c for c in self._free()[:100] if c not in used and len(self.where.get(c, "")) != 1
        ]
        categories = list(filter(self.sample.is_category, others))
        whole = [c for c in others if self.names[c] not in self.table.patchy]
        layout = Layout(
            self.table,
            self.header,
            values,
            where=self.where,
            joined=self.joined,
            suffixes=self._suffixes(roles.get("nodes", [])),
            watched=[c for c in whole if self.sample.is_watched(c)],
            categories=categories,
            notes=self.notes,
            **roles,
        )
        if self.options.repeats == "count" and not layout.is_long:
            raise LayoutError(
                advise("{repeats} needs a row for each event. Leave it out.", repeats="count"),
                BAD_OPTION,
            )
        return layout

    def _suffixes(self, nodes: list[int]) -> list[str]:
        """Return endings such as ", province of origin", if they only say which end a node is."""
        endings = [[_SUFFIX.search(cell) for cell in self.sample.cells(c)] for c in nodes]
        found = [{(m[0], m[1].lower()) if m else ("", "") for m in side} for side in endings]
        if [[role for _, role in side] for side in found] != [["origin"], ["destination"]]:
            return []
        suffixes = [side.pop()[0] for side in found]
        self.notes.append(f"Dropped {suffixes[0]!r} and {suffixes[1]!r} from the nodes' labels.")
        return suffixes

    def _long(self) -> Layout:
        named = all(self._named(role, self._free()) or role in self.given for role in ENDS)
        is_dated = bool(self.period and not (self.table.number or "").isdecimal())
        time, year = self._time(optional=bool(self.period and named) or is_dated)
        if not time and not named:
            # A table of codes or notes may have a date in its name too, so nothing is guessed.
            cure = self._cure_for_nodes([c for c in self._free() if self._is_label(c, None)])
            raise self._not_found("source and target nodes", cure, NO_TIME)
        nodes = self._nodes(list(time))
        values = [] if self.options.repeats == "count" else [self._value(list(time), nodes)]
        period = None if time else self.period
        return self._layout(values, time=time, nodes=nodes, year=year, period=period)

    def _matrix(self, matrix: Matrix) -> Layout:
        if "value" in self.given or len(self.given) > 1 or self.joined:
            raise LayoutError(
                advise("A matrix takes no {value}, and only one of {source} and {target}: ")
                + "the column that names its rows.",
                BAD_OPTION,
            )
        totals = {column for column, name in enumerate(self.names) if is_total(name)}
        self.taken |= {matrix.labels, *matrix.nodes, *totals}
        time, year = self._time(optional=True)
        if others := [c for c in self._free() if self.sample.cells(c) and c not in self.where]:
            self.notes.append(f"Skipped other columns: {self.header.listed(others)}.")
        if totals:
            self.notes.append(f"Skipped the totals: {self.header.listed(sorted(totals))}.")
        if matrix.rows_are is None:
            self.notes.append(
                "Took the rows of the matrix as sources; "
                + advise("{target} says that they are targets.", target=matrix.labels)
            )
        return self._layout(
            list(matrix.nodes), time=time, nodes=[matrix.labels], year=year, matrix=matrix
        )

    def _steps(self) -> dict[int, str]:
        """Return the periods of columns such as V1, V2, V3, as R names those of a matrix."""
        last = re.fullmatch(r"([VXT])\d+", self.names[-1], re.IGNORECASE)
        if last is None or "value" in self.given:
            return {}
        columns = [c for c in self._free() if re.fullmatch(rf"{last[1]}\d+", self.names[c])]
        columns = [c for c in columns if not self.sample.mostly(c, "text")]
        others = [c for c in self._free() if c not in columns]
        if any(self._roles(c) & TIME_ROLES or self.sample.mostly(c, "date") for c in others):
            return {}
        steps = np.diff([int(self.names[c][1:10]) for c in columns])
        in_order = len(columns) > 2 and (steps == 1).all()
        if in_order and are_dated({c: self.names[c][1:] for c in columns}):
            return {}
        return {c: str(step) for step, c in enumerate(columns, 1)} if in_order else {}

    def _free(self) -> list[int]:
        return [column for column in range(len(self.names)) if column not in self.taken]

    def _roles(self, column: int) -> set[str]:
        return roles_of(self.names[column])

    def _choose(
        self, option: str, what: str, candidates: list[int], ask: bool = False
    ) -> LayoutError:
        """Propose the likeliest candidate if it works, unless we can only `ask`."""
        merits = {column: self._merit(option, column) for column in candidates}
        best, second = sorted(candidates, key=merits.__getitem__, reverse=True)[:2]
        key = self.header.key(best)
        is_clear = option in ENDS or (merits[best][0] and merits[best] > merits[second])
        cure = Message("Choose one with ", Keyword(option), ".")
        if is_clear and not ask and self._works(option, (key,) if option == "time" else key):
            cure = Message("Choose one, as in ", Keyword(option, key), ".")
        elif option != "value":
            cure += " If it takes several of them, list them."
        return LayoutError(
            f"Several columns could hold the {what}: {self.sample.shown(self.header, candidates)}. "
            + cure,
            AMBIGUOUS if option != "time" else NO_NODES,
        )

    def _merit(self, option: str, column: int) -> tuple[int, ...]:
        """Rank a column as a proposal. A time or a value whose rank starts with 0 is none."""
        sample, name, roles = self.sample, self.names[column], self._roles(column)
        if option == "time":
            return sample.mostly(column, "date"), "target" not in roles, sample.distinct(column)
        if option in ENDS:
            is_label = sample.mostly(column, "text") or sample.is_identifier(column, leads=False)
            return is_label, sample.distinct(column), sum(map(len, sample.cells(column)))
        signs = "value" in roles, bool(_MOVES.search(name)), is_total(name)
        is_amount = sample.mostly(column, "number") and not sample.is_category(column)
        return is_amount and any(signs) and not re.search("(?i)import", name), *signs

    def _not_found(self, what: str, cure: str, rank: int) -> LayoutError:
        shown = [c for c, name in enumerate(self.names[:100]) if name or self.sample.cells(c)]
        listed = self.sample.shown(self.header, shown)
        return LayoutError(
            f"No column was found for the {what}. The columns are {listed}. " + cure, rank
        )

    def _edge_columns(self) -> dict[int, tuple[str, str]]:
        arrow = self.options.arrow
        edges = {i: pair for i, name in enumerate(self.names) if (pair := split_edge(name, arrow))}
        edges = {
            i: p for i, p in edges.items() if i not in self.taken and not is_span(self.names[i])
        }
        if edges and not self.names[min(edges)].startswith("("):
            edges = dict(zip(edges, without_affixes(list(edges.values())), strict=True))
        roles = set().union(*(self._roles(c) for c in self._free()[:50] if c not in edges))
        if (
            {"source", "target"} <= roles
            or not edges
            or self.sample.mostly(min(edges), "text", "date")
        ):
            return {}
        others = [c for c in self._free() if c not in edges and self.names[c]]
        if len(period_columns(self.names)) >= len(edges):
            return {}
        if arrow or any(has_arrow(self.names[column]) for column in edges):
            return {} if len(others) > len(edges) + 3 else edges
        dated = all(len(target) > 3 and period_in_name(target) for _, target in edges.values())
        if dated and not self._has_time(edges) and len(others) > 1:
            return {}
        # Names such as "Payer - SIC" and "Value - GBP" do not make a long table wide.
        meet = {source for source, _ in edges.values()} & {target for _, target in edges.values()}
        if len(others) > len(edges) or any(
            self._roles(column) - TIME_ROLES and " to " not in self.names[column] and not meet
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
        return self._layout(list(edges), time=time, edges=list(edges.values()), year=year)

    def _periods_across(self, periods: dict[int, str]) -> Layout:
        if "value" in self.given:
            raise LayoutError(
                advise(
                    "The periods run across the columns, so {value} has none to name. Leave it out."
                ),
                BAD_OPTION,
            )
        self.taken |= set(periods)
        nodes = self._nodes([], before=min(periods))
        if dated := [c for c in nodes if self._part(c) == "year" and c not in self.given.values()]:
            raise LayoutError(
                f"Column {self.header.label(dated[0])} holds periods, so the numbers may not. "
                + advise("If they name nodes, as in a matrix, give {layout}.", layout="matrix"),
                AMBIGUOUS,
            )
        if len(nodes) == 2 and not self.given and self.sample.are_code_and_name(*nodes):
            raise LayoutError(
                f"The columns {self.sample.shown(self.header, nodes)} look like a code and its "
                "name, as in a single matrix, which is no panel. If the other columns are nodes, "
                + advise("read a matrix for each period with {layout}. ", layout="matrix")
                + advise("If these two are the ends, name them with {source} and {target}."),
                NO_NODES,
            )
        first = self.names[min(periods)]
        note = f"Took the periods from the names of columns such as {quoted(first)}."
        self.notes.append(Remark(note) if are_dated(periods) else note)
        last = max(periods) if max(nodes) > max(periods) else len(self.names)
        self._skip_columns([c for c in self._free() if min(periods) < c < last], "a period")
        return self._layout(list(periods), nodes=nodes, periods=list(periods.values()))

    def _holds_amounts(self, column: int) -> bool:
        """Tell whether a column has numbers that are neither totals nor those of the rows."""
        name = self.names[column]
        harmless = is_total(name) or (column == 0 and is_numbering(name)) or name == "index"
        return self.sample.mostly(column, "number") and not harmless

    def _skip_columns(self, columns: list[int], what: str) -> None:
        """Skip totals and remarks, but not numbers whose heading may be mistyped."""
        named = [c for c in columns if self.sample.cells(c) and c not in self.where]
        for column in named:
            if self._holds_amounts(column) and not self._roles(column) & TIME_ROLES:
                raise LayoutError(
                    f"Column {self.header.label(column)} holds numbers, but its name is not "
                    f"{what} like the others. Correct the name, or delete the column.",
                    AMBIGUOUS,
                )
        if named:
            self.notes.append(f"Skipped other columns: {self.header.listed(named)}.")

    def _time(
        self, lone: bool = False, optional: bool = False
    ) -> tuple[dict[int, str], str | None]:
        """Return the time columns, and the year if only the sheet's name has it."""
        columns = self.given_time or self._find_time(lone)
        if not columns and optional:
            return {}, None
        if not columns:
            cure = advise("Name it with {time}, which also takes a year and a month as a list.")
            if (
                all(self.sample.mostly(c, "number", "mark") for c in self._free()[:50])
                and len(self.names) > 5
            ):
                cure = advise("If each row is an edge, name the edges with {edge_list}.")
            raise self._not_found("periods", cure, NO_TIME)
        self.taken |= set(columns)
        if len(columns) > 1:
            if self.sample.mostly(columns[0], "date"):
                return dict.fromkeys(columns, "date"), None
            second = self._part(columns[1]) or "month"
            if second == "year":
                columns, second = columns[1::-1], self._part(columns[0]) or "month"
            if most(re.compile(r"\d\d?").fullmatch, self.sample.cells(columns[0])):
                self.notes.append("The years have two digits: read as 1950 to 2049.")
            return dict(zip(columns, ("year", second, "day"), strict=False)), None
        years = re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", self.table.sheet or self.table.file or "")
        part = self._part(columns[0])
        if part in ("month", "quarter", "week") and len(years) == 1:
            return {columns[0]: part}, years[0]
        return {columns[0]: "date"}, None

    def _part(self, column: int) -> str | None:
        """Say which part of a date a column holds, if it holds no more than a part."""
        cells = self.sample.cells(column)
        roles = self._roles(column) & TIME_ROLES

        def mostly(pattern: str) -> bool:
            return most(re.compile(pattern, re.I).fullmatch, cells)

        if "year" in roles and mostly(r"(?:\d{4}|\d\d)(?:\.0)?"):
            return "year"
        if roles and (mostly(r"m\d\d?") or most(is_month, cells)):
            return "month"
        if roles and mostly(r"(?:[qt]|qtr|quarter) ?[1-4]"):
            return "quarter"
        parts = roles - {"date", "year"}
        # Annual rows may carry a month such as 52.
        number = r"(?:0?\d|1[0-2])" if parts == {"month"} else r"w?\d\d?"
        return min(parts) if len(parts) == 1 and mostly(number + r"(?:\.0)?") else None

    def _find_time(self, lone: bool) -> list[int]:
        free = self._free()
        timely = [c for c in free if self._roles(c) & TIME_ROLES]
        dates = [c for c in free if self.sample.mostly(c, "date")]
        dates += [c for c in timely if c not in dates and most(is_moment, self.sample.cells(c))]
        if others := [c for c in timely if not _EDITED.search(self.names[c])]:
            dates = [c for c in dates if c in others or not _EDITED.search(self.names[c])]
        plain = [c for c in dates if c in timely and not qualifier(self.names[c])]
        parts: dict[str | None, list[int]] = {}
        for column in timely:
            parts.setdefault(self._part(column), []).append(column)
        numbered = [
            c for c in parts.pop(None, []) if not qualifier(self.names[c]) and self.sample.cells(c)
        ]
        self.taken |= {c for cs in parts.values() for c in cs if not qualifier(self.names[c])}
        finer = next((part for part in ("month", "quarter", "week") if part in parts), None)
        if "year" in parts and finer and not plain:
            wanted = ["year", finer] + ["day"] * (finer == "month" and "day" in parts)
            if any(len(parts[part]) > 1 for part in wanted):
                raise self._choose("time", "periods", timely)
            return [parts[part][0] for part in wanted]
        found = plain or dates or numbered + [c for columns in parts.values() for c in columns]
        if "year" in parts and not dates:
            year = parts["year"][0]
            same = [c for c in found if self.sample.cells(c) == self.sample.cells(year)]
            unfit = [
                c for c in found if self._roles(c) == {"month"} and self.sample.distinct(c) == 1
            ]
            found = [c for c in found if c == year or c not in same + unfit]
        if len(found) > 1:
            raise self._choose("time", "periods", found)
        if found:
            clocks = [c for c in numbered if re.match(r"\d\d?:\d\d", self.sample.cells(c)[0])]
            return found + clocks[:1] if dates else found
        unused = [c for c in free if self.sample.cells(c) and c not in self.where]
        return unused if lone and len(unused) == 1 else []

    def _nodes(self, time: list[int], before: int | None = None) -> list[int]:
        sample = self.sample
        free = [c for c in self._free()[:500] if sample.cells(c) and not sample.mostly(c, "date")]
        named = [c for role in ENDS if role not in self.given for c in self._named(role, free)]
        measures = [c for c in named if sample.is_measure(c, time, free)]
        free = [column for column in free if column not in measures]
        sources, targets = (
            [self.given[role]] if role in self.given else self._named(role, free) for role in ENDS
        )
        if not sources and targets and "partner" in words_of(self.names[targets[0]]):
            sources = [c for c in free if words_of(self.names[c]) in (("geo",), ("ref", "area"))]
        pairs = [[s, t] for s in sources for t in targets]
        alike = [p for p in pairs if qualifier(self.names[p[0]]) == qualifier(self.names[p[1]])]
        # A column of numbers called "van" or "start" is no rival to two of names.
        alike = [p for p in alike if len({sample.mostly(c, "number") for c in p}) == 1] or alike
        if len(alike or pairs) > 1:
            option, many = ("source", sources) if len(sources) > 1 else ("target", targets)
            paired = [c for c in many if any(c in pair for pair in alike)]
            many = paired + [c for c in many if c not in paired]
            labels = [c for c in many if self._merit(option, c)[0]]
            # A county needs its state, if no one column tells the nodes apart.
            ask = sample.distinct(*labels) > max(map(sample.distinct, many))
            raise self._choose(option, f"{option} node", many, ask)
        if pairs:
            nodes = (alike or pairs)[0]
        else:
            labels = [c for c in free if self._is_label(c, before)]
            rest = [c for c in labels if len(self.where.get(c, "")) != 1]
            twins = [list(p) for p in itertools.pairwise(free) if sample.are_numbered(*p)]
            if len(labels) != 2 and len(twins) == 1 and not sources + targets:
                rest = twins[0] if measures or set(twins[0]) <= set(labels) else rest
            nodes = self._unnamed_nodes(rest if len(rest) > 1 else labels, sources, targets)
        self.taken |= set(nodes)
        return nodes

    def _named(self, role: str, columns: list[int]) -> list[int]:
        return [c for c in columns if self._roles(c) & {"source", "target", "value"} == {role}]

    def _is_label(self, column: int, before: int | None) -> bool:
        if is_numbering(self.names[column]) and self.sample.mostly(column, "number"):
            return False
        if before is not None:
            return column < before
        named_node = {"node", "id", "code"} & set(re.findall("[a-z]+", self.names[column].lower()))
        cells = self.sample.cells(column)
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
            joined = [c for c in joined if _PAIR_WORDS & set(words_of(self.names[c]))] or joined
            if len(joined) == 1 and not spanned and (len(labels) != 3 or self.options.arrow):
                return joined
            nodes = [spanned[0], spanned[0] + 1] if len(spanned) == 1 else labels
        if len(nodes) != 2 or any(
            self.names[c].lower() in _DIMENSIONS for c in nodes if c in others
        ):
            rank = NO_NODES if len(labels) > 1 else NO_TIME
            raise self._not_found("source and target nodes", self._cure_for_nodes(labels), rank)
        self.notes.append(
            f"Took column {self.header.label(nodes[0])} as the source and column "
            f"{self.header.label(nodes[1])} as the target; "
            + advise("{source} and {target} say otherwise.")
        )
        return nodes

    def _cure_for_nodes(self, labels: list[int]) -> str:
        pairs = [
            p for p in itertools.combinations(labels[:20], 2) if self.sample.could_be_nodes(*p)
        ]
        cure = advise("Name where the flows start with {source}, and where they end with {target}.")
        if len(pairs) == 1:
            return f"The nodes may be in {self.header.listed(list(pairs[0]))}, either way. " + cure
        # Names such as y1_state hold no edges, unless a node is at both ends.
        across = self.names[1:]
        for names in (across, *map(self.sample.cells, labels[:20])):
            for arrow in "_-/:>.":
                ends = [pair for name in names[:1000] if (pair := split_edge(name, arrow))]
                meet = {source for source, _ in ends} & {target for _, target in ends}
                share = len(ends) / max(len(names[:1000]), 1)
                is_sound = share > 0.5 if meet else share > 0.9 and names is not across
                if is_sound and self._works("arrow", arrow, settles="source"):
                    joined = " If one name holds both, give what lies between them: {arrow}."
                    return cure + advise(joined, arrow=arrow)
        if all(self.sample.mostly(c, "number", "mark") for c in self._free()[:50]):
            cure += advise(" If each row is an edge, name the edges with {edge_list}.")
        if len(labels) == 1 and len(self._free()) > 3 and self._works("layout", "matrix"):
            cure += advise(" If the other columns are nodes too, give {layout}.", layout="matrix")
        return cure

    def _holds_edges(self, column: int) -> bool:
        cells = self.sample.cells(column)
        edges = sum(split_edge(cell, self.options.arrow) is not None for cell in cells)
        named = self.options.arrow or _PAIR_WORDS & set(words_of(self.names[column]))
        return 2 * edges > len(cells) and bool(named or any(map(has_arrow, cells)))

    def _counting(self, time: list[int]) -> str:
        """Return the options that make flows of a row per event."""
        by_day = self.sample.are_events(time) and not self.options.freq
        template = "{repeats}, {freq} and {absent}" if by_day else "{repeats} and {absent}"
        return advise(template, repeats="count", freq="D", absent="zero")

    def _value(self, time: list[int], nodes: list[int]) -> int:
        if "value" in self.given:
            return self.given["value"]
        free, sample = [c for c in self._free() if c not in self.where], self.sample
        rest = [c for c in free if not is_numbering(self.names[c])]
        found = [c for c in rest if sample.mostly(c, "number", "mark") or sample.says_value(c)]
        # An unnamed column of numbers counts rows if it is first, and may be values elsewhere.
        within = range(1, len(self.header.first_line or self.names))
        found += [
            c for c in free if c in within and not self.names[c] and sample.mostly(c, "number")
        ]
        # A "flow" of Import and Export is no rival to a column of numbers.
        found = [c for c in found if not sample.mostly(c, "text")] or found
        codes = [c for c in rest if sample.is_identifier(c, leads=c < min(nodes))]
        amounts = [c for c in found if c not in codes]
        plain = [c for c in amounts if _VALUE.fullmatch(self.names[c])]
        plain = plain or [c for c in amounts if not MARGIN.fullmatch(self.names[c])]
        if len(plain) == 1 < len(amounts) and sample.mostly(plain[0], "number", "mark"):
            others = self.header.listed([column for column in amounts if column not in plain])
            self.notes.append(
                f"Took {self.header.label(plain[0])} as the values, and not {others}."
            )
            return plain[0]
        is_log = sample.are_events(time) and sample.distinct(*nodes) > 1 and len(found) > 1
        if is_log and amounts and not any("value" in self._roles(c) for c in amounts):
            raise LayoutError(
                "The rows look like events. Count them with "
                + self._counting(time)
                + advise(", or name a column of values with {value}: ")
                + f"{sample.shown(self.header, amounts)}.",
                AMBIGUOUS,
            )
        if len(amounts) > 1:
            raise self._choose("value", "values", amounts)
        if len(found) > 1 and amounts and "value" not in self._roles(amounts[0]):
            raise LayoutError(
                f"Column {sample.shown(self.header, amounts)} could hold the values. "
                + advise("If it does, give {value}.", value=self.header.key(amounts[0])),
                AMBIGUOUS,
            )
        if not amounts and (len(rest) != 1 or codes or sample.mostly(rest[0], "text", "date")):
            ids = [column for column in found if column in codes]
            raise self._not_found(
                "values",
                f"Ids, codes and times are no amounts: {self.header.listed(ids)}. " * bool(ids)
                + advise("Name it with {value}, or count the rows with ")
                + self._counting(time)
                + ".",
                NO_NODES,
            )
        value = (amounts or rest)[0]
        if empty := [c for c in rest if c != value and not sample.cells(c)]:
            self.notes.append(
                f"Took {quoted(self.names[value])} as the values, and skipped columns that "
                f"start empty: {self.header.listed(empty)}."
            )
        return value
