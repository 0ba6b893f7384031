"""Conditional means in time, from a covariance of the periods with the edges as its sample."""

import numpy as np
from scipy.linalg import toeplitz

from gnaredge._impute.series import interpolate
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats

_ROUNDS, _DEGREES = 2, 4


class Smoother:
    """A window `z` of centred and scaled series, as (edges, periods), with NaN in its holes.

    The periods' covariance is found by EM for Student's t, and shrunk to a stationary one. `filled`
    has the holes' conditional means, and `variance` their variances. `residuals` has each known
    cell's error when it is predicted from the other periods.
    """

    def __init__(self, z: Floats) -> None:
        hole, (n_edges, n_periods) = np.isnan(z), z.shape
        counts, self._groups = hole.sum(1), []
        require_memory(
            24 * np.sum(counts**2.0), f"Filling {n_edges:,} edges", "Drop those with most gaps."
        )
        for count in np.unique(counts[counts > 0]):  # Edges with equally many holes go together.
            edges = np.flatnonzero(counts == count)
            periods = np.nonzero(hole[edges])[1].reshape(-1, count)
            self._groups.append((edges[:, None], periods))
        self.filled, known = interpolate(z), np.nan_to_num(z)
        weights, unseen = 1 / (0.5 + np.mean(self.filled**2, axis=1)), np.zeros(n_periods**2)
        for _ in range(_ROUNDS + 1):
            squares = self.filled.T @ (weights[:, None] * self.filled)
            self._precision = _precision(squares + unseen.reshape(squares.shape), n_edges)
            self._covariances, self.variance, unseen = [], np.zeros(z.shape), 0 * unseen
            for edges, periods in self._groups:
                pairs = periods[..., None] * n_periods + periods[:, None]
                self._covariances.append(each := np.linalg.inv(self._precision.ravel()[pairs]))
                self.variance[edges, periods] = np.diagonal(each, axis1=1, axis2=2)
                unseen += np.bincount(pairs.ravel(), each.ravel(), unseen.size)
            self.filled = known + self.response(known)
            scores = self.filled @ self._precision
            weights = (_DEGREES + n_periods - counts) / (_DEGREES + (scores * self.filled).sum(1))
        self.residuals = np.where(hole, np.nan, scores / self._precision.diagonal())

    def response(self, changes: Floats) -> Floats:
        """How the holes' means move with `changes` of the known cells, which are 0 at the holes."""
        return self._times_covariance(-changes @ self._precision)

    def errors(self, residuals: Floats) -> Floats:
        """The errors of the holes' means, if their true values have these `residuals`."""
        return self._times_covariance(residuals * self._precision.diagonal())

    def _times_covariance(self, values: Floats) -> Floats:
        out = np.zeros(values.shape)
        for cells, covariance in zip(self._groups, self._covariances, strict=True):
            out[cells] = np.einsum("eij,ej->ei", covariance, values[cells])
        return out


def _precision(squares: Floats, n_edges: int) -> Floats:
    """The inverse of the mean of `squares`, shrunk to its Toeplitz mean where edges are few."""
    n_periods, sample = len(squares), squares / n_edges
    stationary = toeplitz([np.trace(sample, lag) / n_periods for lag in range(n_periods)])
    trust = n_edges / (n_edges + 2 * n_periods)
    # The large constant leaves each edge a level of its own.
    extra = (stationary[0, 0] + 1e-6) * (100 + 1e-4 * np.eye(n_periods))
    return np.linalg.inv(trust * sample + (1 - trust) * stationary + extra)
