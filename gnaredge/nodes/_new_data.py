"""A joint fit on later or other data, and the nodes' values that the edges imply."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.joint import JointRows
from gnaredge._data.panel import Panel, read_panel, to_frame
from gnaredge._data.spacing import period_text
from gnaredge._data.values import as_frame
from gnaredge._model.fit_state import FitState
from gnaredge._model.model_data import ModelData
from gnaredge._results.new_data import apply as apply_fit
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, UnsupportedError
from gnaredge.forecast._ended import EdgeStatus, ended_after
from gnaredge.nodes.frames import joined


def rows_of(model_data: ModelData) -> JointRows:
    assert isinstance(model_data.edges, JointRows)
    return model_data.edges


def append(fit: FitState, new_edges: Any, new_nodes: Any, refit: bool) -> FitState:
    """Return the fit with later periods of the edges, and values of the nodes in any period."""
    if new_edges is None and new_nodes is None:
        raise DataError("There is nothing to append. Give new_edges, new_nodes or both.")
    return _on(fit, _extended(fit.model_data, new_edges, new_nodes), refit)


def apply(fit: FitState, other_df: Any, node_df: Any, refit: bool) -> FitState:
    """Return the fit on another sample of the same edges and nodes."""
    rows, frame = rows_of(fit.model_data), as_frame(other_df)
    same = frame.iloc[:, rows.edges.align(frame.columns, "other_df")]
    panel = read_panel(same.set_axis(rows.edges.columns, axis=1), rows.edges)
    return _on(fit, joined(rows, panel, node_df), refit)


def nowcast(fit: FitState, new_edges: Any, new_nodes: Any) -> pd.DataFrame:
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
    frame = to_frame(panel.values, panel.timeline.index, panel.edges)
    return apply_fit(fit, frame, refit, None, None)


def _first_unpublished(model_data: ModelData) -> int:
    """Return the first period of the longest last gap of a node whose series has not ended."""
    gaps, timeline = model_data.trailing_gaps()[rows_of(model_data).node_rows], model_data.timeline
    late = int(gaps[gaps - gaps.min() < ended_after(timeline)].max())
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
