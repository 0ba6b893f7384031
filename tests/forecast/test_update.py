"""Updates with whatever has arrived, and the news in them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import Exog, GNAREdge, GNAREdgeDirect
from gnaredge.errors import DataError, DataWarning, GNAREdgeError
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from tests.forecast.panels import AB, AC, autoregressive, long, outflow
from tests.forecast.test_forecaster import reopened

FLOWS = autoregressive(periods=50)
FLOWS.iloc[:47, 5] = 100.0  # An edge that wakes, and whose scale must be learnt then.
FIRST = FLOWS[:-4].copy()
FIRST.iloc[-2:, :7] = FIRST.iloc[20, 9] = np.nan
FIRST.iloc[-5:, 12:16] *= 1.03
FORMULA = {"time": "date", "source": "source", "target": "target"}


def mixed(df):
    fits = MAKERS["direct"](df), MAKERS["iterated"](df)
    return AutoForecaster([Member(fit, 0.5, "") for fit in fits], True, [])


MAKERS = {
    "iterated": lambda df: GNAREdge(df, lags=2, transform=("center", "scale")).fit(),
    "direct": lambda df: GNAREdgeDirect(df, horizon=3).fit(),
    "auto": mixed,
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def table(fit):
    return fit.get_forecast(3).summary_frame().sort_index()


@pytest.mark.parametrize("edges", [30, 27], ids=["same edges", "new edges"])
def test_updates_in_any_order_and_form_equal_apply_on_the_final_data(make, edges):
    fit, rng = make(FIRST.iloc[:, :edges]), np.random.default_rng(0)
    before, new = table(fit), fit
    batches = rng.integers(4, size=FLOWS.shape)
    forms = long, lambda df: df.iloc[::-1, ::-1], lambda df: df.unstack().dropna(), lambda df: df
    for batch, form in enumerate(forms):
        new = reopened(new).update(form(FLOWS.where(batches == batch)))
    assert_frame_equal(table(new), table(fit.apply(FLOWS)))
    assert_frame_equal(table(fit), before)
    assert_frame_equal(table(fit.update(FLOWS, refit=True)), table(fit.apply(FLOWS, refit=True)))


def test_changes_are_counted_and_listed(make):
    fit = make(FIRST.iloc[:, :-1])
    changes = fit.update(FLOWS).changes
    assert fit.changes is None
    assert changes.counts.to_dict() == {"new": 4 * 29 + 50, "late": 15, "revised": 20}
    assert repr(changes).endswith("gains 4 periods, up to 2014-02-01, and 1 edge: F->E.")
    row = changes.to_frame().loc[FIRST.index[-1], *FLOWS.columns[12]]
    assert row.tolist() == ["revised", FIRST.iloc[-1, 12], FLOWS.iloc[45, 12]]
    for nothing in FIRST.iloc[:, :-1], FLOWS * np.nan, FLOWS[:0]:
        same = fit.update(nothing)
        assert same.changes.counts.sum() == 0
        assert_frame_equal(same.forecast(), fit.forecast())


@pytest.mark.parametrize(
    "index",
    [
        FLOWS.index.to_period("M"),
        FLOWS.index + pd.offsets.MonthEnd(),
        FLOWS.index.tz_localize("Asia/Tokyo"),
        pd.Index(FLOWS.index.strftime("%Y%m").astype(int), name="date"),
        pd.RangeIndex(50, name="date"),
        pd.date_range("2020-01-01", periods=50, freq="h", name="date"),
    ],
)
def test_a_file_may_hold_an_old_revision_beside_a_new_period(index, tmp_path):
    data = FLOWS.set_axis(index)
    fit = MAKERS["iterated"](data[:-2])
    data.iloc[1] += 1
    long(data.iloc[[1, -2, -1]]).to_csv(tmp_path / "new.csv", index=False)
    assert_frame_equal(fit.update(tmp_path / "new.csv").forecast(), fit.apply(data).forecast())
    assert len(fit.update(data.iloc[-2]).changes.new_periods) == 1


def test_covariates_and_a_formulas_table_are_updated_too():
    price = pd.Series(np.sin(np.arange(52)), pd.date_range("2010", periods=52, freq="MS"))
    rows = long(FLOWS).assign(price=lambda df: df["date"].map(price))
    fit = GNAREdge.from_formula("y ~ own(1) + price", rows[rows.date < "2014"], **FORMULA).fit()
    rows.loc[rows.date == "2013-12", ["y", "price"]] += 1
    new, exog = fit.update(rows[rows.date >= "2013-12"]), {"price": price["2014-03":]}
    assert_frame_equal(new.forecast(2, exog), fit.apply(rows).forecast(2, exog))
    size = pd.Series(np.arange(30.0), FLOWS.columns)
    exog = {"price": Exog(price, lags=[0, 1]), "size": size}
    fit = GNAREdge(FIRST.iloc[:, :28], trend="c", exog=exog | {"size": size[:28]}).fit()
    with pytest.raises(DataError, match="'price' needs values"):
        fit.update(FLOWS)
    new = fit.update(FLOWS, exog=exog)
    assert_frame_equal(new.forecast(1, exog), fit.apply(FLOWS, exog=exog).forecast(1, exog))
    news = new.news(fit, exog=exog)
    assert_allclose(news.before, fit.forecast(5, {"price": price}).iloc[-1].sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"active": "observed"}, {"active": True}, {"weights": "size"}, {"weights": True}],
)
def test_a_network_that_changes_is_updated_too(options):
    data = autoregressive(periods=50)
    data.iloc[:20, 3] = np.nan
    frames = {"active": data.notna(), "weights": data.fillna(1.0)}
    later = {name: frames[name] for name, value in options.items() if value is True}
    ragged = data[:-2].copy()
    ragged.iloc[-1, 8:12] = np.nan
    old = GNAREdge(ragged, trend="c", **(options | {k: v[:-2] for k, v in later.items()})).fit()
    new = old.update(data[-2:], **{k: v[-2:] for k, v in later.items()}).update(data)
    assert_frame_equal(new.forecast(), old.apply(data, **later).forecast())
    change = new.forecast().sum(axis=1) - old.forecast(3)[-1:].sum(axis=1)
    assert_allclose(new.news(old).impacts.to_numpy().sum(), change)


def test_an_update_that_contradicts_itself_or_the_calendar_is_refused():
    fit, rows = MAKERS["iterated"](FLOWS[:-1]), long(FLOWS[-1:])
    for data, words in [
        (pd.concat([rows, rows[:1].assign(y=1.0)]), r"A->B.*repeats=.*read_flows"),
        (pd.concat([FLOWS[-1:], FLOWS[-1:] + 1]), "repeats 2014-02-01"),
        (FLOWS[-1:].iloc[:, [0, 0]], "repeated in the update: A->B"),
        (FLOWS[:3].set_axis(pd.date_range("2014-02-01", periods=3)), "frequency"),
        (FLOWS[:1].set_axis(pd.period_range("2014Q1", periods=1, freq="Q")), "frequency"),
        (FLOWS[-1:].reset_index(drop=True), "indexed by int64"),
        (FLOWS[-1:].set_axis(pd.to_datetime(["2041-02-01"])), "far from"),
        (FLOWS[-1:].to_numpy(), "labelled"),
        (FLOWS[AB], "named by its period"),
    ]:
        with pytest.raises(GNAREdgeError, match=words):
            fit.update(data)


@pytest.mark.filterwarnings("ignore:The time index skips", "ignore:These edges have no value")
@pytest.mark.parametrize(
    ("data", "words"),
    [
        (FLOWS[-1:] / 1000, "for 2014-02-01 lie far below .* about"),
        (pd.concat([FLOWS[:-1] + 1, FLOWS[-1:] * 3]), "for 2014-02-01 lie far above"),
        (FLOWS[:1] * 1000, "about 1,000"),
        (FLOWS[-1:] * np.repeat([1000, 1, 1, 1, 1, 1], 5), "from A lie far above"),
        (FLOWS.resample("QS").mean()[-3:], "every 3 periods"),
        (FLOWS[-1:].rename(columns=str.lower), "spelt as in A->B"),
        (FLOWS[-1:].where(FLOWS > 92, -99.0), "negative"),
        (FLOWS[:2].shift(-1, freq="MS"), "before the sample"),
    ],
)
def test_an_update_that_looks_wrong_is_taken_with_a_warning(data, words):
    with pytest.warns(DataWarning, match=words):
        MAKERS["iterated"](FLOWS[:-1]).update(data)


@pytest.mark.parametrize("refit", [False, True])
def test_impacts_add_up_to_the_change_in_the_forecast(make, refit):
    old, arrived = make(FIRST.iloc[:, :-1]), FLOWS.copy()
    arrived.loc["2014-02":, "D"] = np.nan
    new = reopened(old.update(arrived, refit))
    before, after = old.forecast(6).iloc[[-1]], new.forecast(2).iloc[[-1]]
    for target, pick in [
        ({}, lambda df: df.sum(axis=1)),
        ({"node": "F"}, lambda df: outflow(df)["F"]),
        ({"node": "B", "by": "inflow"}, lambda df: df.xs("B", axis=1, level=1).sum(axis=1)),
        ({"edge": "A->C"}, lambda df: df[AC]),
    ]:
        news = new.news(old, "2014-04", **target)
        assert_allclose([news.before, news.after], [pick(before).item(), pick(after).item()])
        assert_allclose(news.impacts.to_numpy().sum(), news.change, atol=1e-9)
    assert news.impacts.index.tolist() == list("ABCDEF")


def test_a_linear_fits_impacts_are_surprises_times_the_vars_weights():
    data = autoregressive(level=0.0)
    ragged = data[:-2].copy()
    ragged.iloc[-1, :10] = np.nan
    old = GNAREdge(ragged, lags=4).fit()
    data.iloc[-3, 20:25] *= 1.1
    impacts = old.update(data).news(old, edge=AB).impacts
    var = old.process.to_var()
    revised = ragged.where(ragged.isna(), data)
    revised.iloc[-1, :10] = var.forecast(revised[:-1].values, 1)[0, :10]
    stages = [var.forecast(df.values, 3)[-1, 0] for df in (revised, data[:-2])]
    stages.insert(0, old.forecast(3)[AB].iloc[-1])
    assert_allclose(impacts.sum()[["revised", "late"]], np.diff(stages))
    assert (impacts["revised"] != 0).tolist() == [False] * 4 + [True, False]
    surprises = data[-2:] - var.forecast(data[:-2].values, 2)
    assert_allclose(impacts["new"], outflow(surprises * var.coefs[1::-1, 0]).sum())
    assert_allclose(impacts[["nowcast", "coefficients", "remainder"]], 0, atol=1e-12)


def test_one_sources_revision_is_all_its_own_and_a_refit_is_all_coefficients(make):
    old = make(FLOWS)
    impacts = old.update(FLOWS[["C"]] * 1.02).news(old, node="A").impacts
    assert abs(impacts.loc["C", "revised"]) > 1e-3
    impacts.loc["C", "revised"] = 0
    assert_allclose(impacts, 0, atol=1e-9)
    held = make(FLOWS[:30]).update(FLOWS)
    news = held.update(FLOWS, refit=True).news(held)
    assert_allclose(news.impacts["coefficients"].sum(), news.change)


def test_sources_that_share_runs_get_nearly_their_own_impacts(monkeypatch):
    data = autoregressive(nodes="ABCDEFGHIJKL")
    old = MAKERS["direct"](data[:-1])
    new = old.update(data[-1:])
    alone = new.news(old)
    monkeypatch.setattr("gnaredge.forecast.news._RUN_CELLS", 1)
    shared = new.news(old)
    assert_allclose(shared.impacts.to_numpy().sum(), alone.change)
    assert np.corrcoef(shared.impacts["new"], alone.impacts["new"])[0, 1] > 0.95


def test_news_follows_the_unit_and_not_the_names_or_the_order(make):
    def impacts(change):
        old = make(change(FIRST))
        return old.update(change(FLOWS)).news(old).impacts

    names = dict(zip("ABCDEF", "zyxwvu", strict=True))
    other = impacts(lambda df: 1000 * df.rename(columns=names).iloc[:, ::-1])
    assert_allclose(other.loc[list("zyxwvu")] / 1000, impacts(lambda df: df), atol=1e-6)


def test_a_fresh_fit_on_a_later_window_can_be_compared():
    old, new = MAKERS["direct"](FIRST), gnaredge.auto(FLOWS.iloc[4:, ::-1])
    news = new.news(old)
    assert_allclose(news.before, old.forecast(5).iloc[-1].sum())
    assert_allclose(news.impacts.to_numpy().sum(), news.change)
    for call, words in [
        (lambda: old.news(new), "later fit"),
        (lambda: new.news(FLOWS), "update"),
        (lambda: new.news(old, edge=AB, node="A"), "edge=, or node="),
    ]:
        with pytest.raises(GNAREdgeError, match=words):
            call()


def test_the_summary_and_the_plot_keep_labels_as_text():
    names = {"A": "<b>$a$"}
    old = MAKERS["iterated"](FIRST.rename(columns=names))
    news = old.update(FLOWS.rename(columns=names)).news(old, node="<b>$a$")
    assert "<b>" not in news._repr_html_()
    assert "4 others" in str(news.summary(2))
    axes = news.plot(2).axes[0]
    assert axes.get_yticklabels()[0].get_text() == r"<b>\$a\$"
    assert_allclose(sum(bar.get_width() for bar in axes.patches), news.change)


def test_news_of_an_undirected_edge_counts_half_for_each_node():
    columns = pd.MultiIndex.from_tuples([("A", "B"), ("B", "C"), ("A", "C"), ("C", "D")])
    flows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=columns)
    old = gnaredge.GNAREdge(flows[:-1], directed=False).fit()
    arrived = old.forecast()
    arrived["C", "D"] += 1
    news = old.update(arrived).news(old)
    assert_allclose(
        news.impacts.loc[list("ABCD"), "new"] / news.change, [0, 0, 0.5, 0.5], atol=1e-9
    )
