"""The hierarchical-lag VAR reaches the minimum of its objective."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from gnaredge.evaluation import _hlag as hlag
from gnaredge.evaluation._autoregression import lagged, term_coefficients
from tests.dense import random_frame

X, Y = lagged(random_frame(edges=4, periods=50).to_numpy().T, 3)


def solve(penalty):
    found, converged = hlag.minimize(X, Y, penalty, np.zeros((3, 4, 4)), hlag.step_size(X), 1e-10)
    assert converged
    return found


def tail_lengths(coefficients):
    return np.sqrt(np.cumsum(coefficients[::-1] ** 2, axis=0))[::-1]


def violation(x, y, coefficients, penalty):
    """Return the largest breach of the optimality conditions, as a share of the penalty."""
    residuals = y - x @ coefficients.reshape(x.shape[1], -1)
    pulls = (x.T @ residuals / len(x) / penalty).reshape(len(coefficients), -1)
    worst = 0.0
    for b, pull in zip(coefficients.reshape(pulls.shape).T, pulls.T, strict=True):
        length = len(np.trim_zeros(b, "b"))
        gradient = b[:length] * np.cumsum(1 / tail_lengths(b)[:length])
        # Each zero group can absorb a vector of length 1, the innermost first.
        left = 0.0
        for value in pull[length:][::-1]:
            left = max(np.hypot(left, value) - 1, 0.0)
        worst = max(worst, left, *np.abs(pull[:length] - gradient))
    return worst


@pytest.mark.parametrize("penalty", [0.01, 0.08, 0.3])
def test_the_optimality_conditions_hold(penalty):
    found = solve(penalty)
    assert found.any()
    assert violation(X, Y, found, penalty) < 1e-7
    assert violation(X, Y, 1.05 * found, penalty) > 1e-2


def test_a_general_solver_finds_the_same_minimum():
    def objective(b, smoothing):
        lengths = np.sqrt(tail_lengths(b.reshape(3, 4)) ** 2 + smoothing**2)
        return np.mean((Y[:, 0] - X @ b) ** 2) / 2 + 0.08 * lengths.sum()

    b = np.zeros(12)
    for smoothing in 1e-2, 1e-3, 1e-4, 1e-5:
        b = optimize.minimize(objective, b, (smoothing,), "BFGS", "3-point", tol=1e-9).x
    found = solve(0.08)[:, :, 0].ravel()
    assert 0 < np.count_nonzero(found) < 12
    assert_allclose(found, b, atol=2e-4)
    assert objective(found, 0) <= objective(b, 0)


def test_a_series_lags_vanish_from_the_longest_down():
    kept = solve(0.08) != 0
    assert len(np.unique(kept.sum(axis=0))) > 2
    assert (kept[1:] <= kept[:-1]).all()


def test_the_whole_fit_is_optimal_and_recovers_a_sparse_var(monkeypatch):
    rng, calls, minimize = np.random.default_rng(0), [], hlag.minimize
    truth = np.zeros((2, 4, 4))
    truth[0], truth[0, 0, 1] = 0.5 * np.eye(4), 0.4
    values = rng.normal(size=(1500, 4))
    for t in range(1, len(values)):
        values[t] += values[t - 1] @ truth[0]

    def spy(x, y, penalty, *rest):
        result = minimize(x, y, penalty, *rest)
        calls.append((x, y, result[0], penalty))
        return result

    monkeypatch.setattr(hlag, "minimize", spy)
    sizes = np.array([1, 100, 1e6, 0.01])
    regression = *lagged(((values + 5) * sizes).T, 2), np.ones((1498, 1))
    slopes = hlag.fit_hlag(*regression)
    intercept = term_coefficients(*regression, slopes)[0]
    assert len(calls[-1][0]) == 1498
    assert violation(*calls[-1]) < 5e-3
    slopes *= sizes[:, None] / sizes
    assert_allclose(slopes, truth, atol=4 / np.sqrt(1500))  # Four standard errors.
    assert_allclose(intercept / sizes + 5 * slopes.sum(axis=(0, 1)), 5, atol=0.1)
