"""Time and memory of the main tasks, for docs/results.md.

The full size needs Linux and 20 GB. Each panel gets a process of its own, so that none crowds
another.
"""

from functools import partial

import numpy as np
import pandas as pd

import gnaredge
from benchmarks.measure import cost, isolated, machine, one_thread
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration, gigabytes

LAGS = 4
SIZES = [(40_000, 90), (100_000, 90), (400_000, 90), (1_000_000, 90), (10_000_000, 90)]
SIZES += [(20_000, 500), (20_000, 5_000)]


def fit(frame, stages=1, cov_type="nonrobust", **options):
    return gnaredge.GNAREdge(frame, None, LAGS, stages, **options).fit(cov_type).bse


def _instruments(frame):
    model = gnaredge.GNAREdge(frame, None, LAGS, transform=("center", "scale"), time_effects=True)
    return model.fit(method="iv").bse


def _scenario(frame):
    res = gnaredge.GNAREdge(frame, None, LAGS).fit()
    return res.scenario(3, change=1, source=frame.columns[0][0], relative=False)


def _with_nodes(frame):
    nodes = np.unique(frame.columns.to_frame())
    series = np.random.default_rng(0).standard_normal((len(frame), len(nodes)))
    return gnaredge.GNAREx(frame, pd.DataFrame(series, frame.index, nodes), lags=LAGS).fit().bse


TASKS = {
    "fit": fit,
    "jackknife": partial(fit, cov_type="jackknife"),
    "edge α": partial(fit, alpha="edge"),
    "5 % missing": fit,
    "stage 2": partial(fit, stages=2),
    "stage 3": partial(fit, stages=3),
    "order selection": lambda frame: gnaredge.select_order(frame, maxlag=8, maxstage=1).table,
    "comparison": lambda frame: gnaredge.compare(
        frame, lags=LAGS, models=["no-neighbors", "ar", "naive"], origins=3, progress=False
    ).table["rmse"],
    "intervals": lambda frame: (
        gnaredge.GNAREdge(frame, None, LAGS).fit().get_forecast(3).conf_int()
    ),
    "period effects": partial(fit, time_effects=True),
    "node effects": partial(fit, time_effects="both"),
    "instruments": _instruments,
    "scenario": _scenario,
    "`GNAREx`": _with_nodes,
    "`auto`": lambda frame: gnaredge.auto(frame).forecast(3),
}


def prepare(name, **shape):
    """Return a task of `TASKS`, bound to its panel."""
    return partial(TASKS[name], panel(**shape, missing=0.05 * (name == "5 % missing")))


def copying(frame):
    return cost(partial(frame.to_numpy().copy, "K"), 4).seconds


def _fit_and_copy(budget, **shape):
    frame = panel(**shape)
    return copying(frame), cost(partial(fit, frame), 3, budget, trace=True)


def growth(run):
    """A fit on ever larger panels."""
    rows, seconds = [], {}
    for k, t in run.size(SIZES, [(400, 40), (4_000, 40)]):
        copy, found = isolated(partial(_fit_and_copy, run.size(3, 0), edges=k, periods=t))
        seconds[k, t], data = found.seconds, 8 * k * t
        tenth = seconds.get((k / 10, t)) or seconds.get((k, t / 10))
        sizes = [f"{k:,} × {t:,}", gigabytes(data), duration(found.seconds)]
        ratios = [f"{found.seconds / copy:.1f}", f"{found.added / data:.2f}"]
        rows.append([*sizes, *ratios, tenth and f"{found.seconds / tenth:.1f}"])
    header = ["edges × periods", "data", "time", "in copies", "memory added ÷ data", "growth"]
    yield Table("Large panels", header, rows, f"On {machine()}.")


def tasks(run):
    """Every task, and its growth at ten times the edges and at ten times the periods."""
    edges, periods = run.size((4_000, 90), (300, 24))
    shapes, rows = [(edges, periods), (10 * edges, periods), (edges, 10 * periods)], []
    with one_thread():
        for name in TASKS:
            calls = (prepare(name, edges=k, periods=t) for k, t in shapes[: run.size(3, 1)])
            small = next(calls)
            small()  # The first call pays for lazy imports.
            base, *larger = (cost(call, budget=run.size(0.6, 0)).cpu for call in (small, *calls))
            ratios = [f"{cpu / base:.1f}" for cpu in larger] or [None, None]
            rows.append([name, duration(base), *ratios])
    header = ["task", f"{edges:,} × {periods}", "growth, edges", "growth, periods"]
    note = "Least CPU time on one thread, from the frame to the result."
    yield Table("Growth at ten times the size", header, rows, note)


PARTS = [growth, tasks]
