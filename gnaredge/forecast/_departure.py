"""How the edges depart from a forecast when some of their first values are set from outside.

The model is linear on the transformed scale, so there a departure follows the recursion by itself.
Constants, covariates and effects enter only through the forecast.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._data.transforms import Difference, InverseTransform, Transform
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._tools.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Baseline:
    """A forecast in the input's units (edges × steps), and the levels that undo its differences."""

    raw: Floats
    transform: Transform
    anchors: Sequence[Floats]

    def transformed(self, raw: Floats) -> Floats:
        """Transform a path from the same origin. Outside a step's domain, it is not finite."""
        anchors = iter(self.anchors)
        with np.errstate(divide="ignore", invalid="ignore"):
            for step in self.transform.steps:
                past = [next(anchors)] if isinstance(step, Difference) else []
                raw = step.apply(np.hstack([*past, raw]))
        return raw

    @cached_property
    def values(self) -> Floats:
        """The forecast on the transformed scale."""
        return self.transformed(self.raw)

    @cached_property
    def restored(self) -> Floats:
        """`raw` with the rounding of the way back, so that no departure gives exactly 0."""
        inverse = InverseTransform(self.transform, self.anchors)
        return np.hstack([inverse.step(column[:, None]) for column in self.values.T])


@dataclass(frozen=True, eq=False)
class Departure:
    """In its first periods, the edges marked in `held` lie `change` (edges × periods) off a path.

    `change` is in the input's units, and `held` is a column. `dormant` edges stay on the path.
    `drift` (edges × steps) is a change in what each period adds, on the transformed scale.
    """

    baseline: Baseline
    held: Bools
    change: Floats
    dormant: Bools | None = None
    drift: Floats | None = None

    @cached_property
    def shocks(self) -> Floats:
        """`change` on the transformed scale."""
        baseline, periods = self.baseline, self.change.shape[1]
        moved = baseline.transformed(baseline.raw[:, :periods] + self.change)
        with np.errstate(invalid="ignore"):
            return moved - baseline.values[:, :periods]

    def effects(self, dynamics: Dynamics, paths: int = 1) -> Iterator[Floats]:
        """Yield each period's departure in the input's units, as (edges, paths).

        With several `paths`, the coefficients have a column for each.
        """
        baseline, recursion = self.baseline, Recursion(dynamics)
        inverse = InverseTransform(baseline.transform, baseline.anchors)
        for step in range(baseline.raw.shape[1]):
            now = slice(step, step + 1)
            values = recursion.predict() + (0.0 if self.drift is None else self.drift[:, now])
            values = dynamics.add_lag_zero(self._imposed(self.shocks, step, values))
            values = self._imposed(self.shocks, step, values)
            values = values if values.shape[1] == paths else values.repeat(paths, axis=1)
            recursion.push(values)
            effect = inverse.step(baseline.values[:, now] + values) - baseline.restored[:, now]
            if self.dormant is not None:
                effect[self.dormant] = 0.0
            # An edge of scale 0 would lose its change on the way back.
            yield self._imposed(self.change, step, effect)

    def _imposed(self, changes: Floats, step: int, values: Floats) -> Floats:
        if step >= changes.shape[1]:
            return values
        return np.where(self.held, changes[:, step, None], values)
