"""The figure of a network autocorrelation function."""

from itertools import cycle

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnaredge._plots.canvas import INK, PALETTE, axes


def plot_network_acf(
    values: pd.DataFrame, bounds: pd.DataFrame, label: str, level: float, ax: Axes | None
) -> Figure:
    """Draw a stem per lag and stage, with a filled head where it passes its bound."""
    figure, panel = axes(ax, (6.4, 3.4))
    stages = values.dropna(axis=1, how="all").columns
    panel.axhline(0.0, color=INK, linewidth=0.8)
    styles = zip(stages, cycle(PALETTE), cycle("osD^v"))
    for position, (stage, color, marker) in enumerate(styles):
        x = values.index.to_numpy() + 0.66 * ((position + 0.5) / len(stages) - 0.5)
        y = values[stage].to_numpy()
        beyond = abs(y) > bounds[stage].to_numpy()
        name = f"Stage {stage}" if stage else "Own past"
        panel.vlines(x, 0.0, y, color=color, linewidth=1.0)
        panel.plot(x[~beyond], y[~beyond], marker, color=color, markersize=4, mfc="white")
        panel.plot(x[beyond], y[beyond], marker, color=color, markersize=4, label=name)
    panel.xaxis.set_major_locator(ticker.MaxNLocator(16, integer=True, min_n_ticks=1))
    panel.set(xlabel="Lag", ylabel=label, xlim=(0.4, len(values) + 0.6))
    panel.legend(
        title=f"Filled: significant at {100 * level:g}%",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    return figure
