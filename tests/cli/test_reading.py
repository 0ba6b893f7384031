"""`inspect`, the flags for reading, and output that keeps every label."""

import contextlib
import io
import itertools
import os
import shlex
import stat
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge._cli import main

PUBLISHED = Path(__file__).parents[1] / "io" / "published"


def write_flows(path, nodes):
    months = pd.date_range("2020", periods=30, freq="MS")
    rows = [(month, *pair) for month in months for pair in itertools.permutations(nodes, 2)]
    table = pd.DataFrame(rows, columns=["date", "source", "target"])
    table["value"] = np.random.default_rng(0).normal(size=len(table))
    table.to_csv(path, index=False)
    return table


@pytest.mark.parametrize(
    ("words", "clean"),
    [
        ("two_units.csv --where unit=CROWNS --where freq=M --where freq=Q", "clean.csv"),
        ("world_partner.csv --drop-nodes World", "clean.csv"),
        ("matrix_per_sheet.xlsx", "clean_annual.csv"),
        ("matrix_stacked_codes.csv --layout matrix", "clean_annual_codes.csv"),
        ("file_per_year/*.csv", "clean_annual_codes.csv"),
        ("two_digit_year.csv", "clean_quarterly.csv"),
        ("events_trip_id.csv --repeats count --freq M --absent zero", "clean_counts.csv"),
        ("r_matrix.csv --edge-list r_edge_list.csv", "clean_steps.csv"),
    ],
)
def test_inspect_ends_with_a_call_that_reads_the_file(words, clean, capsys, monkeypatch):
    monkeypatch.chdir(PUBLISHED)
    assert main(["inspect", *words.split()]) == 0
    out, err = capsys.readouterr()
    assert ("Edges    12, directed" in out, err) == (True, "")
    scope = {"gnaredge": gnaredge}
    with warnings.catch_warnings(action="ignore"):
        exec(out.splitlines()[-1], scope)
    assert_frame_equal(scope["flows"], gnaredge.read_flows(clean))


def test_inspect_names_gaps_ended_edges_and_the_largest(tmp_path, capsys):
    table = write_flows(path := tmp_path / "flows.csv", "ABC")
    table.loc[(table.source == "C") & (table.target == "A"), "value"] = 5000
    table[(table.date < "2021") | (table.source + table.target != "AB")].to_csv(path, index=False)
    main(["inspect", str(path)])
    out = capsys.readouterr().out
    for fact in ("30, from 2020-01-01 to 2022-06-01", "Largest  C->A, mean 5,000", "10.0% of the"):
        assert fact in out
    assert "Ended    1: A->B" in out
    assert "give --absent zero" in out
    for flags, count in (([], 5), (["--ended", "forecast"], 6)):
        main(["forecast", str(path), "--lags", "1", *flags])
        assert pd.read_csv(io.StringIO(capsys.readouterr().out)).forecast.count() == count


def test_the_advised_flags_can_be_pasted(capsys):
    path = str(PUBLISHED / "two_units.csv")
    assert main(["inspect", path]) == 2
    flags = capsys.readouterr().err.partition("as in ")[2].rstrip(".\n")
    assert flags == "--where unit=TONNES"
    assert main(["inspect", path, *shlex.split(flags)]) == 0


def test_several_files_are_one_table(capsys):
    files = sorted(map(str, (PUBLISHED / "file_per_year").iterdir()))
    assert main(["inspect", *files[:3]]) == 0
    assert "3, from 2015 to 2017" in capsys.readouterr().out


@pytest.mark.parametrize("engine", ["openpyxl", "calamine"])
@pytest.mark.parametrize(
    "nodes", [[10**17 + 1, 10**17 + 2, 10**17 + 3], ["a_x0041_", "_x005F_x000D_", "#N/B"]]
)
def test_a_workbook_keeps_every_label(tmp_path, nodes, engine):
    write_flows(tmp_path / "flows.csv", nodes)
    main(["forecast", str(tmp_path / "flows.csv"), "--lags", "1", "-o", str(tmp_path / "o.xlsx")])
    sheet = pd.read_excel(tmp_path / "o.xlsx", dtype=str, engine=engine)
    assert set(sheet["source"]) == set(map(str, nodes))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize("command", [["forecast", "--lags", "1"], ["inspect"]])
def test_output_survives_a_narrow_stream(tmp_path, encoding, command):
    write_flows(tmp_path / "flows.csv", ["Łuków", "B", "C"])
    with contextlib.redirect_stdout(io.TextIOWrapper(written := io.BytesIO(), encoding)):
        assert main([*command, str(tmp_path / "flows.csv")]) == 0
        assert rb"\u0141uk" in written.getvalue()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_fit_is_saved_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    fit = gnaredge.GNAREdge(gnaredge.read_flows(PUBLISHED / "clean.csv")).fit()
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit.save(pipe)
        (tmp_path / "copy").write_bytes(reader.read())
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert gnaredge.load(tmp_path / "copy").params.equals(fit.params)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_is_one_error(run, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr("sys.stdout", full)
        status, _, err = run("forecast", PUBLISHED / "clean.csv", "--lags", "1")
    assert status == 2
    assert err.splitlines()[-1].startswith("gnaredge: error: The output could not be written")


def test_a_read_only_file_is_not_replaced(run, tmp_path):
    (kept := tmp_path / "kept.csv").write_text("kept")
    kept.chmod(0o444)
    with pytest.raises(gnaredge.errors.StorageError, match="read-only"):
        gnaredge.GNAREdge(gnaredge.read_flows(PUBLISHED / "clean.csv")).fit().save(kept)
    status, _, err = run("forecast", PUBLISHED / "clean.csv", "-o", kept)
    assert (status, "read-only" in err, kept.read_text()) == (2, True, "kept")
