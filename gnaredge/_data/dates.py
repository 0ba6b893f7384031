"""Dates and periods written as text."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from gnaredge._data.spacing import count_gaps
from gnaredge.errors import DataError

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
)


def _month_numbers() -> dict[str, int]:
    found: dict[str, set[int]] = {"mrz": {3}, "mrt": {3}, "juil": {7}}
    for names in _MONTH_NAMES:
        for number, name in enumerate(names.split(), 1):
            for spelling in (name, name[:3], name[:4]):
                found.setdefault(spelling, set()).add(number)
    return {spelling: min(numbers) for spelling, numbers in found.items() if len(numbers) == 1}


MONTHS = _month_numbers()

_Y = r"(?P<year>\d{4})"
_YY = r"(?P<year>\d{4}|\d{2})"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_SEP = r"[-/._, ']*"
_QUARTER = r"(?:q|qtr|quarter|t) ?(?P<quarter>[1-4])"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_Y}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
        rf"{_WEEKDAY}(?P<first>\d\d?)[-/.](?P<next>\d\d?)[-/.]{_YY}{_CLOCK}",
        # 2022.1 could be January, October or a quarter.
        rf"{_Y}(?:[-/_ ]|[-_ ]?m|\.(?=\d\d))(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/. ](?P<year>[12]\d{3})",
        r"(?P<year>(?:1[6-9]|2[01])\d\d)(?P<month>\d\d)(?P<day>\d\d)?",
        rf"{_Y}{_SEP}{_QUARTER}",
        # Statistics Netherlands' months, quarters and half-years.
        rf"{_Y}(?:mm(?P<month>\d\d)|kw0(?P<quarter>[1-4])|hj0(?P<halfyear>[12]))",
        rf"{_Y} (?P<quarter>[1-4])e kwartaal",
        rf"(?P<year>\d\d){_SEP}q(?P<quarter>[1-4])",
        rf"{_QUARTER}{_SEP}{_YY}",
        rf"(?P<quarter>[1-4])[qt]{_SEP}{_YY}",
        rf"{_Y}{_SEP}[hs](?P<halfyear>[12])",
        rf"[hs](?P<halfyear>[12]){_SEP}{_Y}",
        rf"{_Y}{_SEP}w(?P<week>\d\d?)",
        rf"{_NAME}{_SEP}{_YY}",
        rf"{_Y}{_SEP}{_NAME}",
        rf"{_WEEKDAY}{_DAY}{_SEP}{_NAME}{_SEP}{_YY}{_CLOCK}",
        rf"{_WEEKDAY}{_NAME}{_SEP}{_DAY}[-/, ]+{_YY}{_CLOCK}",
        rf"{_Y}{_SEP}{_NAME}{_SEP}{_DAY}{_CLOCK}",
        rf"{_Y}年 ?(?P<month>\d\d?)月(?: ?(?P<day>\d\d?)日)?",
    )
]

Moment: TypeAlias = dt.datetime | pd.Period


class UnreadableDateError(DataError):
    """One of several texts is not a date like the others."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


def parse_moment(text: str, dayfirst: bool) -> Moment | None:
    """Read one date, time, week, month, half-year or quarter; return None if it is none."""
    if len(text) > 60:
        return None
    cleaned = " ".join(text.lower().split())
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(cleaned):
            try:
                return _build({k: v for k, v in match.groupdict().items() if v}, dayfirst)
            except (ValueError, KeyError):
                continue
    return None


def is_moment(text: str) -> bool:
    """Tell whether `text` is a date or period under either order of day and month."""
    return parse_moment(text, True) is not None or parse_moment(text, False) is not None


def _build(parts: dict[str, str], dayfirst: bool) -> Moment:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 50 else 1900
    if "quarter" in parts:
        return pd.Period(year=dt.date(year, 1, 1).year, quarter=int(parts["quarter"]), freq="Q")
    if "halfyear" in parts:
        return dt.datetime(year, 6 * int(parts["halfyear"]) - 5, 1)
    if "week" in parts:
        return pd.Period(dt.date.fromisocalendar(year, int(parts["week"]), 1), freq="W")
    if "first" in parts:
        order = ("day", "month") if dayfirst else ("month", "day")
        parts = parts | dict(zip(order, (parts["first"], parts["next"]), strict=True))
    month = MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
    day = dt.datetime(year, month, int(parts.get("day", 1)))
    if "day" not in parts:
        return pd.Period(year=year, month=month, freq="M")
    return _with_clock(day, parts) if "hour" in parts else day


def _with_clock(day: dt.datetime, parts: dict[str, str]) -> dt.datetime:
    hour = int(parts["hour"])
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    zone = None
    if "zone" in parts:
        digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
        ahead = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        zone = dt.timezone(-ahead if parts["zone"][0] == "-" else ahead)
    return day.replace(
        hour=hour,
        minute=int(parts["minute"]),
        second=int(parts.get("second", 0)),
        microsecond=int(parts.get("part", "").ljust(6, "0")[:6]),
        tzinfo=zone,
    )


def parse_moments(texts: Sequence[str], dayfirst: bool | None, cure: str) -> pd.Index:
    """Read texts as one index. Without `dayfirst`, the spacing settles dates like 01/02/2020."""
    if dayfirst is not None:
        return _parse_all(texts, dayfirst)
    readings, failures = [], []
    for order in (True, False):
        try:
            readings.append(_parse_all(texts, order))
        except UnreadableDateError as failure:
            failures.append(failure)
        if not any(_SPELLINGS[1].fullmatch(" ".join(text.lower().split())) for text in texts):
            break
    if not readings:
        raise max(failures, key=lambda failure: failure.position)
    if len(readings) == 1 or readings[0].equals(readings[1]):
        return readings[0]
    return _settle(texts, readings[0], readings[1], cure)


def _settle(texts: Sequence[str], one: pd.Index, other: pd.Index, cure: str) -> pd.Index:
    # Twelve month starts are also twelve days in a row, so only a regular reading beside an
    # irregular one decides.
    regular = [index for index in (one, other) if count_gaps(index) is not None]
    if len(regular) == 1:
        return regular[0]
    at = int(np.argmax(one != other))
    raise DataError(
        f"The date {texts[at]!r} could be {one[at].day} {one[at]:%B %Y} or {other[at].day} "
        f"{other[at]:%B %Y}, and the other dates do not settle which. " + cure
    )


def _parse_all(texts: Sequence[str], dayfirst: bool) -> pd.Index:
    moments: list[Moment] = []
    for position, text in enumerate(texts):
        moment = parse_moment(text, dayfirst)
        if moment is None:
            order = "day" if dayfirst else "month"
            hint = f" with the {order} first" if is_moment(text) else ""
            raise UnreadableDateError(f"{text[:60]!r} is not a date or period{hint}.", position)
        if moments and _kind(moment) != _kind(moments[0]):
            raise UnreadableDateError(
                f"{text!r} is {_kind(moment)}, but {texts[0]!r} is {_kind(moments[0])}.", position
            )
        moments.append(moment)
    if moments and isinstance(moments[0], pd.Period):
        return pd.PeriodIndex(moments)
    return datetime_index(moments)


def _kind(moment: Moment) -> str:
    if isinstance(moment, pd.Period):
        return {"M": "a month", "Q": "a quarter", "W": "a week"}[moment.freqstr[0]]
    return "a date" if moment.tzinfo is None else "a time with a zone"


def datetime_index(moments: Sequence[dt.datetime]) -> pd.DatetimeIndex:
    """Return an index in microseconds, which hold any year, be it mistyped."""
    naive = pd.DatetimeIndex(np.array([m.replace(tzinfo=None) for m in moments], "datetime64[us]"))
    if not moments or moments[0].tzinfo is None:
        return naive
    zones = {moment.tzinfo for moment in moments}
    if len(zones) == 1 and isinstance(moments[0].tzinfo, dt.timezone):
        return naive.tz_localize(moments[0].tzinfo)
    ahead = np.array([moment.utcoffset() for moment in moments], "timedelta64[us]")
    universal = (naive - ahead).tz_localize("UTC")
    if len(zones) == 1:
        return universal.tz_convert(moments[0].tzinfo)
    # Local midnights over a change of the clocks are days, which UTC would make irregular.
    return naive if len(set(naive.time)) == 1 else universal
