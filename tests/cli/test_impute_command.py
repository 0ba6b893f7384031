import io

import numpy as np
import pandas as pd
import pytest

import gnaredge
from tests import dense


@pytest.fixture
def flows(tmp_path):
    df = dense.random_frame(edges=15).rename_axis("date")
    df.iloc[5:8, 1] = df.iloc[:2, 2] = np.nan
    df.melt(ignore_index=False).to_csv(tmp_path / "flows.csv")
    return tmp_path / "flows.csv"


@pytest.mark.parametrize(("flags", "count"), [([], 3), (["--extend"], 5)])
def test_the_estimates_are_pythons_and_are_marked(run, flows, flags, count):
    status, out, _ = run("impute", flows, "--level", 0.8, *flags)
    table, read = pd.read_csv(io.StringIO(out)), gnaredge.read_flows(flows)
    assert status == 0
    assert list(table)[3:] == ["value", "se", "lower", "upper", "estimated"]
    assert table["estimated"].sum() == count == len(table) - read.count().sum()
    assert table["estimated"].equals(table["se"] > 0)
    expected = gnaredge.impute(read, extend=bool(flags)).summary_frame(0.2).dropna()
    np.testing.assert_allclose(table.iloc[:, 3:7], expected)


def test_a_saved_fit_is_refused(run, flows):
    gnaredge.GNAREdge(dense.random_frame(edges=15)).fit().save(flows.with_suffix(".gnar"))
    status, _, err = run("impute", flows.with_suffix(".gnar"))
    assert status == 2
    assert "Give it the flows" in err
