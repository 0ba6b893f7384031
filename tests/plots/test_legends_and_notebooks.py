"""Legends lie clear of the data, and a notebook shows each thing once."""

import matplotlib.pyplot as plt
import pytest
from matplotlib.legend import Legend
from matplotlib.text import Text

import gnaredge

FIGURES = [
    "fit.plot_diagnostics()",
    "fit.plot_fit()",
    "fit.plot_fit(flights.columns[0])",
    "fit.plot_resid_by_period()",
    "fit.plot_edge_alpha()",
    "fit.test_break().plot()",
    "fit.get_forecast(3).plot()",
    "fit.get_forecast(3).plot(ax=plt.subplots(figsize=(4, 3))[1])",
    "fit.irf(flights.columns[0]).plot()",
    "gnaredge.network_acf(flights).plot()",
    "gnaredge.compare(flights, models='naive', origins=2).plot()",
]
SET_UP = """import gnaredge
flights = gnaredge.datasets.load_flights().iloc[:40, :70]
fit = gnaredge.GNAREdge(flights, alpha="shrunk", transform="center").fit()"""


@pytest.fixture(scope="module")
def scope():
    exec(SET_UP, names := {"plt": plt})
    return names


@pytest.mark.parametrize("call", FIGURES)
def test_no_legend_lies_on_the_data_or_a_title(scope, call):
    figure = eval(call, scope)
    figure.draw_without_rendering()
    taken = [ax.bbox.padded(-1) for ax in figure.axes]
    taken += [ax.title.get_window_extent() for ax in figure.axes if ax.get_title()]
    boxes = [legend.get_window_extent() for legend in figure.findobj(Legend)]
    plt.close(figure)
    assert boxes
    assert not any(box.overlaps(other) for box in boxes for other in taken)


def words_of(figure):
    figure.draw_without_rendering()
    words = [text.get_text() for text in figure.findobj(Text) if text.get_visible()]
    plt.close(figure)
    return " ".join(words)


@pytest.mark.parametrize(("directed", "link"), [(True, "→"), (False, "–")])
@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, edge: fit.plot_fit(edge),
        lambda fit, edge: fit.plot_diagnostics(edge=edge),
        lambda fit, _: fit.plot_edge_alpha(),
        lambda fit, edge: fit.get_forecast(2).plot(edge),
        lambda fit, edge: fit.irf(edge).plot(),
        lambda fit, edge: fit.process.plot_irf(edge, responses=[edge]),
    ],
)
def test_only_a_directed_edge_is_drawn_with_an_arrow(scope, draw, directed, link):
    flows = scope["flights"].iloc[:, :3].set_axis(["a->b", "b->c", "c->d"], axis=1)
    fit = gnaredge.GNAREdge(flows, alpha="edge", directed=directed).fit()
    words = words_of(draw(fit, ("a", "b")))
    assert f"a {link} b" in words
    assert ("->" in words, "→" in words) == (False, directed)


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: fit.plot_fit(),
        lambda fit: fit.plot_fit(fit.resid.columns[0]),
        lambda fit: fit.plot_resid_by_period(),
        lambda fit: fit.plot_resid_vs_fitted(),
        lambda fit: fit.plot_diagnostics(),
    ],
)
def test_large_amounts_are_labelled_in_their_unit(scope, draw):
    words = words_of(draw(gnaredge.GNAREdge(1e9 * scope["flights"]).fit()))
    assert "0bn" in words
    assert "1e10" not in words


@pytest.mark.parametrize("call", ["fit.plot_fit()", "fit.plot_resid_vs_fitted()"])
def test_the_note_on_what_a_cloud_omits_covers_no_data(scope, call):
    flows = scope["flights"].copy()
    flows.iloc[-1, 0] = 700
    figure = eval(call, {"fit": gnaredge.GNAREdge(flows).fit()})
    figure.draw_without_rendering()
    (note,) = (text.get_window_extent() for ax in figure.axes for text in ax.texts)
    plt.close(figure)
    assert note.y0 >= 0
    assert not any(note.overlaps(ax.bbox) for ax in figure.axes)


@pytest.mark.slow
def test_a_notebook_draws_once_and_keeps_no_progress_bar():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    drawn = ["fit.plot_fit()", "figure = fit.plot_fit()", "figure"]
    shown = ["fit.model", "fit", "fit.get_forecast(2)", "fit.irf(flights.columns[0])"]
    shown += ["gnaredge.GNAREdgeDirect(flights, horizon=1)", "gnaredge.auto(flights, horizon=1)"]
    sources = [f"%matplotlib inline\n{SET_UP}", *drawn, *shown]
    call = "scores = gnaredge.compare(flights, models='naive', origins=2, progress={})"
    sources += [call.format(None), call.format(True)]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(book, kernel_name="python3")
    outputs = {cell.source: cell.outputs for cell in book.cells}
    for source in drawn:
        assert ["image/png" in output.data for output in outputs[source]] == [True]
    for source in shown:
        text = outputs[source][-1].data["text/plain"]
        assert ("edges" in text.lower(), " at 0x" in text) == (True, False)
    default, asked = ([output.get("data") for output in outputs[s]] for s in sources[-2:])
    assert asked == [{"text/plain": "Ran 4 of 4 fits."}]
    assert default in ([], asked)
