"""What a fit knows. Summaries, forecasts, diagnostics and storage all start from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import special, stats

from gnaredge._data.lives import Members
from gnaredge._data.panel import to_frame
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.poisson import PoissonSums, log_means
from gnaredge._estimation.terms import Coefficients, max_lag
from gnaredge._estimation.time_effects import parts
from gnaredge._model.family import ShiftedLog
from gnaredge._model.forecast_origin import EffectPath
from gnaredge._model.identification import neighbor_caveats
from gnaredge._model.likelihood import (
    information_criteria,
    learnt_parameters,
    log_likelihood,
    penalties,
)
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._tools.arrays import nanmean, ratio
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import EstimationError, SpecificationError

_T = TypeVar("_T")
_P = ParamSpec("_P")
_TINY, _SWEEPS = 1e-300, 8


@dataclass(frozen=True, eq=False)
class EarlierErrors:
    """What intervals keep of the fit that was applied to a short sample.

    `innovations` is (edges, periods), with NaN for gaps, and `raw` holds the untransformed
    values of those periods. `inflation` turns the innovations into errors out of sample, and
    `sigma2` is that fit's.
    """

    innovations: Floats
    raw: Floats
    inflation: float
    sigma2: float


@dataclass(frozen=True, eq=False)
class FitState:
    """A model's data, the estimates, and the specification that gave them.

    `spec` is that of `model_data`, with the arguments of `fit` filled in and without any term that
    the estimator dropped.
    `reused` marks estimates that came from another sample than `model_data`'s. `cache` holds what
    `cached` functions returned. Arrays are computed once and must not be changed.
    """

    model_data: ModelData
    estimates: Estimates
    sums: SumsOfSquares
    spec: Specification
    reused: bool = False
    cache: dict[str, Any] = field(default_factory=dict)
    earlier: EarlierErrors | None = None
    signs_by_column: bool = False  # Keeps the intervals of a fit that was saved before format 3.
    provisional: Bools | None = None  # The edges whose transform the next update learns again.

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: v for k, v in vars(self).items() if k not in ("residuals", "innovations", "fitted")
        }

    def without_data(self) -> "FitState":
        """Return the fit without its sample and residuals. What is in `cache` stays."""
        _log_jacobian(self), final_members(self, "drop"), final_members(self, "forecast")
        return replace(self, model_data=self.model_data.without_data())

    @property
    def coefficients(self) -> Coefficients:
        return self.estimates.coefficients

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.coefficients, self.model_data.neighbors)

    def final_dynamics(self, ended: str = "drop") -> Dynamics:
        """Return the dynamics on the graph that the sample ends with."""
        graph = self.model_data.graph_of(final_members(self, ended))
        same = graph is self.model_data.neighbors
        return self.dynamics if same else replace(self.dynamics, neighbors=graph)

    def final_edges(self, ended: str = "drop") -> Bools:
        """Mark the edges of that graph."""
        members = final_members(self, ended)
        return np.ones(len(self.model_data.edges), bool) if members is None else members.present

    @property
    def edge_weights(self) -> Floats:
        """What each edge counts for in an average effect."""
        return np.ones(len(self.model_data.edges))

    @cached_property
    def names(self) -> pd.Index:
        """The names of the reported parameters."""
        names = self.model_data.parameter_names
        return names.drop(self.dropped) if self.dropped else names.copy()

    @property
    def dropped(self) -> list[str]:
        """The names of the model's terms that have no coefficient."""
        return [term.name for term in self.model_data.spec.terms if term not in self.spec.terms]

    @property
    def params(self) -> Floats:
        return self.coefficients.vector()

    @cached_property
    def std_errors(self) -> Floats:
        return np.sqrt(self.estimates.covariance.diagonal()[self.coefficients.reported])

    @property
    def distribution(self) -> Any:
        """The null distribution of a coefficient over its standard error."""
        return stats.t(self.df_resid_inference) if self.spec.use_t else stats.norm()

    @property
    def tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.std_errors

    @property
    def pvalues(self) -> Floats:
        return np.asarray(2 * self.distribution.sf(np.abs(self.tvalues)))

    def conf_int(self, level: float) -> Floats:
        """Return 1 − `level` intervals, as (parameters, 2)."""
        half = self.distribution.isf(level / 2) * self.std_errors
        return np.column_stack([self.params - half, self.params + half])

    @property
    def nobs(self) -> int:
        return self.sums.nobs

    @property
    def df_model(self) -> float:
        return _whole(self.estimates.df_model)

    @property
    def df_resid(self) -> float:
        return self.nobs - self.df_model if self.nobs > self.df_model else self.nobs

    @property
    def df_resid_inference(self) -> float:
        return _whole(self.estimates.covariance.df)

    @property
    def sigma2(self) -> float:
        return self.sums.rss / self.df_resid

    @property
    def llf(self) -> float:
        return log_likelihood(self.sums.rss, self.nobs, _log_jacobian(self))

    @property
    def criteria(self) -> dict[str, float]:
        """The information criteria, under the keys "aic", "bic" and "hqic"."""
        count = self.df_model + learnt_parameters(self.model_data)
        return information_criteria(self.sums.rss, self.nobs, count, _log_jacobian(self))

    @property
    def rsquared(self) -> float:
        sums = self.sums
        centring = self.model_data.has_constant * sums.response_sum**2 / self.nobs
        total = sums.response_squares - centring
        return 1 - sums.rss / total if total > 0 else 1.0

    @property
    def rsquared_within(self) -> float:
        """The share explained of what the edge and time effects leave; NaN without effects."""
        total = self.sums.within_squares
        return np.nan if total is None else 1 - self.sums.rss / total if total > 0 else 1.0

    @property
    def rsquared_adj(self) -> float:
        return 1 - (self.nobs - self.model_data.has_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def responses(self) -> Floats:
        """What the model explains, on the transformed scale, as (edges, response periods)."""
        return self.model_data.sample.values[:, self.spec.presample :]

    @cached_property
    def residuals(self) -> Floats:
        """The residuals as (edges, response periods), NaN where dropped."""
        return self.model_data.design().residuals(self.coefficients)

    @property
    def weighted_residuals(self) -> Floats:
        """The residuals times the roots of any weights, which the model takes to be alike."""
        weights = self.model_data.obs_weights
        return self.residuals if weights is None else self.residuals * np.sqrt(weights)

    @property
    def fitted(self) -> Floats:
        """The fitted values as (edges, response periods), NaN where dropped."""
        return self.responses - self.residuals

    @property
    def forecasts_as_fitted(self) -> bool:
        """Whether the residuals are the errors of one-step forecasts."""
        return not self.spec.time_effects and self.coefficients.residual_means is None

    @cached_property
    def innovations(self) -> Floats:
        """The one-step errors of the forecast rule: residuals plus any surprise in time effects."""
        if self.forecasts_as_fitted:
            return self.residuals
        return self.responses - self.model_data.one_step(self.coefficients)

    @property
    def mean_resid(self) -> Floats:
        """Each period's residual, averaged over its observed edges."""
        return np.asarray(nanmean(self.residuals, axis=0))

    def frame(self, values: Floats) -> pd.DataFrame:
        """Label an (edges, response periods) array as periods × edges, without a copy."""
        return to_frame(values, self.model_data.response_index, self.model_data.edges)

    def positions(self, column: Any) -> Ints:
        """Return the positions of parameters that are given by name or by position."""
        keys = np.atleast_1d(column)
        if keys.dtype.kind in "iu":
            known, positions = (keys >= -len(self.names)) & (keys < len(self.names)), keys
        else:
            positions = self.names.get_indexer(keys)
            known = positions >= 0
        if not known.all():
            raise SpecificationError(
                f"There is no parameter {keys[~known].tolist()[0]!r}. {self.name_list()}"
            )
        return np.asarray(positions % len(self.names), dtype=np.intp)

    def name_list(self) -> str:
        """Return a sentence that lists the parameters, for error messages."""
        return f"The parameters are {first_five(self.names, len(self.names))}."


@dataclass(frozen=True, eq=False)
class PoissonFit(FitState):
    """A Poisson fit. Its `residuals` are Pearson's, and `sigma2` is their dispersion."""

    sums: PoissonSums

    def without_data(self) -> "PoissonFit":
        _likelihoods(self), _flows(self)
        final_members(self, "drop"), final_members(self, "forecast")
        return replace(self, model_data=self.model_data.without_data())

    @property
    def link(self) -> ShiftedLog:
        assert self.model_data.link is not None
        return self.model_data.link

    @property
    def least(self) -> float:
        """The smallest positive value, or c in a sample of zeros that the fit was applied to."""
        values = self.model_data.sample.panel.values
        return float(values[values > 0].min()) if (values > 0).any() else self.link.constant

    @property
    def edge_weights(self) -> Floats:
        """Each edge's fitted flow, so that an average effect is that on the total."""
        return _flows(self)[0]

    @cached_property
    def dynamics(self) -> Dynamics:
        """The dynamics of small changes in log(μ + c), whose slope in log μ is μ / (μ + c)."""
        gains = _flows(self)[1][:, None]
        return Dynamics(self.coefficients, self.model_data.neighbors, gains=gains)

    @property
    def responses(self) -> Floats:
        return self.model_data.sample.panel.values[:, self.spec.presample :]

    @cached_property
    def fitted(self) -> Floats:
        return np.exp(log_means(self.model_data.design(), self.coefficients, self.sums))

    @cached_property
    def residuals(self) -> Floats:
        return (self.responses - self.fitted) / np.sqrt(np.maximum(self.fitted, _TINY))

    @cached_property
    def innovations(self) -> Floats:
        if not self.spec.time_effects:
            return self.residuals
        return (self.responses - self.one_step) / np.sqrt(np.maximum(self.one_step, _TINY))

    @property
    def deviance_residuals(self) -> Floats:
        units = np.maximum(2 * special.kl_div(self.responses, self.fitted), 0.0)
        return np.asarray(np.sign(self.responses - self.fitted) * np.sqrt(units))

    @property
    def deviance(self) -> float:
        return _likelihoods(self)[0]

    @property
    def null_deviance(self) -> float:
        return _likelihoods(self)[1]

    @property
    def rsquared(self) -> float:
        """The share of the null deviance that is explained (Cameron and Windmeijer)."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else 1.0

    @property
    def llf(self) -> float:
        return _likelihoods(self)[2]

    @property
    def criteria(self) -> dict[str, float]:
        each = penalties(self.nobs).items()
        return {name: penalty * self.df_model - 2 * self.llf for name, penalty in each}

    @cached_property
    def effect_path(self) -> tuple[EffectPath | None, Floats]:
        """The time effects with their forecast rule, and what to add to that rule's log means.

        The exponential of a forecast in logs is no mean, and a period without any flow has no
        effect to learn from. So each owner's one-step forecasts are scaled to its total.
        """
        data, rule = self.model_data, self.coefficients.continuation
        if (effects := data.time_effects) is None or rule is None:
            return None, np.zeros((1, 1))
        known = parts(self.sums.effects, effects.totals(self.sums.used.astype(np.float64)))
        path = EffectPath(effects, rule, rule.filled(known), len(data.timeline) - 1)
        means, shift = np.exp(self._log_means + path.one_step()), np.zeros((1, 1))
        seen = ~np.isnan(means + self.responses)
        seen[:, 0] = False  # The first effects have no past to be forecast from.
        y, means = (np.sum(x, 1, keepdims=True, where=seen) for x in (self.responses, means))
        half = self.least / 2
        for _ in range(_SWEEPS):
            factors = (effects.totals(y) + half) / (effects.totals(means * np.exp(shift)) + half)
            shift = shift + effects.to_edges(np.log(factors)) / max(len(effects.owners), 1)
        return path, shift

    @property
    def one_step(self) -> Floats:
        """Each response's mean, observed or not, given the periods before it."""
        path, shift = self.effect_path
        return np.exp(self._log_means + (0.0 if path is None else path.one_step() + shift))

    @property
    def _log_means(self) -> Floats:
        design = self.model_data.design()
        return design.fitted(self.coefficients, needs_response=False) + design.offset()


def fit_state(
    model_data: ModelData,
    estimates: Estimates,
    sums: SumsOfSquares,
    spec: Specification,
    **rest: Any,
) -> FitState:
    """Return the state of the model's family."""
    spec = replace(spec, terms=estimates.coefficients.terms)
    if isinstance(sums, PoissonSums):
        return PoissonFit(model_data, estimates, sums, spec, **rest)
    return FitState(model_data, estimates, sums, spec, **rest)


def fit_model(model_data: ModelData, spec: Specification) -> FitState:
    """Estimate the coefficients and their covariance, without a warning."""
    cov_type = model_data.cov_type(spec, len(model_data.response_index))
    try:
        return fit_state(model_data, *model_data.estimate(spec, cov_type), spec)
    except EstimationError as error:
        # Of terms that are collinear or absorbed, a mean of the neighbours can be explained.
        named = [t for t in spec.terms if t.name in str(error) or t.scope == "absorbed"]
        for caveat in neighbor_caveats(model_data, tuple(named)):
            raise EstimationError(caveat.text) from None
        raise


def cached(
    compute: Callable[Concatenate[FitState, _P], _T],
) -> Callable[Concatenate[FitState, _P], _T]:
    """Run a function once per fit and arguments. Its result is pickled, and outlives the sample."""

    @wraps(compute)
    def lookup(fit: FitState, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        key = " ".join(map(str, [f"{compute.__module__}.{compute.__name__}", *args]))
        if key not in fit.cache:
            fit.cache[key] = compute(fit, *args, **kwargs)
        return cast(_T, fit.cache[key])

    return lookup


@cached
def final_members(fit: FitState, ended: str, /) -> Members | None:
    """The neighbours at the end of the sample, as far back as the lags read."""
    members = fit.model_data.members(len(fit.model_data.timeline), ended)
    return members and members.tail(max_lag(fit.spec.terms))


@cached
def _log_jacobian(fit: FitState) -> float:
    return fit.model_data.log_jacobian(fit.nobs)


@cached
def _flows(fit: FitState) -> tuple[Floats, Floats]:
    """Return each edge's sum of μ, and its mean of μ / (μ + c) weighted by μ."""
    assert isinstance(fit, PoissonFit)
    means = np.nan_to_num(fit.fitted)
    totals = means.sum(axis=1)
    return totals, ratio(np.vecdot(means, means / (means + fit.link.constant)), totals)


@cached
def _likelihoods(fit: FitState) -> tuple[float, float, float]:
    """Return a Poisson fit's deviance, that of a constant with the offset, and the likelihood."""
    used = ~np.isnan(fit.fitted)
    y, offset = fit.responses[used], np.broadcast_to(fit.model_data.design().offset(), used.shape)
    given, shares = fit.model_data.obs_weights, special.softmax(offset[used])
    weights = np.ones(len(y)) if given is None else given[used]
    means = fit.fitted[used], shares * (weights @ y) / (weights @ shares)
    deviance, null = (2 * float(weights @ special.kl_div(y, mean)) for mean in means)
    saturated = float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))
    return deviance, null, saturated - deviance / 2


def _whole(value: float) -> float:
    """Return degrees of freedom as an int, unless shrinkage made them fractional."""
    return int(value) if value == int(value) else value
