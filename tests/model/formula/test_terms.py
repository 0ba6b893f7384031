"""Static models, neighbours' covariates, categories that the fit never meets, and other tables."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gnaredge
from gnaredge import GNAREdge
from gnaredge.errors import DataError, DataWarning, LimitError
from tests.by_hand import KEYS, World, lag
from tests.dense_neighbors import role_matrix, stage_matrix

WORLD = World(0.04)
TABLE, LATER = WORLD.split()
LATER = LATER.fillna({"price": 0.5})


def model(formula, table=TABLE, **options):
    return GNAREdge.from_formula(formula, table, **KEYS, eval_env=1, **options)


def reopened(res, folder):
    res.save(folder / "fit.gnar")
    return gnaredge.load(folder / "fit.gnar")


def ols(stacked):
    return sm.OLS(stacked.y, stacked.x).fit()


def mean_over(member, values):
    """Average each edge's observed neighbours, or else all edges, one cell at a time."""
    values = pd.DataFrame(np.asarray(values))
    means = [values.loc[:, np.asarray(row, bool)].mean(axis=1) for row in member]
    return np.column_stack([mean.fillna(values.mean(axis=1)) for mean in means])


class Halved:
    def memorize_chunk(self, x):
        self.middle = np.median(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.middle


halved = patsy.stateful_transform(Halved)


@pytest.mark.parametrize("cov_type", ["nonrobust", "jackknife"])
def test_a_static_model_is_ols_on_every_period(cov_type, tmp_path):
    res = model("np.log(value) ~ fuel + distance", hold_back=0).fit(cov_type)
    columns = [1, WORLD.fuel.to_numpy()[:, None], WORLD.distance]
    expected = ols(WORLD.regress(columns, 0, np.log(WORLD.whole)))
    assert_allclose(res.params, expected.params)
    assert res.nobs == expected.nobs
    ahead = np.exp(expected.params @ [np.ones(len(LATER)), LATER.fuel, LATER.distance])
    for fit in res, reopened(res, tmp_path), pickle.loads(pickle.dumps(res)):
        assert "distance" in str(fit.summary())
        assert_allclose(fit.forecast(6, LATER).to_numpy().ravel(), ahead)
        lower, upper = (end.to_numpy().ravel() for end in fit.get_forecast(6, LATER).conf_int())
        assert ((lower < ahead) & (ahead < upper)).all()
        assert fit.append(LATER).nobs == res.nobs + LATER.value.count()


def test_a_static_model_in_differences_with_edge_effects_drifts():
    table = World().split()[0]
    res = model("diff(value) ~ trend + edge_effects()", table).fit()
    changes = World().df.diff().iloc[1:]
    slope = np.polyfit(np.arange(2, 49), changes.mean(axis=1), 1)[0]
    assert_allclose(res.params, [slope])
    assert_allclose(res.forecast().iloc[0], World().df.iloc[-1] + changes.mean() + slope * 24)


def test_neighbours_covariates_are_means_over_those_observed(tmp_path):
    formula = "value ~ own(1) + nbr(price) + nbr(lag(output), role='reverse') + nbr(distance):fuel"
    table, stage = pd.concat([TABLE, LATER]), stage_matrix(WORLD.pairs, 1)
    columns = [
        lag(WORLD.whole),
        1,
        mean_over(stage, table.price.to_numpy().reshape(54, -1)),
        mean_over(role_matrix(WORLD.pairs, "reverse"), lag(WORLD.at("source"))),
        mean_over(stage, WORLD.distance.to_numpy()[None]) * WORLD.fuel.to_numpy()[:, None],
    ]
    res = model(formula).fit()
    assert res.params.index[2] == "nbr(price)"
    assert_allclose(res.params, ols(WORLD.regress(columns)).params)
    ahead = sum(
        b * np.broadcast_to(x, (54, 14))[48] for b, x in zip(res.params, columns, strict=True)
    )
    known = ~np.isnan(ahead)
    for fit in res, reopened(res, tmp_path):
        assert_allclose(fit.forecast(1, LATER).iloc[0][known], ahead[known])
    assert_series_equal(res.append(LATER, refit=True).params, model(formula, table).fit().params)


def test_no_slope_depends_on_the_origin_of_a_neighbours_covariate():
    formula = "value ~ own(1) + nbr(price, role='reverse')"
    fits = [model(formula, TABLE.assign(price=TABLE.price + shift)).fit() for shift in (0, 50)]
    assert_allclose(*(fit.params.drop("const") for fit in fits))


def test_neighbours_covariates_take_the_weights_and_categories_give_shares():
    weights = np.random.default_rng(0).random((14, 14)) * stage_matrix(WORLD.pairs, 1)
    frame = model("value ~ nbr(distance) + nbr(size)", weights=weights).to_frame()
    edge = pd.Index(WORLD.pairs).get_indexer(frame.index.droplevel("time"))
    assert_allclose(frame["nbr(distance)"], (weights @ WORLD.distance)[edge])
    assert_allclose(frame["nbr(size)[T.small]"], (weights @ (WORLD.groups == "small"))[edge])


@pytest.mark.parametrize("response", ["value", "diff(value)"])
@pytest.mark.parametrize("term", ["C(date)", "C(date, Sum)", "C(trend)"])
def test_dummies_by_date_skip_the_periods_that_are_not_fitted(response, term, tmp_path):
    table = TABLE.assign(value=TABLE.value.mask(TABLE.date == "2021-06-01"))
    res = model(f"{response} ~ own(1, 2) + lag(price, 3) + {term}", table).fit()
    frame = model(f"{response} ~ own(1, 2) + lag(price, 3)", table).to_frame()
    within = frame - frame.groupby("time").transform("mean")
    expected = sm.OLS(within.y, within.drop(columns=["y", "const"])).fit()
    assert_allclose(res.params[expected.params.index], expected.params)
    assert res.nobs == len(frame)
    assert_frame_equal(reopened(res, tmp_path).resid, res.resid)
    with pytest.raises(DataError, match="no coefficient"):
        res.forecast(1, LATER)


def test_a_category_of_the_held_back_periods_alone_gets_no_coefficient():
    first = TABLE.date == TABLE.date.min()
    table = TABLE.assign(regime=TABLE.regime.mask(first, "before"))
    res = model("value ~ own(1) + regime", table).fit()
    assert_series_equal(res.params, model("value ~ own(1) + regime").fit().params)
    with pytest.warns(DataWarning, match="'calm' is the reference"):
        named = model("value ~ own(1) + C(regime, Treatment('before'))", table).fit()
    assert_allclose(named.params, res.params)
    assert (
        "[T.calm]" in model("value ~ own(1) + C(regime, Treatment(2))", table).fit().params.index[2]
    )
    with pytest.raises(DataError, match="'before'"):
        res.append(LATER.assign(regime="before"))


def test_many_dummies_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.01")
    with pytest.raises(LimitError, match=r"formula's 235 columns.*time_effects\('source'\)"):
        model("value ~ own(1) + C(payer):C(date)")


@pytest.mark.parametrize(
    ("terms", "option"),
    [
        ("time_effects()", True),
        ("time_effects('source') + time_effects()", "source"),
        ("time_effects('target')", "target"),
        ("time_effects('source') + time_effects('target')", "both"),
    ],
)
def test_time_effects_are_the_constructors(terms, option):
    res = model(f"value ~ own(1) + price + {terms}").fit()
    exog = {"price": WORLD.price}
    expected = GNAREdge(WORLD.df, stages=0, trend="c", exog=exog, time_effects=option).fit()
    assert list(res.params.index) == ["alpha.L1", "price"]
    assert_series_equal(res.params, expected.params)


def test_tensor_splines_and_users_transforms_survive_a_pickle(tmp_path):
    res = model("value ~ own(1) + te(cr(fuel, df=3), cr(trend, df=3), constraints='center')").fit()
    assert_frame_equal(reopened(res, tmp_path).forecast(2, LATER), res.forecast(2, LATER))
    for fit in res, model("value ~ own(1) + halved(fuel)").fit():
        twice = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
        assert_frame_equal(twice.forecast(2, LATER), fit.forecast(2, LATER))


def test_polars_tables_serve_wherever_pandas_ones_do():
    pl = pytest.importorskip("polars")
    formula = "value ~ own(1) + nbr(1) + regime + price"
    table, later = (pl.from_pandas(t).cast({"date": pl.Date}) for t in (TABLE, LATER))
    expected = model(formula).fit()
    for res in model(formula, table).fit(), model(formula, table.lazy()).fit():
        assert_series_equal(res.params, expected.params)
        assert_allclose(res.forecast(3, later.reverse()), expected.forecast(3, LATER))
        assert_allclose(res.append(later).resid, expected.append(LATER).resid)
    by_period = later.select("date", "fuel").unique()
    res = model("value ~ own(1) + fuel").fit()
    assert_frame_equal(res.forecast(3, by_period), res.forecast(3, LATER))


@pytest.mark.parametrize("dynamic", [False, True])
def test_values_within_the_sample_replace_the_fitted_ones_on_their_dates(dynamic):
    table = World().split()[0]
    res = model("value ~ own(1) + fuel + distance + regime", table).fit()
    rows = table[table.date == table.date.unique()[44]]
    other = rows.assign(fuel=rows.fuel + 5, distance=rows.distance + 2)
    change = res.predict(43, 45, dynamic, other) - res.predict(43, 45, dynamic)
    effect = 5 * res.params["fuel"] + 2 * res.params["distance"]
    expected = effect * np.array([[0], [1], [dynamic * res.params["alpha.L1"]]])
    assert_allclose(change, np.broadcast_to(expected, change.shape), atol=1e-12)
    assert_frame_equal(
        res.get_prediction(43, 45, dynamic, other).predicted_mean,
        res.predict(43, 45, dynamic, other),
    )


def test_a_later_change_in_an_edges_covariate_does_not_reach_back():
    res = model("value ~ own(1) + distance").fit()
    further = LATER.assign(distance=LATER.distance + 1)
    change = res.forecast(1, further) - res.forecast(1)
    assert_allclose(change, res.params["distance"])
    with pytest.raises(DataError, match=r"leaves missing for .* at 2024-01-01"):
        res.forecast(2, further[further.date > "2024-01-01"])


def test_a_long_table_brings_values_that_were_published_late():
    table = World().split()[0]
    last = table.date == table.date.max()
    early = model("value ~ own(1) + lag(output)", table.assign(output=table.output.mask(last)))
    full = model("value ~ own(1) + lag(output)", table)
    assert_frame_equal(early.fit().forecast(1, table[last]), full.fit().forecast(1))
