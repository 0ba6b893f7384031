"""The banded products equal those of the stacked design, whatever the gaps hide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge, GNAREdgeProcess, graphs
from gnaredge._estimation import design_matrix


def flows(kind):
    frame = GNAREdgeProcess(graphs.erdos_renyi(25, 300, seed=0), 0.3, 0.4).simulate(21, seed=0)
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < (kind == "many") * 0.3 + 0.02)
    if kind == "whole period":
        frame.iloc[10] = np.nan
    if kind == "outlier between gaps":
        frame.iloc[7:10, 5] = [np.nan, 1e9, np.nan]
    return frame


@pytest.mark.parametrize("kind", ["few", "many", "whole period", "outlier between gaps"])
@pytest.mark.parametrize(
    "options", [{"lags": 3}, {"lags": 2, "trend": "ct", "hold_back": 5}, {"lags": 1, "stages": 0}]
)
def test_each_periods_products_are_those_of_its_rows(kind, options, monkeypatch):
    monkeypatch.setattr(design_matrix, "_BLOCK_CELLS", 1)
    model = GNAREdge(flows(kind), **options)
    rows, products = model.to_frame(), model._model_data.products()
    rows = rows[[*rows.columns[1:], "y"]]
    for period, gram, count in zip(
        model._model_data.response_index, products.gram, products.counts, strict=True
    ):
        own = rows[rows.index.get_level_values(0) == period].to_numpy()
        lengths = np.linalg.norm(own, axis=0)
        assert count == len(own)
        assert (np.abs(gram - own.T @ own) <= 1e-12 * np.outer(lengths, lengths)).all()
    assert_allclose(products.response_sum, rows["y"].sum(), atol=1e-5)


@pytest.mark.parametrize("degree", [31, 32, 127, 128, 300, 40_000])
def test_a_hubs_neighbours_are_counted_without_overflow(degree):
    values = np.random.default_rng(0).normal(size=(3, degree))
    values[0, 0] = np.nan
    rows = GNAREdge(values, [(0, leaf + 1) for leaf in range(degree)]).to_frame()
    expected = (values[1].sum() - values[1]) / (degree - 1)
    assert_allclose(rows["beta.L1.S1"].loc[2], expected, atol=1e-12)
