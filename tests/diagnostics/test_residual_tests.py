"""Tests of one series and tables of residuals, against R, scipy, statsmodels and pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import acf

from gnaredge import GNAREdge
from gnaredge.errors import (
    DataError,
    EstimationError,
    InferenceWarning,
    InputTypeError,
    SpecificationError,
    UnsupportedError,
)
from tests.dense import frame, random_frame
from tests.model.test_reference import CASES, WITHOUT_ROBUST, reference


@pytest.fixture(scope="module")
def complete():
    return GNAREdge(random_frame(), lags=2).fit()


@pytest.fixture(scope="module")
def gappy():
    data = random_frame(1, periods=60, missing=0.1)
    data.iloc[20] = np.nan
    return GNAREdge(data).fit()


@pytest.mark.parametrize("name", [name for name in CASES if name not in WITHOUT_ROBUST])
def test_mean_residual_diagnostics_equal_r(name, request):
    model, expected = reference(name, request)
    res, expected = model.fit(), expected["mean_resid"]
    normal, serial = res.test_normality(), res.test_serial_correlation(6)
    assert normal.statistic == pytest.approx(expected["shapiro_w"], abs=1e-4)
    assert normal.pvalue == pytest.approx(expected["shapiro_p"], abs=1e-4)
    assert serial.statistic == pytest.approx(expected["ljung_box_6"], abs=1e-7)
    assert serial.pvalue == pytest.approx(expected["ljung_box_6_p"], abs=1e-7)
    assert_allclose(res.acf(6), expected["acf"], rtol=0, atol=1e-7)


def test_ljung_box_of_every_edge_equals_statsmodels(complete):
    table = complete.test_serial_correlation(4, edge="all")
    expected = pd.concat([acorr_ljungbox(column, [4]) for _, column in complete.resid.items()])
    assert_allclose(table[["statistic", "pvalue"]], expected, rtol=1e-10)
    assert table.index.equals(complete.resid.columns)


@pytest.mark.parametrize(
    ("method", "oracle"), [("shapiro-wilk", stats.shapiro), ("jarque-bera", jarque_bera)]
)
def test_normality_uses_the_observed_periods(gappy, method, oracle):
    table = gappy.test_normality(method, edge="all")
    expected = [oracle(column.dropna())[:2] for _, column in gappy.resid.items()]
    assert_allclose(table[["statistic", "pvalue"]], expected, rtol=1e-6)
    assert table["nobs"].tolist() == gappy.resid.count().tolist()
    mean = gappy.test_normality(method)
    assert_allclose([mean.statistic, mean.pvalue], oracle(gappy.mean_resid.dropna())[:2], 1e-6)


def test_one_edge_equals_its_row_of_the_table(gappy):
    edge = gappy.resid.columns[3]
    one = gappy.test_serial_correlation(3, edge="->".join(edge))
    row = gappy.test_serial_correlation(3, edge="all").loc[edge]
    assert_allclose([one.statistic, one.pvalue, one.nobs, one.df], row)
    assert "->".join(edge) in repr(one)
    assert f"{one.statistic:.4f}, df = 3" in repr(one)


def test_acf_keeps_gaps_in_place(gappy):
    def oracle(series):
        return acf(series, nlags=5, missing="conservative", fft=False)

    assert_allclose(gappy.acf(5), oracle(gappy.mean_resid))
    assert_allclose(gappy.acf(5, edge="all").T, [oracle(c) for _, c in gappy.resid.items()])


def test_ljung_box_keeps_its_size_when_many_values_are_missing():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(150, 2000))
    values[rng.random(values.shape) < 0.3] = np.nan
    res = GNAREdge(frame(values, [(i, i + 1) for i in range(2000)]), stages=0).fit()
    assert 0.035 < (res.test_serial_correlation(5, edge="all")["pvalue"] < 0.05).mean() < 0.07


def test_a_lag_without_pairs_takes_no_degree_of_freedom():
    data = random_frame(periods=60)
    data.iloc[::3] = np.nan
    res = GNAREdge(data).fit()
    assert res.test_serial_correlation(6).df == 2
    with pytest.raises(EstimationError, match="gaps leave none"):
        res.test_serial_correlation(2)


def test_edges_that_cannot_be_tested_are_named_and_left_out():
    data = random_frame()
    data.iloc[3:, 0] = np.nan
    data.iloc[:, 1] = 7.0
    res = GNAREdge(data, stages=0).fit()
    names = ", ".join("->".join(edge) for edge in data.columns[:2])
    for table in res.test_normality, res.test_serial_correlation:
        with pytest.warns(InferenceWarning, match=names):
            assert table(edge="all").index.equals(data.columns[2:])
    with pytest.raises(EstimationError, match="constant"):
        res.test_normality(edge=data.columns[1])
    assert "14 of 16" in str(res.diagnostic_summary())


def test_shapiro_wilk_warns_beyond_its_range():
    values = np.random.default_rng(0).normal(size=(5_010, 2))
    with pytest.warns(InferenceWarning, match="jarque-bera"):
        GNAREdge(frame(values, ["ab", "bc"])).fit().test_normality()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_diagnostics_do_not_depend_on_the_units(complete, scale):
    scaled = GNAREdge(random_frame() * scale, lags=2).fit()
    for name in "test_normality", "test_serial_correlation", "test_cross_dependence":
        assert getattr(scaled, name)().statistic == pytest.approx(
            getattr(complete, name)().statistic
        )


def test_worst_edges_and_periods_equal_pandas(gappy):
    resid = gappy.resid
    for table, values in (gappy.worst_edges(None), resid), (gappy.worst_periods(None), resid.T):
        rmse = np.sqrt((values**2).mean()).dropna().sort_values(ascending=False)
        assert table.index.equals(rmse.index)
        values = values[rmse.index]
        assert_allclose(table["rmse"], rmse)
        assert_allclose(table["mean_resid"], values.mean())
        assert_allclose(table["ssr_share"], (values**2).sum() / gappy.ssr)
        assert_allclose(table["largest_resid"].abs(), values.abs().max())
    worst = gappy.worst_edges(1)
    assert resid.loc[worst["period"].item(), worst.index[0]] == worst["largest_resid"].item()
    worst = gappy.worst_periods(1)
    edge = tuple(worst["edge"].item().split("->"))
    assert resid.loc[worst.index[0], edge] == worst["largest_resid"].item()


def test_the_summary_holds_each_test(gappy):
    text = str(gappy.diagnostic_summary(4))
    dependence = gappy.test_cross_dependence()
    tests = [gappy.test_normality(), gappy.test_normality("jarque-bera"), dependence]
    for test in *tests, gappy.test_serial_correlation(4), dependence.shared_nodes:
        assert f"{test.statistic:.3f}" in text
    assert "->".join(gappy.worst_edges(1).index[0]) in text


def test_the_summary_gives_the_reason_for_a_test_that_cannot_run():
    text = " ".join(str(GNAREdge(random_frame(periods=3)).fit().diagnostic_summary()).split())
    assert text.count("not run") == 11
    assert "Shapiro-Wilk test needs at least 3 periods with a residual; there are 2" in text
    assert "nan" not in text


def test_node_names_stay_text_in_the_summary():
    data = frame(random_frame(edges=2).to_numpy(), [("<b>", "a_b"), ("a_b", "c")])
    summary = GNAREdge(data).fit().diagnostic_summary()
    assert "&lt;b&gt;" in summary.as_html()
    assert r"a\_b" in summary.as_latex()


def test_numbered_columns_are_summarised():
    data = random_frame()
    res = GNAREdge(data.to_numpy(), list(data.columns)).fit()
    assert "->".join(data.columns[res.worst_edges(1).index[0]]) in str(res.diagnostic_summary())


def test_a_test_survives_pickling(complete):
    test = complete.test_cross_dependence()
    assert pickle.loads(pickle.dumps(test)) == test


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (
            lambda r: r.test_normality("shapiro"),
            SpecificationError,
            "'shapiro-wilk', 'jarque-bera'",
        ),
        (lambda r: r.test_normality(edge="x->y"), DataError, "no edge 'x->y'"),
        (lambda r: r.test_serial_correlation(0), SpecificationError, "at least 1"),
        (lambda r: r.test_serial_correlation(2.5), InputTypeError, "integer"),
        (lambda r: r.test_serial_correlation(38), EstimationError, "39 periods.*there are 38"),
        (lambda r: r.acf(10**12, edge="all"), EstimationError, "fewer lags"),
        (lambda r: r.worst_edges(0), SpecificationError, "at least 1"),
        (lambda r: r.diagnostic_summary(-1), SpecificationError, "at least 1"),
    ],
)
def test_bad_arguments_are_refused(complete, call, error, words):
    with pytest.raises(error, match=words):
        call(complete)


def test_removed_data_are_named_as_the_cause():
    res = GNAREdge(random_frame()).fit()
    res.remove_data()
    for call in res.test_normality, res.worst_edges, res.diagnostic_summary:
        with pytest.raises(UnsupportedError, match="remove_data"):
            call()


def test_a_mean_that_effects_remove_is_printed_as_zero():
    df = random_frame()
    for options in {"time_effects": True}, {"edge_effects": True}:
        text = GNAREdge(df, **options).fit().diagnostic_summary().as_text()
        assert "e-1" not in text[text.index("Worst-fitted") :]
