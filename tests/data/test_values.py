from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gnaredge._data import values as module
from gnaredge._data.values import as_frame, edge_major
from gnaredge.errors import DataError, InputTypeError, LimitError

DAYS = pd.date_range("2020-01-01", periods=3)
NULLABLE = ["float64", "float32", "Float64", "Int32", "double[pyarrow]", "int64[pyarrow]"]


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (90, 800), (2500, 40), (40_000, 2)])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("missing", [False, True])
def test_the_copy_is_the_transpose_and_shares_nothing(shape, order, missing):
    cells = np.asarray(np.random.default_rng(0).normal(size=shape), order=order)
    if missing:
        cells[-1, -1] = np.nan
    values, has_missing, _ = edge_major(as_frame(cells))
    np.testing.assert_array_equal(values, cells.T)
    assert has_missing is missing
    assert values.flags.c_contiguous
    assert values.flags.writeable
    assert not np.shares_memory(values, cells)


@pytest.mark.parametrize("n_blocks", [1, 2])
def test_writing_to_the_copy_of_a_large_frame_leaves_the_frame(n_blocks, monkeypatch):
    monkeypatch.setattr(module, "_LARGE_CELLS", 0)
    frame = pd.DataFrame(np.ones((2, 5)).T, copy=False)
    if n_blocks == 2:
        frame[2] = 1.0
    edge_major(frame)[0][:] = 0
    assert (frame.to_numpy() == 1).all()


@pytest.mark.parametrize(
    "column",
    [
        *(pd.array([1, None, 3], dtype=dtype) for dtype in NULLABLE),
        pd.Categorical([1, None, 3]),
        pd.Categorical(["1", None, "3"]),
        pd.arrays.SparseArray([1, np.nan, 3]),
        pd.array(["1", None, " 3e0 "], dtype="string[pyarrow]"),
        pd.array([Decimal(1), None, Decimal(3)], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        np.array([1, pd.NA, "3.0"], dtype=object),
    ],
    ids=lambda column: str(column.dtype),
)
@pytest.mark.parametrize("alone", [True, False])
def test_every_way_to_hold_numbers_gives_the_same_floats(column, alone):
    frame = pd.DataFrame({"a": column} if alone else {"a": column, "b": [4, 5, 6], "c": column})
    values, has_missing, _ = edge_major(frame)
    expected = [[1, np.nan, 3], [4, 5, 6], [1, np.nan, 3]]
    np.testing.assert_array_equal(values, expected[: frame.shape[1]])
    assert values.dtype == np.float64
    assert has_missing


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", "UInt8", "int8[pyarrow]"])
def test_flags_and_small_integers_keep_their_missing_values(dtype):
    frame = pd.DataFrame({"a": pd.array([True, None, False], dtype="boolean").astype(dtype)})
    np.testing.assert_array_equal(edge_major(frame)[0], [[1, np.nan, 0]])
    np.testing.assert_array_equal(edge_major(frame.dropna().astype(int))[0], [[1, 0]])


def test_masked_cells_are_missing():
    values, *_ = edge_major(as_frame(np.ma.masked_equal([[1, 9], [3, 4]], 9)))
    np.testing.assert_array_equal(values, [[1, 3], [np.nan, 4]])


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        (np.inf, "inf"),
        ("-inf", "'-inf'"),
        ("[c]", r"'\[c\]'"),
        ("1,000", "'1,000'"),
        ("", "''"),
        (1j, "1j"),
        (np.timedelta64(1, "ns"), "1 nanoseconds"),
        (pd.Timestamp("2001-01-01"), "2001-01-01 00:00:00"),
    ],
)
def test_a_bad_cell_is_named(cell, shown):
    column = [1.0, cell, 3.0] if cell is np.inf else np.array([1.0, cell, 3.0], dtype=object)
    frame = pd.DataFrame({("A", "B"): [np.nan, 2.0, 3.0], ("B", "C"): column}, index=DAYS)
    with pytest.raises(DataError, match=rf": {shown} in column B->C at 2020-01-02\."):
        edge_major(frame)


def test_an_infinity_is_found_after_a_missing_value_in_an_earlier_tile():
    cells = np.zeros((90, 2000))
    cells[0, 0], cells[80, 1999] = np.nan, -np.inf
    with pytest.raises(DataError, match="-inf in column 1999 at 80"):
        edge_major(as_frame(cells))


@pytest.mark.parametrize("column", [DAYS, DAYS.tz_localize("UTC"), DAYS - DAYS[0], [1j, 2, 3]])
def test_dates_and_complex_columns_are_refused(column):
    with pytest.raises(DataError, match="cannot be modelled: when"):
        edge_major(pd.DataFrame({"when": column, "a->b": 1.0}))


def test_data_past_a_limit_are_refused_before_the_copy(monkeypatch):
    with pytest.raises(LimitError, match="1,000,001 periods"):
        edge_major(as_frame(np.broadcast_to(0.0, (1_000_001, 1))))
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "1")
    with pytest.raises(LimitError, match="80 GB"):
        edge_major(as_frame(np.broadcast_to(0.0, (100_000, 100_000))))


def test_a_named_series_is_one_column():
    assert as_frame(pd.Series([1.0], name=("a", "b"))).columns.tolist() == [("a", "b")]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("flows.csv", "read_flows"),
        (Path("flows.csv"), "read_flows"),
        (pd.Series({(2020, "a", "b"): 1.0}, name="value"), "read_flows"),
        (pd.Series([1.0]), "without a name"),
        (np.zeros(3), r"shape \(3,\)"),
        (pa.table({"a->b": [1.0]}), "to_pandas"),
        (None, "got NoneType"),
    ],
)
def test_what_is_not_a_frame_is_told_how_to_become_one(data, message):
    with pytest.raises(InputTypeError, match=message):
        as_frame(data)
