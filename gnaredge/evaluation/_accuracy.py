"""Measures of forecast accuracy, and the test that two of them are equal."""

from typing import Any

import numpy as np
from scipy import stats

from gnaredge._tools.types import Floats


def mean(values: Floats, axis: int | tuple[int, ...] | None = None) -> Any:
    """Average what is not NaN. Nothing averages to NaN, without a warning."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan)


def diebold_mariano(differences: Floats, horizon: int) -> tuple[float, float]:
    """Test that a series of loss differences has mean zero. NaN marks an origin to skip.

    Returns the statistic with the small-sample correction of Harvey, Leybourne and Newbold, and
    its two-sided p-value from Student's t. Both are NaN without more origins than steps.
    """
    n = int(np.count_nonzero(~np.isnan(differences)))
    if n <= horizon or not np.isfinite(centre := float(mean(differences))):
        return np.nan, np.nan
    size = float(np.nanmax(np.abs(differences))) or 1.0
    deviations = np.nan_to_num(differences - centre) / size
    lags = np.arange(1, horizon)
    covariances = np.array([deviations[lag:] @ deviations[:-lag] for lag in lags])
    variance = deviations @ deviations + 2 * covariances.sum()
    if variance <= 0:
        # Equal weights can give a negative variance, which Bartlett's cannot.
        variance = deviations @ deviations + 2 * covariances @ (1 - lags / horizon)
    if variance <= 0:
        return np.nan, np.nan
    statistic = centre / size * np.sqrt((n - horizon) * (n - horizon + 1) / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1))
