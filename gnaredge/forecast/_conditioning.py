"""Condition a forecast on known values: x̂ + V C′ (C V C′)⁻¹ (d − C x̂), over all periods at once.

V is the covariance of the errors on the scale of `link`, which is a log, the like, or none. Sums
are not linear on that scale, and zero may be a floor, so the step is repeated until they hold.

An innovation is its edge's own shock, plus shocks at its source, at its target and common to all.
V is applied through its square root, on arrays of (periods, edges or shocks, columns).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from gnaredge._data.transforms import Transform
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.arrays import ratio, reciprocal, slices
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import DataError
from gnaredge.forecast._given import CURE, Given

_MET = 1e-12
_MOST_STEPS, _MOST_ITERATIONS = 60, 500
_MOST_FACTORED = 1_000  # Totals in a period. Past this, the factor of their matrix may fill in.
_AT_FLOOR = 0.03  # An edge that hits zero takes this much less of each later step.
_EXACT_SHOCKS = 2_048
_PROBE_CELLS, _FEWEST_PROBES, _MOST_PROBES = 2**21, 32, 128
_PATH_CELLS = 2**19
_MOST_SHARED, _WILD = 0.95, 4.0
_CLIP = 3.0  # Standard deviations. One outlier would otherwise hide every correlation.


def factor_loadings(network: EdgeList, errors: Floats) -> Sparse:
    """Return L (edges × shocks) such that LL′ is the correlation that "gaussian" gives to `auto`.

    The shares of the factors match the mean correlations of `errors` (edges × periods, with NaN).
    """
    every = np.arange(len(network))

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
    return sparse.csr_array(loadings)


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
            values = list(Recursion(self.dynamics).run(values))
        return self._filtered(np.array(values))

    def shocks(self, errors: Floats) -> Floats:
        """Return R′ y, by running each stage backwards in time."""
        values = self._filtered(errors[::-1])[::-1]
        if self.dynamics is not None:
            self.dynamics.backward(values)
        return np.array([self.loadings.T @ period for period in values])

    def _filtered(self, values: Floats) -> Floats:
        out = self.weights[:, :1] * values
        for lag in np.flatnonzero(self.weights[:, : len(values)].any(axis=0)):
            if lag:
                out[lag:] += self.weights[:, lag, None] * values[:-lag]
        return out


def slope(link: Transform, values: Floats) -> Floats:
    """Return the derivative of the input in `values`, which are on the scale of `link`."""
    slopes = np.ones(values.shape)
    for step in reversed(link.steps):
        values = step.undo(values)
        slopes *= np.exp(-step.log_slope(values))
    return slopes


class _Constraints:
    """Linear constraints A e = r on the errors e of the first periods, and what meets them.

    The first rows of A pick the `known` cells (periods × edges), and the others are `totals`.
    """

    def __init__(
        self, covariance: ErrorCovariance, known: Bools, totals: Sparse, weights: Floats
    ) -> None:
        self._covariance, self._shape = covariance, known.shape
        variance = covariance.own_variance(len(known)).ravel()
        # An edge that never varied gives way only if nothing else can.
        least = 1e-12 * variance[variance > 0].min() if variance.any() else 1.0
        self._extra, self._weights = np.where(variance > 0, 0.0, least)[:, None], weights[:, None]
        picks = sparse.csr_array(sparse.identity(known.size))[known.ravel()]
        rows = sparse.vstack([picks, totals]) @ sparse.diags(weights)
        deviations = np.sqrt(variance + self._extra[:, 0])
        self._scale = 1 / np.sqrt(rows.power(2) @ deviations**2)[:, None]
        self._rows = sparse.csr_array(sparse.diags(self._scale[:, 0]) @ rows)
        self._first_total, self._factor = picks.shape[0], None
        if 0 < totals.shape[0] <= _MOST_FACTORED * len(known):
            root = self._rows[self._first_total :] @ sparse.diags(deviations)
            gram = root @ root.T + 1e-13 * sparse.identity(totals.shape[0])
            self._factor = splu(sparse.csc_matrix(gram))

    def revision(self, misses: Floats) -> Floats:
        """Return V A′ (A V A′)⁻¹ r for the misses r, by cell."""
        pull = self._rows.T @ self._solve(self._scale * misses[:, None], 1e-11)
        return np.asarray(self._weights * self._times_covariance(pull))[:, 0]

    def explained(self, shocks: Floats, tolerance: float) -> Floats:
        """Return the part of these shocks that the constraints reveal."""
        errors = self._covariance.errors(shocks).reshape(-1, shocks.shape[2])
        pull = self._rows.T @ self._solve(self._rows @ errors, tolerance)
        return self._covariance.shocks(pull.reshape(*self._shape, -1))

    def _times_covariance(self, cells: Floats) -> Floats:
        shocks = self._covariance.shocks(cells.reshape(*self._shape, -1))
        return self._covariance.errors(shocks).reshape(cells.shape) + self._extra * cells

    def _solve(self, targets: Floats, tolerance: float) -> Floats:
        """Solve with A V A′ by conjugate gradients, helped by the matrix for a diagonal V."""

        def operator(apply: Callable[[Floats], Floats]) -> LinearOperator:
            def flat(vector: Floats) -> Floats:
                return apply(vector.reshape(targets.shape)).ravel()

            return LinearOperator((targets.size, targets.size), flat, dtype=np.float64)

        def guess(values: Floats) -> Floats:
            if self._factor is None:
                return values
            known, totals = np.vsplit(values, [self._first_total])
            return np.vstack([known, self._factor.solve(totals)])

        product = operator(
            lambda values: self._rows @ self._times_covariance(self._rows.T @ values)
        )
        solution, _ = cg(
            product, targets.ravel(), rtol=tolerance, maxiter=_MOST_ITERATIONS, M=operator(guess)
        )
        return np.asarray(solution).reshape(targets.shape)


def for_wild_totals(
    covariance: ErrorCovariance, centre: Floats, given: Given, link: Transform
) -> ErrorCovariance:
    """Give each total that is far from its forecast a shock of its own, as Student's t would."""
    deviations = np.sqrt(covariance.own_variance(len(centre))) * slope(link, centre)
    rows = given.matrix @ sparse.diags(deviations.ravel())
    by_edge = sparse.vstack([sparse.identity(centre.shape[1])] * len(centre), format="csr")
    sigma = np.sqrt(covariance.loadings.power(2).sum(axis=1))
    unit = rows @ by_edge @ sparse.diags(reciprocal(sigma)) @ covariance.loadings
    variances = unit.power(2).sum(axis=1)
    squares = ratio((given.sums - given.matrix @ link.undo(centre).ravel()) ** 2, variances)
    wild = np.flatnonzero(squares > _WILD**2)
    # If most totals are far out, they share a shock.
    if not wild.size or (len(squares) > 2 and 2 * wild.size > len(squares)):
        return covariance
    # The shock grows with the miss, so what is left to share stays bounded.
    sizes = ratio(np.sqrt(squares * variances), rows.sum(axis=1))[wild]
    shocks = sparse.diags(sigma) @ (given.matrix[wild] @ by_edge).T @ sparse.diags(sizes)
    return replace(
        covariance, loadings=sparse.csr_array(sparse.hstack([covariance.loadings, shocks]))
    )


def meet(
    centre: Floats,
    known: Bools,
    given: Given,
    covariance: ErrorCovariance,
    link: Transform,
    nonnegative: bool,
) -> Floats:
    """Return the path nearest to `centre` that agrees with `given`, both on the scale of `link`.

    All are (periods × edges). `known` marks the given cells that lie within the link's domain.
    """
    path, picked, weights = centre.ravel().copy(), known.ravel(), np.ones(centre.size)
    matrix, values = given.matrix, link.forward(given.values[known])
    if known.any():
        path += _Constraints(covariance, known, matrix[:0], weights).revision(values - path[picked])
    with np.errstate(divide="ignore"):
        floor = link.forward(np.zeros(1))[0] if nonnegative else -np.inf
    bounded = any(nonnegative or step.domain is not None for step in link.steps)
    # A total of zero is met to within the rounding of a typical edge.
    sizes = np.where(given.sizes > 0, given.sizes, np.abs(link.undo(centre)).mean())
    for step in range(_MOST_STEPS):
        path[picked] = values
        # The first step is the Gaussian one, even if it starts from below the floor.
        if step or not matrix.shape[0]:
            weights[path < floor] *= _AT_FLOOR
            path = np.maximum(path, floor)
        raw = link.undo(path)
        misses = given.sums - matrix @ raw
        unmet = ~(np.abs(misses) <= _MET * (sizes + matrix @ np.abs(raw)))
        if not unmet.any() and path.min() >= floor:
            return path.reshape(centre.shape)
        slopes = slope(link, path)
        rows = matrix @ sparse.diags(slopes)
        with np.errstate(all="ignore"):  # Totals that cannot be met make the system singular.
            constraints = _Constraints(covariance, known, rows, weights)
            move = constraints.revision(np.append(0 * values, misses))
        if not np.isfinite(move).all():
            break
        # A step in the input's units cannot overshoot, but a fall there could pass zero.
        falls = (move < 0) & bounded
        moved = link.forward(raw + np.where(falls, 0.0, slopes * move))
        path = np.where(falls, path + np.maximum(move, -1.0), moved)
    worst = np.argsort(-np.abs(misses) / np.maximum(sizes, np.finfo(float).tiny))
    names = first_five((given.names[i] for i in worst[unmet[worst]]), unmet.sum())
    raise DataError(
        f"No forecast{' without negative values' * nonnegative} meets all the given totals. These "
        f"are missed most: {names}. {CURE}"
    )


@dataclass(frozen=True, eq=False)
class Narrowing:
    """How much of each error's variance is left once the `known` cells and the `totals` are met.

    `slopes` (steps × edges) leads from the link's scale to the input's. A small problem takes every
    shock by itself, which is exact, and a large one fixed random signs on all shocks at once.
    """

    covariance: ErrorCovariance
    known: Bools
    totals: Sparse
    slopes: Floats

    def remaining(self, matrix: Sparse | None, groups: Floats | None = None) -> Floats:
        """Return the share that is left, for the edges or for their sums as in `Errors.sums`."""
        periods, (left, gone) = len(self.known), np.zeros((2, 1))
        for shocks, explained in zip(self._probes(), self._explained, strict=True):
            revealed = np.zeros(shocks.shape)
            revealed[:periods] = explained
            left = left + self._squares(shocks - revealed, matrix, groups)
            gone = gone + self._squares(revealed, matrix, groups)
        whole = np.asarray(left + gone)
        share = np.divide(left, whole, out=np.ones(whole.shape), where=whole > 0).T
        return np.where(share < 1e-6, 0.0, share)

    def _squares(self, shocks: Floats, matrix: Sparse | None, groups: Floats | None) -> Floats:
        errors = self.covariance.errors(shocks)
        if matrix is not None:
            errors = np.array([matrix @ step for step in errors * self.slopes[..., None]])
        if groups is not None:
            errors = np.tensordot(groups, errors, 1)
        return np.asarray(np.einsum("tsp,tsp->ts", errors, errors))

    @property
    def _exact(self) -> bool:
        return bool(len(self.slopes) * self.covariance.loadings.shape[1] <= _EXACT_SHOCKS)

    def _probes(self) -> Iterator[Floats]:
        shape = len(self.slopes), self.covariance.loadings.shape[1]
        size, rng = shape[0] * shape[1], np.random.default_rng(0)
        count = min(max(_PROBE_CELLS // self.known.size, _FEWEST_PROBES), _MOST_PROBES)
        for chosen in slices(size if self._exact else count, _PATH_CELLS // size):
            width = chosen.stop - chosen.start
            if self._exact:
                yield np.eye(size, width, -chosen.start).reshape(*shape, width)
            else:
                yield rng.integers(2, size=(*shape, width), dtype=np.int8) * 2.0 - 1.0

    @cached_property
    def _explained(self) -> list[Floats]:
        periods = len(self.known)
        rows = self.totals @ sparse.diags(self.slopes[:periods].ravel())
        constraints = _Constraints(self.covariance, self.known, rows, np.ones(self.known.size))
        tolerance = 1e-10 if self._exact else 1e-5
        return [constraints.explained(shocks[:periods], tolerance) for shocks in self._probes()]
