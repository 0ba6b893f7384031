"""Read `given`: known values of edges and totals, checked against each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gnaredge._data.edges import Edges
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import Timeline
from gnaredge._data.values import in_range
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, one_of
from gnaredge._tools.types import Bools, Floats, Ints, Sparse
from gnaredge.errors import DataError, InputTypeError

_KEYS = ("edges", "outflow", "inflow", "network")
_TOLERANCE = 5e-9  # Relative differences under this are rounding.
CURE = "Correct them, or make some of them NaN."


@dataclass(frozen=True, eq=False)
class Given:
    """What is known of the first periods. Cells are counted period by period, then edge by edge.

    `values` (periods × edges) is NaN where unknown. The unknown cells in each row of `matrix` add
    up to `sums`, and no row follows from the others. `sizes` and `names` are the whole totals'.
    """

    values: Floats
    matrix: Sparse
    sums: Floats
    sizes: Floats
    names: list[str]


@dataclass(frozen=True, eq=False)
class _Totals:
    """One period's totals of one kind, NaN where unknown. Edge e is in total `owner[e]`."""

    kind: str
    owner: Ints
    values: Floats
    nodes: pd.Index

    def add(self, by_edge: Floats | Bools) -> Floats:
        return np.bincount(self.owner, by_edge, len(self.values)).astype(np.float64)

    def name(self, chosen: Ints) -> str:
        if self.kind == "network":
            return "the network's total"
        nodes = first_five(self.nodes[chosen], len(chosen))
        return f"the {self.kind}{'s' * (len(chosen) > 1)} of {nodes}"


def read_given(
    given: object, edges: Edges, timeline: Timeline, live: Bools, steps: int, nonnegative: bool
) -> Given | None:
    """Return what `given` says of the `steps` periods after `timeline`, or None if nothing.

    `live` marks the edges that have a forecast, which alone can take up a total.
    """
    if not isinstance(given, Mapping):
        raise InputTypeError(
            f"given must be a dict with any of the keys {_KEYS}, such as {{'edges': frame}}; "
            f"got {type(given).__name__}."
        )
    tables = {key: _table(key, table, edges, timeline, steps) for key, table in given.items()}
    rows = [np.flatnonzero(~np.isnan(table).all(axis=1)) for table in tables.values()]
    count = max((int(row[-1]) + 1 for row in rows if row.size), default=0)
    if not count:
        return None
    network, index = edges.network, timeline.future(count)
    owners = {"outflow": network.source, "inflow": network.target}
    owners["network"] = np.zeros(len(edges), dtype=np.intp)
    values = tables["edges"][:count] if "edges" in tables else np.full((count, len(edges)), np.nan)
    blocks, sums, sizes, names = [], [], [], []
    for t, known in enumerate(values):
        when = f"In {period_text(index[t])}, "
        totals = [_Totals(k, owners[k], tables[k][t], edges.nodes) for k in owners if k in tables]
        if nonnegative and (negative := np.flatnonzero(known < 0)).size:
            raise DataError(
                f"{when}these edges are given as negative, which the data never are: "
                f"{first_five(map(edges.name, negative), negative.size)}. {CURE}"
            )
        rests = _remainders(totals, known, live, nonnegative, when)
        free = np.flatnonzero(live & np.isnan(known))
        _drop_implied(totals, rests, free, nonnegative, when)
        members = [sparse.csr_array((0, len(edges)))]
        for whole, rest in zip(totals, rests, strict=True):
            kept, shape = np.flatnonzero(~np.isnan(rest.values)), (len(rest.values), len(edges))
            ones = sparse.csr_array((np.ones(len(free)), (rest.owner[free], free)), shape)
            members.append(ones[kept])
            sums += rest.values[kept].tolist()
            sizes += np.abs(whole.values[kept]).tolist()
            names += [f"{whole.name(row)} in {period_text(index[t])}" for row in kept[:, None]]
        blocks.append(sparse.vstack(members))
    matrix = sparse.csr_array(sparse.block_diag(blocks))
    return Given(values, matrix, np.array(sums), np.array(sizes), names)


def _table(key: Any, table: Any, edges: Edges, timeline: Timeline, steps: int) -> Floats:
    """Return one entry of `given` as (steps × its edges or nodes), NaN where it is silent."""
    what = f"given[{one_of('Each key of given', key, _KEYS)!r}]"
    if isinstance(table, pd.Series) and (key == "network" or table.name is not None):
        table = table.to_frame() if key == "network" else table.to_frame().T
    if not isinstance(table, pd.DataFrame):
        form = "by period" if key == "network" else "named by its period"
        raise InputTypeError(
            f"{what} must be a frame with a row per period, or a Series {form}; "
            f"got a {type(table).__name__}{' without a name' * isinstance(table, pd.Series)}."
        )
    if key == "network":
        if table.shape[1] != 1:
            raise DataError(f"{what} has {table.shape[1]:,} columns. Give the one total.")
        width, columns = 1, np.zeros(1, dtype=np.intp)
    elif key == "edges":
        width, columns = len(edges), _positions(table.columns, edges.columns, edges.locate)
    elif edges.network.directed:
        width, columns = len(edges.nodes), _positions(table.columns, edges.nodes, edges.locate_node)
    else:
        raise DataError(f"The graph is undirected, so a node has no {key}. Give edges or network.")
    out = np.full((steps, width), np.nan)
    table = table.dropna(how="all")
    if table.empty:
        return out
    rows = np.array([timeline.locate(label) for label in table.index]) - len(timeline)
    if rows.min() < 0:
        raise DataError(
            f"{what} has a row for {period_text(table.index[rows.argmin()])}, which is within the "
            f"sample. Label its rows from {period_text(timeline.future(1)[0])} on."
        )
    if rows.max() >= steps:
        raise DataError(
            f"{what} has a row for {period_text(table.index[rows.argmax()])}, after the forecast's "
            + advise("last period. Drop it, or use {steps}.", steps=int(rows.max()) + 1)
        )
    for positions, labels in (rows, table.index), (columns, table.columns):
        if (twice := pd.Index(positions).duplicated()).any():
            raise DataError(f"{what} has {labels[twice].tolist()[0]!r} twice. Keep one of each.")
    out[np.ix_(rows, columns)] = in_range(table, what).T
    return out


def _positions(labels: pd.Index, known: pd.Index, locate: Callable[[object], int]) -> Ints:
    """Match labels all at once where they are spelt as in the data, and else one by one."""
    alike = labels.nlevels == known.nlevels
    found = known.get_indexer(labels) if alike else np.full(len(labels), -1)
    found[found < 0] = [locate(label) for label in labels[found < 0].tolist()]
    return np.asarray(found, dtype=np.intp)


def _remainders(
    totals: list[_Totals], known: Floats, live: Bools, nonnegative: bool, when: str
) -> list[_Totals]:
    """Return what each total leaves for its unknown edges, or NaN if it has none.

    Where it leaves nothing to edges that cannot be negative, `known` gains their zeros.
    """
    rests = []
    for whole in totals:
        free, taken = live & np.isnan(known), np.nan_to_num(known)
        rest = whole.values - whole.add(taken)
        slack = _TOLERANCE * np.fmax(np.abs(whole.values), whole.add(np.abs(taken)))
        closed = whole.add(free) == 0
        wrong = np.flatnonzero((closed & (np.abs(rest) > slack)) | (nonnegative & (rest < -slack)))
        if wrong.size:
            first = wrong[0]
            cause = (
                "it has no other edge with a forecast"
                if closed[first]
                else "no edge can be negative"
            )
            others = f" Likewise {whole.name(wrong[1:])}." if wrong.size > 1 else ""
            raise DataError(
                f"{when}{whole.name(wrong[:1])} is given as {whole.values[first]:.12g}, but its "
                f"known edges add up to {whole.add(taken)[first]:.12g}, and {cause}.{others} {CURE}"
            )
        if nonnegative and (empty := free & (rest <= slack)[whole.owner]).any():
            known[empty] = 0.0
            return _remainders(totals, known, live, nonnegative, when)
        rests.append(replace(whole, values=np.where(closed, np.nan, rest)))
    return rests


def _drop_implied(
    totals: list[_Totals], rests: list[_Totals], free: Ints, nonnegative: bool, when: str
) -> None:
    """Check totals that cover the same edges against each other, and blank one of each such set.

    The `free` edges join outflows to inflows. Within each connected part, and in the whole network,
    totals that cover all those edges fix their sum.
    """
    pairs = {whole.kind: (whole, rest) for whole, rest in zip(totals, rests, strict=True)}
    network = pairs.pop("network", None)
    if not pairs or not free.size:
        return
    sides = list(pairs.values())
    width = len(sides[0][0].values)
    ends = sides[0][0].owner[free], sides[-1][0].owner[free] + width * (len(sides) - 1)
    links = sparse.csr_array((np.ones(len(free)), ends), (len(sides) * width,) * 2)
    count, labels = connected_components(links, directed=False)
    parts = labels.reshape(len(sides), width)
    stated = np.array([~np.isnan(rest.values) for _, rest in sides])
    by_part = [
        (
            np.bincount(part, np.nan_to_num(rest.values), count),
            np.bincount(labels[ends[0]], ~known[rest.owner[free]], count) == 0,
        )
        for part, known, (_, rest) in zip(parts, stated, sides, strict=True)
    ]
    sums, complete = (np.array(each) for each in zip(*by_part, strict=True))
    sizes = np.where(stated, np.abs([whole.values for whole, _ in sides]), 0.0)
    largest = np.zeros(count)
    np.maximum.at(largest, parts, sizes)

    def described(side: int, chosen: Bools) -> str:
        whole, rest = sides[side]
        rows = np.flatnonzero(stated[side] & chosen[parts[side]])
        return f"{whole.name(rows)} ({rest.values[rows].sum():.12g})" if rows.size else ""

    def contradiction(first: str, second: str) -> DataError:
        return DataError(
            f"{when}{first} and {second} contradict each other; the figures are what they leave "
            f"in all for the unknown edges. {CURE}"
        )

    excess = (sums[::-1] - sums) / np.maximum(largest, np.finfo(float).tiny)
    wrong = (complete & (nonnegative | complete[::-1]) & (excess > _TOLERANCE)).any(axis=0)
    if wrong.any():
        chosen = np.arange(count) == wrong.argmax()
        raise contradiction(described(0, chosen), described(1, chosen))
    if network is not None and not np.isnan(left := network[1].values[0]):
        side = np.where(complete.any(axis=0), complete.argmax(axis=0), sums.argmax(axis=0))
        over = sums[side, np.arange(count)].sum() - left
        slack = _TOLERANCE * max(abs(network[0].values[0]), largest.max())
        implied = complete.any(axis=0).all()
        if (implied and abs(over) > slack) or (nonnegative and over > slack):
            covering = filter(None, (described(i, side == i) for i in range(len(sides))))
            raise contradiction(f"the network's total ({left:.12g})", " with ".join(covering))
        if implied:
            network[1].values[0] = np.nan
    if len(sides) == 2:
        # The largest total of each part is left to follow, since rounding matters least to it.
        order = np.argsort(-sizes.ravel() - stated.ravel(), kind="stable")
        _, first = np.unique(labels[order], return_index=True)
        for side, row in zip(*np.divmod(order[first][complete.all(axis=0)], width), strict=True):
            sides[side][1].values[row] = np.nan
