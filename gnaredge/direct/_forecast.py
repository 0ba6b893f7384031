"""The direct model's forecasts, and intervals from the errors that it made on the way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from gnaredge._model.forecast_origin import trailing_gaps
from gnaredge._tools.arrays import ratio
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.direct._data import DirectData
from gnaredge.direct._terms import Terms

_MOST_CLASSES, _CLASS_SERIES = 5, 12
_MEMORY = 0.3  # The half-life of the errors' weights, as a part of that of the coefficients.
_MOST_ERRORS = 20_000_000  # For totals, which read every edge.


@dataclass(frozen=True, eq=False)
class DirectFit:
    """`path` holds the coefficients known at the last origins: (horizon, origins, 2, terms).

    `alone` is the same without the neighbours. `nobs` counts each horizon's observations.
    """

    data: DirectData
    path: Floats
    alone: Floats
    std_errors: Floats
    nobs: Ints

    def past(self, terms: Terms, step: int, alone: bool = False, wake: bool = False) -> Floats:
        """Return the `step`-period forecasts from the last origins, as (origins, edges).

        Those that are delivered and those that are scored both come from here. A dormant edge
        stays at zero, unless `wake`.
        """
        path = (self.alone if alone else self.path)[step - 1, -len(terms.last) :]
        return np.where(
            terms.dormant & (not wake), 0.0, self.data.floored(terms.predict(step, path))
        )

    def forecast(self, steps: int, wake: bool) -> Floats:
        """Return (edges, steps). Past the horizon, the forecasts so far are taken as data."""
        data = self.data
        out = np.empty((len(data.values), steps))
        for done in range(0, steps, data.horizon):
            longer = np.hstack([data.values, out[:, :done]]) if done else None
            for part, terms in data.blocks(data.origins(1, done), longer):
                for step in range(1, min(data.horizon, steps - done) + 1):
                    out[part, done + step - 1] = self.past(terms, step, wake=wake)[0]
        return out

    @cached_property
    def recent(self) -> Terms:
        """The sampled edges at the origins of `path`."""
        return self.data.terms(self.data.origins(self.path.shape[1]), self.data.sample)

    def spreads(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return the scale of the errors of the edges' forecasts `mean`, and their noisiness."""
        data, spread, noisiness = self.data, np.empty_like(mean), np.empty(len(mean))
        for part, now in data.blocks(data.origins(1)):
            spread[part], noisiness[part] = _spread(now, mean[part].T).T, now.noisiness[0]
        # A forecast that starts from an older value is one of a longer horizon.
        spread *= np.sqrt(1 + trailing_gaps(data.values) / np.arange(1, mean.shape[1] + 1))
        return spread, noisiness

    def errors(self, mean: Floats, gaussian: bool) -> "DirectErrors":
        """Return the errors of the edges' forecasts `mean`."""
        terms, (spread, noisiness) = self.recent, self.spreads(mean)
        steps = range(1, min(mean.shape[1], self.data.horizon) + 1)
        past = np.array([self.past(terms, step) for step in steps])
        misses = np.array([terms.actual(step) for step in steps]) - past
        return DirectErrors(mean, spread, noisiness, _Past(terms, past, misses), self, gaussian)

    def totals(self, edges: "DirectErrors", matrix: Sparse) -> "DirectErrors":
        """Treat each total as a series, whose past errors are the sums of its edges'."""
        data, steps, columns = self.data, len(edges.past.misses), matrix.tocsc()
        count = min(self.path.shape[1], steps + max(_MOST_ERRORS // len(data.values) // steps, 4))
        cells = matrix.shape[0] * (8 * steps * count + 6 * data.values.shape[1])
        require_memory(8 * cells, f"Errors of {matrix.shape[0]:,} totals", "Ask for fewer steps.")
        origins, sums = data.origins(count), np.zeros((matrix.shape[0], data.values.shape[1]))
        past, misses, seen = np.zeros((3, steps, count, matrix.shape[0]))
        for part, terms in data.blocks(origins):
            rows = np.unique(columns[:, part].indices)
            adding = columns[:, part].tocsr()[rows]
            sums[rows] += adding @ terms.filled.T
            for step in range(steps):
                forecasts = self.past(terms, step + 1)
                errors = terms.actual(step + 1) - forecasts
                parts = (
                    (past, forecasts),
                    (misses, np.nan_to_num(errors)),
                    (seen, ~np.isnan(errors)),
                )
                for total, values in parts:
                    total[step][:, rows] += (adding @ values.T).T
        terms, mean = Terms(sums.T.copy(), origins, {}), matrix @ np.nan_to_num(edges.mean)
        now = Terms(terms.values, data.origins(1), {})
        history = _Past(terms, past, np.where(seen > 0, misses, np.nan))
        # Totals are mostly common shocks, of which the recent origins have seen only a few.
        shocks = 2 * _MEMORY * data.half_life / np.arange(1, mean.shape[1] + 1).clip(max=steps)
        spread, df = _spread(now, mean.T).T, 2 + np.maximum(shocks, 4)
        return DirectErrors(mean, spread, now.noisiness[0], history, self, edges.gaussian, df)


@dataclass(frozen=True, eq=False)
class _Past:
    """Earlier forecasts of some series and their errors, as (steps, origins, series)."""

    terms: Terms
    forecasts: Floats
    misses: Floats


@dataclass(frozen=True, eq=False)
class DirectErrors:
    """Errors around `mean`: `spread` times the recent scaled errors of equally noisy series.

    They are widened as Student's t with `df` degrees of freedom at each step widens a normal.
    """

    mean: Floats
    spread: Floats
    noisiness: Floats
    past: _Past
    fit: DirectFit
    gaussian: bool
    df: Floats | float = np.inf

    def se(self) -> Floats:
        return self._offsets(None)

    def bound(self, probability: float) -> Floats:
        if self.gaussian:
            offsets = stats.norm.ppf(probability) * self.se()
        else:
            # An interval holds its forecast, even where the recent errors all had one sign.
            side = np.minimum if probability < 0.5 else np.maximum
            offsets = side(self._offsets(probability), 0.0)
        return self.fit.data.floored(self.mean + offsets)

    def _offsets(self, probability: float | None) -> Floats:
        """Return a quantile of each error, or else its root mean square."""
        cuts, samples = self._samples
        table = np.array([[each.statistic(probability) for each in row] for row in samples])
        known, ahead = table.shape[1], np.arange(1, self.mean.shape[1] + 1)
        # Past the horizon, the variance goes on growing as it did within it.
        sizes = np.array([[row[i].size ** 2 for i in (0, -1)] for row in samples])
        rate = ratio(np.maximum(np.diff(sizes), 0.0), (known - 1) * sizes[:, 1:]) + (known == 1)
        table = table[:, np.minimum(ahead, known) - 1] * np.sqrt(1 + rate * (ahead - known).clip(0))
        if probability is None:
            table /= np.sqrt(1 - 2 / self.df)
        else:
            table *= stats.t.ppf(probability, self.df) / (stats.norm.ppf(probability) or 1.0)
        offsets: Floats = self.spread * table[np.searchsorted(cuts, self.noisiness)]
        return np.where(np.isnan(self.mean), np.nan, offsets)

    @cached_property
    def _samples(self) -> tuple[Floats, list[list["_Sample"]]]:
        """The noisiness that divides the classes, and the errors of each class at each step."""
        terms, past = self.past.terms, self.past
        spread = _spread(terms, past.forecasts)
        usable: Bools = ~np.isnan(past.misses) & terms.ripe
        scaled, noisiness = ratio(past.misses, spread), terms.noisiness[usable[0]]
        count = int(np.clip(usable[0].any(axis=0).sum() // _CLASS_SERIES, 1, _MOST_CLASSES))
        cuts = np.quantile(noisiness, np.arange(1, count) / count) if count > 1 else np.empty(0)
        classes = np.searchsorted(cuts, terms.noisiness)
        ages = np.arange(len(classes))[::-1, None]
        weights = np.broadcast_to(
            0.5 ** (ages / (_MEMORY * self.fit.data.half_life)), classes.shape
        )
        samples: list[list[_Sample]] = [[] for _ in range(count)]
        for group, row in enumerate(samples):
            for step, (errors, counted) in enumerate(zip(scaled, usable, strict=True), 1):
                chosen = counted & (classes == group)
                chosen = chosen if chosen.any() else counted
                row.append(_Sample.of(errors[chosen], weights[chosen], step))
        return cuts, samples


@dataclass(frozen=True, eq=False)
class _Sample:
    """Sorted scaled errors with their cumulative weights, blended with Student's t if few."""

    errors: Floats
    ranks: Floats
    size: float
    deviation: float
    count: float

    @classmethod
    def of(cls, errors: Floats, weights: Floats, step: int) -> "_Sample":
        if not len(errors):  # A random walk's, in mean absolute changes.
            return cls(np.zeros(1), np.zeros(1), 1.25 * step**0.5, 1.25 * step**0.5, 0.0)
        order = np.argsort(errors)
        errors, weights = errors[order], weights[order] / weights.sum()
        # An edge that wakes has an error of any number of scales, which says nothing of others.
        sizes = np.minimum(np.abs(errors), 10 * (np.quantile(np.abs(errors), 0.9) or 1.0))
        size, deviation = 1.25 * sizes @ weights, np.sqrt(sizes**2 @ weights)
        return cls(errors, weights.cumsum() - weights / 2, size, deviation, 1 / (weights @ weights))

    def statistic(self, probability: float | None) -> float:
        if probability is None:
            return self.deviation
        # Few errors fix a centre well and a tail badly.
        trust = self.count / (self.count + 3 / min(probability, 1 - probability))
        prior = self.size * stats.t.ppf(probability, 4 + self.count)
        seen = np.interp(probability, self.ranks, self.errors)
        return float(trust * seen + (1 - trust) * prior)


def _spread(terms: Terms, forecasts: Floats) -> Floats:
    """Return the scale of errors, which is larger where the forecast is above the recent level."""
    # An edge with a single value has shown no change, and may yet make a large one.
    scale = np.where(terms.n_changes > 0, terms.quick_scale, terms.level / 2)
    return scale * np.sqrt(ratio(np.abs(forecasts) + terms.level + scale, 2 * terms.level + scale))
