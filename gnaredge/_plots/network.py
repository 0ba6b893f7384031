"""The network with its edges coloured by a value, as a graph or as a matrix."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.topology import as_igraph, links
from gnaredge._plots import canvas
from gnaredge._plots.canvas import BLUE, INK, VERMILION
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataError

_FEW_EDGES = 300
_PROMINENT = 150
_MOST_SPRING_NODES = 500
_MOST_NODE_LABELS = 60
_MOST_TICKS = 90
_POINTS = 13  # Along each curve.
_NO_VALUE = "#BBBBBB"
# The middle is grey, since white would hide an edge.
_DIVERGING = LinearSegmentedColormap.from_list(
    "diverging", ["#00395C", BLUE, "#A3C6DB", "#E4E4E4", "#E8B893", VERMILION, "#702D00"]
)
# Viridis, from light to dark, without the yellow that is too faint for a line.
_SEQUENTIAL = ListedColormap(colormaps["viridis"](np.linspace(0.92, 0, 256)))


def is_dense(network: EdgeList) -> bool:
    """Whether lines would hide each other, so that a matrix shows more."""
    return len(network) > max(_FEW_EDGES, 0.15 * network.n_nodes**2)


def matrix(
    network: EdgeList, nodes: pd.Index, values: Floats, name: str, ax: Axes | None
) -> Figure:
    """Draw a cell for each edge, with sources in rows and targets in columns."""
    n = network.n_nodes
    require_memory(40 * n**2, f"A matrix of {n:,} nodes", "Use kind='graph'.")
    figure, ax = canvas.axes(ax, (8.5, 7.5))
    try:
        order = nodes.argsort()
    except TypeError:
        order = nodes.astype(str).argsort()
    place, scale = np.argsort(order), _scale(values, name, ax)
    source, target = place[network.source], place[network.target]
    cells = np.zeros((n, n, 4), dtype=np.uint8)
    cells[source, target] = scale.to_rgba(values, bytes=True)
    if not network.directed:
        cells[target, source] = cells[source, target]
    ax.imshow(cells, interpolation="nearest" if n <= 500 else None)
    ticks = np.arange(0, n, -(-n // _MOST_TICKS))
    labels = [canvas.text(node) for node in nodes[order[ticks]]]
    size = min(9.0, 430 / len(ticks))
    ax.set_xticks(ticks, labels, rotation=90, fontsize=size)
    ax.set_yticks(ticks, labels, fontsize=size)
    ax.tick_params(length=2, pad=2)
    ax.set(xlabel="Target" if network.directed else "", ylabel="Source" if network.directed else "")
    return figure


def flow_map(flows: pd.DataFrame, directed: bool, ax: Axes | None) -> Figure:
    """Draw a table of sources × targets in its own order, on a log scale if sizes differ widely."""
    figure, ax = canvas.axes(ax, (8.5, 7))
    values = np.where(flows == 0, np.nan, flows)
    known = values[~np.isnan(values)]
    if not known.size:
        raise DataError("No edge has a flow in these periods.")
    if 0 < 30 * known.min() < known.max():
        scale = ScalarMappable(LogNorm(np.quantile(known, 0.05), known.max()), _SEQUENTIAL)
        numbers = FuncFormatter(lambda x, _: canvas.Amounts()(x))
        bar = ax.figure.colorbar(scale, ax=ax, extend="min", shrink=0.6, pad=0.02, format=numbers)
        few = known.max() < 300 * np.quantile(known, 0.05)
        bar.set_ticks(LogLocator(subs=(1, 2, 5) if few else (1,)))
        bar.minorticks_off()
    else:
        scale = _scale(known, "", ax)
    cells = scale.to_rgba(values)
    cells[np.isnan(values)] = 1.0
    ax.imshow(cells, aspect="auto", interpolation="nearest")
    for axis, nodes in (ax.xaxis, flows.columns), (ax.yaxis, flows.index):
        names = (str(node) if len(str(node)) <= 16 else f"{str(node)[:15]}…" for node in nodes)
        axis.set_ticks(range(len(nodes)), list(map(canvas.text, names)), fontsize="small")
    ax.tick_params("x", labelrotation=90)
    ax.set(xlabel="To" * directed, ylabel="From" * directed)
    return figure


def graph(
    network: EdgeList,
    nodes: pd.Index,
    values: Floats,
    name: str,
    positions: Floats | None,
    ax: Axes | None,
) -> Figure:
    """Draw a curve for each edge, with the largest values on top."""
    figure, ax = canvas.axes(ax, (8.5, 7))
    xy = _layout(network) if positions is None else positions
    extent = float(np.ptp(xy, axis=0).max()) or 1.0
    scale = _scale(values, name, ax)
    emphasis = np.abs(values) if scale.cmap.name == _DIVERGING.name else values
    order = np.argsort(np.nan_to_num(emphasis, nan=-np.inf), kind="stable")
    colors, curves = scale.to_rgba(values[order]), _curves(network, xy, extent)[order]
    few = len(network) <= _FEW_EDGES
    # Going by rank, about as many edges stand out however many there are.
    weight = np.exp(-np.arange(len(order))[::-1] / _PROMINENT)
    if not few:
        colors[:, 3] = 0.4 + 0.6 * weight
    widths = 1.3 if few else 0.25 + 1.1 * weight
    lines = LineCollection(list(curves), colors=colors, linewidths=widths)
    lines.set_rasterized(len(network) > 5_000)
    ax.add_collection(lines)
    if few and network.directed:
        heads = list(_arrowheads(curves, 0.016 * extent))
        ax.add_collection(PolyCollection(heads, facecolors=colors, linewidths=0, zorder=2))
    degree = np.bincount(np.append(network.source, network.target), minlength=network.n_nodes)
    sizes = (4 + 36 * degree / degree.max()) * min(1, 300 / network.n_nodes)
    ax.scatter(xy[:, 0], xy[:, 1], sizes, INK, zorder=3, edgecolors="white", linewidths=0.3)
    _label_nodes(ax, nodes, xy, degree, extent)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return figure


def _scale(values: Floats, name: str, ax: Axes) -> ScalarMappable:
    """Add a colour bar, centred on 0 if there are both signs, that outliers do not stretch."""
    known = values[~np.isnan(values)]
    tail = 0.01 if len(known) > _FEW_EDGES else 0.0
    low, high = np.quantile(known, [tail, 1 - tail])
    if low == high:
        low, high = known.min(), known.max()
    colors: Colormap = _SEQUENTIAL
    if low < 0 < high:
        colors, high = _DIVERGING, max(high, -low)
        low = -high
    scale = ScalarMappable(Normalize(low, high), colors.with_extremes(bad=_NO_VALUE))
    extend = ("neither", "min", "max", "both")[int(known.min() < low) + 2 * int(known.max() > high)]
    style: dict[str, Any] = {"shrink": 0.6, "pad": 0.02, "format": canvas.Amounts()}
    ax.figure.colorbar(scale, ax=ax, label=canvas.text(name), extend=extend, **style)
    return scale


def _layout(network: EdgeList) -> Floats:
    """Place the nodes without random draws: by springs, or if many on a circle, near neighbours."""
    n, (joined, _) = network.n_nodes, links(network)
    entries = np.ones(len(joined)), (joined.source, joined.target)
    order = reverse_cuthill_mckee(sparse.csr_matrix(entries, shape=(n, n)))
    angles = 2 * np.pi * np.argsort(order) / n
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if not 3 < n <= _MOST_SPRING_NODES or not len(joined):
        return circle
    # Longer springs between hubs keep the core of the network from collapsing.
    degree = np.bincount(np.append(joined.source, joined.target), minlength=n)
    lengths = np.sqrt(np.minimum(degree[joined.source], degree[joined.target]))
    start = (np.sqrt(n) / 2 * circle).tolist()
    placed = as_igraph(joined).layout_kamada_kawai(seed=start, weights=lengths.tolist())
    return np.array(placed.coords)


def _curves(network: EdgeList, xy: Floats, extent: float) -> Floats:
    """Return points along each edge. Directed edges bend to their left, clear of their reverse."""
    points = xy[:, 0] + 1j * xy[:, 1]
    start, end = points[network.source, None], points[network.target, None]
    t = np.linspace(0, 1, _POINTS)
    curves = start + (end - start) * (t + 0.3j * network.directed * t * (1 - t))
    loops = network.source == network.target
    outward = np.exp(1j * np.angle(start[loops] - points.mean()))
    curves[loops] = start[loops] + 0.02 * extent * outward * (1 - np.exp(2j * np.pi * t))
    return np.stack([curves.real, curves.imag], axis=2)


def _arrowheads(curves: Floats, length: float) -> Floats:
    before, after = (curves[:, i, 0] + 1j * curves[:, i, 1] for i in (_POINTS - 5, _POINTS - 4))
    heading = length * np.exp(1j * np.angle(after - before))
    corners = after[:, None] + heading[:, None] * np.array([0.5, -0.5 + 0.35j, -0.5 - 0.35j])
    return np.stack([corners.real, corners.imag], axis=2)


def _label_nodes(ax: Axes, nodes: pd.Index, xy: Floats, degree: Ints, extent: float) -> None:
    """Name the best-connected nodes, skipping any whose label would cover another."""
    taken: list[tuple[float, float, float]] = []
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.8}
    for node in np.argsort(-degree, kind="stable")[:_MOST_NODE_LABELS]:
        label, (x, y) = canvas.text(nodes[node]), xy[node] / extent
        half = 0.007 * (len(label) + 1)
        if all(abs(x - a) > half + other or abs(y - b) > 0.03 for a, b, other in taken):
            taken.append((x, y, half))
            note = ax.annotate(label, tuple(xy[node]), (0, 5), textcoords="offset points")
            note.set(ha="center", va="bottom", fontsize="small", bbox=backing, zorder=4)
