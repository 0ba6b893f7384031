"""The errors of filled cells and of their sums, calibrated on the hidden cells."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Floats, Sparse
from gnaredge.forecast._sums import Marginals, over_periods

_PRIOR_CELLS, _TAIL_CELLS, _TAIL_DEGREES, _CLIP = 100, 5, 4, 20


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Estimates whose errors over their `scale` are distributed as the `sample`, or else as t."""

    mean: Floats
    scale: Floats
    sample: Floats
    prior: float
    floor: Floats | float

    def se(self) -> Floats:
        return self.scale * self._deviation()

    def bound(self, probability: float) -> Floats:
        """A small sample's quantile is shrunk to Student's, which also continues its tails."""
        count = len(self.sample)
        quantile = self._deviation() * stdtrit(max(count, _TAIL_DEGREES), probability)
        if count > 4 * _TAIL_CELLS:
            inner = np.clip(probability, _TAIL_CELLS / count, 1 - _TAIL_CELLS / count)
            found = np.quantile(self.sample, inner, method="weibull")
            if inner != probability:
                found *= stdtrit(_TAIL_DEGREES, probability) / stdtrit(_TAIL_DEGREES, inner)
            quantile += (found - quantile) * count / (count + _PRIOR_CELLS)
        quantile = max(quantile, 0.0) if probability > 0.5 else min(quantile, 0.0)
        return np.asarray(np.maximum(self.mean + quantile * self.scale, self.floor))

    def _deviation(self) -> float:
        """The sample's root mean square, shrunk to the `prior`."""
        return float(
            np.sqrt(np.mean(np.append(self.sample.clip(-_CLIP, _CLIP), [self.prior] * 10) ** 2))
        )


@dataclass(frozen=True, eq=False)
class CellErrors(Calibrated):
    """The `Errors` of a filled panel.

    `hidden_errors` and `hidden_scales` are (rounds, edges, periods), and 0 in other cells.
    """

    hidden_errors: Floats
    hidden_scales: Floats

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        """The cells in a sum share one correlation, found from the same sums of hidden cells."""

        def add(values: Floats) -> Floats:
            return over_periods(matrix @ np.nan_to_num(values), periods)

        def add_hidden(rounds: Floats) -> Floats:
            return np.ravel([add(each) for each in rounds])

        def scale(apart: Floats, together: Floats) -> Floats:
            return np.asarray(np.sqrt(apart + correlation * (together - apart)))

        errors = self.hidden_errors.clip(-_CLIP * self.hidden_scales, _CLIP * self.hidden_scales)
        apart, together = add_hidden(self.hidden_scales**2), add_hidden(self.hidden_scales) ** 2
        products = ratio(add_hidden(errors) ** 2 - add_hidden(errors**2), together).sum()
        most = ratio(together - apart, together).sum() * self._deviation() ** 2
        # Without evidence, half.
        correlation = np.clip((products + 0.5) / (most + 1), 0, 1)
        sample = ratio(add_hidden(self.hidden_errors), scale(apart, together))[apart > 0]
        mean = np.where(add(1.0 * ~np.isnan(self.mean)) > 0, add(self.mean), np.nan)
        floor = add(self.mean * (self.scale == 0)) + self.floor
        return Calibrated(
            mean,
            0 * mean + scale(add(self.scale**2), add(self.scale) ** 2),
            sample,
            self._deviation(),
            floor,
        )
