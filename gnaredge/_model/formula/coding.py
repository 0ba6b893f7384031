"""Contrast coding: learn a formula's factors from the sample, and list the design columns."""

import ast
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gnaredge._estimation.terms import EDGE_TRENDS
from gnaredge._estimation.time_effects import TimeEffects
from gnaredge._model.deterministic import PanelAxes, season_length, season_name
from gnaredge._model.exog import Variable, lagged_name
from gnaredge._model.formula.design_info import Column, Factor, FactorData, Formula, labels_of
from gnaredge._model.formula.expression import Categorical, Expression, called
from gnaredge._model.formula.long_table import LongTable
from gnaredge._model.formula.names import (
    Environment,
    Resolver,
    errors_at,
    formula_error,
    syntax_tree,
)
from gnaredge._model.groups import factorize
from gnaredge._model.specification import Specification
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.caveats import warn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools
from gnaredge.errors import DataWarning, LimitError, SpecificationError

_MOST_COLUMNS = 2_000
_BLOCK_EDGES, _BLOCKS_HELD = 64, 32
_ABSORB = (
    "Absorb dummies, which builds none: edge_effects() by edge or node, time_effects() by period, "
    "and time_effects('source'), 'target' or 'both' by node and period."
)
_NAMES = {"trend()": "trend", "I(trend() ** 2)": "trend_squared"}
# The constructor's order, which the columns of a formula keep too.
_FIRST = ("const", "trend", "trend_squared", r"s\(\d+,\d+\)", "workdays", ".*")


@dataclass(frozen=True, eq=False)
class FactorInfo:
    """A factor, with its contrast if it is categorical, and its columns over the sample."""

    factor: Factor
    contrast: Any
    columns: list[Variable]

    @cached_property
    def lookup(self) -> Any:
        name, categories = self.factor.name, self.factor.categories
        return patsy.LookupFactor(name, categories is not None, self.contrast, categories)

    @property
    def example(self) -> Any:
        """One row of data, from which patsy codes the factor."""
        if self.factor.categories is None:
            return np.zeros((1, len(self.columns)))
        return pd.Series([self.factor.categories[0]], dtype=object)


@dataclass(kw_only=True)
class Coder:
    """Codes learnt factors as design columns.

    `observed` marks, by edge and period, the responses that are there with their own lags.
    """

    axes: PanelAxes
    observed: Bools
    variables: dict[str, Variable] = field(default_factory=dict)
    infos: list[FactorInfo] = field(default_factory=list)

    def relearn(self, formula: Formula, spec: Specification) -> Formula:
        """Return the formula with its categories and stateful transforms learnt afresh."""
        offsets = (*spec.offsets, EDGE_TRENDS.name) if spec.edge_trends else spec.offsets
        fitted = (column for column in formula.plan if column.name not in offsets)
        terms = dict.fromkeys(tuple(i for i, _ in column.parts) for column in fitted)
        used = sorted({i for column in formula.plan for i, _ in column.parts})
        for old in (formula.factors[i] for i in used):
            blank = replace(old.expression, learnt=())
            self.infos.append(_learn_factor(old.name, blank, old.hood, self.variables, self.axes))
        numbered = [tuple(map(used.index, term)) for term in terms]
        plan = self.columns(formula.text, numbered, spec, spec.presample)
        fixed = (column for column in formula.plan if column.name in offsets)
        plan += tuple(Column(each.name, ((used.index(each.parts[0][0]), 0),)) for each in fixed)
        return replace(formula, factors=tuple(info.factor for info in self.infos), plan=plan)

    def columns(
        self, text: str, terms: list[tuple[int, ...]], spec: Specification, hold_back: int
    ) -> tuple[Column, ...]:
        """Return the design columns of terms that are given as their factors' numbers."""
        if any(info.factor.categories for info in self.infos):
            fitted = self._fitted_cells(hold_back)
            self.infos = [_with_fitted_categories(info, fitted, self.axes) for info in self.infos]
        distinct = list({frozenset(term): term for term in terms}.values())
        self._check_size(distinct)
        try:
            return tuple(_design_columns(distinct, self._margins(distinct, spec), self.infos))
        except (patsy.PatsyError, TypeError, AttributeError, IndexError, AssertionError) as error:
            message = f"The categories cannot be coded: {getattr(error, 'message', error)}."
            raise formula_error(message, text, 0, len(text)) from error

    def _margins(self, terms: Sequence[Sequence[int]], spec: Specification) -> list[Sequence[int]]:
        """Return what the effects span of each term without some of its categorical factors.

        Terms are coded as if those were in the formula, so categories keep their reference level.
        """
        if not (spec.edge_effects or spec.time_effects):
            return []
        absorbers = cache(partial(self._absorbers, spec))
        margins: dict[frozenset[int], Sequence[int]] = {frozenset(): ()}
        for term in terms:
            coded = [i for i in term if self.infos[i].factor.categories]
            for count in range(1, len(coded) + 1):
                for left_out in itertools.combinations(coded, count):
                    rest = [i for i in term if i not in left_out]
                    if rest and set.intersection(*map(absorbers, rest)):
                        margins[frozenset(rest)] = rest
        written = set(map(frozenset, filter(None, terms)))
        return [margin for key, margin in margins.items() if key not in written]

    def _absorbers(self, spec: Specification, number: int) -> set[str]:
        """Name the kinds of effect within each of which a factor is constant."""
        info, edges = self.infos[number], self.axes.edges
        if info.factor.hood is not None:
            return set()
        values, kinds = np.stack([each.by_edge(edges) for each in info.columns], axis=2), set()
        if spec.edge_effects and not (values > np.fmin.reduce(values, 1, keepdims=True)).any():
            kinds.add("edge")
        if spec.time_effects:
            owners = TimeEffects.of(spec.time_effects, edges.network).owners
            for side, owner in enumerate(owners or [np.zeros(len(edges), np.intp)]):
                least = np.full((owner.max() + 1, *values.shape[1:]), np.nan)
                np.fmin.at(least, owner[: len(values)], values)
                if not (values > least[owner[: len(values)]]).any():
                    kinds.add(f"time {side}")
        return kinds

    def _fitted_cells(self, hold_back: int) -> Bools:
        """Mark the observations that the fit will use, by edge and period."""
        lags = (
            leaf.lag
            for info in self.infos
            for leaf in info.factor.expression.leaves
            if leaf.kind == "Q" and self.variables[leaf.argument].timed
        )
        fitted = self.observed.copy()
        fitted[:, : sum(self.axes.differences) + max([hold_back, *lags])] = False
        for info in self.infos:
            if info.factor.hood is None:
                fitted &= ~np.isnan(info.columns[0].by_edge(self.axes.edges))
        return fitted

    def _check_size(self, terms: Sequence[Sequence[int]]) -> None:
        """Refuse, before any dummy is built, a design whose fit would pass the memory budget."""
        n_edges, n_periods = self.observed.shape
        n_columns = cells = 0
        by_period = bool(self.observed.all())
        for term in filter(None, terms):
            infos = [self.infos[i] for i in term]
            width = math.prod(len(info.factor.categories or info.columns) for info in infos)
            _check_width(width, ":".join(info.factor.name for info in infos))
            rows = {n_edges if i.factor.hood else len(i.columns[0].values) for i in infos} - {1}
            timed = any(info.columns[0].timed for info in infos)
            n_columns += width
            cells += width * (n_edges if len(rows) > 1 else max(rows, default=1)) * n_periods**timed
            by_period &= not rows
        # Unless they vary by period alone, many blocks of edges hold their products at once.
        copies = 1 if by_period else min(1 + n_edges // _BLOCK_EDGES, _BLOCKS_HELD)
        require_memory(
            8 * (cells + copies * n_periods * n_columns**2),
            f"The formula's {n_columns:,} columns",
            _ABSORB,
        )


@dataclass
class DesignBuilder(Coder):
    """Reads each factor's variables from the table, and learns the factor once.

    `hoods` holds the covariate and the neighbours of each of patsy's factors that is an nbr().
    """

    table: LongTable
    env: Environment
    response: str
    period: int | None
    hoods: Mapping[Any, tuple[ast.expr, Neighborhood]]

    def plan(
        self, text: str, parsed: Sequence[Any], spec: Specification, hold_back: int
    ) -> tuple[Column, ...]:
        """Return the design columns of patsy's `parsed` terms."""
        factors = dict.fromkeys(factor for term in parsed for factor in term.factors)
        numbers = {factor: self._number(factor) for factor in factors}
        terms = [tuple(dict.fromkeys(numbers[f] for f in term.factors)) for term in parsed]
        return self.columns(text, terms, spec, hold_back)

    def offset(self, factor: Any) -> Column:
        """Return the column of one of patsy's factors that is a call of offset()."""
        with errors_at(factor):
            call: Any = syntax_tree(factor)
            if len(call.args) != 1 or call.keywords:
                raise SpecificationError("offset() takes one expression, as in offset(np.log(n)).")
            number = self._number(factor, call.args[0])
            if self.infos[number].factor.categories or len(self.infos[number].columns) > 1:
                raise SpecificationError("An offset must be one column of numbers.")
        return Column(factor.code, ((number, 0),))

    def edge_trends(self) -> Column:
        """Return the column of time, on which each edge has a slope."""
        trend = _learn_factor("trend", Expression("trend()"), None, self.variables, self.axes)
        names = [info.factor.name for info in self.infos]
        self.infos += [] if "trend" in names else [trend]
        return Column(EDGE_TRENDS.name, (([*names, "trend"].index("trend"), 0),))

    def _number(self, factor: Any, inner: ast.expr | None = None) -> int:
        with errors_at(factor):
            node, hood = self.hoods.get(factor) or (inner or syntax_tree(factor), None)
            expression = self._expression(node)
            for leaf in expression.leaves:
                if leaf.kind == "Q" and leaf.argument not in self.variables:
                    edges, periods = self.axes.edges, self.axes.index
                    read = self.table.variable(leaf.argument, edges, periods, None, self.response)
                    self.variables[leaf.argument] = read
            new = _learn_factor(factor.code, expression, hood, self.variables, self.axes)
            for number, old in enumerate(self.infos):
                if old.factor.name == new.factor.name:
                    if old.factor.expression.code != expression.code:
                        raise SpecificationError(
                            f"Two terms are named {new.factor.name}. Keep one."
                        )
                    return number
        self.infos.append(new)
        return len(self.infos) - 1

    def _expression(self, written: ast.expr) -> Expression:
        """Resolve a factor's names, and write out the length of each season()."""
        expression = Resolver(self.env, self.response).expression(written)
        tree = ast.parse(expression.code, mode="eval")
        node: Any
        for node in ast.walk(tree):
            if called(node) == "season":
                stated = node.args[0].value if node.args else self.period
                node.args = [ast.Constant(season_length(stated, self.axes.timeline))]
        return Expression(ast.unparse(tree), expression.objects)


def _learn_factor(
    code: str,
    expression: Expression,
    hood: Neighborhood | None,
    variables: Mapping[str, Variable],
    axes: PanelAxes,
) -> FactorInfo:
    """Evaluate a factor on the sample, to find its kind, its levels and its transforms' state."""
    if not expression.leaves:
        raise SpecificationError(f"{code} reads no column of the table. Add it as a column.")
    inputs = FactorData.of(expression.leaves, variables, axes)
    if not inputs.complete.any():
        raise SpecificationError(f"{code} is missing in every period. Remove it.")
    if hood is not None and inputs.shape.by == "period":
        raise SpecificationError(
            f"{code} averages a covariate that is the same on every edge. Use the covariate itself."
        )
    value, expression = expression.evaluate(inputs.data)
    name = _name(code, expression) if hood is None else code
    data = value.data if isinstance(value, Categorical) else value
    if np.ndim(data) not in (1, 2) or len(data) != inputs.complete.sum():
        raise SpecificationError(f"{code} must give one value for each row of the table.")
    kind = getattr(data, "dtype", np.asarray(data).dtype).kind
    if isinstance(value, Categorical) or kind in "bOUS" or called(expression.tree) == "season":
        value = value if isinstance(value, Categorical) else Categorical(value)
        categories = factorize(labels_of(value))[1] if value.levels is None else tuple(value.levels)
        _check_width(len(categories), code)
        factor, contrast = Factor(name, expression, categories, hood), value.contrast
    elif kind in "iuf":
        factor, contrast = Factor(name, expression, None, hood), None
    else:
        raise SpecificationError(f"{code} is neither a number nor a category. Wrap it in C().")
    coded = factor.coded(value, inputs, axes)
    if called(expression.tree) != "Q":  # A column as it stands reads no other row.
        _check_rowwise(factor, inputs, axes, coded)
    return FactorInfo(factor, contrast, [inputs.to_variable(column) for column in coded.T])


def _with_fitted_categories(info: FactorInfo, fitted: Bools, axes: PanelAxes) -> FactorInfo:
    """Leave out the categories that no observation of the fit has, as they get no coefficient."""
    factor, contrast = info.factor, info.contrast
    if factor.categories is None:
        return info
    codes = info.columns[0].by_edge(axes.edges)
    read = np.broadcast_to(fitted.any(axis=0), fitted.shape) if factor.hood else fitted
    shared = tuple(axis for axis, size in enumerate(codes.shape) if size == 1)
    used = np.unique(codes[read.any(axis=shared, keepdims=True) & ~np.isnan(codes)]).astype(np.intp)
    if len(used) in (0, 1, len(factor.categories)):  # One category alone is for the fit to refuse.
        return info
    categories = tuple(factor.categories[i] for i in used)
    if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
        reference = contrast.reference
        if reference not in factor.categories and isinstance(reference, int):
            reference = factor.categories[reference]
        if reference in factor.categories and reference not in categories:
            warn(
                f"No observation of the fit has {reference!r}, the reference of {factor.name}, so "
                f"{categories[0]!r} is the reference.",
                DataWarning,
            )
            reference = None
        contrast = patsy.Treatment(reference)
    periods = np.flatnonzero((~np.isin(codes, used) & ~np.isnan(codes)).any(axis=0))
    factor = replace(factor, categories=categories, unfitted=int(periods.max(initial=-1)) + 1)
    return FactorInfo(factor, contrast, info.columns)


def _design_columns(
    terms: Sequence[Sequence[int]], absorbed: Sequence[Sequence[int]], infos: Sequence[FactorInfo]
) -> list[Column]:
    """Return the columns that terms add to `absorbed` ones. Both list their factors' numbers."""
    lookups = [one.lookup for one in infos]
    every = [*absorbed, *(term for term in terms if term not in absorbed)]
    listed = [patsy.Term([lookups[i] for i in term]) for term in every]
    data = {one.factor.name: one.example for one in infos}
    design = patsy.design_matrix_builders(
        [listed], lambda: iter([data]), patsy.EvalEnvironment([])
    )[0]
    columns = []
    for term in listed[len(absorbed) :]:
        names = iter(design.column_names[design.term_slices[term]])
        for subterm in design.term_codings[term]:
            numbers = [lookups.index(lookup) for lookup in subterm.factors]
            choices = [_choices(infos[i], subterm) for i in numbers]
            # patsy varies the leftmost factor fastest.
            for chosen in itertools.product(*choices[::-1]):
                parts = tuple(zip(numbers, chosen[::-1], strict=True))
                name = _column_name(next(names), [infos[i].factor for i in numbers])
                columns.append(Column(name, parts))
    return sorted(columns, key=_rank)


def _choices(info: FactorInfo, subterm: Any) -> Sequence[int | tuple[float, ...]]:
    if info.factor.categories is None:
        return range(len(info.columns))
    matrix = subterm.contrast_matrices[info.lookup].matrix
    return [tuple(column) for column in matrix.T.astype(float).tolist()]


def _name(code: str, expression: Expression) -> str:
    """Name a factor as the constructor would, or else as it was written."""
    tree: Any = expression.tree
    if called(tree) == "workdays":
        return "workdays"
    if called(tree) == "lag" and called(tree.args[0]) == "Q":
        return lagged_name(expression.leaves[0].argument, expression.leaves[0].lag)
    return _NAMES.get(expression.code, code)


def _column_name(name: str, factors: Sequence[Factor]) -> str:
    if not factors:
        return "const"
    for factor in factors:
        if called(factor.expression.tree) == "season":
            template = season_name(0, factor.expression.leaves[0].argument).replace("(0", r"(\1")
            name = re.sub(rf"{re.escape(factor.name)}\[(?:T\.)?(\d+)\]", template, name)
    return name


def _rank(column: Column) -> int:
    return next(i for i, name in enumerate(_FIRST) if re.fullmatch(name, column.name, re.DOTALL))


def _check_width(width: float, name: str) -> None:
    if width > _MOST_COLUMNS:
        raise LimitError(
            f"{name} would have {width:,.0f} columns; the limit is {_MOST_COLUMNS:,}. If it is a "
            f"number, convert it with pd.to_numeric. {_ABSORB}"
        )


def _check_rowwise(factor: Factor, inputs: FactorData, axes: PanelAxes, coded: Any) -> None:
    """Refuse a factor whose value in one row depends on others, since new rows would change it."""
    chosen = np.arange(len(coded)) % 2 == (len(coded) > 1)
    chosen[len(coded) * 2 // 3 + 2 :] = False
    complete = inputs.to_variable(chosen * 1.0).values == 1
    data = {leaf: series[chosen].reset_index(drop=True) for leaf, series in inputs.data.items()}
    fewer = replace(inputs, complete=complete, data=data)
    try:
        again = factor.coded(factor.expression.evaluate(data)[0], fewer, axes)
        same = np.allclose(again, coded[chosen], rtol=1e-9, atol=1e-12, equal_nan=True)
    except (ValueError, IndexError):
        same = False
    if not same:
        raise SpecificationError(
            f"{factor.name} depends on other rows than its own, so it cannot be continued in "
            "forecasts. Use lag(), center() or standardize(), or compute it as a column."
        )
