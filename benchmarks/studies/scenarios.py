"""Measure the bands of scenarios, forecasts given known values, and the cost of both."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import measure, panels, synthetic
from benchmarks.studies.standard_errors import BURN, EDGES, NODES, TRUTH, innovations
from benchmarks.tables import Table, duration, gigabytes

STEPS = (1, 2, 4)


def bands(run):
    """How often 95% bands cover the true spillover, with a shock common to all edges."""
    graph = gnaredge.graphs.erdos_renyi(NODES, EDGES, seed=0)
    process, ends = gnaredge.GNAREdgeProcess(graph, *TRUTH), np.array(graph.get_edgelist())
    chosen, repetitions, rows = ends[:, 0] == 0, run.size(500, 2), []
    responses = process.to_var().ma_rep(max(STEPS)) @ chosen @ ~chosen
    truth = np.append(responses[list(STEPS)], responses.sum())
    for periods in 35, 90:
        rng, hits = np.random.default_rng(periods), {"jackknife": [], "nonrobust": []}
        for _ in range(repetitions):
            shocks = innovations("common shock", ends, BURN + periods, rng)
            model = gnaredge.GNAREdge(process.simulate(periods, innovations=shocks))
            for cov_type, found in hits.items():
                res = model.fit(cov_type)
                scenario = res.scenario(len(responses), change=1, source=0, relative=False)
                total = scenario.spillover().total()
                by_step, summed = (
                    np.array(total.conf_int()),
                    np.array(total.cumulative().conf_int()),
                )
                lower, upper = np.c_[by_step[:, STEPS, 0], summed[:, -1]]
                found.append((lower <= truth) & (truth <= upper))
        rows += [[periods, f"`{name}`", *np.mean(found, axis=0)] for name, found in hits.items()]
    yield Table(
        "Coverage of the spillover by 95% bands",
        ["periods", "covariance", *(f"{step} later" for step in STEPS), "cumulative"],
        rows,
        f"{repetitions} runs on {EDGES} edges, with α = 0.2, β = 0.3 and a common shock of 20% of "
        "the variance. One node's outflows rise by 1, and the other edges' effects are summed.",
    )


def _sums(frame, end):
    return frame.T.groupby(level=end).sum().T


def _pro_rata(forecast, actual, ends):
    """Scale to each set of totals in turn until all hold, which for two sets is RAS."""
    values, codes = forecast.to_numpy()[0], [forecast.columns.codes[end] for end in ends]
    for code in codes * 1_000:
        values = values * np.bincount(code, actual.iloc[0])[code] / np.bincount(code, values)[code]
    return values


def known(run):
    """The error of the payments' edges one month ahead, given that month's totals or edges."""
    flows = panels.load("payments", run.quick)
    flows, months, scores = flows.loc[:, (flows > 0).all()], run.size(8, 1), []
    reported = np.random.default_rng(0).random(flows.shape[1]) < 0.5
    for end in range(len(flows) - months, len(flows)):
        past, actual = flows[:end], flows[end : end + 1]
        res = gnaredge.GNAREdge(past, lags=3, transform=("log", "diff", "scale")).fit()
        prior, truth = res.get_forecast(1), actual.to_numpy()[0]
        totals = {"outflow": _sums(actual, 0), "inflow": _sums(actual, 1)}
        base, outflow = prior.predicted_mean, {"outflow": totals["outflow"]}
        share = truth[reported].sum() / base.to_numpy()[0, reported].sum()
        cases = [
            ("nothing", {}, None),
            ("outflows", outflow, _pro_rata(base, actual, [0])),
            ("outflows and inflows", totals, _pro_rata(base, actual, [0, 1])),
            ("half of the edges", {"edges": actual.loc[:, reported]}, share * base.to_numpy()[0]),
        ]
        for name, given, scaled in cases:
            found = res.get_forecast(1, given=given)
            mean, kept = found.predicted_mean, ~reported | ("edges" not in given)
            lower, upper = (bound.to_numpy()[0] for bound in found.conf_int(0.2))
            misses = [
                np.abs(_sums(mean, side) / totals[key] - 1).max(axis=None)
                for side, key in enumerate(totals)
                if key in given
            ]
            covered = np.mean(((lower <= truth) & (truth <= upper))[kept])
            for method, values, *rest in (
                ("`given`", mean.to_numpy()[0], covered, max(misses, default=np.nan)),
                ("pro rata", scaled, np.nan, np.nan),
            ):
                if values is not None:
                    growth = np.log(values / truth) / np.log(past).diff().std().to_numpy()
                    pounds = np.abs(values - truth)
                    scaled_error = pounds / past.diff().abs().mean().to_numpy()
                    errors = np.mean(growth[kept] ** 2), scaled_error[kept].mean()
                    relative = pounds[kept].sum() / truth[kept].sum()
                    scores.append([name, method, *errors, relative, *rest])
    table = pd.DataFrame(scores).groupby([0, 1], sort=False)
    rows = [
        [*key, np.sqrt(part[2].mean()), *part[[3, 4, 5]].mean(), f"{part[6].max():.0e}".strip("na")]
        for key, part in table
    ]
    yield Table(
        "Payments one month ahead, given known values",
        [
            "known",
            "method",
            "RMS log error",
            "MASE",
            "error / flow",
            "80% covers",
            "totals miss by",
        ],
        rows,
        f"The last {months} months of {flows.shape[1]:,} complete positive edges, each from a fit "
        'with `lags=3, transform=("log", "diff", "scale")` to the months before. Log errors are in '
        "standard deviations of the edge's growth. Known edges are not scored.",
    )


def _cost(task, n_edges, n_nodes):
    flows = np.exp(0.2 * synthetic.panel(n_edges, 38, n_nodes))
    res, later = gnaredge.GNAREdge(flows[:36], transform=("log", "center")).fit(), flows[36:]
    totals = {"outflow": _sums(later[:1], 0), "inflow": _sums(later[:1], 1)}
    ragged = totals | {"edges": later.iloc[:, ::2]}
    calls = {
        "`scenario(12).summary()`": lambda: res.scenario(12, change=-0.1, source=0).summary(),
        "`connectedness(4)`": lambda: res.connectedness(4),
        "outflows and inflows": lambda: res.get_forecast(6, given=totals).predicted_mean,
        "the same, with intervals": lambda: res.get_forecast(6, given=totals).conf_int(),
        "also half the edges in two periods": lambda: res.get_forecast(6, given=ragged).conf_int(),
    }
    with warnings.catch_warnings(action="error"):
        name, call = list(calls.items())[task]
        found = measure.cost(call)
    return [name, duration(found.cpu), gigabytes(found.peak)]


def cost(run):
    """Time and peak memory on a large network, each call in a fresh process."""
    size = run.size((100_000, 1_000), (300, 30))
    tasks = (partial(_cost, task, *size) for task in range(5))
    with measure.one_thread():
        rows = [task() if run.quick else measure.isolated(task) for task in tasks]
    note = "Forecasts are of 6 periods, from 36. Memory is the whole process's."
    yield Table(f"{size[0]:,} edges on {size[1]:,} nodes", ["call", "CPU", "peak"], rows, note)


PARTS = [bands, known, cost]
