"""Holidays among days or hours: what stands in for past ones, and what future ones do.

A holiday starts as a Sunday. Past holidays, pooled over the edges, say how far its total lies from
a Sunday's, and how far each edge follows its own Sundays. Arrays are edges × periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnaredge._data.timeline import Timeline
from gnaredge._tools.arrays import nanmean, ratio
from gnaredge._tools.types import Bools, Floats, Ints

_WEEKS, _LAST_PERIODS, _SATURDAY, _SUNDAY = 4, 28, 5, 6
# How far holidays are expected to lie from a Sunday and from each other, in an edge's size.
_DISTANCE, _SPREAD = 0.15, 0.2


@dataclass(frozen=True, eq=False)
class Calendar:
    """The date, the weekday and the time of day of some periods, and which are holidays."""

    days: Ints
    weekday: Ints
    time: Ints
    holiday: Bools

    @classmethod
    def of(cls, timeline: Timeline, first: int, steps: int, holidays: Sequence[str]) -> "Calendar":
        """Return the calendar from period `first` to `steps` past the end."""
        dates = timeline.dates(timeline.continued(steps)[first:])
        dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        moments = dates.tz_localize(None).to_numpy()
        days = moments.astype("datetime64[D]")
        holiday = np.isin(days, np.array(holidays, "datetime64[D]"))
        times = (moments - days).astype(np.intp)
        return cls(days.astype(np.intp), np.asarray(dates.day_of_week), times, holiday)

    def usual(
        self, values: Floats, period: int, weekday: int | None = None, skip: int = 0
    ) -> Floats:
        """Return the mean at this time on the last ordinary such weekdays, or NaN if none."""
        weekday = self.weekday[period] if weekday is None else weekday
        alike = (self.weekday == weekday) & (self.time == self.time[period]) & ~self.holiday
        earlier = np.flatnonzero(alike[: min(period, values.shape[1])])[::-1]
        return np.asarray(nanmean(values[:, earlier[skip : skip + _WEEKS]], 1))


class _Sunday(NamedTuple):
    """A Sunday less the usual day: `shortfall` times each edge's `size`, plus its `own` part."""

    size: Floats
    shortfall: float
    own: Floats

    @classmethod
    def of(
        cls, calendar: Calendar, values: Floats, period: int, scale: Floats | None, skip: int = 0
    ) -> "_Sunday":
        usual = calendar.usual(values, period, skip=skip)
        gap = calendar.usual(values, period, _SUNDAY, skip) - usual
        size = np.nan_to_num(usual if scale is None else scale)
        shortfall = float(ratio(np.nansum(gap), size[~np.isnan(gap)].sum()))
        return cls(size, shortfall, np.nan_to_num(gap - shortfall * size))


class HolidayEffects(NamedTuple):
    """What past holidays showed. An edge's size is its level or, if any value is negative, scale.

    `weekday` and `weekend` are a holiday's excess over a Sunday, as a share of the size, and
    `spread` is how far one holiday differs from that. `likeness` is the part of its own Sunday
    pattern that an edge keeps, and `persistence` carries a departure from the usual to the next
    period.
    """

    weekday: float = 0.0
    weekend: float = 0.0
    spread: float = _SPREAD
    likeness: float = 0.0
    persistence: float = 0.0

    @classmethod
    def learn(cls, values: Floats, calendar: Calendar, nonnegative: bool) -> "HolidayEffects":
        scale = _scale(values)
        weights, persistence = ratio(1.0, scale), _persistence(values, calendar, scale)
        ordinary = cls(persistence=persistence).cleaned(values, calendar)
        sizes = None if nonnegative else scale
        sums: dict[tuple[bool, int], Floats] = {}
        products = np.zeros(2)
        for period in np.flatnonzero(calendar.holiday).tolist():
            sunday = _Sunday.of(calendar, values, period, sizes)
            excess = values[:, period] - ordinary[:, period] - sunday.shortfall * sunday.size
            seen = ~np.isnan(excess + calendar.usual(values, period))
            totals = np.array([excess[seen].sum(), sunday.size[seen].sum()])
            day = bool(calendar.weekday[period] >= _SATURDAY), int(calendar.days[period])
            sums[day] = sums.get(day, 0.0) + totals
            # Earlier weeks show the pattern without the noise that `ordinary` shares with it.
            earlier = _Sunday.of(calendar, values, period, sizes, _WEEKS).own
            left = np.where(seen, excess - ratio(*totals) * sunday.size, 0.0)
            products += (earlier.any() * seen * weights**2) @ np.column_stack(
                [left * earlier, sunday.own**2]
            )
        (weekday, spread), (weekend, _) = (
            _pooled(np.array([a / b for (key, _), (a, b) in sums.items() if key == kind and b > 0]))
            for kind in (False, True)
        )
        return cls(weekday, weekend, spread, float(ratio(*products).clip(0, 1)), persistence)

    def cleaned(self, values: Floats, calendar: Calendar) -> Floats:
        """Return the values with what an ordinary day would have had in each holiday's place."""
        values = values.copy()
        for period in (np.flatnonzero(calendar.holiday[1 : values.shape[1]]) + 1).tolist():
            departure = values[:, period - 1] - calendar.usual(values, period - 1)
            found = calendar.usual(values, period) + self.persistence * np.nan_to_num(departure)
            known = ~np.isnan(found + values[:, period])
            values[known, period] = found[known]
        return values

    def restored(
        self, forecasts: Floats, first: int, values: Floats, calendar: Calendar, nonnegative: bool
    ) -> tuple[Floats, Floats]:
        """Turn forecasts of ordinary days, from period `first`, into holidays where those fall.

        Also return the standard deviation of what all edges share of a holiday's error.
        """
        forecasts, doubt = forecasts.copy(), np.zeros(forecasts.shape)
        scale = None if nonnegative else _scale(values)
        for column in np.flatnonzero(calendar.holiday[first : first + forecasts.shape[1]]).tolist():
            sunday = _Sunday.of(calendar, values, first + column, scale)
            size = forecasts[:, column] if nonnegative else sunday.size
            excess = self.weekend if calendar.weekday[first + column] >= _SATURDAY else self.weekday
            doubt[:, column] = self.spread * size
            forecasts[:, column] += (sunday.shortfall + excess) * size + self.likeness * sunday.own
        return forecasts, doubt


def _scale(values: Floats) -> Floats:
    return np.asarray(np.nan_to_num(nanmean(np.abs(np.diff(values)), 1)))


def _persistence(values: Floats, calendar: Calendar, scale: Floats) -> float:
    """Return the pooled autocorrelation of the last departures from the usual, within 0 and 1."""
    periods = range(values.shape[1])[-_LAST_PERIODS:]
    departures = np.array([values[:, t] - calendar.usual(values, t) for t in periods])
    departures[calendar.holiday[periods]] = np.nan
    scaled = np.nan_to_num(ratio(departures, scale)).clip(-10, 10)
    return float(ratio(np.sum(scaled[1:] * scaled[:-1]), np.sum(scaled[:-1] ** 2)).clip(0, 1))


def _pooled(excess: Floats) -> tuple[float, float]:
    """Return the holidays' mean, shrunk to zero as far as they disagree, and a new one's spread."""
    if not len(excess):
        return 0.0, float(np.hypot(_DISTANCE, _SPREAD))
    mean, count = float(excess.mean()), len(excess)
    variance = (float(np.sum((excess - mean) ** 2)) + _SPREAD**2) / count
    prior = max(_DISTANCE, abs(mean)) ** 2
    return mean * prior / (prior + variance / count), float(np.sqrt(variance * (1 + 1 / count)))
