"""Legends lie clear of the data, and a notebook shows each thing once."""

import matplotlib.pyplot as plt
import pytest
from matplotlib.legend import Legend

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


@pytest.mark.slow
def test_a_notebook_draws_once_and_keeps_no_progress_bar():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    drawn = ["fit.plot_fit()", "figure = fit.plot_fit()", "figure"]
    shown = ["fit.model", "fit", "fit.get_forecast(2)", "fit.irf(flights.columns[0])"]
    shown += ["gnaredge.GNAREdgeDirect(flights, horizon=1)", "gnaredge.auto(flights, horizon=1)"]
    sources = [f"%matplotlib inline\n{SET_UP}", *drawn, *shown]
    sources.append("scores = gnaredge.compare(flights, models='naive', origins=2)")
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(book, kernel_name="python3")
    outputs = {cell.source: cell.outputs for cell in book.cells}
    for source in drawn:
        assert ["image/png" in output.data for output in outputs[source]] == [True]
    for source in shown:
        text = outputs[source][-1].data["text/plain"]
        assert ("edges" in text.lower(), " at 0x" in text) == (True, False)
    assert [output.get("data") for output in outputs[sources[-1]]] == [{"text/plain": ""}]
