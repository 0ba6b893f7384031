"""From sums over neighbours to their means, with weights and missing values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._operators.stage_one import NodeSums
from gnaredge._operators.sums import Summand, Sums
from gnaredge._tools.arrays import ALL, BLAS_CELLS, CACHE_CELLS, reciprocal, slices
from gnaredge._tools.types import Bools, Floats, Rows, Sparse

# Sizes within a tier differ by a factor of at most 2 ** _TIER_BITS.
# Sizes by period pay for each tier with a pass over the panel, so theirs are wider.
_TIER_BITS, _WIDE_TIER_BITS = 16, 26


@dataclass(frozen=True, eq=False)
class _Tier:
    """Weights of like magnitude, with 0 for the edges in other tiers; None stands for all ones.

    Sums are found by subtraction, so a weight of 1e10 that is taken out again would drown the
    weights of 1 that remain. Within a tier it cannot, and a total under `floor` (half the least
    weight) is certainly rounding error.
    """

    weight: Floats | None
    floor: float


def _tiers(weight: Floats, bits: int = _TIER_BITS) -> list[_Tier]:
    largest, least = weight.max(), _least_positive(weight)
    if largest <= least * 2 ** (bits - 1):
        return [_Tier(weight, (least or 1.0) / 2)]
    level = np.where(weight > 0, (np.frexp(largest)[1] - np.frexp(weight)[1]) // bits, -1)
    masks = (level == each for each in range(level.max() + 1))
    return [_Tier(weight * mask, weight[mask].min() / 2) for mask in masks if mask.any()]


def _least_positive(weight: Floats) -> float:
    """Positive floats sort as their bits do, and subtracting 1 wraps zero round to the top."""
    blocks = slices(len(weight), CACHE_CELLS * len(weight) // weight.size)
    bits = np.min([(weight[rows].view(np.uint64) - np.uint64(1)).min() for rows in blocks])
    return float((np.array([bits]) + np.uint64(1)).view(np.float64)[0])


class Mean:
    """The mean over the observed neighbours, weighted by their `sizes` if given."""

    def __init__(self, sums: Sums, sizes: Floats | None) -> None:
        self._sums = sums
        self.counts = sums.counts()
        self._sizes: Floats | None = None
        if sizes is None:
            self._scale = reciprocal(self.counts)
            self._tiers, self._scales = [_Tier(None, 0.5)], [self._scale]
            return
        # A power of two changes no digit, and keeps the products from overflowing.
        self._sizes = np.ldexp(sizes, -np.frexp(sizes.max())[1])
        self._tiers, ones = _tiers(self._sizes), np.ones((len(sizes), 1))
        weight_sums = np.hstack(
            [sums.rows(Summand(ones, tier.weight))(ALL) for tier in self._tiers]
        )
        present = weight_sums > [tier.floor for tier in self._tiers]
        self._scale = reciprocal((weight_sums * present).sum(axis=1))
        self._scales = [self._scale * mask for mask in present.T]

    def rows(self, x: Floats, has_missing: bool) -> Rows:
        if has_missing and self._sizes is None and isinstance(self._sums, NodeSums):
            return self._sums.observed_means(x)
        if has_missing:
            return self._observed_rows(x, self._tiers)
        first, *others = (
            self._sums.rows(Summand(x, tier.weight), scale)
            for tier, scale in zip(self._tiers, self._scales, strict=True)
        )
        if not others:
            return first
        return lambda edges: sum((part(edges) for part in others), first(edges))

    def rows_by_period(self, x: Floats, sizes: Floats) -> Rows:
        """Return the mean over the observed neighbours, with `sizes` that broadcast to `x`."""
        return self._observed_rows(x, _tiers(sizes, _WIDE_TIER_BITS))

    def weigh(self, adjacency: Sparse) -> Sparse:
        """Turn the 0/1 adjacency matrix into the one that `rows` applies, in place."""
        adjacency.data *= self._scale.repeat(np.diff(adjacency.indptr))
        if self._sizes is not None:
            adjacency.data *= self._sizes[adjacency.indices]
        return adjacency

    def _observed_rows(self, x: Floats, tiers: list[_Tier]) -> Rows:
        parts = [
            (
                self._sums.rows(Summand(x, tier.weight, fill=True)),
                self._sums.rows(Summand(x, tier.weight, count=True)),
                tier.floor,
            )
            for tier in tiers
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
    """W x for a stored sparse W (edges × edges), scaled up where neighbours are missing."""

    matrix: Sparse

    def rows(self, x: Floats, has_missing: bool) -> Rows:
        out = _product(self.matrix, Summand(x, fill=has_missing)[ALL])
        if has_missing:
            magnitude, full = self._magnitude
            observed = _product(magnitude, Summand(x, count=True)[ALL])
            out *= np.divide(full, observed, out=observed, where=observed > 0)
        return out.__getitem__

    def among(self, present: Bools) -> "WeightedSum":
        """Return the sum that `rows` gives when all other edges are missing."""
        (magnitude, full), matrix = self._magnitude, self.matrix.copy()
        scale = full[:, 0] * reciprocal(magnitude @ present.astype(np.float64))
        matrix.data *= present[matrix.indices] * scale.repeat(np.diff(matrix.indptr))
        return WeightedSum(matrix)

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
