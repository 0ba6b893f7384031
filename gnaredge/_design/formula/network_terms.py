"""The terms own() and nbr(), and the left-hand side."""

import ast
from collections.abc import Iterable
from typing import Any

import numpy as np

from gnaredge._design.formula.expression import called
from gnaredge._design.formula.names import Resolver, Scope, UnknownWordError
from gnaredge._design.groups import Groups, by_group, within_group
from gnaredge._design.specification import lag_list
from gnaredge._estimation.terms import Scope as TermScope
from gnaredge._estimation.terms import Term, neighbor_term, own_term
from gnaredge._operators.neighbors import ROLES, Neighborhood
from gnaredge._tools.checks import flag, integer, is_sequence, nearest, one_of
from gnaredge._tools.limits import MAX_STAGE
from gnaredge.errors import SpecificationError

_STEPS = {"log": "log", "log1p": "log1p", "arcsinh": "asinh"}
_DIFFERENCES = ("diff", "seasonal_diff")


def network_terms(
    call: Any, scope: Scope, alpha: TermScope, groups: Groups | None, neighbors: object
) -> list[Term]:
    """Return the terms of one call of own() or nbr()."""
    name = call.func.id
    extra = ("stage", "role", "neighbors") if name == "nbr" else ()
    args, options = scope.arguments(call, "by_group", *extra)
    if not args:
        raise SpecificationError(f"{name}() needs its lags, as in {name}(1, 2).")
    lags = lag_list([lag for given in args for lag in _listed(given)])
    grouped = flag("by_group", options.get("by_group", groups is not None))
    if grouped and groups is None:
        raise SpecificationError("by_group=True needs groups=, a label for each edge.")
    if name == "own":
        if options.get("by_group") and alpha != "global":
            raise SpecificationError(f"With alpha={alpha!r}, alpha is by edge, not by group.")
        terms = [own_term(lag, alpha) for lag in lags]
    else:
        within = within_group(options.get("neighbors", neighbors), groups)
        hoods = [
            Neighborhood(integer("stage", stage, 1, MAX_STAGE), _role(role), within)
            for stage in _listed(options.get("stage", 1))
            for role in _listed(options.get("role"))
        ]
        if not hoods:
            raise SpecificationError("stage and role cannot be empty lists.")
        terms = [neighbor_term(lag, hood) for lag in lags for hood in hoods]
    return [part for term in terms for part in by_group(term, groups if grouped else None)]


def in_order(terms: Iterable[Term]) -> list[Term]:
    """Order terms as the constructor does, each once: by lag, α first, then β by stage."""

    def place(term: Term) -> tuple[int, ...]:
        hood = term.series
        if not isinstance(hood, Neighborhood):
            return term.lag, 0
        return term.lag, hood.stage, (None, *ROLES).index(hood.role), hood.own_group

    return sorted(dict.fromkeys(terms), key=place)


def read_response(node: Any, scope: Scope) -> tuple[str, tuple[str, ...]]:
    """Return the column on the left-hand side, and the steps of the transform around it."""
    steps: list[str] = []
    while isinstance(node, ast.Call) and len(node.args) == 1 and called(node) != "Q":
        if node.keywords:
            break
        if called(node) in _DIFFERENCES:
            steps.append(str(called(node)))
        else:
            function = scope.constant(node.func)
            known = [step for name, step in _STEPS.items() if function is getattr(np, name)]
            if not known:
                break
            steps += known
        node = node.args[0]
    if isinstance(node, ast.Name) or called(node) == "Q":
        leaves = Resolver(scope, "").expression(node).leaves
        if [leaf.kind for leaf in leaves] == ["Q"]:
            return leaves[0].argument, tuple(steps[::-1])
    raise SpecificationError(
        "The left-hand side must be a column of values, or np.log, np.log1p, np.arcsinh, diff or "
        "seasonal_diff of one, which forecasts undo. Compute anything else as a column first."
    )


def _listed(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


def _role(role: object) -> str | None:
    if isinstance(role, str) and role not in ROLES:
        hint = nearest(role, ROLES) or f" The roles are {', '.join(ROLES)}."
        raise UnknownWordError(f"There is no role {role!r}.{hint}", role)
    return None if role is None else one_of("role", role, ROLES)
