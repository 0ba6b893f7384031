"""The direct model: its terms, its estimates, what each origin knows, and its file."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import gnaredge
from gnaredge import GNAREdgeDirect
from gnaredge.errors import DataWarning, SpecificationError
from tests.dense import random_frame

DF = 50 + random_frame().cumsum()


def frame(values, freq="M"):
    columns = pd.MultiIndex.from_arrays(divmod(np.arange(values.shape[1]), 20))
    return pd.DataFrame(values, pd.period_range("2000-01", periods=len(values), freq=freq), columns)


def autoregression(alpha, periods=80, edges=300):
    values = np.random.default_rng(0).normal(size=(periods, edges))
    for t in range(1, periods):
        values[t] += alpha * values[t - 1]
    return frame(values)


def smoothed(df, half_life):
    return df.ewm(halflife=half_life).mean().iloc[-1]


def outflow_term(df):
    others = df.T.groupby(level=0).transform("sum").T - df
    share = smoothed(df, 6) / (smoothed(others, 6) + 0.05 * smoothed(df, 6))
    return (others.iloc[-2] - others.iloc[-1]) * share


def yearly_changes(df):
    return pd.DataFrame([df.iloc[-12 * k] - df.iloc[-12 * k - 1] for k in (1, 2, 3)])


TERMS = {
    "own.L2": lambda df: df.iloc[-3] - df.iloc[-1],
    "own.median": lambda df: df.tail(5).median() - df.iloc[-1],
    "own.mean8": lambda df: smoothed(df, 8) - df.iloc[-1],
    "own.trend": lambda df: smoothed(df.diff(), 6),
    "own.reversion": lambda df: (
        smoothed(df.diff() ** 2, 64)
        / (2 * df.ewm(halflife=64).var(bias=True).iloc[-1])
        * (smoothed(df, 64) - df.iloc[-1])
    ),
    "season12.last": lambda df: df.iloc[-12] - df.iloc[-1],
    "season12.change": lambda df: np.average(yearly_changes(df), 0, [1, 0.98, 0.98**2]),
    "out_source.L1": outflow_term,
}


@pytest.mark.parametrize("name", TERMS)
def test_each_term_is_what_pandas_computes(name):
    forecast = GNAREdgeDirect(DF).fix({name: 0.5}).forecast().iloc[0]
    assert_allclose(forecast, DF.iloc[-1] + 0.5 * TERMS[name](DF))


def test_the_seasonal_rule_repeats_the_last_season_past_the_horizon():
    forecast = GNAREdgeDirect(DF, horizon=5).fix({"season12.last": 1}).forecast(24)
    assert_allclose(forecast, np.tile(DF.iloc[-12:], (2, 1)))


def test_forecasts_and_their_errors_approach_those_of_a_true_autoregression():
    df, steps = autoregression(0.7), np.arange(1, 7)
    prediction = GNAREdgeDirect(df, horizon=4).fit().get_forecast(6, method="gaussian")
    truth = np.outer(0.7**steps, df.iloc[-1])
    deviations = np.sqrt((1 - 0.49**steps) / 0.51)
    added = np.mean((prediction.predicted_mean.to_numpy() - truth) ** 2, axis=1)
    assert np.sqrt(1 + added / deviations**2).max() < 1.04
    # A scale from a few changes is itself noisy, which the standard errors must allow for.
    assert_allclose(prediction.se_mean.mean(axis=1)[:4], deviations[:4], rtol=0.12)
    assert prediction.se_mean.mean(axis=1).is_monotonic_increasing


def test_a_random_walk_has_no_more_significant_terms_than_chance_gives():
    res = GNAREdgeDirect(autoregression(1.0), horizon=3).fit()
    assert 0.5 < res.tvalues.std() < 1.3
    assert (res.accuracy["model"] / res.accuracy["naive"]).between(0.99, 1.03).all()


def test_earlier_forecasts_are_those_of_a_fit_to_the_earlier_periods():
    df = DF.copy()
    df.iloc[15:35, 0] = 0.0  # Dormant for a while.
    df.iloc[[30, 37], 1] *= 100  # A lone spike, until the second comes.
    fitted = GNAREdgeDirect(df, horizon=2).fit().fittedvalues
    for end in 20, 33, 39:
        earlier = GNAREdgeDirect(df.iloc[:end], horizon=2).fit().forecast()
        assert_frame_equal(fitted.loc[earlier.index], earlier, rtol=1e-8)


def test_earlier_forecasts_stop_at_five_times_the_largest_value_before_them():
    df = frame(np.arange(1.0, 13)[:, None] ** 2)
    fitted = GNAREdgeDirect(df).fix({"own.L1": -1000}).fittedvalues
    assert_allclose(fitted.iloc[1:], 5 * df.iloc[1:-1])


@pytest.mark.slow
def test_six_years_of_a_boom_do_not_leave_it_far_behind_the_naive_rule(shared):
    pytest.importorskip("pyarrow")
    long = pd.read_parquet(shared / "panels/trade.parquet")
    df = long.pivot(index="time", columns=["source", "target"], values="value").loc[1990:1997]
    past, later = df.iloc[:6], df.iloc[6:].to_numpy()
    ours, naive = (
        (np.sqrt(((forecast - later) ** 2).mean()) / past.diff().abs().mean()).clip(upper=10).mean()
        for forecast in (GNAREdgeDirect(past).fit().forecast(2), past.iloc[[-1, -1]])
    )
    assert ours < 1.05 * naive


def test_hours_get_a_weekly_season_too():
    rng = np.random.default_rng(0)
    means = np.tile(rng.uniform(10, 50, (168, 20)), (4, 1))
    df = frame(means + rng.normal(size=means.shape), "h")
    forecast = GNAREdgeDirect(df.iloc[:-2], horizon=2).fit().forecast(2)
    assert np.sqrt(np.mean((forecast.to_numpy() - means[-2:]) ** 2)) < 1


def test_intermittent_edges_get_most_of_their_mean_and_not_their_median_of_zero():
    df = frame(np.random.default_rng(0).poisson(0.15, (60, 400)))
    assert 0.11 < GNAREdgeDirect(df, horizon=1).fit().forecast().mean(axis=None) < 0.17


@pytest.mark.parametrize("period", [0, 28, 38])
def test_one_old_outlier_hardly_moves_a_forecast(period):
    spoilt = DF.copy()
    spoilt.iloc[period, 0] *= 1000
    before, after = (gnaredge.auto(df).forecast(3) for df in (DF, spoilt))
    assert_allclose(after, before, atol=1.0)


def test_dormant_edges_stay_at_zero_and_ended_ones_are_left_out():
    df = DF.copy()
    df.iloc[15:, 0], df.iloc[15:, 1] = 0.0, np.nan
    res = GNAREdgeDirect(df).fit()
    with pytest.warns(DataWarning, match="ended"):
        forecast = res.forecast(14)
    assert (forecast.iloc[:, 0] == 0).all()
    assert forecast.isna().all().tolist() == [edge == 1 for edge in range(16)]
    assert np.isfinite(res.forecast(14, ended="forecast")).all(axis=None)


def test_append_keeps_the_coefficients_unless_it_refits_and_takes_new_edges():
    res = GNAREdgeDirect(DF.iloc[:-3], horizon=2).fit()
    assert_series_equal(res.append(DF.iloc[-3:]).params, res.params)
    whole = GNAREdgeDirect(DF, horizon=2).fit()
    assert_frame_equal(res.append(DF.iloc[-3:], refit=True).forecast(2), whole.forecast(2))
    naive = GNAREdgeDirect(DF.iloc[:-3, :-1]).fix({}).append(DF.iloc[-3:], refit=True)
    assert_allclose(naive.forecast().iloc[0], DF.iloc[-1])


def test_a_saved_or_pickled_fit_has_the_same_forecasts_and_summary():
    res, file = GNAREdgeDirect(random_frame(missing=0.1), horizon=3).fit(), io.BytesIO()
    res.save(file)
    for copy in gnaredge.load(file), pickle.loads(pickle.dumps(res)):
        ours, theirs = (r.get_forecast(5).total().summary_frame() for r in (res, copy))
        assert_frame_equal(theirs, ours)
        assert str(copy.summary(horizon=3)) == str(res.summary(horizon=3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GNAREdgeDirect(DF, horizon=0), "horizon must be"),
        (lambda: GNAREdgeDirect(DF, horizon=10**6), "horizon must be"),
        (lambda: GNAREdgeDirect(DF).fix({"own.L9": 1}), "own.L1"),
        (lambda: GNAREdgeDirect(DF).fix({"own.L1": np.nan}), "must be a number"),
        (lambda: GNAREdgeDirect(DF).fix({}).get_forecast(method="t"), "method"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(SpecificationError, match=message):
        call()


def awkward_panel(seed):
    """Edges that trend, break, begin late, end, and are often zero or missing."""
    rng = np.random.default_rng(seed)
    shape = periods, edges = rng.integers(6, 50), rng.integers(2, 45)
    time = np.arange(periods)[:, None]
    logs = rng.normal(3, 3, edges) + time * rng.normal(0, 0.05, edges) + rng.normal(0, 0.2, shape)
    values = np.exp(logs + (time > rng.integers(periods)) * rng.normal(0, 2))
    values *= rng.random(shape) < rng.choice([0.2, 1, 1], edges)
    values *= rng.choice([1, -1], edges) if seed % 4 == 3 else 1
    begin, end = (rng.integers(periods, size=edges) * (rng.random(edges) < 0.2) for _ in range(2))
    values[(time < begin) | (time >= periods - end) | (rng.random(shape) < 0.05)] = np.nan
    values[:, 0] = 1 + rng.random(periods)
    return frame(values, rng.choice(["Y", "Q", "M", "D"]))


@pytest.mark.filterwarnings("ignore::gnaredge.DataWarning")
@pytest.mark.parametrize("fit", [gnaredge.auto, lambda df: GNAREdgeDirect(df).fit()])
@pytest.mark.parametrize("seed", range(8))
def test_forecasts_are_finite_ordered_additive_and_follow_the_unit(fit, seed):
    df = awkward_panel(seed)
    prediction, scaled = (fit(unit * df).get_forecast(7) for unit in (1, 1e-5))
    mean, live = prediction.predicted_mean, df.tail(4).notna().any()
    assert (mean.loc[:, live].abs() <= 5 * df.abs().max()[live]).all(axis=None)
    totals = prediction.total("outflow")
    assert_allclose(totals.predicted_mean, mean.T.groupby(level=0).sum(min_count=1).T)
    for ours, theirs in (prediction, scaled), (totals, scaled.total("outflow")):
        (low, high), (lower, upper) = ours.conf_int(0.2), ours.conf_int(0.05)
        ladder = np.array([lower, low, ours.predicted_mean, high, upper])
        ladder = ladder[:, ours.predicted_mean.notna()]
        assert np.isfinite(ladder).all()
        assert (np.diff(ladder, axis=0) >= 0).all()
        assert ladder.min() >= 0 or (df < 0).any(axis=None)
        assert_allclose(1e5 * theirs.summary_frame(), ours.summary_frame(), rtol=1e-5, atol=1e-7)


def test_the_tests_of_residuals_are_those_of_scipy_and_statsmodels():
    res, edge = GNAREdgeDirect(DF, horizon=1).fit(), DF.columns[2]
    for chosen, series in (None, res.resid.mean(axis=1)), (edge, res.resid[edge]):
        errors = series.dropna()
        assert res.test_normality(edge=chosen).pvalue == pytest.approx(stats.shapiro(errors).pvalue)
        expected = acorr_ljungbox(errors, [4]).at[4, "lb_pvalue"]
        assert res.test_serial_correlation(4, edge=chosen).pvalue == pytest.approx(expected)
        assert_allclose(res.acf(3, edge=chosen), acf(errors, nlags=3))
    assert res.test_serial_correlation(4, edge="all")["pvalue"].iloc[2] == pytest.approx(expected)
    with pytest.raises(AttributeError, match=r"test_normality.*fit GNAREdge"):
        res.diagnostic_summary()


def test_a_date_within_the_sample_is_pointed_to_a_member_that_exists():
    df = autoregression(0.5, edges=20)
    res = GNAREdgeDirect(df, horizon=1).fit()
    with pytest.raises(SpecificationError, match="Give a later date"):
        res.forecast(df.index[-2])
    assert df.index[-2] in res.fittedvalues.index
