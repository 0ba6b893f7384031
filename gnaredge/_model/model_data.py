"""A model's data, and their preparation from a specification and a panel."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.lives import Members, has_ended, trailing_gaps
from gnaredge._data.pairs import objects
from gnaredge._data.panel import Panel
from gnaredge._data.timeline import Timeline
from gnaredge._data.transforms import (
    Difference,
    LearntStep,
    PanelSource,
    Scale,
    Source,
    Transform,
    learn,
    learn_from,
)
from gnaredge._data.weights import mean_sizes, resolve_weights
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.cov_types import GROUPS, CovType, find_cov_type, listed_groups
from gnaredge._estimation.cross_products import CrossProducts, total_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.deviations import DeviatedInMemory
from gnaredge._estimation.edge_means import NeighborMeans, grand_mean, kinds, learn_edge_means
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.least_squares import SumsOfSquares, least_squares
from gnaredge._estimation.solve import AbsorbedTermsError, dropped_terms
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    Coefficients,
    Term,
    n_absorbed,
    neighborhoods,
    per_edge_terms,
)
from gnaredge._estimation.time_effects import EffectsAR1, TimeEffects, parts
from gnaredge._model.changes import continued
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.exog import name_values
from gnaredge._model.family import ShiftedLog
from gnaredge._model.forecast_origin import (
    EffectPath,
    ForecastOrigin,
    Intercepts,
    ModelOrigin,
    PeriodMeans,
    find_origin,
    level_offsets,
)
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.groups import Groups
from gnaredge._model.regressors import Regressors, refuse_exog
from gnaredge._model.specification import Specification
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.weights import LEARNT_KINDS, Weights
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import CACHE_CELLS, ratio, slices
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import (
    AbsentError,
    DataError,
    DataWarning,
    SpecificationError,
    UnsupportedError,
)

_UNIT = "(unit)"  # The offset that puts a Poisson model's mean in the unit of its lags.


@dataclass(frozen=True, eq=False)
class Sample:
    """A panel and its transformed values, which are shorter by what differencing uses up."""

    panel: Panel
    values: Floats


@dataclass(frozen=True, eq=False)
class ModelData:
    """The labels, what was learnt before estimation, and the sample unless it was removed.

    Periods are counted from the first of `timeline`, except in `design`, which counts from the
    first transformed period. `edge_means` holds each edge's mean if the model has a constant or
    effects, to stand in for absent neighbours. `unseen` marks any edges that had no value when the
    model was learnt. With `fixed_graph`, as in fits saved before format 3, edges that are empty or
    have ended remain neighbours.
    """

    spec: Specification
    edges: Edges
    timeline: Timeline
    transform: Transform
    neighbors: Neighbors
    in_memory: Sample | None
    regressors: Regressors | None = None
    group_labels: tuple[Any, ...] = ()
    edge_means: Floats | None = None
    unseen: Bools | None = None
    fixed_graph: bool = False
    kept_members: Members | None = None  # What neighbours' covariates need of a removed sample.

    @property
    def sample(self) -> Sample:
        if self.in_memory is None:
            raise AbsentError(
                "This needs the data, which remove_data() dropped. Fit the model again."
            )
        return self.in_memory

    @property
    def notes(self) -> list[str]:
        """What a summary must say about where the sample is stored."""
        return []

    @property
    def first_response(self) -> int:
        return self.transform.lost + self.spec.presample

    @cached_property
    def response_index(self) -> pd.Index:
        return self.timeline.index[self.first_response :]

    @property
    def formula(self) -> Formula | None:
        design_info = None if self.regressors is None else self.regressors.design_info
        return design_info if isinstance(design_info, Formula) else None

    @property
    def axes(self) -> PanelAxes:
        graph: dict[str, Any] = {"neighbors": self.neighbors, "members": self._covariate_members}
        return PanelAxes(self.edges, self.timeline, self.transform.lags, **graph)

    @property
    def _covariate_members(self) -> Members | None:
        if self.formula is None or not any(factor.hood for factor in self.formula.factors):
            return None
        return self.members(len(self.timeline), "forecast") if self.in_memory else self.kept_members

    @property
    def n_seen(self) -> int:
        """The number of edges that the model was learnt from."""
        return len(self.edges) - (0 if self.unseen is None else int(self.unseen.sum()))

    @property
    def sizes_change(self) -> bool:
        """Whether the weights are sizes by period."""
        return self.neighbors.weights is not None and self.neighbors.weights.kind == "by period"

    @cached_property
    def usual(self) -> Neighbors | None:
        """The graph without the `unseen` edges, if there are any."""
        return None if self.unseen is None else self.neighbors.among(~self.unseen)

    def members(self, period: int, ended: str) -> Members | None:
        """Return who is a neighbour before and after an origin, or None if every edge always is."""
        if self.fixed_graph:
            return None
        gaps = self.trailing_gaps(period)[:, 0]
        out = gaps == period
        if ended == "drop" and not self.spec.active:
            out |= has_ended(gaps, self.timeline)
        until = period - gaps * out
        if not (self.spec.active or self.sizes_change):
            return Members(period, until) if out.any() else None
        active, sizes = self.sample.panel.active, self.sample.panel.sizes
        active = None if active is None else active[:, :period]
        return Members(period, until, active, None if sizes is None else sizes[:, :period])

    def graph_of(self, members: Members | None) -> Neighbors:
        """Return the operators from the members' origin on."""
        if members is None:
            return self.neighbors
        present, sizes = members.at(members.origin)
        return self.neighbors.among(present[:, 0], None if sizes is None else sizes[:, 0])

    def period_means(self, members: Members | None) -> PeriodMeans:
        effects = bool(self.spec.time_effects), self.spec.edge_effects
        means = NeighborMeans(self.neighbors, self.edge_means, self.usual, *effects)
        return PeriodMeans(means, members)

    @cached_property
    def has_constant(self) -> bool:
        """Whether the regressors span a constant, which decides how R² is defined."""
        effects = self.spec.edge_effects or bool(self.spec.time_effects)
        return effects or _spans_constant(self._fitted_covariates, self.first_response)

    @property
    def _fitted_covariates(self) -> Mapping[str, Covariate]:
        return {k: v for k, v in self._covariates.items() if k not in self.spec.offsets}

    @property
    def link(self) -> ShiftedLog | None:
        """What the lags of a Poisson model read; None for a linear model."""
        return next((step for step in self.transform.steps if isinstance(step, ShiftedLog)), None)

    @property
    def time_effects(self) -> TimeEffects | None:
        option = self.spec.time_effects
        return TimeEffects.of(option, self.edges.network) if option else None

    def with_edge_means(self) -> "ModelData":
        """Learn the edges' levels, if the model needs them."""
        edge_means = self._learn_edge_means() if self.has_constant else None
        if edge_means is not None and not self.means_differ:
            edge_means = grand_mean(self.neighbors, edge_means)
        return self._sharing_covariates(replace(self, edge_means=edge_means))

    def with_regressors(self, regressors: Regressors) -> "ModelData":
        """Return the data with further variables, which no term reads."""
        return self._sharing_covariates(replace(self, regressors=regressors))

    def _sharing_covariates(self, other: "ModelData") -> "ModelData":
        if "_covariates" in vars(self):  # A formula's are slow to evaluate again.
            vars(other)["_covariates"] = self._covariates
        return other

    @property
    def means_differ(self) -> bool:
        """Whether effects, covariates or a changing network give edges means of their own."""
        if self.spec.active or self.sizes_change:
            return True
        by_edge = any(len(covariate.values) > 1 for covariate in self._covariates.values())
        return by_edge or self.spec.edge_effects or isinstance(self.spec.time_effects, str)

    def _learn_edge_means(self) -> Floats:
        sample, net = self.sample, bool(self.spec.time_effects) and self.means_differ
        parts = (sample.values[rows] for rows in kinds(self.neighbors))
        return np.vstack([learn_edge_means(part, sample.panel.has_missing, net) for part in parts])

    def covariates(
        self, steps: int = 0, exog: object = None, unforecast: Bools | None = None
    ) -> Mapping[str, Covariate]:
        """Return the covariates over the timeline and `steps` more periods, given in `exog`."""
        if self.regressors is None:
            refuse_exog(exog)
            return {}
        if not steps and exog is None:
            return self._covariates
        return self.regressors.columns(replace(self.axes, steps=steps, unforecast=unforecast), exog)

    @cached_property
    def _covariates(self) -> Mapping[str, Covariate]:
        return {} if self.regressors is None else self.regressors.columns(self.axes)

    def __getstate__(self) -> dict[str, Any]:
        derived = "_covariates", "parameter_names", "obs_weights", "usual"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def _over_responses(self, name: str) -> Floats:
        """Return a variable's values, which broadcast to (edges, response periods)."""
        assert self.regressors is not None
        variable = self.regressors.variables[name]
        return variable.by_edge(self.edges)[:, self.first_response * variable.timed :]

    def cov_type(self, spec: Specification, n_periods: int) -> CovType:
        """Return the covariance that `spec` asks for, with any columns that it clusters by."""
        known = {} if self.regressors is None else self.regressors.variables
        names = (n for n in listed_groups(spec.cov_kwds.get("groups")) if isinstance(n, str))
        columns = {n: self._over_responses(n) for n in names if n in known and n not in GROUPS}
        return find_cov_type(spec.cov_type, spec.cov_kwds, n_periods, columns)

    @cached_property
    def obs_weights(self) -> Floats | None:
        """Any weights of the responses. They are 0 where missing, and else average 1."""
        if (name := self.spec.obs_weights) is None:
            return None
        assert self.regressors is not None
        variable = self.regressors.variables[name]
        if not variable.is_numeric:
            raise DataError(f"The weights in {name!r} must be numbers. Convert them with astype.")
        if (negative := variable.values < 0).any():
            cells = name_values(variable, negative, self.edges, self.timeline.index)
            raise DataError(f"The weights in {name!r} are negative for {cells}. Correct them.")
        weights = np.nan_to_num(self._over_responses(name)) * self._unweighted_design().usable()
        if not weights.any():
            raise DataError(f"No usable observation has a positive weight in {name!r}. Check it.")
        weights /= weights.max()
        return np.asarray(weights * (np.count_nonzero(weights) / weights.sum()))

    def design(self) -> DesignMatrix:
        """Return the design matrix. It holds working arrays, so it is not kept."""
        design = self._unweighted_design()
        return design if self.obs_weights is None else replace(design, weights=self.obs_weights)

    def _unweighted_design(self) -> DesignMatrix:
        sample, lost = self.sample, self.transform.lost
        covariates = {name: values.window(lost) for name, values in self.covariates().items()}
        offsets, response, sizes = self.spec.offsets, None, sample.panel.sizes
        if link := self.link:
            response = sample.panel.values[:, self.spec.presample :]
            if link.unit != 1:
                covariates[_UNIT] = Covariate(np.full((1, 1), np.log(link.unit)))
                offsets += (_UNIT,)
        return DesignMatrix(
            self.spec.terms,
            sample.values,
            sample.panel.has_missing,
            self.spec.presample,
            self.neighbors,
            covariates,
            response,
            edge_means=self.edge_means,
            time_effects=self.time_effects,
            offsets=offsets,
            usual=self.usual,
            sizes=None if sizes is None else sizes[:, lost:],
        )

    def products(self, basis: Floats | None = None, apart: int = 0) -> CrossProducts:
        """Return the products of the pooled terms and the response, as `total_products` does."""
        return total_products(self.design(), basis, apart)

    def log_jacobian(self, nobs: int) -> float:
        """Return the transform's log-Jacobian over the usable observations, which number `nobs`.

        Weights scale the observations too, so they add half of their logs.
        """
        if (weights := self.obs_weights) is not None:
            return self._summed_log_slopes() + float(np.log(weights[weights > 0]).sum()) / 2
        steps, cells = self.transform.steps, len(self.edges) * len(self.response_index)
        if all(isinstance(step, LearntStep | Difference) for step in steps):
            # The slopes of these steps depend on the edge alone, which may spare a pass.
            edges = np.zeros((len(self.edges), 1))
            slopes = sum((step.log_slope(edges) for step in steps), edges)
            if nobs == cells or not slopes.any():
                return nobs * float(slopes.mean())
        return self._summed_log_slopes()

    def _summed_log_slopes(self) -> float:
        return self.transform.log_jacobian(self.sample.panel.values, self.design().usable())

    def _recent_errors(self, coefficients: Coefficients, periods: int) -> Floats:
        """Return up to this many last periods of residuals, with any time effects still in them."""
        design = self._unweighted_design()
        first = max(design.shape[1] - periods, 0)
        return design.within(slice(first, design.shape[1])).errors(coefficients)

    def effects(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        """Return the time effects and their observations, as (effects, response periods)."""
        design = self.design()
        return design.effects(design.errors(coefficients), coefficients.bound)

    def _effect_path(self, coefficients: Coefficients, period: int) -> EffectPath | None:
        """Return the time effects as they are known before `period`."""
        if (time_effects := self.time_effects) is None:
            return None
        effects, counts = self.effects(coefficients)
        rule = coefficients.continuation or EffectsAR1.learn(effects, counts)
        known = parts(effects, counts)[:, : max(period - self.first_response, 0)]
        return EffectPath(time_effects, rule, rule.filled(known), period - 1)

    def recent_innovations(self, coefficients: Coefficients, periods: int) -> Floats:
        """Return up to this many last periods of the forecast rule's one-step errors."""
        errors = self._recent_errors(coefficients, periods)
        if path := self._effect_path(coefficients, len(self.timeline)):
            errors -= replace(path, known=path.known[:, -periods - 1 :]).one_step()
        return errors if (means := coefficients.residual_means) is None else errors - means

    def raw_blocks(self, start: int, stop: int) -> Iterable[Floats]:
        """Return the untransformed values of a range of periods, in blocks of (edges, periods)."""
        return [self.sample.panel.values[:, start:stop]]

    def one_step(self, coefficients: Coefficients) -> Floats:
        """Predict each transformed response, observed or not, from the periods before it."""
        fitted = self.design().fitted(coefficients, needs_response=False)
        if coefficients.residual_means is not None:
            fitted += coefficients.residual_means
        path = self._effect_path(coefficients, len(self.timeline))
        return fitted if path is None else fitted + path.one_step()

    def trailing_gaps(self, period: int | None = None) -> Ints:
        """Count each edge's last missing periods before `period` or in all, as a column."""
        return trailing_gaps(self.sample.panel.values[:, :period])

    def origin(self, coefficients: Coefficients, period: int, ended: str = "drop") -> ModelOrigin:
        """Return the state at the forecast origin before `period`."""
        level = 0.0 if self.edge_means is None else float(self.edge_means.mean())
        members = self.members(period, ended) if neighborhoods(coefficients.terms) else None
        means, graph = self.period_means(members), self.graph_of(members)
        by_period = None if members is None and self.usual is None else means
        dynamics = Dynamics(coefficients, graph, level, means=by_period)
        with np.errstate(over="ignore", invalid="ignore"):
            fixed = level_offsets(dynamics, means, period)
            if coefficients.residual_means is not None:
                fixed = fixed + coefficients.residual_means
            path = self._effect_path(coefficients, period)
            intercepts = Intercepts(fixed, path) if path or fixed.any() else None
            found = self._find_origin(replace(dynamics, intercepts=intercepts), period)
        if members is not None:
            by_period = replace(means, members=members.tail(dynamics.order))
        return ModelOrigin(**vars(found), intercepts=intercepts, neighbors=graph, means=by_period)

    def _find_origin(self, dynamics: Dynamics, period: int) -> ForecastOrigin:
        values = self.sample.panel.values[:, :period]
        return find_origin(values, dynamics, self.transform, self.covariates())

    def without_data(self) -> "ModelData":
        return replace(self, in_memory=None, kept_members=self._covariate_members)

    def estimate(self, spec: Specification, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
        """Fit by the estimator that `spec` names, unless it refuses this model."""
        spec.estimator.check(spec.features | self.features)
        regression = self._regression()
        try:
            estimates, sums = spec.estimator.function(regression, cov_type)
        except AbsorbedTermsError as error:  # A formula's interactions bring terms unasked.
            kept = tuple(term for term in regression.terms if term.name not in error.names)
            lags_kept = all(term in kept for term in regression.terms if not term.is_covariate)
            if self.formula is None or not lags_kept or len(kept) == n_absorbed(kept):
                raise
            regression = self._regression_of(regression.design().keeping(kept))
            estimates, sums = spec.estimator.function(regression, cov_type)
            estimates = replace(estimates, caveats=(dropped_terms(error.names), *estimates.caveats))
        incomplete = sums.nobs < len(self.edges) * len(self.response_index)
        if spec.edge_effects and incomplete and not self.link:
            _hold_unused_edges(regression.design(), estimates.coefficients)
        removed = any(name == "center" or "diff" in name for name in spec.transform)
        if spec.estimator.allows_edge_means and not (spec.edge_effects or removed):
            estimates = self.with_residual_means(estimates)
        return estimates, sums

    def with_residual_means(self, estimates: Estimates) -> Estimates:
        """Return estimates whose forecasts add each edge's mean residual in this sample."""
        sums, counts = self._summed(partial(_residual_sums, estimates.coefficients))
        coefficients = replace(estimates.coefficients, residual_means=ratio(sums, counts)[:, None])
        return replace(estimates, coefficients=coefficients)

    def _summed(self, function: Callable[[DesignMatrix], Any]) -> Any:
        """Return a sum over periods, which `function` gives for any design that holds some."""
        return function(self.design())

    @property
    def features(self) -> set[str]:
        """Those features of the sample that some estimator refuses."""
        return set()

    def _regression(self) -> Regression:
        return self._regression_of(self.design())

    def _within(self, periods: slice, terms: tuple[Term, ...]) -> Regression:
        """Return the regression in some response periods, with means and scales learnt there."""
        design = self.design().within(periods).keeping(terms)
        if any(isinstance(step, LearntStep) for step in self.transform.steps):
            panel, stop = self.sample.panel, periods.stop + self.first_response
            part = replace(panel, values=panel.values[:, periods.start : stop])
            values = learn(part, self.spec.transform, self.spec.period)[1]
            edge_means = replace(self, in_memory=Sample(part, values)).with_edge_means().edge_means
            design = replace(design, series=values, edge_means=edge_means)
        return self._regression_of(design)

    def _regression_of(self, design: DesignMatrix) -> Regression:
        start = cache(partial(least_squares, design, self.edges.name))

        def deviated() -> DeviatedInMemory:
            # Without gaps, the edges' means change no time effect that deviations would notice.
            complete = not design.has_missing and start().sums.nobs == np.prod(design.shape)
            return DeviatedInMemory(design, start().absorption if complete else None)

        fields = start, deviated, self._scaled_edges, self.edges.name
        return Regression(design.terms, lambda: design, *fields, within=self._within)

    @property
    def _scaled_edges(self) -> Bools | None:
        """None unless the edges were scaled, and then those that vary."""
        scales = [step.scale[:, 0] for step in self.transform.steps if isinstance(step, Scale)]
        return scales[-1] > 0 if scales else None

    @cached_property
    def parameter_names(self) -> pd.Index:
        names = [
            objects([t.name])
            if t.scope == "global"
            else self.edges.names_between(f"{t.name}[", "]")
            for t in self.spec.terms
            if t.scope != "absorbed"
        ]
        return pd.Index(np.concatenate([objects([]), *names]), dtype=object, copy=False)

    def appended(self, rows: object, exog: object, relearn: bool, **changes: Any) -> "ModelData":
        """Return the data with later periods added. `changes` are their `active` and `weights`."""
        if self.formula is not None:
            rows, exog = self.formula.unstacked(rows, exog, self.edges)
        panel = self._continued(self.sample.panel.appended(rows), changes)
        regressors = self.regressors
        if regressors is None:
            refuse_exog(exog)
        else:
            labels = rows.index if isinstance(rows, pd.DataFrame) else None
            regressors = regressors.appended(panel, len(self.timeline), labels, exog)
        return self._with_panel(panel, regressors, relearn)

    def applied(
        self,
        panel: Panel,
        exog: object,
        relearn: bool,
        rows: pd.Index | None = None,
        **changes: Any,
    ) -> "ModelData":
        """Return the data on another sample, of these edges in this order or of other edges.

        `rows` labels the rows of an `exog` without labels. By default they follow the timeline.
        """
        check_length(len(panel.timeline), self.spec, self.transform.lost)
        panel, regressors = self._continued(panel, changes), self.regressors
        if regressors is None:
            refuse_exog(exog)
        else:
            regressors = regressors.applied(self.axes, panel, rows, exog, restart=relearn)
        if panel.edges is self.edges:
            return self._with_panel(panel, regressors, relearn)
        if isinstance(self.spec.time_effects, str) and not relearn:
            raise UnsupportedError(
                "The time effects belong to the fitted nodes, and these data have other edges. "
                + advise("Use {refit}.", refit=True)
            )
        if self.group_labels:
            raise UnsupportedError(
                "The groups belong to the fitted edges, and these data have other edges. "
                "Build a new model with groups for them."
            )
        weights = self.neighbors.weights
        if weights is not None and weights.kind not in LEARNT_KINDS and not self.sizes_change:
            raise UnsupportedError(
                "The weights belong to the fitted edges, and these data have other edges. "
                "Build a new model with weights for them."
            )
        return prepare(panel, self.spec, weights and weights.kind, regressors)

    def _continued(self, panel: Panel, changes: dict[str, Any]) -> Panel:
        same = self.in_memory is not None and panel.edges is self.edges
        old = self.sample.panel if same else None
        return continued(panel, old, self.spec.active, self.sizes_change, changes)

    def _with_panel(
        self, panel: Panel, regressors: Regressors | None, relearn: bool
    ) -> "ModelData":
        _refuse_exog_gaps(panel, self.spec, regressors)
        source, weights = _MemorySource(panel), self.neighbors.weights
        _check_sample(source, self.spec, self.transform.lost)
        fixed, unseen = self.fixed_graph and not relearn, self.unseen
        empty = None if fixed else _empty_edges(source)
        if relearn:
            transform = _learn_transform(source, self.spec, getattr(weights, "kind", None))
            values, unseen = source.values, empty
            if weights is not None and (weights.kind in LEARNT_KINDS or self.sizes_change):
                weights = resolve_weights(weights.kind, self.edges, values, panel)
        else:
            transform, values = self.transform, self.transform.apply(panel)
            if weights is not None and weights.kind == "size" and unseen is not None:
                weights = Weights("size", np.where(unseen, mean_sizes(panel), weights.values))
        neighbors = graph_for(self.spec, self.neighbors, weights, empty)
        model_data = replace(
            self,
            timeline=panel.timeline,
            transform=transform,
            neighbors=neighbors,
            in_memory=Sample(panel, values),
            regressors=regressors,
            unseen=unseen,
            fixed_graph=fixed,
        )
        return model_data.with_edge_means() if relearn else model_data


class ModelSource(Source, Protocol):
    """Where a model's values are: in memory, or on Dask."""

    def missing_cells(self) -> str:
        """Name the first missing cells, if there are any."""

    def empty_edges(self) -> Bools:
        """Mark the edges without any value. One entry may stand for all."""

    def attach(self, model_data: ModelData) -> ModelData:
        """Return the model's data with access to these values."""


class _MemorySource(PanelSource):
    def missing_cells(self) -> str:
        panel = self.panel
        if not panel.has_missing:
            return ""
        missing = np.isnan(panel.values) & (True if panel.active is None else panel.active)
        return panel.cells(missing) if missing.any() else ""

    def empty_edges(self) -> Bools:
        values = self.panel.values
        if not self.panel.has_missing:
            return np.zeros(1, dtype=bool)
        return _confirmed(np.isnan(values[:, 0]), values, lambda rows: np.isnan(rows).all(axis=1))

    def attach(self, model_data: ModelData) -> ModelData:
        if model_data.spec.alpha == "edge":
            first, last = self.values[:, 0], self.values[:, -1]
            constant = _confirmed(~((first < last) | (first > last)), self.values, _unchanging)
            if constant.any():
                raise DataError(
                    f"These edges are constant, so they cannot have their own alpha: "
                    f"{_named(self.panel.edges, constant)}. "
                    + advise("Remove them, or use {alpha}", alpha="shrunk")
                    + advise(" or {alpha}.", alpha="global")
                )
        return replace(model_data, in_memory=Sample(self.panel, self.values))


def _confirmed(suspects: Bools, values: Floats, test: Callable[[Floats], Any]) -> Bools:
    """Clear the mark of each suspect row that fails the test. The other rows are never read."""
    rows = np.flatnonzero(suspects)
    for part in slices(len(rows), CACHE_CELLS // values.shape[1]):
        suspects[rows[part]] = test(values[rows[part]])
    return suspects


def _unchanging(values: Floats) -> Bools:
    return np.asarray(np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1))


def prepare(
    data: Panel | ModelSource,
    spec: Specification,
    weights: object = None,
    regressors: Regressors | None = None,
    groups: Groups | None = None,
) -> ModelData:
    """Learn the transform and the weights, and check that the terms suit the data."""
    source = _MemorySource(data) if isinstance(data, Panel) else data
    panel, edges = source.panel, source.panel.edges
    codes, labels = (None, ()) if groups is None else (groups.codes, groups.labels)

    def find_neighbors(values: Floats, empty: Bools | None) -> Neighbors:
        found = resolve_weights(weights, edges, values, panel)
        neighbors = graph_for(spec, Neighbors(edges.network, found, codes), found, empty)
        _check_neighborhoods(spec, neighbors)
        return neighbors

    _refuse_exog_gaps(panel, spec, regressors)
    spec.estimator.check(spec.features)
    if spec.time_effects:
        TimeEffects.of(spec.time_effects, edges.network)
    if not isinstance(source, _MemorySource):  # Refuse what can be before a pass over the data.
        neighbors = find_neighbors(panel.values, None)
    transform = _learn_transform(source, spec, _weights_kind(weights))
    _check_sample(source, spec, transform.lost)
    empty = _empty_edges(source)
    if isinstance(source, _MemorySource):  # Weights may be learnt from the transformed values.
        neighbors = find_neighbors(source.values, empty)
    else:
        neighbors = graph_for(spec, neighbors, neighbors.weights, empty)
    if empty is not None:
        warn(
            f"These edges have no value at all, so they get no forecast: "
            f"{_named(edges, empty)}. Remove them with "
            + python("dropna(axis=1, how='all')", advise("{max_missing}"))
            + ".",
            DataWarning,
        )
    fields = spec, edges, panel.timeline, transform, neighbors, None, regressors, labels
    return source.attach(ModelData(*fields, unseen=empty)).with_edge_means()


def _empty_edges(source: ModelSource) -> Bools | None:
    """Mark the edges without any value, or return None if there is none."""
    empty = source.empty_edges()
    return np.full(len(source.panel.edges), empty) if empty.any() else None


def graph_for(
    spec: Specification, like: Neighbors, weights: Weights | None, empty: Bools | None
) -> Neighbors:
    """Return the operators with these weights and empty edges: `like` itself if it has them.

    In the paper's call, as in its R code, hops run over an empty edge too.
    """
    empty = None if spec.is_plain else empty
    if weights is like.weights and np.array_equal(np.asarray(empty), np.asarray(like.empty)):
        return like
    return Neighbors(like.edges, weights, like.groups, empty)


def _learn_transform(source: ModelSource, spec: Specification, weights: str | None) -> Transform:
    """Learn the steps of a linear model, or the log that a Poisson model's lags read."""
    if spec.family == "gaussian":
        return learn_from(source, spec.transform, spec.period)
    alike = weights != "matrix" and all(term.group is None for term in spec.terms)
    constant = bool(spec.time_effects) or any(term.name == "const" for term in spec.terms)
    absorbs_unit = spec.edge_effects or not spec.lags or (constant and alike)
    transform = Transform((ShiftedLog.learn(source.panel, spec.log_constant, absorbs_unit),))
    source.check(transform)
    return transform


def _weights_kind(weights: Any) -> str | None:
    return "matrix" if len(getattr(weights, "shape", ())) == 2 else None


def _residual_sums(coefficients: Coefficients, design: DesignMatrix) -> Floats:
    residuals = design.residuals(coefficients)
    return np.array([np.nansum(residuals, axis=1), np.count_nonzero(~np.isnan(residuals), axis=1)])


def _hold_unused_edges(design: DesignMatrix, coefficients: Coefficients) -> None:
    """Give each edge without a usable observation the intercept that keeps it at its level.

    With none it would fall to 0 in a forecast, and take its neighbours with it.
    """
    usable = design.usable()
    if design.edge_means is None or usable is None or (used := usable.any(axis=1)).all():
        return
    at_rest = replace(
        design,
        series=np.repeat(design.edge_means, design.series.shape[1], axis=1),
        has_missing=False,
        weights=None,
        covariates={name: values.filled for name, values in design.covariates.items()},
    )
    column = per_edge_terms(design.terms).index(EDGE_EFFECTS)
    coefficients.per_edge[~used, column] += at_rest.errors(coefficients)[~used].mean(axis=1)


def check_length(n_periods: int, spec: Specification, lost: int) -> None:
    """Refuse a sample that leaves no period to explain."""
    if n_periods <= lost + spec.presample:
        reach = max(spec.lags, default=0)
        cause = f"lag {reach}" if spec.presample == reach else f"hold_back={spec.presample}"
        raise DataError(
            f"The data have {n_periods:,} periods, but {cause}"
            f"{' after differencing' if lost else ''} needs at least "
            f"{lost + spec.presample + 1:,}. Use fewer lags or more periods."
        )


def _check_neighborhoods(spec: Specification, neighbors: Neighbors) -> None:
    """Build each operator, and refuse one that gives no edge a neighbour."""
    for hood in neighborhoods(spec.terms):
        if not neighbors.sizes(hood).any():
            names = [term.name for term in spec.terms if term.series == hood]
            plain = hood.role is None and not hood.own_group
            raise SpecificationError(
                f"No edge has {'a' if plain else 'such a'} neighbour at stage {hood.stage}, so "
                f"{first_five(names, len(names))} cannot be estimated. "
                + (
                    advise(
                        "Use {stages}" + (" or less." if hood.stage > 1 else "."),
                        stages=hood.stage - 1,
                    )
                    if plain
                    else "Remove the term."
                )
            )


def _refuse_exog_gaps(panel: Panel, spec: Specification, regressors: Regressors | None) -> None:
    if regressors is not None and spec.missing == "raise":
        regressors.refuse_gaps(panel)


def _check_sample(source: ModelSource, spec: Specification, lost: int) -> None:
    check_length(len(source.panel.timeline), spec, lost)
    if spec.missing == "raise" and (cells := source.missing_cells()):
        raise DataError(
            f"missing='raise', and these are missing: {cells}. Fill them, or use missing='drop'."
        )


def _named(edges: Edges, chosen: Bools) -> str:
    return first_five(map(edges.name, np.flatnonzero(chosen)), int(chosen.sum()))


def _spans_constant(covariates: Mapping[str, Covariate], first: int) -> bool:
    """Look for a run of regressors that add up to a constant, as a full set of dummies does."""
    total: Floats = np.zeros((1, 1))
    for covariate in covariates.values():
        values = covariate.window(first).rows(slice(None))
        if _is_constant(values):
            return True
        if ((values == 0) | (values == 1) | np.isnan(values)).all():
            total = total + values
            total = values if (total > 1).any() else total
            if _is_constant(total):
                return True
    return False


def _is_constant(values: Floats) -> bool:
    return bool(np.fmin.reduce(values, axis=None) == np.fmax.reduce(values, axis=None) != 0)
