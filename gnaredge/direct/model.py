"""The direct GNAR-edge model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gnaredge._data.holidays import read_holidays
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.seasons import season_lengths, working_days
from gnaredge._data.values import as_frame
from gnaredge._model.dask.stream import read_stream
from gnaredge._model.regressors import read_regressors
from gnaredge._model.specification import Specification, season_option
from gnaredge._storage.archive import Record, require
from gnaredge._storage.model_data import rebuild_panel
from gnaredge._tools.checks import flag, integer, is_sequence, one_of
from gnaredge._tools.limits import require_memory
from gnaredge.direct._dask import fit_type, on_dask
from gnaredge.direct._data import MAX_HORIZON, DirectData, check_panel
from gnaredge.direct._effects import Effects, rebuild_effects
from gnaredge.direct._forecast import DirectFit
from gnaredge.direct._holidays import HolidayEffects
from gnaredge.direct._recursive import regress
from gnaredge.direct.results import GNAREdgeDirectResults
from gnaredge.errors import DataError, SpecificationError, UnsupportedError
from gnaredge.lazy import is_lazy

__all__ = ["GNAREdgeDirect"]


class GNAREdgeDirect:
    """A GNAR-edge regression for each horizon, on a local scale, for forecasting.

    For h = 1, ..., `horizon`, all edges share the coefficients of:

    .. math::

        (x_{e,t+h} - x_{e,t}) / s_{e,t} = ∑_j (a_{h,j} + b_{h,j} n_{e,t}) z_{j,e,t} / s_{e,t} + u

    The scale s is a moving mean of the edge's absolute changes, and n is its noisiness,
    s / (level + s) − 1/4. The terms z are the edge's own past, its past seasons, its neighbours'
    and the working days. Nothing in them comes after t, so a break spoils no earlier observation.

    Parameters
    ----------
    endog_df, graph, directed
        As in `GNAREdge`. A panel on Dask stays there.
    horizon : int, optional
        The number of regressions. By default a season of 4 to 24 periods, or a third of the sample.
    period : int or list of int, optional
        The length of each season. By default, those that the index implies: 24 and 168 for hours.
    neighbors : bool
        Whether to use the neighbours' past.
    holidays : list of dates, or calendar of the `holidays` package, optional
        In days or hours, a holiday is forecast as a Sunday, corrected by what past holidays did to
        all edges, and spoils no later forecast. In longer periods it is one working day less.
    exog : optional
        Covariates, as in `GNAREdge`. Their effect, pooled over the edges, is taken out of x and
        added to the forecasts.

    Notes
    -----
    Each term is divided by s, and enters once more times the noisiness, as ``.noisy``.

    - ``own.L1``, ``own.L2``, ``own.median`` and ``own.mean2``, ``8`` and ``64`` are an earlier
      value, the median of five, and means with those half-lives, each less the last value.
    - ``own.trend`` is the recent mean change, and ``own.level`` is the last value times s / (level
      + s), if the edge never changed sign. ``own.reversion`` is ``own.mean64`` times one less the
      edge's autocorrelation.
    - ``season12.last`` and ``.mean`` are the last and the mean value at the target's place in the
      season, less the last value. ``.change`` and ``.median`` are the mean and median change over
      the same periods of earlier seasons, and ``.last_rise`` and ``.rise`` measure that change from
      a smoothed start.
    - ``out_source`` and ``in_target`` are the changes in the source's other outflows and the
      target's other inflows, in proportion to this edge's level. They are ``nbr`` if undirected.
    - ``workdays`` is the last value times the growth in weekdays, for months and quarters.

    Each covariate has one slope in the data's units, and one in proportion to the edge's level.
    They come from a regression of changes on changes, so a covariate that never changes has no
    effect. The intervals take those slopes as known.

    The model needs three periods, and `horizon` is at most 400. Past the horizon, it takes its own
    forecasts as data. No forecast exceeds five times the edge's largest value, and an isolated
    value far outside the edge's range counts as missing unless it is the latest. A large panel is
    estimated from a sample of its edges and from its last periods. The standard errors take the
    robust weights as given, and run small with few periods.

    Examples
    --------
    >>> from gnaredge import GNAREdgeDirect, datasets
    >>> res = GNAREdgeDirect(datasets.load_flights().iloc[:60, :100], horizon=2).fit()
    >>> res.params.loc[1].index[:3].tolist()
    ['own.L1', 'own.L2', 'own.median']
    >>> res.get_forecast(3).total().predicted_mean.shape
    (3, 1)
    """

    def __init__(
        self,
        endog_df: Any,
        graph: Any = None,
        *,
        horizon: int | None = None,
        period: int | Sequence[int] | None = None,
        neighbors: bool = True,
        directed: bool | None = None,
        holidays: Any = None,
        exog: Any = None,
    ) -> None:
        options = horizon, period, flag("neighbors", neighbors)
        days = () if holidays is None else read_holidays(holidays)
        if is_lazy(endog_df):
            if holidays is not None or exog is not None:
                raise UnsupportedError(
                    "On Dask, the direct model takes no holidays or exog. Fit the last periods in "
                    "memory, as in data[-400:].compute(), or use GNAREdge."
                )
            stream = read_stream(endog_df, graph, directed)
            self._data: DirectData = on_dask(stream, _with_options(stream.outline, *options))
        else:
            data = _with_options(read_panel(endog_df, graph, directed), *options)
            check_panel(data.panel)
            self._data = _with_effects(
                data, days, exog, None if isinstance(endog_df, Panel) else as_frame(endog_df).index
            )

    @classmethod
    def _of(cls, data: DirectData) -> Self:
        model = cls.__new__(cls)
        model._data = data
        return model

    def __repr__(self) -> str:
        return f"<GNAREdgeDirect: {self._data}>"

    @property
    def horizon(self) -> int:
        """The longest horizon that has a regression."""
        return self._data.horizon

    @property
    def graph(self) -> Any:
        """A new `igraph.Graph` whose edge e is column e, with the nodes' labels as names."""
        return self._data.panel.edges.to_igraph()

    def fit(self) -> GNAREdgeDirectResults:
        """Estimate by recursive least squares, with less weight on old periods and on outliers."""
        data = self._data
        cells = data.n_origins * len(data.sample) * (2 * len(data.names) + 1)
        require_memory(8 * cells, "The direct model's regressors", "Use fewer edges.")
        features = data.features(data.origins(data.n_origins), data.sample)
        own = np.array([name.startswith(("own", "season", "workdays")) for name in data.names])
        fits = [regress(features, step, data.half_life, own) for step in range(1, data.horizon + 1)]
        path, without_neighbors, std_errors, nobs = map(np.array, zip(*fits, strict=True))
        recent = slice(-data.n_recent, None)
        fit = fit_type(data)(
            data, path[:, recent].copy(), without_neighbors[:, recent].copy(), std_errors, nobs
        )
        return GNAREdgeDirectResults(self, fit)

    def fix(self, params: Mapping[str, float]) -> GNAREdgeDirectResults:
        """Return results with these coefficients at every horizon, and zero for the other terms.

        ``fix({})`` repeats the last value, and ``fix({"season12.last": 1})`` the last year.
        """
        data = self._data
        path = np.zeros((data.horizon, data.n_recent, 2, len(data.names)))
        for name, value in dict(params).items():
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise SpecificationError(f"The coefficient of {name} must be a number: {value!r}.")
            path[:, :, 0, data.names.index(one_of("Each term", name, data.names))] = value
        nobs = np.zeros(data.horizon, np.intp)
        return GNAREdgeDirectResults(self, fit_type(data)(data, path, path, 0 * path[:, -1], nobs))


def direct_results(metadata: Record) -> list[GNAREdgeDirectResults]:
    """Return the direct fits of a saved file."""
    if not metadata.marked("has_direct"):
        return []
    record = metadata.record("direct")
    panel, seasons = rebuild_panel(record), record.each("seasons", int)
    require(all(2 <= season < len(panel.timeline) for season in seasons), "a season is invalid")
    workdays, neighbors = (record.get(name, bool) for name in ("workdays", "neighbors"))
    data = DirectData(panel, record.count("horizon", 1, MAX_HORIZON), seasons, workdays, neighbors)
    if "holidays" in record:
        data = replace(data, holidays=read_holidays(record.each("holidays", str)))
    if "effects" in record:
        data = replace(data, effects=rebuild_effects(record.record("effects"), panel))
    require(list(record.each("terms", str)) == data.names, "the terms are not the model's")
    model, fits = GNAREdgeDirect._of(data), []
    late = "nowcast" if record.marked("nowcasts_late") else "ignore"
    for part in record.records("fits"):
        path = part.floats("path", data.horizon, None, 2, len(data.names))
        require(1 < path.shape[1] <= data.values.shape[1], "'path' does not match the sample")
        errors = part.floats("std_errors", *path[:, 0].shape)
        nobs = part.positions("nobs", data.horizon, 2**53)
        fit = DirectFit(data, path, part.floats("alone", *path.shape), errors, nobs)
        fits.append(GNAREdgeDirectResults(model, fit, late))
    return fits


def _with_options(panel: Panel, horizon: object, period: object, neighbors: bool) -> DirectData:
    """Check the options, and fill in those that the timeline implies."""
    timeline, n_periods = panel.timeline, len(panel.timeline)
    if n_periods < 3:
        raise DataError(f"Forecasting needs 3 periods or more; the data have {n_periods}.")
    if period is None:
        implied = season_lengths(timeline)
        seasons = [s for i, s in enumerate(implied, 1) if i * s < n_periods]
    else:
        given = map(season_option, period if is_sequence(period) else [period])
        seasons = sorted({s for s in given if s and s < n_periods})
    if horizon is None:
        horizon = min(max((4, *seasons[:1])), 24, n_periods // 3)
    # In months and quarters, the weekdays vary and no season says how.
    workdays = timeline.season in (4, 12) and timeline.offset is not None
    workdays = workdays and working_days(timeline).min() >= 19
    horizon = integer("horizon", horizon, 1, MAX_HORIZON)
    return DirectData(panel, horizon, tuple(seasons), bool(workdays), neighbors)


def _with_effects(
    data: DirectData, holidays: tuple[str, ...], exog: object, rows: pd.Index | None
) -> DirectData:
    """Add the holidays and the covariates. Those of weeks count as a covariate, `workdays`."""
    panel, timeline = data.panel, data.panel.timeline
    daily = bool(holidays) and np.array_equal(*timeline.spans(timeline.index[-1:]))
    counted = () if daily or data.workdays else holidays
    rows = timeline.index if rows is None else rows
    regressors = read_regressors(panel, rows, Specification(workdays=counted or False), exog)[1]
    data = replace(data, holidays=holidays)
    if regressors is None and not daily:
        return data
    effects = Effects(regressors, holidays=HolidayEffects() if daily else None).over(panel)
    return replace(data, effects=effects).with_effects_learnt()
