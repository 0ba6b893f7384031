"""Figures of scenarios and impulse responses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch

from gnaredge._plots import canvas
from gnaredge._tools.types import Floats
from gnaredge.errors import SpecificationError

_MARKERS = "os^Dv<>"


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
