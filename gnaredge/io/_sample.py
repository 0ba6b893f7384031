"""What the first rows show of each column: whether it holds amounts, codes or categories."""

import itertools
import re
from collections import Counter

from gnaredge.io._cells import kind_of, most, quoted
from gnaredge.io._column_names import (
    IMPORTS,
    MULTIPLIER,
    TIME_ROLES,
    UNITS,
    is_code,
    qualifier,
    roles_of,
    words_of,
)
from gnaredge.io._header import Header, LayoutError
from gnaredge.io._table import Table

_ENOUGH_ROWS = 10
# A year, a month or a day in digits, or a Unix time.
_STAMPED = re.compile(r"(?:19|20)\d\d(?:[01]\d(?:[0-3]\d)?)?|[1-9]\d{8,9}(?:\d{3}){0,3}(?:\.\d+)?")
_STAMP = re.compile(r"stamp|unix|epoch|created|updated|\b(?:ts|at)$")
_KIND = re.compile(r"\b(?:indicator|element|variable|direction|measure|series)\b")
_NO_NODE = {"lat", "latitude", "lng", "lon", "long", "longitude"}
_PLACES = {"id", "code", "node", "zone", "station", "stop", "sic", "iso"}
_REMARKS = {"flag", "flags", "status", "note", "notes", "remark", "remarks", "comment", "footnote"}


class Sample:
    """The first rows of data under a header."""

    def __init__(self, table: Table, header: Header) -> None:
        self.names = header.names
        rows = [row for row in table.head[header.start :] if any(row) and row != header.first_line]
        if not rows:
            raise LayoutError("There are no rows under the header.")
        # Leave out sparse rows such as footers, which could outvote the data of a short table.
        fullest = sorted(sum(map(bool, row)) for row in rows)[len(rows) // 2]
        self.rows = [row for row in rows if sum(map(bool, row)) >= min(fullest, 3)]
        self._kinds: dict[int, Counter[str]] = {}

    def cells(self, column: int) -> list[str]:
        """Return the cells that are not empty."""
        return [row[column] for row in self.rows if column < len(row) and row[column]]

    def mostly(self, column: int, *kinds: str) -> bool:
        """Tell whether most cells are of these kinds."""
        if column not in self._kinds:
            self._kinds[column] = Counter(map(kind_of, self.cells(column)))
        counts = self._kinds[column]
        return 2 * sum(counts[kind] for kind in kinds) > counts.total()

    def shown(self, header: Header, columns: list[int]) -> str:
        """List columns in a message, each with its first cells."""
        cells = [list(dict.fromkeys(self.cells(column)))[:2] for column in columns[:20]]
        listed = ", ".join(
            f"{header.label(column)} ({', '.join(map(quoted, first)) or 'empty'})"
            for column, first in zip(columns, cells, strict=False)
        )
        return listed + (f" and {len(columns) - 20:,} more" if len(columns) > 20 else "")

    def is_watched(self, column: int) -> bool:
        """Tell whether a column may give the unit of the values, or say that they are imports."""
        words, cells = " ".join(words_of(self.names[column])), set(self.cells(column))
        if MULTIPLIER.search(words) or re.search(r"\bflow\b", words):
            return len(cells) <= 12
        if self.mostly(column, "number", "date"):
            return bool(UNITS.search(words)) and (is_code(words) or words == "unit")
        texts = (" ".join(words_of(cell)) for cell in cells)
        is_named = UNITS.search(words) or _KIND.search(words)
        return bool(is_named) or any(IMPORTS.search(text) or "export" in text for text in texts)

    def distinct(self, *columns: int) -> int:
        """Count the different cells of a column, or the combinations of several."""
        return len({tuple(row[c] for c in columns if 0 <= c < len(row)) for row in self.rows})

    def is_identifier(self, column: int, leads: bool) -> bool:
        """Tell an id, a code or a timestamp from an amount. `leads` if it is before the nodes."""
        name, cells = self.names[column], self.cells(column)
        roles = roles_of(name)
        if is_code(name) or (roles & {"source", "target"} and _PLACES & set(words_of(name))):
            return True
        if "value" in roles:
            return False
        if roles & TIME_ROLES or _STAMP.search(" ".join(words_of(name))):
            # A month that never varies is a code, such as 52 for the whole year.
            is_part = "date" not in roles and self.distinct(column) == 1 < len(cells)
            return is_part or most(_STAMPED.fullmatch, cells)
        if len(cells) < _ENOUGH_ROWS or not all(map(str.isdecimal, cells)):
            return False
        numbers = [int(cell[:18]) for cell in cells]
        rising = all(a < b for a, b in itertools.pairwise(numbers))
        return (leads and rising) or most(re.compile(r"0\d").match, cells)

    def is_measure(self, column: int, time: list[int], others: list[int]) -> bool:
        """Tell whether a column holds amounts, though its name may suggest a node.

        It does if it has fractions that seldom repeat, or if it varies more than two other
        columns that already tell each row of a period from the next.
        """
        words, cells = set(words_of(self.names[column])), self.cells(column)
        if not self.mostly(column, "number") or words & _PLACES:
            return False
        if words & _NO_NODE:
            return True
        count, n_rows = self.distinct(column), len(self.rows)
        if n_rows < _ENOUGH_ROWS:
            return False
        if 2 * count > n_rows and most(re.compile(r"[.,]\d*[1-9]").search, cells):
            return True
        if self.are_events(time):
            return False  # Any two columns tell events apart.
        coarser = [c for c in others[:20] if self.distinct(c) < count and self.cells(c)]
        return any(
            self.distinct(*time, *pair) >= 0.98 * n_rows and self.could_be_nodes(*pair)
            for pair in itertools.combinations(coarser, 2)
        )

    def are_events(self, time: list[int]) -> bool:
        """Tell whether most rows have a time of day of their own."""
        clocked = any(":" in cell for column in time for cell in self.cells(column)[:3])
        return clocked and 2 * self.distinct(*time) > len(self.rows)

    def could_be_nodes(self, one: int, other: int) -> bool:
        """Tell whether two columns are named alike, as Town1 and Town2, or share their labels."""
        shared = set(self.cells(one)) & set(self.cells(other))
        worded = self.mostly(one, "text") and self.mostly(other, "text")
        return self.are_numbered(one, other) or (worded and len(shared) > 1)

    def are_code_and_name(self, one: int, other: int) -> bool:
        """Tell whether two columns, not named as nodes, hold two spellings of the same things."""
        if (roles_of(self.names[one]) | roles_of(self.names[other])) & {"source", "target"}:
            return False
        codes, names = set(self.cells(one)), set(self.cells(other))
        return codes.isdisjoint(names) and 2 < len(codes) == len(names) == self.distinct(one, other)

    def are_numbered(self, one: int, other: int) -> bool:
        """Tell whether two columns are named as the first and the second of a kind."""
        first, second = (self.names[column].lower() for column in (one, other))
        return first[:-1] == second[:-1] != "" and first[-1:] + second[-1:] in ("12", "ab", "ij")

    def is_category(self, column: int) -> bool:
        """Tell whether a column may divide a flow into kinds, as a unit or a product does."""
        name, count, n_rows = self.names[column], self.distinct(column), len(self.rows)
        if _REMARKS & set(words_of(name)) or (n_rows >= _ENOUGH_ROWS and count > 0.9 * n_rows):
            return False
        if self.mostly(column, "number"):
            few = count <= min(12, n_rows / 2) and all(map(str.isdecimal, self.cells(column)))
            return (few or is_code(name)) and not _NO_NODE & set(words_of(name))
        return not self.mostly(column, "date")

    def says_value(self, column: int) -> bool:
        """Tell whether a column is called just "value", or the like."""
        return roles_of(self.names[column]) == {"value"} and not qualifier(self.names[column])
