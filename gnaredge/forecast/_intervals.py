"""Intervals around predictions, for edges and for their totals.

Errors are measured on the working scale: that of the input after the steps of the transform that
come before its first difference. Those steps are increasing, so they map bounds to bounds.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from gnaredge._data.transforms import Transform
from gnaredge._design.forecast_origin import ForecastOrigin
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.recursion import Dynamics
from gnaredge._operators.sums import Sparse, slices
from gnaredge._tools.types import Floats, Ints
from gnaredge.forecast._error_variance import ErrorVariance, IndependentShocks, Response, Shocks

_PATH_CELLS = 2**18  # Paths are run this many values at a time, which bounds the memory.
_MOST_GAP_STEPS = 12
_IDENTITY = Transform()


@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """Impulse responses Ψ_i u: the change i periods after a shock u at `origin`."""

    origin: ForecastOrigin
    dynamics: Dynamics
    transform: Transform
    covariates: Mapping[str, Covariate]

    @property
    def outer(self) -> Transform:
        """The steps that lead from the input to the working scale."""
        return self.transform.split()[0]

    def responses(self, shocks: Shocks, steps: int) -> Iterator[Response]:
        """Yield the changes on the working scale."""
        baseline = list(self._paths(0.0, steps))
        for chosen in slices(shocks.count, _PATH_CELLS // self.dynamics.n_edges):
            for step, values in enumerate(self._paths(shocks.columns(chosen), steps)):
                yield step, chosen, values - baseline[step]

    def _paths(self, shock: Floats | float, steps: int) -> Iterator[Floats]:
        inner = self.transform.split()[1]
        # The baseline cancels, so covariates may stay at their last known value.
        last = self.origin.period - 1
        fixed = {name: values.window(last, last + 1) for name, values in self.covariates.items()}
        return self.origin.paths(
            self.dynamics, inner, fixed, chain([shock], repeat(0.0, steps - 1))
        )


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """Errors around `mean`, all as (series, periods). Only `mean` is in the input's units.

    `ahead` is each period's horizon, counted from 0, and `outer` leads to the working scale.
    """

    mean: Floats
    deviation: Floats
    scale: Floats
    by_step: ErrorVariance
    ahead: Ints
    outer: Transform = _IDENTITY

    def se(self) -> Floats:
        return _half_width(self.outer, self.mean, self.deviation)

    def bound(self, probability: float) -> Floats:
        offset = self.scale * self.by_step.quantiles(probability, self.ahead)
        return _shifted(self.outer, self.mean, offset)


@dataclass(frozen=True, eq=False)
class Intervals:
    """The errors of the predictions `mean`, as (edges, periods), at the horizons `ahead`.

    `gaps` counts, for each prediction, its edge's missing periods just before the origin. They
    lengthen the horizon.
    """

    mean: Floats
    ahead: Ints
    gaps: Ints
    impulse: ImpulseResponse
    shocks: Shocks

    @cached_property
    def edges(self) -> ForecastErrors:
        steps = int(self.ahead.max()) + 1 + min(int(self.gaps.max()), _MOST_GAP_STEPS)
        with np.errstate(over="ignore", invalid="ignore"):
            by_step = self.shocks.error_variance(
                self.impulse.responses(self.shocks, steps), None, steps
            )
            deviation, scale = (
                np.sqrt(_at_horizon(squares, self.ahead + self.gaps))
                for squares in (by_step.variance, by_step.scale2)
            )
        return ForecastErrors(self.mean, deviation, scale, by_step, self.ahead, self.impulse.outer)

    def totals(self, matrix: Sparse) -> ForecastErrors:
        """Return the errors of the sums of edges in the rows of `matrix`."""
        outer, steps = self.impulse.outer, int(self.ahead.max()) + 1
        # Under a log, a shock's effect depends on the level. It is measured at one level, then
        # scaled to each period's as the edges' own errors are.
        level = np.where(np.isnan(self.mean[:, -1:]), self._level, self.mean[:, -1:])
        with np.errstate(over="ignore", invalid="ignore"):
            responses = (
                (
                    step,
                    chosen,
                    matrix @ (_shifted(outer, level, values) - level if outer.steps else values),
                )
                for step, chosen, values in self.impulse.responses(self.shocks, steps)
            )
            by_step = self.shocks.error_variance(responses, matrix.shape[0], steps)
            usual = np.sqrt(self.edges.by_step.variance[:, self.ahead])
            here, there = _half_width(outer, self.mean, usual), _half_width(outer, level, usual)
            base = matrix @ there
            growth = (matrix @ here / np.where(base > 0, base, 1.0)) ** 2
            if isinstance(self.shocks, IndependentShocks):
                # One step ahead the variances add up, which corrects for the use of random signs.
                first = _half_width(outer, level, np.sqrt(self.edges.by_step.variance[:, :1]))
                found = by_step.variance[:, :1]
                growth *= matrix @ first**2 / np.where(found > 0, found, 1.0)
            # What gaps add to the edges' errors is taken to be independent between them.
            extra = matrix @ np.maximum(self.edges.se() ** 2 - here**2, 0.0)
            deviation, scale = (
                np.sqrt(squares[:, self.ahead] * growth + extra)
                for squares in (by_step.variance, by_step.scale2)
            )
        return ForecastErrors(matrix @ self.mean, deviation, scale, by_step, self.ahead)

    @property
    def _level(self) -> Floats:
        """The input that is 0 on the working scale, for edges without a prediction."""
        return self.impulse.outer.undo(np.zeros((len(self.mean), 1)))


def _at_horizon(squares: Floats, ahead: Ints) -> Floats:
    """Read cumulative squares at each horizon. Past the last, they grow as they last did."""
    last = squares.shape[1] - 1
    known = np.take_along_axis(squares, np.minimum(ahead, last), axis=1)
    if ahead.max() <= last:
        return known
    known += np.maximum(ahead - last, 0) * (squares[:, -1:] - squares[:, -2:-1])
    return known


def _shifted(outer: Transform, level: Floats, offset: Floats) -> Floats:
    """Add an offset on the working scale to a level in the input's units."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return outer.undo(outer.forward(level) + offset)


def _half_width(outer: Transform, level: Floats, deviation: Floats) -> Floats:
    """Return half the width, in the input's units, of a level ± a deviation."""
    if not outer.steps:
        return np.where(np.isnan(level), np.nan, deviation)
    with np.errstate(invalid="ignore"):
        return (_shifted(outer, level, deviation) - _shifted(outer, level, -deviation)) / 2
