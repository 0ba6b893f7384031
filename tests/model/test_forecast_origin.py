"""Where the recursion that fills gaps begins."""

from itertools import product

import numpy as np
import pytest

from gnaredge._model.forecast_origin import last_complete


@pytest.mark.parametrize("length", range(8))
def test_the_last_complete_stretch_is_found_in_every_pattern_of_gaps(length):
    for pattern in product([1.0, np.nan], repeat=6):
        levels = np.array([np.ones(6), pattern])
        stops = [t for t in range(length, 7) if not np.isnan(levels[:, t - length : t]).any()]
        assert last_complete(levels, length) == max(stops, default=length)
