"""Rolling origins: the same cells for every model, no leakage, and honest failures."""

import pickle

import igraph
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gnaredge import GNAREdge, compare, select_order, sparsify
from gnaredge.errors import DataError, GNAREdgeError, SpecificationError
from tests.dense import random_frame

SCALED = ("diff", "scale")
EVERY = ["no-neighbors", "ar", "ar-bic", "naive", "seasonal-naive", "var", "restricted-var", "hlag"]


def last_mean(train, horizon):
    return pd.DataFrame([train.tail(3).mean()] * horizon)


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


@pytest.mark.parametrize(
    ("transform", "units", "scale"),
    [
        (SCALED, "scaled", lambda train: train.diff().std()),
        (("asinh", "seasonal_diff"), "scaled", lambda train: train.diff(12).std()),
        ("center", "scaled", lambda train: train.std()),
        (SCALED, "raw", lambda train: 1),
    ],
)
def test_errors_equal_those_of_a_loop_over_origins(transform, units, scale):
    df, expected = random_frame(missing=0.03), []
    for origin in range(35, 39):
        train = df.iloc[:origin]
        forecast = GNAREdge(train, None, 2, 1, transform=transform).fit().forecast(2)
        expected.append((df.iloc[origin : origin + 2] - forecast) / scale(train))
    result = compare(df, lags=2, transform=transform, origins=4, horizon=2, units=units)
    assert_allclose(result.errors.loc["gnar-edge"], pd.concat(expected))
    assert_allclose(result.errors.loc[("gnar-edge", df.index[34])], expected[0])
    table = result.table
    assert table.loc["gnar-edge", "rmse"] == pytest.approx(rms(expected))
    assert table.loc["gnar-edge", "mae"] == pytest.approx(np.nanmean(np.abs(expected)))
    for name, ratio in table["ratio"][table["cells"] > 0].items():
        # After differencing, the first origin is too short for the VAR.
        theirs = result.errors.loc[name]
        ours = result.errors.loc["gnar-edge"].where(theirs.notna())
        assert ratio == pytest.approx(rms(theirs) / rms(ours))


def test_the_one_step_test_is_a_paired_t_test_of_the_periods_losses():
    result = compare(random_frame(), origins=9)
    losses = (result.errors**2).mean(axis=1)
    expected = stats.ttest_rel(losses["naive"], losses["gnar-edge"]).pvalue
    assert result.table.loc["naive", "dm_pvalue"] == pytest.approx(expected)


def test_breakdowns_regroup_the_errors():
    df = random_frame(missing=0.05)
    result = compare(df, models=["ar"], origins=5, horizon=2)
    errors = result.errors.loc["ar"]
    assert_allclose(result.by_edge()["ar"], errors.apply(rms))
    assert_allclose(result.by_horizon()["ar"], errors.groupby("horizon").apply(rms))
    assert_allclose(result.by_origin()["ar"], errors.groupby("origin").apply(rms))
    for node, value in result.by_node()["ar"].items():
        assert value == pytest.approx(rms(errors.loc[:, [node in e for e in df.columns]]))


@pytest.mark.parametrize("ic", ["bic", "forecast"])
def test_changing_held_out_values_changes_no_earlier_forecast(ic):
    df = random_frame(periods=60).cumsum()
    changed = df.copy()
    changed.iloc[-3:] += np.random.default_rng(1).normal(0, 50, (3, 16))
    options = {
        "lags": 2,
        "stages": 2,
        "transform": SCALED,
        "models": [*EVERY, last_mean],
        "origins": 3,
        "horizon": 2,
        "sparsify": {"edges": 8},
        "ic": ic,
        "weights": "correlation",
    }
    before, after = compare(df, **options), compare(changed, **options)
    assert (before.table["status"] == "ok").all()
    early = before.forecasts.index.get_level_values("origin") < df.index[-3]
    assert early.sum() == 11 * 2 * 2
    assert_allclose(before.forecasts[early], after.forecasts[early], rtol=1e-9, atol=1e-12)
    for name in before.table.index.drop("seasonal-naive"):
        assert not np.allclose(
            before.forecasts.loc[name], after.forecasts.loc[name], equal_nan=True
        )


@pytest.mark.parametrize("weights", [None, "sizes", "matrix"])
def test_the_sparse_and_the_full_model_are_scored_on_the_edges_kept_at_each_origin(weights):
    df, rng = random_frame(), np.random.default_rng(0)
    sizes = pd.Series(rng.random(16), df.columns)
    matrix = pd.DataFrame(rng.random((16, 16)), df.columns, df.columns)
    whole = {None: None, "sizes": sizes, "matrix": matrix}[weights]
    groups = pd.Series(np.arange(16) % 2, df.columns)
    result = compare(df, origins=6, sparsify={"edges": 9}, weights=whole, groups=groups)
    choices = set()
    for origin in range(34, 40):
        train = df.iloc[:origin]
        kept = sparsify(train, edges=9).columns
        choices.add(tuple(kept))
        part = {None: None, "sizes": sizes[kept], "matrix": matrix.loc[kept, kept]}[weights]
        sparse = GNAREdge(train[kept], weights=part, groups=groups[kept]).fit().forecast()
        full = GNAREdge(train, weights=whole, groups=groups).fit().forecast()[kept]
        for name, expected in ("gnar-edge", sparse), ("gnar-edge-full", full):
            found = result.forecasts.loc[(name, train.index[-1])].dropna(axis=1)
            assert list(found.columns) == list(kept)
            assert_allclose(found, expected)
    assert len(choices) > 1
    assert (result.table["cells"] == 54).all()


def test_the_order_is_chosen_at_each_origin():
    df = random_frame()
    result = compare(df, lags=3, stages=2, ic="aic", origins=3, models=[])
    for origin, (lags, stages) in result.orders.iterrows():
        chosen = select_order(df.loc[:origin], None, 3, 2, "aic").model
        assert (lags, stages) == (chosen.lags, chosen.stages)
        assert_allclose(result.forecasts.loc[("gnar-edge", origin)], chosen.fit().forecast())


def test_model_options_reach_the_network_models():
    df, options = random_frame(), {"alpha": "edge", "trend": "ct", "seasonal": True}
    found = compare(df, origins=1, loss="huber", **options).forecasts
    for name, stages in ("gnar-edge", 1), ("no-neighbors", 0):
        model = GNAREdge(df.iloc[:-1], None, 1, stages, **options)
        assert_allclose(found.loc[name], model.fit(loss="huber").forecast())


def test_an_array_with_its_graph_gives_the_same_table_as_a_frame():
    graph = igraph.Graph.Famous("Petersen")
    values = np.random.default_rng(0).normal(size=(30, 15))
    df = pd.DataFrame(values, columns=[f"{a}->{b}" for a, b in graph.get_edgelist()])
    options = {"origins": 3, "sparsify": {"edges": 10}, "models": ["ar", last_mean]}
    expected = compare(df, directed=False, **options).table
    assert (expected["status"] == "ok").all()
    assert_allclose(compare(values, graph, **options).table["rmse"], expected["rmse"])


def test_cells_that_cannot_be_scored_are_left_out_for_every_model_and_counted():
    df = random_frame()
    df.iloc[:, 0] = 3.0
    df.iloc[:-2, 1] = np.nan
    df.iloc[-1, 2] = np.nan
    result = compare(df, lags=2, transform=SCALED, origins=4)
    scored = result.table.drop("var")
    assert (scored["status"] == "ok").all()
    assert (scored["cells"] == 64 - 9).all()
    assert (
        "3 cells with no actual value; 1 cell on edges with no training value; "
        "5 cells on edges with no training variation"
    ) in result.summary().extra_txt


def test_a_failure_at_one_origin_is_reported_and_its_ratio_uses_the_same_cells():
    def flaky(train, horizon):
        if len(train) == 37:
            raise ZeroDivisionError("bad day")
        return last_mean(train, horizon)

    df = random_frame()
    result = compare(df, models=[flaky, "naive"], origins=5)
    row, errors = result.table.loc["flaky"], result.errors
    assert row["status"].startswith("failed at 1 of 5 origins")
    assert row["status"].endswith("ZeroDivisionError: bad day")
    assert result.table["cells"].tolist() == [80, 64, 80]
    reference = errors.loc["gnar-edge"].drop(df.index[36], level="origin")
    assert row["ratio"] == pytest.approx(rms(errors.loc["flaky"]) / rms(reference))
    assert "cover only 64 cells" in result.summary().extra_txt
    assert result.by_edge()["flaky"].isna().all()


def test_a_users_forecasts_are_matched_by_label_and_checked():
    def vandal(train, horizon):
        train.iloc[:] = 0.0
        return train.tail(horizon)

    models = {
        "vandal": vandal,
        "backward": lambda train, horizon: train.iloc[-1:, ::-1],
        "array": lambda train, horizon: train.to_numpy()[-1],
        "series": lambda train, horizon: train.iloc[-1],
        "walk": "naive",
        "short": lambda train, horizon: train.iloc[-1:, 1:],
        "gaps": lambda train, horizon: train.iloc[-1:].where(lambda x: x > 0),
        "nothing": lambda train, horizon: None,
    }
    df = random_frame()
    table = compare(df, models=models, origins=3).table
    assert df.equals(random_frame())
    assert_allclose(table.loc[["backward", "array", "series"], "rmse"], table.loc["walk", "rmse"])
    assert "(1, 15)" in table.loc["short", "status"]
    assert "missing or infinite" in table.loc["gaps", "status"]
    assert table.loc["nothing", "status"].startswith("not fitted")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 39}, "origins=38 or fewer"),
        ({"origins": 36, "horizon": 2, "lags": 2, "transform": "diff"}, "origins=35 or fewer"),
        ({"horizon": 50}, "fewer lags or steps"),
        ({"origins": 0}, "at least 1"),
        ({"models": ["naiv"]}, "Did you mean 'naive'"),
        ({"models": [3]}, "got int"),
        ({"models": ["ar", "ar"]}, "Two models"),
        ({"models": {"gnar-edge": "ar"}}, "Two models"),
        ({"models": ["gnar-edge-full"]}, "sparsify="),
        ({"sparsify": 0.1}, "must be a dict"),
        ({"sparsify": {"densty": 0.1}}, "Did you mean 'density'"),
        ({"sparsify": {"density": 7}}, "density"),
        ({"ic": "bic", "lags": [1, 12]}, "largest to try"),
        ({"horizons": 2}, "Did you mean 'horizon'"),
        ({"alpha": "edges"}, "Did you mean 'edge'"),
        ({"exog": np.ones(40), "ic": "bic"}, "With covariates"),
        ({"stages": 9}, "No edge has"),
        ({"transform": "log"}, "zero or less"),
        ({"units": "pounds"}, "units must be"),
        ({"progress": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_refused_before_any_fitting(options, message, monkeypatch):
    fits = []
    monkeypatch.setattr(GNAREdge, "fit", lambda *args, **kwargs: fits.append(args))
    with pytest.raises(GNAREdgeError, match=message):
        compare(random_frame(), **options)
    assert not fits


def test_the_most_origins_that_the_data_allow_are_accepted():
    assert compare(random_frame(), origins=38, models=["naive"]).table["cells"].min() == 38 * 16
    with pytest.raises(SpecificationError):
        compare(random_frame(), origins=39)


def test_nothing_to_score_is_an_error():
    df = random_frame()
    df.iloc[-2:] = np.nan
    with pytest.raises(DataError, match="32 cells with no actual value"):
        compare(df, origins=2)


def test_progress_goes_to_standard_error_and_only_when_wanted(capsys):
    compare(random_frame(), origins=1)
    assert capsys.readouterr() == ("", "")
    compare(random_frame(), origins=1, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "Comparing" in err


def test_names_stay_text_and_results_pickle():
    result = compare(random_frame(), models={"<b>$x_1$": lambda *a: last_mean(*a)}, origins=3)
    assert "<b>" not in result._repr_html_()
    assert r"\$x\_1\$" in result.summary().as_latex()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).errors, result.errors)


def test_payments_give_the_published_table(shared):
    long = pd.read_csv(shared / "data" / "uk_payments.csv.gz", parse_dates=["Date"])
    df = long.pivot(index="Date", columns=["Payer_SIC", "Payee_SIC"], values="Value_GBP")
    options = {"transform": SCALED, "origins": 6, "models": ["no-neighbors", "naive", "ar"]}
    eight, two = (compare(df.dropna(axis=1), lags=n, **options).table["rmse"] for n in (8, 2))
    assert_allclose([*eight, two["ar"]], [0.939, 0.944, 1.147, 1.162, 0.984], atol=5e-4)
