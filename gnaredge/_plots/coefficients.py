"""Coefficients with their intervals. Tables have the columns estimate, lower and upper."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from gnaredge._plots import canvas
from gnaredge._plots.canvas import BLUE, GRAY, INK, SKY, VERMILION

MOST_LABELS = 60


def forest(table: pd.DataFrame, ax: Axes | None, interval: str, title: str) -> Figure:
    """Draw a labelled row for each coefficient, with the neighbour effects in a second colour."""
    figure, ax = canvas.axes(ax, (6.4, 1.4 + 0.22 * min(len(table), MOST_LABELS)))
    rows, names = np.arange(len(table)), [canvas.text(name) for name in table.index]
    colors = [VERMILION if name.startswith("beta.L") else BLUE for name in names]
    ax.axvline(0, color=GRAY, linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], colors=colors, linewidth=1.5)
    ax.scatter(table["estimate"], rows, 18, colors, zorder=3)
    step = -(-len(table) // MOST_LABELS)
    ax.set_yticks(rows[::step], names[::step])
    ax.set(title=title, xlabel=f"Estimate and {interval}", ylim=(len(table) - 0.4, -0.6))
    return figure


def caterpillar(table: pd.DataFrame, ax: Axes | None, interval: str, name: str) -> Figure:
    """Draw one coefficient of every edge, from the smallest to the largest."""
    table = table.sort_values("estimate", kind="stable")
    if len(table) <= MOST_LABELS:
        return forest(table[::-1], ax, interval, f"{name} by edge")
    figure, ax = canvas.axes(ax, (8, 4))
    rank, estimates = np.arange(1, len(table) + 1), table["estimate"].to_numpy()
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    clear = (lower > 0) | (upper < 0)
    # Thinner lines keep the ink about constant, so that a rare wide interval stays faint.
    width = float(np.clip(400 / len(table), 0.08, 1.5))
    for chosen, color, verb in (~clear, "#B8B8B8", "includes"), (clear, SKY, "excludes"):
        if not chosen.any():
            continue
        lines = ax.vlines(rank[chosen], lower[chosen], upper[chosen], color=color, linewidth=width)
        lines.set_rasterized(len(table) > 2_000)
        ax.plot([], [], color=color, linewidth=4, label=f"{interval} {verb} 0 ({chosen.sum():,})")
    ax.axhline(0, color=GRAY, linewidth=0.8)
    ax.plot(rank, estimates, color=INK, linewidth=1.4, label="Estimate")
    # A few edges with little data can have intervals many times as wide as the rest.
    reach = 3 * np.median(upper - estimates)
    low = min(max(lower.min(), estimates[0] - reach), 0)
    high = max(min(upper.max(), estimates[-1] + reach), 0)
    margin = 0.05 * (high - low) or 1.0
    ax.set(xlim=(-0.01 * len(table), 1.01 * len(table) + 1), ylim=(low - margin, high + margin))
    ax.set(title=f"{name} by edge", xlabel="Edges, in order of their estimate", ylabel=name)
    canvas.legend(ax)
    return figure


def rolling(
    paths: pd.DataFrame,
    sides: pd.DataFrame,
    period: Any,
    window: int,
    title: str,
    fig: FigureBase | None,
) -> Figure:
    """Draw a panel for each rolling estimate, with its values before and after `period`."""
    count = paths.shape[1]
    columns = 1 + (count > 4) + (count > 12)
    rows = -(-count // columns)
    size = 4 + 3 * columns, 1.2 + 1.6 * rows
    figure, panels = canvas.grid(fig, rows, columns, size)
    time = canvas.time_axis(paths.index)
    change = time.x[paths.index.get_loc(period)]
    for ax, name in zip(panels, paths, strict=False):
        ax.plot(time.x, paths[name], color=BLUE, label=f"Rolling, {window} periods")
        levels = sides.loc[name, ["before", "after"]].to_numpy().repeat(2)
        ends = [time.x[0], change, change, time.x[-1]]
        ax.plot(ends, levels, color=VERMILION, linewidth=1.2, label="Before and after")
        ax.axvline(change, color=GRAY, linewidth=0.8, linestyle=":")
        ax.set_ylabel(canvas.text(name))
        time.label(ax)
    for ax in panels[count:]:
        ax.remove()
    host = panels[0].figure
    host.suptitle(canvas.text(title))
    place: Any = "lower center" if figure.get_layout_engine() is None else "outside lower center"
    host.legend(handles=panels[0].lines[:2], loc=place, ncols=2, frameon=False)
    return figure
