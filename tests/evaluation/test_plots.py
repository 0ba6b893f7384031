"""The figures show the numbers of their tables."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from gnaredge import compare, network_acf, select_order
from tests.dense import random_frame


@pytest.fixture
def ax():
    return Figure().subplots()


def heads(ax, marker):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def test_the_comparison_shows_each_ratio_beside_its_name(ax):
    result = compare(random_frame(), lags=3, models={r"$\bad$": "naive", "ar": "ar", "var": "var"})
    assert result.plot(ax) is ax.figure
    ax.figure.draw_without_rendering()
    names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
    for ratio, row in heads(ax, "o"):
        assert_allclose(ratio, result.table.loc[names[int(row)], "ratio"])
    assert (names[-1], ax.texts[-1].get_text()) == ("var", "not fitted")


def test_the_heat_map_shows_each_cell_above_the_lowest(ax):
    selection = select_order(random_frame(), maxstage=5)
    selection.plot(ax).draw_without_rendering()
    table = selection.table.to_numpy()
    assert_allclose(ax.images[0].get_array().filled(np.nan), table - np.nanmin(table))


@pytest.mark.parametrize("partial", [False, True])
def test_the_acf_plot_fills_the_significant_values(ax, partial):
    found = network_acf(random_frame(), maxlag=6)
    found.plot(partial, ax=ax).draw_without_rendering()
    values, errors = (found.pacf, found.pacf_se) if partial else (found.acf, found.acf_se)
    filled = next(line for line in ax.lines if line.get_label() == "Own past")
    assert len(filled.get_ydata()) > 0
    assert_allclose(filled.get_ydata(), values[0][values[0].abs() > 1.959964 * errors[0]])
    assert_allclose(np.sort(heads(ax, "s")[:, 1]), np.sort(values[1]))


def test_the_smallest_results_can_be_drawn_on_new_figures():
    df = random_frame()
    results = compare(df, models=[]), select_order(df, None, 1, 0), network_acf(df, None, 1, 0)
    for result in results:
        figure = result.plot()
        figure.draw_without_rendering()
        assert figure.axes[0].get_xlabel()
        pyplot.close(figure)
