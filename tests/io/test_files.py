"""The same table, saved in every ordinary way, gives the same frame."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from python_calamine import CalamineSheet

from gnaredge import read_flows
from gnaredge.errors import InputTypeError, LimitError, ReadError, ReadWarning, SpecificationError

SAME = "agency_periods clean day_first excel_german month_first periods_across shuffled_and_padded"
SAME += " title_and_footer wide year_and_month"


def notes(frame):
    return "\n".join(frame.attrs.get("notes", []))


def workbook(sheets, hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def rows_of(frame):
    return [list(frame.columns), *frame.itertuples(index=False)]


@pytest.mark.parametrize("name", [f"{stem}.csv" for stem in SAME.split()] + ["unicode_text.txt"])
def test_messy_files_give_the_clean_frame(read, messy, clean, name):
    assert_frame_equal(read(messy / name), clean, check_exact=True)


@pytest.mark.parametrize("name", ["agency_workbook.xlsx", "missing_marks.csv"])
def test_marked_cells_are_missing_and_noted(read, messy, pivoted, name):
    frame = read(messy / name)
    assert_frame_equal(frame, pivoted("clean_with_gaps.csv"), check_exact=True)
    assert "Read 6 cells as missing" in notes(frame)


@pytest.mark.parametrize("name", ["clean.csv", "clean_with_gaps.csv", "wide.csv"])
def test_a_clean_file_has_no_note_but_the_direction(messy, name):
    (note,) = read_flows(str(messy / name)).attrs["notes"]
    assert note.startswith("Direction: ")


def test_the_warning_points_at_the_caller(messy):
    with pytest.warns(ReadWarning) as caught:
        read_flows(messy / "missing_marks.csv")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("repeated_row", r"Zürich->Zürich at 2022-06-01 .* row 7 .* row 410.*repeats='sum'"),
        ("typo", r"row 9, '12O4\.50'"),
        ("two_values", r"'imports' .* 'exports'.* value="),
    ],
)
def test_refusals_name_the_cause(messy, name, message):
    with pytest.raises(ReadError, match=message):
        read_flows(messy / f"refuse_{name}.csv")


def zipped(data, names=("flows.csv",)):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return file.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, zstd])
def test_compressed_files_are_read_whole_or_refused(read, messy, clean, pack):
    packed = pack((messy / "clean.csv").read_bytes())
    assert_frame_equal(read(packed), clean)
    with pytest.raises(ReadError, match="damaged or cut short"):
        read(packed[: len(packed) // 2])


TEXTS = {
    "tabs": lambda d: d.to_csv(index=False, sep="\t"),
    "bars": lambda d: d.to_csv(index=False, sep="|"),
    "spaces": lambda d: d.to_string(index=False),
    "declared separator": lambda d: "sep=~\n" + d.to_csv(index=False, sep="~"),
    "row numbers": lambda d: d.to_csv(),
    "row numbers of R": lambda d: d.set_axis(d.index + 1).to_csv(sep=" ", index_label=False),
    "an id column": lambda d: d.to_csv(index_label="id"),
    "all quoted": lambda d: d.to_csv(index=False, quoting=1),
    "padded quotes": lambda d: d.to_csv(index=False, quoting=1).replace('","', '", "'),
    "old mac": lambda d: d.to_csv(index=False, lineterminator="\r"),
    "doubled returns": lambda d: d.to_csv(index=False, lineterminator="\r\r\n"),
    "trailing commas": lambda d: d.to_csv(index=False).replace("\n", ",\n").replace(",\n", "\n", 1),
    "reversed columns": lambda d: d.iloc[:, ::-1].to_csv(index=False),
    "two exports": lambda d: d[:99].to_csv(index=False) + d[99:].to_csv(index=False),
    "total": lambda d: d.to_csv(index=False) + "Total,,,123\n(408 rows)\n",
    "metadata": lambda d: "Released,2024-01-05\nFrom,ONS\nUnit,GBP\n" + d.to_csv(index=False),
    "units": lambda d: d.to_csv(index=False).replace("\n", "\n(month),,,(GBP)\n", 1),
    "remarks": lambda d: d.assign(remark='a, "b"\nc').to_csv(index=False),
    "one edge column": lambda d: d.assign(edge=d.source + " -> " + d.target)[
        ["date", "edge", "value"]
    ].to_csv(index=False),
    "month names": lambda d: (
        d.assign(Year=d.date.dt.year, Month=d.date.dt.strftime("%b")).iloc[:, 1:].to_csv()
    ),
    "date and its parts": lambda d: d.assign(year=d.date.dt.year, month=d.date.dt.month).to_csv(),
    "excel days": lambda d: d.assign(date=(d.date - pd.Timestamp("1899-12-30")).dt.days).to_csv(),
    "decimal comma": lambda d: d.to_csv(index=False, decimal=","),
}


@pytest.mark.parametrize("write", TEXTS.values(), ids=list(TEXTS))
def test_ways_of_writing_a_long_table_agree(read, long, clean, write):
    assert_frame_equal(read(write(long)), clean, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_are_detected(read, long, clean, encoding):
    assert_frame_equal(read(long.to_csv().encode(encoding)), clean)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("東京都", "shift_jis"), ("Genève", "mac_roman")]
)
def test_other_code_pages_must_be_named(read, name, encoding):
    data = f"date,from,to,value\n2022-01,{name},B,1\n".encode(encoding)
    with pytest.raises(ReadError, match=r"row 2 .* encoding="):
        read(data)
    assert list(read(data, encoding=encoding).columns) == [(name, "B")]


def shapes(long, clean):
    arrows = clean.set_axis([f"{s}->{t}" for s, t in clean.columns], axis=1)
    return {
        "long": long,
        "indexed": long.set_index(["date", "source", "target"]),
        "panel": clean,
        "arrows": arrows,
        "across": clean.T,
    }


@pytest.mark.parametrize("shape", ["long", "indexed", "panel", "arrows", "across"])
@pytest.mark.parametrize("suffix", ["frame", "csv", "xlsx", "parquet"])
def test_what_pandas_writes_is_read_back(read, long, clean, tmp_path, shape, suffix):
    table, path = shapes(long, clean)[shape], tmp_path / f"flows.{suffix}"
    if suffix == "xlsx":
        table.to_excel(
            path, merge_cells=hasattr(CalamineSheet, "merged_cell_ranges") or shape == "panel"
        )
    elif suffix != "frame":
        getattr(table, f"to_{suffix}")(path)
    assert_frame_equal(read(table if suffix == "frame" else path), clean, check_exact=True)


def test_periods_may_come_before_the_nodes(read, clean):
    assert_frame_equal(read(clean.T.reset_index().iloc[:, ::-1].to_csv(index=False)), clean)


def test_totals_around_a_table_across_are_skipped(read, clean):
    table = clean.T.set_axis(clean.index.strftime("%b %Y"), axis=1).assign(Total=1.0)
    frame = read(table.to_csv() + "Total," + ",1" * 25)
    assert_frame_equal(frame, clean)
    assert "'Total'" in notes(frame)


def test_typed_columns_are_read(read, long, clean, tmp_path):
    typed = long.astype({"source": "category", "target": "string", "value": "Float64"})
    for table in (typed, typed.assign(date=long.date.dt.date), pa.Table.from_pandas(typed)):
        assert_frame_equal(read(table), clean)
    long.to_parquet(tmp_path / "parts", partition_cols=["date"])
    assert_frame_equal(read(tmp_path / "parts"), clean)
    long.to_feather(tmp_path / "flows.feather")
    assert_frame_equal(read(tmp_path / "flows.feather"), clean)
    assert_frame_equal(read(long.set_index(["date", "source", "target"]).value), clean)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.RangeIndex(1990, 1993),
        pd.date_range("2020-03-28", periods=3, tz="Europe/London"),
    ],
)
def test_a_typed_index_keeps_its_type(read, index):
    frame = pd.DataFrame(
        [[1.0, 2], [3, 4], [5, 6]], index, pd.MultiIndex.from_tuples([(1, 2), (10, 2)])
    )
    for found in (read(frame), read(frame.to_parquet())):
        assert list(found.index) == list(index)
        assert found[10, 2].tolist() == [2, 4, 6]


def test_the_input_frame_is_neither_changed_nor_shared(read, clean):
    before = clean.copy()
    found = read(clean, zero_values=clean.iloc[0, 0])
    assert found.iloc[0, 0] == 0
    assert_frame_equal(clean, before)
    assert not np.shares_memory(found.to_numpy(), clean.to_numpy())


def test_a_workbook_in_the_official_ons_layout_needs_only_the_value(read, pivoted):
    rng = np.random.default_rng(0)
    months = pd.date_range("2021-01", periods=36, freq="MS")
    keys = pd.MultiIndex.from_product([[1, 2, 10], [1, 2, 10], months])
    table = keys.to_frame(False, ["source", "target", "date"])
    table["value"] = np.where(
        rng.random(len(table)) < 0.1, np.nan, rng.integers(1e3, 1e10, len(table))
    )
    names = ["Payer (2-digit SIC)", "Payee (2-digit SIC)", "Date", "Value (£)"]
    sheets = {
        "Cover_sheet": [["Industry to industry payment flows"], ["Published", "1 May 2024"]],
        "Notes": [["Note number", "Note text"], [1, "[c] means suppressed"], [2, "Rounded"]],
    }
    for titles, (year, rows) in zip((5, 6, 8), table.groupby(table.date.dt.year), strict=True):
        body = [
            [s, t, f"{d:%B %Y}", "[c]" if np.isnan(v) else v, "[c]" if np.isnan(v) else 400]
            for s, t, d, v in rows.itertuples(index=False)
        ]
        hidden = [["[c]", 1, f"May {year}", 5000, 100], ["[c]", "[c]", f"May {year}", "[c]", "[c]"]]
        head = [[f"Title {line}, {year}"] for line in range(titles)]
        sheets[str(year)] = [*head, [*names, "Number of transactions"], *hidden, *body]
    data = workbook(sheets)
    with pytest.raises(ReadError, match=r"'Value \(£\)' .* 'Number of transactions'.* value="):
        read(data)
    frame = read(data, value="Value (£)")
    assert_frame_equal(frame, pivoted(table), check_exact=True)
    assert "Skipped 2 rows of sheet '2021' whose source or target is suppressed" in notes(frame)
    assert len(read(data, value=3, sheet=["2022", 4])) == 24


def test_the_year_may_be_in_the_name_of_the_sheet(read, long, clean):
    table = long.assign(month=long.date.dt.month_name())
    sheets = {f"Flows {y}": rows_of(t.iloc[:, 1:]) for y, t in table.groupby(long.date.dt.year)}
    assert_frame_equal(read(workbook(sheets)), clean)


def test_a_sheet_of_flows_is_never_passed_over_or_mixed_with_another_measure(read, long):
    early, late = (part for _, part in long.groupby(long.date.dt.year))
    data = workbook({"a": rows_of(early), "b": rows_of(late.rename(columns={"value": "tonnes"}))})
    with pytest.raises(ReadError, match="different headers"):
        read(data)
    with pytest.raises(ReadError, match="sheet 'b': value='value' is not a column"):
        read(data, value="value")
    with pytest.raises(ReadError, match="sheet 'b': No header"):
        read(workbook({"a": rows_of(early), "b": rows_of(late)[1:]}))
    with pytest.raises(ReadError, match="no sheet 'c'"):
        read(data, sheet="c")


def test_hidden_sheets_and_error_cells_are_noted(read):
    rows = [["date", "from", "to", "value"], [2020, "A", "B", 1.234], [2021, "A", "B", "#DIV/0!"]]
    rows.append([2022, "A", "B", "2,5"])
    frame = read(workbook({"new": rows, "old": rows}, hidden=["old"]))
    np.testing.assert_array_equal(frame["A", "B"], [1.234, np.nan, 2.5])
    assert "hidden sheet 'old'" in notes(frame)
    assert "row 3 of sheet 'new'" in notes(frame)


def test_a_stray_cell_in_the_far_corner_is_refused_before_allocating(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(file := io.BytesIO())
    with pytest.raises(LimitError, match="XFD1048576"):
        read(file.getvalue())


def test_what_is_not_a_table_is_refused(read, long, messy, tmp_path):
    for data, message in [
        (b"", "empty"),
        (b"date,from,to,value\n", "only one row"),
        (b"<!DOCTYPE html><html>", "HTML"),
        (b'[{"date": 1}]', "JSON"),
        (zipped(b"", ["a.csv", "b.csv"]), "In file 'a.csv': The table is empty"),
        (long.to_parquet()[:-20], "Parquet file cannot be read"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "workbook cannot be read"),
        (messy / "claen.csv", "Did you mean 'clean.csv'"),
        (messy / "clean.csv" / "x", "Cannot read"),
        (tmp_path, "holds no table"),
    ]:
        with pytest.raises(ReadError, match=message):
            read(data)
    with pytest.raises(InputTypeError, match="got list"):
        read([1, 2])


def test_a_url_is_refused_even_if_it_names_a_local_file(messy):
    with pytest.raises(ReadError, match="is a URL"):
        read_flows((messy / "clean.csv").as_uri())


@pytest.mark.parametrize(
    "options",
    [
        {"absent": "zeros"},
        {"decimal": ";"},
        {"freq": "fortnight"},
        {"encoding": "rot13"},
        {"sep": ";;"},
        {"header": -1},
        {"sheet": 0},
        {"time": 1.5},
        {"directed": "no"},
        {"progress": 1},
        {"na_values": "x", "zero_values": "x"},
    ],
)
def test_a_bad_option_is_refused_by_name(messy, options):
    with pytest.raises((SpecificationError, InputTypeError), match=next(iter(options))):
        read_flows(messy / "clean.csv", **options)


def test_progress_goes_to_standard_error_and_not_to_a_pipe_unasked(messy, capsys):
    read_flows(messy / "clean.csv")
    assert capsys.readouterr() == ("", "")
    read_flows(messy / "clean.csv", progress=True)
    out, err = capsys.readouterr()
    assert (out, "Reading" in err) == ("", True)
