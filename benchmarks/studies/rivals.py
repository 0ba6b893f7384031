"""Other ways from the same frame to the same standard errors."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from statsmodels.tsa.ar_model import AutoReg

from benchmarks.measure import cost, one_thread
from benchmarks.studies.speed import LAGS, copying, fit
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration


def ends(frame):
    source, target = (frame.columns.get_level_values(i).to_numpy() for i in (0, 1))
    return source, target, max(source.max(), target.max()) + 1


def stacked_ols(values, means, lags):
    columns = [x[lags - lag : -lag].ravel() for lag in range(1, lags + 1) for x in [values, *means]]
    return sm.OLS(values[lags:].ravel(), np.column_stack(columns)).fit().bse


def dense_stages(frame, lags, stages):
    """Build a K × K weight matrix per stage, with vectorised numpy, and run OLS."""
    source, target, nodes = ends(frame)
    adjacency = np.zeros((nodes, nodes))
    adjacency[source, target] = 1
    hops = shortest_path(adjacency, directed=False, unweighted=True).clip(max=99).astype(np.int8)
    to_node = np.minimum(hops[source], hops[target])
    gap = np.minimum(to_node[:, source], to_node[:, target])
    np.fill_diagonal(gap, -1)
    values, means = frame.to_numpy(), []
    for stage in range(1, stages + 1):
        member = gap == stage - 1
        weights = member / np.maximum(member.sum(axis=1, keepdims=True), 1)
        means.append(values @ weights.T)
    return stacked_ols(values, means, lags)


def sparse_line_graph(frame, lags):
    """Build stage 1 as an explicit sparse matrix, and run OLS."""
    source, target, _ = ends(frame)
    edge = np.tile(np.arange(len(source)), 2)
    incidence = sparse.csr_array((np.ones(len(edge)), (edge, np.concatenate([source, target]))))
    line = incidence @ incidence.T
    line.setdiag(0)
    line.eliminate_zeros()
    line.data[:] = 1.0
    values = frame.to_numpy()
    return stacked_ols(values, [(line @ values.T).T / np.maximum(line.sum(axis=1), 1)], lags)


def autoreg_loop(frame, lags):
    """Fit one AutoReg per edge: a simpler model, with no neighbours."""
    return [AutoReg(series, lags, trend="n").fit().bse for series in frame.to_numpy().T]


def race(run):
    """Every way of fitting the paper's large network, checked to agree."""
    frame = panel(run.size(6_858, 200), nodes=86)
    timed = partial(cost, repeats=run.size(3, 1), budget=run.size(2, 0))
    rows = [["one copy of the data", duration(copying(frame)), None]]
    for stage in 1, 2:
        ours = timed(partial(fit, frame, stage))
        rows.append([f"**gnaredge, stage {stage}**", duration(ours.seconds), None])
        ways = {"dense stage matrices and `OLS`": partial(dense_stages, stages=stage)}
        if stage == 1:
            ways["a sparse line graph and `OLS`"] = sparse_line_graph
            ways["a loop of `AutoReg`, without neighbours"] = autoreg_loop
        for label, way in ways.items():
            theirs = timed(partial(way, frame, LAGS))
            if way is not autoreg_loop:
                np.testing.assert_allclose(ours.result, theirs.result, rtol=1e-8)
            rows.append([label, duration(theirs.seconds), round(theirs.seconds / ours.seconds)])
    yield Table("Against other ways", ["way", "time", "times gnaredge's"], rows)


def large(run):
    """Stage 1 of 100,000 edges, whose dense matrix would not fit in memory."""
    frame = panel(run.size(100_000, 200), nodes=run.size(3_000, 86))
    with one_thread():
        ours, theirs = (
            cost(way, repeats=run.size(3, 1))
            for way in (partial(fit, frame), partial(sparse_line_graph, frame, LAGS))
        )
    np.testing.assert_allclose(ours.result, theirs.result, rtol=1e-8)
    row = [duration(ours.cpu), duration(theirs.cpu), round(theirs.cpu / ours.cpu)]
    yield Table("A large network", ["gnaredge", "a sparse line graph and `OLS`", "ratio"], [row])


PARTS = [race, large]
