import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.studies.checks import Setting
from gnaredge import GNAREdge
from gnaredge.errors import EstimationError, SpecificationError
from tests import dense


def breaks(count, **setting):
    panels = Setting(**setting).panels(count)
    return [GNAREdge(df, transform=("center", "scale")).fit().test_break() for df in panels]


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_the_estimates_are_those_of_fits_to_each_span(missing):
    df = dense.random_frame(missing=missing)
    test = GNAREdge(df, trend="c").fit().test_break(window=7)
    split = df.index.get_loc(test.period)
    spans = {"before": df[:split], "after": df[split - 1 :], "window": df[10:18]}
    fits = {name: GNAREdge(span, trend="c").fit().params[:2] for name, span in spans.items()}
    assert_allclose(test.params["before"], fits["before"])
    assert_allclose(test.params["change"], fits["after"] - fits["before"])
    assert_allclose(test.rolling.loc[df.index[14]], fits["window"])
    assert test.statistics[test.period] == test.statistics.max() == test.statistic


def test_a_change_in_alpha_is_found_and_dated():
    tests = breaks(5, change=0.2)
    assert all(test.pvalue < 0.01 for test in tests)
    assert np.median([test.period.ordinal for test in tests]) == 12 * 50 + 17


def test_p_values_are_uniform_without_a_change():
    pvalues = [test.pvalue for test in breaks(60, nodes=20, edges=80)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_the_units_and_origin_of_the_data_do_not_matter():
    df = dense.random_frame()
    first, second = (GNAREdge(data, trend="c").fit().test_break() for data in (df, 1e6 * df + 1e8))
    assert_allclose(first.statistics, second.statistics, rtol=0.2)
    assert first.period == second.period


def test_the_figure_and_the_table_show_the_estimates():
    test = GNAREdge(dense.random_frame(), lags=3).fit().test_break()
    figure = test.plot(Figure())
    assert [ax.get_ylabel() for ax in figure.axes] == list(test.params.index)
    assert_allclose(figure.axes[1].lines[0].get_ydata(), test.rolling.iloc[:, 1])
    assert f"{test.params.iloc[0, 0]:.4f}" in test._repr_html_()


def test_bad_arguments_and_short_samples_are_refused():
    df = dense.random_frame()
    res = GNAREdge(df).fit()
    for arguments in {"names": "beta"}, {"trim": 0.5}, {"window": 99}, {"names": []}:
        with pytest.raises(SpecificationError):
            res.test_break(**arguments)
    with pytest.raises(EstimationError, match="10 periods"):
        GNAREdge(df[:9]).fit().test_break()
    with pytest.raises(SpecificationError, match="alpha='global'"):
        GNAREdge(df, stages=0, alpha="edge").fit().test_break()
