"""The estimates, the measures of fit and the residuals."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from gnaredge._data.panel import to_frame
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.fit import Totals
from gnaredge._estimation.recursion import Dynamics
from gnaredge._model.fit_options import FitOptions
from gnaredge._model.likelihood import information_criteria, log_likelihood
from gnaredge._model.problem import Problem
from gnaredge._model.results import coefficient_tables
from gnaredge._types import Floats
from gnaredge.errors import UnsupportedError

if TYPE_CHECKING:
    from gnaredge._model.model import GNAREdge


class BaseResults(LikelihoodModelResults):
    """What every part of the results builds on.

    `reused` marks estimates that came from another sample than the model's. Arrays are computed
    once, and each access wraps a copy, so that changing a returned object changes nothing here.
    """

    def __init__(
        self,
        model: "GNAREdge",
        estimates: Estimates,
        totals: Totals,
        options: FitOptions,
        reused: bool = False,
    ) -> None:
        # The base class would store params and a dense covariance, which are properties here.
        self.model = model
        self.k_constant = model.k_constant
        self.use_t = options.use_t
        self._estimates, self._totals = estimates, totals
        self._options, self._reused = options, reused

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_residuals"}

    def __repr__(self) -> str:
        problem = self._problem
        return (
            f"<{type(self).__name__}: {len(problem.edges):,} edges, {len(problem.timeline):,} "
            f"periods, lags {problem.spec.lags}, stages {problem.spec.stages}>"
        )

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results keep the coefficients that they were fitted with."""
        raise UnsupportedError(
            "Results cannot be given other coefficients or another model. Use "
            "model.predict(params) for other coefficients, or apply() for other data."
        )

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self._estimates.coefficients, self._problem.neighbors)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.exog_names, dtype=object)

    @cached_property
    def _residuals(self) -> Floats:
        """The residuals as (edges, response periods), NaN where dropped."""
        return self._problem.design().residuals(self._estimates.coefficients)

    def _keep(self) -> None:
        """Compute, while the data are here, what must outlive them. Each part adds its own."""

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    def _frame(self, values: Floats) -> pd.DataFrame:
        return to_frame(values, self._problem.response_index, self._problem.edges)

    @property
    def params(self) -> pd.Series:
        """The coefficients by lag, α before β, then deterministic terms and covariates."""
        return self._series(self._estimates.coefficients.vector())

    @property
    def alpha(self) -> pd.DataFrame:
        """α with a row per lag, and one column, or one per edge or group."""
        return coefficient_tables.alpha_table(self._problem, self._estimates.coefficients)

    @property
    def beta(self) -> pd.DataFrame:
        """β with a row per lag and a column per stage, 0 where the model has no such term."""
        return coefficient_tables.beta_table(self._problem, self._estimates.coefficients)

    @property
    def shrinkage(self) -> pd.DataFrame:
        """For ``alpha="shrunk"``: by lag, the common α, its error, and the spread around it."""
        return coefficient_tables.shrinkage_table(self._estimates)

    @property
    def edge_effects(self) -> pd.Series:
        """Each edge's intercept on the transformed scale, for ``edge_effects=True``."""
        return coefficient_tables.edge_effects(self._problem, self._estimates.coefficients)

    @property
    def nobs(self) -> int:
        """The number of (edge, period) observations used."""
        return self._totals.nobs

    @property
    def df_model(self) -> float:
        """The number of coefficients, edge effects included. A shrunk α counts as a fraction."""
        return whole(self._estimates.df_model)

    @property
    def df_resid(self) -> float:
        """``nobs - df_model``, or `nobs` if the coefficients came from a longer sample."""
        return self.nobs - self.df_model if self.nobs > self.df_model else self.nobs

    @property
    def ssr(self) -> float:
        """The sum of squared residuals."""
        return self._totals.rss

    @property
    def sigma2(self) -> float:
        """The variance of the innovations: ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    scale = sigma2

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, given the first periods, on the transformed scale."""
        return log_likelihood(self.ssr, self.nobs)

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in `AutoReg`, the variance counts as a parameter."""
        return information_criteria(self.ssr, self.nobs, self.df_model)["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return information_criteria(self.ssr, self.nobs, self.df_model)["bic"]

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion."""
        return information_criteria(self.ssr, self.nobs, self.df_model)["hqic"]

    @property
    def rsquared(self) -> float:
        """R² on the transformed scale. As in `OLS`, it is centred only if there is a constant."""
        totals = self._totals
        total = totals.response_squares - self.k_constant * totals.response_sum**2 / self.nobs
        return 1 - self.ssr / total if total > 0 else 1.0

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients."""
        return 1 - (self.nobs - int(self.k_constant)) / self.df_resid * (1 - self.rsquared)

    @property
    def resid(self) -> pd.DataFrame:
        """The residuals on the transformed scale, NaN where an observation was dropped."""
        return self._frame(self._residuals.copy())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted values on the transformed scale, NaN where an observation was dropped."""
        responses = self._problem.sample.values[:, self._problem.spec.hold_back :]
        return self._frame(responses - self._residuals)

    @property
    def mean_resid(self) -> pd.Series:
        """Each period's residual averaged over its observed edges."""
        counts = self._totals.counts
        means = np.nansum(self._residuals, axis=0) / np.where(counts > 0, counts, np.nan)
        return pd.Series(means, index=self._problem.response_index, name="mean_resid")


def whole(value: float) -> float:
    """Return degrees of freedom as an int, unless shrinkage made them fractional."""
    return int(value) if value == int(value) else value
