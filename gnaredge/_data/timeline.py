"""The time index of a panel: validate it, fill its gaps and continue it."""

import datetime as dt
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas import offsets

from gnaredge._data.dates import UnreadableDateError, datetime_index, parse_moment, parse_moments
from gnaredge._data.integer_dates import IntegerDates, find_integer_dates
from gnaredge._data.spacing import (
    Spacing,
    days_in,
    find_spacing,
    is_clock,
    lay_out,
    months_in,
    ordinals,
    period_text,
    refuse_outlier,
)
from gnaredge._tools.advice import python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.limits import MAX_PERIODS
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError, DataWarning, InputTypeError, LimitError

Days = NDArray[np.datetime64]

_DAY = np.timedelta64(1, "D")
_CONVERT = "Convert the index with pd.to_datetime(df.index, format=...)."
_OR_NUMBER = "Index the rows by dates, periods or integers, as in df.reset_index(drop=True)."


@dataclass(frozen=True, eq=False)
class Timeline:
    """Sorted, evenly spaced periods without gaps.

    `spacing` is a pandas offset for dates, a step in ordinals for integers and periods, and
    `IntegerDates` for integers that spell dates.
    """

    index: pd.Index
    spacing: Spacing

    def __len__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Timeline)
            and self.index.dtype == other.index.dtype
            and bool(self.index.equals(other.index) and self.spacing == other.spacing)
        )

    def __hash__(self) -> int:
        return hash(len(self))

    def future(self, steps: int) -> pd.Index:
        """Return the next `steps` periods."""
        if isinstance(self.spacing, IntegerDates):
            return self.spacing.numbers(self._dated().future(steps))
        if isinstance(self.index, pd.DatetimeIndex) and self.index.tz is not None:
            # A change of the clocks may have shifted the last label.
            return self._first_periods(len(self) + steps)[len(self) :]
        return lay_out(self.index, self.spacing, self.index[-1], steps + 1)[1:]

    def continued(self, steps: int) -> pd.Index:
        """Return the periods and `steps` more."""
        if steps and getattr(self.index, "tz", None) is not None:
            # To append, pandas adds a step to the last label, and fails if midnight comes twice.
            return pd.DatetimeIndex(self.index, freq=None).append(self.future(steps))
        return self.index.append(self.future(steps)) if steps else self.index

    def dates(self, labels: pd.Index) -> pd.Index:
        """Return labels of this timeline, as dates if they are integers that spell them."""
        return self.spacing.dates(labels) if isinstance(self.spacing, IntegerDates) else labels

    def head(self, n: int) -> "Timeline":
        """Return the first `n` periods."""
        return Timeline(self.index[:n], self.spacing)

    @property
    def season(self) -> int | None:
        """The periods in a year, in a week of days, or in a day of hours; None if no cycle."""
        step = self.offset
        if step is None:
            return None
        cycle: float = 0
        if months := months_in(step):
            cycle = 12 / months
        elif isinstance(step, offsets.SemiMonthBegin | offsets.SemiMonthEnd):
            cycle = 24 / step.n
        elif isinstance(step, offsets.CustomBusinessDay):
            cycle = step.calendar.weekmask.sum() / step.n
        elif isinstance(step, offsets.BusinessDay):
            cycle = 5 / step.n
        elif days := days_in(step):
            cycle = 1 / days if days < 1 else 7 if days == 1 else 364 / days * (days % 7 == 0)
        return round(cycle) if cycle >= 2 and abs(cycle - round(cycle)) < 1e-6 else None

    def locate(self, key: object) -> int:
        """Return the position of a label, date string, Timestamp or Period, even past the end."""
        if isinstance(self.spacing, IntegerDates):
            if str(key).isdecimal():
                key = self.dates(pd.Index([min(int(str(key)), 2**62)]))[0]
            return self._dated().locate(key)
        first, last = self._bounds(key)
        if last < self.index[0]:
            raise DataError(
                f"{period_text(key)} is before the first period, {period_text(self.index[0])}."
            )
        if not isinstance(self.index, pd.DatetimeIndex):
            origin = int(ordinals(self.index[:1])[0])
            low, high = (int(getattr(end, "ordinal", end)) - origin for end in (first, last))
            start, stop = max(0, -(-low // self.spacing)), high // self.spacing + 1
        else:
            grid = self._continued_to(last)
            start, stop = int((grid < first).sum()), int((grid <= last).sum())
        if stop - start == 1:
            return start
        grid = self._first_periods(start + 1)
        if stop == start:
            raise DataError(
                f"{period_text(key)} is not a period of these data: it falls between "
                f"{period_text(grid[start - 1])} and {period_text(grid[start])}. Name one of those."
            )
        raise DataError(
            f"{period_text(key)} covers {stop - start:,} periods. Name one, such as "
            f"{period_text(grid[start])!r}."
        )

    def spans(self, index: pd.Index) -> tuple[Days, Days]:
        """Return the first and last calendar day, as datetime64[D], of each label's period."""
        if isinstance(self.spacing, IntegerDates):
            return self._dated().spans(self.dates(index))
        if isinstance(index, pd.PeriodIndex):
            return _days(index.asfreq("D", "start")), _days(index.asfreq("D", "end"))
        if not isinstance(index, pd.DatetimeIndex):
            raise DataError(
                "The periods are plain numbers, so their calendar days are unknown. "
                + python(
                    "Index the rows by dates or periods, as in pd.PeriodIndex(df.index, freq='Y').",
                    "Write them as dates in the file, as in 2019-01-01.",
                )
            )
        days, step = index.tz_localize(None).to_numpy().astype("datetime64[D]"), self.spacing
        ending = type(step).__name__.endswith("End")
        if months := months_in(step):
            first = days.astype("datetime64[M]").astype(np.intp) - ending * (months - 1)
            if type(step) is pd.DateOffset and 12 % months == 0:
                first -= first % months
            after = (first + months).astype("datetime64[M]").astype("datetime64[D]")
            return first.astype("datetime64[M]").astype("datetime64[D]"), after - _DAY
        if (
            is_clock(step)
            or (days_in(step) or 1) < 1
            or (isinstance(step, offsets.BusinessDay | offsets.BusinessHour))
        ):
            return days, days
        dates = pd.DatetimeIndex(days)
        # pandas labels a week by its last day, but a Monday is taken to start one.
        if ending or (isinstance(step, offsets.Week) and step.weekday):
            return (dates - step).to_numpy().astype("datetime64[D]") + _DAY, days
        return days, (dates + step).to_numpy().astype("datetime64[D]") - _DAY

    def extended(self, labels: pd.Index) -> tuple["Timeline", Ints]:
        """Return the timeline grown to hold later `labels`, and the position of each in it."""
        labels = self._conformed(labels)
        _refuse_repeats(labels)
        if labels.min() <= self.index[-1]:
            raise DataError(
                f"The new rows must come after {period_text(self.index[-1])}, the last period; "
                f"found {period_text(labels.min())}. Pass only the new periods."
            )
        grid = self._continued_to(labels.max())
        positions = np.asarray(grid.get_indexer(labels), np.intp)
        if (positions < 0).any():
            raise DataError(
                f"The new period {period_text(labels[int(positions.argmin())])} does not "
                "continue the "
                f"data, whose next periods are {first_five(map(period_text, self.future(3)), 3)}."
            )
        present = np.concatenate([np.arange(len(self)), np.sort(positions)])
        refuse_outlier(grid[present], present)
        longer = grid[: present[-1] + 1]
        _warn_of_gaps(longer, present)
        return Timeline(longer, self.spacing), positions

    def covering(self, labels: pd.Index) -> tuple["Timeline", Ints]:
        """Return the timeline grown to hold any `labels`, and their positions; −1 if too early.

        A period of a day or more may also be named by its first or last day.
        """
        labels = typed_labels(labels)
        _refuse_repeats(labels)
        by_day = self.offset is not None and (days_in(self.offset) or 1) >= 1
        if by_day and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            positions = self._by_day(labels)
            grid = self.continued(max(positions.max() + 1 - len(self), 0))
            later = grid[positions[positions >= len(self)]]
        else:
            labels = self._conformed(labels)
            positions, ahead = self.index.get_indexer(labels), labels > self.index[-1]
            if (stray := labels[(positions < 0) & ~ahead & (labels > self.index[0])]).size:
                raise self._other_frequency(stray[0])
            later = labels[ahead]
            positions[ahead] = len(self)
        if not len(later):
            return self, positions
        timeline, positions[positions >= len(self)] = self.extended(later)
        return timeline, positions

    def _by_day(self, labels: pd.Index) -> Ints:
        """Return the position of the period that each label is, starts or ends; −1 if too early."""
        if spanned := isinstance(labels, pd.PeriodIndex):
            start, end = _days(labels.asfreq("D", "start")), _days(labels.asfreq("D", "end"))
        else:
            zone = getattr(self.index, "tz", None) if labels.tz else None
            local = (labels.tz_convert(zone) if zone else labels).tz_localize(None)
            start = end = local.to_numpy().astype("datetime64[D]")
        first, last = self.spans(self.index[-1:])
        steps = (end.max() - last[0]) / (last - first + _DAY)[0]  # Periods differ in length.
        grid = self.continued(max(int(1.2 * steps) + 2, 0))
        (first, last), dates = self.spans(grid), self.dates(grid)
        positions = np.searchsorted(first, start, "right") - 1
        starts, ends = start == first[positions], end == last[positions]
        named = starts & ends if spanned else starts | ends
        if not spanned and isinstance(dates, pd.DatetimeIndex):
            named |= local == dates.tz_localize(None)[positions]
        stray = (positions >= 0) & (~named | pd.Index(positions).duplicated())
        if stray.any():
            raise self._other_frequency(labels[stray][0])
        return positions

    def _other_frequency(self, label: object) -> DataError:
        return DataError(
            f"{period_text(label)} is not a period of the data, whose last periods are "
            f"{first_five(map(period_text, self.index[-3:]), min(len(self), 3))}. Bring the new "
            "values to that frequency."
        )

    @property
    def offset(self) -> Spacing:
        """One step as a pandas offset, or None for plain numbers."""
        if isinstance(self.spacing, IntegerDates):
            return self.spacing.offset
        if isinstance(self.index, pd.PeriodIndex):
            return self.index.freq.base * self.spacing
        return self.spacing if isinstance(self.index, pd.DatetimeIndex) else None

    def _dated(self) -> "Timeline":
        return Timeline(self.dates(self.index), self.offset)

    def _first_periods(self, length: int) -> pd.Index:
        return lay_out(self.index, self.spacing, self.index[0], length)

    def _continued_to(self, label: Any) -> pd.Index:
        """Return the index continued at least to `label`."""
        if isinstance(self.spacing, IntegerDates):
            date = self.dates(pd.Index([label]))[0]
            return self.spacing.numbers(self._dated()._continued_to(date))
        if not isinstance(self.index, pd.DatetimeIndex):
            origin = int(ordinals(self.index[:1])[0])
            steps = -((origin - int(getattr(label, "ordinal", label))) // self.spacing)
            return self._first_periods(max(len(self), steps + 1))
        grid = self.index
        while grid[-1] < label:
            start, end, goal = (moment.timestamp() for moment in (grid[0], grid[-1], label))
            more = (goal - end) / (end - start) * (len(grid) - 1) if len(grid) > 4 else 4
            if more > MAX_PERIODS:
                raise LimitError(
                    f"{period_text(label)} is over {MAX_PERIODS:,} periods past the last, "
                    f"{period_text(self.index[-1])}. Check the date."
                )
            grid = self._first_periods(len(grid) + int(more) + 1)
        return grid

    def _bounds(self, key: object) -> tuple[Any, Any]:
        """Return the first and last label that `key` could mean, in this index's type."""
        index = self.index
        if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            if isinstance(key, str) and key.removeprefix("-").isdecimal():
                key = int(key)
            if isinstance(key, bool) or not isinstance(key, numbers.Integral):
                raise InputTypeError(
                    f"The periods are the integers {index[0]} to {index[-1]}; got {key!r}."
                )
            return int(key), int(key)
        moment = _moment(key, daily=(days_in(self.offset) or 1) >= 1)
        if isinstance(index, pd.PeriodIndex):
            if isinstance(moment, pd.Period):
                base = index.freq.base
                return tuple(
                    pd.Period(ordinal=moment.asfreq(base, how).ordinal, freq=index.freq)
                    for how in ("start", "end" if moment.freq.n == 1 else "start")
                )
            return (moment.tz_localize(None).to_period(index.freq),) * 2
        if isinstance(moment, pd.Period):
            try:
                ends = [moment.start_time, moment.end_time.floor("us")]
            except (OverflowError, ValueError) as error:
                raise DataError(f"{key!r} is outside the dates that pandas can hold.") from error
        else:
            ends = [moment, moment]
        if ends[0].tz is None and index.tz is not None:
            ends = [end.tz_localize(index.tz, True, "shift_forward") for end in ends]
        elif index.tz is None:
            ends = [end.tz_localize(None) for end in ends]
        return ends[0], ends[1]

    def _conformed(self, labels: pd.Index) -> pd.Index:
        """Return new labels in this index's type, or refuse them."""
        labels, index = typed_labels(pd.Index(labels)), self.index
        dated = isinstance(index, pd.DatetimeIndex)
        if dated and isinstance(labels, pd.DatetimeIndex):
            if (labels.tz is None) == (index.tz is None):
                return labels if index.tz is None else labels.tz_convert(index.tz)
        elif labels.dtype == index.dtype:
            return labels
        raise DataError(
            f"The new rows are indexed by {labels.dtype} (as in {period_text(labels[0])}), but "
            "the data "
            f"by {index.dtype}. Label them as the next periods: "
            f"{period_text(self.future(1)[0])}, ..."
        )


def regularize(index: pd.Index, *, warn_gaps: bool = True) -> tuple[Timeline, Ints | None]:
    """Return the timeline of `index` and each row's position in it, or None if they agree.

    Date objects and text become a DatetimeIndex or a PeriodIndex.
    """
    counts = len(index) and isinstance(index, pd.RangeIndex) and index.step > 0
    if counts and find_integer_dates(index) is None:
        return Timeline(index, index.step), None
    stated = index.freq if len(index) and isinstance(index, pd.DatetimeIndex) else None
    if stated is not None and stated.n > 0 and index.is_monotonic_increasing:
        return Timeline(index, _stated_spacing(index)), None
    if isinstance(index, pd.PeriodIndex) and len(index):
        step, numbers = index.freq.n, index.array.asi8
        if (numbers[1:] - numbers[:-1] == step).all() and index[0] is not pd.NaT:
            return Timeline(index, step), None
    labels = typed_labels(index)
    _refuse_repeats(labels)
    order = labels.argsort()
    ordered = labels[order]
    spacing, present = (
        (-stated, np.arange(len(index)))
        if stated and stated.n < 0
        else find_integer_dates(ordered) or find_spacing(ordered)
    )
    timeline = timeline_from(ordered, spacing, int(present[-1]) + 1)
    if warn_gaps:
        _warn_of_gaps(timeline.index, present)
    if len(timeline) == len(labels) and labels.is_monotonic_increasing:
        return timeline, None
    positions = np.empty(len(labels), np.intp)
    positions[order] = present
    return timeline, positions


def timeline_from(labels: pd.Index, spacing: Spacing, length: int) -> Timeline:
    """Return `length` periods from the first of `labels`."""
    if isinstance(spacing, IntegerDates):
        dated = timeline_from(spacing.dates(labels[:1]), spacing.offset, length)
        return Timeline(spacing.numbers(dated.index), spacing)
    return Timeline(lay_out(labels, spacing, labels[0], length), spacing)


def _stated_spacing(index: pd.DatetimeIndex) -> Spacing:
    # pandas 2 calls 24 hours a day; over a change of the clocks only one of them is meant.
    if index.tz is not None and isinstance(index.freq, offsets.Day) and len(set(index.time)) > 1:
        return find_spacing(index)[0]
    return index.freq


def typed_labels(index: pd.Index) -> pd.Index:
    """Return the labels as int64, periods or dates."""
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            raise InputTypeError(
                f"The rows have a {index.nlevels}-level index, but must be one period each. "
                "For a long table, use gnaredge.read_flows(df)."
            )
        index = index.get_level_values(0)
    if not len(index):
        raise DataError("There are no rows. Pass one row for each period.")
    if index.hasnans:
        raise DataError(
            f"The time index is missing (NaT or NaN) at row {int(index.isna().argmax())}, "
            "counting from 0. Give that row its period, or drop it."
        )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.dtype.kind == "i":
        return index if isinstance(index, pd.RangeIndex) else index.astype("int64")
    return _from_objects(index.tolist()).rename(index.name)


def _from_objects(values: list[Any]) -> pd.Index:
    if all(isinstance(value, str) for value in values):
        return _from_text(values)
    if all(isinstance(value, pd.Period) and value.freq == values[0].freq for value in values):
        return pd.PeriodIndex(values)
    if all(isinstance(value, dt.date | np.datetime64) for value in values):
        moments = [pd.Timestamp(value).to_pydatetime(warn=False) for value in values]
        if len({moment.tzinfo is None for moment in moments}) == 1:
            return datetime_index(moments)
    odd = [value for value in values if not _is_whole(value)]
    if not odd:
        return pd.Index([int(value) for value in values], dtype="int64")
    raise InputTypeError(
        f"The time index must be all dates, all periods or all integers; found {odd[0]!r}. "
        + _OR_NUMBER
    )


def _from_text(texts: list[str]) -> pd.Index:
    digits = all(text.strip().removeprefix("-").isdecimal() and len(text) < 18 for text in texts)
    try:
        return parse_moments(texts, None, _CONVERT)
    except UnreadableDateError as error:
        if digits:
            return pd.Index([int(text) for text in texts], dtype="int64")
        raise DataError(f"In the time index, {error} {_OR_NUMBER}") from None


def _is_whole(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return bool(real and abs(value) < 2**62 and value == int(value))


def _refuse_repeats(labels: pd.Index) -> None:
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise DataError(
            f"The time index repeats {first_five(map(period_text, repeated), len(repeated))}. "
            "Keep one "
            "row for each period, or add them up with df.groupby(level=0).sum(min_count=1)."
        )


def _warn_of_gaps(index: pd.Index, present: Ints) -> None:
    if count := len(index) - len(present):
        warn(
            f"The time index skips {counted(count, 'period')}, treated as missing: "
            f"{first_five(map(period_text, index.delete(present)), count)}.",
            DataWarning,
        )


def _moment(key: object, daily: bool) -> Any:
    """Return `key` as a Timestamp, or as the Period that it spans."""
    if isinstance(key, str):
        if len(key) == 4 and key.isdecimal() and int(key) > 0:
            return pd.Period(year=int(key), month=1, freq="Y")
        one, other = parse_moment(key, True), parse_moment(key, False)
        if one is None and other is None:
            raise DataError(f"{key!r} is not a date or period. Write it as in '2020-03-31'.")
        if one is not None and other is not None and one != other:
            raise DataError(f"{key!r} may have the day or the month first. Write it year first.")
        found = other if one is None else one
        key = found.date() if isinstance(found, dt.datetime) and ":" not in key else found
    if isinstance(key, pd.Period):
        return key
    if not isinstance(key, dt.date | np.datetime64) or pd.isna(key):
        raise InputTypeError(f"A period must be a date, a Period or a date string; got {key!r}.")
    return pd.Period(key, freq="D") if daily and type(key) is dt.date else pd.Timestamp(key)


def _days(periods: pd.PeriodIndex) -> Days:
    return ordinals(periods).astype("datetime64[D]")
