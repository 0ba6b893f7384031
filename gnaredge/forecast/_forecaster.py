"""The base of every fit that forecasts: its private protocol, and the public methods on top."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import pandas as pd

from gnaredge._data.edges import Edges, resolve_edges
from gnaredge._data.panel import Panel, read_panel, to_frame
from gnaredge._data.values import as_frame
from gnaredge._model.model_data import ModelData
from gnaredge._storage import archive
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import flag, nearest
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, DataWarning, UnsupportedError
from gnaredge.forecast._known import condition
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast.prediction import Errors, History, Prediction
from gnaredge.tables import Summary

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

    def _points(self, request: Request) -> Floats:
        """Return the forecasts alone, for a subclass to do with less work."""
        return self._predict(request).mean

    def _append(self, rows: Any, refit: bool, exog: Any) -> Self:
        """Return the fit with later periods, and any edges that begin in them."""
        panel = self._panel
        if isinstance(rows, pd.DataFrame | pd.Series):
            panel = panel.widened(panel.edges.extended(rows.axes[-1], "the new rows"))
        return self._apply(panel.appended(rows), refit, exog)

    def _apply_table(self, data: Any, refit: bool, graph: Any, exog: Any) -> Self:
        return self._apply(other_panel(self._labels.edges, data, graph), refit, exog)

    def _fit_afresh(self, panel: Panel) -> "Forecaster":
        """Repeat on another sample every choice and estimate that made this fit."""
        return self._apply(panel, True, None)

    def _condition(self, prior: Prediction, given: object, request: Request) -> Prediction:
        """Return the forecast conditional on known values."""

        def after(rows: pd.DataFrame, steps: int) -> Floats:
            with withheld(DataWarning):
                longer = self._append(rows, False, None)
                return longer._points(replace(request, span=future_span(longer._labels, steps)))

        return condition(prior, given, self._panel, after)

    def _point_frame(self, request: Request) -> pd.DataFrame:
        labels = self._labels
        return to_frame(self._points(request), request.span.index(labels.timeline), labels.edges)

    def _prediction(self, request: Request) -> Prediction:
        errors, span, timeline = self._predict(request), request.span, self._labels.timeline
        try:
            history = History(self._panel.values, timeline.index, span.start)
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
    ) -> pd.DataFrame:
        """Forecast the periods after the sample.

        A `GNAREdge` fit fills a gap in the last periods with its own prediction, and the direct
        model with the last value. Forecasts of data that reach zero, and never fall below it, stop
        at zero.

        Parameters
        ----------
        steps : int or date
            How many periods, or the last one.
        exog : optional
            The covariates in those periods, in the form that the model was given.
        point : {"median", "mean"}
            They differ only after a log or asinh. Medians fall short when they are added up.
        ended : {"drop", "forecast"}
            With "drop", an edge that has long been missing is NaN, and one that has long been
            zero stays zero. With "forecast", the model forecasts them like any other.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> res.forecast(2).index.strftime("%d %B").tolist()
        ['01 July', '02 July']
        """
        return self._point_frame(Request(future_span(self._labels, steps), exog, point, ended))

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        point: Literal["median", "mean"] = "median",
        ended: Literal["drop", "forecast"] = "drop",
        given: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Forecast the periods after the sample, with intervals.

        Parameters
        ----------
        steps, exog, point, ended
            As in `forecast`.
        method : {"empirical", "gaussian"}
            "empirical" reads the past errors, and so allows for edges of unequal variance, fat
            tails and common shocks. A `GNAREdge` fit reads 36 periods, or up to 200 on a small
            network. "gaussian" takes its innovations to be independent and normal, with variance
            `sigma2`, and the direct model's errors to be normal. Neither is random.
        given : dict, optional
            Known values, which the forecast meets exactly: frames by period under "edges",
            "outflow" and "inflow", and a Series under "network". NaN or absent means unknown.
            The other edges and periods are revised, and their intervals narrow.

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
        request = Request(future_span(self._labels, steps), exog, point, ended, method)
        prior = self._prediction(request)
        return prior if given is None else self._condition(prior, given, request)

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
