"""How a file was read: the columns taken, what they held, and the call that repeats it."""

from typing import Any

import numpy as np
import pandas as pd

from gnaredge._cli.output import format_amount
from gnaredge._cli.parser import as_flags
from gnaredge._data.lives import ended_after, has_ended, trailing_gaps
from gnaredge._data.pairs import edge_text
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import regularize
from gnaredge._tools.advice import Keyword
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools
from gnaredge.errors import ReadWarning
from gnaredge.forecast._ended import dormant_edges
from gnaredge.io._layout import Layout
from gnaredge.io._options import check_options
from gnaredge.io._read_flows import read_flows, read_with_layouts


def read_given(data: Any, given: dict[str, Any]) -> tuple[pd.DataFrame, list[Layout], list[str]]:
    """Read as `read_flows` does, and return the layouts and the notes, with their advice, too."""
    return read_with_layouts(data, check_options(**(read_flows.__kwdefaults__ or {}) | given))


def describe(data: Any, given: dict[str, Any]) -> str:
    """Read the flows with the options `given`, and return the account of them."""
    with withheld(ReadWarning):
        flows, layouts, notes = read_given(data, given)
    facts = (_layout(layouts) if layouts else {"Layout": "a Zarr array"}) | _contents(flows)
    lines = [f"{name:<9}{fact}" for name, fact in facts.items()]
    if notes:
        lines += ["", "Notes", *(f"- {as_flags(note)}" for note in notes)]
    taken = [_columns(layout) for layout in layouts]
    found = taken[0] if taken and all(columns == taken[0] for columns in taken) else {}
    ends = {end: given[end][0] for end in ("source", "target") if len(given.get(end, ())) == 1}
    keywords = (str(Keyword(*item)) for item in (found | given | ends).items())
    call = ", ".join([repr(data), *keywords])
    return "\n".join([*lines, "", "In Python", f"flows = gnaredge.read_flows({call})"])


def _columns(layout: Layout) -> dict[str, Any]:
    """Return the options that name the columns taken."""
    time = [layout.header.key(column) for column in layout.time if column >= 0]
    columns: dict[str, Any] = {"time": time[0] if len(time) == 1 else time} if time else {}
    if len(layout.nodes) == 2:
        for end, column in zip(("source", "target"), layout.nodes, strict=True):
            keys = list(map(layout.header.key, layout.joined.get(column, [column])))
            columns[end] = keys[0] if len(keys) == 1 else keys
    if layout.is_long and layout.values:
        columns["value"] = layout.header.key(layout.values[0])
    if layout.stem is not None:
        columns["value"] = layout.stem
    return columns


def _layout(layouts: list[Layout]) -> dict[str, str]:
    first = layouts[0]
    if first.matrix:
        facts = {"Layout": f"matrices, with a row per {first.matrix.rows_are or 'source'}"}
    elif first.is_long:
        facts = {"Layout": "a row per " + ("edge and period" if first.values else "event")}
    else:
        facts = {"Layout": "a column per " + ("edge" if first.edges else "period")}
    if first.table.title():
        facts["Tables"] = first_five((layout.table.title() for layout in layouts), len(layouts))
    columns = _columns(first)
    if len(first.nodes) == 1:
        columns["nodes"] = first.header.key(first.nodes[0])
    if columns:
        facts["Columns"] = ", ".join(f"{role} {key!r}" for role, key in columns.items())
    return facts


def _contents(flows: pd.DataFrame) -> dict[str, str]:
    index, edges, values = flows.index, flows.columns, flows.to_numpy().T
    timeline, missing = regularize(index)[0], np.isnan(values)

    def named(marked: Bools) -> str:
        count = int(marked.sum())
        return f"{count:,}: {first_five(map(edge_text, edges[marked][:5]), count)}"

    spacing = getattr(index, "freqstr", None)
    facts = {
        "Periods": f"{len(index):,}, from {period_text(index[0])} to {period_text(index[-1])}"
        + f" ({spacing})" * bool(spacing)
    }
    if edges.nlevels == 2:
        nodes = edges.unique(0).union(edges.unique(1))
        facts["Nodes"] = f"{len(nodes):,}: {first_five(nodes, len(nodes))}"
    facts["Edges"] = f"{len(edges):,}, {'' if flows.attrs.get('directed', True) else 'un'}directed"
    means = np.nansum(values, axis=1) / np.maximum((~missing).sum(axis=1), 1)
    largest = np.argsort(-np.abs(means), kind="stable")[:5]
    facts["Largest"] = ("\n" + " " * 9).join(
        f"{edge_text(edges[edge])}, mean {format_amount(means[edge])}" for edge in largest
    )
    facts["Gaps"] = "none"
    if missing.any():
        facts["Gaps"] = (
            f"{missing.mean():.1%} of the cells; edges with some, {named(missing.any(1))}"
        )
    length = ended_after(timeline)
    ended, dormant = has_ended(trailing_gaps(values), timeline), dormant_edges(values, timeline)
    facts["Ended"] = f"{named(ended)} (no value for {length:,} periods)" if ended.any() else "none"
    if dormant.any():
        facts["Dormant"] = f"{named(dormant)} (zero for {length:,} periods)"
    return facts
