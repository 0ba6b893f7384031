"""Files as publishers ship them are read rightly, or refused with a call that reads them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gnaredge import read_flows
from gnaredge._tools.advice import advised
from gnaredge.errors import ReadError, ReadWarning

FOLDER = Path(__file__).parent / "published"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.ReadWarning")


@pytest.fixture(autouse=True)
def _in_folder(monkeypatch):
    monkeypatch.chdir(FOLDER)


def advice_of(source):
    return {name: value for name, value in advised(source) if value is not ...}


def following_advice(data, **options):
    """Give each refusal's suggestion, until the file is read."""
    for _ in range(4):
        try:
            return read_flows(data, **options)
        except ReadError as error:
            advice = advice_of(error)
            if advice.items() <= options.items():
                raise
            options |= advice
    raise AssertionError(options)


def by_pandas(table, time, source, target, value):
    return table.pivot_table(value, time, [source, target], "sum", fill_value=0)


def assert_same(found, expected):
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_each_file_is_read_noted_or_refused(case):
    expect = case["expect"]
    if "refusal_names" in expect:
        with pytest.raises(ReadError) as caught:
            read_flows(case["files"], **case["kwargs"])
        assert all(word in str(caught.value) for word in expect["refusal_names"])
        return
    flows = read_flows(case["files"], **case["kwargs"])
    if "equals" in expect:
        assert_frame_equal(flows, read_flows(expect["equals"]))
    for word in expect.get("note_names", []):
        assert word in " ".join(flows.attrs["notes"])


@pytest.mark.parametrize(
    ("file", "options", "clean"),
    [
        ("events_trip_id.csv", {"freq": "M", "repeats": "sum"}, "clean_counts.csv"),
        ("events_no_value.csv", {"freq": "M"}, "clean_counts.csv"),
        ("role_word_in_data.csv", {"freq": "M"}, "clean_counts.csv"),
        ("annual_month_52.csv", {}, "clean_annual.csv"),
        ("to_from_in_measures.csv", {"value": "Riders"}, "clean.csv"),
    ],
)
def test_the_call_that_a_refusal_suggests_gives_the_clean_table(file, options, clean):
    assert_frame_equal(following_advice(file, **options), read_flows(clean))


def test_the_suggested_call_counts_a_log_by_day():
    log = pd.read_csv("events_no_value.csv", parse_dates=["date"]).assign(n=1)
    days = by_pandas(log.assign(date=log.date.dt.floor("D")), "date", "origin", "destination", "n")
    assert_same(following_advice("events_trip_id.csv"), days.asfreq("D", fill_value=0))


def test_the_suggested_call_keeps_one_unit_and_never_adds_them():
    table = pd.read_csv("two_units.csv").query("unit == 'TONNES'")
    expected = by_pandas(table, "TIME_PERIOD", "reporter", "partner", "OBS_VALUE")
    assert_same(following_advice("two_units.csv"), expected)


def test_the_suggested_call_keeps_both_hours_of_a_clock_change():
    table = pd.read_csv("clock_change.csv", index_col=0, parse_dates=True)
    np.testing.assert_allclose(following_advice("clock_change.csv"), table.resample("D").sum())


@pytest.mark.parametrize("file", ["world_partner.csv", "imports_direction.csv"])
def test_the_call_that_a_note_suggests_gives_the_clean_table(file):
    with pytest.warns(ReadWarning) as caught:
        read_flows(file)
    flows = read_flows(file, **advice_of(caught[0].message))
    assert_frame_equal(flows, read_flows("clean.csv"))
    assert len(flows.attrs["notes"]) == 1  # The direction.


def test_an_aggregate_is_found_by_its_sums_whatever_its_name():
    table = pd.read_csv("world_partner.csv").replace("World", "Zz")
    with pytest.warns(ReadWarning) as caught:
        read_flows(table)
    assert advice_of(caught[0].message) == {"drop_nodes": ["Zz"]}


@pytest.fixture
def annual():
    return pd.read_csv("clean_annual.csv")


def comtrade(t):
    rows = {"refYear": t.date, "refMonth": 52, "period": t.date, "cmdCode": 271000}
    imports = {"reporterISO": t.source, "flowCode": "M", "partnerISO": t.target, "qty": t.value + 7}
    imports = pd.DataFrame(rows | imports | {"primaryValue": t.value * 3})
    return pd.concat([imports, imports.assign(flowCode="X", primaryValue=t.value)])


def sdmx(t):
    keys = {"LAST UPDATE": "12/03/24 23:00:00", "unit": "EUR", "partner": t.target, "geo": t.source}
    euros = pd.DataFrame(keys | {"TIME_PERIOD": t.date, "OBS_VALUE": t.value})
    return pd.concat([euros, euros.assign(unit="T", OBS_VALUE=t.value + 1)])


def bulk(t):
    keys = "A," + t.target + "," + t.source
    table = pd.concat(
        [t.assign(keys=keys + ",NR"), t.assign(keys=keys + ",PC", value=t.value + 1)]
    ).pivot(index="keys", columns="date", values="value")
    return (table.astype(str) + " bp").reset_index(names="freq,partner,geo,unit\\TIME_PERIOD")


def products(t):
    parts = [t.assign(k=code, value=t.value / 2) for code in ("010121", "851712")]
    table = pd.concat([*parts, t.assign(k="TOTAL")]).assign(q=lambda x: x.value + 1)
    return table.set_axis(["t", "i", "j", "v", "k", "q"], axis=1)


def gravity(t):
    table = {"year": t.date, "iso3_o": t.source, "iso3_d": t.target, "gdp_o": t.value * 0.7}
    return pd.DataFrame(table | {"tradeflow": t.value})


def joined(t):
    return t.assign(route=t.source + "_" + t.target)[["date", "route", "value"]]


@pytest.mark.parametrize("write", [comtrade, sdmx, bulk, products, gravity, joined])
def test_the_suggested_calls_read_the_agencies_layouts(annual, write, tmp_path):
    write(annual).to_csv(tmp_path / "flows.tsv", sep="\t", index=False)
    assert_frame_equal(following_advice(tmp_path / "flows.tsv"), read_flows("clean_annual.csv"))


@pytest.mark.parametrize("targets", [list("WXYZ"), [1, 2, 3, 4]])
def test_the_suggested_call_reads_a_matrix_whose_labels_differ(annual, targets):
    table = annual.assign(
        target=annual.target.map(dict(zip(sorted(set(annual.target)), targets, strict=True)))
    )
    matrix = table.pivot(index=["date", "source"], columns="target", values="value")
    found = following_advice(matrix.rename_axis(["year", "origin"]).reset_index())
    assert_frame_equal(found, read_flows(table))


@pytest.mark.parametrize("name", ["id", "trip_id", "product", "created_at", "timestamp", "ride"])
def test_an_id_a_code_or_a_timestamp_is_never_the_value(annual, name):
    table = annual.drop(columns="value")
    table.insert(0, name, 1_600_000_000 + 60 * np.arange(len(table)))
    with pytest.raises(ReadError, match="repeats='count'"):
        read_flows(table.assign(date=table.date.astype(str) + "-01-01"))


@pytest.mark.parametrize(
    "names",
    [
        ("Herkunftsland", "Zielland"),
        ("Gare de départ", "Gare d'arrivée"),
        ("Salida", "Llegada"),
        ("Partenza", "Arrivo"),
        ("Origem", "Destino"),
        ("Van", "Naar"),
    ],
)
def test_nodes_are_named_in_the_languages_of_the_months(annual, names):
    table = annual.rename(columns=dict(zip(["source", "target"], names, strict=True)))
    assert_frame_equal(read_flows(table.iloc[:, ::-1]), read_flows("clean_annual.csv"))


@pytest.mark.parametrize("name", ["Passengers (No.)", "Value per month", "Amount paid", "time"])
def test_an_amount_is_not_taken_for_a_code(annual, name):
    flows = read_flows(annual.rename(columns={"value": name}), time="date")
    assert_frame_equal(flows, read_flows("clean_annual.csv"))


def test_the_start_of_a_lone_node_is_not_taken_for_a_prefix():
    table = pd.DataFrame({"year": [2020, 2021], "New York->York": 1, "New York->Hull": 2})
    assert list(read_flows(table).columns) == [("New York", "Hull"), ("New York", "York")]


def test_quarters_are_read_beside_their_years_unless_years_are_asked_for():
    table = pd.read_csv("mixed_frequencies.csv")
    long = table.melt(["source", "target"], var_name="period")
    for data in ("mixed_frequencies.csv", long):
        np.testing.assert_allclose(read_flows(data), table.filter(like="Q").T)
        assert_frame_equal(read_flows(data, freq="Y"), read_flows("clean_annual.csv"))


@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-01"])
@pytest.mark.parametrize("zone", ["Australia/Sydney", "Europe/London"])
def test_sums_by_day_follow_the_local_day(read, zone, start):
    hours = pd.date_range(start, periods=31 * 24, freq="h", tz=zone, name="time")
    table = pd.DataFrame({"A->B": np.random.default_rng(0).random(len(hours))}, hours)
    days, expected = read(table.to_csv(), freq="D"), table.resample("D").sum()
    assert list(days.index) == list(expected.index.tz_localize(None))
    np.testing.assert_allclose(days, expected)


@pytest.mark.parametrize("earlier", ["Previous residence", "Residence 1 year ago"])
def test_a_move_runs_from_the_earlier_residence_to_the_current(tmp_path, earlier):
    long = tmp_path / "long.csv"
    long.write_text(f"Year,Current residence,{earlier},Movers\n2019,A,B,1\n2020,A,B,2\n")
    assert read_flows(long)["B", "A"].tolist() == [1, 2]
    for year in (2019, 2020):
        (tmp_path / f"moves_{year}.csv").write_text(
            f"Current residence,{earlier},,\n,A,B,C\nA,,{year},3\nB,4,,6\nC,7,8,\n"
        )
    assert read_flows(str(tmp_path / "moves_*.csv"))["B", "A"].tolist() == [2019, 2020]


def test_a_change_of_unit_within_an_edge_is_noted_with_its_cure(tmp_path):
    path = tmp_path / "flows.csv"
    path.write_text("year,from,to,unit,value\n2019,a,b,EUR,9\n2020,a,b,EUR,3\n2021,a,b,t,5\n")
    with pytest.warns(ReadWarning, match="several units.*where={'unit': 'EUR'}"):
        read_flows(path)
    flows = read_flows(path, where={"unit": "EUR"})
    assert flows["a", "b"].tolist() == [9, 3]
    assert flows.attrs["notes"] == ["Direction: in 2020, 3 from a to b."]


def test_a_first_edge_that_looks_like_a_header_is_read_by_following_the_advice(tmp_path):
    path = tmp_path / "matrix.txt"
    path.write_text("1.5 2 3 4\n5 6 7 8\n9 10 11 12\n")
    flows = following_advice(path, edge_list=[(2, 1), (1, 2), (3, 1)])
    assert flows[2, 1].tolist() == [1.5, 2, 3, 4]
