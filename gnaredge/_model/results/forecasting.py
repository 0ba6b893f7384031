"""The results' forecasts and predictions."""

from functools import cached_property
from typing import Any

import pandas as pd

from gnaredge._data.panel import to_frame
from gnaredge._model.forecast.origin import Origin
from gnaredge._model.forecast.point import origin_at, predictions, span_covariates
from gnaredge._model.forecast.span import Span, future_span, prediction_span
from gnaredge._model.results.base import BaseResults


class Forecasting(BaseResults):
    """Predictions are frames with the input's columns, in the input's units."""

    @cached_property
    def _origin(self) -> Origin:
        """The state at the end of the sample."""
        return origin_at(self._problem, self._estimates.coefficients, len(self._problem.timeline))

    def _keep(self) -> None:
        super()._keep()
        _ = self._origin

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

    def _predicted(self, span: Span, exog: Any) -> pd.DataFrame:
        problem = self._problem
        from_end = span.origin == len(problem.timeline) < span.stop
        values = predictions(
            problem,
            self._estimates.coefficients,
            span,
            span_covariates(problem, span, exog),
            self._origin if from_end else None,
        )
        return to_frame(values, span.index(problem.timeline), problem.edges)
