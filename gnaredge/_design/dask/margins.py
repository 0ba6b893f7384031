"""Edge means and period effects together, from one pass over a sample with gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gnaredge._design.dask.stream import require_task_memory
from gnaredge._operators.sums import BLAS_CELLS, slices
from gnaredge._tools.types import Bools, Floats

_NULL = 1e-11  # An eigenvalue of the normal equations, which are at most 1.


@dataclass(frozen=True, eq=False)
class Margins:
    """Some columns' sums by edge and by period, over the cells that are kept. Windows add up.

    `kept` has one bit for each cell, as (periods, edges / 8). The rest are (columns, ...).
    """

    by_edge: Floats
    by_period: Floats
    kept: NDArray[np.uint8]

    @classmethod
    def of(cls, by_edge: Floats, by_period: Floats, keep: Bools) -> "Margins":
        return cls(by_edge, by_period, np.packbits(keep.T, axis=1))

    def __add__(self, later: "Margins") -> "Margins":
        by_period = np.hstack([self.by_period, later.by_period])
        return Margins(self.by_edge + later.by_edge, by_period, np.vstack([self.kept, later.kept]))

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """Return the period effects, each edge's sums net of them, and each edge's cells.

        Of all solutions, it is the one whose effects sum to 0 over the cells, as in `Projection`.
        """
        n_periods, n_edges = len(self.kept), self.by_edge.shape[1]
        parts = list(slices(n_edges, 8 * max(BLAS_CELLS // (8 * n_periods), 16)))
        counts = np.bitwise_count(self.kept).sum(axis=1)
        normal, totals, lengths = np.diag(counts * 1.0), self.by_period.copy(), np.empty(n_edges)
        for edges in parts:
            keep = self._keep(edges)
            lengths[edges] = keep.sum(axis=0)
            root = np.sqrt(np.maximum(lengths[edges], 1))
            keep /= root
            normal -= keep @ keep.T
            totals -= (self.by_edge[:, edges] / root) @ keep.T
        unit = 1 / np.sqrt(np.maximum(counts, 1))
        values, vectors = np.linalg.eigh(normal * unit * unit[:, None])
        axes = vectors[:, values > _NULL] * unit[:, None]
        effects = (totals @ axes / values[values > _NULL]) @ axes.T
        shares = np.hstack([effects @ self._keep(edges) for edges in parts])
        return effects, self.by_edge - shares, lengths

    def _keep(self, edges: slice) -> Floats:
        bits = self.kept[:, edges.start // 8 : -(-edges.stop // 8)]
        return np.unpackbits(bits, axis=1, count=edges.stop - edges.start).astype(np.float64)


def require_margins(n_edges: int, n_periods: int) -> None:
    """Refuse a sample whose marks and normal equations are too large."""
    require_task_memory(
        n_edges * n_periods / 4 + 40 * n_periods**2,
        f"Telling the means of {n_edges:,} edges with gaps from {n_periods:,} period effects",
        "Use fewer periods, or least squares with time_effects=True.",
    )
