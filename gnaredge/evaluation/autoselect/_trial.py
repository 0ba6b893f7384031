"""Every candidate of one transform, validated from one set of per-period cross-products.

The validation periods are split into folds, and each is predicted with coefficients from all the
other periods. Rolling origins would leave a short panel too few periods for its seasonal lags.
"""

from collections.abc import Callable

import numpy as np

from gnaredge._design.specification import Specification
from gnaredge._operators.sums import slices
from gnaredge._tools.types import Floats, Ints
from gnaredge.evaluation.autoselect._menu import Menu, neighbor_lags
from gnaredge.evaluation.autoselect._regression import Regression
from gnaredge.evaluation.autoselect._sample import Sample

_MOST_FOLDS = 20
_BLOCK_CELLS = 2**17
_RIDGE = 1e-9  # Relative to the diagonal. It keeps a collinear candidate from stopping the search.
_HUBER_BOUND = 1.345 / 0.6745  # In median absolute residuals.
_HUBER_STEPS = 3
_PENALTIES = (5.0, 25.0, 125.0)  # In periods' worth of evidence for the common α.
_EDGE_FOLDS = 3
_ALL = slice(None)


class Trial:
    """The validation of the candidates that a menu allows."""

    def __init__(self, sample: Sample, menu: Menu) -> None:
        self.sample, self.menu = sample, menu
        self._regression = regression = Regression(sample, menu)
        self._length = length = sample.cells.shape[1]
        folds = np.array_split(np.arange(length), min(_MOST_FOLDS, length))
        self._starts = np.array([fold[0] for fold in folds])
        self._onward, self._folds = self._sums(
            self._products(regression.rows, regression.n_periods)
        )
        self._held = np.add.reduceat(self._products(regression.held_out, length), self._starts)

    def allows(self, candidate: Specification) -> bool:
        """Tell whether there are periods and observations enough to estimate a candidate."""
        regression, reach = self._regression, candidate.lags[-1]
        calendar = (candidate.trend == "c") + bool(candidate.workdays) + (candidate.period or 0)
        common = calendar + len(neighbor_lags(candidate))
        return (
            reach <= regression.first
            and all(("own", lag) in regression.positions for lag in candidate.lags)
            and regression.n_periods - reach >= 2 * max(common, 1, *neighbor_lags(candidate))
            and regression.usable[reach:].sum() >= 4 * (common + len(candidate.lags))
        )

    def losses(self, candidate: Specification) -> Floats:
        """Return each fold's sum of squared errors on the transformed scale."""
        columns, coefficients = self._regression.columns(candidate), self._coefficients(candidate)
        weights = np.column_stack([coefficients, -np.ones(len(coefficients))])
        held = self._held[:, columns[:, None], columns]
        losses: Floats = (weights[:, None] @ held @ weights[:, :, None]).ravel()
        return losses

    def errors(self, candidate: Specification) -> Floats:
        """Return the scaled errors in the input's units as (edges, periods), 0 where not scored."""
        regression, sample = self._regression, self.sample
        held = regression.held_out(regression.columns(candidate), _ALL)
        sizes = np.diff(self._starts, append=self._length)
        coefficients = np.repeat(self._coefficients(candidate), sizes, axis=0)
        predicted = (coefficients[:, None] @ held[:, :-1])[:, 0]
        if candidate.alpha == "shrunk":
            predicted += self._edge_part(candidate, coefficients[-1], held, held[:, -1] - predicted)
        with np.errstate(over="ignore", invalid="ignore"):
            errors = (
                regression.levels(predicted) - sample.values[:, sample.first :]
            ) / sample.scale
        return np.where(sample.cells, errors, 0.0)

    def _products(self, rows: Callable[[Ints, slice], Floats], n_periods: int) -> Floats:
        columns = np.arange(len(self._regression.positions))
        size = max(_BLOCK_CELLS // (len(columns) * len(self.sample.scored)), 1)
        return np.concatenate([_gram(rows(columns, block)) for block in slices(n_periods, size)])

    def _sums(self, grams: Floats) -> tuple[Floats, Floats]:
        """Return the products from each period to the last, and those of each fold."""
        folds = np.add.reduceat(grams[-self._length :], self._starts)
        return grams[::-1].cumsum(axis=0)[::-1], folds

    def _coefficients(self, candidate: Specification) -> Floats:
        """Return the coefficients for each fold, estimated without it."""
        columns, reach = self._regression.columns(candidate), candidate.lags[-1]
        total = self._onward[reach, columns[:, None], columns]
        if candidate.loss == "squared":
            return _solve(total - self._folds[:, columns[:, None], columns])
        rows = self._regression.rows(columns, slice(reach, None))
        for _ in range(_HUBER_STEPS):
            sizes = np.abs(np.append(_solve(total[None])[0], -1.0) @ rows)
            bound = _HUBER_BOUND * np.median(sizes[self._regression.usable[reach:]]) or 1.0
            weighted = rows * np.sqrt(bound / np.maximum(sizes, bound))[:, None]
            onward, folds = self._sums(_gram(weighted))
            total = onward[0]
        return _solve(total - folds)

    def _edge_part(
        self, candidate: Specification, coefficients: Floats, held: Floats, errors: Floats
    ) -> Floats:
        """Return what a ridge regression of each edge's past residuals on its own lags adds."""
        regression, order, reach = self._regression, len(candidate.lags), candidate.lags[-1]
        rows = regression.rows(regression.columns(candidate), slice(reach, None))
        residuals = (rows[:, -1] - coefficients @ rows[:, :-1]).T[:, :, None]
        lags = np.ascontiguousarray(rows[:, :order].transpose(2, 1, 0))
        noise = np.mean(residuals**2, axis=1, keepdims=True)
        noise = (noise + _RIDGE * np.mean(lags**2) + 1e-100) * np.eye(order)
        parts = np.zeros((len(_PENALTIES), *errors.shape))
        for fold in np.array_split(np.arange(self._length), min(_EDGE_FOLDS, self._length)):
            past = lags[:, :, : regression.first - reach + fold[0]]
            gram, score = _gram(past), past @ residuals[:, : past.shape[2]]
            for part, penalty in zip(parts, _PENALTIES, strict=True):
                deviations = np.linalg.solve(gram + penalty * noise, score)[:, :, 0]
                part[fold] = np.einsum("tle,el->te", held[fold, :order], deviations)
        best: Floats = parts[np.argmin(np.sum((errors - parts) ** 2, axis=(1, 2)))]
        return best


def _gram(rows: Floats) -> Floats:
    gram: Floats = rows @ rows.transpose(0, 2, 1)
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
