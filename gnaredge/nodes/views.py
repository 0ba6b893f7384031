"""A joint prediction or scenario, seen for the edges alone and for the nodes alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.joint import JointRows
from gnaredge._data.spacing import period_text
from gnaredge._tools.checks import counted, integer, significance
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import DataError, UnsupportedError
from gnaredge.forecast._sums import Errors, Marginals
from gnaredge.forecast.prediction import Prediction
from gnaredge.forecast.scenario import NOT_CAUSAL, Scenario, format_effect
from gnaredge.nodes.frames import EdgesAndNodes
from gnaredge.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["EdgeScenario", "NodePrediction", "NodeScenario"]

_NO_TOTAL = "Totals are sums of edges, so call total on .edges."


def split_prediction(rows: JointRows, whole: Prediction) -> EdgesAndNodes:
    """Return the edges' part of a prediction, which has the totals, and the nodes' part."""
    past, index = whole._history, whole._index
    edges, nodes = (
        (_Some(whole._errors, part), past and replace(past, values=past.values[part]))
        for part in (rows.edge_rows, rows.node_rows)
    )
    return EdgesAndNodes(
        Prediction(edges[0], index, rows.edges, edges[1]),
        NodePrediction(nodes[0], index, rows, nodes[1], rows.node_columns, "node"),
    )


def split_scenario(whole: Scenario) -> EdgesAndNodes:
    """Return the effects on the edges, and those on the nodes' own series."""
    return EdgesAndNodes(EdgeScenario(whole._experiment), NodeScenario(whole._experiment))


@dataclass(frozen=True, eq=False)
class _Some:
    """The `Errors` of some of the series."""

    errors: Errors
    rows: slice

    @property
    def mean(self) -> Floats:
        return self.errors.mean[self.rows]

    def se(self) -> Floats:
        return self.errors.se()[self.rows]

    def bound(self, probability: float) -> Floats:
        return self.errors.bound(probability)[self.rows]

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        chosen = sparse.csr_array(sparse.identity(len(self.errors.mean)))[self.rows]
        return self.errors.sums((matrix @ chosen).sorted_indices(), periods)


class NodePrediction(Prediction):
    """The predictions of the nodes' own series."""

    _edges: JointRows

    def __repr__(self) -> str:
        return f"<Prediction: {len(self._index):,} periods, {len(self._columns):,} nodes>"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per period and node: the mean, its standard error and its bounds."""
        frame = super().summary_frame(alpha)
        return frame.rename_axis(index={"edge": "node"}) if self._columns.name is None else frame

    def total(self, by: str = "network", *, nodes: Any = None) -> NoReturn:
        """Not available for the nodes."""
        raise UnsupportedError(_NO_TOTAL)

    def _locate_total(self, label: object) -> int:
        position = self._edges.locate(label) - len(self._edges.edges)
        if position < 0:
            raise DataError(f"{label!r} is an edge. Name a node, or use .edges.")
        return position

    def _title(self, position: int) -> str:
        return self._edges.name(len(self._edges.edges) + position)


class EdgeScenario(Scenario):
    """The effects on the edges."""

    _on_nodes = False

    @property
    def _rows(self) -> JointRows:
        assert isinstance(self._experiment.edges, JointRows)
        return self._experiment.edges

    @cached_property
    def _members(self) -> Bools:
        is_node = np.arange(len(self._rows)) >= len(self._rows.edges)
        return np.asarray(super()._members & (is_node == self._on_nodes))

    @cached_property
    def _columns(self) -> pd.Index:
        rows = self._rows
        if self._on_nodes:
            return rows.node_columns[self._members[rows.node_rows]]
        if self._by is None:
            return rows.edges.columns[self._members[rows.edge_rows]]
        return super()._columns


class NodeScenario(EdgeScenario):
    """The effects on the nodes' own series."""

    _on_nodes = True

    def total(self, by: str = "network", *, nodes: Any = None) -> NoReturn:
        """Not available for the nodes."""
        raise UnsupportedError(_NO_TOTAL)

    def summary(self, n: int = 10, alpha: float = 0.05) -> Summary:
        """Return the effect over all the periods on the `n` nodes most affected."""
        level, summed = significance(alpha), replace(self, _part=None, _cumulative=True)
        effect, lower, upper = (x.to_numpy()[-1] for x in (summed.effect, *summed.conf_int(level)))
        top = np.argsort(-np.abs(effect), kind="stable")[: integer("n", n, 1)]
        rows = [
            [summed._name(i), *(format_effect(x[i]) for x in (effect, lower, upper))] for i in top
        ]
        headers = ["", "effect", f"[{level / 2:g}", f"{1 - level / 2:g}]"]
        first, last = map(period_text, self._experiment.index[[0, -1]])
        note = f"Effects on the nodes' own series, summed over the periods {first} to {last}."
        return Summary([Table(rows, headers, self._experiment.title)], [note, NOT_CAUSAL])

    def plot(self, edges: Any = None, **options: Any) -> "Figure":
        """Draw the effect on some nodes, by default the four most affected, with bands."""
        chosen = self._columns[list(self._chosen(None))].tolist() if edges is None else edges
        return super().plot(chosen, **options)

    @property
    def _heading(self) -> str:
        count = len(self._columns)
        return super()._heading.replace(
            f"on {counted(count, 'edge')}", f"on {counted(count, 'node')}"
        )
