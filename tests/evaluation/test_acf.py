"""The network ACF against stacked regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnaredge import edge_neighbors, network_acf
from gnaredge.errors import GNAREdgeError
from tests.dense import frame, random_frame


def correlate(x, y, periods):
    shares = np.bincount(periods, x * y) / np.sqrt((x @ x) * (y @ y))
    return shares.sum(), np.linalg.norm(shares)


@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_correlations_and_their_errors_equal_those_of_stacked_columns(missing):
    df = random_frame(missing=missing)
    centered = df - df.mean()
    series = [centered]
    for stage in 1, 2:
        means = [centered[edge_neighbors(df, edge, stage)].mean(axis=1) for edge in df.columns]
        series.append(frame(np.nan_to_num(means).T, df.columns))
    x = np.column_stack([s.shift(lag).to_numpy().ravel() for lag in (1, 2, 3) for s in series])
    y = centered.to_numpy().ravel()
    usable = ~np.isnan(x).any(axis=1) & ~np.isnan(y)
    x, y, periods = x[usable], y[usable], np.repeat(np.arange(40), 16)[usable]
    found = network_acf(df, maxlag=3)
    assert found.nobs == len(y)
    for term in range(9):
        cell, pair = divmod(term, 3), np.column_stack([x[:, term], y])
        assert_allclose(
            (found.acf.iloc[cell], found.acf_se.iloc[cell]), correlate(*pair.T, periods)
        )
        pair -= x[:, :term] @ np.linalg.lstsq(x[:, :term], pair)[0]
        expected = correlate(*pair.T, periods)
        assert_allclose((found.pacf.iloc[cell], found.pacf_se.iloc[cell]), expected)


def test_a_stage_that_is_empty_or_repeats_earlier_terms_has_no_value():
    values = np.tile(np.random.default_rng(0).normal(size=(30, 1)), 3)
    found = network_acf(frame(values, [(0, 1), (0, 2), (0, 3)]), maxlag=2)
    assert found.acf.notna().all().tolist() == [True, True, False]
    assert found.pacf.notna().any().tolist() == [True, False, False]


def test_constant_or_short_data_are_refused():
    with pytest.raises(GNAREdgeError, match="constant"):
        network_acf(random_frame() * 0 + 1)
    with pytest.raises(GNAREdgeError, match="40 periods"):
        network_acf(random_frame(), maxlag=40)
