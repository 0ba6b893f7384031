"""The figures of a fit: check the arguments, gather the numbers, and hand them to `_plots`.

matplotlib is imported only when a figure is drawn.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._model.fit_state import FitState
from gnaredge._plots.selection import edge_positions, edge_title
from gnaredge._tools.checks import first_five, generator, integer, one_of, significance
from gnaredge._tools.types import Floats, Seed
from gnaredge.diagnostics._residuals import is_all, period_means, residual_series_of
from gnaredge.diagnostics._series_tests import autocorrelations
from gnaredge.diagnostics._worst_fits import misfit
from gnaredge.errors import DataError, InputTypeError, SpecificationError, UnsupportedError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


def plot_diagnostics(
    fit: FitState,
    lags: int | None,
    fig: "FigureBase | None",
    figsize: tuple[float, float] | None,
    edge: Any,
) -> "Figure":
    """Draw the mean residual over time, its histogram, its normal Q-Q plot and its ACF."""
    from gnaredge._plots.residuals import diagnostics

    series = _residual_series(fit, edge)
    last = None if lags is None else integer("lags", lags, 1)
    return diagnostics(series, autocorrelations(residual_series_of(fit, edge), last), fig, figsize)


def plot_fit(fit: FitState, edge: Any, ax: "Axes | None", fig: "FigureBase | None") -> "Figure":
    """Draw actual against fitted values: for some edges over time, or else all as a cloud."""
    from gnaredge._plots import canvas
    from gnaredge._plots.fit import fitted_cloud, fitted_line

    chosen = [] if edge is None else edge_positions(edge, fit.model_data.edges.locate)
    if ax is not None and (fig is not None or len(chosen) > 1):
        raise SpecificationError("ax holds one panel. For several edges, give fig, or neither.")
    panels: list[Axes | None] = [ax]
    if fig is not None or len(chosen) > 1:
        columns = 1 if len(chosen) < 5 else 2
        rows = -(-max(len(chosen), 1) // columns)
        added = canvas.grid(fig, rows, columns, (4 + 5 * columns, 2.6 * rows))[1]
        for spare in added[max(len(chosen), 1) :]:
            spare.remove()
        panels = [*added]
    if chosen:
        for position, panel in zip(chosen, panels, strict=False):
            figure = fitted_line(*_edge_fit(fit, position), panel, _unit(fit))
        return figure
    return fitted_cloud(fit.fitted, fit.responses - fit.fitted, panels[0], _unit(fit))


def plot_resid_by_period(fit: FitState, ax: "Axes | None") -> "Figure":
    """Draw a box for each period's residuals, with whiskers at the 5th and 95th percentiles."""
    from gnaredge._plots.residuals import boxes

    return boxes(fit.frame(fit.residuals), ax)


def plot_resid_vs_fitted(fit: FitState, fig: "FigureBase | None", seed: Seed) -> "Figure":
    """Draw residuals against fitted values, coloured by year, with marginal histograms."""
    from gnaredge._plots.fit import residual_cloud

    fitted, index, unit = fit.fitted, fit.model_data.response_index, _unit(fit)
    return residual_cloud(fitted, fit.residuals, index, fig, unit, generator(seed))


def plot_coefficients(fit: FitState, names: Any, alpha: float, ax: "Axes | None") -> "Figure":
    """Draw coefficients with their 1 − `alpha` intervals, which follow `cov_type`."""
    from gnaredge._plots.coefficients import forest

    shared = _terms_of(fit, "global")
    if names is None and not shared:
        return plot_edge_alpha(fit, None, alpha, ax)
    table, interval = _intervals(fit, shared if names is None else names, alpha)
    return forest(table, ax, f"{interval} ({fit.spec.cov_type})", "Coefficients")


def plot_edge_alpha(fit: FitState, lag: int | None, alpha: float, ax: "Axes | None") -> "Figure":
    """Draw every edge's α at `lag` (by default the first), sorted, with 1 − `alpha` intervals."""
    from gnaredge._plots.coefficients import caterpillar

    term = _edge_alpha_name(fit, lag)
    table, interval = _intervals(fit, _by_edge(fit, term), alpha)
    edges = fit.model_data.edges
    titles = [edge_title(edges, position) for position in range(len(edges))]
    return caterpillar(table.set_axis(titles), ax, interval, term)


def plot_network(
    fit: FitState,
    values: Any,
    kind: str,
    positions: Any,
    ax: "Axes | None",
) -> "Figure":
    """Draw the network with each edge coloured by a value."""
    from gnaredge._plots import network

    edges, kind = fit.model_data.edges, one_of("kind", kind, ("auto", "graph", "matrix"))
    numbers, name = _edge_values(fit, values)
    xy = _node_positions(edges, positions)
    if kind == "matrix" and xy is not None:
        raise SpecificationError("A matrix takes no positions. Use kind='graph'.")
    if kind == "matrix" or (kind == "auto" and xy is None and network.is_dense(edges.network)):
        return network.matrix(edges.network, edges.nodes, numbers, name, ax)
    return network.graph(edges.network, edges.nodes, numbers, name, xy, ax)


def _unit(fit: FitState) -> str:
    """Return what an axis label must add if the values are not in the input's units."""
    return " (transformed)" if fit.spec.transform else ""


def _residual_series(fit: FitState, edge: object) -> pd.Series:
    """Return the mean residual or one edge's, named for a title."""
    if edge is None:
        name, means = period_means(fit)
        return pd.Series(means, fit.model_data.response_index, name=name.capitalize())
    if is_all(edge):
        raise SpecificationError("This figure shows one series. Give one edge, or leave edge out.")
    model_data = fit.model_data
    position = model_data.edges.locate(edge)
    name = f"Residual of {edge_title(model_data.edges, position)}"
    return pd.Series(fit.residuals[position], model_data.response_index, name=name)


def _edge_fit(fit: FitState, position: int) -> tuple[pd.Series, pd.Series]:
    """Return one edge's values, named after it, and its fitted values."""
    model_data = fit.model_data
    name = edge_title(model_data.edges, position)
    actual = pd.Series(fit.responses[position], model_data.response_index, name=name)
    return actual, pd.Series(fit.fitted[position], actual.index, name=name)


def _intervals(fit: FitState, names: Any, alpha: float) -> tuple[pd.DataFrame, str]:
    """Return the estimates and bounds of these parameters, and what to call their interval."""
    if not np.size(names):
        raise SpecificationError(f"names is empty. {fit.name_list()}")
    level, rows = significance(alpha), fit.positions(names)
    figures = np.column_stack([fit.params, fit.conf_int(level)])[rows]
    table = pd.DataFrame(figures, fit.names[rows], ["estimate", "lower", "upper"])
    return table, f"{100 * (1 - level):g}% interval"


def _terms_of(fit: FitState, *scopes: str) -> list[str]:
    """Return the names of the terms of these scopes."""
    return [term.name for term in fit.spec.terms if term.scope in scopes]


def _edge_alpha_name(fit: FitState, lag: object) -> str:
    """Return the name of the per-edge α at `lag`, or at the first lag."""
    own = {
        term.lag: term.name
        for term in fit.spec.terms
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


def _by_edge(fit: FitState, term: str) -> list[str]:
    """Return the names of a per-edge term's parameters, in the order of the edges."""
    return [f"{term}[{edge}]" for edge in fit.model_data.edges.names]


def _edge_values(fit: FitState, values: object) -> tuple[Floats, str]:
    """Return a number for each edge, and its name."""
    if isinstance(values, str):
        name = one_of("values", values, ["rmse", "mean_resid", *_terms_of(fit, "edge", "shrunk")])
        if name not in ("rmse", "mean_resid"):
            return fit.params[fit.positions(_by_edge(fit, name))], name
        _, means, rmse = misfit(fit.residuals)
        return (rmse, "RMSE") if name == "rmse" else (means, "Mean residual")
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values.dtype):
        found = f"dtype {values.dtype}" if isinstance(values, pd.Series) else type(values).__name__
        raise InputTypeError(
            f"values must be a name such as 'rmse', or a Series of numbers by edge; got {found}."
        )
    edges = fit.model_data.edges
    numbers = values.to_numpy(np.float64, na_value=np.nan)[edges.align(values.index, "values")]
    infinite = np.flatnonzero(np.isinf(numbers))
    if len(infinite):
        names = first_five(map(edges.name, infinite), len(infinite))
        raise DataError(f"values is infinite for {names}. Use NaN for an edge without a value.")
    if np.isnan(numbers).all():
        raise DataError("values is missing for every edge. Give at least one number.")
    return numbers, "" if values.name is None else str(values.name)


def _node_positions(edges: Edges, positions: object) -> Floats | None:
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
