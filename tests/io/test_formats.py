"""The reader agrees with Arrow, Zarr and workbooks, and refuses what is too large in time."""

import gzip
import io
import pickle
import shutil
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gnaredge import read_flows
from gnaredge._tools.limits import _cgroup_limits
from gnaredge.errors import LimitError, ReadError


@pytest.mark.parametrize("lazy", [False, True])
def test_partition_values_stay_text_and_can_be_chosen(long, clean, tmp_path, lazy):
    if lazy:
        pytest.importorskip("dask.array")
    codes = ["01", "1"]
    table = long[long.source.isin(codes) & long.target.isin(codes)]
    table = pd.concat([table.assign(unit="EUR"), table.assign(unit="T", value=1.0)])
    table.to_parquet(tmp_path, partition_cols=["unit", "source"])
    (tmp_path / "notes.txt").write_text("Ignored")
    found = read_flows(tmp_path, where={"unit": "EUR"}, lazy=lazy)
    expected = read_flows(table[table.unit == "EUR"].drop(columns="unit"))
    assert_frame_equal(found.compute() if lazy else found, expected)


@pytest.mark.parametrize("kind", ["float32", "int64"])
def test_a_folder_takes_the_type_that_holds_every_value(long, tmp_path, kind):
    table, early = long.assign(value=123456789.25), long.date < "2023"
    table[early].astype({"value": kind, "source": "category"}).to_parquet(tmp_path / "a.parquet")
    table[~early].to_parquet(tmp_path / "b.parquet")
    assert read_flows(tmp_path).iloc[-1, 0] == 123456789.25


def test_a_folder_keeps_the_edges_of_later_files(clean, tmp_path):
    wide = clean.set_axis([f"{s}->{t}" for s, t in clean.columns], axis=1)
    wide.iloc[:12, :4].to_parquet(tmp_path / "a.parquet")
    wide.iloc[12:].to_parquet(tmp_path / "b.parquet")
    clean.iloc[:12, 4:] = np.nan
    assert_frame_equal(read_flows(tmp_path), clean)


@pytest.mark.parametrize(
    "change", [lambda t: t.rename(columns={"value": "x"}), lambda t: t.astype({"date": str})]
)
def test_the_odd_file_of_a_folder_is_named(long, tmp_path, change):
    long[:100].to_parquet(tmp_path / "a.parquet")
    change(long[100:]).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ReadError, match=r"file 'b\.parquet'"):
        read_flows(tmp_path, value="value")


def test_stored_row_numbers_are_no_column(read, long, clean):
    assert_frame_equal(read(long.sample(frac=1, random_state=0).to_parquet()), clean)


def test_na_values_are_compared_in_the_stored_type(read, long):
    long.loc[3, "value"] = -999.9
    single = long.astype({"value": "float32"})
    for data in (single, single.to_parquet()):
        assert read(data, na_values=-999.9).isna().sum().sum() == 1
    long.loc[3, "value"] = 1e8
    assert read(long.to_parquet(), na_values=99_999_999).notna().all().all()


@pytest.mark.parametrize("kind", ["feather", "parquet", "stata", "excel"])
def test_every_format_is_read_from_an_open_file(read, long, clean, kind):
    getattr(long.set_index("date") if kind == "stata" else long, f"to_{kind}")(file := io.BytesIO())
    assert_frame_equal(read(file.getvalue()), clean)


@pytest.mark.parametrize(
    ("contents", "name"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), "R data"),
        (b"$FL2@(#) SPSS\0\xff", "SPSS"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (pickle.dumps([1.5]), "pickle"),
        (bytes(range(256)) * 4, "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_binary_format_is_named(read, contents, name):
    with pytest.raises(ReadError, match=name) as caught:
        read(contents)
    assert "encoding" not in str(caught.value)


def test_a_zarr_store_that_has_gone_is_an_error(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.save_array(str(tmp_path / "z"), np.float32([[1, -999.9]] * 5))
    panel = read_flows(tmp_path / "z", lazy=True, na_values=-999.9)
    assert panel.compute().count().tolist() == [5, 0]
    shutil.rmtree(tmp_path / "z")
    with pytest.raises(ReadError, match="has gone"):
        panel.compute()


def test_a_formatted_empty_cell_is_no_obstacle(read, long, clean):
    book = openpyxl.Workbook()
    for row in [list(long), *long.itertuples(index=False)]:
        book.active.append(list(row))
    book.active["XFD1048576"].number_format = "0.00"
    book.save(file := io.BytesIO())
    assert_frame_equal(read(file.getvalue()), clean)


def test_a_stray_cell_is_found_without_the_dimension_tag(read, monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.05")
    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
    for row in [["date"], *[[]] * 2000, [None] * 1000 + ["note"]]:
        sheet.append(row)
    book.save(file := io.BytesIO())
    with pytest.raises(LimitError, match="ALM2002"):
        read(file.getvalue())


def many_files(folder):
    for number in range(40):
        with (folder / f"{number}.csv").open("wb") as file:
            file.truncate(1 << 20)
    return folder, {}


def packed(folder):
    with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number in range(40):
            archive.writestr(f"{number}.csv", bytes(1 << 20))
    return folder / "all.zip", {}


def large_matrices(folder):
    nodes = [f"n{number}" for number in range(150)]
    for year in range(2000, 2030):
        lines = [",".join(["", *nodes]), *(node + ",1" * len(nodes) for node in nodes)]
        (folder / f"{year}.csv").write_text("\n".join(lines))
    return folder, {}


def minutes(folder):
    days = pd.date_range("2020", periods=300)
    table = pd.DataFrame({"date": days, "source": range(300), "target": 0, "value": 1.0})
    return table, {"freq": "min"}


@pytest.mark.parametrize("write", [many_files, packed, large_matrices, minutes])
def test_what_would_pass_the_budget_is_refused_within_it(write, tmp_path, monkeypatch):
    data, options = write(tmp_path)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.02")
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="memory budget"):
            read_flows(data, **options)
        assert tracemalloc.get_traced_memory()[1] < 2 * 0.02e9
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/a/job/step", "a/job/memory.max"), ("4:memory:/a/job", "memory/a/memory.limit_in_bytes")],
)
def test_the_budget_sees_a_nested_control_group(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{line}\n")
    assert set(_cgroup_limits(tmp_path, tmp_path / "membership")) == {1000}
