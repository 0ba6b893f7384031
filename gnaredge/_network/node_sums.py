"""Stage 1 and its roles, from the sums of the edges at each node."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gnaredge._network import sums
from gnaredge._network.edgelist import EdgeList
from gnaredge._network.sums import Sparse, Summand, index_type, slices
from gnaredge._types import Bools, Floats, Ints, Rows

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class _Terms:
    """A sparse matrix with the same few terms in every row, so that it needs no sorting."""

    index: NDArray[Any]
    factor: NDArray[np.int8]
    n_columns: int

    @classmethod
    def of(cls, n_columns: int, *terms: tuple[Ints, Any]) -> "_Terms":
        shape = len(terms[0][0]), len(terms)
        index = np.empty(shape, index_type(max(n_columns, 2 * shape[0])))
        factor = np.empty(shape, np.int8)
        for place, (column, value) in enumerate(terms):
            index[:, place], factor[:, place] = column, value
        return cls(index, factor, n_columns)

    def _arrays(self, rows: slice, scale: Floats | None) -> tuple[NDArray[Any], ...]:
        index = self.index[rows]
        data = self.factor[rows].ravel().astype(np.float64)
        if scale is not None:
            data *= scale[rows].repeat(index.shape[1])
        starts = np.arange(0, index.size + 1, index.shape[1], dtype=index.dtype)
        return data, index.ravel(), starts

    def matrix(self, rows: slice = _ALL, scale: Floats | None = None) -> Sparse:
        arrays = self._arrays(rows, scale)
        return sparse.csr_array(arrays, shape=(len(arrays[2]) - 1, self.n_columns))

    def transpose(self, rows: slice = _ALL) -> Sparse:
        arrays = self._arrays(rows, None)
        return sparse.csc_array(arrays, shape=(self.n_columns, len(arrays[2]) - 1))


@dataclass(frozen=True, eq=False)
class NodeSums:
    """M = reads · feeds' + fixes.

    Each edge feeds the totals at its nodes and reads some of them back. The fixes take out what
    those totals hold too much of: the edge itself and its reverse.
    """

    feeds: _Terms
    reads: _Terms
    fixes: _Terms
    _kept: dict[Any, Any] = field(default_factory=dict)

    def counts(self) -> Floats:
        return self.rows(Summand(np.ones((len(self.feeds.index), 1))))(_ALL)[:, 0]

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        totals = self._totals(panel)

        def rows(edges: slice) -> Floats:
            out: Floats = self.reads.matrix(edges) @ totals
            index, factor = self.fixes.index[edges], self.fixes.factor[edges]
            for place in range(index.shape[1]):
                out += panel[index[:, place]] * factor[:, place, None]
            if scale is not None:
                out *= scale[edges, None]
            return out

        return rows

    def transposed(self, x: Floats) -> Floats:
        out: Floats = self.feeds.matrix() @ (self.reads.transpose() @ x)
        out += self.fixes.transpose() @ x
        return out

    def _totals(self, panel: Summand) -> Floats:
        n_edges, width = panel.x.shape
        totals: Floats
        if panel.is_stored:
            totals = self.feeds.transpose() @ panel.x
            return totals
        # Each block costs a pass over the totals, so blocks grow with the number of nodes.
        step = max(sums.CACHE_CELLS // max(width, 1), min(8 * self.feeds.n_columns, n_edges // 8))
        totals = np.zeros((self.feeds.n_columns, width))
        for block in slices(n_edges, step):
            totals += self.feeds.transpose(block) @ panel[block]
        return totals


def node_sums(edges: EdgeList, role: str | None, groups: Ints | None) -> NodeSums:
    """Build stage 1, or one role in it, within each edge's own group if `groups` is given."""
    if groups is not None:
        edges = _split_nodes(edges, groups)
    a, b, n, k = edges.source, edges.target, edges.n_nodes, len(edges)
    own, proper = np.arange(k), a != b
    other = reverse_edges(edges)
    minus_other = _minus(other != own)
    if role is None:
        ends = _Terms.of(n, (a, 1), (b, proper))
        fixes = _Terms.of(k, (own, _minus(proper) - 1), (other, minus_other))
        return NodeSums(ends, ends, fixes)
    # A loop leaves its node, and "out" roles come first, so it never counts as entering.
    leaving, entering = (a, 1), (b, proper)
    feed, read, fix = {
        "reverse": ((a, 0), (a, 0), (other, -minus_other)),
        "out_source": (leaving, (a, 1), (own, -1)),
        "in_source": (entering, (a, 1), (other, minus_other)),
        "out_target": (leaving, (b, proper), (other, minus_other)),
        "in_target": (entering, (b, proper), (own, _minus(proper))),
    }[role]
    return NodeSums(_Terms.of(n, feed), _Terms.of(n, read), _Terms.of(k, fix))


def reverse_edges(edges: EdgeList) -> Ints:
    """Return the reverse of each edge, or the edge itself if it has none."""
    a, b, n = edges.source, edges.target, edges.n_nodes
    other = np.arange(len(edges))
    if not edges.directed:
        return other
    if n * n <= 8 * len(edges):
        table = np.empty(n * n, np.intp)
        backward = b * n + a
        table[backward] = other
        table[a * n + b] = other
        return table[backward]
    key = np.minimum(a, b).astype(np.int64) * n + np.maximum(a, b)
    order = np.argsort(key)
    key = key[order]
    twins = np.flatnonzero(key[1:] == key[:-1])
    first, second = order[twins], order[twins + 1]
    other[first], other[second] = second, first
    return other


def _minus(mask: Bools) -> NDArray[np.int8]:
    return -mask.view(np.int8)


def _split_nodes(edges: EdgeList, groups: Ints) -> EdgeList:
    """Give each group its own copy of the nodes, so that only its own edges touch."""
    offset = np.unique(groups, return_inverse=True)[1] * edges.n_nodes
    ends = np.concatenate([edges.source + offset, edges.target + offset])
    used, ends = np.unique(ends, return_inverse=True)
    return EdgeList(ends[: len(edges)], ends[len(edges) :], len(used), edges.directed)
