import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gnaredge import edge_neighbors, graphs, network_summary
from gnaredge._operators import topology
from gnaredge.errors import DataError, DataWarning, InputTypeError, SpecificationError


def stages_by_definition(graph):
    hops, pairs = np.array(graph.distances(mode="all")), graph.get_edgelist()
    stages = np.array([[hops[np.ix_(e, f)].min() + 1 for f in pairs] for e in pairs])
    np.fill_diagonal(stages, 0)
    return stages


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("nodes", "edges"), [(9, 35), (30, 25)])
def test_the_summary_agrees_with_networkx_and_the_definition_of_stages(nodes, edges, directed):
    graph = graphs.erdos_renyi(nodes, edges, directed=directed, loops=True, seed=1)
    summary = network_summary(graph, stages=3)
    simple = graph.copy().simplify().to_networkx()
    skeleton = nx.Graph(simple)
    paths = [d for _, row in nx.shortest_path_length(simple) for d in row.values() if d]
    local = [c for node, c in nx.clustering(skeleton).items() if skeleton.degree(node) > 1]
    stages = stages_by_definition(graph)
    expected = {
        "nodes": nodes,
        "edges": edges,
        "self_loops": sum(graph.is_loop()),
        "density": nx.density(simple),
        "reciprocity": nx.reciprocity(simple) if directed else 1,
        "components": nx.number_connected_components(skeleton),
        "largest_component": max(map(len, nx.connected_components(skeleton))),
        "diameter": max(paths),
        "mean_path": np.mean(paths),
        "clustering": np.mean(local),
        **{f"stage_{r}": (stages == r).sum() / edges for r in (1, 2, 3)},
    }
    assert summary["network"].to_dict() == pytest.approx(expected)
    assert summary["random"].iloc[:5].tolist() == pytest.approx(list(expected.values())[:5])


def test_a_ring_lattice_is_clustered_and_wide_beside_its_random_graph():
    summary = network_summary(nx.watts_strogatz_graph(200, 10, 0), stages=0)
    assert summary.loc["clustering", "network"] == pytest.approx(2 / 3)
    assert summary.loc["clustering", "random"] == pytest.approx(10 / 199, rel=0.1)
    assert summary.loc["mean_path", "random"] < 3 < 10 < summary.loc["mean_path", "network"]


def test_a_frame_and_its_graph_have_one_summary_in_any_order():
    pairs = graphs.erdos_renyi(12, 50, seed=0).get_edgelist()
    frame = pd.DataFrame(columns=[f"{a}->{b}" for a, b in pairs[::-1]])
    pd.testing.assert_frame_equal(network_summary(frame), network_summary(pairs))


def test_paths_of_a_large_graph_are_sampled_and_marked(monkeypatch):
    monkeypatch.setattr(topology, "_PATH_WORK", 1)
    summary = network_summary(nx.cycle_graph(50, nx.DiGraph), stages=0)["network"]
    assert summary[["diameter", "mean_path", "sampled_sources"]].tolist() == [49, 25, 10]


def test_a_single_loop_has_no_density_or_paths():
    summary = network_summary([("a", "a")])["network"]
    assert summary[["density", "mean_path", "clustering"]].isna().all()
    assert summary[["self_loops", "diameter", "stage_1"]].tolist() == [1, 0, 0]


def test_a_stage_past_the_budget_is_left_blank_with_a_warning(monkeypatch):
    graph = graphs.erdos_renyi(2000, 20_000, seed=0)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.0001")
    monkeypatch.setattr(topology, "_PATH_WORK", 1)
    with pytest.warns(DataWarning, match="stages=1"):
        summary = network_summary(graph)["network"]
    assert np.isnan(summary["stage_2"])
    assert summary["stage_1"] > 0


@pytest.mark.parametrize("directed", [True, False])
def test_neighbors_follow_the_definition(directed):
    graph = graphs.erdos_renyi(14, 20, directed=directed, loops=True, seed=3)
    pairs, stages = graph.get_edgelist(), stages_by_definition(graph)
    for e, pair in enumerate(pairs):
        for stage in (1, 2, 3, 9):
            expected = [pairs[f] for f in np.flatnonzero(stages[e] == stage)]
            assert edge_neighbors(graph, pair, stage).tolist() == expected


def test_neighbors_in_a_frame_are_its_own_labels():
    frame = pd.DataFrame(columns=["c -> d", "a -> b", "b -> c"])
    assert edge_neighbors(frame, ("b", "c")).tolist() == ["c -> d", "a -> b"]


def test_bad_arguments_are_explained():
    with pytest.raises(DataError, match="Did you mean 'a->b'"):
        edge_neighbors([("a", "b")], "b->a")
    with pytest.raises(SpecificationError, match="stage must be at least 1"):
        edge_neighbors([("a", "b")], "a->b", 0)
    with pytest.raises(InputTypeError, match="read_flows"):
        network_summary("flows.csv")
