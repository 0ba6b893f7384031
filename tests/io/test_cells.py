"""Dates, numbers, nodes and rows: each is read correctly, or refused by its place."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gnaredge.errors import LimitError, ReadError

HEADER = "date,from,to,value\n"
nan = np.nan


def notes(frame):
    return "\n".join(frame.attrs.get("notes", []))


def with_values(cells, sep=";"):
    rows = [f'{2000 + i}{sep}A{sep}B{sep}"{cell}"' for i, cell in enumerate(cells)]
    return "\n".join([HEADER.strip().replace(",", sep), *rows])


def with_dates(cells):
    return HEADER + "".join(f'"{cell}",A,B,{i}\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234", "7"], [1234.5, 1234, 7]),
        (["1.234,5", "1.234", "7"], [1234.5, 1234, 7]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234", "0.123"], [1.234, 0.123]),
        (["1,234", "1234,567"], [1.234, 1234.567]),
        (["1 234,5", "1\u00a0234", "1\u202f234 €"], [1234.5, 1234, 1234]),
        (["1'234.5", "CHF 1’000"], [1234.5, 1000]),
        (["12,34,567", "1,000"], [1234567, 1000]),
        (["$1,234", "-$5", "$-6", "($7)", " $-   "], [1234, -5, -6, -7, 0]),
        (["(1.5)", "2.5-", "−3.5", "+4", ".5", "6."], [-1.5, -2.5, -3.5, 4, 0.5, 6]),
        (["1,5E+03", "2e-1"], [1500, 0.2]),
        (["1.5 [p]", "2*", "3 e", "4(r)"], [1.5, 2, 3, 4]),
        (["1", "", "..", ":", "-", "NULL", "NaN", "[x]", "n.a.", "\\N"], [1] + [nan] * 9),
    ],
)
def test_numbers_are_read_as_written(read, cells, expected):
    assert_array_equal(read(with_values(cells))["A", "B"], expected)


@pytest.mark.parametrize(
    "cell",
    ["12O4", "1.2.3", "1,23,4", "12%", "<5", "1 2", "5k", "0x10", "inf", "1e999", "2,5", "1-2"],
)
def test_a_cell_that_is_no_number_is_refused_by_row(read, cell):
    with pytest.raises(ReadError, match="row 4"):
        read(with_values(["1.5", "2.25", cell]))


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_three_digits_after_a_mark_ask_for_decimal(read, cell, point, comma):
    with pytest.raises(ReadError, match=r"row 3, .* decimal="):
        read(with_values(["12", cell]))
    assert read(with_values([cell]), decimal=".").iloc[0, 0] == point
    assert read(with_values([cell]), decimal=",").iloc[0, 0] == comma
    assert read(with_values([cell], sep=",")).iloc[0, 0] == point


def test_mixed_currencies_are_refused(read):
    with pytest.raises(ReadError, match=r"'£1' in row 2 and '€2' in row 3"):
        read(with_values(["£1", "€2"]))


def test_named_cells_are_missing_or_zero(read):
    text = with_values(["1.5", "-999.0", "closed", "-", "lost"])
    frame = read(text, na_values=[-999, "lost"], zero_values=["closed", "-"])
    assert_array_equal(frame["A", "B"], [1.5, nan, 0, 0, nan])
    assert "Read 2 cells as missing" in notes(frame)


MONTHS = "%Y-%m|%Y%m|%Y%m%d|%YM%m|%Y.%m|%m/%Y|%b-%y|%B %Y|%Y %b|%d%b%Y|%d %B %Y|%b %d, %Y|%d.%m.%y"
MONTHS += "|%m/%d/%Y %I:%M %p|%Y/%m/%d|%Y-%m-%dT%H:%M:%S|%A, %B %d, %Y|%b %Y [p]|%Y年%m月"


@pytest.mark.parametrize("form", MONTHS.split("|"))
def test_spellings_of_months_give_month_starts(read, form):
    months = pd.date_range("2021-01", periods=24, freq="MS", name="period")
    index = read(with_dates(months.strftime(form))).index
    pd.testing.assert_index_equal(index, months)
    assert index.freq == "MS"


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2021 Q4", "2022-Q1", "Q2 2022", "3Q22"], pd.date_range("2021-10", periods=4, freq="QS")),
        (["2020-W53", "2021-W01"], pd.date_range("2020-12-28", periods=2, freq="7D")),
        (["2021H2", "2022H1"], pd.date_range("2021-07", periods=2, freq="6MS")),
        (["Februar 2022", "März 2022"], pd.date_range("2022-02", periods=2, freq="MS")),
        (["20214", "20221"], pd.date_range("2021-10", periods=2, freq="QS")),
        (["202151", "202152", "202201"], pd.date_range("2021-12-20", periods=3, freq="7D")),
        (["1990", "1995.0", "2000"], [1990, 1995, 2000]),
        (["2009-10", "2010-11", "2011-12"], [2009, 2010, 2011]),
        (["1640995200", "1641081600"], pd.date_range("2022", periods=2)),
        (
            ["2022-03-27T00:00+00:00", "2022-03-27T02:00+01:00"],
            pd.date_range("2022-03-27", periods=2, freq="h", tz="UTC"),
        ),
    ],
)
def test_other_periods_are_read(read, cells, expected):
    assert list(read(with_dates(cells)).index) == list(expected)


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("year,quarter,from,to,value\n2022,1,A,B,1\n2022,2,A,B,2", "2022-04-01"),
        ("week,year,from,to,value\n1,2022,A,B,1\n2,2022,A,B,2", "2022-01-10"),
        ("year,month,day,from,to,value\n2022,1,2,A,B,1\n2022,1,3,A,B,2", "2022-01-03"),
        ("year,period,from,to,value\n2022,M01,A,B,1\n2022,M02,A,B,2", "2022-02-01"),
        (
            "date,time,from,to,value\n2022-01-01,09:00,A,B,1\n2022-01-01,10:00,A,B,2",
            "2022-01-01 10:00",
        ),
    ],
)
def test_a_date_in_several_columns_is_joined(read, text, second):
    assert read(text).index[1] == pd.Timestamp(second)


def test_one_year_of_month_starts_asks_for_dayfirst(read):
    text = with_dates([f"01/{month:02d}/2022" for month in range(1, 13)])
    with pytest.raises(ReadError, match=r"'01/02/2022' could be .* dayfirst="):
        read(text)
    assert read(text, dayfirst=True).index[-1] == pd.Timestamp("2022-12-01")
    assert read(text, dayfirst=False).index[-1] == pd.Timestamp("2022-01-12")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2022-02-30", "row 5, '2022-02-30'"),
        ("Janury 2022", "row 5, 'Janury 2022'"),
        ("2022", "row 5, '2022'"),
        ("", "row 5, the period is empty"),
        ("2022 Q2", "row 5, '2022 Q2' is a quarter"),
        ("2022-04-02", "not evenly spaced.* row 5"),
        ("9022-04-01", "9022-04-01 lies far.* row 5"),
        ("0022-04-01", "0022-04-01 lies far.* row 5"),
    ],
)
def test_a_mistyped_date_is_refused_by_row(read, cell, message):
    cells = [f"2022-{month:02d}-01" for month in range(1, 13)]
    cells[3] = cell
    with pytest.raises(ReadError, match=message):
        read(with_dates(cells))


@pytest.mark.parametrize(
    ("names", "nodes"),
    [
        (["10", "2", "1"], [1, 2, 10]),
        (["01", "1", "NA"], ["01", "1", "NA"]),
        (["=1+1", "<script>", "null"], ["<script>", "=1+1", "null"]),
        (["Zu\u0308rich", "\u00a0Bern\u200b"], ["Bern", "Zürich"]),
    ],
)
def test_nodes_are_sorted_and_are_integers_only_if_nothing_is_lost(read, names, nodes):
    frame = read(HEADER + "".join(f"2022,{name},{name},1\n" for name in names))
    assert list(frame.columns) == [(node, node) for node in nodes]


GOOD = HEADER + "2020,A,B,1\n\n2021,A,B,2\nSee note\n2022,A,B,3\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2023,A,B,1,234.5", "more cells in row 7"),
        ("2023,A,4", "fewer cells in row 7"),
        ("2023,,B,4", "row 7 .* source is empty"),
        ("2023,A,B,four", "row 7, 'four'"),
        ('2023,"A,B,4\n2024,A,B,5\n2025,A,B,6', "quotation mark in row 7"),
        ('2023,"A,B,4\n2024,A,B,5\n2025,A",B,6', "quotation mark in row 7"),
        ("date,to,from,value\n2023,B,A,4", "second header in row 7"),
        ("2022,A,B,", "given twice: 3 in row 6 and missing in row 7"),
    ],
)
def test_a_damaged_row_is_refused_by_its_number(read, line, message):
    with pytest.raises(ReadError, match=message):
        read(GOOD + line)


def test_harmless_rows_are_skipped_with_a_note(read):
    frame = read(GOOD + "2023,A,B\n2022,A,B,3.0\n2022,,B,9\n", na_values=[""])
    assert_array_equal(frame["A", "B"], [1, 2, 3, nan])
    for note in ("'See note'", "1 short row", "1 duplicate", "'2022, B, 9'"):
        assert note in notes(frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,A->B,B->C,C-A\n2020,1,2,3", "'C-A' holds numbers"),
        ("date,A->B,B->C\n2020,1,2\n2021,1\n2022,1,2", "fewer cells in row 3"),
        ("date,A->B,B->C\n2020,1,2\n2021,1,x2", "row 3, column 'B->C', 'x2'"),
        ("date,A->B,A->B\n2020,1,2", "A->B at 2020 is given twice"),
        ("from,to,2020,2021,2O22,2023\nA,B,1,2,3,4", "'2O22' holds numbers"),
        ("from,to,2020,2021\nA,B,1,2\nfrom,to,2022,2023\nA,C,1,2", "second header in row 3"),
        ("date,from_id,from_name,to_id,to_name,value\n2020,1,A,2,B,3", "'from_id' .* 'from_name'"),
        ("paid,due,from,to,value\n2020-01,2020-02,A,B,3", "'paid' .* 'due'.* time="),
        ("2020,A,B,1\n2021,A,B,2", "No header"),
        ("date,from,to,value\n2020,A,B,1,5\n2021,A,B,2,5", "more cells in row 2"),
        (with_dates(["22-01-01", "22-01-13", "22-01-25"]), "first or last"),
        ("date,A_B,B_A\n2020,1,2", "arrow='_'"),
        ("date,from,to,id\n2020,A,B,1", "No column was found for the values"),
    ],
)
def test_an_unclear_layout_is_refused(read, text, message):
    with pytest.raises(ReadError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "2020,B,A,1\n2021,B,A,2",
            {"header": False, "time": 0, "source": 2, "target": 1, "value": 3},
        ),
        ("date,from,to,value\n2020,B,A,1\n2021,B,A,2", {"source": "TO", "target": "from"}),
        ("1,2,3\nw;x;y;z\n2020;A;B;1\n2021;A;B;2", {"header": 1, "time": "w", "sep": ";"}),
        ("year,A_B\n2020,1\n2021,2", {"arrow": "_"}),
        ("year,route,pax\n2020,A-B,1\n2021,A-B,2", {"arrow": "-"}),
        ("year,bank,firm,loans\n2020,A,B,1\n2021,A,B,2", {}),
        ("year,from,to,Value - GBP\n2020,A,B,1\n2021,A,B,2", {}),
        ("year,Payer - SIC,Payee - SIC,Value - GBP\n2020,A,B,1\n2021,A,B,2", {}),
        ("Trade, from UK to EU\nyear,A->B\n2020,1\n2021,2", {}),
        ("Payments, payer to payee\nyear,bank,firm,loans\n2020,A,B,1\n2021,A,B,2", {}),
        ("year,A to B\n2020,1\n2021,2", {}),
        ("t,i,j,v\n2020,A,B,1\n2021,A,B,2", {}),
        ("bank,firm,Y2020,Y2021\nA,B,1,2", {}),
        (
            "year,from_id,from_name,to_id,to_name,n\n2020,1,A,2,B,1\n2021,1,A,2,B,2",
            {"source": 2, "value": "n"},
        ),
    ],
)
def test_options_and_names_settle_the_layout(read, text, options):
    assert read(text, **options).to_dict() == {("A", "B"): {2020: 1, 2021: 2}}


def test_absent_rows_are_missing_or_zero_but_a_marked_cell_stays_missing(read):
    text = HEADER + "2019,A,B,1\n2020,A,B,[c]\n2022,A,B,3\n2019,B,A,4\n"
    frame = read(text)
    assert_array_equal(frame.T, [[1, nan, nan, 3], [4, nan, nan, nan]])
    assert "skips 1 period, read as missing: 2021" in notes(frame)
    assert_array_equal(read(text, absent="zero").T, [[1, nan, 0, 3], [4, 0, 0, 0]])


def test_a_sum_counts_every_row_and_is_missing_if_a_part_is(read):
    text = HEADER + "2020,A,B,1\n2020,A,B,1\n2020,A,B,5\n2021,A,B,2\n2021,A,B,..\n"
    assert_array_equal(read(text, repeats="sum")["A", "B"], [7, nan])


def test_directions_are_added(read):
    text = HEADER + "2020,A,B,1\n2020,B,A,2\n2021,B,A,4\n2020,C,A,8\n2021,A,C,16\n2020,C,C,32\n"
    frame = read(text, directed=False)
    assert list(frame.columns) == [("A", "B"), ("A", "C"), ("C", "C")]
    assert_array_equal(frame, [[3, 8, 32], [nan, 16, nan]])
    assert frame.attrs["directed"] is False
    assert_array_equal(read(text, directed=False, absent="zero"), [[3, 8, 32], [4, 16, 0]])
    assert "twice" in notes(read(HEADER + "2020,A,B,1\n2020,B,A,1", directed=False))


@pytest.mark.parametrize("freq", ["D", "W", "W-FRI", "M", "Q", "Y-MAR"])
def test_records_add_up_as_in_pandas(read, freq):
    rng = np.random.default_rng(0)
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 6e7, 2000), "s")
    ends = {"source": rng.integers(0, 3, 2000), "target": rng.integers(0, 3, 2000)}
    table = pd.DataFrame({"date": when, **ends, "value": rng.integers(1, 99, 2000)})
    sums = table.groupby([when.to_period(freq).start_time, "source", "target"]).value.sum()
    expected = sums.unstack([1, 2], fill_value=0).sort_index(axis=1)
    frame = read(table.to_csv(index=False), freq=freq, repeats="sum", absent="zero")
    assert frame.index.freq is not None
    assert_allclose(frame.loc[expected.index], expected, rtol=1e-12)
    assert frame.sum().sum() == pytest.approx(table.value.sum(), rel=1e-12)
    with pytest.raises(ReadError, match="freq='M'"):
        read(table)


def test_a_quarter_that_lacks_a_month_is_missing(read):
    text = with_dates([f"2022-{month:02d}" for month in (1, 2, 3, 4, 6, 7, 8, 9, 10)])
    assert_array_equal(read(text, freq="Q")["A", "B"], [3, nan, 18, nan])
    assert_array_equal(read(text, freq="QS", absent="zero")["A", "B"], [3, 7, 18, nan])
    with pytest.raises(ReadError, match="do not add up"):
        read(text, freq="D")


def test_a_partly_covered_period_is_noted_and_a_far_record_is_refused(read):
    days = list(pd.date_range("2022-01-01", "2022-03-10").strftime("%F"))
    assert notes(read(with_dates(days), freq="M")).startswith("The records end at 2022-03-10")
    with pytest.raises(ReadError, match=r"2202-01 lies far.* row 71"):
        read(with_dates([*days, "2202-01-05"]), freq="M")


def test_a_panel_over_the_budget_is_refused(read, monkeypatch):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    with pytest.raises(LimitError, match=r"500 periods .* by 500 edges"):
        read(HEADER + "".join(f"{i},{i},{i},1\n" for i in range(500)))


def test_a_file_of_many_blocks_is_judged_by_all_its_rows(read):
    period, edge = np.divmod(np.arange(300_000), 3000)
    table = pd.DataFrame({"period": period, "from": edge // 50, "to": edge % 50, "value": edge})
    text = table.to_csv(index=False, sep=";")
    frame = read(text + "Source: made up\n0;99;0;1.234\n1;99;0;0,5\n2;99;0;[c]\n")
    assert_array_equal(frame.iloc[:, :-1], np.tile(np.arange(3000), (100, 1)))
    assert_array_equal(frame[99, 0][:3], [1234, 0.5, nan])
    with pytest.raises(ReadError, match="row 300002, 'l2'"):
        read(text + "0;99;0;l2\n")


def test_a_first_row_without_numbers_is_not_taken_for_part_of_the_header(read):
    assert "'Janury, A, B'" in notes(read(HEADER + "Janury,A,B,\n2020-02,A,B,1\n2020-03,A,B,2"))


def test_two_digit_years_are_noted(read):
    assert "read 'Jan 01' as 2001-01-01" in notes(read(with_dates(["Jan 01", "Jan 02"])))


def test_many_times_of_day_are_read_with_their_dates(read):
    times = pd.date_range("2022-01-01", periods=2500, freq="10min")
    cells = list(times.strftime("%d/%m/%Y %H:%M"))
    assert list(read(with_dates(cells)).index) == list(times)
    with pytest.raises(ReadError, match="row 2502, '01/19/2022'"):
        read(with_dates([*cells, "01/19/2022 10:00"]))
