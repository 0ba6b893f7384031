"""Measure `impute`: accuracy, coverage, what the network adds, and cost."""

from functools import partial

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import measure, panels, synthetic
from benchmarks.studies.auto import CAP, PLANS
from benchmarks.tables import Table, duration


def _mask(flows, by_source, rng):
    """A tenth of the cells, singly or as 3 to 6 periods of a source. The outer rows stay."""
    if not by_source:
        mask = rng.random(flows.shape) < 0.1
        mask[[0, -1]] = False
        return mask
    codes, sources = pd.factorize(flows.columns.get_level_values(0))
    silent = np.zeros((len(flows), len(sources)), dtype=bool)
    for source in rng.integers(len(sources), size=round(silent.size / 45)):
        length = rng.integers(3, 7)
        silent[rng.integers(1, len(flows) - length) + np.arange(length), source] = True
    return silent[:, codes]


def _coverage(filled, truth):
    """The share of 95% intervals that hold the truth: of cells, outflows and the network."""
    scored = filled.estimated & truth.notna()
    errors, found = (truth - filled.predicted_mean).where(scored, 0), []
    for prediction, add in (
        (filled, lambda cells: cells),
        (filled.total("outflow"), lambda cells: cells.T.groupby(level=0).sum().T),
        (filled.total(), lambda cells: cells.sum(axis=1).to_frame("network")),
    ):
        lower, upper = (bound - prediction.predicted_mean for bound in prediction.conf_int())
        missed, counted = (add(each).reindex_like(lower) for each in (errors, scored))
        slack = 1e-9 * (upper - lower)  # A count of zero lies on its bound, but for rounding.
        inside = (lower - slack <= missed) & (missed <= upper + slack)
        found.append(inside.to_numpy()[counted > 0].mean())
    return found


def _score(estimates, truth, cells, scale):
    squares = ((np.asarray(estimates) - truth) / scale).where(cells) ** 2
    return np.sqrt(squares.mean()).clip(upper=CAP).mean()


def accuracy(run):
    """A tenth of each real panel's last periods is removed, as cells or as blocks of a source."""
    rows = []
    for name, flows in panels.available(quick=run.quick).items():
        season, steps, origins, stride = PLANS[name]
        past = flows[: len(flows) - steps - stride * (origins - 1)][-max(36, 2 * season) - 1 :]
        usable = (past.diff().abs().gt(0).sum() >= 5) & (past.notna().mean() > 0.8)
        scale = np.sqrt((past.diff() ** 2).mean()).where(usable)
        truth = flows[-run.size(max(60, 5 * season), 20) :]
        order = np.random.default_rng(0).permutation(truth.shape[1])
        for by_source in run.size((False, True), (False,)):
            holed = truth.mask(_mask(truth, by_source, np.random.default_rng(0)))
            filled = gnaredge.impute(holed)
            shuffled = gnaredge.impute(holed.set_axis(holed.columns[order], axis=1))
            estimates = filled.predicted_mean, shuffled.predicted_mean, holed.interpolate()
            *ours, line = (_score(each, truth, filled.estimated, scale) for each in estimates)
            shape = "sources" if by_source else "cells"
            rows.append([name, shape, *np.divide(ours, line), *_coverage(filled, truth)])
    if rows:
        table = np.array([row[2:] for row in rows])
        rows.append(["all", "", *np.exp(np.log(table[:, :2]).mean(0)), *table[:, 2:].mean(0)])
    yield Table(
        "Holes in real panels",
        ["panel", "holes", "score", "labels shuffled", "covered: cells", "outflows", "network"],
        rows,
        "The last 60 periods, or 120 hours. The score is the mean capped RMSSE over that of linear "
        "interpolation, on the cells between an edge's first and last known values.",
    )


def hourly(run):
    """Two months of hourly counts with daily and weekly patterns, of which 60% are missing."""
    rng, n_days, n_edges = np.random.default_rng(0), *run.size((61, 210), (6, 30))
    hours, noise = np.arange(24 * n_days), synthetic.panel(n_edges, 24 * n_days, 20)
    waves = np.sin(2 * np.pi * (hours[:, None] / [24, 12, 168] + rng.random(3)))
    factors = waves + 0.3 * noise.to_numpy()[:, :3]
    rate = np.exp(rng.normal(2, 0.7, n_edges) + factors @ rng.normal(0.3, 0.25, (3, n_edges)))
    index = pd.date_range("2024-01-01", periods=len(hours), freq="h")
    truth, rows = pd.DataFrame(1.0 * rng.poisson(rate), index, noise.columns), []
    edges, sources = np.arange(n_edges), noise.columns.codes[0]
    for shape, length, owner in ("cells", 1, edges), ("blocks", 6, sources), ("days", 24, edges):
        silent = rng.random((len(hours) // length, n_edges)) < 0.6
        holed = truth.mask(np.repeat(silent, length, axis=0)[:, owner])
        filled = gnaredge.impute(holed, extend=True)
        usual = holed.groupby(hours % 168).transform("mean").fillna(holed.mean())
        rivals = filled.predicted_mean, holed.interpolate(limit_direction="both"), usual, rate
        errors = [(each - truth).to_numpy()[filled.estimated] for each in rivals]
        rows.append([shape, *np.sqrt(np.mean(np.square(errors), 1)), *_coverage(filled, truth)])
    header = ["holes", "RMSE", "interpolation", "hour of the week", "true rates"]
    note = "Blocks are six hours of a source's edges. The call has `extend=True`."
    yield Table("Hourly counts", [*header, "covered: cells", "outflows", "network"], rows, note)


def _with_intervals(holed):
    return gnaredge.impute(holed).conf_int()


def cost(run):
    """CPU time beside one `auto` fit, on each whole panel with a tenth of its cells removed."""
    rows = []
    with measure.one_thread():
        for name, flows in panels.available(run.size(panels.NAMES, ["bea"]), run.quick).items():
            holed = flows.mask(_mask(flows, False, np.random.default_rng(0)))
            calls = partial(_with_intervals, holed), partial(gnaredge.auto, flows)
            ours, auto = (measure.cost(call).cpu for call in calls)
            rows.append([name, duration(ours), duration(auto), ours / auto])
    yield Table("Cost on real panels", ["panel", "`impute`", "`auto`", "ratio"], rows)


def growth(run):
    """Time and memory with ten times the edges, or the periods."""
    n_edges, n_periods = run.size((600, 100), (40, 12))
    sizes, rows = [(n_edges, n_periods), (10 * n_edges, n_periods), (n_edges, 10 * n_periods)], []
    with measure.one_thread():
        for size in sizes:
            call = partial(_with_intervals, synthetic.panel(*size, size[0] // 4, missing=0.1))
            found = measure.cost(call, budget=run.size(2, 0), trace=True)
            rows.append([*size, found.cpu, found.added / 1e6])
    rows = [[*row, row[2] / rows[0][2], row[3] / rows[0][3]] for row in rows]
    yield Table("Growth", ["edges", "periods", "CPU s", "MB", "time ×", "memory ×"], rows)


PARTS = [accuracy, hourly, cost, growth]
