"""From a formula and a long table to a model's data."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import patsy

from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.transforms import difference_lag
from gnaredge._design.calendar import Grid, season_length
from gnaredge._design.formula.coding import Learnt, learn_factor, plan_columns
from gnaredge._design.formula.design_info import Column, Formula
from gnaredge._design.formula.expression import Expression, called
from gnaredge._design.formula.long_table import Keys, LongTable
from gnaredge._design.formula.names import WHOLE_TERMS, Resolver, Scope, blaming, pointing
from gnaredge._design.formula.network_terms import in_order, network_terms, read_response
from gnaredge._design.groups import Groups, read_groups
from gnaredge._design.model_data import ModelData, prepare
from gnaredge._design.regressors import Regressors
from gnaredge._design.specification import (
    DATA_ARGUMENTS,
    MODEL_OPTIONS,
    Specification,
    covariate_terms,
    specify,
)
from gnaredge._design.variable import Variable
from gnaredge._estimation.terms import Term
from gnaredge._tools.checks import nearest
from gnaredge.errors import DataError, InputTypeError, SpecificationError

_IN_THE_FORMULA = {
    "lags": "own(1, 2) + nbr(1, 2)",
    "stages": "nbr(1, stage=2)",
    "trend": "1 + trend",
    "seasonal": "season()",
    "workdays": "workdays()",
    "exog": "the names of columns",
}


@dataclass
class _Sides:
    """The right-hand side, sorted into own() and nbr(), edge effects, and patsy's other terms."""

    network: list[Term] = field(default_factory=list)
    others: list[Any] = field(default_factory=list)
    edge_effects: bool = False


def formula_model_data(
    formula: object,
    data: object,
    keys: Keys,
    graph: object,
    namespace: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> ModelData:
    """Do the work of `GNAREdge.from_formula`."""
    spec = _specification(arguments)
    text, left, right = _parse(formula)
    table = LongTable(data, keys)
    scope = Scope(table.frame, keys, namespace)
    with blaming(left):
        response, steps = read_response(_tree(left), scope)
    panel = read_panel(table.wide(response), graph, arguments.get("directed"))
    groups = _groups(arguments.get("groups"), table, panel)
    sides = _sorted(right, scope, groups, spec)
    if not sides.network:
        raise pointing("The formula needs own() or nbr(), as in own(1).", text, 0, len(text))

    transform, period = (*steps, *spec.transform), spec.period
    lags = (difference_lag(step, period or panel.timeline.season) for step in transform)
    grid = Grid(panel.edges, panel.timeline, tuple(filter(None, lags)))
    learner = _Learner(table, scope, response, grid, period)
    plan = learner.plan(text, sides)
    recipe = Formula(text, keys, response, tuple(one.factor for one in learner.learnt), plan)
    regressors = Regressors(recipe, learner.variables)
    covariates = covariate_terms([column.name for column in plan], sides.edge_effects)
    spec = replace(spec, transform=transform).with_terms(
        [*in_order(sides.network), *covariates], regressors.longest_lag
    )
    return prepare(panel, spec, arguments.get("weights"), regressors, groups)


@dataclass
class _Learner:
    """Reads each factor's variables from the table, and learns the factor once."""

    table: LongTable
    scope: Scope
    response: str
    grid: Grid
    period: int | None
    variables: dict[str, Variable] = field(default_factory=dict)
    learnt: list[Learnt] = field(default_factory=list)

    def plan(self, text: str, sides: _Sides) -> tuple[Column, ...]:
        factors = dict.fromkeys(factor for term in sides.others for factor in term.factors)
        numbers = {factor: self._number(factor) for factor in factors}
        terms = [tuple(dict.fromkeys(numbers[f] for f in term.factors)) for term in sides.others]
        # Edge effects span the constant, so categories are coded as if it were there.
        terms = [()] * sides.edge_effects + terms
        distinct = list({frozenset(term): term for term in terms}.values())
        try:
            plan = plan_columns(distinct, self.learnt)
        except (patsy.PatsyError, TypeError, AttributeError, IndexError, AssertionError) as error:
            message = f"The categories cannot be coded: {getattr(error, 'message', error)}."
            raise pointing(message, text, 0, len(text)) from error
        return tuple(column for column in plan if column.parts or not sides.edge_effects)

    def _number(self, factor: Any) -> int:
        with blaming(factor):
            expression = self._expression(factor)
            for leaf in expression.leaves:
                if leaf.kind == "Q" and leaf.argument not in self.variables:
                    edges, periods = self.grid.edges, self.grid.index
                    read = self.table.variable(leaf.argument, edges, periods, None, self.response)
                    self.variables[leaf.argument] = read
            new = learn_factor(factor.code, expression, self.variables, self.grid)
            for number, old in enumerate(self.learnt):
                if old.factor.name == new.factor.name:
                    if old.factor.expression.code != expression.code:
                        raise SpecificationError(
                            f"Two terms are named {new.factor.name}. Keep one."
                        )
                    return number
        self.learnt.append(new)
        return len(self.learnt) - 1

    def _expression(self, factor: Any) -> Expression:
        """Resolve a factor's names, and write out the length of each season()."""
        expression = Resolver(self.scope, self.response).expression(_tree(factor))
        tree = ast.parse(expression.code, mode="eval")
        node: Any
        for node in ast.walk(tree):
            if called(node) == "season":
                stated = node.args[0].value if node.args else self.period
                node.args = [ast.Constant(season_length(stated, self.grid.timeline))]
        return Expression(ast.unparse(tree), expression.objects)


def _specification(arguments: Mapping[str, Any]) -> Specification:
    known = [name for name in (*MODEL_OPTIONS, *DATA_ARGUMENTS) if name not in _IN_THE_FORMULA]
    for name in arguments:
        if name in _IN_THE_FORMULA:
            raise SpecificationError(
                f"from_formula takes no {name}=. Write it in the formula, "
                f"as {_IN_THE_FORMULA[name]}."
            )
        if name not in known:
            hint = nearest(name, known) or f" It takes {', '.join(known)}."
            raise InputTypeError(f"from_formula has no argument {name!r}.{hint}")
    return specify(**arguments)


def _parse(formula: object) -> tuple[str, Any, list[Any]]:
    """Return the formula on one line, patsy's factor for the response, and its other terms."""
    if not isinstance(formula, str):
        raise InputTypeError(
            f"formula must be text, such as 'value ~ own(1) + nbr(1)'; "
            f"got {type(formula).__name__}."
        )
    text = " ".join(line.strip() for line in formula.strip().splitlines())
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except Exception as error:  # patsy lets the tokenizer's errors and its own assertions through.
        origin = getattr(error, "origin", None)
        start, end = (0, len(text)) if origin is None else (origin.start, origin.end)
        reason = getattr(error, "message", None) or "check its brackets and quotes"
        raise pointing(f"The formula cannot be read: {reason}.", text, start, end) from None
    left = [factor for term in parsed.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        message = "The formula needs one response before the ~, as in 'value ~ own(1) + nbr(1)'."
        raise pointing(message, text, 0, max(text.find("~"), 1))
    return text, left[0], parsed.rhs_termlist


def _tree(factor: Any) -> ast.expr:
    try:
        return ast.parse(str(factor.code).strip(), mode="eval").body
    except SyntaxError:
        raise SpecificationError(
            f"{factor.code} is not a term. Join terms with +, and write a column whose name has "
            'spaces or signs as Q("its name").'
        ) from None


def _groups(groups: object, table: LongTable, panel: Panel) -> Groups | None:
    if isinstance(groups, str):
        if groups not in table.frame:
            raise DataError(f"groups={groups!r} is not a column.{nearest(groups, table.frame)}")
        groups = table.by_edge(groups)
    return read_groups(groups, panel.edges)


def _sorted(
    terms: Sequence[Any], scope: Scope, groups: Groups | None, spec: Specification
) -> _Sides:
    sides = _Sides(edge_effects=spec.edge_effects)
    for term in terms:
        whole = False
        for factor in term.factors:
            with blaming(factor):
                call = _tree(factor)
                whole = called(call) in WHOLE_TERMS
                if whole and len(term.factors) > 1:
                    raise SpecificationError(
                        f"{called(call)}() cannot interact with another term. For coefficients "
                        "by group, pass groups=."
                    )
                if called(call) == "edge_effects":
                    if scope.arguments(call)[0]:
                        raise SpecificationError("edge_effects() takes no argument.")
                    sides.edge_effects = True
                elif whole:
                    sides.network += network_terms(call, scope, spec.alpha, groups, spec.neighbors)
        if not whole:
            sides.others.append(term)
    return sides
