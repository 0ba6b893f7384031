"""Every accepted form of the data gives the same fit."""

import inspect

import igraph
import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal
from scipy import sparse
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from gnaredge import GNAREdge
from gnaredge._model.specification import (
    DATA_ARGUMENTS,
    FIT_OPTIONS,
    MODEL_OPTIONS,
    Specification,
    specify,
)
from gnaredge.errors import DataWarning
from tests import dense

DF = dense.random_frame()
PAIRS = list(DF.columns)
PARAMS = dense.stack(DF, [1], [2]).ols().params


def test_the_classes_are_statsmodels_classes():
    model = GNAREdge(DF, None, [1, 12], [2, 0])
    assert isinstance(model, TimeSeriesModel)
    assert isinstance(model.fit(), LikelihoodModelResults)
    assert model.exog_names == ["alpha.L1", "beta.L1.S1", "beta.L1.S2", "alpha.L12"]
    assert GNAREdge(DF, alpha="edge").exog_names[0] == "alpha.L1[{}->{}]".format(*PAIRS[0])


@pytest.mark.parametrize(
    ("data", "graph"),
    [
        (DF.set_axis([f"{a}->{b}" for a, b in PAIRS], axis=1), None),
        (DF.set_axis(pd.Index(PAIRS, tupleize_cols=False), axis=1), None),
        (DF, PAIRS[::-1]),
        (DF, igraph.Graph.TupleList(PAIRS[::-1], directed=True)),
        (DF, networkx.compose(networkx.DiGraph(PAIRS), networkx.empty_graph(2, networkx.DiGraph))),
        (DF.to_numpy(), PAIRS),
        (DF.set_axis(range(16), axis=1).iloc[:, ::-1], PAIRS),
        (DF.astype("Float64"), None),
        (DF.astype("float64[pyarrow]"), None),
        (DF.map(repr), None),
        (DF.sample(frac=1, random_state=0), None),
    ],
)
def test_every_form_of_graph_and_column_gives_the_same_fit(data, graph):
    res = GNAREdge(data, graph, 1, 2).fit()
    assert_allclose(res.params, PARAMS)
    assert_index_equal(res.forecast().columns, pd.DataFrame(data).columns)


def test_an_undirected_edge_may_be_written_backwards():
    pairs = dense.random_pairs(np.random.default_rng(0), 8, 16, directed=False)
    df = dense.frame(DF, pairs)
    res = GNAREdge(df, networkx.Graph([(b, a) for a, b in pairs])).fit()
    assert_allclose(res.params, dense.stack(df, [1], [1]).ols().params)
    assert "undirected" in str(res.summary())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, "frame", "sizes"])
def test_weights_are_used_as_given_and_matched_by_label(form):
    weights = np.random.default_rng(0).random(16 if form == "sizes" else (16, 16))
    if form == "sizes":
        given = pd.Series(weights, DF.columns).iloc[::-1]
    elif form == "frame":
        given = pd.DataFrame(weights, DF.columns, DF.columns).iloc[::-1, np.roll(range(16), 3)]
    else:
        given = form(weights)
    expected = dense.stack(DF, [1], [2], weights=weights).ols()
    assert_allclose(GNAREdge(DF, None, 1, 2, weights=given).fit().params, expected.params)


def test_a_skipped_month_is_a_missing_period():
    blank = DF.copy()
    blank.iloc[10] = np.nan
    with pytest.warns(DataWarning, match="2020-11"):
        res = GNAREdge(DF.drop(DF.index[10])).fit()
    assert_allclose(res.params, dense.stack(blank, [1], [1]).ols().params)
    assert res.nobs == 37 * 16


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=42, freq="ME"),
        pd.date_range("2020-01-01", periods=42, freq="MS") + pd.Timedelta(days=14),
        pd.period_range("2010Q1", periods=42, freq="Q"),
        pd.bdate_range("2020-01-01", periods=42),
        pd.Index(np.arange(1980, 2022)),
    ],
)
def test_forecasts_continue_the_index_in_its_own_style(index):
    forecast = GNAREdge(DF.set_axis(pd.Index(list(index[:40])))).fit().forecast(2)
    assert forecast.index.tolist() == index[40:].tolist()


def test_the_input_and_the_results_do_not_alias_each_other():
    df = DF.copy()
    model = GNAREdge(df, None, 1, 2)
    df.iloc[:, :] = 0.0
    res = model.fit()
    before = res.resid
    for returned in res.params, res.bse, res.resid, res.forecast(), res.alpha:
        returned.iloc[0] = 99.0
    assert_allclose(res.params, PARAMS)
    assert_frame_equal(res.resid, before)
    assert res.bse.max() < 1


def test_the_signatures_have_the_defaults_of_the_specification():
    defaults = {
        name: parameter.default
        for function in (GNAREdge, GNAREdge.fit)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in ("self", "endog_df", "graph", *DATA_ARGUMENTS)
        and parameter.kind is not parameter.VAR_KEYWORD
    }
    assert set(defaults) == {"lags", "stages", *MODEL_OPTIONS, *FIT_OPTIONS}
    assert specify(**defaults) == Specification()
