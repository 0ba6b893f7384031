"""The GNAR-ex model."""

from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from gnaredge._data.joint import JointRows
from gnaredge._data.weights import resolve_weights
from gnaredge._model.fit_state import FitState
from gnaredge._model.model_data import prepare
from gnaredge._model.regressors import read_regressors
from gnaredge._model.specification import covariate_terms, specify
from gnaredge._operators.weights import Weights
from gnaredge._tools.checks import flag
from gnaredge.errors import UnsupportedError
from gnaredge.model import GNAREdge
from gnaredge.nodes._terms import equations, joint_terms
from gnaredge.nodes.frames import EdgesAndNodes, joint_panel, split
from gnaredge.nodes.results import GNARExResults, rows_of

__all__ = ["GNAREx"]


class GNAREx(GNAREdge):
    """A network autoregression for series on the edges and on the nodes of a graph.

    At each lag, a series depends on its own past (α) and on these means::

                      for the edge i → j                  for the node i
        β, stage r    its stage r edges                   the nodes r hops away
        γ             the nodes i and j                   the edges that touch i
        δ, stage r    the other nodes r hops from i or j  the other stage r edges of those

    A mean is over the members that are observed, and is 0 if there is none. With a constant or
    effects, absent members stand at their usual level instead, as in `GNAREdge`.

    Parameters
    ----------
    endog_df : DataFrame or ndarray
        One row per period and one column per edge, as in `GNAREdge`.
    node_df : DataFrame
        One row per period and one column per node, both matched by label. A node without a
        column, or with an empty one, has no series. A period without a row is missing.
    graph, lags, stages
        As in `GNAREdge`. `stages` is the depth of β and of δ.
    shared : bool
        Whether edges and nodes have the same coefficients, as in the paper, or each their own.
    nowcast : bool
        Whether the nodes' equation also has γ and δ at lag 0, with the stages of the first lag.
        `GNARExResults.nowcast` then estimates the nodes from the edges of the same period.
    split_flows : bool
        Whether γ is split into "out" (a node's outflows, an edge's source) and "in" (a node's
        inflows, an edge's target).
    weights : Series, optional
        Edge sizes, which weight every mean over edges. With them, a mean of growth rates is close
        to the growth of the total.
    alpha, edge_effects, transform
        As in `GNAREdge`, with each node treated as an edge is.
    time_effects : bool
        Whether to absorb an effect for each period, which edges and nodes share. Not with
        `nowcast`.
    directed, trend, seasonal, workdays, period, hold_back, missing
        As in `GNAREdge`.

    References
    ----------
    The model is GNAR-ex, of Mantziou and others (arXiv:2411.02029).

    Examples
    --------
    >>> from gnaredge import GNAREx, datasets
    >>> routes, airports = datasets.load_flights(), datasets.load_airports()
    >>> res = GNAREx(routes, airports, transform=("center", "scale")).fit()
    >>> list(res.params.index)
    ['alpha.L1', 'beta.L1.S1', 'gamma.L1', 'delta.L1.S1']
    """

    def __init__(
        self,
        endog_df: Any,
        node_df: Any,
        graph: Any = None,
        lags: int | Sequence[int] = 1,
        stages: int | Sequence[int] = 1,
        *,
        shared: bool = True,
        nowcast: bool = False,
        split_flows: bool = False,
        alpha: Literal["global", "edge", "shrunk"] = "global",
        directed: bool | None = None,
        weights: Any = None,
        trend: Literal["n", "c", "t", "ct", "ctt"] = "n",
        seasonal: bool = False,
        workdays: bool | Sequence[Any] = False,
        edge_effects: bool = False,
        time_effects: bool = False,
        transform: str | Sequence[str] | None = None,
        period: int | None = None,
        hold_back: int | None = None,
        missing: Literal["drop", "raise"] = "drop",
    ) -> None:
        given = {"shared": shared, "nowcast": nowcast, "split_flows": split_flows}
        options = {name: flag(name, value) for name, value in given.items()}
        spec = specify(lags, stages, alpha=alpha, edge_effects=edge_effects, hold_back=hold_back)
        spec = spec.updated(trend=trend, seasonal=seasonal, workdays=workdays, period=period)
        spec = spec.updated(transform=transform, missing=missing)
        spec = spec.updated(time_effects=flag("time_effects", time_effects))
        panel = joint_panel(endog_df, node_df, graph, directed)
        rows = panel.edges
        assert isinstance(rows, JointRows)
        names, regressors = read_regressors(panel, panel.timeline.index, spec, None)
        terms = joint_terms(spec, rows, covariate_terms(names, spec.edge_effects), **options)
        sizes = _sizes(weights, rows)
        self._attach(prepare(panel, spec.with_terms(terms), sizes, regressors, equations(rows)))

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a formula describes the edges alone."""
        raise UnsupportedError(
            "GNAREx takes no formula. Pass a frame of edges and one of nodes; read_flows and "
            "DataFrame.pivot make them from long tables."
        )

    @property
    def graph(self) -> Any:
        """A new `igraph.Graph` whose edge e is column e, with the nodes' labels as names."""
        return rows_of(self._model_data).edges.to_igraph()

    def fit(self, *args: Any, **options: Any) -> GNARExResults:
        """Estimate both equations in one regression. The arguments are those of `GNAREdge.fit`.

        Examples
        --------
        >>> from gnaredge import GNAREx, datasets
        >>> model = GNAREx(datasets.load_flights(), datasets.load_airports(), transform="center")
        >>> model.fit(cov_type="jackknife").df_resid_inference
        179
        """
        return GNARExResults(self, super().fit(*args, **options)._fit)

    def predict(self, *args: Any, **kwargs: Any) -> EdgesAndNodes:
        """Predict the edges and the nodes with any `params`, as `GNAREdge.predict` does."""
        return split(rows_of(self._model_data), super().predict(*args, **kwargs))


def _sizes(weights: object, rows: JointRows) -> Weights | None:
    """Extend the edges' sizes to the nodes, which all count alike."""
    if weights is None:
        return None
    if isinstance(weights, str | pd.DataFrame) or getattr(weights, "ndim", 1) != 1:
        read = None
    else:
        read = resolve_weights(weights, rows.edges, np.empty(0))
    if read is None or read.kind != "sizes":
        raise UnsupportedError(
            "GNAREx weights by edge sizes only. Pass a Series by edge, such as endog_df.mean()."
        )
    nodes = np.full(len(rows.node_columns), read.values.max())
    return Weights("sizes", np.concatenate([read.values, nodes]))


def joint_results_of(fit: FitState) -> GNARExResults:
    """Wrap a joint fit, such as one from a saved file, in a model and its results."""
    return GNARExResults(GNAREx._of(fit.model_data), fit)
