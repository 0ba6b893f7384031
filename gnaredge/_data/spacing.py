"""Find the spacing of sorted time labels, and lay out labels at a spacing.

A spacing is an int for integers and periods (a step in ordinals), or a pandas offset for dates.
"""

import contextlib
import datetime as dt
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas import offsets

from gnaredge._tools.advice import python
from gnaredge._tools.limits import MAX_PERIODS
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError, LimitError

Spacing: TypeAlias = Any

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_FEW_GAPS = 12
_FIXED_UNITS = {"weeks", "days", "hours", "minutes", "seconds"}


class SpacingError(DataError):
    """The labels lie on no sensible grid. `finding` is the message without the cure."""

    def __init__(
        self, finding: str, cure: str = "", label: object = None, is_outlier: bool = False
    ) -> None:
        super().__init__(f"{finding} {cure}".strip())
        self.finding, self.label, self.is_outlier = finding, label, is_outlier


def period_text(label: object) -> str:
    """Write a label for a message, leaving out a time of midnight."""
    if isinstance(label, pd.Timestamp) and (wall := label.tz_localize(None)) == wall.normalize():
        return f"{label.year:04d}-{label.month:02d}-{label.day:02d}"
    return str(label)


def ordinals(index: pd.Index) -> Ints:
    """Return the integers behind integers, periods or dates."""
    return np.asarray(index.astype("int64"), dtype=np.intp)


def lay_out(like: pd.Index, spacing: Spacing, first: Any, count: int) -> pd.Index:
    """Return `count` labels from `first`, with the type, name and zone of `like`."""
    if count > MAX_PERIODS:
        raise LimitError(
            f"The time index would have {count:,} periods from {period_text(first)}; the limit is "
            f"{MAX_PERIODS:,}. Check the dates, or aggregate to a lower frequency."
        )
    if isinstance(like, pd.PeriodIndex):
        numbers = first.ordinal + spacing * np.arange(count)
        return pd.PeriodIndex.from_ordinals(numbers, freq=like.freq, name=like.name)
    if not isinstance(like, pd.DatetimeIndex):
        span = pd.RangeIndex(int(first), int(first) + spacing * count, spacing, name=like.name)
        return span if isinstance(like, pd.RangeIndex) else pd.Index(span.values, name=like.name)
    try:
        return _dates(like, spacing, first, count)
    except (OverflowError, ValueError, NotImplementedError) as error:
        raise LimitError(
            f"{count:,} periods from {period_text(first)} pass the last date that pandas can hold. "
            "Ask for fewer periods" + python(", or use a PeriodIndex") + "."
        ) from error


def _dates(like: pd.DatetimeIndex, spacing: Spacing, first: Any, count: int) -> pd.Index:
    style = {"periods": count, "freq": spacing, "name": like.name, "unit": like.unit}
    if like.tz is None or is_clock(spacing):
        return pd.date_range(first, **style)
    # Days and longer follow the wall clock, whose midnight may be skipped or repeated.
    local = pd.date_range(first.tz_localize(None), **style).tz_localize(
        like.tz, ambiguous=np.ones(count, bool), nonexistent="shift_forward"
    )
    with contextlib.suppress(Exception):  # pytz and zoneinfo refuse with unrelated classes
        return pd.DatetimeIndex(local, freq=spacing)
    return local


def is_clock(spacing: Spacing) -> bool:
    """Tell whether the spacing is a fixed length of time, not a number of calendar days."""
    return isinstance(spacing, offsets.Tick) and not isinstance(spacing, offsets.Day)


def months_in(spacing: Spacing) -> int | None:
    """Return the months in one step, if the spacing counts months."""
    name = type(spacing).__name__
    if type(spacing) is pd.DateOffset:
        months = 12 * spacing.kwds.get("years", 0) + spacing.kwds.get("months", 0)
        return int(months * spacing.n) or None
    for word, months in (("Year", 12), ("Quarter", 3), ("Month", 1)):
        if word in name and "Semi" not in name:
            return int((6 if "Half" in name else months) * spacing.n)
    return None


def days_in(step: Spacing) -> float | None:
    """Return the length of a step of weeks, days or less."""
    if isinstance(step, offsets.Week | offsets.Day):
        return float(step.n * (7 if isinstance(step, offsets.Week) else 1))
    if is_clock(step):
        return float(step.nanos / 86_400e9)
    if type(step) is pd.DateOffset and set(step.kwds) <= _FIXED_UNITS:
        return float(step.n * (dt.timedelta(**step.kwds) / dt.timedelta(1) or 1))
    return None


def find_spacing(index: pd.Index) -> tuple[Spacing, Ints]:
    """Return the spacing of sorted, distinct labels and the position of each on its grid."""
    with_gaps = []
    for spacing, positions in _candidates(index):
        if positions[-1] < len(index):
            return spacing, positions
        with_gaps.append((spacing, positions))
    spacing, positions = min(with_gaps, key=lambda candidate: candidate[1][-1])
    refuse_outlier(index, positions)
    _refuse_irregular(index, positions)
    return spacing, positions


def count_gaps(index: pd.Index) -> int | None:
    """Return the periods that labels skip, in any order, or None if they are irregular."""
    distinct = index.unique().sort_values()
    try:
        return int(find_spacing(distinct)[1][-1]) + 1 - len(distinct)
    except DataError:
        return None


def refuse_outlier(index: pd.Index, positions: Ints) -> None:
    """Refuse a few labels that lie further from the rest than the rest is long."""
    count, steps = len(index), np.diff(positions)
    if count < 3:
        return
    at = int(steps.argmax())
    early = at + 1 < count - at - 1
    rest = positions[-1] - positions[at + 1] if early else positions[at]
    if min(at + 1, count - at - 1) <= max(1, count // 10) and steps[at] > max(rest, _FEW_GAPS) + 1:
        odd, near = (at, at + 1) if early else (at + 1, at)
        raise SpacingError(
            f"{period_text(index[odd])} lies far from the other periods (the nearest is "
            f"{period_text(index[near])}), which would leave {steps[at] - 1:,} empty periods.",
            "Correct it if it is mistyped, or drop it.",
            index[odd],
            is_outlier=True,
        )


def _refuse_irregular(index: pd.Index, positions: Ints) -> None:
    steps = np.diff(positions)
    sizes, counts = np.unique(steps, return_counts=True)
    usual = sizes[counts.argmax()]
    empty = int(positions[-1]) + 1 - len(index)
    stated = isinstance(index, pd.PeriodIndex)
    if (usual == 1 or stated) and empty <= max(2 * len(index), _FEW_GAPS):
        return
    at = int(np.abs(steps - usual).argmax())
    odd = at + 1
    if isinstance(index, pd.DatetimeIndex):
        odd = _odd_one_out(index, odd)
        at = max(odd - 1, 0)
        cure = (
            "If each date stands for a month or a week, say so, as in df.to_period('M'); "
            "otherwise aggregate, as in df.resample('W').sum(min_count=1)."
        )
    else:
        cure = "Reindex to the periods you mean, or number the rows with df.reset_index(drop=True)."
    raise SpacingError(
        f"The periods are not evenly spaced: {period_text(index[at])} is followed by "
        f"{period_text(index[at + 1])}.",
        cure,
        index[odd],
    )


def _odd_one_out(index: pd.DatetimeIndex, otherwise: int) -> int:
    """Return the first date that lacks a trait of most others: their time, day or weekday."""
    for trait in (index.minute, index.hour, index.day, index.is_month_end, index.day_of_week):
        numbers = np.asarray(trait, np.intp)
        usual = np.bincount(numbers).argmax()
        differs = numbers != usual
        if 0 < differs.mean() <= 0.25 and (trait.dtype != bool or usual):
            return int(differs.argmax())
    return otherwise


def _common_step(numbers: Ints) -> tuple[int, Ints]:
    step = int(np.gcd.reduce(np.diff(numbers))) if len(numbers) > 1 else 1
    return step, (numbers - numbers[0]) // step


def _candidates(index: pd.Index) -> Iterator[tuple[Spacing, Ints]]:
    """Yield each grid that holds every label; of two as tight, the earlier is the likelier."""
    if isinstance(index, pd.PeriodIndex) and len(index) == 1:
        yield index.freq.n, np.zeros(1, np.intp)
        return
    if not isinstance(index, pd.DatetimeIndex):
        if int(ordinals(index)[-1]) - int(ordinals(index)[0]) >= 2**63:
            raise SpacingError(f"{index[0]} and {index[-1]} are too far apart.", "", index[-1])
        yield _common_step(ordinals(index))
        return
    wall = index.tz_localize(None)
    days = wall.to_numpy().astype("datetime64[D]")
    clock = wall.to_numpy() - days
    one_a_day = (np.diff(days) > np.timedelta64(0, "D")).all()
    if one_a_day and ((clock == clock[0]).all() or _start_their_days(index)):
        yield from _monthly(wall, by_day=True)
        yield from _daily(wall, days)
        yield from _monthly(wall, by_day=False)
        return
    step, positions = _common_step(ordinals(index))
    yield pd.tseries.frequencies.to_offset(pd.Timedelta(step, index.unit)), positions
    if index.tz is not None and wall.is_unique and wall.is_monotonic_increasing:
        step, positions = _common_step(ordinals(wall))
        seconds, rest = divmod(pd.Timedelta(step, index.unit), pd.Timedelta(1, "s"))
        if not rest:
            yield pd.DateOffset(seconds=seconds), positions
    yield from _office_hours(wall, days)


def _start_their_days(index: pd.DatetimeIndex) -> bool:
    """Tell whether each is its day's first moment: an hour late, where the clocks skip midnight."""
    return bool(((index - pd.Timedelta(1, "s").as_unit("s")).day != index.day).all())


def _office_hours(wall: pd.DatetimeIndex, days: Any) -> Iterator[tuple[Spacing, Ints]]:
    hour = np.asarray(wall.hour, np.intp)
    opens, closes = int(hour.min()), int(hour.max()) + 1
    if closes - opens < 24 and np.is_busday(days).all() and (wall == wall.floor("h")).all():
        positions = np.busday_count(days[0], days) * (closes - opens) + hour - hour[0]
        if np.diff(positions).all():
            yield offsets.BusinessHour(start=f"{opens}:00", end=f"{closes % 24}:00"), positions


def _monthly(wall: pd.DatetimeIndex, by_day: bool) -> Iterator[tuple[Spacing, Ints]]:
    """Yield grids on one day of the month if `by_day`, else by weekday or twice a month."""
    months = np.asarray(wall.year, np.intp) * 12 + np.asarray(wall.month, np.intp)
    day, length = np.asarray(wall.day), np.asarray(wall.days_in_month)
    weekday = np.asarray(wall.day_of_week)
    if not np.diff(months).all():
        for other, twice in (1, offsets.SemiMonthBegin), (length, offsets.SemiMonthEnd):
            if not by_day and ((day == 15) | (day == other)).all():
                later = day > 1 if twice is offsets.SemiMonthBegin else day > 15
                step, positions = _common_step(2 * months + later)
                yield twice(step), positions
        return
    step, positions = _common_step(months)
    if not by_day:
        week, same_weekday = (day - 1) // 7, (weekday == weekday[0]).all()
        if same_weekday and (week == week[0]).all() and day[0] < 29:
            yield offsets.WeekOfMonth(step, week=int(week[0]), weekday=int(weekday[0])), positions
        if same_weekday and (length - day < 7).all():
            yield offsets.LastWeekOfMonth(step, weekday=int(weekday[0])), positions
        return
    month = int(wall[0].month)
    if (day == 1).all():
        yield _anchored("Begin", "", step, month), positions
    elif (day == length).all():
        yield _anchored("End", "", step, month), positions
    elif (day == np.minimum(day.max(), length)).all():
        yield pd.DateOffset(months=step, day=int(day.max())), positions
    elif ((weekday < 5) & ((day == length) | ((weekday == 4) & (length - day < 3)))).all():
        yield _anchored("End", "B", step, month), positions
    elif ((weekday < 5) & ((day == 1) | ((weekday == 0) & (day < 4)))).all():
        yield _anchored("Begin", "B", step, month), positions


def _anchored(side: str, business: str, step: int, month: int) -> Spacing:
    if step % 12 == 0:
        return getattr(offsets, f"{business}Year{side}")(step // 12, month=month)
    if step % 3 == 0:
        anchor = (month - 1) % 3 + (1 if side == "Begin" else 10)
        return getattr(offsets, f"{business}Quarter{side}")(step // 3, startingMonth=anchor)
    return getattr(offsets, f"{business}Month{side}")(step)


def _daily(wall: pd.DatetimeIndex, days: Any) -> Iterator[tuple[Spacing, Ints]]:
    step, positions = _common_step(days.astype(np.intp))
    if step % 7 == 0:
        yield offsets.Week(step // 7, weekday=int(wall[0].day_of_week)), positions
        return
    yield offsets.Day(step), positions
    seen = np.bincount(wall.day_of_week, minlength=7) > 0
    if step == 1 and not seen[5:].any():
        yield offsets.BusinessDay(), np.busday_count(days[0], days)
    elif step == 1 and seen.sum() in (5, 6) and len(days) >= 4 * seen.sum():
        mask = " ".join(name for name, used in zip(_WEEKDAYS, seen, strict=True) if used)
        yield offsets.CustomBusinessDay(weekmask=mask), np.busday_count(days[0], days, mask)
