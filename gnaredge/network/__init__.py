"""Describe a network, rank and group its edges, and keep a subset of them."""

from gnaredge.network._describe import edge_neighbors, network_summary
from gnaredge.network._groups import find_groups
from gnaredge.network._leadlag import leadlag_matrix, leadlag_scores
from gnaredge.network._sparsify import drop_sparse, sparsify

__all__ = [
    "drop_sparse",
    "edge_neighbors",
    "find_groups",
    "leadlag_matrix",
    "leadlag_scores",
    "network_summary",
    "sparsify",
]
