import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gnaredge._operators import (
    adjacency,
    balls,
    later_stages,
    link_search,
    neighbors,
    node_sets,
)
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.neighbors import ROLES, Neighborhood, Neighbors
from gnaredge._operators.stage_costs import stage_cost
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._operators.weights import Weights, learn_weights
from gnaredge._tools import arrays
from gnaredge.errors import InputTypeError, LimitError, SpecificationError
from tests.dense_neighbors import neighbor_mean, role_matrix, stage_matrix
from tests.operators.graph_cases import (
    SHAPES,
    edge_list,
    grid,
    large_graph,
    random_graph,
    with_holes,
)

ROUTES = ("list", "list in blocks", "balls", "balls in blocks")


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    """Force one way of computing, which small graphs would not all reach."""
    monkeypatch.setattr(neighbors, "FEW_EDGES", 0)
    monkeypatch.setattr(later_stages, "LIST_ADVANTAGE", np.inf if "list" in request.param else 0)
    if "blocks" in request.param:
        monkeypatch.setattr(arrays, "CACHE_CELLS", 50)
        monkeypatch.setattr(adjacency, "BLOCK_ENTRIES", 500)
        monkeypatch.setattr(balls, "BLOCK_ROWS", 20)
        monkeypatch.setattr(balls, "BLOCK_CELLS", 30)
        monkeypatch.setattr(link_search, "STEP_ARCS", 100)
        monkeypatch.setattr(link_search, "CELLS_PER_SEARCH", 0)
        monkeypatch.setattr(node_sets, "TABLE_CELLS", 0)
        monkeypatch.setattr(balls, "TABLE_CELLS", 0)
        monkeypatch.setattr(later_stages, "COLUMNS", 2)
    return ROUTES.index(request.param)


def stage_sizes(edges, stage):
    return Neighbors(edges).sizes(Neighborhood(stage))


def assert_matches(operators, hood, member, rng, weights=None):
    x = rng.normal(size=(len(member), 3))
    assert_array_equal(operators.sizes(hood), member.sum(axis=1))
    for panel, has_missing in (x, False), (with_holes(rng, x), True):
        panel.flags.writeable = False
        expected = neighbor_mean(member, panel.T, weights).T
        found = operators.mean(hood, panel, has_missing)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        assert (found[expected == 0] == 0).all()
    matrix = operators.matrix(hood).toarray()
    assert not matrix[~member].any()
    assert_allclose(matrix @ x, neighbor_mean(member, x.T, weights).T, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_stages_equal_the_oracle(route, shape, directed):
    rng = np.random.default_rng([route, SHAPES.index(shape), directed])
    pairs, edges = random_graph(rng, shape, directed)
    operators = Neighbors(edges)
    for stage in rng.permutation([1, 2, 3, 4]).tolist():
        assert_matches(operators, Neighborhood(stage), stage_matrix(pairs, stage), rng)


@pytest.mark.parametrize("kind", [None, "sizes", "matrix"])
def test_roles_groups_and_weights_equal_the_oracle(route, kind):
    rng = np.random.default_rng([route, len(kind or "")])
    pairs, edges = random_graph(rng, SHAPES[route + 1])
    k, weights, dense = len(pairs), None, None
    if kind == "sizes":
        dense = 10 ** rng.uniform(0, 20, k) * (rng.random(k) < 0.8)
        weights = Weights("sizes", dense)
    elif kind == "matrix":
        dense = rng.normal(size=(k, k)) * (rng.random((k, k)) < 0.7)
        weights = Weights.from_matrix(dense)
    groups = rng.choice([-4, 0, 70], k)
    operators = Neighbors(edges, weights, groups)
    for stage, role in [(1, None), (2, None), (3, None), *((1, role) for role in ROLES)]:
        member = role_matrix(pairs, role) if role else stage_matrix(pairs, stage)
        assert_matches(operators, Neighborhood(stage, role), member, rng, dense)
        member &= groups[:, None] == groups
        assert_matches(operators, Neighborhood(stage, role, True), member, rng, dense)


@pytest.mark.parametrize("pairs", [[(0, 1)], [(0, 0)], [(0, 1), (1, 0)], [(0, 0), (1, 1), (2, 3)]])
def test_the_smallest_graphs_work(route, pairs):
    operators, rng = Neighbors(edge_list(pairs)), np.random.default_rng(0)
    for stage in 1, 2, 3:
        assert_matches(operators, Neighborhood(stage), stage_matrix(pairs, stage), rng)


@pytest.mark.parametrize(
    ("n_nodes", "draws", "power"), [(400, 900, 1), (300, 900, 3), (35, 900, 1)]
)
def test_larger_graphs_equal_the_oracle_by_the_route_they_choose(
    n_nodes, draws, power, monkeypatch
):
    monkeypatch.setattr(node_sets, "TABLE_CELLS", 0)
    edges = large_graph(n_nodes, draws, power)
    pairs = list(zip(edges.source.tolist(), edges.target.tolist(), strict=True))
    x, operators = np.random.default_rng(0).normal(size=(len(pairs), 130)), Neighbors(edges)
    for stage in 1, 2, 3:
        member = stage_matrix(pairs, stage)
        expected = member @ x / np.maximum(member.sum(axis=1, keepdims=True), 1)
        assert_allclose(operators.mean(Neighborhood(stage), x), expected, atol=1e-12)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("overlap_terms", [0, 1, 1e9])
@pytest.mark.parametrize(("n_nodes", "draws", "power"), [(260, 700, 1), (400, 800, 4)])
def test_each_formula_for_a_ball_holds_past_64_links_at_a_node_and_64_anchors(
    n_nodes, draws, power, overlap_terms, directed, monkeypatch
):
    monkeypatch.setattr(later_stages, "LIST_ADVANTAGE", 0)
    monkeypatch.setattr(balls, "OVERLAP_TERMS", overlap_terms)
    edges = large_graph(n_nodes, draws, power)
    ends = [*zip(edges.source.tolist(), edges.target.tolist(), strict=True)]
    ends += [(0, node) for node in range(0, 200, 2)] + [(node, node) for node in range(30)]
    pairs = sorted({pair if directed else tuple(sorted(pair)) for pair in ends})
    x = np.random.default_rng(0).normal(size=(len(pairs), 3))
    operators = Neighbors(edge_list(pairs, directed))
    for stage in 2, 3:
        expected = neighbor_mean(stage_matrix(pairs, stage), x.T).T
        assert_allclose(operators.mean(Neighborhood(stage), x), expected, atol=1e-12)


@pytest.mark.parametrize("has_missing", [False, True])
def test_stage_three_reuses_stage_two_only_for_the_same_panel(has_missing, monkeypatch):
    monkeypatch.setattr(later_stages, "LIST_ADVANTAGE", 0)
    rng, calls, summing = np.random.default_rng(5), [], balls.BallSums.__call__
    pairs, edges = random_graph(rng, "sparse")
    x, y = with_holes(rng, rng.normal(size=(2, len(pairs), 4)), 0.3 * has_missing)
    operators, hoods = Neighbors(edges), {stage: Neighborhood(stage) for stage in (2, 3)}
    operators.prepare(hoods[2]), operators.prepare(hoods[3])
    monkeypatch.setattr(balls.BallSums, "__call__", lambda *a: calls.append(1) or summing(*a))
    held = []
    for stage, panel, passes in (2, x, 1), (3, y, 2), (3, x, 1):
        calls.clear()
        held.append((stage, panel, operators.rows(hoods[stage], panel, has_missing)))
        assert len(calls) == passes * (1 + has_missing)
    for stage, panel, rows in held:
        expected = neighbor_mean(stage_matrix(pairs, stage), panel.T).T
        assert_allclose(rows(slice(None)), expected, atol=1e-12)


def test_the_shortcut_for_small_simulations_equals_the_oracle():
    rng = np.random.default_rng(1)
    pairs, edges = random_graph(rng, "hubs")
    assert_matches(Neighbors(edges), Neighborhood(2), stage_matrix(pairs, 2), rng)


def test_the_roles_split_stage_one():
    pairs = [(0, 1), (1, 0), (0, 2), (3, 0), (1, 4), (5, 1), (0, 0), (1, 1)]
    operators = Neighbors(edge_list(pairs))
    found = [operators.matrix(Neighborhood(role=role))[[0]].indices.tolist() for role in ROLES]
    assert found == [[1], [2, 6], [3], [4, 7], [5]]


@pytest.mark.parametrize("stage", [1, 2, 3])
def test_values_of_1e10_beside_1_leave_exact_zeros_and_small_errors(route, stage):
    rng = np.random.default_rng(stage)
    pairs, edges = random_graph(rng, "parts")
    x = with_holes(rng, 10 ** rng.uniform(0, 10, (len(pairs), 6)), 0.7)
    expected = neighbor_mean(stage_matrix(pairs, stage), x.T).T
    found = Neighbors(edges).mean(Neighborhood(stage), x, True)
    assert 0 < (expected == 0).sum() < expected.size
    assert_array_equal(found == 0, expected == 0)
    assert_allclose(found, expected, rtol=0, atol=1e10 * 1e-14)


def test_a_huge_size_does_not_drown_its_own_neighbors(route):
    sizes = np.array([1e18, 0.3, 0.1])
    operators = Neighbors(edge_list([(0, 1), (1, 2), (0, 3)]), Weights("sizes", sizes))
    found = operators.mean(Neighborhood(), np.array([[1e10], [1.0], [5.0]]))
    assert_allclose(found[:, 0], [2.0, 1e10, 1e10], rtol=1e-14)


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("stage", [1, 2])
def test_slices_of_a_column_slice_agree_across_threads(route, stage, has_missing):
    rng = np.random.default_rng(2)
    pairs, edges = random_graph(rng, "hubs")
    x = with_holes(rng, rng.normal(size=(len(pairs), 9)), 0.3 * has_missing)[:, 2:7]
    rows = Neighbors(edges).rows(Neighborhood(stage), x, has_missing)
    expected = neighbor_mean(stage_matrix(pairs, stage), x.T).T
    parts = [slice(start, start + 7) for start in range(0, len(pairs) + 7, 3)] * 3
    with ThreadPoolExecutor(4) as pool:
        for part, found in zip(parts, pool.map(rows, parts), strict=True):
            assert_allclose(found, expected[part], atol=1e-12)


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("columns", [slice(None), slice(1, None)])
def test_stage_one_makes_no_temporary_as_large_as_the_panel(columns, has_missing):
    edges, rng = large_graph(300, 50_000), np.random.default_rng(0)
    x = with_holes(rng, rng.random((len(edges), 60)), 0.1 * has_missing)[:, columns]
    tracemalloc.start()
    try:
        rows = Neighbors(edges).rows(Neighborhood(), x, has_missing)
        for part in arrays.slices(len(x), 500):
            rows(part)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < x.nbytes / 3


def test_reverse_edges_are_found_among_billions_of_nodes():
    n = 2**31
    edges = EdgeList(np.array([n - 1, 5, n - 2, 7]), np.array([n - 2, 7, n - 1, 7]), n)
    assert reverse_edges(edges).tolist() == [2, 1, 0, 3]


def test_a_pickle_holds_no_operator_and_gives_the_same_means():
    rng = np.random.default_rng(3)
    pairs, edges = random_graph(rng, "sparse")
    x = rng.random((len(pairs), 2))
    operators = Neighbors(edges, Weights("sizes", x[:, 0].copy()), np.arange(len(pairs)) % 2)
    before, hood = len(pickle.dumps(operators)), Neighborhood(2, own_group=True)
    expected = operators.mean(hood, x)
    assert len(pickle.dumps(operators)) == before
    assert_allclose(pickle.loads(pickle.dumps(operators)).mean(hood, x), expected, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_stage_sizes_and_members_equal_the_oracle(shape):
    pairs, edges = random_graph(np.random.default_rng(4), shape)
    for stage in 1, 2, 3, 4, 20:
        member = stage_matrix(pairs, stage)
        assert_array_equal(stage_sizes(edges, stage), member.sum(axis=1))
        for edge, row in enumerate(member):
            assert_array_equal(adjacency.stage_of_edge(edges, edge, stage), np.flatnonzero(row))


def test_an_inner_edge_of_a_grid_has_the_stage_sizes_that_geometry_gives():
    # A ball of radius r has 2 (r + 1)² nodes, so 7, 23 and 47 edges touch those of radius 0, 1, 2.
    assert [stage_sizes(grid(40), stage).max() for stage in (1, 2, 3)] == [6, 16, 24]


@pytest.mark.parametrize("edges", [grid(50), large_graph(600, 4000), large_graph(600, 4000, 3)])
@pytest.mark.parametrize("stage", [2, 3])
def test_the_estimate_of_a_stage_is_near_its_size(edges, stage):
    assert stage_cost(edges, stage).entries == pytest.approx(stage_sizes(edges, stage).sum(), 0.3)


@pytest.mark.parametrize("large", [0, later_stages.LARGE_GRAPH])
def test_a_stage_over_the_budget_is_refused_before_it_is_built(large, monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    monkeypatch.setattr(later_stages, "LARGE_GRAPH", large)
    monkeypatch.delattr(later_stages, "ball_sums")
    monkeypatch.delattr(adjacency.StageAdjacency, "blocks")
    edges = large_graph(1000, 20_000)
    with pytest.raises(LimitError, match=r"Stage 2 on 19,\d+ edges would need about .* stages=1"):
        Neighbors(edges).prepare(Neighborhood(2))
    with pytest.raises(LimitError, match="The matrix of stage 1"):
        Neighbors(edges).matrix(Neighborhood())
    with pytest.raises(LimitError, match="edge sizes"):
        Neighbors(edges, learn_weights("leadlag", np.ones((len(edges), 4)))).prepare(Neighborhood())


@pytest.mark.parametrize("entries", [0.0, 1e9])
def test_the_budget_holds_even_if_the_estimate_is_too_low(entries, monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    cost = later_stages.StageCost(entries, entries, 1.0, 1.0)
    monkeypatch.setattr(later_stages, "stage_cost", lambda *_: cost)
    with pytest.raises(LimitError, match="Stage 2"):
        Neighbors(large_graph(1000, 20_000)).prepare(Neighborhood(2))


def test_impossible_neighborhoods_are_refused():
    undirected = Neighbors(edge_list([(0, 1), (1, 2)], directed=False))
    with pytest.raises(SpecificationError, match="needs a directed graph"):
        undirected.prepare(Neighborhood(role="reverse"))
    with pytest.raises(SpecificationError, match="group label"):
        undirected.prepare(Neighborhood(own_group=True))
    with pytest.raises(SpecificationError, match="stage 1 only"):
        Neighborhood(2, "reverse")
    with pytest.raises(SpecificationError, match="Did you mean 'out_source'"):
        Neighborhood(role="outsource")
    with pytest.raises(SpecificationError, match="at least 1"):
        Neighborhood(0)
    with pytest.raises(InputTypeError, match="integer"):
        Neighborhood(1.5)


@pytest.mark.parametrize("gigabytes", ["8", "0.03"])
def test_the_empty_second_stage_of_a_large_star_is_not_found_by_listing(gigabytes, monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", gigabytes)
    monkeypatch.delattr(adjacency.StageAdjacency, "blocks")
    star = EdgeList(np.zeros(200_000, np.intp), np.arange(1, 200_001), 200_001)
    assert not stage_sizes(star, 2).any()
