"""Join a frame of edges and one of nodes into one panel, and take results apart again."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.pairs import NodeLookup
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.spacing import period_text
from gnaredge._data.values import as_frame, in_range
from gnaredge._model.exog import period_positions
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataError, DataWarning, InputTypeError
from gnaredge.forecast._iterated import repeated_columns
from gnaredge.lazy import is_lazy, refuse_lazy

__all__ = ["EdgesAndNodes"]


class EdgesAndNodes(NamedTuple):
    """One result for the edges and one for the nodes, each labelled as its data were.

    Examples
    --------
    >>> from gnaredge import GNAREx, datasets
    >>> res = GNAREx(datasets.load_flights(), datasets.load_airports()).fit()
    >>> routes, airports = res.forecast(3)
    >>> airports.equals(res.forecast(3).nodes)
    True
    """

    edges: Any
    nodes: Any

    def __repr__(self) -> str:
        return f"edges:\n{self.edges!r}\n\nnodes:\n{self.nodes!r}"

    def __getattr__(self, name: str) -> Any:
        cure = f"This is a pair of results: use .edges.{name} or .nodes.{name}."
        raise AttributeError(cure if hasattr(self.edges, name) else f"There is no {name!r}.")

    def _repr_html_(self) -> str | None:
        parts = [getattr(part, "_repr_html_", lambda: None)() for part in self]
        if None in parts:
            return None
        return "<p><b>edges</b></p>{}<p><b>nodes</b></p>{}".format(*parts)


def split(rows: JointRows, labelled: Any, repetitions: int | None = None) -> EdgesAndNodes:
    """Cut a Series, or the columns of a frame, into the edges' part and the nodes'."""
    axis, cut = labelled.ndim - 1, len(rows.edges) * (repetitions or 1)

    def part(at: slice, labels: pd.Index) -> Any:
        labels = labels.copy() if repetitions is None else repeated_columns(labels, repetitions)
        return labelled.iloc(axis=axis)[at].set_axis(labels, axis=axis)

    return EdgesAndNodes(
        part(slice(cut), rows.edges.columns), part(slice(cut, None), rows.node_columns)
    )


def joint_panel(endog_df: object, node_df: object, graph: object, directed: bool | None) -> Panel:
    """Read the edges, and add a row for each node that has a value in their periods."""
    panel = read_panel(endog_df, graph, directed)
    nodes, labels, values = _read_nodes(node_df, panel.edges, panel.timeline.index)
    if not len(nodes):
        raise DataError(
            "node_df has no value in the periods of the edges. Give a column for at least one "
            "node, or use GNAREdge for the edges alone."
        )
    has_missing = panel.has_missing or bool(np.isnan(values).any())
    rows = JointRows.of(panel.edges, nodes, labels)
    return Panel(
        np.vstack([panel.values, values]), has_missing, rows, panel.timeline, panel.magnitude
    )


def joined(rows: JointRows, panel: Panel, node_df: object, earlier: Floats | None = None) -> Panel:
    """Put the edges' panel over the fitted nodes, with `node_df` written over `earlier` values."""
    values = np.full((len(rows), len(panel.timeline)), np.nan)
    values[rows.edge_rows] = panel.values
    if earlier is not None:
        values[rows.node_rows, : earlier.shape[1]] = earlier
    if node_df is not None:
        nodes, labels, given = _read_nodes(node_df, rows.edges, panel.timeline.index)
        found = pd.Index(rows.network.nodes).get_indexer(nodes)
        if (found < 0).any():
            raise DataError(
                f"These nodes had no series in the fit: {_listed(labels[found < 0])}. "
                "Leave them out, or build a new model."
            )
        at = len(rows.edges) + found
        values[at] = np.where(np.isnan(given), values[at], given)
    return Panel(values, bool(np.isnan(values).any()), rows, panel.timeline, panel.magnitude)


def _read_nodes(node_df: object, edges: Edges, periods: pd.Index) -> tuple[Ints, pd.Index, Floats]:
    """Return the numbers and labels of the nodes with a value, and those as (nodes, periods)."""
    frame = _node_frame(node_df)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"node_df repeats the nodes {_listed(repeated)}. Keep one column for each.")
    nodes = NodeLookup(edges.nodes).find(frame.columns.to_flat_index())
    if (nodes < 0).any():
        raise DataError(
            f"These columns of node_df are not nodes of the graph: "
            f"{_listed(frame.columns[nodes < 0])}. Its nodes are {_listed(edges.nodes)}. "
            "Label the columns as those are, or leave them out."
        )
    given, found = in_range(frame, "node_df"), period_positions(frame.index, periods, "node_df")
    _check_periods(frame.index, given, found, periods)
    values = np.full((len(nodes), len(periods)), np.nan)
    values[:, found >= 0] = given[:, found[found >= 0]]
    kept = ~np.isnan(values).all(axis=1)
    return nodes[kept], frame.columns[kept], values[kept]


def _node_frame(node_df: object) -> pd.DataFrame:
    if is_lazy(node_df):
        refuse_lazy(node_df)
    if isinstance(node_df, pd.DataFrame):
        return node_df
    if isinstance(node_df, pd.Series) and node_df.name is not None and node_df.index.nlevels == 1:
        return as_frame(node_df)
    raise InputTypeError(
        "node_df must be a DataFrame with one row per period and one column per node, both "
        f"labelled; got {type(node_df).__name__}. For a long table, use "
        "table.pivot(index=..., columns=..., values=...)."
    )


def _check_periods(labels: pd.Index, given: Floats, found: Ints, periods: pd.Index) -> None:
    """Refuse rows that match no period, and say so if only some are left out."""
    unused = np.asarray(~np.isnan(given).all(axis=0))
    unused[found[found >= 0]] = False
    if not unused.any():
        return
    rows = first_five(map(period_text, labels[unused]), int(unused.sum()))
    span = f"{period_text(periods[0])} to {period_text(periods[-1])}"
    if (found < 0).all():
        raise DataError(
            f"The rows of node_df, {rows}, match none of the edges' periods, {span}. "
            "Index both frames by the same periods."
        )
    warn(
        f"These rows of node_df are not periods of the edges ({span}), so they are left out: "
        f"{rows}. To use them, give the edges those rows too, as NaN.",
        DataWarning,
    )


def _listed(labels: pd.Index) -> str:
    return first_five(map(repr, labels[:5].tolist()), len(labels))
