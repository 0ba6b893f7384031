"""The regressors of the direct model at any origins, from the periods up to each.

Arrays here are (periods, series), since most steps pick whole periods.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from gnaredge._data.timeline import Timeline
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.forecast._ended import dormant_edges

_MEANS = (2, 8, 64)  # Half-lives in periods, as are the next two.
_RECENT, _SCALE = 6, 12
_CYCLES, _CYCLE_DISCOUNT = 20, 0.98
_MEDIAN, _SEASONAL_MEDIAN = 5, 7
_MOST_BORROWED = 4.0  # Scales by which a term that is not the edge's own may move it.
_MOST_GROWTH = 5.0  # Times the largest value that the edge has had.


@dataclass(frozen=True, eq=False)
class Cycles:
    """The earlier periods in the target's place of the season, latest first, as (cycles, origins).

    `level` averages them. Those with a period one horizon before have `weights`, which add up to 1:
    `mean` applies these to them, and `base` to the periods before.
    """

    rows: Ints
    weights: Floats
    level: Sparse
    mean: Sparse
    base: Sparse


@dataclass(frozen=True, eq=False)
class Origins:
    """The last known periods `at`, among `n_periods`, and the filters that all series share.

    For each season, `places` gives each period's place in it. Like `workdays`, it goes on past the
    sample. `observed` is `at`, less any periods that are forecasts. `holidays` marks the periods
    whose values only stand in.
    """

    at: Ints
    observed: Ints
    n_periods: int
    timeline: Timeline
    places: Mapping[int, Ints]
    workdays: Floats | None
    holidays: Bools | None
    _discounts: dict[float, Floats] = field(default_factory=dict)
    _cycles: dict[tuple[int, int], Cycles] = field(default_factory=dict)

    @cached_property
    def previous(self) -> dict[int, Ints]:
        """For each season, the last earlier period in the same place, or -1."""
        return {season: _previous(places) for season, places in self.places.items()}

    def discounts(self, half_life: float) -> Floats:
        if half_life not in self._discounts:
            age = self.at[:, None] - np.arange(self.n_periods)
            counted = (age >= 0) & (age < 500 * half_life)  # Smaller numbers slow the processor.
            self._discounts[half_life] = np.where(counted, np.exp2(-np.abs(age) / half_life), 0.0)
        return self._discounts[half_life]

    def cycles(self, season: int, step: int) -> Cycles:
        if (season, step) not in self._cycles:
            previous, row = np.append(self.previous[season], -1), self.at + step
            while (row > self.at).any():
                row = np.where(row > self.at, previous[row], row)
            rows = np.array([row, *(row := previous[row] for _ in range(_CYCLES - 1))])
            discounts, shape = _CYCLE_DISCOUNT ** np.arange(_CYCLES), (len(self.at), self.n_periods)
            filters = []
            for first, back in (0, 0), (step, 0), (step, step):
                weights = (rows >= first) * discounts[:, None]
                weights = ratio(weights, weights.sum(axis=0))
                used = np.nonzero(weights)
                filters.append(
                    sparse.csr_array((weights[used], (used[1], rows[used] - back)), shape)
                )
            self._cycles[season, step] = Cycles(rows, weights, *filters)
        return self._cycles[season, step]


class Features:
    """The state of some series at `origins`, as (origins, series), in the input's units.

    `neighbors` holds, by role, the sum of each series' neighbours and of their absolute values.
    """

    def __init__(
        self, values: Floats, origins: Origins, neighbors: Mapping[str, tuple[Floats, Floats]]
    ) -> None:
        self.values, self.origins, self._neighbors = values, origins, neighbors
        self.seen = ~np.isnan(values)
        self.filled = carried_forward(values, self.seen)
        self.last = self.filled[origins.at]
        self.level = self._mean(np.abs(self.filled), _RECENT, self.seen)
        self._changes = np.diff(self.filled, axis=0, prepend=self.filled[:1])
        self.changed = self.seen & (np.arange(len(values))[:, None] > self.seen.argmax(axis=0))
        self.scale = self._mean(np.abs(self._changes), _SCALE, self.changed)
        self.noisiness = ratio(self.scale, self.level + self.scale)

    @cached_property
    def n_changes(self) -> Ints:
        return np.asarray(self.changed.cumsum(axis=0)[self.origins.at])

    @cached_property
    def quick_scale(self) -> Floats:
        """A scale that follows the last few changes more closely, as intervals must."""
        return 0.25 * self.scale + 0.75 * self._mean(np.abs(self._changes), 3, self.changed)

    @cached_property
    def one_sign(self) -> Bools:
        """Where a series has not changed its sign so far."""
        sides = self.filled > 0, self.filled < 0
        above, below = (self.origins.discounts(np.inf) @ side for side in sides)
        return np.asarray(above * below == 0)

    @cached_property
    def has_scale(self) -> Bools:
        """Where the scale rests on two changes or more, and on more than rounding."""
        return (self.n_changes >= 2) & (self.scale > 1e-12 * self.level)

    @cached_property
    def ceiling(self) -> Floats:
        """The largest size that a forecast may have."""
        largest = np.maximum.accumulate(np.abs(self.filled), axis=0)
        return np.asarray(_MOST_GROWTH * largest[self.origins.observed])

    @cached_property
    def dormant(self) -> Bools:
        pasts = (self.values[: period + 1].T for period in self.origins.observed)
        return np.array([dormant_edges(past, self.origins.timeline) for past in pasts])

    def actual(self, step: int) -> Floats:
        """Return the values `step` periods after each origin, NaN if they or it are unknown."""
        target = self.origins.at + step
        known = self.seen[self.origins.at] & (target < len(self.values))[:, None]
        if self.origins.holidays is not None:
            known &= ~self.origins.holidays[target, None]
        return np.where(known, self.values[np.minimum(target, len(self.values) - 1)], np.nan)

    def predict(self, step: int, coefficients: Floats) -> Floats:
        """Apply each origin's coefficients, (origins, 2, terms): plain, and times noisiness."""
        terms = np.stack([term for _, term in self.named(step)], axis=1)
        plain, noisy = (coefficients @ terms).swapaxes(0, 1)
        forecasts = self.last + (self.scale > 0) * (plain + self.contrast * noisy)
        return np.asarray(np.clip(forecasts, -self.ceiling, self.ceiling))

    @cached_property
    def contrast(self) -> Floats:
        """The noisiness less that of a middling edge, whose level is three times its scale."""
        return self.noisiness - 0.25

    def named(self, step: int) -> Iterator[tuple[str, Floats]]:
        """Yield the regressors of the change over the next `step` periods."""
        yield from self._fixed.items()
        x, at, workdays = self.filled, self.origins.at, self.origins.workdays
        for season in self.origins.previous:
            cycles, name = self.origins.cycles(season, step), f"season{season}"
            rows, used = np.maximum(cycles.rows, 0), cycles.weights[:, :, None] > 0
            values = cycles.mean @ x
            change = values - cycles.base @ x
            starts = np.maximum(rows - step, 0)
            changes = []
            for k in range(_SEASONAL_MEDIAN):
                # Absent cycles cancel in pairs, and the mean stands in for an odd one.
                paired = ~used[k - 1 + k % 2] & (k > 0)
                absent = np.where(paired, (-1) ** k * np.inf, change)
                changes.append(np.where(used[k], x[rows[k]] - x[starts[k]], absent))
            passed = cycles.rows[0, :, None] >= 0
            yield f"{name}.last", passed * (x[rows[0]] - self.last)
            yield f"{name}.mean", passed * (cycles.level @ x - self.last)
            yield f"{name}.change", change
            yield f"{name}.median", _median(changes)
            yield f"{name}.last_rise", used[0] * (x[rows[0]] - self._smooth[starts[0]])
            yield f"{name}.rise", values - cycles.base @ self._smooth
            for role, (sums, _) in self._neighbors.items():
                theirs = cycles.mean @ sums - cycles.base @ sums
                yield f"{role}.{name}", self._borrowed(theirs * self._shares[role])
        if workdays is not None:
            growth = (workdays[at + step] - workdays[at]) / workdays[at]
            yield "workdays", self._borrowed(growth[:, None] * self.last)

    @cached_property
    def _fixed(self) -> dict[str, Floats]:
        x, at = self.filled, self.origins.at
        lagged = [x[np.maximum(at - lag, 0)] - self.last for lag in range(_MEDIAN)]
        terms = {"own.L1": lagged[1], "own.L2": lagged[2], "own.median": _median(lagged)}
        for half_life in _MEANS:
            terms[f"own.mean{half_life}"] = self._mean(x, half_life, self.seen) - self.last
        terms["own.reversion"] = self._reversion() * terms[f"own.mean{_MEANS[-1]}"]
        terms["own.trend"] = self._mean(self._changes, _RECENT, self.changed)
        # Growth in proportion to the level means nothing for a series that has changed its sign.
        terms["own.level"] = self.last * self.noisiness * self.one_sign
        for role, (sums, _) in self._neighbors.items():
            pasts = {"L1": sums[np.maximum(at - 1, 0)], "mean4": self._mean(sums, 4)}
            for name, past in pasts.items():
                terms[f"{role}.{name}"] = self._borrowed((past - sums[at]) * self._shares[role])
        return terms

    def _reversion(self) -> Floats:
        """Return one less each series' own autocorrelation: half the von Neumann ratio."""
        shifted, long = self.filled - self.filled[0], _MEANS[-1]
        mean, square = (self._mean(power, long, self.seen) for power in (shifted, shifted**2))
        changes = self._mean(self._changes**2, long, self.changed)
        return np.minimum(ratio(changes / 2, square - mean**2), 2.0)

    @cached_property
    def _shares(self) -> dict[str, Floats]:
        """What turns a change in the neighbours' sum into one of the edge's size."""
        return {
            role: ratio(self.level, self._mean(sizes, _RECENT) + 0.05 * self.level)
            for role, (_, sizes) in self._neighbors.items()
        }

    @cached_property
    def _smooth(self) -> Floats:
        """The exponential mean with the shortest half-life, in every period."""
        smooth, keep = self.filled.copy(), 0.5 ** (1 / _MEANS[0])
        for period in range(1, len(smooth)):
            smooth[period] += keep * (smooth[period - 1] - smooth[period])
        return smooth

    def _borrowed(self, term: Floats) -> Floats:
        most = _MOST_BORROWED * self.scale
        return np.minimum(np.maximum(term, -most), most)

    def _mean(self, values: Floats, half_life: float, counted: Bools | None = None) -> Floats:
        discounts = self.origins.discounts(half_life)
        if counted is None or counted.all():
            return ratio(discounts @ values, discounts.sum(axis=1, keepdims=True))
        weights = counted.astype(np.float64)
        return ratio(discounts @ (values * weights), discounts @ weights)


def carried_forward(values: Floats, seen: Bools) -> Floats:
    """Fill each gap with the last value before it, or else the first of all, or else zero."""
    if seen.all():
        return values
    rows = np.maximum.accumulate(seen * np.arange(len(values))[:, None], axis=0)
    filled = np.take_along_axis(values, np.maximum(rows, seen.argmax(axis=0)), axis=0)
    return np.asarray(np.where(seen.any(axis=0), filled, 0.0))


def _previous(places: Ints) -> Ints:
    order, previous = np.argsort(places, kind="stable"), np.full(len(places), -1)
    previous[order[1:]] = np.where(np.diff(places[order]) == 0, order[:-1], -1)
    return previous


def _median(values: list[Floats]) -> Floats:
    """Sort an odd number of arrays just far enough, which is many times faster than `np.median`."""
    values = list(values)
    for top in range(len(values) - 1, len(values) // 2 - 1, -1):
        for i in range(top):
            low, high = values[i : i + 2]
            values[i : i + 2] = np.minimum(low, high), np.maximum(low, high)
    return values[len(values) // 2]
