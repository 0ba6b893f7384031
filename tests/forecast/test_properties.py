"""What must hold for any fit on ragged, intermittent, trending and broken panels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from tests.forecast.panels import autoregressive, outflow

# Each comes with whether a change of unit passes through it.
TRANSFORMS = {
    (): True,
    ("center", "scale"): True,
    ("diff", "scale"): True,
    ("seasonal_diff", "center"): True,
    ("log", "diff", "center"): True,
    ("log1p", "diff", "center"): False,
    ("log1p", "center", "scale"): False,
    ("asinh", "diff"): False,
}


def ragged(x, rng):
    periods, (starts, ends) = np.arange(len(x))[:, None], rng.integers(len(x), size=(2, x.shape[1]))
    kinds = rng.integers(4, size=x.shape[1])
    absent = (kinds == 0) & (periods < starts) | (kinds == 1) & (periods > ends)
    return np.where(absent | (rng.random(x.shape) < 0.05), np.nan, x)


def intermittent(x, rng):
    return x * (rng.random(x.shape) < rng.choice([0.05, 0.3, 0.7, 1, 1], x.shape[1]))


def trending(x, rng):
    x = x * np.exp(np.arange(len(x))[:, None] * rng.normal(0, 0.03, x.shape[1]))
    x[:, -1] = np.linspace(1000, 1200, len(x)).round(2)
    return x


def broken(x, rng):
    start = rng.integers(5, len(x) - 5)
    x[start : start + 3] *= rng.choice([0, 0.01])
    x[rng.integers(len(x)) :, :3] *= [0, 0.2, 5]
    x[rng.integers(len(x)), 3] *= 100
    return x


FAULTS = [[ragged], [intermittent], [trending], [broken], [trending, broken, intermittent, ragged]]


@pytest.mark.filterwarnings("ignore::gnaredge.errors.DataWarning")
@pytest.mark.filterwarnings("ignore:.*sum of squares:gnaredge.errors.EstimationWarning")
@pytest.mark.parametrize("seed", range(40))
def test_forecasts_are_possible(seed):
    rng, transform = np.random.default_rng(seed), list(TRANSFORMS)[seed % len(TRANSFORMS)]
    df = np.exp(autoregressive(seed, rng.integers(30, 80), level=4, sd=rng.uniform(0.05, 0.5)))
    for fault in FAULTS[seed % len(FAULTS)]:
        df[:] = fault(df.to_numpy(copy=True), rng)
    df = df.mask(df == 0) if "log" in transform else df
    options = {"lags": int(rng.integers(1, 3)), "transform": transform}
    res = GNAREdge(df, **options).fit()
    edges, live = res.get_forecast(6, point="mean"), df[-12:].notna().any()
    totals = edges.total("outflow")
    assert_allclose(totals.predicted_mean, outflow(edges.predicted_mean))
    assert_allclose(edges.total().predicted_mean["network"], totals.predicted_mean.sum(axis=1))
    for forecast, kept in (edges, live), (totals, live.groupby(level=0).any()):
        (low, high), (lower, higher) = forecast.conf_int(0.2), forecast.conf_int(0.05)
        parts = np.array([lower, low, high, higher, forecast.predicted_mean, forecast.se_mean])
        assert np.isnan(parts[..., ~kept]).all()
        assert np.isfinite(parts[..., kept]).all()
        assert (parts[..., kept] >= 0).all()
        assert (np.diff(parts[:4, :, kept], axis=0) >= 0).all()
    paths = res.simulate(6, seed=seed).loc[:, live]
    assert (np.isfinite(paths) & (paths >= 0)).all(axis=None)
    if TRANSFORMS[transform] and ("log" not in transform or df.notna().any().all()):
        thousands = GNAREdge(1024 * df, **options).fit().get_forecast(6, point="mean")
        for found, expected in (thousands, edges), (thousands.total("outflow"), totals):
            assert_allclose(
                found.summary_frame() / 1024, expected.summary_frame(), rtol=1e-6, atol=1e-6
            )
