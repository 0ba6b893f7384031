"""What the last period holds: late cells with their nowcasts, and anomalies."""

import numpy as np

from gnaredge._cli.report import page
from gnaredge._cli.report.outlook import bounded, largest
from gnaredge._plots.selection import edge_title
from gnaredge._tools.advice import message_of
from gnaredge._tools.checks import counted
from gnaredge.errors import GNAREdgeError
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast._late import late_periods

_LISTED = 5


def latest(results: Forecaster, level: float) -> list[str]:
    """Return the section. A part that the fit cannot give says why."""
    timeline = results._panel.timeline
    period, parts = page.period(timeline, timeline.index[-1]), []
    for part in _late_cells, _anomalies:
        try:
            parts += part(results, period, level)
        except GNAREdgeError as error:
            parts.append(page.paragraph(message_of(error)))
    return parts


def _late_cells(results: Forecaster, period: str, level: float) -> list[str]:
    panel = results._panel
    last, alive = panel.values[:, -1], late_periods(panel)[1]
    if not (late := np.isnan(last) & alive).any():
        return [page.paragraph(f"No edge is late for {period}.", "lead")]
    figures = np.where(late, bounded(results.get_nowcast(), level)[:, -1], np.nan)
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
