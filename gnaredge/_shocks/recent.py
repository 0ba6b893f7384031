"""A forecaster's recent one-step errors, their local scales, and the model fitted to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._operators.edgelist import EdgeList
from gnaredge._shocks.model import ShockModel
from gnaredge._tools.arrays import latest_known, ratio
from gnaredge._tools.types import Bools, Floats, Ints

PERIODS, LEAD = 120, 48  # Of errors, and of the values before them that the scales read.
_WEIGHTS, _SCALE, _LEVEL, _ANCHORS = 48, 18, 6, (0.5, 6)  # Half-lives in periods.
_LARGEST = 10.0  # In standard deviations. A route that reopens says nothing of other errors.


@dataclass(frozen=True, eq=False)
class RecentErrors:
    """One-step `errors`, with what was known of each edge before their periods and the next.

    `change` and `level` are discounted means of absolute changes and values, and `gaps` counts the
    missing periods just before. They are edges × (periods + 1). So are the `anchors`, a quick
    and a slow mean of the values. The model is fitted to the first `n_learnt` periods of errors.
    """

    errors: Floats
    change: Floats
    level: Floats
    gaps: Ints
    anchors: list[Floats]
    network: EdgeList
    n_learnt: int

    @classmethod
    def of(
        cls, values: Floats, errors: Floats, network: EdgeList, held_back: int = 0
    ) -> "RecentErrors":
        """`values` end with the errors' periods, the last `held_back` of which are not learnt."""
        periods, latest = np.arange(values.shape[1]), latest_known(~np.isnan(values))
        filled = np.take_along_axis(values, latest.clip(0), axis=1)
        changes = np.abs(values - np.column_stack([np.nan * values[:, 0], filled[:, :-1]]))
        last = periods[-errors.shape[1] - 1 :]
        change = _discounted(changes, _SCALE, last)
        few = np.cumsum(~np.isnan(changes), axis=1)[:, last] < 2
        errors = np.where(few[:, :-1], np.nan, errors[:, errors.shape[1] + 1 - len(last) :])
        level = _discounted(np.abs(values), _LEVEL, last)
        # An edge with a single value has shown no change, and may yet make a large one.
        change = np.where(few, np.maximum(change, level / 2), change * (change > 1e-12 * level))
        gaps = (periods - latest)[:, last]
        anchors = [_discounted(filled, half_life, last) for half_life in _ANCHORS]
        learnt = max(errors.shape[1] - held_back, 0)
        return cls(errors, change, level, gaps, anchors, network, learnt)

    @cached_property
    def scale(self) -> Floats:
        """The local scale. It is positive for an edge that has not moved, which may yet jump."""
        moving = self.change[:, -1][self.change[:, -1] > 0]
        return self.change + 1e-3 * self.level + 1e-6 * (np.median(moving) if moving.size else 0.0)

    @cached_property
    def noisiness(self) -> Floats:
        """Each edge's last scale over that plus its level: 0 if constant, near 1 if sporadic."""
        return ratio(self.change, self.change + self.level)[:, self.n_learnt]

    @cached_property
    def error_scale(self) -> Floats:
        """The scale of `errors`. One that follows a gap spans several periods."""
        return (self.scale * np.sqrt(1 + self.gaps))[:, :-1]

    @cached_property
    def scaled(self) -> Floats:
        """The errors over their scales, NaN where an edge had not moved before."""
        return self.errors / np.where(self.change[:, :-1] > 0, self.error_scale, np.nan)

    @cached_property
    def weights(self) -> Floats:
        """The weight of each period that is learnt from. A period without errors has none."""
        counted = ~np.isnan(self.scaled[:, : self.n_learnt]).all(axis=0)
        return np.asarray(counted * 0.5 ** ((counted.sum() - counted.cumsum()) / _WEIGHTS))

    @cached_property
    def model(self) -> ShockModel:
        loadings = ratio(self.level, self.scale)[:, self.n_learnt]
        learnt = self.scaled[:, : self.n_learnt]
        return ShockModel(learnt, self.network, weights=self.weights, loadings=loadings)

    def model_for(self, forecasts: Floats, period: int) -> ShockModel:
        """Return the model with three more common factors.

        Their loadings are the forecasts, and the forecasts' distances from each of the `anchors`.
        """
        moving = self.change[:, period] > 0
        sigma = np.where(moving, self.scale[:, period] * self.model.size, np.nan)
        moves = [((forecasts - each[:, period]) / sigma).clip(-3, 3) for each in self.anchors]
        return self.model.with_factors(np.column_stack([(forecasts / sigma).clip(-30, 30), *moves]))

    def without(self, periods: Ints) -> Bools:
        """Return the `without` of `ShockModel.predict`, so that no period predicts itself."""
        return np.asarray(np.arange(self.n_learnt)[:, None] == periods)

    def replay(self, known: Bools, count: int) -> tuple[Floats, Floats]:
        """Return the last errors that are left if only the `known` edges report, and their weights.

        They are edges × up to `count` periods, in standard deviations, and NaN if unknown.
        """
        periods, size = np.flatnonzero(self.weights)[-count:], self.model.size[:, None]
        errors = self.scaled[:, periods]
        if known.any():
            reported = np.where(known[:, None], errors, np.nan)
            predicted = self.model.predict(reported, without=self.without(periods))
            errors = errors - ~known[:, None] * predicted
        return (errors / size).clip(-_LARGEST, _LARGEST), self.weights[periods]

    def folds(self, count: int, groups: Ints) -> Ints:
        """Deal groups of edges into folds by their data, so that no order or name matters."""
        keys = np.bincount(groups, self.noisiness)
        return np.asarray((1e5 * np.pi * keys).astype(np.intp)[groups] % count)

    def held_out(
        self, errors: Floats, scale: Floats, period: int, folds: Ints, rounds: int
    ) -> Floats:
        """Return what is left of each known error after predicting it from the other folds.

        An edge of fold −1 only helps to predict, and is NaN.
        """
        hidden = folds[:, None] == np.unique(folds[~np.isnan(errors) & (folds >= 0)])
        without = self.without(np.full(hidden.shape[1], period))
        masked = np.where(hidden, np.nan, errors[:, None])
        predicted = self.model.predict(masked, scale[:, None], without, rounds)
        return np.where(folds >= 0, errors - np.sum(predicted * hidden, axis=1), np.nan)


def _discounted(values: Floats, half_life: float, periods: Ints) -> Floats:
    """Return the discounted mean of what is not NaN up to each of the `periods`, or 0."""
    age, seen = periods - np.arange(values.shape[1])[:, None], ~np.isnan(values)
    weights = np.where(age >= 0, 0.5 ** (np.abs(age) / half_life), 0.0)
    return ratio(np.where(seen, values, 0.0) @ weights, seen @ weights)
