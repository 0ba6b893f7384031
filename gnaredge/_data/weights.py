"""Read the `weights` argument of a model."""

from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import is_edge_label, is_ids
from gnaredge._data.panel import Panel
from gnaredge._operators.weights import LEARNT_KINDS, Weights, learn_weights
from gnaredge._tools.advice import argument, python
from gnaredge._tools.arrays import CACHE_CELLS, ratio, slices
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, InputTypeError, SpecificationError

_FORMS = (
    "None, 'size', 'correlation', 'leadlag', a Series of edge sizes, a frame of sizes by period, "
    "or an edges × edges array, sparse matrix or DataFrame"
)
_NUMBERS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}


def resolve_weights(
    weights: object, edges: Edges, sample: Floats, panel: Panel | None = None
) -> Weights | None:
    """Return a checked copy of `weights`, in the order of `edges`.

    A Series or frame is matched by label. An array or sparse matrix has none, so it follows the
    order of the data's columns. `sample` (edges × periods) is read for correlations only.
    `panel` holds its untransformed values and any sizes by period, which then replace `weights`.
    """
    if panel is not None and panel.sizes is not None:
        periods = panel.sizes.shape[1] if panel.active is None else panel.active.sum(axis=1)
        means = np.einsum("et->e", panel.sizes) / np.maximum(periods, 1)
        return replace(_sizes(means, edges), kind="by period")
    if weights is None:
        return None
    if isinstance(weights, Weights):
        _check_shape((weights.n_edges,), edges)
        return weights
    if isinstance(weights, str):
        if weights not in LEARNT_KINDS:
            hint = nearest(weights, LEARNT_KINDS)
            forms = python(_FORMS, " or ".join(map(repr, LEARNT_KINDS)))
            raise SpecificationError(
                argument("weights") + " must be " + forms + f"; got {weights!r}.{hint}"
            )
        if weights != "size":
            return learn_weights(weights, sample)
        assert panel is not None
        return Weights("size", mean_sizes(panel))
    if isinstance(weights, pd.Series):
        return _sizes(_numbers(weights)[edges.align(weights.index, "the weights")], edges, panel)
    if isinstance(weights, pd.DataFrame):
        return _matrix(_aligned(weights, edges), edges)
    values = _unlabelled(weights)
    _check_shape(values.shape, edges)
    return _sizes(values, edges, panel) if values.ndim == 1 else _matrix(values, edges)


def mean_sizes(panel: Panel) -> Floats:
    """Return each edge's mean absolute value, or 0 if it has none."""
    sizes = np.empty(len(panel.values))
    for rows in slices(len(sizes), CACHE_CELLS // panel.values.shape[1]):
        block = np.abs(panel.values[rows])
        counts = np.count_nonzero(block == block, axis=1)
        sizes[rows] = ratio(np.einsum("et->e", np.fmax(block, 0.0, out=block)), counts)
    return sizes


def is_by_period(weights: object, edges: Edges) -> TypeGuard[pd.DataFrame]:
    """Tell a frame of sizes whose rows are periods from a matrix whose rows are edges."""
    if not isinstance(weights, pd.DataFrame) or weights.shape[1] == 1 < len(edges):
        return False
    if is_ids(weights.index) and is_ids(weights.columns):
        return set(weights.index) != set(weights.columns)
    return not any(map(is_edge_label, weights.index[:1]))


def _aligned(frame: pd.DataFrame, edges: Edges) -> Floats:
    if frame.shape[1] == 1 < len(edges):
        raise DataError(
            "weights is a DataFrame with one column. For edge sizes, pass that column as a Series; "
            "a DataFrame needs one row and one column per edge."
        )
    rows = edges.align(frame.index, "the weights' rows")
    columns = edges.align(frame.columns, "the weights' columns")
    return _numbers(frame)[np.ix_(rows, columns)]


def _unlabelled(weights: Any) -> Any:
    """Return an array of floats, or a sparse matrix of real numbers."""
    if sparse.issparse(weights):
        if weights.dtype.kind not in "biuf":
            raise InputTypeError(f"weights must hold real numbers; got {weights.dtype} values.")
        return weights if weights.ndim == 2 else _numbers(weights.toarray())
    if not isinstance(weights, np.ndarray | list | tuple):
        raise InputTypeError(f"weights must be {_FORMS}; got a {type(weights).__name__}.")
    if isinstance(weights, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(weights), np.nan, _numbers(weights.data))
    try:
        array = np.asarray(weights)
    except ValueError:
        raise DataError(
            "The rows of weights differ in length. Give every row one value per edge."
        ) from None
    return _numbers(array)


def _numbers(values: Any) -> Floats:
    """Return an array, Series or frame as floats, with NaN for every kind of missing value."""
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = np.where(pd.isna(array), np.array(None), array)
        found = pd.api.types.infer_dtype(array.ravel(), skipna=True)
    else:
        found = "floating" if array.dtype.kind in "biuf" else array.dtype.name
    if found not in _NUMBERS:
        raise InputTypeError(
            f"weights must hold real numbers; got {found} values. Convert them with pd.to_numeric."
        )
    return array.astype(np.float64, copy=False)


def _check_shape(shape: tuple[int, ...], edges: Edges) -> None:
    k = len(edges)
    if shape not in ((k,), (k, k)):
        raise DataError(
            f"weights has shape {shape}, but the data have {k:,} edges. Give {k:,} sizes or a "
            f"{k:,} × {k:,} matrix, in the order of the data's columns."
        )


def _sizes(sizes: Floats, edges: Edges, panel: Panel | None = None) -> Weights:
    if panel is not None and panel.has_missing and np.isnan(sizes).any():
        # An edge without values needs no size.
        sizes = np.where(np.isnan(sizes) & np.isnan(panel.values).all(axis=1), 0.0, sizes)
    bad = np.flatnonzero(~(np.isfinite(sizes) & (sizes >= 0)))
    if len(bad):
        listed = first_five((f"{sizes[e]:g} for {edges.name(e)}" for e in bad), len(bad))
        raise DataError(
            f"The edge sizes in weights must be finite and not negative; got {listed}. "
            "Use 0 for an edge that should not count as a neighbour."
        )
    if not sizes.any():
        raise DataError(
            "Every edge size in weights is 0, so no neighbour would count. "
            "Give positive sizes, or use stages=0."
        )
    return Weights("sizes", sizes.copy())


def _matrix(matrix: Any, edges: Edges) -> Weights:
    entries = matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))
    require_memory(
        # scipy goes through coordinates: two indices and a value, then an index and a value.
        36 * entries,
        f"A weight matrix with {entries:,} entries",
        "Pass a sparse matrix that holds the neighbours only, or a Series of edge sizes.",
    )
    weights = Weights.from_matrix(matrix)
    if not np.isfinite(weights.values).all():
        cells = weights.to_sparse().tocoo()
        bad = np.flatnonzero(~np.isfinite(cells.data))
        places = (
            f"{cells.data[i]} in row {edges.name(cells.row[i])}, column {edges.name(cells.col[i])}"
            for i in bad
        )
        raise DataError(
            f"The matrix in weights must be finite; got {first_five(places, len(bad))}. "
            "Use 0 where a neighbour should not count."
        )
    return weights
