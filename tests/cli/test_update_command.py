import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from tests.forecast.panels import autoregressive, long

FLOWS = autoregressive(periods=43, nodes="ABCD")
PRICE = pd.Series(np.sin(np.arange(43.0) ** 2), FLOWS.index, name="price")
FLOWS = FLOWS.add(20 * PRICE, axis=0)
HOLIDAYS = ["2010-12-24", "2012-05-07", "2013-05-06", "2013-12-25"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long(FLOWS[:40]).to_csv("flows.csv", index=False)
    long(FLOWS.iloc[[2, 40]] + 1).to_csv("new.csv", index=False)
    PRICE.to_csv("price.csv")
    pd.Series(HOLIDAYS, name="date").to_csv("holidays.csv", index=False)


def test_a_saved_forecaster_is_updated_in_place(run):
    assert run("forecast", "flows.csv", "--exog", "price.csv", "--save", "fit.gnar")[0] == 0
    old = gnaredge.load("fit.gnar")
    status, out, err = run("update", "fit.gnar", "new.csv", "--exog", "price.csv", "--news")
    assert (status, err) == (0, "")
    assert out.startswith("12 new, 0 late and 12 revised values.")
    assert "News: Whole network in 2013-06" in out
    found = pd.read_csv(io.StringIO(run("forecast", "fit.gnar", "--exog", "price.csv")[1]))
    expected = old.update("new.csv", exog=PRICE).forecast(1, PRICE, point="mean")
    assert_allclose(found["forecast"], expected.iloc[0])
    assert "could not be tested" not in run("report", "fit.gnar", "--exog", "price.csv")[1]


def test_a_doubtful_or_contradictory_update_leaves_the_file(run, tmp_path):
    gnaredge.GNAREdge(FLOWS[:40], trend="c").fit().save("fit.gnar")
    before, rows = (tmp_path / "fit.gnar").read_bytes(), long(FLOWS[39:41])
    pd.concat([rows, rows[:1].assign(y=1)]).to_csv("twice.csv", index=False)
    rows.assign(y=rows["y"] / 1000).to_csv("thousands.csv", index=False)
    for name, words in ("twice.csv", "A->B"), ("thousands.csv", "unit"):
        status, _, err = run("update", "fit.gnar", name)
        assert status == 2
        assert words in err
        assert (tmp_path / "fit.gnar").read_bytes() == before
    assert run("update", "fit.gnar", "thousands.csv", "--output", "fit.gnar", "--refit")[0] == 0
    assert (tmp_path / "fit.gnar").read_bytes() != before


@pytest.mark.parametrize("days", ["holidays.csv", ",".join(HOLIDAYS)])
def test_holidays_and_covariates_by_edge_reach_auto_and_a_model(run, days):
    seats = FLOWS.rolling(2, min_periods=1).mean()
    long(seats).rename(columns={"y": "seats"})[["date", "source", "target", "seats"]].to_csv(
        "seats.csv", index=False
    )
    exog, flags = {"seats": seats}, ["--holidays", days, "--exog", "seats.csv"]
    for model, fit in [
        ([], gnaredge.auto(FLOWS[:40], holidays=HOLIDAYS, exog=exog)),
        (["--workdays"], gnaredge.GNAREdge(FLOWS[:40], workdays=HOLIDAYS, exog=exog).fit()),
    ]:
        found = pd.read_csv(io.StringIO(run("forecast", "flows.csv", *flags, *model)[1]))
        assert_allclose(found["forecast"], fit.forecast(1, exog, point="mean").iloc[0], rtol=1e-6)
    status, out, _ = run("compare", "flows.csv", *flags, "--origins", 2, "--models", "naive")
    assert status == 0
    assert "not fitted" not in out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--holidays", "holidays.csv", "--lags", "2"], "Add --workdays"),
        (["--holidays", "2024-13-01"], "not a date"),
        (["--holidays", "XX"], "--holidays"),
        (["--exog", "absent.csv"], "no such file"),
        (["--exog", "holidays.csv"], "column per covariate"),
        (["--exog", "price.csv", "--steps", "9"], "no row for 2013-08"),
    ],
)
def test_bad_holidays_and_covariates_are_refused(run, flags, words):
    status, _, err = run("forecast", "flows.csv", *flags)
    assert status == 2
    assert words in err


def test_a_saved_formula_reads_categories_and_needs_no_future_of_a_lag(run, monkeypatch):
    monkeypatch.setattr("gnaredge._cli.report.page.figure", lambda *_: "")
    table = FLOWS[:31].unstack().rename_axis(["from", "to", "month"]).rename("y").reset_index()
    table["kind"] = np.random.default_rng(0).choice(["a", "b"], len(table))
    past, future = (table[(table["month"] == FLOWS.index[30]) == last] for last in (False, True))
    keys = {"time": "month", "source": "from", "target": "to"}
    future[["month", "from", "to", "kind"]].to_csv("future.csv", index=False)
    for term, flags in ("C(kind)", ["--exog", "future.csv"]), ("C(lag(kind))", []):
        res = gnaredge.GNAREdge.from_formula(f"y ~ own(1) + {term}", past, **keys).fit()
        res.save("fit.gnar")
        found = pd.read_csv(io.StringIO(run("forecast", "fit.gnar", *flags)[1]))
        assert_allclose(found["forecast"], res.forecast(1, future, point="mean").iloc[0])
        assert "One period ahead" in run("report", "fit.gnar", *flags, "--origins", 1)[1]
