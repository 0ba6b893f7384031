"""Weights on neighbours, held as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gnaredge._operators.adjacency import row_numbers
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import BLAS_CELLS, CACHE_CELLS, reciprocal, slices
from gnaredge._tools.checks import one_of
from gnaredge._tools.types import Floats, Sparse
from gnaredge.errors import DataError, StorageError

CORRELATIONS = ("correlation", "leadlag")
LEARNT_KINDS = (*CORRELATIONS, "size")
SIZE_KINDS = ("sizes", "size", "by period")
KINDS = (*SIZE_KINDS, "matrix", *CORRELATIONS)

# With two values every correlation is ±1; lead-lag loses one more period to the shift.
_MIN_PERIODS = {"correlation": 3, "leadlag": 4}
# BLAS does about this many products in the time it takes to gather the rows for one.
_BLAS_GAIN = 8
# From this many products per edge on, a call for each edge costs less than a second gather.
_LONG_ROW = 5_000
# Differences of correlations below this are rounding error, which normalising would magnify.
_NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Weights:
    """How much each neighbour f counts for edge e. Sums run over e's neighbours in a stage.

    ``"sizes"``
        size[f] / Σ size: a weighted mean. `values` holds the K non-negative sizes.
    ``"size"``, ``"by period"``
        The same, with each edge's mean absolute value, or the mean of its sizes by period.
    ``"matrix"``
        Entry (e, f) of a K × K matrix, not normalised. `values`, `indices` and `indptr` hold it
        in CSR form; see `from_matrix`.
    ``"correlation"``
        c / Σ |c|, where c = corr(e[t], f[t]) keeps its sign. `values` holds the K × T sample.
    ``"leadlag"``
        c / Σ c, where c = max(0, corr(f[t], e[t+1]) − corr(e[t], f[t+1])), so that only the
        neighbours that lead e count. `values` holds the K × T sample.

    Where neighbours are missing, the sum over the others is divided by their share of the
    absolute weight, so a row-normalised 0/1 matrix gives the plain mean. Where no weight is left,
    the result is 0.
    """

    kind: str
    values: Floats
    indices: NDArray[Any] | None = None
    indptr: NDArray[Any] | None = None

    @classmethod
    def from_matrix(cls, matrix: Floats | Sparse) -> "Weights":
        """Copy a dense or sparse K × K matrix."""
        rows = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        rows.sum_duplicates()
        return cls("matrix", rows.data, rows.indices, rows.indptr)

    @property
    def n_edges(self) -> int:
        """The number of edges that these weights are for."""
        return len(self.values) if self.indptr is None else len(self.indptr) - 1

    @property
    def are_sizes(self) -> bool:
        """Whether a neighbour has one size for all edges, so that no pair needs listing."""
        return self.kind in SIZE_KINDS

    def to_sparse(self) -> Sparse:
        """Return the given matrix, for kind "matrix"."""
        shape = self.n_edges, self.n_edges
        return sparse.csr_array((self.values, self.indices, self.indptr), shape=shape)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the numeric arrays that `from_arrays` takes."""
        arrays = {"values": self.values, "indices": self.indices, "indptr": self.indptr}
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, kind: str, arrays: Mapping[str, NDArray[Any]]) -> "Weights":
        """Rebuild saved weights, refusing arrays that `to_arrays` cannot have returned."""
        fault = _fault(kind, arrays)
        if fault:
            raise StorageError(f"The saved weights are damaged: {fault}. Save the fit again.")
        values = np.array(arrays["values"], dtype=np.float64, order="C")
        if kind == "matrix":
            return cls(kind, values, arrays["indices"].copy(), arrays["indptr"].copy())
        return cls(kind, values)


def _fault(kind: str, arrays: Mapping[str, NDArray[Any]]) -> str | None:
    if kind not in KINDS:
        return f"their kind is {kind!r}, not one of {', '.join(KINDS)}"
    names = ["indices", "indptr", "values"] if kind == "matrix" else ["values"]
    if sorted(arrays) != names:
        return f"they hold the arrays {sorted(arrays)}, not {names}"
    values, ndim = arrays["values"], 2 if kind in CORRELATIONS else 1
    if values.dtype.kind != "f" or values.ndim != ndim:
        return f"the values are {values.ndim}-d {values.dtype}, not {ndim}-d floats"
    if kind in CORRELATIONS:
        if values.shape[1] < _MIN_PERIODS[kind]:
            return f"the sample has only {values.shape[1]} periods"
        return "a value is infinite" if np.isinf(values).any() else None
    if not np.isfinite(values).all():
        return "a value is not finite"
    if kind in SIZE_KINDS:
        return "a size is negative" if (values < 0).any() else None
    return _matrix_fault(len(values), arrays["indices"], arrays["indptr"])


def _matrix_fault(entries: int, indices: NDArray[Any], indptr: NDArray[Any]) -> str | None:
    # scipy trusts these arrays, and would read outside them.
    if any(part.dtype.kind != "i" or part.ndim != 1 for part in (indices, indptr)):
        return "the indices are not 1-d integers"
    spans = len(indptr) > 1 and indptr[0] == 0 and indptr[-1] == entries == len(indices)
    if not spans or (indptr[1:] < indptr[:-1]).any():
        return "the rows of the matrix do not add up to its entries"
    if ((indices < 0) | (indices >= len(indptr) - 1)).any():
        return "a column lies outside the matrix"
    return None


def learn_weights(kind: str, sample: Floats) -> Weights:
    """Learn "correlation" or "leadlag" weights from a sample of edges × periods, NaN if missing.

    The sample is kept, and the weights of a stage are worked out when it is first used.
    Each series is standardised on its own observed values and a missing value then counts as 0,
    so a correlation shrinks toward 0 where two series overlap little. A constant series has none.
    """
    one_of("weights", kind, CORRELATIONS)
    if sample.shape[1] < _MIN_PERIODS[kind]:
        raise DataError(
            advise("{weights}", weights=kind)
            + f" needs at least {_MIN_PERIODS[kind]} periods to learn from; "
            f"got {sample.shape[1]}. Use a longer sample, or no weights."
        )
    return Weights(kind, np.array(sample, dtype=np.float64, order="C"))


class LearntWeights:
    """Works out learnt weights: before normalising, that of f on e is left[e] · right[f]."""

    def __init__(self, weights: Weights) -> None:
        self._signed = weights.kind == "correlation"
        if self._signed:
            self._left = self._right = _unit_rows(weights.values)
        else:
            early, late = _unit_rows(weights.values[:, :-1]), _unit_rows(weights.values[:, 1:])
            self._left, self._right = np.hstack([late, -early]), np.hstack([early, late])

    def weigh(self, rows: slice, adjacency: Sparse) -> Sparse:
        """Return these rows of the adjacency matrix with normalised weights for entries."""
        row = row_numbers(adjacency)
        score = _products(self._left[rows], self._right, adjacency, row)
        score[(np.abs(score) if self._signed else score) < _NOISE] = 0.0
        total = np.bincount(row, np.abs(score), adjacency.shape[0]).astype(np.float64)
        score *= reciprocal(total)[row]
        return sparse.csr_array((score, adjacency.indices, adjacency.indptr), shape=adjacency.shape)


def _products(left: Floats, right: Floats, places: Sparse, row: NDArray[Any]) -> Floats:
    """Return the entries of left · right' at the stored places, whose rows are `row`."""
    out, column = np.empty(places.nnz), places.indices
    if places.nnz * _BLAS_GAIN >= len(left) * len(right):
        for rows in slices(len(left), BLAS_CELLS // len(right)):
            part = slice(places.indptr[rows.start], places.indptr[rows.stop])
            out[part] = (left[rows] @ right.T)[row[part] - rows.start, column[part]]
    elif left.shape[1] * places.nnz >= _LONG_ROW * len(left):
        for vector, (start, stop) in zip(left, pairwise(places.indptr.tolist()), strict=True):
            out[start:stop] = right.take(column[start:stop], axis=0) @ vector
    else:
        for part in slices(places.nnz, CACHE_CELLS // left.shape[1]):
            pairs = left.take(row[part], axis=0), right.take(column[part], axis=0)
            out[part] = np.einsum("ij,ij->i", *pairs)
    return out


def _unit_rows(sample: Floats) -> Floats:
    """Centre each row on its observed values and scale it to length 1, with 0 where missing."""
    seen = ~np.isnan(sample)
    # Subtracting one of its own values first makes a constant row exactly 0.
    first = np.take_along_axis(sample, seen.argmax(axis=1)[:, None], axis=1)
    rows = np.where(seen, sample - first, 0.0)
    rows -= seen * (rows.sum(axis=1) / np.maximum(seen.sum(axis=1), 1))[:, None]
    rows *= reciprocal(np.linalg.norm(rows, axis=1))[:, None]
    return rows
