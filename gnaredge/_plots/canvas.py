"""What every figure starts from: axes, colours, labels and a time axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from gnaredge.errors import InputTypeError

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK, GRAY = "#222222", "#8A8A8A"

Size = tuple[float, float]


class PyplotFigure(Figure):
    """A figure that a notebook draws once, even when it is also the value of the cell."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """Leave the drawing to IPython's formatters, and take the figure off the cell's queue."""
        from matplotlib import get_backend, pyplot

        if get_backend().endswith("inline"):
            pyplot.close(self)


def axes(ax: Axes | None, figsize: Size | None = None) -> tuple[Figure, Axes]:
    """Return the user's axes as they are, or new ones, with their figure."""
    if ax is None:
        figure, (ax,) = grid(None, 1, 1, figsize)
        return figure, ax
    if not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return _root(ax.figure), ax


def grid(
    fig: FigureBase | None, rows: int, columns: int, figsize: Size | None = None, **layout: Any
) -> tuple[Figure, list[Axes]]:
    """Add rows × columns of axes, row by row, to the user's figure or a new one.

    `layout` goes to `Figure.subplots`.
    """
    if fig is None:
        # Only a figure that pyplot knows of shows by itself in a notebook, or with plt.show().
        from matplotlib import pyplot

        fig = pyplot.figure(figsize=figsize, layout="constrained", FigureClass=PyplotFigure)
    elif not isinstance(fig, FigureBase):
        raise InputTypeError(f"fig must be a matplotlib Figure; got {type(fig).__name__}.")
    panels = list(fig.subplots(rows, columns, squeeze=False, **layout).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return _root(fig), panels


def legend(ax: Axes, *entries: Any, title: str | None = None) -> None:
    """Put a legend between the axes and their title, where it covers no data.

    `entries` are the handles and the labels, by default those of the axes. Set the title first.
    """
    handles, labels = entries or ax.get_legend_handles_labels()
    # A character is about 0.065 inches wide, and a handle as wide as seven.
    room = ax.bbox.width / ax.figure.dpi / 0.065
    columns = len(labels)
    while columns > 1 and _legend_width(labels, columns) > room:
        columns -= 1
    ax.legend(
        handles,
        labels,
        title=title,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=max(columns, 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )
    rows = -(-len(labels) // max(columns, 1)) + (title is not None)
    for side in ("left", "center"):
        if heading := ax.get_title(side):
            size = "medium" if side == "left" else ax.title.get_fontsize()
            ax.set_title(heading, loc=side, pad=8 + 13 * rows, fontsize=size)


def _legend_width(labels: list[str], columns: int) -> int:
    return sum(7 + max(map(len, part)) for part in np.array_split(labels, columns))


def text(label: object) -> str:
    """Return a user's label so that matplotlib draws it as written, and never as mathematics."""
    return str(label).replace("$", r"\$")


class Amounts(ticker.Formatter):
    """Tick labels with thousands separators, or in millions and above, and no offset."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        size = np.abs(self.axis.get_view_interval()).max() if self.axis else abs(x)
        units = {"tn": 1e12, "bn": 1e9, "m": 1e6}
        unit = next((name for name, least in units.items() if least <= size < 1e15), "")
        return self.fix_minus(
            f"{x / units.get(unit, 1) * (abs(x) > 1e-12 * size):z,.10g}{unit if x else ''}"
        )


def amounts(*axis: Axis) -> None:
    """Label these axes, which are in the data's units, with `Amounts`."""
    for each in axis:
        each.set_major_formatter(Amounts())


@dataclass(frozen=True)
class TimeAxis:
    """Where each period lies on the x axis.

    `x` holds floats: matplotlib's date numbers if `dated`, else the index's own numbers, or
    positions if the index holds `names`.
    """

    x: NDArray[np.float64]
    dated: bool = False
    names: tuple[str, ...] = ()

    def label(self, ax: Axes, most: int = 7) -> None:
        """Put about `most` tidy ticks on the x axis."""
        if self.dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=max(most, 7))  # type: ignore[no-untyped-call]
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
            return
        ax.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ticker.FuncFormatter(self._name))

    def _name(self, x: float, _: int) -> str:
        if not self.names:
            return f"{x:.15g}"
        return self.names[int(x)] if x == int(x) and 0 <= x < len(self.names) else ""


def time_axis(index: pd.Index) -> TimeAxis:
    """Place the periods of any index: ``ax.plot(time.x, y)``, then ``time.label(ax)``."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        # Dropping the zone keeps the clock times that the user sees in the index.
        stamps = index.tz_localize(None).to_numpy()
        return TimeAxis(dates.date2num(stamps), dated=True)  # type: ignore[no-untyped-call]
    if pd.api.types.is_numeric_dtype(index.dtype):
        return TimeAxis(index.to_numpy(dtype=np.float64))
    return TimeAxis(np.arange(len(index), dtype=np.float64), names=tuple(map(text, index)))


def _root(figure: Any) -> Figure:
    """Return the whole figure, which is what can be saved, even for part of a subfigure."""
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure
