"""Scenarios, impulse responses and connectedness, against a dense VAR."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gnaredge import GNAREdge, errors
from gnaredge.forecast._what_if import coefficient_draws
from tests import dense

FLOWS = np.exp(3 + 0.2 * dense.random_frame(seed=1, nodes=5, edges=14, periods=60))
PAIRS = FLOWS.columns.tolist()
FROM_N0 = np.array([source == "n0" for source, _ in PAIRS])
RES = GNAREdge(FLOWS, transform=("log", "center")).fit(cov_type="jackknife")


def by_hand(matrices, past, held, shocks, steps):
    """Run a VAR on from `past`, with the held edges set to `shocks` in the first periods."""
    rows = list(past)
    for step in range(steps):
        rows.append(sum(matrix @ rows[-lag] for lag, matrix in enumerate(matrices, 1)))
        if step < len(shocks):
            rows[-1] = np.where(held, shocks[step], rows[-1])
    return np.array(rows[-steps:])


@pytest.mark.parametrize("alpha", ["global", "edge", "shrunk"])
@pytest.mark.parametrize("hold", [1, 3])
def test_a_scenario_in_log_differences_equals_a_dense_var(alpha, hold):
    res = GNAREdge(FLOWS, lags=2, alpha=alpha, transform=("log", "diff")).fit()
    matrices = dense.lag_matrices(PAIRS, [1, 2], [1, 1], res.params, alpha)
    logs = np.log(FLOWS.to_numpy())
    changes = np.diff(logs, axis=0)
    base = logs[-1] + dense.forecast(changes, matrices, 6).cumsum(axis=0)
    wanted = np.diff(np.vstack([logs[-1], base[:hold] + np.log(0.9)]), axis=0)
    path = logs[-1] + by_hand(matrices, changes, FROM_N0, wanted, 6).cumsum(axis=0)
    scenario = res.scenario(6, change=-0.1, source="n0", hold=hold)
    np.testing.assert_allclose(scenario.effect, np.exp(path) - np.exp(base), atol=1e-10)
    pd.testing.assert_frame_equal(scenario.baseline, res.forecast(6))


GAPPY = FLOWS.mask(np.random.default_rng(0).random(FLOWS.shape) < 0.05)
MODELS = {
    "levels": {"trend": "c"},
    "center, scale": {"transform": ("center", "scale")},
    "seasons": {"transform": ("log1p", "seasonal_diff", "diff", "scale")},
    "asinh after a difference": {"transform": ("diff", "asinh")},
    "groups": {"groups": pd.Series(np.arange(14) % 2, FLOWS.columns), "transform": "center"},
    "edge effects": {"edge_effects": True, "lags": 2, "transform": "log"},
    "gaps": {"transform": ("log", "diff")},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_scenario_equals_the_forecast_after_its_first_period_is_observed(name):
    res = GNAREdge(
        GAPPY.iloc[:-4].combine_first(FLOWS[-4:]) if name == "gaps" else FLOWS, **MODELS[name]
    ).fit()
    base = res.forecast(15)
    later = res.append(base[:1] * np.where(FROM_N0, 1.2, 1)).forecast(14)
    effect = res.scenario(15, change=0.2, source="n0").effect
    np.testing.assert_allclose(effect[1:], later - base[1:], atol=1e-9)
    assert np.abs(effect.loc[:, ~FROM_N0].iloc[1]).max() > 1e-4


@pytest.mark.parametrize("method", ["ols", "iv"])
@pytest.mark.parametrize("time_effects", [False, True, "source"])
def test_effects_and_instruments_leave_a_scenario_to_alpha_and_beta(time_effects, method):
    model = GNAREdge(GAPPY, transform="log", edge_effects=True, time_effects=time_effects)
    res = model.fit(method=method)
    matrices = dense.lag_matrices(PAIRS, [1], [1], res.params)
    path = by_hand(matrices, [np.zeros(14)], FROM_N0, [np.log(0.9)] * 2, 4)
    scenario = res.scenario(4, change=-0.1, source="n0", hold=2)
    np.testing.assert_allclose(scenario.effect, res.forecast(4) * np.expm1(path), atol=1e-10)
    lower, upper = scenario.spillover().total().conf_int()
    assert (lower[1:] < upper[1:]).all(axis=None)


def test_covariates_move_the_baseline_and_the_effect_with_it():
    x = pd.DataFrame({"x": np.sin(np.arange(63.0))}, pd.date_range("2020", periods=63, freq="MS"))
    res = GNAREdge(FLOWS, exog=x[:60], transform=("log", "center")).fit()
    base = res.forecast(3, x[60:])
    later = res.append(base[:1] * np.where(FROM_N0, 0.5, 1), exog=x[60:61]).forecast(2, x[61:])
    effect = res.scenario(3, change=-0.5, source="n0", exog=x[60:]).effect
    np.testing.assert_allclose(effect[1:], later - base[1:], atol=1e-10)


def test_the_views_are_sums_of_the_edges_effects():
    scenario = RES.scenario(4, change=2.0, edges=PAIRS[:2], relative=False, hold=2)
    effect = scenario.effect
    np.testing.assert_allclose(effect.iloc[:2, :2], 2.0)
    pd.testing.assert_frame_equal(scenario.direct().effect, effect.iloc[:, :2])
    inflows = effect.iloc[:, 2:].T.groupby(level="target").sum().T.cumsum()
    found = scenario.total("inflow").cumulative().spillover().effect
    np.testing.assert_allclose(found[inflows.columns], inflows, atol=1e-12)
    one = RES.scenario(4, change=2.0, source=PAIRS[0][0], target=PAIRS[0][1])
    np.testing.assert_allclose(one.direct().total().conf_int(), one.direct().conf_int())


def test_on_an_undirected_graph_either_end_counts():
    flows = dense.frame(FLOWS.iloc[:, :3], [("a", "b"), ("c", "a"), ("b", "c")])
    scenario = GNAREdge(flows, directed=False).fit().scenario(2, change=0.1, source="a")
    assert scenario.direct().effect.columns.tolist() == [("a", "b"), ("c", "a")]


def test_a_constant_edge_takes_its_change():
    flows = FLOWS.copy()
    flows.iloc[:, 0] = 5.0
    res = GNAREdge(flows, transform=("center", "scale")).fit()
    assert res.scenario(2, change=0.2, edges=PAIRS[0]).effect.iloc[:, 0].tolist() == [1.0, 0.0]


def test_ended_and_dormant_edges_take_no_part():
    flows = FLOWS.copy()
    ended, dormant = np.flatnonzero(~FROM_N0)[:2]
    flows.iloc[-20:, ended], flows.iloc[-20:, dormant] = np.nan, 0.0
    res = GNAREdge(flows, transform=("center", "scale")).fit()
    with pytest.warns(errors.DataWarning, match="ended"):
        scenario = res.scenario(3, change=0.1, source="n0")
    np.testing.assert_array_equal(scenario.effect.iloc[:, [ended, dormant]], [[np.nan, 0]] * 3)
    np.testing.assert_allclose(scenario.total().effect["network"], scenario.effect.sum(axis=1))
    assert np.isfinite(scenario.total("node").conf_int()).all()
    assert res.scenario(3, change=0.1, source="n0", ended="forecast").effect.iloc[2].ne(0).all()


def test_the_first_spillover_has_the_interval_of_beta():
    response = RES.irf(node="n0", steps=2).spillover().total()
    per_beta = response.effect.iloc[1, 0] / RES.params["beta.L1.S1"]
    found = [bound.iloc[1, 0] / per_beta for bound in response.conf_int(0.1)]
    wanted = RES.conf_int(0.1).loc["beta.L1.S1"]
    np.testing.assert_allclose(found, wanted, atol=0.02 * np.ptp(wanted))


def test_bands_equal_those_of_a_dense_var_under_random_coefficients():
    law = stats.multivariate_t(RES.params, RES.cov_params(), RES.df_resid_inference, seed=0)
    own, others = (dense.lag_matrices(PAIRS, [1], [1], unit)[0] for unit in np.eye(2))
    matrices = np.tensordot(law.rvs(20_000), [own, others], 1)
    base = RES.forecast(4).to_numpy()
    effects = base[3] * np.expm1(np.linalg.matrix_power(matrices, 3) @ (np.log(0.9) * FROM_N0))
    wanted = np.quantile(effects, [0.025, 0.975], axis=0)
    found = np.array(RES.scenario(4, change=-0.1, source="n0").conf_int())[:, 3]
    assert (np.abs(found - wanted) <= 0.05 * np.ptp(wanted, axis=0)).all()


@pytest.mark.parametrize("alpha", ["edge", "shrunk"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "driscoll-kraay"])
def test_draws_of_edge_alpha_have_the_covariance_of_the_fit(alpha, cov_type):
    flows = FLOWS.iloc[:, :6] + np.arange(6) * np.sin(np.arange(60) / 4)[:, None]
    res = GNAREdge(flows, alpha=alpha, edge_effects=True).fit(cov_type=cov_type, use_t=False)
    (batch,) = coefficient_draws(res._fit).batches(4096, 4096)
    draws = np.vstack([columns for _, columns in batch.lagged])
    scale = np.outer(res.bse, res.bse)
    np.testing.assert_allclose(np.cov(draws) / scale, res.cov_params() / scale, atol=0.08)


def test_a_scenario_needs_no_sample_and_pickles():
    res = pickle.loads(pickle.dumps(RES))
    res.remove_data()
    again = pickle.loads(pickle.dumps(res.scenario(3, change=0.1, target="n1")))
    np.testing.assert_allclose(
        again.conf_int(), RES.scenario(3, change=0.1, target="n1").conf_int()
    )
    np.testing.assert_allclose(res.connectedness(3), RES.connectedness(3))


def test_the_summary_ranks_nodes_by_their_spillover():
    scenario = RES.scenario(4, change=-0.1, source="n0")
    spillover = scenario.spillover().total("node").effect.sum()
    _, nodes = scenario.summary(n=2).tables
    wanted = spillover[spillover.abs().nlargest(2).index]
    assert [row[0].data for row in nodes[1:]] == wanted.index.tolist()
    np.testing.assert_allclose([float(row[1].data) for row in nodes[1:]], wanted, rtol=1e-3)


def test_every_result_says_that_it_is_not_causal_and_keeps_names_as_text():
    res = GNAREdge(FLOWS.rename(columns={"n0": "<b>"})).fit()
    scenario = res.scenario(2, change=0.1, source="<b>")
    for result in scenario, scenario.summary(), res.irf("<b>"), res.connectedness():
        assert "not a causal effect" in repr(result)
        assert "not a causal effect" in result._repr_html_()
        assert "<b>" not in result._repr_html_()


def test_the_plot_gives_the_spillover_its_own_panel_and_band():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    RES.process.plot_irf("n0", 3, fig=figure)
    spillover = RES.irf("n0", 3).spillover().total()
    _, below = figure.axes
    np.testing.assert_allclose(below.lines[-1].get_ydata(), spillover.effect["network"])
    band = below.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(spillover.conf_int()[1].max().item())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Choose the edges"),
        ({"source": "n0", "edges": PAIRS[0]}, "Choose the edges"),
        ({"source": "n9"}, "no node 'n9'"),
        ({"edges": []}, "nothing to change"),
        ({"source": "n0", "change": -10}, "change=-0.1"),
        ({"source": "n0", "change": -1}, "cannot take these edges: n0->"),
        ({"source": "n0", "change": np.nan}, "finite"),
        ({"source": "n0", "hold": 4}, "hold must be at most 3"),
    ],
)
def test_a_bad_scenario_is_refused(arguments, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        RES.scenario(3, **{"change": 0.1} | arguments)


@pytest.mark.parametrize("shrinkage", [0, 0.3, 1])
@pytest.mark.parametrize(("by", "end"), [("outflow", 0), ("inflow", 1)])
def test_connectedness_equals_the_generalised_decomposition_of_a_dense_var(shrinkage, by, end):
    table = RES.connectedness(4, by=by, shrinkage=shrinkage)
    sums = np.array([[pair[end] == node for pair in PAIRS] for node in table.index], dtype=float)
    sample = RES.resid.T.to_numpy() @ RES.resid.to_numpy()
    sigma = (1 - shrinkage) * sample + shrinkage * np.diag(np.diag(sample))
    psi = sums @ RES.process.to_var().ma_rep(3)
    explained = ((psi @ sigma @ sums.T) ** 2).sum(axis=0) / np.diag(sums @ sigma @ sums.T)
    shares = 100 * explained / explained.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        RES.connectedness(4, by=by, shrinkage=shrinkage, pairwise=True), shares, atol=1e-9
    )
    np.fill_diagonal(shares, 0)
    given, received = shares.sum(axis=0), shares.sum(axis=1)
    np.testing.assert_allclose(table, np.c_[given, received, given - received], atol=1e-9)
    assert table.attrs["total"] == pytest.approx(received.mean())


def test_chance_correlations_do_not_connect_unrelated_nodes_and_a_common_shock_does():
    rng = np.random.default_rng(0)
    noise = dense.frame(rng.normal(size=(35, 600)), dense.random_pairs(rng, 90, 600))
    unrelated, common = GNAREdge(noise).fit(), GNAREdge(noise + rng.normal(size=(35, 1))).fit()
    assert unrelated.connectedness(shrinkage=0).attrs["total"] > 65
    assert unrelated.connectedness().attrs["total"] < 3
    assert common.connectedness().attrs["total"] > 90
