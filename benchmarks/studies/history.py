"""The working tree beside an earlier commit, which ``--against`` names."""

import tempfile
from functools import partial
from pathlib import Path

import gnaredge
from benchmarks import panels
from benchmarks.side_by_side import importing, side_by_side
from benchmarks.studies.reading import write_flows
from benchmarks.studies.speed import prepare


def _reading(path):
    return partial(gnaredge.read_flows, path)


def _auto(quick):
    flights = panels.load("flights", quick)
    return lambda: gnaredge.auto(flights).forecast(3)


def fits(run):
    """Fits, from the frame to `bse` or to intervals."""
    large = run.size(100_000, 500)
    cases = [("fit", 6_858), ("stage 2", 6_858), ("intervals", 6_858), ("fit", large)]
    cases += [(name, large) for name in ("5 % missing", "edge α", "jackknife", "intervals")]
    tasks = {
        f"{name}, {edges:,} × 90": partial(prepare, name, edges=edges, nodes=max(edges // 80, 86))
        for name, edges in run.size(cases, cases[-1:])
    }
    yield side_by_side("Fits", tasks, run)


def large(run):
    """A fit of a million edges."""
    edges = run.size(1_000_000, 500)
    task = partial(prepare, "fit", edges=edges)
    yield side_by_side("A large fit", {f"fit, {edges:,} × 90": task}, run, rounds=2, budget=2)


def threads(run):
    """The tasks that share their work among cores."""
    edges, nodes = run.size((100_000, 3_000), (500, 100))
    cases = [("5 % missing", "random"), ("edge α", "random"), ("stage 2", "hubs")]
    cases += [("stage 3", "hubs")]
    tasks = {
        f"{name}, {kind}, {edges:,} × 90": partial(
            prepare, name, edges=edges, nodes=nodes, kind=kind
        )
        for name, kind in run.size(cases, cases[:1])
    }
    yield side_by_side("With threads", tasks, run, rounds=2, threads=True)


def workflow(run):
    """Importing, reading a long CSV, and `auto`."""
    yield side_by_side("Importing", {"import": importing}, run, rounds=5, budget=0)
    rows = run.size(2_000_000, 20_000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "flows.csv"
        write_flows(path, rows)
        tasks = {
            f"`read_flows`, {rows:,} rows": partial(_reading, path),
            "`auto`, flights": partial(_auto, run.quick),
        }
        yield side_by_side("Reading and forecasting", tasks, run)


PARTS = [fits, large, threads, workflow]
