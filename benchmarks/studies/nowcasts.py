"""Nowcasts, anomalies and components: accuracy, coverage, what the network adds, and cost."""

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.studies.auto import PLANS
from benchmarks.tables import Table, duration

SHARES = {"common": 0.2, "source": 0.25, "target": 0.1, "pair": 0.2, "own": 0.25}


def accuracy(run):
    """Half of a period is known: by edges, by sources, or the smaller sources."""
    rows = []
    for name, flows in panels.available(quick=run.quick).items():
        season, horizon, origins, step = PLANS[name]
        ends = [len(flows) - horizon - step * back for back in range(run.size(origins, 1))]
        past = flows[: min(ends)][-max(36, 2 * season) - 1 :]
        usable = (past.diff().abs().gt(0).sum() >= 5) & (past.notna().mean() > 0.8)
        scale = np.sqrt((past.diff() ** 2).mean()).where(usable).to_numpy()
        trials = [_trial(flows[: end + 1]) for end in ends if flows.iloc[end].notna().any()]
        cells = {key: np.array([trial[key] for trial in trials]) for key in trials[0]}
        scored = ~np.isnan(cells["plain"] + scale)
        large = scored & ~np.isnan(cells["large"])

        def score(key, chosen, cells=cells, scale=scale):
            squares = pd.DataFrame((cells[key] / scale) ** 2).where(chosen)
            return np.sqrt(squares.mean()).clip(upper=10).mean()

        keys = ("edges", scored), ("sources", scored), ("shuffled", scored), ("large", large)
        ratios = [score(key, chosen) / score("plain", chosen) for key, chosen in keys]
        covered = [np.nanmean(cells[f"{key} inside"][x]) for key, x in keys if key != "shuffled"]
        totals = [np.nanmean(cells[key]) for key in ("outflows", "network", "large network")]
        rows.append([name, *ratios, *covered, *totals])
    table = np.array([row[1:] for row in rows])
    if rows:
        rows.append(["all", *np.exp(np.log(table[:, :4]).mean(axis=0)), *table[:, 4:].mean(axis=0)])
    header = ["panel", "edges late", "sources late", "edges late, labels shuffled", "large late"]
    header += ["covered: edges late", "sources late", "large late"]
    header += ["outflows, edges late", "network", "network, large late"]
    note = "Scores are over that of the plain forecast. Coverage is of 95% intervals."
    yield Table("Nowcasts of half a period", header, rows, note)


def _trial(flows):
    """Return each late cell's error in the last period, and whether its interval holds it."""
    rng, past, row = np.random.default_rng([0, len(flows)]), flows[:-1], flows[-1:]
    codes, sources = pd.factorize(flows.columns.get_level_values(0))
    sizes = np.bincount(codes, past[-12:].abs().sum())
    random = rng.random(len(codes)) < 0.5
    by_source = (rng.permutation(len(sources)) % 2 == 0)[codes]
    large = (sizes > np.median(sizes))[codes]
    fit = gnaredge.auto(past)
    # The same data on another graph leave all but what the network adds.
    order = np.random.default_rng(0).permutation(len(codes))
    shuffled = fit.apply(past.iloc[:, order].set_axis(flows.columns, axis=1), refit=True)
    found = {"plain": (fit.forecast() - row).to_numpy()[0]}
    totals = {"outflows": [], "network": [], "large network": []}
    for key, model, places, masks in (
        ("edges", fit, slice(None), (random, ~random)),
        ("sources", fit, slice(None), (by_source, ~by_source)),
        ("shuffled", shuffled, order, (random, ~random)),
        ("large", fit, slice(None), (large,)),
    ):
        errors, inside = np.full((2, len(codes)), np.nan)
        actual = row.iloc[:, places].set_axis(flows.columns, axis=1)
        for late in masks:
            nowcast = model.get_forecast(given={"edges": actual.mask(late[None])})
            edges = np.arange(len(codes))[places][late]
            errors[edges] = (nowcast.predicted_mean - actual).to_numpy()[0, late]
            if key == "shuffled":
                continue
            inside[edges] = _inside(nowcast, actual)[late]
            # A cell that never arrives counts as its estimate, and one without an estimate as 0.
            truth = actual.fillna(nowcast.predicted_mean) + 0 * nowcast.predicted_mean
            kind = "large network" if key == "large" else "network"
            totals[kind] += [*_inside(nowcast.total(), truth.sum(axis=1).to_frame())]
            if key == "edges":
                outflows = nowcast.total("outflow")
                sums = truth.T.groupby(level=0).sum().T[outflows.predicted_mean.columns]
                totals["outflows"] += [*_inside(outflows, sums)[outflows.se_mean.iloc[0] > 0]]
        found |= {key: errors, f"{key} inside": inside}
    return found | {key: np.mean(hits) for key, hits in totals.items()}


def _inside(prediction, actual):
    lower, upper = (bound.to_numpy()[0] for bound in prediction.conf_int())
    return (lower <= actual.to_numpy()[0]) & (actual.to_numpy()[0] <= upper)


def _walks(nodes, periods, shares, seed=0):
    """Random walks on a complete graph, whose steps have these shares of variance."""
    rng, (s, t) = np.random.default_rng(seed), np.nonzero(~np.eye(nodes, dtype=bool))
    groups = 0 * s, s, t, np.minimum(s, t) * nodes + np.maximum(s, t), s * nodes + t
    draws = (rng.normal(size=(periods, nodes**2))[:, group] for group in groups)
    steps = sum(shares.get(kind, 0) ** 0.5 * x for kind, x in zip(SHARES, draws, strict=True))
    return pd.DataFrame(1000 + steps.cumsum(0), columns=pd.MultiIndex.from_arrays([s, t]))


def simulated(run):
    """The shares that `error_components` finds, and false flags, on 380 random walks."""
    rows = []
    for periods in run.size((60, 200), (60,)):
        misses, flags = [], []
        for seed in range(run.size(10, 1)):
            shared, noise = (
                gnaredge.GNAREdgeDirect(_walks(20, periods, shares, seed), horizon=1).fit()
                for shares in (SHARES, {"own": 1})
            )
            misses.append((shared.error_components()["share"] - pd.Series(SHARES)).abs().max())
            tables = noise.anomalies(20), shared.anomalies(20), shared.anomalies(20, by="source")
            flags.append([each["flag"].groupby("period").any().mean() for each in tables])
        rows.append([periods, np.mean(misses), np.max(misses), *np.mean(flags, axis=0)])
    header = ["periods", "worst share's miss, mean", "largest", "periods flagged: noise"]
    yield Table("Simulated shocks", [*header, "shared shocks", "by source"], rows)


def components(run):
    """Who shares the errors of the direct model on the real panels."""
    rows = [
        [name, *gnaredge.GNAREdgeDirect(flows, horizon=1).fit().error_components()["share"]]
        for name, flows in panels.available(quick=run.quick).items()
    ]
    yield Table("Shares of the errors' variance", ["panel", *SHARES], rows)


def _ragged(flows):
    flows = flows.copy()
    flows.iloc[-1, np.random.default_rng(0).random(flows.shape[1]) < 0.5] = np.nan
    return flows


def speed(run):
    """A nowcast of half of the last period with intervals, against `auto`'s fit, and its growth."""
    rows, growth = [], []
    with one_thread():
        for name, flows in panels.available(quick=run.quick).items():
            fitting = cost(lambda flows=flows: gnaredge.auto(_ragged(flows)), repeats=2)
            ours = cost(lambda fit=fitting.result: fit.get_nowcast().conf_int(), repeats=2)
            rows.append([name, duration(fitting.cpu), duration(ours.cpu), ours.cpu / fitting.cpu])
        for nodes, periods in run.size(((45, 100), (141, 100), (45, 1_000)), ((8, 30), (12, 30))):
            fit = gnaredge.auto(_ragged(_walks(nodes, periods, SHARES)), horizon=1)
            ours = cost(lambda fit=fit: fit.get_nowcast().conf_int(), budget=0.5, trace=True)
            growth.append((nodes * (nodes - 1), periods, ours.cpu, ours.added))
    yield Table("CPU time of a nowcast", ["panel", "auto", "nowcast", "ratio"], rows)
    rows = [[k, t, cpu / growth[0][2], size / growth[0][3]] for k, t, cpu, size in growth]
    yield Table("Growth of a nowcast's cost", ["edges", "periods", "time", "memory"], rows)


PARTS = [accuracy, simulated, components, speed]
