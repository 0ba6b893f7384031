"""Periods in the names of columns (flow2019), and in those of files and sheets (wave1)."""

import numpy as np
import pandas as pd
import pytest

from gnaredge._tools.advice import advised
from gnaredge.errors import ReadError

PAIRS = [("A", "B"), ("A", "C"), ("B", "A")]
YEARS = [2019, 2020, 2021]
MONTHS = list(pd.date_range("2019-09", periods=3, freq="MS"))
QUARTERS = list(pd.date_range("2019-07", periods=3, freq="QS"))


def wide(names, nodes=("origin", "dest")):
    """A table whose column j holds j + 0.5, j + 10.5 and j + 20.5."""
    values = np.arange(len(names)) + np.array([[0.5], [10.5], [20.5]])
    return pd.concat(
        [pd.DataFrame(PAIRS, columns=nodes), pd.DataFrame(values, None, names)], axis=1
    )


def assert_holds(flows, table, names, periods):
    assert (list(flows.index), list(flows.columns)) == (list(periods), PAIRS)
    np.testing.assert_allclose(flows, table[names].T)


def yearly(pattern):
    return [pattern.format(year) for year in YEARS]


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        *((yearly(p), YEARS) for p in ("flow{}", "flow_{}", "y{}", "X{}", "V{}", "{}_flow")),
        *((yearly(p), YEARS) for p in ("{0} [YR{0}]", "X{0}..YR{0}.", "x{0}_yr{0}", "Flow - {}")),
        *((yearly(p), YEARS) for p in ("Value ({})", "flow_{}_usd", "co2 {}", "pm10_{}")),
        (yearly("flow{}_out"), YEARS),
        (["flow2009_10", "flow2010_11", "flow2011_12", "flow2012_13"], range(2009, 2013)),
        (["flow2019m9", "flow2019m10", "flow2019m11"], MONTHS),
        (["flow_2019_09", "flow_2019_10", "flow_2019_11"], MONTHS),
        (["flow201909", "flow201910", "flow201911"], MONTHS),
        (["flowSep2019", "flowOct2019", "flowNov2019"], MONTHS),
        (["Flow 09/2019", "Flow 10/2019", "Flow 11/2019"], MONTHS),
        (["v_2019_09_01", "v_2019_10_01", "v_2019_11_01"], MONTHS),
        (["flow2019q3", "flow2019q4", "flow2020q1"], QUARTERS),
        (["flow20193", "flow20194", "flow20201"], QUARTERS),
        (["2019Q3 [YR2019Q3]", "2019Q4 [YR2019Q4]", "2020Q1 [YR2020Q1]"], QUARTERS),
        (["flow9", "flow10", "flow11"], [9, 10, 11]),
        ([f"X{step}" for step in range(1, 2101)], range(1, 2101)),
    ],
    ids=lambda value: str(value[0]),
)
def test_period_columns_may_carry_a_stem(read, names, periods):
    table = wide(names)
    assert_holds(read(table.to_csv(index=False)), table, names, periods)


def test_stems_are_read_from_stata_with_unnamed_nodes_in_any_order(read, tmp_path):
    names = ["flow2019m10", "flow2019m11", "flow2019m9"]
    table = wide(names, ("one", "other"))
    table.to_stata(tmp_path / "wide.dta", write_index=False)
    assert_holds(read(tmp_path / "wide.dta"), table, [names[2], *names[:2]], MONTHS)


@pytest.mark.parametrize(
    "patterns",
    [
        ("exports{}", "imports{}"),
        ("X{}", "M{}"),
        ("X{}", "Y{}"),
        ("in{}", "out{}"),
        ("{}", "gdp{}"),
        ("mode1_{}", "mode2_{}"),
        ("flow_{}", "origin_gdp_{}", "flow_{}_tonnes"),
    ],
    ids=str,
)
def test_each_of_several_stems_is_advised_and_reads_its_own_columns(read, patterns):
    table = wide([pattern.format(year) for year in YEARS for pattern in patterns])
    with pytest.raises(ReadError, match="several variables") as caught:
        read(table.to_csv(index=False))
    for pattern, cure in zip(patterns, advised(caught.value), strict=True):
        flows = read(table.to_csv(index=False), **dict([cure]))
        assert_holds(flows, table, yearly(pattern), YEARS)
        assert "Skipped other columns" in flows.attrs["notes"][0]


@pytest.mark.parametrize("other", ["dist", "flw2022", "value", "fta_year"])
@pytest.mark.parametrize("first", [True, False])
def test_other_numbers_are_skipped_only_when_the_stem_is_named(read, other, first):
    names = yearly("trade{}")
    table = wide([other, *names] if first else [*names, other])
    with pytest.raises(ReadError) as caught:
        read(table)
    assert advised(caught.value)[-1] == ("value", "trade")
    flows = read(table, value="trade")
    assert_holds(flows, table, names, YEARS)
    assert flows.attrs["notes"] == [f"Skipped other columns: {other!r}."]


@pytest.mark.parametrize("value", ["flow_2019", "flows"])
def test_a_value_that_is_no_stem_is_told_the_stem(read, value):
    table = wide(yearly("flow_{}"))
    with pytest.raises(ReadError, match="give their stem, as in value='flow'"):
        read(table, value=value)
    assert_holds(read(table, value="Flow_"), table, yearly("flow_{}"), YEARS)


def test_dated_covariates_leave_a_long_table_long(read, long, clean):
    table = long.assign(pop2000=1.5, pop2010=2.5)
    np.testing.assert_allclose(read(table), clean)
    np.testing.assert_allclose(read(table, value="value"), clean)


def test_a_reporters_imports_are_noted(read):
    flows = read(wide(yearly("imports{}"), ("reporter", "partner")))
    assert "give source='partner' and target='reporter'" in flows.attrs["notes"][0]


def test_files_of_different_stems_are_not_joined(read):
    with pytest.raises(ReadError, match="different headers"):
        read([wide(["exports2018", "exports2019"]), wide(["imports2020", "imports2021"])])


def test_stems_beside_an_edge_list(read):
    names = yearly("exports{}")
    table = wide(names + yearly("imports{}")).iloc[:, 2:]
    assert_holds(read(table[names], edge_list=PAIRS), table, names, YEARS)
    with pytest.raises(ReadError, match="'imports2019' is not named like 'exports2019'"):
        read(table, edge_list=PAIRS)


def matrix(k):
    return pd.DataFrame([[0, k, 2], [3, 0, 4], [5, 6, 0]], list("ABC"), list("ABC"))


def write(folder, names):
    for k, name in enumerate(names, 1):
        matrix(k).to_csv(folder / f"{name}.csv")
    return folder


@pytest.mark.parametrize("pattern", ["wave{}", "{}", "t{:02}", "s50_net_{}", "survey2019_wave{}"])
def test_numbered_matrices_are_periods_in_the_order_of_their_numbers(read, tmp_path, pattern):
    flows = read(write(tmp_path, map(pattern.format, range(1, 12))))
    assert flows["A", "B"].to_dict() == pytest.approx({k: k for k in range(1, 12)})
    assert any("numbers in the names" in note for note in flows.attrs["notes"])


def test_numbered_sheets_frames_and_long_files_are_periods(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "waves.xlsx") as book:
        for k in (2, 1):
            matrix(k).to_excel(book, sheet_name=f"Wave {k}")
            (tmp_path / f"wave{k}.csv").write_text(f"from,to,value\nA,B,{k}\nB,A,5")
    for data in (tmp_path / "waves.xlsx", tmp_path / "wave*.csv"):
        assert read(data)["A", "B"].to_dict() == pytest.approx({1: 1, 2: 2})
    assert read([matrix(1), matrix(2)])["A", "B"].to_dict() == pytest.approx({0: 1, 1: 2})


def test_a_date_above_a_matrix_outranks_the_number_of_its_file(read, tmp_path):
    for k in (1, 2):
        (tmp_path / f"wave{k}.csv").write_text(f"Moves in {2021 - k}\n{matrix(k).to_csv()}")
    assert read(tmp_path)["A", "B"].to_dict() == pytest.approx({2019: 2, 2020: 1})


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["before", "after"], "Put a date or a number in the name of each file"),
        (["part1", "part2"], "Put a date or a number"),
        (["net1_wave2", "net2_wave1"], "Put a date or a number"),
        (["wave1", "wave2", "distance"], "'distance.csv' .* leave it out"),
        (["advice1", "advice2", "friends3", "friends4"], "two series"),
    ],
)
def test_matrices_that_are_not_one_numbered_series_are_refused(read, tmp_path, names, words):
    with pytest.raises(ReadError, match=words):
        read(write(tmp_path, names))


def test_an_unreadable_wave_is_not_skipped(read, tmp_path):
    (write(tmp_path, ["wave1", "wave2"]) / "wave3.csv").write_text("no data yet\n")
    with pytest.raises(ReadError, match=r"In file 'wave3\.csv'"):
        read(tmp_path)


def test_a_date_that_every_wave_shares_is_no_period(read, tmp_path):
    for k in (1, 2):
        (tmp_path / f"wave{k}.csv").write_text(f"# Exported: 2024-08-23\n{matrix(k).to_csv()}")
    assert read(tmp_path)["A", "B"].to_dict() == pytest.approx({1: 1, 2: 2})


@pytest.mark.parametrize("freq", ["MS", "QS", "YS"])
def test_period_columns_may_be_excel_day_numbers(read, freq):
    periods = pd.date_range("2019", periods=5, freq=freq)
    names = list(map(str, (periods - pd.Timestamp("1899-12-30")).days))
    table = wide(names)
    assert_holds(read(table.to_csv(index=False)), table, names, periods)


@pytest.mark.parametrize("top", ["", "# Exported: 2024-08-23\n# Source: survey\n"])
@pytest.mark.parametrize("pattern", ["{}", "Zone {}"])
def test_numbers_after_spaces_do_not_hide_an_edge_lists_separator(read, tmp_path, top, pattern):
    a, b = (pattern.format(end) for end in ("12" if " " in pattern else "AB"))
    (tmp_path / "edges.csv").write_text(f"{top}source,target\n{a},{b}\n{b},{a}\n")
    flows = read("V1,V2,V3\n1,2,3\n4,5,6", edge_list=tmp_path / "edges.csv")
    assert flows.sum().to_dict() == pytest.approx({(a, b): 6, (b, a): 15})
