"""The neighbour operators of one graph, each built on first use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnaredge._checks import integer, one_of
from gnaredge._limits import MAX_STAGE
from gnaredge._network import sums
from gnaredge._network.averages import Mean, WeightedSum
from gnaredge._network.edgelist import EdgeList
from gnaredge._network.far_sums import ListedSums
from gnaredge._network.members import ROLES, Members, memory_guard, stack
from gnaredge._network.node_sums import node_sums
from gnaredge._network.sums import Sparse, Sums, slices
from gnaredge._network.weights import LearntWeights, Weights
from gnaredge._types import Floats, Ints, Rows
from gnaredge.errors import SpecificationError

__all__ = ["ROLES", "Neighborhood", "Neighbors"]


@dataclass(frozen=True)
class Neighborhood:
    """Which edges count as the neighbours of an edge.

    Edge f ≠ e is in `stage` r of e when their nearest endpoints are r − 1 hops apart, directions
    ignored. A `role` keeps the part of stage 1 for which it is the first in ROLES to fit.
    `own_group` keeps the neighbours with e's group label; hops still run over the whole graph.
    """

    stage: int = 1
    role: str | None = None
    own_group: bool = False

    def __post_init__(self) -> None:
        integer("stage", self.stage, 1, MAX_STAGE)
        if self.role is not None:
            one_of("role", self.role, ROLES)
            if self.stage != 1:
                raise SpecificationError(
                    f"Roles split stage 1 only; got role={self.role!r} at stage {self.stage}. "
                    "Drop the role, or use stage 1."
                )


class Neighbors:
    """Averages panels of edges × columns over neighbours. See `Weights` for the weighted forms."""

    def __init__(
        self, edges: EdgeList, weights: Weights | None = None, groups: Ints | None = None
    ) -> None:
        self.edges = edges
        self.weights = weights
        self.groups = groups
        self._operators: dict[Neighborhood, Mean | WeightedSum] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.edges, self.weights, self.groups)

    def prepare(self, hood: Neighborhood) -> None:
        """Build the operator, or refuse at once if it would not fit in the memory budget."""
        self._operator(hood)

    def sizes(self, hood: Neighborhood) -> Ints:
        """Return the number of neighbours of each edge, whatever their weights."""
        operator = self._operator(hood)
        counts = operator.counts if isinstance(operator, Mean) else self._sums(hood).counts()
        return counts.astype(np.intp)

    def rows(self, hood: Neighborhood, x: Floats, has_missing: bool) -> Rows:
        """Return the neighbour mean of `x` as a thread-safe function of a slice of edges.

        With `has_missing`, NaN marks a value to leave out. The mean is exactly 0 where no
        neighbour is left. `x` is never written to, and must not change while the result is in use.
        """
        return self._operator(hood).rows(x, has_missing)

    def mean(self, hood: Neighborhood, x: Floats, has_missing: bool = False) -> Floats:
        """Return the neighbour mean of `x` for all edges, as a new array."""
        rows = self.rows(hood, x, has_missing)
        if x.size <= sums.CACHE_CELLS:
            return rows(slice(0, len(x)))
        out = np.empty(x.shape)
        for block in slices(len(x), sums.CACHE_CELLS // x.shape[1]):
            out[block] = rows(block)
        return out

    def transposed(self, hood: Neighborhood, x: Floats) -> Floats:
        """Return W' x for complete `x`, where W is the matrix that `mean` applies."""
        return self._operator(hood).transposed(x)

    def matrix(self, hood: Neighborhood) -> Sparse:
        """Return W as a new ``scipy.sparse.csr_array``, if it fits in the memory budget."""
        guard = self._guard(hood, "The matrix of stage", "Use a smaller network or a lower stage.")
        operator = self._operator(hood)
        if isinstance(operator, Mean):
            matrix = operator.weigh(stack((b for _, b in self._members(hood).blocks()), guard))
        else:
            matrix = operator.matrix.copy()
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def _operator(self, hood: Neighborhood) -> Mean | WeightedSum:
        operator = self._operators.get(hood)
        if operator is None:
            operator = self._operators[hood] = self._build(hood)
        return operator

    def _build(self, hood: Neighborhood) -> Mean | WeightedSum:
        weights = self.weights
        if weights is None or weights.kind == "sizes":
            return Mean(self._sums(hood), None if weights is None else weights.values)
        members = self._members(hood)
        guard = self._guard(hood, "Weights for stage", "Use fewer stages.")
        if weights.kind == "matrix":
            return WeightedSum(stack(members.restrict(weights.to_sparse()), guard))
        learnt = LearntWeights(weights)
        return WeightedSum(stack((learnt.weigh(*block) for block in members.blocks()), guard))

    def _sums(self, hood: Neighborhood) -> Sums:
        members = self._members(hood)
        if hood.stage == 1:
            return node_sums(self.edges, hood.role, members.groups)
        guard = self._guard(hood, "Stage", "Use fewer stages.")
        return ListedSums(stack((b for _, b in members.blocks()), guard))

    def _members(self, hood: Neighborhood) -> Members:
        if hood.role is not None and not self.edges.directed:
            raise SpecificationError(
                f"role={hood.role!r} needs a directed graph, and this one is undirected. "
                "Drop the role, or pass directed=True."
            )
        if hood.own_group and self.groups is None:
            raise SpecificationError(
                "Neighbours within an edge's own group need a group label for every edge, "
                "and none were given."
            )
        return Members(self.edges, hood.stage, hood.role, self.groups if hood.own_group else None)

    def _guard(self, hood: Neighborhood, what: str, way_out: str) -> Callable[[float], None]:
        return memory_guard(f"{what} {hood.stage} on {len(self.edges):,} edges", way_out)
