"""The variance and distribution of forecast errors, from the responses to past residuals.

An error h steps ahead is Σ_i Ψ_i u[h − i], where Ψ_i is the response after i periods. Passing each
past period's whole cross-section of residuals through the model gives draws of every Ψ_i u, so the
edges' variances and their dependence carry over without a covariance matrix.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import stats

from gnaredge._operators.sums import Summand
from gnaredge._tools.arrays import ALL, CACHE_CELLS, slices
from gnaredge._tools.types import Bools, Floats, Ints

# Periods since the shock, which shocks these are, and the responses as (series, shocks).
Response: TypeAlias = tuple[int, slice, Floats]
# Gives the shocks of a step for some of the paths, as (edges, paths).
Draws: TypeAlias = Callable[[int, slice], Floats]

_HALF_LIVES = (np.inf, 64, 32, 16, 8, 4)
_SAMPLE_CELLS = 2**18  # Enough standardised errors to fix a 99 % interval to about 1 %.
_MOST_DISTRIBUTIONS = 12
_PRIOR_ERRORS = 100  # Below about this many errors, a 95 % interval rests on a handful of them.
_NORMAL_RATIO = np.sqrt(np.pi / 2)  # A normal's standard deviation over its mean absolute value.
FEWEST_PERIODS, _MOST_PERIODS = 36, 200
_WINDOW_CELLS = 2**20
_EXACT_EDGES = 2_000
_PROBES = 256
_JUMP = 7.5  # In median absolute shocks: five standard deviations, if they are normal.


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """Distribution of error / scale: sorted past values, blended with Student's t if few."""

    errors: Floats
    df: float

    def quantile(self, probability: float) -> float:
        prior = float(stats.t.ppf(probability, self.df))
        count = len(self.errors)
        if not count:
            return prior
        rank = min(max(probability * (count + 1), 1), count)
        # Past the most extreme error, the tail goes on as the t does.
        beyond = prior - stats.t.ppf(rank / (count + 1), self.df) if rank in (1, count) else 0.0
        around = self.errors[int(rank) - 1 : int(rank) + 1]
        seen = around[0] + rank % 1 * (around[-1] - around[0]) + beyond
        return float((count * seen + _PRIOR_ERRORS * prior) / (count + _PRIOR_ERRORS))


NORMAL = ErrorDistribution(np.empty(0), np.inf)


@dataclass(frozen=True, eq=False)
class ErrorVariance:
    """Forecast-error variance and squared robust scale (series × steps), from 1 step ahead.

    `distributions` has, for each class of series, one per horizon; the last also serves for longer
    horizons. `classes` gives each series' class, and one entry may stand for all.
    """

    variance: Floats
    scale2: Floats
    distributions: tuple[tuple[ErrorDistribution, ...], ...]
    classes: Ints

    def quantiles(self, probability: float, ahead: Ints) -> Floats:
        """Return each series' quantile of error / scale at these horizons, counted from 0."""
        values = np.array([[d.quantile(probability) for d in row] for row in self.distributions])
        return values[:, np.minimum(ahead, values.shape[1] - 1)][self.classes]


ONE_CLASS: Ints = np.zeros(1, dtype=np.intp)


def window_length(n_edges: int) -> int:
    """Return how many of the last periods of residuals the intervals read."""
    return min(max(_WINDOW_CELLS // n_edges, FEWEST_PERIODS), _MOST_PERIODS)


def inflation(nobs: int, n_coefficients: float) -> float:
    """Return how much larger errors are than residuals, by Akaike's final prediction error."""
    return float(np.sqrt((nobs + n_coefficients) / max(nobs - n_coefficients, 0.1 * nobs)))


@dataclass(frozen=True, eq=False)
class PastShocks:
    """The last residuals. Where `observed` is false, they are stand-ins of the edge's size.

    With gaps, `order` sorts the edges by their data, so that no sample follows the columns.
    """

    values: Floats
    observed: Bools
    discount: float
    order: Ints | None = None

    @classmethod
    def of(
        cls, residuals: Floats, raw: Floats | None, fallback: float, inflation: float
    ) -> "PastShocks":
        """Take residuals as (edges, periods), NaN where dropped, and the `raw` values with them.

        `fallback` is the standard deviation for an edge that has none, and `inflation` is what
        turns a residual into an error out of sample. Without `raw`, the stand-ins' signs follow the
        order of the columns.
        """
        observed, values = ~np.isnan(residuals), residuals * inflation
        if observed.all():
            return cls(values, observed, choose_discount(values, observed))
        values[~observed] = 0.0
        counts = observed.sum(axis=1)
        sizes = np.sqrt(np.einsum("et,et->e", values, values) / np.maximum(counts, 1))
        sizes[counts == 0] = fallback * inflation
        edges, periods = np.nonzero(~observed)
        if raw is None:
            values[edges, periods] = _signs(0, len(edges)) * sizes[edges]
            return cls(values, observed, choose_discount(values, observed))
        # An edge's signs are a hash of its own values, which no order, name or unit changes.
        rng, known = np.random.default_rng(0), np.nan_to_num(raw)
        keys = known @ rng.random(raw.shape[1:]) / (np.abs(known).max() or 1.0)
        angles = 1e6 * rng.random(observed.shape[1:])[periods] * np.log(np.abs(keys[edges]) + 1e-30)
        values[edges, periods] = np.copysign(sizes[edges], np.sin(angles))
        order = np.argsort(keys, kind="stable")
        order = order[(counts[order] > 0) | ~counts.any()]
        return cls(values, observed, choose_discount(values[order], observed[order]), order)

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    def columns(self, chosen: slice) -> Floats:
        """Return some of the `count` shocks, as (edges, shocks)."""
        return self.values[:, chosen]

    @property
    def weights(self) -> Floats:
        """The weight of each period, which sum to one."""
        weights = self.discount ** np.arange(self.count - 1, -1, -1.0)
        return np.asarray(weights / weights.sum())

    @property
    def df(self) -> float:
        """The effective number of periods."""
        return float(1 / (self.weights @ self.weights))

    def draws(self, paths: int, steps: int, rng: np.random.Generator, jumps: bool) -> Draws:
        """Resample whole periods, each as often as its weight says, less each edge's mean shock.

        With `jumps`, rare large shocks count for little in that mean, or they would give every
        other period a drift.
        """
        values, weights = self.values, self.weights
        if jumps:
            most = _JUMP * np.median(np.abs(values), axis=1, keepdims=True)
            values = np.clip(values, -most, most)
        mean, cumulative = (values @ weights)[:, None], np.cumsum(weights)[:-1]
        periods = [
            np.searchsorted(cumulative, (rng.permutation(paths) + rng.random()) / paths)
            for _ in range(steps)
        ]
        return lambda step, chosen: self.values.take(periods[step][chosen], axis=1) - mean

    def error_variance(
        self, responses: Iterable[Response], n_totals: int | None, steps: int, classes: Ints
    ) -> ErrorVariance:
        """Return the error variance of every edge, or of `n_totals` totals.

        The scale comes from mean absolute responses, which one outlier moves less than a variance.
        Series of one class share a distribution.
        """
        observed, weights = self.observed, self.weights
        if n_totals is not None:
            observed = np.broadcast_to(observed.any(axis=0), (n_totals, self.count))
        counted = None if observed.all() else observed | ~observed.any(axis=1, keepdims=True)
        kinds, classes = np.unique(classes, return_inverse=True)
        order = np.arange(len(observed)) if n_totals or self.order is None else self.order
        ordered = np.broadcast_to(classes, len(observed))[order]
        members = [order[ordered == kind] for kind in range(len(kinds))]
        samples = [rows[_sample((len(rows), self.count))] for rows in members]
        horizons = min(steps, _MOST_DISTRIBUTIONS, max(self.count // 4, 1))
        kept = [np.empty((horizons, len(rows), self.count)) for rows in samples]
        sizes, squares = np.zeros((2, steps, len(observed)))
        for step, periods, values in responses:
            for block in slices(len(values), CACHE_CELLS // values.shape[1]):
                size = np.abs(values[block])
                if counted is not None:
                    size *= counted[block, periods]
                sizes[step, block] += size @ weights[periods]
                squares[step, block] += np.square(size, out=size) @ weights[periods]
            if step < horizons:
                for out, rows in zip(kept, samples, strict=True):
                    out[step, :, periods] = values[rows]
        weight = 1.0 if counted is None else np.einsum("et,t->e", counted, weights)
        return ErrorVariance(
            np.cumsum(squares / weight, axis=0).T,
            np.cumsum((_NORMAL_RATIO * sizes / weight) ** 2, axis=0).T,
            tuple(
                tuple(
                    ErrorDistribution(errors, self.df)
                    for errors in _standardized(past, observed[rows], self.discount)
                )
                for past, rows in zip(kept, samples, strict=True)
            ),
            classes,
        )


@dataclass(frozen=True)
class IndependentShocks:
    """One shock to each edge or, on a large network, fixed random signs on all edges at once."""

    n_edges: int
    sigma: float

    @property
    def count(self) -> int:
        return self.n_edges if self.n_edges <= _EXACT_EDGES else _PROBES

    def columns(self, chosen: slice) -> Floats:
        if self.n_edges <= _EXACT_EDGES:
            return self.sigma * np.eye(self.n_edges, chosen.stop - chosen.start, -chosen.start)
        signs = [_signs(probe, self.n_edges) for probe in range(chosen.start, chosen.stop)]
        return self.sigma * np.column_stack(signs)

    @property
    def df(self) -> float:
        return np.inf

    def draws(self, paths: int, steps: int, rng: np.random.Generator, jumps: bool) -> Draws:
        return lambda _, chosen: rng.normal(
            0, self.sigma, (self.n_edges, chosen.stop - chosen.start)
        )

    def error_variance(
        self, responses: Iterable[Response], n_totals: int | None, steps: int, classes: Ints
    ) -> ErrorVariance:
        if self.n_edges > _EXACT_EDGES:
            responses = ((i, at, values / np.sqrt(_PROBES)) for i, at, values in responses)
        return _gaussian_variance(responses, self.n_edges if n_totals is None else n_totals, steps)


Shocks: TypeAlias = PastShocks | IndependentShocks


def _signs(key: int, count: int) -> Floats:
    """Return signs without pattern that are the same on every call."""
    return np.random.default_rng(key).integers(2, size=count, dtype=np.int8) * 2.0 - 1.0


def _gaussian_variance(responses: Iterable[Response], n_series: int, steps: int) -> ErrorVariance:
    """Add up the responses to shocks whose outer products sum to the innovations' covariance."""
    squares = np.zeros((steps, n_series))
    for step, _, values in responses:
        squares[step] += np.einsum("es,es->e", values, values)
    variance = np.cumsum(squares, axis=0, out=squares).T
    return ErrorVariance(variance, variance, ((NORMAL,),), ONE_CLASS)


def choose_discount(residuals: Floats, observed: Bools) -> float:
    """Return the discount on older periods that best predicts the size of the later residuals."""
    sample = _sample(observed.shape)
    seen, sizes = observed[sample], residuals[sample]
    np.abs(sizes, out=sizes)
    if not (complete := seen.all()):
        sizes *= seen
    totals = sizes.sum(axis=1, keepdims=True)
    sizes *= seen.sum(axis=1, keepdims=True) / np.where(totals > 0, totals, np.inf)
    later = sizes.shape[1] // 2

    def loss(discount: float) -> float:
        misses = _past_means(seen, discount)(sizes)
        misses -= sizes[:, later:]
        if not complete:
            misses = Summand(misses, fill=True)[ALL] * seen[:, later:]
        return float(np.vdot(misses, misses)) if later else 0.0

    return min((float(0.5 ** (1 / life)) for life in _HALF_LIVES), key=loss)


def _standardized(responses: Floats, observed: Bools, discount: float) -> Iterable[Floats]:
    """Yield, by horizon, the errors from each later origin over the scale known at that origin.

    An error is never part of its own scale, so these vary as much as future ones will.
    """
    later, past_means = observed.shape[1] // 2, _past_means(observed, discount)
    errors, scale2 = np.zeros((2, len(observed), observed.shape[1] - later))
    complete, has_gaps = np.ones(errors.shape, dtype=bool), not observed.all()
    for step, values in enumerate(responses):
        # Column t of `errors` is the error in period t, from the origin `step` periods earlier.
        origins = errors.shape[1] - step
        errors[:, step:] += values[:, later : later + origins]
        complete[:, step:] &= observed[:, later : later + origins]
        sizes = np.abs(values * observed if has_gaps else values)
        scale2 += (_NORMAL_RATIO * past_means(sizes)) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = errors[:, step:] / np.sqrt(scale2[:, :origins])
        ratios = ratios[complete[:, step:] & np.isfinite(ratios)]
        ratios.sort()
        yield ratios


def _past_means(observed: Bools, discount: float) -> Callable[[Floats], Floats]:
    """Return what gives, for each period in the later half, the discounted mean of those before.

    Its values must be 0 where they are not `observed`. A mean of none is NaN.
    """
    periods = np.arange(observed.shape[1])
    age = periods[len(periods) // 2 :] - periods[:, None]
    weights = np.where(age > 0, (discount**periods)[age], 0.0)
    total = (observed[:1] if observed.all() else observed).astype(np.float64) @ weights

    def means(values: Floats) -> Floats:
        sums: Floats = values @ weights
        with np.errstate(invalid="ignore"):
            return np.divide(sums, total, out=sums)

    return means


def _sample(shape: tuple[int, ...]) -> Ints:
    """Return evenly spaced series, or all of them if they are few."""
    n_series, n_periods = shape
    count = min(n_series, max(_SAMPLE_CELLS // n_periods, 1))
    return np.arange(count) * n_series // max(count, 1)
