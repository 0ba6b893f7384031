"""Figures of a forecast comparison, a network ACF and an order selection."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnaredge._plots.canvas import BLUE, GRAY, INK, PALETTE, VERMILION, axes, legend, text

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
    legend(panel)
    return figure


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
    legend(panel, title=f"Filled: significant at {100 * level:g}%")
    return figure


_MOST_LABELS = 20, 8  # Rows and columns that have room for their numbers.


def plot_order(
    table: pd.DataFrame, label: str, title: str, relative: bool, ax: Axes | None
) -> Figure:
    """Colour each cell by how far it lies above the lowest, in percent if `relative`."""
    values = table.to_numpy()
    excess = values - np.nanmin(values)
    if relative:
        excess *= 100 / (np.nanmin(values) or 1.0)
    # The first lags gain far more than the last, which a linear scale would all paint alike.
    norm = colors.PowerNorm(0.5, 0.0, np.nanmax(excess) or 1.0)
    label = f"{label} above the lowest cell{', %' * relative}"
    cells = pd.DataFrame(excess, table.index)
    figure, panel = _heat_map(cells, norm, ".2f" if relative else ",.0f", label, title, ax)
    row, column = divmod(int(np.nanargmin(values)), values.shape[1])
    _outline(panel, row, column, 1)
    panel.set(xlabel="Deepest stage, at every lag", ylabel="Lags")
    return figure


def plot_pvalues(
    table: pd.DataFrame, order: tuple[int, ...], title: str, ax: Axes | None
) -> Figure:
    """Colour each term by its p-value, and outline those of the chosen order."""
    norm = colors.PowerNorm(0.3, 0.0, 1.0)
    figure, panel = _heat_map(table, norm, ".3f", "p-value when last tested", title, ax)
    for row, depth in enumerate(order):
        _outline(panel, row, 0, depth + 1)
    panel.set(xlabel="Stage (0 is the edge's own past)", ylabel="Lag")
    return figure


def _outline(panel: Axes, row: int, column: int, width: int) -> None:
    box = patches.Rectangle((column - 0.5, row - 0.5), width, 1, fill=False, color=VERMILION, lw=2)
    panel.add_patch(box).set(clip_on=False, zorder=3)


def _heat_map(
    table: pd.DataFrame, norm: colors.Normalize, form: str, label: str, title: str, ax: Axes | None
) -> tuple[Figure, Axes]:
    n_rows, n_columns = table.shape
    figure, panel = axes(ax, (min(3.2 + 0.7 * n_columns, 9.0), min(1.8 + 0.3 * n_rows, 8.0)))
    image = panel.imshow(table.to_numpy(), cmap="Blues_r", norm=norm, aspect="auto")
    panel.figure.colorbar(image, ax=panel, label=label)
    if n_rows <= _MOST_LABELS[0] and n_columns <= _MOST_LABELS[1]:
        for (row, column), value in np.ndenumerate(table.to_numpy()):
            if np.isnan(value):
                shown, color = "n/a", GRAY
            else:
                shown, color = format(value, form), "white" if norm(value) < 0.45 else INK
            panel.text(column, row, shown, ha="center", va="center", color=color, size="small")
    panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    rows = np.arange(0, n_rows, -(-n_rows // _MOST_LABELS[0]))
    panel.set_yticks(rows, table.index[rows])
    panel.set_title(title, size="medium", wrap=True)
    return figure, panel
