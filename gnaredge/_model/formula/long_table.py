"""A long table, with a row per edge and period, as a panel and compact variables."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import NodeLookup, edge_text, label_index
from gnaredge._data.spacing import period_text
from gnaredge._model.exog import (
    ExogAxes,
    ValueType,
    Variable,
    agrees,
    all_later,
    from_arrow,
    period_positions,
)
from gnaredge._model.groups import factorize
from gnaredge._tools.arrays import ALL, CACHE_CELLS
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, By, Floats, Ints
from gnaredge.errors import DataError, InputTypeError
from gnaredge.lazy import is_lazy

_NUMBERS = {"decimal", "empty", "floating", "integer", "mixed-integer-float"}


@dataclass(frozen=True)
class Keys:
    """The names of the columns that identify a row."""

    time: Hashable
    source: Hashable
    target: Hashable

    def are_in(self, data: object) -> bool:
        """Tell whether `data` is a long table with these columns or index levels."""
        if not isinstance(data, pd.DataFrame) or data.columns.nlevels > 1:
            return False
        keys = self.time, self.source, self.target
        return all(key in data.columns or key in data.index.names for key in keys)


class LongTable:
    """Row i is in the period ``times[period[i]]`` and on the edge ``pairs[pair[i]]``."""

    def __init__(self, data: object, keys: Keys) -> None:
        self.frame = _flat(from_arrow(data), keys)
        self.period, self.times = self._numbered(keys.time)
        (source, sources), (target, targets) = map(self._numbered, (keys.source, keys.target))
        self.pair, both = pd.factorize(source * len(targets) + target)
        self.pairs = pd.MultiIndex(
            [sources, targets], np.divmod(both, len(targets)), names=["source", "target"]
        )
        repeated = np.flatnonzero(pd.Index(self.pair * len(self.times) + self.period).duplicated())
        if len(repeated):
            raise DataError(
                f"The table has several rows for {self._rows(repeated)}. Keep one row for each "
                "edge and period, or add them up with groupby."
            )

    def wide(self, name: str, edges: Edges | None = None) -> pd.DataFrame:
        """Return a column as periods × edges. Any of `edges` without a row is missing."""
        columns, column = self.pairs, self.pair
        if edges is not None and len(columns) < len(edges):
            found = self._edges(edges)
            if found.min() >= 0 and len(np.unique(found)) == len(found):
                columns, column = edges.columns, found[column]
        require_memory(
            8 * len(columns) * len(self.times),
            f"{len(columns):,} edges in {len(self.times):,} periods",
            "Check the columns given as time, source and target.",
        )
        values = np.full((len(columns), len(self.times)), np.nan)
        values[column, self.period] = self._numbers(name, self.frame[name])
        return pd.DataFrame(values.T, self.times, columns, copy=False)

    def variable(
        self,
        name: str,
        edges: Edges,
        periods: pd.Index,
        like: Variable | None = None,
        response: str | None = None,
    ) -> Variable:
        """Return a column in the smallest shape that holds it, or else in the shape of `like`.

        Where the `response` is missing, a missing value says nothing about the shape.
        """
        values, dtype, categories = self._coded(name, like)
        found = period_positions(self.times, periods, "The table")
        if found.max() < 0 and not all_later(self.times, periods):
            raise DataError(
                f"The table's periods, such as {period_text(self.times[0])}, are not the model's, "
                f"such as {period_text(periods[-1])}. Label its rows as the data are labelled."
            )
        position = np.full(len(self.times), -1)
        position[found[found >= 0]] = np.flatnonzero(found >= 0)
        edge, period = self._edges(edges)[self.pair], position[self.period]
        informative: Bools = ~np.isnan(values)
        if response is not None and response in self.frame:
            informative |= self.frame[response].notna().to_numpy()
        used = informative & (edge >= 0) & (period >= 0)
        edge, period, values = edge[used], period[used], values[used]
        for by, timed, row, n_rows in _shapes(edges, edge, like):
            cells = np.full((n_rows, len(periods) if timed else 1), np.nan)
            # The first rows usually rule a shape out.
            parts = slice(CACHE_CELLS), ALL
            if all(_holds(cells, row[at], period[at] * timed, values[at]) for at in parts):
                return Variable(cells, by, timed, dtype, categories)
        raise DataError(
            f"The table gives {name!r} two values for one edge and period. Undirected, (a, b) and "
            "(b, a) are one edge: keep one of them."
        )

    def later_variable(self, name: str, axes: ExogAxes, like: Variable, response: str) -> Variable:
        """Return further values of `like`. A change keeps its dates, unless it comes at once."""
        new = self.variable(name, axes.edges, axes.periods, like, response)
        if new.timed or not axes.n_sample or agrees(like, new, axes.edges):
            return new
        if (period_positions(self.times, axes.periods, "The table") >= 0).argmax() == axes.n_sample:
            return new
        return self.variable(name, axes.edges, axes.periods, replace(like, timed=True), response)

    def by_edge(self, name: str) -> pd.Series:
        """Return a column that has one label for each edge."""
        column = self.frame[name].reset_index(drop=True).groupby(self.pair)
        varying = np.flatnonzero(column.nunique() > 1)
        if len(varying):
            names = (edge_text(self.pairs[pair]) for pair in varying)
            raise DataError(
                f"The column {name!r} changes over time for {first_five(names, len(varying))}. "
                "Give each edge one group."
            )
        return column.first().set_axis(self.pairs)

    def _edges(self, edges: Edges) -> Ints:
        """Return the position in `edges` of each pair, or -1."""
        lookup = NodeLookup(edges.nodes)
        ends = zip(self.pairs.levels, self.pairs.codes, strict=True)
        return edges.between(*(lookup.find(nodes)[codes] for nodes, codes in ends))

    def _numbered(self, key: Hashable) -> tuple[Ints, pd.Index]:
        try:
            codes, labels = pd.factorize(self.frame[key])
        except TypeError:
            raise InputTypeError(f"The column {key!r} must hold labels, not lists.") from None
        absent = self.frame.index[codes < 0]
        if len(absent):
            raise DataError(
                f"The column {key!r} is missing in rows {first_five(absent, len(absent))}. "
                "Fill it, or drop those rows."
            )
        if isinstance(labels, pd.CategoricalIndex):
            labels = label_index(labels.tolist()).infer_objects()
        return codes.astype(np.intp), labels.rename(key)

    def _coded(self, name: str, like: Variable | None) -> tuple[Floats, ValueType, tuple[Any, ...]]:
        column = self.frame[name]
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in _NUMBERS if like is None else like.is_numeric:
            return self._numbers(name, column), "integers" if kind == "integer" else "floats", ()
        try:
            codes, categories = factorize(column)
        except TypeError:
            raise InputTypeError(f"The column {name!r} must hold numbers or labels.") from None
        dtype: ValueType = "categories" if kind == "categorical" else "labels"
        return np.where(codes < 0, np.nan, codes), dtype, categories

    def _numbers(self, name: str, column: pd.Series) -> Floats:
        given = column.notna().to_numpy()
        if column.dtype.kind not in "fiub":
            column = pd.to_numeric(column.astype(object).map(str), errors="coerce")
        values: Floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
        bad = np.flatnonzero(given & ~np.isfinite(values))
        if len(bad):
            raise DataError(
                f"The column {name!r} must hold finite numbers or NaN, and does not for "
                f"{self._rows(bad)}; the first is {self.frame[name].iloc[bad[:1]].tolist()[0]!r}. "
                "Replace those values."
            )
        return values

    def _rows(self, rows: Ints) -> str:
        def describe(row: int) -> str:
            edge = edge_text(self.pairs[self.pair[row]])
            return f"{edge} at {period_text(self.times[self.period[row]])}"

        return first_five(map(describe, rows), len(rows))


def _holds(cells: Floats, rows: Ints, columns: Ints, values: Floats) -> bool:
    """Write values into cells, and tell whether no cell was given two."""
    places, flat = rows.astype(np.intp, copy=False) * cells.shape[1] + columns, cells.ravel()
    flat[places] = values
    found = flat[places]
    return bool(((found == values) | (np.isnan(found) & np.isnan(values))).all())


def _shapes(
    edges: Edges, edge: Ints, like: Variable | None
) -> Iterator[tuple[By, bool, Ints, int]]:
    """Yield each kind of variable, smallest first, with the row that each of `edge` reads."""
    network = edges.network
    shapes: list[tuple[By, bool, Ints, int]] = [
        ("period", True, np.zeros_like(edge), 1),
        ("edge", False, edge, len(edges)),
        ("source", True, network.source[edge], network.n_nodes),
        ("target", True, network.target[edge], network.n_nodes),
    ]
    yield from (shape for shape in shapes if like is None or shape[:2] == (like.by, like.timed))
    yield "edge", True, edge, len(edges)


def _flat(data: object, keys: Keys) -> pd.DataFrame:
    """Return the table with its named index levels as columns."""
    if is_lazy(data):
        raise InputTypeError("A formula needs its table in memory, not on Dask. Call compute().")
    if not isinstance(data, pd.DataFrame) or data.columns.nlevels > 1:
        raise InputTypeError(
            "data must be a DataFrame with a row per edge and period and plain column names; got "
            f"{type(data).__name__}. For a frame of periods × edges, call GNAREdge(df) itself."
        )
    if data.columns.has_duplicates:
        twice = data.columns[data.columns.duplicated()][0]
        raise DataError(f"The table has two columns named {twice!r}. Rename or drop one.")
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    frame = data.reset_index(levels) if levels else data.copy(deep=False)
    for role, key in vars(keys).items():
        if not isinstance(key, Hashable) or key not in frame.columns:
            listed = f" The columns are {first_five(map(repr, frame.columns), frame.shape[1])}."
            raise DataError(
                f"{role}={key!r} is not a column.{nearest(key, frame.columns) or listed}"
            )
    if len(set(vars(keys).values())) < 3:
        raise DataError("time, source and target must be three different columns.")
    if not len(frame):
        raise DataError("The table has no rows. Give a row for each edge and period.")
    return frame
