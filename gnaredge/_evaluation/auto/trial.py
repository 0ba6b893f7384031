"""Every candidate of one transform, validated from one set of per-period cross-products.

Each validation period is predicted with coefficients that were estimated without it.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gnaredge._data.transforms import learn
from gnaredge._evaluation.auto.candidate import Candidate
from gnaredge._evaluation.auto.menu import Menu, workday_counts
from gnaredge._evaluation.auto.sample import Sample
from gnaredge._network.neighbors import Neighborhood
from gnaredge._types import Floats, Ints

_RIDGE = 1e-9  # Relative to the diagonal. It keeps a collinear candidate from stopping the search.
_HUBER_BOUND = 1.345 / 0.6745  # In median absolute residuals.
_HUBER_STEPS = 3
_PENALTIES = (10.0, 40.0, 160.0)  # In periods' worth of evidence for the common α.
_FOLDS = 3


class Trial:
    """The regression is held as (periods, columns, edges), with the response last.

    Periods count from the first transformed one. A lag that is missing is 0, as is a whole row
    without a response or a first lag.
    """

    def __init__(self, sample: Sample, menu: Menu) -> None:
        self.sample, self.menu = sample, menu
        transform, values = learn(sample.support, menu.transform)
        self.first = sample.first - transform.lost
        self._transform = replace(
            transform,
            steps=tuple(
                step
                if step.shift is None or step.scale is None
                else replace(step, shift=step.shift[sample.scored], scale=step.scale[sample.scored])
                for step in transform.steps
            ),
        )
        self._keys = self._column_keys()
        self._table = self._lay_out(values)
        own = values[sample.scored].T
        self._usable = ~np.isnan(own)
        self._usable[1:] &= ~np.isnan(own[:-1])
        self._offset, self._held = self._held_out(values)
        if sample.support.has_missing:
            self._table *= self._usable[:, None]
        self._grams = {"squared": _gram(self._table)}
        self._held_gram = _gram(self._held * sample.cells.T[:, None])

    def allows(self, candidate: Candidate) -> bool:
        """Tell whether there are periods and observations enough to estimate a candidate."""
        reach = candidate.lags[-1]
        periods = len(self._table) - reach
        common = len(self._columns(candidate)) - len(candidate.lags)
        return (
            reach <= self.first
            and set(candidate.neighbor_lags) <= set(candidate.lags)
            and periods >= 2 * max(common, 1, *candidate.neighbor_lags)
            and self._usable[reach:].sum() >= 4 * (common + len(candidate.lags))
        )

    def losses(self, candidate: Candidate) -> Floats:
        """Return each validation period's sum of squared errors on the transformed scale."""
        columns = np.append(self._columns(candidate), -1)
        weights = np.pad(self._coefficients(candidate), ((0, 0), (0, 1)), constant_values=-1.0)
        gram = self._held_gram[:, columns[:, None], columns]
        losses: Floats = (weights[:, None] @ gram @ weights[:, :, None]).ravel()
        return losses

    def errors(self, candidate: Candidate) -> Floats:
        """Return the scaled errors in the input's units as (edges, periods), 0 where not scored."""
        if candidate.loss not in self._grams:
            self._reweigh(candidate)
        weights = self._spread(candidate, self._coefficients(candidate))
        predicted = (weights[:, None] @ self._held)[:, 0]
        if candidate.alpha == "shrunk":
            predicted += self._edge_part(candidate, weights[-1], self._held[:, -1] - predicted)
        sample = self.sample
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            levels = self._transform.undo_one_step((predicted + self._offset).T, sample.values)
            errors = (levels - sample.values[:, sample.first :]) / sample.scale
        return np.where(sample.cells, errors, 0.0)

    def _column_keys(self) -> dict[Hashable, int]:
        menu = self.menu
        keys = [
            *(("own", lag) for lag in sorted(set().union(*menu.lags))),
            *(("neighbors", lag) for lag in sorted(set().union(*menu.neighbor_lags))),
            ("constant", 0),
            *[("workdays", 0)] * menu.workdays,
            *(("dummy", season) for season in range(menu.dummies)),
            ("own", 0),
        ]
        return {key: position for position, key in enumerate(keys)}

    def _columns(self, candidate: Candidate) -> Ints:
        keys = [
            *(("own", lag) for lag in candidate.lags),
            *(("neighbors", lag) for lag in candidate.neighbor_lags),
            *[("constant", 0)] * candidate.constant,
            *[("workdays", 0)] * candidate.workdays,
            *(("dummy", season) for season in range(candidate.dummies)),
        ]
        return np.array([self._keys[key] for key in keys])

    def _series(self, values: Floats) -> dict[str, Floats]:
        """Return the scored edges' values and their neighbours' means, as (periods, edges)."""
        sample = self.sample
        means = sample.neighbors.mean(Neighborhood(), values, sample.support.has_missing)
        own = np.nan_to_num(values[sample.scored])
        return {"own": own.T.copy(), "neighbors": means[sample.scored].T.copy()}

    def _lay_out(self, values: Floats) -> Floats:
        series, n_periods = self._series(values), values.shape[1]
        table = np.zeros((n_periods, len(self._keys), len(self.sample.scored)))
        for (kind, number), position in self._keys.items():
            column = table[:, position]
            if kind in series:
                column[number:] = series[kind][: max(n_periods - number, 0)]
            elif kind == "workdays":
                lags = (1,) * self._transform.lost
                column[:] = workday_counts(self.sample, lags)[-n_periods:, None]
            elif kind == "dummy":
                column[number :: self.menu.dummies] = 1.0
            else:
                column[:] = 1.0
        return table

    def _held_out(self, values: Floats) -> tuple[Floats | float, Floats]:
        """Return the validation rows, centred on each edge's mean before them, and those means.

        The mean of all periods holds the very value to predict, and would flatter centring.
        """
        held = self._table[self.first :].copy()
        if "center" not in self.menu.transform:
            return 0.0, held
        counts = np.maximum((~np.isnan(values)).cumsum(axis=1), 1)
        means = (np.nancumsum(values, axis=1) / counts)[:, self.first - 1 : -1]
        offsets = self._series(np.ascontiguousarray(means))
        for (kind, _), position in self._keys.items():
            if kind in offsets:
                held[:, position] -= offsets[kind]
        return offsets["own"], held

    def _coefficients(self, candidate: Candidate) -> Floats:
        """Return the coefficients for each validation period, estimated on all the others."""
        columns, reach = np.append(self._columns(candidate), -1), candidate.lags[-1]
        grams = self._grams[candidate.loss][reach:, columns[:, None], columns]
        return _solve(grams.sum(axis=0) - grams[self.first - reach :])

    def _spread(self, candidate: Candidate, coefficients: Floats) -> Floats:
        weights = np.zeros((len(coefficients), len(self._keys)))
        weights[:, self._columns(candidate)] = coefficients
        return weights

    def _reweigh(self, candidate: Candidate) -> None:
        """Weigh the rows as Huber's loss does for this candidate, to a few iterations."""
        columns, reach = np.append(self._columns(candidate), -1), candidate.lags[-1]
        table, usable = self._table[reach:, columns], self._usable[reach:]
        grams = self._grams["squared"][reach:, columns[:, None], columns]
        for _ in range(_HUBER_STEPS):
            sizes = np.abs(np.append(_solve(grams.sum(axis=0)[None])[0], -1.0) @ table)
            bound = _HUBER_BOUND * np.median(sizes[usable]) or 1.0
            grams = _gram(table * np.sqrt(bound / np.maximum(sizes, bound))[:, None])
        self._grams["huber"] = np.zeros_like(self._grams["squared"])
        self._grams["huber"][reach:, columns[:, None], columns] = grams

    def _edge_part(self, candidate: Candidate, weights: Floats, errors: Floats) -> Floats:
        """Return what a ridge regression of each edge's past residuals on its own lags adds."""
        own, reach = self._columns(candidate)[: len(candidate.lags)], candidate.lags[-1]
        lags = np.ascontiguousarray(self._table[reach:, own].transpose(2, 1, 0))
        residuals = (self._table[reach:, -1] - weights @ self._table[reach:]).T[:, :, None]
        noise = np.mean(residuals**2, axis=1, keepdims=True) * np.eye(len(own))
        noise += np.finfo(float).tiny ** 0.25 * np.eye(len(own))
        parts = np.zeros((len(_PENALTIES), *errors.shape))
        for fold in np.array_split(np.arange(len(errors)), _FOLDS):
            past = lags[:, :, : self.first - reach + fold[0]]
            gram, score = past @ past.transpose(0, 2, 1), past @ residuals[:, : past.shape[2]]
            for part, penalty in zip(parts, _PENALTIES, strict=True):
                deviations = np.linalg.solve(gram + penalty * noise, score)[:, :, 0]
                part[fold] = np.einsum("tle,el->te", self._held[fold[:, None], own], deviations)
        left = np.sum(((errors - parts) * self.sample.cells.T) ** 2, axis=(1, 2))
        best: Floats = parts[np.argmin(left)]
        return best


def _gram(table: Floats) -> Floats:
    gram: Floats = table @ table.transpose(0, 2, 1)
    return gram


def _solve(grams: Floats) -> Floats:
    """Regress the last column on the others, for each of several matrices of products."""
    lengths = np.sqrt(np.maximum(np.einsum("tii->ti", grams)[:, :-1], 0.0))
    lengths[lengths == 0] = 1.0
    unit = grams[:, :-1, :-1] / lengths[:, None] / lengths[:, :, None]
    unit += _RIDGE * np.eye(unit.shape[1])
    scaled = np.linalg.solve(unit, (grams[:, :-1, -1] / lengths)[:, :, None])
    coefficients: Floats = scaled[:, :, 0] / lengths
    return coefficients
