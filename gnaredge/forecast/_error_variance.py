"""The size and shape of forecast errors, from the responses to past residuals.

An error h steps ahead is Σ_i Ψ_i u[h − i], where Ψ_i is the response after i periods. Passing each
past period's whole cross-section of residuals through the model gives draws of every Ψ_i u, so the
edges' variances and their dependence carry over without a covariance matrix.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import stats

from gnaredge._tools.types import Bools, Floats, Ints

# Periods since the shock, which shocks these are, and the responses as (series, shocks).
Response: TypeAlias = tuple[int, slice, Floats]

_HALF_LIVES = (np.inf, 64, 32, 16, 8, 4)
_SAMPLE_CELLS = 2**18  # Enough standardised errors to fix a 99 % interval to about 1 %.
_MOST_SHAPES = 12
_PRIOR_ERRORS = 100  # Below about this many errors, a 95 % interval rests on a handful of them.
_NORMAL_RATIO = np.sqrt(np.pi / 2)  # A normal's standard deviation over its mean absolute value.


@dataclass(frozen=True, eq=False)
class Shape:
    """The law of error / scale: sorted past values, blended with Student's t if they are few."""

    errors: Floats
    df: float

    def quantile(self, probability: float) -> float:
        prior = float(stats.t.ppf(probability, self.df))
        count = len(self.errors)
        if not count:
            return prior
        ranks = np.arange(1, count + 1) / (count + 1)
        # Past the most extreme error, the tail goes on as the t does.
        beyond = prior - stats.t.ppf(np.clip(probability, ranks[0], ranks[-1]), self.df)
        seen = np.interp(probability, ranks, self.errors) + beyond
        return float((count * seen + _PRIOR_ERRORS * prior) / (count + _PRIOR_ERRORS))


NORMAL = Shape(np.empty(0), np.inf)


@dataclass(frozen=True, eq=False)
class Spread:
    """Column h of `variance` and `scale2` (the squared scale) is for h + 1 steps ahead.

    The last of `shapes` also serves for longer horizons.
    """

    variance: Floats
    scale2: Floats
    shapes: tuple[Shape, ...]

    def quantiles(self, probability: float, ahead: Ints) -> Floats:
        """Return the quantile of error / scale at each of these horizons, counted from 0."""
        values = np.array([shape.quantile(probability) for shape in self.shapes])
        return values[np.minimum(ahead, len(values) - 1)]


def gaussian_spread(responses: Iterable[Response], n_series: int, steps: int) -> Spread:
    """Add up the responses to shocks whose outer products sum to the innovations' covariance."""
    squares = np.zeros((steps, n_series))
    for step, _, values in responses:
        squares[step] += np.einsum("es,es->e", values, values)
    variance = np.cumsum(squares, axis=0, out=squares).T
    return Spread(variance, variance, (NORMAL,))


def empirical_spread(
    responses: Iterable[Response], observed: Bools, steps: int, discount: float
) -> Spread:
    """Measure the responses to past residuals, of which `observed` marks the real ones.

    The scale comes from mean absolute responses, which one outlier moves less than a variance.
    """
    n_series, n_periods = observed.shape
    weights = discount ** np.arange(n_periods - 1, -1, -1.0)
    counted = observed | ~observed.any(axis=1, keepdims=True)
    sample = _sample(observed.shape)
    kept = np.empty((min(steps, _MOST_SHAPES, max(n_periods // 4, 1)), len(sample), n_periods))
    sizes, squares = np.zeros((2, steps, n_series))
    totals = np.zeros(n_series)
    for step, periods, values in responses:
        size = np.abs(values) * counted[:, periods]
        sizes[step] += size @ weights[periods]
        squares[step] += np.square(size, out=size) @ weights[periods]
        if step == 0:
            totals += counted[:, periods] @ weights[periods]
        if step < len(kept):
            kept[step, :, periods] = values[sample]
    df = weights.sum() ** 2 / (weights @ weights)
    return Spread(
        np.cumsum(squares / totals, axis=0).T,
        np.cumsum((_NORMAL_RATIO * sizes / totals) ** 2, axis=0).T,
        tuple(Shape(errors, df) for errors in _standardized(kept, observed[sample], discount)),
    )


def choose_discount(residuals: Floats, observed: Bools) -> float:
    """Return the discount on older periods that best predicts the size of the later residuals."""
    sample = _sample(observed.shape)
    seen = observed[sample]
    sizes = np.abs(residuals[sample]) * seen
    typical = sizes.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    sizes /= np.where(typical > 0, typical, 1.0)
    later = sizes.shape[1] // 2

    def loss(discount: float) -> float:
        misses = (sizes[:, later:] - _past_means(sizes, seen, discount))[seen[:, later:]]
        return float(np.nansum(misses**2))

    return min((float(0.5 ** (1 / life)) for life in _HALF_LIVES), key=loss)


def _standardized(responses: Floats, observed: Bools, discount: float) -> Iterable[Floats]:
    """Yield, by horizon, the errors from each later origin over the scale known at that origin.

    An error is never part of its own scale, so these vary as much as future ones will.
    """
    later = observed.shape[1] // 2
    errors, scale2 = np.zeros((2, len(observed), observed.shape[1] - later))
    complete = np.ones(errors.shape, dtype=bool)
    for step, values in enumerate(responses):
        # Column t of `errors` is the error in period t, from the origin `step` periods earlier.
        origins = errors.shape[1] - step
        errors[:, step:] += values[:, later : later + origins]
        complete[:, step:] &= observed[:, later : later + origins]
        scale2 += (_NORMAL_RATIO * _past_means(np.abs(values), observed, discount)) ** 2
        usable = complete[:, step:] & (scale2[:, :origins] > 0)
        ratios = errors[:, step:][usable] / np.sqrt(scale2[:, :origins][usable])
        yield np.sort(ratios[np.isfinite(ratios)])


def _past_means(values: Floats, observed: Bools, discount: float) -> Floats:
    """Return, for each period in the later half, the discounted mean of those before it."""
    periods = np.arange(values.shape[1])
    age = periods[len(periods) // 2 :] - periods[:, None]
    weights = np.where(age > 0, discount ** np.abs(age), 0.0)
    totals = observed.astype(np.float64) @ weights
    means: Floats = (values * observed) @ weights / np.where(totals > 0, totals, np.nan)
    return means


def _sample(shape: tuple[int, ...]) -> Ints:
    """Return evenly spaced series, or all of them if they are few."""
    n_series, n_periods = shape
    count = min(n_series, max(_SAMPLE_CELLS // n_periods, 1))
    return np.arange(count) * n_series // count
