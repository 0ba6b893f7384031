"""The Diebold-Mariano test."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge.evaluation.comparison import diebold_mariano


def test_the_multi_step_test_is_that_of_the_mean_among_slow_cosines():
    d = np.convolve(np.random.default_rng(0).normal(0.2, size=29), np.ones(3), "valid")
    cosines = np.cos(np.pi * np.outer(np.arange(27) + 0.5, np.arange(27)) / 27)
    # Regressing out the fast cosines leaves the 6 slow ones as residuals.
    ols = sm.OLS(d, np.delete(cosines, range(1, 7), axis=1)).fit()
    assert_allclose(diebold_mariano(d, 3), (ols.tvalues[0], ols.pvalues[0]))
    assert_allclose(diebold_mariano(np.insert(d, 4, np.nan), 3), diebold_mariano(d, 3))
    for nothing_to_test in d[:3], np.zeros(9), np.ones(9), np.append(d, np.inf):
        assert np.isnan(diebold_mariano(nothing_to_test, 3)).all()


@pytest.mark.parametrize("origins", [8, 12, 24])
def test_equally_good_forecasts_of_three_steps_are_rejected_at_the_stated_rate(origins):
    shocks = np.random.default_rng(1).normal(size=(2, 1_000, 10, origins + 2))
    errors = np.cumsum([shocks[..., step : step + origins] for step in range(3)], axis=0)
    first, second = (errors**2).mean(axis=(0, 3))
    assert 0.03 <= np.mean([diebold_mariano(d, 3)[1] < 0.05 for d in first - second]) <= 0.08
