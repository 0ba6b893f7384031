"""A factor model of one period's errors across edges, and the predictor that follows from it.

    Cov(z) = Σ θ G G′ + Σ φ (G G′ ∘ S) + D

G marks all edges, or those at a node, plain or times the edges' loadings. S is the sample
covariance of past errors. D has a 2 × 2 block for an edge and its reverse, and that part is
Student's t, so a wild value is mostly its own. So are the shocks of the first sum, so a whole node
can move far. No edges × edges matrix is formed.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._shocks.moments import AT_ENDS, PairMoments
from gnaredge._tools.arrays import BLAS_CELLS, nanmean, ratio, slices
from gnaredge._tools.types import Bools, Floats, Ints, Sparse

FEWEST_PERIODS = 5
_DF = 4  # Of Student's t.
_CLIP, _KNEE, _JUMP = 3.0, 2.0, 6.0  # In standard deviations.
_PRIOR_PERIODS = 10  # The weight of the pooled variance in each edge's.
_LEAST_OWN, _MOST_CORRELATION, _MOST_LOADING = 0.15, 0.98, 30.0
_FEWEST_JUMPS = 10
_ADDED_VARIANCE = 0.015  # Small, so that only many known edges give such a factor a say.
_CALM = np.zeros(5)  # These join the squared errors, so that a few cannot make a period wild.
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 60


class ShockModel:
    """The model, fitted to `errors`: edges × periods, each over its scale, and NaN if unknown.

    `weights` has one value per period. `loadings` has one per edge: its level over its scale, for
    shocks that move edges in proportion. Without `learnt`, φ is 0. With `robust`, a wild period
    counts no more than an ordinary one.

    `size` is each edge's standard deviation, in scales. `n_periods` counts the periods with an
    error; under `FEWEST_PERIODS`, the edges are taken to be independent.
    """

    def __init__(
        self,
        errors: Floats,
        network: EdgeList,
        *,
        weights: Floats | None = None,
        loadings: Floats | None = None,
        learnt: bool = True,
        robust: bool = True,
    ) -> None:
        seen = np.isfinite(errors)
        errors, counts = np.where(seen, errors, 0.0), seen.sum(axis=0)
        weights = (counts > 0) * (1.0 if weights is None else weights)
        self.network, self.reverse = network, reverse_edges(network)
        self.n_periods = int(np.count_nonzero(weights))
        amounts = seen @ weights
        usual = _root_mean_square(errors.clip(-_JUMP, _JUMP), weights, amounts) or 1.0
        z = errors.clip(-_CLIP * usual, _CLIP * usual)
        squares = z**2 @ weights + _PRIOR_PERIODS * usual**2
        self.size: Floats = np.sqrt(squares / (amounts + _PRIOR_PERIODS))
        z /= self.size[:, None]
        if robust and self.n_periods:
            sizes = np.sqrt(ratio(np.sum(z**2, axis=0), counts))
            z = ratio(z, np.maximum(sizes, np.median(sizes[counts > 0])))
        z /= _root_mean_square(z, weights, amounts) or 1.0
        weights = ratio(weights, weights.sum()) * (self.n_periods >= FEWEST_PERIODS)
        self._present, self._past = seen @ weights, z * np.sqrt(weights)
        loadings = np.zeros(len(z)) if loadings is None else np.nan_to_num(loadings) / self.size
        loadings = np.minimum(loadings, _MOST_LOADING)
        typical = np.sqrt(ratio(self._present @ loadings**2, self._present.sum()))
        self._loadings = ratio(loadings, typical)
        columns = np.column_stack([self._present, self._present * self._loadings, self._past])
        self._moments = PairMoments.of(columns, weights, network, self.reverse)
        self._theta = self._moments.solve(learnt)
        self._factors = self._factor_loadings(self._theta)
        self._correlation, self._pooled = self._reverse_correlations(float(weights @ weights))
        self._own, self._rho = self._pair_blocks(self._theta)
        self._carried = self._carried_share(errors / self.size[:, None])

    def predict(
        self,
        errors: Floats,
        scale: Floats | float = 1.0,
        without: Bools | None = None,
        rounds: int = 3,
    ) -> Floats:
        """Predict the errors that are NaN from the others in their column, as edges × columns.

        `scale` broadcasts against `errors`, and turns scaled errors into their unit. Where it is 0,
        an error is not read, and is predicted as 0. `without` (past periods × columns) leaves
        periods out of the sample covariance. Entries at known errors are not predictions. More
        `rounds` of reweighting tell a wild edge from a wild node more sharply.
        """
        sigma = np.broadcast_to(self.size[:, None] * scale, errors.shape)
        kept = np.ones((self._past.shape[1], errors.shape[1]))
        if without is not None:
            kept[without] = 0.0
        out, rows = np.empty(errors.shape), max(len(errors), self.network.n_nodes * len(kept))
        for part in slices(errors.shape[1], BLAS_CELLS // rows):
            out[:, part] = self._predict(errors[:, part], sigma[:, part], kept[:, part], rounds)
        return out

    def with_factors(self, loadings: Floats) -> "ShockModel":
        """Return the model with more common shocks, of these loadings (edges × shocks, or NaN)."""
        sizes = np.sqrt(np.nan_to_num(nanmean(loadings**2, axis=0)) / _ADDED_VARIANCE)
        added, model = sparse.csr_array(ratio(np.nan_to_num(loadings), sizes)), copy(self)
        model._factors = sparse.hstack([self._factors, added], format="csr")
        return model

    @property
    def own_deviation(self) -> Floats:
        """The standard deviation of each edge's own part, as a share of `size`."""
        return np.sqrt(self._own)

    @property
    def own_correlation(self) -> Floats:
        """The correlation of that part with the reverse edge's."""
        return self._rho

    def shares(self) -> dict[str, float]:
        """Return each kind of shock's share of the variance, in the model without a learnt part."""
        theta, weights = self._moments.solve(False), ratio(self._present, self._present.sum())
        common, *at_nodes = theta[:2].sum(axis=0)
        source, target = np.array(at_nodes) @ AT_ENDS**2
        found = {"common": common, "node": source + target}
        if self.network.directed:
            paired = weights * (self._present[self.reverse] > 0) * self._paired
            rest = paired @ (self._pooled - self._shared_with(self.reverse, theta))
            found = {"common": common, "source": source, "target": target, "pair": abs(rest)}
        total = max(sum(found.values()), 1.0)
        found = {kind: float(share / total) for kind, share in found.items()}
        return found | {"own": max(1 - sum(found.values()), 0.0)}

    def root(self) -> Sparse:
        """Return L (edges × shocks) with LL′ the errors' correlation, without the learnt part."""
        theta, edges = self._moments.solve(False), np.arange(len(self.reverse))
        own, rho = self._pair_blocks(theta)
        plus, minus = np.sqrt(own * (1 + rho)), np.sqrt(own * (1 - rho))
        cells = np.tile(edges, 2), np.concatenate([edges, self.reverse])
        pairs = sparse.csr_array((np.concatenate([plus + minus, plus - minus]) / 2, cells))
        root = sparse.hstack([pairs, self._factor_loadings(theta)], format="csr")
        return sparse.csr_array(sparse.diags_array(root.power(2).sum(axis=1) ** -0.5) @ root)

    @cached_property
    def _paired(self) -> Bools:
        return np.asarray(self.reverse != np.arange(len(self.reverse)))

    def _factor_loadings(self, theta: Floats) -> Sparse:
        """Return F (edges × factors) with FF′ = Σ θ G G′."""
        network, edges = self.network, np.arange(len(self.network))
        out, into = (
            sparse.csr_array((np.ones(len(end)), (edges, end)), (len(end), network.n_nodes))
            for end in (network.source, network.target)
        )
        groups = [sparse.csr_array(np.ones((len(edges), 1)))]
        groups += [a * out + b * into for a, b in AT_ENDS]
        parts = [
            sparse.diags_array(np.sqrt(weight) * loadings) @ group
            for row, loadings in zip(theta, (np.ones(len(edges)), self._loadings), strict=False)
            for weight, group in zip(row, groups, strict=True)
            if weight
        ]
        factors = sparse.csr_array(sparse.hstack([0 * groups[0], *parts]))
        factors.eliminate_zeros()
        return factors

    def _shared_with(self, others: Ints, theta: Floats) -> Floats:
        """Return each edge's covariance with one other edge, through the shared shocks."""
        ends = np.array([self.network.source, self.network.target])
        meets = 1.0 * (ends[:, None] == ends[None, :, others])
        overlap = [np.ones(len(others)), *np.einsum("ka,abe,kb->ke", AT_ENDS, meets, AT_ENDS)]
        plain, loaded, learnt = theta @ np.array(overlap)
        sample = np.einsum("et,et->e", self._past, self._past[others])
        return np.asarray(
            plain + loaded * self._loadings * self._loadings[others] + learnt * sample
        )

    def _reverse_correlations(self, inverse_periods: float) -> tuple[Floats, float]:
        """Return each edge's correlation with its reverse, shrunk to the pooled one, and that."""
        past, back, present = self._past, self.reverse, self._present
        weights = self._paired * present * present[back]
        squares, cross = np.sum(past**2, axis=1), np.sum(past * past[back], axis=1)
        # Gaps thin the products more than the squares.
        sizes = np.sqrt(squares * squares[back] * present * present[back])
        if not weights @ sizes > 0:
            return np.zeros(len(past)), 0.0
        each = ratio(cross, sizes).clip(-1, 1)
        pooled = float(np.clip(weights @ cross / (weights @ sizes), -1, 1))
        noise = inverse_periods / np.maximum(weights, 1e-9)
        spread = max(weights @ ((each - pooled) ** 2 - (1 - each**2) ** 2 * noise), 0.0)
        spread /= weights.sum()
        trust = ratio(spread, spread + (1 - pooled**2) ** 2 * noise)
        return pooled + trust * (each - pooled), pooled

    def _pair_blocks(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return D, as each edge's own variance and its correlation with its reverse's."""
        own = np.maximum(1 - self._shared_with(np.arange(len(self.reverse)), theta), _LEAST_OWN)
        rest = self._correlation - self._shared_with(self.reverse, theta)
        rho = (rest / np.sqrt(own * own[self.reverse])).clip(-_MOST_CORRELATION, _MOST_CORRELATION)
        return own, rho * (self._paired & bool(self._pooled))

    def _carried_share(self, z: Floats) -> float:
        """Return how far past jumps carried over to the reverse edge, as when a route opens."""
        back = z[self.reverse]
        jumps = (np.abs(back) > _JUMP) & self._paired[:, None] & (z != 0)
        if jumps.sum() < _FEWEST_JUMPS or not self._pooled:
            return 0.0
        return float(np.clip(2 * np.median(z[jumps] / back[jumps]) / self._pooled - 1, 0, 1))

    @cached_property
    def _learnt_at_nodes(self) -> Sparse:
        """Each edge's past errors, as loadings on (its end, that end's node, past period)."""
        network, (n_edges, n_periods) = self.network, self._past.shape
        ends = np.column_stack([network.source, network.target + network.n_nodes])
        columns = (ends[:, :, None] * n_periods + np.arange(n_periods)).ravel()
        cells = np.tile(self._past, 2).ravel(), columns, 2 * n_periods * np.arange(n_edges + 1)
        return sparse.csr_array(cells, (n_edges, 2 * network.n_nodes * n_periods))

    def _times_shared(self, values: Floats, kept: Floats, swell: Floats) -> Floats:
        """Multiply by the covariance of the shared shocks, whose variances grow by `swell`."""
        out: Floats = self._factors @ (swell * (self._factors.T @ values))
        everywhere, at_nodes = self._theta[2, 0], self._theta[2, 1:]
        if everywhere:
            out += self._past @ (everywhere * kept * (self._past.T @ values))
        if at_nodes.any():
            sums = (self._learnt_at_nodes.T @ values).reshape(2, -1, *kept.shape) * kept
            mixed = (AT_ENDS.T * at_nodes @ AT_ENDS) @ sums.reshape(2, -1)
            out += self._learnt_at_nodes @ mixed.reshape(-1, values.shape[1])
        return out

    def _predict(self, errors: Floats, sigma: Floats, kept: Floats, rounds: int) -> Floats:
        back, own, seen = self.reverse, self._own[:, None], np.isfinite(errors) & (sigma > 0)
        errors = np.where(seen, errors, 0.0)
        z, both = ratio(errors, sigma), seen & seen[back] & self._paired[:, None]
        rho, deviation = both * self._rho[:, None], np.sqrt(own)
        cross, determinant = rho * deviation * deviation[back], (1 - rho**2) * own * own[back]
        solved, shared, inflation = np.zeros((3, *z.shape))
        swell = np.ones((self._factors.shape[1], 1))

        def times(v: Floats) -> Floats:
            pairs = inflation * (own * v + cross * v[back])
            return np.asarray(seen * (self._times_shared(v, kept, swell) + pairs))

        def guess(v: Floats) -> Floats:
            return np.asarray((own[back] * v - cross * v[back]) / (determinant * inflation))

        for turn in range(rounds):
            u = seen * (z - shared) / (deviation if turn else 1.0)
            distance = (u**2 + u[back] ** 2 * both - 2 * rho * u * u[back]) / (1 - rho**2)
            each = zip((distance / (1 + both)).T, seen.T, strict=True)
            wild = [max(1.0, 2 * np.median(np.append(d[known], _CALM))) for d, known in each]
            inflation = (_DF + distance / wild) / (_DF + 1 + both)
            solved = _conjugate_gradients(times, guess, z, solved)
            shared = self._times_shared(solved, kept, swell)
            factors = swell * (self._factors.T @ solved)
            swell = np.maximum((_DF + factors**2) / (_DF + 1), 1.0)
        left = (seen * (z - shared))[back]
        near = left.clip(-_KNEE, _KNEE)
        slope = sigma * self._rho[:, None] * deviation / deviation[back]
        most = np.abs(errors[back])  # A jump is no larger than the reverse edge's.
        jump = np.clip(slope * self._carried * (left - near), -most, most)
        return np.asarray(sigma * shared + slope * near + jump)


def _root_mean_square(values: Floats, weights: Floats, amounts: Floats) -> float:
    return float(np.sqrt(ratio(np.sum(values**2 @ weights), amounts.sum())))


def _conjugate_gradients(
    times: Callable[[Floats], Floats], guess: Callable[[Floats], Floats], b: Floats, x: Floats
) -> Floats:
    """Solve for each column by itself, from `x`. scipy's solver takes only one at a time.

    Each residual is made orthogonal to the earlier ones again. Otherwise rounding would grow as
    large as the tolerance, and results would depend on the unit and on the order of the edges.
    """

    def dots(first: Floats, second: Floats) -> Floats:
        return np.asarray(np.einsum("ec,ec->c", first, second))

    residual = b - times(x) if x.any() else b
    direction = guessed = guess(residual)
    size, enough = dots(residual, direction), _TOLERANCE * dots(b, guess(b))
    earlier = []
    for _ in range(_MOST_ITERATIONS):
        if not (active := size > enough).any():
            break
        earlier.append((residual, ratio(guessed, size)))
        product = times(direction)
        step = active * ratio(size, dots(direction, product))
        x, residual = x + step * direction, residual - step * product
        for old, dual in earlier:
            residual -= active * dots(dual, residual) * old
        guessed = guess(residual)
        before, size = size, dots(residual, guessed)
        direction = guessed + ratio(size, before) * direction
    return x
