import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.tsa.vector_ar.var_model import VARProcess

from gnaredge import GNAREdge, GNAREdgeProcess, errors, graphs
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from gnaredge.forecast import _error_variance as shocks
from gnaredge.forecast import _paths as responses
from gnaredge.forecast._error_variance import ErrorDistribution, choose_discount
from gnaredge.forecast._past_errors import past_shocks
from tests import dense

FLOWS = dense.random_frame()
PAIRS = list(FLOWS)


def fit(flows=FLOWS, **options):
    return GNAREdge(flows, None, 2, [2, 1], **options).fit()


def var_of(results, alpha="global"):
    matrices = dense.lag_matrices(PAIRS, [1, 2], [2, 1], results.params, alpha)
    return VARProcess(matrices, None, results.sigma2 * np.eye(len(PAIRS)))


def variances(covariances):
    return np.diagonal(covariances, axis1=1, axis2=2)


@pytest.mark.parametrize("alpha", ["global", "edge"])
def test_gaussian_intervals_equal_those_of_the_var(alpha):
    results = fit(alpha=alpha)
    var, forecast = results.process.to_var(), results.get_forecast(6, method="gaussian")
    expected = variances(var_of(results, alpha).mse(6))
    np.testing.assert_allclose(forecast.se_mean**2, expected, rtol=1e-12)
    _, lower, upper = var.forecast_interval(FLOWS.to_numpy()[-2:], 6, alpha=0.1)
    np.testing.assert_allclose(forecast.conf_int(0.1), [lower, upper], atol=1e-12)
    np.testing.assert_allclose(
        forecast.total().se_mean["network"] ** 2, var.mse(6).sum(axis=(1, 2))
    )


@pytest.mark.parametrize(
    ("by", "ends"), [("outflow", slice(0, 1)), ("inflow", slice(1, 2)), ("node", slice(0, 2))]
)
def test_gaussian_totals_are_in_the_inputs_units(by, ends):
    results = fit(FLOWS.cumsum(), transform=("diff", "scale"))
    total = results.get_forecast(4, method="gaussian").total(by)
    sums = np.array([[node in pair[ends] for pair in PAIRS] for node in total.se_mean], float)
    assert sums.any(axis=1).all()
    assert sums.any(axis=0).all()
    levels = sums * FLOWS[1:].std().to_numpy() @ var_of(results).ma_rep(3).cumsum(axis=0)
    expected = results.sigma2 * (levels**2).sum(axis=2).cumsum(axis=0)
    np.testing.assert_allclose(total.se_mean**2, expected)
    np.testing.assert_allclose(total.predicted_mean, results.forecast(4).to_numpy() @ sums.T)


def test_random_signs_come_close_to_the_exact_variances(monkeypatch):
    results = fit()
    exact = results.get_forecast(4, method="gaussian")
    wanted = exact.se_mean, exact.total("outflow").se_mean
    monkeypatch.setattr(shocks, "_EXACT_EDGES", 0)
    rough = results.get_forecast(4, method="gaussian")
    for found, expected in zip(
        (rough.se_mean, rough.total("outflow").se_mean), wanted, strict=True
    ):
        np.testing.assert_allclose(found[:1], expected[:1])
        np.testing.assert_allclose(found, expected, rtol=0.03)


def test_empirical_variances_use_the_residuals_covariance():
    results = fit()
    resid = results.resid.to_numpy()
    weights = past_shocks(results._fit).discount ** np.arange(len(resid))[::-1]
    fpe = (results.nobs + 5) / (results.nobs - 5)
    covariance = fpe * resid.T * weights @ resid / weights.sum()
    expected = VARProcess(var_of(results).coefs, None, covariance).mse(50)
    forecast = results.get_forecast(50)
    np.testing.assert_allclose(forecast.se_mean**2, variances(expected))
    np.testing.assert_allclose(forecast.total().se_mean["network"] ** 2, expected.sum(axis=(1, 2)))


def test_the_shape_is_that_of_past_errors_over_the_scale_known_then():
    results = fit()
    resid, discount = past_shocks(results._fit).values.T, past_shocks(results._fit).discount
    moved = resid @ var_of(results).coefs[0].T
    ratios = []
    for t in range(len(resid) // 2, len(resid) - 1):
        weights = discount ** np.arange(t)[::-1]
        sizes = [np.average(np.abs(x[:t]), axis=0, weights=weights) for x in (resid, moved)]
        ratios.append((resid[t + 1] + moved[t]) / np.hypot(*sizes) / np.sqrt(np.pi / 2))
    shape = results.get_forecast(2)._errors._by_step.distributions[0][1]
    np.testing.assert_allclose(shape.errors, np.sort(np.ravel(ratios)))


@pytest.mark.parametrize("method", ["empirical", "gaussian"])
def test_running_the_paths_in_pieces_changes_nothing(method, monkeypatch):
    results = fit(dense.random_frame(missing=0.1))
    whole = results.get_forecast(3, method=method)
    expected = whole.summary_frame(), whole.total("node").summary_frame()
    monkeypatch.setattr(responses, "_PATH_CELLS", 50)
    monkeypatch.setattr(responses, "_STATE_COLUMNS", 1)
    pieces = results.get_forecast(3, method=method)
    np.testing.assert_allclose(pieces.summary_frame(), expected[0])
    np.testing.assert_allclose(pieces.total("node").summary_frame(), expected[1])


def coverage(flows, origins, by=None, **options):
    hits = []
    for origin in origins:
        forecast = GNAREdge(flows[:origin], **options).fit().get_forecast(3)
        actual = flows[origin : origin + 3]
        if by:
            forecast, actual = forecast.total(by), actual.T.groupby(level=0).sum().T
        bounds = [forecast.conf_int(alpha) for alpha in (0.2, 0.05)]
        hits.append([((low <= actual) & (actual <= high)).to_numpy() for low, high in bounds])
    return np.array(hits)


@pytest.mark.parametrize("alpha", ["global", "edge"])
def test_short_fat_tailed_series_of_unequal_size_are_covered(alpha):
    sigma = np.geomspace(0.3, 3, 1000)
    process = GNAREdgeProcess(graphs.erdos_renyi(60, 1000, seed=0), 0.4, 0.2, sigma)
    flows = process.simulate(42, seed=0, df=4)
    hits = coverage(flows, range(30, 40, 3), alpha=alpha, transform="scale")
    for half in (hits[..., :500], hits[..., 500:]):
        np.testing.assert_allclose(half.mean(axis=(0, 2, 3)), [0.8, 0.95], atol=0.025)


def test_totals_are_covered_when_a_nodes_edges_share_shocks():
    graph, rng = graphs.erdos_renyi(100, 1000, seed=0), np.random.default_rng(0)
    sources = [source for source, _ in graph.get_edgelist()]
    noise = rng.normal(size=(100, 1000)) + rng.normal(size=(100, 100))[:, sources]
    flows = GNAREdgeProcess(graph, 0.4, 0.2).simulate(80, innovations=noise)
    hits = coverage(flows, range(50, 78, 3), "outflow")
    np.testing.assert_allclose(hits.mean(axis=(0, 2, 3)), [0.8, 0.95], atol=0.025)


def test_old_periods_are_discounted_only_if_the_variance_moves():
    noise, seen = np.random.default_rng(0).normal(size=(500, 80)), np.ones((500, 80), bool)
    assert choose_discount(noise, seen) > 0.98
    assert choose_discount(noise * np.geomspace(1, 30, 80), seen) < 0.9


def test_a_shape_rises_through_and_past_its_errors():
    shape = ErrorDistribution(np.sort(np.random.default_rng(0).normal(size=30)), 10)
    assert (np.diff([shape.quantile(p) for p in stats.norm.cdf(np.linspace(-5, 5, 60))]) > 0).all()


@pytest.mark.parametrize("rest", [(), ("diff", "scale")])
def test_bounds_after_a_log_are_the_exponentials_of_those_for_the_logs(rest):
    logs = fit(transform=rest).get_prediction(30, 43)
    levels = fit(np.exp(FLOWS), transform=("log", *rest)).get_prediction(30, 43)
    np.testing.assert_allclose(levels.conf_int(), np.exp(logs.conf_int()), rtol=1e-8)


@pytest.mark.parametrize(
    "transform",
    [
        None,
        ("center", "scale"),
        ("log", "diff", "scale"),
        ("log1p", "seasonal_diff", "center"),
        ("diff", "asinh"),
        ("scale", "asinh", "diff", "diff"),
    ],
)
@pytest.mark.parametrize("method", ["empirical", "gaussian"])
def test_intervals_are_finite_and_nested_with_gaps_and_a_constant_edge(transform, method):
    flows = dense.random_frame(periods=60, missing=0.05) + 20
    flows.iloc[:, 0], flows.iloc[-20:, 1], flows.iloc[30] = 7.0, np.nan, np.nan
    results = fit(flows, transform=transform)
    edges = results.get_forecast(14, method=method, point="mean", ended="forecast")
    if method == "empirical":
        expected = results.forecast(14, point="mean", ended="forecast")
        pd.testing.assert_frame_equal(edges.predicted_mean, expected)
    for forecast in (edges, edges.total(), edges.total("inflow")):
        (low, high), (lower, higher) = forecast.conf_int(0.2), forecast.conf_int(0.05)
        assert np.isfinite(forecast.summary_frame()).all(axis=None)
        assert (np.diff([lower, low, high, higher], axis=0) >= 0).all()
    if transform and "scale" in transform:
        np.testing.assert_allclose(np.array(edges.conf_int())[:, :, 0], 7)


def test_a_gap_at_the_end_lengthens_the_horizon():
    flows = FLOWS.cumsum()
    flows.iloc[-2:, 0], flows.iloc[-20:, 1] = np.nan, np.nan
    results = GNAREdge(flows, stages=0, transform="diff").fit()
    se = results.get_forecast(22, method="gaussian", ended="forecast").se_mean.to_numpy()
    assert se[0, 0] == pytest.approx(se[2, 5])
    first = results.get_forecast(1, method="gaussian", ended="forecast").se_mean.to_numpy()
    assert first[0, 1] == pytest.approx(se[20, 5], rel=1e-3)


def test_covariates_move_the_intervals_without_widening_them():
    exog = np.random.default_rng(0).normal(size=(40, 1))
    results = fit(exog=exog, trend="ct", seasonal=True)
    low, high = (results.get_forecast(3, np.full((3, 1), value)) for value in (0.0, 5.0))
    shift = (high.predicted_mean - low.predicted_mean).to_numpy()
    assert (shift != 0).all()
    np.testing.assert_allclose(high.conf_int(), np.array(low.conf_int()) + shift)
    gaussian = results.get_forecast(3, np.zeros((3, 1)), method="gaussian")
    np.testing.assert_allclose(gaussian.se_mean**2, variances(var_of(results).mse(3)))


def test_predictions_widen_only_once_they_are_dynamic():
    results = fit()
    prediction = results.get_prediction(0, 41, dynamic="2023-02-01")
    pd.testing.assert_frame_equal(prediction.predicted_mean, results.predict(0, 41, "2023-02-01"))
    se, ahead = prediction.se_mean.to_numpy(), results.get_forecast(5).se_mean.to_numpy()
    assert np.isnan(se[:2]).all()
    np.testing.assert_allclose(se[2:], ahead[[0] * 35 + [0, 1, 2, 3, 4]])
    assert prediction.total().conf_int()[0]["network"].isna().tolist() == [True] * 2 + [False] * 40


@pytest.mark.parametrize("periods", [3, 4, 6])
def test_the_shortest_samples_have_intervals(periods):
    lower, upper = fit(FLOWS[:periods]).get_forecast(3).conf_int()
    assert (lower < upper).all(axis=None)


def test_intervals_survive_remove_data_and_pickling():
    flows = dense.random_frame(missing=0.1)
    expected, results = fit(flows, transform="diff").get_forecast(3), fit(flows, transform="diff")
    results.remove_data()
    found = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(results)).get_forecast(3)))
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame(), rtol=1e-10)
    pd.testing.assert_frame_equal(
        found.total().summary_frame(), expected.total().summary_frame(), rtol=1e-10
    )
    with pytest.raises(errors.UnsupportedError, match="remove_data"):
        results.get_prediction()


def test_the_long_table_matches_the_frames():
    forecast = fit().get_forecast(2)
    table, (lower, upper) = forecast.summary_frame(0.1), forecast.conf_int(0.1)
    assert table.index.names == ["period", "source", "target"]
    period, edge = lower.index[1], PAIRS[3]
    frames = forecast.predicted_mean, forecast.se_mean, lower, upper
    row = table.iloc[len(PAIRS) + 3]
    assert row.name == (period, *edge)
    assert row.tolist() == [frame.loc[period, edge] for frame in frames]


def test_changing_a_returned_frame_changes_nothing():
    forecast = fit().get_forecast(2)
    before = forecast.summary_frame()
    for frame in (forecast.predicted_mean, forecast.se_mean, *forecast.conf_int()):
        frame.iloc[:] = 0.0
    pd.testing.assert_frame_equal(forecast.summary_frame(), before, rtol=1e-10)


def test_an_average_averages_edges_and_totals():
    members = [Member(fit(), 0.75, ""), Member(fit(transform="diff"), 0.25, "")]
    first, second = (member.results.get_forecast(2) for member in members)
    mixed = AutoForecaster(members, False, []).get_forecast(2)
    for view in (lambda f: f.summary_frame(), lambda f: f.total("outflow").summary_frame()):
        np.testing.assert_allclose(view(mixed), 0.75 * view(first) + 0.25 * view(second))


def test_the_fan_draws_the_history_the_forecast_and_its_bounds():
    forecast, ax = fit().get_forecast(3), Figure().subplots()
    assert forecast.plot(PAIRS[2], alpha=0.1, history=5, ax=ax) is ax.figure
    observed, predicted = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(observed, FLOWS[PAIRS[2]][-5:])
    np.testing.assert_array_equal(predicted[1:], forecast.predicted_mean[PAIRS[2]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    bounds = np.ravel([bound[PAIRS[2]] for bound in forecast.conf_int(0.1)])
    assert np.isclose(bounds[:, None], band, rtol=1e-10).any(axis=1).all()
    figure = forecast.total("outflow").plot([PAIRS[0][0]], fig=Figure())
    assert [ax.get_title("left") for ax in figure.axes] == [f"{PAIRS[0][0]}: outflow"]
    assert len(forecast.plot(PAIRS[:3], fig=Figure()).axes) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.get_forecast(method="bootstrap"), "'empirical', 'gaussian'"),
        (lambda r: r.get_forecast(0), "positive integer"),
        (lambda r: r.get_forecast().conf_int(5), "between 0 and 1"),
        (lambda r: r.get_forecast().total("out"), "'outflow'"),
        (lambda r: r.get_forecast().total().total(), "totals already"),
        (lambda r: r.get_forecast().plot("a->b"), "no edge"),
        (lambda r: r.get_forecast().total("node").plot("zzz"), "no node total"),
        (lambda r: r.get_forecast().plot(PAIRS[:2], ax=Figure().subplots()), "pass fig"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        call(fit())


def test_an_undirected_network_has_no_outflow():
    pairs = dense.random_pairs(np.random.default_rng(0), 8, 16, directed=False)
    forecast = GNAREdge(dense.frame(FLOWS, pairs), directed=False).fit().get_forecast()
    with pytest.raises(errors.SpecificationError, match="by='node'"):
        forecast.total("outflow")


def test_the_plotted_past_of_a_total_has_no_false_dips():
    df = dense.random_frame() + 10
    df.iloc[:, 0] /= 1000
    df.iloc[-3, 0] = df.iloc[-5, 1] = np.nan
    ax = Figure().subplots()
    GNAREdge(df).fit().get_forecast(2).total().plot(history=10, ax=ax)
    (line,) = (line for line in ax.lines if line.get_label() == "Observed")
    expected = df.sum(axis=1).where(df.iloc[:, 1].notna())
    np.testing.assert_allclose(line.get_ydata(), expected.iloc[-10:])


def test_an_interval_without_width_for_want_of_data_is_flagged():
    df = dense.random_frame()
    df.iloc[1:, 2] = np.nan
    forecast = GNAREdge(df, transform=("diff", "scale")).fit().get_forecast(ended="forecast")
    with pytest.warns(errors.DataWarning, match="no width: {}->{}\\.".format(*df.columns[2])):
        forecast.conf_int()
