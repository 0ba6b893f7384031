"""What the last period holds: late cells with their nowcasts, and anomalies."""

from dataclasses import replace

import numpy as np

from gnaredge._cli.report import page
from gnaredge._cli.report.outlook import bounded, largest
from gnaredge._data.panel import Panel
from gnaredge._plots.selection import edge_title
from gnaredge._tools.advice import message_of
from gnaredge._tools.checks import counted
from gnaredge._tools.types import Floats
from gnaredge.errors import GNAREdgeError
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast._late import late_periods

_LISTED = 5


def latest(results: Forecaster, level: float) -> tuple[list[str], Panel]:
    """Return the section, and the panel with its nowcasts. A part that fails says why."""
    panel, parts = results._panel, []
    period = page.period(panel.timeline, panel.timeline.index[-1])
    try:
        if late_periods(panel)[0]:
            figures = bounded(results.get_nowcast(), level)
            parts += _late_cells(panel, figures[:, -1], period, level)
            earlier = panel.values[:, : -figures.shape[1]]
            panel = replace(panel, values=np.hstack([earlier, figures[0].T]))
        else:
            parts.append(page.paragraph(f"No edge is late for {period}.", "lead"))
        parts += _anomalies(results, period, level)
    except GNAREdgeError as error:
        parts.append(page.paragraph(message_of(error)))
    return parts, panel


def _late_cells(panel: Panel, figures: Floats, period: str, level: float) -> list[str]:
    """`figures` holds the last period's nowcasts and their two bounds, as 3 × edges."""
    last, alive = panel.values[:, -1], late_periods(panel)[1]
    late = np.isnan(last) & alive
    figures = np.where(late, figures, np.nan)
    text = f"In {period}, {late.sum():,} of {counted(int(alive.sum()), 'edge')} had no value."
    if not (panel.values < 0).any() and (estimated := np.nansum(figures[0])):
        share = estimated / (estimated + np.nansum(last))
        text += (
            f" Judging by their past and by the others, they add about "
            f"{page.amounts([estimated])(float(f'{estimated:.3g}'))}, or "
            f"{'under 0.1%' if share < 0.001 else f'{share:.1%}'} of the total."
        )
    chosen = largest(figures[0], _LISTED)
    amount = page.amounts(figures[0, chosen])
    rows = [[edge_title(panel.edges, edge), *map(amount, figures[:, edge])] for edge in chosen]
    headers = ["Edge", "Nowcast", f"{100 * level:g}% lower", "upper"]
    return [
        page.paragraph(text, "lead"),
        page.table(f"The largest late edges in {period}", headers, rows),
        page.paragraph("The command gnaredge nowcast estimates every late cell.", "small"),
    ]


def _anomalies(results: Forecaster, period: str, level: float) -> list[str]:
    edges, odd = results._panel.edges, results.anomalies(alpha=1 - level)
    if odd.empty:
        return []
    if not len(odd := odd[odd["flag"]]):
        return [page.paragraph(f"No value in {period} is odder than chance would give.")]
    rows = []
    for (_, *ends), (actual, expected, z, _) in odd.head(_LISTED).iterrows():
        amount = page.amounts([actual, expected])
        edge = edges.between(*(edges.nodes.get_indexer([end]) for end in ends))[0]
        rows.append([edge_title(edges, edge), amount(actual), amount(expected), f"{z:+,.1f}"])
    text = (
        f"{counted(len(odd), 'value')} in {period} cannot be explained by the past and by the "
        "period's other edges. Each may be an error or an event."
    )
    note = "z is the distance in standard deviations. The command gnaredge anomalies lists all."
    return [
        page.paragraph(text),
        page.table(f"The oddest values in {period}", ["Edge", "Actual", "Expected", "z"], rows),
        page.paragraph(note, "small"),
    ]
