"""A problem whose sample stays on Dask."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.transforms import Transform
from gnaredge._data.weights import resolve_weights
from gnaredge._design.dask.moments import difference_input_means, learn_in_blocks
from gnaredge._design.dask.stream import Stream, Window
from gnaredge._design.forecast_origin import ForecastOrigin, last_complete, opening
from gnaredge._design.groups import Groups
from gnaredge._design.model_data import (
    ModelData,
    check_length,
    check_neighborhoods,
    missing_error,
    warn_of_empty_edges,
)
from gnaredge._design.regressors import Regressors
from gnaredge._design.specification import Specification
from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariate import Covariate
from gnaredge._estimation.cross_products import CrossProducts, period_products, require_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.estimate import Estimates, Loss, with_covariance
from gnaredge._estimation.least_squares import SumsOfSquares, pooled_fit
from gnaredge._estimation.recursion import Dynamics
from gnaredge._estimation.terms import Coefficients, Term, max_lag, neighborhoods, per_edge_terms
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

    `gappy` and `seen_until` are those of the `Survey`.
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
            "share shocks, only standard errors by period hold, such as the jackknife's."
        ]

    def without_data(self) -> ModelData:
        fields = self.spec, self.edges, self.timeline, self.transform, self.neighbors
        return ModelData(*fields, None, self.regressors, self.group_labels)

    def applied(
        self, panel: Panel, exog: object, relearn: bool, rows: pd.Index | None = None
    ) -> ModelData:
        return self.without_data().applied(panel, exog, relearn, rows)

    def estimate(self, loss: Loss, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
        if loss == "huber":
            _refuse("loss='huber' reweights every cell many times", "Use least squares")
        if cov_type.robust and cov_type.independent != "period":
            _refuse(
                "This covariance is not a sum over periods",
                "Use cov_type='jackknife', 'driscoll-kraay' or 'cluster' by time",
            )
        fit = pooled_fit(self.spec.terms, len(self.edges), self.products)
        return with_covariance(fit, cov_type, self.design), fit.totals

    def products(self, basis: Floats | None = None) -> CrossProducts:
        require_products(len(self.response_index), len(self.spec.terms))
        regression = self._regression()
        windows = self.stream.windows(regression.lead, self.first_response)
        return self.stream.reduce(partial(regression.products, basis), _end_to_end, windows)

    def recent_residuals(self, coefficients: Coefficients, periods: int) -> Floats:
        start = max(self.first_response, len(self.timeline) - periods)
        regression, n_edges = self._regression(), len(self.edges)
        require_memory(
            24 * n_edges * (len(self.timeline) - start),
            f"Intervals from the last {periods} periods of residuals of {n_edges:,} edges",
            "Use forecast(), or method='gaussian'.",
        )
        # One window at a time, since all of them together may not fit on one worker.
        residuals = partial(regression.residuals, coefficients)
        windows = self.stream.windows(regression.lead, start)
        return np.hstack([self.stream.apply(residuals, window) for window in windows])

    def trailing_gaps(self) -> Ints:
        gaps = len(self.timeline) - self.seen_until
        return np.broadcast_to(gaps, len(self.edges))[:, None].copy()

    def origin(self, coefficients: Coefficients, period: int) -> ForecastOrigin:
        """Fill gaps from the last complete stretch on, carrying the state from block to block."""
        dynamics, transform = Dynamics(coefficients, self.neighbors), self.transform
        memory = transform.lost + dynamics.order
        start = last_complete(np.where(self.gappy[None, :period], np.nan, 0.0), memory)
        levels = self.stream.read(start - memory, start)
        has_gaps = self.gappy[start - memory : start].any()
        means = difference_input_means(self.stream, transform, period) if has_gaps else None
        with np.errstate(over="ignore", invalid="ignore"):
            origin = opening(
                start, *transform.difference_inputs(levels), 0, dynamics, transform, means
            )
            for block in self.stream.blocks(start, period):
                levels = np.hstack([levels[:, levels.shape[1] - transform.lost :], block])
                stages = transform.difference_inputs(levels)
                origin = origin.after(
                    *stages, block.shape[1], dynamics, transform, self.covariates()
                )
        return origin

    def _regression(self) -> "_Regression":
        fields = self.spec.terms, self.transform, self.neighbors, self.covariates()
        return _Regression(*fields, self.gappy)


@dataclass(frozen=True, eq=False)
class _Regression:
    """What a worker needs to build the `DesignMatrix` of any window. It holds no labels."""

    terms: tuple[Term, ...]
    transform: Transform
    neighbors: Neighbors
    covariates: Mapping[str, Covariate]
    gappy: Bools

    @property
    def lead(self) -> int:
        return self.transform.lost + max_lag(self.terms)

    def products(self, basis: Floats | None, window: Window, levels: Floats) -> CrossProducts:
        return period_products(self._design(window, levels), basis)

    def residuals(self, coefficients: Coefficients, window: Window, levels: Floats) -> Floats:
        return self._design(window, levels).residuals(coefficients)

    def _design(self, window: Window, values: Floats) -> DesignMatrix:
        with _BUILDING:
            for hood in neighborhoods(self.terms):
                self.neighbors.prepare(hood)
        for step in self.transform.steps:
            values = step.apply(values)
        first, stop = window.first + self.transform.lost, window.stop
        covariates = {name: each.window(first, stop) for name, each in self.covariates.items()}
        has_missing = bool(self.gappy[window.first : stop].any())
        start = window.start - first
        return DesignMatrix(self.terms, values, has_missing, start, self.neighbors, covariates)


def _end_to_end(early: CrossProducts, late: CrossProducts) -> CrossProducts:
    return CrossProducts(
        np.concatenate([early.gram, late.gram]),
        np.concatenate([early.counts, late.counts]),
        early.response_sum + late.response_sum,
    )


def prepare_lazily(
    stream: Stream,
    spec: Specification,
    weights: object,
    regressors: Regressors | None,
    groups: Groups | None,
) -> DaskModelData:
    """Do what `prepare` does. Whatever can be refused without a pass over the data comes first."""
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
    edges, timeline, outline = stream.edges, stream.timeline, stream.outline
    codes, labels = (None, ()) if groups is None else (groups.codes, groups.labels)
    neighbors = Neighbors(edges.network, resolve_weights(weights, edges, outline.values), codes)
    check_neighborhoods(spec, neighbors)
    if regressors is not None and spec.missing == "raise":
        regressors.refuse_gaps(outline)
    transform, survey = learn_in_blocks(stream, spec)
    check_length(len(timeline), spec, transform.lost)
    if survey.missing.count and spec.missing == "raise":
        raise missing_error(survey.missing.names(stream))
    warn_of_empty_edges(edges, survey.seen_until == 0)
    fields = spec, edges, timeline, transform, neighbors, None, regressors, labels
    return DaskModelData(*fields, stream=stream, gappy=survey.gappy, seen_until=survey.seen_until)


def _refuse(reason: str, cure: str) -> NoReturn:
    raise UnsupportedError(
        f"{reason}, so it is not available on Dask, which works on blocks of periods. {cure}; or "
        "fit a part that fits in memory, as in data[-200:].compute()."
    )
