"""Say why records share an edge and a time: another column tells them apart, or the clock."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gnaredge._tools.advice import Message, advise
from gnaredge._tools.types import Ints
from gnaredge.io._cells import is_total, quoted
from gnaredge.io._column_names import is_code
from gnaredge.io._options import Key, Options

# Gives the cells of some records in each column of categories that was not read.
Categories: TypeAlias = Callable[[Ints], dict[Key, list[str]]]

_MOST_PAIRS = 500
# Columns whose kinds cannot be added to each other.
_INCOMPARABLE = re.compile(
    r"unit|meas|indic|currency|flow|freq|adj|stat|variable|element|direction|einheit|unidad",
    re.IGNORECASE,
)
_PREFERRED = re.compile(r"total|all|_t|(?:.*\W)?(?<!re-)exports?(?:\W.*)?|exp|x", re.IGNORECASE)


def sampled(count: int) -> Ints:
    """Return the positions of enough pairs, the first among them, to find what differs."""
    return np.union1d(
        np.arange(min(count, 50)), np.linspace(0, count - 1, _MOST_PAIRS, dtype=np.intp)
    )


def differing(categories: Categories, one: Ints, other: Ints) -> tuple[dict[Key, list[str]], bool]:
    """Return the fewest columns that tell pairs of records apart, and whether they tell all.

    The cells of a column are those of the records `one`, and then those of `other`.
    """
    columns = categories(np.concatenate([one, other]))
    differs = {k: np.not_equal(*np.array(v, object).reshape(2, -1)) for k, v in columns.items()}
    found, alike = {}, np.ones(len(one), bool)
    while differs:
        # Of a code and its name, the name says more.
        key = max(differs, key=lambda k: ((differs[k] & alike).sum(), not is_code(str(k))))
        if not (differs[key] & alike).any():
            break
        found[key] = columns[key]
        alike &= ~differs.pop(key)
    return found, not alike.any()


def described(columns: dict[Key, list[str]]) -> str:
    """Name columns, each with its first cells."""

    def shown(cells: list[str]) -> str:
        kinds = list(dict.fromkeys(cells))
        return ", ".join(map(quoted, kinds[:4])) + ", ..." * (len(kinds) > 4)

    return " and ".join(f"column {key!r} ({shown(cells)})" for key, cells in columns.items())


def one_kind(columns: dict[Key, list[str]], options: Options) -> Message:
    """Return the `where` that keeps one kind: the total or the exports, or else the first."""
    rows = list(zip(*columns.values(), strict=True))
    best = max(rows, key=lambda row: sum(bool(_PREFERRED.fullmatch(cell)) for cell in row))
    where: dict[Key, Any] = {k: v[0] if len(v) == 1 else list(v) for k, v in options.where}
    return advise("{where}", where=where | dict(zip(columns, best, strict=True)))


def can_be_added(columns: dict[Key, list[str]]) -> bool:
    """Tell whether the kinds are parts of a whole, unlike units, or a total beside its parts."""
    return not any(
        _INCOMPARABLE.search(str(key)) or any(map(is_total, set(cells)))
        for key, cells in columns.items()
    )


def is_clock_change(times: pd.Index, index: pd.Index) -> bool:
    """Tell whether repeated times all lie in the hour of a night on which clocks go back."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return False
    hours = times.floor("h").unique()
    return bool(
        len(index) > len(index.normalize().unique())
        and len(hours) == hours.year.nunique()
        and hours.month.isin([2, 3, 4, 9, 10, 11]).all()
        and hours.hour.isin([23, 0, 1, 2, 3]).all()
        and (hours.day_of_week >= 5).all()
    )


CLOCK_CHANGE = (
    "That hour comes twice when the clocks go back. Write the times with their offsets from UTC, "
    + advise("or add them up by day with {freq} and {repeats}.", freq="D", repeats="sum")
)
