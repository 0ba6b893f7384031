"""Tie the columns of a frame to the edges of a graph, by label."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from gnaredge._data.pairs import (
    ARROW,
    NodeLookup,
    Pairs,
    edge_text,
    is_ids,
    is_pair,
    label_index,
    objects,
    read_graph,
    read_pairs,
)
from gnaredge._data.values import as_frame
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.topology import as_igraph
from gnaredge._tools.checks import first_five, flag, nearest
from gnaredge._tools.limits import MAX_EDGES
from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import DataError, InputTypeError, LimitError, SpecificationError
from gnaredge.lazy import LazyPanel, is_lazy, labelled

# A suggestion costs tens of microseconds per candidate.
_MOST_SUGGESTIONS = 20_000


@dataclass(frozen=True, eq=False)
class Edges:
    """The labelled edges of a panel: edge e of `network` is column e of `columns`.

    Node v of `network` has the label ``nodes[v]``.
    """

    network: EdgeList
    nodes: pd.Index
    columns: pd.Index

    def __len__(self) -> int:
        return len(self.network)

    def __reduce__(self) -> tuple[Any, ...]:
        # Leaves out the cached names and lookups.
        return Edges, (self.network, self.nodes, self.columns)

    @cached_property
    def names(self) -> list[str]:
        """A distinct "A->B" for each edge."""
        names: list[str] = self.names_between("", "").tolist()
        return names

    def names_between(self, before: str, after: str) -> NDArray[Any]:
        """Return each edge's name between two texts, as an array of objects."""
        texts = self._lookup.texts
        sources = objects([f"{before}{text}{ARROW}" for text in texts])
        targets = objects([f"{text}{after}" for text in texts])
        return np.asarray(sources[self.network.source] + targets[self.network.target])

    def name(self, edge: int | np.integer[Any]) -> str:
        """Return ``names[edge]`` without building the others."""
        texts = self._lookup.texts
        return f"{texts[self.network.source[edge]]}{ARROW}{texts[self.network.target[edge]]}"

    def locate(self, edge: object) -> int:
        """Return the position of a column label, a (source, target) pair or "A->B"."""
        position = self._position(edge)
        if position >= 0:
            return position
        if not (isinstance(edge, str) or is_pair(edge)):
            raise DataError(
                f"There is no edge {edge!r}. Give a column label, a (source, target) pair or a "
                f"string such as {self.name(0)!r}."
            )
        raise DataError(f"There is no edge {edge!r}.{self._suggest(edge_text(edge))}")

    def locate_node(self, node: object) -> int:
        """Return the number of the node with this label."""
        number = self._node(node)
        if number < 0:
            hint = nearest(node, self.nodes[:_MOST_SUGGESTIONS].tolist())
            listed = first_five(map(repr, self.nodes[:5].tolist()), len(self.nodes))
            raise DataError(f"There is no node {node!r}.{hint or f' The nodes are {listed}.'}")
        return number

    def take(self, positions: Ints) -> "Edges":
        """Return the edges at these distinct positions. Every node stays, with its number."""
        network = self.network
        taken = replace(network, source=network.source[positions], target=network.target[positions])
        return Edges(taken, self.nodes, self.columns[positions])

    def extended(self, labels: pd.Index, what: str) -> "Edges":
        """Return these edges, followed by those of `labels` that are new. Nodes keep their numbers.

        Numbered columns do not say which nodes they join, so they bring no new edge.
        """
        if is_ids(labels) or is_ids(self.columns):
            return self
        if labels.nlevels == self.columns.nlevels and _same_labels(labels, self.columns):
            return self
        new = labels[~self.has(labels, what)]
        if not len(new):
            return self
        pairs = read_pairs(new, f"the labels of {what}")
        number = self._lookup.find(pairs.nodes, pairs.from_text)
        unknown = number < 0
        number[unknown] = len(self.nodes) + np.arange(unknown.sum())
        nodes = self.nodes.append(pairs.nodes[unknown]) if unknown.any() else self.nodes
        source, target = number[pairs.source], number[pairs.target]
        ends = zip(nodes[source].tolist(), nodes[target].tolist(), strict=True)
        if self.columns.nlevels > 1:
            added = pd.MultiIndex.from_tuples(list(ends), names=self.columns.names)
        else:
            spelt = map(edge_text, ends) if isinstance(self.columns[0], str) else ends
            added = label_index(list(spelt)).rename(self.columns.name)
        network = self.network
        joined = Pairs(np.r_[network.source, source], np.r_[network.target, target], nodes)
        return _checked(joined, network.directed, self.columns.append(added), what)

    def align(self, labels: pd.Index, what: str, optional: Bools | None = None) -> Ints:
        """Return the position in `labels` of each edge. Both must hold the same edges.

        `what` names the owner of the labels in errors, as in "weights" or "the new rows". The
        labels may lack the `optional` edges, whose position is then -1.
        """
        if labels.nlevels == self.columns.nlevels and _same_labels(labels, self.columns):
            return np.arange(len(self))
        if is_ids(labels) and not is_ids(self.columns):
            raise DataError(
                f"The edges of {what} are numbered, but edges are matched by label. "
                f"Label them as the data's columns are, such as {self.columns[:1].tolist()[0]!r}."
            )
        found, _ = self._match(labels, what, "the data", optional)
        positions = np.full(len(self), -1, dtype=np.intp)
        positions[found] = np.arange(len(found))
        return positions

    def has(self, labels: pd.Index, what: str) -> NDArray[np.bool_]:
        """Mark the pairs or "A->B" strings that name one of these edges."""
        return self.between(*self._ends(labels, f"the labels of {what}")) >= 0

    def find(self, labels: pd.Index, what: str) -> Ints:
        """Return the position of each of `labels`, which are some of these edges, each once."""
        if labels.nlevels == self.columns.nlevels and _same_labels(labels, self.columns):
            return np.arange(len(self))
        if is_ids(labels):
            found = np.asarray(self.columns.to_flat_index().get_indexer(labels), dtype=np.intp)
        else:
            found = self.between(*self._ends(labels, f"the labels of {what}"))
        if (unknown := labels[found < 0]).size:
            raise DataError(
                f"These edges of {what} are not in the data: "
                f"{first_five(map(edge_text, unknown[:5].tolist()), len(unknown))}. Edges are "
                f"matched by label, such as {self.columns[:1].tolist()[0]!r}."
            )
        if (repeated := np.flatnonzero(np.bincount(found) > 1)).size:
            raise DataError(self._repeats(repeated, what))
        return found

    def canonical(self) -> tuple[EdgeList, Ints]:
        """Return the network with nodes and edges sorted by name, and the edges' positions here.

        Work done in this order cannot depend on the order of the columns, even by rounding.
        """
        rank = np.argsort(np.argsort(objects(self._lookup.texts)))
        source, target = rank[self.network.source], rank[self.network.target]
        order = np.argsort(_keys(replace(self.network, source=source, target=target)))
        return replace(self.network, source=source[order], target=target[order]), order

    def to_igraph(self) -> Any:
        """Return an `igraph.Graph` with the same edge ids, and the labels as vertex names."""
        graph = as_igraph(self.network)
        graph.vs["name"] = self.nodes.tolist()
        return graph

    @cached_property
    def _lookup(self) -> NodeLookup:
        return NodeLookup(self.nodes)

    @cached_property
    def _keys(self) -> pd.Index:
        return pd.Index(_keys(self.network))

    def between(self, source: Ints, target: Ints) -> Ints:
        """Return the edge that joins each pair of node numbers, or -1."""
        keys = _keys(replace(self.network, source=source, target=target))
        keys[(source < 0) | (target < 0)] = -1
        if np.array_equal(keys, self._keys):
            return np.arange(len(self))
        return np.asarray(self._keys.get_indexer(keys), dtype=np.intp)

    def _node(self, node: object) -> int:
        try:
            hash(node)
        except TypeError:
            raise InputTypeError(f"A node is one label; got {node!r}.") from None
        return int(self._lookup.find(label_index([node]))[0])

    def _text_ends(self, text: str) -> tuple[int, int]:
        """Return the nodes of "A->B", trying each arrow since a node's name may hold one."""
        parts, find = text.split(ARROW), self._lookup.find_text
        cuts = [
            (find(ARROW.join(parts[:i])), find(ARROW.join(parts[i:]))) for i in range(1, len(parts))
        ]
        known = [ends for ends in cuts if min(ends) >= 0]
        return known[0] if len(known) == 1 else (-1, -1)

    def _position(self, edge: Any) -> int:
        if isinstance(edge, str):
            source, target = self._text_ends(edge)
        elif is_pair(edge):
            source, target = self._node(edge[0]), self._node(edge[1])
        elif is_ids(self.columns) and isinstance(edge, Hashable) and not isinstance(edge, bool):
            return int(self.columns.get_indexer(label_index([edge]))[0])
        else:
            return -1
        return int(self.between(np.array([source]), np.array([target]))[0])

    def _suggest(self, text: str) -> str:
        source, _, target = text.partition(ARROW)
        reverse = self._position(f"{target}{ARROW}{source}")
        if reverse >= 0:
            return f" Did you mean {self.name(reverse)!r}? The graph is directed."
        ends = [self._lookup.find_text(source), self._lookup.find_text(target)]
        near = np.flatnonzero(
            np.isin(self.network.source, ends) | np.isin(self.network.target, ends)
        )
        candidates = near if len(near) else np.arange(len(self))
        hint = nearest(text, map(self.name, candidates[:_MOST_SUGGESTIONS]))
        return hint or f" Edges have names such as {self.name(0)!r}."

    def _match(
        self, labels: pd.Index, theirs: str, ours: str, optional: Bools | None = None
    ) -> tuple[Ints, EdgeList]:
        """Return our position of each label, and the edges in the labels' order and direction."""
        if is_ids(labels):
            ids = self.columns if is_ids(self.columns) else pd.RangeIndex(len(self))
            found = np.asarray(ids.get_indexer(labels), dtype=np.intp)
            source, target = self.network.source[found], self.network.target[found]
        else:
            source, target = self._ends(labels, f"the labels of {theirs}")
            found = self.between(source, target)
        counts = np.bincount(found + 1, minlength=len(self) + 1)
        if optional is not None:
            counts[1:] = np.maximum(counts[1:], optional)
        if counts[0] or (counts[1:] != 1).any():
            raise DataError(self._mismatch(labels, found, counts[1:], theirs, ours))
        return found, replace(self.network, source=source, target=target)

    def _ends(self, labels: pd.Index, what: str) -> tuple[Ints, Ints]:
        """Return our numbers for the two ends of each label, or -1."""
        is_text = labels.nlevels == 1 and labels.inferred_type == "string" and not labels.hasnans
        if is_text and any(ARROW in text for text in self._lookup.texts):
            ends = np.array([self._text_ends(text) for text in labels], dtype=np.intp)
            return ends.reshape(-1, 2)[:, 0].copy(), ends.reshape(-1, 2)[:, 1].copy()
        pairs = read_pairs(labels, what)
        number = self._lookup.find(pairs.nodes, pairs.from_text)
        return number[pairs.source], number[pairs.target]

    def _mismatch(self, labels: pd.Index, found: Ints, counts: Ints, theirs: str, ours: str) -> str:
        repeated = np.flatnonzero(counts > 1)
        if len(repeated):
            return self._repeats(repeated, theirs)
        extra, absent = np.flatnonzero(found < 0), np.flatnonzero(counts == 0)
        message = f"The edges of {theirs} differ from those of {ours}."
        if len(extra):
            shown = map(edge_text, labels[extra[:5]].tolist())
            message += f" Only in {theirs}: {first_five(shown, len(extra))}."
        if len(absent):
            message += f" Only in {ours}: {first_five(map(self.name, absent), len(absent))}."
        if is_ids(labels):
            return f"{message} Numbered columns are edge ids: give each of the {len(self):,} once."
        if self.network.directed and len(extra) and len(absent):
            source, target = self._ends(labels[extra], theirs)
            if np.isin(self.between(target, source), absent).all():
                return f"{message} They are reversed; if direction means nothing, directed=False."
        return f"{message} Give both the same edges; an edge without data can be a column of NaN."

    def _repeats(self, repeated: Ints, what: str) -> str:
        note = "" if self.network.directed else " Undirected, (a, b) and (b, a) are one edge."
        return (
            f"An edge is repeated in {what}: "
            f"{first_five(map(self.name, repeated), len(repeated))}."
            f"{note} Keep one of each, or add them together."
        )


def resolve_edges(columns: pd.Index, graph: object = None, directed: bool | None = None) -> Edges:
    """Return the edges that `columns` stand for, checked against `graph` if there is one."""
    if len(columns) == 0:
        raise DataError("The data have no columns. Give one column per edge.")
    if graph is not None:
        known = edges_of_graph(graph, directed)
        _, network = known._match(columns, "the data", "the graph")
        return Edges(network, known.nodes, columns)
    if is_ids(columns):
        raise DataError(
            "The columns are numbered, so they do not say which nodes each edge joins. Pass a "
            'graph, whose edge ids they then are, or label them (source, target) or "A->B".'
        )
    is_directed = directed is None or flag("directed", directed)
    return _checked(read_pairs(columns, "the columns"), is_directed, columns, "the columns")


def edges_of(data: object, graph: object = None, directed: bool | None = None) -> Edges:
    """Return the edges of a frame's columns, or of `data` itself if it is a graph."""
    panels = pd.DataFrame | pd.Series | LazyPanel | str | os.PathLike
    if graph is None and not isinstance(data, panels):
        return edges_of_graph(data, directed)
    frame = labelled(data) if is_lazy(data) else as_frame(data)
    if directed is None and graph is None and frame.attrs.get("directed") is False:
        directed = False
    return resolve_edges(frame.columns, graph, directed)


def edges_of_graph(graph: object, directed: bool | None = None) -> Edges:
    """Return the edges of `graph` in its own order, with (source, target) columns.

    An `Edges` keeps the columns that it has.
    """
    wanted = None if directed is None else flag("directed", directed)
    own: bool | None
    if isinstance(graph, Edges):
        own = graph.network.directed
        if wanted in (None, own):
            return graph
        pairs = Pairs(graph.network.source, graph.network.target, graph.nodes)
    else:
        pairs, own = read_graph(graph)
    if wanted and own is False:
        raise SpecificationError(
            "directed=True, but the graph is undirected. Pass a directed graph, or graph=None "
            "to take the directions from the columns."
        )
    if len(pairs.source) == 0:
        raise DataError("The graph has no edges. Give a graph with one edge per series.")
    columns = graph.columns if isinstance(graph, Edges) else _pair_columns(pairs)
    return _checked(pairs, wanted is not False and own is not False, columns, "the graph")


def _pair_columns(pairs: Pairs) -> pd.MultiIndex:
    return pd.MultiIndex(
        levels=[pairs.nodes, pairs.nodes],
        codes=[pairs.source, pairs.target],
        names=["source", "target"],
        verify_integrity=False,
    )


def _checked(pairs: Pairs, directed: bool, columns: pd.Index, what: str) -> Edges:
    if len(columns) > MAX_EDGES:
        raise LimitError(
            f"There are {len(columns):,} edges in {what}; the limit is {MAX_EDGES:,}. Keep fewer."
        )
    network = EdgeList(pairs.source, pairs.target, len(pairs.nodes), directed)
    edges = Edges(network, pairs.nodes, columns)
    if _has_repeats(network):
        _, first, counts = np.unique(_keys(network), return_index=True, return_counts=True)
        raise DataError(edges._repeats(np.sort(first[counts > 1]), what))
    return edges


def _ordered_ends(network: EdgeList) -> tuple[Ints, Ints]:
    source, target = network.source, network.target
    if network.directed:
        return source, target
    return np.minimum(source, target), np.maximum(source, target)


def _keys(network: EdgeList) -> Ints:
    """Return one integer per edge, equal only for the same edge."""
    source, target = _ordered_ends(network)
    keys = source * network.n_nodes
    keys += target
    return keys


def _has_repeats(network: EdgeList) -> bool:
    keys = _keys(network)
    if (keys[1:] > keys[:-1]).all():
        return False
    if network.n_nodes**2 <= max(8 * len(keys), 2**18):
        seen = np.zeros(network.n_nodes**2, dtype=bool)
        seen[keys] = True
        return bool(np.count_nonzero(seen) < len(keys))
    # Compressing merges repeats by a counting sort, three times faster than sorting the keys.
    entries = np.ones(len(keys), dtype=bool), _ordered_ends(network)
    return bool(sparse.csr_array(entries, shape=(network.n_nodes,) * 2).nnz < len(keys))


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """A quick test that may miss: `MultiIndex.equals` would expand every label."""
    if first is second:
        return True
    if first.nlevels == 1:
        return bool(type(first) is type(second) and first.equals(second))
    return bool(
        first.names == second.names
        and all(map(np.array_equal, first.codes, second.codes))
        and all(map(_same_labels, first.levels, second.levels))
    )
