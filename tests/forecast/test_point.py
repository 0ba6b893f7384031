"""Point forecasts and predictions: labels, units, gaps and new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

from gnaredge import GNAREdge
from gnaredge.errors import DataError, DataWarning, EstimationWarning, UnsupportedError
from tests import dense

TRANSFORMS = [
    None,
    ("center", "scale"),
    ("log", "diff"),
    ("diff", "scale"),
    ("asinh", "diff", "center"),
    ("log1p", "seasonal_diff", "diff", "scale"),
    ("scale", "diff", "diff"),
]


@pytest.fixture
def df():
    return np.exp(5 + 0.2 * dense.random_frame(periods=48))


def by_hand(df, steps):
    """Transform with pandas, and return the result with a function that undoes forecasts."""
    undo = []
    for step in steps or ():
        if step in ("diff", "seasonal_diff"):
            lag = 1 if step == "diff" else 12

            def accumulate(rows, past=df, lag=lag):
                levels = list(past.to_numpy())
                for row in rows:
                    levels.append(levels[-lag] + row)
                return np.array(levels[len(past) :])

            df = df.diff(lag).iloc[lag:]
            undo.append(accumulate)
        elif step == "center":
            undo.append(lambda rows, mean=df.mean().to_numpy(): rows + mean)  # noqa: B008
            df = df - df.mean()
        elif step == "scale":
            undo.append(lambda rows, std=df.std().to_numpy(): rows * std)  # noqa: B008
            df = df / df.std()
        else:
            df = {"log": np.log, "log1p": np.log1p, "asinh": np.arcsinh}[step](df)
            undo.append({"log": np.exp, "log1p": np.expm1, "asinh": np.sinh}[step])

    def restore(rows):
        for function in reversed(undo):
            rows = function(rows)
        return rows

    return df, restore


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_forecasts_undo_the_transform(df, transform):
    transformed, restore = by_hand(df, transform)
    params = dense.stack(transformed, [1, 2], [1, 1]).ols().params
    matrices = dense.lag_matrices(list(df.columns), [1, 2], [1, 1], params)
    res = GNAREdge(df, None, 2, 1, transform=transform).fit()
    forecast = res.forecast(15)
    assert_allclose(res.params, params, atol=1e-9)
    assert_allclose(forecast, restore(dense.forecast(transformed, matrices, 15)), rtol=1e-8)
    assert_index_equal(forecast.columns, df.columns)
    assert_index_equal(forecast.index, pd.date_range("2024-01", periods=15, freq="MS"))
    assert_index_equal(res.resid.index, transformed.index[2:])


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_predictions_within_the_sample_are_earlier_forecasts(df, transform):
    early = GNAREdge(df.iloc[:40], None, 2, 1, transform=transform).fit()
    whole = early.append(df.iloc[40:])
    assert_frame_equal(whole.predict(40, 50, dynamic=True), early.forecast(11))
    assert_frame_equal(whole.predict(38, 50, dynamic=2).iloc[2:], early.forecast(11))
    assert_frame_equal(whole.predict("2023-06", "2023-07", "2023-05"), early.forecast(3).iloc[1:])
    assert_frame_equal(whole.predict().iloc[[-8]], early.forecast(), check_freq=False)
    assert_frame_equal(whole.predict(-1, 49).iloc[1:], whole.forecast(2))
    assert_frame_equal(whole.predict(50, 51), whole.forecast("2024-04").iloc[2:])


def test_default_predictions_are_the_fitted_values(df):
    df.iloc[10, 2] = np.nan
    res = GNAREdge(df, None, 2, 1).fit()
    predicted = res.predict()
    assert_frame_equal(predicted.where(df.notna()), res.fittedvalues)
    assert predicted.iloc[:, 2].isna().to_numpy().nonzero()[0].tolist() == [9, 10]
    assert res.predict(0, 3).iloc[:2].isna().all(axis=None)
    assert_frame_equal(res.model.predict(res.params, 5, 50), res.predict(5, 50))


def test_integer_years_are_labels_and_small_integers_are_positions(df):
    res = GNAREdge(df.set_axis(range(1970, 2018))).fit()
    assert res.predict(2016, 2019).index.tolist() == [2016, 2017, 2018, 2019]
    assert_frame_equal(res.predict(46, 49, dynamic=1), res.predict(2016, 2019, dynamic=2017))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_gap_in_the_last_period_is_filled_by_the_models_prediction(df, transform):
    res = GNAREdge(df.iloc[:-1], None, 2, 1, transform=transform).fit()
    gap, filled = df.iloc[-1:].copy(), df.iloc[-1:].copy()
    gap.iloc[0, 3], filled.iloc[0, 3] = np.nan, res.forecast().iloc[0, 3]
    assert_frame_equal(res.append(gap).forecast(14), res.append(filled).forecast(14))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_forecasts_are_finite_whatever_is_missing(df, transform):
    df = df.mask(np.random.default_rng(0).random(df.shape) < 0.1)
    df.iloc[:-1, 0], df.iloc[1:, 1], df.iloc[:, 2] = np.nan, np.nan, np.nan
    df.iloc[-1, 0], df.iloc[0, 1] = 150.0, 150.0
    with pytest.warns(DataWarning, match="no value at all.*{}->{}".format(*df.columns[2])):
        res = GNAREdge(df, None, 2, 1, transform=transform).fit()
    assert np.isfinite(res.forecast(13, ended="forecast").to_numpy()).all()


def test_an_observed_level_anchors_the_forecast_even_after_a_gap(df):
    df.iloc[-3:-1, 0] = np.nan
    higher = df.copy()
    higher.iloc[-1, 0] += 1000
    low, high = (GNAREdge(data, transform="diff").fit().forecast(2) for data in (df, higher))
    assert_allclose((high - low).iloc[:, 0], 1000)


@pytest.mark.parametrize("transform", ["scale", ("diff", "scale"), ("log", "center", "scale")])
def test_a_constant_edge_is_forecast_as_constant(df, transform):
    df.iloc[:, 4] = 0.1
    assert_allclose(GNAREdge(df, None, 2, 1, transform=transform).fit().forecast(5).iloc[:, 4], 0.1)


def test_explosive_forecasts_warn_when_they_overflow():
    df = dense.random_frame().reset_index(drop=True).abs().mul(3.0 ** np.arange(40), axis=0)
    with pytest.warns(EstimationWarning, match="explosive"):
        GNAREdge(df, stages=0).fit().forecast(1000)


@pytest.mark.parametrize("weights", [None, "correlation"])
def test_append_learns_nothing_unless_asked_to_refit(df, weights):
    options = {"lags": 2, "transform": ("center", "scale"), "weights": weights}
    res = GNAREdge(df.iloc[:40], **options).fit("jackknife")
    longer = res.append(100 * df.iloc[40:, ::-1])
    assert longer.params.equals(res.params)
    pd.testing.assert_series_equal(longer.bse, res.bse, rtol=1e-12, atol=0)
    assert longer.nobs == 46 * 16
    assert_frame_equal(longer.resid.iloc[:38], res.resid)
    assert longer.ssr == pytest.approx((longer.resid**2).to_numpy().sum())
    refitted, expected = (
        res.append(df.iloc[40:], refit=True),
        GNAREdge(df, **options).fit("jackknife"),
    )
    assert_allclose(refitted.bse, expected.bse)
    assert_frame_equal(refitted.forecast(2), expected.forecast(2))


def test_append_takes_one_row_as_a_series_and_refuses_old_periods(df):
    res = GNAREdge(df.iloc[:-1]).fit()
    assert_frame_equal(res.append(df.iloc[-1]).forecast(), res.append(df.iloc[-1:]).forecast())
    with pytest.raises(DataError, match="must come after"):
        res.append(df.iloc[-2:])
    with pytest.raises(DataError, match="Only in the data"):
        res.append(df.iloc[-1:, 1:])


@pytest.mark.parametrize("alpha", ["global", "edge"])
def test_apply_to_the_same_edges_keeps_what_was_learnt(df, alpha):
    res = GNAREdge(df.iloc[:40], alpha=alpha, transform=("diff", "scale")).fit()
    expected = res.append(df.iloc[40:]).forecast(3)
    assert_frame_equal(res.apply(df.iloc[20:, ::-1]).forecast(3), expected)


def test_global_coefficients_apply_to_another_network(df):
    other = dense.random_frame(7, edges=11)
    res = GNAREdge(df, None, 2, 1).fit()
    matrices = dense.lag_matrices(list(other.columns), [1, 2], [1, 1], res.params)
    assert_allclose(res.apply(other).forecast(2), dense.forecast(other, matrices, 2))
    with pytest.raises(DataError, match="refit=True"):
        GNAREdge(df, alpha="edge").fit().apply(other)


def test_forecasts_and_the_summary_survive_remove_data_and_pickling(df):
    df.iloc[-1, 0] = np.nan
    model = GNAREdge(df, None, 2, 1, transform=("log", "diff", "scale"))
    expected, res = model.fit(), model.fit()
    res.remove_data()
    for copy in res, pickle.loads(pickle.dumps(res)), pickle.loads(pickle.dumps(expected)):
        assert_frame_equal(copy.forecast(3), expected.forecast(3))
        assert str(copy.summary()) == str(expected.summary())
    assert res.model.endog is None
    assert model.endog.shape == df.shape
    with pytest.raises(UnsupportedError, match="remove_data"):
        _ = res.resid
