"""Figures of one residual series, and of the residuals of each period."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from scipy import stats

from gnaredge._plots import canvas
from gnaredge._plots.canvas import BLUE, GRAY, INK, SKY, VERMILION
from gnaredge._tools.types import Floats


def diagnostics(
    series: pd.Series, acf: pd.Series, fig: FigureBase | None, figsize: canvas.Size | None
) -> Figure:
    """Draw a series over time, its histogram, its normal Q-Q plot and its ACF, stacked if tall."""
    width, height = fig.bbox.size if isinstance(fig, Figure) else figsize or (9, 6)
    rows, columns = (4, 1) if height > 2 * width else (2, 2)
    figure, (line, histogram, quantiles, lags) = canvas.grid(fig, rows, columns, figsize or (9, 6))
    values, name = series.dropna().to_numpy(), canvas.text(series.name)
    line.axhline(0, color=GRAY, linewidth=0.8)
    time = canvas.time_axis(series.index)
    draw_line(line, time.x, series.to_numpy(), BLUE)
    time.label(line)
    line.set(title=name, ylabel="Residual")
    _histogram(histogram, values)
    _quantiles(quantiles, values)
    _correlogram(lags, acf, len(values))
    canvas.amounts(line.yaxis, histogram.xaxis, quantiles.yaxis)
    return figure


def draw_line(ax: Axes, x: Floats, y: Floats, color: str, label: str | None = None) -> None:
    """Draw a line that breaks at gaps, with a dot for each value that has a gap on both sides."""
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    marker = "." if alone.any() else ""
    ax.plot(x, y, color=color, linewidth=1.1, label=label, marker=marker, markevery=alone.tolist())
    # Gaps at either end stay in view.
    ax.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)


def _histogram(ax: Axes, values: Floats) -> None:
    bins = int(np.clip(1.5 * np.sqrt(len(values)), 5, 40))
    ax.hist(values, bins, density=True, color=SKY, edgecolor="white", linewidth=0.5)
    mean, std = values.mean(), values.std(ddof=1)
    x = np.linspace(min(values.min(), mean - 3 * std), max(values.max(), mean + 3 * std), 200)
    ax.plot(x, stats.norm.pdf(x, mean, std), color=VERMILION, linewidth=1.2, label="Normal")
    ax.locator_params(axis="x", nbins=5)
    ax.set(title="Histogram", xlabel="Residual", ylabel="Density")
    canvas.legend(ax)


def _quantiles(ax: Axes, values: Floats) -> None:
    expected, ordered = stats.probplot(values, fit=False)
    ends = expected[[0, -1]]
    ax.plot(ends, values.mean() + values.std(ddof=1) * ends, color=VERMILION, linewidth=1.2)
    ax.plot(expected, ordered, "o", color=BLUE, markersize=3)
    ax.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel="Residual")


def _correlogram(ax: Axes, acf: pd.Series, nobs: int) -> None:
    # Lag 0 is always 1, and would flatten the rest.
    lags, values = acf.index[1:].to_numpy(), acf.to_numpy()[1:]
    bound = stats.norm.isf(0.025) / np.sqrt(nobs)
    ax.axhspan(-bound, bound, color=SKY, alpha=0.25, linewidth=0, label="95% of white noise")
    ax.axhline(0, color=GRAY, linewidth=0.8)
    ax.vlines(lags, 0, values, color=BLUE, linewidth=1.2)
    ax.plot(lags, values, "o", color=BLUE, markersize=4 if len(lags) < 50 else 2)
    reach = 1.15 * max(bound, np.abs(values).max())
    ax.set(title="Autocorrelation", xlabel="Lag", ylabel="Correlation")
    ax.set(xlim=(0.3, lags[-1] + 0.7), ylim=(-reach, reach))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    canvas.legend(ax)


def boxes(residuals: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw a box for each period's residuals across the edges."""
    figure, ax = canvas.axes(ax, (9, 4))
    time, values = canvas.time_axis(residuals.index), residuals.to_numpy()
    seen = ~np.isnan(values).all(axis=1)
    low, q1, median, q3, high = np.nanquantile(values[seen], [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    half = 0.36 * (np.diff(time.x).min() if len(time.x) > 1 else 1.0)
    x = time.x[seen]
    left, right, width = x - half, x + half, float(np.clip(80 / len(time.x), 0.5, 1.0))
    ax.axhline(0, color=VERMILION, linewidth=0.8, zorder=3)
    whiskers = ax.vlines(x, low, high, color=GRAY, linewidth=width, zorder=1)
    box = PolyCollection(_paths((left, q1), (right, q1), (right, q3), (left, q3)))
    box.set(facecolor=SKY, linewidth=0, zorder=2)
    middle = LineCollection(_paths((left, median), (right, median)), colors=INK, zorder=4)
    ax.add_collection(box)
    ax.add_collection(middle)
    ax.autoscale_view()
    ax.margins(x=0.01, y=0.04)
    time.label(ax, 10)
    labels = ["Median", "Quartiles", "5th to 95th percentile"]
    ax.set(title="Residuals across edges, by period", ylabel="Residual")
    canvas.amounts(ax.yaxis)
    canvas.legend(ax, [middle, box, whiskers], labels)
    return figure


def _paths(*corners: tuple[Floats, Floats]) -> list[Floats]:
    return list(np.array(corners).transpose(2, 0, 1))


def plot_shares(shares: pd.Series, ax: Axes | None) -> Figure:
    """Draw the errors' variance by who shares it, with the edges' own part in grey."""
    figure, ax = canvas.axes(ax, (6.4, 1.2 + 0.4 * len(shares)))
    colors = [canvas.GRAY if name == "own" else canvas.BLUE for name in shares.index]
    bars = ax.barh(shares.index, 100 * shares, color=colors)
    ax.bar_label(bars, fmt="%.0f%%", padding=3)
    ax.set(xlim=(0, 108), xlabel="Share of the variance (%)", title="Who shares a one-step error")
    ax.set_ylim(len(shares) - 0.5, -0.5)
    return figure
