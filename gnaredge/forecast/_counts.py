"""Forecasts of a Poisson fit, by simulation.

The mean of the next period is exact. Later ones depend on log(y + c) of values yet to come, so
they are averages over paths; the mean in place of y would put them too high.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnaredge._data.lives import trailing_gaps
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.exog_column import Covariate
from gnaredge._model.fit_state import FitState, PoissonFit, cached
from gnaredge._model.forecast_origin import EffectPath, PeriodMeans, last_complete
from gnaredge._model.model_data import ModelData
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ALL, nanmean
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import EstimationWarning, UnsupportedError
from gnaredge.forecast._count_noise import CountNoise
from gnaredge.forecast._ended import inactive_edges, unforecast_edges
from gnaredge.forecast._span import Request

_PATH_CELLS, _FEWEST_PATHS, _MOST_PATHS = 2**20, 200, 2_000
_LARGEST = 335.0  # A log mean above any value in range, whose square is still a number.
_EXPLODED = 10
_FILLED = 50  # Gaps before an origin are predicted from at most this many periods earlier.


@dataclass(frozen=True, eq=False)
class SimulatedErrors:
    """The `Errors` of `paths` (series × periods × paths), with their `means` if those are shown."""

    paths: Floats
    means: Floats | None

    @cached_property
    def mean(self) -> Floats:
        return self.bound(0.5) if self.means is None else self.means

    def se(self) -> Floats:
        return np.asarray(self.paths.std(axis=2))

    def bound(self, probability: float) -> Floats:
        return np.asarray(np.quantile(self.paths, probability, axis=2, method="inverted_cdf"))

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> "SimulatedErrors":
        def added(values: Floats) -> Floats:
            total = (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
            return np.asarray(total if periods is None else periods @ total)

        means = None if self.means is None else added(self.means[..., None])[..., 0]
        return SimulatedErrors(added(self.paths), means)


@dataclass(frozen=True, eq=False)
class _Origin:
    """The last values of log(y + c), who is a neighbour, and the time effects with their shift."""

    history: Floats
    gaps: Ints
    inactive: Bools | None
    means: PeriodMeans
    effects: EffectPath | None
    shift: Floats
    noise: CountNoise


def points(fit: PoissonFit, request: Request) -> Floats:
    """Return the means or the medians, as (edges, periods)."""
    if request.point == "median":
        return errors(fit, request).mean
    return np.column_stack([mean for mean, _ in _periods(fit, request, draws=False)])


def errors(
    fit: PoissonFit, request: Request, count: int | None = None, seed: int = 0
) -> SimulatedErrors:
    """Return `count` paths, by default as many as is quick."""
    span, count = request.span, count or _path_count(fit, request)
    shape = len(fit.model_data.edges), span.stop - span.start, count
    require_memory(
        16 * int(np.prod(shape, dtype=object)),
        f"{count:,} paths of {shape[0]:,} edges in {shape[1]:,} periods",
        "Ask for fewer periods or repetitions.",
    )
    means, paths = np.empty(shape[:2]), np.empty(shape)
    for t, period in enumerate(_periods(fit, request, count, seed)):
        means[:, t], paths[:, t] = period
    return SimulatedErrors(paths, None if request.point == "median" else means)


@cached
def final_origin(fit: FitState, ended: str, /) -> _Origin:
    """The state at the end of the sample."""
    assert isinstance(fit, PoissonFit)
    return _origin(fit, len(fit.model_data.timeline), ended)


@cached
def _noise(fit: FitState) -> CountNoise:
    assert isinstance(fit, PoissonFit)
    data, means = fit.model_data, fit.one_step
    if fit.spec.time_effects and means.shape[1] > 1:
        means = means[:, 1:]  # The first effects have no past to be forecast from.
    return CountNoise.learn(data.sample.panel.values, means, data.edges, fit.least)


def _origin(fit: PoissonFit, period: int, ended: str, filled: Floats | None = None) -> _Origin:
    """Return the state before `period`. A gap takes its value in `filled`, or else its mean."""
    data, (effects, shift) = fit.model_data, fit.effect_path
    if effects is not None:
        known = effects.known[:, : period - data.first_response + 1]
        effects = replace(effects, known=known, last=period - 1)
    series = data.sample.values if filled is None else fit.link.apply(np.maximum(filled, 0.0))
    series, order = series[:, :period], fit.dynamics.order
    empty = np.isnan(series).all(axis=1, keepdims=True)
    start = max(last_complete(np.where(empty, 0.0, series), order), period - _FILLED, order)
    first = series[:, start - order : start]
    first = np.where(np.isnan(first), nanmean(series, axis=1)[:, None], first)
    members, inactive = data.members(period, ended), inactive_edges(data, period)
    means = data.period_means(members)
    origin = _Origin(first, trailing_gaps(series), inactive, means, effects, shift, _noise(fit))

    def fill(lagged: Floats, t: int) -> Floats:
        mean = np.exp(np.minimum(lagged + _drift(fit, origin, data.covariates(), t), _LARGEST))
        return np.where(np.isnan(series[:, [t]]), fit.link.apply(mean), series[:, [t]])

    recursion = Recursion(Dynamics(fit.coefficients, data.neighbors, means=means), first, start)
    for _ in recursion.run(range(start, period), fill):
        pass
    means = replace(means, members=members and members.tail(order))
    return replace(origin, history=recursion.history(), means=means)


def _drift(fit: PoissonFit, origin: _Origin, covariates: Mapping[str, Covariate], t: int) -> Floats:
    """Return all of a period's log mean but the lags, as a column."""
    dynamics = Dynamics(fit.coefficients, fit.model_data.neighbors, intercepts=origin.effects)
    total = dynamics.drift(covariates, t)
    for name in fit.spec.offsets:
        total = total + covariates[name].filled.window(t, t + 1).rows(ALL)
    return np.asarray(total + origin.shift + np.log(fit.link.unit))


def _path_count(fit: PoissonFit, request: Request) -> int:
    """Return the same number for any horizon, and fewer for many periods of the sample."""
    cells = len(_noise(fit).order) * max(request.span.n_static, 1)
    return int(np.clip(_PATH_CELLS // cells, _FEWEST_PATHS, _MOST_PATHS))


def _periods(
    fit: PoissonFit, request: Request, count: int | None = None, seed: int = 0, draws: bool = True
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each period's means, and its draws (edges × paths) unless they are not asked for."""
    if request.method != "empirical":
        raise UnsupportedError(
            "A Poisson fit draws counts, not normal errors. " + advise("Leave out {method}.")
        )
    data, span, origin = fit.model_data, request.span, final_origin(fit, request.ended)
    noise, rng = origin.noise, np.random.default_rng(seed)
    count = count or _path_count(fit, request)
    if span.origin < span.stop and (span.origin < len(data.timeline) or request.filled is not None):
        origin = _origin(fit, span.origin, request.ended, request.filled)
    ended = request.ended if span.origin < span.stop else "forecast"
    absent = unforecast_edges(data, origin.gaps, origin.inactive, ended)
    absent |= origin.gaps[:, 0] == span.origin
    covariates = data.covariates(max(span.stop - len(data.timeline), 0), request.exog, absent)

    def shared() -> tuple[Floats, Floats]:
        """Give each path a past period, and each period about as many paths."""
        past = rng.permutation(max(count, noise.common.size))[:count] % noise.common.size
        return noise.common[:, past], noise.nodes[:, past]

    def draw(means: Floats, common: Floats, nodes: Floats) -> Floats:
        return noise.draw(means * common * nodes, int(rng.integers(2**62)))

    for mean in _one_step(fit, span.start, span.start + span.n_static).T:
        yield mean, draw(mean[:, None], *shared()) if draws else mean
    if span.origin >= span.stop:
        return
    dynamics = Dynamics(fit.coefficients, data.neighbors, means=origin.means)
    lags = Recursion(dynamics, origin.history, span.origin)
    rule, carried = fit.coefficients.continuation, [np.zeros((1, 1))] * 2
    period: list[Floats] = []  # The latest means and draws.

    def simulate(lagged: Floats, t: int) -> Floats:
        """The hook of the recursion: draw a period, and return what later lags read of it."""
        logs = lagged + _drift(fit, origin, covariates, t) + sum(carried)
        means = np.where(absent[:, None], np.nan, np.exp(np.minimum(logs, _LARGEST)))
        values = means
        if draws or (t < span.stop - 1 and (rule or fit.dynamics.order)):
            common, nodes = shared()
            values = draw(means, common, nodes)
            if rule is not None:  # A surprise in the time effects lasts.
                carried[0] = rule.persistence * (carried[0] + np.log(common))
                carried[1] = rule.node_persistence * (carried[1] + np.log(nodes))
        period[:] = means.mean(axis=1), values
        if t == span.stop - 1:
            _warn_of_explosions(fit, period[0], noise.peak)
        return fit.link.apply(values)

    for t, _ in enumerate(lags.run(range(span.origin, span.stop), simulate), span.origin):
        if t >= span.start:
            yield period[0], period[1]


def _warn_of_explosions(fit: PoissonFit, means: Floats, peak: float) -> None:
    if (wild := np.flatnonzero(means > _EXPLODED * peak)).size:
        warn(
            f"The forecasts of these edges pass {_EXPLODED} times the largest value in the sample, "
            f"and may overflow: {first_five(map(fit.model_data.edges.name, wild), wild.size)}. "
            "The model is explosive there. Forecast fewer steps or, if their flows resume after "
            + advise("zeros, use a larger {log_constant}."),
            EstimationWarning,
        )


def _one_step(fit: PoissonFit, start: int, stop: int) -> Floats:
    """Return the means of these periods of the sample, NaN before the first response."""
    data: ModelData = fit.model_data
    if start >= stop:
        return np.empty((len(data.edges), 0))
    whole = np.pad(fit.one_step, ((0, 0), (data.first_response, 0)), constant_values=np.nan)
    return whole[:, start:stop]
