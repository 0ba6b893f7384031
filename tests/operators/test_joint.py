import numpy as np
import pytest

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.joint import JointList
from gnaredge._operators.neighbors import Across, Neighborhood, Neighbors
from gnaredge._operators.weights import Weights
from gnaredge.errors import LimitError
from tests.nodes.by_rule import mean, members

HOODS = {
    **{("beta", stage, None): Neighborhood(stage) for stage in (1, 2, 3)},
    **{("gamma", 0, role): Across(0, role) for role in (None, "out", "in")},
    **{("delta", stage, None): Across(stage) for stage in (1, 2, 3)},
}


def draw(seed, n_nodes, n_edges):
    """Return a graph with loops, reverse edges and isolated nodes, some without a series."""
    rng = np.random.default_rng(seed)
    source, target = np.divmod(rng.choice(n_nodes**2, n_edges, replace=False), n_nodes)
    nodes = rng.permutation(n_nodes)[: n_nodes - seed % 3]
    rows = JointList.of(EdgeList(source, target, n_nodes), nodes)
    return rng, rows, list(zip(source.tolist(), target.tolist(), strict=True)), nodes.tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [(18, 16), (14, 22), (9, 20), (6, 30)])
def test_means_follow_the_definition_with_gaps_and_sizes(seed, size):
    rng, rows, edges, nodes = draw(seed, *size)
    x, sizes = rng.normal(size=(len(rows), 3)), rng.lognormal(size=len(rows))
    gappy = np.where(rng.random(x.shape) < 0.3, np.nan, x)
    plain, sized = Neighbors(rows), Neighbors(rows, Weights("sizes", sizes))
    for term, hood in HOODS.items():
        matrix = members(edges, nodes, *term)
        np.testing.assert_array_equal(plain.sizes(hood), matrix.sum(axis=1))
        np.testing.assert_allclose(plain.matrix(hood) @ x, mean(matrix, x), atol=1e-12)
        np.testing.assert_allclose(
            sized.mean(hood, gappy, has_missing=True), mean(matrix, gappy, sizes), atol=1e-10
        )
        by_slice = plain.rows(hood, x, False)
        blocks = [by_slice(slice(first, first + 4)) for first in range(0, len(x), 4)]
        np.testing.assert_allclose(np.vstack(blocks), mean(matrix, x), atol=1e-12)


def test_looking_members_up_gives_what_sets_of_bits_do(monkeypatch):
    rows = draw(1, 150, 900)[1]
    by_bits = Neighbors(rows).matrix(Across(1))
    monkeypatch.setattr("gnaredge._operators.joint._MOST_BITS", 0)
    np.testing.assert_allclose(Neighbors(rows).matrix(Across(1)).toarray(), by_bits.toarray())


def test_a_stage_past_the_memory_budget_is_refused(monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    with pytest.raises(LimitError, match="stages=1 or lower"):
        Neighbors(draw(0, 1000, 10_000)[1]).prepare(Across(2))
