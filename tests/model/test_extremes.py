"""Values near the ends of the floats, and days on which the clocks change at midnight."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import GNAREdge, GNAREdgeDirect, GNAREdgeProcess, GNAREx, graphs
from gnaredge.errors import DataError, EstimationError

pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.GNAREdgeWarning")

FLOWS = 20 + GNAREdgeProcess(graphs.erdos_renyi(6, 14, seed=0), 0.3, 0.4).simulate(30, seed=0)
NODES = FLOWS.T.groupby(level=0).median().T
HOLED = FLOWS.mask(np.eye(30, 14, -3, dtype=bool))
DOORS = {
    "plain": lambda unit: GNAREdge(FLOWS * unit, trend="c").fit().forecast(2),
    "scaled": lambda unit: GNAREdge(FLOWS * unit, transform=("center", "scale")).fit().forecast(2),
    "poisson": lambda unit: GNAREdge(FLOWS * unit, family="poisson", trend="c").fit().forecast(1),
    "direct": lambda unit: GNAREdgeDirect(FLOWS * unit, horizon=2).fit().forecast(2),
    "auto": lambda unit: gnaredge.auto(FLOWS * unit, horizon=1).forecast(1),
    "nodes": lambda unit: GNAREx(FLOWS * unit, NODES * unit).fit().forecast(2).edges,
    "impute": lambda unit: gnaredge.impute(HOLED * unit).predicted_mean,
    "apply": lambda unit: GNAREdge(FLOWS).fit().apply(FLOWS * unit).forecast(2),
}


@pytest.mark.parametrize("call", DOORS.values(), ids=DOORS)
def test_values_in_range_give_the_same_forecasts_and_others_are_refused(call):
    expected = call(1.0)
    for unit in 2.0**450, 2.0**-450:
        assert_allclose(call(unit) / unit, expected, rtol=1e-5)
    for unit, word in (1e150, "too large"), (1e-160, "too small"):
        with pytest.raises(DataError, match=word):
            call(unit)


def test_new_rows_covariates_and_nodes_are_checked_too():
    huge = FLOWS.iloc[-1:].copy()
    huge.iloc[0, 3] = -1e300
    for model in GNAREdge(FLOWS[:-1]), GNAREdgeDirect(FLOWS[:-1], horizon=1):
        for extend in model.fit().append, model.fit().update:
            with pytest.raises(DataError, match=r"reach 1e\+300"):
                extend(huge)
    for unit in 1e-300, 1e-160, 1e300:
        with pytest.raises(EstimationError, match=r"small.*[Rr]escale"):
            GNAREdge(FLOWS, exog=NODES.iloc[:, 0].rename("x") * unit).fit()
    with pytest.raises(DataError, match=r"node_df.* too large"):
        GNAREx(FLOWS, NODES * 1e300)


@pytest.mark.parametrize("unit", [1e300, 1e-300])
def test_a_log_takes_any_size(unit):
    fits = [GNAREdge(x, transform=("log", "center")).fit() for x in (FLOWS * unit, FLOWS)]
    assert_allclose(fits[0].forecast(2) / unit, fits[1].forecast(2))


@pytest.mark.parametrize(
    ("zone", "last"),
    [
        ("Atlantic/Azores", "2021-10-30"),
        ("America/Havana", "2021-11-07"),
        ("America/Sao_Paulo", "2018-11-04"),
    ],
)
def test_days_go_on_where_midnight_comes_twice_or_never(zone, last):
    days = pd.date_range(end=last, periods=30)
    local = days.tz_localize(zone, np.ones(30, bool), "shift_forward")
    local = pd.date_range(local[0], periods=30) if zone == "Atlantic/Azores" else local
    for model in (lambda x: GNAREdge(x, seasonal=True)), (lambda x: GNAREdgeDirect(x, horizon=3)):
        found, expected = (model(FLOWS.set_axis(index)).fit() for index in (local, days))
        assert list(found.forecast(3).index.date) == list(expected.forecast(3).index.date)
        assert_allclose(found.forecast(3), expected.forecast(3))
        assert last in str(found.summary())
