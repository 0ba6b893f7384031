"""A covariance of many parameters, held as per-edge blocks plus a product of two thin matrices."""

from dataclasses import dataclass

import numpy as np

from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix ``block_diag(blocks) + left @ right.T``.

    Rows follow the local coefficients, edge by edge, then the pooled ones. `blocks`, of shape
    (edges, local terms, local terms), covers the local rows only. `df` is the degrees of freedom
    for t and F tests.
    """

    left: Floats
    right: Floats
    blocks: Floats
    df: float

    def diagonal(self) -> Floats:
        """Return every variance."""
        variances = np.einsum("ij,ij->i", self.left, self.right)
        local = np.einsum("eii->ei", self.blocks).ravel()
        variances[: len(local)] += local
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
        local = np.flatnonzero(rows < n_edges * width)
        if local.size:
            edge, term = np.divmod(rows[local], width)
            i, j = np.nonzero(edge[:, None] == edge)
            dense[local[i], local[j]] += self.blocks[edge[i], term[i], term[j]]
        symmetric: Floats = (dense + dense.T) / 2
        return symmetric
