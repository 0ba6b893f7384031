"""The labels of a panel whose rows are the edges, then the nodes that have a series."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import is_edge_label, label_index, objects
from gnaredge._operators.joint import JointList
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError


@dataclass(frozen=True, eq=False)
class JointRows(Edges):
    """Edges and nodes as one set of series. `columns` has (source, target) and (node, "") pairs.

    `edges` and `node_columns` keep the labels that the user gave.
    """

    network: JointList
    edges: Edges
    node_columns: pd.Index

    @classmethod
    def of(cls, edges: Edges, nodes: Ints, node_columns: pd.Index) -> "JointRows":
        """Add a row for each of these node numbers."""
        labels, spare = edges.nodes.tolist(), ""
        while spare in labels:
            spare += " "
        network, every = JointList.of(edges.network, nodes), label_index([*labels, spare])
        columns = pd.MultiIndex(
            levels=[every, every],
            codes=[network.source, network.target],
            names=["source", "target"],
            verify_integrity=False,
        )
        return cls(network, every, columns, edges, node_columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return JointRows.of, (self.edges, self.network.nodes, self.node_columns)

    @property
    def edge_rows(self) -> slice:
        return slice(len(self.edges))

    @property
    def node_rows(self) -> slice:
        return slice(len(self.edges), None)

    @cached_property
    def names(self) -> list[str]:
        """A distinct "A->B" for each edge, then each node's name."""
        return self.edges.names + list(map(self.name, range(len(self.edges), len(self))))

    def names_between(self, before: str, after: str) -> NDArray[Any]:
        return np.asarray(before + objects(self.names) + after)

    def name(self, edge: int | np.integer[Any]) -> str:
        if edge < len(self.edges):
            return self.edges.name(edge)
        return self._lookup.texts[int(self.network.source[edge])]

    def locate(self, edge: Any) -> int:
        """Return the row of an edge, or of a node. A number that could be both is the node."""
        if isinstance(edge, tuple) and edge[1:] == (self.nodes[-1],):
            edge = edge[0]
        number = self.edges._node(edge) if isinstance(edge, Hashable) else -1
        if number < 0 and (is_edge_label(edge) or self.edges._position(edge) >= 0):
            return self.edges.locate(edge)
        found = np.flatnonzero(self.network.nodes == self.edges.locate_node(edge))
        if not found.size:
            raise DataError(f"The node {edge!r} has no series. Name a column of node_df.")
        return len(self.edges) + int(found[0])
