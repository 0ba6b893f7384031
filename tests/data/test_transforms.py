"""What the transforms learn, against pandas."""

import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from tests import dense


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_standardizing_uses_each_edges_observed_mean_and_sample_deviation(missing):
    df = dense.random_frame(missing=missing)
    res = GNAREdge(df, transform=("center", "scale")).fit()
    assert_allclose(res.resid, GNAREdge((df - df.mean()) / df.std()).fit().resid, atol=1e-12)
