"""The joint model of nodes and edges, written slowly from its definition."""

import networkx as nx
import numpy as np


def members(edges, nodes, letter, stage, role=None):
    """Return the 0/1 matrix of a term, over the edges and then the `nodes` that have a series."""
    hops = dict(nx.all_pairs_shortest_path_length(nx.Graph(edges)))

    def apart(u, v):
        return hops.get(u, {}).get(v, np.inf)

    def stage_of(e):
        return {f for f in edges if f != e and min(apart(u, v) for u in e for v in f) == stage - 1}

    def ends(e):
        return {None: set(e), "out": {e[0]}, "in": {e[1]}}[role]

    def of_edge(e):
        return {
            "beta": lambda: stage_of(e),
            "gamma": lambda: ends(e),
            "delta": lambda: {v for v in nodes for u in e if apart(u, v) == stage} - set(e),
        }[letter]()

    def of_node(v):
        own = {e for e in edges if v in ends(e)}
        return {
            "beta": lambda: {u for u in nodes if apart(u, v) == stage},
            "gamma": lambda: own,
            "delta": lambda: set().union(*map(stage_of, own)) - own,
        }[letter]()

    sets = [*map(of_edge, edges), *map(of_node, nodes)]
    return np.array([[row in each for row in [*edges, *nodes]] for each in sets], dtype=float)


def mean(matrix, x, sizes=None):
    """Average the observed members in each period of x (rows × periods); 0 if there is none."""
    weighted = matrix if sizes is None else matrix * sizes
    total, weight = weighted @ np.nan_to_num(x), weighted @ ~np.isnan(x)
    return total / np.where(weight > 0, weight, 1)
