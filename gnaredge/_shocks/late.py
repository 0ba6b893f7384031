"""Estimates of late cells, period by period, and the errors that they carry into later periods.

A late cell is its forecast from the periods before, plus its error as the known edges predict it.
What is left of that error moves the edge h periods later by ψ[h] times as much.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import stats

from gnaredge._shocks.recent import RecentErrors
from gnaredge._tools.arrays import class_cuts, latest_known, ratio
from gnaredge._tools.types import Bools, Floats, Ints, Sparse

# ``ahead(first, steps)`` takes the `first` periods as observed, and forecasts `steps` more.
Ahead = Callable[[Floats, int], Floats]

_MOST_LAGS, _MOST_RESPONSE = 12, 2.0
_SINGLE_STEPS, _EARLIER_ORIGINS = 2, 3  # A long delay is crossed in a few strides.
_WAKE = 10.0  # An edge that stands still moves only by a jump of this many scales.
_MOST_FALL = 0.05  # Of its forecast, where the data are all positive.
_FOLDS, _ROUNDS, _REPLAYS, _TOTAL_REPLAYS = 4, 2, 12, 36
_CLASS_ERRORS, _MOST_CLASSES, _FEWEST_ERRORS, _ENOUGH_ERRORS = 200, 4, 40, 800
_PRIOR_ERRORS, _PRIOR_DF = 20, 5


@dataclass(frozen=True, eq=False)
class Filling:
    """`values` (edges × periods) with the `estimated` cells filled in.

    `errors` are those of the known cells and `scale` is that of all. The first period is number
    `first` of `recent`. `response` holds ψ, as edges × lags.
    """

    values: Floats
    estimated: Bools
    errors: Floats
    scale: Floats
    response: Floats
    recent: RecentErrors
    first: int

    def then(self, later: "Filling") -> "Filling":
        """Return this filling followed by the next, whose periods its ψ must reach."""
        names = "values", "estimated", "errors", "scale"
        parts = (np.hstack([getattr(self, name), getattr(later, name)]) for name in names)
        values, estimated, errors, scale = parts
        first = later.first - self.values.shape[1]
        return Filling(values, estimated, errors, scale, self.response, later.recent, first)


def fill(
    values: Floats,
    wanted: Bools,
    ahead: Ahead,
    recent: RecentErrors,
    first: int,
    still: Bools,
    least: float,
    later: int | None,
) -> Filling:
    """Estimate the `wanted` cells of `values`, where there is a forecast.

    `still` marks dormant edges, and `least` is the least value so far. Intervals need ψ for `later`
    more periods than `values` has; None asks for no intervals.
    """
    values, known, count = values.copy(), ~np.isnan(values), values.shape[1]
    columns = np.clip(first + np.arange(count), 0, recent.errors.shape[1])
    scale, still = recent.scale[:, columns], still | (recent.change[:, columns[-1]] == 0)
    errors, shifts = np.full(values.shape, np.nan), np.zeros(values.shape)
    gaps, reported = _gaps(known), np.asarray(known.any(axis=0))
    silent = _gaps(reported[None])[0]
    for start, stop in strides(reported):
        part = slice(start, stop)
        forecasts = ahead(values[:, :start], stop - start)
        # An error spans all the periods since its edge's last news.
        ages = np.where(known[:, part], gaps[:, part], silent[part])
        ages += (known[:, part] & (ages == np.arange(start, stop))) * recent.gaps[:, columns[:1]]
        scales = scale[:, part] * np.sqrt(1 + np.maximum(ages, np.arange(stop - start)))
        misses = values[:, part] - forecasts
        without = recent.without(first + np.arange(start, stop))
        model = recent.model_for(forecasts[:, -1], columns[stop - 1])
        predicted = model.predict(misses, scales, without)
        predicted *= ~still[:, None] | (np.abs(predicted) > _WAKE * scales)
        estimates = _floored(forecasts + predicted, forecasts, least)
        values[:, part] = np.where(wanted[:, part], estimates, values[:, part])
        errors[:, part] = ratio(misses * scale[:, part], scales)
        shifts[:, part] = np.nan_to_num(values[:, part] - forecasts)
    estimated = wanted & ~np.isnan(values)
    ages = np.where(known, gaps, silent) * (shifts != 0)
    lags = int(ages.max()) if later is None else count + later - 1
    response = _response(values[:, :1], scale[:, :1] * ~still[:, None], ahead, lags)
    smoothed = values + _backwards(shifts, ages, response)
    values = np.where(estimated, _floored(smoothed, values, least), values)
    return Filling(values, estimated, errors, scale * ~still[:, None], response, recent, first)


def strides(reported: Bools) -> list[tuple[int, int]]:
    """Split the late periods into stretches (start, stop), each forecast from its own origin.

    A stretch ends after a `reported` period: each of the last two, and up to three earlier ones.
    """
    cuts = np.flatnonzero(reported[:-1]) + 1
    early = cuts[:-_SINGLE_STEPS][::-1]
    early = early[:: max(-(-len(early) // _EARLIER_ORIGINS), 1)]
    bounds = sorted({0, *early.tolist(), *cuts[-_SINGLE_STEPS:].tolist(), len(reported)})
    return list(pairwise(bounds))


def _gaps(known: Bools) -> Ints:
    """Count the unknown periods just before each one."""
    since = np.arange(known.shape[1]) - latest_known(known)
    return np.pad(since[:, :-1], ((0, 0), (1, 0)))


def _floored(values: Floats, before: Floats, least: float) -> Floats:
    """Stop at zero if the data's `least` value is zero, and above zero if it is positive."""
    if least < 0:
        return values
    return np.maximum(values, _MOST_FALL * np.maximum(before, least) if least else 0.0)


def _response(first: Floats, scale: Floats, ahead: Ahead, lags: int) -> Floats:
    """Return each edge's impulse response ψ, as edges × (lags + 1).

    It is the change in the forecast when the first period rises by `scale`, over that scale. Past
    `_MOST_LAGS`, the last value is repeated.
    """
    response = np.ones((len(first), 1))
    if lags:
        steps = min(lags, _MOST_LAGS - 1)
        moves = np.nan_to_num(ratio(ahead(first + scale, steps) - ahead(first, steps), scale))
        response = np.hstack([response, moves.clip(-_MOST_RESPONSE, _MOST_RESPONSE)])
    return np.pad(response, ((0, 0), (0, lags + 1 - response.shape[1])), mode="edge")


def _backwards(shifts: Floats, ages: Ints, response: Floats) -> Floats:
    """Smooth backwards: return the revisions of the `ages` unreported periods before each shift.

    A shift is a value less its forecast. It is split into the smallest shocks that give it by ψ.
    """
    out = np.zeros(shifts.shape)
    for period, age in enumerate(ages.T):
        for length in np.unique(age[age > 0]):
            rows = np.flatnonzero(age == length)
            psi = response[rows, : length + 1]
            shocks = psi[:, ::-1] * (shifts[rows, period] / np.sum(psi**2, axis=1))[:, None]
            for lag in range(length):
                moved = psi[:, lag, None] * shocks[:, : length - lag]
                out[rows, period - length + lag : period] += moved
    return out


@dataclass(frozen=True, eq=False)
class CarriedErrors:
    """The errors of a `filling`'s estimates, in its periods and in those that its ψ reaches."""

    filling: Filling

    def offsets(self, probability: float | None) -> Floats:
        """Return the size of each edge's error at a quantile, or else its standard deviation."""
        classes, samples = self._samples
        sizes = np.array([_statistic(sample, probability) for sample in samples])[classes]
        squares = np.zeros(self.filling.response.shape)
        for period, column in enumerate(sizes[self._late].T):
            squares[self._late] += (self._loadings(period) * column[:, None]) ** 2
        return np.sqrt(squares)

    def sums(self, matrix: Sparse, groups: Floats) -> tuple[Floats, float]:
        """Return the standard deviations of `Errors.sums`, and their degrees of freedom.

        `groups` covers the last periods. The errors are those of past periods in which the same
        edges are taken to be late.
        """
        matrix, variances = matrix[:, self._late], np.zeros((matrix.shape[0], len(groups)))
        groups = np.pad(groups, ((0, 0), (self.filling.response.shape[1] - groups.shape[1], 0)))
        df = float(_PRIOR_DF)
        for period, reported in enumerate(self._reported):
            draws, weights = self._replay if reported else self._unaided
            draws, weights = draws[self._late], ratio(weights, weights.sum())
            present, draws = ~np.isnan(draws) @ weights, np.nan_to_num(draws)
            # With gaps, products of two edges are thinned more than an edge's own squares.
            draws = ratio(draws, present[:, None])
            own = (present == 0) - (1 - present) * (draws**2 @ weights)
            loadings = self._loadings(period) @ groups.T
            for group in np.flatnonzero(loadings.any(axis=0)):
                column = loadings[:, group]
                whole = (matrix @ (column[:, None] * draws)) ** 2 @ weights
                variances[:, group] += np.maximum(whole + matrix @ (column**2 * own), 0.0)
            df = max(df, float(ratio(1.0, weights @ weights)) / 2)
        return np.sqrt(variances), df

    @cached_property
    def _late(self) -> Ints:
        return np.flatnonzero(self.filling.estimated.any(axis=1))

    @cached_property
    def _reported(self) -> Bools:
        return np.asarray(~np.isnan(self.filling.errors).all(axis=0))

    @cached_property
    def _last(self) -> int:
        """The last period with news. How well its edges predict each other holds for all."""
        return int(np.flatnonzero(self._reported).max(initial=0))

    @cached_property
    def _known(self) -> Bools:
        return np.asarray(~np.isnan(self.filling.errors[:, self._last]))

    @cached_property
    def _replay(self) -> tuple[Floats, Floats]:
        return self.filling.recent.replay(self._known, _TOTAL_REPLAYS)

    @cached_property
    def _unaided(self) -> tuple[Floats, Floats]:
        """The past errors and their weights, for a period in which no edge has reported."""
        return self.filling.recent.replay(np.zeros(len(self._known), bool), _TOTAL_REPLAYS)

    def _loadings(self, period: int) -> Floats:
        """Return how a period's standardised error moves each late edge, until it is known."""
        filling, late = self.filling, self._late
        lasting = np.logical_and.accumulate(filling.estimated[late, period:], axis=1)
        width = filling.response.shape[1] - period
        lasting = np.pad(lasting, ((0, 0), (0, width - lasting.shape[1])), mode="edge")
        sigma = filling.scale[late, period] * filling.recent.model.size[late]
        loadings = sigma[:, None] * filling.response[late, :width] * lasting
        return np.pad(loadings, ((0, 0), (period, 0)))

    @cached_property
    def _samples(self) -> tuple[Ints, list[Floats]]:
        """Each cell's class, and the standardised errors of each class.

        A class is a range of noisiness, with or without news, and with or without the reverse edge.
        The known edges are hidden in turn as the late ones are, so a wild period widens intervals.
        """
        filling, recent, known = self.filling, self.filling.recent, self._known
        network, back, scale = recent.network, recent.model.reverse, filling.scale[:, self._last]
        late = filling.estimated[:, self._last]
        groups = np.arange(len(network))
        for end in network.target, network.source:
            if 2 * np.isin(end[late], end[known]).sum() < late.sum():  # Whole nodes report.
                groups = end
        folds, sigma = recent.folds(_FOLDS, groups), scale * recent.model.size
        errors, period = filling.errors[:, self._last], filling.first + self._last
        counts = np.bincount(folds[known & (sigma > 0)], minlength=_FOLDS)
        folds[folds > max(int(np.searchsorted(counts.cumsum(), _ENOUGH_ERRORS)), 1)] = -1
        left = recent.held_out(errors, recent.scale[:, recent.n_learnt], period, folds, _ROUNDS)
        left = (left / np.where(sigma > 0, sigma, np.nan))[:, None]
        helped = (known[back] & (folds != folds[back]))[:, None]
        if np.count_nonzero(~np.isnan(left)) < _CLASS_ERRORS:
            past = np.where(known[:, None], np.nan, recent.replay(known, _REPLAYS)[0])
            left = np.hstack([left, past])
            helped = np.hstack([helped, np.broadcast_to(known[back, None], past.shape)])
        usable = ~np.isnan(left)
        count = int(np.clip(usable.any(axis=1).sum() // _CLASS_ERRORS, 1, _MOST_CLASSES))
        cuts = class_cuts(recent.noisiness[usable.any(axis=1)], count)
        noisy, samples = np.searchsorted(cuts, recent.noisiness)[:, None], []
        for group in range(count):
            alike = usable & (noisy == group)
            for aided in False, True:
                chosen = alike & (helped == aided)
                samples.append(left[chosen if chosen.sum() >= _FEWEST_ERRORS else alike])
            unaided = self._unaided[0][(noisy[:, 0] == group) & (not self._reported.all())]
            samples.append(unaided[~np.isnan(unaided)])
        aided = ~np.isnan(filling.errors[back]) & (back != np.arange(len(back)))[:, None]
        return 3 * noisy + np.where(self._reported, aided, 2), samples


def _statistic(errors: Floats, probability: float | None) -> float:
    """Return a quantile's distance from 0, blended with Student's t, or the root mean square."""
    sizes = np.abs(errors)
    sizes = np.minimum(sizes, 10 * np.quantile(sizes, 0.9)) if len(sizes) else sizes
    deviation = np.sqrt((sizes @ sizes + 1) / (len(sizes) + 1))
    if probability is None:
        return float(deviation)
    seen = np.quantile(errors, probability, method="weibull") if len(errors) else 0.0
    prior = deviation * stats.t.ppf(probability, _PRIOR_DF) * np.sqrt(1 - 2 / _PRIOR_DF)
    trust = len(errors) / (len(errors) + _PRIOR_ERRORS)
    return float(max(np.sign(probability - 0.5) * (trust * seen + (1 - trust) * prior), 0.0))
