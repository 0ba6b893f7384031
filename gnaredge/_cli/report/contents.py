"""What the data hold: gaps, ended edges, a break, and the reader's notes."""

from collections.abc import Sequence

import numpy as np

from gnaredge._cli.report import page
from gnaredge._cli.report.outlook import reported_total
from gnaredge._data.lives import ended_after, has_ended, trailing_gaps
from gnaredge._data.panel import Panel
from gnaredge._plots.selection import edge_title
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.types import Bools
from gnaredge.diagnostics.residual_test import p_equals
from gnaredge.errors import GNAREdgeError
from gnaredge.forecast._ended import dormant_edges
from gnaredge.network._describe import network_summary
from gnaredge.results import GNAREdgeResults

_JUMP = 0.25  # A move of the total in one period that is worth a mention.


def contents(
    panel: Panel,
    completed: Panel,
    results: GNAREdgeResults | None,
    left_out: Bools,
    notes: Sequence[str],
) -> list[str]:
    """Return the section. `completed` has the nowcasts, and `left_out` marks edges not forecast."""
    facts = [
        *_gaps(panel, left_out),
        *_jump(completed),
        *([] if results is None else [_break(panel, results)]),
    ]
    shape = network_summary(panel.edges)
    rows = [
        [
            str(label).replace("_", " "),
            *("" if np.isnan(v) else f"{v:,.{3 * (v % 1 != 0)}f}" for v in row),
        ]
        for label, row in shape.iterrows()
    ]
    table = page.table("Beside a random network of the same size", ["", *shape.columns], rows)
    return [page.bullets([*facts, *notes]), page.folded("The shape of the network", table)]


def _gaps(panel: Panel, left_out: Bools) -> list[str]:
    def named(marked: Bools) -> str:
        chosen = np.flatnonzero(marked).tolist()
        return first_five((edge_title(panel.edges, edge) for edge in chosen), len(chosen))

    missing, length = np.isnan(panel.values), ended_after(panel.timeline)
    facts = ["Gaps: none."]
    if missing.any():
        edges = counted(int(missing.any(axis=1).sum()), "edge")
        facts = [f"Gaps: {missing.mean():.1%} of the values are missing, on {edges}."]
    if len(empty := panel.timeline.index[missing.all(axis=0)]):
        names = (page.period(panel.timeline, label) for label in empty)
        facts[0] += f" No edge has a value in {first_five(names, len(empty))}."
    ended = has_ended(trailing_gaps(panel.values), panel.timeline)
    dormant = dormant_edges(panel.values, panel.timeline)
    facts.append("Ended edges: none.")
    if ended.any():
        fate = advise("They are not forecast; {ended} includes them.", ended="forecast")
        facts[-1] = (
            f"Ended edges: {ended.sum():,}, without a value for {length:,} periods or more "
            f"({named(ended)}). " + (fate if left_out.any() else "They are forecast, as asked.")
        )
    if dormant.any():
        facts.append(
            f"Dormant edges: {dormant.sum():,}, at zero for {length:,} periods ({named(dormant)})."
        )
    return facts


def _jump(panel: Panel) -> list[str]:
    """Name the largest move of the total. Period effects would hide it from the test."""
    total = reported_total(panel).dropna()
    if len(total) < 2 or total.min() < 0 or not total.max():
        return []
    moves = np.diff(total)
    at = int(np.abs(moves).argmax())
    if abs(moves[at]) < max(_JUMP * total.iloc[at], 5 * np.median(np.abs(moves))):
        return []
    amount = page.amounts(total)
    return [
        f"The total {'rose' if moves[at] > 0 else 'fell'} sharply in "
        f"{page.period(panel.timeline, total.index[at + 1])}, from {amount(total.iloc[at])} to "
        f"{amount(total.iloc[at + 1])}."
    ]


def _break(panel: Panel, results: GNAREdgeResults) -> str:
    try:
        test = results.test_break()
    except GNAREdgeError as error:
        return "Break: not tested. " + message_of(error)
    if not test.pvalue < 0.05:
        return f"Break: no clear change in the coefficients ({p_equals(test.pvalue)})."
    name = test.params["change"].abs().idxmax()
    before, after = test.params.loc[name, ["before", "after"]]
    return (
        f"Break: the coefficients change from {page.period(panel.timeline, test.period)} "
        f"({p_equals(test.pvalue)}), {name} from {before:.2f} to {after:.2f}. The estimates above "
        "average the two spans."
    )
