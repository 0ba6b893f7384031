"""Draw the pictures in docs/images, and write the outputs of the pages that show them.

    python -m scripts.make_figures

A picture is the `figure` that its page's code leaves. Pages on real panels read them from where the
benchmarks do, and are skipped without them.
"""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from PIL import Image

import gnaredge
from benchmarks import panels
from benchmarks.runner import skipping
from gnaredge.errors import GNAREdgeWarning

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(?P<block>^```(?:python|py)\n(?P<code>.*?)^```\n)(?P<output>\n```text\n.*?^```\n)?"
    r"(?P<link>\n!\[[^]]*\]\((?P<image>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
# The pages with pictures, and the files that each reads.
PAGES = {
    "docs/routine.md": ["india_air.parquet"],
    "docs/nowcasting.md": [],
    "docs/gravity.md": ["trade.parquet", "trade_covariates.parquet"],
}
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


def save(figure, path):
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def run_page(page, files):
    namespace = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["image"]:
            save(namespace["figure"], page.parent / example["image"])
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        output = f"\n```text\n{lines}```\n" if example["output"] else ""
        return example["block"] + output + (example["link"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in files:
            shutil.copy(panels.path(name), folder)
        page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", GNAREdgeWarning)
    save(neighbors(), ROOT / "docs/images/neighbors.png")
    for page, files in PAGES.items():
        with skipping(page):
            run_page(ROOT / page, files)
