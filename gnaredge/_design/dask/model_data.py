"""A model's data whose sample stays on Dask: preparation, estimation and forecasts in blocks."""

import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.transforms import LearntStep, Moments, Transform, difference_lag
from gnaredge._design.dask.scan import BlockSummary, scan
from gnaredge._design.dask.stream import Stream, Window
from gnaredge._design.forecast_origin import (
    ForecastOrigin,
    fill_forward,
    last_complete,
    observed_sums,
)
from gnaredge._design.model_data import ModelData
from gnaredge._design.specification import Specification
from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.cross_products import CrossProducts, period_products, require_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.edge_levels import lacking_weight, levels_from
from gnaredge._estimation.estimate import Estimates, with_covariance
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.least_squares import SumsOfSquares, pooled_fit
from gnaredge._estimation.recursion import Dynamics
from gnaredge._estimation.terms import Coefficients, Term, max_lag, neighborhoods, per_edge_terms
from gnaredge._estimation.time_effects import TimeEffects
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import AbsentError, UnsupportedError

# A worker gets the network without its operators, and its threads must not all build them.
_BUILDING = threading.Lock()


@dataclass(frozen=True, eq=False, kw_only=True)
class DaskModelData(ModelData):
    """It holds no sample, so whatever is not done here in blocks is refused.

    `gappy` and `seen_until` are those of the `BlockSummary`.
    """

    stream: Stream
    gappy: Bools
    seen_until: Ints

    @property
    def sample(self) -> NoReturn:
        raise AbsentError(
            "This needs the whole panel in memory, and the model's is on Dask. There, estimates, "
            "summary() and forecasts from the end of the sample are available. For the rest, "
            "apply the fit to a part that fits in memory: res.apply(data[-200:].compute())."
        )

    @property
    def notes(self) -> list[str]:
        return [
            "The panel was fitted in blocks on Dask, so its residuals were not tested. If edges "
            "share shocks, use the jackknife, or dyadic errors with time effects."
        ]

    def without_data(self) -> ModelData:
        fields = self.spec, self.edges, self.timeline, self.transform, self.neighbors
        return ModelData(*fields, None, self.regressors, self.group_labels, self.levels)

    def applied(
        self, panel: Panel, exog: object, relearn: bool, rows: pd.Index | None = None
    ) -> ModelData:
        return self.without_data().applied(panel, exog, relearn, rows)

    def estimate(self, spec: Specification, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
        if spec.method == "iv":
            _refuse("method='iv' needs each edge's whole series", "Use least squares")
        if spec.loss == "huber":
            _refuse("loss='huber' reweights every cell many times", "Use least squares")
        fit = pooled_fit(self.spec.terms, len(self.edges), self.products)
        return with_covariance(fit, cov_type, self.design, over_windows=self._summed), fit.sums

    def _summed(self, function: Callable[[DesignMatrix], Any]) -> Any:
        """Add up a function of each window's design, in one pass."""
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return self.stream.reduce(partial(design.apply, function), add, windows)

    def products(self, basis: Floats | None = None) -> CrossProducts:
        require_products(len(self.response_index), len(self.spec.terms))
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return self.stream.reduce(partial(design.products, basis), _concatenated, windows)

    def _summed_log_slopes(self) -> float:
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return float(self.stream.reduce(design.log_jacobian, add, windows))

    def _learn_levels(self) -> Floats | None:
        """Make a pass for the levels only if some neighbour is absent."""
        hoods = neighborhoods(self.spec.terms)
        if not any(self.gappy.any() or lacking_weight(self.neighbors, h).any() for h in hoods):
            return None
        if self.spec.time_effects and self.means_differ and self.gappy.any():
            _refuse(
                "With gaps, telling the edges' means from the time effects takes many passes",
                "Use time_effects=True with no covariate that varies by edge",
            )
        return levels_from(*self._observed_sums(len(self.timeline))[-1])

    def _observed_sums(self, period: int) -> Floats:
        windows = self.stream.windows(self.transform.lost, 0, period)
        return self.stream.reduce(partial(_window_sums, self.transform), add, windows)

    def effects(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        effects, counts = self.stream.reduce(
            partial(design.effects, coefficients), _joined, windows
        )
        return effects, counts

    def _recent_errors(self, coefficients: Coefficients, periods: int) -> Floats:
        start = max(self.first_response, len(self.timeline) - periods)
        design, n_edges = self._window_design(), len(self.edges)
        require_memory(
            24 * n_edges * (len(self.timeline) - start),
            f"Intervals from the last {periods} periods of residuals of {n_edges:,} edges",
            "Use forecast(), or method='gaussian'.",
        )
        # One window at a time, since all of them together may not fit on one worker.
        errors = partial(design.errors, coefficients)
        windows = self.stream.windows(design.lead, start)
        return np.hstack([self.stream.apply(errors, window) for window in windows])

    def level_blocks(self, start: int, stop: int) -> Iterable[Floats]:
        return self.stream.blocks(start, stop)

    def trailing_gaps(self) -> Ints:
        gaps = len(self.timeline) - self.seen_until
        return np.broadcast_to(gaps, len(self.edges))[:, None].copy()

    def _find_origin(self, dynamics: Dynamics, period: int) -> ForecastOrigin:
        """Fill gaps from the last complete stretch on, carrying the state from block to block."""
        transform = self.transform
        memory = transform.lost + dynamics.order
        start = last_complete(np.where(self.gappy[None, :period], np.nan, 0.0), memory)
        levels, blocks = self.stream.read(start - memory, start), self.stream.blocks(start, period)
        sums = partial(self._observed_sums, period)
        return fill_forward(start, levels, blocks, sums, dynamics, transform, self.covariates())

    def _window_design(self) -> "_WindowDesign":
        fields = self.spec.terms, self.transform, self.neighbors, self.covariates()
        return _WindowDesign(*fields, self.gappy, self.levels, self.time_effects)


@dataclass(frozen=True, eq=False)
class _WindowDesign:
    """What a worker needs to build the `DesignMatrix` of any window. It holds no labels."""

    terms: tuple[Term, ...]
    transform: Transform
    neighbors: Neighbors
    covariates: Mapping[str, Covariate]
    gappy: Bools
    levels: Floats | None
    time_effects: TimeEffects | None

    @property
    def lead(self) -> int:
        return self.transform.lost + max_lag(self.terms)

    def products(self, basis: Floats | None, window: Window, levels: Floats) -> CrossProducts:
        return period_products(self._design(window, levels), basis)

    def apply(self, function: Callable[[DesignMatrix], Any], window: Window, levels: Floats) -> Any:
        return function(self._design(window, levels).absorbed())

    def errors(self, coefficients: Coefficients, window: Window, levels: Floats) -> Floats:
        return self._design(window, levels).errors(coefficients)

    def effects(self, coefficients: Coefficients, window: Window, levels: Floats) -> Floats:
        design = self._design(window, levels)
        return np.array(design.effects(design.errors(coefficients)))

    def log_jacobian(self, window: Window, levels: Floats) -> float:
        return self.transform.log_jacobian(levels, self._design(window, levels).usable())

    def _design(self, window: Window, values: Floats) -> DesignMatrix:
        with _BUILDING:
            for hood in neighborhoods(self.terms):
                self.neighbors.prepare(hood)
        values = self.transform.forward(values)
        first, stop = window.first + self.transform.lost, window.stop
        covariates = {name: each.window(first, stop) for name, each in self.covariates.items()}
        has_missing = bool(self.gappy[window.first : stop].any())
        start = window.start - first
        fields = self.terms, values, has_missing, start, self.neighbors, covariates
        return DesignMatrix(*fields, levels=self.levels, time_effects=self.time_effects)


def _window_sums(transform: Transform, window: Window, levels: Floats) -> Floats:
    return observed_sums(transform, levels, window.stop - window.start)


def _joined(early: Floats, late: Floats) -> Floats:
    return np.concatenate([early, late], axis=-1)


def _concatenated(early: CrossProducts, late: CrossProducts) -> CrossProducts:
    first, second = early.absorption, late.absorption
    if first and second:
        first = replace(
            first,
            effects=_joined(first.effects, second.effects),
            counts=_joined(first.counts, second.counts),
            squares=first.squares + second.squares,
        )
    return CrossProducts(
        np.concatenate([early.gram, late.gram]),
        np.concatenate([early.counts, late.counts]),
        early.response_sum + late.response_sum,
        first,
    )


class DaskSource:
    """A `ModelSource` on Dask. It makes one pass for each learnt step, and at least one."""

    def __init__(self, stream: Stream, spec: Specification, weights: object) -> None:
        if per_edge_terms(spec.terms):
            _refuse(
                "A coefficient for each edge needs each edge's whole series",
                "Use alpha='global', with transform='center' in place of edge_effects",
            )
        if isinstance(weights, str) and weights in LEARNT_KINDS:
            _refuse(
                f"weights={weights!r} needs each edge's whole series",
                "Give edge sizes or a sparse matrix as weights",
            )
        period = stream.timeline.season if spec.period is None else spec.period
        lost = sum(difference_lag(name, period) for name in spec.transform)
        stream.check_room(lost + max_lag(spec.terms))
        self.panel, self._stream, self._seen = stream.outline, stream, 0
        self._summary: BlockSummary

    def moments(self, before: Transform, kind: type[LearntStep]) -> Moments:
        self._summary, self._seen = scan(self._stream, before, kind), len(before.steps) + 1
        assert self._summary.moments is not None
        return self._summary.moments

    def check(self, transform: Transform) -> None:
        if not self._seen or any(step.domain for step in transform.steps[self._seen :]):
            self._summary = scan(self._stream, transform, None)

    def missing_cells(self) -> str:
        return self._summary.missing.names(self._stream) if self._summary.missing.count else ""

    def empty_edges(self) -> Bools:
        return np.equal(self._summary.seen_until, 0)

    def attach(self, model_data: ModelData) -> DaskModelData:
        gappy, until = self._summary.gappy, self._summary.seen_until
        return DaskModelData(**vars(model_data), stream=self._stream, gappy=gappy, seen_until=until)


def _refuse(reason: str, cure: str) -> NoReturn:
    raise UnsupportedError(
        f"{reason}, so it is not available on Dask, which works on blocks of periods. {cure}; or "
        "fit a part that fits in memory, as in data[-200:].compute()."
    )
