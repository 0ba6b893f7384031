"""The options of `read_flows`, checked."""

import codecs
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from gnaredge._tools.advice import Keyword, Message, advise, argument
from gnaredge._tools.checks import flag, integer, is_sequence, one_of
from gnaredge.errors import InputTypeError, SpecificationError, UnsupportedError

Key: TypeAlias = str | int
ENDS = ("source", "target")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_flows`. What is None or empty is detected."""

    time: tuple[Key, ...] = ()
    source: Key | None = None
    target: Key | None = None
    # All the columns of the source and of the target, if either takes several.
    parts: tuple[tuple[Key, ...], ...] = ()
    value: Key | None = None
    where: tuple[tuple[Key, tuple[Any, ...]], ...] = ()
    drop_nodes: tuple[Any, ...] = ()
    layout: str | None = None
    edge_list: Any = None
    sheet: tuple[Key, ...] = ()
    header: int | None = None
    headless: bool = False
    sep: str | None = None
    arrow: str | None = None
    encoding: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    na_values: tuple[str | float, ...] = ()
    zero_values: tuple[str | float, ...] = ()
    absent: str = "missing"
    repeats: str = "error"
    directed: bool = True
    freq: str | None = None
    scattered: bool = False  # An update's periods need not be regular, nor its cells complete.


def check_options(**given: Any) -> Options:
    """Return the keyword arguments of `read_flows` as options, or refuse one."""
    header, dayfirst = given["header"], given["dayfirst"]
    source, target = (tuple(_key(end, key) for key in _several(given[end])) for end in ENDS)
    options = Options(
        time=tuple(_key("time", key) for key in _several(given["time"])),
        source=_own_column(source, target),
        target=_own_column(target, source),
        parts=(source, target) if max(len(source), len(target)) > 1 else (),
        value=None if given["value"] is None else _key("value", given["value"]),
        where=_conditions(given["where"]),
        drop_nodes=_cells("drop_nodes", given["drop_nodes"]),
        layout=one_of("layout", given["layout"], (None, "matrix")),
        edge_list=given["edge_list"],
        sheet=tuple(_key("sheet", key) for key in _several(given["sheet"])),
        header=None if header is None or header is False else integer("header", header),
        headless=header is False,
        sep=_separator(given["sep"]),
        arrow=_text("arrow", given["arrow"]),
        encoding=_encoding(given["encoding"]),
        dayfirst=None if dayfirst is None else flag("dayfirst", dayfirst),
        decimal=one_of("decimal", given["decimal"], (None, ".", ",")),
        na_values=_marks("na_values", given["na_values"]),
        zero_values=_marks("zero_values", given["zero_values"]),
        absent=one_of("absent", given["absent"], ("missing", "zero")),
        repeats=one_of("repeats", given["repeats"], ("error", "sum", "count")),
        directed=flag("directed", given["directed"]),
        freq=_frequency(given["freq"]),
    )
    if len(options.time) > 3:
        raise SpecificationError(
            argument("time") + " takes at most three columns: year, month and day."
        )
    if both := set(options.na_values) & set(options.zero_values):
        raise SpecificationError(
            f"{both.pop()!r} is in both "
            + argument("na_values")
            + " and "
            + argument("zero_values")
            + "."
        )
    if options.repeats == "count" and options.value is not None:
        raise SpecificationError(
            advise("{repeats} counts rows, so it takes no {value}. Leave one out.", repeats="count")
        )
    if options.edge_list is not None:
        unused = ("time", "source", "target", "value", "where", "layout")
        refuse_options(options, unused, "does not apply beside an edge list. Leave it out.")
    return options


def _own_column(keys: tuple[Key, ...], others: tuple[Key, ...]) -> Key | None:
    """Return the column that stands for a node: the last that the other end does not share."""
    return max(keys[::-1], key=lambda key: key not in others, default=None)


def _conditions(where: object) -> tuple[tuple[Key, tuple[Any, ...]], ...]:
    if where is None:
        return ()
    if not isinstance(where, Mapping):
        raise InputTypeError(
            f"where must map columns to the cells to keep, as in {{'unit': 'EUR'}}; got {where!r}."
        )
    conditions = tuple((_key("where", key), _cells("where", cells)) for key, cells in where.items())
    if empty := [key for key, cells in conditions if not cells]:
        raise SpecificationError(f"where keeps no cell of {empty[0]!r}. Name one or more.")
    return conditions


def _cells(name: str, value: object) -> tuple[Any, ...]:
    cells = tuple(value) if is_sequence(value) else tuple(_several(value))
    if odd := [cell for cell in cells if not pd.api.types.is_scalar(cell)]:
        raise InputTypeError(f"{name} must hold strings, numbers or dates; got {odd[0]!r}.")
    return cells


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def _key(name: str, key: object) -> Key:
    if isinstance(key, str):
        return key
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise InputTypeError(f"{name} must be a name, or a position from 0; got {key!r}.")
    return integer(name, key)


def _text(name: str, value: object) -> str | None:
    if value is None or (isinstance(value, str) and value):
        return value
    raise InputTypeError(argument(name) + f" must be a string that is not empty; got {value!r}.")


def _separator(value: object) -> str | None:
    sep = _text("sep", "\t" if value == "\\t" else value)
    if sep is not None and (len(sep) > 1 or not sep.isascii() or sep in '"\r\n\0'):
        raise SpecificationError(
            argument("sep") + f" must be one ASCII character, such as ';'; got {sep!r}."
        )
    return sep


def _encoding(value: object) -> str | None:
    if (name := _text("encoding", value)) is None:
        return None
    try:
        "a".encode(name)
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise SpecificationError(
            argument("encoding") + f" must be a name such as 'utf-8' or 'cp1252'; got {name!r}."
        ) from None


def _marks(name: str, value: object) -> tuple[str | float, ...]:
    marks = _several(value)
    for mark in marks:
        if isinstance(mark, bool) or not isinstance(mark, str | numbers.Real):
            raise InputTypeError(f"{name} must hold strings or numbers; got {mark!r}.")
    return tuple(mark.strip() if isinstance(mark, str) else float(mark) for mark in marks)


def _frequency(value: object) -> str | None:
    """Return the period frequency for any of pandas' spellings, old or new."""
    if (freq := _text("freq", value)) is None:
        return None
    base, dash, anchor = freq.upper().partition("-")
    plain = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y", "A": "Y"}
    known = plain | {"H": "h", "MIN": "min"} | {letter: letter for letter in "DWMQY"}
    # After QS or YS pandas names the first month, not the last.
    if base in known and not (dash and base.endswith("S")):
        try:
            return str(pd.Period("2000", freq=known[base] + dash + anchor).freqstr)
        except ValueError:
            pass
    raise SpecificationError(
        argument("freq")
        + " must be 'min', 'h', 'D', 'W', 'M', 'Q' or 'Y', or end the week or year elsewhere, "
        f"as in 'W-FRI' or 'Y-MAR'; got {freq!r}."
    )


def refuse_options(options: Options, names: Iterable[str], reason: str) -> None:
    """Refuse any of these options that was given."""
    for name in names:
        given, default = getattr(options, name), getattr(Options(), name)
        if given is not None and (default is None or given != default):
            given = ... if name in ("where", "edge_list") else given
            keyword = Keyword("header", False) if name == "headless" else Keyword(name, given)
            raise UnsupportedError(Message(keyword, " ", reason))
