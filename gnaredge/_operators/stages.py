"""Questions about the stages of a graph that need no data."""

import numpy as np

from gnaredge._graph.edgelist import EdgeList
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.types import Ints


def stage_sizes(edges: EdgeList, stage: int) -> Ints:
    """Return the number of edges in this stage of each edge."""
    return Neighbors(edges).sizes(Neighborhood(stage))


def stage_members(edges: EdgeList, edge: int, stage: int) -> Ints:
    """Return the edges in this stage of one edge, in increasing order."""
    reached = np.zeros(edges.n_nodes, np.bool_)
    seen = np.zeros(len(edges), np.bool_)
    members = np.array([edge], np.intp)
    for _ in range(Neighborhood(stage).stage):
        seen[members] = reached[edges.source[members]] = reached[edges.target[members]] = True
        members = np.flatnonzero((reached[edges.source] | reached[edges.target]) & ~seen)
    return members
