"""Tests of the coefficients against those of OLS on the stacked regression."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from gnaredge import GNAREdge
from gnaredge.errors import EstimationError
from tests import dense

DF = dense.random_frame(missing=0.05)
pytestmark = pytest.mark.filterwarnings("ignore:This joint test.*leverage")


def hotelling(ols, restriction):
    """Return the p-value of statsmodels' F statistic, corrected for its clusters."""
    test = ols.f_test(restriction)
    df = ols.df_resid_inference - test.df_num + 1
    return stats.f.sf(test.statistic * df / ols.df_resid_inference, test.df_num, df)


@pytest.fixture(params=[("global", True), ("edge", True), ("global", False)])
def pair(request):
    alpha, use_t = request.param
    stacked = dense.stack(DF, [1, 2], [1, 1], alpha)
    ols = stacked.ols(cov_type="cluster", cov_kwds={"groups": stacked.period}, use_t=use_t)
    res = GNAREdge(DF, None, 2, 1, alpha=alpha).fit(use_t=use_t)
    return res.get_robustcov_results("cluster", groups="time"), ols


def test_named_hypotheses_equal_those_of_ols(pair):
    res, ols = pair
    first = res.params.index[0]
    text = f"{first} = 0.3, beta.L1.S1 + 2 * beta.L2.S1 = 0"
    weights = np.array([res.params.index == n for n in (first, "beta.L1.S1", "beta.L2.S1")])
    restriction = np.array([weights[0], weights[1] + 2.0 * weights[2]]), np.array([0.3, 0.0])
    ours, theirs = res.t_test(text), ols.t_test(restriction)
    for name in "effect", "sd", "statistic", "pvalue":
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(res.f_test(text).pvalue, hotelling(ols, restriction))
    assert_allclose(res.wald_test(text).pvalue, hotelling(ols, restriction))
    uncorrected = res.wald_test(text, cov_p=res.cov_params())
    assert_allclose(uncorrected.statistic, ols.wald_test(restriction, scalar=True).statistic)
    assert_allclose(res.pvalues, ols.pvalues)
    assert_allclose(res.conf_int(0.1), ols.conf_int(0.1))


def test_parts_of_the_covariance_equal_those_of_ols(pair):
    res, ols = pair
    left, right = np.random.default_rng(0).normal(size=(2, 3, len(res.params)))
    assert_allclose(res.cov_params(left), ols.cov_params(left))
    assert_allclose(res.cov_params(left, other=right), ols.cov_params(left, other=right))
    assert_allclose(res.cov_params(column=[2, 0]), ols.cov_params(column=[2, 0]))
    assert res.cov_params(column="beta.L2.S1") == pytest.approx(ols.bse[-1] ** 2)


def test_the_network_effect_is_tested_jointly(pair):
    res, ols = pair
    table = res.wald_test_terms(combine_terms=["beta"]).table
    chosen = np.eye(len(res.params))[res.params.index.str.startswith("beta")]
    assert table.loc["beta", "pvalue"] == pytest.approx(hotelling(ols, chosen))
    assert table.loc["beta.L2.S1", "pvalue"] == pytest.approx(ols.pvalues[-1])


def test_more_restrictions_than_clusters_are_refused():
    res = GNAREdge(DF, None, 3, 1, alpha="edge").fit("jackknife")
    with pytest.raises(EstimationError, match="at most 36 restrictions"):
        res.f_test(np.eye(len(res.params)))


def test_edge_alpha_is_tested_without_the_full_covariance(monkeypatch):
    res = GNAREdge(dense.random_frame(nodes=40, edges=900), alpha="edge").fit()
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    assert res.t_test("beta.L1.S1").sd.item() == pytest.approx(res.bse.iloc[-1])
    with pytest.raises(ValueError, match="901 parameters"):
        res.cov_params()


def test_the_likelihood_peaks_at_the_estimates():
    res, stacked = GNAREdge(DF).fit(), dense.stack(DF, [1], [1])
    assert res.model.loglike(res.params) == pytest.approx(res.llf)
    assert res.model.loglike([0.1, 0.2]) == pytest.approx(stacked.ols().model.loglike([0.1, 0.2]))


def test_information_criteria_are_finite_with_more_edges_than_periods():
    res = GNAREdge(dense.random_frame(nodes=20, edges=200, periods=6)).fit()
    assert np.isfinite([res.aic, res.bic, res.hqic]).all()


def test_summary_col_puts_results_beside_ols():
    res = GNAREdge(DF).fit()
    text = summary_col([res, dense.stack(DF, [1], [1]).ols()], stars=True).as_text()
    assert "beta.L1.S1" in text
    assert text.count(f"({res.bse.iloc[1]:.4f})") == 2
    assert text.count(f"{res.rsquared:.4f}") == 2
