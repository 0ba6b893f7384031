"""Sums over quarters, years or other long periods, of which the first may have begun."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import Timeline
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import DataError, SpecificationError
from gnaredge.forecast._sums import Errors, Marginals, Sums

_STARTS = {"M": "MS", "Q": "QS", "Y": "YS"}  # pandas no longer takes these letters for dates.
_CARRIED = 0.5  # The correlation of late cells' errors with those of the periods after them.


def whole_groups(timeline: Timeline, rule: object) -> tuple[pd.Index, Ints, Ints]:
    """Return the labels, starts and stops of the groups of `rule` that the timeline fills."""
    if (step := timeline.offset) is None:
        raise DataError(
            "The periods are plain numbers, so they have no quarters or years. Index the data by "
            "dates or periods."
        )
    dates = timeline.dates(timeline.continued(1))
    before = dates[:1] - step
    if isinstance(dates, pd.PeriodIndex):
        dates, before = dates.to_timestamp(), before.to_timestamp()
    try:
        rule = _STARTS.get(rule, rule) if isinstance(rule, str) else rule
        sizes = pd.Series(0, dates).resample(rule).size()
        first_is_whole = len(pd.Series(0, before.append(dates[:1])).resample(rule).size()) > 1
    except (TypeError, ValueError):
        raise SpecificationError(
            f"rule must be a pandas frequency, such as 'QS' or 'YS'; got {rule!r}."
        ) from None
    if not sizes.all():
        raise SpecificationError(
            f"Periods of {rule!r} are shorter than the data's, which cannot be split. Name a "
            "longer one, such as 'QS' or 'YS'."
        )
    # A rule such as "7D" counts from the first date, and would count from an earlier one too.
    first_is_whole |= sizes.index[0] == dates[0] and sizes.iloc[:2].nunique() == 1
    # The last group holds the period after the end, so it is never whole.
    whole, stops = slice(int(not first_is_whole), -1), sizes.to_numpy().cumsum()
    return sizes.index[whole], (stops - sizes.to_numpy())[whole], stops[whole]


def no_whole_group(index: pd.Index, rule: object) -> DataError:
    first, last = (period_text(index[i]) for i in (0, -1))
    return DataError(
        f"The predictions run from {first} to {last}, and complete no period of {rule!r}. "
        "Forecast up to the end of one."
    )


@dataclass(frozen=True, eq=False)
class Resampled:
    """The `Errors` of sums of `parts` over groups of `periods`, with earlier values added.

    `observed` is each series' sum before the predictions, as series × groups, and NaN if it has
    none. That includes estimates of late cells, whose errors are those of `late` in `late_periods`.
    """

    parts: Errors
    periods: Floats
    observed: Floats
    late: Errors | None = None
    late_periods: Floats | None = None

    @cached_property
    def mean(self) -> Floats:
        unknown = np.isnan(self.parts.mean)
        sums = np.where(unknown, 0.0, self.parts.mean) @ self.periods.T
        empty: Bools = (~unknown @ self.periods.T == 0) & np.isnan(self.observed)
        return np.where(empty, np.nan, sums + np.nan_to_num(self.observed))

    def se(self) -> Floats:
        return self._each.se()

    def bound(self, probability: float) -> Floats:
        return self._each.bound(probability)

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        assert periods is None
        present = ~np.isnan(self.mean)
        mean = np.where(matrix @ present > 0, matrix @ np.where(present, self.mean, 0.0), np.nan)
        late = None if self.late is None else Sums.of(self.late, matrix, self.late_periods)
        return _Joined(mean, Sums.of(self.parts, matrix, self.periods), late)

    @cached_property
    def _each(self) -> Marginals:
        return self.sums(sparse.eye_array(len(self.mean), format="csr"))


@dataclass(frozen=True, eq=False)
class _Joined:
    """Sums with the errors of their `predicted` part and, in the first group, of `late` cells."""

    mean: Floats
    predicted: Marginals
    late: Marginals | None

    def se(self) -> Floats:
        return 0 * self.mean + self._combined(lambda errors: errors.se())

    def bound(self, probability: float) -> Floats:
        return self.mean + self._combined(lambda errors: errors.bound(probability) - errors.mean)

    def _combined(self, offset: Callable[[Marginals], Floats]) -> Floats:
        offsets = np.nan_to_num(offset(self.predicted))
        if self.late is not None:
            a, b = offsets[:, :1], np.nan_to_num(offset(self.late))
            offsets[:, :1] = np.sign(a + b) * np.sqrt(a**2 + b**2 + 2 * _CARRIED * a * b)
        return offsets
