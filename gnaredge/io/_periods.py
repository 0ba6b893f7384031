"""Read the time cells, and place them on a regular index."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gnaredge._data.dates import UnreadableDateError, is_moment, parse_moment, parse_moments
from gnaredge._data.spacing import (
    SpacingError,
    count_gaps,
    lay_out,
    ordinals,
    period_text,
    refuse_outlier,
)
from gnaredge._data.timeline import regularize
from gnaredge._tools.advice import advise, message_of, python
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import DataError, ReadError
from gnaredge.io._cells import (
    SPAN,
    Cells,
    Coded,
    Where,
    is_span,
    most,
    text_array,
    to_text,
    unflagged,
)
from gnaredge.io._checks import note_implausible
from gnaredge.io._column_names import roles_of
from gnaredge.io._options import Options

_ISO = r"^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?Z?)?$"
_CLOCK = r" (?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?$"
_OFFSET = r"(:\d\d(?:[.,]\d+)?) ?[+-]\d\d(?::?\d\d)?$"
_LENGTHS = {"M": "months", "Q": "quarters", "Y": "years"}
_YEARS = range(1000, 2200)
_MANY_TIMES = 2_000
_DAYFIRST = advise("{dayfirst} or ", dayfirst=True) + advise("{dayfirst}", dayfirst=False)
_WHOLE = re.compile(r"-?\d{1,18}", re.ASCII)
_SPLIT_YEAR = re.compile(r"(?:FY ?)?(\d{4})[-/–](?:\d\d)?(\d\d)", re.ASCII)
_UNIT = pd.date_range("2000", periods=1).unit
# Whole numbers that are dates when their column says so: range, origin, unit and description.
_NUMERIC_DATES = (
    (20_000, 70_000, "1899-12-30", "D", "Excel day numbers"),
    (10**8, 5 * 10**9, "1970-01-01", "s", "seconds since 1970"),
    (10**11, 5 * 10**12, "1970-01-01", "ms", "milliseconds since 1970"),
)
_STATA_DATES = (
    (5_000, 36_525, "1960-01-01", "D", "days since 1960, as Stata counts"),
    (10**11, 5 * 10**12, "1960-01-01", "ms", "milliseconds since 1960, as Stata counts"),
)


@dataclass(frozen=True, eq=False)
class Periods:
    """The index of the result, and the position in it of each label of the time column.

    `time_ranks` numbers the distinct times in order; under `freq`, several share a position.
    `parts` is how many months or quarters make each period, where such are being added up.
    """

    index: pd.Index
    positions: Ints
    time_ranks: Ints
    parts: int | None = None


def _strip_flags(text: str) -> str:
    text = unflagged(to_text(text)).removeprefix("'")
    return text.removesuffix(".0") if text[:-2].isdecimal() else text


def span_starts(time: Coded) -> Coded:
    """Return a column of "start - end" periods as their starts, and any other column as it is."""
    if not time.is_text or not most(is_span, list(map(to_text, time.labels[:9].to_pylist()))):
        return time
    tidy = text_array(time.texts())
    return Coded(time.codes, pc.replace_substring_regex(tidy, SPAN, r"\1\3"))


def mixed_lengths(time: Coded) -> dict[str, Bools]:
    """Mark the rows of months, of quarters and of years, if some stand beside their own parts."""
    if not time.is_text or pc.any(pc.match_substring_regex(time.labels[:1], _ISO)).as_py():
        return {}
    if len(time.labels.unique()) > _MANY_TIMES:
        return {}
    texts, periods = list(map(_strip_flags, time.labels.to_pylist())), {}
    for text in set(texts):
        is_year = re.fullmatch(r"(?:19|20)\d\d", text)
        period = pd.Period(text, "Y") if is_year else parse_moment(text, True)
        if isinstance(period, pd.Period) and period.freqstr[0] in _LENGTHS:
            periods[text] = period.freqstr[0], period.year
    # One odd period among the others is a slip.
    counts = Counter(length for length, _ in periods.values())
    years = [{year for kind, year in periods.values() if kind == length} for length in counts]
    if len(counts) < 2 or min(counts.values()) < 2 or not set.intersection(*years):
        return {}
    lengths = np.array([periods.get(text, " ")[0] for text in texts])
    return {name: time.rows_with_labels(lengths == name) for name in _LENGTHS if name in counts}


def other_lengths(time: Coded, values: Cells, freq: str | None, notes: list[str]) -> Bools | None:
    """Mark the records to skip where years stand beside their quarters or months."""
    if not (rows := mixed_lengths(time)):
        return None
    numbers = values.filled(r"\d")
    held = [length for length in rows if numbers[rows[length]].any()] or list(rows)
    asked = [length for length in held if freq == pd.Period("2000", length).freqstr]
    kept = (asked or held)[0]
    for length in held:
        if length != kept:
            notes.append(
                f"Read the {_LENGTHS[kept]}, and skipped the {_LENGTHS[length]} beside them; "
                + advise("{freq} reads those.", freq=length)
            )
    skipped: Bools = np.any([marked for length, marked in rows.items() if length != kept], axis=0)
    return skipped


def undated_rows(time: Coded) -> Bools:
    """Mark the rows whose time cell is no date, period or whole number."""
    if not time.is_text:
        return time.rows_with_labels(np.asarray(time.labels.isna()))
    undated = ~pc.match_substring_regex(time.labels, _ISO).to_numpy(zero_copy_only=False)
    others = _days_of(time.labels.filter(pa.array(undated)))
    texts, codes = list(map(_strip_flags, others.dictionary.to_pylist())), others.indices.to_numpy()
    dated = np.array([is_moment(t) or bool(_SPLIT_YEAR.fullmatch(t)) for t in texts], bool)
    whole = np.array([bool(_WHOLE.fullmatch(text)) for text in texts], bool)
    # Among dates, a bare number is a footnote or a year's heading.
    is_dated = 2 * (len(undated) - len(codes) + dated[codes].sum()) > len(undated)
    undated[undated] = ~(dated if is_dated else dated | whole)[codes]
    return time.rows_with_labels(undated)


def _days_of(labels: Any) -> Any:
    """Drop the time of day, which leaves few distinct texts for Python to read."""
    return pc.replace_substring_regex(labels, _CLOCK, "").dictionary_encode()


def read_periods(
    time: Coded, name: str, where: Where, options: Options, notes: list[str], is_stata: bool = False
) -> Periods:
    """Return the periods of a time column called `name`."""
    try:
        labels = _parse(time, name, options.dayfirst, notes)
    except UnreadableDateError as error:
        raise ReadError(
            f"In {where(time.first_row(error.position))}, {error} Write every period in one way."
        ) from None
    except DataError as error:
        raise ReadError(message_of(error)) from None
    if time.is_text and labels.dtype.kind == "i":
        labels = _from_numbers(labels, name, is_stata, notes)
    time_ranks, distinct = pd.factorize(labels, sort=True)
    if options.freq == "Y-DEC" and distinct.dtype.kind == "i" and distinct.isin(_YEARS).all():
        options = replace(options, freq=None)
    if options.freq not in (None, "h", "min") and time.is_text and getattr(labels, "tz", None):
        # A day is the local one that was written. The hour that comes twice stays two times.
        local = Coded(time.codes, pc.replace_substring_regex(time.labels, _OFFSET, r"\1"))
        if not local.labels.equals(time.labels):
            local = Coded(time.codes, pc.replace_substring_regex(local.labels, "Z$", ""))
            labels = _wall_clock(_parse(local, name, options.dayfirst, []))
            pairs = np.column_stack([ordinals(labels), time_ranks])
            _, first, ranks = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
            time_ranks, distinct = ranks.ravel(), labels[first]
    if options.freq in (None, "h", "min") and time.is_text and _has_offsets(time, labels):
        notes.append(
            "The times have several offsets, so they are indexed in UTC."
            + python(
                " For seasons by the local clock, convert the frame to your zone, as in "
                "flows.tz_convert('Europe/London')."
            )
        )
    try:
        if options.freq is None:
            index, positions, parts = distinct, None, None
            if not options.scattered:
                timeline, positions = regularize(distinct, warn_gaps=False)
                index = timeline.index
            positions = np.arange(len(index)) if positions is None else positions
        else:
            index, positions, parts = _aggregated(distinct, options.freq, notes)
    except SpacingError as error:
        raise _misplaced(error, labels, time, where, options) from None
    if empty := len(index) - len(pd.unique(positions)):
        notes.append(
            f"The table skips {counted(empty, 'period')}, read as {options.absent}: "
            f"{first_five(map(period_text, index.delete(pd.unique(positions))), empty)}."
        )
    note_implausible(index, notes)
    return Periods(_in_usual_unit(index).rename("period"), positions[time_ranks], time_ranks, parts)


def _has_offsets(time: Coded, labels: pd.Index) -> bool:
    """Tell whether times that were written in local time have come to be in UTC."""
    local = r":\d\d(?:[.,]\d+)? ?[+-](?:0[1-9]|1\d)(?::?\d\d)?$"
    in_utc = str(getattr(labels, "tz", None)) == "UTC"
    return in_utc and bool(pc.any(pc.match_substring_regex(time.labels, local)).as_py())


def _misplaced(
    error: SpacingError, labels: pd.Index, time: Coded, where: Where, options: Options
) -> ReadError:
    if options.freq is not None:
        labels = _wall_clock(labels).to_period(options.freq)
    place = where(time.first_row(np.asarray(labels == error.label)))
    cure = "Correct it if it is mistyped, or delete the row."
    if not error.is_outlier and isinstance(labels, pd.DatetimeIndex):
        days = (labels.max() - labels.min()).days
        cure = advise(
            "Correct a mistyped date, or add the records up by period, as in {freq}.",
            freq="M" if days > 58 else "D" if days > 2 else "h",
        )
    return ReadError(f"{error.finding} See {place}. " + cure)


def _parse(time: Coded, name: str, dayfirst: bool | None, notes: list[str]) -> pd.Index:
    if not time.is_text:
        return time.labels
    if pc.all(pc.match_substring_regex(time.labels, _ISO)).as_py():
        for zone in (None, "UTC"):
            try:
                return pd.DatetimeIndex(time.labels.cast(pa.timestamp("us", zone)).to_pandas())
            except pa.ArrowInvalid:
                continue
    if len(time.labels) > _MANY_TIMES:
        clock = pc.extract_regex(time.labels, _CLOCK)
        if not clock.null_count:
            return _days_and_clock(time.labels, clock, dayfirst, notes)
    texts = list(map(_strip_flags, time.labels.to_pylist()))
    if len(set(texts)) > 1 and all(map(_is_split_year, texts)):
        notes.append(f"Read years such as {texts[0]!r} as the year in which they start.")
        return pd.Index([int(text.lstrip("FY ")[:4]) for text in texts])
    texts = _with_period_letters(texts, name, notes)
    if all(map(_WHOLE.fullmatch, texts)) and 2 * sum(map(is_moment, texts)) <= len(texts):
        return pd.Index([int(text) for text in texts])
    return _dates(texts, dayfirst, notes)


def _is_split_year(text: str) -> bool:
    """Tell whether a period is like 2018-19 or 2018/2020, or like 201819 or 20182019."""
    if split := _SPLIT_YEAR.fullmatch(text):
        return (int(split[1]) + 1) % 100 == int(split[2]) or text[-4:].isdecimal()
    joined = re.fullmatch(r"((?:19|20)[0-9]{2})([0-9]{2}|[0-9]{4})", text)
    return joined is not None and str(int(joined[1]) + 1).endswith(joined[2])


def _dates(texts: list[str], dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    index = parse_moments(texts, dayfirst, "Give " + _DAYFIRST + ".")
    index = _starts(index) if isinstance(index, pd.PeriodIndex) else index
    if dayfirst is None and all(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in texts):
        other = pd.to_datetime(texts, format="%y-%m-%d", errors="coerce")
        if not other.hasnans and count_gaps(other) is not None:
            raise DataError(
                f"In the date {texts[0]!r} the year may be first or last. If it is last, give "
                + _DAYFIRST
                + "; if it is first, write it with four digits."
            )
    if not re.search(r"\d{4}", texts[0]):
        notes.append(f"The years have two digits: read {texts[0]!r} as {period_text(index[0])}.")
    return index


def _days_and_clock(labels: Any, clock: Any, dayfirst: bool | None, notes: list[str]) -> pd.Index:
    days = _days_of(labels)
    codes = days.indices.to_numpy()
    try:
        dates = _dates(list(map(_strip_flags, days.dictionary.to_pylist())), dayfirst, notes)
    except UnreadableDateError as error:
        error.position = int((codes == error.position).argmax())
        raise
    parts = (pc.utf8_lpad(clock.field(i), 1, "0").cast(pa.int64()).to_numpy() for i in range(3))
    seconds = np.array([3600, 60, 1]) @ np.array(list(parts))
    return dates[codes] + seconds.astype("timedelta64[s]")


def _with_period_letters(texts: list[str], name: str, notes: list[str]) -> list[str]:
    """Mark quarters such as 20221 and weeks such as 202253, which would pass for numbers."""
    for letter, digits, what in (("Q", "[1-4]", "quarters"), ("W", "[0-4]\\d|5[0-3]", "weeks")):
        if all(re.fullmatch(rf"(?:19|20)\d\d(?:{digits})", text) for text in texts):
            past_december = 2 * sum(map(is_moment, texts)) <= len(texts)
            if past_december or "week" in roles_of(name):
                notes.append(f"Read the periods, such as {texts[0]}, as {what}.")
                return [text[:4] + letter + text[4:] for text in texts]
    return texts


def _from_numbers(numbers: pd.Index, name: str, is_stata: bool, notes: list[str]) -> pd.Index:
    says_date = re.search("date|datum|stamp|month", name.lower())
    for low, high, origin, unit, what in _STATA_DATES * is_stata + _NUMERIC_DATES:
        within = low <= numbers.min() and numbers.max() < high
        if within and (says_date or count_gaps(numbers) is None):
            notes.append(f"Read the periods, such as {numbers[0]}, as {what}.")
            dates = np.datetime64(origin) + numbers.to_numpy().astype(f"timedelta64[{unit}]")
            return pd.DatetimeIndex(dates.astype("datetime64[us]"))
    return numbers


def _starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Like `to_timestamp`, but for any year on every pandas."""
    seconds = ordinals(periods.asfreq("s", "start"))
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[us]"))


def _wall_clock(index: pd.Index) -> pd.DatetimeIndex:
    return _starts(index) if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def _in_usual_unit(index: pd.Index) -> pd.Index:
    """Return dates in pandas' default unit, unless that would round them or overflow."""
    if not isinstance(index, pd.DatetimeIndex) or index.unit == _UNIT:
        return index
    try:
        converted = index.as_unit(_UNIT)
        return pd.DatetimeIndex(converted, freq=index.freq) if (converted == index).all() else index
    except (OverflowError, ValueError):
        return index


def _aggregated(
    distinct: pd.Index, freq: str, notes: list[str]
) -> tuple[pd.Index, Ints, int | None]:
    """Return the starts of the periods that span sorted times, and the period of each time."""
    if not isinstance(distinct, pd.DatetimeIndex | pd.PeriodIndex):
        found = f"the periods are numbers such as {distinct[0]}."
        raise ReadError(advise("{freq} needs dates, but ") + found)
    zone = getattr(distinct, "tz", None) if freq in ("h", "min") else None
    # An hour is repeated when the clocks go back, so hours are counted in UTC.
    times = _wall_clock(distinct.tz_convert("UTC") if zone else distinct)
    periods = times.to_period(freq)
    positions = ordinals(periods) - ordinals(periods).min()
    occupied = np.unique(positions, return_index=True)
    if not zone:
        refuse_outlier(periods[occupied[1]], occupied[0])
    count = int(positions.max()) + 1
    # Checking an index takes older pandas up to 120 bytes a period.
    require_memory(120 * count, f"An index of {count:,} periods", advise("Use a longer {freq}."))
    grid = lay_out(periods, 1, periods.min(), count)
    starts = _starts(grid)
    index = regularize(starts)[0].index if len(grid) > 1 else starts
    if zone:
        index = pd.date_range(index[0], periods=len(index), freq=freq, tz="UTC").tz_convert(zone)
    parts = _periods_per_sum(times, freq)
    if parts is None:
        _note_partial_ends(times, starts[0], _starts(grid[-1:] + 1)[0], index, notes)
    return index, positions, parts


def _periods_per_sum(times: pd.DatetimeIndex, freq: str) -> int | None:
    months = ordinals(times.to_period("M"))
    one_day = times.day.nunique() == 1 or times.is_month_end.all()
    if len(times) < 3 or not one_day or not np.diff(months).all():
        return None
    step = int(np.gcd.reduce(np.diff(months)))
    parts, rest = divmod({"M": 1, "Q": 3, "Y": 12}.get(freq[0], 0), step)
    if rest or not parts:
        raise ReadError(
            f"The periods are {counted(step, 'month')} long, so they do not add up to "
            + advise("{freq}. Choose a longer period, or leave freq out.", freq=freq)
        )
    return parts


def _note_partial_ends(
    times: pd.DatetimeIndex,
    start: pd.Timestamp,
    end: pd.Timestamp,
    index: pd.Index,
    notes: list[str],
) -> None:
    if len(times) <= len(index):
        return
    longest = (times[1:] - times[:-1]).max()
    for gap, side, at in ((times[0] - start, "start", 0), (end - times[-1], "end", -1)):
        if gap > longest or (gap == longest and not at):
            notes.append(
                f"The records {side} at {period_text(times[at])}, so the period from "
                f"{period_text(index[at])} "
                "may be incomplete."
            )
