"""What the figures of a fit draw, and how they treat the user's figure and text."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from gnaredge._plots import canvas
from gnaredge.errors import DataError, InputTypeError, SpecificationError, UnsupportedError
from tests.dense import frame, random_frame

ON_AXES = ["plot_fit", "plot_resid_by_period", "plot_coefficients", "plot_edge_alpha"]
ON_AXES += ["plot_network"]
ON_FIGURES = ["plot_diagnostics", "plot_resid_vs_fitted"]
# As mathematics, this would not parse.
AWKWARD = r"$\nope^$"


@pytest.fixture(scope="module")
def res():
    data = random_frame(missing=0.05)
    data.iloc[10] = np.nan
    data = data.rename(columns={"n1": AWKWARD})
    return GNAREdge(data, lags=2, alpha="edge").fit("jackknife")


@pytest.fixture(scope="module")
def large():
    return GNAREdge(random_frame(nodes=25, edges=400, periods=45), alpha="edge").fit()


@pytest.fixture
def ax():
    return Figure().subplots()


def render(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)


@pytest.mark.parametrize("name", ON_AXES + ON_FIGURES)
def test_a_figure_goes_where_it_is_sent_and_changes_no_settings(res, name):
    before, settings = pyplot.get_fignums(), dict(matplotlib.rcParams.copy())
    figure = Figure()
    part = figure.subfigures(1, 2)[0]
    target = {"ax": part.subplots()} if name in ON_AXES else {"fig": part}
    assert getattr(res, name)(**target) is figure
    render(figure)
    assert (pyplot.get_fignums(), dict(matplotlib.rcParams.copy())) == (before, settings)


def test_a_new_figure_is_known_to_pyplot(res):
    figure = res.plot_diagnostics(figsize=(5, 4))
    assert pyplot.fignum_exists(figure.number)
    assert tuple(figure.get_size_inches()) == (5, 4)
    pyplot.close(figure)


def test_the_diagnostic_panels_hold_the_series_and_its_acf(res):
    edge = res.resid.columns[2]
    for chosen, series in (None, res.mean_resid), (edge, res.resid[edge]):
        line, _, quantiles, lags = res.plot_diagnostics(4, Figure(), edge=chosen).axes
        assert_allclose(line.lines[-1].get_ydata(), series)
        assert_allclose(quantiles.lines[-1].get_ydata(), series.dropna().sort_values())
        assert_allclose(lags.lines[-1].get_ydata(), res.acf(4, edge=chosen).iloc[1:])


def test_an_edge_is_drawn_with_its_fitted_values(res, ax):
    edge = next(edge for edge in res.resid.columns if AWKWARD in edge)
    render(res.plot_fit(edge, ax=ax))
    assert_allclose(ax.lines[1].get_ydata(), res.fittedvalues[edge])
    assert r"\$" in ax.get_title()


def test_boxes_show_each_periods_quantiles(res, ax):
    res.plot_resid_by_period(ax=ax)
    whiskers, _, medians = ax.collections
    expected = res.resid.quantile([0.05, 0.95, 0.5], axis=1).T.dropna()
    assert_allclose(np.array(whiskers.get_segments())[:, :, 1], expected[[0.05, 0.95]])
    assert_allclose(np.array(medians.get_segments())[:, 0, 1], expected[0.5])


def test_residuals_are_coloured_by_year(res):
    _, corner, cloud, _ = res.plot_resid_vs_fitted(fig=Figure()).axes
    years = [text.get_text() for text in corner.get_legend().get_texts()]
    assert years == ["2020", "2021", "2022", "2023"]
    points = cloud.collections[0]
    first = (points.get_facecolors()[:, :3] == matplotlib.colors.to_rgb(canvas.BLUE)).all(axis=1)
    expected = res.resid.loc["2020"].to_numpy().ravel()
    assert_allclose(np.sort(points.get_offsets()[first, 1]), np.sort(expected[~np.isnan(expected)]))


def test_intervals_follow_the_covariance(res, ax):
    res.plot_coefficients(alpha=0.1, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["beta.L1.S1", "beta.L2.S1"]
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, res.conf_int(0.1).loc[names])


def test_edge_alphas_are_labelled_by_edge(res, ax):
    res.plot_edge_alpha(2, ax=ax)
    names = [f"alpha.L2[{t.get_text()}]".replace(r"\$", "$") for t in ax.get_yticklabels()]
    names = [name.replace(" → ", "->") for name in names]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], res.params[names])


def test_many_edges_are_drawn_with_few_artists(large, ax):
    large.plot_edge_alpha(ax=ax)
    assert_allclose(ax.lines[-1].get_ydata(), np.sort(large.alpha.loc[1]))
    cloud = large.plot_resid_vs_fitted(fig=Figure()).axes[2]
    assert len(cloud.collections[0].get_offsets()) == 15_000
    assert "random 15,000" in cloud.texts[0].get_text()
    counts = large.plot_fit(ax=Figure().subplots()).axes[0].collections[0].get_array()
    assert 0.99 * large.nobs < counts.sum() <= large.nobs
    assert large.plot_network(ax=Figure().subplots()).axes[0].images
    render(large.plot_network("alpha.L1", kind="graph", ax=Figure().subplots()))


def test_network_values_and_positions_are_matched_by_label(ax):
    res = GNAREdge(frame(random_frame(edges=3).to_numpy(), ["cb", "ab", "ca"])).fit()
    values = pd.Series({"a->b": 3.0, "c->a": np.nan, "c->b": 1.0})
    where = {"a": (0, 0), "b": (1, 0), "c": (0, 2), "unused": (9, 9)}
    res.plot_network(values, positions=where, ax=ax)
    ends = [line[[0, -1]].tolist() for line in ax.collections[0].get_segments()]
    assert_allclose(ends, [[(0, 2), (0, 0)], [(0, 2), (1, 0)], [(0, 0), (1, 0)]], atol=1e-12)
    cells = res.plot_network(values, kind="matrix", ax=Figure().subplots()).axes[0].images[0]
    cells = np.array(cells.get_array(), dtype=int)
    assert (cells[..., 3] > 0).tolist() == [[0, 1, 0], [0, 0, 0], [1, 1, 0]]
    assert cells[0, 1].sum() < cells[2, 1].sum()
    assert len(set(cells[2, 0, :3])) == 1


@pytest.mark.parametrize("pairs", [["aa"], ["ab", "cd", "ef"], [(i, -i) for i in range(1, 300)]])
def test_awkward_networks_get_a_repeatable_layout(pairs):
    values = np.random.default_rng(0).normal(size=(6, len(pairs)))
    res = GNAREdge(frame(values, pairs), stages=0, directed=False).fit()
    figures = [res.plot_network(ax=Figure().subplots()) for _ in range(2)]
    first, second = (figure.axes[0].collections[-1].get_offsets() for figure in figures)
    np.testing.assert_allclose(first, second, atol=1e-9)
    assert len(np.unique(first, axis=0)) == len({node for pair in pairs for node in pair})
    render(figures[0])


@pytest.mark.parametrize(
    ("index", "tick"),
    [
        (pd.period_range("2001Q1", periods=40, freq="Q"), "2004"),
        (pd.date_range("2001-01-01", periods=40, freq="MS", tz="Asia/Tokyo"), "2002"),
        (pd.RangeIndex(1990, 2030), "2000"),
        (pd.Index(["a", "$b$"]), r"\$b\$"),
    ],
)
def test_any_index_gets_readable_ticks(index, tick, ax):
    time = canvas.time_axis(index)
    ax.plot(time.x, time.x)
    time.label(ax)
    assert tick in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda r: r.plot_fit(ax=Figure()), InputTypeError, "one matplotlib Axes"),
        (lambda r: r.plot_diagnostics(fig="a"), InputTypeError, "Figure"),
        (lambda r: r.plot_diagnostics(0), SpecificationError, "at least 1"),
        (lambda r: r.plot_diagnostics(edge="all"), SpecificationError, "one series"),
        (lambda r: r.plot_coefficients(["gamma"]), SpecificationError, "no parameter 'gamma'"),
        (lambda r: r.plot_coefficients([]), SpecificationError, "empty"),
        (lambda r: r.plot_edge_alpha(3), SpecificationError, "one of 1, 2"),
        (lambda r: GNAREdge(random_frame()).fit().plot_edge_alpha(), UnsupportedError, "share"),
        (lambda r: r.plot_network("alpha"), SpecificationError, "'alpha.L1'"),
        (lambda r: r.plot_network([1, 2]), InputTypeError, "Series"),
        (lambda r: r.plot_network(r.resid.mean() * np.nan), DataError, "every edge"),
        (lambda r: r.plot_network(r.resid.mean() * np.inf), DataError, "infinite"),
        (lambda r: r.plot_network(r.resid.mean().iloc[1:]), DataError, "Only in the data"),
        (lambda r: r.plot_network(positions={}), DataError, "lacks the nodes"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(res, call, error, words):
    before = pyplot.get_fignums()
    with pytest.raises(error, match=words):
        call(res)
    assert pyplot.get_fignums() == before
