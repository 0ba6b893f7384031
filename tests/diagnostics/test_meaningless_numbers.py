"""Caveats on terms that are hardly identified, on few clusters, and on failing instruments."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import GNAREdge, GNAREdgeProcess, graphs, results_table
from gnaredge.diagnostics._caveats import caveats_of
from gnaredge.errors import DataWarning, EstimationWarning, InferenceWarning

THREE_WAY = " + edge_effects() + time_effects('both')"
quiet = pytest.mark.filterwarnings("ignore::gnaredge.errors.GNAREdgeWarning")


def panel(seed=0, nodes=12, edges=None, periods=20, alpha=(0.4,), beta=0.0):
    graph = graphs.erdos_renyi(nodes, edges or nodes * (nodes - 1), seed=seed)
    betas = [[beta], *[[]] * (len(alpha) - 1)]
    return GNAREdgeProcess(graph, list(alpha), betas).simulate(periods, seed=seed)


def long(df):
    rows = df.rename_axis("t").unstack().rename("y").reset_index()
    return rows.assign(x=np.random.default_rng(1).normal(size=len(rows)))


def build(formula, rows, **options):
    keys = {"time": "t", "source": "source", "target": "target"}
    return GNAREdge.from_formula(formula, rows, **keys, **options)


def said(res, words):
    return [each for each in caveats_of(res._fit) if words in each.text]


@quiet
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("term", "stands_for"),
    [
        ("nbr(1, role='in_target')", "own lag, over"),
        ("nbr(1)", "own lag and its reverse edge's"),
        ("nbr(x)", "own covariate and its reverse edge's"),
    ],
)
def test_a_mean_that_node_effects_leave_to_the_edge_gets_no_stars(term, stands_for, family):
    rows = long(np.exp(panel())).query("source + target != 1").sample(frac=0.99, random_state=0)
    res = build(f"y ~ own(1) + x + {term}" + THREE_WAY, rows, family=family).fit("dyadic")
    (caveat,) = said(res, "hardly identified")
    assert stands_for in caveat.text
    table = str(results_table([res]))
    assert re.search(re.escape(caveat.terms[0]) + r" +\S+†", table)
    assert table.count("†") == 2  # With its legend.
    assert "†" not in str(results_table([res], caveats=False))


@quiet
def test_a_mean_stands_for_the_own_lag_even_if_the_model_lacks_that():
    assert said(build("y ~ nbr(1)" + THREE_WAY, long(panel())).fit(), "hardly identified")


@quiet
@pytest.mark.parametrize(
    ("nodes", "edges", "terms"),
    [
        (12, None, "nbr(1, role='reverse')" + THREE_WAY),
        (12, None, "nbr(1) + nbr(x) + edge_effects() + time_effects()"),
        (12, None, "nbr(1, role='in_target') + time_effects('source')"),
        (100, 400, "nbr(1)" + THREE_WAY),
    ],
)
def test_identified_terms_get_no_caveat_whatever_the_levels(nodes, edges, terms):
    df = panel(nodes=nodes, edges=edges)
    df = df + 1e3 * np.arange(len(df))[:, None] + 1e3 * ("edge_" in terms) * np.arange(df.shape[1])
    assert not said(build(f"y ~ own(1) + x + {terms}", long(df)).fit(), "hardly")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "rounded", [np.float32, lambda x: x.round(4), lambda x: np.float32(1e9 * x)]
)
def test_a_rounded_copy_of_an_absorbed_term_warns(rounded, family):
    rows = long(np.exp(panel()))
    size = 26 + np.random.default_rng(0).normal(size=(12, 21))
    rows["mass"] = rounded(size[rows.source, rows.t] + size[rows.target, rows.t])
    with pytest.warns(InferenceWarning, match="hardly identified.*: mass"):
        build("y ~ x + mass" + THREE_WAY, rows, family=family).fit()


def treated(chosen):
    rows = long(np.exp(panel(alpha=(0.0,)) / 3))
    return rows.assign(d=1.0 * rows.eval(chosen), block=rows.source // 2)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"method": "iv"}])
@pytest.mark.parametrize(
    ("chosen", "cov_type", "groups"),
    [
        ("source + target == 1 and t > 9", "cluster", "pair"),
        ("source + target == 1 and t > 9", "cluster", ["edge", "time"]),
        ("source == 0 and t > 9", "cluster", "block"),
        ("source == 0 and target == 1 and t > 9", "dyadic", None),
        ("t == 9", "cluster", "time"),
        ("t == 9", "driscoll-kraay", None),
        ("source == 0 and target == 1 and t == 9", "HC1", None),
    ],
)
@quiet
def test_a_coefficient_that_rests_on_one_cluster_is_named(chosen, cov_type, groups, options):
    model = build(
        "y ~ d + x + edge_effects()", treated(chosen), family=options.get("family", "gaussian")
    )
    res = model.fit(cov_type, groups and {"groups": groups}, method=options.get("method", "ols"))
    found = said(res, "rest in effect")
    assert {each.terms for each in found} == {("d",)}
    assert found[0].category is InferenceWarning


def test_the_effective_number_is_that_of_the_squared_weights(tmp_path):
    rows = treated("source + target <= 1 and t > 9")
    rows["d"] += 0.7 * rows.eval("source == 5 and target == 6 and t > 4")
    res = build("y ~ d + x", rows).fit("cluster", {"groups": "edge"})
    weights = np.linalg.pinv(np.column_stack([rows.d, rows.x, np.ones(len(rows))]))[0]
    leverages = pd.Series(weights**2).groupby([rows.source, rows.target]).sum()
    assert said(res, f"d ({leverages.sum() ** 2 / (leverages**2).sum():.1f})")
    res.save(tmp_path / "fit.gnar")
    assert "†" in str(results_table([gnaredge.load(tmp_path / "fit.gnar")]))


@quiet
def test_well_specified_fits_are_seldom_doubted():
    doubted = []
    for seed, cov in itertools.product(range(10), ("edge", "source", "time")):
        df = panel(seed, 14, 70, 16, (0.5,), 0.2) + np.arange(70)
        model = GNAREdge(df, edge_effects=True, time_effects=True)
        for method in "ols", "iv":
            res = model.fit("cluster", {"groups": cov}, method=method)
            doubted.append(any(said(res, words) for words in ("hardly", "rest in", "persistence")))
    assert np.mean(doubted) < 0.05


@quiet
def test_edge_trends_spoil_instruments_and_the_advice_cures_that():
    df = panel(nodes=30, periods=21)
    df += 0.15 * np.outer(np.arange(21), np.random.default_rng(0).normal(size=870))
    model = GNAREdge(df, stages=0, edge_effects=True, time_effects=True)
    (caveat,) = said(model.fit(method="iv"), "may be invalid")
    assert "serially correlated" in caveat.text
    assert "under least squares" in caveat.text
    assert said(model.fit(), "instruments fail")
    assert not said(model.fit(), "method='iv'")
    cured = build("y ~ own(1) + edge_trends() + time_effects()", long(df))
    assert said(cured.fit(), "method='split-panel'")
    assert abs(cured.fit(method="split-panel").params["alpha.L1"] - 0.4) < 0.06


def test_a_missing_lag_spoils_instruments_but_the_readme_is_spared():
    df = panel(nodes=20, periods=25, alpha=(0.3, 0.3))
    assert said(GNAREdge(df, edge_effects=True).fit(method="iv"), "serially correlated")
    assert not said(GNAREdge(df, lags=2, edge_effects=True).fit(method="iv"), "invalid")
    flows = gnaredge.datasets.load_flights().iloc[:, :100]
    model = GNAREdge(flows, transform=("center", "scale"), time_effects=True)
    assert not caveats_of(model.fit(method="iv")._fit)


@pytest.mark.parametrize("options", [{}, {"trend": "c"}, {"time_effects": True}])
def test_forecasts_after_instruments_keep_the_edges_levels(options, tmp_path):
    df = panel(nodes=14, edges=50, periods=60, beta=0.2) + np.linspace(50, 150, 50)
    res = GNAREdge(df, **options).fit(method="iv")
    with_effects = GNAREdge(df, edge_effects=True, **options).fit(method="iv")
    assert_allclose(res.forecast(9), with_effects.forecast(9))
    assert_allclose(res.predict(), with_effects.predict())
    assert_allclose(*(fit.get_forecast(2).se_mean for fit in (res, with_effects)), rtol=0.05)
    res.save(tmp_path / "fit.gnar")
    assert_allclose(gnaredge.load(tmp_path / "fit.gnar").forecast(9), res.forecast(9))
    other = df.iloc[:, 10:40] + 100 * np.linspace(-1, 1, 30)
    assert_allclose(res.apply(other).forecast(9).iloc[-1], other.mean(), atol=3)


@pytest.mark.filterwarnings("ignore:The model has no intercept")
@pytest.mark.parametrize("alpha", ["global", "edge", "shrunk"])
def test_slopes_that_depend_on_the_unit_warn_and_the_others_do_not(alpha):
    rows = long(np.exp(panel(nodes=6, periods=40))).assign(kind=lambda rows: rows.source % 2)
    options = {"groups": "kind", "alpha": alpha}
    with pytest.warns(EstimationWarning, match="depend on the unit"):
        build("np.log(y) ~ own(1) + nbr(1)", rows, **options).fit()
    formula = "np.log(y) ~ own(1) + " + ("C(kind)" if alpha == "global" else "edge_effects()")
    fits = (build(formula, rows.assign(y=rows.y * unit), **options).fit() for unit in (1, 1e3))
    assert_allclose(*(res.params.filter(like="alpha") for res in fits), atol=1e-7)


def test_weights_without_neighbours_warn():
    df = panel(nodes=5)
    with pytest.warns(DataWarning, match="obs_weights="):
        GNAREdge(df, stages=0, weights=df.std()).fit()
    with pytest.warns(DataWarning, match="obs_weights="):
        build("y ~ own(1)", long(df), weights=df.std()).fit()
    build("y ~ nbr(x)", long(df), weights=df.std()).fit()


def test_a_break_is_found_after_hubers_loss_with_edge_effects():
    early, late = (panel(nodes=8, periods=30, alpha=(alpha,)) for alpha in (0.1, 0.6))
    df = pd.concat([early, late.iloc[::-1]], ignore_index=True)
    test = GNAREdge(df, edge_effects=True).fit(loss="huber").test_break()
    assert test.pvalue < 0.01
    assert GNAREdge(early, edge_effects=True).fit(loss="huber").test_break().pvalue > 0.01


def test_a_persistent_covariate_in_the_model_is_no_common_factor():
    rate, doubted = np.sin(np.arange(110) / 5), []
    for seed in range(10):
        rng, graph = np.random.default_rng(seed), graphs.erdos_renyi(20, 100, seed=seed)
        shocks = rate[:, None] + rng.normal(size=(110, 100)) + 0.3 * rng.normal(size=(110, 1))
        df = GNAREdgeProcess(graph, 0.3, 0.3).simulate(60, innovations=shocks)
        doubted.append(bool(said(GNAREdge(df, exog=rate[50:]).fit(), "persistent factor")))
    assert said(GNAREdge(df).fit(), "persistent factor")
    assert sum(doubted) <= 1
