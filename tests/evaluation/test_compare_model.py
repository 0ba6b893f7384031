"""`compare` of a built model equals building it by hand at each origin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import Exog, GNAREdge, compare
from gnaredge.errors import GNAREdgeError
from tests.dense import random_frame

KEYS = {"time": "time", "source": "source", "target": "target"}
DF = random_frame(periods=48)
RATE = pd.Series(np.random.default_rng(2).normal(size=48), DF.index, name="rate")


def long_table():
    table = DF.rename_axis(index="time", columns=["source", "target"]).unstack().rename("y")
    table, rng = table.reset_index(), np.random.default_rng(3)
    table["price"] = rng.normal(size=len(table)) + table["time"].rank(method="dense") / 9
    table["regime"] = np.where(table["time"].dt.month % 2, "b", "c")
    table.loc[table["time"] == DF.index[-1], "regime"] = "a"
    return table


def formula_model(formula, table=None, **options):
    return GNAREdge.from_formula(
        formula, long_table() if table is None else table, **KEYS, **options
    )


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"lags": 2, "transform": ("center", "scale"), "time_effects": True}, {"method": "iv"}),
        ({"weights": "correlation", "trend": "ct", "seasonal": True}, {"loss": "huber"}),
        ({"weights": np.arange(1.0, 17), "groups": np.arange(16) % 2, "alpha": "edge"}, {}),
    ],
)
def test_a_model_its_fit_and_the_saved_fit_equal_the_frame(options, estimator, tmp_path):
    if "groups" in options:
        options = options | {"weights": pd.Series(options["weights"], DF.columns)}
    run = {"origins": 3, "horizon": 2}
    expected, model = compare(DF, **options, **estimator, **run), GNAREdge(DF, **options)
    fit = model.fit(**estimator)
    fit.save(tmp_path / "fit.gnar")
    for given, extra in (model, estimator), (fit, {}), (gnaredge.load(tmp_path / "fit.gnar"), {}):
        found = compare(given, **extra, **run)
        assert found.table["status"].tolist() == expected.table["status"].tolist()
        assert_allclose(found.forecasts, expected.forecasts, atol=1e-9)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("own", "neighbors"),
    [
        ("y ~ own(1) + 0 + center(price)", "nbr(1, 2, role='reverse')"),
        ("diff(y) ~ own(1) + bs(price, df=4, lower_bound=-9, upper_bound=19)", "nbr(price)"),
        ("y ~ own(1) + C(regime, Sum) * standardize(price) + edge_effects()", "nbr(1)"),
        ("y ~ lag(price, 2) + regime + season(3) + center(trend)", "nbr(lag(price, 1))"),
    ],
)
def test_a_formula_learns_its_transforms_and_categories_at_each_origin(
    own, neighbors, saved, tmp_path
):
    table, formula = long_table(), f"{own} + {neighbors}"
    given = formula_model(formula)
    if saved:
        given.fit().save(tmp_path / "fit.gnar")
        given = gnaredge.load(tmp_path / "fit.gnar")
    result = compare(given, origins=3, horizon=2, models=["no-neighbors", "ar"])
    for name, text in ("gnar-edge", formula), ("no-neighbors", own):
        for origin in DF.index[-5:-3]:
            fit = formula_model(text, table[table["time"] <= origin]).fit()
            expected = fit.forecast(2, exog=table[table["time"] > origin])[DF.columns]
            found = result.forecasts.loc[(name, origin)][DF.columns]
            assert_allclose(found, expected, atol=1e-9)
    # The last period has a regime that no training sample has.
    assert ("no coefficient" in result.table.loc["gnar-edge", "status"]) == ("regime" in own)
    assert result.table.loc["ar", "status"] == "ok"


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("0", {}),
        ("price", {"trend": "c"}),
        ("0 + C(source) + C(source):trend", {"trend": "ct"}),
        ("season() + workdays() + edge_effects()", {"seasonal": True, "workdays": True}),
    ],
)
def test_the_baselines_get_a_formulas_deterministic_terms(terms, options):
    run = {"models": ["ar", "hlag"], "origins": 2}
    found = compare(formula_model(f"y ~ own(1) + nbr(1) + {terms}"), **run).forecasts[DF.columns]
    expected = compare(DF, **options, **run).forecasts
    assert_allclose(found.loc["ar"], expected.loc["ar"], atol=1e-8)
    assert_allclose(found.loc["hlag"], expected.loc["hlag"], atol=1e-3)


@pytest.mark.parametrize(("lag", "known"), [(0, True), (1, True), (2, False)])
def test_the_summary_says_whether_a_covariates_future_was_known(lag, known):
    def run(rate):
        model = GNAREdge(DF, exog={"rate": Exog(rate, lags=[lag])})
        return compare(model, origins=1, horizon=2, models=[])

    result, changed = run(RATE), run(RATE + 5 * (RATE.index > DF.index[-3]))
    fit = GNAREdge(DF[:-2], exog={"rate": Exog(RATE[:-2], lags=[lag])}).fit()
    assert_allclose(result.forecasts, fit.forecast(2, exog=RATE[-2:]))
    assert np.allclose(result.forecasts, changed.forecasts) != known
    notes = " ".join(result.summary().extra_txt.split())
    assert ("held-out values of rate were taken as known" in notes) == known
    assert ("No value of rate after an origin" in notes) != known


def test_absent_rows_in_held_out_periods_fail_no_origin():
    table = long_table().sample(frac=0.9, random_state=0)
    result = compare(formula_model("y ~ own(1) + nbr(1) + price", table), origins=5, models=["ar"])
    assert result.table["status"].tolist() == ["ok", "ok"]
    assert result.table["cells"].tolist() == [(table["time"] >= DF.index[-5]).sum()] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 1}, "no lags= with a model"),
        ({"graph": list(DF.columns)}, "no graph="),
        ({"transform": "diff"}, "no transform="),
        ({"trend": "c"}, "no trend="),
        ({"ic": "bic"}, "Pass the frame"),
        ({"sparsify": {"edges": 5}}, "Pass the frame"),
        ({"loss": "squared"}, r"compare\(res.model"),
        ({"steps": 2}, "Did you mean 'horizon'"),
    ],
)
def test_an_argument_that_the_fit_states_is_refused(options, message):
    with pytest.raises(GNAREdgeError, match=message):
        compare(GNAREdge(DF, lags=2).fit(loss="huber"), **options)


def test_other_models_and_fits_without_data_are_refused():
    with pytest.raises(GNAREdgeError, match="a GNAREdge or its fit; got GNAREdgeDirect"):
        compare(gnaredge.GNAREdgeDirect(DF))
    fit = GNAREdge(DF).fit()
    fit.remove_data()
    with pytest.raises(GNAREdgeError, match="remove_data"):
        compare(fit)
