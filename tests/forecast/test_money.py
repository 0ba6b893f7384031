"""Scenarios in the data's units: paths, changes by node, covariates, and who transmits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnaredge import Exog, GNAREdge, GNAREdgeProcess, GNAREx
from gnaredge._tools.caveats import withheld
from gnaredge.errors import DataError, InferenceWarning, SpecificationError, UnsupportedError
from gnaredge.forecast import transmitters
from tests.dense import frame, lag_matrices, random_pairs
from tests.dense_neighbors import stage_matrix

NODES = [f"n{i}" for i in range(8)]


@pytest.fixture(autouse=True)
def quiet():
    with withheld():
        yield


def flows(seed=0, nodes=8, edges=36, spread=1.0, periods=80):
    """Positive flows of unequal sizes, whose logs follow α = β = 0.3."""
    rng = np.random.default_rng(seed)
    pairs = random_pairs(rng, nodes, edges)
    logs = GNAREdgeProcess(pairs, 0.3, 0.3).simulate(periods, seed=seed).to_numpy()
    index = pd.date_range("2015-01-01", periods=periods, freq="MS")
    return frame(np.exp(0.1 * logs + rng.normal(5, spread, edges)), pairs, index)


def ends(df, level):
    return df.columns.get_level_values(level)


def test_a_path_is_imposed_and_then_left_to_the_model():
    df = flows()
    res, chosen = GNAREdge(df, transform="center").fit(), ends(df, 0) == "n0"
    (matrix,), rows = lag_matrices(list(df.columns), [1], [1], res.params), [np.zeros(36)]
    for change in 1.0, -2.0, 0.5, None:
        row = matrix @ rows[-1]
        rows.append(row if change is None else np.where(chosen, change, row))
    dated = pd.Series([1, -2, 0.5], res.forecast(3).index)
    for path in [1, -2, 0.5], dated, dated[::-1], dated.to_frame("n0"), {"n0": dated.tolist()}:
        cut = res.scenario(4, change=path, source="n0", relative=False)
        assert_allclose(cut.effect, rows[1:], atol=1e-10)
    assert "A change of -2 to +1 to the edges from n0 for 3 periods" in repr(cut)


@pytest.mark.parametrize(("word", "level"), [(None, 0), ("source", 0), ("target", 1)])
def test_a_change_may_differ_by_node(word, level):
    df, change = flows(), {"n1": -0.1, "n2": 0.3}
    res = GNAREdge(df, transform=("log", "center")).fit()
    for given in change, pd.Series(change):
        cut = res.scenario(2, change=given, hold=2, **({word: list(change)} if word else {}))
        expected = pd.Series(ends(df, level).map(change), df.columns).dropna()
        assert_allclose(cut.direct().effect / cut.direct().baseline, [expected] * 2)


def test_scenarios_responses_and_totals_share_their_words():
    df = flows()
    res = GNAREdge(df, transform="center").fit()
    pairs = list(df.columns[:2])
    for words in {"source": "n1"}, {"target": NODES[:2]}, {"node": NODES[:2]}, {"edges": pairs}:
        cut = res.scenario(3, change=1, relative=False, **words)
        assert_allclose(cut.effect, res.irf(steps=2, **words).effect, atol=1e-9)
    assert res.process.irf(steps=2, source="n1").equals(res.irf(steps=2, source="n1").effect)
    assert cut.total("source").effect.equals(cut.total("outflow").effect)
    assert (
        res.get_forecast()
        .total("target")
        .se_mean.equals(res.get_forecast().total("inflow").se_mean)
    )
    regions = {node: node < "n3" for node in NODES}
    expected = cut.effect.T.groupby(ends(df, 0) < "n3").sum().T
    found = cut.total("source", nodes=regions).effect
    assert_allclose(found.sort_index(axis=1), expected)


def test_bad_changes_are_refused():
    res = GNAREdge(flows(), transform="center").fit()
    for options, kind, message in [
        ({"change": [0.1] * 4, "source": "n0"}, SpecificationError, "1 to 3 periods"),
        ({"change": [0.1, 0.2], "source": "n0", "hold": 3}, SpecificationError, "one length"),
        ({"change": [0.1, -2], "source": "n0"}, SpecificationError, "whole flow"),
        ({"change": [0.1, np.nan], "source": "n0"}, DataError, "finite"),
        ({"change": {"n0": 0.1}, "source": NODES[:2]}, DataError, "no value for the source"),
        ({"change": {"n9": 0.1}}, DataError, "n9"),
        ({"change": pd.Series([0.1], [pd.Timestamp("2001")]), "node": "n0"}, DataError, "Label"),
        ({"change": 1, "covariate": "rta"}, SpecificationError, "no covariates"),
        ({"change": 1, "source": "n0", "node": "n1"}, SpecificationError, "Choose the edges"),
    ]:
        with pytest.raises(kind, match=message):
            res.scenario(3, **options)


@pytest.mark.parametrize("by_formula", [False, True])
def test_a_covariates_scenario_is_the_difference_of_two_forecasts(by_formula):
    df = flows()
    price, chosen = flows(1).set_axis(df.columns, axis=1), ends(df, 0) == "n0"
    if by_formula:
        rows = pd.DataFrame({"y": df[:-4].unstack(), "price": price[:-4].unstack()})
        rows = rows.rename_axis(["source", "target", "time"]).reset_index()
        text = "np.log(y) ~ own(1) + nbr(1) + np.log(price) + lag(price, 2) + nbr(price)"
        model = GNAREdge.from_formula(text, rows, time="time", source="source", target="target")
    else:
        exog = {"price": Exog(price[:-4], lags=[0, 1])}
        model = GNAREdge(df[:-4], transform=("log", "diff"), exog=exog)
    res, later = model.fit(), price[-4:]
    moved = later * (1 + 0.5 * np.outer([1, 1, 0, 0], chosen))
    expected = res.forecast(4, {"price": moved}) - res.forecast(4, {"price": later})
    options = {"source": "n0", "hold": 2, "relative": True, "exog": {"price": later}}
    found = res.scenario(4, change=0.5, covariate="price", **options)
    assert_allclose(found.effect, expected, atol=1e-8)


def test_a_lasting_policy_has_its_coefficients_band_and_then_its_long_run():
    df = flows()
    rta = (flows(1).set_axis(df.columns, axis=1) > 150) * 1.0
    res = GNAREdge(np.log(df) + 0.1 * rta, edge_effects=True, exog={"rta": rta}).fit()
    policy = res.scenario(60, change=1, covariate="rta")
    assert_allclose(policy.effect.iloc[0], res.params["rta"])
    assert_allclose(policy.effect.iloc[-1], res.long_run().at["rta", "effect"], rtol=1e-6)
    band = [bound.iloc[0, 0] for bound in policy.conf_int()]
    assert_allclose(band, res.conf_int().loc["rta"], atol=0.05 * res.bse["rta"])
    assert "keep their last values" in " ".join(str(policy.summary()).split())
    with pytest.raises(SpecificationError, match="rta"):
        res.scenario(2, change=1, covariate="rtas")


def test_a_spillover_that_scaling_makes_is_named_and_size_weights_cure_it():
    df = flows(spread=0.3)
    df.loc[:, ends(df, 0) == "n0"] *= 1e-6
    plain, weighted = (
        GNAREdge(df, transform=("log", "center"), weights=each).fit() for each in (None, "size")
    )
    with withheld(InferenceWarning) as said:
        cut = plain.scenario(6, change=-0.1, source="n0")
        plain.transmitters(6)
    assert ["weights='size'" in caveat.text for caveat in said] == [True, True]
    assert "artefact" in str(cut.summary())
    with withheld(InferenceWarning) as said:
        cut = weighted.scenario(6, change=-0.1, source="n0")
        assert weighted.transmitters(6)["multiplier"].between(0.1, 2).all()
    assert not said
    assert abs(cut.spillover().effect.sum().sum()) < abs(cut.direct().effect.sum().sum())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform": ("log", "center"), "weights": "size", "lags": 2, "stages": [1, 2]},
        {"transform": ("log", "diff", "scale"), "weights": "correlation"},
        {"transform": ("seasonal_diff", "asinh"), "period": 3, "alpha": "shrunk"},
        {"transform": "log", "edge_effects": True, "directed": False, "active": "observed"},
    ],
)
def test_a_multiplier_is_the_spillover_of_a_small_scenario(options):
    df = flows(nodes=14, edges=40)
    df.iloc[-20:, 3] = np.nan
    df = df.loc[:, [s <= t or "directed" not in options for s, t in df.columns]]
    res = GNAREdge(df, **options).fit()
    table = res.transmitters(7).dropna()
    assert table["multiplier"].is_monotonic_decreasing
    for node, row in table.iloc[::3].iterrows():
        cut = res.scenario(7, change=1e-7, source=node)
        shock, spill = cut.direct().total().effect.iloc[0, 0], cut.spillover().total().cumulative()
        assert_allclose(shock, 1e-7 * row["outflow"])
        assert_allclose(row["multiplier"], spill.effect.iloc[-1, 0] / shock, rtol=1e-4)
        band = [bound.iloc[-1, 0] / shock for bound in spill.conf_int()]
        assert_allclose(row[["lower", "upper"]], band, atol=0.05 * np.ptp(band))


def test_nodes_that_share_a_run_have_nearly_their_own_multipliers(monkeypatch):
    res = GNAREdge(flows(nodes=120, edges=1500), transform=("log", "center"), weights="size").fit()
    exact = res.transmitters(8)
    monkeypatch.setattr(transmitters, "_RUNS", 30)
    errors = (res.transmitters(8)["multiplier"] / exact["multiplier"] - 1).abs()
    assert 0 < errors.mean() < 0.02


def test_transmitters_are_drawn_and_are_zero_without_neighbours():
    df = flows()
    table = GNAREdge(df, transform="center").fit().transmitters(4)
    labels = table.plot(3).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == table.index[:3].tolist()
    alone = GNAREdge(df, stages=0, transform="center").fit().transmitters(4)
    assert (alone[["multiplier", "lower", "upper"]] == 0).all(axis=None)
    with pytest.raises(UnsupportedError, match="GNAREx"):
        GNAREx(df, df.T.groupby(level=0).sum().T).fit().transmitters()
    with pytest.raises(UnsupportedError, match="linear model"):
        GNAREdge(df, family="poisson").fit().transmitters()


def test_connectedness_says_what_strikes_together_and_what_travels():
    df = np.log(flows(periods=400))
    df += np.random.default_rng(0).normal(0, 0.03, (400, 1))
    res, alone = (GNAREdge(df, stages=each, transform="center").fit() for each in (1, 0))
    found, without = res.connectedness().attrs, alone.connectedness().attrs
    assert without["through_beta"] == 0
    assert_allclose(found["together"] + found["through_beta"], found["total"])
    assert_allclose(found["together"], without["total"], rtol=0.1)
    apart = res.connectedness(shrinkage=1).attrs
    assert abs(apart["together"]) < 1e-9 < apart["through_beta"]
    assert f"together make {found['together']:.3g}" in repr(res.connectedness())


def test_a_process_simulates_edges_that_enter_and_leave():
    rng = np.random.default_rng(0)
    pairs, shocks = random_pairs(rng, 6, 12), rng.normal(size=(5, 12))
    active, member, x = rng.random((5, 12)) < 0.7, stage_matrix(pairs, 1), shocks.copy()
    for t in range(1, 5):
        counted = member * active[t - 1]
        x[t] += 0.2 * x[t - 1] + 0.5 * counted @ x[t - 1] / np.maximum(counted.sum(axis=1), 1)
    process = GNAREdgeProcess(pairs, 0.2, 0.5)
    found = process.simulate(5, innovations=shocks, active=frame(active, pairs))
    assert_allclose(found, np.where(active, x, np.nan))
