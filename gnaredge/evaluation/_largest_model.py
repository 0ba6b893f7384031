"""The largest model that order selection and the network ACF read their products from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gnaredge._design.groups import Groups
from gnaredge._design.model_data import ModelData
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.checks import integer
from gnaredge._tools.limits import MAX_LAG, MAX_STAGE
from gnaredge.model import GNAREdge


def largest_model_data(
    df: Any, graph: Any, maxlag: int, maxstage: int, arguments: Mapping[str, Any]
) -> ModelData:
    """Return the model with every lag, and every stage up to `maxstage` that some edge has."""
    maxlag = integer("maxlag", maxlag, 1, MAX_LAG)
    maxstage = integer("maxstage", maxstage, 0, MAX_STAGE)
    model_data = GNAREdge(df, graph, maxlag, 0, **arguments)._model_data
    neighbors, own_group, deepest = model_data.neighbors, arguments.get("neighbors") == "group", 0
    while deepest < maxstage and neighbors.sizes(Neighborhood(deepest + 1, None, own_group)).any():
        deepest += 1
    groups = None if neighbors.groups is None else Groups(neighbors.groups, model_data.group_labels)
    covariates = [term for term in model_data.spec.terms if term.is_covariate]
    spec = replace(model_data.spec, stages=(deepest,) * maxlag)
    return replace(model_data, spec=spec.with_terms([*spec.network_terms(groups), *covariates]))
