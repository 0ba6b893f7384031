"""The performance page, from the measurements."""

# The page's own lines are long.
# ruff: noqa: E501

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from gnaredge._tools import limits as _limits

GB = 1e9


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def duration(seconds):
    if seconds >= 0.9995:
        return f"{seconds:,.1f} s"
    return f"{1e3 * seconds:.0f} ms" if seconds >= 0.01 else f"{1e3 * seconds:.2g} ms"


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{n} {version(n)}" for n in ("numpy", "scipy", "pandas", "statsmodels"))
    processor = name[1] if name else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {libraries}"


def race_table(times):
    ways = [
        ("one copy of the data", "copy", None),
        ("**gnaredge, stage 1**", "ours 1", None),
        ("dense stage matrices and `statsmodels.OLS`", "dense 1", "ours 1"),
        ("a sparse line graph and `OLS`", "sparse", "ours 1"),
        ("a loop of `AutoReg`, without neighbours", "autoreg", "ours 1"),
        ("**gnaredge, stage 2**", "ours 2", None),
        ("dense stage matrices and `OLS`", "dense 2", "ours 2"),
    ]
    rows = [
        (label, duration(times[key]), f"{times[key] / times[ours]:,.0f}" if ours else "")
        for label, key, ours in ways
    ]
    return table(["way", "time", "times gnaredge's"], rows)


def growth_table(runs):
    cells = {(run["edges"], run["periods"]): run["seconds"] for run in runs}
    rows = []
    for run in runs:
        k, t = run["edges"], run["periods"]
        tenth = cells.get((k / 10, t)) or cells.get((k, t / 10))
        rows.append(
            [
                f"{k:,} × {t:,}",
                f"{run['data'] / GB:.2f} GB",
                duration(run["seconds"]),
                f"{run['seconds'] / run['copy']:.1f}",
                f"{run['added'] / run['data']:.2f}",
                f"{run['seconds'] / tenth:.1f}" if tenth else "",
            ]
        )
    header = ["edges × periods", "data", "time", "in copies", "memory added ÷ data", "growth"]
    return table(header, rows)


def task_table(networks):
    def cell(full, tenth):
        if full is None:
            return f"at 10,000 edges: {duration(tenth['seconds'])}"
        growth = full["seconds"] / tenth["seconds"]
        return f"{duration(full['seconds'])}, {full['added'] / GB:.2f} GB, ×{growth:.0f}"

    names = next(iter(networks.values()))[1]
    rows = [[name, *(cell(a.get(name), b[name]) for a, b in networks.values())] for name in names]
    return table(["task", *networks], rows)


def times_a_fit(networks, name):
    ratios = [full[name]["seconds"] / full["fit"]["seconds"] for full, _ in networks.values()]
    return f"{min(ratios):.1f} to {max(ratios):.1f}"


def reading_table(runs):
    rows = [
        [
            f"{run['rows']:,}",
            f"{run['file_mb']:,.0f} MB",
            duration(run["seconds"]),
            f"{run['ratio']:.1f}",
            f"{run['peak_gb']:.1f} GB",
            f"{run['growth']:.1f}" if run["growth"] else "",
        ]
        for run in runs
    ]
    return table(["rows", "file", "time", "times pyarrow's", "peak memory", "growth"], rows)


def render(race, growth, tasks, reading, leadlag, cluster):
    big, same, lost = cluster
    largest, scores = max(growth, key=lambda run: run["data"]), leadlag[0]
    per_cell = big["worker_cpu_seconds"] / (big["edges"] * big["periods"])
    stage_peak = max(tasks[name][0]["stage 2"]["resident"] for name in ("random", "hubs"))

    def difference(run):
        return f"{max(value for key, value in run.items() if key.endswith('_difference')):.0e}"

    return f"""\
# Performance

`make bench` writes this page. It ran on {machine()}.

A fit is 4 lags at stage 1, timed from the frame to `bse`. Times are the best of a few calls. Memory
added is the peak that `tracemalloc` sees, the model's own copy of the data included. Growth is the time
over that of a panel a tenth of the size. On a shared machine the same call can take half as long again
from one minute to the next, so read small differences as noise.

## Against other ways

The paper's large network: 86 nodes, 6,858 edges and 90 periods. The rivals with neighbours are
vectorised, and give the same standard errors.

{race_table(race)}

## Large panels

Random graphs with about 60 edges per node. A copy is the time that numpy takes to copy the data.

{growth_table(growth)}

## Other tasks

Each cell gives the time, the memory added and the growth. The first three networks have 100,000 edges and
90 periods: random or with power-law hubs on 3,000 nodes, and a road-like grid. The long panel has 2,000
edges and 5,000 periods.

{task_table(tasks)}

Order selection is over 8 lags and stages 0 and 1. The comparison is of four models at three origins, and
the intervals are for three steps, fit included.

The jackknife costs {times_a_fit(tasks, "jackknife")} fits, and edge α {times_a_fit(tasks, "edge α")}. With \
stage 2, the whole process peaked at {stage_peak / GB:.1f} GB. Stages beyond the first grow
faster than the edges on well-connected graphs, since each edge's ball takes in much of the network. There,
stage 3 on 100,000 edges takes minutes.

## Reading and sparsifying

`read_flows` on a long CSV, against `pyarrow.csv.read_csv`, which only parses it:

{reading_table(reading)}

`leadlag_scores` takes {duration(scores["seconds"])} for 7,000 edges × 90 periods, \
{scores["speedup"]:.0f} times less than the row sums of the full matrix.

## On Dask

A `LocalCluster` of {big["workers"]} worker processes, each capped at {big["worker_limit_gb"]} GB, fitted \
{big["edges"]:,} edges × {big["periods"]} periods from
{big["disk_gb"]:.1f} GB of Zarr, with 2 lags and the jackknife, in {duration(big["seconds"])}. \
The workers peaked at {big["peak_worker_gb"]:.2f} GB, with {big["worker_restarts"]} restarts.

On {same["edges"]:,} edges × {same["periods"]} periods with gaps and a transform, coefficients, errors and \
forecasts differ from the
in-memory fit's by {difference(same)}, relatively. With a worker killed after \
{lost["blocks_done_when_lost"]} of {lost["blocks"]} blocks, they differ by {difference(lost)}.

## What 100,000,000 edges would need

This is extrapolated from the runs above, for 90 periods at stage 1. The data are \
{10 * largest["data"] / GB:.0f} GB.

- **One machine:** about {10 * (largest["data"] + largest["added"]) / GB:.0f} GB of memory, a raised \
budget, and {10 * largest["seconds"]:.0f} s on as many cores as here.
- **Dask:** about {per_cell * 9e9 / 60:.0f} minutes of CPU in all at 2 lags. Every task holds the whole \
network, so a block of 4 periods
  with 4 lags is allowed {40 * 8 * 1e8 / GB:.0f} GB per worker thread.

## Limits

Input past a limit is refused before the work starts, with the estimate and the way out.

| What | Limit |
| --- | --- |
| Edges | {_limits.MAX_EDGES:,} |
| Periods | {_limits.MAX_PERIODS:,} |
| Longest lag | {_limits.MAX_LAG:,} |
| Deepest stage | {_limits.MAX_STAGE:,} |
| The panel, one stage's operator, the cross-products, or a dense covariance | the memory budget, each |

The budget is 8 GB, or half of the memory that the process may use if that is less.
`GNAREDGE_MEMORY_GB` sets it. `GNAREDGE_THREADS` sets the number of threads, by default one per core up
to 8.
"""
