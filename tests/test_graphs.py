import itertools
from collections import Counter

import igraph
import numpy as np
import pytest
from scipy import stats

from gnaredge import graphs
from gnaredge.errors import InputTypeError, LimitError, SpecificationError

KINDS = pytest.mark.parametrize(
    ("directed", "loops"), list(itertools.product([True, False], repeat=2))
)


def frequencies(draw, repeats=600):
    rng = np.random.default_rng(0)
    return np.mean([draw(rng).get_adjacency().data for _ in range(repeats)], axis=0)


@KINDS
@pytest.mark.parametrize("nodes", [1, 2, 7])
def test_full_density_gives_the_complete_graph(nodes, directed, loops):
    graph = graphs.erdos_renyi(nodes, density=1, directed=directed, loops=loops)
    full = igraph.Graph.Full(nodes, directed=directed, loops=loops)
    assert graph.is_directed() == directed
    assert graph.get_edgelist() == sorted(full.get_edgelist())


@KINDS
@pytest.mark.parametrize(("nodes", "edges"), [(5, 0), (20, 168), (86, 731), (200_000, 70_000)])
def test_the_edge_count_is_exact_and_no_edge_repeats(nodes, edges, directed, loops):
    graph = graphs.erdos_renyi(nodes, edges, directed=directed, loops=loops, seed=0)
    assert (graph.vcount(), graph.ecount()) == (nodes, edges)
    assert not graph.has_multiple()
    assert loops or graph.is_simple()


@pytest.mark.parametrize(("edges", "n_graphs"), [(2, 45), (8, 45)])
def test_every_graph_is_equally_likely(edges, n_graphs):
    rng = np.random.default_rng(0)
    draws = (graphs.erdos_renyi(5, edges, directed=False, seed=rng) for _ in range(1500))
    counts = Counter(tuple(graph.get_edgelist()) for graph in draws)
    assert len(counts) == n_graphs
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize(
    ("directed", "matrix"), [(True, [[0.7, 0.1], [0.4, 0.9]]), (False, [[0.7, 0.2], [0.2, 0.5]])]
)
def test_block_edges_have_their_probabilities(directed, matrix):
    block = [0, 0, 1, 1, 1]
    seen = frequencies(lambda rng: graphs.block_model([2, 3], matrix, directed=directed, seed=rng))
    expected = np.array(matrix)[np.ix_(block, block)] * (1 - np.eye(5))
    np.testing.assert_allclose(seen, expected, atol=0.07)


def test_an_edges_probability_is_the_dot_product():
    positions = np.array([[0.9, 0.0], [0.6, 0.6], [0.0, 0.5], [0.3, 0.2]])
    seen = frequencies(lambda rng: graphs.dot_product(positions, loops=True, seed=rng))
    np.testing.assert_allclose(seen, positions @ positions.T, atol=0.07)


@pytest.mark.parametrize("radius", [0.7, 0.35])
def test_positions_on_the_quarter_circle_give_the_stated_density(radius):
    graph = graphs.dot_product(400, radius=radius, seed=0)
    np.testing.assert_allclose(np.linalg.norm(graph.vs["position"], axis=1), radius)
    assert graph.density() == pytest.approx(8 * radius**2 / np.pi**2, rel=0.04)


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: graphs.erdos_renyi(20, 40, seed=seed),
        lambda seed: graphs.block_model([9, 9], [[0.5, 0.1], [0.1, 0.5]], seed=seed),
        lambda seed: graphs.dot_product(20, seed=seed),
        lambda seed: graphs.rewire(igraph.Graph.Ring(20), 0.5, seed=seed),
    ],
)
def test_the_seed_decides_the_graph(draw):
    assert draw(1).get_edgelist() == draw(1).get_edgelist() != draw(2).get_edgelist()


@pytest.mark.parametrize(
    ("nodes", "edges", "probability", "distance"),
    [(20, 168, 0.05, 0.067), (20, 168, 0.2, 0.21), (86, 731, 0.1, 0.037), (86, 731, 0.2, 0.07)],
)
def test_rewiring_changes_about_as_much_as_in_the_paper(nodes, edges, probability, distance):
    rng, changed = np.random.default_rng(0), []
    for _ in range(60):
        graph = graphs.erdos_renyi(nodes, edges, seed=rng)
        rewired = graphs.rewire(graph, probability, seed=rng)
        changed.append(len(set(graph.get_edgelist()) ^ set(rewired.get_edgelist())))
    assert np.mean(changed) / (nodes * (nodes - 1)) == pytest.approx(distance, rel=0.12)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("density", [0.3, 0.95, 1])
def test_rewiring_never_repeats_an_edge_or_makes_a_loop(directed, density):
    graph = graphs.erdos_renyi(12, density=density, directed=directed, seed=0)
    rewired = graphs.rewire(graph, 1, seed=1)
    assert rewired.is_simple()
    assert (rewired.ecount(), rewired.is_directed()) == (graph.ecount(), directed)


def test_rewiring_keeps_edge_ids_and_vertex_attributes_and_leaves_its_input():
    graph = graphs.block_model([30, 30], np.full((2, 2), 0.1), seed=0)
    graph.vs["name"] = [f"n{v}" for v in range(60)]
    before = graph.get_edgelist()
    rewired = graphs.rewire(graph, 0.1, seed=0)
    assert graph.get_edgelist() == before
    assert np.mean(np.equal(before, rewired.get_edgelist())) == pytest.approx(0.9, abs=0.04)
    assert (rewired.vs["name"], rewired.vs["block"]) == (graph.vs["name"], graph.vs["block"])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: graphs.erdos_renyi(5), SpecificationError, "either edges"),
        (lambda: graphs.erdos_renyi(5, 21), SpecificationError, "at most 20"),
        (lambda: graphs.erdos_renyi(5, 0.4), InputTypeError, "integer"),
        (lambda: graphs.erdos_renyi(5, density=np.nan), SpecificationError, "between 0 and 1"),
        (lambda: graphs.erdos_renyi(10**6, density=0.5), LimitError, "limit"),
        (lambda: graphs.erdos_renyi(10**12, 1), LimitError, "budget"),
        (lambda: graphs.block_model(4, [[1]]), InputTypeError, "sizes"),
        (lambda: graphs.block_model([2, 2], [[1]]), SpecificationError, "2 blocks"),
        (lambda: graphs.block_model([2], [[1.5]]), SpecificationError, r"\(0, 0\) is 1.5"),
        (lambda: graphs.block_model([2, 2], np.tri(2), directed=False), SpecificationError, "symm"),
        (lambda: graphs.block_model([10**6], [[0.5]]), LimitError, "limit"),
        (lambda: graphs.dot_product([[1, 1], [0, 1]]), SpecificationError, "length 1.41"),
        (lambda: graphs.dot_product(10**5), LimitError, "limit"),
        (lambda: graphs.rewire([(0, 1)], 5), SpecificationError, "probability"),
    ],
)
def test_bad_arguments_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
