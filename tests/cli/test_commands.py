import io
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge._cli.parser import as_flags
from gnaredge._estimation import cov_types
from gnaredge._model.specification import Specification
from gnaredge._tools.advice import advise, python
from tests import dense

MESSY = Path(__file__).parents[1] / "io" / "messy"
CLEAN = MESSY / "clean.csv"
MODEL = ["--lags", "2", "--stages", "1,0", "--transform", "log,diff,scale"]


def tables(summary):
    return str(summary).partition("Notes:")[0]


@pytest.fixture(scope="module")
def expected():
    flows = gnaredge.read_flows(CLEAN)
    return gnaredge.GNAREdge(flows, None, 2, [1, 0], transform=("log", "diff", "scale")).fit()


@pytest.mark.slow
def test_the_demo_summarises_forecasts_and_compares(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert (
        out.index("IV")
        < out.index("beta.L7.S1")
        < out.index("2001-07-03")
        < out.index("no-neighbors")
    )


def test_fit_prints_the_summary_with_advice_as_flags(run, expected):
    status, out, err = run("fit", CLEAN, *MODEL)
    assert (status, err, tables(out)) == (0, "", tables(expected.summary()))
    assert "fit(method='iv')" in " ".join(str(expected.summary()).split())
    assert ("Use --method iv." in " ".join(out.split()), "fit(" in out) == (True, False)


@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        ("--time-effects --method iv", {"time_effects": True}, {"method": "iv"}),
        ("--edge-effects --cov-type dyadic", {"edge_effects": True}, {"cov_type": "dyadic"}),
        (
            "--time-effects source --cluster source,target",
            {"time_effects": "source"},
            {"cov_type": "cluster", "cov_kwds": {"groups": ["source", "target"]}},
        ),
        ("--maxlags 3", {}, {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 3}}),
    ],
)
@pytest.mark.filterwarnings("ignore::gnaredge.errors.GNAREdgeWarning")
def test_flags_choose_effects_estimator_and_covariance(run, flags, model, options):
    flows = gnaredge.read_flows(CLEAN)
    wanted = gnaredge.GNAREdge(flows, transform="diff", **model).fit(**options).summary()
    assert tables(run("fit", CLEAN, "--transform", "diff", *flags.split())[1]) == tables(wanted)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda noise: noise, None),
        (lambda noise: noise.cumsum(), "diff"),
        (lambda noise: noise.add(np.linspace(-1, 1, len(noise)), axis=0), "--transform diff"),
        (lambda noise: noise * 3.0 ** np.arange(noise.shape[1]), "--transform center,scale"),
    ],
)
def test_fit_says_when_the_data_need_a_transform(run, tmp_path, change, advice):
    like = gnaredge.read_flows(CLEAN)
    flows = change(0 * like + np.random.default_rng(0).normal(size=like.shape))
    flows.melt(ignore_index=False).to_csv(tmp_path / "flows.csv")
    said = " ".join(" ".join(run("fit", tmp_path / "flows.csv")[1:]).split())
    assert ("--transform" in said) == (advice is not None)
    assert advice is None or advice in said


def test_fit_writes_latex(run, expected, tmp_path):
    assert run("fit", CLEAN, *MODEL, "-o", tmp_path / "fit.tex") == (0, "", "")
    assert tables((tmp_path / "fit.tex").read_text()) == tables(expected.summary().as_latex())


@pytest.mark.parametrize("extension", ["csv", "tsv", "xlsx", "parquet"])
def test_forecast_writes_a_long_table_with_intervals(run, expected, tmp_path, extension):
    path = tmp_path / f"out.{extension}"
    assert run("forecast", CLEAN, *MODEL, "--steps", 3, "--level", 0.8, "--output", path)[0] == 0
    prediction = expected.get_forecast(3, point="mean")
    frames = prediction.predicted_mean, *prediction.conf_int(0.2)
    for column, frame in zip(["forecast", "lower", "upper"], frames, strict=True):
        written = gnaredge.read_flows(path, value=column)
        assert_allclose(written, frame, rtol=1e-12)
        assert written.columns.tolist() == frame.columns.tolist()
        assert written.index.tolist() == frame.index.tolist()


def test_forecast_starts_from_a_saved_fit(run, tmp_path):
    run("fit", CLEAN, *MODEL, "--output", tmp_path / "fit.gnar")
    direct = run("forecast", CLEAN, *MODEL, "--steps", 2)
    saved = run("forecast", tmp_path / "fit.gnar", "--steps", 2)
    assert saved[::2] == direct[::2]
    tables = (pd.read_csv(io.StringIO(out)) for _, out, _ in (saved, direct))
    pd.testing.assert_frame_equal(*tables, rtol=1e-10)
    assert len(direct[1].splitlines()) == 1 + 2 * 17
    assert "Leave out --lags" in run("forecast", tmp_path / "fit.gnar", "--lags", 2)[2]
    (tmp_path / "cut.gnar").write_bytes((tmp_path / "fit.gnar").read_bytes()[:900])
    status, _, err = run("forecast", tmp_path / "cut.gnar")
    assert (status, "truncated" in err) == (2, True)


def test_forecast_without_an_order_is_automatic(run):
    (_, out, err), chosen = run("forecast", CLEAN), gnaredge.auto(gnaredge.read_flows(CLEAN))
    assert_allclose(pd.read_csv(io.StringIO(out))["forecast"], chosen.forecast().iloc[0])
    assert chosen.code in err


def test_forecast_warns_of_an_unstable_model(run, tmp_path):
    growing = dense.random_frame().add(1.3 ** np.arange(40), axis=0)
    growing.rename_axis("date").melt(ignore_index=False).to_csv(tmp_path / "growing.csv")
    assert "stable" in run("forecast", tmp_path / "growing.csv", "--stages", 0)[2]


def test_the_order_is_chosen_by_a_criterion(run):
    flows = gnaredge.read_flows(CLEAN)
    chosen = gnaredge.select_order(flows, None, 5, 1, "aic", transform="diff").model.fit()
    found = run("fit", CLEAN, "--lags", 5, "--ic", "aic", "--transform", "diff")[1]
    assert tables(found) == tables(chosen.summary())


def test_edges_are_chosen_before_the_fit(run):
    table = pd.read_csv(io.StringIO(run("forecast", CLEAN, *MODEL, "--edges", 9)[1]))
    kept = gnaredge.sparsify(gnaredge.read_flows(CLEAN), edges=9, transform=MODEL[-1].split(","))
    res = gnaredge.GNAREdge(kept, None, 2, [1, 0], transform=MODEL[-1].split(",")).fit()
    assert_allclose(table["forecast"], res.forecast(point="mean").iloc[0])


def test_compare_writes_the_table(run, tmp_path):
    flags = ["--origins", 3, "--steps", 2, "--models", "ar,naive", "--lags", 2]
    assert run("compare", CLEAN, *flags, "-o", tmp_path / "table.csv")[0] == 0
    options = {"origins": 3, "horizon": 2, "models": ["ar", "naive"], "lags": 2}
    table = gnaredge.compare(gnaredge.read_flows(CLEAN), **options).table
    assert_allclose(pd.read_csv(tmp_path / "table.csv")["rmse"], table["rmse"])
    assert f"{table.loc['ar', 'rmse']:.3f}"[:4] in run("compare", CLEAN, *flags)[1]


def test_names_stay_text_in_spreadsheets(run, awkward, tmp_path):
    assert run("forecast", awkward, "--lags", 1, "-o", tmp_path / "out.xlsx") == (0, "", "")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    _, out, err = run("forecast", awkward, "--lags", 1)
    assert ",'=1+1," in out
    assert ",=1+1" not in out
    assert "leading apostrophe" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv"], "no file"),
        (["fit", MESSY / "refuse_typo.csv"], "12O4.50"),
        (["fit", MESSY / "refuse_two_values.csv"], "--value"),
        (["fit", MESSY / "refuse_repeated_row.csv"], "--repeats sum"),
        (["fit", CLEAN, "--lags", "two"], "1,2,12"),
        (["fit", CLEAN, "--lags", 30], "24 periods"),
        (["fit", CLEAN, "--transform", "dif"], "Did you mean 'diff'"),
        (["fit", CLEAN, "--lag", 1], "did you mean --lags?). See gnaredge fit --help"),
        (["fit", CLEAN, "--lags", "1,2", "--ic", "bic"], "limits"),
        (["fit", CLEAN, "--cov-type", "HC1", "--cluster", "edge"], "only with --cov-type cluster"),
        (["fit", CLEAN, "--time-effects", "edge"], "source, target or both"),
        (["fit", CLEAN, "--time-effects", "--ic", "bic"], "Use --ic wald"),
        (["fit", CLEAN, "--stages", 9], "Use --stages "),
        (["fit", CLEAN, "--density", 0.0001], "or give --edges"),
        (["fit", CLEAN, "-o", "fit.pdf"], "saved fit"),
        (["fit", CLEAN, "-o", "fit.xlsx"], "saved fit"),
        (["forecast", CLEAN, "-o", "out.pdf"], ".parquet"),
        (["forecast", CLEAN, "-o", "nowhere/out.csv"], "folder that exists"),
        (["forecast", CLEAN, "-o", CLEAN], "overwrite the input"),
        (["forecast", CLEAN, "--transform", "center", "--steps", 0], "positive integer"),
        (["forecast", CLEAN, "--level", 95], "coverage"),
        (["report", CLEAN, "--cov-type", "diadic"], "Did you mean 'dyadic'"),
        (["compare", CLEAN, "--models", "arima"], "arima"),
        (["compare", CLEAN, "--origins", 99], "Use --origins 22 or fewer"),
        (["compare", CLEAN, "--max-zeros", 1], "held-out"),
        ([], "COMMAND"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(*words)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_warnings_go_to_standard_error(run):
    status, out, err = run("fit", MESSY / "missing_marks.csv")
    assert (status, err.split(":")[:2]) == (0, ["gnaredge", " warning"])
    assert "warning" not in out


def test_words_for_python_are_replaced_or_left_out():
    message = python("fit(", "") + python("see params", advise("give {lags}", lags=2)) + ", lags=3"
    assert (message, as_flags(message)) == ("fit(see params, lags=3", "give --lags 2, lags=3")


def test_only_the_advice_in_a_message_becomes_flags():
    message = "The cell says value=3. " + advise("Give {time}, ", time=[0, 1])
    message += advise("{sep} or {lazy}.", lazy=True)
    assert as_flags(message) == "The cell says value=3. Give --time 0 --time 1, --sep or lazy=True."


@pytest.mark.parametrize("cell", ["no flights", "it's $HOME", "-x-", "a;b", "{x}", "value=3"])
def test_advised_flags_work_when_pasted_into_a_shell(run, tmp_path, cell):
    table = pd.read_csv(CLEAN, dtype=str, keep_default_na=False)
    table.loc[40, "value"] = cell
    table.to_csv(tmp_path / "flows.csv", index=False)
    status, _, err = run("fit", tmp_path / "flows.csv")
    assert (status, f"{cell!r} is not a number" in err) == (2, True)
    flags = shlex.split(err[err.index("--zero-values") :].removesuffix(".\n"))
    assert run("fit", tmp_path / "flows.csv", *flags)[0] == 0


def test_help_lists_the_table_of_covariances_and_the_defaults(run, monkeypatch):
    monkeypatch.setattr(cov_types, "COV_NAMES", (*cov_types.COV_NAMES, "newest"))
    text = " ".join(run("fit", "--help")[1].split())
    assert f"newest (default {Specification().cov_type}, for least squares)" in text
    assert f"'shrunk' (default {Specification().alpha!r})" in text
    assert "1,2,12 (default 1)" in text


def test_help_loads_no_numerical_library():
    code = "import sys, gnaredge._cli as c; c.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "argparse" in loaded.stdout.split()
    heavy = {"numpy", "scipy", "pandas", "statsmodels", "matplotlib", "dask"}
    assert not heavy & set(loaded.stdout.split())


@pytest.mark.parametrize(
    ("name", "flags", "edges"),
    [
        ("uk_payments.csv.gz", ["--value", "Value_GBP"], 6034),
        ("au_domestic_routes.csv", ["--source", "origin_airport", "--value", "n_passengers"], 50),
        ("au_international_routes.csv", ["--value", "n_passengers_in"], 100),
        (
            "au_top_routes.xlsx",
            ["--value", "Revenue Passengers", "--zero-values", "COVID19 No flights"],
            50,
        ),
    ],
)
@pytest.mark.slow
def test_public_files_go_from_file_to_forecast(run, shared, name, flags, edges):
    # Each file has edges that ended, which by default get no forecast.
    status, out, _ = run("forecast", shared / "data" / name, *flags, "--ended", "forecast")
    table = pd.read_csv(io.StringIO(out))
    assert status == 0
    assert len(table) >= edges
    assert np.isfinite(table[["forecast", "lower", "upper"]]).all(axis=None)
