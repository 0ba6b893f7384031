"""Time and memory of the main tasks, for docs/performance.md.

The full size needs Linux and 20 GB. Each panel gets a process of its own, so that none crowds
another.
"""

from functools import partial

import gnaredge
from benchmarks.measure import cost, isolated, machine
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration, gigabytes

LAGS = 4
SIZES = [(40_000, 90), (100_000, 90), (400_000, 90), (1_000_000, 90), (10_000_000, 90)]
SIZES += [(20_000, 500), (20_000, 5_000)]
# Each network, and one a tenth of its size with the same mean degree.
NETWORKS = {
    kind: [{"edges": 100 * n, "nodes": 3 * n, "kind": kind} for n in (1_000, 100)]
    for kind in ("random", "hubs", "grid")
} | {"long": [{"edges": 2_000, "nodes": 300, "periods": n} for n in (5_000, 500)]}
TOO_SLOW = {("random", "stage 3"), ("hubs", "stage 3")}  # Minutes, at the larger size.


def fit(frame, stages=1, cov_type="nonrobust", **options):
    return gnaredge.GNAREdge(frame, None, LAGS, stages, **options).fit(cov_type).bse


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


def _costs(names, budget, shape):
    return {
        name: cost(prepare(name, **shape), 2, budget, trace=True)._replace(result=None)
        for name in names
    }


def tasks(run):
    """Every task on four kinds of network, at two sizes."""
    small = {"grid": [{"edges": edges, "periods": 40, "kind": "grid"} for edges in (1_000, 100)]}
    for network, (large, small_shape) in run.size(NETWORKS, small).items():
        names, budget = [n for n in TASKS if (network, n) not in TOO_SLOW], run.size(2, 0)
        full = isolated(partial(_costs, names, budget, large))
        rows = []
        for name, tenth in isolated(partial(_costs, list(TASKS), budget, small_shape)).items():
            cells = [None] * 5
            if found := full.get(name):
                ratios = [f"{found.seconds / other.seconds:.1f}" for other in (full["fit"], tenth)]
                cells = [
                    duration(found.seconds),
                    *ratios,
                    *map(gigabytes, (found.added, found.peak)),
                ]
            rows.append([name, duration(tenth.seconds), *cells])
        header = ["task", "at a tenth", "time", "in fits", "growth", "memory added", "peak so far"]
        yield Table(f"Tasks on the {network} network: {large}", header, rows)


PARTS = [growth, tasks]
