"""The results of the direct model."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NoReturn, Self, cast

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._data.panel import to_frame
from gnaredge._data.spacing import period_text
from gnaredge._model.model_data import ModelData
from gnaredge._tools.arrays import ratio
from gnaredge._tools.checks import flag, integer, one_of, significance
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.diagnostics import _series_tests
from gnaredge.diagnostics._residuals import ResidualSeries, series_of_errors
from gnaredge.direct import _storage
from gnaredge.direct._forecast import DirectFit
from gnaredge.forecast._ended import Ended, ended_edges
from gnaredge.forecast._span import future_span
from gnaredge.forecast.prediction import Prediction
from gnaredge.tables import Summary, Table, number, side_by_side

__all__ = ["GNAREdgeDirectResults"]


class GNAREdgeDirectResults:
    """What `GNAREdgeDirect.fit` returns. Coefficients are indexed by horizon and term.

    Examples
    --------
    >>> from gnaredge import GNAREdgeDirect, datasets
    >>> res = GNAREdgeDirect(datasets.load_flights().iloc[:60, :100], horizon=2).fit()
    >>> res.params.unstack("horizon").loc["out_source.L1"].shape
    (2,)
    >>> res.accuracy.columns.tolist()
    ['model', 'no_neighbors', 'naive']
    """

    def __init__(self, model: Any, fit: DirectFit) -> None:
        self.model, self._fit = model, fit

    def __repr__(self) -> str:
        return f"<GNAREdgeDirectResults: {self._fit.data}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The coefficients. One whose name ends in ``.noisy`` multiplies the noisiness too."""
        return self._series(self._fit.path[:, -1])

    @property
    def bse(self) -> pd.Series:
        """Driscoll-Kraay standard errors, given the weights. NaN if nothing was estimated."""
        return self._series(self._fit.std_errors).replace(0.0, np.nan)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return self._series(2 * stats.norm.sf(self.tvalues.abs()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' 1 − `alpha` intervals, in columns 0 and 1."""
        half = stats.norm.isf(significance(alpha) / 2) * self.bse
        return pd.concat([self.params - half, self.params + half], axis=1)

    @property
    def nobs(self) -> int:
        """The number of observations in the regression for one step."""
        return int(self._fit.nobs[0])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The one-step forecasts of the last periods, each from the coefficients known before."""
        data, count = self._fit.data, self._fit.path.shape[1]
        parts = [self._fit.past(terms, 1)[:-1] for _, terms in data.blocks(data.origins(count))]
        return to_frame(
            np.hstack(parts).T, data.panel.timeline.index[1 - count :], data.panel.edges
        )

    @property
    def resid(self) -> pd.DataFrame:
        """The errors of `fittedvalues`, in the input's units."""
        fitted = self.fittedvalues
        return self._fit.data.panel.values[:, -len(fitted) :].T - fitted

    @property
    def accuracy(self) -> pd.DataFrame:
        """The mean absolute error over the local scale at recent origins, by horizon.

        Each forecast uses the coefficients known at its origin, and an error counts as at most 10.
        The columns are the model, the same without its neighbours, and the last value.
        """
        fit, terms, rows = self._fit, self._fit.recent, []
        for step in range(1, fit.data.horizon + 1):
            forecasts = np.array([fit.past(terms, step), fit.past(terms, step, True), terms.last])
            errors = np.minimum(ratio(np.abs(forecasts - terms.actual(step)), terms.scale), 10)
            counted = (
                terms.ripe & ~np.isnan(errors[0]) & fit.path[step - 1].any(axis=(1, 2))[:, None]
            )
            rows.append(errors[:, counted].mean(axis=1) if counted.any() else np.full(3, np.nan))
        index = pd.RangeIndex(1, len(rows) + 1, name="horizon")
        return pd.DataFrame(rows, index, ["model", "no_neighbors", "naive"])

    def summary(self, alpha: float = 0.05, *, horizon: int = 1) -> Summary:
        """Return one horizon's coefficients, and the recent errors at every horizon."""
        data, step = self._fit.data, integer("horizon", horizon, 1, self._fit.data.horizon)
        first, last = (period_text(data.panel.timeline.index[i]) for i in (0, -1))
        left = [("No. Edges:", f"{len(data.panel.edges):,}"), ("Sample:", f"{first} - {last}")]
        right = [("Horizon:", f"{step} of {data.horizon}")]
        right.append(("No. Observations:", f"{self._fit.nobs[step - 1]:,}"))
        parts = self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        headers = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tables = [
            side_by_side(left, right, "Direct GNAR-edge Results"),
            _table(pd.concat(parts, axis=1).loc[step], headers),
            _table(self.accuracy, ["horizon", "model", "no neighbours", "naive"], "Recent errors"),
        ]
        notes = [
            f"Estimated on {len(data.sample):,} edges. A period's weight halves in "
            f"{data.half_life:.0f} periods. The terms overlap, so read them together.",
            "Errors are mean absolute errors over the local scale, each from an earlier fit.",
        ]
        return Summary(tables, notes)

    def test_normality(self, method: str = "shapiro-wilk", *, edge: Any = None) -> Any:
        """Test whether `resid` is normal, as `GNAREdgeResults.test_normality` does."""
        return _series_tests.normality(self._residual_series(edge), method)

    def test_serial_correlation(self, lags: int | None = None, *, edge: Any = None) -> Any:
        """Test `resid` by Ljung-Box, as `GNAREdgeResults.test_serial_correlation` does."""
        return _series_tests.ljung_box(self._residual_series(edge), lags)

    def acf(self, nlags: int | None = None, *, edge: Any = None) -> pd.Series | pd.DataFrame:
        """Return the autocorrelations of `resid`, as `GNAREdgeResults.acf` does."""
        return _series_tests.autocorrelations(self._residual_series(edge), nlags)

    def forecast(self, steps: Any = 1, *, ended: Ended = "drop") -> pd.DataFrame:
        """Forecast `steps` periods after the sample, or up to a date, in the input's units.

        Past the model's horizon, the forecasts so far are taken as data. An edge that has ended
        gets NaN, unless ``ended="forecast"``.
        """
        panel = self._fit.data.panel
        values = self._values(steps, ended)
        return to_frame(values, panel.timeline.future(values.shape[1]), panel.edges)

    def get_forecast(
        self,
        steps: Any = 1,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        ended: Ended = "drop",
    ) -> Prediction:
        """Forecast with intervals, from the quantiles or the variance of the recent errors."""
        gaussian = one_of("method", method, ("empirical", "gaussian")) == "gaussian"
        panel = self._fit.data.panel
        errors = self._fit.errors(self._values(steps, ended), gaussian)
        history = self._fit.data.history()
        index = panel.timeline.future(errors.mean.shape[1])
        return Prediction(errors, index, panel.edges, partial(self._fit.totals, errors), history)

    def append(self, new_rows: Any, refit: bool = False) -> Self:
        """Add later periods, and any new edges. The coefficients stay unless `refit`."""
        fit = self._fit
        panel = fit.data.panel
        if isinstance(new_rows, pd.DataFrame | pd.Series):
            panel = panel.widened(panel.edges.extended(new_rows.axes[-1], "the new rows"))
        data = replace(fit.data, panel=panel.appended(new_rows))
        model = type(self.model)._of(data)
        if flag("refit", refit) and fit.nobs.any():
            return type(self)(model, model.fit()._fit)
        added = len(data.panel.timeline) - len(fit.data.panel.timeline)
        last = fit.path.shape[1] - 1
        origins = np.minimum(np.arange(last + 1) + added, last)
        longer = replace(fit, data=data, path=fit.path[:, origins], alone=fit.alone[:, origins])
        return type(self)(model, longer)

    def save(self, path: Any) -> None:
        """Write the fit and its sample to a path or binary file that `gnaredge.load` opens."""
        _storage.write(path, _storage.KIND, [self._fit], {})

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"The direct model's results have no {name!r}. Its coefficients are in params, and "
            "test_normality, test_serial_correlation and acf check its resid. For other tests, "
            "figures and dynamics, fit GNAREdge."
        )

    def _residual_series(self, edge: object) -> ResidualSeries:
        errors, data = self.resid.to_numpy().T, self._fit.data
        actual = data.panel.values[:, -errors.shape[1] :]
        season = min(data.seasons, default=None)
        return series_of_errors(errors, actual, data.panel.edges, edge, season)

    def _values(self, steps: object, ended: object) -> Floats:
        panel = self._fit.data.panel
        span = future_span(cast(ModelData, panel), steps)  # It reads only edges and timeline.
        require_memory(
            24 * len(panel.edges) * (span.stop - span.start),
            f"Forecasts of {len(panel.edges):,} edges",
            "Ask for fewer periods.",
        )
        over = ended_edges(self._fit.data.trailing_gaps(), panel.timeline, panel.edges, ended)
        values = self._fit.forecast(span.stop - span.start, wake=ended == "forecast")
        values[over] = np.nan
        return values

    def _series(self, values: Floats) -> pd.Series:
        data = self._fit.data
        names = [*data.names, *(f"{name}.noisy" for name in data.names)]
        levels = [range(1, data.horizon + 1), names]
        index = pd.MultiIndex.from_product(levels, names=["horizon", "term"])
        return pd.Series(np.ravel(values), index, copy=True)


def _table(frame: pd.DataFrame, headers: list[str], title: str = "") -> Table:
    rows = [[str(name), *(number(v, 3) for v in row)] for name, *row in frame.itertuples()]
    return Table(rows, headers, title)
