"""What each series says of its own gaps. Arrays are (edges, periods), with NaN where unknown."""

import numpy as np
from scipy.signal import lfilter

from gnaredge._tools.arrays import nanmean, ratio
from gnaredge._tools.types import Bools, Floats, Ints


def distances(known: Bools) -> tuple[Ints, Ints]:
    """Count the periods back and ahead to the nearest known cell; the panel's length if none."""
    n_periods = known.shape[1]
    time = np.arange(n_periods)
    back, ahead = (
        np.minimum(time - np.maximum.accumulate(np.where(side, time, -n_periods), 1), n_periods)
        for side in (known, known[:, ::-1])
    )
    return back, ahead[:, ::-1]


def find_holes(known: Bools, reach: int = 0) -> Bools:
    """Mark the missing cells between known ones, and runs of under `reach` at the sample's ends."""
    n_periods, (back, ahead) = known.shape[1], distances(known)
    started, alive = (
        (side < n_periods) | (run < min(reach, n_periods))
        for side, run in ((back, ahead[:, :1]), (ahead, back[:, -1:]))
    )
    return np.asarray(started & alive & ~known)


def interpolate(values: Floats, correlation: float = 1 - 1e-6) -> Floats:
    """The conditional mean of an AR(1) around zero. By default that is linear interpolation."""
    known, n_periods = ~np.isnan(values), values.shape[1]
    (rows, time), filled = np.nonzero(~known), np.where(known, values, 0.0)
    back, ahead = (side[rows, time] for side in distances(known))
    left = filled[rows, (time - back).clip(0)]
    right = filled[rows, (time + ahead).clip(max=n_periods - 1)]
    a, b = (np.where(steps < n_periods, correlation**steps, 0.0) for steps in (back, ahead))
    filled[rows, time] = (a * (1 - b * b) * left + b * (1 - a * a) * right) / (1 - (a * b) ** 2)
    return filled


def bridge(residuals: Floats) -> Floats:
    """Carry residuals into the gaps, as far as their pooled autocorrelation warrants."""
    z = np.nan_to_num(residuals).clip(-3, 3)
    both = ~np.isnan(residuals[:, 1:] + residuals[:, :-1])
    squares = ((z[:, 1:] ** 2 + z[:, :-1] ** 2) * both).sum()
    correlation = ratio(2 * (z[:, 1:] * z[:, :-1]).sum(), squares)
    return interpolate(residuals, float(correlation.clip(0, 0.999)))


def seasonal_means(values: Floats, seasons: list[Ints]) -> Floats:
    """Each series' mean at each period's place in the seasons, a longer one shrunk to a shorter."""
    known, fitted = ~np.isnan(values), np.zeros(values.shape)
    for place in [np.zeros(values.shape[1], np.intp), *seasons]:
        left = np.where(known, values - fitted, 0.0)
        groups = (np.arange(len(values))[:, None] * (place.max() + 1) + place).ravel()
        means = np.bincount(groups, left.ravel()) / (np.bincount(groups, known.ravel()) + 0.5)
        fitted += means[groups].reshape(values.shape)
    return fitted


def typical_change(values: Floats) -> Floats:
    """The root mean square of the changes between successive known values, as a column."""
    back = distances(~np.isnan(values))[0][:, :-1]
    last = np.take_along_axis(values, (np.arange(back.shape[1]) - back).clip(0), 1)
    return np.asarray(np.sqrt(np.nan_to_num(nanmean((values[:, 1:] - last) ** 2, 1)))[:, None])


def local_size(values: Floats, half_life: float) -> Floats:
    """The mean absolute value near each cell, without it, shrunk a little to the series' own."""
    known, decay = ~np.isnan(values), 0.5 ** (1 / half_life)
    both = np.array([np.where(known, np.abs(values), 0.0), known])
    overall = ratio(*both.sum(2, keepdims=True))
    before, after = (lfilter([0, decay], [1, -decay], side) for side in (both, both[..., ::-1]))
    total, count = before + after[..., ::-1]
    return np.asarray((total + 0.1 * overall) / (count + 0.1))
