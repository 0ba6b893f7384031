import inspect
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import DataError, GNAREdgeError, GNAREx, GNARExResults, UnsupportedError
from tests.nodes.by_rule import completed, lag_matrices

FULL = {"lags": 2, "shared": False, "nowcast": True, "split_flows": True}
GROWTH = ("log", "diff")


def stacked(pair, steps=0):
    """Return edges over nodes as (rows, periods), with `steps` empty periods at the end."""
    x = np.vstack([frame.T for frame in pair])
    return np.hstack([x, np.full((len(x), steps), np.nan)])


@pytest.fixture(scope="module")
def res(data):
    return GNAREx(*data, **FULL).fit("jackknife")


@pytest.mark.parametrize("options", [{"stages": 2}, FULL])
def test_forecasts_fill_late_nodes_and_then_follow_the_dense_model(data, options):
    edges, nodes = data
    res = GNAREx(edges, nodes[:-2], **options).fit()
    x = stacked([edges, nodes[:-2].reindex(edges.index)], 3)
    forecast = res.forecast(3)
    assert_allclose(stacked(forecast), completed(x, lag_matrices(*data, res.params), 2)[:, -3:])
    assert forecast.edges.columns.equals(edges.columns)
    assert forecast.nodes.columns.equals(nodes.columns)


def test_a_nowcast_follows_the_dense_model_through_a_transform_and_gaps(data):
    edges, nodes = (frame.copy() for frame in data)
    edges.iloc[-1, :4] = nodes.iloc[-2:] = nodes.iloc[-3, 1:] = np.nan
    res = GNAREx(edges[:-3], nodes[:-3], transform=GROWTH, **FULL).fit()
    logs = np.log(stacked([edges, nodes]))
    growth = completed(np.diff(logs), lag_matrices(*data, res.params), 2)
    expected = np.exp(logs[20:, -4:-3] + growth[20:, -3:].cumsum(axis=1))
    nowcast = res.nowcast(edges[-3:], nodes[-3:])
    assert_frame_equal(nowcast, pd.DataFrame(expected.T, nodes.index[-3:], nodes.columns))
    assert nowcast.iloc[0, 0] == nodes.iloc[-3, 0]
    assert_frame_equal(res.append(edges[-3:], nodes[-3:]).nowcast(), nowcast)


def test_a_nowcast_is_the_prediction_once_the_period_is_appended(data):
    edges, nodes = data
    res = GNAREx(edges[:-1], nodes[:-1], nowcast=True, trend="ct", transform="scale").fit()
    nowcast = res.nowcast(edges.iloc[-1])
    assert_frame_equal(nowcast, res.append(edges[-1:], nodes[-1:]).predict(-1).nodes)
    assert_frame_equal(res.nowcast(res.forecast().edges), res.forecast().nodes)


def test_a_nowcast_needs_its_terms_and_something_unknown(data, res):
    with pytest.raises(UnsupportedError, match="nowcast=True"):
        GNAREx(data[0], data[1][:-1]).fit().nowcast()
    with pytest.raises(DataError, match="nothing to nowcast"):
        res.nowcast()
    with pytest.raises(DataError, match="no series in the fit: 'n4'"):
        res.nowcast(new_nodes=data[1].assign(n4=1.0))


def test_appending_late_nodes_and_applying_give_the_fit_of_the_whole_sample(data, res):
    edges, nodes = data
    early = GNAREx(edges[:-2], nodes[:-4], **FULL).fit("jackknife")
    assert early.append(edges[-2:]).params.equals(early.params)
    assert_allclose(early.append(edges[-2:], nodes[-4:], refit=True).bse, res.bse)
    assert_allclose(early.apply(edges.iloc[:, ::-1], nodes.iloc[:, ::-1], True).bse, res.bse)


def test_gaussian_errors_carry_the_shocks_of_the_edges_into_the_nodes(data, res):
    now, first, _ = lag_matrices(*data, res.params)
    impact = np.linalg.inv(np.eye(27) - now)
    responses = np.array([impact, impact @ first @ impact])
    edges, nodes = res.get_forecast(2, method="gaussian")
    expected = np.sqrt(res.sigma2 * (responses**2).sum(axis=2).cumsum(axis=0))
    assert_allclose(stacked([edges.se_mean, nodes.se_mean]), expected.T, rtol=1e-2)
    assert_allclose(edges.total().predicted_mean["network"], res.forecast(2).edges.sum(axis=1))
    assert_frame_equal(nodes.predicted_mean, res.forecast(2).nodes)
    assert nodes.summary_frame().index.names == ["period", "node"]
    assert nodes.plot("n2").axes[0].get_title("left") == "n2"
    plt.close()


def test_sample_paths_centre_on_the_forecast(res):
    paths = res.simulate(2, 400, seed=0, method="gaussian")
    for drawn, forecast in zip(paths, res.forecast(2), strict=True):
        assert_frame_equal(
            drawn.stack("repetition", future_stack=True).groupby(level=0).mean(), forecast, atol=0.3
        )


def test_a_nowcast_stops_at_zero_where_the_data_do(data):
    edges, nodes = data[0], (data[1] - 20).clip(lower=0)
    res = GNAREx(edges[:-1], nodes[:-1], shared=False, nowcast=True, trend="c").fit()
    weight = res.params[["gamma.L0[nodes]", "delta.L0.S1[nodes]"]].sum()
    assert (res.nowcast(edges[-1:] * (0 if weight > 0 else 100)) == 0).any(axis=None)


def test_a_scenario_reaches_the_nodes_as_in_the_dense_model(data, res):
    lags, x = lag_matrices(*data, res.params), stacked(data, 3)
    base = completed(x, lags, 2)
    chosen = np.flatnonzero(data[0].columns.get_level_values(0) == "n2")
    x[chosen, -3] = 0.9 * base[chosen, -3]
    expected = (completed(x, lags, 2) - base)[:, -3:]
    edges, nodes = res.scenario(3, change=-0.1, source="n2")
    assert_allclose(stacked([edges.effect, nodes.effect]), expected, atol=1e-10)
    assert_allclose(edges.total().effect["network"], expected[:20].sum(axis=0))
    lower, upper = nodes.conf_int()
    assert lower.at[lower.index[0], "n2"] < nodes.effect["n2"].iloc[0] < upper["n2"].iloc[0]
    assert "on 7 nodes" in repr(nodes)
    assert "not a causal effect" in str(nodes.summary())
    assert nodes.plot().axes
    plt.close()


def test_totals_leave_out_the_series_of_the_nodes(data, res):
    change = res.scenario(2, change=100, source="n2", relative=False).edges
    whole = next(row for row in change.summary().as_csv().splitlines() if "Whole" in row)
    assert float(whole.split(",")[1]) == pytest.approx(change.effect.to_numpy().sum(), rel=1e-3)
    assert set(res.connectedness(2, by="inflow").index) == set(data[0].columns.levels[1])
    with pytest.raises(UnsupportedError, match="append them"):
        res.get_forecast(given={"network": pd.Series()})


def test_a_shock_goes_to_the_series_of_a_node_or_to_its_edges(data):
    res = GNAREx(*data).fit()
    own, around = res.irf("n2", 1), res.irf(node="n2", steps=1)
    assert own.nodes.effect["n2"].tolist() == pytest.approx([1, res.params["alpha.L1"]])
    assert not own.edges.effect.iloc[0].any()
    assert not around.nodes.effect.iloc[0].any()


def test_the_spectral_radius_allows_for_the_same_period(data, res):
    now, *past = lag_matrices(*data, res.params)
    companion = np.eye(54, k=-27)
    companion[:27] = np.linalg.solve(np.eye(27) - now, np.hstack(past))
    assert res.process.spectral_radius == pytest.approx(abs(np.linalg.eigvals(companion)).max())


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": "shrunk", "edge_effects": True},
        {"time_effects": True, "transform": "center"},
        FULL | {"trend": "c", "workdays": True, "transform": GROWTH, "weights": np.arange(20.0)},
    ],
)
def test_a_fit_survives_saving_pickling_and_removing_its_data(data, options):
    res, file = GNAREx(data[0], data[1][:-1], **options).fit(), io.BytesIO()
    res.save(file)
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    for other in gnaredge.load(file), small:
        assert isinstance(other, GNARExResults)
        assert str(other.summary()) == str(res.summary())
        for ours, theirs in zip(res.get_forecast(2), other.get_forecast(2), strict=True):
            assert_frame_equal(ours.summary_frame(), theirs.summary_frame())


def test_the_summary_says_when_one_variance_does_not_suit_both_equations(data):
    model = GNAREx(data[0], 100 * data[1], shared=False)
    text = " ".join(str(model.fit().summary()).split())
    assert "GNAR-ex Model Results" in text
    assert "7 of 9 nodes have a series" in text
    assert "take the two as equal" in text
    assert "as equal" not in str(model.fit("jackknife").summary())


def test_a_pair_says_which_part_to_take(res):
    with pytest.raises(AttributeError, match=r"\.nodes\.shape"):
        _ = res.forecast().shape
    assert res.forecast()._repr_html_().count("<table") == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The verdict is in doubt")
def test_every_member_works_or_gives_one_of_our_errors(data, res):
    needed = {"r_matrix": "alpha.L1[edges] = 0", "restricted": res, "other": res, "steps": 2}
    needed |= {"other_df": data[0], "node_df": data[1], "path": io.BytesIO()}
    refused = set()
    for name in {name for name in dir(res) if name[0] != "_"} - {"remove_data", "scenario"}:
        try:
            member = getattr(res, name)
            if inspect.ismethod(member):
                listed = inspect.signature(member).parameters.values()
                member(*(needed[p.name] for p in listed if p.default is p.empty and p.kind < 2))
        except GNAREdgeError:
            refused.add(name)
        plt.close("all")
    assert not refused & {"summary", "diagnostic_summary", "connectedness", "plot_network"}
    usual = {name for name in refused if name.startswith(("test_", "worst_", "get_"))}
    assert usual == {"get_nowcast", "test_against_var"}
