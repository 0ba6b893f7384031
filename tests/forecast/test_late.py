"""Nowcasts, forecasts after late cells, anomalies and components, on shocks of known shares."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import GNAREdge, GNAREdgeDirect, GNAREx, errors
from gnaredge.forecast import _iterated

SHARES = {"common": 0.2, "source": 0.25, "target": 0.1, "pair": 0.2, "own": 0.25}


def walks(shares=SHARES, periods=70, nodes=12, seed=0):
    """Random walks from 1,000 whose steps have a standard deviation of 5."""
    rng, (s, t) = np.random.default_rng(seed), np.nonzero(~np.eye(nodes, dtype=bool))
    groups = 0 * s, s, t, np.minimum(s, t) * nodes + np.maximum(s, t), s * nodes + t
    steps = sum(
        np.sqrt(shares.get(kind, 0)) * rng.normal(size=(periods, nodes**2))[:, group]
        for kind, group in zip(SHARES, groups, strict=True)
    )
    columns = pd.MultiIndex.from_arrays([s, t], names=["source", "target"])
    return pd.DataFrame(1000 + 5 * steps.cumsum(0), pd.RangeIndex(1900, 1900 + periods), columns)


def delayed(flows, periods=2, share=0.5):
    ragged = flows.copy()
    ragged.iloc[-periods:, np.random.default_rng(0).random(flows.shape[1]) < share] = np.nan
    return ragged


FLOWS = walks()
RAGGED = delayed(FLOWS)
MODELS = {
    "auto": lambda flows: gnaredge.auto(flows, horizon=2),
    "direct": lambda flows: GNAREdgeDirect(flows, horizon=2).fit(),
    "iterated": lambda flows: GNAREdge(flows, transform="diff").fit(),
    "logs": lambda flows: GNAREdge(flows, transform=("log", "diff"), time_effects=True).fit(),
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return MODELS[request.param](RAGGED)


def test_a_nowcast_keeps_what_is_known_and_beats_the_last_value(fit):
    found, late = fit.get_nowcast(), RAGGED[-2:].isna().to_numpy()
    assert_allclose(found.predicted_mean, fit.nowcast())
    assert found.predicted_mean.mask(late).equals(RAGGED[-2:])
    assert ((found.se_mean.to_numpy() > 0) == late).all()
    ours, naive = ((x - FLOWS)[-2:].to_numpy()[late] for x in (fit.nowcast(), RAGGED.ffill()))
    assert np.sqrt(np.mean(ours**2) / np.mean(naive**2)) < 0.85
    assert np.mean((ours / found.se_mean.to_numpy()[late]) ** 2) == pytest.approx(1, abs=0.4)
    assert_allclose(pickle.loads(pickle.dumps(found)).total().se_mean, found.total().se_mean)


def test_a_forecast_starts_from_the_nowcast(fit):
    expected = fit.apply(RAGGED.fillna(fit.nowcast())).forecast(3)
    assert_allclose(fit.forecast(3, late="nowcast"), expected)
    assert_allclose(fit.get_forecast(3, late="nowcast").predicted_mean, expected)
    default = "ignore" if isinstance(fit, gnaredge.GNAREdgeResults) else "nowcast"
    file = io.BytesIO()
    fit.save(file)
    for each in fit, gnaredge.load(file):
        assert_allclose(each.forecast(2), fit.forecast(2, late=default))


def test_autos_code_repeats_a_forecast_from_the_nowcast():
    chosen, namespace = MODELS["auto"](RAGGED), {"df": RAGGED, "steps": 2}
    exec(chosen.code, namespace)
    assert_allclose(namespace["forecast"], chosen.forecast(2))


def test_a_fit_from_an_earlier_release_goes_on_ignoring_late_cells():
    old = gnaredge.load(next((Path(__file__).parents[1] / "storage/version2").glob("auto*.gnar")))
    rows = old.forecast(1, ended="forecast")
    rows.iloc[:, ::2] = np.nan
    file = io.BytesIO()
    old.append(1.5 * rows).save(file)
    new = gnaredge.load(file)
    points = [new.forecast(late=late, ended="forecast") for late in (None, "ignore", "nowcast")]
    assert points[0].equals(points[1])
    assert not points[0].equals(points[2])


@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_known_edges_give_what_a_nowcast_of_them_does(model):
    fit, rows = MODELS[model](FLOWS[:-1]), delayed(FLOWS, 1)[-1:]
    ours, theirs = fit.get_forecast(given={"edges": rows}), fit.append(rows).get_nowcast()
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=0.1)
    assert_allclose(ours.total().se_mean, theirs.total().se_mean, rtol=0.01)


@pytest.mark.parametrize("late", ["nowcast", "ignore"])
@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_errors_after_a_delay_are_those_of_a_longer_walk(model, late):
    flows = walks({"own": 1}, 120)
    ragged = delayed(flows, 3, 0.9)
    found, gaps = MODELS[model](ragged).get_forecast(late=late), ragged.isna().sum()
    ratios = found.se_mean.iloc[0] / (5 * np.sqrt(1 + gaps))
    assert_allclose(ratios.groupby(gaps).mean(), 1, atol=0.2)
    assert found.total().se_mean.iloc[0, 0] == pytest.approx(5 * np.sqrt(sum(1 + gaps)), rel=0.35)


@pytest.mark.parametrize("late", ["nowcast", "ignore"])
def test_a_missing_period_adds_its_common_shock_to_the_total(late):
    flows = delayed(walks({"common": 1, "own": 0.1}, 120), 1, 1.0)
    found = MODELS["iterated"](flows).get_forecast(late=late).total()
    assert found.se_mean.iloc[0, 0] == pytest.approx(5 * 132 * np.sqrt(2), rel=0.2)


@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_nothing_late_or_nothing_known_gives_the_plain_answer(model):
    fit = MODELS[model](FLOWS)
    assert fit.nowcast().equals(FLOWS[-1:])
    assert not fit.get_nowcast().total().se_mean.any(axis=None)
    assert fit.forecast(2, late="nowcast").equals(fit.forecast(2, late="ignore"))
    assert_allclose(fit.append(np.nan * fit.forecast(2)).nowcast(), fit.forecast(2))


def test_ended_dormant_and_constant_edges_are_left_as_they_are():
    flows = RAGGED.copy()
    flows.iloc[-20:, 0], flows.iloc[-20:, 1], flows.iloc[:, 2] = np.nan, 0.0, 5.0
    flows.iloc[-1, 1:3] = np.nan
    assert_allclose(MODELS["direct"](flows).nowcast().iloc[:, :3], [[np.nan, 0, 5]] * 2)


def test_a_value_that_is_known_later_revises_the_period_before():
    fit = MODELS["iterated"](FLOWS)
    base = fit.forecast(2)
    found = fit.get_forecast(2, given={"edges": base.iloc[1:, :1] + 8}).predicted_mean
    assert_allclose((found - base).iloc[:, 0], [4, 8], atol=0.3)


@pytest.mark.parametrize("key", ["edges", "outflow"])
@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_a_wild_known_value_moves_little_else(model, key):
    fit = MODELS[model](FLOWS)
    base = fit.forecast()
    known = base.iloc[:, :1] if key == "edges" else base[0].sum(axis=1).to_frame(0)
    moved = fit.get_forecast(given={key: known / 2}).predicted_mean - base
    assert (
        moved.iloc[:, 22:].loc[:, lambda x: x.columns.get_level_values(1) > 0].abs().max(axis=None)
        < 5
    )


@pytest.mark.filterwarnings("ignore::gnaredge.errors.DataWarning")
@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_units_order_names_and_empty_columns_change_nothing(model):
    flows = RAGGED.mask(np.random.default_rng(1).random(RAGGED.shape) < 0.05)
    other = (1e3 * flows).iloc[:, ::-1].rename(columns=lambda node: 50 - node)
    other[50, 99] = np.nan
    ours, theirs = MODELS[model](flows), MODELS[model](other)
    for call in (
        lambda fit: fit.get_nowcast(),
        lambda fit: fit.get_forecast(3, late="nowcast"),
        lambda fit: fit.get_forecast(3, late="ignore"),
    ):
        first, second = call(ours), call(theirs)
        assert_allclose(second.conf_int()[1].iloc[:, -2::-1], 1e3 * first.conf_int()[1], 1e-4)
        assert_allclose(second.total().se_mean, 1e3 * first.total().se_mean, 5e-3)
    assert_allclose(theirs.anomalies()["z"], ours.anomalies()["z"], atol=0.01)
    assert_allclose(theirs.error_components(), ours.error_components(), atol=1e-4)


def test_covariates_reach_the_nowcast_and_the_forecast():
    price = pd.Series(np.random.default_rng(0).normal(size=72), range(1900, 1972), name="price")
    flows = (FLOWS.diff() / 50).add(3 * price[:70], axis=0)[1:]
    fit = GNAREdge(delayed(flows, 2, 1.0), exog=price[1:70].to_frame()).fit()
    assert_allclose(fit.nowcast(), flows[-2:], atol=0.5)
    found = fit.get_forecast(2, price[70:].to_frame(), late="nowcast")
    assert_allclose(found.predicted_mean.mean(axis=1), 3 * price[70:], atol=0.1)


def test_a_short_panel_says_so():
    fit = MODELS["direct"](delayed(FLOWS[:6], 1))
    with pytest.warns(errors.DataWarning, match="too short"):
        assert_allclose(fit.nowcast(), FLOWS[5:6], atol=25)
    for call in fit.anomalies, fit.error_components:
        with pytest.raises(errors.DataError, match="too short"):
            call()


def test_a_large_fit_without_its_data_still_takes_known_edges(monkeypatch):
    monkeypatch.setattr(_iterated, "_MOST_KEPT_CELLS", 0)
    whole, bare = (MODELS["iterated"](FLOWS[:-1]) for _ in range(2))
    bare.remove_data()
    ours, theirs = (fit.get_forecast(2, given={"edges": RAGGED[-1:]}) for fit in (bare, whole))
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=1)
    assert_allclose(ours.se_mean, theirs.se_mean, rtol=0.15)


def test_what_a_fit_cannot_do_is_refused():
    joint, bare = GNAREx(FLOWS, FLOWS.T.groupby(level=0).sum().T / 11), MODELS["iterated"](FLOWS)
    given = {"edges": bare.forecast().iloc[:, :50] + 5}
    before = bare.get_forecast(2, given=given).summary_frame()
    bare.remove_data()
    assert_allclose(bare.get_forecast(2, given=given).summary_frame(), before)
    for fit, cause in (joint.fit(), "GNAREx has no"), (bare, "remove_data"):
        for name in "get_nowcast", "anomalies", "error_components", "plot_error_components":
            with pytest.raises(errors.UnsupportedError, match=cause):
                getattr(fit, name)()
        with pytest.raises(errors.UnsupportedError, match=cause):
            fit.forecast(late="nowcast")
    with pytest.raises(errors.SpecificationError, match="late"):
        bare.forecast(late="soon")


@pytest.mark.parametrize("model", ["direct", "iterated"])
def test_components_are_the_true_shares(model):
    found = MODELS[model](walks(periods=300)).error_components()["share"]
    assert found.to_dict() == pytest.approx(SHARES, abs=0.05)


def test_an_undirected_graph_has_shocks_at_nodes():
    flows = walks({"source": 0.2, "own": 0.3}, 300).rename_axis(columns=[None, None])
    flows = (flows + flows[flows.columns.swaplevel()].to_numpy()).loc[
        :, lambda x: [a < b for a, b in x.columns]
    ]
    fit = GNAREdge(flows, transform="diff", directed=False).fit()
    expected = {"common": 0, "node": 0.4, "own": 0.6}
    assert fit.error_components()["share"].to_dict() == pytest.approx(expected, abs=0.05)
    with pytest.raises(errors.SpecificationError, match="by='node'"):
        fit.anomalies(by="source")


@pytest.mark.parametrize("by", ["edge", "source"])
def test_noise_is_seldom_flagged(by):
    flags = MODELS["iterated"](walks(periods=140)).anomalies(100, by=by)["flag"]
    assert flags.groupby("period").any().sum() <= 5


def test_a_spike_is_flagged_and_its_reverse_is_not():
    flows = walks({"pair": 0.9, "own": 0.1})
    flows.loc[1969, (3, 4)] += 60
    found = MODELS["direct"](flows).anomalies()
    assert found.index[found["flag"]].tolist() == [(1969, 3, 4)]
    assert found["actual"].iloc[0] - found["expected"].iloc[0] == pytest.approx(60, abs=12)


def test_an_edge_that_stands_still_while_its_node_moves_is_odd():
    flows = walks({"source": 0.7, "own": 0.3})
    flows.loc[1969, [(3, other) for other in range(12) if other not in (3, 4)]] += 40
    fit = MODELS["direct"](flows)
    edges, nodes = fit.anomalies(), fit.anomalies(by="source")
    assert edges.index[edges["flag"]].tolist() == [(1969, 3, 4)]
    assert edges["z"].iloc[0] < 0
    assert nodes.index[nodes["flag"]].tolist() == [(1969, 3)]


def test_rounding_does_not_grow_in_a_nowcast_of_real_delays():
    """A large common shock makes plain conjugate gradients lose their orthogonality."""
    flights = gnaredge.datasets.load_flights().iloc[:70, :150].copy()
    flights.iloc[-2:, ::3] = np.nan
    first, second = (
        gnaredge.GNAREdge(frame, lags=2, transform=("center", "scale")).fit().nowcast()
        for frame in (flights, 1000 * flights.iloc[:, ::-1])
    )
    assert_allclose(second[first.columns] / 1000, first, atol=1e-9)


@pytest.mark.filterwarnings("ignore::gnaredge.errors.DataWarning")
@pytest.mark.parametrize("unit", [1e3, 0.1, 7e-7])
def test_anomalies_of_small_counts_ignore_the_unit_and_empty_columns(unit):
    counts = 0 * FLOWS + np.random.default_rng(0).poisson(0.8, FLOWS.shape)
    counts.iloc[:30, ::3] = 1.0  # Their level is the smallest flow, up to rounding.
    empty = pd.DataFrame(np.nan, counts.index, pd.MultiIndex.from_product([[0], range(20, 220)]))
    ours, theirs = (
        GNAREdge(flows, transform="center").fit().anomalies()["z"].sort_index()
        for flows in (counts, pd.concat([unit * counts, empty], axis=1))
    )
    assert_allclose(theirs, ours, atol=1e-7)
