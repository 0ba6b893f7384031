"""`leadlag_scores` against the row sums of the full lead-lag matrix."""

from functools import partial

import numpy as np

import gnaredge
from benchmarks.measure import cost
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration


def brute_force(frame):
    """Build every lagged correlation with one matrix product, the quickest way to the matrix."""
    values = frame.to_numpy()
    earlier, later = ((x - x.mean(axis=0)) / x.std(axis=0) for x in (values[:-1], values[1:]))
    correlations = earlier.T @ (later / len(later))
    return (correlations - correlations.T).sum(axis=1)


def scores(run):
    """The time of both ways from the same frame, and how far their results differ."""
    frame = panel(run.size(7_000, 300), nodes=86)
    fast, slow = (cost(partial(way, frame), 5) for way in (gnaredge.leadlag_scores, brute_force))
    times = [duration(fast.seconds), duration(slow.seconds), round(slow.seconds / fast.seconds)]
    row = [frame.shape[1], *times, f"{np.abs(fast.result - slow.result).max():.0e}"]
    header = ["edges", "time", "full matrix", "speed-up", "largest difference"]
    yield Table("Lead-lag scores over 90 periods (target: 50 times faster)", header, [row])


PARTS = [scores]
