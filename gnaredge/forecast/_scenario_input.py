"""Read which edges a scenario changes, and by how much."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.spacing import period_text
from gnaredge._model.exog import period_positions
from gnaredge._model.process_arguments import finite, number
from gnaredge._plots.selection import edge_labels, edge_title
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, integer, is_sequence
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, SpecificationError


@dataclass(frozen=True, eq=False)
class Choice:
    """The arguments that choose edges. Each is None, one label or a list."""

    source: Any = None
    target: Any = None
    node: Any = None
    edges: Any = None

    @property
    def is_empty(self) -> bool:
        return all(each is None for each in vars(self).values())

    def marked(self, known: Edges) -> tuple[Bools, str]:
        """Mark the edges, and name them."""
        by_ends = self.source is not None or self.target is not None
        if by_ends + (self.node is not None) + (self.edges is not None) != 1:
            raise SpecificationError(
                advise("Choose the edges to change with {source}, {target} or both, or else with ")
                + advise("{node} or {edges}.")
            )
        if self.edges is not None:
            chosen = np.zeros(len(known), dtype=bool)
            chosen[[known.locate(edge) for edge in edge_labels(self.edges)]] = True
            name = f"{chosen.sum():,} edges"
        else:
            chosen, name = self._between(known)
        if not chosen.any():
            raise DataError(f"There is nothing to change among {name}. Choose one edge or more.")
        return chosen, edge_title(known, int(chosen.argmax())) if chosen.sum() == 1 else name

    def _between(self, known: Edges) -> tuple[Bools, str]:
        network = known.network
        starts, first = _nodes(known, self.source if self.node is None else self.node)
        ends, second = _nodes(known, self.target)
        chosen = starts[network.source] & ends[network.target]
        if network.directed and self.node is None:
            name = f"the edges from {first}" if first else "the edges"
            name += f" to {second}" if second else ""
        else:
            chosen |= starts[network.target] & ends[network.source]
            name = "every edge" if self.node is not None else "the edges"
            name += f" of {first} with {second}" if first and second else f" of {first or second}"
        if isinstance(known, JointRows):
            chosen[known.node_rows] = False
        return chosen, name


@dataclass(frozen=True, eq=False)
class Change:
    """The `chosen` edges, their `name`, and `sizes` that broadcast to edges × periods held."""

    chosen: Bools
    name: str
    sizes: Floats

    def title(self, relative: bool, covariate: str | None) -> str:
        sizes = np.broadcast_to(self.sizes, (len(self.chosen), self.sizes.shape[1]))[self.chosen]
        amounts = (
            f"{100 * size:+g}%" if relative else f"{size:+,.10g}"
            for size in dict.fromkeys([sizes.min(), sizes.max()])
        )
        amount, periods = " to ".join(amounts), sizes.shape[1]
        what = "to" if covariate is None else f"in {covariate} on"
        return f"A change of {amount} {what} {self.name}" + (
            f" for {periods:,} periods" if periods > 1 else ""
        )


def read_change(
    change: Any, choice: Choice, hold: object, known: Edges, index: pd.Index, lasting: bool
) -> Change:
    """Read a number, a path over the forecast's periods `index`, or one of those for each node.

    A `lasting` change is by default made to all edges, and in all periods.
    """
    by_node = isinstance(change, Mapping | pd.DataFrame) or (
        isinstance(change, pd.Series) and _are_nodes(change.index, known, index)
    )
    given = dict(change.items()) if by_node else {None: change}
    paths = [_path(each, index) for each in given.values()]
    lengths = {len(path) for path in paths if path.ndim}
    if hold is not None:
        lengths.add(integer("hold", hold, 1, len(index)))
    if len(lengths) > 1:
        raise SpecificationError(
            f"The paths in change, and any hold, must have one length; got {sorted(lengths)}. "
            "Leave out hold, and fill short paths with 0."
        )
    periods = lengths.pop() if lengths else len(index) if lasting else 1
    sizes = np.reshape([np.broadcast_to(path, periods) for path in paths], (-1, periods))
    if by_node:
        return _by_node(list(given), sizes, choice, known)
    if lasting and choice.is_empty:
        return Change(np.ones(len(known), dtype=bool), "every edge", sizes)
    return Change(*choice.marked(known), sizes)


def _by_node(nodes: list[Any], sizes: Floats, choice: Choice, known: Edges) -> Change:
    """Give each edge the change of its source, or of its target if `choice` names those nodes."""
    chosen, name = (Choice(nodes) if choice.is_empty else choice).marked(known)
    network, named = known.network, _nodes(known, nodes)[0]
    ends = [network.source]
    if choice.node is not None or not network.directed:
        ends.append(network.target)
    elif choice.source is None and np.array_equal(named, _nodes(known, choice.target)[0]):
        ends = ends if choice.target is None else [network.target]
    table = np.zeros((len(known.nodes), sizes.shape[1]))
    table[[known.locate_node(node) for node in nodes]] = sizes
    counts = np.sum([named[end] for end in ends], axis=0)
    if (lacking := np.flatnonzero(chosen & (counts == 0))).size and choice.source is not None:
        names = first_five(map(known.name, lacking), lacking.size)
        raise DataError(
            f"change has no value for the source of {names}. Give one for each node, or choose "
            "fewer edges."
        )
    if not (chosen := chosen & (counts > 0)).any():
        raise DataError(f"No node in change is the source of {name}. Name their sources.")
    means = np.sum([table[end] for end in ends], axis=0) / np.maximum(counts, 1)[:, None]
    return Change(chosen, f"{chosen.sum():,} of {name}" if lacking.size else name, means)


def _are_nodes(labels: pd.Index, known: Edges, index: pd.Index) -> bool:
    """Tell a Series by node from one by period. Labels that could be both are periods."""
    if labels.empty or labels.equals(index[: len(labels)]):
        return False
    try:
        known.locate_node(labels[0])
    except DataError:
        return False
    return True


def _path(change: Any, index: pd.Index) -> Floats:
    """Return a number as an array without axes, and a path with one."""
    if not (isinstance(change, pd.Series) or is_sequence(change)):
        return np.array(number("change", change))
    path = finite("change", change)
    if path.ndim != 1 or not 0 < len(path) <= len(index):
        raise SpecificationError(
            f"A path in change needs one value for each of 1 to {len(index):,} periods; got the "
            f"shape {path.shape}. Shorten it, or ask for more steps."
        )
    if not isinstance(change, pd.Series) or change.index.equals(pd.RangeIndex(len(path))):
        return path
    found = period_positions(change.index, index[: len(path)], "change, unless it is by node,")
    if (found < 0).any():
        raise DataError(
            f"change has no value for {period_text(index[int(found.argmin())])}. Label it by node, "
            f"or by the periods from {period_text(index[0])} on."
        )
    return path[found]


def _nodes(edges: Edges, nodes: Any) -> tuple[Bools, str]:
    """Mark one node, a list of nodes, or all for None; and name them."""
    marked = np.full(len(edges.nodes), nodes is None)
    if nodes is None:
        return marked, ""
    single = not is_sequence(nodes) or (isinstance(nodes, tuple) and nodes in edges.nodes.tolist())
    marked[[edges.locate_node(node) for node in ([nodes] if single else nodes)]] = True
    return marked, first_five(edges.nodes[marked], int(marked.sum())) or "no node"
