"""A fit on more data, or on other data.

Without `refit`, only the transform of edges that were constant or had few values is learnt again.
"""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel, with_rows
from gnaredge._data.transforms import LearntStep, barely_seen, relearn
from gnaredge._data.values import as_frame
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.poisson import sums_at
from gnaredge._estimation.terms import per_edge_terms
from gnaredge._model.fit_state import EarlierErrors, FitState, fit_state
from gnaredge._model.model_data import ModelData, Sample
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools
from gnaredge.diagnostics._caveats import fit_and_warn
from gnaredge.errors import DataError
from gnaredge.forecast._forecaster import other_panel
from gnaredge.forecast._past_errors import earlier_errors


def append(fit: FitState, new_rows: Any, refit: bool, exog: Any, **changes: Any) -> FitState:
    """Return the fit with later periods, and any edges that begin in them, added to its sample."""
    old = fit.model_data
    wider = _widened(old, _edges_with(old, new_rows), refit)
    model_data = wider.appended(new_rows, exog, refit, **changes)
    if wider is not old and model_data.regressors and old.regressors:
        regressors = model_data.regressors.fixed_as(old.regressors, len(old.edges), wider.edges)
        model_data = replace(model_data, regressors=regressors)
    if refit:
        return fit_and_warn(model_data, fit.spec)
    earlier = fit.earlier and _earlier_on(fit.earlier, len(model_data.edges))
    if old.edge_means is not None or any(
        isinstance(step, LearntStep) for step in old.transform.steps
    ):
        seen = wider.sample.panel.values
        seen = seen if earlier is None else np.hstack([earlier.raw, seen])
        model_data = _relearnt(model_data, barely_seen(seen))
    return _reused(fit, model_data, earlier)


def update(fit: FitState, panel: Panel, refit: bool, exog: Any, **changes: Any) -> FitState:
    """Return what `apply` of the estimated fit gives on `panel`, however many updates came between.

    So a transform that one update learns is `provisional`, and the next learns it again.
    """
    old = fit.model_data
    provisional = old.transform.constant_edges if fit.provisional is None else fit.provisional
    if panel.edges is not old.edges:
        _refuse_new_edges(old, panel.edges, refit)
        provisional = np.ones(len(panel.edges), dtype=bool)
    if provisional.all():  # As for another network.
        panel = replace(panel, edges=replace(panel.edges))
    new = apply(fit, panel, refit, exog, relearn=provisional, **changes)
    return new if refit or not provisional.any() else replace(new, provisional=provisional)


def apply_table(
    fit: FitState, data: Any, refit: bool, graph: Any, exog: Any, **changes: Any
) -> FitState:
    """Return the fit on another frame or, for a formula, another long table."""
    if (formula := fit.model_data.formula) is not None:
        data, exog = formula.unstacked(data, exog)
    panel = other_panel(fit.model_data.edges, data, graph)
    return apply(fit, panel, refit, exog, as_frame(data).index, **changes)


def apply(
    fit: FitState,
    panel: Panel,
    refit: bool,
    exog: Any,
    rows: Any = None,
    relearn: Any = None,
    **changes: Any,
) -> FitState:
    """Return the fit on another panel. `rows` labels the rows of an `exog` without labels.

    `relearn` marks the edges whose transform is learnt again: by default, the constant ones.
    """
    old = fit.model_data
    if panel.edges is not old.edges and per_edge_terms(fit.spec.terms) and not refit:
        try:
            old.edges.align(panel.edges.columns, "other_df")
            cause = "other_df has other edges."
        except DataError as error:
            cause = str(error)
        raise DataError(
            f"{cause} This model has coefficients for each edge, so it applies to other "
            + advise("edges only with {refit}.", refit=True)
        )
    model_data = old.applied(panel, exog, refit, rows, **changes)
    if refit:
        return fit_and_warn(model_data, fit.spec)
    if panel.edges is not old.edges:
        return _reused(fit, model_data, None)
    model_data = _relearnt(model_data, old.transform.constant_edges if relearn is None else relearn)
    return _reused(fit, model_data, None if old.link else earlier_errors(fit, model_data))


def _edges_with(model_data: ModelData, rows: Any) -> Edges:
    """Return the model's edges, followed by those that only the new rows have."""
    if model_data.formula is not None:
        rows, _ = model_data.formula.unstacked(rows, None)
    if not isinstance(rows, pd.DataFrame | pd.Series):
        return model_data.edges
    labels = rows.index if isinstance(rows, pd.Series) else rows.columns
    return model_data.edges.extended(labels, "the new rows")


def _refuse_new_edges(model_data: ModelData, edges: Edges, refit: bool) -> None:
    """Refuse the further `edges` if the model has nothing to forecast them with."""
    n_old, weights = len(model_data.edges), model_data.neighbors.weights

    def refuse(reason: str) -> NoReturn:
        names = first_five(map(edges.name, range(n_old, len(edges))), len(edges) - n_old)
        raise DataError(f"The new rows have edges that the model lacks: {names}. " + reason)

    fixed = weights is not None and weights.kind not in LEARNT_KINDS and not model_data.sizes_change
    if model_data.group_labels or fixed:
        refuse("Its weights or groups do not cover them. Leave them out, or build a new model.")
    if model_data.spec.missing == "raise":
        refuse(advise("Their past is missing, so build the model with {missing}.", missing="drop"))
    if not refit and (weights is not None or per_edge_terms(model_data.spec.terms)):
        refuse(advise("Each needs its own weights or coefficients, so pass {refit}.", refit=True))
    by_node = isinstance(model_data.spec.time_effects, str)
    if not refit and by_node and len(edges.nodes) > len(model_data.edges.nodes):
        refuse(advise("Their nodes need time effects, so pass {refit}.", refit=True))


def _widened(model_data: ModelData, edges: Edges, refit: bool) -> ModelData:
    """Return the data on more edges, with missing values and borrowed parameters."""
    n_old, weights = len(model_data.edges), model_data.neighbors.weights
    if len(edges) == n_old:
        return model_data
    _refuse_new_edges(model_data, edges, refit)
    panel, regressors = model_data.sample.panel.widened(edges), model_data.regressors
    donors, edge_means = np.minimum(np.arange(len(edges)), n_old - 1), model_data.edge_means
    transform = model_data.transform.take(donors)
    if regressors is not None:
        regressors = regressors.widened(edges)
    unseen = np.arange(len(edges)) >= n_old
    unseen[:n_old] = False if model_data.unseen is None else model_data.unseen
    return replace(
        model_data,
        edges=edges,
        unseen=None if model_data.fixed_graph else unseen,
        transform=transform,
        neighbors=Neighbors(edges.network, weights, None),
        in_memory=Sample(panel, transform.apply(panel)),
        regressors=regressors,
        edge_means=None if edge_means is None else edge_means[donors],
    )


def _earlier_on(earlier: EarlierErrors, n_edges: int) -> EarlierErrors:
    innovations, raw = (with_rows(x, n_edges) for x in (earlier.innovations, earlier.raw))
    return replace(earlier, innovations=innovations, raw=raw)


def _relearnt(model_data: ModelData, chosen: Bools) -> ModelData:
    """Return the data with the chosen edges' transform and level learnt from the whole sample."""
    if not chosen.any():
        return model_data
    panel = model_data.sample.panel
    transform = relearn(model_data.transform, panel, chosen)
    new = replace(model_data, transform=transform, in_memory=Sample(panel, transform.apply(panel)))
    if (
        new.edge_means is None
        or not new.means_differ
        or (edge_means := new.with_edge_means().edge_means) is None
    ):
        return new
    return replace(new, edge_means=np.where(chosen[:, None], edge_means, new.edge_means))


def _reused(fit: FitState, model_data: ModelData, earlier: EarlierErrors | None) -> FitState:
    sums = (sums_at if model_data.link else SumsOfSquares.of)(model_data.design(), fit.coefficients)
    if not sums.nobs:
        raise DataError(
            "No observation in these data has a response and all its own lags. Fill some gaps."
        )
    estimates = fit.estimates
    if fit.coefficients.residual_means is not None and model_data.edges is not fit.model_data.edges:
        estimates = model_data.with_residual_means(estimates)
    return fit_state(model_data, estimates, sums, fit.spec, reused=True, earlier=earlier)
