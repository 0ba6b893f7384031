"""Seeded networks and panels to measure on."""

import math

import numpy as np
import pandas as pd


def distinct_keys(draw, edges):
    """Call `draw(count)` until it has given `edges` distinct keys, and return them sorted."""
    keys = np.empty(0, np.int64)
    while len(keys) < edges:
        keys = pd.unique(np.concatenate([keys, draw(edges)]))
    return np.sort(keys[:edges])


def network(kind, edges, nodes):
    """Return the sources and targets of a directed "random", "hubs" or "grid" network."""
    rng = np.random.default_rng(0)
    if kind == "grid":
        side = math.isqrt(edges // 4) + 2
        at = np.arange(side * side).reshape(side, side)
        a = np.concatenate([at[:, :-1].ravel(), at[:-1].ravel()])
        b = np.concatenate([at[:, 1:].ravel(), at[1:].ravel()])
        nodes = side * side
        return np.divmod(np.sort(np.concatenate([a * nodes + b, b * nodes + a]))[:edges], nodes)
    if edges > nodes * (nodes - 1):
        raise ValueError(f"{nodes:,} nodes cannot hold {edges:,} edges. Use more nodes.")
    # With hubs, a node's expected degree falls as rank ** -0.8: a power law of exponent 2.25.
    share = np.arange(1, nodes + 1) ** (-0.8 if kind == "hubs" else 0.0)

    def draw(count):
        source, target = rng.choice(nodes, (2, count), p=share / share.sum())
        return (source * nodes + target)[source != target]

    return np.divmod(distinct_keys(draw, edges), nodes)


def panel(edges, periods=90, nodes=None, kind="random", missing=0.0):
    """Return autocorrelated series as a frame. By default a node has about 60 edges."""
    source, target = network(kind, edges, nodes or max(edges // 30, 86))
    rng = np.random.default_rng(1)
    values = np.empty((edges, periods))
    for first in range(0, edges, 20_000):
        block = values[first : first + 20_000]
        noise = rng.standard_normal((len(block), periods + 1))
        block[:] = noise[:, 1:] + 0.5 * noise[:, :-1]
        if missing:
            block[rng.random(block.shape) < missing] = np.nan
    columns = pd.MultiIndex.from_arrays([source, target], names=["source", "target"])
    index = pd.period_range("2000-01-01", periods=periods, freq="D")
    return pd.DataFrame(values.T, index, columns, copy=False)
