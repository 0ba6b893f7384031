"""Contrast coding: learn a formula's factors from the sample, and list the design columns."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gnaredge._design.deterministic import PanelAxes, season_length, season_name
from gnaredge._design.exog import Variable, lagged_name
from gnaredge._design.formula.design_info import Column, Factor, FactorData, labels_of
from gnaredge._design.formula.expression import Categorical, Expression, called
from gnaredge._design.formula.long_table import LongTable
from gnaredge._design.formula.names import (
    Environment,
    Resolver,
    errors_at,
    formula_error,
    syntax_tree,
)
from gnaredge._design.groups import factorize
from gnaredge.errors import LimitError, SpecificationError

_MOST_COLUMNS = 2_000
_NAMES = {"trend()": "trend", "I(trend() ** 2)": "trend_squared"}
# The constructor's order, which the columns of a formula keep too.
_FIRST = ("const", "trend", "trend_squared", r"s\(\d+,\d+\)", "workdays", ".*")


@dataclass(frozen=True, eq=False)
class FactorInfo:
    """A factor, with the `patsy.LookupFactor` and one row of data from which patsy codes it."""

    factor: Factor
    lookup: Any
    example: Any


@dataclass
class DesignBuilder:
    """Reads each factor's variables from the table, and learns the factor once."""

    table: LongTable
    env: Environment
    response: str
    axes: PanelAxes
    period: int | None
    variables: dict[str, Variable] = field(default_factory=dict)
    infos: list[FactorInfo] = field(default_factory=list)

    def plan(self, text: str, parsed: Sequence[Any], absorbed: bool) -> tuple[Column, ...]:
        """Return the design columns of patsy's `parsed` terms."""
        factors = dict.fromkeys(factor for term in parsed for factor in term.factors)
        numbers = {factor: self._number(factor) for factor in factors}
        terms = [tuple(dict.fromkeys(numbers[f] for f in term.factors)) for term in parsed]
        # Absorbed effects span the constant, so categories are coded as if it were there.
        terms = [()] * absorbed + terms
        distinct = list({frozenset(term): term for term in terms}.values())
        try:
            plan = _design_columns(distinct, self.infos)
        except (patsy.PatsyError, TypeError, AttributeError, IndexError, AssertionError) as error:
            message = f"The categories cannot be coded: {getattr(error, 'message', error)}."
            raise formula_error(message, text, 0, len(text)) from error
        return tuple(column for column in plan if column.parts or not absorbed)

    def _number(self, factor: Any) -> int:
        with errors_at(factor):
            expression = self._expression(factor)
            for leaf in expression.leaves:
                if leaf.kind == "Q" and leaf.argument not in self.variables:
                    edges, periods = self.axes.edges, self.axes.index
                    read = self.table.variable(leaf.argument, edges, periods, None, self.response)
                    self.variables[leaf.argument] = read
            new = _learn_factor(factor.code, expression, self.variables, self.axes)
            for number, old in enumerate(self.infos):
                if old.factor.name == new.factor.name:
                    if old.factor.expression.code != expression.code:
                        raise SpecificationError(
                            f"Two terms are named {new.factor.name}. Keep one."
                        )
                    return number
        self.infos.append(new)
        return len(self.infos) - 1

    def _expression(self, factor: Any) -> Expression:
        """Resolve a factor's names, and write out the length of each season()."""
        expression = Resolver(self.env, self.response).expression(syntax_tree(factor))
        tree = ast.parse(expression.code, mode="eval")
        node: Any
        for node in ast.walk(tree):
            if called(node) == "season":
                stated = node.args[0].value if node.args else self.period
                node.args = [ast.Constant(season_length(stated, self.axes.timeline))]
        return Expression(ast.unparse(tree), expression.objects)


def _learn_factor(
    code: str, expression: Expression, variables: Mapping[str, Variable], axes: PanelAxes
) -> FactorInfo:
    """Evaluate a factor on the sample, to find its kind, its levels and its transforms' state."""
    if not expression.leaves:
        raise SpecificationError(f"{code} reads no column of the table. Add it as a column.")
    inputs = FactorData.of(expression.leaves, variables, axes)
    if not inputs.complete.any():
        raise SpecificationError(f"{code} is missing in every period. Remove it.")
    value, expression = expression.evaluate(inputs.data)
    name, data = _name(code, expression), value.data if isinstance(value, Categorical) else value
    if np.ndim(data) not in (1, 2) or len(data) != inputs.complete.sum():
        raise SpecificationError(f"{code} must give one value for each row of the table.")
    kind = getattr(data, "dtype", np.asarray(data).dtype).kind
    if isinstance(value, Categorical) or kind in "bOUS" or called(expression.tree) == "season":
        value = value if isinstance(value, Categorical) else Categorical(value)
        levels = factorize(labels_of(value))[1] if value.levels is None else tuple(value.levels)
        _check_width(len(levels), code)
        factor = Factor(name, expression, levels)
        lookup = patsy.LookupFactor(name, True, value.contrast, levels)
    elif kind in "iuf":
        factor, lookup = Factor(name, expression), patsy.LookupFactor(name)
    else:
        raise SpecificationError(f"{code} is neither a number nor a category. Wrap it in C().")
    coded = factor.coded(value, inputs, axes)
    _check_rowwise(factor, inputs, axes, coded)
    example = coded[:1] if factor.levels is None else pd.Series([factor.levels[0]], dtype=object)
    return FactorInfo(factor, lookup, example)


def _design_columns(terms: Sequence[Sequence[int]], infos: Sequence[FactorInfo]) -> list[Column]:
    """Return the columns of terms that are given as their factors' numbers."""
    for term in terms:
        widths = [len(infos[i].factor.levels or infos[i].example.T) for i in term]
        _check_width(np.prod(widths, dtype=float), ":".join(infos[i].factor.name for i in term))
    lookups = [one.lookup for one in infos]
    listed = [patsy.Term([lookups[i] for i in term]) for term in terms]
    data = {one.factor.name: one.example for one in infos}
    design = patsy.design_matrix_builders(
        [listed], lambda: iter([data]), patsy.EvalEnvironment([])
    )[0]
    columns = []
    for term in listed:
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
    if info.factor.levels is None:
        return range(info.example.shape[1])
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
            "number, convert it with pd.to_numeric. For a dummy per edge, use edge_effects()."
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
