import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gnaredge._data.edges import resolve_edges
from gnaredge._data.weights import resolve_weights
from gnaredge.errors import DataError, InputTypeError, SpecificationError

NAMES = ["a->b", "b->c", "c->a"]
MATRIX = np.arange(9.0).reshape(3, 3)
SAMPLE = np.random.default_rng(0).normal(size=(3, 8))


def resolve(weights):
    return resolve_weights(weights, resolve_edges(pd.Index(NAMES)), SAMPLE)


def test_no_weights_stay_none():
    assert resolve(None) is None


@pytest.mark.parametrize(
    "sizes",
    [
        pd.Series([3, 0, 2], ["c->a", "a->b", "b->c"]),
        pd.Series({("b", "c"): 2, ("c", "a"): 3, ("a", "b"): 0}, dtype="Float64"),
        pd.Series([0, 2, 3], NAMES, dtype="int64[pyarrow]"),
        np.array([0, 2, 3]),
        [0, 2.0, 3],
    ],
)
def test_sizes_come_in_the_order_of_the_edges(sizes):
    weights = resolve(sizes)
    assert (weights.kind, weights.values.tolist()) == ("sizes", [0, 2, 3])


@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX,
        MATRIX.tolist(),
        sparse.coo_matrix(MATRIX.astype(int)),
        sparse.csc_array(MATRIX),
        pd.DataFrame(MATRIX, NAMES, NAMES).iloc[[2, 0, 1], [1, 0, 2]],
        pd.DataFrame(MATRIX, NAMES, NAMES).astype("Float64"),
    ],
)
def test_every_form_of_matrix_is_kept_as_given(matrix):
    assert_array_equal(resolve(matrix).to_sparse().toarray(), MATRIX)


def test_the_input_is_copied():
    sizes, matrix = np.ones(3), sparse.csr_array(MATRIX)
    assert not np.shares_memory(resolve(sizes).values, sizes)
    assert not np.shares_memory(resolve(matrix).values, matrix.data)
    assert not np.shares_memory(resolve("leadlag").values, SAMPLE)


@pytest.mark.parametrize("kind", ["correlation", "leadlag"])
def test_learnt_weights_come_from_the_sample(kind):
    assert resolve(kind).kind == kind
    assert_array_equal(resolve(kind).values, SAMPLE)


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ("lead-lag", SpecificationError, "Did you mean 'leadlag'"),
        (2.0, InputTypeError, "got a float"),
        ({"a->b": 1}, InputTypeError, "a Series of edge sizes"),
        (pd.Series([1, -2, 3], NAMES), DataError, "-2 for b->c"),
        (pd.Series([1, 2, pd.NA], NAMES, dtype="Int64"), DataError, "nan for c->a"),
        (np.ma.array([1, 2, 3], mask=[1, 0, 0]), DataError, "nan for a->b"),
        (pd.Series([0, 0, 0], NAMES), DataError, "Every edge size"),
        (pd.Series([1, 2], NAMES[:2]), DataError, "c->a"),
        (pd.Series([1, 2, 3]), DataError, "matched by label"),
        (pd.Series(["1", "2", "x"], NAMES), InputTypeError, "real numbers"),
        (pd.DataFrame({"size": [1, 2, 3]}, NAMES), DataError, "as a Series"),
        (np.ones((3, 2)), DataError, r"shape \(3, 2\), but the data have 3 edges"),
        (sparse.eye_array(4), DataError, r"shape \(4, 4\)"),
        ([[1, 2, 3], [1]], DataError, "differ in length"),
        (MATRIX * 1j, InputTypeError, "complex"),
        (sparse.csr_array(MATRIX * 1j), InputTypeError, "complex"),
        (np.where(MATRIX == 5, np.inf, MATRIX), DataError, "inf in row b->c, column c->a"),
    ],
)
def test_bad_weights_are_refused_with_the_place(weights, error, message):
    with pytest.raises(error, match=message):
        resolve(weights)
