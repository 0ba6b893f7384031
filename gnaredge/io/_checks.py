"""Check what was read: its direction, its units, its nodes and its periods."""

import datetime as dt
import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from gnaredge._data.spacing import period_text
from gnaredge._tools.advice import advise
from gnaredge._tools.types import Floats
from gnaredge.io._cells import quoted
from gnaredge.io._column_names import IMPORTS, words_of
from gnaredge.io._layout import Layout
from gnaredge.io._options import Key

_REPORTERS = {"reporter", "reporting", "declarant", "geo", "area"}
_PLAUSIBLE_YEARS = range(1700, 2101)
_MOST_LABELS = 400


class Remark(str):
    """A note that is no reason to warn."""


def direction(period: object, value: float, edge: tuple[object, ...], directed: bool) -> Remark:
    """State one cell as a sentence."""
    ends = "from {} to {}" if directed else "between {} and {}"
    return Remark(f"Direction: in {period_text(period)}, {value:,.12g} {ends.format(*edge)}.")


def note_direction(
    values: Floats, index: pd.Index, edges: pd.Index, directed: bool, notes: list[str]
) -> None:
    """State the largest flow between two nodes, in the last period that has one."""
    if edges.nlevels < 2:
        return
    is_link = edges.levels[1].get_indexer(edges.levels[0])[edges.codes[0]] != edges.codes[1]
    for usable in (is_link, True):
        for row in range(len(values))[::-1]:
            if len(found := np.flatnonzero(usable & ~np.isnan(values[row]))):
                at = found[np.abs(values[row, found]).argmax()]
                notes.append(direction(index[row], values[row, at], edges[at], directed))
                return


def note_imports(
    layouts: list[Layout], kinds: dict[Key, list[str]], name: str, notes: list[str]
) -> None:
    """Say so if the selection, whose columns hold `kinds`, mentions imports or arrivals."""
    layout, header = layouts[0], layouts[0].header
    titles = [layout.stem or "", *(header.names[c] for c in layout.values if layout.is_long), name]
    titles += [cell for row in layout.table.head[: header.row or 0] for cell in row]
    titles += [name or "" for x in layouts for name in (x.table.sheet, x.table.file)]
    for key, cells in [*kinds.items(), *((None, [title]) for title in titles)]:
        is_coded = "flow" in words_of(str(key)) and len(cells) <= 4
        found = [
            cell
            for cell in cells
            if IMPORTS.search(" ".join(words_of(cell))) or (is_coded and cell in ("M", "1"))
        ]
        if found:
            break
    else:
        return
    ends = [header.key(column) for column in layout.nodes]
    reports = [bool(_REPORTERS & set(words_of(str(end)))) for end in ends]
    cure = advise("Check the direction; {source} and {target} set it.")
    if len(found) < len(cells):
        cure = advise("Keep one direction with {where}.")
    elif reports == [False, True]:
        return
    elif reports == [True, False] and not layout.joined and not re.search("(?i)export", found[0]):
        cure = advise(
            "To read them so, give {source} and {target}.", source=ends[1], target=ends[0]
        )
    place = "" if key is None else f" in column {key!r}"
    notes.append(
        f"{quoted(found[0])}{place} speaks of imports or arrivals, which run from the partner to "
        "the reporter. " + cure
    )


def note_unmatched(sources: set[str], targets: set[str], notes: list[str]) -> None:
    """Say so if sources are seldom targets, though their labels nearly match."""
    shared, fewest = len(sources & targets), min(len(sources), len(targets))
    if 4 * shared > fewest or fewest < 2:
        return
    # The shortest labels of each side are mostly the same nodes, whatever pads or follows them.
    one, other = (_spellings(sorted(sorted(x), key=len)[:_MOST_LABELS]) for x in (sources, targets))
    pairs = {(one[0][key], other[1][key]) for key in one[0].keys() & other[1].keys()}
    pairs |= {(one[1][key], other[0][key]) for key in one[1].keys() & other[0].keys()}
    near = sorted(pair for pair in pairs if pair[0] != pair[1])
    coded = {all(map(str.isdecimal, side)) for side in (sources, targets)}
    if len(near) >= max(2, min(fewest, _MOST_LABELS / 2) / 2):
        sign = f"though labels such as {quoted(near[0][0])} and {quoted(near[0][1])} nearly match"
    elif len(coded) == 2 and 4 * fewest >= 3 * max(len(sources), len(targets)) > 6:
        sign = "and one end has numbers where the other has names"
    else:
        return
    notes.append(
        f"{'Hardly any' if shared else 'No'} source is ever a target, {sign}. If they are the same "
        + advise("nodes, write them alike, or choose other columns with {source} and {target}.")
    )


def _spellings(labels: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the labels by their distinctive words, and by those or any short form."""
    plain = (unicodedata.normalize("NFKC", label).removesuffix(".0") for label in labels)
    split = [[word.lstrip("0") for word in words_of(label)] for label in plain]
    counts = Counter(word for words in split for word in set(words))
    whole, short = dict[str, str](), dict[str, str]()
    for label, words in zip(labels, split, strict=True):
        own = [word for word in words if counts[word] < len(labels)]
        key = "".join(own)
        # Plant 1 is not Store 1, but it may be 1.
        whole["".join(words) if key.isdecimal() else key] = label
        forms = ["".join(words), key, *own, "".join(own[1:]), "".join(own[:-1])]
        if key.isalpha():
            forms += [key[:2], key[:3]]
        short |= dict.fromkeys(filter(None, forms), label)
    return whole, short


def note_implausible(index: pd.Index, notes: list[str]) -> None:
    """Say so if the periods are neither a count of steps nor a likely span of years."""
    first, last = (getattr(index[at], "year", index[at]) for at in (0, -1))
    is_count = index.dtype.kind == "i"
    is_likely = first in _PLAUSIBLE_YEARS and last in _PLAUSIBLE_YEARS
    if not (is_count and first < 1000) and (not is_likely or first > dt.date.today().year + 1):
        notes.append(
            f"The periods run from {period_text(index[0])} to {period_text(index[-1])}, which is "
            + ("implausible for years, so they count as steps. " if is_count else "implausible. ")
            + "If they stand for other dates, write them as in 2022 or 2022-01-31."
        )
