"""A covariance of many parameters, held as per-edge blocks plus a product of two thin matrices."""

from dataclasses import dataclass, replace

import numpy as np

from gnaredge._tools.caveats import Caveat
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix ``block_diag(blocks) + left @ right.T``.

    Rows follow the per-edge coefficients, edge by edge, then the pooled ones. `blocks`, as
    (edges, q, q) for q per-edge terms, covers the per-edge rows only. `df` is the degrees of
    freedom for t and F tests, and `caveats` says what is wrong with it. If it clusters edges, it
    counts the `clusters` of each way.
    """

    left: Floats
    right: Floats
    blocks: Floats
    df: float
    caveats: tuple[Caveat, ...] = ()
    clusters: tuple[int, ...] = ()

    def padded(self, n_per_edge: int) -> "Covariance":
        """Return a covariance of pooled coefficients with rows for unreported edge effects."""
        left, right = (np.pad(side, ((n_per_edge, 0), (0, 0))) for side in (self.left, self.right))
        return replace(self, left=left, right=right)

    def diagonal(self) -> Floats:
        """Return every variance."""
        variances = np.einsum("ij,ij->i", self.left, self.right)
        per_edge = np.einsum("eii->ei", self.blocks).ravel()
        variances[: len(per_edge)] += per_edge
        clipped: Floats = np.maximum(variances, 0.0)
        return clipped

    def matrix(self, rows: Ints) -> Floats:
        """Return the dense covariance of the chosen rows."""
        require_memory(
            8 * len(rows) ** 2,
            f"The covariance matrix of {len(rows):,} parameters",
            "Use bse, t_test or cov_params(column=...), which do not build it.",
        )
        dense = self.left[rows] @ self.right[rows].T
        n_edges, width, _ = self.blocks.shape
        per_edge = np.flatnonzero(rows < n_edges * width)
        if per_edge.size:
            edge, term = np.divmod(rows[per_edge], width)
            i, j = np.nonzero(edge[:, None] == edge)
            dense[per_edge[i], per_edge[j]] += self.blocks[edge[i], term[i], term[j]]
        symmetric: Floats = (dense + dense.T) / 2
        return symmetric
