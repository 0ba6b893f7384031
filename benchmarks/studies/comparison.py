"""Forecast comparisons and order selection, for docs/results.md."""

from functools import partial

import numpy as np

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost
from benchmarks.tables import Table
from gnaredge import GNAREdge, GNAREdgeProcess, compare, graphs, select_order

OPTIONS = {
    "payments": {"lags": 8, "transform": ("diff", "scale"), "origins": 6},
    "flights": {"lags": 7, "transform": ("center", "scale"), "origins": 28},
}
SPARSE = {"payments": {"density": 0.1}, "flights": {"edges": 400}}
REGIMES = {
    1: ([0.2], [(0.3,)]),
    3: ([0.2, 0.4, -0.6], [(0.2,), (0.1,), (-0.2,)]),
    5: ([0.2, 0.4, -0.6], [(0.3, 0.4), (), ()]),
}
FAMILIES = {
    "Erdős–Rényi": partial(graphs.erdos_renyi, 20, 168),
    "block model": partial(graphs.block_model, [10, 10], [[0.7, 0.1], [0.2, 0.7]]),
    "dot product": partial(graphs.dot_product, 20, radius=0.7),
}


def p_value(p):
    return "" if np.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def _accuracy(name, df, options):
    """Compare, and split the gain over the best per-edge AR into its two sources."""
    table = compare(df, **options).table.dropna(subset="rmse")
    by_lag = {
        lags: compare(df, **options | {"lags": lags}, models=["ar"]).table.loc["ar", "rmse"]
        for lags in range(1, options["lags"] + 1)
    }
    best = min(by_lag, key=by_lag.get)
    rows = [
        [f"`{model}`", f"{row.rmse:.3f}", f"{row.ratio:.3f}", p_value(row.dm_pvalue)]
        for model, row in table.iterrows()
    ]
    ours, pooled = table.loc[["gnar-edge", "no-neighbors"], "rmse"]
    rows.append(
        [f"`ar`, best lag ({best})", f"{by_lag[best]:.3f}", f"{by_lag[best] / ours:.3f}", ""]
    )
    gains = []
    for lags in dict.fromkeys([options["lags"], best]):
        gain = by_lag[lags] - ours
        gains.append(
            f"Gain over AR({lags}): {gain:.3f}; pooling {(by_lag[lags] - pooled) / gain:.0%}, "
            f"network {(pooled - ours) / gain:.0%}."
        )
    title = f"{name}: {df.shape[1]:,} edges, {options}"
    return Table(title, ["model", "RMSE", "ratio", "DM p"], rows, " ".join(gains))


def _sparsifying(name, df, options, size):
    """Score the sparse and the full model on the edges that lead, at density 0.1 or by count."""
    rows = []
    for scored_on, transform in ("levels", None), ("differences", "diff"):
        sparsify = size | {"transform": transform}
        table = compare(df, **options, sparsify=sparsify, models=["no-neighbors", "ar"]).table
        edges = table.loc["gnar-edge", "cells"] // options["origins"]
        scores = [f"{value:.3f}" for value in table["rmse"]]
        rows.append([scored_on, edges, *scores, p_value(table.loc["gnar-edge-full", "dm_pvalue"])])
    header = ["lead-lag of", "edges", "sparse", "full", "`no-neighbors`", "`ar`", "DM p, full"]
    return Table(f"{name}, sparsified to {size}", header, rows)


def accuracy(run):
    """The model beside its baselines, on every edge and on the edges that lead."""
    for name, df in panels.available(OPTIONS, run.quick).items():
        options = OPTIONS[name] | run.size({}, {"lags": 2, "origins": 2})
        yield _accuracy(name, df, options)
        yield _sparsifying(name, df, options, run.size(SPARSE[name], {"edges": 50}))


def grid_cost(run):
    """Time lags 1 to 9 by stages 0 to 4 against the largest model that can be fitted."""
    rows, transform = [], ("diff", "scale")
    timed, complete = partial(cost, repeats=run.size(9, 1)), panels.load("payments", run.quick)
    frames = {
        "with gaps": panels.load("payments", run.quick, complete=False),
        "complete": complete,
        "sparsified": gnaredge.sparsify(complete, **run.size(SPARSE["payments"], {"edges": 50})),
    }
    for name, df in frames.items():
        grid = partial(select_order, df, None, 9, 4, transform=transform)
        stage = grid().table.dropna(axis=1).columns.max()
        largest = partial(GNAREdge, df, None, 9, stage, transform=transform)
        single = timed(lambda largest=largest: largest().fit()).cpu
        ratios = [timed(partial(grid, per_lag=each)).cpu / single for each in (False, True)]
        rows.append([f"{df.shape[1]:,} {name}", stage, *(f"{ratio:.1f}" for ratio in ratios)])
    header = ["edges", "deepest stage", "grid / one fit", "with stages by lag / one fit"]
    yield Table("The cost of the grid, in CPU time (target: at most 3)", header, rows)


def hit_rates(run):
    """Count the runs in which BIC finds the lags and every lag's stage."""
    rows, runs = [], run.size(50, 1)
    for regime, (alpha, beta) in REGIMES.items():
        truth, row = [len(stages) for stages in beta], [regime]
        for draw in FAMILIES.values():
            hits = 0
            for seed in range(runs):
                rng = np.random.default_rng([regime, seed])
                df = GNAREdgeProcess(draw(seed=rng), alpha, beta).simulate(200, seed=rng, burn=50)
                hits += select_order(df, None, 4, 2).stages == truth
            row.append(f"{hits / runs:.0%}")
        rows.append(row)
    yield Table(f"BIC finds the true order, {runs} runs (target: 90%)", ["regime", *FAMILIES], rows)


PARTS = [accuracy, grid_cost, hit_rates]
