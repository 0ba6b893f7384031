"""Columns named by a stem and a period, such as flow2019, as Stata's reshape wide writes them."""

import re

from gnaredge._data.dates import is_moment
from gnaredge.io._cells import unflagged
from gnaredge.io._header import period_in_name, without_code

_JOINS = " _-.:,"
_TOKEN = re.compile(r"[0-9]+|[A-Z]?[a-z]+|[^\W\d_]+")
_YEAR = re.compile(r"(?<!\d)(?:1[6-9]|2[01])\d\d")
_LONGEST = 5  # The tokens of a period, as in 2019-01-31.


def find_stems(names: dict[int, str]) -> dict[str, dict[int, str]]:
    """Return the period of each column of each stem. Bare periods have the stem ""."""
    groups = _grouped(names, _LONGEST)
    # A month that never changes is a word, such as the "out" of out2019 beside in2019.
    words = [
        column
        for periods in groups.values()
        if len({_YEAR.sub("", period) for period in periods.values()}) == 1
        for column, period in periods.items()
        if re.search(r"[^\W\d]{3}|^\D", period)
    ]
    for stem, periods in _grouped({column: names[column] for column in words}, 1).items():
        groups = {
            other: {c: period for c, period in found.items() if c not in periods}
            for other, found in groups.items()
        }
        groups[stem] = groups.get(stem, {}) | periods
    return {
        stem: periods
        for stem, periods in sorted(groups.items(), key=lambda item: min(item[1], default=0))
        if are_dated(periods) or (stem and _are_steps(periods))
    }


def stem_called(name: str, stems: dict[str, dict[int, str]]) -> str | None:
    """Return the stem that a user means by `name`."""
    alike = [stem for stem in stems if stem.lower() == name.strip(_JOINS).lower()]
    return name if name in stems else next(iter(alike), None)


def are_dated(periods: dict[int, str]) -> bool:
    """Tell whether the periods are of the calendar, and not mere numbers."""
    return len(periods) > 1 and all(
        not text.isdecimal() or (_YEAR.match(text) and len(text) < 7) or is_moment(text)
        for text in periods.values()
    )


def _are_steps(periods: dict[int, str]) -> bool:
    steps = {int(text) for text in periods.values() if text.isdecimal()}
    return len(periods) == len(steps) > 2 and max(steps) - min(steps) < len(steps)


def _grouped(names: dict[int, str], longest: int) -> dict[str, dict[int, str]]:
    groups: dict[str, dict[int, str]] = {}
    for column, name in names.items():
        if len(name) < 200 and (found := _split(without_code(unflagged(name)), longest)):
            groups.setdefault(found[0], {})[column] = found[1]
    return groups


def _split(name: str, longest: int) -> tuple[str, str] | None:
    """Return the stem, and the longest period in the name or else the number that ends it."""
    if longest > 1 and period_in_name(name) == name:
        return "", name
    tokens = list(_TOKEN.finditer(name))
    for length in range(longest, 0, -1):
        for first, last in zip(tokens[::-1][length - 1 :], tokens[::-1], strict=False):
            before, after = name[: first.start()], name[last.end() :]
            text = name[first.start() : last.end()]
            # The 1 of mode1_2019 is no month.
            numbered = re.match(r"\d\d?(?:[_ ]\d|\W\d{4})", text) and not (
                re.match(r"\d\d[-/.]", text) and before.endswith((" ", "_"))
            )
            text = re.sub(r"^(\d{4})\.(?=\d\d$|\d{4}$)|_", r"\1-", text)
            if numbered or not _YEAR.search(text) or period_in_name(text) != text:
                continue
            if before.endswith(("(", "[")) and after.startswith((")", "]")):
                before, after = before[:-1], after[1:]
            return (before.rstrip(_JOINS) + after).strip(_JOINS), text
    step = re.fullmatch(r"(.*[^0-9])([0-9]{1,9})", name)
    return (step[1].strip(_JOINS), step[2]) if step else None
