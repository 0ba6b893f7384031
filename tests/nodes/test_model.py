import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge import DataError, DataWarning, GNAREdgeError, GNAREx
from tests.nodes.by_rule import TRUTH, regression, simulated

REFERENCE = Path(__file__).parents[1] / "reference" / "nodes"


@pytest.mark.parametrize("name", ["two_lags", "two_stages"])
def test_the_fit_equals_that_of_the_r_code(name):
    case = json.loads((REFERENCE / f"{name}.json").read_text())
    edges = pd.DataFrame(case["values"], columns=[f"{a}->{b}" for a, b in case["edges"]])
    nodes = pd.DataFrame(case["node_values"], columns=case["nodes"])
    res = GNAREx(edges, nodes, lags=len(case["stages"]), stages=case["stages"]).fit()
    assert_allclose(res.params, case["expected"]["params"], rtol=1e-8)
    assert_allclose(res.bse, case["expected"]["bse"], rtol=1e-8)
    assert res.nobs == case["expected"]["nobs"]


def test_simulated_coefficients_are_recovered():
    res = GNAREx(*simulated(seed=0, n_nodes=30, n_edges=70, periods=2000)).fit()
    assert res.params.index.tolist() == list(TRUTH)
    assert_allclose(res.params, list(TRUTH.values()), atol=0.02)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"lags": [1, 3], "stages": [2, 0]},
        {"shared": False},
        {"nowcast": True, "split_flows": True, "stages": 2},
        {"shared": False, "nowcast": True, "split_flows": True, "weights": np.arange(1.0, 21)},
    ],
)
@pytest.mark.filterwarnings("ignore:These coefficients rest in effect on few")
def test_every_form_equals_a_stacked_regression(data, options, gaps):
    rng = np.random.default_rng(0)
    edges, nodes = (frame.mask(rng.random(frame.shape) < 0.1 * gaps) for frame in data)
    res = GNAREx(edges, nodes, **options).fit("HC1")
    sizes = np.append(options["weights"], np.ones(7)) if "weights" in options else None
    x, y = regression(edges, nodes, res.params.index, sizes)
    expected = sm.OLS(y, x).fit(cov_type="HC1")
    assert_allclose(res.params, expected.params, rtol=1e-7)
    assert_allclose(res.bse, expected.bse, rtol=1e-7)
    assert_allclose(res.model.to_frame().sum(), [y.sum(), *x.sum(axis=0)])


@pytest.mark.parametrize(
    ("now", "options", "method"),
    [
        ({"gamma.L0": 0.3, "delta.L0.S1": 0.0}, {"nowcast": True, "transform": "center"}, "iv"),
        ({}, {"time_effects": True}, "ols"),
    ],
)
def test_instruments_and_time_effects_recover_the_truth(now, options, method):
    truth = TRUTH | {"gamma.L1": 0.1} | now
    frames = simulated(seed=1, n_nodes=25, n_edges=50, periods=600, params=truth)
    res = GNAREx(*frames, **options).fit(method=method)
    assert (abs(res.params - pd.Series(truth)) < 3 * res.bse).all()
    assert res.bse.max() < 0.05


def test_names_and_tables_tell_the_equations_and_the_flows_apart(data):
    res = GNAREx(*data, shared=False, nowcast=True, split_flows=True, trend="c").fit()
    assert res.params.index[-5:].tolist() == [
        *("gamma.L0.out[nodes]", "gamma.L0.in[nodes]", "delta.L0.S1[nodes]"),
        *("const[edges]", "const[nodes]"),
    ]
    assert res.gamma.at[0, "in[nodes]"] == res.params["gamma.L0.in[nodes]"]
    assert res.gamma.at[0, "in[edges]"] == 0
    assert res.alpha.at[1, "alpha[nodes]"] == res.params["alpha.L1[nodes]"]
    assert res.model.lags == [1]
    assert abs(res.resid.nodes.to_numpy().mean()) < 1e-8
    plain = GNAREx(*data, stages=2).fit()
    assert plain.delta.at[1, 2] == plain.params["delta.L1.S2"]
    assert plain.beta.columns.tolist() == [1, 2]


def test_the_transform_treats_a_node_as_it_does_an_edge(data):
    by_hand = (np.log(frame).diff().iloc[1:] for frame in data)
    expected = GNAREx(*(frame / frame.std() for frame in by_hand)).fit()
    assert_allclose(GNAREx(*data, transform=("log", "diff", "scale")).fit().params, expected.params)


def test_nodes_are_matched_by_label_and_an_empty_column_is_no_series(data):
    edges, nodes = data
    other = nodes.iloc[::-1, ::-1].assign(n4=np.nan).to_timestamp()
    res = GNAREx(edges, other).fit()
    assert_allclose(res.params, GNAREx(edges, nodes).fit().params)
    assert res.forecast().nodes.columns.equals(nodes.columns[::-1])


def test_numbered_edges_and_nodes_work_on_an_undirected_graph():
    rng, pairs = np.random.default_rng(0), [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)]
    edges = pd.DataFrame(rng.normal(size=(40, 5)), columns=pd.MultiIndex.from_tuples(pairs))
    nodes = pd.DataFrame(rng.normal(size=(40, 5)))
    res = GNAREx(edges.to_numpy(), nodes, pairs, directed=False).fit()
    x, y = regression(edges, nodes, res.params.index)
    assert_allclose(res.params, np.linalg.lstsq(x, y)[0])
    assert res.append(new_nodes=nodes.tail(1), refit=True).forecast(2).edges.shape == (2, 5)
    assert res.model.graph.vcount() == 5


def test_rows_of_nodes_outside_the_periods_of_the_edges_are_left_out_aloud(data):
    edges, nodes = data
    with pytest.warns(DataWarning, match="left out: 2004-11, 2004-12"):
        res = GNAREx(edges[:-2], nodes).fit()
    assert_allclose(res.params, GNAREx(edges[:-2], nodes[:-2]).fit().params)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda e, n: GNAREx(e, n.assign(far=1.0)), "not nodes of the graph: 'far'"),
        (lambda e, n: GNAREx(e, n.iloc[:, [0, 0]]), "repeats the nodes 'n6'"),
        (lambda e, n: GNAREx(e, n.to_numpy()), "node_df must be a DataFrame"),
        (lambda e, n: GNAREx(e, n * np.nan), "node_df has no value"),
        (lambda e, n: GNAREx(e, n.reset_index(drop=True)), "node_df"),
        (lambda e, n: GNAREx(e, n - 100, transform="log"), "n6 at 2000-01"),
        (lambda e, n: GNAREx(e, n[:-1], missing="raise"), "n6 at 2004-12"),
        (lambda e, n: GNAREx(e, n, weights="correlation"), "edge sizes only"),
        (lambda e, n: GNAREx(e, n, shared="no"), "shared"),
        (lambda e, n: GNAREx(e, n, nowcast=True, time_effects=True), "one of the two"),
        (lambda e, n: GNAREx(e, n, stages=9), "Use stages="),
        (lambda e, n: GNAREx.from_formula("y ~ own(1)", e), "no formula"),
        (
            lambda e, n: GNAREx(
                e.iloc[:, :3], n[[e.columns[0][0]]], directed=False, split_flows=True
            ),
            "needs a directed graph",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, build, message):
    with pytest.raises(GNAREdgeError, match=message):
        build(*data)


def test_a_node_without_a_series_cannot_be_diagnosed(data):
    with pytest.raises(DataError, match="'n4' has no series"):
        GNAREx(*data).fit().acf(edge="n4")


@pytest.mark.parametrize("options", [{"trend": "c"}, {"edge_effects": True}])
def test_with_a_constant_no_slope_depends_on_where_the_nodes_zero_lies(data, options):
    edges, nodes = data[0], data[1].iloc[:, :3].copy()  # Some edges have no series at either end.
    nodes.iloc[-3:] = nodes.iloc[20:25, 0] = np.nan
    low, high = (
        GNAREx(edges, nodes + shift, shared=False, nowcast=True, split_flows=True, **options).fit()
        for shift in (0, 500)
    )
    slopes = ~low.params.index.str.startswith("const")
    assert_allclose(high.params[slopes], low.params[slopes], atol=1e-6)
    assert_allclose(high.forecast(3).edges, low.forecast(3).edges, atol=1e-5)
    assert_allclose(high.forecast(3).nodes - 500, low.forecast(3).nodes, atol=1e-5)
    assert_allclose(high.nowcast() - 500, low.nowcast(), atol=1e-5)
