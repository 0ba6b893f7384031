"""Parquet and Zarr read in blocks give the frame that reading them whole does."""

import base64
import pickle
import struct
import sys
import warnings

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from pandas.testing import assert_frame_equal
from pyarrow import parquet

from gnaredge import read_flows
from gnaredge.errors import (
    LimitError,
    MissingExtraError,
    ReadError,
    ReadWarning,
    UnsupportedError,
)
from gnaredge.io import _lazy_parquet as row_groups

PAIRS = [("b", "a"), ("a", "c"), ("a", "b"), ("c", "c"), ("10", "2")]
MONTHS = pd.date_range("2020-01", periods=12, freq="MS")

# Early releases of Zarr 3 warn of every array of text.
pytestmark = pytest.mark.filterwarnings("ignore:The .* is currently not part in the Zarr format 3")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(row_groups, "_BATCH_ROWS", 7)
    with dask.config.set({"array.chunk-size": 16 * 30}):
        yield


def long_table(times=MONTHS):
    rows = [(time, *pair) for time in times for pair in PAIRS]
    table = pd.DataFrame(rows, columns=["date", "source", "target"])
    return table.assign(value=np.random.default_rng(0).normal(size=len(rows)))


def written(table, tmp_path, rows=10):
    table.to_parquet(tmp_path / "flows.parquet", row_group_size=rows, index=False)
    return tmp_path / "flows.parquet"


def quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReadWarning)
        return read_flows(path, **options)


def assert_same_both_ways(path, **options):
    lazy = quietly(path, lazy=True, **options)
    assert lazy.values.numblocks[0] > 1
    assert_frame_equal(pickle.loads(pickle.dumps(lazy)).compute(), quietly(path, **options))
    return lazy


def _with_totals(table):
    extra = table.iloc[::5].assign(source="Total", target="")
    return pd.concat([table, extra]).sort_values("date", kind="stable")


TABLES = {
    "plain": lambda t: t,
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "by edge": lambda t: t.sort_values(["source", "target"]),
    "absent rows": lambda t: t.sample(frac=0.8, random_state=0).sort_index(),
    "a block without rows": lambda t: t[~t.date.isin(MONTHS[3:6])],
    "equal repeats": lambda t: pd.concat([t, t.iloc[[3, 40]]]),
    "text dates": lambda t: t.assign(date=t.date.dt.strftime("%d/%m/%Y")),
    "days": lambda t: t.assign(date=t.date.dt.date),
    "zoned": lambda t: t.assign(date=t.date.dt.tz_localize("Europe/London")),
    "periods": lambda t: t.assign(date=t.date.dt.to_period("M")),
    "year and month": lambda t: t.assign(year=t.date.dt.year, month=t.date.dt.month).iloc[:, 1:],
    "categories": lambda t: t.astype({"source": "category", "target": "category"}),
    "numbered nodes": lambda t: t.assign(source=t.index % 5 * 4, target=t.index % 5 + 9),
    "padded nodes": lambda t: t.assign(source=t.source.where(t.index < 30, t.source + " ")),
    "edge names": lambda t: t[["date", "value"]].assign(route=t.source + "->" + t.target),
    "whole numbers": lambda t: t.assign(value=(t.index * 3).astype("Int64").where(t.index != 8)),
    "totals": _with_totals,
}


@pytest.mark.parametrize("change", TABLES.values(), ids=TABLES)
def test_lazy_parquet_equals_the_file_read_whole(change, tmp_path):
    path = written(change(long_table()), tmp_path)
    assert_same_both_ways(path, dayfirst=True)


@pytest.mark.parametrize(
    "options",
    [
        {"repeats": "sum"},
        {"repeats": "sum", "absent": "zero", "directed": False},
        {"repeats": "sum", "na_values": 3, "zero_values": [4]},
    ],
)
def test_options_mean_the_same_in_blocks(options, tmp_path):
    table = long_table().sample(70, replace=True, random_state=1).assign(value=np.arange(70))
    lazy = assert_same_both_ways(written(table, tmp_path), **options)
    assert lazy.attrs.get("directed", True) == options.get("directed", True)


def test_a_partitioned_folder_is_read_one_block_of_files_at_a_time(tmp_path):
    table = long_table(range(2001, 2013)).rename(columns={"date": "year"})
    table.to_parquet(tmp_path / "flows", partition_cols=["year"])
    lazy = assert_same_both_ways(tmp_path / "flows")
    expected = lazy.compute()
    next((tmp_path / "flows" / "year=2001").iterdir()).unlink()
    assert_frame_equal(lazy[-4:].compute(), expected[-4:])
    with pytest.raises(ReadError, match="changed or gone"):
        lazy.compute()


def test_a_conflicting_repeat_names_the_same_rows_as_in_memory(tmp_path):
    table = long_table()
    path = written(pd.concat([table, table.iloc[[23]].assign(value=1.5)]), tmp_path)
    with pytest.raises(ReadError, match=r"row 23 .* row 60") as whole:
        read_flows(path)
    with pytest.warns(ReadWarning, match="1 repeat or more"):
        lazy = read_flows(path, lazy=True)
    with pytest.raises(ReadError) as in_blocks:
        lazy.compute()
    assert str(in_blocks.value) == str(whole.value)


@pytest.mark.parametrize(
    ("column", "cell"), [("value", np.inf), ("source", ""), ("date", pd.Timestamp("2090-01-01"))]
)
def test_a_bad_cell_is_placed_as_in_memory(column, cell, tmp_path):
    table = long_table()
    table.loc[38, column] = cell
    path = written(table, tmp_path)
    with pytest.raises(ReadError, match="row 38") as whole:
        read_flows(path)
    with pytest.raises(ReadError) as in_blocks:
        read_flows(path, lazy=True)
    assert str(in_blocks.value) == str(whole.value)


def test_notes_tell_of_absent_rows_skipped_rows_and_a_slow_order(tmp_path):
    table = _with_totals(long_table(range(30)).drop([7, 31])).sort_values("source", kind="stable")
    with pytest.warns(ReadWarning) as caught:
        read_flows(written(table, tmp_path, rows=25), lazy=True)
    text = str(caught[0].message)
    assert "at least 2 of the 150 cells" in text
    assert text.count("Skipped") == 1
    assert "Likewise in later rows" in text
    assert "Sort it by period" in text


def test_what_cannot_be_lazy_is_refused_with_the_reason(tmp_path):
    table = long_table()
    path = written(table, tmp_path)
    table.to_csv(tmp_path / "flows.csv")
    table.astype({"value": str}).to_parquet(tmp_path / "text.parquet")
    pd.DataFrame({"a->b": 1.0, "b->a": 2.0}, MONTHS).to_parquet(tmp_path / "wide.parquet")
    for data, options, reason in [
        (path, {"freq": "Q"}, "freq='Q"),
        (path, {"directed": False}, "absent='zero'"),
        (tmp_path / "flows.csv", {}, "Parquet or Zarr"),
        (table, {}, "Parquet or Zarr"),
        (tmp_path / "text.parquet", {}, "stored as numbers"),
        (tmp_path / "wide.parquet", {}, "column per edge"),
    ]:
        with pytest.raises(UnsupportedError, match=reason):
            read_flows(data, lazy=True, **options)
    with pytest.raises(ReadError, match="no file"):
        read_flows(tmp_path / "absent.parquet", lazy=True)
    parquet.write_table(pa.Table.from_pandas(table.assign(value=np.nan)), path)
    with pytest.raises(ReadError, match="no number"):
        read_flows(path, lazy=True)


def test_only_compute_loads_the_panel_and_only_within_the_budget(tmp_path, monkeypatch):
    path = written(long_table(), tmp_path)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "5e-7")
    with pytest.raises(LimitError, match="lazy=True"):
        read_flows(path)
    lazy = read_flows(path, lazy=True)
    assert "12 periods (2020-01-01 to 2020-12-01) by 5 edges" in repr(lazy)
    assert lazy[-3:].compute().shape == (3, 5)
    with pytest.raises(LimitError, match="fewer periods"):
        lazy.compute()
    for load in (np.asarray, pd.DataFrame, list, lambda panel: panel["2020":]):
        with pytest.raises(UnsupportedError, match="Dask"):
            load(lazy)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    store = stored(tmp_path, flows=np.ones((3, 2)))
    for name in ("dask.array", "zarr"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(MissingExtraError, match=r"dask.*pip install"):
        read_flows(written(long_table(), tmp_path), lazy=True)
    with pytest.raises(MissingExtraError, match=r"zarr.*pip install"):
        read_flows(store)


def stored(tmp_path, attrs=None, version=3, **arrays):
    group = zarr.open_group(tmp_path / "flows.zarr", mode="w", zarr_format=version)
    for name, cells in arrays.items():
        cells = np.asarray(cells)
        dtype = str if cells.dtype.kind == "U" else cells.dtype
        array = group.create_array(name, shape=cells.shape, dtype=dtype, chunks=(4,) * cells.ndim)
        array[...] = cells
        array.attrs.update((attrs or {}).get(name, {}))
    return tmp_path / "flows.zarr"


def zarr_members(rows=slice(None)):
    source, target = zip(*PAIRS, strict=True)
    return {
        "flows": long_table().value.to_numpy().reshape(12, 5)[rows],
        "time": MONTHS.strftime("%Y-%m-%d").to_numpy(str)[rows],
        "source": source,
        "target": target,
    }


@pytest.mark.parametrize("rows", [slice(None), [11, 0, 1, 2, 10, 3]], ids=["whole", "gaps"])
@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_zarr_equals_the_long_table(rows, absent, tmp_path):
    lazy = assert_same_both_ways(stored(tmp_path, **zarr_members(rows)), absent=absent)
    table = long_table()
    assert_frame_equal(lazy.compute(), quietly(table[table.date.isin(MONTHS[rows])], absent=absent))


@pytest.mark.parametrize("mask", [-99, base64.b64encode(struct.pack("<d", -99)).decode()])
def test_xarray_conventions_are_undone(mask, tmp_path):
    packed = np.arange(25).reshape(5, 5)
    packed[1, 2] = -99
    attrs = {
        "flows": {"_ARRAY_DIMENSIONS": ["edge", "time"], "_FillValue": mask, "scale_factor": 0.5},
        "time": {"units": "days since 2020-01-01 00:00:00", "calendar": "proleptic_gregorian"},
    }
    members = {"flows": packed, "time": 7 * np.arange(5), "source": range(5), "target": [9] * 5}
    frame = read_flows(stored(tmp_path, attrs, **members))
    np.testing.assert_array_equal(frame, np.where(packed < 0, np.nan, packed / 2).T)
    assert frame.index.equals(pd.date_range("2020-01-01", periods=5, freq="7D"))


def test_a_bare_array_has_numbered_periods_and_edges(tmp_path):
    members = zarr_members()
    lazy = assert_same_both_ways(stored(tmp_path, version=2, flows=members["flows"]) / "flows")
    assert_frame_equal(lazy.compute(), pd.DataFrame(members["flows"]).rename_axis("period"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"other": np.ones((12, 5))}, "'flows', 'other'.* value="),
        ({"flows": np.ones((12, 6))}, r"shape \(12, 6\), but 'time' has 12, 'source' has 5"),
        ({"flows": np.ones((12, 5, 2))}, "2-D array"),
        ({"target": np.ones((1, 1, 1))}, "one end"),
        ({"target": ["a", "b", "b", "c", "2"]}, "a->b is given again in position 2"),
        ({"target": ["a", "", "b", "c", "2"]}, "Position 1 of 'target' is empty"),
        ({"time": [*range(11), 4]}, "4 is given again in position 11"),
        ({"time": [*MONTHS.strftime("%Y-%m")[:11], "soon"]}, "'soon' is not a date"),
    ],
)
def test_a_faulty_store_is_refused(change, message, tmp_path):
    with pytest.raises(ReadError, match=message):
        read_flows(stored(tmp_path, **(zarr_members() | change)))


def test_zarr_refuses_options_it_would_ignore_and_sizes_past_the_budget(tmp_path, monkeypatch):
    store = stored(tmp_path, **zarr_members())
    for options in ({"sep": ";"}, {"header": False}, {"freq": "Q"}, {"repeats": "sum"}):
        with pytest.raises(UnsupportedError, match=next(iter(options))):
            read_flows(store, **options)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "5e-7")
    with pytest.raises(LimitError, match="lazy=True"):
        read_flows(store)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_the_unit_of_the_dates_does_not_change_the_panel(unit, zone, tmp_path):
    times = MONTHS.tz_localize(zone)
    table = long_table(times).assign(date=lambda t: t.date.dt.as_unit(unit))
    path, expected = written(table, tmp_path), read_flows(long_table(times))
    assert expected.index.tolist() == times.tolist()
    wide = expected.set_axis(expected.index.as_unit(unit))
    for frame in (*map(read_flows, [table, wide, path]), read_flows(path, lazy=True).compute()):
        assert_frame_equal(frame, expected)
    assert_frame_equal(read_flows(table, freq="Q"), read_flows(long_table(times), freq="Q"))


@pytest.mark.parametrize("unit", ["D", "s", "ms", "us", "ns"])
def test_zarr_dates_may_be_in_any_unit(unit, tmp_path):
    members = zarr_members() | {"time": MONTHS.to_numpy().astype(f"datetime64[{unit}]")}
    lazy = assert_same_both_ways(stored(tmp_path, version=2, **members))
    assert_frame_equal(lazy.compute(), read_flows(long_table()))


def test_nanoseconds_are_not_rounded_away():
    times = pd.date_range("2020-01-01 00:00:00.000000001", periods=4, freq="s", unit="ns")
    assert read_flows(long_table(times)).index.tolist() == times.tolist()
