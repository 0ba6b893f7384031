"""Sums over the links near each link, without listing them.

A link is a pair of joined nodes: an edge together with its reverse. With S[v] the sum of the
links at node v, the links that touch a set of nodes add up to

    Σ S[v] over the set − the links inside it,   or   the component − the links inside the rest.

That gives T[v], for the ball B(v) of a node. The ball of link (a, b) is B(a) ∪ B(b), where a, the
anchor, has the larger one. Each link takes the first of three formulas that is short for it:

rest, where the balls cover most of the graph
    the component − the links inside the rest
overlap, where they have little in common; at radius 1, its terms are triangles and four-cycles
    T[a] + T[b] − the links that touch B(a) ∩ B(b) − those from B(a) − B(b) to B(b) − B(a)
fringe, over F = B(b) − B(a); the links of a share the terms of the Σ, which makes hubs cheap
    T[a] + Σ (S[v] − the links from v into B(a)) over F − the links inside F
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnaredge._operators.adjacency import Guard, cut, node_adjacency
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.link_search import Batches, Found, Words, follow
from gnaredge._operators.node_sets import TABLE_CELLS, NodeSets
from gnaredge._tools.arrays import index_type, scatter_add, slices
from gnaredge._tools.parallel import ordered_map
from gnaredge._tools.types import Bools, Floats, Ints, Sparse

# A block's sums stay in the cache while it reads the links, once and in order.
BLOCK_ROWS = 8_000
# It is shorter if it would list more nodes or terms than this, which bounds the temporaries.
BLOCK_SIZE = 1_000_000
# The sums of this many cells are held at a time.
BLOCK_CELLS = 24_000
# Each thread holds a block's temporaries, so more threads would raise the peak memory of a fit.
_THREADS = 2
# Finding a term takes as long as copying this many values.
_COPIES_PER_TERM = 10
# Links go by overlap while that takes at most this many terms for each node of the smaller ball.
OVERLAP_TERMS = 4.0
# Following an arc costs this share of a term.
_ARC_COST = 0.15
# A stored term is a sign and an index; a node in a ball also has a key and a place in a table.
TERM_BYTES = 6
BALL_BYTES = 32

# Rows, columns and the sign of some terms of a sparse matrix.
_Terms = tuple[Ints, Ints, int]
_T = TypeVar("_T")


class LinkGraph:
    """An undirected graph of links, with the indexes that balls of every radius share.

    The operators read one buffer, whose rows are the links, then the sums by node from
    `node_row`, the sums by component from `component_row`, and the nodes' balls from `ball_row`.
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
    def arcs(self) -> Sparse:
        """The number of each link but the loops, in both directions (nodes × nodes)."""
        link = np.flatnonzero(self.proper)
        a, b = self.links.source[link], self.links.target[link]
        return self._arcs(np.append(a, b), np.append(b, a), np.tile(link, 2))

    @cached_property
    def upward(self) -> Sparse:
        """The same in one direction, from the end of lower degree, so even a hub has few arcs."""
        return self._upward(np.flatnonzero(self.proper))

    @cached_property
    def upward_and_loops(self) -> Sparse:
        return self.upward if self.proper.all() else self._upward(np.arange(len(self.links)))

    def _upward(self, link: Ints) -> Sparse:
        a, b = self.links.source[link], self.links.target[link]
        degree = np.diff(self.adjacency.indptr)
        up = degree[a] <= degree[b]
        return self._arcs(np.where(up, a, b), np.where(up, b, a), link)

    def _arcs(self, tails: Ints, heads: Ints, link: Ints) -> Sparse:
        n, kind = self.links.n_nodes, index_type(self.n_rows)
        return _unsorted(
            link.astype(kind), [tails.astype(kind), heads.astype(kind)], (n, n)
        ).tocsr()

    @cached_property
    def _node_sums(self) -> Sparse:
        a, b, n = self.links.source, self.links.target, self.links.n_nodes
        # A loop's second end goes to a spare row, the first of the balls.
        spare = self.ball_row - self.node_row
        return scatter_add([a, np.where(self.proper, b, spare), n + self.component[a]], spare + 1)


@dataclass(frozen=True, eq=False)
class _Block:
    """What is added to some rows: the product of these matrices and the buffer, last one first."""

    rows: Ints
    factors: tuple[Sparse, ...]

    def product(self, buffer: Floats) -> Floats:
        for matrix in reversed(self.factors):
            buffer = matrix @ buffer
        return buffer


def _add(blocks: list[_Block], buffer: Floats, out: Floats) -> None:
    work = buffer.shape[1] * sum(matrix.nnz for block in blocks for matrix in block.factors) // 4
    products = ordered_map(lambda block: block.product(buffer), blocks, work, _THREADS)
    for block, product in zip(blocks, products, strict=True):
        out[block.rows] += product


@dataclass(frozen=True, eq=False)
class BallSums:
    """For each link, the sum of the links that touch its ball but not the link itself."""

    graph: LinkGraph
    by_node: list[_Block]
    ends: Sparse
    by_link: list[_Block]

    def __call__(self, buffer: Floats) -> Floats:
        """Return the sums, overwriting all but the rows for links in `buffer`."""
        self.graph.add_node_sums(buffer)
        balls = buffer[self.graph.ball_row :]
        balls[:] = 0.0
        _add(self.by_node, buffer, balls)
        out: Floats = self.ends @ buffer
        _add(self.by_link, buffer, out)
        return out


def ball_sums(graph: LinkGraph, radius: int, guard: Guard) -> BallSums:
    """Build the sums for a radius of 1 or more, telling `guard` the bytes taken so far."""
    return _Builder(graph, _balls(graph, radius, guard), guard).build()


def _balls(graph: LinkGraph, radius: int, guard: Guard) -> Sparse:
    """Mark the nodes within `radius` hops of each node."""
    balls, degree = graph.adjacency, np.diff(graph.adjacency.indptr).astype(np.int64)
    n = len(degree)
    for _ in range(radius - 1):
        most = np.minimum(balls @ degree, n)
        # Balls that will hold much of the graph are united as sets of bits.
        by_bits = n * n <= min(TABLE_CELLS, 8 * most.sum())
        bits = _packed(balls) if by_bits else None
        parts, entries = [], 0
        for rows in cut(degree * (n // 16) if by_bits else most, BLOCK_SIZE):
            near = graph.adjacency[rows]
            parts.append(near @ balls if bits is None else _unions(near, bits))
            entries += parts[-1].nnz
            guard(entries * BALL_BYTES)
        if entries == balls.nnz:
            break
        balls = sparse.vstack(parts, format="csr")
    # The matrix is symmetric, and transposing sorts it in linear time.
    return balls if balls.has_sorted_indices else balls.T.tocsr()


def _packed(sets: Sparse) -> Words:
    octets = np.packbits(sets.toarray(), axis=1)
    return np.pad(octets, [(0, 0), (0, -octets.shape[1] % 8)]).view(np.uint64)


def _unions(sets: Sparse, bits: Words) -> Sparse:
    """Unite the rows of `bits` over each of `sets`, none of which is empty."""
    united = np.bitwise_or.reduceat(bits.take(sets.indices, axis=0), sets.indptr[:-1])
    table = np.unpackbits(united.view(np.uint8), axis=1, count=sets.shape[1])
    return NodeSets.from_table(table.view(np.bool_)).to_matrix()


class _Builder:
    """Writes out the formulas at the top of this file as sparse matrices, block by block."""

    def __init__(self, graph: LinkGraph, balls: Sparse, guard: Guard) -> None:
        self.graph, self.matrix, self.balls = graph, balls, NodeSets.from_matrix(balls)
        self.guard, self.taken = guard, balls.nnz * BALL_BYTES
        a, b, size = graph.links.source, graph.links.target, self.balls.sizes
        first = size[a] >= size[b]
        self.anchor, self.other = np.where(first, a, b), np.where(first, b, a)
        # The rest of a component is listed only where it may be the shorter list.
        self.n_rest = graph.components.sizes[graph.component] - size
        listed = np.flatnonzero((self.n_rest < 2 * size) & (self.n_rest > 0))
        rests = graph.components.less(graph.component[listed], self.balls, listed)
        starts = rests.starts[np.searchsorted(listed, np.arange(len(size) + 1))]
        self.rests = NodeSets(starts, rests.nodes, len(size))
        self.by_rest, self.by_overlap = np.zeros((2, len(a)), np.bool_)

    def build(self) -> BallSums:
        links = np.argsort(self.anchor, kind="stable")
        by_link = list(self._rest_blocks(links))
        links = links[~self.by_rest[links]]
        needed = np.zeros(len(self.balls), np.bool_)
        if len(links):
            by_link += self._overlap_blocks(links)
            by_link += self._fringe_blocks(links[~self.by_overlap[links]])
            needed[self.anchor[links]] = needed[self.other[self.by_overlap]] = True
        by_node = list(self._node_blocks(np.flatnonzero(needed)))
        return BallSums(self.graph, by_node, self._ends(), by_link)

    def _ends(self) -> Sparse:
        """Return the terms that a link reads at its ends, less S[a] + S[b] − the link itself."""
        graph, a, b = self.graph, self.anchor, self.other
        whole = np.where(self.by_rest, graph.component_row + graph.component[a], graph.ball_row + a)
        proper, both = np.flatnonzero(graph.proper), np.flatnonzero(self.by_overlap)
        every = np.arange(len(a))
        terms = [(every, whole, 1), (both, graph.ball_row + b[both], 1), (proper, proper, 1)]
        terms += [(every, graph.node_row + a, -1), (proper, graph.node_row + b[proper], -1)]
        return self._matrix(terms, len(a)).tocsr()

    def _node_blocks(self, nodes: Ints) -> Iterator[_Block]:
        graph, own = self.graph, np.arange(len(self.balls))
        by_rest = self.n_rest[nodes] < self.balls.sizes[nodes]
        for some in self._cut(nodes[by_rest], self.n_rest):
            whole = graph.component_row + graph.component[some]
            yield self._block(some, [(np.arange(len(some)), whole, 1)])
            rests = self.rests.take(some).to_matrix()
            yield from self._inside_blocks(some, rests, own, graph.upward_and_loops)
        for some in self._cut(nodes[~by_rest], self.balls.sizes):
            balls = self.balls.take(some)
            yield self._block(some, [(balls.owners, graph.node_row + balls.nodes, 1)])
            yield from self._inside_blocks(some, self.matrix[some], own, graph.upward)

    def _rest_blocks(self, links: Ints) -> Iterator[_Block]:
        n_rest = self.n_rest[self.anchor]
        self.by_rest |= n_rest == 0
        links = links[((n_rest > 0) & (n_rest < 2 * self.balls.sizes[self.other]))[links]]
        for some in self._cut(links, n_rest):
            rests = self.rests.less(self.anchor[some], self.balls, self.other[some])
            short = self.by_rest[some] = 2 * rests.sizes <= n_rest[some]
            if short.any() and len(rests.nodes):
                sets, arcs = rests.to_matrix()[short], self.graph.upward_and_loops
                yield from self._inside_blocks(some[short], sets, self.anchor, arcs)

    def _overlap_blocks(self, links: Ints) -> Iterator[_Block]:
        links = links[self._little_overlap(links)]
        for some in self._cut(links, self.balls.sizes[self.other]):
            if terms := self._overlaps(self.anchor[some], self.other[some]):
                self.by_overlap[some] = True
                yield self._block(some, terms)

    def _overlaps(self, a: Ints, b: Ints) -> list[_Terms] | None:
        """Return what T[a] + T[b] counts twice, or None if clusters make that too long a list."""
        graph, batches, size = self.graph, Batches.of(a), self.balls.sizes[b].sum()
        own, others = self.matrix[a[batches.first]], batches.pack(self.matrix[b])
        common = others.multiply(own)
        nodes = Found(batches.firsts(common), graph.node_row + common.indices, common.data)
        if 2 * nodes.size > size:
            return None
        inside = batches.between(common, common, graph.upward)
        across = batches.between(batches.spread(own) - common, others - common, graph.arcs)
        if sum(found.size for found in inside + across) > 2 * OVERLAP_TERMS * size:
            return None
        return _signed([nodes, *across], -1) + _signed(inside, 1)

    def _little_overlap(self, links: Ints) -> Bools:
        """Estimate for each link's anchor whether overlaps cost less than fringes."""
        a, b, n, volume = self.anchor[links], self.other[links], len(self.balls), self._volume
        count, others = np.bincount(a, minlength=n), np.bincount(a, volume[b], n)
        # In a random graph, this many links join two sets with these numbers of arcs.
        overlap = volume * (others / (2 * len(self.anchor)) + _ARC_COST * np.ceil(count / 64))
        fringe = np.bincount(a, self.balls.sizes[b], n) + _ARC_COST / 4 * np.minimum(volume, others)
        little: Bools = overlap[a] < OVERLAP_TERMS * fringe[a]
        return little

    def _fringe_blocks(self, links: Ints) -> Iterator[_Block]:
        size, listed = self.balls.sizes[self.other], []
        shared = self._volume[self.anchor] // np.bincount(self.anchor)[self.anchor]

        def search(some: Ints) -> tuple[Ints, Sparse, list[tuple[Sparse, Sparse]]]:
            a, b = self.anchor[some], self.other[some]
            fringes = self.balls.less(b, self.balls, a).to_matrix()
            return some, fringes, self._outward(a, fringes) if fringes.nnz else []

        terms = size + np.minimum(shared, self._volume[self.other])
        for some, fringes, parts in self._search(search, links, terms):
            listed.append(fringes)
            yield from (self._counted(some, *factors) for factors in parts)
        if listed:
            # The fringes that share a node lie in its ball, so they are searched together.
            order = np.argsort(self.other[links], kind="stable")
            fringes = sparse.vstack(listed, format="csr")[order]
            del listed
            yield from self._inside_blocks(links[order], fringes, self.other, self.graph.upward)

    def _inside_blocks(
        self, rows: Ints, sets: Sparse, keys: Ints, arcs: Sparse
    ) -> Iterator[_Block]:
        """Subtract the links inside each row's set. Rows with one key are searched together."""
        # So many would be inside in a random graph.
        volume = sets @ self._degree
        expected = np.maximum(volume**2 // (4 * len(self.anchor)), np.diff(sets.indptr))

        def search(part: Ints) -> tuple[Ints, Sparse | None]:
            batches = Batches.of(keys[rows[part]])
            words = batches.pack(sets[part])
            terms = _signed(batches.between(words, words, arcs), -1)
            return rows[part], self._compressed(terms, len(part)) if terms else None

        for some, matrix in self._search(search, np.flatnonzero(expected), expected):
            if matrix is not None:
                yield self._counted(some, matrix)

    def _outward(self, anchors: Ints, fringes: Sparse) -> list[tuple[Sparse, Sparse]]:
        """Return the Σ over each fringe as pairs of factors, with a cell for each v and anchor."""
        anchors, which = np.unique(anchors, return_inverse=True)
        # By column, the links of one anchor that hold a node follow each other: they are a cell.
        by_node = fringes.tocsc()
        owner = which.take(by_node.indices)
        starts, firsts = _runs(owner, by_node.indptr)
        owner, n_cells = owner.take(starts[:-1]), len(starts) - 1
        pick = sparse.csc_array((by_node.data, by_node.indices, starts), (len(which), n_cells))
        nodes = np.arange(len(self.balls)).repeat(np.diff(firsts))
        terms = [(np.arange(n_cells), self.graph.node_row + nodes, 1)]
        # The anchors are searched 64 at a time. The cells of one word have consecutive numbers.
        batches = Batches.of(np.zeros_like(anchors))
        starts, firsts = _runs(owner >> 6, firsts.astype(starts.dtype))
        shape = len(batches.first), len(self.balls)
        runs = np.arange(len(starts) - 1), owner[starts[:-1]] >> 6, firsts
        cells = sparse.csc_array(runs, shape).tocsr()
        first = starts[cells.data]
        cells.data = np.add.reduceat(1 << (owner & 63).view(np.uint64), starts[:-1])[cells.data]
        balls = batches.pack(self.matrix[anchors])
        for entry, link, words in follow(cells, balls, self.graph.arcs):
            places = Found(first.take(entry), link, words).places(cells.data.take(entry))
            terms += [(*each, -1) for each in places]
        sums = self._matrix(terms, n_cells).tocsr()
        step = math.ceil(n_cells / math.ceil(n_cells / BLOCK_CELLS))
        return [(pick[:, part], sums[part]) for part in slices(n_cells, step)]

    @cached_property
    def _degree(self) -> Ints:
        degree: Ints = np.diff(self.graph.arcs.indptr).astype(np.intp)
        return degree

    @cached_property
    def _volume(self) -> Ints:
        """The number of arcs that leave the nodes of each ball."""
        volume: Ints = self.matrix @ self._degree
        return volume

    def _cut(self, rows: Ints, size: Ints) -> Iterator[Ints]:
        """Cut rows into blocks, given how many nodes or terms each one lists."""
        # Each block costs a few passes over the nodes, so blocks grow with their number.
        least = max(BLOCK_SIZE // max(BLOCK_ROWS, len(self.balls) // 8), 1)
        if len(rows):
            for part in cut(np.maximum(size[rows], least), BLOCK_SIZE):
                yield rows[part]

    def _search(self, function: Callable[[Ints], _T], rows: Ints, size: Ints) -> Iterator[_T]:
        """Apply a function to each block of `_cut`, a few at a time."""
        work = _COPIES_PER_TERM * int(size[rows].sum())
        return ordered_map(function, list(self._cut(rows, size)), work, _THREADS)

    def _block(self, rows: Ints, terms: list[_Terms]) -> _Block:
        return self._counted(rows, self._compressed(terms, len(rows)))

    def _compressed(self, terms: list[_Terms], n_rows: int) -> Sparse:
        matrix = self._matrix(terms, n_rows)
        # By column, the buffer is read in order: three times faster, if most of it is read at all.
        by_column = 2 * matrix.nnz > matrix.shape[1]
        return matrix.tocsc() if by_column else matrix.tocsr()

    def _matrix(self, terms: list[_Terms], n_rows: int) -> Sparse:
        rows, columns, signs = zip(*terms, strict=True)
        values = np.repeat(np.array(signs, np.int8), [len(each) for each in rows])
        shape = n_rows, self.graph.n_rows
        kind = index_type(max(*shape, len(values)))
        places = [np.concatenate(each, dtype=kind, casting="same_kind") for each in (rows, columns)]
        return _unsorted(values, places, shape)

    def _counted(self, rows: Ints, *factors: Sparse) -> _Block:
        self.taken += sum(m.data.nbytes + m.indices.nbytes + m.indptr.nbytes for m in factors)
        self.guard(self.taken)
        return _Block(rows, factors)


def _signed(found: list[Found], sign: int) -> list[_Terms]:
    return [(rows, columns, sign) for each in found for rows, columns in each.places() if len(rows)]


def _runs(keys: Ints, bounds: Ints) -> tuple[Ints, Ints]:
    """Cut `keys` where they change and at `bounds`. Return the cuts, and which are the bounds."""
    new = np.ones(len(keys) + 1, np.bool_)
    new[1:-1] = keys[1:] != keys[:-1]
    new[bounds] = True
    starts = np.flatnonzero(new).astype(bounds.dtype)
    return starts, np.searchsorted(starts, bounds)


def _unsorted(values: NDArray[Any], places: list[NDArray[Any]], shape: tuple[int, int]) -> Sparse:
    """Return a COO matrix that scipy converts by counting, without sorting each row or column."""
    matrix = sparse.coo_array((values, tuple(places)), shape=shape)
    matrix.has_canonical_format = True
    return matrix
