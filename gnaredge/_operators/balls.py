"""Sums over the links near each link, without listing them.

A link is a pair of joined nodes: an edge together with its reverse. With S[v] the sum of the
links at node v, the links that touch a set of nodes add up to

    Σ S[v] over the set − the links inside it,   or   the component − the links inside the rest.

The ball of link (a, b) is B(a) ∪ B(b), where a, the anchor, has the larger ball. The sum for B(a)
is shared by all the links of a, which is what makes hubs cheap. The fringe F = B(b) − B(a) adds

    Σ (S[v] − the links from v into B(a)) over F − the links inside F,

and each term of that Σ is again shared by the links of a. Where the rest of the component is
smaller than the fringe, the complement is used instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnaredge._graph.edgelist import EdgeList
from gnaredge._operators.adjacency import Guard, cut, node_adjacency
from gnaredge._operators.node_sets import NodeSets
from gnaredge._operators.sums import Sparse, index_type, scatter_add
from gnaredge._tools.types import Bools, Floats, Ints

# About this many nodes or arcs are looked at in one step.
BLOCK_WORK = 400_000
# A stored term is a value and an index; a node in a ball also has a key and a place in a table.
TERM_BYTES = 12
BALL_BYTES = 32

# Rows, columns and the sign of some terms of a sparse matrix.
_Terms = tuple[Ints, Ints, int]


class LinkGraph:
    """An undirected graph of links, with the indexes that balls of every radius share.

    The operators read one buffer, whose rows are the links, then the sums by node from
    `node_row`, the sums by component from `component_row`, and the anchors' balls from `ball_row`.
    """

    def __init__(self, links: EdgeList) -> None:
        self.links = links
        self.proper = links.source != links.target
        self.adjacency = node_adjacency(links)
        # The matrix is symmetric, and strong components need no transposed copy of it.
        count, labels = connected_components(self.adjacency, connection="strong")
        self.component: Ints = labels.astype(np.intp)
        self.node_row = len(links)
        self.component_row = self.node_row + links.n_nodes
        self.ball_row = self.component_row + int(count)
        self.n_rows = self.ball_row + links.n_nodes

    def add_node_sums(self, buffer: Floats) -> None:
        """Fill the rows for nodes and components from those for links."""
        buffer[self.node_row : self.ball_row + 1] = self._node_sums @ buffer[: self.node_row]

    @cached_property
    def components(self) -> NodeSets:
        """The nodes of each component."""
        count = self.ball_row - self.component_row
        nodes = np.argsort(self.component, kind="stable")
        return NodeSets.of(self.component[nodes], nodes, count, self.links.n_nodes)

    @cached_property
    def arcs(self) -> tuple[NodeSets, Ints]:
        """Every link in both directions, and the link that each arc is."""
        a, b = self.links.source, self.links.target
        arcs, order = self._arcs(np.concatenate([a, b]), np.concatenate([b, a]))
        return arcs, order % len(a)

    @cached_property
    def upward(self) -> tuple[NodeSets, Ints]:
        """Every link once, from its end of lower degree, so that even a hub has few arcs."""
        a, b, degree = self.links.source, self.links.target, np.diff(self.adjacency.indptr)
        up = degree[a] <= degree[b]
        return self._arcs(np.where(up, a, b), np.where(up, b, a))

    def _arcs(self, tails: Ints, heads: Ints) -> tuple[NodeSets, Ints]:
        n = self.links.n_nodes
        by_tail = scatter_add([tails], n).tocsr()
        order = by_tail.indices.astype(np.intp)
        return NodeSets(by_tail.indptr.astype(np.intp), heads[order], n), order

    @cached_property
    def _node_sums(self) -> Sparse:
        a, b, n = self.links.source, self.links.target, self.links.n_nodes
        # A loop's second end goes to a spare row, the first of the balls.
        spare = self.ball_row - self.node_row
        return scatter_add([a, np.where(self.proper, b, spare), n + self.component[a]], spare + 1)


@dataclass(frozen=True, eq=False)
class _Block:
    """The sums for some links, in increasing order: direct · buffer + pick · (shared · buffer)."""

    links: Ints
    direct: Sparse
    pick: Sparse | None = None
    shared: Sparse | None = None

    def __call__(self, buffer: Floats) -> Floats:
        out: Floats = self.direct @ buffer
        if self.pick is not None and self.shared is not None:
            out += self.pick @ (self.shared @ buffer)
        return out

    @property
    def terms(self) -> int:
        return sum(part.nnz for part in (self.direct, self.pick, self.shared) if part is not None)


@dataclass(frozen=True, eq=False)
class BallSums:
    """For each link, the sum of the links that touch its ball but not the link itself."""

    graph: LinkGraph
    anchors: list[_Block]
    blocks: list[_Block]

    def __call__(self, buffer: Floats) -> Floats:
        """Return the sums, overwriting the rows for balls in `buffer`."""
        for block in self.anchors:
            buffer[self.graph.ball_row + block.links] = block(buffer)
        if len(self.blocks) == 1:
            return self.blocks[0](buffer)
        out = np.empty((len(self.graph.links), buffer.shape[1]))
        for block in self.blocks:
            out[block.links] = block(buffer)
        return out


def ball_sums(graph: LinkGraph, radius: int, guard: Guard) -> BallSums:
    """Build the sums for a radius of 1 or more, telling `guard` the bytes taken so far."""
    builder = _Builder(graph, _balls(graph, radius, guard))
    taken = len(builder.balls.nodes) * BALL_BYTES
    blocks: tuple[list[_Block], list[_Block]] = [], []
    for kept, made in zip(blocks, (builder.anchor_blocks(), builder.link_blocks()), strict=True):
        for block in made:
            taken += block.terms * TERM_BYTES
            guard(taken)
            kept.append(block)
    return BallSums(graph, *blocks)


def _balls(graph: LinkGraph, radius: int, guard: Guard) -> NodeSets:
    """Return the nodes within `radius` hops of each node."""
    balls, degree = graph.adjacency, np.diff(graph.adjacency.indptr).astype(np.int64)
    for _ in range(radius - 1):
        parts, entries = [], 0
        for rows in cut(np.minimum(balls @ degree, len(degree)), 20 * BLOCK_WORK):
            parts.append(balls[rows] @ graph.adjacency)
            entries += parts[-1].nnz
            guard(entries * BALL_BYTES)
        if entries == balls.nnz:
            break
        balls = sparse.vstack(parts, format="csr")
    if not balls.has_sorted_indices:
        # The matrix is symmetric, and transposing sorts it in linear time.
        balls = balls.T.tocsr()
    return NodeSets(balls.indptr.astype(np.intp), balls.indices.astype(np.intp), len(degree))


class _Builder:
    """Writes out the formulas at the top of this file as sparse matrices, block by block."""

    def __init__(self, graph: LinkGraph, balls: NodeSets) -> None:
        self.graph, self.balls = graph, balls
        a, b, size = graph.links.source, graph.links.target, balls.sizes
        first = size[a] >= size[b]
        self.anchor, self.other = np.where(first, a, b), np.where(first, b, a)
        # The rest of a component is listed only where it may be the shorter list.
        self.n_rest = graph.components.sizes[graph.component] - size
        whole = graph.components.take(graph.component, (self.n_rest < 2 * size) & (self.n_rest > 0))
        self.rests = whole.keep(~balls.holds(np.arange(len(balls)), whole))

    def anchor_blocks(self) -> Iterator[_Block]:
        anchors = np.flatnonzero(np.bincount(self.anchor))
        size, n_rest = self.balls.sizes[anchors], self.n_rest[anchors]
        for part in cut(np.minimum(size, n_rest), BLOCK_WORK):
            nodes, by_rest = anchors[part], n_rest[part] < size[part]
            rests, balls = self.rests.take(nodes, by_rest), self.balls.take(nodes, ~by_rest)
            for rows in self._cut(rests, balls):
                ball = balls.take(rows)
                terms = self._complement(nodes[rows], by_rest[rows], rests.take(rows))
                terms += [(ball.owners, self.graph.node_row + ball.nodes, 1)]
                terms += [self._inside(ball, loops=False)]
                yield _Block(nodes[rows], _matrix(terms, len(rows), self.graph.n_rows))

    def link_blocks(self) -> Iterator[_Block]:
        order = scatter_add([self.anchor], len(self.balls)).tocsr().indices.astype(np.intp)
        listed = np.minimum(self.n_rest[self.anchor], 2 * self.balls.sizes[self.other])
        for part in cut(listed[order] + 1, BLOCK_WORK):
            links = order[part]
            by_rest, rests, fringes = self._rests_or_fringes(self.anchor[links], self.other[links])
            for rows in self._cut(rests, fringes):
                rows = rows[np.argsort(links[rows])]
                yield self._block(links[rows], by_rest[rows], rests.take(rows), fringes.take(rows))

    def _rests_or_fringes(self, a: Ints, b: Ints) -> tuple[Bools, NodeSets, NodeSets]:
        """Return which links go by complement, the rests of those, and the others' fringes."""
        near = self.n_rest[a] < 2 * self.balls.sizes[b]
        rests = self.rests.take(a, near)
        rests = rests.keep(~self.balls.holds(b, rests))
        by_rest = near & (2 * rests.sizes <= self.n_rest[a])
        fringes = self.balls.take(b, ~by_rest)
        fringes = fringes.keep(~self.balls.holds(a, fringes))
        return by_rest, rests.take(np.arange(len(a)), by_rest), fringes

    def _cut(self, rests: NodeSets, others: NodeSets) -> Iterator[Ints]:
        """Cut rows into blocks by the number of arcs that must be followed from their sets."""
        arcs = self.graph.upward[0].sizes + 1
        work = rests.sum(arcs) + others.sum(arcs) + 1
        return (np.arange(rows.start, rows.stop) for rows in cut(work, BLOCK_WORK))

    def _block(self, links: Ints, by_rest: Bools, rests: NodeSets, fringes: NodeSets) -> _Block:
        a, n, anchored = self.anchor[links], len(self.balls), np.flatnonzero(~by_rest)
        terms = self._complement(a, by_rest, rests)
        terms += [(anchored, self.graph.ball_row + a[anchored], 1)]
        terms += self._less_touching(links)
        if not len(fringes.nodes):
            return _Block(links, _matrix(terms, len(links), self.graph.n_rows))
        terms += [self._inside(fringes, loops=False)]
        anchors, which = np.unique(a, return_inverse=True)
        keys, cell = np.unique(which[fringes.owners] * n + fringes.nodes, return_inverse=True)
        cells = NodeSets.of(keys // n, keys % n, len(anchors), n)
        return _Block(
            links,
            _matrix(terms, len(links), self.graph.n_rows),
            _matrix([(fringes.owners, cell, 1)], len(links), len(keys)),
            _matrix(list(self._outward(anchors, cells)), len(keys), self.graph.n_rows),
        )

    def _outward(self, anchors: Ints, cells: NodeSets) -> Iterator[_Terms]:
        """Yield S[v] less the links from v into B(a), for each v in the cells of anchor a."""
        yield np.arange(len(cells.nodes)), self.graph.node_row + cells.nodes, 1
        arcs, link = self.graph.arcs
        # Search from whichever side has fewer arcs.
        from_ball = self._volume[anchors] < cells.sum(arcs.sizes)
        work = np.minimum(self._volume[anchors], cells.sum(arcs.sizes))
        for part in cut(work + self.balls.sizes[anchors], 10 * BLOCK_WORK):
            some, first = np.arange(part.start, part.stop), cells.starts[part.start]
            ends, balls = cells.take(some), self.balls.take(anchors[part])
            near = balls.keep(from_ball[some][balls.owners])
            entry, arc = near.arcs_into(arcs, ends)
            yield first + ends.position(near.owners[entry], arcs.nodes[arc]), link[arc], -1
            far = ~from_ball[some][ends.owners]
            entry, arc = ends.keep(far).arcs_into(arcs, balls)
            yield first + np.flatnonzero(far)[entry], link[arc], -1

    @cached_property
    def _volume(self) -> Ints:
        return self.balls.sum(self.graph.arcs[0].sizes)

    def _less_touching(self, links: Ints) -> list[_Terms]:
        """Subtract S[a] + S[b] − the link, or only S[a] for a loop."""
        proper, row = np.flatnonzero(self.graph.proper[links]), self.graph.node_row
        return [
            (np.arange(len(links)), row + self.anchor[links], -1),
            (proper, row + self.other[links[proper]], -1),
            (proper, links[proper], 1),
        ]

    def _complement(self, nodes: Ints, by_rest: Bools, rests: NodeSets) -> list[_Terms]:
        rows = np.flatnonzero(by_rest)
        whole = rows, self.graph.component_row + self.graph.component[nodes[rows]], 1
        return [whole, self._inside(rests, loops=True)]

    def _inside(self, sets: NodeSets, loops: bool) -> _Terms:
        """Subtract the links inside each set. S[v] holds a loop once, so there it must stay."""
        if not len(sets.nodes):
            return sets.nodes, sets.nodes, -1
        arcs, link = self.graph.upward
        entry, arc = sets.arcs_into(arcs, sets)
        keep = slice(None) if loops else self.graph.proper[link[arc]]
        return sets.owners[entry][keep], link[arc][keep], -1


def _matrix(terms: list[_Terms], n_rows: int, n_columns: int) -> Sparse:
    rows = np.concatenate([term[0] for term in terms])
    kind = index_type(max(n_columns, len(rows)))
    columns = np.concatenate([term[1] for term in terms], dtype=kind, casting="same_kind")
    signs = np.repeat([float(term[2]) for term in terms], [len(term[0]) for term in terms])
    # A counting sort by row; scipy's own conversion would also sort each row's columns.
    by_row = scatter_add([rows], n_rows).tocsr()
    arrays = signs[by_row.indices], columns[by_row.indices], by_row.indptr.astype(kind)
    return sparse.csr_array(arrays, shape=(n_rows, n_columns))
