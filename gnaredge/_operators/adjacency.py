"""A stage's 0/1 adjacency matrix (edges × edges), built as a sparse matrix in blocks of rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.arrays import index_type
from gnaredge._tools.types import Bools, Ints, Sparse

ROLES = ("reverse", "out_source", "in_source", "out_target", "in_target")

# Takes a number of bytes, and raises if it is over the memory budget.
Guard: TypeAlias = Callable[[float], None]

# About this many entries are worked on at a time.
BLOCK_ENTRIES = 2_000_000
# A value and an index, held twice while the blocks are joined.
ENTRY_BYTES = 24

# Marks on nodes: an edge is in the stage if the marks at its ends add up to 1 or 2.
_RIM, _INSIDE = 1, 3


def _pattern(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """Return the Boolean matrix that is true at these places."""
    kind = index_type(max(*shape, len(rows)))
    places = rows.astype(kind), columns.astype(kind)
    return sparse.csr_array((np.ones(len(rows), np.bool_), places), shape=shape)


def node_adjacency(edges: EdgeList) -> Sparse:
    """Return the undirected adjacency matrix plus the identity (nodes × nodes)."""
    a, b, nodes = edges.source, edges.target, np.arange(edges.n_nodes)
    shape = edges.n_nodes, edges.n_nodes
    return _pattern(np.concatenate([a, b, nodes]), np.concatenate([b, a, nodes]), shape)


def _incidence(edges: EdgeList) -> Sparse:
    """Return the incidence matrix (edges × nodes): two entries a row, or one for a loop."""
    ends = np.column_stack([edges.source, edges.target]).ravel()
    return _pattern(np.arange(len(edges)).repeat(2), ends, (len(edges), edges.n_nodes))


def row_numbers(matrix: Sparse) -> Ints:
    """Return the row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))


def keep_entries(matrix: Sparse, keep: Bools) -> Sparse:
    """Return the matrix with only these of its stored entries."""
    kept = np.flatnonzero(keep)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)


def stack(blocks: Iterable[Sparse], guard: Guard) -> Sparse:
    """Join blocks of rows, telling `guard` the bytes needed so far in case an estimate was low."""
    parts, entries = [], 0
    for block in blocks:
        entries += block.nnz
        guard(entries * ENTRY_BYTES)
        parts.append(block)
    joined = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    return sparse.csr_array(joined, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class StageAdjacency:
    """The adjacency matrix of a stage, role and grouping, in time proportional to its entries."""

    edges: EdgeList
    stage: int
    role: str | None = None
    groups: Ints | None = None

    def blocks(self) -> Iterator[tuple[slice, Sparse]]:
        """Yield consecutive slices of edges, each with its rows of the adjacency matrix."""
        incidence = self._ends.T.tocsr().astype(np.int8)
        degree = np.diff(incidence.indptr).astype(np.int64)
        for rows, marks in self._marked(lambda _, marks: marks.astype(np.bool_) @ degree):
            touched = marks @ incidence
            block = keep_entries(touched, touched.data < _INSIDE)
            block.data[:] = 1
            yield rows, self._narrow(rows, block)

    def restrict(self, matrix: Sparse) -> Iterator[Sparse]:
        """Yield the rows of a K × K matrix, in blocks, keeping only the entries of neighbours."""
        lengths = np.diff(matrix.indptr)
        for rows, marks in self._marked(lambda rows, _: lengths[rows]):
            block = matrix[rows]
            if block.nnz:
                marks.sort_indices()
                row = row_numbers(block)
                mark = marks[row, self.edges.source[block.indices]]
                mark = np.ravel(mark + marks[row, self.edges.target[block.indices]])
                block = keep_entries(block, (mark > 0) & (mark < _INSIDE))
            yield self._narrow(rows, block)

    @cached_property
    def _ends(self) -> Sparse:
        return _incidence(self.edges)

    @cached_property
    def _node_adjacency(self) -> Sparse:
        return node_adjacency(self.edges)

    def _marked(self, cost: Callable[[slice, Sparse], Ints]) -> Iterator[tuple[slice, Sparse]]:
        """Yield slices of edges with their marks, cut so that each costs about one block."""
        start, step = 0, max(BLOCK_ENTRIES // max(self.edges.n_nodes, 1), 1)
        while start < len(self.edges):
            rows = slice(start, min(start + step, len(self.edges)))
            marks = self._marks(rows)
            for part in cut(cost(rows, marks), BLOCK_ENTRIES):
                yield slice(start + part.start, start + part.stop), marks[part]
            start = rows.stop
            step = max(min(4 * step, step * BLOCK_ENTRIES // (marks.nnz + step)), 1)

    def _marks(self, rows: slice) -> Sparse:
        """Mark the nodes stage − 1 hops from each edge as the rim, and those a hop nearer."""
        rim = self._ends[rows]
        inside = sparse.csr_array(rim.shape, dtype=np.bool_)
        for _ in range(self.stage - 1):
            rim, inside = (rim @ self._node_adjacency) > (rim + inside), rim
        return rim.astype(np.int8) * np.int8(_RIM) + inside.astype(np.int8) * np.int8(_INSIDE)

    def _narrow(self, rows: slice, block: Sparse) -> Sparse:
        """Drop the edge itself, other roles and other groups."""
        if self.stage > 1 and self.groups is None:
            return block
        edge, other = row_numbers(block) + rows.start, block.indices
        keep = edge != other
        if self.groups is not None:
            keep &= self.groups[edge] == self.groups[other]
        if self.role is not None:
            keep &= _roles(self.edges, edge, other) == ROLES.index(self.role)
        return keep_entries(block, keep)


def cut(costs: Ints, limit: int) -> list[slice]:
    """Cut items into consecutive slices whose costs add up to about `limit` each."""
    block = (np.cumsum(costs) - costs) // limit
    bounds = [0, *(np.flatnonzero(np.diff(block)) + 1).tolist(), len(costs)]
    return [slice(*pair) for pair in pairwise(bounds)]


def _roles(edges: EdgeList, edge: Ints, other: Ints) -> Ints:
    """Return the position in ROLES of the first role that each stage-1 neighbour fits."""
    a, b, u, v = edges.source[edge], edges.target[edge], edges.source[other], edges.target[other]
    return np.select([(u == b) & (v == a), u == a, v == a, u == b], [0, 1, 2, 3], 4)


def stage_of_edge(edges: EdgeList, edge: int, stage: int) -> Ints:
    """Return one edge's neighbours at this stage, in increasing order, by breadth-first search."""
    reached = np.zeros(edges.n_nodes, np.bool_)
    seen = np.zeros(len(edges), np.bool_)
    ring = np.array([edge], np.intp)
    for _ in range(stage):
        seen[ring] = reached[edges.source[ring]] = reached[edges.target[ring]] = True
        ring = np.flatnonzero((reached[edges.source] | reached[edges.target]) & ~seen)
    return ring
