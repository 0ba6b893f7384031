"""Fits with stages 2 and 3: beside the commit that ``--against`` names, and as they grow."""

from functools import partial

import numpy as np

import gnaredge
from benchmarks.measure import cost, isolated, one_thread
from benchmarks.side_by_side import side_by_side
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration, gigabytes

LAGS = 4


def _fit(frame, stages):
    fit = gnaredge.GNAREdge(frame, None, LAGS, stages).fit()
    return np.concatenate([fit.params, fit.bse])


def _task(stages, kind, edges, nodes, periods=90, missing=0.0):
    _fit(panel(300), stages)  # Pays for the lazy imports, so that one call is enough to time.
    return partial(_fit, panel(edges, periods, nodes, kind, missing), stages)


def _label(stages, kind, edges, nodes, periods=90, missing=0.0):
    network = f"{kind}, {edges:,} edges" + (f" on {nodes:,} nodes" if nodes else "")
    return f"stage {stages}, {network}" + (f", {missing:.0%} missing" if missing else "")


def _beside(title, cases, run, rounds):
    cases = run.size(cases, [(cases[0][0], "hubs", 500, 100)])
    tasks = {_label(*case): partial(_task, *case) for case in cases}
    return side_by_side(title, tasks, run, rounds, budget=0)


def second(run):
    """Stage 2 at 100,000 edges."""
    yield _beside("Stage 2", [(2, kind, 100_000, 3_000) for kind in ("random", "hubs")], run, 3)


def third(run):
    """Stage 3 at 100,000 edges."""
    yield _beside("Stage 3", [(3, kind, 100_000, 3_000) for kind in ("random", "hubs")], run, 1)


def others(run):
    """Grids, dense and sparse networks, and gaps."""
    cases = [(3, "grid", 100_000, None), (2, "random", 6_858, 86), (2, "random", 25_000, 500)]
    cases += [(2, "hubs", 100_000, 40_000), (3, "random", 100_000, 40_000)]
    cases += [(2, "random", 100_000, 3_000, 90, 0.05)]
    yield _beside("Later stages on other networks", cases, run, 1)


def _cost(*case):
    return cost(_task(*case))._replace(result=None)


def growth(run):
    """Ten times the edges at the same mean degree, and ten times the periods."""
    edges, rows = run.size(10_000, 100), []
    cases = [(stage, kind) for stage in (2, 3) for kind in ("random", "hubs", "grid")]
    for case in run.size(cases, cases[:1]):
        nodes = run.size(300, 30)
        shapes = (edges, nodes, 90), (10 * edges, 10 * nodes, 90), (edges, nodes, 900)
        with one_thread():
            base, wide, long = (isolated(partial(_cost, *case, *shape)) for shape in shapes)
        ratios = [f"{other.cpu / base.cpu:.1f}" for other in (wide, long)]
        rows.append([_label(*case, edges, None), duration(base.cpu), *ratios, gigabytes(wide.peak)])
    header = ["task", "90 periods", "10 × edges", "10 × periods", "peak at 10 × edges"]
    yield Table("Growth of later stages", header, rows, "CPU time of one call on one thread.")


PARTS = [second, third, others, growth]
