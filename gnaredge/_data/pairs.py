"""Read every spelling of a list of edges (columns, graphs, lists) as numbered pairs."""

import itertools
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError, InputTypeError
from gnaredge.lazy import is_lazy, refuse_lazy

ARROW = "->"

# Up to this many labels, a dict is quicker than the fixed cost of a pandas lookup.
_FEW_NODES = 1_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pair e joins ``nodes[source[e]]`` to ``nodes[target[e]]``. Pairs may repeat."""

    source: Ints
    target: Ints
    nodes: pd.Index
    from_text: bool = False


class NodeLookup:
    """Find nodes by label, or else by how the label prints, where that is unambiguous."""

    def __init__(self, nodes: pd.Index) -> None:
        self._nodes = nodes

    @cached_property
    def texts(self) -> list[str]:
        """One distinct text per node. Quotes tell "1" from 1, and protect arrows and spaces."""
        labels = self._nodes.tolist()
        texts = list(map(str, labels))
        counts = Counter(texts)
        for i, (label, text) in enumerate(zip(labels, texts, strict=True)):
            if counts[text] > 1 or ARROW in text or not text or text != text.strip():
                texts[i] = repr(text) if isinstance(label, str) else repr(label)
        counts = Counter(texts)
        return [text if counts[text] == 1 else f"{text}#{i}" for i, text in enumerate(texts)]

    @cached_property
    def _by_text(self) -> dict[str, int]:
        bare = [str(label).strip() for label in self._nodes.tolist()]
        counts = Counter(bare)
        found = {text: i for i, text in enumerate(bare) if counts[text] == 1}
        return found | {text: i for i, text in enumerate(self.texts)}

    def find_text(self, text: str) -> int:
        """Return the number of the node that prints as `text`, or -1."""
        return self._by_text.get(text, self._by_text.get(text.strip(), -1))

    def find(self, labels: pd.Index, from_text: bool = False) -> Ints:
        """Return the number of each of the distinct `labels`, or -1."""
        if from_text:
            return np.fromiter(map(self.find_text, labels.tolist()), np.intp, len(labels))
        found = _positions(self._nodes, labels)
        absent = np.flatnonzero(found < 0)
        if len(absent):
            # A CSV header turns node 1 into "1". A node that is already matched stays taken.
            guess = [self._by_text.get(str(label), -1) for label in labels[absent].tolist()]
            found[absent] = np.where(np.isin(guess, found), -1, guess)
        return found


def objects(items: Sequence[object]) -> NDArray[Any]:
    """Return a 1-D array of `items`, leaving tuples whole."""
    return np.fromiter(items, dtype=object, count=len(items))


def label_index(labels: Sequence[object]) -> pd.Index:
    """Return a flat index that keeps the type of each label."""
    index = pd.Index(objects(labels), dtype=object, tupleize_cols=False)
    return index.infer_objects() if index.inferred_type in ("integer", "string") else index


def is_pair(label: object) -> bool:
    """Say whether `label` is a (source, target) pair."""
    if isinstance(label, np.ndarray):
        return label.ndim == 1 and len(label) == 2
    return isinstance(label, tuple | list) and len(label) == 2


def is_edge_label(label: object) -> bool:
    """Say whether `label` is a pair or an "A->B" string."""
    return is_pair(label) or (isinstance(label, str) and ARROW in label)


def edge_text(label: Any) -> str:
    """Write a column label for a message, a pair as "A->B"."""
    return ARROW.join(map(str, label)) if isinstance(label, tuple) or is_pair(label) else str(label)


def is_ids(labels: pd.Index) -> bool:
    """Say whether `labels` are edge ids."""
    return bool(labels.nlevels == 1 and labels.inferred_type == "integer")


def read_pairs(labels: pd.Index, what: str) -> Pairs:
    """Read a two-level index, tuples or "A->B" strings."""
    if labels.nlevels > 1:
        return _from_levels(labels, what)
    items = labels.get_level_values(0).tolist()
    return _from_items(items, what)


def read_graph(graph: Any) -> tuple[Pairs, bool | None]:
    """Return the edges of `graph`, and whether it is directed (None if it does not say)."""
    if is_lazy(graph):
        refuse_lazy(graph)
    igraph = sys.modules.get("igraph")
    if igraph is not None and isinstance(graph, igraph.Graph):
        return _from_igraph(graph), bool(graph.is_directed())
    if all(hasattr(graph, name) for name in ("is_directed", "nodes", "edges")):
        return _from_networkx(graph), bool(graph.is_directed())
    what = "the graph's edges"
    if isinstance(graph, pd.Index):
        return read_pairs(graph, what), None
    if getattr(graph, "ndim", 1) == 2:
        if not isinstance(graph, np.ndarray | pd.DataFrame) or graph.shape[1] != 2:
            raise InputTypeError(
                f"graph is a table of shape {graph.shape}; a table of edges has two columns, "
                "source and target. For an adjacency matrix, pass igraph.Graph.Adjacency(matrix)."
            )
        table = pd.DataFrame(graph)
        return _from_ends(table.iloc[:, 0].tolist(), table.iloc[:, 1].tolist(), what), None
    if isinstance(graph, str | bytes | dict) or not isinstance(graph, Iterable):
        hint = " To give the lags, write lags=." if isinstance(graph, int) else ""
        raise InputTypeError(
            "graph must be an igraph.Graph, a networkx graph, a list of (source, target) pairs "
            f"or None; got {type(graph).__name__}.{hint}"
        )
    return _from_items(list(graph), what), None


def _positions(nodes: pd.Index, labels: pd.Index) -> Ints:
    """Return where each label is in `nodes`, or -1, by Python's own equality."""
    if nodes.dtype == labels.dtype and len(nodes) > _FEW_NODES:
        if nodes.equals(labels):
            return np.arange(len(nodes))
        if nodes.dtype == object or len(labels) < _FEW_NODES:
            return np.array(nodes.get_indexer(labels), dtype=np.intp)
        # `get_indexer` would turn Arrow strings into Python objects first.
        codes = nodes.append(labels).factorize(use_na_sentinel=False)[0][len(nodes) :]
        return np.where(codes < len(nodes), codes, -1).astype(np.intp, copy=False)
    number = dict(zip(nodes.tolist(), itertools.count()))
    return np.array([number.get(label, -1) for label in labels.tolist()], dtype=np.intp)


def _from_levels(labels: pd.MultiIndex, what: str) -> Pairs:
    if labels.nlevels != 2:
        raise DataError(
            f"There are {labels.nlevels} levels in {what}; an edge has two, source and target. "
            "Select or drop the others, as in df.droplevel(0, axis=1)."
        )
    if [str(name).lower() for name in labels.names] == ["target", "source"]:
        raise DataError(
            f"The levels of {what} are (target, source). Put the source first, with swaplevel."
        )
    source, target = (codes.astype(np.intp) for codes in labels.codes)
    _require_ends(source, target, what)
    nodes, second = (_plain(level) for level in labels.levels)
    if not (nodes.dtype == second.dtype and nodes.equals(second)):
        number = _positions(nodes, second)
        new = np.flatnonzero(number < 0)
        if len(new):
            number[new] = len(nodes) + np.arange(len(new))
            nodes = _joined(nodes, second.take(new))
        target = number[target]
    # Selecting columns leaves their nodes in the levels.
    used = np.zeros(len(nodes), dtype=bool)
    used[source] = True
    if not used.all():
        used[target] = True
    if not used.all():
        number = np.cumsum(used, dtype=np.intp) - 1
        source, target, nodes = number[source], number[target], nodes[used]
    return Pairs(source, target, nodes.rename(None))


def _plain(level: pd.Index) -> pd.Index:
    if isinstance(level, pd.CategoricalIndex | pd.IntervalIndex):
        return label_index(level.tolist())
    return level


def _joined(first: pd.Index, second: pd.Index) -> pd.Index:
    if first.dtype == second.dtype != object and len(first) > _FEW_NODES:
        return first.append(second)
    return label_index(first.tolist() + second.tolist())


def _from_items(items: list[Any], what: str) -> Pairs:
    is_text = all(issubclass(kind, str) for kind in set(map(type, items)))
    if is_text and set(map(str.count, items, itertools.repeat(ARROW))) <= {1}:
        return _from_arrows(items, what)
    if all(map(is_pair, items)):
        return _from_ends([item[0] for item in items], [item[1] for item in items], what)
    bad = [
        repr(item)
        for item in items
        if not (is_pair(item) or (isinstance(item, str) and item.count(ARROW) == 1))
    ]
    if not bad:
        raise DataError(f'Pairs and "A->B" strings are mixed in {what}. Use one spelling.')
    if all(isinstance(item, str) and ARROW in item for item in items):
        cure = f'A node whose name holds "{ARROW}" needs pairs.'
    else:
        cure = (
            "Periods belong in the index. If this is a long table, with one row per edge and "
            "period, gnaredge.read_flows reshapes it."
        )
    raise DataError(
        f'Each of {what} must be a (source, target) pair or an "A->B" string; '
        f"found {first_five(bad, len(bad))}. {cure}"
    )


def _from_arrows(items: list[str], what: str) -> Pairs:
    ends = ARROW.join(items).split(ARROW) if items else []
    codes, spellings = pd.factorize(objects(ends[::2] + ends[1::2]))
    # Without stripping, "A -> B" and "B -> C" would not meet at B.
    numbers, nodes = _factorize([text.strip() or None for text in spellings], what)
    source, target = np.split(numbers[codes], 2)
    _require_ends(source, target, what)
    return Pairs(source, target, nodes, from_text=True)


def _from_ends(source: list[Any], target: list[Any], what: str) -> Pairs:
    codes, nodes = _factorize(source + target, what)
    first, second = codes[: len(source)], codes[len(source) :]
    _require_ends(first, second, what)
    return Pairs(first, second, nodes)


def _factorize(labels: list[Any], what: str) -> tuple[Ints, pd.Index]:
    try:
        codes, uniques = pd.factorize(objects(labels))
    except TypeError as error:
        raise InputTypeError(
            f"A node in {what} cannot be a label ({error}). Use strings, numbers or tuples."
        ) from None
    plain = [node.item() if isinstance(node, np.integer | np.str_) else node for node in uniques]
    return codes.astype(np.intp, copy=False), label_index(plain)


def _require_ends(source: Ints, target: Ints, what: str) -> None:
    if len(source) and min(source.min(), target.min()) < 0:
        bad = np.flatnonzero((source < 0) | (target < 0))
        raise DataError(
            f"A source or target is missing in {what}, at position {first_five(bad, len(bad))} "
            "(from 0). Name the node or drop the edge. pandas reads the name NA as missing "
            "unless it is given keep_default_na=False."
        )


def _from_igraph(graph: Any) -> Pairs:
    ends = np.fromiter(
        itertools.chain.from_iterable(graph.get_edgelist()), np.intp, 2 * graph.ecount()
    )
    attribute = next((a for a in ("name", "_nx_name") if a in graph.vs.attributes()), None)
    nodes = pd.RangeIndex(graph.vcount()) if attribute is None else _named(graph.vs[attribute])
    return Pairs(ends[::2].copy(), ends[1::2].copy(), nodes)


def _from_networkx(graph: Any) -> Pairs:
    labels = list(graph.nodes)
    nodes = _named(labels)
    number = dict(zip(labels, itertools.count()))
    ends = np.array([number[end] for edge in graph.edges() for end in edge], dtype=np.intp)
    return Pairs(ends[::2].copy(), ends[1::2].copy(), nodes)


def _named(names: list[Any]) -> pd.Index:
    """Return a graph's node names, which must be present and distinct."""
    codes, nodes = _factorize(names, "the graph")
    unnamed = np.flatnonzero(codes < 0)
    if len(unnamed):
        raise DataError(
            f"The graph has no name for vertex {first_five(unnamed, len(unnamed))}. "
            "Name every vertex, or none."
        )
    if len(nodes) < len(names):
        shared = nodes[np.bincount(codes) > 1].tolist()
        raise DataError(
            f"Several vertices of the graph are named {first_five(map(repr, shared), len(shared))}"
            ". Give each its own name."
        )
    return nodes
