"""Gaps before a forecast's origin, in models with covariates."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from gnaredge import GNAREdge
from tests import dense


@pytest.mark.parametrize("transform", [None, "diff"])
def test_a_gap_is_filled_with_the_covariates_of_its_own_period(transform):
    df = dense.random_frame(periods=48)
    res = GNAREdge(df.iloc[:-2], trend="ct", seasonal=True, transform=transform).fit()
    gap = df.iloc[-2:] * np.nan
    assert_frame_equal(res.append(gap).forecast(3), res.forecast(5).iloc[2:], check_freq=False)
