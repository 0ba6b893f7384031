"""Neighbour means for a model with a constant or effects, in which 0 is no natural value.

A plain mean over the observed neighbours jumps with whichever are absent, and is 0 if all are. Here
an absent neighbour stands at its own level, plus the observed neighbours' mean deviation from
theirs. An edge that has no neighbour at all is given the mean of all levels. Where nodes have
series too, which come in other units, that is the mean of the kind of series that it lacks.

Where the graph or its weights change, the deviations are averaged over each period's graph, and
the levels over one graph for all periods. So an edge that enters, however large, makes no jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gnaredge._estimation.time_effects import BY_PERIOD, Projection
from gnaredge._operators.joint import JointList
from gnaredge._operators.neighbors import Across, Neighborhood, Neighbors
from gnaredge._tools.types import Floats, Rows


def learn_edge_means(values: Floats, has_missing: bool, time_effects: bool) -> Floats:
    """Return each edge's mean as a column, net of the periods' effects if there are any."""
    if not has_missing:
        return np.asarray(values.mean(axis=1, keepdims=True))
    seen = ~np.isnan(values)
    values = np.where(seen, values, 0.0)
    sums = values.sum(axis=1)
    if time_effects:
        sums -= (
            seen @ Projection(BY_PERIOD, (len(seen), seen.shape[1]), seen, True).solve(values)[0]
        )
    return means_from(sums, np.count_nonzero(seen, axis=1).astype(np.float64))


def means_from(sums: Floats, counts: Floats) -> Floats:
    """Return the means as a column. An edge without any value gets the mean of the others."""
    means = sums / np.maximum(counts, 1)
    return np.where(counts > 0, means, means.sum() / max(np.count_nonzero(counts), 1))[:, None]


def lacking_weight(neighbors: Neighbors, hood: Neighborhood) -> Floats:
    """Return 1 minus each row sum of the weight matrix, as edges × 1.

    For a matrix that the user gave, it is 1 where the row sum is 0, and 0 elsewhere.
    """
    total = neighbors.mean(hood, np.ones((len(neighbors.edges), 1)))
    if neighbors.weights is not None and neighbors.weights.kind == "matrix":
        return np.asarray(total == 0, dtype=np.float64)
    return np.where(np.abs(1 - total) > 1e-9, 1 - total, 0.0)


def kinds(neighbors: Neighbors) -> list[slice]:
    """Return the rows of the edges, then those of the nodes' series if there are any."""
    rows = neighbors.edges
    if isinstance(rows, JointList):
        return [slice(len(rows.graph)), slice(len(rows.graph), None)]
    return [slice(None)]


def grand_mean(neighbors: Neighbors, edge_means: Floats, other_kind: bool = False) -> Floats:
    """Return, for each row, the mean level of its own kind of series or of the other."""
    means, parts = np.empty_like(edge_means), kinds(neighbors)
    for part, read in zip(parts, parts[::-1] if other_kind else parts, strict=True):
        means[part] = edge_means[read].mean()
    return means


@dataclass(frozen=True, eq=False)
class NeighborMeans:
    """A model's regressors of the neighbours. Without `edge_means`, they are plain means.

    `usual` is the graph over which the levels are averaged, if it is not `neighbors`.
    """

    neighbors: Neighbors
    edge_means: Floats | None
    usual: Neighbors | None
    time_effects: bool
    edge_effects: bool
    _known: dict[Neighborhood, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    def rows(
        self, hoods: Sequence[Neighborhood], values: Floats, has_missing: bool, sizes: Floats | None
    ) -> list[Rows]:
        """Return each neighbourhood's means of a panel. The arguments are as in `Neighbors`."""
        neighbors, edge_means = self.neighbors, self.edge_means
        if edge_means is None or not hoods:
            return [neighbors.rows(hood, values, has_missing, sizes) for hood in hoods]
        if not has_missing and sizes is None and self.usual is None:
            return [_shifted(neighbors.rows(h, values, False), self._isolated(h)) for h in hoods]
        deviations, common = values - edge_means, None
        if self.time_effects:
            seen = ~np.isnan(values)
            common = deviations.sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
            deviations -= common

        def restored(hood: Neighborhood) -> Rows:
            level, total = self._level_and_weight(hood)
            rows = _shifted(neighbors.rows(hood, deviations, has_missing, sizes), level)
            return rows if common is None else lambda edges: rows(edges) + total[edges] * common

        return list(map(restored, hoods))

    def _level_and_weight(self, hood: Neighborhood) -> tuple[Floats, Floats]:
        """Return the mean when every edge is at its level, and the sum of the weights."""
        assert self.edge_means is not None
        if hood not in self._known:
            usual = self.usual or self.neighbors
            level = usual.mean(hood, self.edge_means) + self._isolated(hood)
            self._known[hood] = level, usual.mean(hood, np.ones_like(level))
        return self._known[hood]

    def _isolated(self, hood: Neighborhood) -> Floats:
        """Return what makes up for neighbours that do not exist. Edge effects absorb it."""
        assert self.edge_means is not None
        if self.edge_effects:
            return np.zeros((1, 1))
        level = grand_mean(self.neighbors, self.edge_means, isinstance(hood, Across))
        return lacking_weight(self.usual or self.neighbors, hood) * level


def _shifted(rows: Rows, offsets: Floats) -> Rows:
    """Add a column to the rows."""
    return (lambda edges: rows(edges) + offsets[edges]) if offsets.any() else rows
