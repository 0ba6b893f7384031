"""Stages 2 and up: a sparse list of neighbours if short, else the difference of two balls."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np

from gnaredge._operators.adjacency import ENTRY_BYTES, Guard, StageAdjacency, stack
from gnaredge._operators.balls import BALL_BYTES, TERM_BYTES, LinkGraph, ball_sums
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.stage_costs import StageCost, stage_cost
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._operators.sums import Summand, Sums
from gnaredge._tools.arrays import ALL, scatter_add, slices
from gnaredge._tools.limits import memory_budget
from gnaredge._tools.types import Floats, Ints, Rows, Sparse

# A list is simpler to build and subtracts nothing, so it may be this many times as long.
LIST_ADVANTAGE = 2.5
# From this mean degree on, the list is never the shorter.
DENSE_DEGREE = 24
# Past this many edges, indexing the graph is itself too slow to come before a refusal.
LARGE_GRAPH = 1_500_000
# Columns are summed this many at a time, which bounds the temporaries of a long series.
COLUMNS = 128
# Balls also need rows for the nodes, so on a sparse graph they take fewer: this many for each link
# per node, down to the second number.
_COLUMNS_PER_LINK, _FEWEST_COLUMNS = 5, 24


@dataclass(frozen=True, eq=False)
class _Summed:
    """The sums of a panel by unit. Holding the panel keeps its id from being reused."""

    panel: Summand
    by_unit: Floats


@dataclass(frozen=True, eq=False)
class _LaterSums:
    """Sums over a later stage, M x = apply(merge @ x)[unit], less the `inner` sums if any.

    A unit is a link (an edge with its reverse), or one edge if there are groups. `merge` adds up
    the edges of each unit, and may leave rows of zeros below as working space for `apply`.
    """

    unit: Ints
    merge: Sparse
    apply: Callable[[Floats], Floats]
    columns: int = COLUMNS
    inner: "_LaterSums | None" = None
    # While rows are in use their panel cannot change, so stage 3 can take those of stage 2.
    in_use: WeakValueDictionary[object, _Summed] = field(default_factory=WeakValueDictionary)

    def counts(self) -> Floats:
        return self.rows(Summand(np.ones((len(self.unit), 1))))(ALL).ravel()

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        key = id(panel.x), id(panel.weight), panel.fill, panel.count
        summed = self.in_use[key] = _Summed(panel, self._unit_sums(panel))
        if self.inner is not None:
            known = self.inner.in_use.pop(key, None)
            inner = self.inner._unit_sums(panel) if known is None else known.by_unit
            np.subtract(summed.by_unit, inner, out=summed.by_unit)

        def rows(edges: slice) -> Floats:
            out = summed.by_unit.take(self.unit[edges], axis=0)
            if scale is not None:
                out *= scale[edges, None]
            return out

        return rows

    def _unit_sums(self, panel: Summand) -> Floats:
        width, most = panel.x.shape[1], min(self.columns, COLUMNS)
        if width <= most:
            return self.apply(self.merge @ panel[ALL])
        out = np.empty((self.unit.max() + 1, width))
        for columns in slices(width, most):
            out[:, columns] = self._unit_sums(panel.columns(columns))
        return out


class LaterStages:
    """Builds the later stages of one graph, which share its links and its balls."""

    def __init__(self, edges: EdgeList) -> None:
        self._edges = edges
        self._balls: dict[int, _LaterSums] = {}

    def sums(self, stage: int, groups: Ints | None, guard: Guard) -> Sums:
        """Build a stage of 2 or more, within each edge's own group if `groups` is given."""
        if len(self._edges) > LARGE_GRAPH and groups is None:
            rough = stage_cost(self._edges, stage)
            needed = min(rough.entries * ENTRY_BYTES, _ball_bytes(rough))
            # Merging reverse edges can halve both the rows and their length.
            if needed / 4 > memory_budget():
                guard(needed)
        links, link = self._links
        if groups is not None:
            return self._grouped(stage, groups, guard)
        worst = len(links) ** 2 * ENTRY_BYTES
        # On a small dense graph the estimate would cost as much as the balls that it would choose.
        if len(links) < DENSE_DEGREE * links.n_nodes / 2 or worst > memory_budget():
            cost = stage_cost(links, stage, self._graph.component)
            if _prefer_list(cost.touched, cost.entries, cost, guard):
                listed = _listed(StageAdjacency(links, stage), guard)
                return _LaterSums(link, scatter_add([link], len(links)), listed)
        outer = self._ball(stage - 1, guard)
        if stage == 2:
            return outer
        return replace(outer, inner=self._ball(stage - 2, guard), in_use=WeakValueDictionary())

    def _grouped(self, stage: int, groups: Ints, guard: Guard) -> Sums:
        """List the neighbours in each edge's group, or else sum by balls one group at a time."""
        k, (links, link) = len(self._edges), self._links
        labels, sizes = np.unique(groups, return_counts=True)
        cost, per_link = stage_cost(links, stage, self._graph.component), (k / len(links)) ** 2
        kept = cost.entries * per_link * float(((sizes / k) ** 2).sum())
        if _prefer_list(cost.touched * per_link / len(labels), kept, cost, guard):
            apply = _listed(StageAdjacency(self._edges, stage, None, groups), guard)
        else:
            outer = self._ball(stage - 1, guard).apply
            inner = self._ball(stage - 2, guard).apply if stage > 2 else None

            def apply(x: Floats, /) -> Floats:
                out = np.empty(x.shape)
                for label in labels:
                    rows = np.flatnonzero(groups == label)
                    buffer = scatter_add([link[rows]], self._graph.n_rows) @ x[rows]
                    out[rows] = outer(buffer)[link[rows]]
                    if inner is not None:
                        out[rows] -= inner(buffer)[link[rows]]
                return out

        return _LaterSums(np.arange(k), scatter_add([np.arange(k)], k), apply)

    def _ball(self, radius: int, guard: Guard) -> _LaterSums:
        """Return the sums over stages 2 to `radius` + 1 together."""
        if radius not in self._balls:
            graph, (links, link) = self._graph, self._links
            merge = scatter_add([link], graph.n_rows)
            columns = max(_COLUMNS_PER_LINK * len(links) // links.n_nodes, _FEWEST_COLUMNS)
            self._balls[radius] = _LaterSums(link, merge, ball_sums(graph, radius, guard), columns)
        return self._balls[radius]

    @cached_property
    def _links(self) -> tuple[EdgeList, Ints]:
        """The graph with each edge and its reverse merged, and the link of each edge."""
        edges, own = self._edges, np.arange(len(self._edges))
        first = np.minimum(reverse_edges(edges), own)
        kept = np.flatnonzero(first == own)
        links, order = _by_degree(edges.source[kept], edges.target[kept], edges.n_nodes)
        link = np.empty(len(edges), np.intp)
        link[kept[order]] = np.arange(len(order))
        return links, link[first]

    @cached_property
    def _graph(self) -> LinkGraph:
        return LinkGraph(self._links[0])


def _by_degree(a: Ints, b: Ints, n_nodes: int) -> tuple[EdgeList, Ints]:
    """Number the nodes from the busiest on, and sort the links by their quieter end.

    The links that are summed together then lie close in memory, whatever order they came in.
    """
    degree = np.bincount(a, minlength=n_nodes) + np.bincount(b, minlength=n_nodes)
    rank = np.empty(n_nodes, np.intp)
    rank[np.argsort(-degree, kind="stable")] = np.arange(n_nodes)
    a, b = np.maximum(rank[a], rank[b]), np.minimum(rank[a], rank[b])
    order = np.argsort(a * n_nodes + b)
    return EdgeList(a[order], b[order], n_nodes, directed=False), order


def _ball_bytes(cost: StageCost) -> float:
    return cost.terms * TERM_BYTES + cost.ball_nodes * BALL_BYTES


def _prefer_list(work: float, entries: float, cost: StageCost, guard: Guard) -> bool:
    """Choose between a list of `entries` and the balls, and refuse if neither would fit."""
    as_list, as_balls = entries * ENTRY_BYTES, _ball_bytes(cost)
    # Even a short list is found by visiting every nearer edge, which beside a hub takes too long.
    if work >= 20 * LIST_ADVANTAGE * cost.terms:
        as_list = np.inf
    guard(min(as_list, as_balls))
    # The estimates are rough: near the budget, take the smaller.
    if 2 * max(as_list, as_balls) > memory_budget():
        return as_list < as_balls
    return work < LIST_ADVANTAGE * cost.terms


def _listed(adjacency: StageAdjacency, guard: Guard) -> Callable[[Floats], Floats]:
    matrix = stack((block for _, block in adjacency.blocks()), guard)
    apply: Callable[[Floats], Floats] = matrix.__matmul__
    return apply
