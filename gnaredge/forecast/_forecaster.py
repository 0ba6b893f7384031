"""The base of every fit that forecasts: its private protocol, and the public methods on top."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import pandas as pd

from gnaredge._data.edges import Edges, resolve_edges
from gnaredge._data.panel import Panel, read_panel, to_frame
from gnaredge._data.values import as_frame
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.model_data import ModelData
from gnaredge._model.regressors import RecordedValues, Regressors
from gnaredge._shocks.recent import LEAD, RecentErrors
from gnaredge._storage import archive
from gnaredge._tools.checks import flag, nearest, one_of
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, InputTypeError, UnsupportedError
from gnaredge.forecast import _anomalies, _late
from gnaredge.forecast._known import condition
from gnaredge.forecast._span import Request, Span, future_span
from gnaredge.forecast._sums import Errors
from gnaredge.forecast.news import News, Target, explain
from gnaredge.forecast.prediction import History, Prediction
from gnaredge.forecast.update import Changes, read_update, updated
from gnaredge.tables import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LATE = ("nowcast", "ignore")
# Where a missing member is looked for. The classes are named, since they import this module.
_MAKERS = {
    "GNAREdge(df).fit()": "gnaredge:GNAREdgeResults",
    "GNAREdgeDirect(df).fit()": "gnaredge:GNAREdgeDirectResults",
    "auto(df)": "gnaredge.evaluation:AutoForecaster",
}


class Forecaster(ABC):
    """A fit that forecasts. A subclass writes the abstract members, and gains the public methods.

    The protocol's names are private, since `predict`, `apply` and `append` have public meanings.
    Its arrays are edges × periods, in the input's units.
    """

    _kind: ClassVar[str]  # The key in the table of saved kinds.
    _description: ClassVar[str]  # It completes "The forecast is by ...".
    _member_hint: ClassVar[str] = ""  # It ends the error for a member that another fit has.
    _has_node_series: ClassVar[bool] = False
    _default_late = "ignore"  # A new direct or automatic fit has its own.
    _default_point = "median"
    _changes: Changes | None = None

    @property
    @abstractmethod
    def _panel(self) -> Panel:
        """The sample. Its values raise `UnsupportedError` if they are on Dask or were removed."""

    @abstractmethod
    def _predict(self, request: Request) -> Errors:
        """Return the forecasts with their errors. An edge that has ended is NaN."""

    @abstractmethod
    def _past_errors(self, periods: int) -> Floats:
        """Return actual less one-step forecast, in up to this many last periods; NaN if unknown."""

    @abstractmethod
    def _apply(self, panel: Panel, refit: bool, exog: Any) -> Self:
        """Return the fit on another sample. For the same edges, its `edges` is the fit's own."""

    @abstractmethod
    def _record(self, manifest: dict[str, Any], arrays: archive.Arrays) -> None:
        """Add the fit to a saved file, whose manifest has a "metadata" dict and a "fits" list."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary."""

    @property
    def _labels(self) -> Panel | ModelData:
        """The `edges` and the `timeline`, which outlive the sample."""
        return self._panel

    @property
    def _estimates(self) -> Any:
        """The `GNAREdgeResults` whose coefficients alone make the forecast, or None."""
        return None

    @property
    def _regressors(self) -> Regressors | None:
        """The covariates and calendar terms, if there are any."""
        return None

    @property
    def _first_origin(self) -> int:
        """The fewest periods from which a forecast can start."""
        return 2

    def _recent(self, periods: int, held_back: int = 0) -> RecentErrors:
        """Return up to this many last one-step errors, with their scales and their model."""
        panel = self._panel
        values = panel.values[:, -periods - LEAD :]
        return RecentErrors.of(values, self._past_errors(periods), panel.edges.network, held_back)

    def _starts_from_nowcast(self, late: object) -> bool:
        return one_of("late", self._default_late if late is None else late, _LATE) == "nowcast"

    def _started(self, request: Request, late: object) -> Request:
        """Return the request for points, from the nowcast if `late` or the default says so."""
        if not self._starts_from_nowcast(late):
            return request
        filling = _late.fill_late(self, request, intervals=False)
        return _late.with_filling(request, self._panel, filling)

    def _points(self, request: Request) -> Floats:
        """Return the forecasts alone, for a subclass to do with less work."""
        return self._predict(request).mean

    def _append(self, rows: Any, refit: bool, exog: Any) -> Self:
        """Return the fit with later periods, and any edges that begin in them."""
        panel = self._panel
        if isinstance(rows, pd.DataFrame | pd.Series):
            panel = panel.widened(panel.edges.extended(rows.axes[-1], "the new rows"))
        panel = panel.appended(rows)
        return self._apply(panel, refit, self._covariates_of(panel, exog))

    def _update(self, panel: Panel, refit: bool, exog: Any) -> Self:
        """Return the fit on its sample with other values, and any more edges and periods."""
        return self._apply(panel, refit, exog)

    def _update_table(self, data: Any, refit: bool, exog: Any, update: Callable[..., Self]) -> Self:
        """Lay the data over the sample, and hand the result to an `update` like `_update`."""
        refit, panel = flag("refit", refit), self._panel
        _ = panel.values  # On Dask, refuse before any work.
        if self._regressors and isinstance(formula := self._regressors.design_info, Formula):
            data, exog = formula.unstacked(data, exog)
        panel, changes = updated(panel, read_update(data, panel.edges))
        new = update(panel, refit, self._covariates_of(panel, exog))
        new._changes = changes
        return new

    def _covariates_of(self, panel: Panel, exog: Any) -> Any:
        """Return the whole `exog` of a grown sample, from the part that is new."""
        if self._regressors is None:
            return exog
        return self._regressors.updated(self._panel, panel, exog) or None

    def _with_covariates(self, request: Request) -> Request:
        """Return the request with an `exog` that serves a forecast from any origin."""
        panel, regressors = self._panel, self._regressors
        if regressors is None or not regressors.variables:
            return request
        steps = request.span.stop - len(panel.timeline)
        axes = PanelAxes(panel.edges, panel.timeline, (), steps)
        axes = replace(axes, unforecast=~_late.late_periods(panel)[1])
        return replace(request, exog=regressors.recorded(axes, request.exog))

    def _apply_table(self, data: Any, refit: bool, graph: Any, exog: Any) -> Self:
        panel, old = other_panel(self._labels.edges, data, graph), self._labels
        if self._regressors is not None:  # Covariates without labels follow the rows of `data`.
            axes, rows = PanelAxes(old.edges, old.timeline, ()), as_frame(data).index
            exog = self._regressors.applied(axes, panel, rows, exog, True).variables or None
        return self._apply(panel, refit, exog)

    def _fit_afresh(self, panel: Panel) -> "Forecaster":
        """Repeat on its first periods every choice and estimate that made this fit."""
        variables = RecordedValues(self._regressors.variables if self._regressors else {})
        return self._apply(panel, True, variables.head(len(panel.timeline)) or None)

    def _condition(self, prior: Prediction, given: object, request: Request) -> Prediction:
        """Return the forecast conditional on known values."""
        request = self._with_covariates(request)
        extend = partial(self._append, refit=False, exog=request.exog)
        return condition(prior, given, self, request, extend)

    def _point_frame(self, request: Request) -> pd.DataFrame:
        labels = self._labels
        return to_frame(self._points(request), request.span.index(labels.timeline), labels.edges)

    def _prediction(self, request: Request, errors: Errors | None = None) -> Prediction:
        errors = self._predict(request) if errors is None else errors
        span, timeline = request.span, self._labels.timeline
        nowcast = None if self._has_node_series else partial(_late.nowcast, self, intervals=True)
        try:
            history = History(self._panel.values, timeline.index, span.start, nowcast)
        except UnsupportedError:
            history = None
        return Prediction(errors, span.index(timeline), self._labels.edges, history)

    def forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        point: Literal["median", "mean"] = "median",
        ended: Literal["drop", "forecast"] = "drop",
        late: Literal["nowcast", "ignore"] | None = None,
    ) -> pd.DataFrame:
        """Forecast the periods after the sample.

        Forecasts of data that reach zero, and never fall below it, stop at zero.

        Parameters
        ----------
        steps : int or date
            How many periods, or the last one.
        exog : optional
            The covariates in those periods, in the form that the model was given.
        point : {"median", "mean"}
            Use "mean" for totals: medians fall short after a log or asinh, and the robust points
            of `auto` and the direct model are biased on small counts and skewed data.
        ended : {"drop", "forecast"}
            With "drop", an edge that has long been missing is NaN, and one that has long been
            zero stays zero. With "forecast", the model forecasts them like any other.
        late : {"nowcast", "ignore"}, optional
            What stands in for cells that are missing at the end of the sample. With "ignore", a
            `GNAREdge` fit takes its own prediction, and the direct model the last value. The
            default is "nowcast" for `auto` and the direct model in memory, unless a release before
            0.3 saved the fit. Otherwise it is "ignore".

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> res.forecast(2).index.strftime("%d %B").tolist()
        ['01 July', '02 July']
        """
        request = Request(future_span(self._labels, steps), exog, point, ended)
        return self._point_frame(self._started(request, late))

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        point: Literal["median", "mean"] = "median",
        ended: Literal["drop", "forecast"] = "drop",
        given: Mapping[str, Any] | None = None,
        late: Literal["nowcast", "ignore"] | None = None,
    ) -> Prediction:
        """Forecast the periods after the sample, with intervals.

        Parameters
        ----------
        steps, exog, point, ended, late
            As in `forecast`. Intervals allow for late cells in either case.
        method : {"empirical", "gaussian"}
            "empirical" reads the past errors, and so allows for edges of unequal variance, fat
            tails and common shocks. A `GNAREdge` fit reads 36 periods, or up to 200 on a small
            network. "gaussian" takes its innovations to be independent and normal, with variance
            `sigma2`, and the direct model's errors to be normal. Neither is random.
        given : dict, optional
            Known values, which the forecast meets exactly: frames by period under "edges",
            "outflow" and "inflow", and a Series under "network". NaN or absent means unknown.
            The other edges and periods are revised, and their intervals narrow. With "empirical",
            known edges move the others as in `nowcast`.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int`, `summary_frame`, `total`, `resample`
            and `plot`.

        Notes
        -----
        An edge with few changes gets little or no trend from "center" after a difference. An edge
        that grows by almost the same amount each period has a tiny standard deviation, and would
        dominate a scaled fit, so "scale" removes its mean and the forecast adds it back.

        With "scale", a constant edge has an interval of no width. Intervals are approximate if a
        log or asinh follows a difference, and past 12 steps they keep the shape of the last
        horizon.

        Ended edges take no part of a known total. With ``method="gaussian"``, known edges are met
        as totals are, so one wild value can move every edge.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.get_forecast(2).summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        request = Request(future_span(self._labels, steps), exog, point, ended, method)
        if self._starts_from_nowcast(late):
            errors, request = _late.from_nowcast(self, request)
        else:
            errors = self._predict(request)
            if self._estimates is None:  # An iterated fit's own errors allow for late cells.
                errors = _late.StaleErrors(errors, self, request)
        prior = self._prediction(request, errors)
        return prior if given is None else self._condition(prior, given, request)

    def nowcast(self) -> pd.DataFrame:
        """Return the last periods, with their late cells estimated from the edges that are known.

        The frame begins where the longest delay does, or is the last period if nothing is late.
        Known cells keep their values. An edge that has ended is not late, and stays NaN.

        Notes
        -----
        It learns from the one-step errors of at least five periods. With fewer, it warns and
        returns the plain forecast.

        Examples
        --------
        >>> import gnaredge
        >>> flights = gnaredge.datasets.load_flights().iloc[:60, :300].dropna(axis=1)
        >>> flights.iloc[-2:, ::2] = float("nan")
        >>> filled = gnaredge.GNAREdgeDirect(flights, horizon=1).fit().nowcast()
        >>> len(filled), bool(filled.notna().all(axis=None))
        (2, True)
        """
        values, panel = _late.nowcast(self, intervals=False).mean, self._panel
        return to_frame(values, panel.timeline.index[-values.shape[1] :], panel.edges)

    def get_nowcast(self) -> Prediction:
        """Return `nowcast` with intervals and totals. A known cell's interval has no width.

        Examples
        --------
        >>> import gnaredge
        >>> flights = gnaredge.datasets.load_flights().iloc[:60, :300].dropna(axis=1)
        >>> flights.iloc[-1, ::2] = float("nan")
        >>> found = gnaredge.GNAREdgeDirect(flights, horizon=1).fit().get_nowcast()
        >>> (found.se_mean.iloc[0, :4] > 0).tolist()
        [True, False, True, False]
        """
        errors, end = _late.nowcast(self, intervals=True), len(self._panel.timeline)
        return self._prediction(Request(Span(end - errors.mean.shape[1], end, end)), errors)

    def anomalies(self, periods: int = 1, *, by: str = "edge", alpha: float = 0.05) -> pd.DataFrame:
        """List the values of the last periods by how odd they are, the oddest first.

        Parameters
        ----------
        periods : int
            How many of the last periods to judge.
        by : {"edge", "source", "target", "node"}
            Judge each edge, or each node by whether the edges that leave it, enter it or touch it
            moved as a whole.
        alpha : float
            The most that a period without an anomaly is likely to have any flag.

        Returns
        -------
        DataFrame
            Indexed by period, source and target, or by period and node. `expected` is what the
            past and the period's other edges imply, `z` is the distance of `actual` from that in
            standard deviations, and `flag` allows for the number of rows in a period. A cell
            without a value or a one-step forecast has no row.

        Notes
        -----
        `alpha` holds unless the tails are fatter than those of a t with five degrees of freedom.
        When an edge and its reverse disagree, the one further from its own prediction is blamed.
        For a node, `z` measures the median error of its edges less that of all edges, and `actual`
        and `expected` are their sums.

        Examples
        --------
        >>> import gnaredge
        >>> flights = gnaredge.datasets.load_flights().iloc[:60, :300].copy()
        >>> flights.iloc[-1, 7] += 900
        >>> odd = gnaredge.GNAREdgeDirect(flights, horizon=1).fit().anomalies()
        >>> odd.index[0][1:] == flights.columns[7], bool(odd["flag"].iloc[0])
        (True, True)
        """
        return _anomalies.anomalies(self, periods, by, alpha)

    def error_components(self) -> pd.DataFrame:
        """Split the variance of the one-step errors, each over its edge's scale, by who shares it.

        Returns
        -------
        DataFrame
            The `share` of shocks that are `common` to all edges, to those of a `source` or of a
            `target`, to an edge and its reverse (`pair`), and each edge's `own`. An undirected
            graph has `common`, `node` and `own`. The shares add up to 1.

        Examples
        --------
        >>> import gnaredge
        >>> res = gnaredge.GNAREdge(gnaredge.datasets.load_flights(), transform="center").fit()
        >>> res.error_components().index.tolist()
        ['common', 'source', 'target', 'pair', 'own']
        """
        return _anomalies.error_components(self)

    def plot_error_components(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a bar for each share in `error_components`.

        Examples
        --------
        >>> import gnaredge
        >>> res = gnaredge.GNAREdge(gnaredge.datasets.load_flights(), transform="center").fit()
        >>> len(res.plot_error_components().axes[0].patches)
        5
        """
        from gnaredge._plots.residuals import plot_shares

        return plot_shares(self.error_components()["share"], ax)

    def update(self, data: Any, refit: bool = False, *, exog: Any = None) -> Self:
        """Return results with whatever has arrived: new periods, late cells, revisions, new edges.

        This fit stays as it is, and the new one says what changed in `changes`. Without `refit`,
        any order of updates ends in the fit that `apply` gives on the final data. Values that seem
        to be in another unit or frequency bring a warning.

        Parameters
        ----------
        data : DataFrame, Series named by its period, or path
            Any periods of any edges, wide or long. NaN means no news. A long table or a file is
            read as by `read_flows`. A formula model's long table may hold the covariates too.
        refit : bool
            Whether to learn the transform, weights and coefficients again. `auto` keeps its models
            and their weights.
        exog : optional
            The covariates in the new periods, and any earlier ones that were revised.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> old = GNAREdge(flights[:-2], transform="center").fit()
        >>> new = old.update(flights.iloc[-2:, :100]).update(flights[-2:])
        >>> new.changes.counts.tolist()
        [0, 3968, 0]
        >>> new.forecast().equals(old.apply(flights).forecast())
        True
        """
        return self._update_table(data, refit, exog, self._update)

    @property
    def changes(self) -> Changes | None:
        """What changed, if `update` returned this fit. It is not saved."""
        return self._changes

    def news(
        self,
        previous: "Forecaster",
        steps: Any = 1,
        exog: Any = None,
        *,
        edge: Any = None,
        node: Any = None,
        by: Literal["outflow", "inflow", "node"] | None = None,
        point: Literal["median", "mean"] | None = None,
        late: Literal["nowcast", "ignore"] | None = None,
    ) -> News:
        """Split the change in a forecast since an earlier fit, by source node and by kind of news.

        The forecast is of the network's total, unless an `edge` or a `node` is named.

        Parameters
        ----------
        previous : results
            The earlier fit. This one must have all its edges, and its last period.
        steps : int or date
            Which period after this fit's sample is forecast.
        exog, point, late
            As in `forecast`, with its defaults. Both read the covariates as they are known now.
        edge : pair or str, optional
            An edge, such as ``"A->B"``.
        node, by : optional
            A node, and which of its totals: by default its outflow, or "node" if undirected.

        Returns
        -------
        News
            With `impacts`, `before`, `after`, `summary` and `plot`.

        Notes
        -----
        The columns of `impacts` are found in this order. ``coefficients`` is the effect, on the old
        data, of whatever the new fit learnt again. ``revised`` is that of revised values, and
        ``late`` and ``new`` are those of such values' distance from what was then expected.
        ``nowcast`` comes from better estimates of cells that are still late, and ``remainder`` is
        what is not linear. The first and the last are listed under the source of the edge that is
        forecast, and the others under that of the value.

        A source's impact comes from a forecast with its news alone. On a large panel, the smaller
        sources share a forecast, and split it by the size of their news.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> old = GNAREdge(flights[:-1], transform="center").fit()
        >>> old.update(flights[-1:]).news(old).impacts.columns.tolist()
        ['new', 'late', 'revised', 'nowcast', 'coefficients', 'remainder']
        """
        if not isinstance(previous, Forecaster) or previous._has_node_series:
            raise InputTypeError(
                f"news compares two fits of edges; got {type(previous).__name__}. For new data, "
                "call fit.update(data).news(fit)."
            )
        target = Target.of(self._panel.edges, edge, node, by)
        span = future_span(self._labels, steps)
        request = self._with_covariates(Request(span, exog, point or self._default_point))
        return explain(self, previous, request, late, target)

    def append(self, new_rows: Any, refit: bool = False, *, exog: Any = None) -> Self:
        """Return results for the sample with later periods added.

        Parameters
        ----------
        new_rows : DataFrame, or Series named by its period
            The periods after the sample. Columns are matched by label, and new edges join the
            model. A formula model also takes a long table, which holds the covariates too.
        refit : bool
            Whether to learn the transform, weights and coefficients again. The transform of an
            edge that was constant, or had few values, is learnt again in any case. `auto` keeps
            its models and their weights.
        exog : optional
            The covariates in the new periods.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> res = GNAREdge(flights[:"2001-05"], transform="center").fit()
        >>> res.append(flights["2001-06":]).params.equals(res.params)
        True
        """
        return self._append(new_rows, flag("refit", refit), exog)

    def apply(
        self, other_df: Any, refit: bool = False, *, graph: Any = None, exog: Any = None
    ) -> Self:
        """Return results for the same coefficients on another sample.

        For the same edges, in any order, the learnt transform and weights are kept too. Global
        coefficients also apply to another network, whose transform is learnt from `other_df`.

        Parameters
        ----------
        other_df : DataFrame
            Periods × edges or, for a formula model, a long table with the covariates.
        refit : bool
            Whether to learn the transform, weights and coefficients again.
        graph : optional
            The network of `other_df`, if its columns do not spell it.
        exog : optional
            The covariates of that sample.
        """
        return self._apply_table(other_df, flag("refit", refit), graph, exog)

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Save the fit and its sample in a versioned file, without pickle.

        `gnaredge.load` opens it, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is complete.
        remove_data : bool
            Must be false: the file always holds the sample.

        Examples
        --------
        >>> import tempfile
        >>> import gnaredge
        >>> res = gnaredge.GNAREdge(gnaredge.datasets.load_flights()).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/flights.gnar")
        ...     gnaredge.load(f"{folder}/flights.gnar").params.equals(res.params)
        True
        """
        if flag("remove_data", remove_data):
            raise UnsupportedError(
                "A saved fit always holds its sample. For a smaller file, apply the fit to the "
                "last periods first. A GNAREdge fit can also be pickled after remove_data()."
            )
        manifest, arrays = {"kind": self._kind, "metadata": {}, "fits": []}, archive.Arrays()
        self._record(manifest, arrays)
        archive.write(path, manifest, arrays)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    if not TYPE_CHECKING:  # Else mypy would accept any attribute.

        def __getattr__(self, name):
            # A property that raised an AttributeError also ends here, and raises it again.
            if name.startswith("_") or hasattr(type(self), name):
                return object.__getattribute__(self, name)
            raise AttributeError(_where_to_find(name, type(self)))


def _where_to_find(name: str, kind: type[Forecaster]) -> str:
    text, makers = f"{kind.__name__} has no {name!r}.", []
    for maker, path in _MAKERS.items():
        other = resolve_name(path)
        if hasattr(other, name) or name in other.__annotations__:
            makers.append(maker)
    if not makers:
        return text + nearest(name, [each for each in dir(kind) if not each.startswith("_")])
    return f"{text} It belongs to the result of {' or '.join(makers)}. {kind._member_hint}".strip()


def other_panel(edges: Edges, data: Any, graph: Any) -> Panel:
    """Read another sample. If it has the same edges in any order, the panel has `edges` itself."""
    frame, directed = as_frame(data), edges.network.directed
    if graph is not None:
        labels = pd.Index(resolve_edges(frame.columns, graph, directed).names)
    else:
        labels = frame.columns if isinstance(data, pd.DataFrame) else edges.columns
    try:
        order = edges.align(labels, "other_df")
    except DataError:
        return read_panel(frame, graph, directed)
    if frame.shape[1] != len(edges):
        raise DataError(f"other_df has {frame.shape[1]:,} columns for {len(edges):,} edges.")
    same = frame.iloc[:, order].set_axis(edges.columns, axis=1)
    return replace(read_panel(same, edges), edges=edges)
