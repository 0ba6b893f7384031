"""Draw random edge lists, in time and memory proportional to the edges drawn."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np

from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.limits import MAX_EDGES, require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import LimitError

# Our arrays and igraph's indexed copy, at their peak.
_BYTES_PER_EDGE = 100
_BYTES_PER_NODE = 32


def possible_edges(n_nodes: int, directed: bool, loops: bool = False) -> int:
    """Return the number of edges in a complete graph."""
    return n_nodes * (n_nodes - 1) // (1 if directed else 2) + (n_nodes if loops else 0)


def require_room(n_nodes: int, n_edges: float) -> None:
    """Refuse a graph that is past the limits, before drawing it."""
    if n_edges > MAX_EDGES:
        raise LimitError(
            f"The graph would have {n_edges:,.0f} edges; the limit is {MAX_EDGES:,}. Ask for fewer."
        )
    require_memory(
        _BYTES_PER_EDGE * n_edges + _BYTES_PER_NODE * n_nodes,
        f"A graph of {n_nodes:,} nodes and {n_edges:,.0f} edges",
        "Ask for a smaller graph.",
    )


def uniform_edges(
    n_nodes: int, n_edges: int, directed: bool, loops: bool, rng: np.random.Generator
) -> EdgeList:
    """Draw `n_edges` distinct edges, sorted by source and target, all sets equally likely."""
    index = _distinct(possible_edges(n_nodes, directed, loops), n_edges, rng)
    if directed:
        source, target = np.divmod(index, max(1, n_nodes - (not loops)))
        if not loops:
            target += target >= source
    else:
        lengths = np.arange(n_nodes, 0, -1) - (not loops)
        starts = np.cumsum(lengths) - lengths
        source = np.searchsorted(starts, index, side="right") - 1
        target = index - starts[source] + source + (not loops)
    return EdgeList(source, target, n_nodes, directed)


def block_edges(
    sizes: list[int], probabilities: Floats, directed: bool, loops: bool, rng: np.random.Generator
) -> EdgeList:
    """Draw each edge with the probability for the blocks of its two ends."""
    starts = [0, *itertools.accumulate(sizes)]
    sources, targets = [], []
    for i, j in itertools.product(range(len(sizes)), repeat=2):
        if i == j:
            count = rng.binomial(possible_edges(sizes[i], directed, loops), probabilities[i, i])
            within = uniform_edges(sizes[i], count, directed, loops, rng)
            source, target = within.source, within.target
        elif directed or i < j:
            pairs = sizes[i] * sizes[j]
            index = _distinct(pairs, rng.binomial(pairs, probabilities[i, j]), rng)
            source, target = np.divmod(index, sizes[j])
        else:
            continue
        sources.append(source + starts[i])
        targets.append(target + starts[j])
    source, target = np.concatenate(sources), np.concatenate(targets)
    order = np.argsort(source, kind="stable")
    return EdgeList(source[order], target[order], starts[-1], directed)


def dot_product_edges(
    positions: Floats, directed: bool, loops: bool, rng: np.random.Generator
) -> EdgeList:
    """Draw each edge with the dot product of its ends' positions as its probability."""
    n_nodes = len(positions)
    # No product exceeds the largest squared length: draw at that rate, then thin.
    ceiling = min(1.0, float((positions**2).sum(axis=1).max()))
    pairs = possible_edges(n_nodes, directed, loops)
    require_room(n_nodes, ceiling * pairs)
    edges = uniform_edges(n_nodes, rng.binomial(pairs, ceiling), directed, loops, rng)
    probability = np.zeros(len(edges))
    for coordinate in positions.T:
        probability += coordinate[edges.source] * coordinate[edges.target]
    keep = ceiling * rng.random(len(edges)) < probability
    return replace(edges, source=edges.source[keep], target=edges.target[keep])


def rewired_edges(
    edges: EdgeList, probability: float, loops: bool, rng: np.random.Generator
) -> EdgeList:
    """Move each end of each edge, with this probability, to a node not joined to the other end.

    "Joined" ignores direction. Otherwise dense graphs would change more than the paper reports.
    """
    n_nodes = edges.n_nodes

    def key(source: int, target: int) -> int:
        return source * n_nodes + target if source <= target else target * n_nodes + source

    ends = np.column_stack([edges.source, edges.target])
    taken = Counter(map(key, edges.source.tolist(), edges.target.tolist()))
    moves = np.argwhere(rng.random(ends.shape) < probability).tolist()
    nodes = (v for _ in itertools.count() for v in rng.integers(n_nodes, size=256).tolist())
    for edge, end in moves:
        pair = ends[edge].tolist()
        before = key(*pair)
        taken[before] -= 1
        # The end may land where it was, so there is always a place for it.
        for pair[end] in nodes:
            after = key(*pair)
            if after == before or (not taken[after] and (loops or pair[0] != pair[1])):
                break
        taken[after] += 1
        ends[edge, end] = pair[end]
    return replace(edges, source=ends[:, 0].copy(), target=ends[:, 1].copy())


def _distinct(population: int, count: int, rng: np.random.Generator) -> Ints:
    """Return `count` distinct integers below `population`, sorted."""
    if 4 * count >= population:
        return np.sort(rng.choice(population, count, replace=False, shuffle=False))
    # `choice` would allocate the whole population for any sample above a fiftieth of it.
    chosen = np.empty(0, dtype=np.intp)
    while len(chosen) < count:
        fresh = np.sort(rng.integers(population, size=count - len(chosen), dtype=np.intp))
        # A stable sort merges two sorted runs in one pass.
        chosen = np.sort(np.concatenate([chosen, fresh]), kind="stable")
        chosen = chosen[np.append(True, chosen[1:] != chosen[:-1])]
    return chosen
