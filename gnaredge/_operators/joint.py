"""Sums over neighbours in a panel whose rows are the edges, then the nodes that have a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._graph.edgelist import EdgeList
from gnaredge._operators.adjacency import (
    ENTRY_BYTES,
    Guard,
    cut,
    keep_entries,
    node_adjacency,
    stack,
)
from gnaredge._operators.node_sets import NodeSets
from gnaredge._operators.sums import ALL, Sparse, Summand, Sums, scatter_add
from gnaredge._tools.types import Bools, Floats, Ints, Rows

# The roles that split the edges at a node: those that leave it, and those that enter it.
FLOWS = ("out", "in")

_BLOCK_LOOKUPS = 100_000


@dataclass(frozen=True, eq=False)
class JointList(EdgeList):
    """The edges of a graph, then a row for each node with a series.

    Such a row runs from its node to a spare last node, so the whole is an edge list too.
    """

    @classmethod
    def of(cls, graph: EdgeList, nodes: Ints) -> "JointList":
        source = np.concatenate([graph.source, nodes])
        target = np.concatenate([graph.target, np.full(len(nodes), graph.n_nodes)])
        return cls(source, target, graph.n_nodes + 1, graph.directed)

    @cached_property
    def graph(self) -> EdgeList:
        """The edges alone."""
        count = int(np.count_nonzero(self.target < self.n_nodes - 1))
        return EdgeList(self.source[:count], self.target[:count], self.n_nodes - 1, self.directed)

    @property
    def nodes(self) -> Ints:
        """The node of each row after the edges."""
        return self.source[len(self.graph) :]


@dataclass(frozen=True, eq=False)
class _Listed:
    """`Sums` by a sparse matrix, or by the product of two whose entries are far fewer."""

    left: Sparse
    right: Sparse | None = None

    def counts(self) -> Floats:
        width = (self.left if self.right is None else self.right).shape[1]
        return self.rows(Summand(np.ones((width, 1))))(ALL).ravel()

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        x = panel[ALL] if self.right is None else self.right @ panel[ALL]
        left = self.left
        data = left.data if scale is None else left.data * scale.repeat(np.diff(left.indptr))

        def rows(chosen: slice) -> Floats:
            # Slicing the arrays copies nothing, unlike slicing the matrix.
            start, stop, _ = chosen.indices(left.shape[0])
            starts = left.indptr[start : stop + 1]
            entries = slice(starts[0], starts[-1])
            parts = data[entries], left.indices[entries], starts - starts[0]
            out: Floats = sparse.csr_array(parts, shape=(stop - start, len(x))) @ x
            return out

        return rows

    def less(self, matrix: Sparse) -> "_Listed":
        """Subtract a matrix from a product."""
        identity = sparse.eye_array(matrix.shape[1], format="csr")
        return _Listed(
            sparse.hstack([self.left, -matrix], format="csr"),
            sparse.vstack([self.right, identity], format="csr"),
        )

    def transposed(self) -> "_Listed":
        if self.right is None:
            return _Listed(sparse.eye_array(self.left.shape[1], format="csr"), self.left.T)
        return _Listed(self.right.T.tocsr(), self.left.T)


@dataclass(frozen=True, eq=False)
class JointSums:
    """`Sums` for edges and for nodes, which read their own kind or, `across`, the other."""

    n_edges: int
    for_edges: Sums
    for_nodes: Sums
    across: bool

    def counts(self) -> Floats:
        return np.concatenate([self.for_edges.counts(), self.for_nodes.counts()])

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        k, kinds = self.n_edges, (slice(self.n_edges), slice(self.n_edges, None))
        edges, nodes = (
            sums.rows(_part(panel, read), None if scale is None else scale[own])
            for sums, own, read in zip(
                (self.for_edges, self.for_nodes),
                kinds,
                kinds[::-1] if self.across else kinds,
                strict=True,
            )
        )

        def rows(chosen: slice) -> Floats:
            start, stop, _ = chosen.indices(len(panel.x))
            if stop <= k:
                return edges(slice(start, stop))
            last = nodes(slice(max(start - k, 0), stop - k))
            return last if start >= k else np.concatenate([edges(slice(start, k)), last])

        return rows


def _part(panel: Summand, rows: slice) -> Summand:
    weight = None if panel.weight is None else panel.weight[rows]
    return Summand(panel.x[rows], weight, panel.fill, panel.count)


def within_sums(rows: JointList, of_edges: Sums, stage: int, guard: Guard) -> JointSums:
    """Return the sums of β: `of_edges` for an edge, and for a node the nodes `stage` hops away."""
    *_, inner, outer = _balls(rows.graph, stage, guard)
    ring = (outer > inner)[rows.nodes][:, rows.nodes]
    return JointSums(len(rows.graph), of_edges, _Listed(_real(ring)), across=False)


def across_sums(rows: JointList, stage: int, role: str | None, guard: Guard) -> JointSums:
    """Return the sums of γ, for stage 0, or of δ."""
    graph, nodes = rows.graph, rows.nodes
    ends = _ends(graph, role)
    if not stage:
        for_edges = _Listed(ends[:, nodes])
        return JointSums(len(graph), for_edges, for_edges.transposed(), across=True)
    balls = _balls(graph, stage, guard)
    reached = _near(graph, ends, balls[stage][:, nodes], guard)
    if stage == 1:
        for_edges = reached.less(ends[:, nodes])
        return JointSums(len(graph), for_edges, for_edges.transposed(), across=True)
    for_edges = _near(graph, ends, (balls[stage] > balls[stage - 1])[:, nodes], guard)
    for_nodes = reached.less(_too_near(graph, ends, balls[stage - 2], nodes, guard))
    return JointSums(len(graph), for_edges, for_nodes.transposed(), across=True)


def _too_near(graph: EdgeList, ends: Sparse, inner: Sparse, nodes: Ints, guard: Guard) -> Sparse:
    """Mark the edges in an earlier stage of every edge at a node (edges × `nodes`).

    Such an edge touches the `inner` ball of the node itself, or those of all its neighbours.
    """
    touches = _product(ends.astype(np.bool_), inner, guard)
    links = _ends(graph, "out").T @ _ends(graph, "in")
    partners = _real((links + links.T)[:, nodes] > 0)
    count = _product(_real(touches), partners, guard)
    every = keep_entries(count, count.data == partners.sum(axis=0)[count.indices])
    return _real(touches[:, nodes] + every.astype(np.bool_))


def _ends(graph: EdgeList, role: str | None = None) -> Sparse:
    """Return the 0/1 incidence matrix (edges × nodes), or its part for one end."""
    ends = {None: [graph.source, graph.target], "out": [graph.source], "in": [graph.target]}[role]
    matrix = scatter_add(ends, graph.n_nodes).T
    if role is None and (graph.source == graph.target).any():
        matrix.sum_duplicates()
        matrix.data[:] = 1.0
    return matrix


def _real(matrix: Sparse) -> Sparse:
    return sparse.csr_array(matrix, dtype=np.float64)


def _product(left: Sparse, right: Sparse, guard: Guard) -> Sparse:
    """Multiply two sparse matrices, unless the result may not fit in memory."""
    most = np.minimum(left.astype(np.float64) @ np.diff(right.indptr), right.shape[1])
    guard(float(most.sum()) * ENTRY_BYTES)
    return left @ right


def _balls(graph: EdgeList, radius: int, guard: Guard) -> list[Sparse]:
    """Mark the nodes within 0, 1, ..., `radius` hops of each node (nodes × nodes)."""
    balls = [sparse.eye_array(graph.n_nodes, dtype=np.bool_, format="csr"), node_adjacency(graph)]
    while len(balls) <= radius:
        balls.append(_product(balls[-1], balls[1], guard))
    return balls


def _near(graph: EdgeList, ends: Sparse, sets: Sparse, guard: Guard) -> _Listed:
    """Return the 0/1 matrix whose row e is the union of the `sets` (rows) at the ends of edge e.

    That is the two sets less their intersection or, where the sets hold most nodes, everything
    less the intersection of their complements.
    """
    n_nodes, width = sets.shape
    if 2 * sets.nnz > n_nodes * width:
        everything = _Listed(_real(np.ones((len(graph), 1))), _real(np.ones((1, width))))
        return everything.less(_common(graph, sparse.csr_array(~sets.toarray()), None, guard))
    proper = graph.source != graph.target  # A loop has one end, so nothing is counted twice.
    return _Listed(ends, _real(sets)).less(_common(graph, sets, proper, guard))


def _common(graph: EdgeList, matrix: Sparse, wanted: Bools | None, guard: Guard) -> Sparse:
    """Intersect the rows at the ends of each `wanted` edge, by looking up the shorter's entries."""
    width, matrix = matrix.shape[1], matrix.sorted_indices()
    sets = NodeSets(matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), width)
    a, b = graph.source, graph.target
    shorter, longer = np.where(sets.sizes[a] <= sets.sizes[b], [a, b], [b, a])

    def block(edges: slice) -> Sparse:
        asked = sets.take(shorter[edges], None if wanted is None else wanted[edges])
        found = asked.keep(sets.holds(longer[edges], asked))
        parts = np.ones(len(found.nodes)), found.nodes, found.starts
        return sparse.csr_array(parts, shape=(len(found), width))

    return stack(map(block, cut(sets.sizes[shorter], _BLOCK_LOOKUPS)), guard)
