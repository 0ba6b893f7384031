"""The coefficients arranged by lag."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gnaredge._data.pairs import label_index
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    Coefficients,
    Term,
    per_edge_terms,
    pooled_terms,
)
from gnaredge._model.model_data import ModelData
from gnaredge._operators.neighbors import Neighborhood
from gnaredge.errors import AbsentError


def alpha_table(model_data: ModelData, coefficients: Coefficients) -> pd.DataFrame:
    """Return α as lags × (one column, edges or groups)."""
    if model_data.spec.alpha == "global":
        own = [term for term in coefficients.terms if term.series is None]
        if all(term.group is None for term in own):
            return _by_lag(model_data, coefficients, dict.fromkeys(own, "alpha"))
        return _by_group(model_data, coefficients)
    local = per_edge_terms(coefficients.terms)
    chosen = [i for i, term in enumerate(local) if term.series is None]
    lags = pd.Index([local[i].lag for i in chosen], name="lag")
    table = pd.DataFrame(coefficients.per_edge.T[chosen], lags, model_data.edges.columns)
    return table.reindex(_lags(model_data), fill_value=0.0)


def beta_table(model_data: ModelData, coefficients: Coefficients) -> pd.DataFrame:
    """Return β as lags × stages. A role or group has its own column, such as "S1.reverse"."""
    labels: dict[Term, Hashable] = {}
    for term in coefficients.terms:
        if isinstance(term.series, Neighborhood):
            suffix = _suffix(term)
            labels[term] = term.series.stage if suffix == f"S{term.series.stage}" else suffix
    return _by_lag(model_data, coefficients, labels).rename_axis(columns="stage")


def edge_effects(model_data: ModelData, coefficients: Coefficients) -> pd.Series:
    """Return the absorbed intercepts, by edge."""
    if not model_data.spec.edge_effects:
        raise AbsentError("The model has no edge effects. Build it with edge_effects=True.")
    values = coefficients.per_edge[:, per_edge_terms(coefficients.terms).index(EDGE_EFFECTS)]
    return pd.Series(values, model_data.edges.columns.copy(), name="edge_effects", copy=True)


def shrinkage_table(estimates: Estimates) -> pd.DataFrame:
    """Return the common α of each lag, its standard error, and the edges' spread around it."""
    if estimates.between_variance is None:
        raise AbsentError("The model has no shrinkage table. Build it with alpha='shrunk'.")
    coefficients = estimates.coefficients
    pooled = pooled_terms(coefficients.terms)
    chosen = [i for i, term in enumerate(pooled) if term.scope == "shrunk"]
    variances = estimates.covariance.diagonal()[coefficients.per_edge.size :]
    columns = {
        "mean": coefficients.pooled[chosen],
        "std_err": np.sqrt(variances[chosen]),
        "spread": np.sqrt(estimates.between_variance),
    }
    return pd.DataFrame(columns, pd.Index([pooled[i].lag for i in chosen], name="lag"))


def _lags(model_data: ModelData) -> pd.Index:
    return pd.Index(model_data.spec.lags, name="lag", dtype=int)


def _suffix(term: Term) -> str:
    """Return what follows the lag in a term's name."""
    return term.name.partition(f".L{term.lag}")[2].removeprefix(".")


def _by_group(model_data: ModelData, coefficients: Coefficients) -> pd.DataFrame:
    """Return α as lags × groups. A lag that the groups share fills its row."""
    lags = _lags(model_data)
    table = np.zeros((len(lags), len(model_data.group_labels)))
    for term, value in zip(pooled_terms(coefficients.terms), coefficients.pooled, strict=True):
        if term.series is None:
            table[lags.get_loc(term.lag), slice(None) if term.group is None else term.group] = value
    return pd.DataFrame(table, lags, label_index(model_data.group_labels).rename("group"))


def _by_lag(
    model_data: ModelData, coefficients: Coefficients, labels: dict[Term, Hashable]
) -> pd.DataFrame:
    lags, columns = _lags(model_data), list(dict.fromkeys(labels.values()))
    table = np.zeros((len(lags), len(columns)))
    for term, value in zip(pooled_terms(coefficients.terms), coefficients.pooled, strict=True):
        if term in labels:
            table[lags.get_loc(term.lag), columns.index(labels[term])] = value
    return pd.DataFrame(table, lags, columns)
