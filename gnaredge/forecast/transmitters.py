"""Which nodes transmit: the spillover per unit of a small shock to each node's outflows.

One backward run of the recursion gives, for every edge at once, what its shock adds to all flows
through β. What lands on the node's own outflows is no spillover, and forward runs find that part.
Up to `_RUNS` nodes have a run each. Beyond, nodes of like size share one, with alternating signs,
and each is charged the little that the others send it.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gnaredge._dynamics.draws import Batch, CoefficientDraws
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.terms import Coefficients, per_edge_terms, pooled_terms
from gnaredge._model.fit_state import FitState
from gnaredge._tools.arrays import ratio, reciprocal, slices
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import counted, integer
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Sparse
from gnaredge.errors import EstimationError, InferenceWarning
from gnaredge.forecast import _scaling
from gnaredge.forecast._iterated import final_status
from gnaredge.forecast._noted_frame import NotedFrame
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast._what_if import baseline_of, coefficient_draws, with_last_covariates
from gnaredge.forecast.prediction import summing_matrix
from gnaredge.forecast.scenario import draw_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Transmitters"]

_RUNS, _FEWEST_RUNS, _PATH_CELLS, _NUDGE = 256, 32, 2**19, 1e-5


class Transmitters(NotedFrame):
    """The frame that `transmitters` returns. It prints with a note on what it shows."""

    def _note(self) -> str:
        return "\n".join(self.attrs.get("notes", ()))

    def plot(self, n: int = 20, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the `n` multipliers of the largest size, with their intervals."""
        from gnaredge._plots.coefficients import forest

        table = self.dropna().rename(columns={"multiplier": "estimate"})
        ranks = table["estimate"].abs().rank(method="first", ascending=False)
        interval = f"{100 * (1 - self.attrs['alpha']):g}% interval"
        title = "Spillover per unit of a shock to a node's outflows"
        return forest(table[ranks <= integer("n", n, 1)], ax, interval, title)


@dataclass(frozen=True, eq=False)
class _Shocks:
    """A shock of its whole forecast to each edge, a column on the transformed scale.

    `worth` (periods × edges × 1) values each response in the data's units. `nodes` sums edges, and
    `sizes` are the nodes' outflows.
    """

    shock: Floats
    worth: Floats
    nodes: Sparse
    sizes: Floats

    def effect(self, dynamics: Dynamics, paths: int = 1) -> Floats:
        """Return what each edge's shock adds to all flows, as edges × paths."""
        return np.asarray(self.shock * dynamics.backward(self.worth.repeat(paths, axis=2))[0])

    def through_beta(self, dynamics: Dynamics, paths: int = 1) -> Floats:
        """Return what β adds to the effect of each node's shock, as nodes × paths."""
        alone = self.effect(replace(dynamics, own_lags_only=True), paths)
        return np.asarray(self.nodes @ (self.effect(dynamics, paths) - alone))

    def kept(self, dynamics: Dynamics, most_runs: int) -> Floats:
        """Return the part of that which lands on the node's own edges, as a column."""
        rank, n_nodes = np.argsort(np.argsort(self.sizes, kind="stable")), len(self.sizes)
        live = int(np.count_nonzero(self.sizes))
        rank, count = rank - (n_nodes - live), min(live, most_runs)
        run, sign = rank * count // max(live, 1), 1.0 - 2 * (rank % 2)
        node, edge = self.nodes.nonzero()
        own, alone = np.zeros(n_nodes), self.effect(replace(dynamics, own_lags_only=True))[:, 0]
        for runs in slices(count, _PATH_CELLS // len(self.shock)):
            within = (run[node] >= runs.start) & (run[node] < runs.stop)
            n, e = node[within], edge[within]
            cells = e, run[n] - runs.start
            pattern = np.zeros((len(alone), runs.stop - runs.start))
            np.add.at(pattern, cells, sign[n])
            total = -alone[e] * pattern[cells]
            impulses = [pattern * self.shock, *[None] * (len(self.worth) - 1)]
            for worth, values in zip(self.worth, Recursion(dynamics).run(impulses), strict=True):
                total += worth[e, 0] * values[cells]
            own += np.bincount(n, sign[n] * total, n_nodes)
        return own[:, None]


def transmitters(fit: FitState, steps: object, alpha: float, exog: Any) -> Transmitters:
    """Each node's multiplier, with a 1 − `alpha` interval."""
    data, span = fit.model_data, future_span(fit.model_data, steps)
    n_edges, periods = len(data.edges), span.stop - span.start
    require_memory(
        64 * n_edges * periods, f"{periods:,} periods of {n_edges:,} edges", "Ask for fewer."
    )
    request, notes = with_last_covariates(data, Request(span, exog))
    baseline, draws = baseline_of(fit, request), coefficient_draws(fit)
    nodes, labels = summing_matrix(data.edges, "outflow" if data.edges.network.directed else "node")
    flows, units = np.nan_to_num(baseline.raw[:, :1]), baseline.units
    worth = (baseline.worth(periods).T * ~final_status(fit).dormant)[:, :, None]
    outflows = (nodes @ flows)[:, 0]
    shocks = _Shocks(flows * reciprocal(units), worth, nodes, np.abs(outflows))
    count, dynamics = draw_count(int(fit.final_edges().sum()), alpha), draws.dynamics
    table, shares = np.zeros((3, len(labels))), list(_scaling.shares(dynamics))
    if shares:
        with np.errstate(over="ignore", invalid="ignore"):
            table = _spillovers(shocks, draws, count, alpha) * reciprocal(outflows)
    if not np.isfinite(table).all():
        raise EstimationError("The effects overflow: the model is explosive. Ask for fewer steps.")
    table[1:] = np.sort(table[1:], axis=0)  # A negative outflow swaps the bounds.
    table[:, outflows == 0] = np.nan
    reached = sum(share * np.abs(dynamics.neighbors.transposed(h)(units)) for h, share in shares)
    reach = nodes @ (np.abs(shocks.shock) * reached) * reciprocal(nodes @ np.abs(flows))
    if inflated := int(np.count_nonzero(reach > _scaling.MOST_REACH)):
        notes.append(
            f"The multipliers of {counted(inflated, 'node')} are artefacts of scaling: for their "
            f"size, their edges count up to {reach.max():,.0f} times too much in their neighbours' "
            "means. " + _scaling.cure(data)
        )
        warn(notes[-1], InferenceWarning)
    if mixed := int(np.count_nonzero(2 * np.abs(outflows) < (nodes @ np.abs(flows))[:, 0])):
        notes.append(
            f"The forecast outflows of {counted(mixed, 'node')} have both signs and largely "
            "cancel, so the multiplier says little there. Use scenario with relative=False."
        )
    if np.count_nonzero(outflows) > _RUNS:
        notes.append(
            f"Beyond {_RUNS} nodes the figures are approximate; scenario gives one exactly."
        )
    order = np.argsort(-table[0], kind="stable")
    columns = ["multiplier", "lower", "upper", "outflow"]
    frame = Transmitters(np.vstack([table, outflows]).T[order], labels[order], columns)
    what = f"The spillover in {counted(periods, 'period')}, per unit of a shock in the first."
    if data.transform.lost:
        what += " In a model of differences it lasts, so the multipliers grow with the steps."
    frame.attrs = {"alpha": alpha, "notes": (what, *notes)}
    return frame


def _spillovers(shocks: _Shocks, draws: CoefficientDraws, count: int, alpha: float) -> Floats:
    """Return the spillovers, then their lower and upper bounds, as 3 × nodes.

    Each draw has a backward run. Forward runs would be too slow, so the part that a node keeps is
    linear in the coefficients, plus its share of the curvature of the whole.
    """
    dynamics, point = draws.dynamics, draws.dynamics.coefficients
    centre, directions = np.append(point.per_edge, point.pooled)[:, None], _directions(point)
    runs = max(_RUNS // directions.shape[1], _FEWEST_RUNS)
    whole, kept = shocks.through_beta(dynamics), shocks.kept(dynamics, _RUNS)
    rough = kept if runs >= np.count_nonzero(shocks.sizes) else shocks.kept(dynamics, runs)
    nudged = [
        Batch(point, dynamics.neighbors, values=centre + _NUDGE * d[:, None]) for d in directions.T
    ]
    whole_slopes = np.hstack([shocks.through_beta(each) - whole for each in nudged]) / _NUDGE
    kept_slopes = np.hstack([shocks.kept(each, runs) - rough for each in nudged]) / _NUDGE
    drawn, moves = [], []
    for batch in draws.batches(count, 8 * _PATH_CELLS // shocks.worth.size):
        drawn.append(shocks.through_beta(batch, batch.values.shape[1]) - whole)
        moves.append((directions / directions.sum(axis=0)).T @ (batch.values - centre))
    change = np.hstack(drawn)
    linear, own = (slopes @ np.hstack(moves) for slopes in (whole_slopes, kept_slopes))
    share = ratio(np.vecdot(own, linear), np.vecdot(linear, linear)).clip(0, 1)[:, None]
    change -= own + share * (change - linear)
    bounds = np.quantile(change, [alpha / 2, 1 - alpha / 2], axis=1, method="hazen")
    return np.asarray((whole - kept).T + np.pad(bounds, ((1, 0), (0, 0))))


def _directions(point: Coefficients) -> Floats:
    """Mark the coefficients of each α and β, in the order of a `Batch`, as a column each."""
    own, pooled = per_edge_terms(point.terms), pooled_terms(point.terms)
    lagged = [term for term in point.terms if term.lag]
    by_edge, shared = (
        np.reshape([[t == other for other in lagged] for t in terms], (-1, len(lagged)))
        for terms in (own, [t if t.scope == "global" else None for t in pooled])
    )
    return np.vstack([np.tile(by_edge, (len(point.per_edge), 1)), shared], dtype=np.float64)
