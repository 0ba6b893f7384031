"""What people wait for: long panels, the report, and three-way effects from a long table."""

import contextlib
import io
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.side_by_side import side_by_side
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration

THREE_WAY = " + edge_effects() + time_effects('both')"


def _long(periods, freq, edges=20, nodes=5):
    return panel(edges, periods, nodes).set_axis(pd.date_range("2015", periods=periods, freq=freq))


def memory(run):
    """Hourly panels with a weekly season."""
    week, years = run.size((168, 2), (12, 0.02))
    hours = _long(int(years * 8_760), "h")
    dummies = partial(gnaredge.GNAREdge, hours, seasonal=True, period=week)
    centred = gnaredge.GNAREdge(_long(12 * week, "h", 72, 9), transform="center", period=week)
    tasks = {
        "weekly dummies, 20 edges × 2 years": (lambda: dummies().fit().bse, "8"),
        "the same, clustered by period": (lambda: dummies().fit("cluster").bse, "8"),
        "`diagnostic_summary`, 72 edges × 12 weeks": (centred.fit().diagnostic_summary, "0.05"),
    }
    rows = []
    for name, (task, budget) in tasks.items():
        with one_thread(), mock.patch.dict(os.environ, GNAREDGE_MEMORY_GB=budget):
            found = cost(task, trace=True)
        rows.append(
            [name, duration(found.cpu), f"{found.added / 1e6:,.0f}", round(float(budget) * 1e3)]
        )
    yield Table("Long panels", ["task", "CPU time", "MB added", "budget in MB"], rows)


def growth(run):
    """`auto` with one ended edge, and `select_order` on ten times the hours."""
    days, hours = _long(run.size(2_000, 150), "D"), run.size(876, 120)
    ended = days.copy()
    ended.iloc[100:, 0] = np.nan
    pairs = {"`auto`, one ended edge": [partial(gnaredge.auto, x) for x in (days, ended)]}
    for lags in run.size((24, 48), (2,)):
        pairs[f"`select_order` to lag {lags}, ten times the hours"] = [
            partial(gnaredge.select_order, _long(n, "h"), maxlag=lags) for n in (hours, 10 * hours)
        ]
    rows = []
    for name, tasks in pairs.items():
        with one_thread():
            before, after = (cost(task, run.size(3, 1)).cpu for task in tasks)
        rows.append([name, duration(before), duration(after), f"{after / before:.2f}"])
    yield Table("Growth", ["change", "before", "after", "ratio"], rows)


def _report(path):
    from gnaredge._cli import main

    def write():
        columns = ["--source", "Payer_SIC", "--target", "Payee_SIC", "--value", "Value_GBP"]
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            main(["report", str(path), *columns, "--output", str(Path(folder) / "report.html")])

    return write


def report(run):
    """`gnaredge report` on the payments, beside an earlier commit."""
    if not run.quick:
        task = partial(_report, panels.path("uk_payments.csv.gz"))
        yield side_by_side("The report", {"payments": task}, run, budget=0)


def three_way(run):
    """Least squares from a long table with gaps to errors by edge, beside pyfixest.feols."""
    import pyfixest

    from benchmarks.studies.poisson import gravity, with_effect_codes

    table = gravity(np.random.default_rng(0), run.size(200, 12), 30).query("value > 0")
    table = table.sample(frac=0.9, random_state=0).sort_index().eval("y = log(value)")
    coded = with_effect_codes(table)
    lagged = coded[["edge", "time", "y"]].eval("time = time + 1").rename(columns={"y": "own"})
    coded, rows = coded.merge(lagged, how="left"), []

    def ours(terms):
        keys = {name: name for name in ("time", "source", "target")}
        model = gnaredge.GNAREdge.from_formula(f"y ~ {terms}{THREE_WAY}", table, **keys)
        return model.fit("cluster", {"groups": "edge"}).params["rta"]

    def theirs(terms):
        formula = f"y ~ {terms.replace('(1)', '')} | edge + source_time + target_time"
        return pyfixest.feols(formula, coded, vcov={"CRV1": "edge"}).coef()["rta"]

    for terms in "rta", "own(1) + rta":
        with one_thread(), warnings.catch_warnings(action="ignore"):  # Of singletons.
            fast, slow = (cost(partial(each, terms), run.size(4, 1)) for each in (ours, theirs))
        times = duration(fast.cpu), duration(slow.cpu), f"{slow.cpu / fast.cpu:.1f}"
        rows.append([terms, *times, f"{abs(fast.result - slow.result):.0e}"])
    note = "200 nodes × 30 years; CPU time on one thread. pyfixest is given its lag and codes."
    yield Table("Three-way effects", ["terms", "gnaredge", "pyfixest", "ratio", "gap"], rows, note)


PARTS = [memory, growth, report, three_way]
