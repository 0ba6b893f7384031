"""Totals by region, and by quarter or year."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import GNAREdge, GNAREdgeDirect
from gnaredge.errors import DataError, DataWarning, GNAREdgeError, UnsupportedError
from tests.forecast.panels import AB, AC, autoregressive, outflow
from tests.forecast.test_forecaster import error_covariance

FLOWS = autoregressive(periods=61)  # It ends in January.
REGIONS = {"A": "north", "B": "north", "C": "south", "D": "south", "E": "south", "F": "west"}
MAKERS = {
    "iterated": lambda df: GNAREdge(df, trend="c").fit(),
    "direct": lambda df: GNAREdgeDirect(df, horizon=5).fit(),
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def test_regions_add_up_their_nodes_and_count_an_inner_edge_once(make):
    forecast = make(FLOWS).get_forecast(2)
    mean = forecast.predicted_mean
    found = forecast.total("outflow", nodes=REGIONS).predicted_mean
    assert_allclose(found, outflow(mean).T.groupby(REGIONS).sum().T)
    assert found.columns.tolist() == ["north", "south", "west"]
    north = [edge for edge in mean if {"A", "B"} & set(edge)]
    touching = forecast.total("node", nodes=pd.Series(REGIONS)).predicted_mean
    assert_allclose(touching["north"], mean[north].sum(axis=1))
    everywhere = forecast.total("inflow", nodes=dict.fromkeys(REGIONS, "all"))
    assert_allclose(everywhere.conf_int(), forecast.total().conf_int())


def test_nodes_without_a_region_are_named():
    forecast = MAKERS["iterated"](FLOWS).get_forecast()
    with pytest.warns(DataWarning, match="no region for 'B', 'C'"):
        forecast.total("outflow", nodes={"A": "north", "Z": "far"})
    assert forecast.total("outflow", nodes=REGIONS | {"F": None}).predicted_mean.shape == (1, 2)
    for by, nodes, words in [
        ("outflow", {"Z": "far"}, "no region for 'A'"),
        ("outflow", {"north": ["A", "B"]}, "each node to one region"),
        ("network", REGIONS, "'outflow'"),
    ]:
        with pytest.raises(GNAREdgeError, match=words):
            forecast.total(by, nodes=nodes)


def test_a_quarter_that_has_begun_holds_its_observed_months(make):
    forecast = make(FLOWS).get_forecast(6)
    expected = pd.concat([FLOWS, forecast.predicted_mean]).resample("QS").sum()["2015":][:2]
    assert_frame_equal(forecast.resample("QS").predicted_mean, expected, check_freq=False)
    one, other = forecast.total("outflow").resample("QS"), forecast.resample("Q").total("outflow")
    assert_frame_equal(one.summary_frame(), other.summary_frame())
    assert_allclose(one.predicted_mean, outflow(expected))
    observed = one.plot(["A"], history=4).axes[0].lines[0].get_ydata()
    assert_allclose(observed, outflow(FLOWS)["A"].resample("QS").sum()["2014":"2014"])


def test_quarterly_regional_errors_are_those_of_the_var():
    fit = MAKERS["iterated"](FLOWS)
    total = fit.get_forecast(5, method="gaussian").total("outflow", nodes=REGIONS).resample("QS")
    north = FLOWS.columns.get_level_values(0).isin(["A", "B"])
    weights = np.kron([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]], north)
    expected = np.sqrt(np.diag(weights @ error_covariance(fit.process, 5) @ weights.T))
    assert_allclose(total.se_mean["north"], expected)
    assert_allclose(
        total.conf_int()[1]["north"] - total.predicted_mean["north"], 1.959964 * expected
    )


def test_late_cells_of_the_quarter_are_nowcast_and_widen_it(make):
    ragged = FLOWS.copy()
    ragged.loc["2015-01", "A"] = np.nan
    fit = make(ragged)
    quarter = fit.get_forecast(2).resample("QS")
    assert_allclose(quarter.predicted_mean.iloc[0], fit.nowcast().sum() + fit.forecast(2).sum())
    whole = fit.update(FLOWS)
    assert (
        quarter.se_mean[AB].item() > 1.1 * whole.get_forecast(2).resample("QS").se_mean[AB].item()
    )


def test_holes_are_named_and_an_ended_edge_keeps_what_it_had(make):
    data = autoregressive(periods=170).set_axis(pd.date_range("2020-01-01", periods=170))
    data.loc["2020-05-01":, AB] = data.loc["2020-04-07", AC] = np.nan
    with pytest.warns(DataWarning, match="ended"):
        forecast = make(data).get_forecast("2020-06-30")
    with pytest.warns(DataWarning, match="lacks observed values of A . C, and"):
        total = forecast.total().resample("QS")
    expected = data["2020-04":].sum().sum() + forecast.predicted_mean.sum().sum()
    assert_allclose(total.predicted_mean, [[expected]])


@pytest.mark.parametrize(
    "index",
    [
        FLOWS.index.to_period("M"),
        FLOWS.index + pd.offsets.MonthEnd(),
        pd.Index(FLOWS.index.strftime("%Y%m").astype(int)),
    ],
)
def test_every_kind_of_month_gives_the_same_year(index):
    found, expected = (
        MAKERS["iterated"](df).get_forecast(11).total().resample("YS").summary_frame()
        for df in (FLOWS.set_axis(index), FLOWS)
    )
    assert_allclose(found, expected)


def test_an_imputation_resamples_its_whole_quarters():
    data = FLOWS[1:].copy()
    data.iloc[10, :3] = np.nan
    filled = gnaredge.impute(data)
    expected = filled.predicted_mean.resample("QS").sum()[1:-1]
    assert_allclose(filled.resample("QS").predicted_mean, expected)
    assert (filled.total().resample("QS").se_mean > 0).sum().item() == 1


def test_what_cannot_be_resampled_says_why():
    fit = MAKERS["iterated"](FLOWS)
    forecast = fit.get_forecast(2)
    for rule, words in ("YS", "complete no period"), ("D", "shorter"), ("often", "frequency"):
        with pytest.raises(GNAREdgeError, match=words):
            forecast.resample(rule)
    with pytest.raises(UnsupportedError, match="already"):
        forecast.total().resample("QS").resample("YS")
    with pytest.raises(UnsupportedError, match="dynamic=True"):
        fit.get_prediction("2014-01").total().resample("QS")
    with pytest.raises(DataError, match="plain numbers"):
        MAKERS["iterated"](FLOWS.reset_index(drop=True)).get_forecast(4).resample("QS")


@pytest.mark.parametrize(("rule", "start", "first"), [("7D", 0, 0), ("W", 0, 0), ("W", 6, 1)])
def test_the_first_group_is_kept_if_it_is_whole(rule, start, first):
    flights = gnaredge.datasets.load_flights().iloc[start:40, :6]
    found = gnaredge.impute(flights).resample(rule).predicted_mean
    assert_allclose(found, flights.resample(rule).sum().iloc[first:-1])
