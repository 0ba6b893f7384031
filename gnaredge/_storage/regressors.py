"""A model's covariates, from keywords or a formula, as a record of the manifest."""

from typing import Any

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._data.holidays import read_holidays
from gnaredge._model.deterministic import POWERS
from gnaredge._model.exog import VALUE_TYPES, Variable
from gnaredge._model.formula.design_info import Column, Factor, Formula
from gnaredge._model.formula.expression import Expression
from gnaredge._model.formula.long_table import Keys
from gnaredge._model.regressors import KeywordDesign, Regressors
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._storage.archive import Arrays, Record, require
from gnaredge._storage.labels import describe_labels, rebuild_labels
from gnaredge._tools.limits import MAX_LAG
from gnaredge._tools.types import BY
from gnaredge.errors import StorageError


def describe_regressors(regressors: Regressors, arrays: Arrays) -> dict[str, Any]:
    design_info, origin = regressors.design_info, regressors.origin
    variables = [
        {
            "name": name,
            "by": variable.by,
            "timed": variable.timed,
            "holds": variable.dtype,
            "levels": describe_labels(variable.categories),
            "values": arrays.add(variable.values),
        }
        for name, variable in regressors.variables.items()
    ]
    return {
        "offset": int(regressors.offset),
        **({} if origin is None else {"dated": True, "origin": int(origin.astype(np.int64))}),
        "variables": variables,
        "listed": _describe_keywords(design_info)
        if isinstance(design_info, KeywordDesign)
        else None,
        "formula": _describe_formula(design_info, arrays)
        if isinstance(design_info, Formula)
        else None,
    }


def rebuild_regressors(record: Record, edges: Edges, n_periods: int) -> Regressors:
    variables = {
        part.get("name", str): _rebuild_variable(part, edges, n_periods)
        for part in record.records("variables")
    }
    design_info: KeywordDesign | Formula
    if record.has("formula"):
        design_info = _rebuild_formula(record.record("formula"))
    else:
        design_info = _rebuild_keywords(record.record("listed"), n_periods)
    require(set(design_info.lags) == set(variables), "the covariates are not those of the terms")
    # Version 1 has no origin, and its dummies were fitted on a count of rows.
    origin = None
    if record.marked("dated"):
        origin = np.datetime64(record.count("origin", -(2**62), 2**62), "us")
    return Regressors(design_info, variables, record.count("offset", -(2**40), 2**40), origin)


def _rebuild_variable(record: Record, edges: Edges, n_periods: int) -> Variable:
    by, timed = record.choice("by", BY), record.get("timed", bool)
    n_rows = {"period": 1, "edge": len(edges)}.get(by, len(edges.nodes))
    values = record.floats("values", n_rows, n_periods if timed else 1, gaps=True)
    categories = rebuild_labels(record.get("levels", list))
    variable = Variable(values, by, timed, record.choice("holds", VALUE_TYPES), categories)
    if not variable.is_numeric:
        coded = np.isnan(values) | np.isin(values, np.arange(len(categories)))
        require(bool(coded.all()), "a category has no label")
    return variable


def _describe_keywords(design_info: KeywordDesign) -> dict[str, Any]:
    return {
        "trends": design_info.trends,
        "period": design_info.period,
        "first_season": design_info.first_season,
        "holidays": design_info.holidays,
        "exog": [{"name": name, "lags": lags} for name, lags in design_info.lags.items()],
    }


def _rebuild_keywords(record: Record, n_periods: int) -> KeywordDesign:
    trends = record.each("trends", str)
    lags = {part.get("name", str): part.each("lags", int) for part in record.records("exog")}
    require(set(trends) <= set(POWERS), "a trend is unknown")
    require(all(0 <= lag <= MAX_LAG for x in lags.values() for lag in x), "a lag is out of range")
    return KeywordDesign(
        trends,
        # A fit applied to another sample may have a season longer than that sample.
        record.count("period", 0, max(n_periods, 10 * MAX_LAG)),
        record.count("first_season", 1, 2),
        read_holidays(record.each("holidays", str)) if record.has("holidays") else None,
        lags,
    )


def _describe_formula(formula: Formula, arrays: Arrays) -> dict[str, Any]:
    columns = [
        {"name": column.name, "parts": [_describe_part(*part, arrays) for part in column.parts]}
        for column in formula.plan
    ]
    return {
        "text": formula.text,
        "keys": describe_labels(vars(formula.keys).values()),
        "response": formula.response,
        "factors": [_describe_factor(factor, arrays) for factor in formula.factors],
        "columns": columns,
        **({"kept": formula.kept} if formula.kept else {}),
    }


def _rebuild_formula(record: Record) -> Formula:
    factors = tuple(map(_rebuild_factor, record.records("factors")))
    plan = tuple(
        Column(
            column.get("name", str),
            tuple(_rebuild_part(p, factors) for p in column.records("parts")),
        )
        for column in record.records("columns")
    )
    keys = Keys(*rebuild_labels(record.get("keys", list)))
    kept = record.each("kept", str) if "kept" in record else ()
    return Formula(record.get("text", str), keys, record.get("response", str), factors, plan, kept)


def _describe_factor(factor: Factor, arrays: Arrays) -> dict[str, Any]:
    expression = factor.expression
    if fault := expression.unsavable():
        raise StorageError(
            f"The term {factor.name} uses {fault}, and a saved fit cannot hold code. Compute the "
            "term as a column of the table and fit again, or pickle the results."
        )
    learnt = [
        {"arguments": [{"values": arrays.add(values)} for values in sample]}
        for sample in expression.learnt
    ]
    categories = None if factor.categories is None else describe_labels(factor.categories)
    record = {"name": factor.name, "expression": expression.code, "levels": categories}
    hood = {} if factor.hood is None else {"of_neighbors": True, **vars(factor.hood)}
    unfitted = {"reduced": True, "unfitted": factor.unfitted} if factor.unfitted else {}
    return {**record, "learnt": learnt, **hood, **unfitted}


def _rebuild_factor(record: Record) -> Factor:
    learnt = tuple(
        tuple(argument.array("values") for argument in sample.records("arguments"))
        for sample in record.records("learnt")
    )
    expression = Expression(record.get("expression", str), {}, learnt)
    fault = expression.unsavable()
    require(fault is None, f"a term uses {fault}, which a saved fit may not")
    categories = rebuild_labels(record.get("levels", list)) if record.has("levels") else None
    hood = None
    if record.marked("of_neighbors"):
        hood = Neighborhood(
            record.count("stage"), record.raw("role"), record.get("own_group", bool)
        )
    unfitted = record.count("unfitted") if record.marked("reduced") else 0
    return Factor(record.get("name", str), expression, categories, hood, unfitted)


def _describe_part(factor: int, choice: int | tuple[float, ...], arrays: Arrays) -> dict[str, int]:
    chosen = {"column": choice} if isinstance(choice, int) else {"contrast": arrays.add(choice)}
    return {"factor": factor} | chosen


def _rebuild_part(record: Record, factors: tuple[Factor, ...]) -> tuple[int, Any]:
    factor = record.count("factor", 0, len(factors) - 1)
    categories = factors[factor].categories
    if categories is None:
        return factor, record.count("column")
    return factor, tuple(record.floats("contrast", len(categories)).tolist())
