import numpy as np
import pytest

from gnaredge import GNAREdgeProcess, graphs
from gnaredge._dynamics.stability import largest_root


def by_numpy(polynomials):
    return max(np.abs(np.roots([1, *-row])).max() for row in polynomials)


@pytest.mark.parametrize("seed", range(24))
def test_the_largest_root_at_long_lags_is_numpys(seed):
    rng = np.random.default_rng(seed)
    order = rng.integers(25, 70)
    used = rng.random(order) < [0.05, 0.3, 1][seed % 3]
    used[[0, -1]] = True
    own, shared = rng.normal(size=(2, order)) * used * rng.choice([0.01, 0.2, 1.5])
    mu = rng.uniform(-1, 1, 9) + (1j * rng.uniform(-1, 1, 9) if seed % 2 else 0)
    polynomials = own + mu[:, None] * shared
    assert largest_root(polynomials) == pytest.approx(by_numpy(polynomials), rel=1e-10)


def test_zero_coefficients_and_repeated_roots():
    assert largest_root(np.zeros((2, 40))) == 0
    assert largest_root(np.eye(1, 40) * -0.7) == pytest.approx(0.7)
    twice_differenced = np.zeros((1, 53))
    twice_differenced[0, [0, 51, 52]] = 1, 1, -1
    assert largest_root(twice_differenced) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("beta", [0.25, -0.25])
def test_the_radius_at_a_long_lag_is_that_of_the_companion_matrix(beta):
    alpha, betas = [0.3, *[0.0] * 28, 0.4], [[0.1], *[[]] * 28, [beta]]
    process = GNAREdgeProcess(graphs.erdos_renyi(6, 10, seed=0), alpha, betas)
    companion = np.eye(300, k=-10)
    companion[:10] = np.hstack(list(process.to_var().coefs))
    expected = np.abs(np.linalg.eigvals(companion)).max()
    assert process.spectral_radius == pytest.approx(expected, rel=1e-10)
