"""Sums of edges: by node, or over the whole network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.edges import Edges
from gnaredge._operators.sums import Sparse
from gnaredge._tools.checks import one_of
from gnaredge.errors import SpecificationError

_KINDS = ("network", "outflow", "inflow", "node")


@dataclass(frozen=True, eq=False)
class Summation:
    """Row i of the 0/1 `matrix` marks the edges in the total named ``columns[i]``."""

    matrix: Sparse
    columns: pd.Index


def summation(edges: Edges, by: object) -> Summation:
    """Return the totals of one kind. A node without such an edge has none."""
    kind, network = one_of("by", by, _KINDS), edges.network
    members = np.arange(len(edges))
    if kind == "network":
        owners, labels = np.zeros(len(edges), dtype=np.intp), pd.Index(["network"], name="total")
    elif kind == "node":
        second = np.flatnonzero(network.source != network.target)
        owners = np.concatenate([network.source, network.target[second]])
        members, labels = np.concatenate([members, second]), edges.nodes
    elif network.directed:
        owners, labels = network.source if kind == "outflow" else network.target, edges.nodes
    else:
        raise SpecificationError(
            f"The graph is undirected, so a node has no {kind}. Use by='node' for all its edges."
        )
    present, rows = np.unique(owners, return_inverse=True)
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, members)), (len(present), len(edges)))
    columns = labels[present]
    if kind != "network" and columns.nlevels == 1:
        columns = columns.rename("node")
    return Summation(matrix, columns)
