"""Networks that change and scenarios in money: accuracy, the payments' multipliers, and cost."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import measure, panels, synthetic
from benchmarks.tables import Table, duration
from gnaredge import GNAREdge
from gnaredge.errors import InferenceWarning
from gnaredge.forecast import transmitters

STEPS = 12


def _turnover(index, columns, rng):
    """Let a sixth of the edges enter and a sixth leave, each at a time of its own."""
    period, kind = np.arange(len(index))[:, None], rng.integers(6, size=len(columns))
    cut = rng.integers(len(index) // 5, 4 * len(index) // 5, len(columns))
    absent = ((kind == 0) & (period < cut)) | ((kind == 1) & (period >= cut))
    return pd.DataFrame(~absent, index, columns)


def recovery(run):
    """Estimates of α = 0.3 and β = 0.4 when a third of the edges turn over."""
    process = gnaredge.GNAREdgeProcess(gnaredge.graphs.erdos_renyi(60, 300, seed=0), 0.3, 0.4)
    rng, rows, shape = np.random.default_rng(0), [], process.simulate(100, seed=0)
    for _ in range(run.size(200, 2)):
        active = _turnover(shape.index, shape.columns, rng)
        flows = process.simulate(100, seed=rng, active=active) + rng.normal(50, 10, 300)
        model = GNAREdge(flows.fillna(0), edge_effects=True, active=active)
        fits = {
            "closed edges as zeros": GNAREdge(flows.fillna(0), edge_effects=True).fit("jackknife"),
            "`active=`": model.fit("jackknife"),
            "`active=`, with instruments": model.fit(method="iv"),
        }
        for name, res in fits.items():
            lower, upper = res.conf_int().iloc[1]
            rows.append([name, *res.params, lower <= 0.4 <= upper])
    means = pd.DataFrame(rows).groupby(0, sort=False).mean().reset_index()
    note = "300 edges and 100 periods, with edge effects. The edges' means have a deviation of 10."
    yield Table("Turnover", ["fit", "α", "β", "95% covers β"], means.to_numpy().tolist(), note)


def payments(run):
    """The notebook's three questions, asked of the UK payments."""
    flows = panels.load("payments", run.quick)
    flows, rows = flows.where(flows > 0), []
    smallest = flows.mean().groupby(level=0).sum().idxmin()
    effects = {"transform": "log", "edge_effects": True, "time_effects": True}
    for weights, method in (None, "ols"), ("size", "ols"), ("size", "iv"):
        res = GNAREdge(flows, weights=weights, **effects).fit("jackknife", method=method)
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            table, verdict = res.transmitters(STEPS), res.test_causality()
            cut = res.scenario(STEPS, change=-0.1, source=smallest)
        spill = cut.spillover().effect.sum(axis=None) / cut.direct().effect.iloc[0].sum()
        figures = res.params.iloc[1], verdict.pvalue, *table["multiplier"].quantile([0, 0.5, 1])
        rows.append([str(weights), method, *figures, spill, "artefact" in repr(table)])
    header = ["weights", "method", "β", "p", "least", "median", "largest", "smallest node", "warns"]
    note = f"Multipliers over {STEPS} months, in logs with edge and period effects."
    yield Table("Who transmits among the payments", header, rows, note)


def _flows(edges, periods):
    sizes = np.exp(np.random.default_rng(0).normal(0, 2, edges))
    return np.exp(0.2 * synthetic.panel(edges, periods)) * sizes


def shared_runs(run):
    """The error of the multipliers where nodes share their runs."""
    flows = _flows(run.size(30_000, 600), 36)
    logs = gnaredge.GNAREdgeProcess(flows, 0.3, 0.3, weights=flows.mean()).simulate(36, seed=0)
    flows = flows.mean() * np.exp(0.2 * logs)
    res = GNAREdge(flows, transform=("log", "center"), weights="size").fit()
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        found = res.transmitters(STEPS)["multiplier"]
        with patch.object(transmitters, "_RUNS", len(found)):
            errors = 100 * (found / res.transmitters(STEPS)["multiplier"] - 1).abs()
    row = [len(found), errors.median(), errors.quantile(0.99), errors.max()]
    yield Table("Error of shared runs, in per cent", ["nodes", "median", "99%", "largest"], [row])


def _least_times(calls, repeats):
    """Take turns, so that a busy machine slows every call alike."""
    return np.min([[measure.cost(call).cpu for call in calls] for _ in range(repeats)], axis=0)


def _costs(n_edges, repeats):
    full, gappy = (synthetic.panel(n_edges, missing=share) for share in (0, 0.05))
    rng = np.random.default_rng(0)
    active = _turnover(full.index, full.columns, rng)
    sizes = full * 0 + 10 ** rng.uniform(0, 6, n_edges) * rng.uniform(0.5, 2, full.shape)
    res = GNAREdge(_flows(n_edges, 36), transform=("log", "center"), weights="size").fit()

    def fit(frame, **options):
        return lambda: GNAREdge(frame, None, 4, **options).fit().bse

    def scenario():
        return res.scenario(STEPS, change=-0.1, source=0)

    fits = [
        fit(frame, edge_effects=effects, **options)
        for effects in (False, True)
        for frame, options in ((gappy, {}), (full, {"active": active, "weights": sizes}))
    ]
    plain, changing, effects, both = _least_times(fits, repeats)
    calls = lambda: scenario().summary(), lambda: scenario().effect, lambda: res.transmitters(STEPS)
    banded, bare, table = _least_times(calls, max(repeats // 5, 1))
    return [duration(plain), changing / plain, both / effects, table / banded, table / bare]


def cost(run):
    """A fit with changing edges and sizes, and `transmitters`, beside what they are held to."""
    sizes = run.size([(4_000, 25), (100_000, 7)], [(300, 1)])
    with measure.one_thread(), warnings.catch_warnings(action="ignore"):
        rows = [[f"{n_edges:,}", *_costs(n_edges, repeats)] for n_edges, repeats in sizes]
    header = ["edges", "5% missing", "changing ÷ that", "with edge effects"]
    header += ["transmitters ÷ scenario", "÷ one without bands"]
    yield Table("Cost", header, rows, "Least CPU time on one thread. Fits have 4 lags, 90 periods.")


PARTS = [recovery, payments, shared_runs, cost]
