"""Each baseline against statsmodels or a slow, obvious version of itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.ar_model import ar_select_order

from gnaredge import GNAREdge, compare
from gnaredge.evaluation._autoregression import fit_restricted_var, lagged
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


@pytest.mark.parametrize("n_terms", [0, 3])
def test_restricted_var_drops_the_weakest_slope_until_all_are_significant(n_terms):
    values, terms = (
        random_frame(edges=7, periods=70).to_numpy(),
        np.vander(np.arange(68.0), n_terms),
    )
    x, expected = np.hstack([values[1:-1], values[:-2]]), np.zeros((14, 7))
    for equation, y in enumerate(values[2:].T):
        kept = list(range(14))
        while kept:
            fit = sm.OLS(y, np.hstack([x[:, kept], terms])).fit()
            if (t := np.abs(fit.tvalues[: len(kept)])).min() >= 2:
                break
            kept.pop(t.argmin())
        expected[kept, equation] = fit.params[: len(kept)]
    assert 0 < np.count_nonzero(expected) < expected.size / 2
    found = fit_restricted_var(*lagged(values.T, 2), terms)
    assert_allclose(found.reshape(14, 7), expected, atol=1e-10)


def seasonal_frame(edges=4, periods=100):
    """Edges with their own level, slope and season."""
    df, rng = random_frame(edges=edges, periods=periods), np.random.default_rng(1)
    t = np.arange(periods)
    return df + 20 + 3 * rng.normal(size=(12, edges))[t % 12] + np.outer(t, rng.random(edges)) / 9


@pytest.mark.parametrize("seasonal", [False, True])
@pytest.mark.parametrize("trend", ["n", "c", "t", "ct", "ctt"])
def test_the_baselines_equal_statsmodels_with_the_same_deterministic_terms(trend, seasonal):
    df, terms = seasonal_frame(), {"trend": trend, "seasonal": seasonal}
    train, own = df.to_numpy()[:-3], terms | {"period": 12}
    later = None
    if trend == "ctt":  # The oldest supported AutoReg takes the square only as exog.
        square = np.arange(1.0, 101)[:, None] ** 2
        own, later = own | {"trend": "ct", "exog": square[:-3]}, square[-3:]
    expected = [AutoReg(x, 2, **own).fit().forecast(3, later) for x in train.T]
    assert_allclose(forecast(df, "ar", lags=2, **terms), np.transpose(expected), atol=1e-8, rtol=0)

    orders = [ar_select_order(x, 3, "bic", **own).ar_lags for x in train.T]
    fits = [AutoReg(x, lags, **own).fit() for x, lags in zip(train.T, orders, strict=True)]
    expected = np.transpose([fit.forecast(3, later) for fit in fits])
    assert_allclose(forecast(df, "ar-bic", lags=3, **terms), expected, atol=1e-8, rtol=0)

    # VAR has no seasons and no trend without a constant, so it gets them as exog.
    dummies = np.eye(12)[np.arange(100) % 12, "c" in trend : 12 * seasonal]
    exog = np.hstack([dummies, np.arange(1.0, 101)[:, None][:, : int(trend == "t")]])
    past, future = (exog[:-3], exog[-3:]) if exog.size else (None, None)
    var = VAR(train, past).fit(2, trend="n" if trend == "t" else trend)
    expected = var.forecast(train, 3, future)
    assert_allclose(forecast(df, "var", lags=2, **terms), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("effects", [{"edge_effects": True}, {"time_effects": True}])
def test_effects_give_a_constant_and_working_days_are_differenced_with_the_response(effects):
    df = seasonal_frame()
    months = pd.period_range(df.index[0], periods=101, freq="M").start_time.to_numpy("M8[D]")
    days = np.diff(np.busday_count(months[:-1], months[1:]))[:, None]
    changes = np.diff(df.to_numpy()[:-3], axis=0).T
    fits = [AutoReg(x, 1, trend="c", exog=days[:-3]).fit() for x in changes]
    steps = np.transpose([fit.forecast(3, exog=days[-3:]) for fit in fits])
    found = forecast(df, "ar", transform="diff", workdays=True, **effects)
    assert_allclose(found, df.to_numpy()[-4] + steps.cumsum(axis=0), atol=1e-8, rtol=0)


@pytest.mark.parametrize("model", ["ar", "ar-bic", "var", "restricted-var", "hlag"])
def test_a_baseline_follows_each_edges_own_terms_whatever_its_unit(model):
    df, terms = random_frame(edges=4, periods=100), {"trend": "ct", "seasonal": True}
    added, sizes = seasonal_frame() - df, np.array([1e-9, 1, 1e3, 1e12])
    found = forecast((df + added) * sizes, model, stages=0, **terms) / sizes
    assert_allclose(found - added[-3:], forecast(df, model, stages=0, **terms), atol=1e-4)


def test_ar_with_terms_drops_the_rows_of_gaps_and_fills_the_last_ones():
    df = seasonal_frame()
    df.iloc[[10, 30, 31, -4], 0] = np.nan
    x, t = df.iloc[:-3, 0].to_numpy(), np.arange(97)
    b = sm.OLS(x[1:], np.column_stack([t[1:] ** 0, t[1:], x[:-1]]), missing="drop").fit().params
    expected = b @ [1, 97, b @ [1, 96, x[95]]]
    assert forecast(df, "ar", trend="ct")[0, 0] == pytest.approx(expected, abs=1e-8)


def test_ar_with_seasons_stays_near_edges_that_lack_a_season_or_are_short_or_constant():
    df = random_frame(edges=5, periods=100) + 1000
    df.iloc[1::12, 0], df.iloc[:-18, 1], df.iloc[:, 2] = np.nan, np.nan, 1000.0
    found = forecast(df, "ar", trend="c", seasonal=True)
    assert np.abs(found - 1000).max() < 5
    assert_array_equal(found[:, 1], df.iloc[-4, 1])
    assert_allclose(found[:, 2], 1000)
    assert "13 coefficients and only 12" in status(df.iloc[:15, 3:], "ar", seasonal=True)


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
