"""Small seeded graphs with every awkward feature, for the tests of the neighbour operators."""

import numpy as np

from gnaredge._operators.edgelist import EdgeList

SHAPES = ("sparse", "dense", "hubs", "chain", "parts")


def edge_list(pairs, directed=True, spare_nodes=0):
    source, target = np.array(pairs).T.copy()
    return EdgeList(source, target, int(np.max(pairs)) + 1 + spare_nodes, directed)


def random_graph(rng, shape, directed=True):
    """Return pairs and their EdgeList: loops, reverse edges and isolated nodes, in any order."""
    if shape == "sparse":
        ends = rng.integers(0, 30, (40, 2))
    elif shape == "dense":
        ends = rng.integers(0, 11, (50, 2))
    elif shape == "hubs":
        ends = (30 * rng.random((55, 2)) ** 2.5).astype(int)
    elif shape == "chain":
        ends = rng.integers(0, 18, (50, 1)) + rng.integers(0, 3, (50, 2))
    else:
        ends = rng.integers(0, 9, (45, 2)) + 9 * rng.integers(0, 3, (45, 1))
    ends = np.vstack([ends, ends[:8, ::-1], ends[8:11, [0, 0]]])
    ends = rng.permutation(rng.permutation(ends.max() + 1)[ends]).tolist()
    pairs = list({tuple(pair if directed else sorted(pair)): tuple(pair) for pair in ends}.values())
    return pairs, edge_list(pairs, directed, spare_nodes=2)


def with_holes(rng, x, share=0.4):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def grid(side):
    node = np.arange(side * side).reshape(side, side)
    source = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    target = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    return EdgeList(source, target, side * side, directed=False)


def large_graph(n_nodes, draws, power=1.0):
    """Return a random directed graph; a power above 1 gives it hubs."""
    ends = (n_nodes * np.random.default_rng(0).random((2, draws)) ** power).astype(np.intp)
    key = np.unique(ends[0] * n_nodes + ends[1])
    return EdgeList(key // n_nodes, key % n_nodes, n_nodes)
