"""The figure of a forecast comparison."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnaredge._plots.canvas import BLUE, GRAY, INK, axes, text

_LOG_ABOVE = 5.0


def plot_comparison(table: pd.DataFrame, by_origin: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw the RMSE ratios in `table`, whose first row is the reference, over those by origin."""
    reference = text(table.index[0])
    table = table.iloc[1:].sort_values("ratio", kind="stable")
    figure, panel = axes(ax, (6.4, 1.5 + 0.36 * max(len(table), 1)))
    rows, ratios = np.arange(len(table)), by_origin[table.index].to_numpy()
    panel.axvline(1.0, color=INK, linewidth=0.8)
    panel.plot(
        ratios.ravel(),
        np.tile(rows, len(ratios)),
        "|",
        color=GRAY,
        markersize=9,
        label="One origin",
    )
    significant = (table["dm_pvalue"] < 0.05).to_numpy()
    for chosen, face, label in (
        (~significant, "white", "All origins"),
        (significant, BLUE, "All origins, DM p < 0.05"),
    ):
        x = table["ratio"].to_numpy()[chosen]
        panel.plot(x, rows[chosen], "o", color=BLUE, markerfacecolor=face, label=label)
    for row, ratio, status in zip(rows, table["ratio"], table["status"], strict=True):
        note = f"{ratio:.3f}" if ratio < 100 else f"{ratio:.2g}"
        if status != "ok":
            note = "not fitted" if status.startswith("not") else f"{note} (some origins)"
        place = panel.get_yaxis_transform()
        panel.annotate(note, (1, row), (6, 0), place, "offset points", va="center", color=INK)
    drawn = ratios[np.isfinite(ratios)]
    if drawn.size and 0 < _LOG_ABOVE * drawn.min() < drawn.max():
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        panel.xaxis.set_minor_formatter(ticker.NullFormatter())
    panel.set_yticks(rows, [text(name) for name in table.index])
    panel.set_ylim(max(len(table), 1) - 0.5, -0.5)
    panel.set_xlabel(f"RMSE relative to {reference} (above 1, {reference} is better)")
    panel.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small"
    )
    return figure
