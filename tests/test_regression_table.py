import re
import shutil
import subprocess
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gnaredge
from gnaredge import Exog, GNAREdge, GNAREdgeError, results_table
from gnaredge._tools import escape
from gnaredge.errors import SpecificationError
from tests.dense import random_frame

DF = random_frame(periods=40)
AWKWARD = ["R&D_1", "50% <b>", "$x^{2}$\\", "[Łódź]*", "北京 #~", "α→β"]


def cells(table):
    rows = table.tables[0].data
    return {row[0] or f"se {above[0]}": row[1:] for above, row in pairwise(rows)}


def test_figures_and_stars_are_those_of_ols():
    df = DF.cumsum() * 0.1 + DF
    values = df.to_numpy()
    ols = sm.OLS(values[1:].ravel(), sm.add_constant(values[:-1].ravel(), prepend=False)).fit()
    found = cells(results_table({"AR": GNAREdge(df, stages=0, trend="c").fit()}, decimals=5))
    for i, name in enumerate(["alpha.L1", "const"]):
        stars = "*" * int(np.sum(ols.pvalues[i] < np.array([0.1, 0.05, 0.01])))
        assert found[name] == [f"{ols.params[i]:.5f}{stars}"]
        assert found[f"se {name}"] == [f"({ols.bse[i]:.5f})"]
    assert found["R-squared"] == [f"{ols.rsquared:.3f}"]
    assert found["Observations"] == [f"{ols.nobs:,.0f}"]


def test_each_kind_of_r_squared_has_its_own_row():
    fits = [
        GNAREdge(DF, alpha="edge").fit(),
        GNAREdge(DF, lags=2, trend="c").fit("cluster", {"groups": "source"}),
        GNAREdge(DF, edge_effects=True, time_effects=True).fit(method="iv"),
    ]
    found = cells(results_table(fits))
    assert found["R-squared (uncentered)"] == [f"{fits[0].rsquared:.3f}", "", ""]
    assert found["R-squared"] == ["", f"{fits[1].rsquared:.3f}", ""]
    assert found["Within R-squared"] == ["", "", f"{fits[2].rsquared_within:.3f}"]
    assert found["Effects"] == ["none", "none", "edge, period"]
    assert found["Estimator"] == ["Least squares", "Least squares", "IV"]
    assert found["Covariance"] == ["nonrobust", "cluster (source)", "jackknife"]
    assert found["alpha.L1"][0] == "by edge"
    assert found["alpha.L2"][::2] == ["", ""]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_column_with_weak_instruments_is_named():
    noise = random_frame(periods=12)
    fits = {"walk": 1.5 ** np.arange(12)[:, None] + noise.cumsum(), "noise": DF}
    table = results_table(
        {k: GNAREdge(df, edge_effects=True).fit(method="iv") for k, df in fits.items()}
    )
    assert "unreliable: walk." in table.as_latex()


def test_the_caveats_of_each_summary_stand_once_below_the_table():
    model = GNAREdge(random_frame(edges=40, periods=12), edge_effects=True)
    fits = {"A": model.fit(), "B": model.fit(), "C": model.fit("jackknife")}
    notes = results_table(fits).extra_txt
    assert notes.count("A, B: The residuals are dependent across edges") == 1
    assert "biases alpha.L1" in notes
    assert "biases alpha.L1" not in results_table(fits, rows=["beta.L1.S1"]).extra_txt
    assert "dependent" not in results_table(fits, caveats=False).extra_txt


def test_rows_are_chosen_and_labelled_and_stay_text():
    table = results_table({"<i>": GNAREdge(DF).fit()}, rows={"beta.L1.S1": "<b>"}, stars=())
    assert "alpha" not in str(table)
    assert "*" not in str(table)
    assert "<b>" not in table._repr_html_()
    assert "&lt;i&gt;" in table._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: results_table(fit), "must be a dict"),
        (lambda fit: results_table({}), "empty"),
        (lambda fit: results_table([fit.model]), r"what fit\(\) returns"),
        (lambda fit: results_table([fit], rows=["beta.L1"]), "Did you mean 'beta.L1.S1'"),
        (lambda fit: results_table([fit], stars=True), "must list levels"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(GNAREdgeError, match=message):
        call(GNAREdge(DF).fit())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_awkward_names(tmp_path):
    pairs = list(zip(AWKWARD, AWKWARD[1:] + AWKWARD[:1], strict=True))
    df = pd.DataFrame(DF.iloc[:, :6].to_numpy(), DF.index, pd.MultiIndex.from_tuples(pairs))
    by_edge = GNAREdge(df, alpha="edge", transform="center").fit()
    groups = GNAREdge(df, groups=AWKWARD, stages=0, edge_effects=True).fit("jackknife")
    parts = [by_edge.summary(), by_edge.diagnostic_summary(), groups.summary(yname=AWKWARD[0])]
    parts.append(results_table(dict(zip(AWKWARD, [by_edge, groups] * 3, strict=True))))
    body = "\n\n".join(part.as_latex() for part in parts)
    start = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (tmp_path / "a.tex").write_text(f"{start}{body}\n\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


FUEL = pd.Series(np.random.default_rng(1).normal(size=len(DF)), DF.index)


def test_a_long_run_row_is_the_delta_method_on_ols():
    df = DF.add(FUEL, axis=0)
    fit = GNAREdge(df, stages=0, trend="c", exog={"R&D": Exog(FUEL, lags=[0, 1])}).fit()
    values, fuel = df.to_numpy(), np.repeat(FUEL.to_numpy()[:, None], df.shape[1], axis=1)
    x = np.column_stack([part.ravel() for part in (values[:-1], fuel[1:], fuel[:-1])])
    ols = sm.OLS(values[1:].ravel(), sm.add_constant(x, prepend=False)).fit()
    effect = ols.params[1:3].sum() / (1 - ols.params[0])
    slopes = np.array([effect, 1, 1, 0]) / (1 - ols.params[0])
    error = np.sqrt(slopes @ ols.cov_params() @ slopes)
    table = results_table([fit, GNAREdge(df).fit()], long_run=True)
    assert cells(table)["Long run: R&D"] == [f"{effect:.3f}***", ""]
    assert cells(table)["se Long run: R&D"] == [f"({error:.3f})", ""]
    assert str(table).count("Long run:") == 1
    assert "Long run: R&amp;D" in table.as_html()
    assert f"Long run: R\\&D & {effect:.3f}$^{{***}}$" in table.as_latex()
    assert "Long" not in str(results_table([fit]))


def test_a_fit_without_a_long_run_says_why():
    growing = DF.add(1.2 ** np.arange(len(DF)), axis=0)
    fits = {
        "A": GNAREdge(DF, alpha="edge", exog={"fuel": FUEL}).fit(),
        "B": GNAREdge(growing, exog={"fuel": FUEL}).fit(),
    }
    table = results_table(fits, long_run=True)
    assert cells(table)["Long run: fuel"] == ["n/a", "n/a"]
    text = " ".join(str(table).split())
    assert "A has none, as each edge has its own alpha. B has none, as it is not stable." in text


def test_long_run_rows_can_be_picked_and_labelled():
    fit = GNAREdge(DF).fit()
    alpha, beta = fit.params
    found = cells(results_table([fit], long_run={"beta.S1": "Network"}, stars=()))
    assert found["Network"] == [f"{beta / (1 - alpha):.3f}"]
    for given, cure in [(True, "needs a covariate"), (["beta.S2"], "'beta.S1'"), ("x", "a list")]:
        with pytest.raises(GNAREdgeError, match=cure):
            results_table([fit], long_run=given)


def _formula_fits(*formulas, **fit):
    rows = gnaredge.datasets.load_flights().iloc[:30, :80].rename_axis("day").unstack()
    rows = rows.rename("delay").reset_index().eval("late = delay * 2")
    rows[["a", "b"]] = np.random.default_rng(0).normal(size=(len(rows), 2))
    keys = {"time": "day", "source": "source", "target": "target"}
    return rows, [GNAREdge.from_formula(each, rows, **keys).fit(**fit) for each in formulas]


def test_the_table_names_responses_counts_clusters_and_takes_extra_rows():
    by_two = {"cov_type": "cluster", "cov_kwds": {"groups": ["time", "edge"]}}
    _, fits = _formula_fits("delay ~ a", "late ~ a", **by_two)
    extra = {"Controls": ["no", "yes"], "Wald p": {"(2)": 0.04321}}
    lines = [
        " ".join(line.split()) for line in str(results_table(fits, extra_rows=extra)).split("\n")
    ]
    expected = (
        "Response delay late",
        "Clusters 30 and 80 30 and 80",
        "Controls no yes",
        "Wald p 0.043",
    )
    assert {*expected} <= {*lines}
    for bad in ["one"], {"(3)": 1}, "no":
        with pytest.raises(SpecificationError, match="a list of 2 cells"):
            results_table(fits, extra_rows={"Controls": bad})


@pytest.mark.parametrize("options", [{}, {"rows": ["b:a"]}, {"long_run": True}])
def test_an_interaction_has_one_row_in_either_order(options):
    fits = _formula_fits("delay ~ a:b", "delay ~ b:a")[1]
    found = [line.split() for line in str(results_table(fits, **options)).split("\n")]
    found = [cells for cells in found if {"a:b", "b:a"} & {*cells}]
    assert len(found) == 1 + ("long_run" in options)
    assert all(cells[-1] == cells[-2] for cells in found)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_latin_letter_compiles_under_pdftex(tmp_path):
    points = [*range(0x370), *range(0x1E00, 0x1F00), *range(0x2010, 0x2030)]
    extra = {"".join(map(chr, points[i : i + 8])): ["x"] for i in range(0, len(points), 8)}
    table = results_table(_formula_fits("delay ~ a")[1], extra_rows=extra).as_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(start + table + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False, input=b"")
    assert run.returncode == 0, run.stdout[-500:]


def test_pdftex_gets_the_nearest_letters_that_it_has():
    text = escape.latex("Śląskie Đà Nẵng Ħamrun Ísafjörður")
    text = re.sub(r"\\ifcsname.*?\\else (.*?)\\fi\{\}", r"\1", text)
    plain = re.sub(r"\\ifdefined.*?\\else (.*?)\\fi\{\}", r"\1", text)
    assert plain == "Ślaskie Dà Năng Hamrun Ísafjördur"
