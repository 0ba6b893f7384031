"""Fans of forecast intervals, responses to shocks, and the impacts of news."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch

from gnaredge._plots import canvas
from gnaredge._tools.types import Floats
from gnaredge.errors import SpecificationError

Bands = Mapping[float, tuple[pd.DataFrame, pd.DataFrame]]
_MARKERS = "os^Dv<>"


def plot_fans(
    mean: pd.DataFrame,
    bands: Bands,
    observed: pd.DataFrame | None,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Draw a panel for each column of `mean`. `bands` maps a coverage to its two bounds."""
    count = mean.shape[1]
    if ax is not None and (count > 1 or fig is not None):
        raise SpecificationError("ax holds one panel. For several, pass fig and leave ax out.")
    if ax is not None:
        figure, panel = canvas.axes(ax)
        panels = [panel]
    else:
        columns = 1 if count == 1 else 2 if count <= 8 else 3
        rows = -(-count // columns)
        size = (7.0, 3.6) if count == 1 else (4.2 * columns, 2.5 * rows + 0.4)
        figure, panels = canvas.grid(fig, rows, columns, size)
    for position, panel in enumerate(panels):
        if position < count:
            _fan(panel, position, mean, bands, observed)
        else:
            panel.remove()
    handles, labels = panels[0].get_legend_handles_labels()
    if ax is None and isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        across = 4 if figure.get_figwidth() > 6 else 2
        host = panels[0].figure
        host.legend(handles, labels, loc="outside lower center", ncols=across, frameon=False)
    else:
        canvas.legend(panels[0], handles, labels)
    return figure


def _fan(
    ax: Axes, position: int, mean: pd.DataFrame, bands: Bands, observed: pd.DataFrame | None
) -> None:
    time = canvas.time_axis(mean.index)
    x, start = time.x, np.empty(0)
    if observed is not None and len(observed):
        past, values = canvas.time_axis(observed.index).x, observed.iloc[:, position].to_numpy()
        dots = "." if np.isnan(values).any() else None  # A value between two gaps has no line.
        ax.plot(past, values, color=canvas.INK, lw=1.1, marker=dots, ms=3, label="Observed")
        if past[-1] < x[0] and np.isfinite(values[-1]):
            # The fan opens from the last observation, so that a single step has a width.
            x, start = np.append(past[-1], x), values[-1:]

    def line(frame: pd.DataFrame) -> np.ndarray:
        return np.append(start, frame.iloc[:, position].to_numpy())

    marks = {"marker": "o", "ms": 3, "markevery": slice(len(start), None)} if len(mean) < 15 else {}
    ax.plot(x, line(mean), color=canvas.BLUE, lw=1.5, label="Predicted", **marks)  # type: ignore[arg-type]
    for rank, coverage in enumerate(sorted(bands)):
        lower, upper = map(line, bands[coverage])
        tint = 0.55 + 0.3 * (rank + 1) / len(bands) if len(bands) > 1 else 0.75
        color = tuple(tint + (1 - tint) * np.array(to_rgb(canvas.BLUE)))
        style = {"color": color, "zorder": 1 - rank / 100, "label": f"{100 * coverage:g}% interval"}
        if len(x) > 1:
            ax.fill_between(x, lower, upper, lw=0, **style)  # type: ignore[arg-type]
        else:
            ax.vlines(x, lower, upper, lw=10, **style)  # type: ignore[arg-type]
    ax.set_title(canvas.text(mean.columns[position]), loc="left", fontsize="medium")
    canvas.amounts(ax.yaxis)
    ax.margins(x=0.02)
    time.label(ax, 5)


def plot_responses(
    responses: pd.DataFrame,
    bounds: Floats | None,
    coverage: float,
    *,
    title: str,
    ylabel: str,
    note: str,
    apart: bool,
    ax: Axes | None,
    fig: FigureBase | None,
) -> Figure:
    """Draw each column of `responses` with its `bounds` (2 × columns × periods).

    With `apart`, each has a panel and a scale of its own, unless they must share `ax`.
    """
    if ax is not None and fig is not None:
        raise SpecificationError("Pass ax for one panel, or fig for several, and not both.")
    count = responses.shape[1]
    if ax is None:
        rows = count if apart else 1
        figure, panels = canvas.grid(fig, rows, 1, (7.0, 1.8 + 2.1 * rows), sharex=True)
    else:
        figure, panels = canvas.axes(ax)[0], [ax]
    time, handles = canvas.time_axis(responses.index), []
    for panel in panels:
        panel.axhline(0, color=canvas.GRAY, lw=0.8)
        canvas.amounts(panel.yaxis)
        panel.set_ylabel(ylabel)
    for position, values in enumerate(responses.to_numpy().T):
        panel, color = (
            panels[position % len(panels)],
            canvas.PALETTE[position % len(canvas.PALETTE)],
        )
        marker = _MARKERS[position % len(_MARKERS)] if len(responses) <= 40 else None
        handles += panel.plot(time.x, values, color=color, marker=marker, ms=4, lw=1.5)
        if bounds is not None:
            lower, upper = np.where(np.isfinite(bounds[:, position]), bounds[:, position], np.nan)
            panel.fill_between(time.x, lower, upper, color=color, alpha=0.2, lw=0)
    labels = [canvas.text(name) for name in responses.columns]
    band = [] if bounds is None else [Patch(color=canvas.GRAY, alpha=0.3, lw=0)]
    # Labels are handed over, because matplotlib would skip one that starts with an underscore.
    panels[-1].legend(
        [*handles, *band],
        [*labels, f"{100 * coverage:g}% interval"][: count + len(band)],
        title=note,
        title_fontsize="small",
        fontsize="small",
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.0),
        borderaxespad=4.2,
        ncols=3,
    )
    panels[0].set_title(canvas.text(title), loc="left", fontsize="medium", pad=16)
    if responses.index.name == "step":
        panels[-1].set_xlabel("Periods after the shock")
    time.label(panels[-1], 10)
    return figure


def plot_impacts(
    impacts: pd.DataFrame, kinds: Sequence[str], title: str, ax: Axes | None
) -> Figure:
    """Draw a bar for each row, stacked by column on each side of zero, and a mark at its sum.

    A column has the colour of its place among `kinds`, of which the last is grey.
    """
    figure, ax = canvas.axes(ax, (7.0, 1.8 + 0.3 * len(impacts)))
    ax.use_sticky_edges = False
    rows, ends = np.arange(len(impacts)), np.zeros((2, len(impacts)))
    colors = dict(zip(kinds, [*canvas.PALETTE[: len(kinds) - 1], canvas.GRAY], strict=True))
    for kind, values in impacts.items():
        side = (values.to_numpy() > 0).astype(np.intp)
        ax.barh(rows, values, left=ends[side, rows], color=colors[kind], label=kind)
        ends[side, rows] += values
    ax.plot(ends.sum(axis=0), rows, "D", color=canvas.INK, ms=4, label="all")
    ax.axvline(0, color=canvas.INK, lw=0.8)
    ax.set_yticks(rows, [canvas.text(name) for name in impacts.index])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Impact on the forecast")
    ax.set_title(canvas.text(title), loc="left", fontsize="medium")
    canvas.amounts(ax.xaxis)
    canvas.legend(ax)
    return figure
