"""The largest model that order selection and the network ACF read their products from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gnaredge._checks import integer
from gnaredge._limits import MAX_LAG, MAX_STAGE
from gnaredge._model.covariates.groups import Groups
from gnaredge._model.model import GNAREdge
from gnaredge._model.problem import Problem
from gnaredge._model.spec import order_terms
from gnaredge._network.neighbors import Neighborhood


def largest_problem(
    df: Any, graph: Any, maxlag: int, maxstage: int, arguments: Mapping[str, Any]
) -> Problem:
    """Return the model with every lag, and every stage up to `maxstage` that some edge has."""
    maxlag = integer("maxlag", maxlag, 1, MAX_LAG)
    maxstage = integer("maxstage", maxstage, 0, MAX_STAGE)
    problem = GNAREdge(df, graph, maxlag, 0, **arguments)._problem
    neighbors, own_group, deepest = problem.neighbors, arguments.get("neighbors") == "group", 0
    while deepest < maxstage and neighbors.sizes(Neighborhood(deepest + 1, None, own_group)).any():
        deepest += 1
    groups = None if neighbors.groups is None else Groups(neighbors.groups, problem.group_labels)
    covariates = [term for term in problem.spec.terms if term.is_covariate]
    terms = (*order_terms(maxlag, deepest, "global", groups, own_group), *covariates)
    return replace(problem, spec=replace(problem.spec, terms=terms))
