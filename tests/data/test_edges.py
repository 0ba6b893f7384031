import pickle
import subprocess
import sys

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnaredge._data.edges import edges_of, edges_of_graph, resolve_edges
from gnaredge.errors import DataError, InputTypeError, SpecificationError

PAIRS = [("b", "a"), ("a", "b"), ("c", "c"), ("a", "d")]


def flat(labels):
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def levels(pairs):
    return pd.MultiIndex.from_tuples(pairs)


def arrows(pairs):
    return pd.Index([f"{a}->{b}" for a, b in pairs])


def categorical(pairs):
    return pd.MultiIndex.from_frame(pd.DataFrame(pairs).astype("category"))


def spaced(pairs):
    return pd.Index([f"{a} -> {b}" for a, b in pairs], dtype="string[pyarrow]")


def pairs_of(edges):
    nodes, network = edges.nodes.tolist(), edges.network
    assert network.source.dtype == network.target.dtype == np.intp
    assert network.n_nodes == len(nodes) == len(set(nodes))
    return [(nodes[a], nodes[b]) for a, b in zip(network.source, network.target, strict=True)]


SPELLINGS = [levels, flat, arrows, categorical, spaced]
GRAPHS = {
    "igraph": lambda pairs: igraph.Graph.TupleList(pairs, directed=True),
    "networkx": nx.DiGraph,
    "converted": lambda pairs: igraph.Graph.from_networkx(nx.DiGraph(pairs)),
    "pairs": list,
    "lists": lambda pairs: [list(pair) for pair in pairs],
    "iterator": iter,
    "edge view": lambda pairs: nx.DiGraph(pairs).edges,
    "array": np.array,
    "table": pd.DataFrame,
    "index": levels,
    "strings": lambda pairs: arrows(pairs).tolist(),
    "edges": edges_of_graph,
}


@pytest.mark.parametrize("spell", SPELLINGS)
@pytest.mark.parametrize("graph", [None, *GRAPHS])
def test_each_column_is_the_edge_that_it_names(spell, graph):
    columns = spell(PAIRS)
    edges = resolve_edges(columns, graph and GRAPHS[graph](PAIRS[::-1]))
    assert pairs_of(edges) == PAIRS
    assert edges.names == [edges.name(e) for e in range(4)] == ["b->a", "a->b", "c->c", "a->d"]
    assert edges.columns is columns
    assert edges.network.directed


LABELS = st.sampled_from([10, 2, 1, "1", "01", "", " a", "a", "a->b", "b->a", "b", (0, 1), 2.5])
LABELLED = st.lists(st.tuples(LABELS, LABELS), min_size=1, max_size=25, unique=True)


@given(LABELLED, st.randoms())
@pytest.mark.slow
def test_awkward_labels_are_kept_and_found_again(pairs, random):
    edges = resolve_edges(flat(pairs))
    assert repr(pairs_of(edges)) == repr(pairs)
    assert len(set(edges.names)) == len(pairs)
    for e, pair in enumerate(pairs):
        assert edges.locate(pair) == edges.locate(edges.names[e]) == e
        assert edges.locate_node(pair[0]) == edges.network.source[e]
    order = random.sample(range(len(pairs)), len(pairs))
    for labels in (flat(pairs), edges_of_graph(pairs).columns, pd.Index(edges.names)):
        assert edges.align(labels[order], "x").tolist() == np.argsort(order).tolist()
    assert pairs_of(resolve_edges(edges_of_graph(pairs).columns[order])) == [
        pairs[i] for i in order
    ]
    assert pairs_of(edges_of_graph(edges.to_igraph())) == pairs


@pytest.mark.parametrize("label", [int, "n{}".format, lambda v: v if v % 2 else f"n{v}"])
def test_thousands_of_nodes_that_differ_between_the_levels_are_merged(label):
    pairs = [(label(v), label((7 * v) % 3001 + 1500)) for v in range(3000)]
    edges = resolve_edges(levels(pairs))
    assert pairs_of(edges) == pairs
    assert edges.align(levels(pairs[::-1]), "x").tolist() == list(range(3000))[::-1]


@pytest.mark.parametrize("n_nodes", [3, 70_000])
@pytest.mark.parametrize("directed", [True, False])
def test_a_repeat_is_found_at_any_density(n_nodes, directed):
    source = np.arange(n_nodes)[::-1]
    columns = pd.MultiIndex.from_arrays([source, (source + 1) % n_nodes])
    assert len(resolve_edges(columns, directed=directed)) == n_nodes
    with pytest.raises(DataError, match=r"repeated in the columns: 1->2\."):
        resolve_edges(columns.append(levels([(1, 2) if directed else (2, 1)])), directed=directed)


def test_nodes_left_in_the_levels_are_not_nodes():
    assert sorted(resolve_edges(levels(PAIRS)[[3]]).nodes) == ["a", "d"]


def test_isolated_nodes_of_a_graph_are_kept():
    graph = nx.DiGraph(PAIRS)
    graph.add_node("alone")
    edges = resolve_edges(arrows(PAIRS), graph)
    assert edges.to_igraph().vs.find(name="alone").degree() == 0
    assert edges.nodes[edges.locate_node("alone")] == "alone"


def test_integer_names_are_names_and_not_ids():
    graph = igraph.Graph([(0, 1), (1, 2)], directed=True, vertex_attrs={"name": [10, 2, 1]})
    for columns in (levels([(2, 1), (10, 2)]), pd.Index(["2->1", "10->2"])):
        assert pairs_of(resolve_edges(columns, graph)) == [(2, 1), (10, 2)]
    assert pairs_of(resolve_edges(levels([("2", "1"), ("10", "2")]), graph)) == [(2, 1), (10, 2)]
    with pytest.raises(DataError, match="Only in the data: 02->1"):
        resolve_edges(pd.Index(["02->1", "10->2"]), graph)


def test_numbered_columns_are_edge_ids():
    edges = resolve_edges(pd.Index([3, 0, 1, 2]), PAIRS)
    assert pairs_of(edges) == [PAIRS[3], *PAIRS[:3]]
    assert edges.locate(0) == edges.locate("b->a") == 1
    assert edges.align(pd.RangeIndex(4), "x").tolist() == [3, 0, 1, 2]
    assert pairs_of(resolve_edges(pd.RangeIndex(4), edges)) == PAIRS
    with pytest.raises(DataError, match=r"Only in the data: 4\. Only in the graph: b->a"):
        resolve_edges(pd.RangeIndex(1, 5), PAIRS)


def test_numbers_are_not_aligned_to_labelled_edges_by_position():
    with pytest.raises(DataError, match="matched by label"):
        edges_of_graph(PAIRS).align(pd.RangeIndex(4), "weights")


def test_an_undirected_edge_may_be_written_backwards():
    edges = resolve_edges(pd.Index(["b->a", "b->c"]), nx.Graph([("a", "b"), ("c", "b")]))
    assert not edges.network.directed
    assert edges.names == ["b->a", "b->c"]
    assert edges.locate(("c", "b")) == edges.locate("c->b") == 1
    assert edges.align(levels([("c", "b"), ("a", "b")]), "x").tolist() == [1, 0]


def test_a_frame_marked_undirected_is_read_so():
    frame = pd.DataFrame({"a->b": [1.0]})
    frame.attrs["directed"] = False
    assert not edges_of(frame).network.directed
    assert edges_of(frame, directed=True).network.directed


def test_edges_on_one_side_are_listed_up_to_five():
    extra = [("x", str(i)) for i in range(7)]
    with pytest.raises(DataError, match=r"weights: x->0, .*x->4 and 2 more\. .*the data: b->a\."):
        edges_of_graph(PAIRS).align(levels(PAIRS[1:] + extra), "weights")


@pytest.mark.parametrize(
    ("columns", "graph", "directed", "error", "message"),
    [
        (pd.Index([]), None, None, DataError, "no columns"),
        (pd.RangeIndex(2), None, None, DataError, "Pass a graph"),
        (pd.Index(["date", "a->b"]), None, None, DataError, "found 'date'.*read_flows"),
        (pd.Index(["a->b->c"]), None, None, DataError, "needs pairs"),
        (pd.Index(["a->b", "a->"]), None, None, DataError, "missing.*position 1"),
        (flat(["a->b", ("b", "c")]), None, None, DataError, "mixed"),
        (flat([("a", None)]), None, None, DataError, "missing"),
        (levels([("a", "b"), (np.nan, "b")]), None, None, DataError, "missing.*position 1"),
        (levels([("v", "a", "b")]), None, None, DataError, "3 levels"),
        (levels(PAIRS).set_names(["target", "source"]), None, None, DataError, "swaplevel"),
        (levels(PAIRS), None, False, DataError, "repeated.*b->a.*one edge"),
        (levels(PAIRS), None, "yes", InputTypeError, "True or False"),
        (levels(PAIRS * 2), PAIRS, None, DataError, "repeated in the data"),
        (levels(PAIRS), nx.MultiDiGraph(PAIRS * 2), None, DataError, "repeated in the graph"),
        (arrows([(1, 0)]), [(0, 1)], None, DataError, "directed=False"),
        (arrows([(0, 1)]), igraph.Graph([(0, 1)]), True, SpecificationError, "undirected"),
        (levels(PAIRS), igraph.Graph(3), None, DataError, "no edges"),
        (levels(PAIRS), [], None, DataError, "no edges"),
        (levels(PAIRS), 3, None, InputTypeError, "lags="),
        (levels(PAIRS), "graph.gml", None, InputTypeError, "got str"),
        (levels(PAIRS), np.eye(3), None, InputTypeError, "Adjacency"),
        (levels(PAIRS), [("a", "b", 2.0)], None, DataError, "pair"),
        (levels(PAIRS), [(["a"], "b")], None, InputTypeError, "cannot be a label"),
    ],
)
def test_bad_columns_and_graphs_are_explained(columns, graph, directed, error, message):
    with pytest.raises(error, match=message):
        resolve_edges(columns, graph, directed)


@pytest.mark.parametrize(
    ("names", "message"), [("aab", "named 'a'"), (["a", None, "b"], "vertex 1")]
)
def test_vertex_names_must_be_present_and_distinct(names, message):
    with pytest.raises(DataError, match=message):
        edges_of_graph(igraph.Graph([(0, 2)], vertex_attrs={"name": list(names)}))


def test_an_unknown_edge_or_node_gets_a_suggestion():
    edges = edges_of_graph([("London", "Paris"), ("Rome", "Oslo")])
    for typo in ("London->Pari", ("Paris", "London"), ("londn", "paris")):
        with pytest.raises(DataError, match="Did you mean 'London->Paris'"):
            edges.locate(typo)
    with pytest.raises(DataError, match="no edge 0"):
        edges.locate(0)
    with pytest.raises(DataError, match="Did you mean 'Rome'"):
        edges.locate_node("Roma")


def test_a_subset_and_a_pickle_keep_their_labels():
    edges = resolve_edges(arrows(PAIRS)).take(np.array([3, 0]))
    size = len(pickle.dumps(edges))
    assert edges.names == edges.columns.tolist() == ["a->d", "b->a"]
    assert len(pickle.dumps(edges)) == size
    assert pickle.loads(pickle.dumps(edges)).locate("b->a") == 1


@pytest.mark.slow
def test_reading_pairs_imports_no_graph_library():
    script = (
        "import sys; from gnaredge._data.edges import edges_of_graph; edges_of_graph([(1, 2)]);"
        "assert not {'igraph', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
