"""The state from which a forecast starts, with gaps filled by the model's own predictions."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gnaredge._data.transforms import InverseTransform, Transform, moments
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.recursion import Dynamics, Recursion
from gnaredge._tools.types import Floats, Ints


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
        recursion = Recursion(dynamics, self.history)
        inverse = InverseTransform(transform, self.anchors)
        for period, innovation in enumerate(innovations, self.period):
            yield inverse.step(recursion.step(dynamics.drift(covariates, period) + innovation))


def find_origin(
    levels: Floats, dynamics: Dynamics, transform: Transform, covariates: Mapping[str, Covariate]
) -> ForecastOrigin:
    """Return the state after `levels`, the untransformed values (edges × periods)."""
    memory = transform.lost + dynamics.order
    start = last_complete(levels, memory)
    first, later = levels[:, start - memory : start], [levels[:, start:]]
    return fill_forward(
        start,
        first,
        later,
        lambda: observed_sums(transform, levels),
        dynamics,
        transform,
        covariates,
    )


def fill_forward(
    period: int,
    levels: Floats,
    blocks: Iterable[Floats],
    sums: Callable[[], Floats],
    dynamics: Dynamics,
    transform: Transform,
    covariates: Mapping[str, Covariate],
) -> ForecastOrigin:
    """Return the state after `blocks` of levels from `period` on, predicting their gaps.

    `levels` holds as many periods before them as the model remembers. A gap there gets its edge's
    mean, from `sums`, which returns the `observed_sums` of the sample.
    """
    inputs, values = transform.difference_inputs(levels)
    lengths = *transform.lags, dynamics.order
    state = [x[:, x.shape[1] - n :].copy() for x, n in zip([*inputs, values], lengths, strict=True)]
    if np.isnan(levels).any():
        for x, (total, count) in zip(state, sums(), strict=True):
            unseen = dynamics.level if x is state[-1] else 0.0
            mean = np.where(count > 0, total / np.maximum(count, 1), unseen)
            np.copyto(x, mean[:, None], where=np.isnan(x))
    recursion, inverse = Recursion(dynamics, state[-1]), InverseTransform(transform, state[:-1])
    for block in blocks:
        levels = np.hstack([levels[:, levels.shape[1] - transform.lost :], block])
        inputs, values = transform.difference_inputs(levels)
        for back in range(block.shape[1], 0, -1):
            current = values[:, -back, None].copy()
            predicted = recursion.predict() + dynamics.drift(covariates, period)
            gaps = np.flatnonzero(np.isnan(current))
            current[gaps] = predicted[gaps]
            current[gaps] = dynamics.settle(current)[gaps]
            recursion.push(current)
            if inputs:
                inverse.step(current, [x[:, -back, None] for x in inputs])
            period += 1
    return ForecastOrigin(period, recursion.history(), tuple(inverse.anchors()))


def observed_sums(transform: Transform, levels: Floats, periods: int | None = None) -> Floats:
    """Sum and count each edge's observed values, in the last `periods` or in all.

    The result is (differences + 1) × 2 × edges: each difference's input, then the final values.
    """
    inputs, values = transform.difference_inputs(levels)
    arrays = (x if periods is None else x[:, -periods:] for x in (*inputs, values))
    found = [moments(x, has_missing=True) for x in arrays]
    return np.array([(each.mean * each.count, each.count) for each in found])


def last_complete(levels: Floats, length: int) -> int:
    """Return where the last `length` consecutive complete periods end, or else `length`."""
    stop: int = levels.shape[1]
    if stop > length and not np.isnan(levels[:, stop - length :]).any():
        return stop
    gaps = np.flatnonzero(np.isnan(levels.min(axis=0)))
    stops = np.append(gaps, stop)
    return int(stops[np.diff(stops, prepend=-1) > length].max(initial=length))


def trailing_gaps(levels: Floats) -> Ints:
    """Count the missing periods at the end of each edge, as a column."""
    gaps = np.zeros((len(levels), 1), dtype=np.intp)
    open_ended = np.flatnonzero(np.isnan(levels[:, -1]))
    missing = np.isnan(levels[open_ended, ::-1])
    gaps[open_ended, 0] = np.where(missing.all(axis=1), levels.shape[1], missing.argmin(axis=1))
    return gaps
