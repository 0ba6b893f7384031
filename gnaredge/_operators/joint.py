"""Means over neighbours in a panel whose rows are the edges, then the nodes that have a series."""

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
from gnaredge._operators.means import Mean
from gnaredge._operators.node_sets import NodeSets
from gnaredge._operators.sums import ALL, Sparse, Summand, Sums, index_type, scatter_add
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

    @cached_property
    def adjacency(self) -> Sparse:
        """The nodes at most one hop from each node."""
        return node_adjacency(self.graph)

    @property
    def nodes(self) -> Ints:
        """The node of each row after the edges."""
        return self.source[len(self.graph) :]


@dataclass(frozen=True, eq=False)
class _Listed:
    """`Sums` by the product of two sparse matrices, which has far more entries than they do."""

    left: Sparse
    right: Sparse

    def counts(self) -> Floats:
        counts: Floats = self.left @ (self.right @ np.ones(self.right.shape[1]))
        return counts

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        left, x = self.left, self.right @ panel[ALL]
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
        return _Listed(self.right.T.tocsr(), self.left.T)


class JointMean:
    """A `Mean` for the edges and one for the nodes. With `across`, each reads the other kind."""

    def __init__(
        self, n_edges: int, sums: tuple[Sums, Sums], across: bool, sizes: Floats | None
    ) -> None:
        kinds = slice(n_edges), slice(n_edges, None)
        self._n_edges = n_edges
        self._parts = [
            (Mean(each, None if sizes is None else sizes[read]), read)
            for each, read in zip(sums, kinds[::-1] if across else kinds, strict=True)
        ]
        self.counts = np.concatenate([mean.counts for mean, _ in self._parts])

    def rows(self, x: Floats, has_missing: bool) -> Rows:
        # Gaps are often in the nodes alone, and means of the edges are then the quicker kind.
        edges, nodes = (
            mean.rows(x[read], has_missing and bool(np.isnan(x[read].min(initial=0.0))))
            for mean, read in self._parts
        )

        def rows(chosen: slice) -> Floats:
            (start, stop, _), k = chosen.indices(len(x)), self._n_edges
            if stop <= k:
                return edges(slice(start, stop))
            last = nodes(slice(max(start - k, 0), stop - k))
            return last if start >= k else np.concatenate([edges(slice(start, k)), last])

        return rows


def ring_sums(rows: JointList, stage: int, guard: Guard) -> Sums:
    """Return the sums over the nodes `stage` hops from each node."""
    inner, outer = _balls(rows, stage, guard)[stage - 1 : stage + 1]
    return _Listed(_real((outer > inner)[rows.nodes]), _selves(rows))


def across_sums(rows: JointList, stage: int, role: str | None, guard: Guard) -> tuple[Sums, Sums]:
    """Return the sums over the nodes near each edge, and over the edges near each node."""
    graph, nodes = rows.graph, rows.nodes
    ends = _ends(graph, role)
    balls = _balls(rows, stage, guard)
    selves = _selves(rows)
    if stage < 2:
        for_edges = _Listed(ends, selves)
        if stage:
            for_edges = _near(graph, ends, (balls[1] > balls[0])[:, nodes], guard, selves)
        return for_edges, for_edges.transposed()
    nothing = sparse.csr_array(selves.shape)
    for_edges = _near(graph, ends, (balls[stage] > balls[stage - 1])[:, nodes], guard, nothing)
    reached = _near(graph, ends, balls[stage][:, nodes], guard, nothing)
    too_near = _too_near(graph, ends, balls[stage - 2], nodes, guard)
    return for_edges, reached.less(too_near).transposed()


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


def _selves(rows: JointList) -> Sparse:
    """Return the 0/1 matrix that gives each node its own series, if it has one."""
    return scatter_add([rows.nodes], rows.graph.n_nodes).tocsr()


def _real(matrix: Sparse) -> Sparse:
    return sparse.csr_array(matrix, dtype=np.float64)


def _product(left: Sparse, right: Sparse, guard: Guard) -> Sparse:
    """Multiply two sparse matrices, unless the result may not fit in memory."""
    most = np.minimum(left.astype(np.float64) @ np.diff(right.indptr), right.shape[1])
    guard(float(most.sum()) * ENTRY_BYTES)
    return left @ right


def _balls(rows: JointList, radius: int, guard: Guard) -> list[Sparse]:
    """Mark the nodes within 0, 1, ... hops of each node (nodes × nodes), at least to `radius`."""
    balls = [sparse.eye_array(rows.graph.n_nodes, dtype=np.bool_, format="csr"), rows.adjacency]
    while len(balls) <= radius:
        balls.append(_product(balls[-1], balls[1], guard))
    return balls


def _near(graph: EdgeList, ends: Sparse, sets: Sparse, guard: Guard, selves: Sparse) -> _Listed:
    """Return the 0/1 matrix whose row e is the union of the `sets` (rows) at the ends of edge e.

    That is the two sets less their intersection or, where the sets hold most nodes, everything
    less the intersection of their complements. `selves` marks the nodes that are in their
    neighbours' sets, and are left out of the unions of their own edges.
    """
    (n_nodes, width), proper = sets.shape, graph.source != graph.target
    loops = keep_entries(ends, np.repeat(~proper, np.diff(ends.indptr))) @ selves
    if 2 * sets.nnz > n_nodes * width:
        everything = _Listed(_real(np.ones((len(graph), 1))), _real(np.ones((1, width))))
        outside = _common(graph, sparse.csr_array(~sets.toarray()), None, guard)
        return everything.less(outside + ends @ selves - loops)
    return _Listed(ends, _real(sets) - selves).less(_common(graph, sets, proper, guard) - loops)


def _common(graph: EdgeList, matrix: Sparse, wanted: Bools | None, guard: Guard) -> Sparse:
    """Intersect the rows at the ends of each `wanted` edge, by looking up the shorter's entries."""
    width, matrix = matrix.shape[1], matrix.sorted_indices()
    sets = NodeSets(matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), width)
    a, b = graph.source, graph.target
    shorter, longer = np.where(sets.sizes[a] <= sets.sizes[b], [a, b], [b, a])

    def block(edges: slice) -> Sparse:
        asked = sets.take(shorter[edges], None if wanted is None else wanted[edges])
        found = asked.keep(sets.holds(longer[edges], asked))
        kind = index_type(max(width, len(found.nodes)))
        parts = np.ones(len(found.nodes)), found.nodes.astype(kind), found.starts.astype(kind)
        return sparse.csr_array(parts, shape=(len(found), width))

    return stack(map(block, cut(sets.sizes[shorter], _BLOCK_LOOKUPS)), guard)
