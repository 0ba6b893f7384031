"""Each baseline against statsmodels or a slow, obvious version of itself."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.ar_model import ar_select_order

from gnaredge import GNAREdge, compare
from gnaredge.evaluation._autoregression import fit_restricted_var
from tests.dense import random_frame


def forecast(df, model, horizon=3, **options):
    """Return one model's forecasts of the last periods."""
    result = compare(df, models=[model], origins=1, horizon=horizon, **options)
    assert result.table.loc[model, "status"] == "ok"
    return result.forecasts.loc[model].to_numpy()


def status(df, model, **options):
    return compare(df, models=[model], origins=2, **options).table.loc[model, "status"]


@pytest.mark.parametrize("lags", [1, 3, [1, 4]])
def test_ar_equals_autoreg(lags):
    df = random_frame()
    expected = [AutoReg(x, lags, trend="n").fit().forecast(3) for x in df.to_numpy()[:-3].T]
    assert_allclose(forecast(df, "ar", lags=lags), np.transpose(expected), atol=1e-10)


def test_ar_undoes_the_transform():
    df = np.exp(random_frame().cumsum() / 10)
    logs = np.log(df.to_numpy()[:-3])
    changes = [AutoReg(x, 2, trend="n").fit().forecast(3) for x in np.diff(logs, axis=0).T]
    expected = np.exp(logs[-1] + np.cumsum(changes, axis=1).T)
    assert_allclose(forecast(df, "ar", lags=2, transform=("log", "diff", "scale")), expected)


def test_ar_drops_and_fills_gaps_as_edge_alpha_does():
    df = random_frame(periods=80, missing=0.05)
    df.iloc[-4, 0] = np.nan
    expected = GNAREdge(df.iloc[:-3], None, 2, 0, alpha="edge").fit().forecast(3)
    assert_allclose(forecast(df, "ar", lags=2), expected, atol=1e-10)


def test_ar_gives_an_edge_with_few_values_the_naive_forecast_and_says_so():
    df = random_frame()
    df.iloc[:-7, 0] = np.nan
    result = compare(df, lags=3, models=["ar"], origins=1)
    assert result.forecasts.loc["ar"].iloc[0, 0] == df.iloc[-2, 0]
    assert "ar warned: Edges with too many gaps" in str(result.summary())


def test_ar_bic_equals_ar_select_order():
    df, expected, orders = random_frame(periods=60), [], set()
    for x in df.to_numpy()[:-3].T:
        lags = ar_select_order(x, 4, "bic", trend="n").ar_lags
        orders.add(len(lags or ()))
        expected.append(AutoReg(x, lags, trend="n").fit().forecast(3) if lags else np.zeros(3))
    assert len(orders) > 1
    assert_allclose(forecast(df, "ar-bic", lags=4), np.transpose(expected), atol=1e-10)


def test_naive_forecasts_repeat_the_last_value_observed():
    df = random_frame()
    df.iloc[-6, 0] = df.iloc[-7, 1] = np.nan
    train = df.iloc[:-5]
    assert_array_equal(forecast(df, "naive", 5), np.tile(train.ffill().iloc[-1], (5, 1)))
    cycle = train.groupby(np.arange(len(train)) % 3).ffill().to_numpy()[-3:]
    assert_array_equal(forecast(df, "seasonal-naive", 5, period=3), cycle[[0, 1, 2, 0, 1]])
    assert_array_equal(forecast(df, "seasonal-naive", 1)[0], df.iloc[-13])


def test_var_equals_statsmodels_whatever_the_edges_sizes():
    df = random_frame(edges=5, periods=60).cumsum()
    changes = np.diff(df.to_numpy()[:-3], axis=0)
    expected = df.to_numpy()[-4] + VAR(changes).fit(2, trend="n").forecast(changes, 3).cumsum(0)
    sizes = np.array([1e-6, 1, 1e3, 1e10, 1])
    assert_allclose(forecast(df * sizes, "var", lags=2, transform="diff") / sizes, expected)


@pytest.mark.parametrize("model", ["ar", "ar-bic", "var", "restricted-var", "hlag"])
@pytest.mark.parametrize("transform", [None, ("diff", "scale")])
def test_a_constant_edge_is_forecast_as_constant(model, transform):
    df = random_frame(edges=5, periods=60)
    df.iloc[:, 2] = 7.0
    assert_allclose(forecast(df, model, lags=2, transform=transform)[:, 2], 7.0)


def test_restricted_var_drops_the_weakest_term_until_all_are_significant():
    values = random_frame(edges=7, periods=70).to_numpy()
    x, expected = np.hstack([values[1:-1], values[:-2]]), np.zeros((14, 7))
    for equation, y in enumerate(values[2:].T):
        kept = list(range(14))
        while kept and np.abs((fit := sm.OLS(y, x[:, kept]).fit()).tvalues).min() < 2:
            kept.pop(np.abs(fit.tvalues).argmin())
        expected[kept, equation] = fit.params[: len(kept)]
    assert 0 < np.count_nonzero(expected) < expected.size / 2
    assert_allclose(fit_restricted_var(values.T, 2).reshape(14, 7), expected, atol=1e-10)


def test_a_baseline_that_cannot_be_fitted_gives_its_reason():
    df = random_frame()
    assert "48 coefficients and only 35 observations" in status(df, "var", lags=3)
    assert "48 coefficients" in status(df, "restricted-var", lags=3)
    assert "20 coefficients and only 18" in status(df, "ar", lags=20)
    assert "takes 10 observations" in status(df.iloc[:10], "hlag")
    assert "period=" in status(df.reset_index(drop=True), "seasonal-naive")
    assert "whole season" in status(df.iloc[:10], "seasonal-naive")
    assert "two edges" in status(df.iloc[:, :1], "var", stages=0)
    assert "the limit is" in status(random_frame(nodes=50, edges=2300, periods=15), "hlag")
    df.iloc[:, 1] = df.iloc[:, 0]
    assert "collinear" in status(df, "restricted-var")


def test_a_var_interpolates_gaps_from_its_training_periods_alone():
    df = random_frame(edges=4, missing=0.1)
    df.iloc[-2, 0], df.iloc[-1] = np.nan, 100.0
    train = df.iloc[:-1].interpolate(limit_direction="both").to_numpy()
    result = compare(df, lags=2, models=["var"], origins=1)
    expected = VAR(train).fit(2, trend="n").forecast(train, 1)
    assert_allclose(result.forecasts.loc["var"], expected)
    assert "interpolated" in str(result.summary())
