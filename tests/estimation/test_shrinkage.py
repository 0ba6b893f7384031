import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gnaredge import GNAREdge
from gnaredge._estimation.shrinkage import learn_shrinkage
from tests import dense


def autoregressions(spread, edges=1500, periods=60):
    """Return AR(1) series of unequal variance whose coefficients scatter around 0.2."""
    rng = np.random.default_rng(0)
    alpha = 0.2 + spread * rng.normal(size=edges)
    values = rng.normal(size=(periods + 20, edges)) * rng.uniform(0.7, 1.4, edges)
    for t in range(1, len(values)):
        values[t] += alpha * values[t - 1]
    return dense.frame(values[20:], dense.random_pairs(rng, 60, edges)), alpha


def test_shrunk_alpha_solves_the_penalised_regression():
    df, _ = autoregressions(0.3, edges=20, periods=40)
    df.iloc[5:9, 3] = np.nan
    model = GNAREdge(df, None, 2, 1, alpha="shrunk")
    penalty = learn_shrinkage(model._model_data.design(), str).penalty.T.ravel()
    common, own = dense.stack(df, [1, 2], [1, 1]), dense.stack(df, [1, 2], [0, 0], "edge")
    x = np.hstack([common.x, own.x])
    inverse = np.linalg.inv(x.T @ x + np.diag([0, 0, 0, 0, *penalty]))
    solution = inverse @ x.T @ common.y
    res = model.fit()
    assert_allclose(res.alpha, solution[[0, 2], None] + solution[4:].reshape(2, 20), atol=1e-9)
    assert_allclose(res.beta[1], solution[[1, 3]], atol=1e-9)
    assert_allclose(res.shrinkage["mean"], solution[[0, 2]], atol=1e-9)
    assert res.df_model == pytest.approx(np.trace(inverse @ x.T @ x))
    assert res.ssr == pytest.approx(np.sum((common.y - x @ solution) ** 2))


@pytest.mark.parametrize("cov_type", ["nonrobust", "jackknife"])
def test_shrinkage_recovers_the_spread_and_beats_both_extremes(cov_type):
    df, truth = autoregressions(0.12)
    fits = {
        a: GNAREdge(df, None, 2, 0, alpha=a).fit(cov_type) for a in ("global", "edge", "shrunk")
    }
    errors = {a: np.std(res.alpha.loc[1].to_numpy() - truth) for a, res in fits.items()}
    assert errors["shrunk"] < 0.8 * min(errors["global"], errors["edge"])
    assert_allclose(fits["shrunk"].shrinkage["spread"], [0.12, 0], atol=0.025)
    lower, upper = fits["shrunk"].conf_int().to_numpy()[: len(truth)].T
    assert np.mean((lower < truth) & (truth < upper)) == pytest.approx(0.95, abs=0.025)


def test_identical_edges_are_shrunk_to_the_global_alpha():
    df, _ = autoregressions(0.0)
    df.iloc[:, 0] = 0.0
    res = GNAREdge(df, alpha="shrunk").fit()
    assert res.alpha.loc[1].std() < 0.01
    assert res.alpha.loc[1].mean() == pytest.approx(GNAREdge(df).fit().params.iloc[0], abs=0.005)


def test_each_edges_variance_maximises_its_marginal_likelihood():
    df, _ = autoregressions(0.25, edges=40, periods=30)
    learnt = learn_shrinkage(GNAREdge(df, None, 1, 0, alpha="shrunk")._model_data.design(), str)
    past, residuals = df.to_numpy()[:-1].T, GNAREdge(df, None, 1, 0).fit().resid.to_numpy().T

    def variance(ratio, z, r):
        """Return the most likely variance, given the ratio of the spread to it."""
        shape = np.eye(len(z)) + ratio * np.outer(z, z)
        return r @ np.linalg.solve(shape, r) / len(z)

    ratios = learnt.tau2 / learnt.sigma2
    assert_allclose(learnt.sigma2, list(map(variance, ratios, past, residuals)), rtol=1e-4)

    def loss(spread):
        return -sum(
            stats.multivariate_normal.logpdf(r, cov=v * np.eye(len(z)) + spread * np.outer(z, z))
            for z, r, v in zip(past, residuals, learnt.sigma2, strict=True)
        )

    best = optimize.minimize_scalar(loss, bounds=(0, 0.5))
    assert learnt.tau2 == pytest.approx(best.x, rel=1e-3)


def test_with_edge_effects_the_edges_levels_change_no_alpha():
    df, _ = autoregressions(0.2, edges=100)
    df.iloc[5:9, 3] = np.nan
    low, high = (
        GNAREdge(data, None, 1, 0, alpha="shrunk", edge_effects=True).fit()
        for data in (df, df + np.arange(100))
    )
    assert low.shrinkage["spread"].iloc[0] > 0.1
    assert_allclose(high.params, low.params, atol=1e-8)


@pytest.mark.parametrize("level", [0.0, 0.1, 1234567.891])
@pytest.mark.parametrize("stages", [0, 1])
def test_a_constant_edge_with_its_own_mean_keeps_the_prior(level, stages):
    df, _ = autoregressions(0.2, edges=200, periods=40)
    df.iloc[:, 0] = level
    res = GNAREdge(df, None, 1, stages, alpha="shrunk", edge_effects=True).fit()
    mean, error, spread = res.shrinkage.iloc[0]
    assert res.params.iloc[0] == pytest.approx(mean)
    assert res.bse.iloc[0] == pytest.approx(np.hypot(error, spread))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster", "jackknife", "driscoll-kraay"])
def test_the_common_alphas_error_counts_the_scatter_between_edges(cov_type):
    df, truth = autoregressions(0.2, edges=600, periods=100)
    res = GNAREdge(df, None, 1, 0, alpha="shrunk").fit(cov_type)
    # A mean of independent estimates, each with an autoregression's sampling variance.
    expected = np.sqrt((truth.var() + np.mean(1 - truth**2) / len(df)) / len(truth))
    assert res.shrinkage.iloc[0, 1] == pytest.approx(expected, rel=0.1)


def test_clustering_shrunk_alpha_by_edge_sums_each_edges_whole_score():
    df, _ = autoregressions(0.3, edges=20, periods=40)
    model = GNAREdge(df, alpha="shrunk")
    penalty = learn_shrinkage(model._model_data.design(), str).penalty.ravel()
    common, own = dense.stack(df, [1], [1]), dense.stack(df, [1], [0], "edge")
    x = np.hstack([common.x, own.x])
    inverse = np.linalg.inv(x.T @ x + np.diag([0, 0, *penalty]))
    scores = common.x * (common.y - x @ inverse @ x.T @ common.y)[:, None]
    effects = np.eye(20)[common.edge].T @ scores @ inverse[:2, :2]
    res = model.fit("cluster", {"groups": "edge"})
    expected = np.sqrt(20 / 19 * (res.nobs - 1) / res.df_resid * (effects**2).sum(axis=0))
    assert_allclose([res.shrinkage.iloc[0, 1], res.bse.iloc[-1]], expected)
