"""From sums over neighbours to their means, with weights and missing values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._operators.sums import BLAS_CELLS, Sparse, Summand, Sums, reciprocal, slices
from gnaredge._tools.types import Floats, Rows

_ALL = slice(None)
# Sizes within a band differ by a factor of at most 2 ** _BAND_BITS.
_BAND_BITS = 16


@dataclass(frozen=True, eq=False)
class _Band:
    """Weights of like magnitude, with 0 for the edges in other bands; None stands for all ones.

    Sums are found by subtraction, so a weight of 1e10 that is taken out again would drown the
    weights of 1 that remain. Within a band it cannot, and a total under `floor` (half the least
    weight) is certainly rounding error.
    """

    weight: Floats | None
    floor: float


def _bands(weight: Floats) -> list[_Band]:
    exponent = np.frexp(weight)[1]
    level = np.where(weight > 0, (np.frexp(weight.max())[1] - exponent) // _BAND_BITS, -1)
    masks = [level == each for each in np.unique(level) if each >= 0]
    bands = [_Band(weight * mask, weight[mask].min() / 2) for mask in masks]
    return bands or [_Band(weight, 1.0)]


class Mean:
    """The mean over the observed neighbours, weighted by their `sizes` if given."""

    def __init__(self, sums: Sums, sizes: Floats | None) -> None:
        self._sums = sums
        self.counts = sums.counts()
        self._sizes: Floats | None = None
        if sizes is None:
            self._scale = reciprocal(self.counts)
            self._bands, self._scales = [_Band(None, 0.5)], [self._scale]
            return
        # A power of two changes no digit, and keeps the products from overflowing.
        self._sizes = np.ldexp(sizes, -np.frexp(sizes.max())[1])
        self._bands, ones = _bands(self._sizes), np.ones((len(sizes), 1))
        totals = np.hstack([sums.rows(Summand(ones, band.weight))(_ALL) for band in self._bands])
        present = totals > [band.floor for band in self._bands]
        self._scale = reciprocal((totals * present).sum(axis=1))
        self._scales = [self._scale * mask for mask in present.T]

    def rows(self, x: Floats, has_missing: bool) -> Rows:
        if has_missing:
            return self._observed_rows(x)
        first, *others = (
            self._sums.rows(Summand(x, band.weight), scale)
            for band, scale in zip(self._bands, self._scales, strict=True)
        )
        if not others:
            return first
        return lambda edges: sum((part(edges) for part in others), first(edges))

    def transposed(self, x: Floats) -> Floats:
        if self._sizes is None:
            return self._sums.transposed(x * self._scale[:, None])
        out = np.zeros(x.shape)
        for weight, size in self._transposed_bands:
            out += self._sums.transposed(x * weight) * size
        return out

    def weigh(self, members: Sparse) -> Sparse:
        """Turn the 0/1 membership matrix into the one that `rows` applies, in place."""
        members.data *= self._scale.repeat(np.diff(members.indptr))
        if self._sizes is not None:
            members.data *= self._sizes[members.indices]
        return members

    @cached_property
    def _transposed_bands(self) -> list[tuple[Floats, Floats]]:
        """Band the divisors, which take the place of the sizes in the transposed sums."""
        assert self._sizes is not None
        pairs = []
        for band in _bands(self._scale):
            assert band.weight is not None
            present = self._sums.transposed(band.weight[:, None]) > band.floor
            pairs.append((band.weight[:, None], present * self._sizes[:, None]))
        return pairs

    def _observed_rows(self, x: Floats) -> Rows:
        parts = [
            (
                self._sums.rows(Summand(x, band.weight, fill=True)),
                self._sums.rows(Summand(x, band.weight, count=True)),
                band.floor,
            )
            for band in self._bands
        ]

        def rows(edges: slice) -> Floats:
            (total, weight), *others = (_present(v(edges), w(edges), f) for v, w, f in parts)
            for more_total, more_weight in others:
                total += more_total
                weight += more_weight
            weight[weight == 0] = 1.0
            total /= weight
            return total

        return rows


def _present(total: Floats, weight: Floats, floor: float) -> tuple[Floats, Floats]:
    """Clear the rounding error that is left where no neighbour was observed."""
    absent = weight <= floor
    if absent.any():
        total[absent] = weight[absent] = 0.0
    return total, weight


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """A weight for each pair of neighbours, scaled up where some of them are missing."""

    matrix: Sparse

    def rows(self, x: Floats, has_missing: bool) -> Rows:
        out = _product(self.matrix, Summand(x, fill=has_missing)[_ALL])
        if has_missing:
            magnitude, full = self._magnitude
            observed = _product(magnitude, Summand(x, count=True)[_ALL])
            out *= np.divide(full, observed, out=observed, where=observed > 0)
        return out.__getitem__

    def transposed(self, x: Floats) -> Floats:
        out: Floats = self.matrix.T @ x
        return out

    @cached_property
    def _magnitude(self) -> tuple[Sparse, Floats]:
        matrix = self.matrix
        parts = np.abs(matrix.data), matrix.indices, matrix.indptr
        magnitude = type(matrix)(parts, shape=matrix.shape)
        return magnitude, magnitude @ np.ones((matrix.shape[1], 1))


def _product(matrix: Sparse, x: Floats) -> Floats:
    """Multiply, through BLAS a few rows at a time if the matrix is nearly full and `x` is wide."""
    if x.shape[1] < 16 or 4 * matrix.nnz < len(x) ** 2:
        out: Floats = matrix @ x
        return out
    blocks = slices(len(x), BLAS_CELLS // len(x))
    return np.concatenate([matrix[rows].toarray() @ x for rows in blocks])
