"""Build a model's data from a formula and a long table: response, own(), nbr() and the rest."""

import ast
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.seasons import first_moment
from gnaredge._data.transforms import difference_lag
from gnaredge._estimation.cov_types import GROUPS, listed_groups
from gnaredge._estimation.terms import EDGE_TRENDS, Term, max_lag, neighbor_term, own_term
from gnaredge._model.changes import with_changes
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.family import OFFSET
from gnaredge._model.formula.coding import DesignBuilder
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.formula.expression import called
from gnaredge._model.formula.long_table import Keys, LongTable
from gnaredge._model.formula.names import (
    WHOLE_TERMS,
    Environment,
    Resolver,
    UnknownWordError,
    as_list,
    errors_at,
    formula_error,
    one_lag_each,
    syntax_tree,
)
from gnaredge._model.groups import Groups, by_group, read_groups, within_group
from gnaredge._model.model_data import ModelData, prepare
from gnaredge._model.regressors import OBS_WEIGHTS, Regressors
from gnaredge._model.specification import (
    DATA_ARGUMENTS,
    MODEL_OPTIONS,
    NEEDS_POISSON,
    Specification,
    covariate_terms,
    lag_list,
    specify,
)
from gnaredge._operators.neighbors import ROLES, Neighborhood
from gnaredge._tools.checks import first_five, flag, integer, nearest, one_of
from gnaredge._tools.limits import MAX_STAGE
from gnaredge._tools.types import Bools
from gnaredge.errors import DataError, InputTypeError, SpecificationError

_STEPS = {"log": "log", "log1p": "log1p", "arcsinh": "asinh"}
_NEIGHBOR_OPTIONS = ("stage", "role", "neighbors")
_DIFFERENCES = ("diff", "seasonal_diff")
_IN_THE_FORMULA = {
    "lags": "own(1, 2) + nbr(1, 2)",
    "stages": "nbr(1, stage=2)",
    "trend": "1 + trend",
    "seasonal": "season()",
    "workdays": "workdays()",
    "exog": "the names of columns",
}


def formula_model_data(
    formula: object,
    data: object,
    keys: Keys,
    graph: object,
    namespace: Mapping[str, Any],
    arguments: Mapping[str, Any],
) -> tuple[ModelData, LongTable]:
    """Do the work of `GNAREdge.from_formula`. The table comes back for its columns of clusters."""
    spec = _specification(arguments)
    text, left, right = _parse(formula)
    table = LongTable(data, keys)
    if (offset := arguments.get("offset")) is not None:
        name = _column_of(OFFSET, offset, table)
        term = f"Q({name!r})" if isinstance(offset, str) else name
        text, left, right = _parse(f"{text} + offset({term})")
    env = Environment(table.frame, keys, namespace)
    right, offsets = _split_offsets(one_lag_each(right, env), env, spec)
    with errors_at(left):
        response, steps = _read_response(syntax_tree(left), env)
    panel = read_panel(table.wide(response), graph, arguments.get("directed"))
    panel = with_changes(panel, arguments.get("active"), arguments.get("weights"))
    groups = _groups(arguments.get("groups"), table, panel)
    hoods = _neighbor_covariates(right, env, response, groups, spec)
    network, others, spec = _split_terms(right, hoods, env, groups, spec)

    transform, period = (*steps, *spec.transform), spec.period
    lags = (difference_lag(step, period or panel.timeline.season) for step in transform)
    origin = first_moment(panel.timeline)
    axes = PanelAxes(panel.edges, panel.timeline, tuple(filter(None, lags)), origin=origin)
    observed = observed_responses(panel, axes.differences, network)
    builder = DesignBuilder(table, env, response, period, hoods, axes=axes, observed=observed)
    fixed = tuple(map(builder.offset, offsets))
    trends = spec.edge_trends
    plan = builder.plan(text, others, spec, max(spec.hold_back or 0, max_lag(network)))
    if not network and not plan:
        message = "The formula has no coefficient to estimate. Add a term, such as own(1)."
        raise formula_error(message, text, 0, len(text))
    plan += (builder.edge_trends(),) if trends else ()
    factors = tuple(one.factor for one in builder.infos)
    design_info = Formula(text, keys, response, factors, (*plan, *fixed))
    regressors = Regressors(design_info, builder.variables, origin=origin)
    if (obs_weights := arguments.get(OBS_WEIGHTS)) is not None:
        spec = replace(spec, obs_weights=_column_of(OBS_WEIGHTS, obs_weights, table))
        regressors = regressors.keeping(str(spec.obs_weights), table, axes)
    covariates = covariate_terms([column.name for column in plan], spec.edge_effects, trends)
    spec = replace(spec, transform=transform, offsets=tuple(c.name for c in fixed)).with_terms(
        [*_in_order(network), *covariates], regressors.longest_lag
    )
    return prepare(panel, spec, arguments.get("weights"), regressors, groups), table


def with_clusters(
    data: ModelData, spec: Specification, table: LongTable | None
) -> tuple[ModelData, Specification]:
    """Read the table's columns that `spec` clusters by. A key's name becomes its role's."""
    given, formula = spec.cov_kwds.get("groups"), data.formula
    if formula is None or given is None:
        return data, spec
    roles = {key: role for role, key in vars(formula.keys).items() if key not in GROUPS}
    names = [roles.get(n, n) if isinstance(n, str) else n for n in listed_groups(given)]
    for name in names:
        assert data.regressors is not None
        if isinstance(name, str) and name not in (*GROUPS, *data.regressors.variables):
            if table is None:
                raise DataError(
                    f"groups={name!r} is none of {', '.join(GROUPS)}, and this model no longer has "
                    "its table. To cluster by a column, call from_formula again."
                )
            _check_column("groups", name, table, GROUPS)
            data = data.with_regressors(data.regressors.keeping(name, table, data.axes))
    groups = names if len(names) > 1 else names[0]
    return data, spec.updated(cov_kwds={**spec.cov_kwds, "groups": groups})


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
    # The formula's lags, which may be none, decide how much must be held back.
    return specify(**{**arguments, "hold_back": None}).updated(hold_back=arguments.get("hold_back"))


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
        raise formula_error(f"The formula cannot be read: {reason}.", text, start, end) from None
    left = [factor for term in parsed.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        message = "The formula needs one response before the ~, as in 'value ~ own(1) + nbr(1)'."
        raise formula_error(message, text, 0, max(text.find("~"), 1))
    return text, left[0], parsed.rhs_termlist


def _column_of(argument: str, given: Any, table: LongTable) -> str:
    """Return the column that an argument names. Values become a column of the argument's name."""
    if isinstance(given, str):
        _check_column(argument, given, table)
        return given
    frame = table.frame
    if np.shape(given) != (len(frame),) or argument in frame:
        raise SpecificationError(
            f"{argument} must name a column, or have a value for each of the {len(frame):,} rows "
            f"of a table without a column {argument!r}."
        )
    labelled = isinstance(given, pd.Series) and given.index.is_unique
    aligned = labelled and frame.index.isin(given.index).all()
    frame[argument] = given if aligned else np.asarray(given)
    return argument


def _check_column(argument: str, name: str, table: LongTable, others: Iterable[str] = ()) -> None:
    if name not in table.frame:
        known = list(dict.fromkeys([*others, *table.frame]))
        listed = f" Use one of {first_five(map(repr, known), len(known))}."
        raise DataError(f"{argument}={name!r} is not a column.{nearest(name, known) or listed}")


def _split_offsets(
    terms: Sequence[Any], env: Environment, spec: Specification
) -> tuple[list[Any], list[Any]]:
    """Return patsy's other terms, and the factors that call offset()."""
    if spec.family == "gaussian" and callable(env.namespace.get(OFFSET)):
        return list(terms), []  # The user's own function.
    offsets = []
    for term, factor in [(each, factor) for each in terms for factor in each.factors]:
        with errors_at(factor):
            if called(syntax_tree(factor)) == OFFSET:
                if spec.family == "gaussian":
                    raise SpecificationError("offset()" + NEEDS_POISSON)
                if len(term.factors) > 1:
                    raise SpecificationError("offset() has no coefficient, so it cannot interact.")
                offsets.append(factor)
    return [term for term in terms if not {*term.factors} & {*offsets}], offsets


def _groups(groups: object, table: LongTable, panel: Panel) -> Groups | None:
    if isinstance(groups, str):
        _check_column("groups", groups, table)
        groups = table.by_edge(groups)
    return read_groups(groups, panel.edges)


def observed_responses(panel: Panel, differences: Sequence[int], network: Sequence[Term]) -> Bools:
    """Mark the responses that are not missing, nor their own lags, after differencing."""
    observed = ~np.isnan(panel.values)
    own = {term.lag for term in network if term.series is None}
    for lags in [*([lag] for lag in differences), own] if panel.has_missing else []:
        before = observed.copy()
        for lag in lags:
            observed[:, lag:] &= before[:, :-lag]
    return observed


def _neighbor_covariates(
    terms: Sequence[Any],
    env: Environment,
    response: str,
    groups: Groups | None,
    spec: Specification,
) -> dict[Any, tuple[ast.expr, Neighborhood]]:
    """Find each nbr() that is given a covariate in place of lags, and return it and its stage."""
    found = {}
    for factor in (factor for term in terms for factor in term.factors):
        with errors_at(factor):
            call: Any = syntax_tree(factor)
            if called(call) != "nbr" or not any(env.reads(arg, response) for arg in call.args):
                continue
            bare = ast.Call(call.func, [], call.keywords)
            hoods = _neighborhoods(env.arguments(bare, *_NEIGHBOR_OPTIONS)[1], groups, spec)
            if len(call.args) > 1 or len(hoods) > 1:
                raise SpecificationError(
                    "nbr() takes one covariate, at one stage and role, as in "
                    "nbr(lag(price, 1), stage=2). Write a term for each."
                )
            found[factor] = call.args[0], hoods[0]
    return found


def _split_terms(
    terms: Sequence[Any],
    covariates: Container[Any],
    env: Environment,
    groups: Groups | None,
    spec: Specification,
) -> tuple[list[Term], list[Any], Specification]:
    """Split the right-hand side: own() and nbr(), patsy's other terms, and absorbed effects."""
    network, others = [], []
    for term in terms:
        whole = False
        for factor in term.factors:
            with errors_at(factor):
                call = syntax_tree(factor)
                whole = called(call) in WHOLE_TERMS and factor not in covariates
                if whole and len(term.factors) > 1:
                    raise SpecificationError(
                        f"{called(call)}() cannot interact with another term. For coefficients "
                        "by group, pass groups=."
                    )
                if called(call) in ("edge_effects", "edge_trends"):
                    if env.arguments(call)[0]:
                        raise SpecificationError(f"{called(call)}() takes no argument.")
                    trends = (EDGE_TRENDS,) if called(call) == "edge_trends" else spec.terms
                    spec = replace(spec, edge_effects=True, terms=trends)
                elif called(call) == "time_effects":
                    spec = _with_time_effects(spec, call, env)
                elif whole:
                    network += _network_terms(call, env, groups, spec)
        if not whole:
            others.append(term)
    return network, others, spec


def _with_time_effects(spec: Specification, call: Any, env: Environment) -> Specification:
    """Add a call's effects. Those by node span those by period, and the two ends make "both"."""
    kinds = {spec.time_effects}
    for end in env.arguments(call)[0] or [True]:
        kinds.add(spec.updated(time_effects=end).time_effects)
    ends = kinds - {True, False}
    return replace(spec, time_effects="both" if len(ends) > 1 else max(ends or kinds))


def _network_terms(
    call: Any, env: Environment, groups: Groups | None, spec: Specification
) -> list[Term]:
    """Return the terms of one call of own() or nbr()."""
    name, alpha = call.func.id, spec.alpha
    extra = _NEIGHBOR_OPTIONS if name == "nbr" else ()
    args, options = env.arguments(call, "by_group", *extra)
    if not args:
        raise SpecificationError(f"{name}() needs its lags, as in {name}(1, 2).")
    lags = lag_list([lag for given in args for lag in as_list(given)])
    grouped = flag("by_group", options.get("by_group", groups is not None))
    if grouped and groups is None:
        raise SpecificationError("by_group=True needs groups=, a label for each edge.")
    if name == "own":
        if options.get("by_group") and alpha != "global":
            raise SpecificationError(f"With alpha={alpha!r}, alpha is by edge, not by group.")
        terms = [own_term(lag, alpha) for lag in lags]
    else:
        hoods = _neighborhoods(options, groups, spec)
        terms = [neighbor_term(lag, hood) for lag in lags for hood in hoods]
    return [part for term in terms for part in by_group(term, groups if grouped else None)]


def _neighborhoods(
    options: Mapping[str, Any], groups: Groups | None, spec: Specification
) -> list[Neighborhood]:
    within = within_group(options.get("neighbors", spec.neighbors), groups)
    hoods = [
        Neighborhood(integer("stage", stage, 1, MAX_STAGE), _role(role), within)
        for stage in as_list(options.get("stage", 1))
        for role in as_list(options.get("role"))
    ]
    if not hoods:
        raise SpecificationError("stage and role cannot be empty lists.")
    return hoods


def _in_order(terms: Iterable[Term]) -> list[Term]:
    """Order terms as the constructor does, each once: by lag, α first, then β by stage."""

    def place(term: Term) -> tuple[int, ...]:
        hood = term.series
        if not isinstance(hood, Neighborhood):
            return term.lag, 0
        return term.lag, hood.stage, (None, *ROLES).index(hood.role), hood.own_group

    return sorted(dict.fromkeys(terms), key=place)


def _read_response(node: Any, env: Environment) -> tuple[str, tuple[str, ...]]:
    """Return the column on the left-hand side, and the steps of the transform around it."""
    steps: list[str] = []
    while isinstance(node, ast.Call) and len(node.args) == 1 and called(node) != "Q":
        if node.keywords:
            break
        if called(node) in _DIFFERENCES:
            steps.append(str(called(node)))
        else:
            function = env.constant(node.func)
            known = [step for name, step in _STEPS.items() if function is getattr(np, name)]
            if not known:
                break
            steps += known
        node = node.args[0]
    if isinstance(node, ast.Name) or called(node) == "Q":
        leaves = Resolver(env, "").expression(node).leaves
        if [leaf.kind for leaf in leaves] == ["Q"]:
            return leaves[0].argument, tuple(steps[::-1])
    raise SpecificationError(
        "The left-hand side must be a column of values, or np.log, np.log1p, np.arcsinh, diff or "
        "seasonal_diff of one, which forecasts undo. Compute anything else as a column first."
    )


def _role(role: object) -> str | None:
    if isinstance(role, str) and role not in ROLES:
        hint = nearest(role, ROLES) or f" The roles are {', '.join(ROLES)}."
        raise UnknownWordError(f"There is no role {role!r}.{hint}", role)
    return None if role is None else one_of("role", role, ROLES)
