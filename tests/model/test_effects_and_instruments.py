"""Time effects, the IV estimator and absent neighbours, against dummies, loops and algebra."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from benchmarks.studies.bias import BASE, Setting, trials
from gnaredge import GNAREdge
from gnaredge._results.summary import summarize
from gnaredge.errors import (
    EstimationError,
    InferenceWarning,
    LimitError,
    SpecificationError,
    UnsupportedError,
)
from tests import dense
from tests.dense_neighbors import stage_matrix

EFFECTS = [True, "source", "target", "both"]
STANDARD = ("center", "scale")


def panel(missing=0.0, periods=16):
    df = dense.random_frame(3, 6, 26, periods, missing)
    return df + np.random.default_rng(0).uniform(0, 10, df.shape[1])


def with_dummies(model, time_effects, edge_effects):
    """Return the model's regression with a dummy for each effect."""
    table = model.to_frame()
    time, source, target = (pd.factorize(table.index.get_level_values(i))[0] for i in range(3))
    sides = {True: [0 * source], "source": [source], "target": [target], "both": [source, target]}
    labels = [100 * time + side for side in sides[time_effects]]
    labels += [100 * source + target] * edge_effects
    x = np.hstack([table.iloc[:, 1:], *(pd.get_dummies(each, dtype=float) for each in labels)])
    return dense.Stacked(table.y.to_numpy(), x, time, 100 * source + target)


@pytest.mark.parametrize("missing", [0.0, 0.08])
@pytest.mark.parametrize("edge_effects", [False, True])
@pytest.mark.parametrize("time_effects", EFFECTS)
def test_absorbed_effects_equal_dummies(time_effects, edge_effects, missing):
    model = GNAREdge(panel(missing), time_effects=time_effects, edge_effects=edge_effects)
    res, hand = model.fit("jackknife"), with_dummies(model, time_effects, edge_effects)
    params = np.linalg.lstsq(hand.x, hand.y)[0]
    residuals = hand.y - hand.x @ params
    within = hand.y - hand.x[:, 2:] @ np.linalg.lstsq(hand.x[:, 2:], hand.y)[0]
    assert_allclose(res.params, params[:2], atol=1e-9)
    assert_allclose(
        np.sort(res.resid.to_numpy().ravel())[: res.nobs], np.sort(residuals), atol=1e-8
    )
    assert_allclose(res.rsquared, 1 - residuals.var() / hand.y.var())
    for fit in (res._fit, res.apply(panel(missing))._fit):
        assert_allclose(fit.rsquared_within, 1 - residuals.var() / within.var())
    # With gaps and edge effects, the jackknife holds the other periods' effects fixed.
    tolerance = 0.05 if missing and edge_effects else 1e-7
    assert_allclose(res.bse, np.sqrt(np.diag(hand.jackknife()))[:2], rtol=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*singleton fixed effect")
@pytest.mark.parametrize(
    ("time_effects", "fixed"), [(True, "time"), ("both", "source^time + target^time")]
)
def test_effects_and_errors_on_trade_equal_pyfixest(shared, time_effects, fixed):
    pyfixest = pytest.importorskip("pyfixest")
    flows, covariates = (
        pd.read_parquet(shared / "panels" / f"{name}.parquet")
        for name in ("trade", "trade_covariates")
    )
    flows = flows[flows.value > 0].merge(covariates)
    model = GNAREdge.from_formula(
        "np.log(value) ~ own(1) + nbr(1, role='reverse') + rta",
        flows, time="time", source="source", target="target",
        edge_effects=True, time_effects=time_effects,
    )  # fmt: skip
    table = model.to_frame().set_axis(["y", "own", "reverse", "rta"], axis=1).reset_index()
    table["edge"] = table.source + ">" + table.target
    table["time"] = pd.factorize(table.time)[0]
    for groups in (None, ["source"], ["edge"], ["source", "target"]):
        theirs = pyfixest.feols(
            f"y ~ own + reverse + rta | edge + {fixed}",
            table,
            vcov={"CRV1": "+".join(groups)} if groups else "iid",
            fixef_rm="singleton" if groups else "none",  # A singleton is no cluster.
        )
        ours = model.fit("cluster", {"groups": groups}) if groups else model.fit()
        assert_allclose(ours.params, theirs.coef(), atol=1e-6)
        assert_allclose(ours.bse, theirs.se(), rtol=1e-5)
        assert_allclose(ours._fit.rsquared_within, theirs._r2_within, rtol=1e-5)


def test_forecasts_continue_period_effects_as_an_autoregression():
    df = panel()
    res = GNAREdge(df, time_effects=True).fit()
    values = df.to_numpy()
    (matrix,) = dense.lag_matrices(list(df.columns), [1], [1], res.params)
    effects = (values[1:] - values[:-1] @ matrix.T).mean(axis=1)
    slope, intercept = np.polyfit(effects[:-1], effects[1:], 1)
    one_step = values[1:-1] @ matrix.T + (intercept + slope * effects[:-1])[:, None]
    assert_allclose(res.predict(2), one_step)
    assert_allclose(res._fit.innovations.T[1:], values[2:] - one_step, atol=1e-10)
    last, effect = values[-1], effects[-1]
    for row in res.forecast(3).to_numpy():
        effect = intercept + slope * effect
        last = matrix @ last + effect
        assert_allclose(row, last)


def test_a_common_trend_goes_on_beside_the_nodes_noise():
    df = panel().add(np.arange(16) * 5.0, axis=0)
    res = GNAREdge(df, time_effects="both", edge_effects=True).fit()
    assert_allclose(res.forecast(3).mean(axis=1).diff().iloc[1:], 5, rtol=0.1)


def test_the_products_keep_to_the_memory_that_is_asked_for(monkeypatch):
    model = GNAREdge(panel(periods=150), lags=25)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.004")
    tracemalloc.start()
    model.fit("jackknife")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 4e6
    with pytest.raises(LimitError, match="Cross-products"):
        model.fit(method="iv")


def slow_deviations(values, pairs):
    """Return H, [X* y*], the period and the edge of every row, one row at a time."""
    means, rows = dense.centred_mean(stage_matrix(pairs, 1), values), []
    for e in range(len(pairs)):
        periods = [t for t in range(1, len(values)) if not np.isnan(values[t - 1 : t + 1, e]).any()]
        v = np.array([[values[t - 1, e], means[t - 1, e], values[t, e]] for t in periods])
        for i in range(1, len(v) - 1):
            later = len(v) - 1 - i
            forward = np.sqrt(later / (later + 1)) * (v[i] - v[i + 1 :].mean(axis=0))
            rows.append(((v[i] - v[:i].mean(axis=0))[:2], forward, periods[i], e))
    return map(np.array, zip(*rows, strict=True))


def slow_solve(h, v, weights=1.0):
    products = (h.T * weights) @ v
    params = np.linalg.solve(products[:, :-1], products[:, -1])
    return params, v[:, -1] - v[:, :-1] @ params


@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_iv_and_its_covariances_equal_the_slow_version(missing):
    df = panel(missing)
    model = GNAREdge(df, edge_effects=True)
    h, v, period, _ = slow_deviations(df.to_numpy(), list(df.columns))
    res, (params, u) = model.fit(method="iv"), slow_solve(h, v)
    assert_allclose(res.params, params)
    moves = np.array([slow_solve(h, v, period != t)[0] - params for t in np.unique(period)])
    assert_allclose(res.cov_params(), (1 - 1 / len(moves)) * moves.T @ moves)
    assert (res.cov_type, res.df_resid_inference) == ("jackknife", len(moves) - 1)
    influence, free = np.linalg.solve(h.T @ v[:, :-1], h.T), len(u) - 2
    classical = u @ u / free * influence @ influence.T
    assert_allclose(model.fit("nonrobust", method="iv").cov_params(), classical)
    white = len(u) / free * (influence * u**2) @ influence.T
    assert_allclose(model.fit("HC1", method="iv").cov_params(), white)
    assert_allclose(res.ssr, np.nansum(res.resid**2))
    assert_allclose(res.resid.mean(), 0, atol=1e-10)


@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_scaled_iv_equals_the_slow_version(missing):
    df = panel(missing, 24)
    values, pairs = ((df - df.mean()) / df.std()).to_numpy(), list(df.columns)
    h, v, period, edge = slow_deviations(values, pairs)
    factors, counts = np.ones(len(pairs)), np.bincount(edge)
    for _ in range(3):
        guess, u = slow_solve(h, v, factors[edge] ** 2)
        variances = np.bincount(edge, u**2) / counts
        factors = np.sqrt(np.median(variances) / variances)
    scales = factors ** min(np.sqrt(np.median(variances)), 1)
    h, v, _, _ = slow_deviations(values * scales, pairs)
    h, v = (x * (factors / scales)[edge, None] for x in (h, v))
    (params, u), before, slopes = slow_solve(h, v), v[:, -1] - v[:, :-1] @ guess, h.T @ v[:, :-1]
    for e, rows in enumerate(edge == np.arange(len(pairs))[:, None]):
        rss = counts[e] * np.median(variances)
        slopes -= 2 * np.outer(before[rows] @ h[rows], before[rows] @ v[rows, :-1]) / rss
    moves = np.array(
        [
            np.linalg.solve(slopes - h[rows].T @ v[rows, :-1], u[rows] @ h[rows])
            for rows in period == np.unique(period)[:, None]
        ]
    )
    res = GNAREdge(df, transform=STANDARD).fit(method="iv")
    assert_allclose(res.params, params)
    assert_allclose(res.cov_params(), (1 - 1 / len(moves)) * moves.T @ moves)


@pytest.mark.parametrize("method", ["ols", "iv"])
@pytest.mark.parametrize("missing", [0.0, 0.08])
def test_with_effects_no_slope_depends_on_a_deflator(missing, method):
    df, deflator = panel(missing), np.random.default_rng(1).normal(0, 1e3, 16)
    fits = [
        GNAREdge(data, edge_effects=True, time_effects=True).fit(method=method)
        for data in (df, df.add(deflator, axis=0))
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-8)
    assert_allclose(fits[0].bse, fits[1].bse, atol=1e-8)


@pytest.mark.parametrize("options", [{"trend": "ct"}, {"seasonal": True}])
def test_iv_fits_the_constant_in_levels(options):
    df = dense.random_frame(1, 8, 30, 60) + 5
    model = GNAREdge(df, **options)
    res = model.fit(method="iv")
    assert list(res.params.index) == model.exog_names
    chosen = slice(None) if "trend" in options else res.resid.index.month == 12
    assert_allclose(res.resid[chosen].to_numpy().mean(), 0, atol=1e-10)
    by_period = model.fit("cluster", method="iv").bse
    two_way = model.fit("cluster", {"groups": ["time", "edge"]}, method="iv").bse
    assert_allclose(two_way, by_period, rtol=0.5)


@pytest.mark.filterwarnings("ignore:These edges have.* no value")
@pytest.mark.parametrize("weights", [None, "correlation"])
@pytest.mark.parametrize("method", ["ols", "iv"])
@pytest.mark.parametrize("extra", ["", "+ edge_effects()", "+ time_effects('source')"])
def test_no_slope_or_forecast_depends_on_the_unit(extra, method, weights):
    df = np.exp(dense.random_frame(3, 6, 26, 24, 0.1)).rename_axis("time")
    df.iloc[:, 0] = df.iloc[::2, 1] = np.nan
    fits = [
        GNAREdge.from_formula(
            f"np.log(value) ~ own(1) + nbr(1) + nbr(2, role='reverse') {extra}",
            (unit * df).unstack().rename("value").reset_index(),
            time="time", source="source", target="target", weights=weights,
        ).fit(method=method)
        for unit in (1, 1000)
    ]  # fmt: skip
    assert_allclose(fits[0].params[:3], fits[1].params[:3], atol=1e-9)
    assert_allclose(1000 * fits[0].forecast(3), fits[1].forecast(3))
    assert_allclose(1000 * fits[0].predict(), fits[1].predict())


def test_gaps_do_not_shrink_beta_where_the_means_differ():
    rng = np.random.default_rng(0)
    process = gnaredge.GNAREdgeProcess(gnaredge.graphs.erdos_renyi(60, 300, seed=0), 0.2, 0.3)
    df = process.simulate(200, seed=0) + rng.normal(0, 10, 300)
    res = GNAREdge(df.mask(rng.random(df.shape) < 0.05), edge_effects=True).fit()
    assert abs(res.params["beta.L1.S1"] - 0.3) < 0.05


@pytest.mark.parametrize("method", ["ols", "iv"])
@pytest.mark.parametrize("time_effects", [False, *EFFECTS])
def test_fits_forecast_append_and_save(time_effects, method):
    df = panel(0.04, 30)
    options = {"time_effects": time_effects, "edge_effects": True, "transform": "scale"}
    res = GNAREdge(df.iloc[:-2], **options).fit(method=method)
    longer, forecast = res.append(df.iloc[-2:]), res.forecast(2)
    assert np.isfinite(forecast.to_numpy()).all()
    assert_allclose(longer.predict(df.index[-2], dynamic=True), forecast)
    refitted = res.append(df.iloc[-2:], refit=True)
    assert_allclose(refitted.params, GNAREdge(df, **options).fit(method=method).params)
    for fit in (res, longer):
        fit.save(file := io.BytesIO())
        loaded = gnaredge.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(fit.summary())
        assert_allclose(loaded.get_forecast(2).conf_int(), fit.get_forecast(2).conf_int())
    text = str(res.summary())
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).forecast(2), forecast)
    assert str(res.summary()) == text


@pytest.mark.parametrize(("time_effects", "missing"), [(True, 0.05), ("both", 0.0)])
def test_time_effects_on_dask_equal_those_in_memory(time_effects, missing):
    array = pytest.importorskip("dask.array")
    df = panel(missing, 40)
    here, there = (
        GNAREdge(data, list(df.columns), time_effects=time_effects, transform=STANDARD)
        for data in (df.to_numpy(), array.from_array(df.to_numpy(), chunks=(9, -1)))
    )
    ours, theirs = here.fit("jackknife"), there.fit("jackknife")
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.bse, theirs.bse)
    assert_allclose(ours.get_forecast(2).conf_int(), theirs.get_forecast(2).conf_int())
    assert_allclose(here.fit(method="iv").bse, there.fit(method="iv").bse)


def test_iv_removes_the_bias_whose_size_the_summary_gives():
    setting = Setting(periods=20)
    plain, cured = (trials(setting, 30, method=method)[1][:, 0] for method in ("ols", "iv"))
    assert abs(cured.mean()) < 0.01
    flows, arguments = setting.draw(np.random.default_rng(0))
    model = GNAREdge(flows, **arguments)
    notes = model.fit().summary().extra_txt
    assert "method='iv'" in notes
    assert abs(float(notes.split("alpha.L1 by about ")[1].split(",")[0]) - plain.mean()) < 0.015
    assert "biases" not in model.fit(method="iv").summary().extra_txt
    assert "leave out" in GNAREdge(flows, alpha="shrunk", **arguments).fit().summary().extra_txt


@pytest.mark.parametrize("factor", [0.0, 0.3])
def test_the_summary_tells_of_a_common_factor(factor):
    truth = BASE | {"beta.L1.S1": 0.3 - factor}
    setting = Setting(periods=60, shocks="independent", truth=truth, factor=factor)
    flows, arguments = setting.draw(np.random.default_rng(0))
    notes = GNAREdge(flows, **arguments).fit("jackknife").summary().extra_txt
    assert ("posing" in notes) == (factor > 0)


@pytest.mark.parametrize("differences", [False, True])
def test_random_walks_are_noted_and_make_weak_instruments(differences):
    setting = Setting(shocks="independent", truth={"alpha.L1": 0.0}, differences=differences)
    model = GNAREdge(setting.draw(np.random.default_rng(0))[0], transform=STANDARD)
    assert ("random walks" in model.fit().summary().extra_txt) == differences
    if differences:
        with pytest.warns(InferenceWarning, match="instruments are weak"):
            model.fit(method="iv")


def test_the_summary_takes_names():
    fit = GNAREdge(panel() - panel().mean()).fit()._fit
    text = summarize(fit, 0.05, yname="Flows", xname=["Own", "<b>"]).as_html()
    assert "Flows" in text
    assert "&lt;b&gt;" in text
    assert "alpha.L1 " not in text
    with pytest.raises(SpecificationError, match="each of the 2"):
        summarize(fit, 0.05, xname=["Own"])


def test_what_cannot_be_fitted_is_refused_with_its_cause():
    df = panel()
    with pytest.raises(EstimationError, match=r"absorb these terms.*trend"):
        GNAREdge(df, time_effects=True, trend="t").fit()
    with pytest.raises(UnsupportedError, match="alpha='global'"):
        GNAREdge(df, time_effects=True, alpha="edge")
    with pytest.raises(UnsupportedError, match="loss='huber'"):
        GNAREdge(df).fit(method="iv", loss="huber")
    with pytest.raises(EstimationError, match="first and last"):
        GNAREdge(df.iloc[:3]).fit(method="iv")
    pairs = [(a, b) for a in range(6) for b in range(a)]
    complete = dense.frame(df.iloc[:, :15], pairs)
    with pytest.raises(EstimationError, match="On a complete graph"):
        GNAREdge(complete, directed=False, time_effects="both").fit()
    with pytest.raises(SpecificationError, match="no source"):
        GNAREdge(complete, directed=False, time_effects="source")
