"""Weights, trends, leads and clusters by a column, against statsmodels on dummies."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import GNAREdge, compare
from gnaredge.errors import (
    DataError,
    EstimationError,
    EstimationWarning,
    FormulaError,
    InputTypeError,
    UnsupportedError,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::gnaredge.errors.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:cov_type not fully supported with var_weights"),
]
KEYS = {"time": "year", "source": "i", "target": "j"}
EFFECTS = {
    "1": "1",
    "edge_effects()": "C(edge)",
    "edge_effects() + time_effects('both')": "C(edge) + C(it) + C(jt)",
    "edge_trends()": "C(edge) + C(edge):t",
    "edge_trends() + time_effects()": "C(edge) + C(edge):t + C(t)",
    "edge_trends() + time_effects('source')": "C(edge) + C(edge):t + C(it)",
    "edge_trends() + time_effects('both')": "C(edge) + C(edge):t + C(it) + C(jt)",
}


def table(seed=0, gaps=0.08, nodes=7, years=14):
    rng = np.random.default_rng(seed)
    pairs = itertools.permutations(range(nodes), 2)
    rows = pd.DataFrame([(*pair, t) for pair in pairs for t in range(years)], columns=[*"ijt"])
    n, edge = len(rows), rows.i * nodes + rows.j
    rows = rows.assign(year=2000 + rows.t, edge=edge, it=rows.i * 99 + rows.t)
    rows = rows.assign(jt=rows.j * 99 + rows.t, x=rng.normal(size=n), w=rng.uniform(0.2, 5, n))
    rows = rows.assign(dist=rng.uniform(1, 9, nodes**2)[edge], batch=rng.integers(0, 25, n))
    drift = rng.normal(0, 0.03, nodes**2)[edge] * rows.t
    rows["y"] = rng.poisson(np.exp(3 + 0.3 * rows.x + drift + rng.normal(0, 0.3, n))) * 1.0
    rows["region"] = "r" + (edge % 11).astype(str)
    rows.loc[rng.random(n) < gaps, ["y", "x"]] = np.nan
    by_edge = rows.groupby("edge").x
    return rows.assign(f1=by_edge.shift(-1), l1=by_edge.shift(1), l2=by_edge.shift(2))


def build(formula, rows, **options):
    return GNAREdge.from_formula(formula, rows.dropna(subset="y"), **KEYS, **options)


def on_dummies(formula, rows, family, **options):
    """Fit statsmodels' model to a basis of the dummies, which keeps x first."""
    design = smf.ols(formula, rows)
    x = pd.DataFrame(design.exog, design.data.row_labels, design.exog_names)
    used, dummies = rows.loc[x.index], x.filter(regex=r"C\(|Intercept")
    basis, sizes, _ = np.linalg.svd(dummies, full_matrices=False)
    x = np.column_stack([x.drop(columns=dummies.columns), basis[:, sizes > 1e-8]])
    if family == "poisson":
        model = sm.GLM(used.y, x, sm.families.Poisson(), var_weights=used.w)
    else:
        model = sm.WLS(used.y, x, used.w)
    if groups := options.pop("groups", None):
        labels = np.column_stack([pd.factorize(used[name])[0] for name in groups]).squeeze()
        options = {"cov_type": "cluster", "cov_kwds": {"groups": labels, **options}}
    return model.fit(**options), used


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_weights_trends_and_leads_equal_a_regression_on_dummies(effects, family):
    rows = table()
    model = build(
        f"y ~ x + lead(x) + lag(x, 1, 2) + {effects}", rows, family=family, obs_weights="w"
    )
    res = model.fit("dyadic").get_robustcov_results("cluster", groups="region")
    formula = f"y ~ x + f1 + l1 + l2 + {EFFECTS[effects]}"
    expected, used = on_dummies(formula, rows, family, groups=["region"], use_correction=False)
    names = ["x", "x.F1", "x.L1", "x.L2"]
    assert_allclose(res.params[names], expected.params[:4], rtol=1e-6, atol=1e-9)
    fitted = res.fittedvalues.unstack().reindex(zip(used.i, used.j, used.year, strict=True))
    kept = fitted.notna().to_numpy()  # A Poisson fit leaves out what it would fit exactly.
    assert kept.mean() > 0.9
    assert_allclose(fitted[kept], expected.fittedvalues[kept], rtol=1e-5)
    factors = res.bse[names] / expected.bse[:4].to_numpy()
    assert_allclose(factors, factors.iloc[0], rtol=1e-5)
    assert 1 < factors.iloc[0] < 1.6


@pytest.mark.parametrize("gaps", [0.0, 0.1])
@pytest.mark.parametrize("effects", ["1", "edge_trends()", "edge_trends() + time_effects()"])
def test_classical_errors_and_measures_of_fit_equal_those_of_wls(effects, gaps):
    rows = table(gaps=gaps)
    rows["w"] = rows.w if gaps else 1.0
    res = build(f"y ~ x + {effects}", rows, obs_weights="w" if gaps else None).fit()
    expected = on_dummies(f"y ~ x + {EFFECTS[effects]}", rows, "gaussian")[0]
    ours = res.bse["x"], res.df_resid, res.llf, res.rsquared
    assert_allclose(
        ours, [expected.bse.iloc[0], expected.df_resid, expected.llf, expected.rsquared]
    )


def test_a_weighted_poisson_fit_has_the_deviance_of_a_glm():
    rows = table().dropna(subset="y")
    rows["w"] /= rows.w.mean()
    res = build("y ~ x", rows, family="poisson", obs_weights="w").fit()
    expected = smf.glm("y ~ x", rows, family=sm.families.Poisson(), var_weights=rows.w).fit()
    ours = res.deviance, res.null_deviance, res.llf
    assert_allclose(ours, [expected.deviance, expected.null_deviance, expected.llf])


@pytest.mark.parametrize("groups", [["region"], ["batch"], ["it"], ["batch", "region"], ["t", "i"]])
def test_clusters_by_a_column_equal_statsmodels(groups):
    rows = table()
    res = build("y ~ x", rows, obs_weights="w").fit("cluster", {"groups": groups})
    two_way = {"use_correction": False} if len(groups) > 1 else {}
    expected, used = on_dummies("y ~ x", rows, "gaussian", groups=groups, **two_way)
    count, n = used[groups].nunique().min(), len(used)
    factor = count / (count - 1) * (n - 1) / (n - 2) if two_way else 1.0
    assert_allclose(res.bse["x"], expected.bse.iloc[0] * np.sqrt(factor))
    assert res.df_resid_inference == count - 1


@pytest.mark.parametrize("method", ["ols", "iv", "split-panel"])
@pytest.mark.parametrize(
    ("copy", "builtin"),
    [
        ("i", "source"),
        ("t", "time"),
        ("exporter", "source"),
        (["exporter", "t"], ["source", "time"]),
    ],
)
def test_a_column_that_repeats_a_builtin_way_gives_its_errors(copy, builtin, method):
    rows = table().assign(exporter=lambda rows: "n" + rows.i.astype(str))
    model = build("y ~ own(1) + x + edge_effects() + time_effects('source')", rows)
    ours, theirs = (model.fit("cluster", {"groups": g}, method=method) for g in (copy, builtin))
    assert_allclose(ours.bse, theirs.bse)


def test_edges_that_their_effects_fit_exactly_are_no_clusters():
    rows = table(gaps=0)
    long = rows.edge % 3 == 0
    formula = "y ~ x + edge_effects()"
    for cov_type, options in ("cluster", {"groups": "edge"}), ("dyadic", None):
        both, alone = (
            build(formula, part).fit(cov_type, options)
            for part in (rows[long | (rows.t == 3)], rows[long])
        )
        assert_allclose(both.conf_int(), alone.conf_int())


def test_weights_are_the_same_in_every_form_and_unit():
    rows = table(gaps=0)
    wide = {name: rows.pivot(index="year", columns=["i", "j"], values=name) for name in "yw"}
    expected = build("y ~ own(1) + nbr(1)", rows, obs_weights="w").fit()
    shuffled = wide["w"].iloc[::-1, ::-1]
    for model in (
        build("y ~ own(1) + nbr(1)", rows, obs_weights=1e9 * rows.w.to_numpy()),
        GNAREdge(wide["y"], trend="c", obs_weights=wide["w"].to_numpy()),
        GNAREdge(wide["y"], trend="c", obs_weights=shuffled),
        GNAREdge(wide["y"], trend="c", exog={"w": shuffled}, obs_weights="w"),
    ):
        res = model.fit()
        assert_allclose([res.params, res.bse], [expected.params, expected.bse])
        assert_allclose(res.get_forecast(2).se_mean, expected.get_forecast(2).se_mean)
    sizes = wide["w"].iloc[0]
    forms = sizes.iloc[::-1], sizes.to_numpy(), np.tile(sizes, (14, 1))
    fits = [GNAREdge(wide["y"], trend="c", obs_weights=form).fit().params for form in forms]
    assert_allclose(fits[:2], [fits[2]] * 2)
    frame = expected.model.to_frame()
    again = sm.WLS(frame.y, frame[expected.params.index], frame.obs_weights).fit()
    assert_allclose(again.params, expected.params)


def test_a_weight_of_zero_or_nan_drops_its_observation():
    rows = table(gaps=0)
    rows.loc[::5, "w"], rows.loc[3::11, "w"] = 0.0, np.nan
    parts = rows, rows[rows.w > 0]
    ours, theirs = (build("y ~ x + edge_effects()", part, obs_weights="w").fit() for part in parts)
    assert_allclose([ours.bse["x"], ours.nobs], [theirs.bse["x"], theirs.nobs])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_trends_weights_and_clusters_survive_saving_and_new_rows(family, tmp_path):
    rows = table()
    formula = "y ~ own(1) + x * np.log(dist) + edge_trends() + time_effects()"

    def fit(part):
        model = build(formula, part, family=family, obs_weights="w")
        with pytest.warns(EstimationWarning, match=r"dropped.*: np.log\(dist\)\."):
            return model.fit("cluster", {"groups": ["batch", "source"]})

    res, later = fit(rows[rows.t < 12]), rows[rows.t >= 12].fillna({"x": 0.0})
    res.save(tmp_path / "fit.gnar")
    future = later.drop(columns=["w", "batch"])
    for copy in gnaredge.load(tmp_path / "fit.gnar"), pickle.loads(pickle.dumps(res)):
        assert str(copy.summary()) == str(res.summary())
        assert_allclose(copy.forecast(2, exog=future), res.forecast(2, exog=future))
        with pytest.warns(EstimationWarning, match="dropped"):
            assert_allclose(copy.append(later, refit=True).bse, fit(rows).bse, rtol=1e-6)
    assert res.append(later).nobs == fit(rows).nobs


@pytest.mark.parametrize(("family", "link"), [("gaussian", lambda x: x), ("poisson", np.exp)])
def test_forecasts_continue_each_edges_trend(family, link):
    rows = table(gaps=0)
    rows["y"] = link(1 + rows.dist * rows.t / 50 + 0.5 * rows.f1.fillna(0))
    res = build("y ~ lead(x) + edge_trends()", rows[rows.t < 11], family=family).fit()
    actual = rows.pivot(index="year", columns=["i", "j"], values="y")
    assert_allclose(res.forecast(2, exog=rows[rows.t >= 11]), actual.loc[2011:2012], rtol=1e-6)
    with pytest.raises(DataError, match="2013"):
        res.forecast(2, exog=rows[rows.t.between(11, 12)])


def test_a_backtest_takes_weights_trends_and_leads():
    model = build("y ~ own(1) + lead(x) + edge_trends()", table(gaps=0), obs_weights="w")
    assert "gnar" in str(compare(model, origins=2, horizon=1)).lower()


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        ("diff(x)", "I(x - lag(x))"),
        ("diff(x > 0)", "I(1.0 * (x > 0) - lag(x > 0))"),
        ("lag(x, range(3))", "x + lag(x, 1) + lag(x, 2)"),
        ("lead(lag(x, 2), 1)", "l1"),
        ("dist:lead(x, 1, 2)", "dist:lead(x) + dist:lead(x, 2)"),
        ("nbr(lag(x, 1, 2))", "nbr(lag(x, 1)) + nbr(lag(x, 2))"),
    ],
)
def test_shorthands_equal_their_terms_written_out(short, written_out):
    fits = (build(f"y ~ {terms}", table(gaps=0)).fit() for terms in (short, written_out))
    assert_allclose(*(res.params for res in fits))


def test_the_users_own_diff_comes_before_ours_and_numpys_does_not():
    rows = table(gaps=0)
    own = build("y ~ diff(x, w)", rows, eval_env={"diff": lambda a, b: a - b}).fit()
    assert_allclose(own.params, build("y ~ I(x - w)", rows).fit().params)
    assert build("y ~ diff(x)", rows, eval_env={"diff": np.diff}).fit().nobs == 42 * 13


@pytest.mark.parametrize("method", ["ols", "iv", "split-panel"])
def test_an_absorbed_column_is_dropped_and_its_gaps_still_count(method):
    rows = table()
    rows.loc[rows.edge == 1, "dist"] = np.nan
    effects = " + own(1) + edge_effects() + time_effects()"
    with pytest.warns(EstimationWarning, match=r"dropped.*: dist\."):
        res = build("y ~ x * dist" + effects, rows).fit(method=method)
    assert_allclose(res.bse, build("y ~ x + x:dist" + effects, rows).fit(method=method).bse)
    with pytest.warns(EstimationWarning, match="dropped"):
        res = build("y ~ x + dist" + effects, rows).fit(method=method)
    assert res.nobs == build("y ~ x" + effects, rows[rows.edge != 1]).fit().nobs
    with pytest.raises(EstimationError, match="dist"):
        build("y ~ dist + edge_effects()", rows).fit()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("effects", ["edge_effects()", "edge_effects() + time_effects()"])
def test_an_interaction_keeps_its_reference_level(effects, family):
    rows = table().assign(member=lambda rows: 1.0 * (rows.dist > 5))
    res = build(f"y ~ C(t, Treatment(5)):member + {effects}", rows, family=family).fit()
    terms = " + ".join(f"I(member * (t == {t}))" for t in range(14) if t != 5)
    assert_allclose(res.params, build(f"y ~ {terms} + {effects}", rows, family=family).fit().params)


def test_two_categories_each_lose_a_level_to_their_effects():
    formula = "y ~ C(t > 6):C(dist > 5) + edge_effects() + time_effects()"
    assert list(build(formula, table()).fit().params.index) == [
        "C(t > 6)[T.True]:C(dist > 5)[T.True]"
    ]


@pytest.mark.parametrize(
    ("formula", "options", "fit", "error", "message"),
    [
        ("x", {"obs_weights": "x"}, {}, DataError, "negative"),
        ("x", {"obs_weights": "region"}, {}, DataError, "must be numbers"),
        ("x", {"obs_weights": "ww"}, {}, DataError, "not a column"),
        ("own(1)", {"obs_weights": "w"}, {"method": "iv"}, UnsupportedError, "split-panel"),
        ("own(1) + edge_trends()", {}, {"method": "iv"}, UnsupportedError, "split-panel"),
        ("x", {"obs_weights": "w"}, {"loss": "huber"}, UnsupportedError, "one of the two"),
        ("x", {}, {"weights": 1}, InputTypeError, "obs_weights"),
        ("x", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "regoin"}}, DataError, "'region'"),
        ("x", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "l2"}}, DataError, "no cluster"),
        ("lead(x, -1)", {}, {}, FormulaError, "A lead"),
        ("diff(x, 2)", {}, {}, FormulaError, "one covariate"),
        ("lead(y)", {}, {}, FormulaError, "is the response"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, options, fit, error, message):
    with pytest.raises(error, match=message):
        build(f"y ~ {formula}", table(), **options).fit(**fit)
