"""Find groups of edges, for models whose coefficients differ by group."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.cluster.vq import kmeans, vq

from gnaredge._data.edges import edges_of
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.topology import as_igraph, links
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import generator, integer, one_of
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints, Seed
from gnaredge.errors import DataWarning, SpecificationError
from gnaredge.network._leadlag import leadlag_input, row_sums, spectral_embedding

_MOST_GROUPS = 1_000
_RESTARTS = 10
_LEIDEN_PASSES = 4
_RESOLUTION_STEP = 1.5
# Centers are found on at most this many edges; every edge then joins the nearest.
_KMEANS_SAMPLE = 20_000


def find_groups(
    df: pd.DataFrame,
    graph: object = None,
    *,
    method: Literal["community", "leadlag"] = "community",
    n_groups: int | None = None,
    transform: str | Sequence[str] | None = None,
    period: int | None = None,
    directed: bool | None = None,
    seed: Seed = 0,
) -> pd.Series:
    """Split the edges into groups, by their place in the network or by what they lead and lag.

    Parameters
    ----------
    df : pandas.DataFrame
        One row per period and one column per edge.
    graph : igraph.Graph, networkx graph or list of pairs, optional
        As in `GNAREdge`.
    method : {"community", "leadlag"}, default "community"
        ``"community"`` uses the graph alone. It finds communities of nodes by modularity (Leiden),
        directions ignored, and gives an edge the community of its end that has fewer edges.
        ``"leadlag"`` uses the values alone. It runs k-means on the leading singular vectors of
        `leadlag_matrix`, without building that matrix.
    n_groups : int, optional
        Number of groups, at most 1,000. By default, as many communities as modularity finds, or
        two lead-lag groups. A warning says when fewer can be told apart.
    transform, period
        As in `leadlag_scores`; for ``method="leadlag"`` only.
    directed : bool, optional
        As in `GNAREdge`.
    seed : int or numpy.random.Generator, default 0
        Source of the random starts. Finding communities leaves igraph with its default generator.

    Returns
    -------
    pandas.Series
        Group numbers from 0, indexed by the columns of `df`, whatever their order. Communities are
        numbered from the largest, and lead-lag groups from the one that leads most.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights()
    >>> gnaredge.find_groups(flights, n_groups=3).nunique()
    3
    """
    by_leadlag = one_of("method", method, ("community", "leadlag")) == "leadlag"
    count = None if n_groups is None else integer("n_groups", n_groups, 1, _MOST_GROUPS)
    rng = generator(seed)
    if by_leadlag:
        edges, values = leadlag_input(df, graph, directed, transform, period)
        _, order = edges.canonical()
        count = count or 2
        found = _leadlag_groups(values[order], count, rng)
    elif transform is not None or period is not None:
        raise SpecificationError(
            "method='community' does not read the values, so transform and period have no effect. "
            "Leave them out, or use method='leadlag'."
        )
    else:
        edges = edges_of(df, graph, directed)
        network, order = edges.canonical()
        found = _community_groups(network, count, rng)
    if count is not None and found.max() + 1 < count:
        warn(
            f"{count:,} groups were asked for, but only {found.max() + 1:,} can be told apart. "
            "Ask for fewer, or try the other method.",
            DataWarning,
        )
    groups = np.empty_like(found)
    groups[order] = found
    return pd.Series(groups, index=edges.columns.copy(), name="group")


def _community_groups(edges: EdgeList, n_groups: int | None, rng: np.random.Generator) -> Ints:
    """Give each edge the community of its less connected end. Group 0 is the largest."""
    linked, counts = links(edges)
    ends = np.concatenate([linked.source, linked.target])
    degree = np.bincount(ends, np.tile(counts, 2), edges.n_nodes).astype(np.float64)
    # A hub has edges into every community, so the other end says more about where an edge lies.
    low, high = np.minimum(edges.source, edges.target), np.maximum(edges.source, edges.target)
    owner = np.where(degree[high] < degree[low], high, low)

    community = _communities(linked, counts, owner, n_groups or 1, rng)
    if n_groups is not None:
        community = _merged(community, linked, counts, degree, owner, n_groups)
    _, groups, sizes = np.unique(community[owner], return_inverse=True, return_counts=True)
    return _ranks(sizes)[groups]


def _leadlag_groups(values: Floats, n_groups: int, rng: np.random.Generator) -> Ints:
    """Cluster the rows of the lead-lag matrix. Group 0 has the highest mean score."""
    if min(n_groups, len(values)) == 1:
        return np.zeros(len(values), dtype=np.intp)
    # A skew matrix of n blocks has an even rank of at most n.
    points = spectral_embedding(values, n_groups // 2 * 2, rng)
    points /= np.abs(points).max() or 1.0
    sample = points
    if len(points) > _KMEANS_SAMPLE:
        sample = points[rng.choice(len(points), _KMEANS_SAMPLE, replace=False)]
    fits = [kmeans(sample, _kmeans_plus_plus(sample, n_groups, rng)) for _ in range(_RESTARTS)]
    centers, _ = min(fits, key=lambda fit: fit[1])
    _, groups, sizes = np.unique(vq(points, centers)[0], return_inverse=True, return_counts=True)
    return _ranks(np.bincount(groups, row_sums(values)) / sizes)[groups]


def _communities(
    linked: EdgeList, counts: Ints, owner: Ints, at_least: int, rng: np.random.Generator
) -> Ints:
    """Maximize modularity, raising the resolution until enough communities own an edge."""
    community = np.arange(linked.n_nodes)
    graph, weights, resolution = as_igraph(linked), counts.tolist(), 1.0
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
    community: Ints, linked: EdgeList, counts: Ints, degree: Floats, owner: Ints, n_groups: int
) -> Ints:
    """Keep the largest communities; each other joins the one it is most densely linked to."""
    total = int(community.max()) + 1
    sizes = np.bincount(community[owner], minlength=total)
    # Smallest first, so that it takes the communities that are linked to none.
    kept = np.argsort(sizes, kind="stable")[-n_groups:]
    require_memory(24 * total * len(kept), "Merging the communities", "Ask for fewer groups.")
    ends = community[linked.source], community[linked.target]
    between = sparse.csc_array((counts, ends), shape=(total, total))
    strength = np.bincount(community, degree)[kept] + 1
    choice: Ints = ((between + between.T)[:, kept].toarray() / strength).argmax(axis=1)
    choice[kept] = np.arange(len(kept))
    return choice[community]


@contextmanager
def _seeded_igraph(rng: np.random.Generator) -> Iterator[None]:
    """Give igraph a seeded generator. It cannot tell which it had, so it gets its default back."""
    import igraph

    igraph.set_random_number_generator(random.Random(int(rng.integers(2**63))))
    try:
        yield
    finally:
        igraph.set_random_number_generator(random)


def _kmeans_plus_plus(points: Floats, count: int, rng: np.random.Generator) -> Floats:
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
