"""Edges that end, sleep and begin, and edges that would take over a fit."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import Exog, GNAREdge
from gnaredge.errors import DataError, DataWarning, SpecificationError
from tests.forecast.panels import AB, AC, autoregressive, long

KEYS = {"time": "date", "source": "source", "target": "target"}
SCALED = ("center", "scale")
seeds = pytest.mark.parametrize("seed", range(3))


def reloaded(res):
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    return gnaredge.load(file)


@seeds
def test_ended_edges_are_named_once_and_left_out_of_totals(seed):
    df = autoregressive(seed)
    df.iloc[12:, :9] = np.nan
    res = GNAREdge(df, transform=("diff", "scale")).fit()
    with pytest.warns(DataWarning, match="ended: A->B, .* and 4 more") as caught:
        forecast = res.get_forecast(2)
    assert len(caught) == 1
    table = forecast.summary_frame()
    assert table.isna().sum().tolist() == [18] * 4
    total, last = forecast.total(), df.iloc[-1].sum()
    assert_allclose(total.predicted_mean["network"], forecast.predicted_mean.sum(axis=1))
    assert_allclose(total.conf_int(), last, rtol=0.05)
    by_node = forecast.total("outflow").summary_frame()
    assert by_node.xs("A", level="node").isna().all(axis=None)
    assert_allclose(by_node.xs("B", level="node"), table.xs(("B", "F"), level=[1, 2]))
    assert res.forecast(2, ended="forecast").notna().all(axis=None)


@pytest.mark.parametrize(
    ("freq", "periods", "pause"),
    [("MS", 60, 11), ("MS", 30, 11), ("D", 200, 27), ("h", 800, 167), ("YS", 20, 4)],
)
def test_an_edge_ends_after_a_pause_that_suits_the_frequency(freq, periods, pause):
    df = autoregressive(periods=periods, nodes="ABC")
    df.index = pd.date_range("2001-01-01", periods=periods, freq=freq)
    df.iloc[-pause:, 0] = df.iloc[-pause - 1 :, 1] = np.nan
    with pytest.warns(DataWarning, match=r"ended: A->C\."):
        assert GNAREdge(df).fit().forecast().isna().sum().tolist() == [0, 1, 0, 0, 0, 0]


def test_no_edge_ends_while_none_is_reported():
    df = autoregressive()
    df.iloc[-20:] = np.nan
    assert GNAREdge(df, transform="center").fit().forecast().notna().all(axis=None)


def test_a_dynamic_prediction_knows_only_what_had_ended_by_its_origin():
    df = autoregressive()
    df.iloc[40:, 0] = np.nan
    res = GNAREdge(df, transform="center").fit()
    assert res.predict(30, 59, dynamic=True)[AB].notna().all()
    assert res.predict(30, 40)[AB].notna().all()
    with pytest.warns(DataWarning, match="ended"):
        assert res.predict(55, 59, dynamic=True)[AB].isna().all()


@pytest.mark.parametrize("transform", [SCALED, ("log1p", "diff", "center"), "seasonal_diff"])
def test_an_edge_that_has_long_been_zero_stays_zero(transform):
    df = autoregressive()
    df.iloc[-12:, 0] = 0.0
    res = GNAREdge(df, trend="c", transform=transform).fit()
    res.remove_data()
    forecast = res.get_forecast(3, point="mean")
    assert (forecast.summary_frame().xs(AB, level=[1, 2]) == 0).all(axis=None)
    assert (res.simulate(3, 5, seed=0)[AB] == 0).all(axis=None)
    assert (res.get_forecast(3, ended="forecast").conf_int()[1][AB] > 0).any()


@pytest.mark.parametrize("values", [[5.0, 60.0, 90.0], [5.0, 50.0, 500.0], [1.0, 200.0]])
@pytest.mark.parametrize("last", ["center", "scale"])
def test_the_first_changes_of_a_new_edge_are_not_a_trend(values, last):
    df = autoregressive()
    df[AB] = [np.nan] * (60 - len(values)) + values
    res = GNAREdge(df, transform=("log", "diff", last)).fit()
    assert values[-1] / 4 < res.forecast(12)[AB].iloc[-1] < 4 * values[-1]


@seeds
@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("count", [1, 4])
def test_smooth_edges_do_not_take_over_a_fit_and_keep_their_trend(seed, noise, count):
    df = autoregressive(seed)
    clean = GNAREdge(df, transform=("diff", "scale")).fit().params["alpha.L1"]
    line = np.linspace(1000, 1200, 60).round(2)[:, None]
    df.iloc[:, :count] = line + noise * np.random.default_rng(seed).normal(size=(60, count))
    res = GNAREdge(df, transform=("diff", "scale")).fit()
    assert res.params["alpha.L1"] == pytest.approx(clean, abs=0.06)
    assert res.forecast(10)[AB].iloc[-1] == pytest.approx(1200 + 2000 / 59, abs=3)


@pytest.mark.parametrize("transform", ["scale", ("diff", "scale"), ("seasonal_diff", "scale")])
def test_ordinary_edges_are_divided_by_their_standard_deviation(transform):
    df = autoregressive() * np.geomspace(1, 1000, 30) + np.arange(60)[:, None]
    lag = {"s": 0, "diff": 1, "seasonal_diff": 12}[transform[0]]
    values = df.diff(lag)[lag:] if lag else df
    expected = GNAREdge(values / values.std()).fit().params
    assert_allclose(GNAREdge(df, transform=transform).fit().params, expected)


@seeds
@pytest.mark.parametrize("before", [[0.0] * 48, [np.nan] * 46 + [100.0, 100.001]])
@pytest.mark.parametrize("transform", [SCALED, "center", ("diff", "scale")])
@pytest.mark.parametrize("size", [12, 4])
def test_append_learns_the_transform_of_an_edge_that_had_too_little_to_tell(
    seed, before, transform, size
):
    df = autoregressive(seed)
    df.iloc[:48, 0] = before
    first = res = GNAREdge(df[:48], transform=transform).fit()
    for start in range(48, 60, size):
        res = res.append(df[start : start + size])
    lower, upper = (bound[AB].iloc[0] for bound in res.get_forecast().conf_int())
    assert 65 < lower < upper - 7 < 128
    # The other edges keep what they learnt.
    assert_allclose(
        (res.resid + res.fittedvalues)[: first.resid.index[-1]][AC],
        (first.resid + first.fittedvalues)[AC],
    )
    assert_frame_equal(reloaded(res).forecast(2), res.forecast(2))


@pytest.fixture
def opening():
    """A panel in which A->B, and the edges of a new node, begin in the last year."""
    df = autoregressive()
    new = [pair for pair in df if "F" in pair or pair == AB]
    df.loc[:"2013", new] = np.nan
    return df, df[:"2013"].drop(columns=new), df["2014":]


@pytest.mark.parametrize(
    "options", [{"transform": SCALED}, {"alpha": "shrunk", "transform": "center"}]
)
@pytest.mark.parametrize("labels", [list, lambda pairs: [f"{a}->{b}" for a, b in pairs]])
def test_a_refit_with_new_edges_is_the_fit_of_the_whole_panel(opening, options, labels):
    df, early, late = (part.set_axis(labels(part.columns), axis=1) for part in opening)
    found = GNAREdge(early, **options).fit().append(late, refit=True).forecast(2)
    assert found.columns[: early.shape[1]].tolist() == early.columns.tolist()
    assert_allclose(found[df.columns], GNAREdge(df, **options).fit().forecast(2))


def test_new_edges_take_the_shared_coefficients_and_their_own_transform(opening):
    df, early, late = opening
    res = GNAREdge(early, stages=0, transform=SCALED).fit()
    longer, alpha = res.append(late), res.params["alpha.L1"]
    mean = early.mean().reindex(df.columns).fillna(late.mean())
    assert_allclose(longer.forecast()[df.columns].iloc[0], mean + alpha * (df.iloc[-1] - mean))
    assert longer.params.equals(res.params)
    expected = longer.get_forecast(2).total("inflow").summary_frame()
    assert_frame_equal(reloaded(longer).get_forecast(2).total("inflow").summary_frame(), expected)


@pytest.mark.parametrize("refit", [True, False])
def test_a_long_table_brings_new_edges_with_their_covariates(opening, refit):
    rows = long(opening[0]).query("date < '2014-06' or source != 'C' or target != 'D'")
    rows["distance"] = rows.source.map(ord) * rows.target.map(ord) % 7
    rows["price"] = np.random.default_rng(0).normal(size=len(rows))
    formula = "y ~ own(1) + nbr(1) + distance + price"
    future = long(opening[0][-1:]).assign(date=pd.Timestamp("2015"), price=1.0).drop(columns="y")
    early = GNAREdge.from_formula(formula, rows[rows.date < "2014"], **KEYS).fit()
    found = early.append(rows[rows.date >= "2014"], refit=refit)
    whole = GNAREdge.from_formula(formula, rows, **KEYS)
    expected = whole.predict(whole.fit().params if refit else early.params, 60, 60, exog=future)
    # Without a refit, the levels that stand in for absent neighbours are the earlier ones.
    assert_allclose(
        found.forecast(1, future)[expected.columns], expected, rtol=1e-7 if refit else 0.01
    )


@pytest.mark.parametrize("options", [{"trend": "c"}, {"time_effects": True, "transform": SCALED}])
def test_new_edges_join_a_model_with_intercepts(opening, options):
    _, early, late = opening
    forecast = reloaded(GNAREdge(early, **options).fit().append(late)).get_forecast(2)
    assert_allclose(forecast.conf_int(), np.full((2, 2, 30), 100), atol=35)


def test_a_new_edge_that_the_model_cannot_take_is_refused_with_the_cure(opening):
    _, early, late = opening
    for options, cure in [
        ({"alpha": "edge"}, "refit=True"),
        ({"weights": early.mean()}, "build a new model"),
        ({"time_effects": "source"}, "refit=True"),
        ({"missing": "raise"}, "missing='drop'"),
    ]:
        with pytest.raises(DataError, match=f"lacks: A->B, .*{cure}"):
            GNAREdge(early, **options).fit().append(late)
    res = GNAREdge(early, exog={"size": Exog(early.mean(), by="edge")}).fit()
    with pytest.raises(DataError, match="'size' has no value for the new edges A->B"):
        res.append(late)
    longer = res.append(
        late, exog={"size": Exog(early.mean().reindex(late.columns, fill_value=90), by="edge")}
    )
    assert longer.forecast().notna().all(axis=None)


@seeds
@pytest.mark.parametrize("method", ["empirical", "gaussian"])
@pytest.mark.parametrize("transform", ["center", ("log1p", "center", "scale")])
def test_apply_on_a_few_recent_rows_keeps_the_intervals(seed, method, transform):
    df = autoregressive(seed)
    df.iloc[:, :10] *= np.random.default_rng(seed).random((60, 10)) < 0.6
    res = GNAREdge(df, lags=2, transform=transform).fit()
    expected, short = res.get_forecast(3, method=method).summary_frame(), res.apply(df[-3:])
    appended = res.apply(df[-9:-5]).append(df[-5:])
    for found in (short, reloaded(short), short.apply(df[-3:]), appended):
        assert_allclose(found.get_forecast(3, method=method).summary_frame(), expected, atol=1e-9)


def test_apply_after_remove_data_keeps_the_intervals():
    df = autoregressive()
    res = GNAREdge(df, lags=2, transform="center").fit()
    expected = res.get_forecast(2).summary_frame()
    res.remove_data()
    assert_allclose(res.apply(df[-3:]).get_forecast(2).summary_frame(), expected)


@pytest.mark.parametrize("option", ["ended", "point"])
def test_an_unknown_rule_is_refused(option):
    with pytest.raises(SpecificationError, match=option):
        GNAREdge(autoregressive()).fit().forecast(**{option: "all"})
