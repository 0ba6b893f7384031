"""The model of a period's shocks, against the covariance that drew them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._shocks.model import ShockModel

SHARES = {"common": 0.2, "source": 0.25, "target": 0.1, "pair": 0.2, "own": 0.25}
NETWORK = EdgeList(*np.nonzero(~np.eye(14, dtype=bool)), 14)


def covariance():
    s, t = NETWORK.source, NETWORK.target
    same, back = np.eye(len(s)), (s[:, None] == t) & (t[:, None] == s)
    parts = np.ones_like(same), s[:, None] == s, t[:, None] == t, same + back, same
    return sum(share * part for share, part in zip(SHARES.values(), parts, strict=True))


def draw(periods, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(NETWORK), periods))
    return np.linalg.cholesky(covariance()) @ noise


@pytest.mark.parametrize("missing", [0.0, 0.5])
def test_shares_and_root_are_those_that_drew_the_errors(missing):
    errors = draw(400)
    errors[np.random.default_rng(1).random(errors.shape) < missing] = np.nan
    model = ShockModel(errors, NETWORK, robust=False)
    assert model.shares() == pytest.approx(SHARES, abs=0.03)
    assert_allclose((model.root() @ model.root().T).toarray(), covariance(), atol=0.12)


@pytest.mark.parametrize("learnt", [False, True])
def test_predictions_are_nearly_as_good_as_the_true_conditional_mean(learnt):
    model, new, cov = ShockModel(draw(60), NETWORK, learnt=learnt), draw(100, 1), covariance()
    late = np.random.default_rng(2).random(len(new)) < 0.5
    best = cov[late][:, ~late] @ np.linalg.solve(cov[~late][:, ~late], new[~late])
    ours = model.predict(np.where(late[:, None], np.nan, new))[late]
    assert np.std(new[late] - ours) < 1.03 * np.std(new[late] - best)


def test_a_wild_value_moves_little_else():
    errors = np.full((len(NETWORK), 1), np.nan)
    errors[:20], errors[0] = 0.0, 1000.0
    assert np.abs(ShockModel(draw(60), NETWORK).predict(errors)[20:]).max() < 2


def test_the_order_of_edges_and_nodes_changes_nothing():
    rng, past, new = np.random.default_rng(3), draw(30), draw(2, 1)
    order, names = rng.permutation(len(past)), rng.permutation(14)
    new[rng.random(new.shape) < 0.5] = np.nan
    other = EdgeList(names[NETWORK.source[order]], names[NETWORK.target[order]], 14)
    expected = ShockModel(past, NETWORK).predict(new)[order]
    assert_allclose(ShockModel(past[order], other).predict(new[order]), expected, atol=1e-8)


@pytest.mark.parametrize("past", [draw(3), np.nan * draw(9), 0 * draw(9), draw(0)])
def test_with_nothing_to_learn_from_the_edges_are_independent(past):
    new = draw(1)
    new[::2] = np.nan
    assert not ShockModel(past, NETWORK).predict(new)[::2].any()


def test_an_edge_without_a_reverse_is_its_own():
    network = EdgeList(np.array([0, 1, 2, 2]), np.array([1, 0, 2, 0]), 3)
    assert reverse_edges(network).tolist() == [1, 0, 2, 3]
