"""A graph as two arrays of node numbers."""

from dataclasses import dataclass

from gnaredge._tools.types import Ints


@dataclass(frozen=True, eq=False)
class EdgeList:
    """Edge e runs from node ``source[e]`` to node ``target[e]``; no edge is repeated.

    Nodes are numbered from 0 to ``n_nodes - 1``. Some may have no edge.
    """

    source: Ints
    target: Ints
    n_nodes: int
    directed: bool = True

    def __len__(self) -> int:
        return len(self.source)
