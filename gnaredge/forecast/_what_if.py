"""Set up a scenario or an impulse response from a fit and the user's arguments."""

from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.transforms import Transform
from gnaredge._dynamics.draws import CoefficientDraws
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._model.fit_state import FitState
from gnaredge._model.process_arguments import number, read_shock
from gnaredge._plots.selection import edge_labels, edge_title
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, flag, integer, is_sequence
from gnaredge._tools.limits import MAX_PERIODS, require_memory
from gnaredge._tools.types import Bools
from gnaredge.errors import DataError, SpecificationError
from gnaredge.forecast._iterated import final_origin, final_status, points
from gnaredge.forecast._paths import Baseline, Departure
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast.scenario import Experiment, Scenario


def scenario(
    fit: FitState,
    steps: object,
    change: object,
    source: object,
    target: object,
    edges: object,
    hold: object,
    relative: object,
    exog: Any,
    ended: str = "drop",
) -> Scenario:
    """The effect on the forecast of holding some edges away from it."""
    labelled, size = fit.model_data.edges, number("change", change)
    if flag("relative", relative) and size < -1:
        raise SpecificationError(
            f"change={size:g} would take away more than the whole flow. A fall of 10% is "
            + advise("{change}; for a change in the data's units, add ", change=-0.1)
            + advise("{relative}.", relative=False)
        )
    chosen, name = _chosen_edges(labelled, source, target, edges)
    span = future_span(fit.model_data, steps)
    periods = integer("hold", hold, 1, span.stop - span.start)
    _require_room(len(labelled), span.stop - span.start)
    raw = points(fit, Request(span, exog, ended=ended))
    held = (chosen & ~np.isnan(raw[:, 0]))[:, None]
    if not held.any():
        raise DataError(f"There is no forecast to change for {name}, which ended. Choose others.")
    moves = np.where(held, size * (raw[:, :periods] if relative else np.ones(periods)), 0.0)
    transform = fit.model_data.transform
    dormant = final_status(fit).dormant & ~chosen & (ended == "drop")
    departure = Departure(
        Baseline(raw, transform, final_origin(fit, ended).anchors), held, moves, dormant
    )
    outside = np.flatnonzero((held & ~np.isfinite(departure.shocks)).any(axis=1))
    if outside.size:
        raise DataError(
            f"After change={size:g}, the transform {transform.names} cannot take these edges: "
            f"{first_five(map(labelled.name, outside), outside.size)}. Use a smaller change, or "
            "fit with 'asinh', which takes any value."
        )
    amount = f"{100 * size:+g}%" if relative else f"{size:+,.10g}"
    title = f"A change of {amount} to {name}" + f" for {periods:,} periods" * (periods > 1)
    draws, index = coefficient_draws(fit, ended), span.index(fit.model_data.timeline)
    return Scenario(Experiment(departure, draws.dynamics, draws, labelled, index, title))


def impulse(
    dynamics: Dynamics,
    draws: CoefficientDraws | None,
    edges: Edges,
    edge: object,
    steps: object,
    node: object,
    present: Bools,
) -> Scenario:
    """Return the responses to a shock of 1 on the transformed scale, in steps 0 to `steps`."""
    index = pd.RangeIndex(integer("steps", steps, 0, MAX_PERIODS) + 1, name="step")
    shocked, name = read_shock(edge, node, edges)
    _require_room(len(edges), len(index))
    if not (shocked := shocked & present).any():
        raise DataError(f"There is nothing to shock in {name}, which ended. Choose others.")
    rest = Baseline(np.where(present[:, None], np.zeros(len(index)), np.nan), Transform(), ())
    departure = Departure(rest, shocked[:, None], shocked[:, None].astype(np.float64))
    title = f"A shock of 1 to {name}"
    return Scenario(Experiment(departure, dynamics, draws, edges, index, title, impulse=True))


def coefficient_draws(fit: FitState, ended: str = "drop") -> CoefficientDraws:
    """Return the distribution of α and β that the fit's own intervals use."""
    df = fit.df_resid_inference if fit.spec.use_t else np.inf
    covariance, cov_type = fit.estimates.covariance, fit.estimates.cov_type
    return CoefficientDraws(fit.final_dynamics(ended), covariance, df, cov_type.shared_shocks)


def _require_room(n_edges: int, steps: int) -> None:
    require_memory(
        40 * n_edges * steps, f"{steps:,} periods of {n_edges:,} edges", "Ask for fewer."
    )


def _chosen_edges(known: Edges, source: Any, target: Any, edges: Any) -> tuple[Bools, str]:
    """Mark the edges to change, and name them."""
    if (edges is None) == (source is None and target is None):
        raise SpecificationError(
            advise("Choose the edges to change with {source}, {target} or both, or else with ")
            + advise("{edges}.")
        )
    network = known.network
    if edges is not None:
        chosen = np.zeros(len(known), dtype=bool)
        chosen[[known.locate(edge) for edge in edge_labels(edges)]] = True
        name = f"{chosen.sum():,} edges"
    else:
        (starts, first), (ends, second) = _nodes(known, source), _nodes(known, target)
        chosen = starts[network.source] & ends[network.target]
        if network.directed:
            name = "the edges" + f" from {first}" * bool(first) + f" to {second}" * bool(second)
        else:
            chosen |= starts[network.target] & ends[network.source]
            name = f"the edges of {first or second}" + f" with {second}" * bool(first and second)
        if isinstance(known, JointRows):
            chosen[known.node_rows] = False
    if not chosen.any():
        raise DataError(f"There is nothing to change among {name}. Choose one edge or more.")
    return chosen, edge_title(known, int(chosen.argmax())) if chosen.sum() == 1 else name


def _nodes(edges: Edges, nodes: Any) -> tuple[Bools, str]:
    """Mark one node, a list of nodes, or all for None; and name them."""
    marked = np.full(len(edges.nodes), nodes is None)
    if nodes is None:
        return marked, ""
    single = not is_sequence(nodes) or (isinstance(nodes, tuple) and nodes in edges.nodes.tolist())
    marked[[edges.locate_node(node) for node in ([nodes] if single else nodes)]] = True
    return marked, first_five(edges.nodes[marked], int(marked.sum())) or "no node"
