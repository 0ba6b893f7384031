"""Products that are summed over windows of periods give what those held by period give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge import GNAREdge, GNAREdgeProcess, graphs, network_acf, select_order
from gnaredge._estimation import cross_products, sandwich
from gnaredge.diagnostics import _pooled_tests

pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.InferenceWarning")


def flows(periods=60, gaps=0.0, level=0.0):
    frame = GNAREdgeProcess(graphs.erdos_renyi(6, 14, seed=0), 0.3, 0.3).simulate(periods, seed=0)
    return level + frame.mask(np.random.default_rng(1).random(frame.shape) < gaps)


@pytest.fixture
def in_windows(monkeypatch):
    """Return a function's result as it is, and with a few periods' products held at a time."""

    def both(function):
        whole = function()
        with monkeypatch.context() as patch:
            for module in cross_products, sandwich:
                patch.setattr(module, "period_windows", lambda n, *_: windows(n))
            patch.setattr(_pooled_tests, "BLAS_CELLS", 0)
            return whole, function()

    def windows(n):
        return [slice(start, min(start + 7, n)) for start in range(0, n, 7)]

    return both


@pytest.mark.parametrize("cov_type", ["HC1", "cluster", "driscoll-kraay", "jackknife"])
@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"trend": "ct", "seasonal": True, "period": 4}, {}),
        ({"edge_effects": True}, {}),
        ({"time_effects": "source"}, {}),
        ({"trend": "c", "active": flows(gaps=0.05).notna(), "weights": flows().abs()}, {}),
        ({"trend": "c", "obs_weights": flows().abs()}, {}),
        ({"time_effects": True}, {"loss": "huber"}),
        ({"trend": "ct"}, {"method": "iv"}),
        ({"edge_effects": True}, {"method": "split-panel"}),
    ],
)
def test_fits(in_windows, cov_type, options, fit):
    model = GNAREdge(flows(gaps=0.05, level=1e3), lags=2, **options)
    whole, windowed = in_windows(lambda: model.fit(cov_type, **fit))
    assert_allclose(windowed.params, whole.params, rtol=1e-6, atol=1e-8)
    assert_allclose(windowed.bse, whole.bse, rtol=1e-6)
    assert windowed.nobs == whole.nobs
    assert_allclose(windowed.rsquared, whole.rsquared, rtol=1e-7)


@pytest.mark.parametrize("level", [0.0, 1e4])
@pytest.mark.parametrize(
    "function",
    [
        lambda df: select_order(df, trend="c").table,
        lambda df: select_order(df, ic="forecast", trend="c").table,
        lambda df: select_order(df, ic="forecast", transform="center", origins=3).table,
        lambda df: network_acf(df).pacf_se,
        lambda df: GNAREdge(df, trend="c").fit().test_break(seed=0).statistic,
        lambda df: GNAREdge(df, trend="c").fit().test_serial_correlation(pooled=True).pvalue,
    ],
)
def test_searches_and_tests(in_windows, function, level):
    whole, windowed = in_windows(lambda: function(flows(gaps=0.03, level=level)))
    if isinstance(whole, pd.DataFrame):
        whole, windowed = whole.select_dtypes("number"), windowed.select_dtypes("number")
    assert_allclose(windowed, whole, rtol=1e-6)


def test_many_dummies_fit_within_a_small_budget(monkeypatch):
    """Products by period would take 30 MB here, and three copies of them."""
    model = GNAREdge(flows(1_500), seasonal=True, period=48)
    rows = model.to_frame()
    periods = pd.factorize(rows.index.get_level_values(0))[0]
    expected = sm.OLS(rows["y"], rows.drop(columns="y")).fit("pinv", "cluster", {"groups": periods})
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.01")
    tracemalloc.start()
    res = model.fit("cluster")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6
    assert_allclose(res.params, expected.params, atol=1e-10)
    assert_allclose(res.bse, expected.bse, rtol=1e-8)
