"""Seasons follow the dates, and integers that spell dates follow the calendar."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnaredge
from gnaredge import GNAREdge
from gnaredge._data.seasons import season_lengths, season_positions, working_days
from gnaredge._data.timeline import regularize
from gnaredge.errors import DataError, DataWarning

DAYS_OFF = ["2024-01-15", "2024-02-19", "2024-03-29", "2024-04-01", "2024-05-27", "2024-06-19"]
OPEN_DAYS = pd.offsets.CustomBusinessDay(holidays=DAYS_OFF)
OPEN_HOURS = pd.offsets.CustomBusinessHour(holidays=DAYS_OFF)


def hours(start, end, freq="h", tz="Europe/London"):
    return pd.date_range(start, end, freq=freq, tz=tz)


def week(index):
    return np.minimum(index.isocalendar().week.to_numpy(int), 52)


CALENDARS = {
    "spring": (hours("2024-03-20 05:00", "2024-04-03"), 24, lambda i: i.hour),
    "autumn": (hours("2024-10-15", "2024-10-28"), 24, lambda i: i.hour),
    "half hours": (
        hours("2024-04-01", "2024-04-09", "30min", "Australia/Lord_Howe"),
        48,
        lambda i: 2 * i.hour + i.minute // 30,
    ),
    "week of hours": (
        hours("2024-03-01", "2024-04-09"),
        168,
        lambda i: 24 * i.day_of_week + i.hour,
    ),
    "holidays": (
        pd.date_range("2024-01-03", "2024-06-28", freq=OPEN_DAYS),
        5,
        lambda i: i.day_of_week,
    ),
    "office hours": (
        pd.date_range("2024-01-03 11:00", "2024-02-22", freq=OPEN_HOURS),
        40,
        lambda i: 8 * i.day_of_week + i.hour,
    ),
    "mondays": (pd.date_range("2014-03-03", "2021-03-01", freq="W-MON"), 52, week),
    "weeks": (
        pd.period_range("2014-03-03", "2021-03-01", freq="W"),
        52,
        lambda i: week(i.end_time),
    ),
    "leap years": (
        pd.date_range("2019-01-05", "2021-03-10"),
        365,
        lambda i: [
            pd.Timestamp(2001, d.month, min(d.day, 28) if d.month == 2 else d.day) for d in i
        ],
    ),
    "months": (pd.date_range("2010-04-01", periods=90, freq="MS"), 12, lambda i: i.month),
    "no cycle": (hours("2024-03-28", "2024-04-03"), 5, lambda i: np.arange(len(i)) % 5),
}


def panel(index, signal=0.0, sd=1.0):
    noise = np.random.default_rng(0).normal(size=(len(index), 4))
    return pd.DataFrame(sd * noise + np.c_[signal], index, ["a->b", "b->c", "c->a", "a->c"])


@pytest.mark.parametrize(("index", "period", "place"), CALENDARS.values(), ids=list(CALENDARS))
def test_places_in_the_season_are_those_of_the_dates(index, period, place):
    found = season_positions(regularize(index[:-30])[0], period, steps=30)
    assert_array_equal(pd.factorize(found)[0], pd.factorize(pd.Index(place(index)))[0])
    assert list(found[:3]) == [0, 1, 2]


@pytest.mark.parametrize("formula", [False, True])
@pytest.mark.parametrize("name", ["spring", "half hours", "holidays", "weeks"])
def test_a_pattern_by_date_is_forecast_on_its_dates(name, formula, tmp_path):
    index, period, place = CALENDARS[name]
    pattern = np.random.default_rng(1).normal(size=period)[pd.factorize(place(index))[0]]
    df = panel(index, pattern, sd=1e-4)
    if formula:
        table = df.iloc[:-40].rename_axis("t").unstack().rename("y").reset_index()
        table[["s", "d"]] = table["level_0"].str.split("->", expand=True)
        keys = {"time": "t", "source": "s", "target": "d"}
        if name == "holidays":  # A column states no calendar, so its holidays are gaps.
            with pytest.warns(DataWarning, match="skips"):
                res = GNAREdge.from_formula("y ~ own(1) + season()", table, **keys).fit()
            assert res.sigma2 < 1e-7
            return
        res = GNAREdge.from_formula("y ~ own(1) + season()", table, **keys).fit()
    else:
        res = GNAREdge(df.iloc[:-40], stages=0, seasonal=True).fit()
    res.save(tmp_path / "fit.gnar")
    for fit in res, gnaredge.load(tmp_path / "fit.gnar"):
        assert_allclose(fit.forecast(40), df.iloc[-40:], atol=1e-3)
        assert_allclose(fit.append(df.iloc[-40:-9]).forecast(9), df.iloc[-9:], atol=1e-3)
        assert_allclose(fit.apply(df.iloc[-20:-9]).forecast(9), df.iloc[-9:], atol=1e-3)


@pytest.mark.parametrize("name", ["keywords", "formula"])
def test_a_fit_of_the_first_release_still_counts_rows(name, tmp_path):
    """These files hold hours from 29 March to 2 April 2024 in London, over a change of clocks."""
    old = gnaredge.load(Path(__file__).parents[1] / "storage/counted_version1" / f"{name}.gnar")
    old.save(tmp_path / "again.gnar")
    rows, params = old.model.endog, old.params
    drift = params.get("const", 0) + params.get(f"s({len(rows) % 24 + 1},24)", 0)
    for fit in old, gnaredge.load(tmp_path / "again.gnar"):
        assert_allclose(fit.forecast().iloc[0], params["alpha.L1"] * rows[-1] + drift)


def test_hours_have_a_second_season_and_days_their_working_days():
    assert season_lengths(regularize(CALENDARS["spring"][0])[0]) == (24, 168)
    assert season_lengths(regularize(pd.RangeIndex(9))[0]) == ()
    months = regularize(pd.period_range("2024-01", periods=2, freq="M"))[0]
    assert list(working_days(months, 1, DAYS_OFF)) == [22, 20, 20]


@pytest.mark.parametrize(
    ("dates", "layout", "season"),
    [
        (pd.date_range("2023-01-01", "2023-05-03"), "%Y%m%d", 7),
        (pd.date_range("2023-04-01", "2023-05-03"), "%Y%m%d", 7),
        (pd.bdate_range("2023-01-02", "2023-05-03"), "%Y%m%d", 5),
        (pd.date_range("2020-01-31", "2024-03-31", freq="ME"), "%Y%m%d", 12),
        (pd.date_range("2023-04-27", "2023-05-01 02:00", freq="h"), "%Y%m%d%H", 24),
        (pd.period_range("2020-01", "2024-03", freq="M"), "%Y%m", 12),
        (pd.period_range("2015Q1", "2024Q3", freq="Q"), "%Y%q", 4),
        (pd.date_range("2018-01-01", "2021-01-11", freq="W-MON"), "%G%V", 52),
    ],
)
def test_integer_dates_behave_as_the_dates_do(dates, layout, season, tmp_path):
    numbers = dates.strftime(layout).astype(int)
    df, options = panel(numbers), {"seasonal": True, "stages": 0}
    res, dated = (GNAREdge(df.set_axis(i)[:-3], **options).fit() for i in (numbers, dates))
    assert res.params.index[-1] == f"s({season},{season})"
    assert_allclose(res.params, dated.params)
    res.save(tmp_path / "fit.gnar")
    for fit in res, gnaredge.load(tmp_path / "fit.gnar"):
        assert list(fit.forecast(3).index) == list(numbers[-3:])
        assert list(fit.predict(numbers[-5], numbers[-1]).index) == list(numbers[-5:])
        assert fit.append(df.iloc[-3:]).nobs == 4 * (len(df) - 1)
        assert_allclose(fit.apply(df.iloc[-9:-3]).forecast(3), dated.forecast(3))


def test_a_number_that_is_no_date_is_refused_and_counters_stay_counters():
    res = GNAREdge(panel(pd.RangeIndex(20230401, 20230431))).fit()
    assert list(res.forecast("2023-05-02").index) == [20230501, 20230502]
    with pytest.raises(DataError, match="20230431 is none"):
        res.append(panel(pd.Index([20230431])))
    for start in 1990, 20001, 202301, 1_700_000_000:
        assert regularize(pd.Index(np.arange(start, start + 60)))[0].future(1)[0] == start + 60
