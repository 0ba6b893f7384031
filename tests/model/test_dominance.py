"""One outlier must not decide a fit unnoticed."""

import numpy as np
import pytest

from gnaredge import GNAREdge
from gnaredge.errors import EstimationWarning
from tests.forecast.panels import autoregressive

SCALED = ("center", "scale")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("missing", [False, True])
def test_an_outlier_is_named_unless_the_edges_are_scaled(seed, missing):
    df = autoregressive(seed)
    df.iloc[3, 3] = np.nan if missing else 100.0
    clean = GNAREdge(df, transform=SCALED).fit().params["alpha.L1"]
    df.iloc[20, 0] *= 1000
    with pytest.warns(EstimationWarning, match="A->B has 100% of the sum of squares.*'scale'"):
        GNAREdge(df, transform="center").fit()
    found = GNAREdge(df, transform=SCALED).fit().params["alpha.L1"]
    assert found == pytest.approx(clean, abs=0.03)
