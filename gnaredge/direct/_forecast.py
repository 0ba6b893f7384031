"""The direct model's forecasts, and intervals from the errors that it made on the way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from gnaredge._tools.arrays import class_cuts, ratio
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.direct._data import DirectData
from gnaredge.direct._features import Features
from gnaredge.direct._means import Bias
from gnaredge.forecast._sums import Marginals, over_periods

_MOST_CLASSES, _CLASS_SERIES = 5, 12
_MEMORY = 0.3  # The half-life of the errors' weights, as a part of that of the coefficients.
_LARGEST_ERROR = 10.0  # In local scales. Else one outlier would set a correlation.
_MOST_LATE = 0.2  # Of the scales of a total's edges.
_MOST_ERRORS = 20_000_000  # For totals, which read every edge.


@dataclass(frozen=True, eq=False)
class DirectFit:
    """The direct model's coefficients, as they were known at each of the last origins.

    `path` is (horizon, origins, 2, terms), and `without_neighbors` is the same for the regression
    without the neighbours' terms. `nobs` counts each horizon's observations. With a `bias`, the
    forecasts are means.
    """

    data: DirectData
    path: Floats
    without_neighbors: Floats
    std_errors: Floats
    nobs: Ints
    bias: Bias | None = None

    def predict(self, features: Features, step: int, forecast_dormant: bool = False) -> Floats:
        """Return the `step`-period forecasts from the last origins, as (origins, edges).

        Those that are delivered and those that are scored both come from here. A dormant edge
        stays at zero, unless `forecast_dormant`.
        """
        # Origins before the first that has coefficients of its own take that one's.
        known = np.arange(-len(features.last), 0).clip(-self.path.shape[1])
        values = self.data.floored(features.predict(step, self.path[step - 1, known]))
        if self.bias is not None:
            values = self.data.floored(self.bias.added(features, step, values))
        return np.where(features.dormant & (not forecast_dormant), 0.0, values)

    @cached_property
    def of_means(self) -> "DirectFit":
        """The fit with the bias of its last coefficients. A rule that was fixed stays as it is."""
        if not self.nobs.any():
            return self
        data, last = self.data, replace(self, path=self.path[:, -1:])
        # The first origins have seen too little of the season to be like the last.
        features = data.features(
            data.origins(min(data.n_origins, 2 * data.n_read // 3)), data.sample
        )
        forecasts = (last.predict(features, step) for step in range(1, data.horizon + 1))
        return replace(self, bias=Bias.learn(features, forecasts, data.nonnegative))

    @property
    def restricted(self) -> "DirectFit":
        """The fit without the neighbours' terms."""
        return replace(self, path=self.without_neighbors)

    def forecast(self, steps: int, forecast_dormant: bool) -> Floats:
        """Return (edges, steps). Past the horizon, the forecasts so far are taken as data."""
        data = self.data
        out = np.empty((len(data.values), steps))
        for done in range(0, steps, data.horizon):
            longer = np.hstack([data.values, out[:, :done]]) if done else None
            for part, features in data.blocks(data.origins(1, done), longer):
                for step in range(1, min(data.horizon, steps - done) + 1):
                    out[part, done + step - 1] = self.predict(features, step, forecast_dormant)[0]
        return out

    @cached_property
    def recent(self) -> Features:
        """The sampled edges at the origins of `path`."""
        return self.data.features(self.data.origins(self.path.shape[1]), self.data.sample)

    def error_scales(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return the scale of the errors of the edges' forecasts `mean`, and their noisiness."""
        data, error_scale, noisiness = self.data, np.empty_like(mean), np.empty(len(mean))
        for part, now in data.blocks(data.origins(1)):
            error_scale[part], noisiness[part] = _error_scale(now, mean[part].T).T, now.noisiness[0]
        return error_scale, noisiness

    def errors(self, mean: Floats, gaps: Ints, gaussian: bool) -> "DirectErrors":
        """Return the errors of the edges' forecasts `mean`, which start `gaps` periods back."""
        features = self.recent
        steps = range(1, min(mean.shape[1], self.data.horizon) + 1)
        past = np.array([self.predict(features, step) for step in steps])
        misses = np.array([features.actual(step) for step in steps]) - past
        history = _Past(features, past, misses)
        error_scale, noisiness = self.error_scales(mean)
        # A forecast that starts from an older value is one of a longer horizon.
        error_scale *= np.sqrt(
            1 + gaps.clip(max=self.data.n_read) / np.arange(1, mean.shape[1] + 1)
        )
        return DirectErrors(mean, error_scale, noisiness, history, self, gaussian)

    def totals(self, edges: "DirectErrors", matrix: Sparse) -> "DirectErrors":
        """Treat each total as a series, whose past errors are the sums of its edges'."""
        data, steps, columns = self.data, len(edges.past.misses), matrix.tocsc()
        count = min(self.path.shape[1], steps + max(_MOST_ERRORS // len(data.values) // steps, 4))
        cells = matrix.shape[0] * (8 * steps * count + 6 * data.values.shape[1])
        require_memory(8 * cells, f"Errors of {matrix.shape[0]:,} totals", "Ask for fewer steps.")
        origins, sums = data.origins(count), np.zeros((matrix.shape[0], data.values.shape[1]))
        past, misses, seen = np.zeros((3, steps, count, matrix.shape[0]))
        gaps, sizes = data.trailing_gaps(), np.zeros((len(data.values), 1))
        for part, features in data.blocks(origins):
            sizes[part, 0] = features.scale[-1]
            rows = np.unique(columns[:, part].indices)
            adding = columns[:, part].tocsr()[rows]
            sums[rows] += adding @ features.filled.T
            for step in range(steps):
                forecasts = self.predict(features, step + 1)
                errors = features.actual(step + 1) - forecasts
                parts = (
                    (past, forecasts),
                    (misses, np.nan_to_num(errors)),
                    (seen, ~np.isnan(errors)),
                )
                for total, values in parts:
                    total[step][:, rows] += (adding @ values.T).T
        # While many of its edges are late, a total stands still, which says nothing of its errors.
        delays = np.arange(min(gaps[matrix.indices].max(initial=0), sums.shape[1] - 3), 0, -1)
        late = matrix @ (sizes * (gaps >= delays)) > _MOST_LATE * (matrix @ sizes)
        sums[:, sums.shape[1] - len(delays) :][late] = np.nan
        features, mean = Features(sums.T.copy(), origins, {}), matrix @ np.nan_to_num(edges.mean)
        seen *= [~np.isnan(features.actual(step + 1)) for step in range(steps)]
        now = Features(features.values, data.origins(1), {})
        history = _Past(features, past, np.where(seen > 0, misses, np.nan))
        # Totals are mostly common shocks, of which the recent origins have seen only a few.
        shocks = 2 * _MEMORY * data.half_life / np.arange(1, mean.shape[1] + 1).clip(max=steps)
        error_scale, df = _error_scale(now, mean.T).T, 2 + np.maximum(shocks, 4)
        shared = matrix @ np.nan_to_num(np.broadcast_to(edges.shared, edges.mean.shape))
        noisiness = now.noisiness[0]
        return DirectErrors(mean, error_scale, noisiness, history, self, edges.gaussian, df, shared)


@dataclass(frozen=True, eq=False)
class _Past:
    """Earlier forecasts of some series and their errors, as (steps, origins, series)."""

    features: Features
    forecasts: Floats
    misses: Floats


@dataclass(frozen=True, eq=False)
class DirectErrors:
    """Errors around `mean`: `error_scale` times the recent scaled errors of equally noisy series.

    They are widened as Student's t with `df` degrees of freedom at each step widens a normal.
    `shared` is the standard deviation of a further, normal error that all edges have on a holiday.
    """

    mean: Floats
    error_scale: Floats
    noisiness: Floats
    past: _Past
    fit: DirectFit
    gaussian: bool
    df: Floats | float = np.inf
    shared: Floats | float = 0.0

    def se(self) -> Floats:
        return np.hypot(self._offsets(None), self.shared)

    def bound(self, probability: float) -> Floats:
        return self.fit.data.floored(self.mean + self.quantile(probability))

    def quantile(self, probability: float) -> Floats:
        """Return a quantile of each error, before any floor."""
        if self.gaussian:
            return np.asarray(stats.norm.ppf(probability) * self.se())
        # An interval holds its forecast, even where the recent errors all had one sign.
        side = 1.0 if probability >= 0.5 else -1.0
        size = np.maximum(side * self._offsets(probability), 0.0)
        return np.asarray(side * np.hypot(size, stats.norm.ppf(probability) * self.shared))

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        totals = self.fit.totals(self, matrix)
        return totals if periods is None else _PeriodSums(totals, periods)

    @cached_property
    def correlation(self) -> Floats:
        """The correlation of the errors from one origin, pooled over the series: steps × steps.

        Past the horizon, each error follows the one before as the last two within it did.
        """
        past, steps = self.past, self.mean.shape[1]
        usable = ~np.isnan(past.misses) & past.features.has_scale
        scaled = ratio(np.where(usable, past.misses, 0.0), past.features.scale)
        scaled = scaled.clip(-_LARGEST_ERROR, _LARGEST_ERROR).reshape(len(usable), -1)
        squares = scaled**2 @ usable.reshape(scaled.shape).T
        sizes, known = np.sqrt(squares * squares.T), len(scaled)
        table = np.ones((steps, steps))  # Without past errors, the widest intervals.
        np.divide(scaled @ scaled.T, sizes, out=table[:known, :known], where=sizes > 0)
        for step in range(known, steps):
            # With a horizon of 1, the errors are taken to be a random walk's.
            link = table[known - 2, known - 1] if known > 1 else np.sqrt(step / (step + 1))
            table[step, :step] = table[:step, step] = link * table[step - 1, :step]
        return table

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
        offsets: Floats = self.error_scale * table[np.searchsorted(cuts, self.noisiness)]
        return np.where(np.isnan(self.mean), np.nan, offsets)

    @cached_property
    def _samples(self) -> tuple[Floats, list[list["_Sample"]]]:
        """The noisiness that divides the classes, and the errors of each class at each step."""
        features, past = self.past.features, self.past
        error_scale = _error_scale(features, past.forecasts)
        usable: Bools = ~np.isnan(past.misses) & features.has_scale
        scaled, noisiness = ratio(past.misses, error_scale), features.noisiness[usable[0]]
        count = int(np.clip(usable[0].any(axis=0).sum() // _CLASS_SERIES, 1, _MOST_CLASSES))
        cuts = class_cuts(noisiness, count)
        classes = np.searchsorted(cuts, features.noisiness)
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
class _PeriodSums:
    """Sums of `errors` over groups of `periods`. Sizes s add up as √(s′ R s), for correlation R."""

    errors: DirectErrors
    periods: Floats

    @property
    def mean(self) -> Floats:
        return over_periods(self.errors.mean, self.periods)

    def se(self) -> Floats:
        return self._combined(self.errors.se())

    def bound(self, probability: float) -> Floats:
        offsets = np.sign(probability - 0.5) * self._combined(self.errors.quantile(probability))
        return self.errors.fit.data.floored(self.mean + offsets)

    def _combined(self, sizes: Floats) -> Floats:
        parts = (sizes * group for group in self.periods)
        squares = [np.sum(part @ self.errors.correlation * part, axis=1) for part in parts]
        return np.asarray(np.sqrt(np.maximum(np.column_stack(squares), 0.0)))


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


def _error_scale(features: Features, forecasts: Floats) -> Floats:
    """Return the scale of errors, which is larger where the forecast is above the recent level."""
    # An edge with a single value has shown no change, and may yet make a large one.
    scale = np.where(features.n_changes > 0, features.quick_scale, features.level / 2)
    return scale * np.sqrt(
        ratio(np.abs(forecasts) + features.level + scale, 2 * features.level + scale)
    )
