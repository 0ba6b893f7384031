"""A covariate, stored only along the dimensions in which it varies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._estimation.terms import edge_rows
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Covariate:
    """Values that broadcast to (edges, periods).

    `values` has one column, or one per period. It has one row, one per edge, or, with `owner`,
    one per node or group: edge e then reads row ``owner[e]``.
    """

    values: Floats
    owner: Ints | None = None

    @cached_property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.values).any())

    @cached_property
    def filled(self) -> "Covariate":
        """The covariate with each gap set to the mean of its row, or else of all the values."""
        if not self.has_missing:
            return self
        seen = ~np.isnan(self.values)
        sums, counts = np.nansum(self.values, axis=1, keepdims=True), seen.sum(axis=1)[:, None]
        means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(seen.sum(), 1))
        return Covariate(np.where(seen, self.values, means), self.owner)

    def rows(self, edges: slice) -> Floats:
        """Return the values for a slice of edges, still unexpanded."""
        if self.owner is None:
            return edge_rows(self.values, edges)
        return self.values[self.owner[edges]]

    def window(self, start: int, stop: int | None = None) -> "Covariate":
        """Return the covariate over a range of periods."""
        if self.values.shape[1] == 1:
            return self
        return Covariate(self.values[:, start:stop], self.owner)


UNIT = Covariate(np.ones((1, 1)))
