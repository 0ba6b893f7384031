"""Weights, a response of its own and Huber's loss, against statsmodels on dummies."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import gnaredge
from gnaredge import GNAREdge
from gnaredge._estimation.least_squares import SumsOfSquares, least_squares
from gnaredge._model.model_data import ModelData
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:beta.L1.S1 is hardly identified")
EFFECTS = [False, True, "source", "target", "both"]


def flows(missing):
    df = dense.random_frame(4, nodes=7, edges=45, periods=9, missing=missing)
    return df + np.random.default_rng(1).standard_t(3, df.shape)


def with_dummies(table, time_effects, edge_effects):
    """Return the regressors, then as many dummies as are not collinear."""
    keys = table.index.to_frame(index=False).astype(str)
    time, source, target = (keys[name] for name in keys)
    sets = {True: [time], "source": [source + time], "target": [target + time]}
    sets["both"] = sets["source"] + sets["target"]
    groups = sets.get(time_effects, []) + ([source + target] if edge_effects else [])
    x = table.drop(columns="y").to_numpy()
    if not groups:
        return x
    dummies = np.hstack([pd.get_dummies(each, dtype=float) for each in groups])
    independent = linalg.qr(dummies, pivoting=True, mode="r")[1][: np.linalg.matrix_rank(dummies)]
    return np.hstack([x, dummies[:, independent]])


def cells(table, df):
    """Return each row's edge and response period."""
    edges = df.columns.get_indexer(table.index.droplevel(0))
    return edges, df.index[1:].get_indexer(table.index.get_level_values(0))


def sandwich(bread, scores, labels):
    totals = pd.DataFrame(scores).groupby(np.asarray(labels)).sum().to_numpy()
    return (bread @ totals.T @ totals @ bread)[:2, :2]


def assert_proportional(found, expected):
    """The small-sample factors are tested elsewhere, and follow fixest's count of effects."""
    assert_allclose(found / found[0, 0], expected / expected[0, 0], rtol=1e-5, atol=1e-7)
    assert 0.9 < found[0, 0] / expected[0, 0] < 3


@pytest.mark.parametrize("missing", [0.0, 0.05])
@pytest.mark.parametrize("edge_effects", [False, True])
@pytest.mark.parametrize("time_effects", EFFECTS)
def test_weights_and_a_response_equal_wls(time_effects, edge_effects, missing, monkeypatch):
    df, rng = flows(missing), np.random.default_rng(2)
    model = GNAREdge(df, time_effects=time_effects, edge_effects=edge_effects)
    table, plain = model.to_frame(), model._model_data.design()
    weights = 1e-3 * rng.lognormal(size=plain.shape) * (rng.random(plain.shape) > 0.05)
    response = plain.y + rng.normal(size=plain.shape)
    response[3, 2] = np.nan
    table = table[(weights[cells(table, df)] > 0) & ~np.isnan(response[cells(table, df)])]
    at, x = cells(table, df), with_dummies(table, time_effects, edge_effects)
    wls = sm.WLS(response[at], x, weights[at]).fit()

    design = plain.weighted(weights, response)
    fit = least_squares(design)
    assert_allclose(fit.coefficients.pooled, wls.params[:2], rtol=1e-8)
    assert_allclose(design.residuals(fit.coefficients)[at], wls.resid, atol=1e-8)
    direct = SumsOfSquares.of(design, fit.coefficients)
    for sums in fit.sums, direct:
        assert (sums.nobs, sums.rss) == pytest.approx((wls.nobs, wls.ssr))
        assert sums.response_sum == pytest.approx(weights[at] @ response[at])
        assert sums.within_squares == pytest.approx(direct.within_squares)

    monkeypatch.setattr(ModelData, "design", lambda _: design)
    scores, bread = wls.model.wexog * wls.wresid[:, None], wls.normalized_cov_params
    assert_proportional(model.fit().cov_params().to_numpy(), wls.cov_params()[:2, :2])
    found = model.fit("HC1").cov_params().to_numpy()
    assert_proportional(found, sandwich(bread, scores, np.arange(len(x))))
    for groups, labels in {"edge": at[0], "time": at[1]}.items():
        found = model.fit("cluster", {"groups": groups}).cov_params().to_numpy()
        assert_proportional(found, sandwich(bread, scores, labels))
    if not (time_effects and edge_effects):
        left_out = (at[1] != period for period in range(plain.shape[1]))
        fits = [sm.WLS(response[at][k], x[k], weights[at][k]) for k in left_out]
        moves = [np.linalg.lstsq(f.wexog, f.wendog)[0][:2] - wls.params[:2] for f in fits]
        expected = np.transpose(moves) @ moves * (len(moves) - 1) / len(moves)
        assert_allclose(model.fit("jackknife").cov_params(), expected, rtol=1e-6)


def test_a_missing_value_of_the_series_keeps_its_row_if_the_response_is_known():
    df = flows(0.0)
    df.iloc[-1, 0] = np.nan
    design = GNAREdge(df)._model_data.design()
    assert not design.usable()[0, -1]
    assert design.weighted(None, np.nan_to_num(design.y)).usable().all()


def test_shrinkage_takes_a_weight_for_a_factor_on_the_rows(monkeypatch):
    model = GNAREdge(flows(0.05), alpha="shrunk", edge_effects=True)
    design, expected = model._model_data.design(), model.fit()
    monkeypatch.setattr(ModelData, "design", lambda _: design.weighted(np.full(design.shape, 9.0)))
    assert_allclose(model.fit().params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("time_effects", "edge_effects", "missing"),
    [*((each, False, 0.03) for each in EFFECTS[1:]), (True, True, 0.0), ("both", True, 0.03)],
)
def test_huber_with_time_effects_equals_rlm(time_effects, edge_effects, missing):
    df = flows(missing)
    model = GNAREdge(df, time_effects=time_effects, edge_effects=edge_effects)
    res, table = model.fit(loss="huber"), model.to_frame()
    at, x = cells(table, df), with_dummies(table, time_effects, edge_effects)
    rlm = sm.RLM(table["y"].to_numpy(), x)
    # Where effects of two kinds overlap in several ways, fixest counts more than their rank.
    assert res.df_model == x.shape[1] or time_effects == "both"
    rlm.df_model, rlm.df_resid = res.df_model - 1, res.df_resid
    rlm = rlm.fit(conv="coefs", tol=1e-10, maxiter=1000)
    assert_allclose(res.params, rlm.params[:2], rtol=1e-6)
    assert_allclose(res.bse, rlm.bse[:2], rtol=1e-6)
    # An effect whose rows are all clipped is not unique, but what is left after clipping is.
    bound = 1.345 * rlm.scale
    clipped = rlm.resid.clip(-bound, bound)
    assert_allclose(res.resid.to_numpy().T[at].clip(-bound, bound), clipped, atol=1e-6)
    file = io.BytesIO()
    res.save(file)
    assert_allclose(gnaredge.load(file).resid, res.resid)
    assert_allclose(gnaredge.load(file).forecast(2), res.forecast(2))
    if not edge_effects:
        bread = np.linalg.inv(x.T * np.where(np.abs(rlm.resid) <= bound, 1, 1e-9) @ x)
        for groups, labels in {"edge": at[0], "time": at[1]}.items():
            found = model.fit("cluster", {"groups": groups}, loss="huber").cov_params().to_numpy()
            assert_proportional(found, sandwich(bread, x * clipped[:, None], labels))
