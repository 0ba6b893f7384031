import csv
import io
import itertools
import pickle
import re

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

from gnaredge import GNAREdge
from gnaredge.tables import Table
from tests import dense

NAMES = ["<script>", "=1+1", r"50%_\input{x}", "$a&b$", "~^#"]


def test_the_summary_describes_the_model_and_the_sample():
    df = dense.random_frame()
    df.iloc[20, 0] = np.nan
    summary = GNAREdge(df, None, [1, 2, 3, 12], [2, 1, 0, 0]).fit().summary()
    assert isinstance(summary, Summary)
    text = re.sub(" +", " ", str(summary))
    for expected in [
        "Lags: 1-3, 12",
        "Stages: 2, 1, 0, 0",
        "No. Nodes: 8",
        "No. Edges: 16",
        "Sample: 2021-01-01",
        "- 2023-04-01",
        "Obs. Dropped: 5",
        "No. Observations: 443",
    ]:
        assert expected in text
    assert max(map(len, str(summary).splitlines())) == 78
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_the_coefficient_table_holds_the_estimates():
    df = dense.random_frame()
    ols, summary = dense.stack(df, [1], [1]).ols(), GNAREdge(df).fit().summary(alpha=0.1)
    header, *rows = csv.reader(io.StringIO(summary.tables[1].as_csv()))
    expected = np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(0.1)])
    assert header[-2:] == ["[0.05", "0.95]"]
    assert np.array([row[1:] for row in rows], float) == pytest.approx(expected, abs=6e-4)


def test_many_edge_alphas_are_shown_as_a_distribution():
    res = GNAREdge(dense.random_frame(nodes=60, edges=2000), None, 2, 1, alpha="edge").fit()
    text = str(res.summary())
    assert len(text.splitlines()) < 50
    assert "Alpha across 2,000 edges" in text
    assert f"{res.alpha.loc[2].median():.4f}" in text


def test_node_names_stay_text_in_html_and_latex():
    pairs = list(itertools.pairwise(NAMES))
    summary = (
        GNAREdge(dense.frame(dense.random_frame(edges=4), pairs), alpha="edge").fit().summary()
    )
    html, latex = summary.as_html(), summary.as_latex()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html
    assert r"50\%\_\textbackslash{}input\{x\}" in latex
    assert r"\$a\&b\$" in latex
    assert not set("<>~^") & set(latex)
    assert latex.count(r"\begin{tabular}") == len(summary.tables)


def test_csv_cells_are_never_formulas():
    assert Table([["=1+1", "-0.5", "-x"]]).as_csv() == "'=1+1,-0.5,'-x\n"
