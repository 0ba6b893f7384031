"""Draw the pictures in docs/images: python scripts/make_figures.py."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from PIL import Image

import gnaredge

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
PLACES = {
    "A": (2, 1), "B": (3.6, 1), "C": (1, 1.8), "D": (1, 0.2), "E": (4.6, 1.8), "F": (4.6, 0.2),
    "G": (-0.2, 1), "H": (5.8, 1),
}  # fmt: skip
EDGES = [tuple(pair) for pair in ["AB", "CA", "AD", "BE", "FB", "GC", "DG", "EH", "HF", "CE"]]


def neighbors():
    edge = EDGES[0]
    rings = {
        "the edge: α": ([edge], "#c2410c", "-", 3.5),
        "stage 1: β₁": (gnaredge.edge_neighbors(EDGES, edge, stage=1), "#1d4ed8", "-", 2),
        "stage 2: β₂": (gnaredge.edge_neighbors(EDGES, edge, stage=2), "#9ca3af", "-", 1),
    }
    figure = Figure((6.4, 2.4), layout="constrained")
    ax = figure.add_subplot(xlim=(-0.5, 6.1), ylim=(-0.1, 2.1), aspect="equal")
    ax.set_axis_off()
    keys = []
    for label, (edges, color, linestyle, linewidth) in rings.items():
        style = {"color": color, "linestyle": linestyle, "linewidth": linewidth}
        keys.append(Line2D([], [], label=label, **style))
        arrow = {"arrowstyle": "-|>", "mutation_scale": 16, "shrinkA": 13, "shrinkB": 13}
        for source, target in edges:
            ax.add_patch(FancyArrowPatch(PLACES[source], PLACES[target], **arrow, **style))
    for name, place in PLACES.items():
        ax.text(*place, name, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "white"})
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def forecast():
    flights = gnaredge.datasets.load_flights()
    prediction = gnaredge.auto(flights, horizon=7).get_forecast(7)
    figure = prediction.plot(["JFK->LAX"], fig=Figure((6.4, 2.8), layout="constrained"))
    figure.axes[0].set_ylabel("Mean delay, minutes")
    return figure


def diagnostics():
    flights = gnaredge.datasets.load_flights()
    res = gnaredge.GNAREdge(flights, lags=[1, 2, 7], transform=("center", "scale")).fit()
    return res.plot_diagnostics(21, fig=Figure((8, 5), layout="constrained"))


if __name__ == "__main__":
    for draw in (neighbors, forecast, diagnostics):
        path = FOLDER / f"{draw.__name__}.png"
        draw().savefig(path, dpi=110)
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
