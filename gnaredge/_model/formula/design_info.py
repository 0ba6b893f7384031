"""A formula's design: its factors, and the design columns that are products of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import label_index, objects
from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.exog import ExogAxes, Variable, from_arrow, name_values
from gnaredge._model.formula.expression import Categorical, Expression, Leaf
from gnaredge._model.formula.long_table import Keys, LongTable
from gnaredge._model.groups import factorize
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, By, Floats
from gnaredge.errors import DataError, GNAREdgeError, SpecificationError

_CALENDAR = ("trend", "season", "workdays", "time")


@dataclass(frozen=True, eq=False)
class FactorData:
    """A factor's input: a Series per leaf, over the cells of `shape` that are `complete`."""

    shape: Variable
    complete: Bools
    data: dict[Leaf, pd.Series]

    @classmethod
    def of(
        cls, leaves: Sequence[Leaf], variables: Mapping[str, Variable], axes: PanelAxes
    ) -> "FactorData":
        read = [_read(leaf, variables, axes) for leaf in leaves]
        lagged = [
            replace(v, values=v.lagged(leaf.lag)) for v, leaf in zip(read, leaves, strict=True)
        ]
        shape, arrays = _broadcast(lagged, axes.edges)
        complete = ~np.any([np.isnan(array) for array in arrays], axis=0)
        series = (_series(v, array[complete]) for v, array in zip(read, arrays, strict=True))
        return cls(shape, complete, dict(zip(leaves, series, strict=True)))

    def to_variable(self, values: Floats) -> Variable:
        """Put one value in each complete cell, and NaN in the others."""
        cells = np.full(self.complete.shape, np.nan)
        cells[self.complete] = values
        return replace(self.shape, values=cells)

    def where(self, chosen: Bools, axes: PanelAxes) -> str:
        cells = self.to_variable(chosen.astype(np.float64)).values == 1
        return name_values(self.shape, cells, axes.edges, axes.index)


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression whose values are numbers, or else the categories in `categories`.

    With a `hood`, its columns are averaged over those neighbours. The first `unfitted` periods hold
    categories that no observation of the fit had, which count as missing there.
    """

    name: str
    expression: Expression
    categories: tuple[Any, ...] | None = None
    hood: Neighborhood | None = None
    unfitted: int = 0

    def columns(self, inputs: FactorData, axes: PanelAxes) -> list[Variable]:
        """Return each column of numbers, or the position of each value in `categories`."""
        try:
            values = self.coded(self.expression.evaluate(inputs.data)[0], inputs, axes)
        except GNAREdgeError:
            raise
        except Exception as error:  # A factor may call any function, which may raise anything.
            raise DataError(
                f"{self.name} cannot be evaluated on these data ({type(error).__name__}: {error})"
            ) from error
        return [inputs.to_variable(column) for column in values.T]

    def coded(self, value: Any, inputs: FactorData, axes: PanelAxes) -> Floats:
        """Check what the expression gave, and return it with a row for each complete cell."""
        if self.categories is None:
            numbers = np.asarray(value, dtype=np.float64).reshape(int(inputs.complete.sum()), -1)
            bad = np.asarray(~np.isfinite(numbers).all(axis=1))
            if bad.any():
                raise DataError(
                    f"{self.name} is not a finite number for {inputs.where(bad, axes)}. "
                    "Change the term, or set those values to NaN."
                )
            return numbers
        codes, found = factorize(labels_of(value))
        position = {level: i for i, level in enumerate(self.categories)}
        coded = np.array([*(position.get(level, np.nan) for level in found), np.nan])[codes]
        unseen = np.isnan(coded) & (codes >= 0)
        if self.unfitted:
            unseen &= np.nonzero(inputs.complete)[1] >= self.unfitted
        if unseen.any():
            new = np.unique(codes[unseen])
            raise DataError(
                f"{self.name} is {first_five((repr(found[i]) for i in new), len(new))} for "
                f"{inputs.where(unseen, axes)}, which has no coefficient. Its "
                f"categories are {first_five(map(repr, self.categories), len(self.categories))}. "
                + self._cure_for_new_category(value)
            )
        return np.asarray(coded[:, None])

    def _cure_for_new_category(self, value: Any) -> str:
        kinds = [leaf.kind for leaf in self.expression.leaves if not leaf.lag]
        listed = isinstance(value, Categorical) and value.levels is not None
        cure = (
            "Categories are fixed when the model is built, and refit=True keeps them. To add one, "
            + "list it in levels= and " * listed
            + "call from_formula on the old and new rows together."
        )
        if kinds == ["time"]:
            return cure + " For an effect per period that forecasts continue, use time_effects()."
        if kinds in (["source"], ["target"]):
            return cure + " Unlike dummies for nodes, edge_effects() takes new nodes in a refit."
        return cure


@dataclass(frozen=True, eq=False)
class Column:
    """A design column: a product of (factor number, its column or a contrast over its levels)."""

    name: str
    parts: tuple[tuple[int, int | tuple[float, ...]], ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """The design of a formula. `response` is the column that the left-hand side reads.

    `kept` names the columns that weigh or cluster the observations. They are read at no lag.
    """

    text: str
    keys: Keys
    response: str
    factors: tuple[Factor, ...]
    plan: tuple[Column, ...]
    kept: tuple[str, ...] = ()

    @cached_property
    def lags(self) -> Mapping[str, tuple[int, ...]]:
        lags: dict[str, tuple[int, ...]] = dict.fromkeys(self.kept, ())
        for leaf in self._leaves:
            if leaf.kind == "Q":
                lags[leaf.argument] = (*lags.get(leaf.argument, ()), leaf.lag)
        return lags

    @property
    def counts_periods(self) -> bool:
        return any(leaf.kind in ("trend", "season") for leaf in self._leaves)

    @property
    def _leaves(self) -> list[Leaf]:
        return [leaf for factor in self.factors for leaf in factor.expression.leaves]

    def columns(self, variables: Mapping[str, Variable], axes: PanelAxes) -> dict[str, Covariate]:
        evaluated = [
            factor.columns(FactorData.of(factor.expression.leaves, variables, axes), axes)
            for factor in self.factors
        ]
        columns, cells = {}, 0
        for column in self.plan:
            parts = [
                _neighbor_mean(_part(evaluated[i], choice), self.factors[i], axes)
                for i, choice in column.parts
            ]
            columns[column.name] = _product(parts, axes.edges)
            cells += columns[column.name].values.size
            require_memory(8 * cells, "The formula's covariates", "Use fewer interactions.")
        return columns

    def calendar_part(self, variables: Mapping[str, Variable]) -> "Formula":
        """Return the design of the deterministic terms, as one edge sees them.

        A factor that is fixed over time is a constant there, so `C(source):trend` is a trend.
        """
        calendar, fixed = [], []
        for number, factor in enumerate(self.factors):
            leaves = factor.expression.leaves
            if all(leaf.kind in _CALENDAR for leaf in leaves):
                calendar.append(number)
            elif not any(
                variables[leaf.argument].timed if leaf.kind == "Q" else leaf.kind in _CALENDAR
                for leaf in leaves
            ):
                fixed.append(number)
        products = dict.fromkeys(
            tuple((calendar.index(i), choice) for i, choice in column.parts if i in calendar)
            for column in self.plan
            if all(i in calendar or i in fixed for i, _ in column.parts)
        )
        plan = tuple(Column(str(i), parts) for i, parts in enumerate(products))
        return replace(self, factors=tuple(self.factors[i] for i in calendar), plan=plan)

    def read_long_table(
        self, exog: Any, expected: Mapping[str, Variable], axes: ExogAxes
    ) -> object:
        """Return `exog` in a form that `split_exog` reads."""
        exog = from_arrow(exog)
        if not self.keys.are_in(exog):
            return exog
        table = LongTable(exog, self.keys)
        return {
            name: table.later_variable(name, axes, like, self.response)
            for name, like in expected.items()
            if name in table.frame
        }

    def unstacked(self, data: Any, exog: Any, edges: Edges | None = None) -> tuple[Any, Any]:
        """Return new data as periods × edges, and their covariates. A long table holds both."""
        data = from_arrow(data)
        if not self.keys.are_in(data):
            return data, exog
        table = LongTable(data, self.keys)
        if self.response not in table.frame:
            raise DataError(f"The table lacks {self.response!r}, the response. Add that column.")
        return table.wide(self.response, edges), data if exog is None and self.lags else exog


def labels_of(value: Any) -> pd.Series:
    """Return the values of a categorical factor."""
    return pd.Series(value.data if isinstance(value, Categorical) else value)


def _read(leaf: Leaf, variables: Mapping[str, Variable], axes: PanelAxes) -> Variable:
    if leaf.kind == "Q":
        return variables[leaf.argument]
    if leaf.kind == "trend":
        return Variable(axes.trend(), "period", True)
    if leaf.kind == "workdays":
        return Variable(axes.workdays(leaf.argument), "period", True)
    if leaf.kind == "season":
        return Variable(axes.season(leaf.argument), "period", True, "integers")
    if leaf.kind == "time":
        periods = np.arange(float(len(axes)))[None]
        return Variable(periods, "period", True, "labels", tuple(axes.index))
    ends = axes.edges.network.source if leaf.kind == "source" else axes.edges.network.target
    return Variable(
        ends[:, None].astype(np.float64), "edge", False, "labels", tuple(axes.edges.nodes)
    )


def _series(variable: Variable, values: Floats) -> pd.Series:
    if variable.is_numeric:
        whole = variable.dtype == "integers" and (np.abs(values) < 2**53).all()
        return pd.Series(values.astype(np.int64) if whole else values)
    codes = values.astype(np.intp)
    if variable.dtype == "categories":
        return pd.Series(pd.Categorical.from_codes(codes, label_index(variable.categories)))
    return (
        pd.Series(objects(variable.categories)).infer_objects().take(codes).reset_index(drop=True)
    )


def _broadcast(variables: Sequence[Variable], edges: Edges) -> tuple[Variable, list[Floats]]:
    """Return the smallest kind that holds every variable, and views of them in its shape."""
    kinds = {variable.by for variable in variables} - {"period"}
    arrays = [v.by_edge(edges) if len(kinds) > 1 else v.values for v in variables]
    by: By = "edge" if len(kinds) > 1 else next(iter(kinds), "period")
    views = list(np.broadcast_arrays(*arrays))
    return Variable(views[0], by, any(variable.timed for variable in variables)), views


def _part(columns: Sequence[Variable], choice: int | tuple[float, ...]) -> Variable:
    if isinstance(choice, int):
        return columns[choice]
    codes = np.nan_to_num(columns[0].values, nan=-1).astype(np.intp)
    return replace(columns[0], values=np.array([*choice, np.nan])[codes])


def _neighbor_mean(variable: Variable, factor: Factor, axes: PanelAxes) -> Variable:
    """Average over the factor's neighbours, if it has any, leaving out their missing values.

    An edge with none left takes the mean of all edges, as a zero would depend on the origin of the
    covariate's scale. Weights given as a matrix make a sum, and an empty sum is zero.
    """
    hood, neighbors = factor.hood, axes.neighbors
    if hood is None:
        return variable
    assert neighbors is not None
    if not neighbors.sizes(hood).any():
        raise SpecificationError(f"No edge has the neighbours of {factor.name}. Remove the term.")
    members, sizes = axes.members, None
    changing = members is not None and (members.active is not None or members.sizes is not None)
    shape = len(axes.edges), len(axes) if changing else variable.values.shape[1]
    require_memory(32 * shape[0] * shape[1], factor.name, "Use fewer edges or periods.")
    values = np.ascontiguousarray(np.broadcast_to(variable.by_edge(axes.edges), shape))
    if members is not None:
        present, sizes = members.at(np.arange(shape[1]))
        values = np.where(present, values, np.nan)
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        overall = np.nansum(values, axis=0) / seen.sum(axis=0)
    means = neighbors.mean(hood, values, not seen.all(), sizes)
    if neighbors.weights is not None and neighbors.weights.kind == "matrix":
        means[:, np.isnan(overall)] = np.nan
    else:
        alone = neighbors.mean(hood, 0 * values + 1, not seen.all(), sizes) == 0
        np.copyto(means, overall, where=alone)
    return Variable(means, "edge", variable.timed or changing)


def _product(parts: Sequence[Variable], edges: Edges) -> Covariate:
    if not parts:
        return UNIT
    shape, arrays = _broadcast(parts, edges)
    product = parts[0].values if len(parts) == 1 else np.prod(arrays, axis=0)
    return Covariate(product, shape.owner(edges))
