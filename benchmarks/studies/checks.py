"""Measure the size and power of the tests of a fit, and how often the true order is chosen.

Panels have 35 periods of α = 0.2 and β = 0.3 on a random graph with 40 nodes and 300 edges, unless
a row says otherwise. Each edge has its own mean and scale, and the fit has
``transform=("center", "scale")``. Shared shocks carry 20% of the variance.
"""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import gnaredge
from benchmarks.tables import Table
from gnaredge.evaluation import comparison

SEED, BURN, SHARE, LEVEL = 0, 30, 0.2, 0.05
TRANSFORM = ("center", "scale")


@dataclass(frozen=True)
class Setting:
    """A process, and the keywords of the model and of its fit."""

    shocks: str = "common"
    nodes: int = 40
    edges: int = 300
    periods: int = 35
    alpha: tuple = (0.2,)
    beta: tuple = (0.3,)
    change: float = 0.0
    heavy: bool = False
    volatility: float = 1.0
    missing: float = 0.0
    model: dict = field(default_factory=lambda: {"transform": TRANSFORM})
    fit: dict = field(default_factory=dict)

    def panels(self, count):
        """Yield monthly panels. `change` in α and `volatility` apply to the second half."""
        graph = gnaredge.graphs.erdos_renyi(self.nodes, self.edges, seed=SEED)
        ends, rng = np.array(graph.get_edgelist()), np.random.default_rng(SEED)
        touches = np.eye(self.nodes)[ends].sum(axis=1)
        mean = (touches @ touches.T > 0) & ~np.eye(self.edges, dtype=bool)
        mean = mean / np.maximum(mean.sum(axis=1, keepdims=True), 1)
        index = pd.period_range("2020-01", periods=self.periods, freq="M")
        for _ in range(count):
            x = self._innovations(touches, rng)
            late = np.arange(len(x)) >= BURN + self.periods // 2
            x[late] *= self.volatility
            for t in range(3, len(x)):
                x[t] += sum(a * x[t - lag] for lag, a in enumerate(self.alpha, 1))
                x[t] += sum(b * mean @ x[t - lag] for lag, b in enumerate(self.beta, 1))
                x[t] += self.change * late[t] * x[t - 1]
            x = x[BURN:] + 3 * rng.standard_normal(self.edges)
            if "scale" in self.model.get("transform", ()):
                x *= rng.lognormal(size=self.edges)
            x[rng.random(x.shape) < self.missing] = np.nan
            yield pd.DataFrame(x, index, pd.MultiIndex.from_arrays(ends.T))

    def _innovations(self, touches, rng):
        shape = BURN + self.periods, self.edges
        own = rng.standard_t(3, shape) / np.sqrt(3) if self.heavy else rng.standard_normal(shape)
        if self.shocks == "independent":
            return own
        loadings = np.ones((1, 1)) if self.shocks == "common" else touches.T / np.sqrt(2)
        shared = rng.standard_normal((shape[0], len(loadings))) @ loadings
        return np.sqrt(1 - SHARE) * own + np.sqrt(SHARE) * shared


COMMON = Setting()
NULLS = {
    "independent": Setting("independent"),
    "common shock": COMMON,
    "node shocks": Setting("node"),
    "5% missing": Setting(missing=0.05),
    "α = 0.6": Setting(alpha=(0.6,)),
    "1,000 edges, T = 20": Setting(nodes=100, edges=1_000, periods=20),
    "30 edges, T = 90": Setting(nodes=12, edges=30, periods=90),
    "edge effects": Setting(model={"edge_effects": True}),
    "seasonal": Setting(model={"transform": TRANSFORM, "seasonal": True}),
    "time effects": Setting(model={"transform": TRANSFORM, "time_effects": True}),
    "node-period effects": Setting("node", model={"edge_effects": True, "time_effects": "both"}),
    "IV": Setting(fit={"method": "iv"}),
}
FAULTS = {
    "omitted α₂ = 0.3": Setting(alpha=(0.2, 0.3)),
    "t(3) noise": Setting(heavy=True),
    "α rises by 0.2": Setting(change=0.2),
    "the noise doubles": Setting(volatility=2.0),
}
TESTS = {
    "pooled serial correlation": lambda res: res.test_serial_correlation(pooled=True),
    "pooled normality": lambda res: res.test_normality(pooled=True),
    "break": lambda res: res.test_break(),
}


def rejections(setting, count):
    """Return the share of panels in which each test rejects."""
    fits = (
        gnaredge.GNAREdge(df, **setting.model).fit(**setting.fit) for df in setting.panels(count)
    )
    with warnings.catch_warnings(action="ignore", category=gnaredge.errors.InferenceWarning):
        return np.mean(
            [[test(res).pvalue < LEVEL for test in TESTS.values()] for res in fits], axis=0
        )


def size(run):
    """Rejections of true nulls at 5%."""
    count = run.size(300, 1)
    rows = [[label, *rejections(setting, count)] for label, setting in NULLS.items()]
    yield Table(f"Rejections of a true null at 5%, {count:,} panels", ["", *TESTS], rows)


def power(run):
    """Rejections at 5% when the model is wrong, with a common shock."""
    count = run.size(100, 1)
    rows = [
        [label, method, *rejections(replace(setting, fit={"method": method}), count)]
        for label, setting in FAULTS.items()
        for method in ("ols", "iv")
    ]
    yield Table(f"Rejections at 5%, {count:,} panels", ["", "method", *TESTS], rows)


ORDERS = {
    "common shock": COMMON,
    "node shocks": Setting("node"),
    "common shock, α₂ = 0.3": Setting(alpha=(0.2, 0.3)),
    "common shock, β = 0": Setting(beta=(0.0,)),
}


def order(run):
    """How often each criterion finds the lags and every lag's stage, from up to 4 and 2."""
    count, criteria, rows = run.size(100, 1), ("wald", "bic"), []
    for label, setting in ORDERS.items():
        truth = [int(setting.beta[0] != 0)] + [0] * (len(setting.alpha) - 1)
        hits = [
            [gnaredge.select_order(df, ic=ic, **setting.model).stages == truth for ic in criteria]
            for df in setting.panels(count)
        ]
        rows.append([label, *np.mean(hits, axis=0)])
    yield Table(f"Share of {count:,} panels with the true order", ["", *criteria], rows)


def diebold_mariano(run):
    """Rejections at 5% between two forecasts of 10 random walks that are equally good."""
    count, rows = run.size(2_000, 2), []
    for horizon, origins in (1, 12), (3, 8), (3, 12), (3, 24), (3, 60), (6, 36), (12, 36):
        shocks = np.random.default_rng(SEED).normal(size=(2, count, 10, origins + horizon - 1))
        errors = np.cumsum([shocks[..., step : step + origins] for step in range(horizon)], axis=0)
        first, second = (errors**2).mean(axis=(0, 3))
        pvalues = np.array([comparison.diebold_mariano(d, horizon)[1] for d in first - second])
        rows.append([horizon, origins, np.mean(pvalues < LEVEL)])
    yield Table(f"Diebold-Mariano's size, {count:,} runs", ["horizon", "origins", "size"], rows)


PARTS = [size, power, order, diebold_mariano]
