"""A timeline as JSON values: its first period, length and spacing."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.integer_dates import LAYOUTS, IntegerDates
from gnaredge._data.spacing import Spacing, ordinals
from gnaredge._data.timeline import Timeline, timeline_from
from gnaredge.errors import StorageError


def describe_timeline(timeline: Timeline) -> dict[str, Any]:
    index, spacing = timeline.index, timeline.spacing
    name = index.name.item() if isinstance(index.name, np.generic) else index.name
    record = {
        "name": name if name is None or isinstance(name, str | int | float) else str(name),
        "first": int(ordinals(index[:1])[0]),
        "length": len(index),
    }
    if isinstance(index, pd.DatetimeIndex):
        style = {"unit": index.unit, "tz": _describe_zone(index.tz)}
        return record | style | {"kind": "datetime", "offset": _describe_offset(spacing)}
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "period", "freq": index.freqstr, "step": spacing}
    if isinstance(spacing, IntegerDates):
        style = {"layout": spacing.layout, "offset": _describe_offset(spacing.offset)}
        return record | style | {"kind": "integer_dates"}
    kind = "range" if isinstance(index, pd.RangeIndex) else "integer"
    return record | {"kind": kind, "step": spacing}


def rebuild_timeline(record: dict[str, Any]) -> Timeline:
    try:
        return _rebuild_timeline(record)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise StorageError(f"The saved time index is damaged: {error}.") from error


def _rebuild_timeline(record: dict[str, Any]) -> Timeline:
    first, kind, spacing = record["first"], record["kind"], record.get("step")
    if kind == "datetime":
        like = pd.DatetimeIndex(np.array([first], f"datetime64[{record['unit']}]"))
        if (zone := record["tz"]) is not None:
            zone = zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
            like = like.tz_localize("UTC").tz_convert(zone)
        spacing = _rebuild_offset(record["offset"])
    elif kind == "period":
        like = pd.PeriodIndex.from_ordinals([first], freq=record["freq"])
    elif kind == "integer_dates":
        if record["layout"] not in LAYOUTS:
            raise ValueError(f"{record['layout']!r} is not a layout of dates")
        like = pd.Index([first])
        spacing = IntegerDates(record["layout"], _rebuild_offset(record["offset"]))
    else:
        like = {"range": pd.RangeIndex(first, first + 1), "integer": pd.Index([first])}[kind]
    return timeline_from(like.rename(record["name"]), spacing, record["length"])


def _describe_zone(zone: dt.tzinfo | None) -> str | float | None:
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (fixed := zone.utcoffset(None)) is not None:
        return fixed.total_seconds() or "UTC"
    if "zoneinfo/" in repr(zone):  # dateutil shows its name only as a path
        return repr(zone).split("zoneinfo/")[-1].rstrip("')")
    raise StorageError(f"The time zone {zone!r} has no name to save. Use df.tz_convert(name).")


def _describe_offset(offset: Spacing) -> dict[str, Any]:
    # The calendar object repeats the week mask and the holidays, unless it was given alone.
    keywords = {key: _plain(value) for key, value in offset.kwds.items() if key != "calendar"}
    if (calendar := getattr(offset, "calendar", None)) is not None:
        keywords["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
        keywords["holidays"] = [str(day) for day in calendar.holidays]
    if "offset" in keywords and not keywords["offset"]:
        del keywords["offset"]
    return {
        "type": type(offset).__name__,
        "n": int(offset.n),
        "normalize": bool(offset.normalize),
        "keywords": keywords,
    }


def _plain(value: object) -> object:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, dt.time):
        return f"{value:%H:%M}"
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if isinstance(value, np.integer):
        return int(value)
    if value is None or isinstance(value, str | int | float | np.datetime64):
        return str(value) if isinstance(value, np.datetime64) else value
    raise StorageError(f"A frequency with {value!r} cannot be saved. Use a named frequency.")


def _rebuild_offset(record: dict[str, Any]) -> Spacing:
    kind = getattr(pd.offsets, record["type"])
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"{record['type']!r} is not a frequency")
    keywords = dict(record["keywords"])
    if "offset" in keywords:
        keywords["offset"] = dt.timedelta(seconds=keywords["offset"])
    return kind(record["n"], normalize=record["normalize"], **keywords)
