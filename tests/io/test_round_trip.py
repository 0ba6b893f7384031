"""A random panel, written in each layout, reads back equal."""

import itertools
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gnaredge import read_flows
from gnaredge.errors import ReadError

pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.ReadWarning")


def random_panel(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(4, 8))
    nodes = [list(range(1, 9)), ["Aa", "Bé", "C c", "Dd", "E-e", "Ff", "Gg", "Hh"]][seed % 2][
        :count
    ]
    pairs = [pair for pair in itertools.permutations(nodes, 2) if rng.random() < 0.85]
    length = int(rng.integers(4, 9))
    index = [
        pd.Index(list(range(2001, 2001 + length))),
        pd.date_range("2019-11", periods=length, freq="MS"),
        pd.date_range("2020-02-26", periods=length),
    ][seed % 3]
    columns = pd.MultiIndex.from_tuples(pairs, names=["source", "target"])
    values = rng.integers(1, 40_000, (length, len(pairs))) / 4
    return pd.DataFrame(values, index.rename("period"), columns)


def long(panel):
    return panel.unstack().rename("value").reset_index()


def matrices(panel):
    return {str(period)[:10]: row.unstack() for period, row in panel.iterrows()}


def files(panel, folder):
    for period, rows in long(panel).groupby("period"):
        rows.to_csv(folder / f"flows_{str(period)[:10]}.csv", index=False)
    return folder, {}


def files_named_for_periods(panel, folder):
    for period, rows in long(panel).groupby("period"):
        rows.drop(columns="period").to_csv(folder / f"od_{str(period)[:10]}_v2.csv", index=False)
    return folder, {}


def listed(panel, folder):
    return list(files(panel, folder)[0].iterdir()), {}


def pattern(panel, folder):
    (files(panel, folder)[0] / "other.csv").write_text("period,source,target,value\n1,a,b,1\n")
    return folder / "flows_*.csv", {}


def zipped(panel, folder):
    paths = listed(panel, folder)[0]
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for path in paths:
            archive.write(path, f"data/{path.name}")
        archive.writestr("Readme.txt", b"Cite as \xe9")
        archive.writestr("country_codes_V202401.csv", "code,name\n1,Aa\n2,Bb\n")
    return folder / "all.zip", {}


def parquet_list(panel, folder):
    for number, (_, rows) in enumerate(long(panel).groupby("period")):
        rows.to_parquet(folder / f"{number}.parquet")
    return sorted(folder.iterdir()), {}


def matrix_per_file(panel, folder):
    for period, matrix in matrices(panel).items():
        matrix.assign(Total=matrix.sum(axis=1)).to_csv(folder / f"{period}.csv", na_rep="NA")
    return folder, {}


def matrix_per_sheet(panel, folder):
    with pd.ExcelWriter(folder / "od.xlsx") as book:
        for period, matrix in matrices(panel).items():
            matrix.T.to_excel(book, sheet_name=f"Moves {period}", startrow=2, startcol=1)
    return folder / "od.xlsx", {}


def matrices_stacked(panel, folder):
    pd.concat(matrices(panel), names=["period"]).to_csv(folder / "od.csv")
    return folder / "od.csv", {}


def matrices_under_headings(panel, folder):
    blocks = (f"Moves in {period}\n{m.to_csv()}" for period, m in matrices(panel).items())
    (folder / "od.csv").write_text("\n".join(blocks), encoding="utf-8")
    return folder / "od.csv", {}


def stata(panel, folder):
    long(panel).to_stata(folder / "f.dta", write_index=False, version=118)
    return folder / "f.dta", {}


def polars(panel, _):
    return pytest.importorskip("polars").from_pandas(long(panel)), {}


def shared_keys(panel, folder):
    keys = pd.Index([f"NR,{s},{t}" for s, t in panel.columns], name="unit,origin,dest\\time")
    panel.T.set_axis(keys).to_csv(folder / "f.tsv", sep="\t")
    return folder / "f.tsv", {}


def edge_list(panel, folder):
    panel.T.to_csv(folder / "matrix.csv", index=False)
    panel.columns.to_frame(False, ["V1", "V2"]).to_csv(folder / "edges.csv")
    return folder / "matrix.csv", {"edge_list": folder / "edges.csv"}


def filtered(panel, folder):
    table = long(panel)
    kinds = [table.assign(unit=u, flow=f, value=table.value * k) for u, f, k in KINDS]
    pd.concat(kinds).to_parquet(folder / "f.parquet")
    return folder / "f.parquet", {"where": {"unit": "EUR", "flow": [1, 2]}, "repeats": "sum"}


def units_in_names(panel, _):
    return panel.set_axis(
        [f"Flow: {s} > {t} [kt]" for s, t in panel.columns], axis=1
    ).reset_index(), {}


KINDS = [("T", 1, 3), ("EUR", 1, 0.5), ("EUR", 2, 0.5), ("EUR", 3, 7)]
LAYOUTS = [files, files_named_for_periods, listed, pattern, zipped, parquet_list, stata, polars]
LAYOUTS += [matrix_per_file, matrix_per_sheet, matrices_stacked, matrices_under_headings]
LAYOUTS += [shared_keys, edge_list, filtered, units_in_names]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("write", LAYOUTS)
def test_a_random_panel_reads_back_equal(write, seed, tmp_path):
    panel = random_panel(seed)
    data, options = write(panel, tmp_path)
    found = read_flows(data, **options)
    assert (list(found.index), list(found.columns)) == (list(panel.index), list(panel.columns))
    np.testing.assert_array_equal(found, panel)


@pytest.mark.parametrize("seed", range(4))
def test_the_r_layout_numbers_its_periods(read, seed):
    panel = random_panel(seed)
    expected = panel.set_axis(pd.Index(range(1, len(panel) + 1), name="period"))
    matrix = panel.T.set_axis([f"V{step}" for step in expected.index], axis=1)
    for found in (
        read(matrix.to_csv()),
        read(matrix.to_csv(index=False, header=False, sep=" "), edge_list=list(panel.columns)),
        read(matrix.to_numpy(), edge_list=panel.columns.to_frame()),
    ):
        assert_frame_equal(found, expected, check_index_type=False)


def test_a_matrix_may_be_reversed_or_have_its_header_in_capitals(read):
    panel = random_panel(1)
    table = pd.concat(matrices(panel), names=["period"]).reset_index()
    for other in (table.iloc[:, ::-1], table.rename(columns=str.upper)):
        np.testing.assert_array_equal(read(other.to_csv(index=False)), panel)


def test_an_unreadable_file_of_a_series_is_never_passed_over(tmp_path):
    matrix_per_file(random_panel(0), tmp_path)
    (tmp_path / "2002.csv").write_text("")
    with pytest.raises(ReadError, match=r"file '2002\.csv'"):
        read_flows(tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_a_row_per_event_is_counted(read, seed):
    counts = random_panel(6 * seed + 1) // 3000 + 1
    table = long(counts)
    events = table.loc[table.index.repeat(table.value)].drop(columns="value")
    found = read(events.sample(frac=1, random_state=seed).to_csv(), repeats="count")
    np.testing.assert_array_equal(found, counts)
