"""Measure the tests of the network and the caveats that guard them: size, power and cost."""

import itertools
import time
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import synthetic
from benchmarks.measure import one_thread
from benchmarks.studies.checks import LEVEL, Setting
from benchmarks.studies.replication import draws, paper
from benchmarks.tables import Table
from gnaredge.diagnostics._caveats import quick_caveats
from gnaredge.errors import GNAREdgeWarning

FITS = {
    "jackknife": {"cov_type": "jackknife"},
    "clusters by period": {"cov_type": "cluster"},
    "instruments": {"method": "iv"},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay"},
}
COUNTS = (2, 4, 8)
NEW_CAVEATS = {"means": "means pose as", "unequal variances": "have unequal variances"}


@contextmanager
def _quiet():
    with warnings.catch_warnings(action="ignore", category=GNAREdgeWarning):
        yield


def joint(run):
    """Joint tests of a true β = 0, with 8 lags on 150 edges."""
    rows, count = [], run.size(600, 1)
    designs = [("node", True), ("common", False)]
    for (shocks, effects), periods in itertools.product(designs, (25, 90)):
        setting, found = Setting(shocks, 30, 150, periods + 8, (0.4,), (0.0,), model={}), []
        for flows in setting.panels(count):
            model = gnaredge.GNAREdge(flows, lags=8, transform="center", time_effects=effects)
            betas = np.eye(16)[1::2]
            with _quiet():
                fits = [model.fit(**options) for options in FITS.values()]
                found.append([[res.f_test(betas[:q]).pvalue for q in COUNTS] for res in fits])
        cells = (" / ".join(f"{r:.1%}" for r in row) for row in np.less(found, LEVEL).mean(axis=0))
        rows.append([f"{shocks} shocks{', period effects' if effects else ''}", periods, *cells])
    title = f"Rejections at 5% of 2 / 4 / 8 true restrictions, {count} panels"
    yield Table(title, ["design", "periods", *FITS], rows)


def _small_network(rng, periods, links):
    """Twelve edges with sizes from 1 to 5, shocks correlated at 0.5, and `links` omitted of 0.4."""
    pairs = [(a, b) for a in range(4) for b in range(4) if a != b]
    matrix = gnaredge.GNAREdgeProcess(pairs, 0.3, 0.2).to_var().coefs[0]
    edges = rng.permutation(12)
    matrix[edges[:links], edges[links : 2 * links]] += 0.4
    x = (rng.normal(size=(periods + 50, 12)) + rng.normal(size=(periods + 50, 1))) * np.linspace(
        1, 5, 12
    )
    for t in range(1, len(x)):
        x[t] += matrix @ x[t - 1]
    return pd.DataFrame(x[50:], columns=pd.MultiIndex.from_tuples(pairs))


def against_var(run):
    """`test_against_var` on twelve edges of unequal, correlated shocks."""
    rows, count, rng = [], run.size(500, 1), np.random.default_rng(0)
    cases = [(0, {}), (0, {"lags": 2, "alpha": "edge", "edge_effects": True}), (3, {})]
    for periods in (40, 120, 300):
        rows.append([periods])
        for links, options in cases:
            models = (
                gnaredge.GNAREdge(_small_network(rng, periods, links), **options)
                for _ in range(count)
            )
            with _quiet():
                pvalues = [model.fit().test_against_var().pvalue for model in models]
            rows[-1].append(f"{np.less(pvalues, LEVEL).mean():.1%}")
    header = ["periods", "true model", "true, two lags, α and means by edge", "three links omitted"]
    yield Table(f"Rejections at 5%, {count} panels", header, rows)


def variances(run):
    """`test_heteroskedasticity` on 300 edges of one variance, and with a change in it."""
    rows, count = [], run.size(300, 1)
    centred = {"transform": "center"}
    settings = {
        f"{kind} shocks": Setting(kind, model=centred) for kind in ("independent", "common", "node")
    }
    settings["t(3) noise"] = Setting(heavy=True, model=centred)
    settings["the noise grows by half"] = Setting(volatility=1.5, model=centred)
    for name, setting in settings.items():
        fits = [gnaredge.GNAREdge(flows, **centred).fit() for flows in setting.panels(count)]
        pvalues = [
            [res.test_heteroskedasticity(by).pvalue for by in ("edge", "time")] for res in fits
        ]
        rows.append([name, *(f"{rate:.1%}" for rate in np.less(pvalues, LEVEL).mean(axis=0))])
    yield Table(f"Rejections at 5%, {count} panels", ["design", "across edges", "over time"], rows)


def false_alarms(run):
    """How often the summary doubts the means or the variances in the paper's simulations."""
    rows = []
    for name, regime in paper.REGIMES.items():
        small, found = regime.nodes == 20, []
        for family in paper.FAMILIES if small else paper.FAMILIES[:1]:
            for repetition in range(run.size(40 if small else 20, int(name == "1"))):
                rng = draws.stream("estimation", name, family, repetition)
                graph = draws.draw_graph(family, regime.nodes, 0.4 if small else 0.9, rng)
                model = gnaredge.GNAREdge(
                    draws.draw_panel(regime, graph, rng), None, regime.lags, regime.stages
                )
                with _quiet():
                    notes = model.fit().summary().extra_txt
                found.append([words in notes for words in NEW_CAVEATS.values()])
        if found:
            rows.append([name, len(found), *(f"{rate:.1%}" for rate in np.mean(found, axis=0))])
    yield Table("Panels with a caveat", ["regime", "panels", *NEW_CAVEATS], rows)


def cost(run):
    """The checks that `fit` runs, as a share of the rest of a fit from the frame."""
    rows = []
    for edges, missing in run.size([(6_858, 0.0), (100_000, 0.0), (100_000, 0.05)], [(500, 0.0)]):
        frame, whole, checks = synthetic.panel(edges, missing=missing), [], []
        for _ in range(run.size(15, 1)):
            with one_thread():
                start = time.process_time()
                fit = gnaredge.GNAREdge(frame, lags=4).fit()._fit
                whole.append(time.process_time() - start)
                fit.cache.clear()
                start = time.process_time()
                quick_caveats(fit)
                checks.append(time.process_time() - start)
        share = min(checks) / max(min(whole) - min(checks), 1e-9)
        rows.append([f"{edges:,}", f"{missing:.0%}", f"{share:.1%}"])
    yield Table("The cost of all the checks at a fit", ["edges", "missing", "share"], rows)


PARTS = [joint, against_var, variances, false_alarms, cost]
