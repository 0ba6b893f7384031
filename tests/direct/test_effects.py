"""Holidays, covariates and means in the direct model, and so in auto and compare."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import Exog, GNAREdge, GNAREdgeDirect
from gnaredge.errors import DataError, DataWarning, UnsupportedError
from tests.forecast.panels import autoregressive
from tests.forecast.test_forecaster import reopened

PAIRS = pd.MultiIndex.from_product([range(12), range(12, 24)], names=["source", "target"])
DAYS = pd.date_range("2021-01-04", periods=224, name="date")
HOLIDAYS = DAYS[[15, 44, 70, 102, 128, 150, 183, 206, 218]]
RNG = np.random.default_rng(0)
SIZES = np.exp(RNG.normal(0, 1.2, len(PAIRS)))


def counts(rates, index=DAYS, seed=1):
    rates = pd.DataFrame(rates, index, PAIRS)
    return rates, 0 * rates + np.random.default_rng(seed).poisson(rates)


def week(holiday=1.0, index=DAYS):
    shape = np.where(index.normalize().isin(HOLIDAYS), holiday, 1.0)
    return np.outer(np.where(index.day_of_week < 5, shape, 0.3), SIZES)


def total(fit, steps, exog=None):
    return fit.forecast(steps, exog, point="mean").sum(axis=1)


def direct(df, **options):
    return GNAREdgeDirect(df, horizon=3, **options).fit()


def test_means_add_up_to_each_weekdays_total():
    rates, data = counts(week() / 3)
    fit, truth = GNAREdgeDirect(data[:-7]).fit(), rates[-7:].sum(axis=1)
    assert (fit.forecast(7).sum(axis=1) / truth).max() > 1.2
    assert_allclose(total(fit, 7), truth, rtol=0.12)
    lower, upper = fit.get_forecast(7, point="mean").total().conf_int(0.2)
    assert ((lower["network"] < truth) & (truth < upper["network"])).all()


def test_means_of_skewed_data_rise_and_a_rule_stays_itself():
    data = pd.DataFrame(np.random.default_rng(2).lognormal(-0.5, 1, (224, 144)), DAYS, PAIRS)
    model = GNAREdgeDirect(data, horizon=1)
    median, mean = (model.fit().forecast(point=p).mean(axis=None) for p in ("median", "mean"))
    assert abs(mean - 1) < 0.04 < 1 - median
    assert_allclose(model.fix({}).forecast(point="mean"), data[-1:])


@pytest.mark.parametrize("effect", [0.05, 0.3, 1.0, 1.6])
def test_a_holidays_effect_is_learnt_and_spoils_no_later_day(effect):
    rates, data = counts(5 * week(effect))
    for end in 211, 218, 219:
        fit = GNAREdgeDirect(data[:end], horizon=5, holidays=HOLIDAYS).fit()
        truth = rates[end:][:5].sum(axis=1)
        assert_allclose(total(fit, 5), truth, atol=0.05 * 5 * SIZES.sum())


def test_before_any_holiday_one_is_a_sunday_with_a_wider_interval():
    rates, data = counts(5 * week())
    fit = direct(data[:-7], holidays=DAYS[[-6]])
    totals = fit.get_forecast(2, point="mean").total()
    assert_allclose(totals.predicted_mean.iloc[1], rates.iloc[-1].sum(), rtol=0.1)
    assert totals.se_mean.iloc[1].item() > 3 * totals.se_mean.iloc[0].item()


def test_hours_and_signed_data_have_holidays_too():
    hours = pd.date_range(DAYS[90], DAYS[219], freq="6h", tz="America/Chicago")
    rates = 5 * week(0.5, hours.tz_localize(None)) * np.resize([0.5, 1, 2, 1], len(hours))[:, None]
    rates, data = counts(rates, hours)
    fit = GNAREdgeDirect(data[:-5], horizon=4, holidays=HOLIDAYS).fit()
    assert_allclose(total(fit, 4), rates[-5:-1].sum(axis=1), rtol=0.2)
    signed = pd.DataFrame(RNG.normal(size=(224, 144)), DAYS, PAIRS)
    signed.loc[HOLIDAYS] += 3
    found = direct(signed[:217], holidays=HOLIDAYS).forecast(3).mean(axis=1)
    assert_allclose(found, [0, 3, 0], atol=0.25)


@pytest.mark.parametrize("rule", ["W", "MS"])
def test_in_weeks_and_months_a_holiday_is_a_working_day_less(rule):
    days = pd.date_range("2012-01-02", "2020-05-31")
    off = days[np.random.default_rng(0).random(len(days)) < 0.07]
    worked = pd.Series((days.day_of_week < 5) & ~days.isin(off), days).resample(rule).sum()[-90:]
    rates, data = counts(np.outer(worked, 50 * SIZES), worked.index)
    told, untold = (direct(data[:-12], **o).update(data) for o in ({"holidays": off}, {}))
    errors = [(fit.fittedvalues - rates)[-12:].abs().sum().sum() for fit in (told, untold)]
    assert errors[0] < 0.6 * errors[1]


FLOWS = autoregressive(periods=64, sd=1.0)
PRICE = pd.Series(RNG.normal(20, 2, 64), FLOWS.index, name="price")
SEATS = pd.DataFrame(RNG.normal(size=FLOWS.shape), FLOWS.index, FLOWS.columns)
WEATHER = pd.DataFrame(RNG.normal(size=(64, 6)), FLOWS.index, list("ABCDEF"))
UNEQUAL = np.exp(RNG.normal(0, 1.5, 30))
CASES = {
    "in proportion": (PRICE, lambda: FLOWS.mul(2 - 0.05 * PRICE, axis=0) * UNEQUAL),
    "by edge": ({"seats": SEATS * UNEQUAL}, lambda: (FLOWS + 8 * SEATS) * UNEQUAL),
    "signed, in scales": (PRICE.to_frame(), lambda: FLOWS.add(4 * PRICE - 180, axis=0) * UNEQUAL),
    "by node, lagged": (
        {"weather": Exog(WEATHER, by="target", lags=[1])},
        lambda: FLOWS + 8 * WEATHER.shift(fill_value=0)[FLOWS.columns.get_level_values(1)].values,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_covariates_of_every_form_leave_little_but_the_noise(case):
    exog, data = CASES[case][0], CASES[case][1]()
    fit = gnaredge.auto(data[:-4], horizon=4, exog=exog)
    sizes = 1.0 if "node" in case else UNEQUAL
    errors = (reopened(fit).forecast(4, exog) - data[-4:]) / sizes
    assert np.sqrt((errors**2).mean(axis=None)) < 1.6  # The noise alone gives 1.1, and no exog 8.
    assert np.sqrt(((fit.fits[0].resid / sizes) ** 2).mean(axis=None)) < 1.6
    scope = {"df": data[:-4], "steps": 4, "exog": exog}
    exec(fit.code, scope)
    assert_frame_equal(scope["forecast"], fit.forecast(4, exog))
    with pytest.raises(DataError, match="needs values"):
        fit.forecast(2)


def test_covariates_follow_updates_late_cells_known_values_and_news():
    data = CASES["in proportion"][1]()
    ragged = data[:-4].copy()
    ragged.iloc[-2:, :5] = np.nan
    fit = direct(ragged, exog=PRICE[:-4])
    future = PRICE[-4:].to_numpy()
    assert_allclose(fit.nowcast(), data[-6:-4], rtol=0.05)
    known = fit.get_forecast(4, future, given={"edges": data[-4:-3].iloc[:, :9]})
    assert_allclose(known.predicted_mean, data[-4:], rtol=0.05)
    for refit in False, True:
        new = fit.update(data[:-1], refit, exog=future[:3])
        applied = fit.apply(data[:-1], refit, exog=PRICE)
        assert_frame_equal(new.forecast(1, future[3:]), applied.forecast(1, PRICE))
    assert_frame_equal(new.forecast(1, PRICE), direct(data[:-1], exog=PRICE).forecast(1, PRICE))
    assert_allclose(new.news(fit, 1, future[3:]).before, fit.forecast(4, future).iloc[-1].sum())
    assert "One unit of price" in str(fit.summary())
    assert "no effect" in str(direct(data, exog={"size": data.mean()}).summary())


def test_covariates_without_labels_follow_the_rows_as_given():
    data = CASES["in proportion"][1]()[:-1]
    fit = gnaredge.auto(data, horizon=1, exog=PRICE)
    backwards = data[::-1], {"price": PRICE[-2::-1].to_numpy()}
    for other in (
        gnaredge.auto(backwards[0], horizon=1, exog=backwards[1]),
        fit.apply(backwards[0], exog=backwards[1]),
    ):
        assert_allclose(other.forecast(1, PRICE), fit.forecast(1, PRICE))


def test_effects_and_means_ignore_the_unit_the_order_and_empty_columns():
    data, rain = counts(5 * week(0.4))[1][:217], pd.Series(RNG.random(224), DAYS, name="rain")
    other = 1000 * data.iloc[:, ::-1]
    other[99, 98] = np.nan
    one = direct(data, holidays=HOLIDAYS, exog=rain).forecast(3, rain, point="mean")
    fit = reopened(direct(other, holidays=HOLIDAYS, exog=7 * rain + 3))
    with pytest.warns(DataWarning, match="ended"):
        two = fit.forecast(3, 7 * rain + 3, point="mean")
    assert_allclose(two[data.columns] / 1000, one, rtol=1e-6, atol=1e-9)


def test_compare_gives_auto_the_holidays_and_the_covariates():
    data = CASES["in proportion"][1]()
    scores = gnaredge.compare(data, exog=PRICE, trend="c", models=["auto", "naive"], origins=2)
    assert scores.table.loc["auto", "rmse"] < 0.3 * scores.table.loc["naive", "rmse"]
    data = counts(5 * week(0.3))[1][:219]
    rmse = [
        gnaredge.compare(data, models="auto", origins=1, holidays=days).table.loc["auto", "rmse"]
        for days in (HOLIDAYS, None)
    ]
    assert rmse[0] < 0.5 * rmse[1]
    with pytest.raises(gnaredge.SpecificationError, match="Only 'auto'"):
        gnaredge.compare(data, models=["ar"], holidays=HOLIDAYS)


def test_a_calendar_gives_every_years_holidays_and_stays_as_it_was():
    calendar = pytest.importorskip("holidays").US()
    frame = GNAREdge(FLOWS, trend="c", workdays=calendar).to_frame()
    assert frame["workdays"].groupby(level=0).first()["2013-11-01"] == 21 - 2
    assert not calendar
    assert dt.date(2021, 7, 5) in calendar


@pytest.mark.parametrize(
    "make", [direct, lambda df, holidays: GNAREdge(df, workdays=holidays).fit()]
)
def test_holidays_that_end_before_the_forecast_bring_a_warning(make):
    fit = make(FLOWS, holidays=[f"{year}-12-25" for year in range(2010, 2016)])
    fit.forecast("2015-12")
    with pytest.warns(DataWarning, match="holidays end on 2015-12-25"):
        fit.forecast("2016-01")


def test_dask_and_undated_periods_are_refused():
    with pytest.raises(DataError, match="plain numbers"):
        direct(FLOWS.reset_index(drop=True), holidays=HOLIDAYS)
    array = pytest.importorskip("dask.array").from_array(FLOWS.to_numpy())
    with pytest.raises(UnsupportedError, match="On Dask"):
        GNAREdgeDirect(array, list(FLOWS.columns), exog=PRICE)


def test_autos_summary_prints_in_cp1252():
    data = autoregressive(a=np.linspace(-0.3, 0.9, 30))
    text = str(gnaredge.auto(data, horizon=2).summary())
    assert "each edge's" in " ".join(text.split())
    print(text, file=io.TextIOWrapper(io.BytesIO(), "cp1252"))
