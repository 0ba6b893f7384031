"""The results of the direct model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._data.holidays import warn_if_holidays_end
from gnaredge._data.lives import are_alive, has_ended, trailing_gaps
from gnaredge._data.panel import Panel, to_frame
from gnaredge._data.spacing import period_text
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.regressors import Regressors, refuse_exog
from gnaredge._storage.archive import Arrays
from gnaredge._storage.model_data import describe_edges
from gnaredge._storage.timeline import describe_timeline
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five, integer, significance
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.diagnostics import _series_tests
from gnaredge.diagnostics._residuals import ResidualSeries, series_of_errors
from gnaredge.direct._data import DirectData, check_panel
from gnaredge.direct._effects import describe_effects
from gnaredge.direct._forecast import DirectFit
from gnaredge.errors import DataError, DataWarning
from gnaredge.forecast._ended import ended_edges
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast._span import Request
from gnaredge.forecast._sums import Errors
from gnaredge.tables import Summary, Table, number, side_by_side

__all__ = ["GNAREdgeDirectResults"]


class GNAREdgeDirectResults(Forecaster):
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

    model: Any
    _kind, _description = "direct", "the direct model"
    _member_hint = (
        "Here, test_normality, test_serial_correlation and acf check resid. For other tests, "
        "figures and dynamics, fit GNAREdge."
    )

    def __init__(self, model: Any, fit: DirectFit, late: str = "nowcast") -> None:
        self.model, self._fit, self._default_late = model, fit, late

    def __repr__(self) -> str:
        return f"<GNAREdgeDirectResults: {self._fit.data}>"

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
        return self._frame(self._one_step(self._fit.path.shape[1] - 1))

    @property
    def resid(self) -> pd.DataFrame:
        """The errors of `fittedvalues`, in the input's units."""
        return self._frame(self._past_errors(self._fit.path.shape[1] - 1))

    @property
    def accuracy(self) -> pd.DataFrame:
        """The mean absolute error over the local scale at recent origins, by horizon.

        Each forecast uses the coefficients known at its origin, and an error counts as at most 10.
        The columns are the model, the same without its neighbours, and the last value.
        """
        fit, features, rows = self._fit, self._fit.recent, []
        for step in range(1, fit.data.horizon + 1):
            models = [each.predict(features, step) for each in (fit, fit.restricted)]
            errors = np.abs([*models, features.last] - features.actual(step))
            errors = np.minimum(ratio(errors, features.scale), 10)
            estimated = fit.path[step - 1].any(axis=(1, 2))[:, None]
            counted = features.has_scale & ~np.isnan(errors[0]) & estimated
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
        return Summary(tables, notes + effect_notes(data))

    def test_normality(self, method: str = "shapiro-wilk", *, edge: Any = None) -> Any:
        """Test whether `resid` is normal, as `GNAREdgeResults.test_normality` does."""
        return _series_tests.normality(self._residual_series(edge), method)

    def test_serial_correlation(self, lags: int | None = None, *, edge: Any = None) -> Any:
        """Test `resid` by Ljung-Box, as `GNAREdgeResults.test_serial_correlation` does."""
        return _series_tests.ljung_box(self._residual_series(edge), lags)

    def acf(self, nlags: int | None = None, *, edge: Any = None) -> pd.Series | pd.DataFrame:
        """Return the autocorrelations of `resid`, as `GNAREdgeResults.acf` does."""
        return _series_tests.autocorrelations(self._residual_series(edge), nlags)

    @property
    def _panel(self) -> Panel:
        return self._fit.data.panel

    @property
    def _regressors(self) -> Regressors | None:
        effects = self._fit.data.effects
        return None if effects is None else effects.regressors

    def _starts_from_nowcast(self, late: object) -> bool:
        if late is not None or type(self._fit) is DirectFit:
            return super()._starts_from_nowcast(late)
        panel, gaps = self._panel, self._fit.data.trailing_gaps()[:, 0]
        if (edges := np.flatnonzero((gaps > 0) & are_alive(gaps, panel.timeline))).size:
            warn(
                f"These edges are late: {first_five(map(panel.edges.name, edges), edges.size)}. "
                "On Dask their forecasts start from their last values, and not from a nowcast as "
                "in memory. To accept that, pass late='ignore'.",
                DataWarning,
            )
        return False

    def _points(self, request: Request) -> Floats:
        return self._forecasts(request)[0]

    def _forecasts(self, request: Request) -> tuple[Floats, Floats | float]:
        """Return the points, and the size of the error that edges share on holidays."""
        panel, span, fit = self._panel, request.span, self._fit_for(request)
        data, beyond = fit.data, max(span.stop - len(panel.timeline), 0)
        require_memory(
            24 * len(panel.edges) * (span.stop - span.start),
            f"Forecasts of {len(panel.edges):,} edges",
            "Ask for fewer periods.",
        )
        if data.effects and data.effects.regressors:
            gone = has_ended(data.trailing_gaps(), panel.timeline) & (request.ended == "drop")
            data = replace(data, effects=data.effects.over(panel, beyond, request.exog, gone))
        else:
            refuse_exog(request.exog)
        warn_if_holidays_end(panel.timeline, beyond, data.holidays)
        if request.filled is not None:
            data = replace(data, panel=replace(panel, values=request.filled).head(span.origin))
        over = ended_edges(data.trailing_gaps(), panel.timeline, panel.edges, request.ended)
        values = replace(fit, data=data).forecast(
            span.stop - span.start, request.ended == "forecast"
        )
        values[over] = np.nan
        return data.restored(values, span.start)

    def _fit_for(self, request: Request) -> DirectFit:
        return self._fit.of_means if request.point == "mean" else self._fit

    def _predict(self, request: Request) -> Errors:
        filled, (mean, shared) = request.filled, self._forecasts(request)
        gaps = self._fit.data.trailing_gaps() if filled is None else trailing_gaps(filled)
        errors = self._fit_for(request).errors(mean, gaps, request.method == "gaussian")
        return replace(errors, shared=shared)

    def _past_errors(self, periods: int) -> Floats:
        fitted = self._one_step(periods)
        return self._panel.values[:, -fitted.shape[1] :] - fitted

    def _apply(self, panel: Panel, refit: bool, exog: Any) -> Self:
        fit, old, index = self._fit, self._fit.data, panel.timeline.index
        if len(index) <= (most := max((2, *old.seasons))):
            raise DataError(
                f"The data have {len(index):,} periods, and this model needs at least "
                f"{most + 1:,}. Use more periods, or build a new model."
            )
        check_panel(panel)
        if (effects := old.effects) and effects.regressors:
            axes = PanelAxes(old.panel.edges, old.panel.timeline, ())
            regressors = effects.regressors.applied(axes, panel, None, exog, restart=True)
            effects = replace(effects, regressors=regressors).over(panel)
        else:
            refuse_exog(exog)
        options = old.horizon, old.seasons, old.workdays, old.neighbors, old.holidays
        data = DirectData(panel, *options, effects)
        data = data.with_effects_learnt() if refit else data
        model, late = type(self.model)._of(data), self._default_late
        if refit and fit.nobs.any():
            return type(self)(model, model.fit()._fit, late)
        # Origins that both samples have keep the coefficients known then. Others get the last.
        count, shared = fit.path.shape[1], np.flatnonzero(index.isin(old.panel.timeline.index[-1:]))
        added = len(index) - 1 - shared[0] if shared.size else count
        origins = np.minimum(np.arange(count) + added, count - 1)[-data.n_read :]
        paths = fit.path[:, origins], fit.without_neighbors[:, origins]
        return type(self)(model, DirectFit(data, *paths, fit.std_errors, fit.nobs), late)

    def _record(self, manifest: dict[str, Any], arrays: Arrays) -> None:
        fit, data, metadata = self._fit, self._fit.data, manifest["metadata"]
        if "direct" not in metadata:  # The direct fits in one file share a sample and options.
            metadata["has_direct"] = True
            metadata["direct"] = {
                "edges": describe_edges(data.panel.edges, arrays),
                "timeline": describe_timeline(data.panel.timeline),
                "values": arrays.add(data.panel.values),
                "horizon": data.horizon,
                "seasons": list(data.seasons),
                "workdays": data.workdays,
                "neighbors": data.neighbors,
                "terms": data.names,
                "fits": [],
                "nowcasts_late": self._default_late == "nowcast",
                **({"holidays": list(data.holidays)} if data.holidays else {}),
                **({"effects": describe_effects(data.effects, arrays)} if data.effects else {}),
            }
        keys = "path", "alone", "std_errors", "nobs"
        parts = map(arrays.add, (fit.path, fit.without_neighbors, fit.std_errors, fit.nobs))
        metadata["direct"]["fits"].append(dict(zip(keys, parts, strict=True)))

    def _one_step(self, periods: int) -> Floats:
        """Return the one-step forecasts of up to this many last periods, as (edges, periods)."""
        fit, data = self._fit, self._fit.data
        blocks = data.blocks(data.origins(min(periods + 1, data.n_read)))
        fitted = np.hstack([fit.predict(features, 1)[:-1] for _, features in blocks]).T
        return data.restored(fitted, len(data.panel.timeline) - fitted.shape[1])[0]

    def _frame(self, values: Floats) -> pd.DataFrame:
        return to_frame(values, self._panel.timeline.index[-values.shape[1] :], self._panel.edges)

    def _residual_series(self, edge: object) -> ResidualSeries:
        errors, data = self.resid.to_numpy().T, self._fit.data
        actual = data.panel.values[:, -errors.shape[1] :]
        season = min(data.seasons, default=None)
        return series_of_errors(errors, actual, data.panel.edges, edge, season)

    def _series(self, values: Floats) -> pd.Series:
        data = self._fit.data
        names = [*data.names, *(f"{name}.noisy" for name in data.names)]
        levels = [range(1, data.horizon + 1), names]
        index = pd.MultiIndex.from_product(levels, names=["horizon", "term"])
        return pd.Series(np.ravel(values), index, copy=True)


def effect_notes(data: DirectData) -> list[str]:
    """Say what was learnt of the holidays and the covariates."""
    notes, effects, size = [], data.effects, "level" if data.nonnegative else "scale"
    if data.workdays and data.holidays:
        notes.append("The holidays are not counted as working days.")
    if effects and effects.holidays:
        notes.append(
            f"A holiday on a weekday is forecast as a Sunday, plus {effects.holidays.weekday:.0%} "
            f"of the usual {size}, give or take {effects.holidays.spread:.0%}."
        )
    if effects and effects.slopes:
        for name, slopes, errors in zip(effects.covariates, *effects.slopes, strict=True):
            a, b = (f"{x:.3g} ({se:.2g})" for x, se in zip(slopes, errors, strict=True))
            notes.append(
                f"One unit of {name} adds {a} to an edge, and {b} times its {size}. Standard "
                "errors are in brackets."
                if errors.any()
                else f"{name} does not change from one period to the next, so it has no effect."
            )
    return notes


def _table(frame: pd.DataFrame, headers: list[str], title: str = "") -> Table:
    rows = [[str(name), *(number(v, 3) for v in row)] for name, *row in frame.itertuples()]
    return Table(rows, headers, title)
