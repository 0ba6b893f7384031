"""What a command prints is in flags, and the same message in Python is in Python."""

import re

import numpy as np
import pandas as pd
import pytest

import gnaredge
from gnaredge.errors import EstimationError, SpecificationError

PYTHON = re.compile(
    r"\b[a-z]+_[a-z]+\b|\w=|\w\(|(?<!--)\b(?:exog|None|sparsify|groups|pandas|df)\b"
)
PAIRS = [(a, b) for a in "ABCD" for b in "ABCD" if a != b]


@pytest.fixture
def flows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = pd.date_range("2020", periods=30, freq="MS", name="date")
    columns = pd.MultiIndex.from_tuples(PAIRS, names=["source", "target"])
    flows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 12)), index, columns)
    tables = {
        "flows": flows,
        "zeros": flows * (np.arange(12) > 7),
        "years": flows.set_axis(pd.RangeIndex(1990, 2020, name="year")),
    }
    for name, table in tables.items():
        table.melt(ignore_index=False).to_csv(f"{name}.csv")
    (tmp_path / "paper.pdf").write_bytes(b"%PDF-1.4")
    (tmp_path / "gap.csv").write_text("date,from,to,value\n2020,a,b,1\n2021,a,,2\n2022,a,b,3")
    flows.melt(ignore_index=False).to_csv("bare.csv", header=False)
    return flows


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit zeros.csv --loss huber", "(see --max-missing and --max-zeros)"),
        ("fit flows.csv --ic bic --edge-effects", "--ic does not take --edge-effects"),
        ("fit flows.csv --ic bic --lags 0", "--lags must be at least 1"),
        ("fit flows.csv --method iv --alpha edge", "Use --alpha global."),
        ("fit flows.csv --cluster edge,time,source", "--cluster takes one name"),
        ("fit flows.csv --cov-type best", "--cov-type must be one of"),
        ("fit flows.csv --weights best", "--weights must be one of"),
        ("fit flows.csv --decimal x", "--decimal must be one of '.', ','"),
        ("fit flows.csv --max-zeros 1.5", "--max-zeros, unless it is a count,"),
        ("fit flows.csv --na-values a --zero-values a", "both --na-values and --zero-values"),
        ("fit years.csv --workdays", "Write them as dates"),
        ("compare flows.csv --lags 1 --steps 0", "--steps must be at least 1"),
        ("inspect paper.pdf", "save it as one of them."),
        ("inspect gap.csv", "--na-values ''"),
        ("inspect bare.csv", "--header none"),
    ],
)
def test_errors_are_in_flags(run, flows, command, words):
    status, _, err = run(*command.split())
    assert (status, words in err, PYTHON.findall(err)) == (2, True, [])


def test_the_advised_flags_cure(run, flows):
    assert run("fit", "zeros.csv", "--loss", "huber", "--max-zeros", 0)[0] == 0
    by_position = [
        "--header",
        "none",
        "--time",
        "0",
        "--source",
        "1",
        "--target",
        "2",
        "--value",
        "3",
    ]
    assert run("fit", "bare.csv", *by_position) == run("fit", "flows.csv")


def test_a_saved_fit_with_covariates_is_told_the_flag(run, flows):
    gnaredge.GNAREdge(flows, exog={"fuel": flows.iloc[:, 0] ** 2}).fit().save("fit.gnar")
    status, _, err = run("forecast", "fit.gnar")
    assert (status, "--exog" in err, PYTHON.findall(err)) == (2, True, [])


@pytest.mark.parametrize("gigabytes", [1e-6, 2e-5])
def test_the_memory_budget_does_not_advise_lazy(run, flows, monkeypatch, gigabytes):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", str(gigabytes))
    status, _, err = run("inspect", "flows.csv", "years.csv")
    assert (status, "memory budget" in err, PYTHON.findall(err)) == (2, True, [])


def test_python_keeps_its_own_words(flows):
    with pytest.raises(EstimationError, match=r"\(see drop_sparse\), or use loss='squared'"):
        gnaredge.GNAREdge(flows * (np.arange(12) > 7)).fit(loss="huber")
    with pytest.raises(SpecificationError, match=r"^decimal must be one of None, '\.', ','"):
        gnaredge.read_flows("flows.csv", decimal="x")


def test_the_advised_stem_can_be_pasted(run, tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text("from,to,exports2019,imports2019,exports2020,imports2020\na,b,1,10,3,30")
    assert run("inspect", path)[2].endswith("--value exports or --value imports.\n")
    out = run("inspect", path, "--value", "imports")[1]
    assert "a->b, mean 20" in out
    assert out.endswith("value='imports')\n")
