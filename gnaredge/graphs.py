"""Seeded random graphs for simulation studies.

Each function returns an `igraph.Graph` without repeated edges. The draws come from numpy, so `seed`
alone decides them.
"""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnaredge._data.edges import edges_of_graph
from gnaredge._operators import random_edges
from gnaredge._operators.topology import as_igraph
from gnaredge._tools.checks import flag, generator, integer, proportion
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Seed
from gnaredge.errors import InputTypeError, SpecificationError

__all__ = ["block_model", "dot_product", "erdos_renyi", "rewire"]


def erdos_renyi(
    nodes: int,
    edges: int | None = None,
    *,
    density: float | None = None,
    directed: bool = True,
    loops: bool = False,
    seed: Seed = None,
) -> Any:
    """Draw a graph with a fixed number of edges, every such graph being equally likely.

    Parameters
    ----------
    nodes : int
        Number of nodes.
    edges : int, optional
        Number of edges. Give this or `density`.
    density : float, optional
        Share of the possible edges, rounded to a whole number of them.
    directed : bool, default True
        Whether (a, b) and (b, a) are different edges.
    loops : bool, default False
        Whether an edge may join a node to itself.
    seed : int or numpy.random.Generator, optional
        Source of the draws.

    Returns
    -------
    igraph.Graph

    Examples
    --------
    >>> from gnaredge import graphs
    >>> graphs.erdos_renyi(20, density=0.1, seed=0).ecount()
    38
    """
    n_nodes = integer("nodes", nodes, 1)
    directed, loops = flag("directed", directed), flag("loops", loops)
    possible = random_edges.possible_edges(n_nodes, directed, loops)
    if (edges is None) == (density is None):
        raise SpecificationError("Give either edges, a count, or density, a share from 0 to 1.")
    if density is None:
        n_edges = integer("edges", edges, 0, possible)
    else:
        n_edges = round(proportion("density", density) * possible)
    random_edges.require_room(n_nodes, n_edges)
    return as_igraph(random_edges.uniform_edges(n_nodes, n_edges, directed, loops, generator(seed)))


def block_model(
    sizes: Sequence[int],
    probabilities: ArrayLike,
    *,
    directed: bool = True,
    loops: bool = False,
    seed: Seed = None,
) -> Any:
    """Draw a stochastic block model.

    Parameters
    ----------
    sizes : sequence of int
        Number of nodes in each block. Nodes are numbered block by block.
    probabilities : array_like
        Entry (i, j) is the probability of an edge from a node of block i to a node of block j.
        It must be symmetric if the graph is undirected.
    directed, loops, seed
        As in `erdos_renyi`.

    Returns
    -------
    igraph.Graph
        The vertex attribute ``"block"`` holds each node's block.

    Examples
    --------
    >>> from gnaredge import graphs
    >>> graph = graphs.block_model([2, 3], [[1, 0], [0, 1]], seed=0)
    >>> graph.vs["block"], graph.ecount()
    ([0, 0, 1, 1, 1], 8)
    """
    if not isinstance(sizes, Iterable):
        raise InputTypeError(f"sizes must list the nodes per block, as in [10, 10]; got {sizes!r}.")
    counts = [integer("each of sizes", size, 1) for size in sizes]
    directed, loops = flag("directed", directed), flag("loops", loops)
    matrix = _unit_matrix("probabilities", probabilities)
    if matrix.shape != (len(counts), len(counts)):
        raise SpecificationError(
            f"probabilities needs a row and a column for each of the {len(counts)} blocks; "
            f"got shape {matrix.shape}."
        )
    if not directed and not np.array_equal(matrix, matrix.T):
        raise SpecificationError("probabilities must be symmetric when directed=False.")
    weights = np.array(counts, dtype=float)
    random_edges.require_room(
        sum(counts), float(weights @ matrix @ weights) / (1 if directed else 2)
    )
    graph = as_igraph(random_edges.block_edges(counts, matrix, directed, loops, generator(seed)))
    graph.vs["block"] = np.repeat(np.arange(len(counts)), counts).tolist()
    return graph


def dot_product(
    nodes: int | ArrayLike,
    *,
    radius: float | None = None,
    directed: bool = True,
    loops: bool = False,
    seed: Seed = None,
) -> Any:
    """Draw a graph in which an edge's probability is the dot product of its ends' positions.

    Parameters
    ----------
    nodes : int or array_like
        A number of nodes, to be placed uniformly on the positive quarter of a circle. Or their
        positions, one row each, with no negative coordinate and a length of at most 1.
    radius : float, optional
        Radius of the circle, at most 1. The expected density is 8 radius² / π², which is 0.4 at
        the default of 0.7.
    directed, loops, seed
        As in `erdos_renyi`.

    Returns
    -------
    igraph.Graph
        The vertex attribute ``"position"`` holds each node's position.

    Examples
    --------
    >>> from gnaredge import graphs
    >>> round(graphs.dot_product(300, radius=0.35, seed=0).density(), 1)
    0.1
    """
    directed, loops = flag("directed", directed), flag("loops", loops)
    rng = generator(seed)
    if isinstance(nodes, numbers.Number):
        n_nodes = integer("nodes", nodes, 1)
        require_memory(200 * n_nodes, f"Placing {n_nodes:,} nodes", "Ask for a smaller graph.")
        angle = rng.uniform(0, np.pi / 2, n_nodes)
        length = 0.7 if radius is None else proportion("radius", radius)
        positions = length * np.column_stack([np.cos(angle), np.sin(angle)])
    elif radius is not None:
        raise SpecificationError("Give either positions or a radius, not both.")
    else:
        positions = _unit_matrix("positions", nodes)
        lengths = np.linalg.norm(positions, axis=1)
        if lengths.max() > 1 + 1e-12:
            raise SpecificationError(
                f"Position {lengths.argmax()} has length {lengths.max():g}. Scale the positions to "
                "a length of at most 1, so that their dot products are probabilities."
            )
    graph = as_igraph(random_edges.dot_product_edges(positions, directed, loops, rng))
    graph.vs["position"] = list(map(tuple, positions.tolist()))
    return graph


def rewire(graph: object, probability: float, *, loops: bool = False, seed: Seed = None) -> Any:
    """Return a copy of a graph with some ends of its edges moved at random.

    Each end of each edge moves with the given probability, to a node drawn uniformly from its
    present one and those that the other end is not joined to in either direction. Edges keep their
    ids, so an array of series simulated on `graph` can be fitted on the result.

    Parameters
    ----------
    graph : igraph.Graph, networkx graph or list of pairs
        The graph to perturb. It is not changed.
    probability : float
        Probability that an end is drawn again.
    loops : bool, default False
        Whether a move may create a self-loop.
    seed : int or numpy.random.Generator, optional
        Source of the draws.

    Returns
    -------
    igraph.Graph
        It has the same nodes, with their labels in the vertex attribute ``"name"``.

    Examples
    --------
    >>> from gnaredge import graphs
    >>> graph = graphs.erdos_renyi(20, 168, seed=0)
    >>> graphs.rewire(graph, 0.1, seed=1).ecount()
    168
    """
    chance, loops = proportion("probability", probability), flag("loops", loops)
    edges = edges_of_graph(graph)
    rewired = as_igraph(random_edges.rewired_edges(edges.network, chance, loops, generator(seed)))
    if isinstance(graph, type(rewired)):
        for name in graph.vs.attributes():
            rewired.vs[name] = graph.vs[name]
    rewired.vs["name"] = edges.nodes.tolist()
    return rewired


def _unit_matrix(name: str, value: object) -> Floats:
    """Return `value` as a matrix with entries from 0 to 1."""
    try:
        matrix = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a matrix of numbers; got {value!r}.") from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise SpecificationError(f"{name} must be a matrix; got shape {matrix.shape}.")
    outside = np.argwhere(~((matrix >= 0) & (matrix <= 1)))
    if len(outside):
        row, column = outside[0]
        raise SpecificationError(
            f"{name} must lie between 0 and 1; entry ({row}, {column}) is {matrix[row, column]:g}."
        )
    return matrix
