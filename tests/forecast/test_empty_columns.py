"""Empty columns, the order of the columns and the names of the nodes change no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from gnaredge._dynamics.recursion import Recursion
from gnaredge.diagnostics._caveats import caveats_of
from tests.dense import random_frame, stack

pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.GNAREdgeWarning")

MODELS = [
    {"stages": 1},
    {"transform": ("center", "scale")},
    {"transform": ("log", "diff", "scale"), "lags": 2},
    {"transform": "log", "time_effects": "both"},
    {"transform": "log", "time_effects": True, "edge_effects": True},
    {"transform": "asinh", "trend": "c"},
    {"edge_effects": True, "seasonal": True, "period": 4},
    {"transform": "center", "alpha": "shrunk"},
    {"transform": "center", "directed": False},
    {"family": "poisson", "edge_effects": True},
    {"family": "poisson", "time_effects": "source"},
]


def case(seed):
    """Draw a panel with gaps, entries and exits, and a model for it."""
    rng, options = np.random.default_rng(seed), {"stages": 2} | MODELS[seed % len(MODELS)]
    df = random_frame(seed, 14, 34, 48, missing=rng.choice([0, 0.02]))
    df = np.exp(0.2 * df + rng.normal(4, 1, 34))
    if options.get("directed") is False:
        df = df.loc[:, [s <= t for s, t in df.columns]]
    if rng.random() < 0.7:
        df.iloc[:9, 1] = df.iloc[-20:, 2] = np.nan
    sizes = df.rolling(3, min_periods=1).mean()
    options["weights"] = [None, "size", "correlation", df.mean(), sizes][rng.integers(5)]
    options["active"] = [None, None, "observed", df.ffill(limit=2).notna()][rng.integers(4)]
    return df, options


def results(df, options, node):
    res = GNAREdge(df, **options).fit("jackknife" if "alpha" not in options else "nonrobust")
    shared = ~res.params.index.str.contains("->")
    forecast = res.get_forecast(3)
    totals = [res.params[shared], res.bse[shared], res.aic, *forecast.total().conf_int()]
    by_edge = [res.forecast(3), forecast.se_mean, *forecast.conf_int()]
    by_edge += [res.get_nowcast().se_mean, res.forecast(2, point="mean", late="nowcast")]
    if "family" not in options:
        cut, impulse = res.scenario(3, change=-0.1, source=node), res.irf(node=node, steps=2)
        given = {"network": 1.05 * forecast.total().predicted_mean["network"][:1]}
        known = res.get_forecast(3, given=given)
        by_edge += [cut.effect, impulse.effect, known.predicted_mean, known.se_mean]
        by_edge += [res.get_forecast(3, method="gaussian").se_mean]
        totals += [impulse.total().effect]
        if "alpha" not in options:  # Each edge's draws of its own α follow the columns.
            totals += cut.spillover().total().conf_int()
            totals += [res.transmitters(3).dropna().loc[node], *res.connectedness().attrs.values()]
    return totals, by_edge


@pytest.mark.parametrize("seed", range(33))
def test_no_result_depends_on_empty_columns_or_on_labels(seed):
    (df, options), rng = case(seed), np.random.default_rng(seed)
    nodes = sorted({node for edge in df.columns for node in edge} | {"spare"})
    grid = [(a, b) for a in nodes for b in nodes if a <= b or options.get("directed", True)]
    columns = pd.MultiIndex.from_tuples([grid[i] for i in rng.permutation(len(grid))])
    names = dict(zip(nodes, rng.permutation(len(nodes)).tolist(), strict=True))

    def changed(table):
        if not isinstance(table, pd.DataFrame | pd.Series):
            return table
        blank = False if table.to_numpy().dtype == bool else np.nan
        return table.T.reindex(columns, fill_value=blank).rename(names).T

    node = df.columns[0][0]
    totals, by_edge = results(df, options, node)
    found = results(changed(df), {k: changed(v) for k, v in options.items()}, names[node])
    for one, other in zip(found[0], totals, strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-9)
    for one, other in zip(found[1], by_edge, strict=True):
        assert_allclose(one, changed(other), rtol=1e-6, atol=1e-9)


def test_the_papers_call_hops_over_an_empty_column_as_the_r_code_does():
    df = random_frame(0, 14, 24)
    df.iloc[:, :5] = np.nan
    found = GNAREdge(df, stages=2).fit().params
    assert_allclose(found, stack(df, [1], [2]).ols().params)
    assert not np.allclose(found, GNAREdge(df.iloc[:, 5:], stages=2).fit().params)


def test_a_forecast_does_not_replay_the_periods_since_an_edge_ended(monkeypatch):
    columns = pd.MultiIndex.from_product([[0, 1], [2, 3]])
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)), columns=columns)
    frame.iloc[20:, 0] = np.nan
    res, steps, predict = GNAREdge(frame).fit(), [], Recursion.predict
    monkeypatch.setattr(Recursion, "predict", lambda self: steps.append(1) or predict(self))
    (alpha, beta), last = res.params, frame.iloc[-1]
    assert_allclose(res.forecast()[0, 3], alpha * last[0, 3] + beta * last[1, 3])
    assert len(steps) == 1


@pytest.mark.parametrize(
    ("options", "wild", "words"),
    [
        ({"transform": ("center", "scale")}, 0.0, "from 11 periods"),
        ({"edge_effects": True}, 0.0, "from 11 periods"),
        ({"transform": "center", "alpha": "shrunk"}, 0.0, "from 11 periods"),
        ({}, 1e4, "of the sum of squares"),
        ({"edge_effects": True}, 1e4, "of the sum of squares"),
    ],
)
def test_empty_columns_change_no_caveat(options, wild, words):
    df = random_frame(0, 14, 60, 12)
    df.iloc[5, 3] += wild
    empty = pd.DataFrame(np.nan, df.index, pd.MultiIndex.from_product([["x"], map(str, range(99))]))
    ours, theirs = (
        [caveat.text for caveat in caveats_of(GNAREdge(each, stages=0, **options).fit()._fit)]
        for each in (df, pd.concat([df, empty], axis=1))
    )
    assert words in " ".join(ours)
    assert theirs == ours
