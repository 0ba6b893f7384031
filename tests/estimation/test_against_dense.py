"""The fast estimators against statsmodels on the stacked regression."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

from gnaredge import GNAREdge
from gnaredge._estimation import design_matrix
from gnaredge.errors import EstimationError, InferenceWarning, SpecificationError
from tests import dense


@pytest.fixture(autouse=True, scope="module")
def _small_blocks():
    """Make even these small graphs span several blocks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(design_matrix, "_BLOCK_CELLS", 1)
        patch.setattr(design_matrix, "_MIN_BLOCK_EDGES", 7)
        yield


@given(
    seed=st.integers(0, 10**6),
    nodes=st.integers(5, 20),
    periods=st.integers(30, 37),
    order=st.dictionaries(st.integers(1, 5), st.integers(0, 4), min_size=1, max_size=3),
    extra=st.integers(0, 2),
    alpha=st.sampled_from(["global", "edge"]),
    missing=st.sampled_from([0.0, 0.08]),
    directed=st.booleans(),
)
@pytest.mark.slow
def test_any_graph_and_order_equals_ols(
    seed, nodes, periods, order, extra, alpha, missing, directed
):
    pairs = dense.random_pairs(np.random.default_rng(seed), nodes, 15, directed)
    df = dense.frame(dense.random_frame(seed, 8, 15, periods, missing), pairs)
    lags, stages = map(list, zip(*sorted(order.items()), strict=True))
    options = {"alpha": alpha, "hold_back": max(lags) + extra}
    if max(stages) and not dense.stage_matrix(pairs, max(stages)).any():
        with pytest.raises(SpecificationError, match="No edge has a neighbour at stage"):
            GNAREdge(df, None, lags, stages, directed=directed, **options)
        return
    stacked = dense.stack(df, lags, stages, **options)
    assume(np.linalg.cond(stacked.x) < 1e4)
    expected, res = (
        stacked.ols(),
        GNAREdge(df, None, lags, stages, directed=directed, **options).fit(),
    )
    for name in ["params", "bse", "pvalues", "nobs", "df_resid", "llf", "rsquared", "rsquared_adj"]:
        assert_allclose(getattr(res, name), getattr(expected, name), 1e-7, 1e-10, err_msg=name)
    assert_allclose(res.cov_params(), expected.cov_params(), atol=1e-10)
    assert_allclose(res.resid.to_numpy()[res.resid.notna()], expected.resid, atol=1e-9)
    fitted = res.fittedvalues.to_numpy()
    assert_allclose(fitted[~np.isnan(fitted)], expected.fittedvalues, atol=1e-9)
    if not missing:
        matrices = dense.lag_matrices(pairs, lags, stages, expected.params, alpha)
        assert_allclose(res.forecast(4), dense.forecast(df, matrices, 4), atol=1e-8)


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), alpha=st.sampled_from(["global", "edge"]))
def test_column_order_and_node_names_change_nothing(seed, alpha):
    df = dense.random_frame(seed, missing=0.05)
    rng = np.random.default_rng(seed)
    names = dict(zip([f"n{i}" for i in range(8)], rng.permutation(8) * 10, strict=True))
    order = rng.permutation(df.shape[1])
    other = df.iloc[:, order].rename(columns=names)
    first, second = (GNAREdge(data, None, 2, [2, 1], alpha=alpha).fit() for data in (df, other))
    assert_allclose(second.beta, first.beta, atol=1e-10)
    assert_allclose(second.forecast(3), first.forecast(3).iloc[:, order], atol=1e-9)


def test_edge_alpha_without_neighbours_is_one_autoreg_per_edge():
    df = dense.random_frame()
    res = GNAREdge(df, None, [1, 3], 0, alpha="edge").fit()
    for edge in df:
        expected = AutoReg(df[edge].to_numpy(), [1, 3], trend="n").fit()
        assert_allclose(res.alpha[edge], expected.params)
        assert_allclose(res.forecast(3)[edge], expected.forecast(3))


def test_information_criteria_of_one_edge_are_those_of_autoreg():
    df = dense.random_frame().iloc[:, :1]
    res, expected = GNAREdge(df, None, 2, 0).fit(), AutoReg(df.to_numpy(), 2, trend="n").fit()
    for name in ["llf", "aic", "bic", "hqic", "df_model", "df_resid"]:
        assert getattr(res, name) == pytest.approx(getattr(expected, name)), name


@pytest.mark.parametrize("alpha", ["global", "edge"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("kind", ["HC1", "time", "edge", "driscoll-kraay", "jackknife"])
def test_robust_covariances_equal_those_of_ols(kind, missing, alpha):
    df = dense.random_frame(3, missing=missing)
    stacked, model = (
        dense.stack(df, [1, 2], [2, 1], alpha),
        GNAREdge(df, None, 2, [2, 1], alpha=alpha),
    )
    periods = len(np.unique(stacked.period))
    if kind == "jackknife":
        res, expected, df_tests = model.fit(kind), stacked.jackknife(), periods - 1
    elif kind == "HC1":
        ols = stacked.ols(cov_type="HC1")
        res, expected, df_tests = model.fit(kind), ols.cov_params(), ols.df_resid
    elif kind == "driscoll-kraay":
        options = {"time": stacked.period, "maxlags": 3, "use_correction": False}
        expected = stacked.ols(cov_type="hac-groupsum", cov_kwds=options).cov_params()
        res, df_tests = model.fit(kind, {"maxlags": 3}), periods - 1
    else:
        groups = stacked.period if kind == "time" else stacked.edge
        ols = stacked.ols(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
        with warnings.catch_warnings(record=True, action="always") as caught:
            res = model.fit("cluster", {"groups": kind})
        assert [w.category for w in caught] == [InferenceWarning] * (kind == alpha)
        expected, df_tests = ols.cov_params(), ols.df_resid_inference
        assert_allclose(res.conf_int(), ols.conf_int(), atol=1e-9)
    assert_allclose(res.cov_params(), expected, atol=1e-11)
    assert_allclose(res.bse, np.sqrt(np.diag(expected)), atol=1e-9)
    assert res.df_resid_inference == df_tests


def test_an_empty_period_is_not_counted_as_a_cluster():
    df = dense.random_frame(1)
    df.iloc[20] = np.nan
    res = GNAREdge(df).fit("jackknife")
    assert_allclose(res.cov_params(), dense.stack(df, [1], [1]).jackknife())
    assert res.df_resid_inference == len(df) - 4


@pytest.mark.parametrize("alpha", ["global", "edge"])
@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_nearly_collinear_levels_keep_their_digits(alpha, missing):
    level = 1e6 if alpha == "global" else 1e3
    df = 1e4 * (level + dense.random_frame(5, missing=missing))
    stacked = dense.stack(df, [1, 2], [1, 1], alpha)
    expected, res = stacked.ols(method="qr"), GNAREdge(df, None, 2, 1, alpha=alpha).fit()
    assert np.linalg.cond(stacked.x) ** 2 > level**2
    assert_allclose(res.params, expected.params, atol=1e-8)
    assert_allclose(res.sigma2, expected.scale, rtol=1e-8)
    errors = np.sqrt(expected.scale * (np.linalg.inv(np.linalg.qr(stacked.x)[1]) ** 2).sum(axis=1))
    assert_allclose(res.bse, errors, rtol=1e-7)
    jackknife = res.get_robustcov_results("jackknife")
    assert_allclose(jackknife.bse, np.sqrt(np.diag(stacked.jackknife())), rtol=1e-6)


def test_collinear_terms_are_named():
    df = dense.random_frame()
    df.iloc[:, :] = df.iloc[:, [0]].to_numpy()
    with pytest.raises(EstimationError, match=r"collinear.*: alpha.L1, beta.L1.S1\. Remove"):
        GNAREdge(df, None, 2, [1, 0]).fit()


@pytest.mark.parametrize("alpha", ["global", "edge"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_huber_equals_rlm(alpha, missing):
    df = dense.random_frame(2, nodes=4, edges=5, missing=missing) ** 3
    stacked = dense.stack(df, [1, 2], [1, 1], alpha)
    expected = sm.RLM(stacked.y, stacked.x).fit(conv="coefs", tol=1e-12, maxiter=1000)
    res = GNAREdge(df, None, 2, 1, alpha=alpha).fit(loss="huber")
    assert_allclose(res.params, expected.params, rtol=0, atol=1e-9)
    assert_allclose(res.bse, expected.bse, rtol=1e-8)
    assert res.ssr == pytest.approx(expected.resid @ expected.resid)


@pytest.mark.parametrize("cov_type", ["HC1", "cluster", "jackknife"])
def test_huber_sandwiches_use_the_clipped_residuals(cov_type):
    df = dense.random_frame(2, missing=0.05) ** 3
    s = dense.stack(df, [1], [1])
    rlm = sm.RLM(s.y, s.x).fit(conv="coefs", tol=1e-12, maxiter=1000)
    bound = 1.345 * rlm.scale
    scores = s.x * np.clip(rlm.resid, -bound, bound)[:, None]
    inside = s.x * (np.abs(rlm.resid) <= bound)[:, None]
    groups = np.arange(len(s.y)) if cov_type == "HC1" else s.period
    effects = []
    for group in np.unique(groups):
        kept = inside[groups != group] if cov_type == "jackknife" else inside
        effects.append(np.linalg.solve(kept.T @ kept, scores[groups == group].sum(axis=0)))
    count, nobs = len(effects), len(s.y)
    factor = count / (count - 1) * (nobs - 1) / (nobs - 2)
    factor = (count - 1) / count if cov_type == "jackknife" else factor
    res = GNAREdge(df).fit(cov_type, loss="huber")
    assert_allclose(res.cov_params(), factor * np.transpose(effects) @ effects, rtol=1e-6)


def test_a_huber_sandwich_says_when_a_term_has_only_clipped_residuals():
    df = dense.random_frame(2)
    strike = df * 0
    strike.iloc[10, 0] = strike.iloc[20, 1] = 1
    df.iloc[10, 0], df.iloc[20, 1] = 50, -50
    with pytest.raises(EstimationError, match=r"not clipped, so use cov_type='nonrobust'.*strike"):
        GNAREdge(df, exog={"strike": strike}).fit("HC1", loss="huber")


def test_an_edge_without_a_usable_observation_is_not_counted_as_a_cluster():
    df = dense.random_frame(1)
    df.iloc[::2, 4] = np.nan
    stacked, res = dense.stack(df, [1], [1]), GNAREdge(df).fit("cluster", {"groups": "edge"})
    expected = stacked.ols(cov_type="cluster", cov_kwds={"groups": stacked.edge})
    assert_allclose(res.cov_params(), expected.cov_params())
    assert res.df_resid_inference == df.shape[1] - 2


def test_an_edges_nearly_collinear_lags_keep_their_digits():
    df = 1e5 + dense.random_frame(5)
    res = GNAREdge(df, None, 2, 0, alpha="edge").fit()
    for edge in df:
        stacked = dense.stack(df[[edge]], [1, 2], [0, 0])
        assert_allclose(res.alpha[edge], stacked.ols(method="qr").params, rtol=0, atol=1e-9)


@pytest.mark.parametrize("cov_type", ["HC1", "cluster", "jackknife", "driscoll-kraay"])
def test_an_alpha_that_rests_on_one_observation_is_named(cov_type):
    df = dense.random_frame()
    df.iloc[:, 9] = 0.0
    df.iloc[10, 9] = 3.0
    with pytest.warns(InferenceWarning, match=r"too small: {}->{}\. Remove".format(*df.columns[9])):
        GNAREdge(df, alpha="edge").fit(cov_type)
