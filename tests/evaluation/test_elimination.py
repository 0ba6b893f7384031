"""select_order(ic="wald")."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from benchmarks.studies.checks import TRANSFORM, Setting
from gnaredge import GNAREdge, select_order
from gnaredge.errors import EstimationError, InferenceWarning, UnsupportedError
from tests import dense


@pytest.mark.parametrize(
    ("process", "stages"), [({}, [1]), ({"alpha": (0.2, 0.3), "beta": (0.0,)}, [0, 0])]
)
def test_the_true_order_of_a_short_centred_panel_is_found(process, stages):
    panels = Setting(**process).panels(5)
    found = [select_order(df, None, 3, 1, "wald", transform=TRANSFORM).stages for df in panels]
    assert found.count(stages) >= 4


def test_the_table_holds_the_p_values_of_the_last_fit():
    df = next(Setting().panels(1))
    selection = select_order(df, maxlag=2, maxstage=1, ic="wald", transform=TRANSFORM, trend="c")
    res = GNAREdge(df, transform=TRANSFORM, time_effects=True).fit(method="iv")
    np.testing.assert_allclose(selection.table.loc[1], res.pvalues)
    assert selection.candidates["stages"].tolist() == [(1,), (1, 0), (1, 1)]
    assert selection.model.exog_names == ["alpha.L1", "beta.L1.S1", "const"]
    assert "under 0.025" in " ".join(str(selection).split())
    assert len(selection.plot(Figure().subplots()).axes[0].patches) == 1


def test_a_common_stage_groups_and_edge_effects_are_allowed():
    df = next(Setting(alpha=(0.2, 0.3), periods=60, model={}).panels(1))
    groups = pd.Series(np.arange(300) % 2, df.columns)
    options = {"per_lag": False, "groups": groups, "edge_effects": True}
    assert select_order(df, None, 3, 1, "wald", **options).stages == [1, 1]


def test_period_effects_are_left_out_where_they_would_absorb_beta():
    star = [("hub", f"n{i}") for i in range(6)]
    x = np.random.default_rng(0).normal(size=(300, 6))
    for t in range(1, 300):
        x[t] += 0.6 * (x[t - 1].sum() - x[t - 1]) / 5
    assert select_order(dense.frame(x, star), maxlag=2, ic="wald").stages == [1]


def test_weak_instruments_are_reported():
    walks = next(Setting(alpha=(1.0,), beta=(0.0,)).panels(1))
    with pytest.warns(InferenceWarning, match="chose the order: The instruments are weak"):
        selection = select_order(walks, maxlag=1, ic="wald", transform=TRANSFORM)
    assert "instruments are weak" in selection.summary().extra_txt


def test_orders_that_the_sample_cannot_test_are_listed():
    df = dense.random_frame(edges=30, periods=9)
    status = select_order(df, maxlag=6, maxstage=0, ic="wald").candidates["status"]
    assert status.iloc[0] == "ok" != status.iloc[-1]
    with pytest.raises(EstimationError, match="Not even one lag"):
        select_order(df[:4], maxlag=2, ic="wald")


@pytest.mark.parametrize("option", ["edge_effects", "time_effects"])
def test_the_other_criteria_point_to_it_for_effects(option):
    with pytest.raises(UnsupportedError, match="ic='wald'"):
        select_order(dense.random_frame(), **{option: True})
