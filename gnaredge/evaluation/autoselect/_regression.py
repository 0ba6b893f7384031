"""The regression that holds every term of a menu, laid out a few periods at a time."""

import numpy as np

from gnaredge._data.transforms import Transform, learn
from gnaredge._design.specification import Specification
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.types import Floats, Ints
from gnaredge.evaluation.autoselect._menu import (
    Menu,
    neighbor_lags,
    workday_counts,
)
from gnaredge.evaluation.autoselect._sample import Sample

_Key = tuple[str, int]
_RESPONSE = "own", 0
_ZEROS, _ONES, _FIRST_SERIES = 0, 1, 2


class Regression:
    """Rows come as (periods, columns, scored edges), counted from the first transformed period.

    The response is the last column. A missing lag is 0, where a real fit would drop the
    observation, so that one set of products serves every choice of lags.
    """

    def __init__(self, sample: Sample, menu: Menu) -> None:
        self._sample = sample
        transform, values = learn(sample.support, menu.transform)
        self._transform = Transform(tuple(step.take(sample.scored) for step in transform.steps))
        self.first, self.n_periods = sample.first - transform.lost, values.shape[1]
        self.usable = ~np.isnan(values[sample.scored].T)
        self.usable[1:] &= self.usable[:-1].copy()
        keys = [
            *(("own", lag) for lag in sorted(set().union(*menu.lags))),
            *(("neighbors", lag) for lag in sorted(set().union(*menu.neighbor_lags))),
            *_calendar(True, menu.workdays, menu.dummies),
            _RESPONSE,
        ]
        self.positions = {key: position for position, key in enumerate(keys)}
        shape = self.n_periods, len(sample.scored)
        days = workday_counts(sample, (1,) * transform.lost) if menu.workdays else np.zeros(1)
        workdays = np.broadcast_to(days[-self.n_periods :, None], shape)
        constants = np.broadcast_to([[0.0], [1.0]], (2, shape[1]))
        # Every column of every period is one row of this stack.
        self._stack = np.ascontiguousarray(np.vstack([constants, *self._series(values), workdays]))
        self._index = np.column_stack([self._stack_rows(*key, menu.dummies) for key in keys])
        self._means = self._past_means(values) if "center" in menu.transform else None
        self._scales = self._past_scales(values) if "scale" in menu.transform else None
        self._kinds = np.array([{"own": 0, "neighbors": 1}.get(kind, 2) for kind, _ in keys])

    def columns(self, candidate: Specification) -> Ints:
        """Return the positions of a candidate's own lags, its other terms, and the response."""
        keys = [
            *(("own", lag) for lag in candidate.lags),
            *(("neighbors", lag) for lag in neighbor_lags(candidate)),
            *_calendar(candidate.trend == "c", bool(candidate.workdays), candidate.period or 0),
            _RESPONSE,
        ]
        return np.array([self.positions[key] for key in keys])

    def rows(self, columns: Ints, periods: slice) -> Floats:
        """Return rows to fit on. Those without a response or a first lag are 0."""
        rows: Floats = self._stack[self._index[periods, columns]]
        if self._sample.support.has_missing:
            rows *= self.usable[periods, None]
        return rows

    def held_out(self, columns: Ints, periods: slice) -> Floats:
        """Return rows to predict, counting from the first such period. Those not scored are 0."""
        rows: Floats = self._stack[self._index[self.first :][periods, columns]]
        if self._means is not None:
            rows -= self._means[periods, self._kinds[columns]]
        if self._scales is not None:
            rows[:, self._kinds[columns] > 0] *= self._scales[periods, None]
        rows *= self._sample.cells.T[periods, None]
        return rows

    def levels(self, predicted: Floats) -> Floats:
        """Turn predictions of the held-out rows into the input's units, as (edges, periods)."""
        offset = 0.0 if self._means is None else self._means[:, 0]
        return self._transform.undo_one_step((predicted + offset).T, self._sample.values)

    def _series(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the scored edges' values and their neighbours' means, as (periods, edges)."""
        sample = self._sample
        means = sample.neighbors.mean(Neighborhood(), values, sample.support.has_missing)
        return np.nan_to_num(values[sample.scored]).T, means[sample.scored].T

    def _stack_rows(self, kind: str, number: int, period: int) -> Ints:
        periods = np.arange(self.n_periods)
        if kind == "dummy":
            return np.where(periods % period == number, _ONES, _ZEROS)
        if kind == "constant":
            return np.full(self.n_periods, _ONES)
        start = _FIRST_SERIES + self.n_periods * ("own", "neighbors", "workdays").index(kind)
        return np.where(periods >= number, start + periods - number, _ZEROS)

    def _past_means(self, values: Floats) -> Floats:
        """Return what to centre each held-out period's own, neighbour and calendar columns on.

        The mean of all periods holds the very value to predict, and would flatter centring.
        """
        counts = np.maximum((~np.isnan(values)).cumsum(axis=1), 1)
        means = (np.nancumsum(values, axis=1) / counts)[:, self.first - 1 : -1]
        own, neighbors = self._series(np.ascontiguousarray(means))
        return np.stack([own, neighbors, np.zeros(own.shape)], axis=1)

    def _past_scales(self, values: Floats) -> Floats:
        """Return each edge's scale before each held-out period, relative to the other edges'.

        Neighbour and calendar terms act in proportion to the scale. That of all periods would
        tell them which edges are about to grow.
        """
        own = values[self._sample.scored]
        own = own - np.nan_to_num(np.fmin.reduce(own, axis=1))[:, None]
        before = slice(self.first - 1, -1)
        counts = np.maximum((~np.isnan(own)).cumsum(axis=1), 1)[:, before]
        mean, square = (np.nancumsum(x, axis=1)[:, before] / counts for x in (own, own**2))
        scales = np.sqrt(np.maximum(square - mean**2, 0.0)).T
        usual = scales.sum(axis=1) / np.maximum(np.count_nonzero(scales, axis=1), 1)
        relative: Floats = scales / np.where(usual > 0, usual, 1.0)[:, None]
        return relative


def _calendar(constant: bool, workdays: bool, dummies: int) -> list[_Key]:
    dummy_keys = (("dummy", season) for season in range(dummies))
    return [*[("constant", 0)] * constant, *[("workdays", 0)] * workdays, *dummy_keys]
