"""What a forecast adds to each period beside its terms: time effects and neighbours' stand-ins."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._data.transforms import Transform
from gnaredge._design.forecast_origin import ForecastOrigin
from gnaredge._estimation.edge_levels import stand_in
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.recursion import Dynamics
from gnaredge._estimation.time_effects import Continuation, TimeEffects
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.types import Floats


@dataclass(frozen=True, eq=False)
class EffectPath:
    """Time effects whose parts are `known` up to period `last`, and continued after it."""

    time_effects: TimeEffects
    continuation: Continuation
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
        return self.time_effects.spread(parts[:1] + parts[1:])


@dataclass(frozen=True, eq=False)
class Intercepts:
    """A function of the period: a `fixed` column plus the time effects."""

    fixed: Floats
    path: EffectPath | None

    def __call__(self, period: int) -> Floats:
        return self.fixed if self.path is None else self.fixed + self.path(period)


@dataclass(frozen=True, eq=False, kw_only=True)
class OriginWithIntercepts(ForecastOrigin):
    """An origin that adds its intercepts to whatever dynamics it runs."""

    intercepts: Intercepts

    def paths(
        self,
        dynamics: Dynamics,
        transform: Transform,
        covariates: Mapping[str, Covariate],
        innovations: Iterator[Floats | float],
    ) -> Iterator[Floats]:
        dynamics = replace(dynamics, intercepts=self.intercepts)
        return super().paths(dynamics, transform, covariates, innovations)


def stand_ins(dynamics: Dynamics, levels: Floats | None) -> Floats:
    """Return what the β add through neighbours that do not exist, as a column."""
    total = np.zeros((1, 1))
    for term, coefficient in [*dynamics.lagged, *dynamics.same_period]:
        if levels is not None and isinstance(term.series, Neighborhood):
            total = total + coefficient * stand_in(dynamics.neighbors, term.series, levels)
    return total
