"""The neighbour rules, written the slow and obvious way, as the oracle for the fast ones.

A graph is a list of (source, target) pairs with any labels. Panels are periods × edges.
"""

import numpy as np


def hops(pairs):
    """Return the node numbers of each edge, and all distances between nodes (Floyd-Warshall)."""
    number = {}
    ends = [[number.setdefault(node, len(number)) for node in pair] for pair in pairs]
    distance = np.full((len(number), len(number)), np.inf)
    for a, b in ends:
        distance[a, b] = distance[b, a] = 1
    np.fill_diagonal(distance, 0)
    for via in range(len(number)):
        distance = np.minimum(distance, distance[:, [via]] + distance[[via], :])
    return np.array(ends), distance


def stage_matrix(pairs, stage):
    """Entry (e, f) says whether f ≠ e and their nearest endpoints are stage − 1 hops apart."""
    ends, distance = hops(pairs)
    gaps = [distance[np.ix_(ends[:, i], ends[:, j])] for i in (0, 1) for j in (0, 1)]
    return (np.min(gaps, axis=0) == stage - 1) & ~np.eye(len(ends), dtype=bool)


def role_of(edge, other):
    """Return the first role of `other` that fits, or None if it is not in stage 1 of `edge`."""
    (a, b), (u, v) = edge, other
    if (u, v) == (a, b):
        return None
    fits = {
        "reverse": (u, v) == (b, a),
        "out_source": u == a,
        "in_source": v == a,
        "out_target": u == b,
        "in_target": v == b,
    }
    return next((role for role, fit in fits.items() if fit), None)


def role_matrix(pairs, role):
    """Entry (e, f) says whether f has this role for e."""
    return np.array([[role_of(edge, other) == role for other in pairs] for edge in pairs])


def neighbor_mean(member, x, weights=None):
    """Average x (T × K) over each edge's observed members; 0 where there are none.

    `weights` is None, K sizes (a weighted mean), or a K × K matrix. A matrix is not normalised,
    but its sum is divided by the share of the absolute weight that was observed.
    """
    x = np.asarray(x, dtype=float)
    weights = np.ones(len(member)) if weights is None else np.asarray(weights, dtype=float)
    out = np.zeros(x.shape)
    for e, row in enumerate(member):
        w = weights[row] if weights.ndim == 1 else weights[e, row]
        total = 1.0 if weights.ndim == 1 else np.abs(w).sum()
        for t, values in enumerate(x[:, row]):
            seen = ~np.isnan(values)
            if np.abs(w[seen]).sum() > 0:
                out[t, e] = w[seen] @ values[seen] * total / np.abs(w[seen]).sum()
    return out
