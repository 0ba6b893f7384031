"""Integers that spell dates, such as 20230430 or 202304. They stay integers, on a calendar."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.spacing import Spacing, find_spacing, ordinals
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError

# A month is likelier than a week, where the digits could be either.
LAYOUTS = ("YYYYQ", "YYYYMM", "YYYYWW", "YYYYMMDD", "YYYYMMDDHH")
_FIRST_YEAR, _LAST_YEAR = 1800, 2199


@dataclass(frozen=True)
class IntegerDates:
    """The spacing of such integers: their layout, and the pandas offset between their dates."""

    layout: str
    offset: Spacing

    def dates(self, numbers: pd.Index) -> pd.DatetimeIndex:
        """Return the first moment of each label, or refuse one that is no date."""
        dates = _read(ordinals(numbers), self.layout)
        if dates is None:
            bad = next(n for n in numbers if _read(np.array([n]), self.layout) is None)
            raise DataError(f"The periods are dates written as {self.layout}, and {bad} is none.")
        return dates.rename(numbers.name)

    def numbers(self, dates: pd.Index) -> pd.Index:
        return pd.Index(_written(dates, self.layout), name=dates.name)


def find_integer_dates(index: pd.Index) -> tuple[IntegerDates, Ints] | None:
    """Return the calendar that sorted, distinct labels spell and their positions on it, if any."""
    if index.dtype.kind != "i":
        return None
    for layout in LAYOUTS:
        first, last = (int(index[end]) // 10 ** (len(layout) - 4) for end in (0, -1))
        if first >= _FIRST_YEAR and last <= _LAST_YEAR:
            dates = _read(ordinals(index), layout)
            if dates is not None:
                try:
                    offset, positions = find_spacing(dates)
                except DataError:
                    if len(np.unique(np.diff(index))) == 1:  # Evenly spaced as plain numbers.
                        return None
                    raise
                return IntegerDates(layout, offset), positions
    return None


def _read(numbers: Ints, layout: str) -> pd.DatetimeIndex | None:
    """Return the dates, if every number is one. A part out of range rolls over, and so shows."""
    year, rest = np.divmod(numbers, 10 ** (len(layout) - 4))
    if ((year < _FIRST_YEAR) | (year > _LAST_YEAR)).any():
        return None
    january = (year - 1970).astype("datetime64[Y]").astype("datetime64[M]")
    if layout == "YYYYWW":
        fourth = january.astype("datetime64[D]") + np.timedelta64(3, "D")
        moments = np.busday_offset(fourth, rest - 1, "backward", "Mon")
    elif layout == "YYYYQ":
        moments = january + (3 * (rest - 1)).astype("timedelta64[M]")
    else:
        padded = rest * 10 ** (10 - len(layout)) + 100 * (layout == "YYYYMM")
        month, day, hour = padded // 10_000, padded // 100 % 100, padded % 100
        months = january + (month - 1).astype("timedelta64[M]")
        moments = months.astype("datetime64[h]") + (24 * (day - 1) + hour).astype("timedelta64[h]")
    dates = pd.DatetimeIndex(moments.astype("datetime64[s]"))
    return dates if np.array_equal(_written(dates, layout), numbers) else None


def _written(dates: pd.DatetimeIndex, layout: str) -> Ints:
    if layout == "YYYYWW":
        return np.asarray(dates.isocalendar().to_numpy(np.intp) @ [100, 1, 0])
    if layout == "YYYYQ":
        return np.asarray(10 * dates.year + dates.quarter, np.intp)
    parts = np.array([dates.year, dates.month, dates.day, dates.hour], np.intp)
    return np.asarray(parts.T @ [10**6, 10**4, 100, 1] // 10 ** (10 - len(layout)))
