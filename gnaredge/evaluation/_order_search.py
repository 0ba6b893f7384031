"""From the per-period products of the largest model to the criteria of every smaller one.

Nothing here reads the data. An order is a tuple with the deepest stage at each lag.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from gnaredge._estimation.solve import COLLINEAR_BELOW
from gnaredge._estimation.terms import Term
from gnaredge._model.likelihood import information_criteria
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.types import Floats, Ints
from gnaredge.evaluation._subset_regression import GramMatrices, qr_factors

Order: TypeAlias = tuple[int, ...]

EXHAUSTIVE_UP_TO = 400
_BATCH_CELLS = 2**20
_EXACT = 1e-24  # A smaller share of the response left unexplained is rounding.


@dataclass(frozen=True, eq=False)
class Fold:
    """Factors of the periods before an origin and of the one after, which has `count` cells."""

    train: Floats
    test: Floats
    count: int

    @classmethod
    def of(cls, grams: GramMatrices, back: int) -> "Fold":
        """Return the fold that tests on the period `back` from the end, where the last is 1."""
        test = grams.factor(slice(-back, 1 - back or None)) * grams.lengths[-1]
        return cls(grams.factor(slice(-back)), test, int(grams.counts[-back]))


@dataclass(eq=False)
class Search:
    """Scores orders on the common sample of `terms`, and on `folds` if there are any.

    `learnt` and `jacobian` are the transform's parameters and log-Jacobian on that sample.
    `scores` holds the criteria of each order tried, and `unavailable` why others have none.
    """

    terms: Sequence[Term]
    grams: GramMatrices
    folds: Sequence[Fold] = ()
    learnt: int = 0
    jacobian: float = 0.0
    scores: dict[Order, dict[str, float]] = field(default_factory=dict)
    unavailable: dict[Order, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.nobs = int(self.grams.counts.sum())
        self._factor = self.grams.factor()
        self._lags = np.array([term.lag for term in self.terms])
        self._stages = np.array([stage_of(term) for term in self.terms])

    def run(self, ic: str, per_lag: bool) -> None:
        """Score each length with each common stage, then search over stages by lag."""
        lengths, stages = range(1, self._lags.max() + 1), range(self._stages.max() + 1)
        self._score((stage,) * length for length in lengths for stage in stages)
        if not per_lag or not self.scores:
            return
        if sum(len(stages) ** length for length in lengths) <= EXHAUSTIVE_UP_TO:
            self._score(order for n in lengths for order in itertools.product(stages, repeat=n))
            return
        # A move changes one lag's stage, or cuts or extends the order to end at any stage.
        visited: set[Order] = set()
        while (best := self.best(ic)) not in visited:
            visited.add(best)
            self._score(
                [
                    *((*best[:i], s, *best[i + 1 :]) for i in range(len(best)) for s in stages),
                    *((*(best + (0,) * n)[: n - 1], s) for n in lengths for s in stages),
                ]
            )

    def best(self, ic: str) -> Order:
        return self.ranked(ic)[0]

    def ranked(self, ic: str) -> list[Order]:
        """Sort by the criterion, and among equals put the smallest order first."""
        return sorted(self.scores, key=lambda o: (self.scores[o][ic], len(o) + sum(o)))

    def _score(self, orders: Iterable[Order]) -> None:
        new = [
            o for o in dict.fromkeys(orders) if o not in self.scores and o not in self.unavailable
        ]
        # Column l holds the deepest stage at lag l, or -1. Covariates have lag 0, and always stay.
        depths = np.full((len(new), self._lags.max() + 1), -1)
        for row, order in zip(depths, new, strict=True):
            row[: len(order) + 1] = 0, *order
        included = self._stages <= depths[:, self._lags]
        sizes = included.sum(axis=1)
        batch = max(1, _BATCH_CELLS // self._factor.size)
        for size in np.unique(sizes):
            same = np.flatnonzero(sizes == size)
            for first in range(0, len(same), batch):
                rows = same[first : first + batch]
                columns = np.full((len(rows), size + 1), len(self.terms))
                columns[:, :-1] = np.nonzero(included[rows])[1].reshape(-1, size)
                self._score_batch([new[row] for row in rows], columns)

    def _score_batch(self, orders: Sequence[Order], columns: Ints) -> None:
        """Score orders with equally many terms. `columns` ends with the response."""
        size = columns.shape[1] - 1
        if self.nobs <= size:
            reason = f"only {self.nobs:,} observations for {size:,} parameters"
            self.unavailable |= dict.fromkeys(orders, reason)
            return
        pivots = np.abs(np.einsum("nii->ni", qr_factors(_take(self._factor, columns))))
        rss = np.maximum(pivots[:, -1] ** 2, _EXACT) * self.grams.lengths[-1] ** 2
        weak = pivots[:, :-1] < COLLINEAR_BELOW
        squares = np.zeros(len(orders))
        for fold in self.folds:
            train = qr_factors(_take(fold.train, columns))
            weak |= np.abs(np.einsum("nii->ni", train)[:, :-1]) < COLLINEAR_BELOW
            train[weak.any(axis=1)] = np.eye(size + 1)
            coefficients = np.linalg.solve(train[:, :-1, :-1], train[:, :-1, -1:])
            test = _take(fold.test, columns)
            squares += ((test[..., -1:] - test[..., :-1] @ coefficients) ** 2).sum(axis=(1, 2))
        count = sum(fold.count for fold in self.folds)
        for i, (order, collinear) in enumerate(zip(orders, weak.any(axis=1), strict=True)):
            if collinear:
                name = self.terms[columns[i, weak[i].argmax()]].name
                self.unavailable[order] = f"{name} is zero or collinear with other terms"
                continue
            self.scores[order] = information_criteria(
                float(rss[i]), self.nobs, size + self.learnt, self.jacobian
            )
            if count:
                self.scores[order]["forecast"] = float(np.sqrt(squares[i] / count))


def stage_of(term: Term) -> int:
    """Return a neighbour term's stage, and 0 for any other term."""
    return term.series.stage if isinstance(term.series, Neighborhood) else 0


def terms_of(terms: Sequence[Term], order: Order) -> list[Term]:
    """Return the terms that an order keeps, which include every covariate."""
    depths = [0, *order]
    return [term for term in terms if term.lag <= len(order) and stage_of(term) <= depths[term.lag]]


def _take(factor: Floats, columns: Ints) -> Floats:
    return factor.T[columns].transpose(0, 2, 1)
