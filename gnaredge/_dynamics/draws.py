"""Draws of the coefficients α and β from their estimated covariance, as in Krinsky and Robb."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.stats import qmc

from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.terms import Term, per_edge_terms, pooled_terms
from gnaredge._tools.arrays import slices
from gnaredge._tools.types import Floats, Ints

_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class Batch(Dynamics):
    """Dynamics with a path for each column of `values`: the per-edge, then pooled coefficients."""

    values: Floats = field(kw_only=True)

    @cached_property
    def _columns(self) -> list[tuple[Term, Floats]]:
        # Spreading the rows' numbers over the edges finds each one's row, or 0 outside its group.
        point, numbers = self.coefficients, np.arange(1.0, len(self.values) + 1)
        per_edge, pooled = np.split(numbers, [point.per_edge.size])
        rows = replace(point, per_edge=per_edge.reshape(point.per_edge.shape), pooled=pooled)
        values = np.pad(self.values, ((1, 0), (0, 0)))
        columns = [values[r[:, 0].astype(np.intp)] for r in rows.by_edge(self.neighbors.groups)]
        return list(zip(point.terms, columns, strict=True))


@dataclass(frozen=True, eq=False)
class CoefficientDraws:
    """The multivariate t distribution of a fit's α and β; normal if `df` is infinite.

    `shared_shocks` tells whether the covariance allows for shocks that all edges share. The
    coefficients of the `covariates` are drawn too.
    """

    dynamics: Dynamics
    covariance: Covariance
    df: float
    shared_shocks: bool
    covariates: tuple[str, ...] = ()

    def batches(self, count: int, size: int) -> Iterator[Batch]:
        """Yield `count` draws, a power of two, `size` at a time. They are the same on every call.

        Sobol points fix a quantile as well as several times as many random ones.
        """
        rows, scales, basis, root = self._root
        rng, point = np.random.default_rng(0), self.dynamics.coefficients
        uniform = qmc.Sobol(root.shape[1] + 1, seed=0).random(count).T + 2.0**-31
        tails = np.ones(count)
        if np.isfinite(self.df):
            tails = np.sqrt(self.df / stats.chi2.ppf(uniform[0], self.df))
        normal, centre = stats.norm.ppf(uniform[1:]), np.append(point.per_edge, point.pooled)
        n_own = scales.shape[0] * scales.shape[1]
        for chosen in slices(count, size):
            moves = root @ normal[:, chosen]
            if n_own:
                own = rng.standard_normal((moves.shape[1], n_own)).T
                moves[:n_own] += own
                moves -= basis @ (basis[:n_own].T @ own)
                moves[:n_own] = _by_block(scales, moves[:n_own])
            values = centre[:, None].repeat(moves.shape[1], axis=1)
            values[rows] += moves * tails[chosen]
            yield Batch(point, self.dynamics.neighbors, values=values)

    @cached_property
    def _root(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The rows of α and β in the covariance, and a square root of that part of it.

        Divided by the roots of its blocks, it is the identity outside a thin orthonormal basis.
        The last two items are that basis, and the root within it.
        """
        point, covariance = self.dynamics.coefficients, self.covariance
        own = np.flatnonzero([not term.is_covariate for term in per_edge_terms(point.terms)])
        drawn = [
            t.series in self.covariates or not t.is_covariate for t in pooled_terms(point.terms)
        ]
        pooled = np.flatnonzero(drawn)
        per_edge = np.arange(point.per_edge.size).reshape(point.per_edge.shape)[:, own]
        rows = np.append(per_edge, point.per_edge.size + pooled)
        thin = np.hstack([covariance.left[rows], covariance.right[rows]])
        scales, spanned, n_own = np.empty((0, 0, 0)), thin, 0
        if covariance.blocks.size and own.size:
            n_own, variances = per_edge.size, covariance.diagonal()[per_edge]
            jitter = _JITTER * np.where(variances > 0, variances, _JITTER)
            blocks = covariance.blocks[:, own[:, None], own] + jitter[:, None] * np.eye(len(own))
            scales = np.linalg.cholesky(blocks).astype(np.float64)
            thin[:n_own] = _by_block(np.linalg.inv(scales).astype(np.float64), thin[:n_own])
            spanned = np.hstack([thin, np.eye(len(rows), len(pooled), -n_own)])
        basis = np.linalg.qr(spanned).Q
        left, right = np.hsplit(basis.T @ thin, 2)
        core = left @ right.T + basis[:n_own].T @ basis[:n_own]
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        return rows, scales, basis, basis @ (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]


def _by_block(blocks: Floats, values: Floats) -> Floats:
    """Multiply by a block-diagonal matrix, which is given as (edges, q, q)."""
    return (blocks @ values.reshape(*blocks.shape[:2], -1)).reshape(values.shape)
