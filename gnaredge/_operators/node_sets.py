"""Many sets of nodes at once, with no step whose cost grows with the size of the graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._tools.arrays import index_type
from gnaredge._tools.types import Bools, Ints, Sparse

# Up to this many cells, membership is read from a full table.
TABLE_CELLS = 2**24
# Comparing this many cells of two such tables costs as much as looking up one node.
CELLS_PER_LOOKUP = 20


@dataclass(frozen=True, eq=False)
class NodeSets:
    """Set i is ``nodes[starts[i]:starts[i + 1]]``, in increasing order if it is to be searched."""

    starts: Ints
    nodes: Ints
    n_nodes: int

    @classmethod
    def of(cls, owners: Ints, nodes: Ints, n_sets: int, n_nodes: int) -> "NodeSets":
        """Collect nodes into sets, given the set that owns each, in increasing order."""
        return cls(np.searchsorted(owners, np.arange(n_sets + 1)), nodes, n_nodes)

    @classmethod
    def from_matrix(cls, matrix: Sparse) -> "NodeSets":
        """Take a set from each row of a CSR matrix."""
        return cls(matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.shape[1])

    @classmethod
    def from_table(cls, table: Bools) -> "NodeSets":
        """Take a set from each row of a dense matrix."""
        cells, rows = np.flatnonzero(table), np.arange(len(table) + 1) * table.shape[1]
        starts = np.searchsorted(cells, rows)
        cells -= rows[:-1].repeat(np.diff(starts))
        return cls(starts, cells, table.shape[1])

    def to_matrix(self) -> Sparse:
        """Return the Boolean CSR matrix of sets × nodes."""
        kind = index_type(max(self.n_nodes, len(self.nodes)))
        arrays = (
            np.ones(len(self.nodes), np.bool_),
            self.nodes.astype(kind),
            self.starts.astype(kind),
        )
        return sparse.csr_array(arrays, shape=(len(self), self.n_nodes))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def owners(self) -> Ints:
        """The set that each entry of `nodes` is in."""
        return np.arange(len(self)).repeat(self.sizes)

    def take(self, sets: Ints, wanted: Bools | None = None) -> "NodeSets":
        """Return these sets, leaving empty those that are not `wanted`."""
        starts, places = self._concatenated(sets, wanted)
        return NodeSets(starts, self.nodes.take(places), self.n_nodes)

    def keep(self, entries: Bools) -> "NodeSets":
        """Return the same sets with only these entries."""
        kept = np.flatnonzero(entries)
        return NodeSets(np.searchsorted(kept, self.starts), self.nodes[kept], self.n_nodes)

    def holds(self, sets: Ints, asked: "NodeSets") -> Bools:
        """Say for each node of ``asked``'s set i whether it is in our set ``sets[i]``."""
        width, table = self._table
        cells = (sets * width).repeat(asked.sizes)
        cells += asked.nodes if width >= self.n_nodes else asked.nodes & (width - 1)
        found = table.take(cells)
        if width < self.n_nodes:
            likely = np.flatnonzero(found)
            keys = cells[likely] // width * self.n_nodes + asked.nodes[likely]
            found[likely] = self._keys.take(np.searchsorted(self._keys, keys), mode="clip") == keys
        return found

    def less(self, sets: Ints, others: "NodeSets", removed: Ints) -> "NodeSets":
        """Return each of our `sets` without the nodes of the set of `others` that is `removed`."""
        n, cells = self.n_nodes, max(len(self), len(others)) * self.n_nodes
        if cells > TABLE_CELLS or len(sets) * n >= CELLS_PER_LOOKUP * self.sizes[sets].sum():
            ours = self.take(sets)
            return ours.keep(~others.holds(removed, ours))
        held, theirs = self._table[1].reshape(-1, n), others._table[1].reshape(-1, n)
        return NodeSets.from_table(held.take(sets, axis=0) > theirs.take(removed, axis=0))

    def _concatenated(self, sets: Ints, wanted: Bools | None) -> tuple[Ints, Ints]:
        """Lay these sets end to end: return where each starts, and the entries that they hold."""
        sizes = self.sizes.take(sets) if wanted is None else self.sizes.take(sets) * wanted
        starts = np.zeros(len(sets) + 1, np.intp)
        np.cumsum(sizes, out=starts[1:])
        places = (self.starts.take(sets) - starts[:-1]).repeat(sizes)
        places += np.arange(len(places))
        return starts, places

    @cached_property
    def _keys(self) -> Ints:
        return (np.arange(len(self)) * self.n_nodes).repeat(self.sizes) + self.nodes

    @cached_property
    def _table(self) -> tuple[int, Bools]:
        """A row per set. Too narrow for every node, it is a filter on their last bits."""
        width = 1 << (8 * len(self.nodes) // max(len(self), 1)).bit_length()
        if len(self) * self.n_nodes <= TABLE_CELLS or width >= self.n_nodes:
            width = self.n_nodes
        table = np.zeros(len(self) * width, np.bool_)
        column = self.nodes if width == self.n_nodes else self.nodes & (width - 1)
        cells = (np.arange(len(self)) * width).repeat(self.sizes)
        cells += column
        table[cells] = True
        return width, table
