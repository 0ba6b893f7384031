"""Sample paths, means after a log, and the intervals of totals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from gnaredge import GNAREdge
from gnaredge.errors import DataWarning, InferenceWarning, LimitError, SpecificationError
from tests import dense
from tests.forecast.panels import AB, autoregressive, outflow

NODES = "ABCDEFGHIJKLMNO"


def by_repetition(paths):
    return paths.to_numpy().reshape(len(paths), -1, len(paths.columns.levels[-1]))


@pytest.mark.parametrize("method", ["empirical", "gaussian"])
def test_paths_have_the_forecasts_mean_and_the_errors_of_edges_and_totals(method):
    df = (dense.random_frame() + np.random.default_rng(0).normal(size=(40, 1))).cumsum()
    df.iloc[-3:, 0] = np.nan
    res = GNAREdge(df, lags=2, trend="c", transform=("diff", "scale")).fit()
    paths = by_repetition(res.simulate(4, 10_000, seed=0, method=method))
    forecast = res.get_forecast(4, method=method)
    assert_allclose((paths.mean(axis=2) - forecast.predicted_mean) / forecast.se_mean, 0, atol=0.04)
    assert_allclose(paths.std(axis=2), forecast.se_mean, rtol=0.08)
    assert_allclose(paths.sum(axis=1).std(axis=1), forecast.total().se_mean["network"], rtol=0.05)


@pytest.mark.parametrize("effects", [True, "source", "both"])
def test_a_surprise_in_time_effects_persists(effects):
    df = autoregressive(periods=200, nodes=NODES, level=0, sd=0.1, a=0)
    factors = autoregressive(1, 200, level=0, sd=1, a=0.8).to_numpy()
    df += factors[:, :1] if effects is True else factors[:, :15].repeat(14, axis=1)
    res = GNAREdge(df, stages=0, time_effects=effects).fit()
    se = res.get_forecast(4).se_mean.mean(axis=1)
    assert_allclose(se / se.iloc[0], np.sqrt(np.cumsum(0.64 ** np.arange(4))), rtol=0.1)
    assert_allclose(res.get_forecast(method="gaussian").se_mean, 1, rtol=0.15)


def test_paths_are_labelled_as_in_statsmodels_and_follow_the_seed():
    res = GNAREdge(autoregressive(), transform="center").fit()
    paths = res.simulate("2015-03", 4, seed=1)
    assert paths.columns.names == ["source", "target", "repetition"]
    assert paths[AB].shape == (3, 4)
    assert paths.index.equals(res.forecast(3).index)
    assert_frame_equal(paths, res.simulate(3, 4, seed=1))
    assert not np.allclose(paths, res.simulate(3, 4, seed=2))
    assert res.simulate(3).columns.equals(res.forecast(3).columns)


def test_too_many_paths_are_refused_before_any_is_drawn():
    res = GNAREdge(autoregressive()).fit()
    with pytest.raises(LimitError, match="fewer repetitions"):
        res.simulate(12, 10**9)
    with pytest.raises(SpecificationError, match="repetitions"):
        res.simulate(12, 0)


@pytest.mark.parametrize("sd", [0.5, 1.0])
def test_the_mean_after_a_log_is_that_of_the_lognormal(sd):
    df = np.exp(autoregressive(periods=150, nodes=NODES, level=3, sd=sd))
    res = GNAREdge(df, stages=0, transform=("log", "center")).fit()
    medians, variances = res.forecast(3), sd**2 * np.cumsum(0.25 ** np.arange(3))
    expected = medians.sum(axis=1) * np.exp(variances / 2)
    assert_allclose(res.forecast(3, point="mean").sum(axis=1), expected, rtol=0.04)
    logs = GNAREdge(np.log(df), stages=0, transform="center").fit()
    exact = medians * np.exp(logs.get_forecast(3, method="gaussian").se_mean ** 2 / 2)
    found = res.get_forecast(3, method="gaussian", point="mean").predicted_mean
    assert_allclose(found, exact, rtol=1e-3)
    assert_frame_equal(res.forecast(2, point="mean"), res.forecast(3, point="mean")[:2])


def test_the_mean_of_intermittent_flows_adds_up():
    df = autoregressive(periods=150, nodes=NODES, level=1000)
    df *= np.random.default_rng(0).random(df.shape) < 0.4
    res = GNAREdge(df, transform=("log1p", "center")).fit()
    assert res.forecast().mean(axis=None) < 30
    assert res.forecast(point="mean").mean(axis=None) == pytest.approx(400, rel=0.1)


def test_a_total_of_medians_warns_and_has_the_totals_own_interval():
    res = GNAREdge(np.exp(autoregressive(level=3, sd=0.5, a=1)), transform=("log", "diff")).fit()
    with pytest.warns(InferenceWarning, match="point='mean'"):
        total = res.get_forecast(12).total("outflow")
    assert_allclose(total.predicted_mean, outflow(res.forecast(12)))
    assert (total.conf_int(0.001)[0] > 0).all(axis=None)
    assert_allclose(
        total.conf_int(), res.get_forecast(12, point="mean").total("outflow").conf_int()
    )


@pytest.mark.parametrize("transform", [("diff", "scale"), ("log", "center")])
def test_a_total_of_one_edge_is_that_edge(transform):
    df = autoregressive().iloc[:, [0, *range(5, 30)]]
    forecast = GNAREdge(df, transform=transform).fit().get_forecast(3, point="mean")
    total = forecast.total("outflow").summary_frame(0.2).xs("A", level="node")
    assert_allclose(total, forecast.summary_frame(0.2).xs(AB, level=[1, 2]))


def test_only_data_that_have_been_negative_get_a_negative_bound():
    df = autoregressive(level=0).clip(lower=0)
    lowest = []
    for first in (0.0, -1.0):
        df.iloc[5, 0] = first
        forecast = GNAREdge(df, transform="diff").fit().get_forecast(6)
        lowest += [f.conf_int()[0].min(axis=None) for f in (forecast, forecast.total("inflow"))]
    assert np.sign(lowest).tolist() == [0, 0, -1, -1]


def test_a_falling_flow_stops_at_zero_between_its_bounds():
    df = autoregressive()
    df[AB] += np.linspace(300, 0, len(df)) - df[AB].min() + 1
    res = GNAREdge(df, transform=("diff", "center")).fit()
    assert (df > 0).all(axis=None)
    assert res.forecast(12)[AB].iloc[-1] < 0
    forecast = res.get_forecast(12)
    assert_allclose(forecast.predicted_mean, res.forecast(12).clip(lower=0))
    for each in forecast, forecast.total("outflow"):
        lower, upper = each.conf_int()
        assert (np.diff([0 * lower, lower, each.predicted_mean, upper], axis=0) >= 0).all()


def coverage(df, origins, select, **options):
    hits = []
    for origin in origins:
        forecast = GNAREdge(df[:origin], **options).fit().get_forecast(3, point="mean")
        forecast, actual = select(forecast, df[origin : origin + 3])
        bounds = (forecast.conf_int(alpha) for alpha in (0.2, 0.05))
        hits.append([(lower <= actual) & (actual <= upper) for lower, upper in bounds])
    return np.array(hits).mean(axis=(0, 2))


def test_smooth_and_intermittent_edges_are_each_covered():
    df, rng = autoregressive(periods=100, nodes=NODES), np.random.default_rng(0)
    df.iloc[:, :105] = (rng.random((100, 105)) < 0.4) * rng.lognormal(3, 0.7, (100, 105))
    covered = coverage(df, range(70, 98, 3), lambda *both: both, transform=("center", "scale"))
    assert_allclose(covered[:, 105:].mean(axis=1), [0.8, 0.95], atol=0.02)
    # A bound of zero covers every zero, so these are covered a little more often.
    assert_allclose(covered[:, :105].mean(axis=1), [0.82, 0.955], atol=0.03)


def test_totals_after_a_log_are_covered():
    df = np.exp(autoregressive(periods=110, nodes=NODES, level=3, sd=0.7))
    covered = coverage(
        df,
        range(60, 108, 6),
        lambda forecast, actual: (forecast.total("outflow"), outflow(actual)),
        transform=("log", "center"),
    )
    assert_allclose(covered.mean(axis=1), [0.8, 0.95], atol=0.05)


def test_a_route_that_reopened_is_not_expected_to_jump_again():
    df = autoregressive(level=50_000, sd=1000)
    df.iloc[30:33] = 0.0
    forecast = GNAREdge(df, transform=("log1p", "diff")).fit().get_forecast(12, point="mean")
    assert forecast.conf_int(0.01)[1].max(axis=None) < 100_000
    assert_allclose(forecast.total().predicted_mean, df.iloc[-1].sum(), rtol=0.25)


@pytest.mark.parametrize("level", [0, 20, 60])
def test_signed_flows_stay_near_what_they_have_been_after_asinh(level):
    df = autoregressive(periods=100, level=level, sd=50, a=0.3)
    forecast = GNAREdge(df, transform=("asinh", "diff")).fit().get_forecast(6, point="mean")
    for values in (forecast.predicted_mean, *forecast.conf_int(0.01)):
        assert (values.abs().max() < 1.5 * df.abs().max()).all()


@pytest.mark.parametrize("name", ["india", "australia"])
def test_real_routes_have_sane_totals_after_a_log(shared, name):
    if name == "india":
        df = pd.read_parquet(shared / "panels" / "india_air.parquet")
        df = df.pivot(index="time", columns=["source", "target"], values="value")
    else:
        rows = pd.read_csv(shared / "data" / "au_international_routes.csv")
        rows["date"] = pd.to_datetime(rows[["year", "month"]].assign(day=1))
        df = rows.pivot_table("n_passengers_in", "date", ["origin_city", "dest_city"], "sum")
    res, last = GNAREdge(df, transform=("log1p", "diff", "center")).fit(), df.iloc[-1].sum()
    if name == "india":
        forecast = res.get_forecast(3, point="mean")
    else:
        with pytest.warns(DataWarning, match="ended"):
            forecast = res.get_forecast(3, point="mean")
    first = forecast.total().summary_frame().iloc[0] / last
    assert 0.5 < first["mean_ci_lower"] < 1 < first["mean_ci_upper"] < 2
    assert_allclose(forecast.total().predicted_mean, last, rtol=0.3)
    assert forecast.predicted_mean.loc[:, (df[-12:] == 0).all()].sum().sum() == 0


def test_a_notebook_shows_the_largest_edges_as_text():
    df = autoregressive(nodes=["<b>", "B", "C", "D"])
    df["<b>", "C"] *= 10
    forecast = GNAREdge(df, transform=("center", "scale")).fit().get_forecast(6)
    html = forecast._repr_html_()
    assert html.count("&lt;b&gt; → C") == 4
    assert f"{forecast.conf_int()[1]['<b>', 'C'].iloc[3]:,.2f}" in html
    assert "summary_frame" in html
    assert "Whole network" in forecast.total()._repr_html_()
