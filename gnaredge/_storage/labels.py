"""Labels and indexes as JSON values that do not depend on the version of pandas."""

import datetime as dt
import decimal
import fractions
import math
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.pairs import objects
from gnaredge._storage.archive import Arrays, Record
from gnaredge._tools.limits import require_memory
from gnaredge.errors import StorageError


def describe_label(label: Any) -> Any:
    """Return a label as itself, or as ``{type: value}`` if JSON lacks its type."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    for name, (kind, describe, _) in _TYPES.items():
        if isinstance(label, kind):
            return {name: describe(label)}
    raise StorageError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be saved without code. "
        "Use strings, numbers, dates or tuples of them as labels, or pickle the results."
    )


def rebuild_label(value: Any) -> Any:
    if not isinstance(value, dict | list):
        return value
    ((name, content),) = dict(value).items()
    return _TYPES[name][2](content)


def describe_labels(labels: Iterable[Any]) -> list[Any]:
    return [describe_label(label) for label in labels]


def rebuild_labels(values: list[Any]) -> tuple[Any, ...]:
    return tuple(map(rebuild_label, values))


def describe_index(index: pd.Index, arrays: Arrays) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [
            describe_index(level, arrays) | {"codes": arrays.add(codes)}
            for level, codes in zip(index.levels, index.codes, strict=True)
        ]
        return {"kind": "levels", "levels": levels}
    record = {"name": describe_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return record | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories = {
            "categories": describe_index(index.categories, arrays),
            "members": arrays.add(index.codes),
            "ordered": bool(index.ordered),
        }
        return record | {"kind": "categorical"} | categories
    return record | {"kind": "flat", "labels": describe_labels(index), "dtype": str(index.dtype)}


def rebuild_index(record: Record) -> pd.Index:
    kind = record.choice("kind", ("levels", "range", "categorical", "flat"))
    if kind == "levels":
        parts = record.records("levels")
        levels = [rebuild_index(part) for part in parts]
        codes = [p.positions("codes", None, len(x)) for p, x in zip(parts, levels, strict=True)]
        return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
    name = rebuild_label(record.raw("name"))
    if kind == "range":
        index = pd.RangeIndex(*record.each("range", int), name=name)
        require_memory(100 * len(index), f"{len(index):,} saved labels", "Check the file.")
        return index
    if kind == "categorical":
        categories = rebuild_index(record.record("categories"))
        members = record.positions("members", None, len(categories))
        values = pd.Categorical.from_codes(members, categories, record.get("ordered", bool))
        return pd.CategoricalIndex(values, name=name)
    labels = objects(rebuild_labels(record.get("labels", list)))
    index = pd.Index(labels, dtype=object, name=name, tupleize_cols=False)
    return _typed(index, record.get("dtype", str))


def _typed(index: pd.Index, dtype: str) -> pd.Index:
    """Restore the dtype where this pandas knows it. The labels are the same without it."""
    with suppress(TypeError, ValueError, NotImplementedError):
        known = pd.api.types.pandas_dtype(dtype)
        if not (isinstance(known, np.dtype) and known.kind in "OSUV"):
            return index.astype(known)
    return index


def _describe_moment(moment: dt.datetime) -> list[Any]:
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return [moment.isoformat(), zone]


def _rebuild_moment(value: list[Any]) -> pd.Timestamp:
    moment = pd.Timestamp(value[0])
    return moment if value[1] is None else moment.tz_convert(value[1])


# A subclass comes before its base.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, describe_labels, rebuild_labels),
    "frozenset": (frozenset, describe_labels, lambda value: frozenset(rebuild_labels(value))),
    "float": (float, str, float),
    "complex": (complex, str, complex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "fraction": (
        fractions.Fraction,
        lambda x: list(x.as_integer_ratio()),
        lambda value: fractions.Fraction(value[0], value[1]),
    ),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (pd.Timestamp, _describe_moment, _rebuild_moment),
    "datetime": (dt.datetime, _describe_moment, lambda x: _rebuild_moment(x).to_pydatetime()),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda x: pd.Timedelta(x).value, pd.Timedelta),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda value: pd.Period(ordinal=value[0], freq=value[1]),
    ),
    "interval": (
        pd.Interval,
        lambda x: describe_labels([x.left, x.right, x.closed]),
        lambda value: pd.Interval(*rebuild_labels(value)),
    ),
}
