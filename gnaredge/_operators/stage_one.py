"""Stage 1 and its roles, from the sums of the edges at each node."""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.sums import Summand
from gnaredge._tools import arrays
from gnaredge._tools.arrays import ALL, scatter_add, slices
from gnaredge._tools.parallel import ordered_map
from gnaredge._tools.types import Bools, Floats, Ints, Rows, Sparse


@dataclass(frozen=True, eq=False)
class NodeSums:
    """Row e of M x is gain[e] · (Σ at_node[reads[e]] − own · x[e] − x[reverse[e]]).

    Each edge adds itself to the sums at the nodes that it `feeds`, and `reads` some sums back.
    These hold too much: the edge itself, `own` times, and its reverse, where `paired`. A loop
    feeds the spare node, number `n_nodes`, in place of its second end.
    """

    n_nodes: int
    feeds: tuple[Ints, ...]
    reads: tuple[Ints, ...]
    own: int
    reverse: Ints
    paired: Bools
    gain: Floats

    def counts(self) -> Floats:
        at_node = sum(np.bincount(nodes, minlength=self.n_nodes + 1) for nodes in self.feeds)
        read = sum(np.take(at_node, nodes) for nodes in self.reads)
        counts: Floats = self.gain * (np.subtract(read, self.own) - self.paired)
        return counts

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        (at_node,) = self._sum_by_node(panel)
        gain = (self.gain if scale is None else self.gain * scale)[:, None]

        def rows(edges: slice) -> Floats:
            out = self._read(at_node, panel, edges)
            out *= gain[edges]
            return out

        return rows

    def observed_means(self, x: Floats) -> Rows:
        """Return the plain mean over the neighbours that are not NaN, in which `gain` cancels.

        They are counted in the narrowest integers that hold the counts, for speed.
        """
        degree = max((np.bincount(nodes).max() for nodes in self.feeds), default=0)
        narrow = np.min_scalar_type(-4 * int(degree) - 4)
        values, ones = Summand(x, fill=True), Summand(x, count=True, dtype=narrow)
        totals, seen = self._sum_by_node(values, ones)

        def rows(edges: slice) -> Floats:
            total, count = self._read(totals, values, edges), self._read(seen, ones, edges)
            count[self.gain[edges] == 0] = 0
            if not count.all():
                absent = count == 0
                total[absent], count[absent] = 0.0, 1
            total /= count.astype(np.float64)
            return total

        return rows

    def _read(self, at_node: Floats, panel: Summand, edges: slice) -> Floats:
        if self.reads:
            out = at_node.take(self.reads[0][edges], axis=0)
        else:
            out = np.zeros((len(self.gain[edges]), at_node.shape[1]), at_node.dtype)
        for nodes in self.reads[1:]:
            out += at_node.take(nodes[edges], axis=0)
        if self.own:
            own = panel[edges]
            for _ in range(self.own):
                out -= own
        self._subtract_reverse(out, panel, edges)
        return out

    def _subtract_reverse(self, out: Floats, panel: Summand, edges: slice) -> None:
        paired, reverse = self.paired[edges], self.reverse[edges]
        found = np.count_nonzero(paired)
        if 2 * found > len(paired):
            values = panel[reverse]
            values[~paired] = 0.0
            out -= values
        elif found:
            places = np.flatnonzero(paired)
            out[places] -= panel[reverse[places]]

    @cached_property
    def _gather_feeds(self) -> Sparse:
        return scatter_add(self.feeds, self.n_nodes + 1)

    def _sum_by_node(self, *panels: Summand) -> list[Floats]:
        """Sum panels that are derived from one array, in one pass over it."""
        n_edges, width = panels[0].x.shape
        if not self.feeds:
            return [np.zeros((0, width), panel.dtype) for panel in panels]
        few_nodes = 16 * self.n_nodes <= n_edges
        # Each block costs a pass over the node sums, so blocks grow with the number of nodes.
        step = max(2 * arrays.CACHE_CELLS // width, min(8 * self.n_nodes, n_edges // 8))
        if panels[0].is_stored:
            # Nothing has to be derived, so blocks only serve to give each thread a part.
            divide = few_nodes and n_edges * width > 4 * arrays.BLAS_CELLS
            step = -(-n_edges // 4) if divide else n_edges
        if step >= n_edges:
            return [(self._gather_feeds @ p[ALL]).astype(p.dtype, copy=False) for p in panels]

        def part(block: slice) -> list[Floats]:
            feeds = [nodes[block] for nodes in self.feeds]
            return [scatter_add(feeds, self.n_nodes + 1, p.dtype) @ p[block] for p in panels]

        # With many nodes, the node sums of several blocks at once would outweigh the panel.
        parts = ordered_map(part, list(slices(n_edges, step)), n_edges * width if few_nodes else 0)
        return reduce(lambda total, more: list(map(operator.iadd, total, more)), parts)


def node_sums(edges: EdgeList, role: str | None, groups: Ints | None) -> NodeSums:
    """Build stage 1, or one role in it, within each edge's own group if `groups` is given."""
    if groups is not None:
        edges = _split_nodes(edges, groups)
    a, b, n = edges.source, edges.target, edges.n_nodes
    reverse = reverse_edges(edges)
    paired, proper = reverse != np.arange(len(edges)), a != b
    # A loop leaves its node, and "out" roles come first, so it never counts as entering.
    entered = b if proper.all() else np.where(proper, b, n)
    if role is None:
        # A loop reads its node twice, hence the half.
        return NodeSums(n, (a, entered), (a, b), 2, reverse, paired, np.where(proper, 1.0, 0.5))
    if role == "reverse":
        return NodeSums(n, (), (), 0, reverse, paired, np.where(paired, -1.0, 0.0))
    feeds = a if role.startswith("out") else entered
    # The roles at a loop's target have all been taken at its source.
    reads, gain = (a, np.ones(len(a))) if role.endswith("source") else (b, proper.astype(float))
    holds_self = role in ("out_source", "in_target")
    return NodeSums(
        n, (feeds,), (reads,), int(holds_self), reverse, paired & (not holds_self), gain
    )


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
        return table.take(backward)
    key = np.minimum(a, b).astype(np.int64, copy=False)
    key *= n
    key += np.maximum(a, b)
    order = _sort(key)
    twins = np.flatnonzero(key[1:] == key[:-1])
    first, second = order[twins], order[twins + 1]
    other[first], other[second] = second, first
    return other


def _sort(key: NDArray[np.int64]) -> Ints:
    """Sort non-negative keys in place, and return where each came from."""
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 63:
        order = np.argsort(key)
        key[:] = key[order]
        return order
    # Sorting with the position in the low bits is several times faster than argsort.
    order = np.arange(len(key))
    key <<= bits
    key |= order
    key.sort()
    np.bitwise_and(key, (1 << bits) - 1, out=order)
    key >>= bits
    return order


def _split_nodes(edges: EdgeList, groups: Ints) -> EdgeList:
    """Give each group its own copy of the nodes, so that only its own edges touch."""
    offset = np.unique(groups, return_inverse=True)[1] * edges.n_nodes
    ends = np.concatenate([edges.source + offset, edges.target + offset])
    used, ends = np.unique(ends, return_inverse=True)
    return EdgeList(ends[: len(edges)], ends[len(edges) :], len(used), edges.directed)
