"""Diebold and Yilmaz's connectedness between the nodes' totals.

With C the matrix that sums edges into totals, c its rows and Ψ the impulse responses, the share of
total n's forecast-error variance that is due to total m is proportional to
Σ_h (c_n′ Ψ_h Σ c_m)² / c_m′ Σ c_m. That takes one path for each node, from the shock Σ c_m.
"""

from dataclasses import replace

import numpy as np

from gnaredge._dynamics.recursion import Recursion
from gnaredge._model.fit_state import FitState
from gnaredge._tools.arrays import nanmean, reciprocal, slices
from gnaredge._tools.checks import flag, integer, one_of, proportion
from gnaredge._tools.limits import MAX_PERIODS, require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, LimitError
from gnaredge.forecast._noted_frame import NotedFrame
from gnaredge.forecast._past_errors import past_shocks
from gnaredge.forecast.prediction import summing_matrix

__all__ = ["Connectedness"]

_PATH_CELLS = 2**21
_MOST_CELLS = 1e10


class Connectedness(NotedFrame):
    """The frame that `connectedness` returns. It prints with a note on what it shows.

    ``attrs["total"]`` is the network's connectedness: the mean share that nodes receive, in per
    cent. ``attrs["together"]`` is what it would be with every β at zero, from shocks that strike
    together or edges that totals share, and ``attrs["through_beta"]`` is the rest.
    ``attrs["shrinkage"]`` is the weight on uncorrelated innovations.
    """

    def _note(self) -> str:
        if "total" not in self.attrs:
            return "Per cent of forecast-error variance."
        return (
            "Per cent of forecast-error variance; total connectedness {total:.3g}.\n"
            "Shocks that strike together make {together:.3g} of that, and what travels through β "
            "adds {through_beta:.3g}."
        ).format(**self.attrs)


def connectedness(
    fit: FitState, horizon: object, by: object, shrinkage: object, pairwise: object
) -> Connectedness:
    """The generalised variance decomposition of the nodes' totals, in per cent."""
    edges, steps = fit.model_data.edges, integer("horizon", horizon, 1, MAX_PERIODS)
    default = "outflow" if edges.network.directed else "node"
    kind = (
        default
        if by is None
        else one_of("by", by, ("outflow", "inflow", "node", "source", "target"))
    )
    matrix, nodes = summing_matrix(edges, kind)
    dynamics = fit.final_dynamics("forecast")
    matrix.data *= fit.final_edges("forecast")[matrix.indices]
    flag("pairwise", pairwise)
    _check_size(len(nodes), len(edges), steps)
    shocks = past_shocks(fit)
    errors = shocks.values * shocks.observed
    errors /= np.sqrt(np.maximum(shocks.observed.sum(axis=1, keepdims=True), 1))
    totals, variances = matrix @ errors, np.einsum("et,et->e", errors, errors)[:, None]
    weight = _shrinkage(totals) if shrinkage is None else proportion("shrinkage", shrinkage)
    both = np.zeros((2, len(nodes), len(nodes)))
    models = dynamics, replace(dynamics, own_lags_only=True)
    with np.errstate(over="ignore", invalid="ignore"):
        for chosen in slices(len(nodes), _PATH_CELLS // len(edges)):
            members = matrix[chosen].T.toarray()
            shock = (1 - weight) * errors @ totals[chosen].T + weight * variances * members
            shock *= np.sqrt(reciprocal(np.einsum("em,em->m", members, shock)).ravel())
            for shares, model in zip(both, models, strict=True):
                for response in Recursion(model).run([shock, *[None] * (steps - 1)]):
                    shares[:, chosen] += (matrix @ response) ** 2
        whole = both.sum(axis=2, keepdims=True)
    if not np.isfinite(whole[0]).all():
        raise EstimationError(
            "The responses overflow: the model is explosive. Shorten the horizon."
        )
    both *= 100 / np.where(whole > 0, whole, np.nan)
    shares, alone = both
    own = shares.diagonal()
    given, received = np.nansum(shares, axis=0) - np.nan_to_num(own), 100 - own
    if pairwise:
        table = Connectedness(shares, nodes.set_names("to"), nodes.set_names("from"))
    else:
        columns = {"to_others": given, "from_others": received, "net": given - received}
        table = Connectedness(columns, nodes)
    total, together = (float(nanmean(100 - each.diagonal())) for each in (shares, alone))
    table.attrs = {
        "total": total,
        "together": together,
        "through_beta": total - together,
        "shrinkage": weight,
    }
    return table


def _check_size(n_nodes: int, n_edges: int, steps: int) -> None:
    way_out = "Keep fewer nodes, or merge them into groups."
    require_memory(16 * n_nodes**2, f"The shares of {n_nodes:,} nodes in each other", way_out)
    if n_nodes * n_edges * steps > _MOST_CELLS:
        raise LimitError(
            f"Nodes × edges × horizon is {n_nodes * n_edges * steps:.3g}; the limit is "
            f"{_MOST_CELLS:.3g}. {way_out} A shorter horizon also helps."
        )


def _shrinkage(totals: Floats) -> float:
    """Return Schäfer and Strimmer's weight: the share of the squared correlations that is noise.

    Without it, 90 unrelated nodes over 35 periods would seem 70 % connected.
    """
    periods = totals.shape[1]
    unit = totals * np.sqrt(reciprocal(np.einsum("nt,nt->n", totals, totals))).reshape(-1, 1)
    squares = unit**2
    correlations = np.sum((unit.T @ unit) ** 2) - np.sum(squares.sum(axis=1) ** 2)
    products = np.sum(squares.sum(axis=0) ** 2) - np.sum(squares**2)
    if periods < 2 or correlations < 1e-12:
        return 1.0
    return float(np.clip((periods * products - correlations) / (periods - 1) / correlations, 0, 1))
