"""What was read is checked, and advice leads to the right panel or to a question."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from gnaredge import read_flows
from gnaredge._cli import main
from gnaredge._tools.advice import advised
from gnaredge.errors import ReadError

TOWNS = ["Ash", "Elm", "Oak", "Yew"]
YEARS = [2017, 2018, 2019]
ROWS = pd.DataFrame(
    [
        (year, source, target, 1000 + 97 * i + 13 * j + (year - 2017) * (i + 2))
        for year in YEARS
        for i, source in enumerate(TOWNS)
        for j, target in enumerate(TOWNS)
        if i != j
    ],
    columns=["year", "source", "target", "n"],
)
PANEL = ROWS.pivot(index="year", columns=["source", "target"], values="n")
ACROSS = PANEL.T.reset_index()


def assert_right(flows, scale=1):
    assert (list(flows.index), list(flows.columns)) == (YEARS, list(PANEL.columns))
    np.testing.assert_allclose(flows, PANEL * scale)


def said(flows):
    return " ".join(flows.attrs.get("notes", []))


def csv(table):
    return table.to_csv(index=False)


def named(source, target, **more):
    return ROWS.rename(columns={"source": source, "target": target}).assign(**more)


def test_the_direction_is_stated_with_a_real_cell_and_no_warning(tmp_path):
    last = f"in 2019, {PANEL.loc[2019, ('Yew', 'Oak')]:,} from Yew to Oak."
    assert read_flows(ROWS).attrs == {"notes": [f"Direction: {last}"]}
    ROWS.to_parquet(tmp_path / "rows.parquet")
    assert said(read_flows(tmp_path / "rows.parquet", lazy=True)).endswith(last)
    assert "between Oak and Yew" in said(read_flows(ROWS, directed=False))


def test_the_command_line_states_the_direction(tmp_path, capsys):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    main(["inspect", str(tmp_path / "rows.csv")])
    assert "from Yew to Oak." in capsys.readouterr().out
    main(["fit", str(tmp_path / "rows.csv"), "--lags", "1", "--stages", "0"])
    assert "from Yew to Oak." in capsys.readouterr().err


CODES = ROWS.source.map(TOWNS.index), ROWS.target.map(TOWNS.index)
# Each table, and the options that only its user can give.
QUESTIONS = {
    "unnamed ends": (
        named("b", "a", kind="rail").iloc[:, [0, 2, 1, 4, 3]],
        {"source": "b", "target": "a"},
    ),
    "Dutch": (named("RegioVanVertrek", "RegioVanVestiging").iloc[:, [0, 2, 1, 3]], {}),
    "codes, names and regions": (
        named("origin_name", "dest_name", origin_id=CODES[0], dest_id=CODES[1]).assign(
            origin_region=np.where(CODES[0] < 2, "Northern", "Southern"), dest_region="Southern"
        ),
        {},
    ),
    "measures": (ROWS.assign(km=2.5, seats=ROWS.n + 5).iloc[:, [0, 1, 2, 4, 5, 3]], {"value": "n"}),
    "Value": (ROWS.assign(decimals=0, place=1.5).rename(columns={"n": "Value"}), {}),
    "margin": (ROWS.assign(MOE=ROWS.n / 9), {}),
    "units": (pd.concat([ROWS.assign(unit="EUR"), ROWS.assign(unit="t", n=3)]), {}),
    "parts of a whole": (
        pd.concat([ROWS.assign(line="A", n=ROWS.n - 7), ROWS.assign(line="B", n=7)]),
        {},
    ),
    "imports first": (
        pd.concat(
            [
                ROWS.assign(element_code=5610, element="Import value", n=3),
                ROWS.assign(element_code=5910, element="Export value"),
            ]
        ).rename(columns={"n": "Value"}),
        {},
    ),
    "hyphens in remarks": (
        named("b", "a", kind="rail", remark=np.where(CODES[0], "Non-stop", "Other")),
        {"source": "b", "target": "a"},
    ),
    "margins across": (
        ACROSS.rename(columns={y: f"{y} Estimate" for y in YEARS}).assign(
            **{f"{year} MOE": 9 for year in YEARS}
        ),
        {},
    ),
    "two times": (ROWS.assign(period=1), {"time": "year", "value": "n"}),
    "suffixes": (
        ROWS.assign(
            source=ROWS.source + ", town of origin", target=ROWS.target + ", town of destination"
        ),
        {},
    ),
}


@pytest.mark.parametrize(("table", "answers"), QUESTIONS.values(), ids=QUESTIONS)
def test_advice_leads_to_the_right_panel_or_to_a_question(read, table, answers):
    options = {}
    for _ in range(4):
        try:
            flows = read(csv(table), **options)
            break
        except ReadError as error:
            advice = advised(error)
            proposed = [(name, value) for name, value in advice if value is not ...]
            options |= proposed[:1] or {name: answers[name] for name, _ in advice}
    assert_right(flows)
    assert answers.items() <= options.items()


def test_a_refusal_shows_cells_of_each_candidate(read):
    with pytest.raises(ReadError, match=r"'b' \('Ash', 'Elm'\), 'a' \('Elm', 'Oak'\)"):
        read(named("b", "a", kind="rail"))


@pytest.mark.parametrize(
    "spell", [str.upper, "To {}".format, "{} (arrival)".format, lambda x: f"{x[:2].upper()}: {x}"]
)
def test_labels_that_nearly_match_are_noted(read, spell):
    assert "No source is ever a target" in said(read(ROWS.assign(target=ROWS.target.map(spell))))


def test_codes_at_one_end_and_names_at_the_other_are_noted(read):
    assert "one end has numbers" in said(read(csv(ROWS.assign(target=CODES[1])), target="target"))


def test_a_bipartite_network_is_not_noted(read):
    plants, stores = CODES[0].map("Plant {}".format), CODES[1].map("Store {}".format)
    assert not said(read(ROWS.assign(source=plants, target=stores)))


@pytest.mark.parametrize("shift", [-700, 500, 20_000_000])
def test_implausible_years_are_noted(read, shift):
    assert "implausible" in said(read(ROWS.assign(year=ROWS.year + shift)))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (ROWS.rename(columns={"n": "Arrivals"}), {}),
        (ROWS.assign(what="Goods, value of imports (CIF)"), {}),
        (ROWS.assign(Element="Import quantity", code=5), {"where": {"code": 5}}),
        (ROWS.assign(kind="Inflows"), {"where": {"kind": "Inflows"}}),
    ],
)
def test_any_mention_of_imports_is_noted(read, table, options):
    assert "imports or arrivals" in said(read(csv(table), **options))


def test_imports_below_the_head_are_noted_only_if_selected(read):
    exports = pd.concat(ROWS.assign(year=ROWS.year - 3 * k) for k in range(12))
    table = pd.concat(
        [exports.assign(code=1, Element="Exports"), ROWS.assign(code=2, Element="Imports")]
    )
    assert "imports or arrivals" in said(read(csv(table), where={"code": 2}))
    assert not said(read(csv(table), where={"code": 1}))


@pytest.mark.parametrize("cells", [(3, 6), ("3: Thousands", "6: Millions"), ("Units", "Thousands")])
def test_values_are_brought_to_one_multiplier(read, tmp_path, cells):
    late = ROWS.year == 2019
    table = ROWS.assign(n=ROWS.n / np.where(late, 1000, 1), UNIT_MULT=np.where(late, *cells[::-1]))
    table.to_parquet(tmp_path / "rows.parquet", row_group_size=12)
    lazy = read(tmp_path / "rows.parquet", value="n", lazy=True)
    for flows in read(csv(table), value="n"), lazy.compute():
        assert_right(flows)
    assert "UNIT_MULT" in said(lazy)
    assert_right(read(ROWS.assign(UNIT_MULT=cells[1]), value="n"))
    assert (read(table, repeats="count") == 1).all(axis=None)


@pytest.mark.parametrize(("name", "cells"), [("Currency", "WE"), ("currency_code", (410, 978))])
def test_a_currency_that_differs_by_edge_is_noted_unless_its_node_is_dropped(read, name, cells):
    table = ROWS.assign(**{name: np.where(ROWS.source == "Yew", *cells)})
    table = table.rename(columns={"n": "value"})
    assert "several units" in said(read(table))
    assert not said(read(table, drop_nodes="Yew"))


def test_a_node_may_take_several_columns(read):
    table = named("c1", "c2", state=np.where(ROWS.source == "Ash", "N", "S"))
    flows = read(csv(table), source=["state", "c1"], target=["state", "c2"])
    assert flows["N_Ash", "N_Elm"].tolist() == PANEL["Ash", "Elm"].tolist()


def test_numeric_parts_of_nodes_may_stand_before_the_periods(read):
    table = ACROSS.assign(source=ACROSS.source.map(TOWNS.index), target=CODES[1], state=6)
    table = table.set_axis(["c1", "c2", *YEARS, "state"], axis=1).iloc[:, [5, 0, 1, 2, 3, 4]]
    np.testing.assert_allclose(
        read(csv(table), source=["state", "c1"], target=["state", "c2"]), PANEL
    )


@pytest.mark.parametrize(
    "names", ["1920 2021 2122", "201920 202021 202122", "20192020 20202021 20212022"]
)
def test_years_such_as_2122_in_file_names_are_split_years(read, tmp_path, names):
    for year, name in zip(YEARS, names.split(), strict=True):
        (tmp_path / f"moves{name}.csv").write_text(csv(ROWS[ROWS.year == year].iloc[:, 1:]))
    flows = read(tmp_path)
    assert list(flows.index) == [2019, 2020, 2021]
    assert " the name" in said(flows)


def test_numbered_groups_are_periods_only_when_named(read):
    table = ACROSS.set_axis(["source", "target", "SA01", "SA02", "SA03"], axis=1)
    with pytest.raises(ReadError) as caught:
        read(table)
    assert all(value is ... for _, value in advised(caught.value))
    np.testing.assert_allclose(read(table, value="SA"), PANEL)


@pytest.mark.parametrize(
    "units",
    [",,t,t,t", ",,(000),(000),(000)", "source,target,t,t,t", "Unit,,1000 USD,1000 USD,1000 USD"],
)
def test_a_row_of_units_under_the_periods(read, units):
    header, body = csv(ACROSS).split("\n", 1)
    assert_right(read(f"{header}\n{units}\n{body}"))


def test_a_row_of_units_under_the_edges_may_differ(read):
    header, body = PANEL.set_axis(PANEL.columns.map("->".join), axis=1).to_csv().split("\n", 1)
    flows = read(f"{header}\n{',t' * 11},kg\n{body}")
    assert_right(flows)
    assert "differ" in said(flows)


def test_estimates_beside_their_margins_of_error(read, tmp_path):
    def pairs(values):
        return "".join(",," if np.isnan(value) else f",{value},+/- 5" for value in values)

    lines = [f"{s},{t}{pairs(values)}" for (s, t), values in PANEL.items()]
    top = ["source,target,2017,,2018,,2019,", "," + ",Estimate,Margin of Error" * 3]
    assert_right(read("\n".join(top + lines)))
    for year, row in PANEL.iterrows():
        top = ["Destination,Population,,Origin" + "," * 7, ",,," + ",,".join(TOWNS) + ","]
        lines = [f"{t},9,+/- 1{pairs(values)}" for t, values in row.unstack().items()]
        (tmp_path / f"{year}.csv").write_text("\n".join([*top, ",Estimate,MOE" * 5, *lines]))
    assert_right(read(tmp_path))


def test_dutch_periods_full_width_digits_flags_and_tabs(read):
    assert_right(read(csv(ROWS.assign(year=ROWS.year.map("{}JJ00".format)))))
    quarters = read(csv(ROWS.assign(year=(ROWS.year - 2016).map("2020KW0{}".format))))
    assert list(quarters.index.month) == [1, 4, 7]
    mixed = [ROWS.assign(year=ROWS.year.astype(str) + code) for code in ("JJ00", "KW01", "KW02")]
    assert_right(read(csv(pd.concat(mixed)), freq="Y").set_axis(YEARS))
    wide = {ord(digit): ord(digit) + 0xFEE0 for digit in "0123456789"}
    assert_right(read(csv(ROWS).translate(wide)))
    for cell in ("{} bdep", "{} dpu", "{} bdn", "{} p@N", " \t{:,} "):
        assert_right(read(csv(ROWS.assign(n=ROWS.n.map(cell.format)))))


@pytest.mark.parametrize("more", [{}, {"Final demand": 7.5}])
def test_one_input_output_table_is_no_panel(read, more):
    table = pd.DataFrame(np.arange(16.0).reshape(4, 4), columns=[1, 2, 3, 4]).assign(**more)
    table.insert(0, "name", TOWNS)
    table.insert(0, "code", [1, 2, 3, 4])
    with pytest.raises(ReadError, match="matrix"):
        read(csv(table))


def test_zips_with_dotted_names_or_an_unknown_method(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("./data/./rows.csv", csv(ROWS))
    data = bytearray(file.getvalue())
    assert_right(read(bytes(data)))
    data[data.rindex(b"PK\1\2") + 10] = 9
    with pytest.raises(ReadError, match="Unpack it with another program"):
        read(bytes(data))


def stata(table, shown=b"%9.0g", **options):
    table.to_stata(file := io.BytesIO(), write_index=False, version=118, **options)
    before, tag, after = file.getvalue().partition(b"<formats>")
    return before + tag + shown.ljust(57, b"\0") + after[57:]


def test_stata_labels_name_nodes_and_leave_amounts(read):
    table = ROWS.assign(source=CODES[0], target=CODES[1], how=CODES[0] % 2)
    labels = {end: dict(enumerate(TOWNS)) for end in ("source", "target")}
    labels |= {"how": {0: "Other", 1: "Other"}, "n": {int(ROWS.n[0]): "Lowest"}}
    assert_right(read(stata(table, value_labels=labels), value="n"))


@pytest.mark.parametrize(
    ("shown", "start", "first"),
    [
        (b"%9.0g", 21915, pd.Timestamp("2020-01-01")),
        (b"%-td", 21915, pd.Timestamp("2020-01-01")),
        (b"%-tm", 720, pd.Timestamp("2020-01-01")),
        (b"%tw", 3121, pd.Timestamp("2020-01-08")),
        (b"%tw", 3119, 3119),
    ],
)
def test_stata_dates_count_from_1960(read, shown, start, first):
    table = ROWS.assign(year=ROWS.year - 2017 + start).rename(columns={"year": "date"})
    flows = read(stata(table, shown))
    assert flows.index[0] == first
    np.testing.assert_allclose(flows, PANEL)


@pytest.mark.parametrize(("fill", "unwritten"), [(-9999.0, np.nan), (0.0, 0.0)])
def test_a_zarr_fill_value_is_missing_or_said(read, tmp_path, fill, unwritten):
    zarr = pytest.importorskip("zarr")
    array = zarr.create_array(tmp_path, shape=(3, 2), chunks=(1, 2), dtype="f8", fill_value=fill)
    array[:2] = 5
    flows = read(tmp_path)
    np.testing.assert_allclose(flows[0], [5, 5, unwritten])
    assert "fill value" in said(flows)
