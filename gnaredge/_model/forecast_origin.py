"""The state from which a forecast starts, with gaps filled by the model's own predictions."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._data.lives import Members
from gnaredge._data.transforms import InverseTransform, Transform, moments
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.edge_means import NeighborMeans
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.time_effects import EffectsAR1, TimeEffects
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.types import Floats


@dataclass(frozen=True, eq=False)
class ForecastOrigin:
    """State at a forecast origin, before period `period`.

    `history` holds the last p transformed values (edges × p), and `anchors` the levels that undo
    each difference (edges × its lag).
    """

    period: int
    history: Floats
    anchors: tuple[Floats, ...]

    def paths(
        self,
        dynamics: Dynamics,
        transform: Transform,
        covariates: Mapping[str, Covariate],
        innovations: Iterator[Floats | float],
    ) -> Iterator[Floats]:
        """Yield each next period in the input's units, as (edges, paths), one per innovation."""
        impulses = (
            dynamics.drift(covariates, t) + u for t, u in enumerate(innovations, self.period)
        )
        inverse = InverseTransform(transform, self.anchors)
        return map(inverse.step, Recursion(dynamics, self.history, self.period).run(impulses))


def find_origin(
    raw: Floats, dynamics: Dynamics, transform: Transform, covariates: Mapping[str, Covariate]
) -> ForecastOrigin:
    """Return the state after `raw`, the untransformed values (edges × periods)."""
    memory = transform.lost + dynamics.order
    # Nothing reads the gaps of an edge that has left for good, so the replay need not cross them.
    members = dynamics.means.members if isinstance(dynamics.means, PeriodMeans) else None
    left = None if members is None else members.until[:, None] <= np.arange(raw.shape[1])
    start = last_complete(raw if left is None else np.where(left, 0.0, raw), memory)
    first, later = raw[:, start - memory : start], [raw[:, start:]]
    return fill_forward(
        start,
        first,
        later,
        lambda: observed_sums(transform, raw),
        dynamics,
        transform,
        covariates,
    )


def fill_forward(
    period: int,
    raw: Floats,
    blocks: Iterable[Floats],
    sums: Callable[[], Floats],
    dynamics: Dynamics,
    transform: Transform,
    covariates: Mapping[str, Covariate],
) -> ForecastOrigin:
    """Return the state after `blocks` of levels from `period` on, predicting their gaps.

    `raw` holds as many periods before them as the model remembers. A gap there gets its edge's
    mean, from `sums`, which returns the `observed_sums` of the sample.
    """
    inputs, values = transform.difference_inputs(raw)
    lengths = *transform.lags, dynamics.order
    state = [x[:, x.shape[1] - n :].copy() for x, n in zip([*inputs, values], lengths, strict=True)]
    if np.isnan(raw).any():
        for x, (total, count) in zip(state, sums(), strict=True):
            unseen = dynamics.level if x is state[-1] else 0.0
            mean = np.where(count > 0, total / np.maximum(count, 1), unseen)
            np.copyto(x, mean[:, None], where=np.isnan(x))
    recursion = Recursion(dynamics, state[-1], period)
    inverse = InverseTransform(transform, state[:-1])

    def fill(predicted: Floats, observed: Floats) -> Floats:
        predicted = predicted + dynamics.drift(covariates, period)
        return dynamics.held(predicted, ~np.isnan(observed), observed)

    for block in blocks:
        raw = np.hstack([raw[:, raw.shape[1] - transform.lost :], block])
        inputs, values = transform.difference_inputs(raw)
        columns = range(-block.shape[1], 0)
        filled = recursion.run((values[:, t, None] for t in columns), fill)
        for t, current in zip(columns, filled, strict=True):
            if inputs:
                inverse.step(current, [x[:, t, None] for x in inputs])
            period += 1
    return ForecastOrigin(period, recursion.history(), tuple(inverse.anchors()))


def observed_sums(transform: Transform, raw: Floats, periods: int | None = None) -> Floats:
    """Sum and count each edge's observed values, in the last `periods` or in all.

    The result is (differences + 1) × 2 × edges: each difference's input, then the final values.
    """
    inputs, values = transform.difference_inputs(raw)
    arrays = (x if periods is None else x[:, -periods:] for x in (*inputs, values))
    found = [moments(x, has_missing=True) for x in arrays]
    return np.array([(each.mean * each.count, each.count) for each in found])


def last_complete(raw: Floats, length: int) -> int:
    """Return where the last `length` consecutive complete periods end, or else `length`."""
    stop: int = raw.shape[1]
    if stop > length and not np.isnan(raw[:, stop - length :]).any():
        return stop
    gaps = np.flatnonzero(np.isnan(raw.min(axis=0)))
    stops = np.append(gaps, stop)
    return int(stops[np.diff(stops, prepend=-1) > length].max(initial=length))


@dataclass(frozen=True, eq=False)
class EffectPath:
    """Time effects whose parts are `known` up to period `last`, and continued after it."""

    time_effects: TimeEffects
    continuation: EffectsAR1
    known: Floats
    last: int

    def __call__(self, period: int) -> Floats:
        column = max(self.known.shape[1] - 1 + min(period - self.last, 0), 0)
        parts = self.continuation.after(self.known[:, column, None], max(period - self.last, 0))
        return self._on_edges(parts)

    def one_step(self) -> Floats:
        """Predict the effects on the edges in each known period but the first, from the past."""
        return self._on_edges(self.continuation.after(self.known[:, :-1]))

    def _on_edges(self, parts: Floats) -> Floats:
        return self.time_effects.to_edges(parts[:1] + parts[1:])


@dataclass(frozen=True, eq=False)
class Intercepts:
    """A function of the period: a `fixed` column plus the time effects."""

    fixed: Floats
    path: EffectPath | None

    def __call__(self, period: int) -> Floats:
        return self.fixed if self.path is None else self.fixed + self.path(period)


@dataclass(frozen=True, eq=False)
class PeriodMeans:
    """A model's neighbour means in any period, over the `members` of that period."""

    means: NeighborMeans
    members: Members | None

    def __call__(self, hood: Neighborhood, values: Floats, period: int) -> Floats:
        sizes = None
        if self.members is not None:
            present, sizes = self.members.at(period)
            values = np.where(present, values, np.nan)
        gaps = bool(np.isnan(values[:, 0]).any())
        return self.means.rows([hood], values, gaps, sizes)[0](slice(0, len(values)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelOrigin(ForecastOrigin):
    """An origin that gives its intercepts and its graph to whatever coefficients it runs."""

    intercepts: Intercepts | None
    neighbors: Neighbors
    means: PeriodMeans | None

    def paths(
        self,
        dynamics: Dynamics,
        transform: Transform,
        covariates: Mapping[str, Covariate],
        innovations: Iterator[Floats | float],
    ) -> Iterator[Floats]:
        dynamics = replace(
            dynamics, neighbors=self.neighbors, intercepts=self.intercepts, means=self.means
        )
        return super().paths(dynamics, transform, covariates, innovations)


def level_offsets(dynamics: Dynamics, means: PeriodMeans, period: int) -> Floats:
    """Return Σ β × what the model's means add to those of `dynamics.neighbors`, as a column."""
    total, levels = np.zeros((1, 1)), means.means.edge_means
    for term, coefficient in [*(() if dynamics.means else dynamics.lagged), *dynamics.same_period]:
        if levels is not None and isinstance(hood := term.series, Neighborhood):
            plain = dynamics.neighbors.rows(hood, levels, False)(slice(0, len(levels)))
            total = total + coefficient * (means(hood, levels, period) - plain)
    return total
