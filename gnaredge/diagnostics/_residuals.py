"""The series that a diagnostic looks at: the mean residual, one edge's, or every edge's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._model.fit_state import FitState
from gnaredge._tools.arrays import nanmean
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import EstimationError, InferenceWarning

# Variation below this share of the responses' size is rounding error.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    """Series less their means, as (series, periods) with 0 for missing.

    `varies` is False for a series that is constant up to rounding. `edges` is set if there is a
    series for every edge. `season` is the length of the season, if there is one.
    """

    name: str
    deviations: Floats
    observed: Bools
    counts: Ints
    squares: Floats
    varies: Bools
    edges: Edges | None
    season: int | None

    def testable(
        self, least: int, test: str, cure: str = "Use more periods.", quiet: bool = False
    ) -> Bools:
        """Mark the series with `least` periods that vary. Refuse if none, and warn if not all."""
        usable = self.varies & (self.counts >= least)
        if not usable.any():
            if self.counts.max() < least:
                raise EstimationError(
                    f"{test} needs at least {least:,} periods with a residual; there are "
                    f"{'at most ' * (len(usable) > 1)}{self.counts.max():,}. {cure}"
                )
            raise EstimationError(
                f"{test} needs variation, and {self.name} is constant up to rounding: the model "
                "fits it exactly."
            )
        if self.edges is not None and not (quiet or usable.all()):
            left = np.flatnonzero(~usable)
            warn(
                f"{test} leaves out these edges, which have fewer than {least:,} residuals or "
                f"constant ones: {first_five(map(self.edges.name, left), len(left))}.",
                InferenceWarning,
            )
        return usable

    def labels(self, chosen: Bools) -> pd.Index:
        assert self.edges is not None
        return self.edges.columns[chosen]


def is_all(edge: object) -> bool:
    """Whether `edge` asks for every edge. No edge has this name, which lacks an arrow."""
    return isinstance(edge, str) and edge == "all"


def period_means(fit: FitState) -> tuple[str, Floats]:
    """Name and return each period's mean residual.

    Time effects make that zero, so the mean one-step error, which holds their surprise, stands in.
    """
    if not fit.spec.time_effects:
        return "mean residual", fit.mean_resid
    return "mean error", nanmean(fit.innovations, axis=0)


def residual_series_of(fit: FitState, edge: object) -> ResidualSeries:
    """Return the mean residual for None, every edge's residuals for "all", or else one edge's."""
    model_data, totals = fit.model_data, fit.sums
    residuals, responses = fit.weighted_residuals, fit.responses
    typical = np.sqrt(totals.response_squares / totals.nobs)
    season = fit.spec.period or model_data.timeline.season
    if edge is None:
        name, means = period_means(fit)
        return _centered(f"the {name}", means[None], typical, None, season)
    # In an exact fit, the rounding of the largest edges spreads to the smallest.
    exact = totals.rss <= _ROUNDING**2 * totals.response_squares
    return series_of_errors(residuals, responses, model_data.edges, edge, season, exact)


def series_of_errors(
    residuals: Floats,
    responses: Floats,
    edges: Edges,
    edge: object,
    season: int | None,
    exact: bool = False,
) -> ResidualSeries:
    """Choose as `residual_series_of` does, from any errors of `responses`, as edges × periods."""
    if edge is None:
        size = float(np.fmax.reduce(np.abs(responses), None))
        return _centered("the mean residual", nanmean(residuals, axis=0)[None], size, None, season)
    rows, name = slice(None), "every edge's residual"
    if not is_all(edge):
        position = edges.locate(edge)
        rows, name = slice(position, position + 1), f"the residual of {edges.name(position)}"
    sizes = np.fmax(np.fmax.reduce(responses[rows], 1), -np.fmin.reduce(responses[rows], 1))
    every = edges if is_all(edge) else None
    return _centered(name, residuals[rows], np.inf if exact else sizes, every, season)


def _centered(
    name: str, values: Floats, size: Floats | float, edges: Edges | None, season: int | None
) -> ResidualSeries:
    observed = ~np.isnan(values)
    counts = np.count_nonzero(observed, axis=1)
    deviations = np.where(observed, values, 0.0)
    means = deviations.sum(axis=1) / np.maximum(counts, 1)
    np.subtract(deviations, means[:, None], out=deviations, where=observed)
    squares = np.einsum("et,et->e", deviations, deviations)
    varies = np.sqrt(squares / np.maximum(counts, 1)) > _ROUNDING * np.fmax(size, np.abs(means))
    return ResidualSeries(name, deviations, observed, counts, squares, varies, edges, season)
