"""The heat map of an order selection."""

import numpy as np
import pandas as pd
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnaredge._plots.canvas import GRAY, INK, VERMILION, axes

_MOST_LABELS = 20, 8  # Rows and columns that have room for their numbers.


def plot_order(
    table: pd.DataFrame, label: str, title: str, relative: bool, ax: Axes | None
) -> Figure:
    """Colour each cell by how far it lies above the lowest, in percent if `relative`."""
    values = table.to_numpy()
    excess = values - np.nanmin(values)
    if relative:
        excess *= 100 / (np.nanmin(values) or 1.0)
    n_rows, n_columns = values.shape
    size = min(3.2 + 0.7 * n_columns, 9.0), min(1.8 + 0.3 * n_rows, 8.0)
    figure, panel = axes(ax, size)
    # The first lags gain far more than the last, which a linear scale would all paint alike.
    norm = colors.PowerNorm(0.5, 0.0, np.nanmax(excess) or 1.0)
    image = panel.imshow(excess, cmap="Blues_r", norm=norm, aspect="auto")
    unit = ", %" if relative else ""
    panel.figure.colorbar(image, ax=panel, label=f"{label} above the lowest cell{unit}")
    if n_rows <= _MOST_LABELS[0] and n_columns <= _MOST_LABELS[1]:
        for (row, column), value in np.ndenumerate(excess):
            if np.isnan(value):
                shown, color = "n/a", GRAY
            else:
                shown = f"{value:.2f}" if relative else f"{value:,.0f}"
                color = "white" if norm(value) < 0.45 else INK
            panel.text(column, row, shown, ha="center", va="center", color=color, size="small")
    best_row, best_column = divmod(int(np.nanargmin(values)), n_columns)
    corner = best_column - 0.5, best_row - 0.5
    panel.add_patch(
        patches.Rectangle(corner, 1, 1, fill=False, color=VERMILION, lw=2, clip_on=False, zorder=3)
    )
    panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    rows = np.arange(0, n_rows, -(-n_rows // _MOST_LABELS[0]))
    panel.set_yticks(rows, table.index[rows])
    panel.set(xlabel="Deepest stage, at every lag", ylabel="Lags")
    panel.set_title(title, size="medium", wrap=True)
    return figure
