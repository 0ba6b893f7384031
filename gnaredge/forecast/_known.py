"""Forecasts that meet known values, for a fit or for any other forecaster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile

import numpy as np
from scipy import sparse

from gnaredge._data.panel import name_cells, to_frame
from gnaredge._data.timeline import Timeline
from gnaredge._data.transforms import (
    Difference,
    InverseTransform,
    LearntStep,
    Log,
    Transform,
)
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.time_effects import Projection
from gnaredge._model.fit_state import FitState
from gnaredge._shocks.late import Ahead, CarriedErrors, Filling, fill
from gnaredge._shocks.model import ShockModel
from gnaredge._shocks.recent import LEAD, PERIODS, RecentErrors
from gnaredge._tools.arrays import ratio, reciprocal
from gnaredge._tools.caveats import warn, withheld
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import AbsentError, DataError, DataWarning
from gnaredge.forecast._conditioning import (
    ErrorCovariance,
    Narrowing,
    factor_loadings,
    for_wild_totals,
    meet,
    slope,
)
from gnaredge.forecast._ended import dormant_edges
from gnaredge.forecast._error_variance import PastShocks, window_length
from gnaredge.forecast._given import read_given
from gnaredge.forecast._intervals import Intervals
from gnaredge.forecast._iterated import final_errors
from gnaredge.forecast._late import Fit, LateErrors, warn_if_too_short
from gnaredge.forecast._paths import Baseline, Departure
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast._sums import Errors, Marginals, over_periods
from gnaredge.forecast.prediction import Prediction

# Takes the first periods as if they were observed, and returns the points of all the later ones.
# Both are (edges × periods), in the input's units. The mask marks the edges known at the end.
Follow = Callable[[Floats, Bools], Floats]


@dataclass(frozen=True, eq=False)
class _Sequel:
    """How a forecast goes on once its first periods are known. Arrays are edges × periods.

    `covariance` is on the scale of `link`, and `recent` gives the last values and one-step errors.
    `ahead` and `follow` work on `medians`. ``fresh(known, first, later)`` gives the errors of the
    `later` medians if the `first` values were all true, of which only some are `known`.
    """

    timeline: Timeline
    medians: Floats
    nonnegative: bool
    link: Transform
    covariance: Callable[[ShockModel | None], ErrorCovariance]
    recent: Callable[[], tuple[Floats, Floats]]
    ahead: Ahead
    follow: Follow
    fresh: Callable[[Floats, Floats, Floats], Errors]


def condition_fit(prior: Prediction, given: object, fit: FitState, request: Request) -> Prediction:
    """Condition a fit's forecast, whose errors follow its recursion."""
    errors, transform = prior._errors, fit.model_data.transform
    intervals = errors.fresh if isinstance(errors, LateErrors) else errors
    assert isinstance(intervals, Intervals)
    shocks, rules = intervals.shocks, intervals.rules
    if isinstance(shocks, PastShocks):
        sigma = np.sqrt(shocks.values**2 @ shocks.weights)
    else:
        sigma = np.full(shocks.n_edges, shocks.sigma)
    medians = intervals.median.copy()
    rules.impose(medians, -np.inf)
    baseline = Baseline(medians, transform, intervals.impulse.origin.anchors)
    fixed = takewhile(lambda step: not isinstance(step, Difference | LearntStep), transform.steps)
    link, dynamics = Transform(tuple(fixed)), intervals.impulse.dynamics
    follow = partial(_follow, fit, dynamics, baseline, rules.dormant)

    def covariance(model: ShockModel | None) -> ErrorCovariance:
        loadings = sparse.diags_array(sigma, format="csr")
        weights = _filter(baseline, link, sigma[:, None]) * rules.modelled[:, None]
        return ErrorCovariance(loadings @ model.root() if model else loadings, dynamics, weights)

    def ahead(first: Floats, steps: int) -> Floats:
        return follow(first, rules.modelled)[:, :steps]

    def fresh(_: Floats, first: Floats, later: Floats) -> Errors:
        awake = replace(rules, dormant=rules.dormant & ~first.any(axis=1))
        return replace(intervals, median=later, ahead=np.arange(later.shape[1]), rules=awake)

    def recent() -> tuple[Floats, Floats]:
        try:
            return final_errors(fit)
        except AbsentError:  # The innovations remain. A walk of such steps has their scale.
            assert isinstance(shocks, PastShocks)
            steps = shocks.values * ratio(intervals.se()[:, :1], sigma[:, None])
            walk = np.pad(steps, ((0, 0), (1, 0))).cumsum(axis=1)
            walk += medians[:, :1] - walk[:, -1:]
            return np.maximum(walk, rules.floor), np.where(shocks.observed, steps, np.nan)

    timeline = fit.model_data.timeline
    parts = timeline, medians, rules.floor == 0, link, covariance, recent, ahead, follow, fresh
    return _condition(prior, given, request, _Sequel(*parts))


def condition(
    prior: Prediction, given: object, fit: Fit, request: Request, extend: Callable[..., Fit]
) -> Prediction:
    """Condition any forecast. ``extend(rows)`` returns the fit with a frame of later periods.

    The errors' autocorrelation comes from the growth of their variance.
    """
    mean, edges, panel = prior._errors.mean, prior._edges, fit._panel
    raw, link = panel.values[:, -window_length(len(edges)) :], Transform()
    if not (panel.values <= 0).any() and not (mean <= 0).any():
        link = Transform((Log(),))

    def covariance(model: ShockModel | None) -> ErrorCovariance:
        deviations = np.log1p(prior._errors.se() / mean) if link.steps else prior._errors.se()
        variances = np.maximum.accumulate(np.nan_to_num(deviations) ** 2, axis=1)
        return ErrorCovariance(
            model.root() if model else factor_loadings(edges.network, np.diff(link.forward(raw))),
            None,
            np.sqrt(np.diff(variances, axis=1, prepend=0.0)),
        )

    def continued(rows: Floats, first: Floats, steps: int) -> tuple[Fit, Request]:
        longer = extend(to_frame(rows, prior._index[: rows.shape[1]], edges))
        filled = np.hstack([panel.values if request.filled is None else request.filled, first])
        return longer, replace(request, span=future_span(longer._panel, steps), filled=filled)

    def ahead(first: Floats, steps: int) -> Floats:
        with withheld(DataWarning):
            longer, later = continued(first, first, steps)
            return longer._points(later)

    def follow(first: Floats, known: Bools) -> Floats:
        # A model for each horizon does not repeat itself when fed its own forecast. So an edge
        # that is not known only takes the difference that the news makes.
        count = first.shape[1]
        later = ahead(first, mean.shape[1] - count)
        own = later if known.all() else ahead(mean[:, :count], later.shape[1])
        if link.steps:
            revised = mean[:, count:] * np.where(own > 0, later * reciprocal(own), 1.0)
        else:
            revised = mean[:, count:] + later - own
        return np.where(known[:, None], later, revised)

    def fresh(known: Floats, first: Floats, later: Floats) -> Errors:
        with withheld(DataWarning):
            longer, wanted = continued(known, first, later.shape[1])
            return longer._predict(wanted)

    def recent() -> tuple[Floats, Floats]:
        return panel.values[:, -PERIODS - LEAD :], fit._past_errors(PERIODS)

    nonnegative = not (raw < 0).any()
    parts = panel.timeline, mean, nonnegative, link, covariance, recent, ahead, follow, fresh
    return _condition(prior, given, request, _Sequel(*parts))


def _condition(prior: Prediction, given: object, request: Request, sequel: _Sequel) -> Prediction:
    """Revise the periods up to the last known one, and let the others follow.

    Known edges move the others as in a nowcast, and totals are then met by Gaussian conditioning,
    which does all for ``method="gaussian"``. If the points are means, their excess over the medians
    shrinks in proportion to the variance that remains.
    """
    timeline, medians, link = sequel.timeline, sequel.medians, sequel.link
    nonnegative = sequel.nonnegative
    edges, points = prior._edges, prior._errors.mean
    live, floor = ~np.isnan(points[:, 0]), 0.0 if nonnegative else -np.inf
    facts = read_given(given, edges, timeline, live, points.shape[1], nonnegative)
    if facts is None:
        return prior
    stated, count = ~np.isnan(facts.values), len(facts.values)
    require_memory(
        400 * stated.size,
        f"Known values for {len(edges):,} edges in {count:,} periods",
        "Append the periods that are fully known, and give only the others.",
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        known = np.isfinite(link.forward(facts.values))
        high, low = (link.forward(np.maximum(x.T, floor)) for x in (points, medians))
        lift = np.where(live, high - low, 0.0)
        centre = np.where(live, link.forward(medians.T) + lift, 0.0)
    if not np.isfinite(centre).all():
        raise DataError("The forecast overflows, so it cannot be revised. Forecast fewer steps.")
    if (lost := stated & ~known).any():
        cells = zip(*np.nonzero(lost.T), strict=True)
        warn(
            f"{link.names[0]!r} cannot take these known values, so they are met but tell nothing "
            f"about other edges or periods: "
            f"{name_cells(edges, Timeline(prior._index, timeline.spacing), cells, lost.sum())}.",
            DataWarning,
        )
    known &= live
    start, filling = centre[:count] - lift[:count] * known, None
    values = np.where(known, facts.values, np.nan).T
    if request.method == "empirical":
        filling = _shared_news(prior, values, sequel)
        start = np.where(live, link.forward(filling.values.T) + lift[:count] * ~known, 0.0)
    covariance = sequel.covariance(filling.recent.model if filling else None)
    # Without totals to meet, the estimates stand, and so do their own errors.
    path, has_totals = start, bool(facts.matrix.shape[0])
    if filling is None or has_totals:
        widened = covariance if filling is None else for_wild_totals(covariance, start, facts, link)
        path = meet(start, known, facts, widened, link, nonnegative)
    mean = points.copy()
    first = np.where(live, link.undo(path - lift[:count] * ~known), np.nan).T
    mean[:, :count] = np.where(live, link.undo(path), np.nan).T
    if count < points.shape[1]:
        mean[:, count:] = sequel.follow(first, known[-1])
    mean = np.maximum(mean, floor)
    later = mean[:, count:].copy()
    slopes = np.where(live, slope(link, link.forward(np.where(live, mean.T, 1.0))), 0.0)
    slopes[:count][lost] = 0.0
    narrowing = Narrowing(covariance, known, facts.matrix, slopes)
    if lift[count:].any():
        lifted = link.undo(link.forward(mean) + lift.T * narrowing.remaining(None))
        mean[:, count:] = lifted[:, count:]
    mean[:, :count] = np.where(stated, facts.values, mean[:, :count].T).T
    settled = np.zeros(mean.shape, dtype=bool)
    settled[:, :count] = stated.T
    errors: Errors = _Conditional(prior._errors, mean, settled, link, floor, narrowing)
    earlier = prior._errors.carried if isinstance(prior._errors, LateErrors) else None
    if filling and not has_totals and (earlier or not filling.recent.gaps[live, -1].any()):
        filling = replace(filling, estimated=filling.estimated & ~stated.T)
        carried = CarriedErrors(earlier.filling.then(filling) if earlier else filling)
        fresh = sequel.fresh(values, first, later) if later.size else None
        errors = LateErrors(mean, carried, fresh, floor, known=settled)
    return Prediction(errors, prior._index, edges, prior._history)


def _shared_news(prior: Prediction, values: Floats, sequel: _Sequel) -> Filling:
    """Estimate the cells of the first periods that `values` lacks, from those that it has."""
    raw, errors = sequel.recent()
    recent, medians = RecentErrors.of(raw, errors, prior._edges.network), sequel.medians
    warn_if_too_short(recent)
    return fill(
        values,
        np.isnan(values) & ~np.isnan(medians[:, :1]),
        lambda first, steps: sequel.ahead(first, steps) if first.size else medians[:, :steps],
        recent,
        recent.errors.shape[1],
        dormant_edges(raw, sequel.timeline) & ~medians.any(axis=1),
        float(np.fmin.reduce(raw, axis=None)),
        medians.shape[1] - values.shape[1],
    )


def _filter(baseline: Baseline, link: Transform, sigma: Floats) -> Floats:
    """Return how a unit on the transformed scale moves its edge on the link's scale, by lag."""
    rest = Transform(baseline.transform.steps[len(link.steps) :])
    inverse, size = InverseTransform(rest, baseline.anchors), np.where(sigma > 0, sigma, 1.0)
    pairs = [
        inverse.step(column[:, None] + size * [0, lag == 0])
        for lag, column in enumerate(baseline.values.T)
    ]
    with np.errstate(invalid="ignore"):  # An explosive forecast may leave the transform's domain.
        return np.nan_to_num(np.hstack([np.diff(pair) for pair in pairs]) / size)


def _follow(
    fit: FitState, dynamics: Dynamics, baseline: Baseline, dormant: Bools, raw: Floats, _: Bools
) -> Floats:
    count, live = raw.shape[1], ~np.isnan(raw[:, :1])
    change = raw - baseline.raw[:, :count]
    departure = Departure(baseline, live, change, dormant & ~raw.any(axis=1))
    if (outside := np.flatnonzero((live & ~np.isfinite(departure.shocks)).any(axis=1))).size:
        raise DataError(
            f"The transform {baseline.transform.names} cannot take the revised values of "
            f"{first_five(map(fit.model_data.edges.name, outside), outside.size)}, so no later "
            "period can follow. Forecast only the known periods, or fit with 'asinh'."
        )
    departure = replace(departure, drift=_revised_time_effects(fit, dynamics, departure))
    return (baseline.raw + np.hstack(list(departure.effects(dynamics))))[:, count:]


def _revised_time_effects(fit: FitState, dynamics: Dynamics, departure: Departure) -> Floats | None:
    """Return the revision of the later time effects, as (edges, steps), or None without any."""
    effects, rule = fit.model_data.time_effects, fit.coefficients.continuation
    if effects is None or rule is None:
        return None
    shocks = np.where(departure.held, departure.shocks, 0.0)
    past = shocks[:, :-1] if shocks.shape[1] > 1 else None
    news = shocks[:, -1:] - Recursion(dynamics, past).predict()
    projection = Projection(effects, news.shape, departure.held, edge_effects=False)
    later = np.arange(departure.baseline.raw.shape[1]) - shocks.shape[1] + 1
    revision = effects.to_edges(projection.solve(projection.weighted(news)))
    seen = fit.final_edges("forecast")[:, None]
    return np.asarray(rule.carried(revision, seen, np.maximum(later, 0)) * (later > 0))


@dataclass(frozen=True, eq=False)
class _Conditional:
    """The prior errors, narrowed and moved to the revised points `mean` on the link's scale.

    They are of the edges, or of their sums by `matrix` and `periods`. `settled` marks the known
    cells, and `unconditional` holds the edges' prior errors.
    """

    unconditional: Errors
    mean: Floats
    settled: Bools
    link: Transform
    floor: float
    narrowing: Narrowing
    matrix: Sparse | None = None
    periods: Floats | None = None

    def se(self) -> Floats:
        if not self._factor.any():
            return np.zeros(self.mean.shape)
        link, prior = self.link, self.prior
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = slope(link, link.forward(self.mean)) / slope(link, link.forward(prior.mean))
            return np.where(self._factor > 0, prior.se() * self._factor * growth, 0.0)

    def bound(self, probability: float) -> Floats:
        if not self._factor.any():
            return self.mean.copy()
        forward = self.link.forward
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            offset = forward(self.prior.bound(probability)) - forward(self.prior.mean)
            bound = self.link.undo(forward(self.mean) + self._factor * offset)
        return np.where(self._factor > 0, np.maximum(bound, self.floor), self.mean)

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        def add(values: Floats | Bools) -> Floats:
            return over_periods(matrix @ values.astype(np.float64), periods)

        present, narrowing = ~np.isnan(self.mean), self.narrowing
        mean = np.where(add(present) > 0, add(np.where(present, self.mean, 0.0)), np.nan)
        settled = ~np.isnan(mean) & (add(present & ~self.settled) == 0)
        sums = replace(self, mean=mean, settled=settled, matrix=matrix, periods=periods)
        if not narrowing.totals[:, -len(present) :].nnz or present.shape[1] > len(narrowing.known):
            _ = sums.prior  # No given total fixes the last period, so the prior's warnings apply.
        return sums

    @cached_property
    def prior(self) -> Marginals:
        edges = self.unconditional
        return edges if self.matrix is None else edges.sums(self.matrix, self.periods)

    @cached_property
    def _factor(self) -> Floats:
        remaining = self.narrowing.remaining(self.matrix, self.periods)
        return np.where(self.settled, 0.0, np.sqrt(remaining))
