"""The interface for sums over neighbours, M x, and the array helpers that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from gnaredge._tools.types import Floats, Ints, Rows

# A scipy.sparse.csr_array; scipy ships no types.
Sparse: TypeAlias = Any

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


@dataclass(frozen=True, eq=False)
class Summand:
    """The panel to be summed, derived from `x` a few rows at a time and never stored.

    It is `x`; or, with `fill`, `x` with 0 for NaN; or, with `count`, 1 where `x` is observed and
    0 elsewhere, of type `dtype`. Each row is then multiplied by its `weight`.
    """

    x: Floats
    weight: Floats | None = None
    fill: bool = False
    count: bool = False
    dtype: DTypeLike = float

    @property
    def is_stored(self) -> bool:
        """Whether `x` is the panel itself, laid out so that scipy reads it without a copy."""
        return self.weight is None and not (self.fill or self.count) and self.x.flags.c_contiguous

    def __getitem__(self, rows: slice | Ints) -> Floats:
        """Return these rows: as a new array, unless `rows` is a slice."""
        # take is the faster, but would first copy the whole of a panel that is not contiguous.
        quick = not isinstance(rows, slice) and self.x.flags.c_contiguous
        part = self.x.take(rows, axis=0) if quick else self.x[rows]  # type: ignore[arg-type]
        if self.count:
            part = (part == part).astype(self.dtype)
        elif self.fill:
            # Clearing the bits of each NaN takes no branch, unlike np.where.
            part = (part.view(np.int64) * (part == part)).view(np.float64)
        return part if self.weight is None else part * self.weight[rows, None]


class Sums(Protocol):
    """A stage's 0/1 adjacency matrix M (edges × edges), applied without being stored whole."""

    def counts(self) -> Floats:
        """Return the row sums of M."""

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        """Return diag(scale) M panel. Each call of the result makes a new array."""
