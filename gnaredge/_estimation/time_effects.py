"""Effects of each period, or of each node in each period: absorbed without dummies, and continued.

An effect belongs to a level (all edges, a source or a target) in a period, so effects are arrays of
levels × periods. An edge gets the sum of its levels' effects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.advice import SEE_DROP_SPARSE, advise
from gnaredge._tools.arrays import ALL, scatter_add
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import EstimationWarning, SpecificationError

_TOLERANCE = 1e-14  # Relative to the sums that are solved for: about 100 times their rounding.
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True, eq=False)
class TimeEffects:
    """`owners` gives each edge's level, once for each of its ends that has an effect.

    Effects of whole periods have no owner and one level. `sides` names the ranges of levels.
    """

    owners: tuple[Ints, ...]
    sides: dict[str, slice]

    @classmethod
    def of(cls, option: bool | str, network: EdgeList) -> "TimeEffects":
        """Return the levels that the argument `time_effects` asks for."""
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
        """The transposed dummies of one period, as levels × edges."""
        return scatter_add(list(self.owners), self.n_effects)

    def to_edges(self, effects: Floats, edges: slice = ALL) -> Floats:
        """Return the effects on a slice of edges, in one row if they are the same for all."""
        first, *others = [effects[owner[edges]] for owner in self.owners] or [effects]
        return sum(others, start=first)

    def totals(self, values: Floats) -> Floats:
        """Add up the rows of each level's edges."""
        if not self.owners:
            return (np.ones(len(values)) @ values)[None]
        return np.asarray(self.incidence @ values)


BY_PERIOD = TimeEffects((), {"time": slice(1)})


class Projection:
    """Least squares on the effects' dummies, over the observations in `keep` (None for all).

    With `edge_effects` the effects are those of the joint regression, with an intercept per edge.
    """

    def __init__(
        self, effects: TimeEffects, shape: tuple[int, int], keep: Bools | None, edge_effects: bool
    ) -> None:
        self._effects, self._shape, self._edge_effects = effects, shape, edge_effects
        self._keep = None if keep is None else keep.astype(np.float64)
        counts = effects.totals(np.ones((shape[0], 1)) if self._keep is None else self._keep)
        self.counts = np.broadcast_to(counts, (len(counts), shape[1]))
        self._lengths = shape[1] if keep is None else np.maximum(keep.sum(axis=1)[:, None], 1)

    def masked(self, values: Floats) -> Floats:
        """Return values as edges × periods, with 0 where they are not kept."""
        return np.broadcast_to(values, self._shape) if self._keep is None else values * self._keep

    def solve(self, masked: Floats) -> Floats:
        """Return the effects of `masked` values. A level without observations gets 0."""
        shape, divisors = self.counts.shape, np.maximum(self.counts, 1)
        totals = (
            self._centred_totals(masked) if self._edge_effects else self._effects.totals(masked)
        )
        if len(self._effects.owners) < 2 and (self._keep is None or not self._edge_effects):
            return totals / divisors
        # Conjugate gradients on the normal equations, which are singular but consistent.
        size, scale = totals.size, 1 / divisors.ravel()
        solution, unfinished = cg(
            LinearOperator((size, size), lambda x: self._normal(x.reshape(shape)), dtype=float),
            totals.ravel(),
            rtol=0.0,
            atol=_TOLERANCE * np.sqrt(divisors.max() * np.einsum("et,et->", masked, masked)),
            maxiter=_MAX_ITERATIONS,
            M=LinearOperator((size, size), lambda x: scale * x, dtype=float),
        )
        if unfinished:
            warn(
                f"The time effects were still moving after {_MAX_ITERATIONS:,} steps, because few "
                "observations connect them. Remove sparse edges " + SEE_DROP_SPARSE + ".",
                EstimationWarning,
            )
        return np.asarray(solution).reshape(shape)

    def _normal(self, effects: Floats) -> Floats:
        """Multiply effects by the matrix of the normal equations."""
        if self._keep is None:
            return np.asarray(self._gram @ effects)
        if not self._effects.owners:
            return self.counts * effects - (self._keep @ effects.T / self._lengths).T @ self._keep
        masked = self.masked(self._effects.to_edges(effects))
        return self._centred_totals(masked) if self._edge_effects else self._effects.totals(masked)

    @cached_property
    def _gram(self) -> Sparse:
        return self._effects.incidence @ self._effects.incidence.T

    def _centred_totals(self, masked: Floats) -> Floats:
        means = (masked @ np.ones((self._shape[1], 1))) / self._lengths
        if self._keep is not None and not self._effects.owners:
            return self._effects.totals(masked) - means.T @ self._keep
        shifts = means if self._keep is None else means * self._keep
        return self._effects.totals(masked) - self._effects.totals(shifts)


@dataclass(frozen=True, eq=False)
class Absorption:
    """The effects of each column of [X y], as (columns, levels, periods).

    `counts` holds the observations of each level and period, and `squares` each column's sum of
    squares before its effects were taken out.
    """

    time_effects: TimeEffects
    effects: Floats
    counts: Floats
    squares: Floats

    @property
    def n_effects(self) -> dict[str, int]:
        """The number of effects that have an observation, by side."""
        sides = self.time_effects.sides.items()
        return {name: int(np.count_nonzero(self.counts[side])) for name, side in sides}

    def continuation(self, coefficients: Floats) -> "EffectsAR1":
        """Learn how the effects of y − X @ coefficients go on."""
        effects = np.tensordot(np.append(-coefficients, 1.0), self.effects, 1)
        return EffectsAR1.learn(effects, self.counts)


@dataclass(frozen=True, eq=False)
class EffectsAR1:
    """The rule by which effects are forecast: d[t] = intercept + persistence · d[t − 1].

    It runs on `parts`: the mean effect, then each level's departure from it. The mean has a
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

    def carried(self, surprise: Floats, steps: int | Ints = 1) -> Floats:
        """Return what is left after `steps` of a surprise in the effects, given by edge."""
        mean = surprise.mean(axis=0)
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
    """Stack the mean effect on each level's departure from it, NaN where unobserved."""
    totals = counts.sum(axis=0)
    mean = (effects * counts).sum(axis=0) / np.where(totals > 0, totals, np.nan)
    return np.vstack([mean, np.where(counts > 0, effects - mean, np.nan)])


def _autoregression(series: Floats, counts: Floats, floor: float) -> tuple[float, Floats, Floats]:
    """Return one slope from −1 to 1, and each row's intercept and mean.

    A sum of squares under `floor` is rounding, and gives the slope 0.
    """

    def mean(values: Floats, weights: Floats, default: Floats | float) -> Floats:
        total = weights.sum(axis=1, keepdims=True)
        means = (values * weights).sum(axis=1, keepdims=True) / np.maximum(total, 1)
        return np.where(total > 0, means, default)

    means, weights = mean(series, counts, 0.0), np.minimum(counts[:, :-1], counts[:, 1:])
    before, after = (mean(part, weights, means) for part in (series[:, :-1], series[:, 1:]))
    past, present = series[:, :-1] - before, series[:, 1:] - after
    squares = (weights * past**2).sum()
    slope = np.clip((weights * past * present).sum() / squares, -1, 1) if squares > floor else 0.0
    return float(slope), after - slope * before, means
