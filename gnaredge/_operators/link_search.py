"""Find the links inside sets of nodes, or between two sets, for 64 sets at a time.

Sets that overlap form a batch: a sparse row over the nodes, whose words have a bit for each set
that holds the node. One AND then tests a link against all of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gnaredge._operators.adjacency import cut
from gnaredge._tools.types import Ints, Sparse

# This many arcs are followed in one step, so that its arrays stay in the cache.
STEP_ARCS = 200_000
# Clearing this many cells of a table costs as much as one binary search.
CELLS_PER_SEARCH = 20

Words = NDArray[np.uint64]
_ONE = np.uint64(1)


@dataclass(frozen=True, eq=False)
class Batches:
    """Consecutive sets that share a key, at most 64 to a batch. `first` is each one's first set."""

    first: Ints
    n_sets: int

    @classmethod
    def of(cls, keys: Ints) -> "Batches":
        """Batch the sets by their keys, which must be sorted."""
        place = np.arange(len(keys)) - np.searchsorted(keys, keys)
        return cls(np.flatnonzero(place % 64 == 0), len(keys))

    def pack(self, sets: Sparse) -> Sparse:
        """Turn a Boolean matrix of sets × nodes into words (batches × nodes)."""
        return self._bits @ sets

    def spread(self, sets: Sparse) -> Sparse:
        """Return the words in which all the sets of batch i equal row i of `sets`."""
        full = np.add.reduceat(self._bits.data, self.first).repeat(np.diff(sets.indptr))
        return sparse.csr_array((full, sets.indices, sets.indptr), shape=sets.shape)

    def firsts(self, words: Sparse) -> Ints:
        """Return, for each stored word, the set that its lowest bit stands for."""
        first: Ints = self._bits.indptr[:-1].repeat(np.diff(words.indptr))
        return first

    def between(self, tails: Sparse, heads: Sparse, arcs: Sparse) -> list["Found"]:
        """Find the arcs that lead from each set of `tails` to the same set of `heads`."""
        first, steps = self.firsts(tails), follow(tails, heads, arcs)
        return [Found(first.take(entry), link, words) for entry, link, words in steps]

    @cached_property
    def _bits(self) -> Sparse:
        starts = np.append(self.first, self.n_sets).astype(np.int32)
        sets = np.arange(self.n_sets, dtype=np.int32)
        bits = _ONE << (sets - starts[:-1].repeat(np.diff(starts))).astype(np.uint64)
        return sparse.csr_array((bits, sets, starts), shape=(len(self.first), self.n_sets))


class Found(NamedTuple):
    """Places in a matrix: bit j of a word marks the row `first` + j of its column."""

    first: Ints
    columns: Ints
    words: Words

    @property
    def size(self) -> int:
        return int(np.bitwise_count(self.words).sum())

    def places(self, among: Words | None = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield rows and columns. With `among`, j counts only the bits that are set there."""
        counts = np.bitwise_count(self.words)
        # With the fullest words first, those that have a bit left are always the first so many.
        order = np.argsort(~counts, kind="stable")
        before, columns = self.first.take(order) - 1, self.columns.take(order)
        words = self.words.take(order)
        among = None if among is None else among.take(order)
        for left in np.cumsum(np.bincount(counts)[:0:-1])[::-1].tolist():
            rest = words[:left] - _ONE
            upto = rest ^ words[:left]
            if among is not None:
                upto &= among[:left]
            yield before[:left] + np.bitwise_count(upto), columns[:left]
            words[:left] &= rest


def follow(tails: Sparse, heads: Sparse, arcs: Sparse) -> Iterator[tuple[Ints, Ints, Words]]:
    """Follow `arcs` from the words in each row of `tails` to those in the same row of `heads`.

    Yields, where the two share bits, the entry of `tails`, the value in `arcs`, and those bits.
    """
    if not tails.nnz:
        return
    n_nodes, starts = heads.shape[1], tails.indptr
    degree = arcs.indptr.take(tails.indices + 1) - arcs.indptr.take(tails.indices)
    work = np.diff(np.append(0, np.cumsum(degree))[starts])
    for rows in cut(work, STEP_ARCS):
        entries, lengths = slice(starts[rows.start], starts[rows.stop]), work[rows]
        if not lengths.any():
            continue
        reached, table = arcs[tails.indices[entries]], heads[rows]
        if len(lengths) * n_nodes <= CELLS_PER_SEARCH * reached.nnz:
            cells = (np.arange(len(lengths)) * n_nodes).repeat(lengths)
            cells += reached.indices
            words = table.toarray().take(cells)
        else:
            table.sort_indices()
            words = np.ravel(table[np.arange(len(lengths)).repeat(lengths), reached.indices])
        words &= tails.data[entries].repeat(degree[entries])
        hits = np.flatnonzero(words != 0)
        each = np.diff(np.searchsorted(hits, reached.indptr))
        entry = np.arange(entries.start, entries.stop).repeat(each)
        yield entry, reached.data.take(hits), words.take(hits)
