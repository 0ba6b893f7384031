"""The neighbour operators of one graph, each built on first use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isqrt
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gnaredge._operators.adjacency import ENTRY_BYTES, ROLES, Guard, StageAdjacency, stack
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.joint import FLOWS, JointList, JointMean, across_sums, ring_sums
from gnaredge._operators.later_stages import LaterStages
from gnaredge._operators.means import Mean, WeightedSum
from gnaredge._operators.stage_costs import expected_entries
from gnaredge._operators.stage_one import node_sums
from gnaredge._operators.sums import Sums
from gnaredge._operators.weights import LearntWeights, Weights
from gnaredge._tools import arrays
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import reciprocal, slices
from gnaredge._tools.checks import integer, one_of
from gnaredge._tools.limits import MAX_STAGE, require_memory
from gnaredge._tools.types import Bools, Floats, Ints, Rows, Sparse
from gnaredge.errors import SpecificationError

__all__ = ["ROLES", "Across", "Neighborhood", "Neighbors"]

# In a step of a small simulation the calls cost more than the sums, so one product is fastest.
FEW_EDGES, FEW_PRODUCTS = 1_000, 20_000

_Operator: TypeAlias = Mean | JointMean | WeightedSum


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


@dataclass(frozen=True)
class Across(Neighborhood):
    """The nodes near an edge, and the edges near a node, in the rows of a `JointList`.

    Stage 0 is an edge's ends and the edges that touch a node. There a `role` keeps the source and
    the outflows ("out"), or the target and the inflows ("in"). Stage r is the other nodes r hops
    from either end, and the other edges in stage r of any edge that touches the node.
    """

    def __post_init__(self) -> None:
        integer("stage", self.stage, 0, MAX_STAGE if self.role is None else 0)
        if self.role is not None:
            one_of("role", self.role, FLOWS)


class Neighbors:
    """Averages panels of edges × columns over neighbours. See `Weights` for the weighted forms.

    In a `JointList`, a node's neighbours at stage r are the nodes r hops away. No hop runs over
    an `empty` edge. Only the edges that are `present` count in weights that are not sizes.
    """

    def __init__(
        self,
        edges: EdgeList,
        weights: Weights | None = None,
        groups: Ints | None = None,
        empty: Bools | None = None,
        present: Bools | None = None,
    ) -> None:
        self.edges = edges
        self.weights = weights
        self.groups = groups
        self.empty = empty
        self._present = present
        self._operators: dict[Neighborhood, _Operator] = {}
        self._small: dict[Neighborhood, tuple[int, Sparse | None]] = {}
        self._transposes: dict[Neighborhood, Callable[[Floats], Floats]] = {}
        # The copies that `among` makes share what follows.
        self._hops = edges if empty is None else _set_aside(edges, empty)
        self._later = LaterStages(self._hops)
        self._stage_sums: dict[Neighborhood, Sums] = {}
        self._pairs: dict[Neighborhood, WeightedSum] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.edges, self.weights, self.groups, self.empty, self._present)

    @property
    def pairwise(self) -> bool:
        """Whether each pair of neighbours has a weight of its own."""
        return self.weights is not None and not self.weights.are_sizes

    def among(self, present: Bools, sizes: Floats | None = None) -> "Neighbors":
        """Return the operators in which only some edges count, with other `sizes` if given."""
        if self.pairwise:
            return self._reweighted(self.weights, present)
        if sizes is None:
            sizes = np.ones(1) if self.weights is None else self.weights.values
        return self._reweighted(Weights("sizes", sizes * present))

    def _reweighted(self, weights: Weights | None, present: Bools | None = None) -> "Neighbors":
        other = object.__new__(Neighbors)
        vars(other).update(vars(self), weights=weights, _present=present)
        other._operators, other._small, other._transposes = {}, {}, {}
        return other

    def prepare(self, hood: Neighborhood) -> None:
        """Build the operator, or refuse at once if it would not fit in the memory budget."""
        self._operator(hood)

    def sizes(self, hood: Neighborhood) -> Ints:
        """Return the number of neighbours of each edge, whatever their weights."""
        operator = None if self.pairwise else self._operator(hood)
        if isinstance(operator, Mean | JointMean):
            return operator.counts.astype(np.intp)
        return self._sums(hood).counts().astype(np.intp)

    def rows(
        self, hood: Neighborhood, x: Floats, has_missing: bool, sizes: Floats | None = None
    ) -> Rows:
        """Return the neighbour mean of `x` as a thread-safe function of a slice of edges.

        With `has_missing`, NaN marks a value to leave out. The mean is exactly 0 where no
        neighbour is left. `x` is never written to, and must not change while the result is in use.
        `sizes`, which broadcast to `x`, take the place of the weights.
        """
        operator = self._operator(hood)
        if sizes is None:
            return operator.rows(x, has_missing)
        assert isinstance(operator, Mean)
        return operator.rows_by_period(x, sizes)

    def mean(
        self, hood: Neighborhood, x: Floats, has_missing: bool = False, sizes: Floats | None = None
    ) -> Floats:
        """Return the neighbour mean of `x` for all edges, as a new array."""
        plain = not has_missing and sizes is None and not isinstance(self.edges, JointList)
        if len(x) <= FEW_EDGES and plain:
            entries, matrix = self._small.get(hood) or self._small_matrix(hood)
            if matrix is not None and entries * x.shape[1] <= FEW_PRODUCTS:
                product: Floats = matrix @ x
                return product
        rows = self.rows(hood, x, has_missing, sizes)
        if x.size <= arrays.CACHE_CELLS:
            return rows(slice(0, len(x)))
        out = np.empty(x.shape)
        for block in slices(len(x), arrays.CACHE_CELLS // x.shape[1]):
            out[block] = rows(block)
        return out

    def matrix(self, hood: Neighborhood) -> Sparse:
        """Return the matrix W that `mean` applies, as a new ``csr_array``, if it fits in memory."""
        guard = self._guard(hood, "The matrix of stage", "Use fewer edges or a lower stage.")
        if isinstance(self.edges, JointList):
            guard(len(self.edges) ** 2 * ENTRY_BYTES)
            return sparse.csr_array(self.mean(hood, np.eye(len(self.edges))))
        if not self.pairwise:
            adjacency = stack((block for _, block in self._listed(hood, guard)), guard)
        operator = self._operator(hood)
        assert not isinstance(operator, JointMean)
        matrix = operator.weigh(adjacency) if isinstance(operator, Mean) else operator.matrix.copy()
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def transposed(self, hood: Neighborhood) -> Callable[[Floats], Floats]:
        """Return the function that multiplies by W′, the transpose of `mean`."""
        if hood not in self._transposes:
            self._transposes[hood] = self._transpose(hood)
        return self._transposes[hood]

    def _transpose(self, hood: Neighborhood) -> Callable[[Floats], Floats]:
        if hood.role is not None or self.pairwise:
            matrix = self.matrix(hood).T
            return lambda values: np.asarray(matrix @ values)
        # W = diag(A s)⁻¹ A diag(s), for sizes s and a symmetric A; and A y is a count times a mean.
        plain = self if self.weights is None else self._reweighted(None)
        counts = plain.sizes(hood)[:, None]
        sizes = np.ones(counts.shape) if self.weights is None else self.weights.values[:, None]
        # Where no neighbour has a size, their sum is rounding error.
        reached = self.mean(hood, np.ones(counts.shape)) > 0
        scale = reached * reciprocal(counts * plain.mean(hood, sizes))
        return lambda values: sizes * counts * plain.mean(hood, values * scale)

    def _small_matrix(self, hood: Neighborhood) -> tuple[int, Sparse | None]:
        entries = int(self.sizes(hood).sum())
        self._small[hood] = entries, self.matrix(hood) if entries <= FEW_PRODUCTS else None
        return self._small[hood]

    def _operator(self, hood: Neighborhood) -> _Operator:
        operator = self._operators.get(hood)
        if operator is None:
            operator = self._operators[hood] = self._build(hood)
        return operator

    def _build(self, hood: Neighborhood) -> _Operator:
        weights = self.weights
        if isinstance(self._hops, JointList):
            return self._joint_mean(self._hops, hood)
        if weights is None or weights.are_sizes:
            return Mean(self._sums(hood), None if weights is None else weights.values)
        if hood not in self._pairs:
            self._pairs[hood] = self._weighted_sum(hood, weights)
        whole = self._pairs[hood]
        return whole if self._present is None else whole.among(self._present)

    def _weighted_sum(self, hood: Neighborhood, weights: Weights) -> WeightedSum:
        guard = self._guard(
            hood,
            f"A weight for every neighbour (weights: {weights.kind}) at stage",
            "Use fewer edges or stages, or weigh by edge sizes, which needs no list of neighbours.",
        )
        if weights.kind == "matrix":
            return WeightedSum(
                stack(self._stage_adjacency(hood).restrict(weights.to_sparse()), guard)
            )
        blocks = self._listed(hood, guard)
        learnt = LearntWeights(weights)
        return WeightedSum(stack((learnt.weigh(*block) for block in blocks), guard))

    def _sums(self, hood: Neighborhood) -> Sums:
        if hood not in self._stage_sums:
            groups = self._stage_adjacency(hood).groups
            self._stage_sums[hood] = (
                node_sums(self.edges, hood.role, groups)
                if hood.stage == 1
                else self._later.sums(hood.stage, groups, self._stage_guard(hood))
            )
        return self._stage_sums[hood]

    def _joint_mean(self, rows: JointList, hood: Neighborhood) -> JointMean:
        guard, across = self._stage_guard(hood), isinstance(hood, Across)
        if across:
            both = across_sums(rows, hood.stage, hood.role, guard)
        else:
            both = Neighbors(rows.graph)._sums(hood), ring_sums(rows, hood.stage, guard)
        sizes = None if self.weights is None else self.weights.values
        return JointMean(len(rows.graph), both, across, sizes)

    def _stage_guard(self, hood: Neighborhood) -> Guard:
        way_out = advise("Use {stages} or lower, or keep fewer edges", stages=hood.stage - 1)
        how = python(" (see sparsify).", advise(" with {edges} or {density}."))
        return self._guard(hood, "Stage", way_out + how)

    def _listed(self, hood: Neighborhood, guard: Guard) -> Iterator[tuple[slice, Sparse]]:
        """Return the blocks of the adjacency matrix, once it is expected to fit."""
        adjacency = self._stage_adjacency(hood)
        if hood == Neighborhood(hood.stage):
            entries = expected_entries(adjacency.edges, hood.stage)
        else:
            entries = float(self.sizes(hood).sum())
        guard(entries * ENTRY_BYTES)
        return adjacency.blocks()

    def _stage_adjacency(self, hood: Neighborhood) -> StageAdjacency:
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
        edges = self.edges if hood.stage == 1 else self._hops
        return StageAdjacency(edges, hood.stage, hood.role, self.groups if hood.own_group else None)

    def _guard(self, hood: Neighborhood, what: str, way_out: str) -> Guard:
        job = f"{what} {hood.stage} on {len(self.edges):,} edges"
        return lambda nbytes: require_memory(nbytes, job, way_out)


def _set_aside(edges: EdgeList, chosen: Bools) -> EdgeList:
    """Move some edges to spare nodes, where they touch no other."""
    if isinstance(edges, JointList):
        return JointList.of(_set_aside(edges.graph, chosen[: len(edges.graph)]), edges.nodes)
    count, ends = int(chosen.sum()), np.array([edges.source, edges.target])
    spare = isqrt(2 * count) + 2
    ends[:, chosen] = edges.n_nodes + np.array(np.triu_indices(spare, 1))[:, :count]
    return EdgeList(ends[0], ends[1], edges.n_nodes + spare, edges.directed)
