"""The covariance of forecast errors across edges and periods, as products with its square root.

An innovation is its edge's own shock, plus shocks at its source, at its target and common to all.
Arrays are (periods, edges or shocks, columns), and no edges × edges matrix is formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.arrays import reciprocal
from gnaredge._tools.types import Floats, Sparse

_MOST_SHARED = 0.95
_CLIP = 3.0  # Standard deviations. One outlier would otherwise hide every correlation.


def factor_loadings(network: EdgeList, sigma: Floats, errors: Floats | None) -> Sparse:
    """Return L (edges × shocks) such that LL′ is the innovations' covariance.

    `sigma` holds their standard deviations. The shares of the factors match the mean correlations
    of the past `errors` (edges × periods, NaN in gaps). Without these, edges are independent.
    """
    every = np.arange(len(network))
    if errors is None:
        return sparse.csr_array((sigma, (every, every)))

    def members(*owners: np.ndarray) -> Sparse:
        ones = np.full(len(owners) * len(every), len(owners) ** -0.5)
        return sparse.csr_array((ones, (np.tile(every, len(owners)), np.concatenate(owners))))

    ends = network.source, network.target
    factors = [members(0 * every), *(map(members, ends) if network.directed else [members(*ends)])]
    shares = _shares(factors, errors)
    parts = [
        np.sqrt(share) * factor for share, factor in zip(shares, factors, strict=True) if share
    ]
    loadings = sparse.hstack([np.sqrt(1 - shares.sum()) * members(every), *parts])
    return sparse.csr_array(sparse.diags(sigma) @ loadings)


def _shares(factors: list[Sparse], errors: Floats) -> Floats:
    """Regress products of standardised errors, over pairs of edges, on the factors they share."""
    seen = ~np.isnan(errors)
    unit = np.where(seen, errors, 0.0)
    for bound in _CLIP, np.inf:
        size = np.sqrt(np.sum(unit**2, axis=1) / np.maximum(seen.sum(axis=1), 1))
        unit = np.clip(unit * reciprocal(size)[:, None], -bound, bound)
    seen &= (size > 0)[:, None]
    weight = seen.mean(axis=1)
    own = [np.asarray(factor.power(2).sum(axis=1)).ravel() for factor in factors]
    products = [
        (np.sum((factor.T @ unit) ** 2) - np.sum(unit**2, axis=1) @ diagonal) / unit.shape[1]
        for factor, diagonal in zip(factors, own, strict=True)
    ]
    gram = [
        [
            (a.T @ sparse.diags(weight) @ b).power(2).sum() - weight**2 @ (a_own * b_own)
            for b, b_own in zip(factors, own, strict=True)
        ]
        for a, a_own in zip(factors, own, strict=True)
    ]
    shares = np.maximum(np.linalg.lstsq(np.array(gram), np.array(products), rcond=1e-10)[0], 0.0)
    return np.asarray(shares * _MOST_SHARED / max(shares.sum(), _MOST_SHARED))


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """Errors as R z for independent unit shocks z, so that their covariance is RR′.

    `loadings` turns a period's shocks into innovations, which `dynamics`, if any, carries on. Each
    edge's result is then filtered over time by `weights` (edges × lags), which undo differences.
    """

    loadings: Sparse
    dynamics: Dynamics | None
    weights: Floats

    def own_variance(self, periods: int) -> Floats:
        """Return each error's variance if there were no `dynamics`, as (periods, edges)."""
        variance = np.asarray(self.loadings.power(2).sum(axis=1)).ravel()
        return np.asarray(np.cumsum(self.weights[:, :periods].T ** 2, axis=0) * variance)

    def errors(self, shocks: Floats) -> Floats:
        """Return R z."""
        values = [self.loadings @ period for period in shocks]
        if self.dynamics is not None and len(values) > 1:
            values = list(map(Recursion(self.dynamics).step, values))
        return self._filtered(np.array(values))

    def shocks(self, errors: Floats) -> Floats:
        """Return R′ y, by running each stage backwards in time."""
        values = self._filtered(errors[::-1])[::-1]
        for period in range(len(values) - 1, 0, -1):
            for term, coefficient in self.dynamics.lagged if self.dynamics else ():
                if term.lag <= period:
                    part = coefficient * values[period]
                    if isinstance(term.series, Neighborhood):
                        part = self._transposes[term.series](part)
                    values[period - term.lag] += part
        return np.array([self.loadings.T @ period for period in values])

    def _filtered(self, values: Floats) -> Floats:
        out = self.weights[:, :1] * values
        for lag in np.flatnonzero(self.weights[:, : len(values)].any(axis=0)):
            if lag:
                out[lag:] += self.weights[:, lag, None] * values[:-lag]
        return out

    @cached_property
    def _transposes(self) -> dict[Neighborhood, "_Transpose"]:
        assert self.dynamics is not None
        hoods = {t.series for t, _ in self.dynamics.lagged if isinstance(t.series, Neighborhood)}
        return {hood: _Transpose(self.dynamics.neighbors, hood) for hood in hoods}


class _Transpose:
    """Multiplies by W′, the transpose of a neighbour mean."""

    def __init__(self, neighbors: Neighbors, hood: Neighborhood) -> None:
        self._neighbors, self._hood, weights = neighbors, hood, neighbors.weights
        self._matrix: Sparse | None = None
        if hood.role is not None or (weights is not None and weights.kind != "sizes"):
            self._matrix = neighbors.matrix(hood).T
            return
        # W = diag(A s)⁻¹ A diag(s), for sizes s and a symmetric A; and A y is a count times a mean.
        if weights is not None:
            self._neighbors = Neighbors(neighbors.edges, None, neighbors.groups)
        self._sizes = np.ones((1, 1)) if weights is None else weights.values[:, None]
        self._counts = self._neighbors.sizes(hood)[:, None]
        self._scale = reciprocal(self._sums(self._sizes + np.zeros(self._counts.shape)))

    def __call__(self, values: Floats) -> Floats:
        if self._matrix is not None:
            return np.asarray(self._matrix @ values)
        return self._sizes * self._sums(values * self._scale)

    def _sums(self, values: Floats) -> Floats:
        return self._counts * self._neighbors.mean(self._hood, values)
