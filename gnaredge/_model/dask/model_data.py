"""A model's data whose sample stays on Dask: preparation, estimation and forecasts in blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.transforms import LearntStep, Moments, Transform, difference_lag
from gnaredge._data.weights import is_by_period
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.cross_products import CrossProducts, require_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.edge_means import means_from
from gnaredge._estimation.estimate import Regression
from gnaredge._estimation.estimators import DASK, GAPS
from gnaredge._estimation.least_squares import pooled_fit
from gnaredge._estimation.terms import Coefficients, max_lag
from gnaredge._model.dask.scan import BlockSummary, scan
from gnaredge._model.dask.stream import Stream, Window, joined_periods, require_task_memory
from gnaredge._model.dask.windows import DeviatedOnDask, TwoWaySums, WindowDesign, require_margins
from gnaredge._model.forecast_origin import (
    ForecastOrigin,
    fill_forward,
    last_complete,
    observed_sums,
)
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._operators.sums import Summand
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.arrays import ALL
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import AbsentError, UnsupportedError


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
        learnt = self.regressors, self.group_labels, self.edge_means, self.unseen
        return ModelData(*fields, None, *learnt)

    def applied(
        self,
        panel: Panel,
        exog: object,
        relearn: bool,
        rows: pd.Index | None = None,
        **changes: Any,
    ) -> ModelData:
        return self.without_data().applied(panel, exog, relearn, rows, **changes)

    @property
    def features(self) -> set[str]:
        gaps = self.gappy.any() or any(each.has_missing for each in self.covariates().values())
        return {DASK, GAPS} if gaps else {DASK}

    def _regression(self) -> Regression:
        start = partial(pooled_fit, self.spec.terms, len(self.edges), self.products)
        fields = self.spec.terms, self.design, start, self._deviated, self._scaled_edges
        return Regression(*fields, over_windows=self._summed)

    def _deviated(self) -> DeviatedOnDask:
        """Return the sample in forward deviations, or refuse it before any pass."""
        design, n_edges, size = self._window_design(), len(self.edges), len(self.spec.terms)
        gaps = GAPS in self.features
        if gaps and self.spec.time_effects:
            require_margins(n_edges, len(self.timeline))
        # Two results are added into a third. Rescaling keeps each edge's products, and else sums.
        per_edge = (size + 2) * (2 if self._scaled_edges is None else 2 * size + 1)
        require_task_memory(
            24 * n_edges * per_edge,
            f"Instruments for {size:,} terms on {n_edges:,} edges",
            "Use fewer terms, or leave 'scale' out of the transform.",
        )
        windows = self.stream.windows(design.lead, self.first_response)
        edge_means = partial(self._edge_means, bool(self.spec.time_effects))
        return DeviatedOnDask(self.stream, design, windows, edge_means, gaps)

    def _summed(self, function: Callable[[DesignMatrix], Any]) -> Any:
        """Add up a function of each window's design, in one pass."""
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return self.stream.reduce(partial(design.apply, function), add, windows)

    def products(self, basis: Floats | None = None, apart: int = 0) -> CrossProducts:
        require_products(len(self.response_index), len(self.spec.terms))
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return self.stream.reduce(partial(design.products, basis), _concatenated, windows)

    def _summed_log_slopes(self) -> float:
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        return float(self.stream.reduce(design.log_jacobian, add, windows))

    def _learn_edge_means(self) -> Floats:
        return self._edge_means(bool(self.spec.time_effects) and self.means_differ, None)

    def _edge_means(self, net: bool, scales: Floats | None) -> Floats:
        """Return the means of the series times their `scales`, `net` of any period effects."""
        if not (net and self.gappy.any()):
            sums, counts = self._observed_sums(len(self.timeline))[-1]
            return means_from(sums if scales is None else sums * scales, counts)
        require_margins(len(self.edges), len(self.timeline))
        windows = self.stream.windows(self.transform.lost, self.transform.lost)
        margins = self.stream.reduce(partial(_margins, self.transform, scales), add, windows)
        _, sums, counts = margins.solve()
        return means_from(sums[0], counts)

    def _observed_sums(self, period: int) -> Floats:
        windows = self.stream.windows(self.transform.lost, 0, period)
        return self.stream.reduce(partial(_window_sums, self.transform), add, windows)

    def effects(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        design = self._window_design()
        windows = self.stream.windows(design.lead, self.first_response)
        effects, counts = self.stream.reduce(
            partial(design.effects, coefficients), joined_periods, windows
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

    def raw_blocks(self, start: int, stop: int) -> Iterable[Floats]:
        return self.stream.blocks(start, stop)

    def trailing_gaps(self, period: int | None = None) -> Ints:
        if period not in (None, len(self.timeline)):
            return super().trailing_gaps(period)
        gaps = len(self.timeline) - self.seen_until
        return np.broadcast_to(gaps, len(self.edges))[:, None].copy()

    def _find_origin(self, dynamics: Dynamics, period: int) -> ForecastOrigin:
        """Fill gaps from the last complete stretch on, carrying the state from block to block."""
        transform = self.transform
        memory = transform.lost + dynamics.order
        start = last_complete(np.where(self.gappy[None, :period], np.nan, 0.0), memory)
        raw, blocks = self.stream.read(start - memory, start), self.stream.blocks(start, period)
        sums = partial(self._observed_sums, period)
        return fill_forward(start, raw, blocks, sums, dynamics, transform, self.covariates())

    def _window_design(self) -> WindowDesign:
        fields = self.spec.terms, self.transform, self.neighbors, self.covariates()
        return WindowDesign(*fields, self.gappy, self.edge_means, self.time_effects, self.usual)


def _window_sums(transform: Transform, window: Window, raw: Floats) -> Floats:
    return observed_sums(transform, raw, window.stop - window.start)


def _margins(transform: Transform, scales: Floats | None, _: Window, raw: Floats) -> TwoWaySums:
    values = transform.forward(raw)
    filled = Summand(values, scales, fill=True)[ALL]
    return TwoWaySums.of(filled.sum(axis=1)[None], filled.sum(axis=0)[None], ~np.isnan(values))


def _concatenated(early: CrossProducts, late: CrossProducts) -> CrossProducts:
    first, second = early.absorption, late.absorption
    if first and second:
        first = replace(
            first,
            effects=joined_periods(first.effects, second.effects),
            counts=joined_periods(first.counts, second.counts),
            squares=first.squares + second.squares,
            converged=first.converged and second.converged,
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
        spec.estimator.check(spec.features | {DASK})
        if isinstance(weights, str) and weights in LEARNT_KINDS:
            raise UnsupportedError(
                f"weights={weights!r} needs each edge's whole series, and Dask works on blocks of "
                "periods. Give edge sizes or a sparse matrix as weights; or fit a part that fits "
                "in memory, as in data[-200:].compute()."
            )
        if spec.active or is_by_period(weights, stream.outline.edges):
            raise UnsupportedError(
                "active= and sizes by period are not available on Dask. Make the inactive cells "
                "NaN and give one size for each edge; or fit a part that fits in memory, as in "
                "data[-200:].compute()."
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
