"""What will happen: the network's total, then the largest nodes, edges and changes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gnaredge._cli.report import page
from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._plots.forecasts import plot_fans
from gnaredge._plots.selection import edge_title
from gnaredge._tools.types import Floats, Ints
from gnaredge.forecast import Prediction

_LISTED_EDGES, _LISTED_NODES, _LISTED_CHANGES = 10, 5, 5
_EVERY_EDGE = "The command gnaredge forecast writes these figures for every edge."


def outlook(panel: Panel, forecast: Prediction, level: float) -> list[str]:
    """Return the section. Its tables are of the next period, beside the last one."""
    total, past = forecast.total(), reported_total(panel)
    period, last = page.period(panel.timeline, total.predicted_mean.index[0]), panel.values[:, -1]
    figures = bounded(forecast, level)
    columns = ["Last value", "Forecast", f"{100 * level:g}% lower", "upper"]
    names = [edge_title(panel.edges, edge) for edge in range(len(panel.edges))]
    chosen = largest(figures[0, 0], _LISTED_EDGES)
    amount = page.amounts(figures[0, 0, chosen])
    rows = [[names[e], *map(amount, [last[e], *figures[:, 0, e]])] for e in chosen]
    parts = [
        page.paragraph(_headline(panel, past, total, level), "lead"),
        page.figure(
            lambda fig: _total_fan(fig, past, total, level),
            "The sum over the edges that were reported, and then over those that are forecast. "
            "Late cells count at their nowcasts, here and in the last values below. "
            "Edges yet to open are not in it. The intervals allow for shocks that edges share.",
            (3.6, 3.2),
        ),
        _nodes(panel, forecast, level, period, columns),
        page.table(f"The largest edges in {period}", ["Edge", *columns], rows, wide=[1]),
        _changes(names, last, figures[0, 0], period),
    ]
    periods = list(map(period_text, total.predicted_mean.index))
    series = {"Whole network": bounded(total, level)[:, :, 0]}
    series |= {names[edge]: figures[:, :, edge] for edge in chosen}
    every = [
        [name, when, *map(amount, values[:, step])]
        for name, values in series.items()
        for step, when in enumerate(periods)
    ]
    drawn = [panel.edges.columns[edge] for edge in chosen[:4]]

    def fans(fig: Figure) -> None:
        forecast.plot(drawn[: 1 if page.is_narrow(fig) else 4], alpha=_bands(level), fig=fig)

    further = page.folded(
        "The total and the largest edges, period by period",
        page.figure(fans, "The very largest, after the recent past.", (5.4, 3.2)),
        page.table("Every period", ["Series", "Period", *columns[1:]], every),
    )
    return [*parts, further, page.paragraph(_EVERY_EDGE, "small")]


def reported_total(panel: Panel) -> pd.Series:
    """Return each period's sum over the edges that have a value, or NaN if none has."""
    sums = np.where(np.isnan(panel.values).all(axis=0), np.nan, np.nansum(panel.values, axis=0))
    return pd.Series(sums, panel.timeline.index)


def bounded(forecast: Prediction, level: float) -> Floats:
    """Return the forecasts and their two bounds, as (3, steps, series)."""
    return np.array([forecast.predicted_mean, *forecast.conf_int(1 - level)])


def _bands(level: float) -> list[float]:
    return sorted({round(1 - level, 12), 0.2})


def largest(values: Floats, count: int) -> Ints:
    """Return the positions of the values of the greatest size, which are not NaN."""
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return order[~np.isnan(values[order])]


def _headline(panel: Panel, past: pd.Series, total: Prediction, level: float) -> str:
    mean, lower, upper = bounded(total, level)[:, 0, 0]
    amount, season = _rounded(mean, lower, upper), panel.timeline.season
    period = partial(page.period, panel.timeline)
    text = (
        f"The network's total for {period(total.predicted_mean.index[0])} is forecast at "
        f"{amount(mean)}, with a {100 * level:g}% interval from {amount(lower)} to {amount(upper)}."
    )
    changes = [
        f"{_change(mean, past.iloc[-back], amount)} on {period(past.index[-back])}"
        for back in ([1, season] if season and season <= len(past) else [1])
        if not np.isnan(past.iloc[-back])
    ]
    text += f" That is {' and '.join(changes)}." * bool(changes)
    return text


def _rounded(mean: float, lower: float, upper: float) -> Callable[[float], str]:
    """Return a format that counts a huge total in billions, as finely as its interval needs."""
    if not (1e9 <= abs(mean) < 1e15 and upper - lower > 1e6):
        return page.amounts([mean, lower, upper])
    amount = page.amounts([(upper - lower) / 1e9])
    return lambda value: f"{amount(value / 1e9)} billion"


def _change(new: float, old: float, amount: Callable[[float], str]) -> str:
    size = f"{abs(new / old - 1):.1%}" if old > 0 and new >= 0 else amount(abs(new - old))
    return f"{'up' if new >= old else 'down'} {size}"


def _total_fan(fig: Figure, past: pd.Series, total: Prediction, level: float) -> None:
    bands = {1 - alpha: total.conf_int(alpha) for alpha in _bands(level)}
    mean = total.predicted_mean.set_axis(["Whole network"], axis=1)
    plot_fans(mean, bands, past.to_frame(), None, fig)


def _nodes(panel: Panel, forecast: Prediction, level: float, period: str, heads: list[str]) -> str:
    network, last = panel.edges.network, np.nan_to_num(panel.values[:, -1])
    leaving = np.bincount(network.source, last, network.n_nodes)
    loops = network.source == network.target
    entering = np.bincount(network.target, last * (network.directed | ~loops), network.n_nodes)
    kinds = {"outflow": leaving, "inflow": entering}
    tables = []
    for kind, before in (kinds if network.directed else {"node": leaving + entering}).items():
        totals = forecast.total(kind)
        figures, nodes = bounded(totals, level)[:, 0], totals.predicted_mean.columns
        chosen = largest(figures[0], _LISTED_NODES)
        before = before[panel.edges.nodes.get_indexer(nodes)]
        amount = page.amounts(figures[0, chosen])
        rows = [[str(nodes[n]), *map(amount, [before[n], *figures[:, n]])] for n in chosen]
        title = f"The largest nodes in {period}" + f", by {kind}" * network.directed
        tables.append(page.table(title, ["Node", *heads], rows, wide=[1]))
    return "\n".join(tables)


def _changes(names: list[str], last: Floats, mean: Floats, period: str) -> str:
    change = mean - last
    rises = largest(np.where(change > 0, change, np.nan), _LISTED_CHANGES)
    falls = largest(np.where(change < 0, change, np.nan), _LISTED_CHANGES)
    chosen = np.concatenate([rises, falls[::-1]])
    if not len(chosen):
        return ""
    amount = page.amounts(np.maximum(np.abs(mean), np.abs(last))[chosen])
    rows = []
    for edge in chosen:
        old, new = last[edge], mean[edge]
        share = f"{new / old - 1:+z,.1%}" if old > 0 <= new else ""
        rows.append(
            [names[edge], amount(old), amount(new), "+" * int(new > old) + amount(new - old), share]
        )
    headers = ["Edge", "Last value", "Forecast", "Change", "%"]
    return page.table(f"The largest rises and falls in {period}", headers, rows, wide=[1])
