"""Print the tables of docs/comparison.md.

Run with ``python benchmarks/comparison.py``. The payments tables need the public release as
``../shared/data/uk_payments.csv.gz``, and are skipped without it.
"""

import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gnaredge
from gnaredge import GNAREdge, GNAREdgeProcess, compare, graphs, select_order

PAYMENTS = Path(__file__).resolve().parents[2] / "shared" / "data" / "uk_payments.csv.gz"
RUNS = 50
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


def show(title, header, rows):
    print(f"\n{title}\n")
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(map(str, row)) + " |")


def p_value(p):
    return "" if np.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def accuracy(name, df, **options):
    """Show the comparison, and split the gain over the best per-edge AR into its two sources."""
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
    show(f"{name}: {df.shape[1]:,} edges, {options}", ["model", "RMSE", "ratio", "DM p"], rows)
    for lags in dict.fromkeys([options["lags"], best]):
        gain = by_lag[lags] - ours
        print(
            f"\nGain over AR({lags}): {gain:.3f}; pooling {(by_lag[lags] - pooled) / gain:.0%}, "
            f"network {(pooled - ours) / gain:.0%}."
        )


def sparsifying(name, df, **options):
    """Score the sparse and the full model on the edges that lead, at density 0.1 or by count."""
    rows, size = [], options.pop("size")
    for scored_on, transform in ("levels", None), ("differences", "diff"):
        sparsify = size | {"transform": transform}
        table = compare(df, **options, sparsify=sparsify, models=["no-neighbors", "ar"]).table
        edges = table.loc["gnar-edge", "cells"] // options["origins"]
        scores = [f"{value:.3f}" for value in table["rmse"]]
        rows.append([scored_on, edges, *scores, p_value(table.loc["gnar-edge-full", "dm_pvalue"])])
    header = ["lead-lag of", "edges", "sparse", "full", "`no-neighbors`", "`ar`", "DM p, full"]
    show(f"{name}, sparsified to {size}", header, rows)


def cpu_seconds(function):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=9))


def grid_cost(panels):
    """Time lags 1 to 9 by stages 0 to 4 against the largest model that can be fitted."""
    rows, transform = [], ("diff", "scale")
    for name, df in panels.items():
        grid = partial(select_order, df, None, 9, 4, transform=transform)
        stage = grid().table.dropna(axis=1).columns.max()
        largest = partial(GNAREdge, df, None, 9, stage, transform=transform)
        single = cpu_seconds(lambda largest=largest: largest().fit())
        ratios = [cpu_seconds(partial(grid, per_lag=each)) / single for each in (False, True)]
        rows.append([f"{df.shape[1]:,} {name}", stage, *(f"{ratio:.1f}" for ratio in ratios)])
    header = ["edges", "deepest stage", "grid / one fit", "with stages by lag / one fit"]
    show("The cost of the grid, in CPU time (target: at most 3)", header, rows)


def hit_rates():
    """Count the runs in which BIC finds the lags and every lag's stage."""
    rows = []
    for regime, (alpha, beta) in REGIMES.items():
        truth, row = [len(stages) for stages in beta], [regime]
        for draw in FAMILIES.values():
            hits = 0
            for run in range(RUNS):
                rng = np.random.default_rng([regime, run])
                df = GNAREdgeProcess(draw(seed=rng), alpha, beta).simulate(200, seed=rng, burn=50)
                hits += select_order(df, None, 4, 2).stages == truth
            row.append(f"{hits / RUNS:.0%}")
        rows.append(row)
    show(f"BIC finds the true order, {RUNS} runs (target: 90%)", ["regime", *FAMILIES], rows)


def main():
    if PAYMENTS.exists():
        long = pd.read_csv(PAYMENTS, parse_dates=["Date"])
        payments = long.pivot(index="Date", columns=["Payer_SIC", "Payee_SIC"], values="Value_GBP")
        complete = payments.dropna(axis=1)
        options = {"lags": 8, "transform": ("diff", "scale"), "origins": 6}
        accuracy("Payments", complete, **options)
        sparsifying("Payments", complete, size={"density": 0.1}, **options)
        sparse = gnaredge.sparsify(complete, density=0.1)
        grid_cost({"with gaps": payments, "complete": complete, "sparsified": sparse})
    else:
        print(f"Skipping the payments: there is no {PAYMENTS}.")
    flights = gnaredge.datasets.load_flights()
    options = {"lags": 7, "transform": ("center", "scale"), "origins": 28}
    accuracy("Flights", flights, **options)
    sparsifying("Flights", flights, size={"edges": 400}, **options)
    hit_rates()


if __name__ == "__main__":
    main()
