"""Number the nodes and the edges of the records, in sorted order."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.pairs import ARROW
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Ints
from gnaredge.io._cells import Coded, quoted

# Only what prints the same as an integer becomes one, so "01" keeps every label text.
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_TOTAL = re.compile(r"(?:grand |sub)?totals?|all", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class EdgeKeys:
    """Sorted, distinct edges. The key of an edge is source × len(nodes) + target."""

    nodes: pd.Index
    keys: Ints

    def __len__(self) -> int:
        return len(self.keys)

    def name(self, edge: int) -> str:
        """Return "A->B"."""
        source, target = divmod(int(self.keys[edge]), len(self.nodes))
        return f"{self.nodes[source]}{ARROW}{self.nodes[target]}"

    def columns(self) -> pd.MultiIndex:
        """Return the edges as the columns of a panel."""
        codes = np.divmod(self.keys, len(self.nodes))
        columns = pd.MultiIndex([self.nodes] * 2, codes, names=["source", "target"])
        return columns.remove_unused_levels()


def number_edges(source: Coded, target: Coded, notes: list[str]) -> tuple[EdgeKeys, Ints]:
    """Return the edges, and the number of each record's edge."""
    texts = [[_unwrapped(text) for text in column.texts()] for column in (source, target)]
    distinct = set(texts[0]) | set(texts[1])
    _note_suspects(distinct, notes)
    numeric = all(map(_INTEGER.fullmatch, distinct))
    ordered = sorted(distinct, key=int) if numeric else sorted(distinct)
    number = {text: position for position, text in enumerate(ordered)}
    sources, targets = (np.array([number[text] for text in side], np.intp) for side in texts)
    keys = (sources * len(ordered))[source.codes]
    keys += targets[target.codes]
    nodes = pd.Index(list(map(int, ordered)) if numeric else ordered)
    found, edges = _ranked(keys, len(nodes) ** 2)
    return EdgeKeys(nodes, found), edges


def _unwrapped(text: str) -> str:
    """Return 01 for ="01", which exports write so that a spreadsheet keeps the zero."""
    return text[2:-1] if re.fullmatch(r'="[^"]+"', text) else text


def _ranked(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """Return the sorted distinct keys and the rank of each key, without sorting them all."""
    if bound > max(2 * len(keys), 1 << 20):
        ranks, found = pd.factorize(keys, sort=True)
        return found, ranks
    present = np.zeros(bound, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def _note_suspects(labels: set[str], notes: list[str]) -> None:
    if totals := sorted(filter(_TOTAL.fullmatch, labels)):
        notes.append(
            f"Kept {quoted(totals[0])} as a node. If it adds up the others, drop its edges."
        )
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(label.casefold(), []).append(label)
    if twins := sorted(sorted(group) for group in spellings.values() if len(group) > 1):
        listed = first_five((" and ".join(map(quoted, group)) for group in twins), len(twins))
        notes.append(f"Kept apart nodes that differ only in case: {listed}.")
