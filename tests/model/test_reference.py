"""Agreement with the authors' R code, and with a QR solve on real payments."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from tests.dense import frame

FOLDER = Path(__file__).parents[1] / "reference"
CASES = [*sorted(path.stem for path in FOLDER.glob("*.json")), "uk_manufacturing"]
WITHOUT_ROBUST = {"edge_alpha", "edge_alpha_missing", "missing_values"}
ROBUST = {
    "bse_hc1": ("HC1", None),
    "bse_cluster_time": ("cluster", {"groups": "time"}),
    "bse_cluster_edge": ("cluster", {"groups": "edge"}),
    "bse_jackknife_time": ("jackknife", None),
    "bse_driscoll_kraay_2": ("driscoll-kraay", {"maxlags": 2}),
}


def reference(name, request):
    """Return the model of a reference case, and what R found for it."""
    folder = request.getfixturevalue("shared") / "reference" if name == CASES[-1] else FOLDER
    case = json.loads((folder / f"{name}.json").read_text())
    weights = np.array(case["weights"]) if "weights" in case else None
    model = GNAREdge(
        frame(case["values"], case["edges"]),
        None,
        len(case["stages"]),
        case["stages"],
        alpha=case["alpha"],
        weights=weights,
    )
    return model, case["expected"]


@pytest.mark.parametrize("name", CASES)
def test_fit_and_forecast_equal_r(name, request):
    model, expected = reference(name, request)
    res = model.fit()
    assert (res.nobs, res.df_resid) == (expected["nobs"], expected["df_resid"])
    found = {
        "params": res.params,
        "bse": res.bse,
        "conf_int": res.conf_int(),
        "sigma": np.sqrt(res.sigma2),
        "llf": res.llf,
        "forecast": res.forecast(len(expected["forecast"])),
    }
    for key, value in found.items():
        assert_allclose(value, expected[key], rtol=0, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("key", ROBUST)
@pytest.mark.parametrize("name", [name for name in CASES if name not in WITHOUT_ROBUST])
def test_robust_errors_equal_r(name, key, request):
    model, expected = reference(name, request)
    assert_allclose(model.fit(*ROBUST[key]).bse, expected[key], rtol=1e-8)


@pytest.fixture(scope="module")
def payments(shared):
    table = pd.read_csv(shared / "data" / "uk_payments.csv.gz", parse_dates=["Date"])
    return table.pivot(index="Date", columns=["Payer_SIC", "Payee_SIC"], values="Value_GBP")


@pytest.mark.slow
def test_raw_payments_match_a_qr_solve(payments):
    values = payments.to_numpy(dtype=float)
    source, target = (payments.columns.get_level_values(i).to_numpy() for i in (0, 1))
    touch = np.zeros((len(source), len(source)), dtype=bool)
    for ours in source, target:
        for theirs in source, target:
            touch |= ours[:, None] == theirs
    np.fill_diagonal(touch, False)
    weights = touch.astype(float)
    mean = np.nan_to_num(values) @ weights / np.maximum(~np.isnan(values) @ weights, 1)
    x = np.column_stack([s[8 - lag : -lag].ravel() for lag in range(1, 9) for s in (values, mean)])
    y = values[8:].ravel()
    usable = ~np.isnan(x).any(axis=1) & ~np.isnan(y)
    q, r = np.linalg.qr(x[usable])
    res = GNAREdge(payments, None, 8, 1).fit()
    assert_allclose(res.params, np.linalg.solve(r, q.T @ y[usable]), rtol=1e-7)


def test_payments_are_forecast_with_the_published_error(payments):
    complete, errors = payments.dropna(axis=1), []
    for origin in range(len(complete) - 6, len(complete)):
        train = complete.iloc[:origin]
        forecast = GNAREdge(train, None, 8, 1, transform=("diff", "scale")).fit().forecast()
        errors.append((complete.iloc[origin] - forecast.iloc[0]) / train.diff().std())
    assert complete.shape[1] == 5088
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.939, abs=5e-4)


@pytest.mark.parametrize(
    "transform", [None, ("diff", "scale"), ("log1p", "seasonal_diff", "scale")]
)
def test_every_payments_edge_has_a_finite_forecast(payments, transform):
    res = GNAREdge(payments, None, 8, 1, transform=transform).fit()
    forecast = res.forecast(3, ended="forecast")
    assert forecast.shape == (3, 6034)
    assert np.isfinite(forecast.to_numpy()).all()
