"""Intervals, means and sample paths around predictions, for edges and for their totals."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, stats

from gnaredge._data.transforms import Standardization, Transform
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import warn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints, Sparse
from gnaredge.errors import InferenceWarning, UnsupportedError
from gnaredge.forecast._ended import EdgeOverrides
from gnaredge.forecast._error_variance import (
    ErrorVariance,
    IndependentShocks,
    PastShocks,
    Response,
    Shocks,
)
from gnaredge.forecast._past_errors import Extremes, Zeros, zero_classes, zero_shares
from gnaredge.forecast._paths import ImpulseResponse
from gnaredge.forecast._sums import Marginals, over_periods

_MOST_GAP_STEPS = 12
_PATH_CELLS, _FEWEST_PATHS, _MOST_PATHS = 2**20, 100, 2_000
_QUADRATURE_NODES = 41


@dataclass(frozen=True, eq=False)
class Intervals:
    """The errors around the model's own predictions `median`, as (edges, periods).

    `ahead` is each period's horizon, counted from 0 and negative before the origin. `gaps` counts
    each edge's missing periods just before the origin, which lengthen the horizon. `extremes` is
    None unless the transform has a log or asinh. `point` says what `mean` holds.
    """

    median: Floats
    ahead: Ints
    gaps: Ints
    rules: EdgeOverrides
    impulse: ImpulseResponse
    shocks: Shocks
    zeros: Zeros | None
    extremes: Extremes | None
    point: str = "median"

    @cached_property
    def mean(self) -> Floats:
        """The point predictions."""
        if self.point == "median" or self.extremes is None:
            return self._ruled(self.median.copy())
        total = np.zeros_like(self.median)
        if isinstance(self.shocks, IndependentShocks):
            nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True):
                total += weight * self._ruled(self._shifted(node * self._error_scales[0]))
            return total
        for column, _, values in self.paths(self._n_paths, np.random.default_rng(0)):
            total[:, column] += values.sum(axis=1)
        return total / self._n_paths

    def se(self) -> Floats:
        deviation = self._error_scales[0]
        if self.impulse.outer.steps:
            with np.errstate(invalid="ignore"):
                deviation = (self._shifted(deviation) - self._shifted(-deviation)) / 2
        return self._ruled(np.where(np.isnan(self.median), np.nan, deviation))

    def bound(self, probability: float) -> Floats:
        offset = self._error_scales[1] * self._by_step.quantiles(probability, self._steps)
        return self._ruled(np.maximum(self._shifted(offset), self.rules.floor))

    def paths(self, count: int, rng: np.random.Generator) -> Iterator[Response]:
        """Yield joint sample paths in the input's units, by period and by batch of paths."""
        steps, transform = int(self._steps.max()) + 1, self.impulse.transform
        gap_rng, jumps = np.random.default_rng(rng.integers(2**63)), not transform.is_linear
        draws = self.shocks.draws(count, steps, rng, jumps and transform.lost > 0)
        late = np.flatnonzero((self.gaps[:, 0] > 0) & self.rules.modelled)
        extra = np.sqrt(self._gap_variance()[late]) if len(late) else np.empty((0, len(self.ahead)))
        columns = [np.flatnonzero(self._steps == step).tolist() for step in range(steps)]
        with np.errstate(over="ignore", invalid="ignore"):
            for step, chosen, errors in self.impulse.errors(draws, count, steps):
                if not step:  # Where an edge stands after its gap is drawn once for each path.
                    start = self._gap_draws(late, errors.shape[1], gap_rng)
                for column in columns[step]:
                    offset = errors.copy()
                    offset[late] += extra[:, column, None] * start
                    values = self._shifted(offset, slice(column, column + 1))
                    if self.ahead[column] >= 0:
                        self.rules.impose(values, self.rules.floor)
                    yield column, chosen, values

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        """Sum the impulse responses or, after a log, sample paths."""
        if periods is not None and periods[:, self.ahead < 0].any():
            raise UnsupportedError(
                "One-step predictions start from different periods, so their sum has no interval. "
                "Predict with dynamic=True, or resample predicted_mean."
            )
        mean = over_periods(matrix @ self._counted(self.mean), periods)
        if self.extremes is None:
            return self._linear_sums(matrix, periods, mean)
        if self.point == "median":
            warn(
                "After a log or asinh the forecasts are medians, and their sum falls short of the "
                "total, so it may lie at the foot of its interval. "
                + advise("For totals, forecast with {point}.", point="mean"),
                InferenceWarning,
            )
        require_memory(
            8 * mean.size * self._n_paths,
            f"Sample paths of {len(mean):,} totals in {mean.shape[1]:,} periods",
            "Ask for fewer periods.",
        )
        paths = np.zeros((*mean.shape, self._n_paths))
        for column, chosen, values in self.paths(self._n_paths, np.random.default_rng(0)):
            groups = [column] if periods is None else np.flatnonzero(periods[:, column])
            paths[:, groups, chosen] += (matrix @ self._counted(values))[:, None]
        paths.sort()
        ceiling = over_periods(matrix @ self._counted(self._ruled(self._limits[1].copy())), periods)
        zero = np.zeros(len(mean)) if self.zeros is None else zero_shares(self.zeros, matrix)
        zero = zero[:, None] ** over_periods(np.ones((1, len(self.ahead))), periods)
        return _SampledErrors(mean, paths, self.shocks.df, self.rules.floor, ceiling, zero)

    def _linear_sums(self, matrix: Sparse, periods: Floats | None, mean: Floats) -> Marginals:
        matrix = matrix @ _diagonal(self.rules.modelled.astype(np.float64))
        # Without a log, one unit of the working scale is worth the same at every level.
        slope = _slope(self.impulse.outer, len(self.median))
        sums, classes = matrix @ _diagonal(slope[:, 0]), zero_classes(self.zeros, matrix)

        def error_variance(ahead: Ints, summed: bool) -> tuple[ErrorVariance, Ints]:
            steps = int(ahead.max()) + 1
            responses: Iterator[Response] = (
                (step, chosen, sums @ values)
                for step, chosen, values in self.impulse.responses(self.shocks, steps)
            )
            if summed:
                responses, ahead = _summed_responses(responses, ahead), ahead[-1:]
            return self.shocks.error_variance(responses, len(mean), steps, classes), ahead

        with np.errstate(over="ignore", invalid="ignore"):
            groups = [self._steps] if periods is None else [self._steps[row > 0] for row in periods]
            parts = [error_variance(ahead, periods is not None) for ahead in groups]
            growth, extra = np.ones((1, 1)), np.zeros((1, 1))
            if isinstance(self.shocks, IndependentShocks):
                # One step ahead the variances add up, which corrects for the use of random signs.
                found = parts[0][0].variance[:, :1]
                exact = matrix @ (slope**2 * self._by_step.variance[:, :1])
                growth = exact / np.where(found > 0, found, 1.0)
            if self.gaps.any():
                # What a gap adds to its edge's errors is one draw, shared as a period's shocks are.
                gaps = slope * over_periods(np.sqrt(self._gap_variance()), periods)
                extra = matrix @ gaps**2
                if isinstance(self.shocks, PastShocks):
                    sizes = ((matrix @ (gap[:, None] * self._gap_shocks)) ** 2 for gap in gaps.T)
                    extra = np.column_stack([size @ self.shocks.weights for size in sizes])
            variance = np.hstack([each.variance[:, ahead] for each, ahead in parts])
            scale2 = np.hstack([each.scale2[:, ahead] for each, ahead in parts])
            deviation, scale = np.sqrt(variance * growth + extra), np.sqrt(scale2 * growth + extra)
        return _ScaledErrors(mean, deviation, scale, parts, self.rules.floor)

    @cached_property
    def _steps(self) -> Ints:
        return np.maximum(self.ahead, 0)

    @cached_property
    def _horizons(self) -> Ints:
        """How far each prediction is from its edge's last value, counted from 0."""
        return self._steps + self.gaps * (self.ahead >= 0)

    @property
    def _n_paths(self) -> int:
        return min(max(_PATH_CELLS // self.impulse.n_seen, _FEWEST_PATHS), _MOST_PATHS)

    @cached_property
    def _by_step(self) -> ErrorVariance:
        gap = self.gaps[~self.rules.ended].max(initial=0) * (self.ahead[-1] >= 0)
        steps = int(self._steps.max() + 1 + min(gap, _MOST_GAP_STEPS))
        classes = zero_classes(self.zeros)
        if self.rules.dormant.any():
            classes = np.where(self.rules.dormant, -1, classes)
        with np.errstate(over="ignore", invalid="ignore"):
            responses = self.impulse.responses(self.shocks, steps)
            return self.shocks.error_variance(responses, None, steps, classes)

    @cached_property
    def _error_scales(self) -> tuple[Floats, Floats]:
        """The errors' standard deviation and robust scale, on the working scale."""
        variance, scale2 = self._by_step.variance, self._by_step.scale2
        with np.errstate(over="ignore", invalid="ignore"):
            return (
                np.sqrt(_at_horizon(variance, self._horizons)),
                np.sqrt(_at_horizon(scale2, self._horizons)),
            )

    def _gap_variance(self) -> Floats:
        """Return what its gap adds to the variance of each modelled edge, on the working scale."""
        extra = self._error_scales[0] ** 2 - self._by_step.variance[:, self._steps]
        return np.where(self.rules.modelled[:, None], np.maximum(extra, 0.0), 0.0)

    @cached_property
    def _gap_shocks(self) -> Floats:
        """The past shocks over their deviations, less a time effect that known edges reveal."""
        assert isinstance(self.shocks, PastShocks)
        values = self.shocks.values
        deviations = np.sqrt(values**2 @ self.shocks.weights)[:, None]
        if self.impulse.rule is not None and not self.gaps.min():
            values = values - np.mean(values[self.gaps[:, 0] == 0], axis=0)
        return ratio(values, deviations)

    def _gap_draws(self, late: Ints, count: int, rng: np.random.Generator) -> Floats:
        if isinstance(self.shocks, PastShocks) and len(late):
            periods = rng.choice(self.shocks.count, count, p=self.shocks.weights)
            return np.asarray(self._gap_shocks[late][:, periods] * rng.choice([-1, 1], count))
        return rng.standard_normal((len(late), count))

    @cached_property
    def _center(self) -> Floats:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.impulse.outer.forward(self.median)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        assert self.extremes is not None
        return self.extremes.limits(self.median, self._horizons)

    def _shifted(self, offset: Floats, columns: slice = slice(None)) -> Floats:
        """Add an offset on the working scale to the predictions, and return the input's units."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.impulse.outer.undo(self._center[:, columns] + offset)
        if self.extremes is not None:
            np.minimum(values, self._limits[1][:, columns], out=values)
            if self.rules.floor < 0:
                np.maximum(values, self._limits[0][:, columns], out=values)
        return values

    def _ruled(self, values: Floats) -> Floats:
        self.rules.impose(values[:, np.searchsorted(self.ahead, 0) :], self.rules.floor)
        return values

    def _counted(self, values: Floats) -> Floats:
        """Return the values that totals add up, in which an edge that has ended is zero."""
        ended = self.rules.ended[:, None]
        return np.where(ended & np.isnan(values), 0.0, values) if ended.any() else values


@dataclass(frozen=True, eq=False)
class _ScaledErrors:
    """Errors whose quantiles are a scale times those of a common distribution.

    `parts` gives the distributions and the horizons of successive columns.
    """

    mean: Floats
    deviation: Floats
    scale: Floats
    parts: list[tuple[ErrorVariance, Ints]]
    floor: float

    def se(self) -> Floats:
        return np.where(np.isnan(self.mean), np.nan, self.deviation)

    def bound(self, probability: float) -> Floats:
        quantiles = np.hstack([each.quantiles(probability, ahead) for each, ahead in self.parts])
        return np.maximum(self.mean + self.scale * quantiles, self.floor)


@dataclass(frozen=True, eq=False)
class _SampledErrors:
    """Errors known from sorted sample paths, as (series, periods, paths), built on `df` periods."""

    mean: Floats
    paths: Floats
    df: float
    floor: float
    ceiling: Floats
    zero_share: Floats

    def se(self) -> Floats:
        return np.asarray(self.paths.std(axis=2))

    def bound(self, probability: float) -> Floats:
        """Stretch a quantile that the periods can resolve, as Student's t stretches the normal."""
        tail = min(max(1.5 / self.df, 5 / self.paths.shape[2]), 0.15)
        resolved = min(max(probability, tail), 1 - tail)
        median, quantile = self._quantile(0.5), self._quantile(resolved)
        if resolved == 0.5:
            return np.maximum(median, self.floor)
        stretch = stats.t.ppf(probability, self.df) / stats.norm.ppf(resolved)
        bound = median + stretch * (quantile - median)
        if self.floor == 0 and probability < 0.5:  # In proportion, so that it stays above zero.
            bound = median * np.clip(quantile / np.where(median > 0, median, 1.0), 0, 1) ** stretch
            # A path is seldom exactly zero, as a series of counts often is.
            bound[self.zero_share > probability] *= 0.0
        return np.asarray(np.maximum(np.minimum(bound, self.ceiling), self.floor))

    def _quantile(self, probability: float) -> Floats:
        return self.paths[:, :, int(probability * self.paths.shape[2])]


def _summed_responses(responses: Iterator[Response], ahead: Ints) -> Iterator[Response]:
    """Turn the responses Ψ_i u into those of a sum over the horizons `ahead`, which are in order.

    A shock j periods before the last horizon moves the sum by Σ Ψ_(j − b) u, over each horizon
    that lies b ≤ j periods before the last.
    """
    backs, batch = ahead[-1] - ahead, {}
    for step, chosen, values in responses:
        batch[step] = values
        yield step, chosen, np.sum([batch[step - back] for back in backs[backs <= step]], axis=0)


def _at_horizon(squares: Floats, ahead: Ints) -> Floats:
    """Read cumulative squares at each horizon. Past the last, they grow as they last did."""
    last = squares.shape[1] - 1
    known = np.take_along_axis(squares, np.minimum(ahead, last), axis=1)
    if ahead.max() > last > 0:
        known += np.maximum(ahead - last, 0) * (squares[:, -1:] - squares[:, -2:-1])
    return known


def _slope(outer: Transform, n_edges: int) -> Floats:
    """Return, as a column, how far the input moves with one unit of a linear working scale."""
    slope = np.ones((n_edges, 1))
    for step in outer.steps:
        assert isinstance(step, Standardization)
        slope *= step.scale
    return slope


def _diagonal(values: Floats) -> Sparse:
    return sparse.dia_array((values[None], [0]), shape=(len(values), len(values)))
