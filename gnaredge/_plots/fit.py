"""Figures of fitted values, against the data and against the residuals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from gnaredge._data.spacing import period_text
from gnaredge._plots import canvas
from gnaredge._plots.canvas import BLUE, INK, PALETTE, SKY, VERMILION
from gnaredge._plots.residuals import draw_line
from gnaredge._tools.types import Floats, Ints

_FEW_POINTS = 2_000
_MOST_POINTS = 15_000
_TAIL = 0.001
_COUNTS = LinearSegmentedColormap.from_list("counts", ["#D3E6F3", SKY, BLUE, "#002B45"])


def fitted_line(actual: pd.Series, fitted: pd.Series, ax: Axes | None, unit: str) -> Figure:
    """Draw one edge's series and its fitted values over time."""
    figure, ax = canvas.axes(ax, (9, 3.5))
    time = canvas.time_axis(actual.index)
    draw_line(ax, time.x, actual.to_numpy(), INK, "Actual")
    draw_line(ax, time.x, fitted.to_numpy(), VERMILION, "Fitted")
    time.label(ax, 10)
    canvas.amounts(ax.yaxis)
    ax.set(title=canvas.text(actual.name), ylabel=f"Value{unit}")
    canvas.legend(ax)
    return figure


def fitted_cloud(fitted: Floats, residuals: Floats, ax: Axes | None, unit: str) -> Figure:
    """Draw every observation against its fitted value: as points, or as counts if many."""
    figure, ax = canvas.axes(ax, (6.4, 5))
    seen = ~np.isnan(residuals)
    x, y = fitted[seen], (fitted + residuals)[seen]
    if len(x) <= _FEW_POINTS:
        ax.plot(x, y, "o", color=BLUE, markersize=3, alpha=0.5, markeredgewidth=0)
    else:
        across, up = _limits(x), _limits(y)
        cells = ax.hexbin(x, y, gridsize=60, extent=(*across, *up), mincnt=1, norm=LogNorm())
        cells.set(cmap=_COUNTS, linewidth=0.2)
        ax.figure.colorbar(cells, ax=ax, label="Observations")
        _frame(ax, x, y, across, up)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    ax.axline((0, 0), slope=1, color=VERMILION, linewidth=1.2, label="Actual = fitted")
    ax.set(title="Actual against fitted", xlabel=f"Fitted{unit}", ylabel=f"Actual{unit}")
    canvas.amounts(ax.xaxis, ax.yaxis)
    canvas.legend(ax)
    return figure


def residual_cloud(
    fitted: Floats,
    residuals: Floats,
    index: pd.Index,
    fig: FigureBase | None,
    unit: str,
    rng: np.random.Generator,
) -> Figure:
    """Draw (edges, periods) residuals against fitted values, by era, with marginal histograms."""
    shape = {"width_ratios": (5, 1), "height_ratios": (1, 5), "sharex": "col", "sharey": "row"}
    figure, (top, corner, ax, side) = canvas.grid(fig, 2, 2, (7.5, 6.5), **shape)
    seen = ~np.isnan(residuals)
    eras, names = _eras(index)
    x, y, era = fitted[seen], residuals[seen], np.broadcast_to(eras, seen.shape)[seen]
    across, up = _limits(x), _limits(y)
    # A random order keeps the last era from hiding the others.
    shown = rng.choice(len(x), min(len(x), _MOST_POINTS), replace=False)
    size = float(np.clip(30_000 / len(shown), 4, 18))
    colors = np.array(PALETTE)[era[shown]]
    ax.scatter(x[shown], y[shown], size, colors, alpha=0.6, linewidths=0, rasterized=True)
    ax.axhline(0, color=INK, linewidth=0.8)
    handles = []
    for number in np.unique(era):
        chosen, color = era == number, PALETTE[number]
        bins = int(np.clip(np.sqrt(len(x) / len(names)), 6, 60))
        top.stairs(*_density(x[chosen], bins, across), color=color)
        side.stairs(*_density(y[chosen], bins, up), color=color, orientation="horizontal")
        label = canvas.text(names[number])
        handles.append(Line2D([], [], color=color, marker="o", linestyle="", label=label))
    _frame(ax, x, y, across, up, len(shown))
    ax.set(xlabel=f"Fitted{unit}", ylabel="Residual")
    canvas.amounts(ax.xaxis, ax.yaxis)
    top.set(title="Residuals against fitted values", yticks=[])
    side.set(xticks=[])
    top.spines["left"].set_visible(False)
    side.spines["bottom"].set_visible(False)
    corner.set_axis_off()
    corner.legend(handles=handles, frameon=False, loc="center", fontsize="small", handletextpad=0)
    return figure


def _density(values: Floats, bins: int, limits: tuple[float, float]) -> tuple[Floats, Floats]:
    counts, bounds = np.histogram(values, bins, limits)
    return counts / (len(values) * np.diff(bounds)), bounds


def _limits(values: Floats) -> tuple[float, float]:
    """Return a range that a few extreme values among many do not stretch."""
    tail = _TAIL if len(values) > _FEW_POINTS else 0.0
    low, high = np.quantile(values, [tail, 1 - tail])
    margin = max(0.08 * (high - low), 1e-6 * abs(high)) or 0.5
    return float(low - margin), float(high + margin)


def _frame(
    ax: Axes,
    x: Floats,
    y: Floats,
    across: tuple[float, float],
    up: tuple[float, float],
    drawn: int | None = None,
) -> None:
    """Set the limits, and say what the picture leaves out."""
    ax.set(xlim=across, ylim=up)
    outside = np.count_nonzero((x < across[0]) | (x > across[1]) | (y < up[0]) | (y > up[1]))
    parts = [f"{outside:,} of {len(x):,} observations lie outside the axes"] if outside else []
    if drawn is not None and drawn < len(x):
        parts.append(f"Points are a random {drawn:,}; histograms use all")
    if parts:
        note = ax.annotate("\n".join(parts), (0.5, 0), (0, -3), ax.xaxis.label, "offset points")
        note.set(ha="center", va="top", fontsize="x-small", color=INK)


def _eras(index: pd.Index) -> tuple[Ints, list[str]]:
    """Number the periods by year, or by month within a year or so; in six spans at most."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    for pattern in ("%Y", "%b %Y") if dated else ():
        codes, names = pd.factorize(index.strftime(pattern))
        if len(names) > 1:
            return _merged(codes, list(names), len(PALETTE))
    return _merged(np.arange(len(index)), list(map(period_text, index)), 4)


def _merged(codes: Ints, names: list[str], most: int) -> tuple[Ints, list[str]]:
    step = -(-len(names) // most)
    spans = [names[start : start + step] for start in range(0, len(names), step)]
    return codes // step, [s[0] if len(s) == 1 else f"{s[0]} to {s[-1]}" for s in spans]
