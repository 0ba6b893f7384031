"""A formula gives the constructor's model, or the regression that patsy would build."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from gnaredge import Exog, GNAREdge
from gnaredge.errors import DataError
from tests.by_hand import KEYS, World, lag
from tests.dense_neighbors import role_matrix, stage_matrix

WORLD = World(0.04)
TABLE, LATER = WORLD.split()
ROLES = ["reverse", "out_source", "in_source", "out_target", "in_target"]
HOLIDAYS = pd.to_datetime(["2020-12-25", "2024-01-01"])
RICH = "np.log(value) ~ own(1) + nbr(1) + season() + trend + center(fuel):regime + lag(price, 1)"


def model(formula, table=TABLE, **options):
    return GNAREdge.from_formula(formula, table, **KEYS, eval_env=1, **options)


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    ("formula", "shared_options", "options"),
    [
        ("value ~ 0 + nbr(2, 1) + own(1, 2)", {}, {"lags": 2}),
        ("value ~ own(range(1, 3)) + own(1) + nbr(*[1, 2]) - 1", {"alpha": "edge"}, {"lags": 2}),
        (
            "value ~ own(1, 12) + nbr(1)",
            {"alpha": "shrunk"},
            {"lags": [1, 12], "stages": [1, 0], "trend": "c"},
        ),
        ("value ~ 0 + own(1) + nbr(1, stage=[1, 2])", {"weights": "leadlag"}, {"stages": 2}),
        ("value ~ 0 + season(4) + own(1) + nbr(1)", {}, {"seasonal": True, "period": 4}),
        (
            "value ~ workdays(HOLIDAYS) + season() + I(trend**2) + trend + own(1) + nbr(1)",
            {"transform": ("diff", "scale")},
            {"trend": "ctt", "seasonal": True, "workdays": HOLIDAYS},
        ),
        (
            "value ~ 0 + edge_effects() + season() + own(1) + nbr(1)",
            {},
            {"edge_effects": True, "seasonal": True},
        ),
        ("value ~ 0 + own(1) + nbr(1)", {"groups": WORLD.groups, "neighbors": "group"}, {}),
        ("diff(np.log1p(value)) ~ 0 + own(1) + nbr(1)", {}, {"transform": ("log1p", "diff")}),
        (
            "value ~ 0 + own(1) + nbr(1) + fuel + lag(fuel, 2) + distance + price + output",
            {},
            {
                "exog": {
                    "fuel": Exog(WORLD.fuel, lags=[0, 2]),
                    "distance": WORLD.distance,
                    "price": WORLD.price,
                    "output": Exog(WORLD.output, by="source"),
                }
            },
        ),
    ],
)
def test_a_formula_equals_the_constructor(formula, shared_options, options):
    ours = model(formula, **shared_options).fit("jackknife")
    theirs = GNAREdge(WORLD.df, **shared_options, **options).fit("jackknife")
    assert ours.model._model_data.spec.terms == theirs.model._model_data.spec.terms
    assert_series_equal(ours.params, theirs.params, rtol=1e-10, atol=1e-12)
    assert_series_equal(ours.bse, theirs.bse, rtol=1e-10, atol=1e-12)
    exog = options.get("exog")
    assert_allclose(ours.forecast(4, LATER if exog else None), theirs.forecast(4, exog), 1e-10)


@pytest.mark.parametrize(
    "terms",
    [
        "C(month) + np.log(fuel)",
        "0 + regime + size:fuel",
        "regime * size + output:distance",
        "C(regime, Treatment('wind')) + C(payer, Sum):output",
        "C(date.dt.quarter, levels=[4, 3, 2, 1]) + I(fuel > 2) + I(regime == 'calm'):distance",
        "standardize(fuel) + bs(distance, df=4) + double(Q('output'))",
        "cr(fuel, df=3):size + I(output[:] ** 2) - 1",
    ],
)
def test_other_terms_are_those_that_patsy_builds(terms):
    world = World()
    table, later = world.split()
    res = model(f"value ~ own(1) + {terms}", table).fit()
    info = patsy.dmatrix(terms, table.astype({"payer": object})).design_info
    design = patsy.dmatrix(info, world.long(), return_type="dataframe")
    design = design.rename(columns={"Intercept": "const"})
    assert sorted(res.params.index[1:]) == sorted(design.columns)
    columns = [
        lag(world.whole),
        *(design[n].to_numpy().reshape(54, 14) for n in res.params.index[1:]),
    ]
    ols = world.regress(columns).ols()
    assert_allclose(res.params, ols.params, atol=1e-8)
    assert_allclose(res.forecast(1, later).iloc[0], np.tensordot(ols.params, columns, 1)[48])


def test_roles_and_group_options_equal_ols():
    formula = "value ~ 0 + own(1, by_group=False) + nbr(1, role=ROLES, by_group=False)"
    res = model(formula + " + nbr(2, neighbors='group')", groups="size").fit()
    labels = WORLD.groups.to_numpy()
    within = lag(WORLD.nbr(stage_matrix(WORLD.pairs, 1) & (labels[:, None] == labels)), 2)
    roles = [lag(WORLD.nbr(role_matrix(WORLD.pairs, role))) for role in ROLES]
    columns = [lag(WORLD.whole), *roles, within * (labels == "big"), within * (labels == "small")]
    assert_allclose(res.params, WORLD.regress(columns, start=2).ols().params, atol=1e-8)
    assert list(res.params.index[[1, -1]]) == ["beta.L1.S1.reverse", "beta.L2.S1.own_group[small]"]


def test_role_and_group_effects_are_recovered_with_nominal_coverage():
    world, rng, runs = World(periods=144), np.random.default_rng(1), 150
    big = (world.groups == "big").to_numpy()
    means = [role_matrix(world.pairs, role) for role in ("out_source", "in_source")]
    out, into = (member / np.maximum(member.sum(1), 1)[:, None] for member in means)
    truth = np.array([0.4, 0.1, 0.3, -0.2])
    matrix = np.diag(np.where(big, *truth[:2])) + truth[2] * out + truth[3] * into
    paths = rng.normal(size=(150, runs, 14))
    for t in range(1, 150):
        paths[t] += paths[t - 1] @ matrix.T
    formula = "value ~ 0 + own(1) + nbr(1, role=['out_source', 'in_source'], by_group=False)"
    first = model(formula, world.long(), groups="size").fit()
    frames = (pd.DataFrame(paths[:, run], None, world.whole.columns) for run in range(runs))
    fits = [first.apply(frame, refit=True) for frame in frames]
    errors = np.array([res.params - truth for res in fits])
    assert np.abs(errors.mean(axis=0)).max() < 0.01
    assert 0.925 < np.mean(np.abs(errors) < 1.96 * np.array([res.bse for res in fits])) < 0.975


def test_a_covariate_is_held_only_along_what_it_varies_by():
    fitted = model("value ~ own(1) + np.log(fuel):regime + distance + output:fuel + price")
    shapes = {name: c.values.shape for name, c in fitted._model_data.covariates().items()}
    assert shapes["np.log(fuel):regime[calm]"] == (1, 48)
    assert [shapes[name] for name in ("distance", "output:fuel", "price")] == [
        (14, 1),
        (5, 48),
        (14, 48),
    ]


def test_the_callers_names_are_visible_and_are_captured():
    power, C, extra = 2, "not a function", TABLE.fuel[::-1] ** 2  # noqa: F841
    res = GNAREdge.from_formula("value ~ own(1) + C(size) + I(fuel**power)", TABLE, **KEYS).fit()
    other = GNAREdge.from_formula("value ~ own(1) + C(size) + extra", TABLE, **KEYS).fit()
    assert_allclose(res.params, other.params)
    assert "extra" not in TABLE


def test_row_order_dtypes_and_index_levels_change_nothing():
    expected = model(RICH).fit()
    shuffled = TABLE.sample(frac=1, random_state=0)
    arrow = shuffled.convert_dtypes(dtype_backend="pyarrow")
    categories = shuffled.astype(dict.fromkeys(["payer", "payee", "regime", "date"], "category"))
    text = shuffled.assign(date=shuffled.date.dt.strftime("%Y-%m-%d"))
    indexed = shuffled.set_index(list(KEYS.values()))
    for table in shuffled.convert_dtypes(), arrow, categories, text, indexed:
        assert_series_equal(model(RICH, table).fit().params, expected.params)


def test_future_values_may_be_a_long_table_a_frame_by_period_or_a_dict():
    res = model("value ~ own(1) + C(month) + regime + fuel + distance").fit()
    expected = res.forecast(3, LATER)
    by_period = LATER.groupby("date")[["fuel", "month", "regime"]].first()
    for exog in by_period, by_period.reset_index()[::-1], dict(by_period.items()), WORLD.long():
        assert_frame_equal(res.forecast(3, exog), expected)
    longer = res.forecast(1, LATER.assign(distance=LATER.distance + 1))
    assert_allclose(longer - expected[:1], res.params["distance"])


def test_unseen_categories_and_absent_future_rows_are_named():
    res = model("value ~ own(1) + regime + price").fit()
    with pytest.raises(DataError, match=r"regime is 'hail' for 2024-01-01.*'calm', 'storm'"):
        res.forecast(1, LATER.assign(regime="hail"))
    with pytest.raises(DataError, match=r"needs 'price'.* at 2024-01-01.* and 8 more"):
        res.forecast(1, LATER[:1])


def test_formula_models_pickle_append_and_apply():
    res = model(RICH + " + double(distance)").fit()
    assert f"Formula: {RICH}"[:40] in str(res.summary())
    restored = pickle.loads(pickle.dumps(res))
    assert_frame_equal(restored.forecast(2, LATER), res.forecast(2, LATER))
    longer = restored.append(LATER.dropna(subset="value"))
    assert_allclose(longer.resid[:47], res.resid)
    assert_allclose(longer.predict(48, 48), res.forecast(1, LATER).where(res.model.endog[-1:] > 0))
    assert_allclose(res.append(WORLD.whole[48:], exog=LATER).resid, longer.resid)
    late = res.apply(WORLD.long()[14 * 5 :])
    assert_allclose(late.resid, longer.resid[5:])
    refitted = res.append(LATER, refit=True)
    assert_allclose(
        refitted.resid,
        model(
            res.model.formula.replace("center(fuel)", "I(fuel - WORLD.fuel[:48].mean())"),
            WORLD.long(),
        )
        .fit()
        .resid,
        atol=1e-9,
    )
