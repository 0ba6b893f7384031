"""The results' forecasts and predictions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gnaredge._checks import one_of
from gnaredge._data.panel import to_frame
from gnaredge._estimation.covariate import Covariate
from gnaredge._limits import require_memory
from gnaredge._model.forecast.intervals import Intervals, Propagation, trailing_gaps
from gnaredge._model.forecast.origin import Origin
from gnaredge._model.forecast.point import predictions, span_covariates
from gnaredge._model.forecast.prediction import History, Prediction
from gnaredge._model.forecast.shocks import (
    IndependentShocks,
    PastShocks,
    Shocks,
    inflation,
    window_length,
)
from gnaredge._model.forecast.span import Span, future_span, prediction_span
from gnaredge._model.results.base import BaseResults
from gnaredge._types import Floats, Ints

_METHODS = ("empirical", "gaussian")


class Forecasting(BaseResults):
    """Predictions are frames with the input's columns, in the input's units."""

    @cached_property
    def _origin(self) -> Origin:
        """The state at the end of the sample."""
        return self._problem.origin(self._estimates.coefficients, len(self._problem.timeline))

    @cached_property
    def _gaps(self) -> Ints:
        """How many of each edge's last periods are missing, as a column."""
        return self._problem.trailing_gaps()

    @cached_property
    def _shocks(self) -> PastShocks:
        problem = self._problem
        residuals = self._recent_residuals(window_length(len(problem.edges)))
        # The mean that "center" takes out is one more coefficient for each edge.
        centred = "center" in problem.transform.names
        factor = inflation(self.nobs, self.df_model + centred * len(problem.edges))
        return PastShocks.of(residuals, np.sqrt(self.sigma2), factor)

    def _recent_residuals(self, periods: int) -> Floats:
        """Return up to this many last periods of residuals, which is all that intervals read."""
        if self._problem.held is None:
            return self._problem.recent_residuals(self._estimates.coefficients, periods)
        return self._residuals[:, -periods:]

    def _keep(self) -> None:
        super()._keep()
        _ = self._origin, self._gaps, self._shocks

    def forecast(self, steps: Any = 1, exog: Any = None) -> pd.DataFrame:
        """Forecast the periods after the sample.

        A gap in the last periods is filled by the model's own prediction. After a log or asinh
        transform, the forecast is a median rather than a mean.

        Parameters
        ----------
        steps : int or date
            How many periods, or the last one.
        exog : optional
            The covariates in those periods, in the form that the model was given.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> res.forecast(2).index.strftime("%d %B").tolist()
        ['01 July', '02 July']
        """
        return self._predicted(future_span(self._problem, steps), exog)

    def predict(
        self, start: Any = None, end: Any = None, dynamic: Any = False, exog: Any = None
    ) -> pd.DataFrame:
        """Predict within the sample, after it, or both.

        Parameters
        ----------
        start, end : int or date, optional
            The first and last period, as labels or positions. By default, those of the fit.
        dynamic : bool, int or date
            Within the sample, each period is predicted from the true ones before it, and is NaN
            if one of its own lags is missing. From `dynamic` on (True for `start`, or an offset
            from it), predictions feed on earlier predictions, as they do after the sample.
        exog : optional
            The covariates in the periods after the sample.
        """
        return self._predicted(prediction_span(self._problem, start, end, dynamic), exog)

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
    ) -> Prediction:
        """Forecast the periods after the sample, with intervals.

        Parameters
        ----------
        steps, exog
            As in `forecast`.
        method : {"empirical", "gaussian"}
            "empirical" passes the past residuals through the model, and so allows for edges of
            unequal variance, fat tails and common shocks. "gaussian" takes the innovations to be
            independent and normal, with variance `sigma2`. Either gives the same result each time.
            The residuals are those of the last 36 periods, or up to 200 on a small network, in
            memory and on Dask alike.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int`, `summary_frame`, `total` and `plot`.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.get_forecast(2).summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        return self._with_intervals(future_span(self._problem, steps), exog, method)

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
    ) -> Prediction:
        """Predict as `predict` does, with intervals as in `get_forecast`.

        Within the sample, the intervals are as wide as those of a forecast of the same horizon.
        """
        span = prediction_span(self._problem, start, end, dynamic)
        return self._with_intervals(span, exog, method)

    def _predicted(self, span: Span, exog: Any) -> pd.DataFrame:
        problem = self._problem
        values = self._values(span, span_covariates(problem, span, exog))
        return to_frame(values, span.index(problem.timeline), problem.edges)

    def _values(self, span: Span, covariates: Mapping[str, Covariate]) -> Floats:
        from_end = span.origin == len(self._problem.timeline) < span.stop
        origin = self._origin if from_end else None
        return predictions(self._problem, self._estimates.coefficients, span, covariates, origin)

    def _with_intervals(self, span: Span, exog: Any, method: str) -> Prediction:
        problem, timeline = self._problem, self._problem.timeline
        periods = span.stop - min(span.start, span.origin)
        require_memory(
            80 * periods * len(problem.edges),
            f"Intervals for {len(problem.edges):,} edges in {periods:,} periods",
            "Ask for fewer periods.",
        )
        shocks: Shocks
        if one_of("method", method, _METHODS) == "empirical":
            shocks = self._shocks
        else:
            shocks = IndependentShocks(len(problem.edges), float(np.sqrt(self.sigma2)))
        covariates = span_covariates(problem, span, exog)
        mean = self._values(span, covariates)
        ahead = np.arange(span.start, span.stop) - span.origin
        if span.origin == len(timeline):
            gaps = self._gaps
        else:
            gaps = trailing_gaps(problem.sample.panel.values[:, : span.origin])
        intervals = Intervals(
            mean,
            np.maximum(ahead, 0),
            gaps * (ahead >= 0),
            Propagation(self._origin, self._dynamics, problem.transform, covariates),
            shocks,
        )
        held = problem.held
        history = None if held is None else History(held.panel.values, timeline.index, span.start)
        index = span.index(timeline)
        return Prediction(intervals.edges, index, problem.edges, intervals.totals, history)
