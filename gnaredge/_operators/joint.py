"""Means over neighbours in a panel whose rows are the edges, then the nodes that have a series."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._operators.adjacency import (
    ENTRY_BYTES,
    Guard,
    cut,
    keep_entries,
    node_adjacency,
    stack,
)
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.means import Mean
from gnaredge._operators.node_sets import NodeSets
from gnaredge._operators.sums import Summand, Sums
from gnaredge._tools.arrays import ALL, scatter_add, slices
from gnaredge._tools.types import Bools, Floats, Ints, Rows, Sparse

# The roles that split the edges at a node: those that leave it, and those that enter it.
FLOWS = ("out", "in")

_BLOCK_WORK = 100_000
_WORDS_PER_LOOKUP = 3  # Comparing this many words of 64 bits costs as much as one look-up.
_MOST_BITS = 2**26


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
class _Factored:
    """`Sums` whose row e is the rows ``reads[i][e]`` of `table`, added up, less row e of `excess`.

    A last row of zeros follows those of `table`, for a loop's second end.
    """

    reads: tuple[Ints, ...]
    table: Sparse
    excess: Sparse | None = None

    def counts(self) -> Floats:
        return self.rows(Summand(np.ones((self.table.shape[1], 1))))(ALL).ravel()

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        x = np.ascontiguousarray(panel[ALL])
        totals = np.vstack([self.table @ x, np.zeros(x.shape[1])])
        if scale is not None and self.excess is None and not np.ptp(scale):
            totals, scale = totals * scale[0], None

        def rows(chosen: slice) -> Floats:
            out = totals.take(self.reads[0][chosen], axis=0)
            for read in self.reads[1:]:
                out += totals.take(read[chosen], axis=0)
            if self.excess is not None:
                out -= self.excess[chosen] @ x
            if scale is not None:
                out *= scale[chosen, None]
            return out

        return rows

    def less(self, matrix: Sparse) -> "_Factored":
        return replace(self, excess=matrix if self.excess is None else self.excess + matrix)


@dataclass(frozen=True, eq=False)
class _Transposed:
    """`Sums` by the transpose of a `_Factored` matrix."""

    of: _Factored

    def counts(self) -> Floats:
        return self.rows(Summand(np.ones((len(self.of.reads[0]), 1))))(ALL).ravel()

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        x, table, excess = panel[ALL], self.of.table, self.of.excess
        out: Floats = table.T @ (scatter_add(self.of.reads, table.shape[0] + 1) @ x)[:-1]
        if excess is not None:
            out -= excess.T @ x
        if scale is not None:
            out *= scale[:, None]
        return lambda chosen: out[chosen].copy()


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
    return _Factored((rows.nodes,), _real(_ring(rows, _balls(rows, stage, guard), stage)))


def across_sums(rows: JointList, stage: int, role: str | None, guard: Guard) -> tuple[Sums, Sums]:
    """Return the sums over the nodes near each edge, and over the edges near each node."""
    graph, balls = rows.graph, _balls(rows, stage, guard)
    selves = _real(balls[0][:, rows.nodes])
    if not stage:
        for_edges = _Factored(_ends(graph, role), selves)
    else:
        for_edges = _union(graph, _ring(rows, balls, stage), guard, selves if stage == 1 else None)
    if stage < 2:
        return for_edges, _Transposed(for_edges)
    reached = _union(graph, balls[stage][:, rows.nodes], guard)
    return for_edges, _Transposed(reached.less(_too_near(rows, balls[stage - 2], guard)))


def _too_near(rows: JointList, inner: Sparse, guard: Guard) -> Sparse:
    """Mark the edges in an earlier stage of every edge at a node (edges × nodes with a series).

    Such an edge touches the `inner` ball of the node itself, or those of all its neighbours.
    """
    touches = _product(_incidence(rows.graph).astype(np.bool_), inner, guard)
    links = _incidence(rows.graph, "out").T @ _incidence(rows.graph, "in")
    partners = _real((links + links.T)[:, rows.nodes] > 0)
    count = _product(_real(touches), partners, guard)
    every = keep_entries(count, count.data == partners.sum(axis=0)[count.indices])
    return _real(touches[:, rows.nodes] + every.astype(np.bool_))


def _ends(graph: EdgeList, role: str | None = None) -> tuple[Ints, ...]:
    """Return each edge's ends, or one of them. A loop's second end is `n_nodes`."""
    if role is not None:
        return (graph.source if role == "out" else graph.target,)
    return graph.source, np.where(graph.source == graph.target, graph.n_nodes, graph.target)


def _incidence(graph: EdgeList, role: str | None = None) -> Sparse:
    """Return the 0/1 matrix of `_ends` (edges × nodes)."""
    return scatter_add(_ends(graph, role), graph.n_nodes + 1).T[:, :-1]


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


def _ring(rows: JointList, balls: list[Sparse], stage: int) -> Sparse:
    """Mark the nodes with a series that are `stage` hops from each node."""
    return (balls[stage] > balls[stage - 1])[:, rows.nodes]


def _union(graph: EdgeList, sets: Sparse, guard: Guard, selves: Sparse | None = None) -> _Factored:
    """Return the 0/1 matrix whose row e is the union of the `sets` (rows) at the ends of edge e.

    That is the two sets less their intersection or, where the sets hold most nodes, everything
    less the intersection of their complements. Where each end is in the other's set, `selves`
    marks the nodes' own series, which are then left out.
    """
    (n_nodes, width), proper = sets.shape, graph.source != graph.target
    if 2 * sets.nnz > n_nodes * width:
        outside = _common(graph, sparse.csr_array(~sets.toarray()), np.ones_like(proper), guard)
        union = _Factored((np.zeros_like(graph.source),), _real(np.ones((1, width))), outside)
        union = union if selves is None else union.less(_incidence(graph) @ selves)
    else:
        table = _real(sets) if selves is None else _real(sets) - selves
        union = _Factored(_ends(graph), table, _common(graph, sets, proper, guard))
    if selves is None or proper.all():
        return union
    # A loop's node was left out, though it is in no set of another end.
    return union.less(-(_incidence(graph, "out").multiply(_incidence(graph, "in")) @ selves))


def _common(graph: EdgeList, matrix: Sparse, wanted: Bools, guard: Guard) -> Sparse:
    """Intersect the rows at the ends of each `wanted` edge.

    That is done by looking up the shorter row's entries or, if there are many, as sets of bits.
    """
    (n_nodes, width), matrix = matrix.shape, matrix.sorted_indices()
    sets = NodeSets.from_matrix(matrix)
    a, b = graph.source, graph.target
    shorter, longer = np.where(sets.sizes[a] <= sets.sizes[b], [a, b], [b, a])
    lookups, n_words = sets.sizes[shorter], -(-width // 64)

    def by_lookup(edges: slice) -> NodeSets:
        asked = sets.take(shorter[edges], wanted[edges])
        return asked.keep(sets.holds(longer[edges], asked))

    def by_bits(edges: slice) -> NodeSets:
        both = bits.take(a[edges], axis=0) & bits.take(b[edges], axis=0)
        both[~wanted[edges]] = 0
        words = np.flatnonzero(both != 0)
        ones = np.flatnonzero(np.unpackbits(both.take(words).view(np.uint8)).view(np.bool_))
        owners, nodes = np.divmod(words[ones >> 6] * 64 + (ones & 63), 64 * n_words)
        return NodeSets.of(owners, nodes, len(both), width)

    if n_words < _WORDS_PER_LOOKUP * lookups.mean() and n_nodes * width <= _MOST_BITS:
        matrix.resize(n_nodes, 64 * n_words)
        bits = np.packbits(matrix.toarray(), axis=1).view(np.uint64)
        blocks = map(by_bits, slices(len(a), _BLOCK_WORK // n_words))
    else:
        blocks = map(by_lookup, cut(lookups, _BLOCK_WORK))
    parts = ((np.ones(len(each.nodes)), each.nodes, each.starts) for each in blocks)
    return stack((sparse.csr_array(p, shape=(len(p[2]) - 1, width)) for p in parts), guard)
