"""The tests over all edges: against slow versions, and by their size and power."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.studies.checks import Setting
from gnaredge import GNAREdge
from gnaredge.errors import EstimationError, SpecificationError, UnsupportedError
from tests import dense

SMALL = Setting(nodes=25, edges=120)


def pvalues(setting, count, test):
    fits = (GNAREdge(df, **setting.model).fit(**setting.fit) for df in setting.panels(count))
    return np.array([getattr(res, test)(pooled=True).pvalue for res in fits])


def test_the_serial_statistic_is_that_of_a_slow_instrumental_regression():
    df = dense.random_frame(4, periods=24, missing=0.05)
    stacked, rows = dense.stack(df, [1], [1]), []
    residuals = stacked.ols().resid
    for edge in np.unique(stacked.edge):
        mine = stacked.edge == edge
        v = np.column_stack([stacked.x[mine], residuals[mine]]) / residuals[mine].std()
        periods = stacked.period[mine]
        past = {t: v[i] - v[:i].mean(axis=0) for i, t in enumerate(periods) if i}
        for i, t in enumerate(periods[:-1]):
            later = len(v) - i - 1
            ahead = (v[i] - v[i + 1 :].mean(axis=0)) * np.sqrt(later / (later + 1))
            now, two, three = (past.get(t - lag, np.zeros(3)) for lag in (0, 2, 3))
            rows.append([t, *now[:2], two[2], three[2], *ahead])
    period, table = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    within = (period[:, None] == np.unique(period)).astype(float)
    table -= within @ np.linalg.lstsq(within, table)[0]
    h, lagged, z, u = table[:, :2], table[:, 2:4], table[:, 4:6], table[:, 6]
    u = u - z @ np.linalg.solve(h.T @ z, h.T @ u)
    moments = within.T @ ((lagged - h @ np.linalg.solve(z.T @ h, z.T @ lagged)) * u[:, None])
    test = GNAREdge(df).fit().test_serial_correlation(2, pooled=True)
    unit = moments / np.linalg.norm(moments, axis=0)
    products = unit @ unit.T
    scale = ((products**2).sum() - (np.diag(products) ** 2).sum()) / 2
    assert test.pvalue == pytest.approx(stats.chi2.sf(products.sum() / scale, 2 / scale))
    assert (test.df, test.null[-9:]) == (2, "lags 2, 3")


@pytest.mark.parametrize("test", ["test_serial_correlation", "test_normality"])
def test_p_values_are_uniform_for_a_centred_panel_with_a_common_shock(test):
    assert stats.kstest(pvalues(SMALL, 60, test), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("test", "fault"),
    [("test_serial_correlation", {"alpha": (0.2, 0.3)}), ("test_normality", {"heavy": True})],
)
def test_a_fault_of_the_edges_is_found(test, fault):
    assert (pvalues(replace(SMALL, **fault), 10, test) < 0.05).all()


def test_both_are_in_the_diagnostic_summary():
    res = GNAREdge(dense.random_frame()).fit()
    lines = [line for line in str(res.diagnostic_summary(3)).splitlines() if "Pooled" in line]
    tests = res.test_normality(pooled=True), res.test_serial_correlation(3, pooled=True)
    assert [line.split()[-1] for line in lines] == [f"{test.pvalue:.3f}" for test in tests]


def test_what_cannot_be_pooled_is_refused():
    df = dense.random_frame()
    with pytest.raises(SpecificationError, match="leave edge out"):
        GNAREdge(df).fit().test_normality(edge="all", pooled=True)
    with pytest.raises(UnsupportedError, match="edge='all'"):
        GNAREdge(df, alpha="shrunk").fit().test_serial_correlation(pooled=True)
    with pytest.raises(EstimationError, match="2 edges"):
        GNAREdge(df.iloc[:, :1], stages=0).fit().test_normality(pooled=True)
    with pytest.raises(EstimationError, match="a lag that the model lacks"):
        GNAREdge(df[:14], lags=5).fit().test_serial_correlation(pooled=True)


@pytest.mark.parametrize(("periods", "last"), [(40, 13), (27, 13), (26, 5)])
def test_the_default_lags_pass_one_season_if_the_sample_holds_two(periods, last):
    res = GNAREdge(dense.random_frame(periods=periods)).fit()
    assert res.test_serial_correlation().df == res.acf().index[-1] == last
