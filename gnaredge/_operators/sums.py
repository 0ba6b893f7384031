"""The interface for sums over neighbours, M x."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from gnaredge._tools.types import Bools, Floats, Ints, Rows


@dataclass(frozen=True, eq=False)
class Summand:
    """The panel to be summed, derived from `x` a few rows at a time and never stored.

    It is `x`; or, with `fill`, `x` with 0 for NaN; or, with `count`, 1 where `x` is observed and
    0 elsewhere, of type `dtype`. It is then multiplied by `weight`, given by row or by cell.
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

    def columns(self, chosen: slice) -> "Summand":
        """Return some of the columns."""
        weight = self.weight
        if weight is not None and weight.shape == self.x.shape:
            weight = weight[:, chosen]
        return replace(self, x=self.x[:, chosen], weight=weight)

    def __getitem__(self, rows: slice | Ints) -> Floats:
        """Return these rows: as a new array, unless `rows` is a slice."""
        part, weight = _rows(self.x, rows), self.weight
        if weight is not None:
            weight = weight[rows, None] if weight.ndim == 1 else _rows(weight, rows)
        if self.count:
            seen = part == part
            return seen.astype(self.dtype) if weight is None else cleared(weight, seen)
        if self.fill:
            part = cleared(part, part == part)
        if weight is None:
            return part
        return np.multiply(part, weight, out=part if self.fill else None)


def cleared(values: Floats, keep: Bools, out: Floats | None = None) -> Floats:
    """Return the values with 0 where they are not kept. Clearing their bits takes no branch."""
    bits = np.multiply(values.view(np.int64), keep, out=None if out is None else out.view(np.int64))
    return np.asarray(bits).view(np.float64)


def _rows(panel: Floats, rows: slice | Ints) -> Floats:
    # take is the faster, but would first copy the whole of a panel that is not contiguous.
    quick = not isinstance(rows, slice) and panel.flags.c_contiguous
    return panel.take(rows, axis=0) if quick else panel[rows]  # type: ignore[arg-type]


class Sums(Protocol):
    """A stage's 0/1 adjacency matrix M (edges × edges), applied without being stored whole."""

    def counts(self) -> Floats:
        """Return the row sums of M."""

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        """Return diag(scale) M panel. Each call of the result makes a new array."""
