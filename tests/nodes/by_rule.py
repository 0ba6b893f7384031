"""The joint model of nodes and edges, written slowly from its definition."""

import re

import networkx as nx
import numpy as np
import pandas as pd

TRUTH = {"alpha.L1": 0.2, "beta.L1.S1": 0.2, "gamma.L1": 0.3, "delta.L1.S1": 0.2}
TERM = re.compile(r"(\w+)\.L(\d+)(?:\.S(\d+))?(?:\.(out|in))?(?:\[(\w+)\])?")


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


def matrices(edge_df, node_df, names):
    """Return the lag and the 0/1 matrix of each named term. Its rows are zero where it is off."""
    edges, nodes = edge_df.columns.tolist(), node_df.columns.tolist()
    is_node = np.arange(len(edges) + len(nodes))[:, None] >= len(edges)
    for name in names:
        letter, lag, stage, role, side = TERM.fullmatch(name).groups()
        if letter == "alpha":
            matrix = np.eye(len(is_node))
        else:
            matrix = members(edges, nodes, letter, int(stage or 0), role)
        side = "nodes" if lag == "0" else side
        yield int(lag), matrix if side is None else matrix * (is_node == (side == "nodes"))


def regression(edge_df, node_df, names, sizes=None):
    """Return the stacked regressors and response, less the rows that lack an own value."""
    x, terms = np.vstack([edge_df.T, node_df.T]), list(matrices(edge_df, node_df, names))
    start, stop = max(lag for lag, _ in terms), x.shape[1]
    columns = [mean(matrix, x, sizes)[:, start - lag : stop - lag] for lag, matrix in terms]
    keep = np.isfinite(sum(x[:, start - lag : stop - lag] for lag in {0, *dict(terms)}))
    return np.column_stack([column[keep] for column in columns]), x[:, start:][keep]


def lag_matrices(edge_df, node_df, params):
    """Return the matrices A[0], A[1], ... of x[t] = Σ A[l] x[t − l] + u[t]."""
    terms = list(matrices(edge_df, node_df, params.index))
    out = np.zeros((max(dict(terms)) + 1, *terms[0][1].shape))
    for (lag, matrix), value in zip(terms, params, strict=True):
        out[lag] += value * matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    return out


def completed(x, lags, start, shocks=None):
    """Fill each NaN of x (rows × periods) from `start` on, row by row, so edges before nodes."""
    x = x.copy()
    for t, row in zip(*np.nonzero(np.isnan(x[:, start:]).T), strict=True):
        now = start + t
        value = sum(a[row] @ np.nan_to_num(x[:, now - lag]) for lag, a in enumerate(lags))
        x[row, now] = value + (0 if shocks is None else shocks[row, now])
    return x


def simulated(seed, n_nodes, n_edges, periods, params=TRUTH):
    """Return frames of edges and nodes that follow the model, with standard normal shocks."""
    rng, labels = np.random.default_rng(seed), np.array([f"n{i}" for i in range(n_nodes)])
    ends = np.divmod(rng.choice(n_nodes**2, n_edges, replace=False), n_nodes)
    columns = pd.MultiIndex.from_arrays([labels[end] for end in ends], names=["from", "to"])
    index = pd.period_range("2000-01", periods=periods, freq="M")
    edges = pd.DataFrame(0.0, index, columns)
    nodes = pd.DataFrame(0.0, index, pd.Index(labels[np.unique(ends)]))
    now, past = lag_matrices(edges, nodes, pd.Series(params))
    x = rng.normal(size=(periods + 50, len(now)))
    for t in range(1, len(x)):
        x[t] += past @ x[t - 1]
        x[t] += now @ x[t]
    return edges + x[50:, :n_edges], nodes + x[50:, n_edges:]
