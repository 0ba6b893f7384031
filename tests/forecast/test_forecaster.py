"""What iterated fits, direct fits and auto do alike, and sums of their errors over periods."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

import gnaredge
from gnaredge import GNAREdge, GNAREdgeDirect, GNAREdgeProcess, graphs
from gnaredge.errors import AbsentError, DataError, SpecificationError
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from gnaredge.forecast._sums import Sums
from gnaredge.forecast.prediction import summing_matrix

PROCESS = GNAREdgeProcess(graphs.erdos_renyi(8, 24, seed=0), 0.5, 0.3)
FLOWS = 50 + PROCESS.simulate(300, seed=0)
PAST, STEPS = FLOWS.iloc[:-3], 6
QUARTERS = np.kron(np.eye(2), np.ones(3))
FITS = {
    "iterated": GNAREdge(PAST, trend="c").fit(),
    "direct": GNAREdgeDirect(PAST, horizon=4).fit(),
    "auto": gnaredge.auto(PAST, horizon=4),
}
FITS["mixed"] = AutoForecaster(
    [Member(FITS["direct"], 0.5, "a"), Member(FITS["iterated"], 0.5, "b")], True, []
)


def reopened(fit):
    file = io.BytesIO()
    fit.save(file)
    return gnaredge.load(file)


@pytest.fixture(params=[*FITS, "loaded"])
def fit(request):
    return FITS.get(request.param) or reopened(FITS["mixed"])


def test_known_values_are_met_and_later_periods_follow_them(fit):
    today = FLOWS.iloc[-3:-2]
    options = {"method": "gaussian", "point": "mean", "ended": "forecast"}
    mean = fit.get_forecast(3, None, given={"edges": today}, **options).predicted_mean
    assert_allclose(mean, pd.concat([today, fit.append(today).forecast(2)]))
    total = today.sum(axis=1)
    assert_allclose(fit.get_forecast(given={"network": total}).predicted_mean.sum(axis=1), total)


def test_apply_to_a_longer_sample_is_append_whatever_the_order_of_columns(fit):
    for refit in False, True:
        applied, appended = fit.apply(FLOWS.iloc[:, ::-1], refit), fit.append(FLOWS[-3:], refit)
        tables = [each.get_forecast(2).summary_frame() for each in (reopened(applied), appended)]
        assert_frame_equal(*tables)


def test_a_fit_applies_to_a_shorter_sample_and_to_another_network(fit):
    other = 50 + GNAREdgeProcess(graphs.erdos_renyi(6, 12, seed=1), 0.5, 0.3).simulate(20, seed=1)
    for data in PAST.iloc[:10], other:
        forecast = reopened(fit.apply(data, refit=data is other)).get_forecast(2)
        lower, upper = forecast.conf_int()
        assert lower.columns.equals(data.columns)
        assert lower.index[0] == len(data)
        assert ((lower > 35) & (lower < upper) & (upper < 65)).all(axis=None)


def test_a_direct_fit_keeps_its_coefficients_on_other_data():
    assert FITS["direct"].apply(PAST.iloc[:50, :9]).params.equals(FITS["direct"].params)
    rule = GNAREdgeDirect(PAST, period=4).fix({"season4.last": 1})
    assert_allclose(rule.apply(PAST.iloc[:9], refit=True).forecast(4), PAST.iloc[5:9])
    with pytest.raises(DataError, match="needs at least 5"):
        rule.apply(PAST.iloc[:4])


def test_arguments_that_cannot_apply_get_one_error(fit):
    for call, first in (
        (fit.forecast, 1),
        (fit.get_forecast, 1),
        (fit.append, FLOWS[-3:]),
        (fit.apply, FLOWS),
    ):
        with pytest.raises(SpecificationError, match="takes no exog"):
            call(first, exog={"price": [1.0]})
    for name in "point", "method", "ended":
        with pytest.raises(SpecificationError, match=name):
            fit.get_forecast(**{name: "other"})
    assert "Edges" in str(fit.summary(alpha=0.1))


def test_past_errors_are_those_of_one_step_forecasts(fit):
    longer = fit.append(FLOWS[-3:])
    forecasts = [fit.forecast(), *(fit.append(FLOWS[-3:stop]).forecast() for stop in (-2, -1))]
    assert_allclose(longer._past_errors(3).T, FLOWS[-3:] - pd.concat(forecasts), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name", "place"),
    [
        ("iterated", "accuracy", r"of GNAREdgeDirect\(df\).fit\(\)\.$"),
        ("iterated", "weights", r"of auto\(df\)"),
        ("direct", "scenario", r"of GNAREdge\(df\).fit\(\)\. "),
        ("auto", "params", r"GNAREdge\(df\).fit\(\) or GNAREdgeDirect.* in fits"),
        ("auto", "model", "in fits"),
        ("auto", "forcast", "'forecast'"),
    ],
)
def test_a_missing_member_is_pointed_to(kind, name, place):
    assert not hasattr(FITS[kind], name)
    with pytest.raises(AttributeError, match=place):
        getattr(FITS[kind], name)


def test_a_property_keeps_its_own_error():
    fit = GNAREdge(PAST).fit()
    fit.remove_data()
    with pytest.raises(AbsentError, match="remove_data"):
        _ = fit.resid


def test_copies_and_pickles_forecast_alike(fit):
    for other in copy.copy(fit), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)):
        assert_frame_equal(other.forecast(2), fit.forecast(2))


def error_covariance(process, steps=STEPS):
    """Return the covariance of a VAR's errors, by period and then by edge, from its MA form."""
    var = process.to_var()
    psi = var.ma_rep(steps)
    root = np.block([[psi[t - s] * (t >= s) for s in range(steps)] for t in range(steps)])
    return root @ np.kron(np.eye(steps), var.sigma_u) @ root.T


def deviations(covariance, matrix, periods):
    weights = np.kron(periods, matrix.toarray())
    return np.sqrt(np.diag(weights @ covariance @ weights.T)).reshape(len(periods), -1).T


def outflows(forecast):
    return summing_matrix(forecast._edges, "outflow")[0]


def test_gaussian_sums_over_edges_and_periods_are_those_of_the_var():
    fit, periods = FITS["iterated"], np.vstack([QUARTERS, [0, 1, 0, 0, 1, 0]])
    forecast = fit.get_forecast(STEPS, method="gaussian")
    for matrix in outflows(forecast), sparse.identity(24):
        sums = Sums.of(forecast._errors, matrix, periods)
        expected = deviations(error_covariance(fit.process), matrix, periods)
        assert_allclose(sums.mean, matrix @ forecast.predicted_mean.to_numpy().T @ periods.T)
        assert_allclose(sums.se(), expected)
        assert_allclose(sums.bound(0.9), sums.mean + stats.norm.ppf(0.9) * expected)


def test_sums_given_known_values_have_the_conditional_variance():
    fit, given = FITS["iterated"], {"edges": FLOWS.iloc[-3:-2, :10]}
    forecast = fit.get_forecast(STEPS, method="gaussian", given=given)
    prior = error_covariance(fit.process)
    covariance = prior - prior[:, :10] @ np.linalg.solve(prior[:10, :10], prior[:10])
    sums = Sums.of(forecast._errors, outflows(forecast), QUARTERS)
    assert_allclose(sums.se(), deviations(covariance, outflows(forecast), QUARTERS), rtol=1e-6)


def test_sums_over_periods_allow_for_the_autocorrelation_of_the_true_process(fit):
    """A sum's width is 0.58 of its periods' widths if they are independent, and at most 1."""
    forecast, covariance = fit.get_forecast(STEPS), error_covariance(PROCESS)
    matrix = outflows(forecast)
    true_sums, true_parts = (deviations(covariance, matrix, x) for x in (QUARTERS, np.eye(STEPS)))
    expected = np.mean(true_sums / (true_parts @ QUARTERS.T), axis=0)
    sums, parts = (Sums.of(forecast._errors, matrix, x) for x in (QUARTERS, None))
    for width in (lambda each: each.se(), lambda each: each.bound(0.9) - each.bound(0.1)):
        found = np.mean(width(sums) / (width(parts) @ QUARTERS.T), axis=0)
        assert_allclose(found, expected, atol=0.06)


def test_sums_after_a_log_are_those_of_simulated_paths():
    fit = GNAREdge(np.exp(PAST / 10), trend="c", transform="log").fit()
    forecast = fit.get_forecast(STEPS, point="mean")
    paths = fit.simulate(STEPS, 4_000, seed=1).to_numpy().reshape(STEPS, 24, -1)
    drawn = np.einsum("ne,gt,tep->ngp", outflows(forecast).toarray(), QUARTERS, paths)
    sums = Sums.of(forecast._errors, outflows(forecast), QUARTERS)
    assert_allclose(sums.se(), drawn.std(axis=2), rtol=0.08)
    assert_allclose(sums.bound(0.9), np.quantile(drawn, 0.9, axis=2), rtol=0.02)


def test_single_periods_give_the_totals_and_sums_compose(fit):
    total = fit.get_forecast(STEPS).total("outflow")._errors
    each = sparse.identity(len(total.mean))
    assert_allclose(total.sums(each, np.eye(STEPS)).se(), total.se())
    whole = total.sums(each, QUARTERS).sums(np.ones((1, len(total.mean))), np.ones((1, 2)))
    direct = Sums.of(total.parts, np.ones((1, 24)), np.ones((1, STEPS)))
    assert_allclose(whole.bound(0.8), direct.bound(0.8))


def test_sums_over_periods_leave_out_ended_edges_and_follow_the_unit(fit):
    data = FLOWS.copy()
    data.iloc[-20:, 0] = data.iloc[-2:, 1] = np.nan
    found = []
    for unit in 1, 1_000:
        with pytest.warns(gnaredge.errors.DataWarning, match="ended"):
            forecast = fit.apply(unit * data, refit=True).get_forecast(STEPS)
        sums = Sums.of(forecast._errors, np.ones((1, 24)), QUARTERS)
        assert_allclose(sums.mean[0], QUARTERS @ forecast.predicted_mean.sum(axis=1))
        found.append(sums.bound(0.9) / unit)
    assert_allclose(*found, equal_nan=False)
