"""Measure how often 95% intervals cover the true coefficients, for each covariance.

The process is the paper's first regime, on a directed random graph with 20 nodes and 168 edges. A
common shock, or the shocks at an edge's two nodes, carry 20% of the variance.
"""

import itertools

import numpy as np
import pandas as pd

import gnaredge
from benchmarks.tables import Table

SEED = 0
NODES, EDGES, BURN = 20, 168, 50
TRUTH = pd.Series({"alpha.L1": 0.2, "beta.L1.S1": 0.3})
SHARE = 0.2
PERIODS = (35, 90)
INNOVATIONS = ("independent", "common shock", "node shocks")
COVARIANCES = {
    "`nonrobust`": ("nonrobust", None),
    "`HC1`": ("HC1", None),
    "`cluster` by edge": ("cluster", {"groups": "edge"}),
    "`cluster` by time": ("cluster", {"groups": "time"}),
    "`driscoll-kraay`": ("driscoll-kraay", None),
    "`jackknife`": ("jackknife", None),
}
NOTE = "dependence note"
JACKKNIFE_RANGE, MOST_FALSE_NOTES, LEAST_TRUE_NOTES = (0.93, 0.97), 0.07, 0.90


def innovations(kind, ends, periods, rng):
    """Draw periods × edges innovations of variance 1."""
    own = rng.standard_normal((periods, len(ends)))
    if kind == "independent":
        return own
    if kind == "common shock":
        shock = rng.standard_normal((periods, 1))
    else:
        shock = rng.standard_normal((periods, NODES))[:, ends].sum(axis=2) / np.sqrt(2)
    return np.sqrt(1 - SHARE) * own + np.sqrt(SHARE) * shock


def trial(flows, labels):
    """Return whether each interval covers, and whether the default summary warns."""
    model, hits = gnaredge.GNAREdge(flows), {}
    for label in COVARIANCES.keys() & labels:
        bounds = model.fit(*COVARIANCES[label]).conf_int()
        for name, value in TRUTH.items():
            hits[label, name] = bounds.at[name, 0] <= value <= bounds.at[name, 1]
    if NOTE in labels:
        hits[NOTE, ""] = "dependent across edges" in model.fit().summary().extra_txt
    return hits


def rates(repetitions, labels):
    """Return the share of hits: a row per covariance and coefficient, a column per setting."""
    graph = gnaredge.graphs.erdos_renyi(NODES, EDGES, seed=SEED)
    process, ends = gnaredge.GNAREdgeProcess(graph, *TRUTH), np.array(graph.get_edgelist())
    columns = {}
    for number, (kind, periods) in enumerate(itertools.product(INNOVATIONS, PERIODS)):
        rng = np.random.default_rng([SEED, number])
        draws = (innovations(kind, ends, BURN + periods, rng) for _ in range(repetitions))
        hits = [trial(process.simulate(periods, innovations=draw), labels) for draw in draws]
        columns[kind, periods] = pd.DataFrame(hits).mean()
    return pd.DataFrame(columns)


def coverage(repetitions, labels):
    """Tabulate the coverage of alpha and of beta in each cell."""
    table, rows = rates(repetitions, labels), []
    for label in labels:
        part = table.loc[[row for row in table.index if row[0] == label]]
        rows.append([label, *(" / ".join(f"{v:.3f}" for v in part[cell]) for cell in part)])
    header = ["α / β", *(f"{kind}, T = {periods}" for kind, periods in table.columns)]
    note = "\n".join(f"- {miss}" for miss in misses(table, repetitions))
    return Table(f"Coverage of 95% intervals, {repetitions:,} repetitions", header, rows, note)


def misses(table, repetitions):
    """Describe each cell that is off its target, with its Monte Carlo error."""
    for (kind, periods), column in table.items():
        targets = {("`jackknife`", name): JACKKNIFE_RANGE for name in TRUTH.index}
        quiet = kind == "independent"
        targets[NOTE, ""] = (0, MOST_FALSE_NOTES) if quiet else (LEAST_TRUE_NOTES, 1)
        for row, (low, high) in targets.items():
            rate = column.get(row)
            if rate is not None and not low <= rate <= high:
                error = np.sqrt(rate * (1 - rate) / repetitions)
                yield (
                    f"Outside {low} to {high}: {' '.join(row)}, {kind}, T = {periods}: "
                    f"{rate:.4f} ± {error:.4f}"
                )


def covariances(run):
    """Every covariance, and the share of default summaries that warn of dependence."""
    yield coverage(run.size(400, 2), [*COVARIANCES, NOTE])


def jackknife(run):
    """The jackknife alone, with a smaller Monte Carlo error."""
    yield coverage(run.size(2_000, 2), ["`jackknife`"])


PARTS = [covariances, jackknife]
