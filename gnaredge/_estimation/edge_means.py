"""Neighbour means for a model with a constant or effects, in which 0 is no natural value.

A plain mean over the observed neighbours jumps with whichever are absent, and is 0 if all are. Here
an absent neighbour stands at its own level, plus the observed neighbours' mean deviation from
theirs. An edge that has no neighbour at all is given the mean of all levels. Where nodes have
series too, which come in other units, that is the mean of the kind of series that it lacks.
"""

import numpy as np

from gnaredge._estimation.time_effects import BY_PERIOD, Projection
from gnaredge._operators.joint import JointList
from gnaredge._operators.neighbors import Across, Neighborhood, Neighbors
from gnaredge._tools.types import Bools, Floats, Rows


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


def _mean(neighbors: Neighbors, hood: Neighborhood, column: Floats, empty: Bools | None) -> Floats:
    """Average a column over each edge's neighbours, other than the `empty` ones."""
    if empty is None:
        return neighbors.mean(hood, column)
    return neighbors.mean(hood, np.where(empty, np.nan, column), True)


def lacking_weight(neighbors: Neighbors, hood: Neighborhood, empty: Bools | None = None) -> Floats:
    """Return what each edge's weights lack of 1, as a column. Given weights lack all or nothing."""
    total = _mean(neighbors, hood, np.ones((len(neighbors.edges), 1)), empty)
    if neighbors.weights is not None and neighbors.weights.kind == "matrix":
        return np.asarray(total == 0, dtype=np.float64)
    return np.where(np.abs(1 - total) > 1e-9, 1 - total, 0.0)


def isolated_edge_offset(
    neighbors: Neighbors, hood: Neighborhood, edge_means: Floats, empty: Bools | None = None
) -> Floats:
    """Return what makes up for neighbours that do not exist, as a column."""
    return lacking_weight(neighbors, hood, empty) * grand_mean(
        neighbors, edge_means, isinstance(hood, Across)
    )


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


def shifted(rows: Rows, offsets: Floats) -> Rows:
    """Add a column to the rows."""
    return (lambda edges: rows(edges) + offsets[edges]) if offsets.any() else rows


class Deviations:
    """A panel with gaps, less its edges' levels and, with time effects, each period's mean."""

    def __init__(self, values: Floats, edge_means: Floats, time_effects: bool) -> None:
        self._edge_means, self._values = edge_means, values - edge_means
        self._common: Floats | None = None
        if time_effects:
            seen = ~np.isnan(values)
            self._common = self._values.sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
            self._values -= self._common

    def rows(self, neighbors: Neighbors, hood: Neighborhood, empty: Bools | None = None) -> Rows:
        """Return the neighbour mean of the panel itself."""
        observed, common = neighbors.rows(hood, self._values, True), self._common
        rows = shifted(observed, _mean(neighbors, hood, self._edge_means, empty))
        if common is None:
            return rows
        total = _mean(neighbors, hood, np.ones_like(self._edge_means), empty)
        return lambda edges: rows(edges) + total[edges] * common
