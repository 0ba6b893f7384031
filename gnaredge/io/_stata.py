"""Stata's files: value labels, and dates that count from 1960."""

import io
import re
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from gnaredge._tools.caveats import foreign_warnings
from gnaredge.io._cells import is_mark, quoted, to_text
from gnaredge.io._column_names import roles_of
from gnaredge.io._options import Options
from gnaredge.io._table import damage_reported

_WEEKS = 52


def read_stata(contents: bytes, options: Options, notes: list[str]) -> pd.DataFrame:
    """Return the table, with dates for Stata's counts and labels for its codes."""
    with damage_reported("Stata file"), foreign_warnings():
        with StataReader(io.BytesIO(contents), convert_categoricals=False) as reader:
            reader.variable_labels()  # Reads the header, whose formats pandas has no getter for.
            formats = [re.sub("^%-", "%", shown) for shown in reader._fmtlist]
            reader._fmtlist = ["%9.0g" if shown[:3] == "%tw" else shown for shown in formats]
            frame, sets = reader.read(), reader.value_labels()
            labels = [sets.get(name, {}) for name in reader._lbllist]
        for name, shown, own in zip(frame, formats, labels, strict=True):
            if shown[:3] == "%tw":
                frame[name] = _weeks(frame[name], notes)
            elif own and frame[name].dtype.kind in "iuf":
                frame[name] = _labelled(frame[name], own, labels, options, notes)
    return frame


def _weeks(counts: Any, notes: list[str]) -> Any:
    """Return dates within one year. A year's last week is longer, so more stay numbers."""
    years = (counts.dropna() // _WEEKS).unique()
    if len(years) == 1:
        return pd.Timestamp(1960 + int(years[0]), 1, 1) + pd.to_timedelta(counts % _WEEKS * 7, "D")
    notes.append(f"Kept Stata's weeks in {counts.name!r} as numbers, 52 to a year from 1960w1.")
    return counts


def _labelled(
    codes: Any, labels: dict[Any, str], sets: list[Any], options: Options, notes: list[str]
) -> Any:
    names, used, roles = list(labels.values()), codes.dropna().unique(), roles_of(codes.name)
    shown = {code: labels[code] for code in used if code in labels}
    is_node = roles & {"source", "target"} or codes.name in (options.source, options.target)
    is_amount = roles == {"value"} or codes.name == options.value or 2 * len(shown) <= len(used)
    if is_amount and not is_node and any(code >= 0 or code not in shown for code in used):
        # A label remarks on an amount, unless it says that there is none to give.
        marks = options.na_values + options.zero_values
        for code, label in list(shown.items()):
            is_missing = is_mark(label) and (code, label.lower()) != (0, "none")
            if code >= 0 and not is_missing and label not in marks:
                notes.append(f"Kept {to_text(code)} in {codes.name!r}, labelled {quoted(label)}.")
                del shown[code]
    elif len(set(names)) < len(names):
        # Only codes tell such nodes apart, but another column may code them otherwise.
        if all(other == labels or set(names).isdisjoint(other.values()) for other in sets):
            return codes
        shown |= {c: f"{x} ({to_text(c)})" for c, x in shown.items() if names.count(x) > 1}
    return codes.map(shown).astype(object).where(codes.isin(shown), codes) if shown else codes
