import io

import numpy as np
import pandas as pd

import gnaredge
from tests import dense

FLOWS = 20 + dense.random_frame(edges=15)
FLOWS.iloc[-2:, :4] = np.nan
FLOWS.iloc[-1, 7] += 30


def table(run, tmp_path, command, *flags):
    fit = gnaredge.GNAREdge(FLOWS, trend="c").fit()
    fit.save(tmp_path / "fit.gnar")
    status, out, _ = run(command, tmp_path / "fit.gnar", *flags)
    assert status == 0
    return fit, pd.read_csv(io.StringIO(out))


def test_nowcast_marks_its_estimates(run, tmp_path):
    fit, found = table(run, tmp_path, "nowcast")
    assert found["estimated"].tolist() == FLOWS[-2:].isna().to_numpy().ravel().tolist()
    np.testing.assert_allclose(found["value"], fit.nowcast().to_numpy().ravel(), rtol=1e-5)


def test_anomalies_come_oddest_first(run, tmp_path):
    _, found = table(run, tmp_path, "anomalies", "--periods", 3)
    assert tuple(found.loc[0, ["source", "target", "flag"]]) == (*FLOWS.columns[7], True)
    assert (
        f"--periods {len(FLOWS) - 1}" in run("anomalies", tmp_path / "fit.gnar", "--periods", 99)[2]
    )
