import numpy as np
import pytest

from gnaredge._network.edgelist import EdgeList
from gnaredge._network.neighbors import ROLES, Neighborhood, Neighbors
from gnaredge._network.weights import Weights
from tests.dense_neighbors import neighbor_mean, role_matrix, stage_matrix


@pytest.mark.parametrize("seed", range(12))
def test_means_equal_the_dense_oracle(seed):
    rng = np.random.default_rng(seed)
    pairs = list(dict.fromkeys(map(tuple, rng.integers(0, 5 + 2 * seed, (30, 2)).tolist())))
    edges, k = EdgeList(*np.array(pairs).T, 6 + 2 * seed), len(pairs)
    groups, sizes, given = (
        rng.integers(0, 2, k),
        10 ** rng.uniform(0, 12, k),
        rng.normal(size=(k, k)),
    )
    x = rng.normal(size=(k, 3))
    holes = np.where(rng.random(x.shape) < 0.4, np.nan, x)
    hoods = [(s, None) for s in (1, 2, 3, 4)] + [(1, role) for role in ROLES]
    for weights, dense in [
        (None, None),
        (Weights("sizes", sizes), sizes),
        (Weights.from_matrix(given), given),
    ]:
        neighbors = Neighbors(edges, weights, groups)
        for stage, role in hoods:
            for own in (False, True):
                member = role_matrix(pairs, role) if role else stage_matrix(pairs, stage)
                member = member & (groups[:, None] == groups) if own else member
                hood = Neighborhood(stage, role, own)
                assert (neighbors.sizes(hood) == member.sum(1)).all()
                for panel in (x, holes):
                    got = neighbors.mean(hood, panel, panel is holes)
                    np.testing.assert_allclose(
                        got.T, neighbor_mean(member, panel.T, dense), atol=1e-9
                    )
                w = neighbors.matrix(hood)
                np.testing.assert_allclose(w @ x, neighbors.mean(hood, x), atol=1e-9)
                np.testing.assert_allclose(w.T @ x, neighbors.transposed(hood, x), atol=1e-9)
