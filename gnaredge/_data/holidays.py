"""Holidays, from a list of dates or a calendar, as sorted ISO days."""

import copy
import datetime as dt
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from gnaredge._data.timeline import Timeline
from gnaredge._tools.caveats import foreign_warnings, warn
from gnaredge.errors import DataWarning, InputTypeError, SpecificationError

_CALENDAR_YEARS = range(1950, 2101)


def read_holidays(holidays: object) -> tuple[str, ...]:
    """Return a list of dates, or a calendar of the `holidays` package, as sorted ISO days."""
    if isinstance(holidays, str | bytes) or not isinstance(holidays, Iterable):
        raise InputTypeError(
            "Holidays must be a list of dates, such as ['2024-12-25'], or a calendar, such as "
            f"holidays.US(); got {holidays!r}."
        )
    if isinstance(holidays, dict):
        # A calendar gains a year's dates only when one of that year's days is looked up.
        calendar = holidays = copy.deepcopy(holidays)
        with foreign_warnings():
            for year in _CALENDAR_YEARS:
                _ = dt.date(year, 1, 1) in calendar
    return tuple(sorted({_day(holiday) for holiday in holidays}))


def _day(holiday: object) -> str:
    try:
        # Only ISO text is read, since any other may have the day or the month first.
        day = dt.datetime.fromisoformat(holiday) if isinstance(holiday, str) else holiday
        if isinstance(day, pd.Period) and day.freqstr == "D":
            day = day.start_time
        if isinstance(day, dt.date | np.datetime64) and not pd.isna(day):
            return str(pd.Timestamp(day).date().isoformat())
    except (ValueError, NotImplementedError):
        pass
    raise SpecificationError(f"The holiday {holiday!r} is not a date. Write it as '2024-12-25'.")


def warn_if_holidays_end(timeline: Timeline, steps: int, holidays: Sequence[str]) -> None:
    """Warn if a forecast enters a year without holidays, or outlasts their longest gap."""
    if steps < 1 or not holidays:
        return
    days, end = np.array(holidays, "datetime64[D]"), timeline.spans(timeline.future(steps))[1][-1]
    later_year = end.astype("datetime64[Y]") > days[-1].astype("datetime64[Y]")
    if later_year or (len(days) > 2 and end - days[-1] > np.diff(days).max()):
        warn(
            f"The holidays end on {days[-1]}, and the forecast runs to {end}, so it takes the days "
            "between to have none. Build the model with holidays that cover the forecast.",
            DataWarning,
        )
