"""Does the network matter: the caveats that guard that question, and the tests that answer it."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.multivariate.multivariate_ols import multivariate_stats
from statsmodels.tsa.api import VAR, AutoReg

import gnaredge
from gnaredge import GNAREdge, results_table
from gnaredge._tools.advice import advised
from gnaredge.diagnostics._var_restrictions import _rao
from gnaredge.errors import (
    DataError,
    DataWarning,
    EstimationError,
    EstimationWarning,
    InferenceWarning,
    InputTypeError,
    LimitError,
    SpecificationError,
    UnsupportedError,
)
from tests import dense

pytestmark = pytest.mark.filterwarnings("error::gnaredge.errors.GNAREdgeWarning")


def independent(seed=0, nodes=7, periods=60, alpha=0.5, common=0.0):
    """AR(1) edges of mean zero on a complete graph, with no network effect."""
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a in range(nodes) for b in range(nodes) if a != b]
    x = rng.normal(size=(periods + 20, len(pairs))) + common * rng.normal(size=(periods + 20, 1))
    for t in range(1, len(x)):
        x[t] += alpha * x[t - 1]
    return dense.frame(x[20:], pairs, pd.period_range("2018-01", periods=periods, freq="M"))


DF, OWN_MEANS = independent(), 3 * np.random.default_rng(9).normal(size=42)
SMALL = independent(nodes=3, periods=80, common=1.0) * np.linspace(1, 5, 6)


def with_gaps(df):
    return df.mask(np.random.default_rng(1).random(df.shape) < 0.05)


@pytest.mark.parametrize(
    ("df", "options", "cures"),
    [
        (DF + 5, {}, ["trend", "edge_effects"]),
        (1e-6 * (DF + 100), {"lags": 3}, ["trend", "edge_effects"]),
        (with_gaps(DF) - 5, {"alpha": "edge"}, ["trend", "edge_effects"]),
        (independent(nodes=40) + 0.25, {}, ["trend", "edge_effects"]),
        (np.exp(DF + 5), {"transform": "log", "stages": 0}, ["trend", "edge_effects"]),
        ((DF + 3).cumsum(), {"transform": "diff"}, ["trend", "edge_effects"]),
        (DF + OWN_MEANS, {}, ["edge_effects"]),
        (DF + OWN_MEANS + 9, {"trend": "c", "seasonal": True}, ["edge_effects"]),
        (with_gaps(DF) + OWN_MEANS, {"time_effects": True, "transform": "scale"}, ["edge_effects"]),
    ],
)
def test_means_that_pose_as_lags_get_a_warning_whose_cures_work(df, options, cures):
    with pytest.warns(EstimationWarning, match="means pose as") as caught:
        res = GNAREdge(df, **options).fit()
    assert "means pose as" in res.summary().extra_txt
    assert "random walks" not in res.summary().extra_txt
    advice = advised(caught[0].message)
    assert [name for name, _ in advice] == cures
    steps = [*np.atleast_1d(options.get("transform", [])), "center"]
    for name, value in [*advice, ("transform", steps)]:
        cured = GNAREdge(df, **options | {name: value}).fit("jackknife")
        assert (cured.tvalues.filter(like="beta").abs() < 3.5).all()


def test_the_warning_of_means_ignores_order_names_and_empty_columns():
    def message(df):
        with pytest.warns((EstimationWarning, DataWarning)) as caught:
            GNAREdge(df).fit()
        return str(caught.pop(EstimationWarning).message)

    other = 7 * (DF + 5).iloc[:, ::-1].rename(columns=lambda node: f"n{-node}")
    other["n0", "n0"] = np.nan
    assert message(other) == message(DF + 5)
    centred = GNAREdge(DF, transform="center", trend="c").fit().params["beta.L1.S1"]
    assert f"to about {centred:.2f}" in message(DF + 5)


@pytest.mark.parametrize("seed", range(4))
def test_models_that_have_their_means_get_no_warning(seed):
    df = independent(seed, alpha=0.6, common=1.0, periods=30)
    GNAREdge(df, lags=2).fit()
    GNAREdge(df + 50, trend="c").fit()
    GNAREdge(1000 + independent(seed, alpha=1.0)).fit()
    # Here the means are a covariate's, which the model has.
    price = independent(seed + 10, periods=30) + OWN_MEANS
    flows = independent(seed, periods=30, alpha=0.0) + price
    for t in range(1, 30):
        flows.iloc[t] += 0.5 * flows.iloc[t - 1]
    GNAREdge(flows, exog={"price": price}).fit()


@pytest.mark.parametrize(
    "options", [{"cov_type": "jackknife"}, {"cov_type": "cluster"}, {"method": "iv"}], ids=str
)
def test_a_joint_test_is_hotellings(options):
    res = GNAREdge(DF[:24], lags=4, time_effects=True).fit(**options)
    names = res.params.filter(like="beta").index
    wald = res.params[names] @ np.linalg.solve(res.cov_params(column=names), res.params[names])
    clusters = res.df_resid_inference + 1
    statistic = wald / 4 * (clusters - 4) / (clusters - 1)
    pvalue = stats.f.sf(statistic, 4, clusters - 4)
    hypothesis = ", ".join(f"{name} = 0" for name in names)
    test, causality = res.f_test(hypothesis), res.test_causality()
    assert (test.statistic, test.pvalue, test.df_denom) == pytest.approx(
        (statistic, pvalue, clusters - 4)
    )
    assert (causality.statistic, causality.pvalue) == pytest.approx((statistic, pvalue))
    assert f"df = (4, {clusters - 4})" in repr(causality)
    assert res.wald_test_terms(True, combine_terms="beta").pvalues == pytest.approx([pvalue])
    chi2 = res.wald_test(hypothesis, use_f=False)
    assert (chi2.pvalue, stats.chi2.sf(chi2.statistic, 4)) == pytest.approx((pvalue, pvalue))
    assert res.f_test("beta.L1.S1 = 0").pvalue == pytest.approx(res.pvalues["beta.L1.S1"])


@pytest.mark.filterwarnings("ignore:.*negative variance")
@pytest.mark.parametrize(
    ("cov_type", "cause"),
    [("driscoll-kraay", "kernel"), ("dyadic", "few nodes"), ("cluster", "leverage")],
)
def test_a_joint_test_that_no_correction_serves_warns(cov_type, cause):
    res = GNAREdge(independent(common=1.0), lags=2).fit(cov_type)
    with pytest.warns(InferenceWarning, match=f"too often: .*{cause}"):
        res.f_test("alpha.L2 = 0, beta.L2.S1 = 0")


def test_causality_is_the_f_test_of_least_squares_and_warns_of_shared_shocks():
    table = GNAREdge(DF, lags=2).to_frame()
    expected = sm.OLS(table["y"], table.drop(columns="y")).fit().f_test(np.eye(4)[1::2])
    assert GNAREdge(DF, lags=2).fit().test_causality().pvalue == pytest.approx(expected.pvalue)
    shared = independent(common=1.0)
    with pytest.warns(InferenceWarning, match="verdict is in doubt.*dependent"):
        GNAREdge(shared).fit().test_causality()
    with pytest.warns(InferenceWarning, match="likelihood ratio.*dependent"):
        GNAREdge(shared).fit().compare_lr_test(GNAREdge(shared, stages=0).fit())
    with pytest.raises(SpecificationError, match="no beta"):
        GNAREdge(DF, stages=0).fit().test_causality()


def test_unequal_variances_are_noted_with_both_errors():
    model = GNAREdge(DF * np.where(np.arange(42) < 3, 30, 1), stages=0)
    plain, robust = model.fit(), model.fit("HC1")
    figures = re.search(
        r"alpha.L1 is (\S+), and (\S+) with HC1", plain.summary().extra_txt
    ).groups()
    assert_allclose([*map(float, figures)], [*plain.bse, *robust.bse], rtol=0.05)
    assert "have unequal variances" not in robust.summary().extra_txt
    assert "have unequal variances" not in GNAREdge(DF).fit().summary().extra_txt


def test_heteroskedasticity_is_an_analysis_of_absolute_residuals():
    res = GNAREdge(SMALL[:30]).fit()
    sizes = (res.resid - res.resid.median()).abs().set_axis(range(6), axis=1).reset_index(drop=True)
    table = sizes.rename_axis(index="t", columns="e").stack().rename("size").reset_index()
    anova = sm.stats.anova_lm(sm.OLS.from_formula("size ~ C(t) + C(e)", table).fit())
    test = res.test_heteroskedasticity()
    assert (test.statistic, test.pvalue) == pytest.approx(anova.loc["C(e)"].iloc[-2:].tolist())
    growing = GNAREdge(DF.mul(np.linspace(1, 2, 60), axis=0)).fit()
    assert (
        growing.test_heteroskedasticity("time").pvalue
        < 1e-4
        < growing.test_heteroskedasticity().pvalue
    )
    with pytest.raises(EstimationError, match="2 edges"):
        GNAREdge(DF.iloc[:, :1], stages=0).fit().test_heteroskedasticity()


def test_the_residual_matrices_are_those_of_pandas_and_serve_the_var():
    res = GNAREdge(with_gaps(SMALL)).fit()
    first, second = res.resid.iloc[:, 0], res.resid.iloc[:, 3]
    assert res.sigma_u.iat[0, 3] == pytest.approx((first * second).mean() * res.nobs / res.df_resid)
    assert res.resid_corr.iat[0, 3] == pytest.approx(first.corr(second))
    assert res.sigma_u.index.equals(SMALL.columns)
    assert_allclose(res.process.to_var(res.sigma_u.iloc[::-1]).sigma_u, res.sigma_u)
    with pytest.raises(DataError, match="symmetric"):
        res.process.to_var(np.triu(res.sigma_u))
    res.remove_data()
    with pytest.warns(InferenceWarning, match="unequal variances.*dependent.*sigma_u="):
        assert_allclose(res.process.to_var().sigma_u, res.sigma2 * np.eye(6))
    GNAREdge(DF).fit().process.to_var()


def test_a_residual_matrix_past_the_budget_is_refused():
    pairs = [(edge, edge + 1) for edge in range(40_000)]
    res = GNAREdge(dense.frame(np.random.default_rng(0).normal(size=(5, 40_000)), pairs)).fit()
    with pytest.raises(LimitError, match="40,000 × 40,000"):
        _ = res.sigma_u


@pytest.mark.parametrize(
    ("options", "trend"),
    [({}, "n"), ({"lags": 2, "trend": "ct"}, "ct"), ({"alpha": "edge", "edge_effects": True}, "c")],
)
def test_the_ratio_against_a_var_is_that_of_direct_maximisation(options, trend):
    model = GNAREdge(SMALL, **options)
    table, lags = model.to_frame(), len(model.lags)
    edge = np.eye(6)[SMALL.columns.get_indexer(table.index.droplevel(0))]
    y, x = table.pop("y"), table.to_numpy()
    if "alpha" in options:
        x = np.hstack([edge * x[:, :1], x[:, 1:], edge])
    x = x / x.std(axis=0).clip(1)

    def log_det(params):
        errors = (y - x @ params).unstack([1, 2]).to_numpy()
        return np.linalg.slogdet(errors.T @ errors / len(errors))[1]

    var = VAR(SMALL.to_numpy()).fit(lags, trend=trend)
    least = optimize.minimize(log_det, np.linalg.lstsq(x, y)[0]).fun
    df = var.params.size - x.shape[1]
    statistic, df_denom = _rao(least - np.linalg.slogdet(var.sigma_u_mle)[1], 6, df, var.df_resid)
    test = model.fit().test_against_var()
    assert (test.statistic, test.df, test.df_denom) == pytest.approx(
        (statistic, df, df_denom), rel=1e-5
    )
    assert test.pvalue == pytest.approx(stats.f.sf(statistic, df, df_denom), rel=1e-4)


def test_raos_f_is_that_of_statsmodels():
    roots = np.array([0.3, 0.2, 0.1])
    wilks = multivariate_stats(roots, 4, 3, 30).loc["Wilks' lambda"]
    found = _rao(-np.log(1 - roots).sum(), 4, 12, 30)
    assert found == pytest.approx((wilks["F Value"], wilks["Den DF"]))


def test_the_var_test_ignores_unit_order_and_empty_columns_and_says_what_it_needs():
    expected = GNAREdge(SMALL).fit().test_against_var()
    other = 1e8 * SMALL.iloc[:, ::-1]
    other[0, 0] = np.nan
    with pytest.warns(DataWarning, match="no value at all"):
        assert GNAREdge(other).fit().test_against_var().pvalue == pytest.approx(expected.pvalue)
    for periods in (8, 13):
        with pytest.raises(EstimationError, match=f"at least 14 periods; the data have {periods}"):
            GNAREdge(SMALL[:periods], edge_effects=True).fit().test_against_var()
    with pytest.warns(InferenceWarning, match="from 20 periods"):
        assert GNAREdge(SMALL[:14], edge_effects=True).fit().test_against_var().pvalue > 0
    assert GNAREdge(with_gaps(SMALL)).fit().test_against_var().nobs < 60
    with pytest.raises(UnsupportedError, match="time_effects=False"):
        GNAREdge(DF, time_effects=True).fit().test_against_var()


def test_whiteness_reuses_the_serial_tests_whose_figures_agree():
    res, by_edge = GNAREdge(DF).fit(), GNAREdge(DF, alpha="edge").fit()
    assert res.test_whiteness(4) == res.test_serial_correlation(4, pooled=True)
    assert by_edge.test_whiteness(4) == by_edge.test_serial_correlation(4)
    for test in res.test_whiteness(), res.test_normality(pooled=True):
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))


def test_a_bare_integer_in_irf_warns_or_is_refused():
    res = GNAREdge(DF).fit()
    with pytest.warns(InferenceWarning, match="steps=5.*node=5"):
        assert res.irf(5).effect.equals(res.irf(node=5).effect)
    with pytest.raises(DataError, match="steps=20"):
        res.process.irf(20)


def test_the_summary_says_how_unlabelled_columns_meet_the_graph():
    graph = gnaredge.graphs.erdos_renyi(10, 42, seed=0)
    assert "simplify()" in GNAREdge(DF.to_numpy(), graph).fit().summary().extra_txt
    assert "simplify()" not in GNAREdge(DF).fit().summary().extra_txt


def test_a_table_takes_statsmodels_fits_and_shows_the_criteria_that_compare():
    one = DF.iloc[:, :1]
    series = one.iloc[:, 0].rename("flow")
    ar, ours = AutoReg(series, 1).fit(), GNAREdge(one, stages=0, trend="c").fit()
    ols = sm.OLS(series.to_numpy()[1:], sm.add_constant(series.to_numpy()[:-1])).fit()
    fits = {"all": GNAREdge(DF).fit(), "one": ours, "AR": ar, "OLS": ols}
    table = results_table(fits, criteria=True, stars=())
    rows = {row[0]: row[1:] for row in table.tables[0].data}
    assert rows["alpha.L1"][1:] == [f"{ar.params['flow.L1']:.3f}"] * 2 + [""]
    assert rows["Estimator"][2:] == ["AutoReg", "OLS"]
    for label, value in {"Log-likelihood": ar.llf, "AIC": ar.aic, "BIC": ar.bic}.items():
        assert rows[label] == ["", *[f"{value:.1f}"] * 3]
    glm = sm.GLM(ols.model.endog, ols.model.exog).fit()
    assert f"{ar.aic:.1f}" in str(results_table([glm], criteria=True))
    assert "left out for all:" in table.extra_txt
    assert "flow.L1" in str(results_table([ar], rows=["flow.L1"]))
    with pytest.raises(InputTypeError, match="one series"):
        results_table([VAR(SMALL.to_numpy()).fit(1)])


def test_plot_fit_gives_each_edge_a_panel():
    res, edges = GNAREdge(DF).fit(), list(DF.columns[:5])
    panels = res.plot_fit(edges, fig=Figure()).axes
    assert_allclose([ax.lines[0].get_ydata() for ax in panels], DF[edges][1:].T)
    with pytest.raises(SpecificationError, match="fig"):
        res.plot_fit(edges, ax=Figure().subplots())
