"""Late cells: their estimates, and the errors of nowcasts and of forecasts that follow them."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import stats

from gnaredge._data.lives import are_alive, trailing_gaps
from gnaredge._data.panel import Panel
from gnaredge._shocks.late import CarriedErrors, Filling, fill, strides
from gnaredge._shocks.model import FEWEST_PERIODS
from gnaredge._shocks.recent import PERIODS, RecentErrors
from gnaredge._tools.caveats import warn, withheld
from gnaredge._tools.progress import progress_bar
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import DataWarning
from gnaredge.forecast._ended import dormant_edges
from gnaredge.forecast._span import Request, Span
from gnaredge.forecast._sums import Errors, Marginals, over_periods

_QUICK_CELLS = 2_000_000  # A smaller panel takes too little time for a progress bar.
TOO_SHORT = (
    f"The sample is too short to learn what the edges share: that takes one-step errors in "
    f"{FEWEST_PERIODS} periods."
)


class Fit(Protocol):
    """What this module needs of a `Forecaster`."""

    @property
    def _panel(self) -> Panel: ...

    @property
    def _first_origin(self) -> int: ...

    def _points(self, request: Request) -> Floats: ...

    def _predict(self, request: Request) -> Errors: ...

    def _past_errors(self, periods: int) -> Floats: ...

    def _recent(self, periods: int, held_back: int = 0) -> RecentErrors: ...


def late_periods(panel: Panel) -> tuple[int, Bools]:
    """Return the longest delay, and which edges are alive. Those that have ended are not late."""
    gaps = trailing_gaps(panel.values)[:, 0]
    alive = are_alive(gaps, panel.timeline)
    if panel.active is not None:
        alive &= panel.active[:, -1]
    return int(gaps[alive].max(initial=0)), alive


def fill_late(fit: Fit, request: Request, intervals: bool) -> Filling | None:
    """Estimate the late cells before the periods of `request`, or return None if there is none."""
    panel = fit._panel
    (delay, alive), end = late_periods(panel), len(panel.timeline)
    start = max(end - delay, fit._first_origin)
    if start >= end:
        return None
    before, values = panel.values[:, :start], panel.values[:, start:]
    begun = np.logical_or.accumulate(~np.isnan(values), axis=1)
    begun |= ~np.isnan(before).all(axis=1, keepdims=True)
    if panel.active is not None:
        begun &= panel.active[:, start:]
    # The last period with news is what the model predicts, so it does not learn from it.
    silent = int(trailing_gaps(values).min())
    held_back = min(silent + 1, end - start)
    recent = fit._recent(PERIODS + held_back, held_back)
    if silent < end - start:
        warn_if_too_short(recent)

    def ahead(first: Floats, steps: int) -> Floats:
        origin = start + first.shape[1]
        filled = np.hstack([before, first, panel.values[:, origin:]])
        exog = request.exog if origin + steps > end else None
        span = Span(origin, origin + steps if exog is None else request.span.stop, origin)
        bar.update()
        return fit._points(Request(span, exog, filled=filled))[:, :steps]

    total = len(strides(np.asarray(~np.isnan(values).all(axis=0)))) + 2
    shown = None if panel.values.size > _QUICK_CELLS else False
    with withheld(), progress_bar(total, shown, "Nowcasting", "forecast") as bar:
        return fill(
            values,
            np.isnan(values) & begun & alive[:, None],
            ahead,
            recent,
            recent.errors.shape[1] - (end - start),
            dormant_edges(panel.values, panel.timeline),
            float(np.fmin.reduce(panel.values, axis=None)),
            request.span.stop - end if intervals else None,
        )


def with_filling(request: Request, panel: Panel, filling: Filling | None) -> Request:
    """Return the request for a forecast that starts from these estimates."""
    if filling is None:
        return request
    before = panel.values[:, : -filling.values.shape[1]]
    return replace(request, filled=np.hstack([before, filling.values]))


def warn_if_too_short(recent: RecentErrors) -> None:
    if recent.model.n_periods < FEWEST_PERIODS:
        warn(TOO_SHORT + " So known values say nothing here about other edges.", DataWarning)


@dataclass(frozen=True, eq=False)
class LateErrors:
    """The errors around `mean`: those that estimated cells carry, and those of later shocks.

    `carried` ends with the periods of `mean`, and may begin before them. `fresh` has the errors of
    the last periods if no cell were late. The two are independent. `known` cells have no error.
    """

    mean: Floats
    carried: CarriedErrors | None
    fresh: Errors | None
    floor: float
    gaussian: bool = False
    known: Bools | None = None

    def se(self) -> Floats:
        return self._combined(None)

    def bound(self, probability: float) -> Floats:
        if self.gaussian:
            offset = stats.norm.ppf(probability) * self.se()
        else:
            offset = np.sign(probability - 0.5) * self._combined(probability)
        return np.asarray(np.maximum(self.mean + offset, np.minimum(self.floor, self.mean)))

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        width, present = self.mean.shape[1], ~np.isnan(self.mean)
        groups = np.eye(width) if periods is None else periods
        mean = over_periods(matrix @ np.where(present, self.mean, 0.0), periods)
        mean[over_periods(matrix @ (1.0 * present), periods) == 0] = np.nan
        deviations, df = (
            (0 * mean, 1.0) if self.carried is None else self.carried.sums(matrix, groups)
        )
        fresh, reached = None, np.zeros(len(groups), dtype=bool)
        if self.fresh is not None:
            later = groups[:, -self.fresh.mean.shape[1] :]
            reached[:] = later.any(axis=1)
            fresh = self.fresh.sums(matrix, None if periods is None else later[reached])
        return _LateSums(
            mean, deviations, np.inf if self.gaussian else df, fresh, reached, self.floor
        )

    def _combined(self, probability: float | None) -> Floats:
        squares = 0.0 * self.mean
        if self.carried is not None:
            squares += self.carried.offsets(probability)[:, -squares.shape[1] :] ** 2
        if self.fresh is not None:
            sizes = _sizes(self.fresh, probability)
            squares[:, -sizes.shape[1] :] += sizes**2
        return np.sqrt(squares if self.known is None else np.where(self.known, 0.0, squares))


@dataclass(frozen=True, eq=False)
class _LateSums:
    """Sums whose errors are `deviations` times Student's t, plus `fresh` ones where `reached`."""

    mean: Floats
    deviations: Floats
    df: float
    fresh: Marginals | None
    reached: Bools
    floor: float

    def se(self) -> Floats:
        return self._combined(None)

    def bound(self, probability: float) -> Floats:
        offset = np.sign(probability - 0.5) * self._combined(probability)
        return np.asarray(np.maximum(self.mean + offset, np.minimum(self.floor, self.mean)))

    def _combined(self, probability: float | None) -> Floats:
        factor = 1.0 if probability is None else stats.t.ppf(probability, self.df)
        squares = 0.0 * self.mean + (factor * self.deviations) ** 2
        if self.fresh is not None:
            squares[:, self.reached] += _sizes(self.fresh, probability) ** 2
        return np.sqrt(squares)


def _sizes(errors: Marginals, probability: float | None) -> Floats:
    """Return each bound's distance from its prediction, or else the standard errors."""
    if probability is None:
        return errors.se()
    offsets = errors.bound(probability) - errors.mean
    return np.maximum(offsets if probability > 0.5 else -offsets, 0.0)


def floor_of(panel: Panel) -> float:
    """Return 0 if no value is negative, and else minus infinity."""
    return -np.inf if np.fmin.reduce(panel.values, axis=None) < 0 else 0.0


def nowcast(fit: Fit, intervals: bool) -> LateErrors:
    """Return the periods that have late cells, or else the last, with these cells estimated."""
    panel, end = fit._panel, len(fit._panel.timeline)
    filling = fill_late(fit, Request(Span(end, end, end)), intervals)
    values = panel.values[:, -1:].copy() if filling is None else filling.values
    carried = None if filling is None else CarriedErrors(filling)
    known = ~np.isnan(panel.values[:, -values.shape[1] :])
    return LateErrors(values, carried, None, floor_of(panel), known=known)


def from_nowcast(fit: Fit, request: Request) -> tuple[Errors, Request]:
    """Return the errors of a forecast that starts from the nowcast, and the request for it."""
    filling = fill_late(fit, request, intervals=True)
    request = with_filling(request, fit._panel, filling)
    fresh, gaussian = fit._predict(request), request.method == "gaussian"
    if filling is None:
        return fresh, request
    carried = CarriedErrors(filling)
    return LateErrors(fresh.mean, carried, fresh, floor_of(fit._panel), gaussian), request


@dataclass(frozen=True, eq=False)
class StaleErrors:
    """The errors of a forecast that carries each late edge's last value forward.

    Its sums miss by the errors of a forecast from the nowcast, and by their distance from that.
    """

    edges: Errors
    fit: Fit
    request: Request

    @property
    def mean(self) -> Floats:
        return self.edges.mean

    def se(self) -> Floats:
        return self.edges.se()

    def bound(self, probability: float) -> Floats:
        return self.edges.bound(probability)

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        if not late_periods(self.fit._panel)[0]:
            return self.edges.sums(matrix, periods)
        with withheld(DataWarning):
            errors = from_nowcast(self.fit, self.request)[0]
        mean, fresh = over_periods(matrix @ self.mean, periods), errors.sums(matrix, periods)
        reached = np.ones(mean.shape[1], dtype=bool)
        return _LateSums(mean, mean - fresh.mean, np.inf, fresh, reached, floor_of(self.fit._panel))
