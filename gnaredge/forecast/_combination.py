"""The weighted average of several models' predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gnaredge._operators.sums import Sparse
from gnaredge._tools.types import Floats
from gnaredge.forecast.prediction import Errors, Prediction


@dataclass(frozen=True, eq=False)
class _Average:
    """A weighted average of several sets of errors, bound by bound."""

    members: tuple[Errors, ...]
    weights: Floats

    @property
    def mean(self) -> Floats:
        return self._blend(lambda member: member.mean)

    def se(self) -> Floats:
        return self._blend(lambda member: member.se())

    def bound(self, probability: float) -> Floats:
        return self._blend(lambda member: member.bound(probability))

    def _blend(self, part: Callable[[Errors], Floats]) -> Floats:
        parts = (w * part(member) for w, member in zip(self.weights, self.members, strict=True))
        return sum(parts, np.zeros(1))


@dataclass(frozen=True, eq=False)
class _AverageTotals:
    members: tuple[Callable[[Sparse], Errors], ...]
    weights: Floats

    def __call__(self, matrix: Sparse) -> Errors:
        return _Average(tuple(member(matrix) for member in self.members), self.weights)


def average(members: Sequence[Prediction], weights: Sequence[float] | None = None) -> Prediction:
    """Average the means, errors and bounds of predictions of the same edges and periods."""
    shares = np.ones(len(members)) if weights is None else np.array(weights, dtype=np.float64)
    shares /= shares.sum()
    first = members[0]
    return Prediction(
        _Average(tuple(member._errors for member in members), shares),
        first._index,
        first._edges,
        _AverageTotals(tuple(m._totals for m in members if m._totals is not None), shares),
        first._history,
    )
