"""The projection on time effects, for an iteration whose weights differ by orders of magnitude.

With effects at both ends, dividing by each effect's weight is a poor preconditioner. On a full
panel the weights are near an edge's size times a period's, so one inverse of the owners' products
serves every period. On a sparse one, each period's products are factorised.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gnaredge._estimation.time_effects import Projection, TimeEffects
from gnaredge._tools.arrays import ALL, CACHE_CELLS, ratio, slices
from gnaredge._tools.types import Floats

_PATIENCE, _MOST_ITERATIONS = 15, 500  # Before the periods are factorised, and after.
_ROUNDING = 1e-13
_RIDGE, _SLIGHT_RIDGE = 1e-2, 1e-10  # The owners' products are singular.
_MOST_OWNERS, _FULL = 1_500, 0.7  # For one inverse: its size, and the least share of cells used.
_MOST_FILL = 2**24  # The entries that the factors of all periods could have.


class WarmProjection(Projection):
    """Solves for several columns at once, each only as far as it is asked to.

    `is_hard` turns true once the periods had to be factorised, and can be given to begin so.
    """

    def __init__(
        self,
        effects: TimeEffects,
        weights: Floats,
        edge_effects: bool,
        edge_trends: bool,
        is_hard: bool,
    ) -> None:
        super().__init__(
            effects, (len(weights), weights.shape[1]), weights, edge_effects, edge_trends
        )
        self._cells, self._root, self.is_hard = weights, np.sqrt(ratio(1.0, self.counts)), is_hard
        self._shares = np.ravel(1 / self._lengths)

    def explained(self, totals: Floats) -> Floats:
        """Return each column's sum of squares that the effects would explain if orthogonal."""
        scaled = totals * self._root
        return _inner(scaled, scaled).ravel()

    def refine(self, totals: Floats, goals: Floats) -> Floats:
        """Solve for `totals` (columns × owners × periods), until they leave `explained` < goals."""
        two_ends = len(self._effects.owners) == 2
        if not (two_ends or self._edge_effects):
            return np.asarray(totals * self._root**2)
        solutions, size = np.zeros(totals.shape), max(CACHE_CELLS // totals[0].size, 1)
        can_factorize = two_ends and (np.count_nonzero(self.counts, 0) ** 2).sum() < _MOST_FILL
        for columns in slices(len(totals), size):  # Large columns go one by one, to save memory.
            state = solutions[columns], totals[columns].copy(), goals[columns]
            if not self.is_hard:
                limit = _PATIENCE if can_factorize else _MOST_ITERATIONS
                finished = self._iterate(*state, self._pooled_inverse, limit)
                self.is_hard = can_factorize and not finished
            if self.is_hard:
                self._iterate(*state, self._factorized, _MOST_ITERATIONS)
        return solutions

    def _iterate(
        self,
        solution: Floats,
        left: Floats,
        goals: Floats,
        inverse: Callable[[Floats], Floats],
        limit: int,
    ) -> bool:
        """Run conjugate gradients in place, and tell whether every column reached its goal."""
        active = np.flatnonzero(self.explained(left) > goals)
        direction, product = np.zeros((len(active), *left.shape[1:])), np.ones((len(active), 1, 1))
        for _ in range(limit):
            if not len(active):
                break
            rows = ALL if len(active) == len(left) else active  # A slice makes no copy.
            scaled = inverse(left[rows] * self._root)
            scaled *= self._root
            product, previous = _inner(left[rows], scaled), product
            direction *= product / previous
            direction += scaled
            image = self._normals(direction)
            curvature = _inner(direction, image)
            # A direction that the weights cannot tell from no move at all is rounding.
            bound = _inner(direction, np.multiply(self.counts, direction, out=scaled))
            real = curvature > _ROUNDING * bound
            length = ratio(product * real, curvature)
            solution[rows] += np.multiply(length, direction, out=scaled)
            left[rows] -= np.multiply(length, image, out=scaled)
            del scaled, image
            go = real.ravel() & (self.explained(left[rows]) > goals[rows])
            if not go.all():
                active, direction, product = active[go], direction[go], product[go]
        return not len(active)

    def _normals(self, effects: Floats) -> Floats:
        """Multiply each column's effects by the matrix of the normal equations."""
        if self._is_dense:
            return self._dense_normals(effects)
        if self._trends:
            return np.array([self._normal(each) for each in effects])
        images, weighted = np.empty(effects.shape), self._scratch
        for image, each in zip(images, effects, strict=True):
            for edges in slices(len(weighted), max(CACHE_CELLS // self._shape[1], 1)):
                values, cells = self._effects.to_edges(each, edges), self._cells[edges]
                if self._edge_effects:
                    values = values - (np.vecdot(values, cells) * self._shares[edges])[:, None]
                np.multiply(values, cells, out=weighted[edges])
            image[:] = self._effects.totals(weighted)
        return images

    @cached_property
    def _scratch(self) -> Floats:
        return np.empty(self._shape)

    @cached_property
    def _pooled_inverse(self) -> Callable[[Floats], Floats]:
        n, cells = self._effects.n_effects, self._cells.size
        is_large = n > _MOST_OWNERS or n * n > 2 * cells
        if (
            len(self._effects.owners) < 2
            or is_large
            or np.count_nonzero(self._cells > 0) < _FULL * cells
        ):
            return lambda scaled: scaled
        first, second = self._effects.owners
        sizes = self._cells @ np.ones(self._shape[1])
        gram = np.bincount(first * n + second, sizes, n * n).reshape(n, n)
        gram += gram.T
        scale = np.sqrt(ratio(1.0, gram.sum(axis=1)))
        inverse = np.linalg.inv(gram * scale * scale[:, None] + (1 + _RIDGE) * np.eye(n))
        return lambda scaled: inverse @ scaled

    @cached_property
    def _factorized(self) -> Callable[[Floats], Floats]:
        (edge, period), root = np.nonzero(self._cells), self._root.ravel()
        first, second = (owner[edge] * self._shape[1] + period for owner in self._effects.owners)
        entries = self._cells[edge, period] * root[first] * root[second]
        half = sparse.csc_array((entries, (first, second)), (root.size, root.size))
        gram = half + half.T + (1 + _SLIGHT_RIDGE) * sparse.eye_array(root.size)
        factors = splu(gram.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lambda x: factors.solve(x.reshape(len(x), -1).T).T.reshape(x.shape)


def _inner(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("jot,jot->j", first, second)[:, None, None])
