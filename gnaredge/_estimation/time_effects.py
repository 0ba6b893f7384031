"""Effects of each period, or of each node in each period: absorbed without dummies, and continued.

An effect belongs to an owner (all edges, a source or a target) in a period, so effects are arrays
of owners × periods. An edge gets the sum of its owners' effects.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gnaredge._estimation.edge_trends import Trends
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ALL, ratio, scatter_add
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import SpecificationError

_TOLERANCE = 1e-14  # Relative to the sums that are solved for: about 100 times their rounding.
MAX_ITERATIONS = 20_000
MAX_REWEIGHTINGS = 500
_DENSE = 2.0  # Pairs of nodes for each edge, up to which a grid of all pairs is quicker.
REWEIGHTED_WITHIN = 1e-10  # The last step of a reweighted fit, relative to Huber's bound.


@dataclass(frozen=True, eq=False)
class TimeEffects:
    """`owners` gives each edge's owner, once for each of its ends that has an effect.

    Effects of whole periods list none, and have one row. `sides` names the ranges of rows.
    """

    owners: tuple[Ints, ...]
    sides: dict[str, slice]

    @classmethod
    def of(cls, option: bool | str, network: EdgeList) -> "TimeEffects":
        """Return the effects that the argument `time_effects` asks for."""
        n, source, target = network.n_nodes, network.source, network.target
        if option is True:
            return BY_PERIOD
        if option == "both" and network.directed:
            return cls((source, target + n), {"source": slice(n), "target": slice(n, 2 * n)})
        if option == "both":
            return cls((source, target), {"node": slice(n)})
        if not network.directed:
            raise SpecificationError(
                f"The edges of an undirected network have no {option}. "
                + advise("Use {time_effects}, ", time_effects="both")
                + "which gives each node one effect in each period."
            )
        return cls((source if option == "source" else target,), {str(option): slice(n)})

    @property
    def n_effects(self) -> int:
        return int(max(side.stop for side in self.sides.values()))

    @cached_property
    def incidence(self) -> Sparse:
        """The transposed dummies of one period, as owners × edges."""
        return scatter_add(list(self.owners), self.n_effects)

    def by_side(self) -> list["TimeEffects"]:
        """Split effects for sources and targets into two sets, of which an edge has one each."""
        if len(self.sides) == 1:
            return [self]
        return [TimeEffects((owner,), self.sides) for owner in self.owners]

    def on(self, edges: slice) -> "TimeEffects":
        """Return the same effects for a slice of the edges."""
        return TimeEffects(tuple(owner[edges] for owner in self.owners), self.sides)

    def to_edges(self, effects: Floats, edges: slice = ALL) -> Floats:
        """Return the effects on a slice of edges, in one row if they are the same for all."""
        first, *others = [effects.take(owner[edges], 0) for owner in self.owners] or [effects]
        return sum(others, start=first)

    def totals(self, values: Floats) -> Floats:
        """Add up the rows of each owner's edges."""
        if not self.owners:
            return (np.ones(len(values)) @ values)[None]
        return np.asarray(self.incidence @ values)


BY_PERIOD = TimeEffects((), {"time": slice(1)})


def huber_weights(residuals: Floats, bound: float) -> Floats:
    """Return the weights with which least squares clips these residuals at `bound`."""
    return np.asarray(bound / np.maximum(np.abs(residuals), bound))


class Projection:
    """Least squares on the effects' dummies, with a weight for each observation (None for 1).

    With `edge_effects` the effects are those of the joint regression, with an intercept per edge,
    and with `edge_trends` a slope on time too.
    `counts` is each effect's total weight. `converged` turns false once a solution falls short.
    """

    def __init__(
        self,
        effects: TimeEffects,
        shape: tuple[int, int],
        weights: Floats | Bools | None,
        edge_effects: bool,
        edge_trends: bool = False,
    ) -> None:
        self._effects, self._shape, self._edge_effects = effects, shape, edge_effects
        self._weights = None if weights is None else weights.astype(np.float64, copy=False)
        counts = effects.totals(np.ones((shape[0], 1)) if self._weights is None else self._weights)
        self.counts, self.converged = np.broadcast_to(counts, (len(counts), shape[1])), True
        self._lengths: Floats | int = shape[1]
        if self._weights is not None:
            self._lengths = _divisors(self._weights.sum(axis=1, keepdims=True))
        cells = np.ones((1, shape[1])) if self._weights is None else self._weights
        self._trends = Trends(cells) if edge_trends else None

    def weighted(self, values: Floats) -> Floats:
        """Return values times their weights, as edges × periods."""
        if self._weights is None:
            return np.broadcast_to(values, self._shape)
        return values * self._weights

    def clipped(self, values: Floats, effects: Floats, bound: float) -> Floats:
        """Return the effects that minimise Huber's loss, by reweighting from these `effects`."""
        for _ in range(MAX_REWEIGHTINGS):
            residuals = values - self._effects.to_edges(effects)
            weights = self.weighted(huber_weights(residuals, bound))
            projection = Projection(self._effects, self._shape, weights, self._edge_effects)
            step = projection.solve(weights * residuals)
            effects = effects + step
            if np.abs(step).max() <= REWEIGHTED_WITHIN * bound:
                break
        return effects

    def solve(self, weighted: Floats) -> Floats:
        """Return the effects of `weighted` values. An effect without observations is 0."""
        shape, divisors = self.counts.shape, _divisors(self.counts)
        totals = self._totals(weighted)
        if len(self._effects.owners) < 2 and (self._weights is None or not self._edge_effects):
            return totals / divisors
        # Conjugate gradients on the normal equations, which are singular but consistent.
        size, scale = totals.size, 1 / divisors.ravel()
        rows = divisors.max() / (1.0 if self._weights is None else self._weights.max() or 1.0)
        solution, unfinished = cg(
            LinearOperator((size, size), lambda x: self._normal(x.reshape(shape)), dtype=float),
            totals.ravel(),
            rtol=0.0,
            atol=_TOLERANCE * np.sqrt(rows * np.einsum("et,et->", weighted, weighted)),
            maxiter=MAX_ITERATIONS,
            M=LinearOperator((size, size), lambda x: scale * x, dtype=float),
        )
        self.converged &= not unfinished
        return np.asarray(solution).reshape(shape)

    def _normal(self, effects: Floats) -> Floats:
        """Multiply effects by the matrix of the normal equations."""
        if self._weights is None:
            return np.asarray(self._gram @ effects)
        if not (self._effects.owners or self._trends):
            return (
                self.counts * effects
                - (self._weights @ effects.T / self._lengths).T @ self._weights
            )
        if self._is_dense:
            return np.asarray(self._dense_normals(effects[None])[0])
        return self._totals(self.weighted(self._effects.to_edges(effects)))

    @property
    def _is_dense(self) -> bool:
        pairs = (self._effects.n_effects // 2) ** 2
        dense = len(self._effects.sides) == 2 and pairs <= _DENSE * self._shape[0]
        return dense and not self._trends

    def _dense_normals(self, effects: Floats) -> Floats:
        """Return `_normal` of each column's effects, by matrix products over all pairs of nodes."""
        out, into = np.split(effects, 2, axis=1)
        by_source, by_period, inverse = self._grids
        by_target = by_source.transpose(1, 0, 2)

        def turned(values: Floats, *axes: int) -> Floats:
            return np.ascontiguousarray(values.transpose(axes))

        first = (turned(into, 2, 0, 1) @ by_period.transpose(0, 2, 1)).transpose(1, 2, 0)
        second = (turned(out, 2, 0, 1) @ by_period).transpose(1, 2, 0)
        if self._edge_effects:  # Each edge's mean, as sources × columns × targets.
            means = turned(out, 1, 0, 2) @ by_source.transpose(0, 2, 1)
            means += (turned(into, 1, 0, 2) @ by_target.transpose(0, 2, 1)).T
            means *= inverse
            first = first - (means @ by_source).transpose(1, 0, 2)
            second = second - (turned(means, 2, 1, 0) @ by_target).transpose(1, 0, 2)
        return np.concatenate([first, second], axis=1) + self.counts * effects

    @cached_property
    def _grids(self) -> tuple[Floats, Floats, Floats]:
        """The weights as sources × targets × periods, with periods first, and 1 over their sums."""
        (source, target), n = self._effects.owners, self._effects.n_effects // 2
        grid = np.zeros((n, n, self._shape[1]))
        grid[source, target - n] = self._weights
        inverse = ratio(1.0, grid @ np.ones(self._shape[1]))[:, None]
        return grid, np.ascontiguousarray(grid.transpose(2, 0, 1)), inverse

    @cached_property
    def _gram(self) -> Sparse:
        return self._effects.incidence @ self._effects.incidence.T

    def _totals(self, weighted: Floats) -> Floats:
        """Add up each effect's weighted values, less any means and trends of their edges."""
        if self._trends:
            weighted = weighted - self.weighted(self._trends.fitted(weighted))
        if not self._edge_effects:
            return self._effects.totals(weighted)
        means = (weighted @ np.ones((self._shape[1], 1))) / self._lengths
        if self._weights is not None and not self._effects.owners:
            return self._effects.totals(weighted) - means.T @ self._weights
        shifts = means if self._weights is None else means * self._weights
        return self._effects.totals(weighted) - self._effects.totals(shifts)


@dataclass(frozen=True, eq=False)
class Absorption:
    """The effects of each column of [X y], as (columns, owners, periods).

    `counts` holds the total weight of each effect, and `squares` each column's weighted sum of
    squares before its effects were taken out.
    """

    time_effects: TimeEffects
    effects: Floats
    counts: Floats
    squares: Floats
    converged: bool = True

    @property
    def n_effects(self) -> dict[str, int]:
        """The number of effects that have an observation, by side."""
        sides = self.time_effects.sides.items()
        return {name: int(np.count_nonzero(self.counts[side])) for name, side in sides}

    def within(self, periods: slice) -> "Absorption":
        return replace(self, effects=self.effects[..., periods], counts=self.counts[:, periods])

    def continuation(self, coefficients: Floats) -> "EffectsAR1":
        """Learn how the effects of y − X @ coefficients go on."""
        effects = np.tensordot(np.append(-coefficients, 1.0), self.effects, 1)
        return EffectsAR1.learn(effects, self.counts)


@dataclass(frozen=True, eq=False)
class EffectsAR1:
    """The rule by which effects are forecast: d[t] = intercept + persistence · d[t − 1].

    It runs on `parts`: the mean effect, then each owner's departure from it. The mean has a
    `persistence` of its own, since it often trends while the departures are noise. Each part has
    an intercept, and starts from its mean over time. Both are columns.
    """

    persistence: float
    node_persistence: float
    intercepts: Floats
    means: Floats

    @classmethod
    def learn(cls, effects: Floats, counts: Floats) -> "EffectsAR1":
        """Fit the rule by least squares, weighted by the number of observations."""
        series, floor = np.nan_to_num(parts(effects, counts)), 1e-24 * (counts * effects**2).sum()
        common = _autoregression(series[:1], counts.sum(axis=0, keepdims=True), floor)
        nodes = _autoregression(series[1:], counts, floor)
        intercepts, means = np.vstack([common[1], nodes[1]]), np.vstack([common[2], nodes[2]])
        return cls(common[0], nodes[0], intercepts, means)

    def after(self, series: Floats, steps: int = 1) -> Floats:
        """Predict the parts this many periods later."""
        powers = np.array([[self.persistence], [self.node_persistence]]) ** np.arange(steps + 1)
        factors = np.column_stack([powers[:, -1], powers[:, :-1].sum(axis=1)])
        factors = np.repeat(factors, [1, len(series) - 1], axis=0)
        return np.asarray(factors[:, :1] * series + factors[:, 1:] * self.intercepts)

    def carried(self, surprise: Floats, seen: Bools | None, steps: int | Ints = 1) -> Floats:
        """Return what is left after `steps` of a surprise in the effects, given by edge.

        Its mean is over the edges that were `seen`, a column, or over all.
        """
        mean = surprise.mean(axis=0, where=True if seen is None or len(surprise) == 1 else seen)
        return np.asarray(
            self.persistence**steps * mean + self.node_persistence**steps * (surprise - mean)
        )

    def filled(self, series: Floats) -> Floats:
        """Return the means, then each period's parts with every NaN predicted."""
        filled = np.hstack([self.means, series])
        for t in np.flatnonzero(np.isnan(filled).any(axis=0)):
            column = filled[:, t, None]
            np.copyto(column, self.after(filled[:, t - 1, None]), where=np.isnan(column))
        return filled


def parts(effects: Floats, counts: Floats) -> Floats:
    """Stack the mean effect on each owner's departure from it, NaN where unobserved."""
    totals = counts.sum(axis=0)
    mean = (effects * counts).sum(axis=0) / np.where(totals > 0, totals, np.nan)
    return np.vstack([mean, np.where(counts > 0, effects - mean, np.nan)])


def _autoregression(series: Floats, counts: Floats, floor: float) -> tuple[float, Floats, Floats]:
    """Return one slope from −1 to 1, and each row's intercept and mean.

    A sum of squares under `floor` is rounding, and gives the slope 0.
    """

    def mean(values: Floats, weights: Floats, default: Floats | float) -> Floats:
        total = weights.sum(axis=1, keepdims=True)
        means = (values * weights).sum(axis=1, keepdims=True) / _divisors(total)
        return np.where(total > 0, means, default)

    means, weights = mean(series, counts, 0.0), np.minimum(counts[:, :-1], counts[:, 1:])
    before, after = (mean(part, weights, means) for part in (series[:, :-1], series[:, 1:]))
    past, present = series[:, :-1] - before, series[:, 1:] - after
    squares = (weights * past**2).sum()
    slope = np.clip((weights * past * present).sum() / squares, -1, 1) if squares > floor else 0.0
    return float(slope), after - slope * before, means


def _divisors(totals: Floats) -> Floats:
    """Return the totals, with 1 in place of 0."""
    return np.where(totals > 0, totals, 1.0)
