"""Each row's weighted regression on time, which edge trends add to the removal of its mean."""

import numpy as np

from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Floats

_ONE_PERIOD = 1e-20  # A variance of the periods below this is rounding.


class Trends:
    """Slopes on t = 0, 1, ... for weights of shape (rows, periods), or (1, periods) for all rows.

    `times` is t less each row's weighted mean of it, `centres`, so it is orthogonal to the means.
    """

    def __init__(self, weights: Floats) -> None:
        periods, totals = np.arange(float(weights.shape[1])), weights.sum(axis=1, keepdims=True)
        self.centres = ratio(weights @ periods[:, None], totals)
        self.times = periods - self.centres
        squares = np.vecdot(weights * self.times, self.times)[:, None]
        self._inverse = ratio(1.0, squares * (squares > _ONE_PERIOD * totals))

    def slopes(self, weighted: Floats) -> Floats:
        """Return the slopes, as a column, of values that are given times their weights."""
        return np.asarray(np.vecdot(weighted, self.times)[..., None] * self._inverse)

    def fitted(self, weighted: Floats) -> Floats:
        """Return what the slopes add to the rows' means."""
        return self.slopes(weighted) * self.times

    def leverages(self, weights: Floats) -> Floats:
        """Return what the slopes add to each observation's leverage."""
        return np.asarray(weights * self.times**2 * self._inverse)
