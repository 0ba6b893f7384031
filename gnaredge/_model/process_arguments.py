"""Read the arguments of `GNAREdgeProcess`: coefficients, sigma, innovations and shocks."""

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import is_edge_label, is_ids
from gnaredge._estimation.terms import Coefficients, Term, neighbor_term, own_term
from gnaredge._operators.neighbors import ROLES, Neighborhood
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import integer, is_sequence
from gnaredge._tools.limits import MAX_LAG
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, InferenceWarning, InputTypeError, SpecificationError

_ROLE_COLUMN = re.compile(rf"S1\.({'|'.join(ROLES)})")
_BETA_FORM = "a list with one entry per lag, each a list by stage, such as [(0.3, 0.1), ()]"


def read_coefficients(alpha: object, beta: object, edges: Edges) -> Coefficients:
    """Return the terms and values that `alpha` and `beta` stand for."""
    lags, own = _alpha(alpha, edges)
    shared = own.shape[1] == 1
    values: dict[Term, float] = _beta(beta, lags)
    own_terms = [own_term(lag, "global" if shared else "edge") for lag in lags]
    if shared:
        values = dict(zip(own_terms, own[:, 0], strict=True)) | values
    terms = sorted(dict.fromkeys([*own_terms, *values]), key=lambda term: term.lag)
    pooled = np.array([values[term] for term in terms if term in values], dtype=np.float64)
    local = np.empty((len(edges), 0)) if shared else np.ascontiguousarray(own[np.argsort(lags)].T)
    return Coefficients(tuple(terms), pooled, local)


def read_sigma(sigma: object, edges: Edges) -> Floats:
    """Return the standard deviations as a column, of one row if all edges share it."""
    values = finite("sigma", sigma)
    if isinstance(sigma, pd.Series):
        values = values[edges.align(sigma.index, "sigma")]
    if values.shape not in ((), (len(edges),)):
        raise DataError(
            f"sigma has shape {values.shape}. Give a number, or one for each of the "
            f"{len(edges):,} edges."
        )
    if (values < 0).any():
        raise SpecificationError(
            f"sigma is a standard deviation, so it cannot be negative; got {values.min():g}."
        )
    return values.reshape(-1, 1)


def read_covariance(sigma_u: Any, edges: Edges) -> Floats:
    """Return a covariance as edges × edges. NaN, as of edges that share no period, is 0."""
    labelled = isinstance(sigma_u, pd.DataFrame)
    values = finite("sigma_u", sigma_u.fillna(0.0) if labelled else sigma_u)
    if values.shape != (len(edges),) * 2:
        raise DataError(
            f"sigma_u has shape {values.shape}. Give a row and a column for each of the "
            f"{len(edges):,} edges."
        )
    if labelled:
        values = values[np.ix_(*(edges.align(labels, "sigma_u") for labels in sigma_u.axes))]
    variances = np.diag(values)
    if (
        variances.min() < 0
        or ((values - values.T) ** 2 > 1e-16 * np.outer(variances, variances)).any()
    ):
        raise DataError(
            "sigma_u is a covariance, so it must be symmetric, with no negative variance."
        )
    return values


def read_innovations(innovations: object, edges: Edges) -> Floats:
    """Return a user's innovations as (periods, edges)."""
    values = finite("innovations", innovations)
    if values.ndim != 2 or values.shape[1] != len(edges):
        raise DataError(
            f"innovations has shape {values.shape}. Give a row per period and a column for each "
            f"of the {len(edges):,} edges."
        )
    if isinstance(innovations, pd.DataFrame):
        return values[:, edges.align(innovations.columns, "the innovations")]
    return values


def read_shock(edge: object, edges: Edges) -> dict[str, Any]:
    """Return the keyword, `edges` or `node`, that the first argument of `irf` stands for."""
    if isinstance(edge, numbers.Integral):
        cure = f"For a horizon of {edge}, give what to shock and steps={edge}."
        if not (is_ids(edges.columns) or edge in edges.nodes.tolist()):
            raise DataError(f"There is no edge or node {edge}. {cure} For a node, write node=.")
        numbered = is_ids(edges.columns) and edge in edges.columns
        warn(
            f"A bare integer is what to shock, here {'edge' if numbered else 'node'} {edge}, and "
            f"not the number of periods as in statsmodels. {cure} To say what you mean, write "
            + (
                f"the edge as {edges.name(edges.locate(edge))!r}, or a node as node=."
                if numbered
                else f"node={edge}."
            ),
            InferenceWarning,
        )
    try:
        edges.locate(edge)
    except DataError:
        if is_edge_label(edge) and edge not in edges.nodes.tolist():
            raise
        return {"node": [edge]}
    return {"edges": [edge]}


def finite(name: str, values: Any) -> Floats:
    """Return `values` as a new array of finite floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(np.float64)
    except ValueError:
        raise DataError(f"The rows of {name} differ in length. Make them equally long.") from None
    if array.dtype.kind not in "iuf":
        shown = repr(values) if array.size < 10 else f"{array.dtype} values"
        raise InputTypeError(f"{name} must hold real numbers; got {shown}.")
    if not np.isfinite(array).all():
        raise DataError(f"{name} must be finite; got {array[~np.isfinite(array)].flat[0]}.")
    return array.astype(np.float64)


def number(name: str, value: object) -> float:
    """Return `value` as one finite float."""
    array = finite(name, value)
    if array.ndim:
        raise InputTypeError(f"{name} must be one number; got shape {array.shape}.")
    return float(array)


def _alpha(alpha: object, edges: Edges) -> tuple[list[int], Floats]:
    """Return the lags, and α as (lags, 1) or (lags, edges)."""
    values = finite("alpha", alpha)
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if values.ndim > 2 or not len(values) or values.shape[1] not in (1, len(edges)):
        raise DataError(
            f"alpha has shape {values.shape}. Give a number, one per lag, or a row per lag with a "
            f"column for each of the {len(edges):,} edges. For α by group, use results.process."
        )
    if isinstance(alpha, pd.DataFrame) and values.shape[1] > 1:
        values = values[:, edges.align(alpha.columns, "alpha")]
    if isinstance(alpha, pd.Series) and not pd.api.types.is_integer_dtype(alpha.index):
        raise DataError(
            "alpha is a Series, so its index must be the lags. For one α per edge, give a "
            "frame with a row per lag, such as alpha.to_frame().T."
        )
    return _lags(alpha, len(values)), values


def _lags(table: object, count: int) -> list[int]:
    """Return the lags in the index of a table such as the results', and otherwise 1, 2, ..."""
    if not isinstance(table, pd.Series | pd.DataFrame) or table.index.name != "lag":
        return list(range(1, integer("The number of lags", count, 0, MAX_LAG) + 1))
    lags = [integer("Each lag", lag, 1, MAX_LAG) for lag in table.index]
    if len(set(lags)) < len(lags):
        raise SpecificationError(f"Each lag must have one row; got lags {lags}.")
    return lags


def _beta(beta: Any, lags: list[int]) -> dict[Term, float]:
    """Return the neighbour terms whose coefficient is not zero."""
    if isinstance(beta, Mapping | set | frozenset | str):
        raise InputTypeError(f"beta must be {_BETA_FORM}; got {beta!r}.")
    if isinstance(beta, pd.Series | pd.DataFrame) and beta.index.name == "lag":
        lags = _lags(beta, len(beta))
    if isinstance(beta, pd.DataFrame):
        rows = list(beta.to_numpy())
    elif is_sequence(beta):
        rows = list(beta)
    else:
        rows = [] if beta is None or number("beta", beta) == 0 else [beta]
    if rows and len(rows) != len(lags):
        raise SpecificationError(
            f"alpha has {len(lags)} lag(s) and beta has {len(rows)}. beta must be {_BETA_FORM}."
        )
    labelled = isinstance(beta, pd.DataFrame) and beta.columns.name == "stage"
    values = {}
    for lag, row in zip(lags, rows, strict=False):
        by_stage = np.atleast_1d(finite("beta", row))
        if by_stage.ndim > 1:
            raise SpecificationError(f"beta must be {_BETA_FORM}; got {row!r} at lag {lag}.")
        labels = beta.columns if labelled else range(1, len(by_stage) + 1)
        for label, value in zip(labels, by_stage, strict=True):
            if value:
                values[neighbor_term(lag, _neighborhood(label))] = float(value)
    return values


def _neighborhood(label: Hashable) -> Neighborhood:
    if not isinstance(label, str):
        return Neighborhood(integer("Each stage", label, 1))
    role = _ROLE_COLUMN.fullmatch(label)
    if role is None:
        raise SpecificationError(
            f"A column of beta is a stage, such as 2, or a role, such as 'S1.reverse'; got "
            f"{label!r}. For a model with groups, use results.process."
        )
    return Neighborhood(1, role[1])
