"""The results of a Poisson fit."""

from collections.abc import Mapping
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from gnaredge._model.fit_state import PoissonFit
from gnaredge._tools.checks import generator, integer
from gnaredge._tools.types import Floats, Seed
from gnaredge.diagnostics._caveats import caveats_of
from gnaredge.diagnostics._cross_dependence import dependence_if_known
from gnaredge.errors import AbsentError, UnsupportedError
from gnaredge.forecast import Prediction, _counts
from gnaredge.forecast._iterated import repeated_columns
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast._sums import Errors
from gnaredge.results import GNAREdgeResults

__all__ = ["GNAREdgePoissonResults"]

_Point = Literal["median", "mean"]
_SHOCKS = (
    "the effect of a shock depends on the size of the flow. Use long_run(), or compare forecasts "
    "with different exog, or after append() of different rows"
)
_SQUARES = "it rests on squared errors. Use deviance, pseudo_rsquared or dispersion"
_VARIANCES = "it takes errors of a fixed variance. Use resid_corr or test_cross_dependence()"
_LIKELIHOOD = "overdispersion and the unit change the likelihood. Use wald_test() or compare()"


def _linear_only(reason: str) -> Any:
    """Return a member that Poisson results lack, and that says why."""

    def refuse(_: object) -> NoReturn:
        raise AbsentError(f"This needs a linear model: in a Poisson model, {reason}.")

    return property(refuse, doc=f"Not available: {reason}.")


class GNAREdgePoissonResults(GNAREdgeResults):
    """A model with ``family="poisson"``, as `GNAREdge.fit` returns it.

    It has the members of `GNAREdgeResults`, other than those that need a linear model. Coefficients
    act on the log of the mean. `resid`, and the tests and figures of residuals, are Pearson's.
    Forecasts are simulated with a fixed seed, and are means by default.

    Notes
    -----
    Long-run effects are on the log of the total flow. They are γ / (1 − s Σα − s Σβ) if all edges
    have the same s, which is an edge's mean of μ / (μ + c), and the errors take s as known. If no
    intercept can absorb the unit, y and μ are counted in units of c. An edge that was always zero
    is forecast as if it had had half of the smallest positive value in all.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> late = datasets.load_flights().iloc[:, :200].clip(lower=0)
    >>> res = GNAREdge(late, family="poisson", edge_effects=True).fit(method="split-panel")
    >>> res.cov_kwds, res.dispersion > 1
    ({'groups': 'edge'}, True)
    >>> bool((res.forecast(2) > 0).all(axis=None))
    True
    """

    _fit: PoissonFit
    _description = "the Poisson model that was asked for"
    _default_point = "mean"

    process, irf, scenario, connectedness, transmitters = (_linear_only(_SHOCKS) for _ in range(5))
    ssr, sigma2, rsquared, rsquared_adj, rsquared_within = (
        _linear_only(_SQUARES) for _ in range(5)
    )
    sigma_u, test_against_var = (_linear_only(_VARIANCES) for _ in range(2))
    compare_lr_test, compare_criteria = (_linear_only(_LIKELIHOOD) for _ in range(2))

    @property
    def log_constant(self) -> float:
        """The c in log(y + c), which the lags read."""
        return self._fit.link.constant

    @property
    def deviance(self) -> float:
        """2 Σ (y log(y / μ) − y + μ), over the observations used."""
        return self._fit.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of a constant and the offset, on the same observations."""
        return self._fit.null_deviance

    @property
    def pseudo_rsquared(self) -> float:
        """``1 - deviance / null_deviance``, which does not depend on the unit."""
        return self._fit.rsquared

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._fit.sums.rss

    @property
    def dispersion(self) -> float:
        """``pearson_chi2 / df_resid``, which is 1 for Poisson counts."""
        return self._fit.sigma2

    scale = dispersion

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood, given the first periods."""
        return self._fit.llf

    @property
    def n_separated(self) -> int:
        """The zeros dropped for separation, beyond those of an effect that has no flow."""
        return self._fit.sums.separated

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted means μ, NaN where an observation was dropped."""
        return self._fit.frame(self._fit.fitted.copy())

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """(y − μ) / √μ, NaN where an observation was dropped."""
        return self._fit.frame(self._fit.residuals.copy())

    resid = resid_pearson

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """The signed root of each observation's part of the deviance."""
        return self._fit.frame(self._fit.deviance_residuals)

    @property
    def resid_response(self) -> pd.DataFrame:
        """y − μ."""
        return self._fit.frame(self._fit.responses - self._fit.fitted)

    def forecast(
        self, steps: Any = 1, exog: Any = None, *, point: _Point = "mean", **options: Any
    ) -> pd.DataFrame:
        """Forecast as `GNAREdgeResults.forecast` does. A long run of zeros need not stay zero."""
        return super().forecast(steps, exog, point=point, **options)

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        point: _Point = "mean",
        given: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Prediction:
        """Forecast with intervals that allow for overdispersion and for shocks that edges share.

        The arguments are those of `GNAREdgeResults.get_forecast`, without `given`.
        """
        if given is not None:
            raise UnsupportedError(
                "given= needs a linear model, whose errors add up. For a period that is partly "
                "known, append() it and use nowcast(); or use auto(df).get_forecast(given=...)."
            )
        return super().get_forecast(steps, exog, point=point, **options)

    def predict(self, *args: Any, point: _Point = "mean", **options: Any) -> pd.DataFrame:
        """Predict means, with the arguments of `GNAREdgeResults.predict`."""
        return super().predict(*args, point=point, **options)

    def get_prediction(self, *args: Any, point: _Point = "mean", **options: Any) -> Prediction:
        """Predict as `predict` does, with intervals as in `get_forecast`."""
        return super().get_prediction(*args, point=point, **options)

    def simulate(
        self,
        steps: Any = 1,
        repetitions: int | None = None,
        *,
        seed: Seed = None,
        exog: Any = None,
        method: Literal["empirical", "gaussian"] = "empirical",
        ended: Literal["drop", "forecast"] = "drop",
    ) -> pd.DataFrame:
        """Draw joint paths, as `GNAREdgeResults.simulate` does. Those of counts are counts."""
        span, columns = future_span(self._labels, steps), self._labels.edges.columns.copy()
        count = 1 if repetitions is None else integer("repetitions", repetitions, 1)
        request, start = Request(span, exog, "mean", ended, method), generator(seed).integers(2**62)
        paths = _counts.errors(self._fit, request, count, int(start)).paths.transpose(1, 0, 2)
        columns = columns if repetitions is None else repeated_columns(columns, count)
        return pd.DataFrame(
            paths.reshape(len(paths), -1), span.index(self._labels.timeline), columns
        )

    def remove_data(self) -> None:
        """Free the sample and the residuals. The estimates and forecasts stay available."""
        _counts.final_origin(self._fit, "drop"), _counts.final_origin(self._fit, "forecast")
        dependence_if_known(self._fit), caveats_of(self._fit)
        self._fit = self._fit.without_data()
        self.model = self.model._of(self._fit.model_data)

    def _points(self, request: Request) -> Floats:
        return _counts.points(self._fit, request)

    def _predict(self, request: Request) -> Errors:
        return _counts.errors(self._fit, request)

    def _past_errors(self, periods: int) -> Floats:
        return np.asarray((self._fit.responses - self._fit.one_step)[:, -periods:])
