"""A fit on more data, or on other data. Without `refit`, nothing is learnt from them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gnaredge._data.edges import resolve_edges
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.values import as_frame
from gnaredge._design.model_data import ModelData
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.terms import per_edge_terms
from gnaredge._fit_state import FitState, fit_model
from gnaredge._tools.checks import flag
from gnaredge.errors import DataError


def append(fit: FitState, new_rows: Any, refit: bool, exog: Any) -> FitState:
    """Return the fit with later periods added to its sample."""
    return _on(fit, fit.model_data.appended(new_rows, exog, flag("refit", refit)), refit)


def apply(fit: FitState, other_df: Any, refit: bool, graph: Any, exog: Any) -> FitState:
    """Return the fit on another sample."""
    if fit.model_data.formula is not None:
        other_df, exog = fit.model_data.formula.unstacked(other_df, exog)
    panel = _other_panel(fit, other_df, graph, flag("refit", refit))
    return _on(fit, fit.model_data.applied(panel, exog, refit, as_frame(other_df).index), refit)


def _other_panel(fit: FitState, data: Any, graph: Any, refit: bool) -> Panel:
    edges, frame = fit.model_data.edges, as_frame(data)
    directed = edges.network.directed
    if graph is not None:
        labels = pd.Index(resolve_edges(frame.columns, graph, directed).names)
    else:
        labels = frame.columns if isinstance(data, pd.DataFrame) else edges.columns
    try:
        order = edges.align(labels, "other_df")
    except DataError as error:
        if per_edge_terms(fit.spec.terms) and not refit:
            raise DataError(
                f"{error} This model has coefficients for each edge, so it applies to other "
                "edges only with refit=True."
            ) from None
        return read_panel(frame, graph, directed)
    if frame.shape[1] != len(edges):
        raise DataError(f"other_df has {frame.shape[1]:,} columns for {len(edges):,} edges.")
    same = frame.iloc[:, order].set_axis(edges.columns, axis=1)
    return replace(read_panel(same, edges), edges=edges)


def _on(fit: FitState, model_data: ModelData, refit: bool) -> FitState:
    spec = fit.spec
    if refit:
        return fit_model(model_data, spec)
    sums = SumsOfSquares.of(model_data.design(), fit.coefficients)
    if not sums.nobs:
        raise DataError(
            "No observation in these data has a response and all its own lags. Fill some gaps."
        )
    return FitState(model_data, fit.estimates, sums, spec, reused=True)
