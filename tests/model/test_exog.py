"""Covariates and groups are matched by label, or refused with the reason."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from gnaredge import Exog, GNAREdge
from gnaredge.errors import DataError, DataWarning, EstimationError, GNAREdgeError
from tests.by_hand import World
from tests.dense import random_frame

WORLD = World()
DF, FUEL = WORLD.df, WORLD.fuel
TWO = pd.DataFrame({"fuel": FUEL, "tax": np.sqrt(FUEL[::-1].to_numpy())})


@pytest.fixture(scope="module")
def res():
    return GNAREdge(DF, trend="ct", seasonal=True, exog=TWO).fit()


def test_future_rows_and_columns_are_matched_by_label(res):
    expected, future = res.forecast(2, TWO[48:50]), TWO[48:50]
    for exog in (
        TWO,
        TWO.iloc[::-1, ::-1].assign(note="unused"),
        TWO.to_period(),
        future.set_axis(["2024-01-01", "2024-02-01"]),
        future.reset_index(drop=True),
        future.to_numpy(),
        {"tax": future.tax.tolist(), "fuel": FUEL},
    ):
        assert_frame_equal(res.forecast(2, exog), expected)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (None, "'fuel' needs values for 2024-01-01, 2024-02-01, but no exog"),
        (TWO[:49], "no row for 2024-02-01"),
        (TWO[48:].to_numpy(), "6 unlabelled rows for 2 periods"),
        (TWO[48:50].to_numpy()[:, 0], "1 unnamed columns"),
        (TWO.rename(columns={"fuel": "feul"}), "Is it 'feul'"),
        (TWO.shift(-5), "leaves missing for 2024-02-01"),
        (pd.concat([TWO, TWO[-1:]]), "several rows for 2024-06-01"),
        (TWO.assign(tax="high"), "'tax' must hold finite numbers"),
    ],
)
def test_bad_future_values_are_named(res, exog, message):
    with pytest.raises(DataError, match=message):
        res.forecast(2, exog)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": FUEL[1:]}, "no row for 2020-01-01"),
        ({"exog": FUEL.to_numpy()}, "54 unlabelled rows for 48 periods"),
        ({"exog": WORLD.price}, r"exog=\{'name': frame\}"),
        ({"exog": {"p": WORLD.price.iloc[:, 1:]}}, "Only in the data"),
        ({"exog": {"out": WORLD.output}}, "by='source'"),
        ({"exog": {"out": Exog(WORLD.output.iloc[:, 1:], by="source")}}, "source nodes: n0"),
        ({"exog": {"d": Exog(WORLD.distance, lags=[1])}}, "no lags"),
        ({"exog": {"const": FUEL}, "trend": "c"}, "Two terms are named 'const'"),
        ({"exog": FUEL.mask(FUEL > 2.9), "missing": "raise"}, "'fuel' is missing for 20"),
        ({"exog": {"x": 3}}, "must be a Series"),
        ({"trend": "const"}, "trend must be one of"),
        ({"seasonal": True, "period": 60}, "whole season"),
        ({"workdays": ["01/02/2020"]}, "not a date"),
        ({"neighbors": "group"}, "needs groups"),
        ({"groups": WORLD.groups[1:]}, "Only in the data"),
        ({"groups": [None, *"ababababababa"]}, "have no group"),
        ({"groups": ["a", "b"]}, "2 labels for 14 edges"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(GNAREdgeError, match=message):
        GNAREdge(DF, **options)


def test_identical_covariates_are_named():
    with pytest.raises(EstimationError, match=r"collinear.*: a, b\."):
        GNAREdge(DF, exog={"a": FUEL, "b": FUEL}).fit()


def test_an_array_follows_the_rows_as_they_were_given():
    rows = np.delete(np.random.default_rng(0).permutation(48), 5)
    for frame, fuel in (DF, FUEL), (DF.reset_index(drop=True), FUEL.reset_index(drop=True)):
        with pytest.warns(DataWarning, match="skips 1 period"):
            fits = [
                GNAREdge(frame.iloc[rows], exog={"fuel": values}).fit()
                for values in (fuel, fuel.iloc[rows], fuel.to_numpy()[rows])
            ]
        assert_series_equal(fits[1].params, fits[0].params)
        assert_series_equal(fits[2].params, fits[0].params)


def test_a_lagged_covariate_is_needed_only_as_far_as_it_is_read():
    fit = GNAREdge(DF, exog={"fuel": Exog(FUEL, lags=[2])}).fit()
    assert_frame_equal(fit.forecast(2), fit.forecast(2, FUEL))
    assert_frame_equal(fit.forecast(3, FUEL[48:49]), fit.forecast(3, FUEL))
    with pytest.raises(DataError, match="values for 2024-01-01, but"):
        fit.forecast(3)


def test_a_gap_in_a_covariate_that_a_forecast_reads_counts_as_its_mean():
    gap = FUEL[:48].mask(DF.index == DF.index[-1])
    fits = [GNAREdge(DF, exog=Exog(x, lags=[1])).fit() for x in (gap, gap.fillna(gap.mean()))]
    with pytest.warns(DataWarning, match="'fuel' for 2023-12-01, where it is missing"):
        assert_frame_equal(fits[0].forecast(), fits[1].forecast())


@pytest.mark.parametrize("late", [FUEL, FUEL[47:49], FUEL[47:49][::-1].reset_index()])
def test_a_value_published_late_is_used(late):
    gap = Exog(FUEL[:48].mask(DF.index == DF.index[-1]), lags=[1])
    res, full = (GNAREdge(DF, exog=x).fit() for x in (gap, Exog(FUEL, lags=[1])))
    assert_frame_equal(res.forecast(2, late), full.forecast(2, FUEL))
    longer = res.append(WORLD.whole[48:49], exog=late)
    assert_frame_equal(longer.resid, full.append(WORLD.whole[48:49], exog=FUEL).resid)


@pytest.mark.parametrize("name", ["date", "when"])
@pytest.mark.parametrize("spell", [lambda i: i, lambda i: i.to_period(), lambda i: i.astype(str)])
def test_a_column_of_dates_labels_the_rows(res, name, spell):
    table = TWO.set_axis(spell(TWO.index)).rename_axis(name)[::-1].reset_index()
    expected = res.forecast(3, TWO)
    for exog in table, table[3:6], table[3:6].reset_index(drop=True), table[3:6].to_dict("list"):
        assert_frame_equal(res.forecast(3, exog), expected)
    assert_series_equal(
        GNAREdge(DF, trend="ct", seasonal=True, exog=table).fit().params, res.params
    )
    assert_frame_equal(
        res.append(WORLD.whole[48:], exog=table[:6]).resid,
        res.append(WORLD.whole[48:], exog=TWO).resid,
    )
    with pytest.raises(DataError, match="no row for 2024-01-01"):
        res.forecast(3, table[:3])


def test_a_column_of_years_labels_the_rows_of_any_covariate():
    years = pd.Index(np.arange(1950, 2004), name="year")
    fuel, output = FUEL.set_axis(years), WORLD.output.set_axis(years)
    exog = {"fuel": fuel, "output": Exog(output, by="source")}
    res = GNAREdge(DF.set_axis(years[:48]), exog=exog).fit()
    newest_first = {
        "t": years[48:][::-1],
        "fuel": fuel.iloc[48:][::-1].to_numpy(),
        "output": output.iloc[48:][::-1].reset_index(),
    }
    assert_frame_equal(res.forecast(6, newest_first), res.forecast(6, exog))


def test_values_that_fit_no_period_or_name_are_refused(res):
    for exog, cause in [
        (TWO.shift(14, freq="D"), "no row for"),
        (TWO.add_suffix("s"), "the model reads 'fuel'"),
        (TWO.to_numpy()[:5], "5 unlabelled rows"),
        (TWO.reset_index(names="a").assign(b=TWO.index), "dates in both"),
    ]:
        with pytest.raises(DataError, match=cause):
            res.predict(40, 45, exog=exog)
    assert_frame_equal(res.predict(40, 45, exog=TWO[48:]), res.predict(40, 45))


def test_append_and_apply_keep_the_calendar(res):
    longer = res.append(WORLD.whole[48:], exog=TWO)
    assert_allclose(longer.predict(48, 48), res.forecast(1, TWO))
    late = res.apply(WORLD.whole[17:], exog=TWO)
    assert_allclose(late.resid, longer.resid[17:])
    assert_allclose(late.apply(DF, exog=TWO).resid, res.resid)
    refitted = GNAREdge(WORLD.whole, trend="ct", seasonal=True, exog=TWO).fit()
    assert_series_equal(res.append(WORLD.whole[48:], True, exog=TWO).params, refitted.params)
    with pytest.raises(DataError, match="do not lie on that calendar"):
        res.apply(DF.reset_index(drop=True), exog=TWO[:48].to_numpy())


def test_what_belongs_to_the_edges_does_not_apply_to_others():
    other = random_frame(5)
    for options in {"groups": WORLD.groups}, {"edge_effects": True}, {"exog": WORLD.distance}:
        with pytest.raises(GNAREdgeError, match=r"other edges|needs values"):
            GNAREdge(DF, **options).fit().apply(other)


def test_forecasts_with_covariates_outlive_the_data():
    fit = GNAREdge(DF, workdays=True, exog={"p": Exog(WORLD.price, lags=[0, 1])}).fit()
    expected = fit.forecast(2, {"p": WORLD.price})
    fit.remove_data()
    assert_frame_equal(fit.forecast(2, {"p": WORLD.price}), expected)


def test_the_model_does_not_alias_its_covariates():
    price = WORLD.price.copy()
    model = GNAREdge(DF, exog={"p": price})
    before = model.fit().params
    price.iloc[:] = 1.0
    assert_series_equal(model.fit().params, before)


def test_alpha_has_a_column_for_each_group():
    fit = GNAREdge(DF, lags=2, groups=WORLD.groups.to_dict()).fit()
    assert fit.alpha.loc[2, "small"] == fit.params["alpha.L2[small]"]
    assert fit.beta.loc[1, "S1[big]"] == fit.params["beta.L1.S1[big]"]
    assert fit.t_test("alpha.L1[big] = alpha.L1[small]").effect == pytest.approx(
        fit.alpha.loc[1, "big"] - fit.alpha.loc[1, "small"]
    )
