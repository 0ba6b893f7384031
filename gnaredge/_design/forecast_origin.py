"""The state from which a forecast starts, with gaps filled by the model's own predictions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gnaredge._data.transforms import InverseTransform, Transform
from gnaredge._estimation.covariate import Covariate
from gnaredge._estimation.recursion import Dynamics, Recursion
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class ForecastOrigin:
    """What the periods before `period` leave behind.

    `history` holds the last transformed values, as (edges, lags), and `anchors` the last inputs
    of each differencing step.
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
        unwinder = InverseTransform(transform, self.anchors)
        for period, innovation in enumerate(innovations, self.period):
            yield unwinder.step(recursion.step(dynamics.drift(covariates, period) + innovation))

    def after(
        self,
        inputs: Sequence[Floats],
        values: Floats,
        count: int,
        dynamics: Dynamics,
        transform: Transform,
        covariates: Mapping[str, Covariate],
    ) -> "ForecastOrigin":
        """Return the state `count` periods on. They end the arrays of `Transform.stages`."""
        recursion = Recursion(dynamics, self.history)
        unwinder = InverseTransform(transform, self.anchors)
        stop = self.period + count
        for back in range(count, 0, -1):
            current = values[:, -back, None]
            predicted = recursion.predict() + dynamics.drift(covariates, stop - back)
            current = np.where(np.isnan(current), predicted, current)
            recursion.push(current)
            if inputs:
                unwinder.step(current, [x[:, -back, None] for x in inputs])
        return ForecastOrigin(stop, recursion.history(), tuple(unwinder.anchors()))


def find_origin(
    levels: Floats,
    dynamics: Dynamics,
    transform: Transform,
    covariates: Mapping[str, Covariate],
    first_period: int = 0,
) -> ForecastOrigin:
    """Return the state after `levels`, the untransformed values from `first_period` on.

    The filling starts from the last stretch without gaps that is as long as the model's memory.
    If there is none it starts from the first periods, whose gaps get their edge's mean.
    """
    memory = transform.lost + dynamics.order
    start = last_complete(levels, memory)
    inputs, values = transform.difference_inputs(levels[:, start - memory :])
    remaining = levels.shape[1] - start
    origin = opening(first_period + start, inputs, values, remaining, dynamics, transform)
    return origin.after(inputs, values, remaining, dynamics, transform, covariates)


def opening(
    period: int,
    inputs: Sequence[Floats],
    values: Floats,
    remaining: int,
    dynamics: Dynamics,
    transform: Transform,
    means: Sequence[Floats] | None = None,
) -> ForecastOrigin:
    """Return the state before the last `remaining` periods of the arrays of `Transform.stages`.

    A gap gets its edge's mean in that array, or in `means` if the arrays are only a part.
    """
    lengths = [*(step.lag for step in transform.steps if step.lag), dynamics.order]
    *anchors, history = (
        _before(stage, remaining, length, None if means is None else means[position])
        for position, (stage, length) in enumerate(zip([*inputs, values], lengths, strict=True))
    )
    return ForecastOrigin(period, history, tuple(anchors))


def last_complete(levels: Floats, length: int) -> int:
    """Return where the last `length` consecutive complete periods end, or else `length`."""
    stop: int = levels.shape[1]
    while stop > length:
        gaps = np.flatnonzero(np.isnan(levels[:, stop - length : stop]).any(axis=0))
        if not gaps.size:
            return stop
        stop += int(gaps[0]) - length
    return length


def _before(values: Floats, remaining: int, length: int, means: Floats | None) -> Floats:
    """Return the `length` periods before the last `remaining`, gaps set to their edge's mean."""
    stop = values.shape[1] - remaining
    window = values[:, stop - length : stop].copy()
    gaps = np.isnan(window)
    if means is not None:
        return np.where(gaps, means[:, None], window)
    edges = np.flatnonzero(gaps.any(axis=1))
    counts = np.count_nonzero(~np.isnan(values[edges]), axis=1)
    own = np.nansum(values[edges], axis=1) / np.maximum(counts, 1)
    window[edges] = np.where(gaps[edges], own[:, None], window[edges])
    return window


def trailing_gaps(levels: Floats) -> Ints:
    """Count the missing periods at the end of each edge, as a column."""
    gaps = np.zeros((len(levels), 1), dtype=np.intp)
    open_ended = np.flatnonzero(np.isnan(levels[:, -1]))
    missing = np.isnan(levels[open_ended, ::-1])
    gaps[open_ended, 0] = np.where(missing.all(axis=1), levels.shape[1], missing.argmin(axis=1))
    return gaps
