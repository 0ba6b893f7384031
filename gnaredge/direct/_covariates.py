"""Covariates of the direct model, as a regression whose errors the model then forecasts.

A covariate z, less its mean, has two slopes that all edges share. If no value is negative, the flow
is u (1 + b z) + a z. Otherwise it is u + (a + b s) z, for the edge's scale s.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from gnaredge._estimation.exog_column import Covariate
from gnaredge._tools.arrays import ALL, nanmean, ratio
from gnaredge._tools.types import Floats, Ints

_LOCAL_PERIODS = 49  # Around each period, for an edge's level and scale.
_HUBER, _ROUNDS = 3.0, 6  # In local scales.
_RIDGE = 1e-3  # Edges of one size cannot tell a from b, and then share the effect.
_MOST_FACTOR = 10.0


class CovariateEffects(NamedTuple):
    """Each covariate's a and b, with their errors clustered by period, as covariates × 2."""

    slopes: Floats
    std_errors: Floats

    @classmethod
    def learn(
        cls, values: Floats, covariates: Sequence[Floats], places: Ints, nonnegative: bool
    ) -> "CovariateEffects":
        """Regress scaled changes on the covariates' changes, within each edge and place in season.

        The arrays are of the same edges and periods.
        """
        changes, places = np.diff(values), places[1:]
        level, scale = _local(np.abs(values))[:, 1:], _local(np.abs(changes))
        inverse = np.where(scale > 1e-12 * level, ratio(1.0, scale), np.nan)
        sizes = 1.0, level if nonnegative else scale
        table = np.array([*(np.diff(z) * size for z in covariates for size in sizes), changes])
        table *= inverse
        table[:, np.isnan(table).any(axis=0)] = np.nan
        lengths = np.sqrt(np.nansum(table[:-1] ** 2, axis=(1, 2)))
        for place in np.unique(places):
            table[:, :, places == place] -= nanmean(table[:, :, places == place], 2)[..., None]
        design, response = ratio(np.nan_to_num(table[:-1]).T, lengths), np.nan_to_num(table[-1]).T
        weighted = design
        for _ in range(_ROUNDS):
            gram = np.einsum("tej,tek->jk", weighted, design, optimize=True)
            gram += np.diag(_RIDGE * gram.diagonal() + 1e-9)
            slopes = np.linalg.solve(gram, np.einsum("tej,te->j", weighted, response))
            errors = response - design @ slopes
            weighted = design * (_HUBER / np.maximum(np.abs(errors), _HUBER))[..., None]
        influence = np.linalg.solve(gram, np.einsum("tej,te->jt", weighted, errors))
        # Changes of noise have a negative autocorrelation, so these errors lean to the large side.
        deviations = np.linalg.norm(influence, axis=1)
        return cls(*(ratio(each, lengths).reshape(-1, 2) for each in (slopes, deviations)))

    def parts(
        self, values: Floats, covariates: Sequence[Covariate], nonnegative: bool
    ) -> tuple[Floats, Floats]:
        """Return what multiplies u and what is added, in the periods of `values` and any later.

        Where a covariate is missing, it has its mean.
        """
        absolute = relative = np.zeros((1, 1))
        for covariate, (a, b) in zip(covariates, self.slopes, strict=True):
            z = covariate.rows(ALL)
            z = np.nan_to_num(z - nanmean(z[:, : values.shape[1]], 1)[:, None])
            absolute, relative = absolute + a * z, relative + b * z
        if nonnegative:
            return (1 + relative).clip(1 / _MOST_FACTOR, _MOST_FACTOR), absolute
        scale = np.nan_to_num(nanmean(np.abs(np.diff(values[:, -_LOCAL_PERIODS:])), 1))
        return np.ones((1, 1)), absolute + scale[:, None] * relative


def _local(values: Floats) -> Floats:
    """Return the mean of what is not NaN around each period, or 0."""
    sums, counts = (
        uniform_filter1d(each, _LOCAL_PERIODS, mode="constant")
        for each in (np.nan_to_num(values), 1.0 * ~np.isnan(values))
    )
    # A running sum leaves rounding errors where every value is zero.
    sums *= sums > 1e-12 * sums.max(axis=1, keepdims=True)
    return ratio(sums, counts * (counts > 0.5 / _LOCAL_PERIODS))
