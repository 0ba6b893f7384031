"""Array helpers: block sizes, slices, safe division, and means that skip NaN."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from gnaredge._tools.types import Bools, Floats, Ints, Sparse

# A block of this many values, and the few temporaries made from it, stay in the cache.
CACHE_CELLS = 32_768
# A dense block of this many values is enough for BLAS to reach its speed.
BLAS_CELLS = 1_000_000
ALL = slice(None)


def slices(total: int, step: int) -> Iterator[slice]:
    """Cut range(total) into slices of `step` items, or of one if `step` is less."""
    step = max(step, 1)
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """Return the narrowest index type that scipy takes without a copy."""
    return np.int32 if largest < 2**31 else np.int64


def scatter_add(targets: Sequence[Ints], n_targets: int, dtype: DTypeLike = float) -> Sparse:
    """Return the matrix that adds row e of a panel to row target[e], for each of `targets`.

    It is stored by column, so it needs no sorting and reads the panel once, in order.
    """
    n_rows, each = len(targets[0]), len(targets)
    index = np.empty(n_rows * each, index_type(max(n_targets, n_rows * each)))
    for place, target in enumerate(targets):
        index[place::each] = target
    starts = np.arange(0, len(index) + 1, each, dtype=index.dtype)
    return sparse.csc_array((np.ones(len(index), dtype), index, starts), shape=(n_targets, n_rows))


def reciprocal(values: Floats) -> Floats:
    """Return 1 / values, and 0 where they are 0."""
    out: Floats = np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)
    return out


def ratio(top: Floats | float, bottom: Floats) -> Floats:
    """Return top / bottom, and 0 wherever `bottom` is not positive."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.inf))


def nanmean(values: Floats, axis: int | tuple[int, ...] | None = None) -> Any:
    """Return the mean of what is not NaN. The mean of nothing is NaN, without a warning."""
    counts = np.count_nonzero(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


def latest_known(known: Bools) -> Ints:
    """Return, for each cell, the last column of its row up to it that is `known`, or −1."""
    return np.maximum.accumulate(np.where(known, np.arange(known.shape[1]), -1), axis=1)


def last_observed(values: Floats) -> Floats:
    """Return each row's last value that is not NaN, as a column."""
    last = values.shape[1] - 1 - np.isnan(values[:, ::-1]).argmin(axis=1, keepdims=True)
    return np.take_along_axis(values, last, axis=1)


def class_cuts(values: Floats, count: int) -> Floats:
    """Return the quantiles that cut the values into `count` classes of equal size."""
    return np.quantile(values, np.arange(1, count) / count) if count > 1 else np.empty(0)
