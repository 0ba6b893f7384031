"""Number the nodes and the edges of the records, in sorted order."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnaredge._data.pairs import ARROW
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Floats, Ints
from gnaredge.io._cells import Coded, quoted
from gnaredge.io._checks import note_unmatched

# Only what prints the same as an integer becomes one, so "01" keeps every label text.
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_AGGREGATE = re.compile(
    r"(?:grand |sub)?total[es]?|totaal|(?:ins)?gesamt|all(?: (?:countries|partners|\w+ations))?"
    r"|(?:total )?world(?: total)?|wld|w00|_t|welt|monde|mundo|mondo|wereld"
    r"|(?:(?:ext|int)(?:ra)?[-_ ])?e[ua][-_ ]?\d\d(?:[-_ ].*)?|(?:ext|int)(?:ra)?[-_ ]e[ua]"
    r"|european union\b.*|euro area\b.*",
    re.IGNORECASE,
)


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
    # One file of several may write the node 1 as 1.0.
    whole = {text.removesuffix(".0") for text in distinct}
    if len(whole) < len(distinct) and all(map(_INTEGER.fullmatch, whole)):
        texts, distinct = [[text.removesuffix(".0") for text in side] for side in texts], whole
    _note_suspects(distinct, notes)
    note_unmatched(set(texts[0]), set(texts[1]), notes)
    numeric = all(map(_INTEGER.fullmatch, distinct))
    ordered = sorted(distinct, key=int) if numeric else sorted(distinct)
    number = {text: position for position, text in enumerate(ordered)}
    sources, targets = (np.array([number[text] for text in side], np.intp) for side in texts)
    keys = (sources * len(ordered))[source.codes]
    keys += targets[target.codes]
    nodes = pd.Index(list(map(int, ordered)) if numeric else ordered)
    found, edges = _ranked(keys, len(nodes) ** 2)
    return EdgeKeys(nodes, found), edges


def note_aggregate(edges: EdgeKeys, panel: Floats, notes: list[str]) -> None:
    """Say so if a node's flows are the sums of all the others', whatever it is called."""
    sample = np.nan_to_num(panel[:, sorted({0, panel.shape[1] // 2, panel.shape[1] - 1})])
    ends = np.divmod(edges.keys, len(edges.nodes))
    for own, other in (ends, ends[::-1]):
        node = int(np.bincount(own, sample.sum(axis=1)).argmax())
        signed = np.where(own == node, -1.0, 1.0)
        partners = other[(own == node) & (other != node)]
        rest = np.array([np.bincount(other, signed * values)[partners] for values in sample.T])
        whole = sample[(own == node) & (other != node)].T
        label = edges.nodes[[node]].tolist()[0]
        if (
            len(np.unique(whole)) > 3
            and np.count_nonzero(own != node) >= 2 * len(partners)
            and np.mean(np.abs(rest[whole != 0]) <= 1e-3 * np.abs(whole[whole != 0])) > 0.8
            and not _AGGREGATE.fullmatch(str(label))
        ):
            notes.append(
                f"The flows of node {label!r} are the sums of the others'. Leave it out with "
                + advise("{drop_nodes}.", drop_nodes=[label])
            )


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
    if totals := sorted(filter(_AGGREGATE.fullmatch, labels)):
        notes.append(
            f"Kept {first_five(map(quoted, totals), len(totals))} as a node. If it adds up others, "
            + advise("leave it out with {drop_nodes}.", drop_nodes=totals)
        )
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(
            unicodedata.normalize("NFKC", label).casefold().rstrip("."), []
        ).append(label)
    if twins := sorted(sorted(group) for group in spellings.values() if len(group) > 1):
        listed = first_five((" and ".join(map(quoted, group)) for group in twins), len(twins))
        notes.append(f"Kept apart nodes that differ only in case, width or a final dot: {listed}.")
