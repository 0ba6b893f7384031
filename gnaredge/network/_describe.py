"""Describe a network, and list the neighbors of an edge."""

from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import edges_of
from gnaredge._operators import topology
from gnaredge._operators.adjacency import stage_of_edge
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.advice import python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import generator, integer
from gnaredge._tools.limits import MAX_STAGE
from gnaredge._tools.types import Seed
from gnaredge.errors import DataWarning, LimitError

_MOST_DRAWS = 10
# Nodes × edges over all the random graphs. A large graph varies little, so one draw is enough.
_DRAW_WORK = 20_000_000


def network_summary(
    data: object, *, stages: int = 2, directed: bool | None = None, seed: Seed = 0
) -> pd.DataFrame:
    """Measure a network, beside a random graph of the same size.

    Parameters
    ----------
    data : pandas.DataFrame, igraph.Graph, networkx graph or list of pairs
        A frame whose columns are edges, or a graph.
    stages : int, default 2
        Report the mean number of neighbors at each stage up to this one.
    directed : bool, optional
        As in `GNAREdge`.
    seed : int or numpy.random.Generator, default 0
        Source of the random graphs.

    Returns
    -------
    pandas.DataFrame
        The column ``network`` measures the input. ``random`` is the mean over up to ten random
        graphs with as many nodes, one-way links, two-way links and self-loops. The rows are:

        - ``nodes``, ``edges``, ``self_loops``;
        - ``density`` and ``reciprocity``, self-loops left out;
        - ``components`` and the nodes in the ``largest_component``, directions ignored;
        - ``diameter`` and ``mean_path``, along the directions, over pairs that have a path;
        - ``sampled_sources``, only when nodes × edges passes about 200 million: paths were measured
          from this many random nodes, so the diameter is a lower bound;
        - ``clustering``, the mean local coefficient of nodes with two neighbors or more,
          directions ignored;
        - ``stage_1``, ``stage_2``, ...: the mean number of neighbors of an edge.

    Examples
    --------
    >>> import gnaredge
    >>> summary = gnaredge.network_summary([("A", "B"), ("B", "C"), ("C", "D")])
    >>> summary.loc["diameter", "network"]
    3
    """
    depth, rng = integer("stages", stages, 0, MAX_STAGE), generator(seed)
    network, _ = edges_of(data, directed=directed).canonical()
    n_draws = min(_MOST_DRAWS, max(1, _DRAW_WORK // (network.n_nodes * len(network))))
    own = _measures(network, depth, rng, "the network")
    drawn = [
        _measures(topology.random_like(network, rng), depth, rng, "a random graph")
        for _ in range(n_draws)
    ]
    means = pd.DataFrame(drawn, dtype=float).mean()
    # Objects, so that counts print as integers.
    random = {name: _int_if_count(float(means[name]), own[name]) for name in own}
    return pd.DataFrame(
        {"network": pd.Series(own, dtype=object), "random": pd.Series(random, dtype=object)}
    )


def edge_neighbors(
    graph: object, edge: object, stage: int = 1, *, directed: bool | None = None
) -> pd.Index:
    """List the edges in one stage of an edge's neighbors.

    Stage 1 is every other edge that touches either end. An edge is in stage r when the nearest
    ends of the two are r − 1 hops apart, directions ignored.

    Parameters
    ----------
    graph : pandas.DataFrame, igraph.Graph, networkx graph or list of pairs
        A frame whose columns are edges, or a graph.
    edge : tuple or str
        A (source, target) pair or ``"A->B"``.
    stage : int, default 1
        The stage to list.
    directed : bool, optional
        As in `GNAREdge`.

    Returns
    -------
    pandas.Index
        A frame's own column labels, so that ``df[neighbors]`` selects them; for a graph,
        (source, target) pairs. They are in the input's order.

    Examples
    --------
    >>> import gnaredge
    >>> path = [("A", "B"), ("B", "C"), ("C", "D")]
    >>> gnaredge.edge_neighbors(path, "A->B", stage=2).tolist()
    [('C', 'D')]
    """
    depth = integer("stage", stage, 1, MAX_STAGE)
    edges = edges_of(graph, directed=directed)
    return edges.columns[stage_of_edge(edges.network, edges.locate(edge), depth)]


def _measures(
    network: EdgeList, depth: int, rng: np.random.Generator, what: str
) -> dict[str, float]:
    found = topology.measures(network, rng)
    found |= {f"stage_{stage}": np.nan for stage in range(1, depth + 1)}
    for stage in range(1, depth + 1):
        try:
            found[f"stage_{stage}"] = float(Neighbors(network).sizes(Neighborhood(stage)).mean())
        except LimitError:
            warn(
                f"Stage {stage} of {what} is too large to measure, so its size is NaN."
                + python(f" Pass stages={stage - 1} to leave it out."),
                DataWarning,
            )
            break
    return found


def _int_if_count(mean: float, own: Any) -> float:
    return int(mean) if isinstance(own, int) and mean.is_integer() else mean
