"""The arguments of the plot methods, checked and turned into what the figures take."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gnaredge._checks import first_five, integer, one_of, significance
from gnaredge._data.edges import Edges
from gnaredge._model.diagnostics.subject import is_all
from gnaredge._model.diagnostics.worst import misfit
from gnaredge._types import Floats
from gnaredge.errors import DataError, InputTypeError, SpecificationError, UnsupportedError

if TYPE_CHECKING:
    from gnaredge._model.results.inference import Inference


def unit(results: "Inference") -> str:
    """Return what an axis label must add if the values are not in the input's units."""
    return " (transformed)" if results._problem.spec.transform else ""


def residual_series(results: "Inference", edge: object) -> pd.Series:
    """Return the mean residual or one edge's, named for a title."""
    if edge is None:
        return results.mean_resid.rename("Mean residual")
    if is_all(edge):
        raise SpecificationError("This figure shows one series. Give one edge, or leave edge out.")
    problem = results._problem
    position = problem.edges.locate(edge)
    name = f"Residual of {problem.edges.name(position)}"
    return pd.Series(results._residuals[position], problem.response_index, name=name)


def responses(results: "Inference") -> Floats:
    """Return what the model explains, as (edges, response periods)."""
    return results._problem.sample.values[:, results._problem.spec.hold_back :]


def edge_fit(results: "Inference", edge: object) -> tuple[pd.Series, pd.Series]:
    """Return one edge's values, named after it, and its fitted values."""
    problem = results._problem
    position = problem.edges.locate(edge)
    name = problem.edges.name(position)
    actual = pd.Series(responses(results)[position], problem.response_index, name=name)
    return actual, actual - results._residuals[position]


def intervals(results: "Inference", names: Any, alpha: float) -> tuple[pd.DataFrame, str]:
    """Return the estimates and bounds of these parameters, and what to call their interval."""
    if not np.size(names):
        raise SpecificationError(f"names is empty. {results._name_list()}")
    level, rows = significance(alpha), results._positions(names)
    estimates = results.params.iloc[rows]
    half = results._distribution.isf(level / 2) * results._errors[rows]
    columns = {"estimate": estimates, "lower": estimates - half, "upper": estimates + half}
    return pd.DataFrame(columns), f"{100 * (1 - level):g}% interval"


def terms_of(results: "Inference", *scopes: str) -> list[str]:
    """Return the names of the terms of these scopes."""
    return [term.name for term in results._problem.spec.terms if term.scope in scopes]


def edge_alpha_name(results: "Inference", lag: object) -> str:
    """Return the name of the per-edge α at `lag`, or at the first lag."""
    own = {
        term.lag: term.name
        for term in results._problem.spec.terms
        if term.series is None and term.scope != "global"
    }
    if not own:
        raise UnsupportedError(
            "The edges of this model share their alpha. Use plot_coefficients(), or build the "
            "model with alpha='edge' or 'shrunk'."
        )
    chosen = min(own) if lag is None else integer("lag", lag, 1)
    if chosen not in own:
        raise SpecificationError(f"lag must be one of {first_five(own, len(own))}; got {chosen}.")
    return own[chosen]


def by_edge(results: "Inference", term: str) -> list[str]:
    """Return the names of a per-edge term's parameters, in the order of the edges."""
    return [f"{term}[{edge}]" for edge in results._problem.edges.names]


def edge_values(results: "Inference", values: object) -> tuple[Floats, str]:
    """Return a number for each edge, and its name."""
    if isinstance(values, str):
        name = one_of(
            "values", values, ["rmse", "mean_resid", *terms_of(results, "edge", "shrunk")]
        )
        if name not in ("rmse", "mean_resid"):
            return results.params.to_numpy()[results._positions(by_edge(results, name))], name
        _, means, rmse = misfit(results._residuals)
        return (rmse, "RMSE") if name == "rmse" else (means, "Mean residual")
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values.dtype):
        found = f"dtype {values.dtype}" if isinstance(values, pd.Series) else type(values).__name__
        raise InputTypeError(
            f"values must be a name such as 'rmse', or a Series of numbers by edge; got {found}."
        )
    edges = results._problem.edges
    numbers = values.to_numpy(np.float64, na_value=np.nan)[edges.align(values.index, "values")]
    infinite = np.flatnonzero(np.isinf(numbers))
    if len(infinite):
        names = first_five(map(edges.name, infinite), len(infinite))
        raise DataError(f"values is infinite for {names}. Use NaN for an edge without a value.")
    if np.isnan(numbers).all():
        raise DataError("values is missing for every edge. Give at least one number.")
    return numbers, "" if values.name is None else str(values.name)


def node_positions(edges: Edges, positions: object) -> Floats | None:
    """Return (x, y) for each node. Positions of other nodes are ignored."""
    if positions is None:
        return None
    if isinstance(positions, pd.DataFrame):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if not isinstance(positions, Mapping):
        raise InputTypeError(
            "positions must be a dict from node to (x, y), or a frame with a row per node; got "
            f"{type(positions).__name__}."
        )
    absent = [repr(node) for node in edges.nodes.tolist() if node not in positions]
    if absent:
        raise DataError(f"positions lacks the nodes {first_five(absent, len(absent))}. Add them.")
    return np.array([_point(node, positions[node]) for node in edges.nodes.tolist()])


def _point(node: object, given: Any) -> Floats:
    try:
        point = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (2,) or not np.isfinite(point).all():
        raise DataError(f"The position of {node!r} must be two numbers, (x, y); got {given!r}.")
    return point
