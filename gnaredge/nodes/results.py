"""The results of a joint fit: those of `GNAREdgeResults`, with edges and nodes told apart."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from gnaredge._data.joint import JointRows
from gnaredge._data.lives import has_ended
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.spacing import period_text
from gnaredge._data.values import as_frame
from gnaredge._model.fit_state import FitState, cached
from gnaredge._model.model_data import ModelData
from gnaredge._results.new_data import apply as apply_fit
from gnaredge._results.summary import summarize
from gnaredge._tools.advice import advise, python
from gnaredge._tools.checks import flag
from gnaredge._tools.types import Floats
from gnaredge.diagnostics import _figures
from gnaredge.diagnostics._worst_fits import misfit
from gnaredge.errors import DataError, UnsupportedError
from gnaredge.forecast._ended import EdgeStatus
from gnaredge.nodes._terms import by_lag
from gnaredge.nodes.frames import EdgesAndNodes, joined, split
from gnaredge.nodes.views import split_prediction, split_scenario
from gnaredge.results import GNAREdgeResults
from gnaredge.tables import Summary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["GNARExResults"]

# mypy: disable-error-code="override"
# From this ratio of standard deviations on, one variance for both equations misleads.
_UNEQUAL = 1.25


class GNARExResults(GNAREdgeResults):
    """A fitted GNAR-ex model, as `GNAREx.fit` returns it.

    It has the members of `GNAREdgeResults`. Residuals and predictions are `EdgesAndNodes` pairs.
    Diagnostics take a node wherever they take an `edge`, and list a node as (node, "").

    Examples
    --------
    >>> from gnaredge import GNAREx, datasets
    >>> res = GNAREx(datasets.load_flights(), datasets.load_airports()).fit()
    >>> res.resid.nodes["ORD"].shape, res.acf(3, edge="ORD").shape
    ((180,), (4,))
    """

    _has_node_series = True

    def __repr__(self) -> str:
        rows, model = self._rows, self.model
        return (
            f"<{type(self).__name__}: {len(rows.edges):,} edges, {len(rows.node_columns):,} nodes, "
            f"{len(self._fit.model_data.timeline):,} periods, lags {model.lags}, "
            f"stages {model.stages}>"
        )

    def summary(self, alpha: float = 0.05, **names: Any) -> Summary:
        """Return the summary, with the arguments of `GNAREdgeResults.summary`."""
        return summarize(self._fit, alpha, joint_notes(self._fit), **names)

    @property
    def alpha(self) -> pd.DataFrame | EdgesAndNodes:
        """α with a row per lag; a pair of such frames if each edge and node has its own."""
        if self._fit.spec.alpha == "global":
            return by_lag(self._fit, "alpha")
        return split(self._rows, super().alpha)

    @property
    def beta(self) -> pd.DataFrame:
        """β with a row per lag and a column per stage, 0 where the model has no such term."""
        return by_lag(self._fit, "beta")

    @property
    def gamma(self) -> pd.DataFrame:
        """γ with a row per lag."""
        return by_lag(self._fit, "gamma")

    @property
    def delta(self) -> pd.DataFrame:
        """δ with a row per lag and a column per stage."""
        return by_lag(self._fit, "delta")

    @property
    def edge_effects(self) -> EdgesAndNodes:
        """Each edge's and node's intercept on the transformed scale, for ``edge_effects=True``."""
        return split(self._rows, super().edge_effects)

    @property
    def resid(self) -> EdgesAndNodes:
        """The residuals on the transformed scale, NaN where an observation was dropped."""
        return split(self._rows, super().resid)

    @property
    def fittedvalues(self) -> EdgesAndNodes:
        """The fitted values on the transformed scale, NaN where an observation was dropped."""
        return split(self._rows, super().fittedvalues)

    def forecast(self, steps: Any = 1, *args: Any, **options: Any) -> EdgesAndNodes:
        """Forecast the edges and the nodes, with the arguments of `GNAREdgeResults.forecast`.

        Nodes that are missing in the last periods are first filled in by the model.
        """
        return split(self._rows, super().forecast(steps, *args, **options))

    def predict(self, *args: Any, **options: Any) -> EdgesAndNodes:
        """Predict the edges and the nodes, with the arguments of `GNAREdgeResults.predict`.

        With ``nowcast=True``, a node's prediction within the sample reads that period's edges.
        """
        return split(self._rows, super().predict(*args, **options))

    def get_forecast(self, steps: Any = 1, *args: Any, **options: Any) -> EdgesAndNodes:
        """Forecast with intervals, as `GNAREdgeResults.get_forecast` does: a `Prediction` each.

        Examples
        --------
        >>> from gnaredge import GNAREx, datasets
        >>> res = GNAREx(datasets.load_flights(), datasets.load_airports(), trend="c").fit()
        >>> lower, upper = res.get_forecast(2).nodes.conf_int()
        >>> upper["ORD"].shape
        (2,)
        """
        if options.pop("given", None) is not None:
            raise UnsupportedError(
                "GNAREx takes no known totals. For known edges or nodes, append them, with NaN "
                "for the others, and then forecast."
            )
        return split_prediction(self._rows, super().get_forecast(steps, *args, **options))

    def get_prediction(self, *args: Any, **options: Any) -> EdgesAndNodes:
        """Predict with intervals, as `GNAREdgeResults.get_prediction` does: a `Prediction` each."""
        return split_prediction(self._rows, super().get_prediction(*args, **options))

    def simulate(
        self, steps: Any = 1, repetitions: int | None = None, **options: Any
    ) -> EdgesAndNodes:
        """Draw joint sample paths of the edges and nodes, as `GNAREdgeResults.simulate` does."""
        return split(self._rows, super().simulate(steps, repetitions, **options), repetitions)

    def scenario(self, steps: Any, **options: Any) -> EdgesAndNodes:
        """Return the `Scenario` of `GNAREdgeResults.scenario`, for the edges and for the nodes.

        `source` and `target` choose edges. To change a node's own series, name it in `edges`.
        The result is what the model predicts, not a causal effect.

        Examples
        --------
        >>> from gnaredge import GNAREx, datasets
        >>> res = GNAREx(datasets.load_flights(), datasets.load_airports(), nowcast=True).fit()
        >>> delay = res.scenario(3, change=30, source="ORD", relative=False)
        >>> bool(delay.nodes.effect["ORD"].iloc[0] > 0)
        True
        """
        return split_scenario(super().scenario(steps, **options))

    def irf(
        self, edge: Any = None, steps: int = 10, *, node: Any = None, **choice: Any
    ) -> EdgesAndNodes:
        """Return the responses of the edges and of the nodes to a shock of 1, with bands.

        `edge` names an edge or a node's own series; `node` shocks every edge of that node.
        """
        return split_scenario(super().irf(edge, steps, node=node, **choice))

    def transmitters(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: spillovers on edges and on nodes have no unit in common."""
        raise UnsupportedError(
            "GNAREx has no table of transmitters. Use scenario for one node, or fit GNAREdge to "
            "the edges."
        )

    def long_run(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: edges and nodes have no long-run multiplier in common."""
        raise UnsupportedError(
            "GNAREx has no table of long-run effects. For the effect of a lasting change, use "
            "scenario with as many periods in hold as in steps."
        )

    def get_nowcast(self) -> NoReturn:
        """Not available: `nowcast` estimates the nodes, without intervals."""
        _refuse("get_nowcast")

    def anomalies(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: `worst_edges` and `worst_periods` list the largest residuals."""
        _refuse("anomalies")

    def error_components(self) -> NoReturn:
        """Not available: the shocks that edges share with node series have no model."""
        _refuse("error_components")

    def update(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: `append` takes later edges and revised nodes, and `apply` a new sample."""
        raise UnsupportedError(
            "GNAREx has no update. Use append for later edges and revised nodes, or else apply."
        )

    def news(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: subtract the two fits' forecasts."""
        raise UnsupportedError("GNAREx has no news. Fit GNAREdge or auto to the edges for that.")

    def _starts_from_nowcast(self, late: object) -> bool:
        if super()._starts_from_nowcast(late):
            _refuse("late='nowcast'")
        return False

    def plot_network(
        self,
        values: Any = "rmse",
        *,
        kind: str = "auto",
        positions: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the network with each edge coloured, as `GNAREdgeResults.plot_network` does."""
        fit, rows = self._fit, self._rows
        if isinstance(values, str):
            numbers, name = _figures._edge_values(fit, values)
            values = pd.Series(numbers[rows.edge_rows], rows.edges.columns, name=name)
        of_edges = replace(fit, model_data=replace(fit.model_data, edges=rows.edges))
        return _figures.plot_network(of_edges, values, kind, positions, ax)

    def nowcast(self, new_edges: Any = None, new_nodes: Any = None) -> pd.DataFrame:
        """Estimate the nodes from the edges of the same period, for ``nowcast=True``.

        Nothing is learnt from the new data. A missing edge is replaced by its forecast, and a
        node's estimate feeds the next period's. A value that is known is returned as it is.

        Parameters
        ----------
        new_edges : DataFrame, or Series named by its period, optional
            The edges in the periods after the sample. Without them, the estimates are for the
            last periods of the sample, in which nodes are not yet published.
        new_nodes : DataFrame, optional
            Values of nodes that have been published since the fit.

        Returns
        -------
        DataFrame
            Periods × nodes, in the input's units.

        Examples
        --------
        >>> from gnaredge import GNAREx, datasets
        >>> routes, airports = datasets.load_flights(), datasets.load_airports()
        >>> model = GNAREx(routes[:-2], airports[:-2], shared=False, nowcast=True, trend="c")
        >>> model.fit().nowcast(routes[-2:])["ORD"].index.strftime("%d %B").tolist()
        ['29 June', '30 June']
        """
        return _nowcast(self._fit, new_edges, new_nodes)

    def append(self, new_edges: Any = None, new_nodes: Any = None, refit: bool = False) -> Self:
        """Return results for the sample with later data added.

        Parameters
        ----------
        new_edges : DataFrame, or Series named by its period, optional
            The edges in the periods after the sample.
        new_nodes : DataFrame, optional
            Values of nodes, in those periods or earlier ones, where they fill or revise the sample.
        refit : bool
            Whether to learn the transform and the coefficients again.
        """
        return self._wrap(_append(self._fit, new_edges, new_nodes, refit))

    def apply(self, other_df: Any, node_df: Any, refit: bool = False) -> Self:
        """Return results for another sample of the same edges and nodes, refitted if `refit`."""
        return self._wrap(_apply(self._fit, other_df, node_df, refit))

    def remove_data(self) -> None:
        """Free the sample and the residuals. The estimates and forecasts stay available."""
        rmse_by_equation(self._fit)
        super().remove_data()

    @property
    def _rows(self) -> JointRows:
        return rows_of(self._fit.model_data)


def _refuse(what: str) -> NoReturn:
    raise UnsupportedError(
        f"GNAREx has no {what}, which models the shocks that edges alone share. Fit GNAREdge or "
        "auto to the edges for that. Here, nowcast(new_edges) estimates the nodes."
    )


def joint_notes(fit: FitState) -> list[str]:
    rows, (edges, nodes) = rows_of(fit.model_data), rmse_by_equation(fit)
    shared = all(term.group is None for term in fit.spec.terms if term.lag)
    notes = [
        f"{len(rows.node_columns):,} of {len(rows.edges.nodes):,} nodes have a series. Edges and "
        f"nodes {'share their' if shared else 'have their own'} coefficients"
        f"{'; those at lag 0 act on the nodes alone' * bool(fit.dynamics.same_period)}. The "
        f"residuals' RMSE is {number(edges) or 'unknown'} on the edges and "
        f"{number(nodes) or 'unknown'} on the nodes."
    ]
    if max(edges, nodes) > _UNEQUAL * min(edges, nodes) and not fit.estimates.cov_type.robust:
        notes[0] += (
            " These standard errors take the two as equal: use "
            + python('fit(cov_type="jackknife")', advise("{cov_type}", cov_type="jackknife"))
            + "."
        )
    return notes


@cached
def rmse_by_equation(fit: FitState) -> tuple[float, float]:
    """Return the RMSE of the edges' residuals and of the nodes', or NaN without any."""
    rows = rows_of(fit.model_data)
    edges, nodes = (
        float(misfit(np.reshape(fit.residuals[part], (1, -1)))[2][0])
        for part in (rows.edge_rows, rows.node_rows)
    )
    return edges, nodes


def rows_of(model_data: ModelData) -> JointRows:
    assert isinstance(model_data.edges, JointRows)
    return model_data.edges


def _append(fit: FitState, new_edges: Any, new_nodes: Any, refit: bool) -> FitState:
    """Return the fit with later periods of the edges, and values of the nodes in any period."""
    if new_edges is None and new_nodes is None:
        raise DataError("There is nothing to append. Give new_edges, new_nodes or both.")
    return _on(fit, _extended(fit.model_data, new_edges, new_nodes), refit)


def _apply(fit: FitState, other_df: Any, node_df: Any, refit: bool) -> FitState:
    """Return the fit on another sample of the same edges and nodes."""
    rows, frame = rows_of(fit.model_data), as_frame(other_df)
    same = frame.iloc[:, rows.edges.align(frame.columns, "other_df")]
    panel = read_panel(same.set_axis(rows.edges.columns, axis=1), rows.edges)
    return _on(fit, joined(rows, panel, node_df), refit)


def _nowcast(fit: FitState, new_edges: Any, new_nodes: Any) -> pd.DataFrame:
    """Return the nodes in the new periods or, without any, in the last ones that they lack."""
    if not fit.dynamics.same_period:
        raise UnsupportedError(
            "The nodes' equation does not read the edges of the same period. Build the model with "
            "nowcast=True, or use forecast."
        )
    panel = _extended(fit.model_data, new_edges, new_nodes)
    model_data, rows = fit.model_data.applied(panel, None, False), rows_of(fit.model_data)
    first = _first_unpublished(model_data) if new_edges is None else len(fit.model_data.timeline)
    periods = range(first, len(panel.timeline))
    raw = np.hstack([_last_values(fit, model_data, period + 1) for period in periods])
    known, status = panel.values[:, first:], EdgeStatus.at(model_data, len(panel.timeline))
    if status.reached:  # As in forecasts, data that reach zero and never pass it stop there.
        raw = np.maximum(raw, status.floor)
    values = np.where(np.isnan(known), raw, known)[rows.node_rows]
    return pd.DataFrame(values.T, panel.timeline.index[first:].copy(), rows.node_columns.copy())


def _extended(model_data: ModelData, new_edges: Any, new_nodes: Any) -> Panel:
    rows, old = rows_of(model_data), model_data.sample.panel
    panel = replace(old, values=old.values[rows.edge_rows], edges=rows.edges)
    if new_edges is not None:
        panel = panel.appended(new_edges)
    return joined(rows, panel, new_nodes, old.values[rows.node_rows])


def _on(fit: FitState, panel: Panel, refit: bool) -> FitState:
    return apply_fit(fit, panel, flag("refit", refit), None)


def _first_unpublished(model_data: ModelData) -> int:
    """Return the first period of the longest last gap of a node whose series has not ended."""
    gaps, timeline = model_data.trailing_gaps()[rows_of(model_data).node_rows], model_data.timeline
    late = int(gaps[~has_ended(gaps, timeline)].max())
    if not late:
        raise DataError(
            f"The nodes are known up to the last period, {period_text(timeline.index[-1])}, so "
            "there is nothing to nowcast. Pass the edges of the next periods as new_edges."
        )
    return max(len(timeline) - late, model_data.first_response)


def _last_values(fit: FitState, model_data: ModelData, stop: int) -> Floats:
    """Return the period before `stop` in the input's units, as a forecast from there fills it."""
    origin = model_data.origin(fit.coefficients, stop)
    last = (origin.anchors[0] if origin.anchors else origin.history)[:, -1:]
    return model_data.transform.split()[0].undo(last)
