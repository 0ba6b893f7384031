"""Paths of the recursion around a forecast: responses to shocks, and to values set from outside.

Responses are on the working scale: that of the input after the steps of the transform that come
before its first difference. Those steps are increasing, so they map bounds to bounds.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from gnaredge._data.transforms import Difference, InverseTransform, Transform
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import neighborhoods
from gnaredge._estimation.time_effects import EffectsAR1, TimeEffects
from gnaredge._model.forecast_origin import ForecastOrigin
from gnaredge._tools.arrays import slices
from gnaredge._tools.types import Bools, Floats
from gnaredge.forecast._error_variance import Draws, Response, Shocks

# Paths are run a few at a time, which bounds the memory: this many values in a period or, since
# narrow arrays are slow, as many paths as keep the whole state within this many values an edge.
_PATH_CELLS, _STATE_COLUMNS = 2**18, 72
_SWEEPS = 6


@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """Impulse responses Ψ_i u: the change i periods after a shock u at `origin`.

    With time `effects`, a shock's projection on them persists by their AR(1), `rule`. Only the
    edges that were `seen`, a column, enter that projection or decide how paths are batched.
    """

    origin: ForecastOrigin
    dynamics: Dynamics
    transform: Transform
    covariates: Mapping[str, Covariate]
    effects: TimeEffects | None = None
    rule: EffectsAR1 | None = None
    seen: Bools | None = None

    @cached_property
    def outer(self) -> Transform:
        """The steps that lead from the input to the working scale."""
        return self.transform.split()[0]

    @property
    def n_seen(self) -> int:
        return self.dynamics.n_edges if self.seen is None else max(int(self.seen.sum()), 1)

    @cached_property
    def _inner(self) -> Transform:
        return self.transform.split()[1]

    def responses(self, shocks: Shocks, steps: int) -> Iterator[Response]:
        """Yield the response Ψ_i u to each shock u, for i from 0 up to `steps`."""

        def impulses(chosen: slice) -> Iterable[Floats | None]:
            first = shocks.columns(chosen)
            # Without a lag, nothing else carries the number of paths past the first period.
            return [first, *[None if self.dynamics.order else np.zeros(first.shape)] * (steps - 1)]

        return self._in_batches(impulses, shocks.count, steps)

    def errors(self, draws: Draws, paths: int, steps: int) -> Iterator[Response]:
        """Yield the forecast errors along paths that have a shock in every period."""
        return self._in_batches(lambda at: map(draws, range(steps), repeat(at)), paths, steps)

    def _in_batches(
        self, impulses: Callable[[slice], Iterable[Floats | None]], paths: int, steps: int
    ) -> Iterator[Response]:
        """Yield each batch of paths less the path without shocks, period by period."""
        series = 1 + len(neighborhoods(self.dynamics.coefficients.terms))
        held = series * min(self.dynamics.order, steps - 1) + min(self._inner.lost, steps) + 2
        size = max(_PATH_CELLS // self.n_seen, _STATE_COLUMNS // held)
        baseline = list(self._paths(repeat(None, steps))) if self._inner.steps else []
        for chosen in slices(paths, size):
            shocks = self._with_effects(impulses(chosen)) if self.rule else impulses(chosen)
            for step, values in enumerate(self._paths(shocks)):
                yield step, chosen, values - baseline[step] if baseline else values

    def _with_effects(self, impulses: Iterable[Floats | None]) -> Iterator[Floats]:
        carried = np.zeros((self.dynamics.n_edges, 1))
        for impulse in impulses:
            yield carried if impulse is None else carried + impulse
            if impulse is not None:
                carried = carried + self._surprise(impulse)
            carried = carried if self.rule is None else self.rule.carried(carried, self.seen)

    def _surprise(self, shocks: Floats) -> Floats:
        """Return the least-squares fit of the effects to each shock, by Jacobi's iteration."""
        assert self.effects is not None
        effects, fitted = self.effects, np.zeros((1, 1))
        ends = max(len(effects.owners), 1)
        seen = np.ones((len(shocks), 1)) * (True if self.seen is None else self.seen)
        counts = ends * np.maximum(effects.totals(seen), 1)
        for _ in range(1 if ends == 1 else _SWEEPS):
            fitted = fitted + effects.to_edges(effects.totals(seen * (shocks - fitted)) / counts)
        return fitted

    def _paths(self, impulses: Iterable[Floats | None]) -> Iterator[Floats]:
        if not self._inner.is_linear:
            # The baseline cancels, so covariates may stay at their last known value.
            last = self.origin.period - 1
            fixed = {name: each.window(last, last + 1) for name, each in self.covariates.items()}
            given = (0.0 if impulse is None else impulse for impulse in impulses)
            return self.origin.paths(self.dynamics, self._inner, fixed, given)
        # The past and the covariates cancel altogether, and a path from rest takes less work.
        inverse = InverseTransform(self._inner, [np.zeros((1, lag)) for lag in self._inner.lags])
        return map(inverse.step, Recursion(self.dynamics).run(impulses))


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

    @property
    def units(self) -> Floats:
        """What a unit on the transformed scale is worth in the first period, as a column."""
        return self.worth(1)

    def worth(self, steps: int) -> Floats:
        """Return the slope of an edge's sum over the first `steps` in each transformed value.

        It is 0 for an edge without a forecast, and for one that a scale of 0 holds constant.
        """
        values, anchors = self.raw[:, :steps], iter(self.anchors)
        slopes = np.where(np.isnan(values), 0.0, ~self.transform.constant_edges[:, None])
        with np.errstate(all="ignore"):
            for step in self.transform.steps:
                if isinstance(step, Difference):
                    values = np.hstack([next(anchors), values])
                    for period in reversed(range(step.lag, steps)):
                        slopes[:, period - step.lag] += slopes[:, period]
                else:
                    slopes *= np.exp(-step.log_slope(values))
                values = step.apply(values)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    @cached_property
    def restored(self) -> Floats:
        """`raw` after a round trip through the transform, so that rounding cancels in effects."""
        inverse = InverseTransform(self.transform, self.anchors)
        return np.hstack([inverse.step(column[:, None]) for column in self.values.T])


@dataclass(frozen=True, eq=False)
class Departure:
    """The deviation from a forecast when the `held` edges (a column) first differ by `change`.

    `change` (edges × first periods) is in the input's units. On the transformed scale the deviation
    follows the recursion alone, since constants, covariates and effects cancel. `drift` (edges ×
    steps) is a change in the intercepts on that scale, and `covariates` one in each regressor.
    `dormant` edges do not deviate.
    """

    baseline: Baseline
    held: Bools
    change: Floats
    dormant: Bools | None = None
    drift: Floats | None = None
    covariates: Mapping[str, Covariate] | None = None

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
        baseline, n_held = self.baseline, self.change.shape[1]
        inverse = InverseTransform(baseline.transform, baseline.anchors)

        def depart(values: Floats, step: int) -> Floats:
            if self.drift is not None:
                values = values + self.drift[:, step, None]
            if self.covariates is not None:
                values = values + dynamics.drift(self.covariates, step)
            if step < n_held:
                values = dynamics.held(values, self.held, self.shocks[:, step, None])
            else:
                values = dynamics.add_lag_zero(values)
            return values if values.shape[1] == paths else values.repeat(paths, axis=1)

        for t, values in enumerate(Recursion(dynamics).run(range(baseline.raw.shape[1]), depart)):
            effect = inverse.step(baseline.values[:, [t]] + values) - baseline.restored[:, [t]]
            if self.dormant is not None:
                effect[self.dormant] = 0.0
            # An edge of scale 0 would lose its change on the way back.
            yield np.where(self.held, self.change[:, [t]], effect) if t < n_held else effect
