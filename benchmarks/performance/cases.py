"""The measurements. Each panel gets a process of its own, so that none crowds another."""

import json
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import gnaredge
from benchmarks.performance import rivals
from benchmarks.performance.panels import panel

LAGS = 4


def fit(frame, stages=1, cov_type="nonrobust", **options):
    return gnaredge.GNAREdge(frame, None, LAGS, stages, **options).fit(cov_type).bse


TASKS = {
    "fit": fit,
    "jackknife": lambda frame: fit(frame, cov_type="jackknife"),
    "edge α": lambda frame: fit(frame, alpha="edge"),
    "5 % missing": fit,
    "stage 2": lambda frame: fit(frame, 2),
    "stage 3": lambda frame: fit(frame, 3),
    "order selection": lambda frame: gnaredge.select_order(frame, maxlag=8, maxstage=1).table,
    "comparison": lambda frame: (
        gnaredge.compare(frame, lags=LAGS, models=["no-neighbors", "ar", "naive"], origins=3).table
    ),
    "intervals": lambda frame: (
        gnaredge.GNAREdge(frame, None, LAGS).fit().get_forecast(3).conf_int()
    ),
}


def best(function, budget=2.0, least=4, most=500):
    """Return the least time over repeats that fill `budget` seconds, and the last result.

    A first call can take ten times as long, while the system finds it memory.
    """
    times = []
    while len(times) < least or (len(times) < most and sum(times) < budget):
        result = None
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def floor(frame):
    values = frame.to_numpy()
    return best(lambda: values.copy("K"), 0.5)[0]


def peak_resident():
    """Return the process's peak memory in bytes, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().partition("VmHWM:")[2].split() if status.exists() else []
    return 1024 * int(lines[0]) if lines else float("nan")


def task(name, budget=3.0, least=3, **shape):
    """Time a task, and trace the memory that it adds in a separate call."""
    frame = panel(**shape, missing=0.05 * (name == "5 % missing"))
    copy = floor(frame)
    tracemalloc.start()
    try:
        TASKS[name](frame)
        added = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    seconds = best(lambda: TASKS[name](frame), budget, least)[0]
    figures = {"seconds": seconds, "copy": copy, "added": added, "resident": peak_resident()}
    return figures | {"data": 8 * frame.size}


def every_task(skip=(), **shape):
    slow = ("stage 2", "stage 3", "comparison", "intervals")
    names = [name for name in TASKS if name not in skip]
    return {name: task(name, 0.7, 1 if name in slow else 4, **shape) for name in names}


def race():
    """Time every way of fitting the paper's large network, checking that they agree."""
    frame = panel(6858, nodes=86)
    times = {"copy": floor(frame)}
    for stage in 1, 2:
        times[f"ours {stage}"], ours = best(lambda stage=stage: fit(frame, stage))
        times[f"dense {stage}"], theirs = best(lambda s=stage: rivals.dense_stages(frame, LAGS, s))
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    times["sparse"], theirs = best(lambda: rivals.sparse_line_graph(frame, LAGS))
    np.testing.assert_allclose(fit(frame), theirs, rtol=1e-8)
    times["autoreg"] = best(lambda: rivals.autoreg_loop(frame, LAGS), least=2)[0]
    return times


def isolated(function, *arguments, **keywords):
    """Run one of this module's functions in a fresh process."""
    call = json.dumps([function.__name__, arguments, keywords])
    print(call, file=sys.stderr)
    command = [sys.executable, "-m", __name__, call]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    name, arguments, keywords = json.loads(sys.argv[1])
    print(json.dumps(globals()[name](*arguments, **keywords)))
