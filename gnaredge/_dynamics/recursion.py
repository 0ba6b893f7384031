"""The recursion x[t] = Σ (α + Σ β W) x[t − lag] + impulse, for forecasts and simulations."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._estimation.terms import (
    ONES,
    Coefficients,
    Series,
    Term,
    edge_rows,
    max_lag,
)
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.arrays import CACHE_CELLS, slices
from gnaredge._tools.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The lag polynomial of a process: its coefficients α and β, and neighbour operators W.

    `level` is where an edge without any value starts. `intercepts`, if given, returns what else
    a period adds, as a column. `gains`, a column, multiplies all that each edge's lags add.
    `means`, if given, returns the neighbour means of one period's values on that period's graph;
    the lags then read it in place of `neighbors`. `own_lags_only` sets every β to zero.
    """

    coefficients: Coefficients
    neighbors: Neighbors
    level: float = 0.0
    intercepts: Callable[[int], Floats] | None = None
    gains: Floats | float = 1.0
    means: Callable[[Neighborhood, Floats, int], Floats] | None = None
    own_lags_only: bool = False

    @property
    def n_edges(self) -> int:
        return len(self.neighbors.edges)

    @property
    def order(self) -> int:
        """The number of past periods that the next one depends on."""
        return max_lag(self.coefficients.terms)

    @cached_property
    def lagged(self) -> list[tuple[Term, Floats]]:
        """The own and neighbour terms, each with its coefficient as a column over edges."""
        return [(term, self.gains * column) for term, column in self._acting if term.lag]

    @cached_property
    def same_period(self) -> list[tuple[Term, Floats]]:
        """The neighbour terms at lag 0. They read edges and act on nodes, so they form no loop."""
        return [pair for pair in self._acting if not (pair[0].lag or pair[0].is_covariate)]

    @property
    def _acting(self) -> list[tuple[Term, Floats]]:
        return [pair for pair in self._columns if pair[0].series is None or not self.own_lags_only]

    def add_lag_zero(self, values: Floats) -> Floats:
        """Return one period's values with the terms at lag 0 added, if there are any."""
        for term, coefficient in self.same_period:
            assert isinstance(term.series, Neighborhood)
            values = values + coefficient * self.neighbors.mean(term.series, values)
        return values

    def shocked(self, predicted: Floats, impulse: Floats | float | None) -> Floats:
        """A hook of `Recursion.run`: the prediction plus any drift and innovations."""
        values = predicted if impulse is None else np.add(predicted, impulse, order="C")
        return self.add_lag_zero(values)

    def held(self, predicted: Floats, chosen: Bools, known: Floats) -> Floats:
        """A hook of `Recursion.run`: the prediction, with the `chosen` edges at `known` values."""
        values = np.where(chosen, known, predicted)
        return np.where(chosen, known, self.add_lag_zero(values)) if self.same_period else values

    def drift(self, covariates: Mapping[str, Covariate], period: int) -> Floats:
        """Return what the covariates add in a period, as a column. A missing one is at its mean."""
        known = {ONES: UNIT, **covariates}
        drift = np.zeros((1, 1)) if self.intercepts is None else self.intercepts(period)
        for term, coefficient in self._columns:
            if isinstance(term.series, str):
                values = known[term.series].filled.window(period, period + 1).rows(slice(None))
                drift = drift + coefficient * values
        return drift

    def backward(self, values: Floats) -> Floats:
        """Apply the transpose of a run from rest to (periods, edges, paths), in place.

        If `values` weigh the run's periods in a sum, the result is its slope in each impulse.
        """
        for period in range(len(values) - 1, 0, -1):
            for term, coefficient in self.lagged:
                if term.lag <= period:
                    part = coefficient * values[period]
                    if isinstance(term.series, Neighborhood):
                        part = self.neighbors.transposed(term.series)(part)
                    values[period - term.lag] += part
        return values

    @cached_property
    def _columns(self) -> list[tuple[Term, Floats]]:
        columns = self.coefficients.by_edge(self.neighbors.groups)
        return list(zip(self.coefficients.terms, columns, strict=True))


class Recursion:
    """The state of one or more paths: their last p periods. Each period is an (edges, paths) array.

    `history` is (edges, periods), oldest first, and is shared by every path. Periods before it
    are zero. `period` is the number of the next one.
    """

    def __init__(self, dynamics: Dynamics, history: Floats | None = None, period: int = 0) -> None:
        self._dynamics, self._period = dynamics, period
        depths: dict[Series, int] = {None: dynamics.order}
        for term, _ in dynamics.lagged:
            depths[term.series] = max(depths.get(term.series, 0), term.lag)
        zero = self._zero = np.zeros((dynamics.n_edges, 1))
        self._past: dict[Series, deque[Floats]] = {}
        self._latest: Floats | None = None
        for series, depth in depths.items():
            past = self._past[series] = deque([zero] * depth, maxlen=depth)
            if history is not None and depth:
                recent = self._series(series, np.ascontiguousarray(history[:, -depth:]), False)
                past.extend(np.ascontiguousarray(recent.T)[:, :, None])

    def run(
        self, inputs: Iterable[Any], hook: Callable[[Floats, Any], Floats] | None = None
    ) -> Iterator[Floats]:
        """Yield a period for each input: predict it, let `hook` change it, and push it.

        ``hook(predicted, input)`` returns the period's values without a gap, terms at lag 0
        included. They are not copied. By default the inputs are impulses, or None for no impulse.
        """
        for each in inputs:
            self._latest = (hook or self._dynamics.shocked)(self.predict(), each)
            yield self._latest

    def predict(self) -> Floats:
        """Return Σ (α + Σ β W) x[t − lag] for the next period t."""
        self._push()
        parts = [(c, self._past[term.series][-term.lag]) for term, c in self._dynamics.lagged]
        parts = [part for part in parts if part[1] is not self._zero]
        width = max((past.shape[1] for _, past in parts), default=1)
        total = np.zeros((self._dynamics.n_edges, width))
        for block in slices(len(total), max(CACHE_CELLS // width, 1)):
            out = total[block]
            for coefficient, past in parts:
                out += edge_rows(coefficient, block) * past[block]
        return total

    def history(self) -> Floats:
        """Return the last p periods of a single path, as (edges, periods)."""
        self._push()
        return np.hstack([np.empty((self._dynamics.n_edges, 0)), *self._past[None]])

    def _push(self) -> None:
        # This waits for a reader, which spares the neighbour means of a run's last period.
        if self._latest is not None:
            self._period += 1
            for series, past in self._past.items():
                past.append(self._series(series, self._latest, True))
            self._latest = None

    def _series(self, series: Series, values: Floats, paths: bool) -> Floats:
        """Return a series in the latest period's `paths`, or else in the latest periods."""
        if not isinstance(series, Neighborhood):
            return values
        if (means := self._dynamics.means) is None:
            return self._dynamics.neighbors.mean(series, values)
        if paths:
            return means(series, values, self._period - 1)
        periods = range(-values.shape[1], 0)
        return np.hstack([means(series, values[:, [t]], self._period + t) for t in periods])
