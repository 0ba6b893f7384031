"""Stages 2 and up."""

from dataclasses import dataclass

import numpy as np

from gnaredge._network.sums import Sparse, Summand
from gnaredge._types import Floats, Rows


@dataclass(frozen=True, eq=False)
class ListedSums:
    matrix: Sparse

    def counts(self) -> Floats:
        return np.diff(self.matrix.indptr).astype(np.float64)

    def rows(self, panel: Summand, scale: Floats | None = None) -> Rows:
        out: Floats = self.matrix @ panel[:]
        if scale is not None:
            out *= scale[:, None]
        return lambda edges: out[edges].copy()

    def transposed(self, x: Floats) -> Floats:
        out: Floats = self.matrix @ x
        return out
