"""What the transforms learn, against pandas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from gnaredge._data.panel import read_panel
from gnaredge._data.transforms import STEPS, learn, moments
from gnaredge.lazy import LazyPanel
from tests import dense


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_standardizing_uses_each_edges_observed_mean_and_sample_deviation(missing):
    df = dense.random_frame(missing=missing)
    res = GNAREdge(df, transform=("center", "scale")).fit()
    assert_allclose(res.resid, GNAREdge((df - df.mean()) / df.std()).fit().resid, atol=1e-12)


@pytest.mark.parametrize("name", STEPS)
def test_every_step_is_undone_and_learnt_alike_in_memory_and_in_blocks(name):
    dask, array = map(pytest.importorskip, ("dask", "dask.array"))
    df = np.exp(dense.random_frame(missing=0.1))
    transform, values = learn(read_panel(df), name)
    levels = transform.undo_one_step(values, df.to_numpy().T)
    assert_allclose(levels, np.where(np.isnan(values), np.nan, df.T.iloc[:, transform.lost :]))
    lazy = LazyPanel(array.from_array(df.to_numpy(), chunks=(7, -1)), df.index, df.columns)
    with dask.config.set({"array.chunk-size": 8 * 7 * df.shape[1]}):  # Or chunks are joined.
        found, expected = (GNAREdge(data, transform=name).fit().forecast(2) for data in (lazy, df))
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_moments_of_many_edges_equal_numpys(missing):
    rng = np.random.default_rng(0)
    values = rng.normal(1e6, 1, (5_000, 40))
    values[rng.random(values.shape) < missing] = np.nan
    found, count = moments(values, missing > 0), (~np.isnan(values)).sum(axis=1)
    assert (found.count == count).all()
    assert_allclose(found.mean, np.nanmean(values, axis=1), rtol=1e-14)
    assert_allclose(found.squares, np.nanvar(values, axis=1) * count, rtol=1e-10)
