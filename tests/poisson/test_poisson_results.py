"""What Poisson results do: forecasts, long-run effects, saving, new data and the command line."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import gnaredge
from benchmarks.studies.poisson import simulate
from gnaredge import GNAREdge, GNAREdgePoissonResults
from gnaredge._cli import main
from gnaredge._tools.caveats import withheld
from gnaredge.errors import UnsupportedError

MODELS = [{"trend": "c"}, {"edge_effects": True}, {"edge_effects": True, "time_effects": "both"}]


def counts(**options):
    sizes = {"nodes": 12, "edges": 60, "periods": 30, "level": 3.0} | options
    return simulate(np.random.default_rng(0), **sizes)


def fitted(y, method="ols", **options):
    with withheld():
        return GNAREdge(y, family="poisson", **options).fit(method=method)


def test_the_next_mean_is_exact_and_later_ones_average_over_counts():
    y, _ = counts(level=0.7, edges=120, periods=200, gamma=0.0, beta=0.0)
    res = fitted(y, stages=0, edge_effects=True)
    forecast, alpha = res.forecast(2), res.params["alpha.L1"]
    first = np.exp(res.edge_effects + alpha * np.log1p(y.iloc[-1]))
    np.testing.assert_allclose(forecast.iloc[0], first)
    values = np.arange(200)[:, None]
    second = np.exp(res.edge_effects) * (
        stats.poisson.pmf(values, first) * (1 + values) ** alpha
    ).sum(axis=0)
    plugged = np.exp(res.edge_effects) * (1 + first) ** alpha
    assert forecast.iloc[1].sum() == pytest.approx(second.sum(), rel=0.005)
    assert plugged.sum() > 1.015 * second.sum()
    np.testing.assert_allclose(res.get_forecast(2).predicted_mean, forecast)


@pytest.mark.parametrize("options", MODELS[:2])
def test_a_forecast_is_the_fitted_value_of_the_period_once_appended(options):
    y, x = counts()
    y.iloc[3:8, 5], y.iloc[:, 7] = np.nan, np.nan
    res = fitted(y[:-1], lags=2, exog={"x": x[:-1]}, offset=x[:-1] ** 2, **options)
    later = {"x": x[-1:], "offset": x[-1:] ** 2}
    with withheld():
        np.testing.assert_allclose(
            res.forecast(1, later), res.append(y[-1:], exog=later).fittedvalues[-1:]
        )


def test_intervals_allow_for_overdispersion_and_shared_shocks():
    y, _ = counts(
        nodes=20, edges=150, periods=100, level=30.0, gamma=0.0, dispersion=0.2, shocks=0.3
    )
    res, inside = fitted(y[:60], edge_effects=True), {"edges": [], "totals": []}
    for t in range(60, 100, 2):
        forecast, actual = res.get_forecast(1), y.iloc[t]
        totals = forecast.total("outflow"), actual.groupby("source").sum()
        for name, (prediction, truth) in {"edges": (forecast, actual), "totals": totals}.items():
            lower, upper = (bound.iloc[0][truth.index] for bound in prediction.conf_int(0.2))
            inside[name].append(truth.between(lower, upper).mean())
        res = res.append(y[t : t + 2])
    assert 0.74 < np.mean(inside["edges"]) < 0.88
    assert 0.7 < np.mean(inside["totals"]) < 0.9


def test_an_edge_that_was_always_zero_may_yet_be_used():
    y, _ = counts()
    y.iloc[:, 0] = 0.0
    assert fitted(y, edge_effects=True).forecast().iloc[0, 0] == pytest.approx(0.5 / 29, rel=0.3)


@pytest.mark.parametrize("options", [*MODELS, {"time_effects": "source"}])
@pytest.mark.parametrize("whole", [True, False])
def test_forecasts_ignore_the_unit_the_order_the_names_and_empty_columns(options, whole):
    y, x = counts()
    y = y if whole else y * np.exp(x / 5)
    other = 1e3 * y.iloc[:, ::-1].rename(columns=lambda node: f"n{99 - node}")
    other["n99", "new"] = np.nan
    first, second = fitted(y, **options), fitted(other, **options)
    np.testing.assert_allclose(first.params[:2], second.params[:2], atol=1e-7)
    with withheld():
        ours, theirs = first.get_forecast(3), second.get_forecast(3)
    for part in (lambda f: f.predicted_mean), (lambda f: f.conf_int()[1]):
        np.testing.assert_allclose(1e3 * part(ours), part(theirs).iloc[:, -2::-1], rtol=1e-5)
    assert theirs.predicted_mean.iloc[:, -1].isna().all()


def test_late_cells_are_nowcast_and_a_spike_is_an_anomaly():
    y, _ = counts(nodes=20, edges=200, periods=60, level=50.0, gamma=0.0, shocks=0.3)
    late = y.copy()
    late.iloc[-1, ::2] = np.nan
    res = fitted(late, edge_effects=True)
    plain = fitted(y[:-1], edge_effects=True).forecast()
    errors = [(each - y[-1:]).abs().iloc[0, ::2].mean() for each in (res.nowcast(), plain)]
    assert errors[0] < 0.8 * errors[1]
    truth = fitted(y, edge_effects=True).forecast()
    misses = [
        (res.forecast(late=how) - truth).abs().mean(axis=None) for how in ("nowcast", "ignore")
    ]
    assert misses[0] < misses[1]
    assert (res.get_forecast(2, late="nowcast").total().se_mean > 0).all(axis=None)
    assert (res.get_nowcast().se_mean.iloc[0, ::2] > 0).all()
    y.iloc[-1, 7] *= 30
    assert fitted(y, edge_effects=True).anomalies().index[0][1:] == y.columns[7]


def test_news_splits_the_change_in_the_mean_forecast():
    y, _ = counts()
    old = fitted(y[:-1], edge_effects=True)
    new = old.update(y[-1:])
    news, forecasts = new.news(old), (old.forecast(2), new.forecast())
    assert [news.before, news.after] == pytest.approx([each.iloc[-1].sum() for each in forecasts])
    assert news.impacts.sum().sum() == pytest.approx(news.change)


def test_long_run_effects_are_damped_by_each_edges_zeros():
    y, x = counts(level=1.0)
    res = fitted(y, edge_effects=True, exog={"x": x})
    mean, ends = res.fittedvalues, [set(edge) for edge in y.columns]
    shares = ((mean**2 / (mean + 1)).sum() / mean.sum()).fillna(0).to_numpy()
    touching = np.array([[bool(a & b) for a in ends] for b in ends]) & ~np.eye(60, dtype=bool)

    def effect(alpha, beta, gamma):
        lags = (alpha * np.eye(60) + beta * touching / touching.sum(axis=1)[:, None]) * shares
        return gamma * np.average(np.linalg.inv(np.eye(60) - lags).sum(axis=1), weights=mean.sum())

    gradient = optimize.approx_fprime(res.params, lambda params: effect(*params))
    expected = effect(*res.params), np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    np.testing.assert_allclose(res.long_run().loc["x", ["effect", "std_err"]], expected, rtol=1e-6)


def test_a_large_beta_among_sparse_neighbours_is_not_explosive():
    y, _ = counts(edges=120, periods=150, level=0.05, spread=2.0, alpha=0.1, beta=1.3, gamma=0.0)
    res = fitted(y, edge_effects=True)
    assert res.params.sum() > 1.2
    assert "explosive" not in str(res.summary())
    assert res.forecast(30).iloc[-1].sum() == pytest.approx(y.sum(axis=1).mean(), rel=0.2)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_sparse_counts_are_no_anomalies(family):
    y, _ = counts(nodes=25, edges=200, periods=50, level=0.1, spread=1.5, gamma=0.0)
    y.iloc[-1, y.sum().argmin()] = 30
    with withheld():
        found = GNAREdge(y, family=family, trend="c").fit().anomalies()
    assert found["actual"].iloc[0] == 30
    assert 1 <= found["flag"].sum() <= 3


@pytest.mark.parametrize("terms", ["x", "own(1) + x + edge_effects()"])
def test_the_cure_for_shared_nodes_still_allows_for_each_edges_past(terms):
    y, x = counts(nodes=15, edges=150, level=30.0, shocks=0.3)
    table = pd.DataFrame({"y": y.unstack(), "x": x.unstack()}).rename_axis(["s", "d", "t"])
    keys = {"time": "t", "source": "s", "target": "d", "family": "poisson"}
    model = GNAREdge.from_formula(f"y ~ {terms} + time_effects()", table, **keys)
    with withheld():
        assert 'cov_type="dyadic"' in str(model.fit().summary())
        assert "dependent across" not in str(model.fit("dyadic").summary())


def test_a_linear_fit_does_not_compare_its_likelihood_with_a_poisson_fits():
    y, _ = counts()
    with pytest.raises(UnsupportedError, match="Poisson likelihood"):
        GNAREdge(y, edge_effects=True).fit().compare_criteria(fitted(y, edge_effects=True))


@pytest.mark.parametrize("method", ["ols", "split-panel"])
@pytest.mark.parametrize("options", [{}, *MODELS])
def test_a_fit_survives_saving_pickling_and_new_data(options, method):
    y, x = counts()
    y *= 0.1
    exog = {"ban": ((y == 0) & (x > 0.5)).astype(float)} if method == "ols" else {"x": x}
    res = fitted(
        y[:-2], method, exog={k: v[:-2] for k, v in exog.items()}, offset=x.mean(), **options
    )
    later, file = {k: v[-2:] for k, v in exog.items()}, io.BytesIO()
    res.save(file)
    loaded, bare = gnaredge.load(file), pickle.loads(pickle.dumps(res))
    assert isinstance(loaded, GNAREdgePoissonResults)
    assert str(loaded.summary()) == str(res.summary())
    bare.remove_data()
    assert (bare.deviance, bare.summary().tables[1].data) == (
        res.deviance,
        res.summary().tables[1].data,
    )
    for other in loaded, bare:
        pd.testing.assert_frame_equal(other.forecast(2, later), res.forecast(2, later))
    with withheld():
        refitted = loaded.append(y[-2:], refit=True, exog=later)
        applied = res.apply(y.iloc[:, ::-1], exog=exog)
    whole = fitted(y, method, exog=exog, offset=x.mean(), **options)
    np.testing.assert_allclose(refitted.params, whole.params)
    assert applied.params.equals(res.params)
    if method != "ols":
        np.testing.assert_allclose(applied.fittedvalues[:-2], res.fittedvalues, rtol=1e-6)


def test_every_member_works_or_says_that_it_needs_a_linear_model():
    y, x = counts(level=20.0)
    res = fitted(y, edge_effects=True, time_effects=True, exog={"x": x.shift().fillna(0)}, stages=1)
    refused = {name for name in dir(res) if not name.startswith("_") and not hasattr(res, name)}
    assert refused == {
        *(
            "process",
            "irf",
            "scenario",
            "connectedness",
            "transmitters",
            "ssr",
            "sigma2",
            "sigma_u",
            "shrinkage",
        ),
        *("rsquared", "rsquared_adj", "rsquared_within", "test_against_var"),
        *("compare_lr_test", "compare_criteria"),
    }
    with pytest.raises(UnsupportedError, match=r"needs a linear model.*long_run"):
        res.irf(node=0)
    with pytest.raises(UnsupportedError, match="linear model"):
        res.get_forecast(1, given={"network": pd.Series([1.0], [30])})
    assert (
        "not run"
        not in str(res.diagnostic_summary()).replace("Pesaran's CD", "", 1).split("Across")[0]
    )
    for test in res.test_causality, res.test_whiteness, res.test_heteroskedasticity, res.test_break:
        with withheld():
            assert 0 <= test().pvalue <= 1
    line = res.plot_fit(y.columns[0], ax=Figure().subplots()).axes[0].lines[-1]
    np.testing.assert_allclose(line.get_ydata(), res.fittedvalues.iloc[:, 0])
    assert res.plot_diagnostics(fig=Figure()).axes
    assert res.plot_resid_vs_fitted(fig=Figure()).axes
    assert res.get_prediction(start=20, dynamic=5).predicted_mean.shape == (10, 60)
    paths = fitted(y, trend="c").simulate(2, 5, seed=1)
    assert paths.shape == (2, 300)
    assert (paths == paths.round()).all(axis=None)


def test_compare_scores_the_forecasts_of_a_poisson_model():
    y, x = counts()
    table = pd.DataFrame({"y": y.unstack(), "x": x.unstack()}).rename_axis(["s", "d", "t"])
    keys = {"time": "t", "source": "s", "target": "d", "family": "poisson"}
    model = GNAREdge.from_formula("y ~ own(1) + nbr(1) + edge_effects() + offset(x)", table, **keys)
    options = {"models": ["no-neighbors", "ar"], "origins": 1, "units": "raw"}
    for given, extra in (model, {}), (y, {"family": "poisson", "edge_effects": True}):
        comparison = gnaredge.compare(given, method="split-panel", **options, **extra)
        offset = None if extra else x[:-1]
        res = fitted(y[:-1], "split-panel", edge_effects=True, offset=offset)
        errors = res.forecast(1, None if extra else {"offset": x[-1:]}) - y[-1:]
        assert (comparison.table["status"] == "ok").all()
        assert comparison.table.loc["gnar-edge", "rmse"] == pytest.approx(
            np.sqrt((errors**2).mean(axis=None))
        )


def test_the_command_line_fits_saves_forecasts_and_reports(tmp_path, capsys):
    y, _ = counts()
    y = y.rename(columns=lambda node: f"n{node}").set_axis(range(1990, 2020))
    file, saved = str(tmp_path / "flows.csv"), str(tmp_path / "fit.gnar")
    y.rename_axis("year").unstack().rename("value").to_csv(file)
    flags = [
        "--family",
        "poisson",
        "--edge-effects",
        "--log-constant",
        "0.5",
        "--method",
        "split-panel",
    ]
    assert not main(["fit", file, *flags, "-o", saved])
    expected = fitted(y, "split-panel", edge_effects=True, log_constant=0.5)
    np.testing.assert_allclose(gnaredge.load(saved).params, expected.params)
    assert "Split-panel PPML" in capsys.readouterr().out
    assert not main(["forecast", saved])
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert forecast["forecast"].sum() == pytest.approx(expected.forecast().sum().sum(), rel=1e-4)
    assert not main(["compare", file, *flags, "--origins", "2"])
    assert not main(["report", saved, "--origins", "2"])
    assert "Poisson model" in capsys.readouterr().out


def test_an_edge_of_tiny_values_leaves_the_others_their_intervals():
    y = counts(level=30.0)[0].astype(float)
    found, expected = (
        fitted(y * np.append(size, np.ones(59)), edge_effects=True, log_constant=1.0)
        .get_forecast(2)
        .se_mean.iloc[:, 1:]
        for size in (1e-160, 1e-20)
    )
    np.testing.assert_allclose(found, expected, rtol=0.2, equal_nan=False)
