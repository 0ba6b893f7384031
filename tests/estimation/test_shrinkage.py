import numpy as np
import pytest
from numpy.testing import assert_allclose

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
    penalty = learn_shrinkage(model._problem.design(), str).penalty.T.ravel()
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
