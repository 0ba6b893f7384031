"""Many sets of nodes at once, with no step whose cost grows with the size of the graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._tools.types import Bools, Ints

# Up to this many cells, membership is read from a full table.
TABLE_CELLS = 2**24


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

    def position(self, sets: Ints, nodes: Ints) -> Ints:
        """Return the entry of each node in its set, which must hold it."""
        return np.searchsorted(self._keys, sets * self.n_nodes + nodes)

    def arcs_into(self, arcs: "NodeSets", ends: "NodeSets") -> tuple[Ints, Ints]:
        """Find the arcs from our set i to set i of `ends`. Set v of `arcs` is where v leads.

        Returns our entry and the entry of `arcs`, for each arc found, in order of our entries.
        """
        starts, places = arcs._concatenated(self.nodes, None)
        reached = NodeSets(starts[self.starts], arcs.nodes.take(places), self.n_nodes)
        hits = np.flatnonzero(ends.holds(np.arange(len(self)), reached))
        if 16 * len(hits) > len(places):
            return np.arange(len(self.nodes)).repeat(np.diff(starts))[hits], places[hits]
        return np.searchsorted(starts, hits, side="right") - 1, places[hits]

    def sum(self, values: Ints) -> Ints:
        """Add up a value per node over each set."""
        running = np.concatenate([[0], np.cumsum(values.take(self.nodes))])
        return np.diff(running[self.starts])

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
        table[(np.arange(len(self)) * width).repeat(self.sizes) + column] = True
        return width, table
