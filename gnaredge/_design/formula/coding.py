"""Learn a formula's factors from the sample, and have patsy choose their columns."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gnaredge._design.calendar import Grid, season_name
from gnaredge._design.deterministic import lagged_name
from gnaredge._design.formula.design_info import Column, Factor, Inputs, labels_of
from gnaredge._design.formula.expression import Categorical, Expression, called
from gnaredge._design.groups import factorize
from gnaredge._design.variable import Variable
from gnaredge.errors import LimitError, SpecificationError

_MOST_COLUMNS = 2_000
_NAMES = {"trend()": "trend", "I(trend() ** 2)": "trend_squared"}
# The constructor's order, which the columns of a formula keep too.
_FIRST = ("const", "trend", "trend_squared", r"s\(\d+,\d+\)", "workdays", ".*")


@dataclass(frozen=True, eq=False)
class Learnt:
    """A factor, with the stand-in and the one row of data from which patsy can code it."""

    factor: Factor
    stand_in: Any
    example: Any


def learn_factor(
    code: str, expression: Expression, variables: Mapping[str, Variable], grid: Grid
) -> Learnt:
    """Evaluate a factor on the sample, to find its kind, its levels and its transforms' state."""
    if not expression.leaves:
        raise SpecificationError(f"{code} reads no column of the table. Add it as a column.")
    inputs = Inputs.of(expression.leaves, variables, grid)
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
        stand_in = patsy.LookupFactor(name, True, value.contrast, levels)
    elif kind in "iuf":
        factor, stand_in = Factor(name, expression), patsy.LookupFactor(name)
    else:
        raise SpecificationError(f"{code} is neither a number nor a category. Wrap it in C().")
    coded = factor.coded(value, inputs, grid)
    _check_rowwise(factor, inputs, grid, coded)
    example = coded[:1] if factor.levels is None else pd.Series([factor.levels[0]], dtype=object)
    return Learnt(factor, stand_in, example)


def plan_columns(terms: Sequence[Sequence[int]], learnt: Sequence[Learnt]) -> list[Column]:
    """Return the columns of terms that are given as their factors' numbers."""
    for term in terms:
        widths = [len(learnt[i].factor.levels or learnt[i].example.T) for i in term]
        _check_width(np.prod(widths, dtype=float), ":".join(learnt[i].factor.name for i in term))
    stand_ins = [one.stand_in for one in learnt]
    listed = [patsy.Term([stand_ins[i] for i in term]) for term in terms]
    data = {one.factor.name: one.example for one in learnt}
    design = patsy.design_matrix_builders(
        [listed], lambda: iter([data]), patsy.EvalEnvironment([])
    )[0]
    columns = []
    for term in listed:
        names = iter(design.column_names[design.term_slices[term]])
        for subterm in design.term_codings[term]:
            numbers = [stand_ins.index(stand_in) for stand_in in subterm.factors]
            choices = [_choices(learnt[i], subterm) for i in numbers]
            # patsy varies the leftmost factor fastest.
            for chosen in itertools.product(*choices[::-1]):
                parts = tuple(zip(numbers, chosen[::-1], strict=True))
                name = _column_name(next(names), [learnt[i].factor for i in numbers])
                columns.append(Column(name, parts))
    return sorted(columns, key=_rank)


def _choices(learnt: Learnt, subterm: Any) -> Sequence[int | tuple[float, ...]]:
    if learnt.factor.levels is None:
        return range(learnt.example.shape[1])
    matrix = subterm.contrast_matrices[learnt.stand_in].matrix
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


def _check_rowwise(factor: Factor, inputs: Inputs, grid: Grid, coded: Any) -> None:
    """Refuse a factor whose value in one row depends on others, since new rows would change it."""
    chosen = np.arange(len(coded)) % 2 == (len(coded) > 1)
    chosen[len(coded) * 2 // 3 + 2 :] = False
    complete = inputs.spread(chosen * 1.0).values == 1
    data = {leaf: series[chosen].reset_index(drop=True) for leaf, series in inputs.data.items()}
    fewer = replace(inputs, complete=complete, data=data)
    try:
        again = factor.coded(factor.expression.evaluate(data)[0], fewer, grid)
        same = np.allclose(again, coded[chosen], rtol=1e-9, atol=1e-12, equal_nan=True)
    except (ValueError, IndexError):
        same = False
    if not same:
        raise SpecificationError(
            f"{factor.name} depends on other rows than its own, so it cannot be continued in "
            "forecasts. Use lag(), center() or standardize(), or compute it as a column."
        )
