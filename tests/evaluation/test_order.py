"""Order selection against single fits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge import GNAREdge, GNAREdgeProcess, graphs, select_order
from gnaredge.errors import GNAREdgeError
from tests.dense import frame, random_frame


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform": ("diff", "scale"), "weights": "correlation"},
        {"trend": "ct", "seasonal": True},
        {"groups": [0, 1] * 8},
    ],
)
@pytest.mark.filterwarnings("ignore:weights= weigh the neighbours")
def test_criteria_equal_a_single_fits_with_the_same_hold_back(options):
    df = random_frame()
    selection = select_order(df, None, 2, 2, **options)
    candidates = selection.candidates
    assert len(candidates) == 3 + 9
    assert candidates["bic"].is_monotonic_increasing
    assert tuple(selection.stages) == candidates["stages"][0]
    for row in candidates.itertuples():
        fit = GNAREdge(df, None, row.lags, row.stages, hold_back=2, **options).fit()
        assert_allclose([row.aic, row.bic, row.hqic], [fit.aic, fit.bic, fit.hqic], rtol=1e-11)
        if len(set(row.stages)) == 1:
            assert selection.table.loc[row.lags, row.stages[0]] == row.bic
    direct = GNAREdge(df, None, selection.lags, selection.stages, **options).fit()
    assert_allclose(selection.model.fit().forecast(2), direct.forecast(2))
    assert selection.model.fit().nobs == direct.nobs


def test_with_gaps_every_order_uses_the_observations_of_the_largest():
    df = random_frame(missing=0.1)
    selection = select_order(df, None, 3, 1)
    shifted = np.stack([df.shift(lag).to_numpy().ravel() for lag in range(4)], axis=1)
    common = shifted[~np.isnan(shifted).any(axis=1)]
    fit = sm.OLS(common[:, 0], common[:, 1]).fit()
    assert selection.nobs == len(common)
    assert selection.table.loc[1, 0] == pytest.approx(fit.bic + np.log(len(common)))
    assert selection.table.loc[3, 1] == pytest.approx(GNAREdge(df, None, 3, 1).fit().bic)


def test_criteria_stay_accurate_when_the_lags_are_nearly_collinear():
    df = random_frame() + 1e7
    table = select_order(df, None, 3, 1).table
    for lags, stage in itertools.product(table.index, table.columns):
        fit = GNAREdge(df, None, lags, stage, hold_back=3).fit()
        assert table.loc[lags, stage] == pytest.approx(fit.bic, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "diff"}, {"transform": "scale", "trend": "ct"}, {"weights": "leadlag"}],
)
@pytest.mark.filterwarnings("ignore:weights= weigh the neighbours")
def test_the_forecast_criterion_equals_refitting_at_each_origin(options):
    df = random_frame()
    table = select_order(df, None, 2, 1, "forecast", origins=4, **options).table
    for lags, stage in itertools.product(table.index, table.columns):
        errors = []
        for origin in range(36, 40):
            train = df.iloc[:origin]
            fit = GNAREdge(train, None, lags, stage, hold_back=2, **options).fit()
            scale = train.std() if options.get("transform") == "scale" else 1
            errors.append((df.iloc[origin] - fit.forecast().iloc[0]) / scale)
        assert table.loc[lags, stage] == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_empty_and_collinear_stages_are_unavailable():
    rng = np.random.default_rng(0)
    star = frame(rng.normal(size=(30, 4)), [(0, leaf) for leaf in range(1, 5)])
    selection = select_order(star, None, 2, 3)
    assert selection.table.notna().all().tolist() == [True, True, False, False]
    assert "no edge has a neighbor at stage 2" in selection.summary().extra_txt
    same = frame(np.tile(rng.normal(size=(30, 1)), 4), star.columns)
    for ic in "bic", "forecast":
        selection = select_order(same, None, 2, 1, ic)
        assert selection.table.notna().any().tolist() == [True, False]
        assert "beta.L1.S1 is zero or collinear" in selection.summary().extra_txt


@pytest.mark.parametrize(
    ("alpha", "beta", "stages"),
    [
        (0.2, 0.3, [1]),
        ([0.2, 0.4, -0.6], [0.2, 0.1, -0.2], [1, 1, 1]),
        ([0.2, 0.4, -0.6], [(0.3, 0.4), (), ()], [2, 0, 0]),
    ],
)
@pytest.mark.parametrize("maxlag", [4, 9], ids=["exhaustive", "search"])
def test_bic_finds_the_true_order(alpha, beta, stages, maxlag):
    df = GNAREdgeProcess(graphs.erdos_renyi(20, 168, seed=0), alpha, beta).simulate(400, seed=0)
    selection = select_order(df, None, maxlag, 2)
    assert (selection.lags, selection.stages) == (len(stages), stages)
    assert len(select_order(df, None, maxlag, 2, per_lag=False).candidates) == 3 * maxlag


def test_a_selection_pickles_and_ignores_later_changes_to_the_data():
    df = random_frame()
    selection = pickle.loads(pickle.dumps(select_order(df)))
    expected = GNAREdge(df, None, selection.lags, selection.stages).fit().params
    df.iloc[:] = 0.0
    pd.testing.assert_series_equal(selection.model.fit().params, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxlag": 0}, "maxlag must be at least 1"),
        ({"maxlag": 40}, "40 periods"),
        ({"maxstage": 1.5}, "integer"),
        ({"ic": "BIC"}, "Did you mean 'bic'"),
        ({"origins": 3}, "ic='forecast' only"),
        ({"ic": "forecast", "origins": 36}, "nothing to fit"),
        ({"alpha": "edge"}, "pooled"),
        ({"wieghts": None}, "Did you mean 'weights'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(GNAREdgeError, match=message):
        select_order(random_frame(), **options)


def test_data_that_no_order_fits_are_refused():
    with pytest.raises(GNAREdgeError, match="No order can be fitted"):
        select_order(random_frame() * 0)
