"""Exogenous variables: read `exog`, in the sample and after it, matching everything by label."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import NodeLookup, is_edge_label
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import typed_labels
from gnaredge._data.values import edge_major
from gnaredge._tools.arrays import ALL
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, By, Floats, Ints
from gnaredge.errors import DataError, GNAREdgeError, InputTypeError
from gnaredge.exog import Exog
from gnaredge.lazy import is_lazy, refuse_lazy

_UNLABELLED = "(rows of an array)"

ValueType: TypeAlias = Literal["floats", "integers", "labels", "categories"]
VALUE_TYPES: tuple[ValueType, ...] = ("floats", "integers", "labels", "categories")


@dataclass(frozen=True, eq=False)
class Variable:
    """An exogenous variable, before any lag or formula is applied. NaN is missing.

    `values` is (1, edges or nodes, as `by` says) × (periods if `timed`, else 1). Labels and
    categories, the two `dtype`s that only formulas read, are stored as positions in `categories`.
    """

    values: Floats
    by: By
    timed: bool
    dtype: ValueType = "floats"
    categories: tuple[Any, ...] = ()

    @property
    def is_numeric(self) -> bool:
        return self.dtype in ("floats", "integers")

    def owner(self, edges: Edges) -> Ints | None:
        """Return the row that each edge reads, if the rows are nodes."""
        return {"source": edges.network.source, "target": edges.network.target}.get(self.by)

    def by_edge(self, edges: Edges) -> Floats:
        """Return the values with a row per edge, or with one row for all."""
        owner = self.owner(edges)
        return self.values if owner is None else self.values[owner]

    def lagged(self, lag: int) -> Floats:
        """Return the values `lag` periods earlier, missing before the first."""
        return shifted(self.values, lag) if self.timed else self.values


def shifted(values: Floats, lag: int) -> Floats:
    """Apply the lag operator: column t becomes column t − `lag`, or NaN. A lead is negative."""
    if not lag:
        return values
    moved = np.full(values.shape, np.nan)
    if lag > 0:
        moved[:, lag:] = values[:, :-lag]
    else:
        moved[:, :lag] = values[:, -lag:]
    return moved


def lagged_name(name: str, lag: int) -> str:
    """Name a lag or a lead as Stata does: x.L2 and x.F2."""
    return f"{name}.{'L' if lag > 0 else 'F'}{abs(lag)}" if lag else name


def overlaid(old: Variable, new: Variable, axes: "ExogAxes") -> Variable:
    """Return `old` with the values that `new` gives, expanded only as far as the two vary.

    Values without dates hold in the new periods, or in the sample if there are none.
    """
    new, n_periods = _recoded(new, old), len(axes.periods)
    same_rows = old.by == new.by
    if same_rows and not (old.timed or new.timed) and agrees(old, new, axes.edges):
        return old
    n_rows = len(old.values) if same_rows else len(axes.edges)
    require_memory(
        8 * n_rows * n_periods,
        f"A covariate with {n_rows:,} values in each of {n_periods:,} periods",
        "Ask for fewer periods.",
    )
    before, given = _side_by_side(old, new, axes.edges)
    values = np.full((n_rows, n_periods), np.nan)
    values[:, : axes.n_sample] = before
    np.copyto(values[:, 0 if new.timed else axes.first :], given, where=~np.isnan(given))
    dtype = "floats" if new.dtype == "floats" else old.dtype
    return Variable(values, old.by if same_rows else "edge", True, dtype, new.categories)


def agrees(old: Variable, new: Variable, edges: Edges) -> bool:
    """Tell whether each value that `new` gives is the one that `old` has."""
    before, given = _side_by_side(old, _recoded(new, old), edges)
    return bool(((before == given) | np.isnan(given)).all())


def _side_by_side(old: Variable, new: Variable, edges: Edges) -> list[Floats]:
    """Return the values of both, with rows that broadcast."""
    return [part.values if old.by == new.by else part.by_edge(edges) for part in (old, new)]


def _recoded(new: Variable, old: Variable) -> Variable:
    """Number the labels of `new` as those of `old` are, with any others after them."""
    if old.is_numeric:
        return new
    categories = tuple(dict.fromkeys([*old.categories, *new.categories]))
    position = {level: i for i, level in enumerate(categories)}
    codes = np.array([*(position[level] for level in new.categories), np.nan])
    values = codes[np.nan_to_num(new.values, nan=-1).astype(np.intp)]
    return replace(new, values=values, dtype=old.dtype, categories=categories)


@dataclass(frozen=True, eq=False)
class ExogAxes:
    """The edges and periods that `exog` is aligned to.

    `required` marks the periods that must have a row. `rows` labels rows that come without labels.
    The first `n_sample` periods have values already, which those given replace. The `optional`
    edges need no values.
    """

    edges: Edges
    periods: pd.Index
    required: Bools
    rows: pd.Index
    n_sample: int = 0
    optional: Bools | None = None

    @property
    def first(self) -> int:
        """The position of the first new period, or 0 if there is none."""
        return self.n_sample % len(self.periods)


def from_arrow(data: Any) -> Any:
    """Return a polars or Arrow table as a pandas frame, and anything else as it is."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return data
    table = data.collect() if hasattr(data, "collect") else data
    return table.to_pandas() if hasattr(table, "schema") and hasattr(table, "to_pandas") else data


def split_exog(exog: Any, expected: Sequence[str] = ()) -> dict[str, Any]:
    """Split `exog` into covariates. Unnamed ones take the `expected` names, or x1, x2, ..."""
    if exog is None:
        return {}
    exog = from_arrow(exog)
    if isinstance(exog, Mapping):
        names, parts = list(exog), list(exog.values())
    elif isinstance(exog, pd.DataFrame):
        if exog.columns.nlevels > 1 or _are_edges(exog.columns):
            raise InputTypeError(
                "exog has a column per edge, but a frame is read as one covariate per column. "
                "For one covariate by edge and period, pass exog={'name': frame}."
            )
        parts = [exog.iloc[:, i] for i in range(exog.shape[1])]
        unnamed = isinstance(exog.columns, pd.RangeIndex)
        names = _default_names(len(parts), expected) if unnamed else list(exog.columns)
    elif isinstance(exog, pd.Series | Exog):
        name = getattr(exog.values if isinstance(exog, Exog) else exog, "name", None)
        names, parts = _default_names(1, expected) if name is None else [name], [exog]
    else:
        array = _array(exog, "exog")
        parts = list(array.T) if array.ndim == 2 else [array]
        names = _default_names(len(parts), expected)
    texts = pd.Index([str(name) for name in names], dtype=object)
    if texts.has_duplicates:
        raise DataError(
            f"exog has two covariates named {texts[texts.duplicated()][0]!r}. Rename one."
        )
    return dict(zip(texts, parts, strict=True))


def label_by_date(
    given: Mapping[str, Any], axes: ExogAxes, covariates: Collection[str]
) -> dict[str, Any]:
    """Find a column of dates beside the covariates, and make it the index of their rows."""
    found = [name for name in given if _holds_dates(name, given[name], axes, name in covariates)]
    if str(axes.periods.name) in found:
        found = [str(axes.periods.name)]
    if len(found) > 1:
        raise DataError(
            f"exog has dates in both {found[0]!r} and {found[1]!r}. Say which the values belong "
            f"to, as in exog.set_index({found[0]!r})."
        )
    if not found:
        return dict(given)
    dates = pd.Series(given[found[0]])

    def labelled(part: Any) -> Any:
        if isinstance(part, list | tuple | np.ndarray) and np.shape(part) == dates.shape:
            part = pd.Series(part, dates.index)
        beside = isinstance(part, pd.Series | pd.DataFrame) and part.index.equals(dates.index)
        return part.set_axis(pd.Index(dates)) if beside else part

    kept = (name for name in given if name in covariates or name not in found)
    return {name: labelled(given[name]) for name in kept}


def _holds_dates(name: str, part: Any, axes: ExogAxes, is_covariate: bool) -> bool:
    if not isinstance(part, pd.Series | pd.Index | np.ndarray | list | tuple | range):
        return False
    named = name == str(axes.periods.name)
    if getattr(part, "ndim", 1) != 1 or (is_covariate and not named):
        return False
    if named and not is_covariate:
        return True
    first = axes.periods[axes.first]
    if isinstance(part, pd.Series) and (part.index.dtype.kind != "i" or first in part.index):
        return False  # The rows have their labels.
    try:
        labels = typed_labels(pd.Index(part).dropna())
    except GNAREdgeError:
        return False
    return bool(labels.dtype.kind != "i" or (labels.is_unique and first in labels))


def read_variable(name: str, given: Any, axes: ExogAxes, like: Variable | None = None) -> Variable:
    """Read one covariate. Later values of the variable `like` take its kind by default."""
    values, by = (given.values, given.by) if isinstance(given, Exog) else (given, None)
    if isinstance(values, Variable):
        return values
    what = f"exog {name!r}"
    values, time = from_arrow(values), axes.periods.name
    if isinstance(values, pd.DataFrame) and time is not None and time in values.columns:
        values = values.set_index(time)
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = _labelled(_array(values, what), by or (like.by if like else None), axes, what)
    by = by or _kind(values, like)
    if by == "period" and values.ndim == 2:
        if values.shape[1] != 1:
            raise DataError(
                f"{what} varies by period alone, but has {values.shape[1]:,} columns. "
                "Give a Series."
            )
        values = values.iloc[:, 0]
    timed = by == "period" or values.ndim == 2
    frame = values if values.ndim == 2 else values.to_frame(name)
    if like is None or like.is_numeric:
        numbers = _numbers(frame, what)
        whole = like is not None and like.dtype == "integers" and not (numbers % 1 > 0).any()
        read = Variable(numbers, by, timed, "integers" if whole else "floats")
    else:
        codes, categories = pd.factorize(frame.to_numpy(dtype=object).T.ravel())
        cells = np.where(codes < 0, np.nan, codes).reshape(frame.shape[::-1])
        read = Variable(cells, by, timed, like.dtype, tuple(categories))
    cells = _taken(read.values, _row_positions(frame.index, axes, what)) if timed else read.values.T
    if by != "period":
        labels = frame.columns if timed else frame.index
        cells = _taken(cells.T, _edge_or_node_positions(labels, by, axes, what)).T
    return replace(read, values=np.ascontiguousarray(cells))


def name_values(variable: Variable, chosen: Bools, edges: Edges, periods: pd.Index) -> str:
    """Name the first five chosen values of a variable."""

    def describe(row: int, column: int) -> str:
        when = [period_text(periods[column])] if variable.timed else []
        if variable.by == "period":
            return when[0]
        return " at ".join(
            [edges.name(row) if variable.by == "edge" else str(edges.nodes[row]), *when]
        )

    return first_five(map(describe, *np.nonzero(chosen)), int(chosen.sum()))


def missing_mask(variable: Variable, edges: Edges, optional: Bools | None = None) -> Bools:
    """Mark the missing values that some edge reads, other than an `optional` one."""
    missing, owner = np.isnan(variable.values), variable.owner(edges)
    if variable.by != "period":
        rows = np.arange(len(edges)) if owner is None else owner
        read = rows if optional is None else rows[~optional]
        missing[np.bincount(read, minlength=len(missing)) == 0] = False
    return missing


def _default_names(count: int, expected: Sequence[str]) -> list[str]:
    if expected and count != len(expected):
        raise DataError(
            f"exog has {count} unnamed columns, for the covariates "
            f"{first_five(expected, len(expected))}. Give a frame or dict with those names."
        )
    return list(expected) or [f"x{i}" for i in range(1, count + 1)]


def _array(values: object, what: str) -> Any:
    if is_lazy(values):
        refuse_lazy(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        raise InputTypeError(
            f"{what} must be a Series, a DataFrame, or an array with a row per period; "
            f"got {type(values).__name__}."
        )
    return array


def _labelled(array: Any, by: By | None, axes: ExogAxes, what: str) -> Any:
    """Label an array, whose edges follow the data's columns. Its periods are labelled later."""
    if by in ("source", "target"):
        raise InputTypeError(f"{what} varies by node, so it needs labels. Give a Series or frame.")
    rows = pd.RangeIndex(len(array), name=_UNLABELLED)
    if by == "period" or (by is None and array.ndim == 1):
        return pd.Series(array, rows) if array.ndim == 1 else pd.DataFrame(array, rows)
    columns = axes.edges.columns
    if array.shape[-1] != len(columns):
        raise DataError(
            f"{what} has shape {array.shape}, but the data have {len(columns):,} edges. "
            "Give a value, or a column, per edge."
        )
    return pd.Series(array, columns) if array.ndim == 1 else pd.DataFrame(array, rows, columns)


def _are_edges(labels: pd.Index) -> bool:
    return any(map(is_edge_label, labels[:1]))


def _kind(values: Any, like: Variable | None) -> By:
    if _are_edges(values.columns if values.ndim == 2 else values.index):
        return "edge"
    if like is not None and like.timed == (values.ndim == 2 or like.by == "period"):
        return like.by
    return "edge" if values.ndim == 2 else "period"


def _numbers(frame: pd.DataFrame, what: str) -> Floats:
    try:
        return edge_major(frame)[0]
    except DataError as error:
        found = str(error).split(". ")[0]
        raise DataError(
            f"{what} must hold finite numbers or NaN. {found}. "
            "For categories, use pd.get_dummies or from_formula."
        ) from None


def _taken(values: Floats, columns: Ints) -> Floats:
    """Return these columns, with NaN for -1."""
    if not values.shape[1]:
        return np.full((len(values), len(columns)), np.nan)
    taken = values[:, columns]
    taken[:, columns < 0] = np.nan
    return taken


def _edge_or_node_positions(labels: pd.Index, by: By, axes: ExogAxes, what: str) -> Ints:
    """Return the position in `labels` of each edge or node, or -1 if it need not be there."""
    edges, needed = axes.edges, ALL if axes.optional is None else ~axes.optional
    if by == "edge":
        try:
            return edges.align(labels, what, axes.optional)
        except DataError as error:
            hint = "If its labels are nodes, use Exog(values, by='source') or by='target'."
            raise DataError(f"{error} {hint}") from None
    labels = labels.to_flat_index()
    if labels.has_duplicates:
        raise DataError(f"{what} repeats the node {labels[labels.duplicated()][0]!r}. Keep one.")
    found = NodeLookup(labels).find(edges.nodes)
    used = np.unique((edges.network.source if by == "source" else edges.network.target)[needed])
    absent = used[found[used] < 0]
    if len(absent):
        raise DataError(
            f"{what} lacks these {by} nodes: {first_five(edges.nodes[absent], len(absent))}. "
            "Add them, as NaN if unknown."
        )
    return found


def period_positions(labels: pd.Index, periods: pd.Index, what: str) -> Ints:
    """Return the position in `labels` of each of `periods`, or -1."""
    if not len(labels):
        return np.full(len(periods), -1)
    try:
        labels = typed_labels(labels)
    except GNAREdgeError as error:
        raise DataError(f"{what} must be indexed by period. {error}") from None
    if isinstance(periods, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        labels = labels.tz_localize(None).to_period(periods.freq)
    elif isinstance(periods, pd.DatetimeIndex) and isinstance(labels, pd.PeriodIndex):
        spans = periods.tz_localize(None).to_period(labels.freq)
        periods = spans if spans.is_unique else periods
    if labels.has_duplicates:
        repeated = period_text(labels[labels.duplicated()][0])
        raise DataError(f"{what} has several rows for {repeated}. Keep one for each period.")
    return np.asarray(labels.get_indexer(periods), dtype=np.intp)


def _row_positions(labels: pd.Index, axes: ExogAxes, what: str) -> Ints:
    if _is_numbering(labels, axes):
        # A lagged covariate is not needed in the last periods, so they may be left out.
        for rows in axes.rows, axes.periods[axes.required]:
            if len(labels) == len(rows):
                return period_positions(rows, axes.periods, what)
        raise DataError(
            f"{what} has {len(labels):,} unlabelled rows for {len(axes.rows):,} periods, from "
            f"{period_text(axes.periods[axes.first])}. Give one row for each, or index them by "
            "period."
        )
    found = period_positions(labels, axes.periods, what)
    absent = axes.periods[axes.required & (found < 0)]
    if not len(absent) and (found < 0).all() and not all_later(labels, axes.periods):
        absent = axes.periods[axes.first :]
    if len(absent):
        has = f"{period_text(labels[0])} to {period_text(labels[-1])}" if len(labels) else "none"
        raise DataError(
            f"{what} has no row for {first_five(map(period_text, absent), len(absent))}. "
            f"Rows are matched by label, and its rows are {has}. Add those periods."
        )
    return found


def all_later(labels: pd.Index, periods: pd.Index) -> bool:
    """Tell rows that are not needed yet from rows whose labels fit no period."""
    try:
        return not len(labels) or bool(typed_labels(labels).min() > periods[-1])
    except (TypeError, ValueError):
        return False


def _is_numbering(labels: pd.Index, axes: ExogAxes) -> bool:
    """Tell rows that are merely numbered from 0 from rows labelled with integer periods."""
    if labels.name == _UNLABELLED:
        return True
    if not (isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))):
        return False
    return not (axes.periods.dtype.kind == "i" and axes.periods[axes.first] in labels)
