"""Measure an edge list with igraph, and draw a random one to compare it with."""

import itertools
from typing import Any

import numpy as np

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.random_edges import possible_edges, uniform_edges
from gnaredge._tools.types import Ints

# Nodes and edges visited by the searches for shortest paths: a few seconds of work.
_PATH_WORK = 200_000_000
_FEWEST_SOURCES, _MOST_SOURCES = 10, 100
_CHUNK = 65_536


def as_igraph(edges: EdgeList) -> Any:
    """Return an `igraph.Graph` with the same node and edge numbers."""
    import igraph

    # igraph reads a stream of pairs three times faster than an array, in half the memory.
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(edges), _CHUNK))
    ends = itertools.chain.from_iterable(
        zip(edges.source[chunk].tolist(), edges.target[chunk].tolist(), strict=True)
        for chunk in chunks
    )
    return igraph.Graph(n=edges.n_nodes, edges=ends, directed=edges.directed)


def links(edges: EdgeList) -> tuple[EdgeList, Ints]:
    """Return the sorted pairs of distinct nodes that are joined, and by how many edges."""
    low, high = np.minimum(edges.source, edges.target), np.maximum(edges.source, edges.target)
    keys, counts = np.unique((low * edges.n_nodes + high)[low != high], return_counts=True)
    source, target = np.divmod(keys, edges.n_nodes)
    return EdgeList(source, target, edges.n_nodes, directed=False), counts


def random_like(edges: EdgeList, rng: np.random.Generator) -> EdgeList:
    """Draw a graph with as many nodes, one-way links, two-way links and loops as `edges`."""
    _, counts = links(edges)
    drawn = uniform_edges(edges.n_nodes, len(counts), directed=False, loops=False, rng=rng)
    flip = rng.random(len(drawn)) < 0.5
    source = np.where(flip, drawn.target, drawn.source)
    target = np.where(flip, drawn.source, drawn.target)
    mutual = rng.permutation(counts) == 2
    loops = rng.choice(edges.n_nodes, len(edges) - int(counts.sum()), replace=False)
    return EdgeList(
        np.concatenate([source, target[mutual], loops]),
        np.concatenate([target, source[mutual], loops]),
        edges.n_nodes,
        edges.directed,
    )


def measures(edges: EdgeList, rng: np.random.Generator) -> dict[str, float]:
    """Return the counts, distances and clustering of a graph."""
    linked, counts = links(edges)
    between = int(counts.sum())
    undirected = as_igraph(linked)
    components = undirected.connected_components().sizes()
    pairs = possible_edges(edges.n_nodes, edges.directed)
    mutual = 2 * int((counts == 2).sum()) if edges.directed else between
    return {
        "nodes": edges.n_nodes,
        "edges": len(edges),
        "self_loops": len(edges) - between,
        "density": between / pairs if pairs else np.nan,
        "reciprocity": mutual / between if between else np.nan,
        "components": len(components),
        "largest_component": max(components),
        **_paths(edges, rng),
        "clustering": undirected.transitivity_avglocal_undirected(),
    }


def _paths(edges: EdgeList, rng: np.random.Generator) -> dict[str, float]:
    """Measure shortest paths from every node, or from a sample if that would take long."""
    graph, n_nodes = as_igraph(edges), edges.n_nodes
    n_sources = max(_FEWEST_SOURCES, _PATH_WORK // (n_nodes + len(edges)))
    if n_sources >= n_nodes:
        histogram = graph.path_length_hist(directed=True)
        counts = {int(length): count for length, _, count in histogram.bins() if count}
        sample = {}
    else:
        counts, n_sources = {}, min(n_sources, _MOST_SOURCES)
        for source in rng.choice(n_nodes, n_sources, replace=False).tolist():
            _, layer_starts, _ = graph.bfs(source, mode="out")
            for length, count in enumerate(np.diff(layer_starts)[1:].tolist(), start=1):
                counts[length] = counts.get(length, 0) + count
        sample = {"sampled_sources": n_sources}
    n_paths = sum(counts.values())
    total = sum(length * count for length, count in counts.items())
    mean = total / n_paths if n_paths else np.nan
    return {"diameter": max(counts, default=0), "mean_path": mean, **sample}
