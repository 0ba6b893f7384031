"""Measure the recommended estimator on panels with edge means and unequal scales.

The call is ``GNAREdge(flows, transform=("center", "scale"), time_effects=True).fit(method="iv")``.
Graphs are directed and random, with 300 edges on 40 nodes or 2,000 on 150. The means are spread
over ten standard deviations, and the scales are log-normal. A common shock, or the shocks at an
edge's two nodes, carry 20% of the variance.
"""

import itertools
import time
import timeit
import zlib
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.signal import lfilter

import gnaredge
from benchmarks.tables import Table

SEED, BURN, SHARE = 0, 30, 0.2
NODES = {300: 40, 2_000: 150}
SHOCKS = ("independent", "common shock", "node shocks")
RANGE = (0.925, 0.975)
BASE = {"alpha.L1": 0.2, "beta.L1.S1": 0.3}


@cache
def network(edges):
    """Return the edges' ends, and the matrices that average over stages 1 and 2."""
    graph = gnaredge.graphs.erdos_renyi(NODES[edges], edges, seed=SEED)
    ends = np.array(graph.get_edgelist())
    hops = np.array(graph.distances(mode="all"))
    nearest = np.min([hops[np.ix_(a, b)] for a in ends.T for b in ends.T], axis=0)
    np.fill_diagonal(nearest, -1)
    stages = [sparse.csr_array(nearest == hop, dtype=float) for hop in (0, 1)]
    return ends, [sparse.diags_array(1 / np.maximum(s.sum(axis=1), 1)) @ s for s in stages]


@dataclass(frozen=True)
class Setting:
    """A process. `factor` is the share of the variance in a common AR(0.8) added to the series."""

    edges: int = 300
    periods: int = 35
    shocks: str = "node shocks"
    truth: dict = field(default_factory=BASE.copy)
    missing: float = 0.0
    differences: bool = False
    factor: float = 0.0

    def draw(self, rng):
        """Return a panel, and the arguments that fit the true model to it."""
        (ends, means), length = network(self.edges), BURN + self.periods
        x = rng.standard_normal((length, self.edges))
        if self.shocks != "independent":
            nodes = rng.standard_normal((length, NODES[self.edges]))
            shared = nodes[:, ends].sum(axis=2) / np.sqrt(2)
            shared = nodes[:, :1] if self.shocks == "common shock" else shared
            x = np.sqrt(1 - SHARE) * x + np.sqrt(SHARE) * shared
        if "price" in self.truth:
            price = lfilter([1], [1, -0.5], rng.standard_normal(x.shape), axis=0)
            x += self.truth["price"] * price
        operators = {"S1": means[0], "S2": means[1]}
        for t, (name, value) in itertools.product(range(2, length), self.truth.items()):
            if "." in name:
                kind, lag, *stage = name.split(".")
                past = x[t - int(lag[1:])]
                x[t] += value * (operators[stage[0]] @ past if kind == "beta" else past)
        common = lfilter([0.6], [1, -0.8], rng.standard_normal((length, 1)), axis=0)
        x = (x + np.sqrt(self.factor / (1 - self.factor)) * common)[BURN:]
        x = x.cumsum(axis=0) if self.differences else x
        x = (x + rng.uniform(0, 10, self.edges)) * rng.lognormal(size=self.edges)
        x[rng.random(x.shape) < self.missing] = np.nan
        flows = pd.DataFrame(x, columns=pd.MultiIndex.from_arrays(ends.T))
        arguments = {
            "lags": 1 + ("alpha.L2" in self.truth),
            "stages": 1 + ("beta.L1.S2" in self.truth),
            "transform": ("diff" if self.differences else "center", "scale"),
        }
        if "price" in self.truth:
            arguments["exog"] = {"price": pd.DataFrame(price[BURN:], columns=flows.columns)}
        return flows, arguments


def trials(setting, runs, time_effects=True, method="iv", first=0):
    """Return whether each interval covers, and each estimate's error, as runs × coefficients."""
    truth = pd.Series({name: value for name, value in setting.truth.items() if "." in name})
    key, hits, errors = zlib.crc32(repr(setting).encode()), [], []
    for run in range(first, first + runs):
        flows, arguments = setting.draw(np.random.default_rng([SEED, key, run]))
        model = gnaredge.GNAREdge(flows, time_effects=time_effects, **arguments)
        fit = model.fit("jackknife", method=method)
        lower, upper = fit.conf_int().to_numpy()[: len(truth)].T
        hits.append((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper))
        errors.append(fit.params.to_numpy()[: len(truth)] - truth.to_numpy())
    return np.array(hits), np.array(errors)


def cell(setting, runs, **options):
    """Write the coverage of each coefficient, with a star if it is outside RANGE."""
    rates = trials(setting, runs, **options)[0].mean(axis=0)
    return " / ".join(f"{rate:.3f}{'*' * (not RANGE[0] <= rate <= RANGE[1])}" for rate in rates)


VARIANTS = {
    "5% missing": Setting(missing=0.05),
    "two lags": Setting(truth=BASE | {"alpha.L2": 0.15, "beta.L2.S1": 0.1}),
    "stage 2": Setting(truth=BASE | {"beta.L1.S2": 0.2}),
    "a covariate": Setting(truth=BASE | {"price": 0.5}),
    "differences": Setting(differences=True),
}


def coverage(run):
    """Coverage by size and by the kind of shock."""
    runs, sizes = run.size(1_000, 2), itertools.product(NODES, (20, 35, 90))
    rows = [
        [f"{edges:,}", str(periods), *(cell(Setting(edges, periods, s), runs) for s in SHOCKS)]
        for edges, periods in sizes
    ]
    yield Table(f"Coverage of α / β, {runs:,} runs", ["edges", "T", *SHOCKS], rows)


def variants(run):
    """Coverage with 300 edges, 35 periods and node shocks, and one change each."""
    runs = run.size(1_000, 2)
    rows = [[name, cell(setting, runs)] for name, setting in VARIANTS.items()]
    yield Table(f"Coverage of each α and β, {runs:,} runs", ["with", "coverage"], rows)


def common_factor(run):
    """Rejections of a true β = 0 beside a persistent common factor."""
    runs, truth = run.size(1_000, 2), BASE | {"beta.L1.S1": 0.0}
    setting, rows = Setting(shocks="independent", truth=truth, factor=SHARE), []
    for time_effects, method in ((False, "ols"), (True, "ols"), (True, "iv")):
        hits = trials(setting, runs, time_effects, method)[0]
        rows.append([str(time_effects), method, f"{1 - hits[:, 1].mean():.3f}"])
    yield Table(f"Rejections at 5%, {runs:,} runs", ["time_effects", "method", "share"], rows)


def seconds(function):
    """Return the least CPU time of three calls."""
    return min(timeit.repeat(function, timer=time.process_time, repeat=3, number=1))


def cost_row(edges, periods, lags, missing):
    """Time period effects, IV and both, for fit() alone and with the model's construction."""
    rng = np.random.default_rng(SEED)
    values = rng.standard_normal((periods, edges))
    values[rng.random(values.shape) < missing] = np.nan
    graph = gnaredge.graphs.erdos_renyi(edges // 10, edges, seed=SEED)
    times = []
    for time_effects, method in ((False, "ols"), (True, "ols"), (False, "iv"), (True, "iv")):
        options = {"transform": ("center", "scale"), "time_effects": time_effects}
        build = partial(gnaredge.GNAREdge, values, graph, lags, **options)
        fit = seconds(partial(build().fit, "jackknife", method=method))
        times.append(np.array([fit, fit + seconds(build)]))
    ratios = [" / ".join(f"{ratio:.1f}" for ratio in pair / times[0]) for pair in times[1:]]
    return [f"{edges:,} × {periods}", str(lags), f"{missing:.0%}", *ratios]


def costs(run):
    """CPU time over that of least squares."""
    edges = run.size(10_000, 1_000)
    cases = (2_000, 35, 1, 0.0), (edges, 90, 1, 0.0), (edges, 90, 1, 0.05), (edges // 2, 90, 3, 0.0)
    header = ["edges × periods", "lags", "missing", "period effects", "IV", "both"]
    title = "Time over least squares with the jackknife: fit() alone / with the constructor"
    yield Table(title, header, [cost_row(*case) for case in cases])


PARTS = [coverage, variants, common_factor, costs]
