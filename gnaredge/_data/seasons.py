"""The calendar of a timeline: each period's place in a season, and its working days."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas import offsets

from gnaredge._data.spacing import Spacing, days_in, period_text
from gnaredge._data.timeline import Timeline
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataWarning

_WEEKS, _DAYS, _LEAP_DAY = 52, 365, 60


def season_lengths(timeline: Timeline) -> tuple[int, ...]:
    """Return the cycles that the dates imply, shortest first: for hours, a day and a week."""
    season = timeline.season
    if season is None:
        return ()
    return (season, 7 * season) if (days_in(timeline.offset) or 1) < 1 else (season,)


def season_positions(timeline: Timeline, period: int, steps: int = 0) -> Ints:
    """Return the place in the season of each period and `steps` more, from 0 at the first."""
    index = timeline.continued(steps)
    dated = dated_positions(timeline, index, period, first_moment(timeline))
    return np.arange(len(index)) % period if dated is None else dated


def warn_of_slipped_season(timeline: Timeline, lags: Iterable[int], steps: int) -> None:
    """Warn if a forecast undoes a seasonal difference across a change of the clocks or a holiday.

    A difference reaches back a fixed number of rows. Of weeks and days, that is still about a year.
    """
    if steps < 1 or (days_in(timeline.offset) or 0) >= 1:
        return
    for lag in set(lags) - {1}:
        places = season_positions(timeline, lag, steps)[-(steps + lag) :]
        slipped = np.flatnonzero(places[lag:] != places[:-lag])
        if len(slipped):
            warn(
                f"'seasonal_diff' reaches back {lag:,} rows, which from "
                f"{period_text(timeline.future(steps)[slipped[0]])} is another place in the "
                "season, after a change of the clocks or a holiday. "
                + advise("In its place, {seasonal} follows the dates.", seasonal=True),
                DataWarning,
            )


def working_days(timeline: Timeline, steps: int = 0, holidays: Iterable[str] = ()) -> Floats:
    """Count the weekdays less holidays of each period and `steps` more."""
    first, last = timeline.spans(timeline.continued(steps))
    days_off = np.array(list(holidays), dtype="datetime64[D]")
    after = last + np.timedelta64(1, "D")
    return np.asarray(np.busday_count(first, after, holidays=days_off), dtype=np.float64)


def first_moment(timeline: Timeline) -> np.datetime64 | None:
    """Return the local time of the first period, if its seasons can differ from a count of rows."""
    step = timeline.offset
    if days_in(step) is None and not isinstance(step, offsets.BusinessDay | offsets.BusinessHour):
        return None
    return np.datetime64(_local(timeline, timeline.index[:1])[0])


def dated_positions(
    timeline: Timeline, index: pd.Index, period: int, origin: np.datetime64 | None
) -> Ints | None:
    """Return each label's place in a season that starts at `origin`, read from its date.

    None means that `period` steps are no cycle of the calendar, so that rows must be counted.
    """
    if origin is None or first_moment(timeline) is None:
        return None
    moments = pd.DatetimeIndex(np.append(origin, _local(timeline, index)))
    counts = _calendar_counts(moments, timeline.offset, period)
    return None if counts is None else (counts[1:] - counts[0]) % period


def _local(timeline: Timeline, index: pd.Index) -> np.ndarray:
    index = timeline.dates(index)
    if isinstance(index, pd.PeriodIndex):  # pandas numbers a week by its last day.
        return np.asarray(index.asfreq("s", "end").asi8.astype("datetime64[s]"), "datetime64[us]")
    return np.asarray(index.tz_localize(None), "datetime64[us]")


def _calendar_counts(moments: pd.DatetimeIndex, step: Spacing, period: int) -> Ints | None:
    """Count steps as the calendar does, which may skip or repeat one."""
    days = days_in(step)
    if days is None:
        return _business_counts(moments, step, period)
    cycle = round(days * period, 9)
    if days % 7 == 0 and cycle == 7 * _WEEKS:  # Week 53 goes with week 52.
        weeks = np.minimum(moments.isocalendar().week.to_numpy(np.intp), _WEEKS)
        return np.asarray((weeks - 1) // round(days / 7))
    if days == 1 and period == _DAYS:  # 29 February goes with the 28th.
        day = np.asarray(moments.day_of_year, np.intp)
        return np.asarray(day - (moments.is_leap_year & (day >= _LEAP_DAY)))
    if days < 1 and cycle and (cycle % 1 == 0 or cycle == 0.5):
        elapsed = np.asarray((moments - moments[0]) / pd.Timedelta(days=1)) / days
        return np.asarray(np.floor(np.round(elapsed, 3) + 0.5), np.intp)
    return None


def _business_counts(moments: pd.DatetimeIndex, step: Spacing, period: int) -> Ints | None:
    """Count business days or hours, holidays included, if the season is of whole weeks."""
    mask = np.busdaycalendar().weekmask if step.calendar is None else step.calendar.weekmask
    hours = np.zeros(1, np.intp)
    if isinstance(step, offsets.BusinessHour):
        shifts = zip(step.start, step.end, strict=True)
        hours = np.concatenate([np.arange(start.hour, end.hour or 24) for start, end in shifts])
    if step.n != 1 or not len(hours) or period % (mask.sum() * len(hours)):
        return None
    days = moments.to_numpy().astype("datetime64[D]")
    within = np.searchsorted(hours, moments.hour, "right")
    week_before = days.min() - np.timedelta64(7, "D")
    return np.asarray(
        np.busday_count(week_before, days, np.asarray(mask, int).tolist()) * len(hours) + within,
        np.intp,
    )
