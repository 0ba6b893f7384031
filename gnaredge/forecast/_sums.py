"""What every forecast knows of its errors, and the errors of sums over edges and periods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from gnaredge._tools.types import Floats, Sparse


class Marginals(Protocol):
    """Predictions and each one's distribution in the input's units, as (series, periods)."""

    @property
    def mean(self) -> Floats: ...

    def se(self) -> Floats: ...

    def bound(self, probability: float) -> Floats: ...


class Errors(Marginals, Protocol):
    """The joint distribution of a forecast's errors, through its marginals and those of sums."""

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        """Return the marginals of ``matrix @ X @ periods.T``, where X is series × periods.

        `matrix` is totals × series, and `periods` is groups × periods with no empty row, or None
        to keep the periods apart. Both hold 0 and 1. Callers go through `Sums.of`.
        """


def over_periods(values: Floats, periods: Floats | None) -> Floats:
    """Add up (series, periods) within each group of periods, if there are groups."""
    return values if periods is None else values @ periods.T


@dataclass(frozen=True, eq=False)
class Sums:
    """The `Errors` of sums of a forecast's `parts`, which can be summed further.

    A series without a forecast is left out of `matrix`, and a sum of no series is NaN. A sum of one
    series in one period has that series' own errors.
    """

    parts: Errors
    matrix: Sparse
    periods: Floats | None
    marginals: Marginals

    @classmethod
    def of(cls, parts: Errors, matrix: Sparse, periods: Floats | None = None) -> "Sums":
        matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.data *= ~np.isnan(np.fmax.reduce(parts.mean, axis=1))[matrix.indices]
        matrix.eliminate_zeros()
        return cls(parts, matrix, periods, parts.sums(matrix, periods))

    @property
    def mean(self) -> Floats:
        return self._merged(lambda errors: errors.mean)

    def se(self) -> Floats:
        return self._merged(lambda errors: errors.se())

    def bound(self, probability: float) -> Floats:
        return self._merged(lambda errors: errors.bound(probability))

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        if self.periods is not None:
            periods = self.periods if periods is None else periods @ self.periods
        return Sums.of(self.parts, matrix @ self.matrix, periods)

    def _merged(self, part: Callable[[Marginals], Floats]) -> Floats:
        values, sizes = part(self.marginals).copy(), np.diff(self.matrix.indptr)
        if self.periods is None and (single := np.flatnonzero(sizes == 1)).size:
            values[single] = part(self.parts)[self.matrix.indices[self.matrix.indptr[single]]]
        values[sizes == 0] = np.nan
        return values
