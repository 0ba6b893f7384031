"""Impulse responses."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnaredge._plots import canvas

_MARKERS = "os^Dv<>"


def plot_responses(responses: pd.DataFrame, title: str, ylabel: str, ax: Axes | None) -> Figure:
    """Draw a line for each column of `responses`, whose index counts the periods."""
    figure, ax = canvas.axes(ax, (6.4, 3.8))
    time = canvas.time_axis(responses.index)
    ax.axhline(0, color=canvas.GRAY, lw=0.8)
    lines = []
    for position, (_, values) in enumerate(responses.items()):
        lines += ax.plot(
            time.x,
            values.to_numpy(),
            color=canvas.PALETTE[position % len(canvas.PALETTE)],
            marker=_MARKERS[position % len(_MARKERS)] if len(responses) <= 40 else None,
            ms=4,
            lw=1.5,
        )
    # Labels are handed over, because matplotlib would skip one that starts with an underscore.
    ax.legend(lines, [canvas.text(name) for name in responses.columns], frameon=False)
    ax.set_title(canvas.text(title), loc="left", fontsize="medium")
    ax.set(xlabel="Periods after the shock", ylabel=ylabel)
    time.label(ax, 10)
    return figure
