"""Time `leadlag_scores` against the row sums of the full lead-lag matrix.

Run with ``python benchmarks/leadlag.py``.
"""

import timeit

import numpy as np
import pandas as pd

import gnaredge

NODES, EDGES, PERIODS = 86, 7_000, 90


def brute_force(frame):
    """Build every lagged correlation with one matrix product, the quickest way to the matrix."""
    values = frame.to_numpy()
    earlier, later = ((x - x.mean(axis=0)) / x.std(axis=0) for x in (values[:-1], values[1:]))
    correlations = earlier.T @ (later / len(later))
    return (correlations - correlations.T).sum(axis=1)


def measure() -> list[dict]:
    """Return the best times of both ways from the same frame, and how far their results differ."""
    graph = gnaredge.graphs.erdos_renyi(NODES, EDGES, seed=0)
    frame = pd.DataFrame(
        np.random.default_rng(0).standard_normal((PERIODS, EDGES)),
        index=pd.period_range("2015-01", periods=PERIODS, freq="M"),
        columns=pd.MultiIndex.from_tuples(graph.get_edgelist()),
    )
    difference = np.abs(gnaredge.leadlag_scores(frame).to_numpy() - brute_force(frame)).max()
    fast = min(timeit.repeat(lambda: gnaredge.leadlag_scores(frame), number=1, repeat=5))
    slow = min(timeit.repeat(lambda: brute_force(frame), number=1, repeat=5))
    return [
        {
            "case": f"lead-lag scores, {EDGES:,} edges × {PERIODS} periods",
            "seconds": fast,
            "baseline_seconds": slow,
            "speedup": slow / fast,
            "target": 50,
            "largest_difference": float(difference),
        }
    ]


if __name__ == "__main__":
    print(pd.DataFrame(measure()).to_string(index=False))
