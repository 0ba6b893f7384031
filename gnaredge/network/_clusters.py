"""Split the edges into groups, by the communities of their nodes or by lead-lag pattern."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans, vq

from gnaredge._graph.edgelist import EdgeList
from gnaredge._graph.topology import as_igraph, links
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.network import _leadlag_correlation as leadlag

_RESTARTS = 10
_LEIDEN_PASSES = 4
_RESOLUTION_STEP = 1.5
# Centers are found on at most this many edges; every edge then joins the nearest.
_KMEANS_SAMPLE = 20_000


def community_groups(edges: EdgeList, n_groups: int | None, rng: np.random.Generator) -> Ints:
    """Give each edge the community of its less connected end. Group 0 is the largest."""
    skeleton, counts = links(edges)
    ends = np.concatenate([skeleton.source, skeleton.target])
    degree = np.bincount(ends, np.tile(counts, 2), edges.n_nodes).astype(np.float64)
    # A hub has edges into every community, so the other end says more about where an edge lies.
    low, high = np.minimum(edges.source, edges.target), np.maximum(edges.source, edges.target)
    owner = np.where(degree[high] < degree[low], high, low)

    community = _communities(skeleton, counts, owner, n_groups or 1, rng)
    if n_groups is not None:
        community = _merged(community, skeleton, counts, degree, owner, n_groups)
    _, groups, sizes = np.unique(community[owner], return_inverse=True, return_counts=True)
    return _ranks(sizes)[groups]


def leadlag_groups(values: Floats, n_groups: int, rng: np.random.Generator) -> Ints:
    """Cluster the rows of the lead-lag matrix. Group 0 has the highest mean score."""
    if min(n_groups, len(values)) == 1:
        return np.zeros(len(values), dtype=np.intp)
    # A skew matrix of n blocks has an even rank of at most n.
    points = leadlag.embedding(values, n_groups // 2 * 2, rng)
    points /= np.abs(points).max() or 1.0
    sample = points
    if len(points) > _KMEANS_SAMPLE:
        sample = points[rng.choice(len(points), _KMEANS_SAMPLE, replace=False)]
    fits = [kmeans(sample, _spread_centers(sample, n_groups, rng)) for _ in range(_RESTARTS)]
    centers, _ = min(fits, key=lambda fit: fit[1])
    _, groups, sizes = np.unique(vq(points, centers)[0], return_inverse=True, return_counts=True)
    return _ranks(np.bincount(groups, leadlag.scores(values)) / sizes)[groups]


def _communities(
    skeleton: EdgeList, counts: Ints, owner: Ints, at_least: int, rng: np.random.Generator
) -> Ints:
    """Maximize modularity, raising the resolution until enough communities own an edge."""
    community = np.arange(skeleton.n_nodes)
    graph, weights, resolution = as_igraph(skeleton), counts.tolist(), 1.0
    # Above a resolution of twice the total weight, every node is alone.
    while resolution <= 2 * counts.sum():
        with _seeded_igraph(rng):
            found = graph.community_leiden(
                "modularity", weights=weights, resolution=resolution, n_iterations=_LEIDEN_PASSES
            )
        membership = np.array(found.membership, dtype=np.intp)
        if np.count_nonzero(np.bincount(membership[owner])) >= at_least:
            return membership
        resolution *= _RESOLUTION_STEP
    return community


def _merged(
    community: Ints, skeleton: EdgeList, counts: Ints, degree: Floats, owner: Ints, n_groups: int
) -> Ints:
    """Keep the largest communities; each other joins the one it is most densely linked to."""
    total = int(community.max()) + 1
    sizes = np.bincount(community[owner], minlength=total)
    # Smallest first, so that it takes the communities that are linked to none.
    kept = np.argsort(sizes, kind="stable")[-n_groups:]
    require_memory(24 * total * len(kept), "Merging the communities", "Ask for fewer groups.")
    ends = community[skeleton.source], community[skeleton.target]
    between = sparse.csc_array((counts, ends), shape=(total, total))
    strength = np.bincount(community, degree)[kept] + 1
    choice: Ints = ((between + between.T)[:, kept].toarray() / strength).argmax(axis=1)
    choice[kept] = np.arange(len(kept))
    return choice[community]


@contextmanager
def _seeded_igraph(rng: np.random.Generator) -> Iterator[None]:
    """Seed Python's `random`, which igraph draws from, and put its state back afterwards."""
    state = random.getstate()
    random.seed(int(rng.integers(2**63)))
    try:
        yield
    finally:
        random.setstate(state)


def _spread_centers(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Choose starting centers by k-means++, stopping early if no distinct point is left."""
    chosen = [int(rng.integers(len(points)))]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if distance.max() < 1e-20:
            break
        chosen.append(int(rng.choice(len(points), p=distance / distance.sum())))
    return points[chosen]


def _ranks(keys: Floats | Ints) -> Ints:
    """Return 0 for the largest key, 1 for the next, and so on."""
    return np.argsort(np.argsort(-keys, kind="stable"))
