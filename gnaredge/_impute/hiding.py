"""Known cells to hide, in the shapes of the real holes."""

from collections.abc import Iterator

import numpy as np

from gnaredge._impute.series import distances
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.arrays import scatter_add
from gnaredge._tools.types import Bools, Floats, Ints, Sparse

_SHARE, _ENOUGH_CELLS, _ENOUGH_GAPS, _MOST_ROUNDS = 0.1, 2_000, 20, 5
_SILENT, _LEAST_EDGES = 0.95, 3


def hidden_cells(values: Floats, holes: Bools, network: EdgeList) -> Bools:
    """Mark a tenth of the known cells, as (rounds, edges, periods). Few gaps get more rounds.

    A real gap belongs to the whole network, to a node's outflows or inflows, or to one edge. Gaps
    of the same kinds and lengths are laid at random. Edges draw their lots in the order of their
    values, so neither the order of columns, nor names, nor the unit matters.
    """
    known, n_periods = ~np.isnan(values), values.shape[1]
    alive, left, rng = known | holes, holes, np.random.default_rng(0)
    ranks, shapes = _ranks(values), []
    for members in _reporters(ranks, network):
        silent = members @ holes >= _SILENT * (members @ alive).clip(_LEAST_EDGES)
        theirs = left & (members.T @ silent > 0)
        left = left & ~theirs
        shapes.append((members, theirs))
    shapes.append((scatter_add([ranks], ranks.max() + 1), left))
    plans, luck = [], 0.0
    for members, gaps in shapes:
        if share := gaps.sum() / holes.sum():
            lengths = np.sort(distances(~gaps)[1][np.diff(gaps, prepend=False) & gaps])
            lengths = lengths.clip(max=max(n_periods // 4, 1))
            count = _SHARE * share * members.shape[0] * n_periods / lengths.mean()
            plans.append((members, count, lengths))
            luck += share**2 / count  # 1 over the effective number of gaps in a round.
    needed = max(_ENOUGH_CELLS / (_SHARE * known.sum()), _ENOUGH_GAPS * luck)
    hidden = np.zeros((min(int(np.ceil(needed)), _MOST_ROUNDS), *values.shape), dtype=bool)
    for mask in hidden:
        for members, count, lengths in plans:
            drawn = rng.choice(lengths, int(count + rng.random()))
            mask |= members.T @ _gaps(members.shape[0], n_periods, drawn, rng) > 0
    # An edge keeps its first and last values, so that it keeps its life.
    inner = known & (known.cumsum(1) > 1) & (known[:, ::-1].cumsum(1)[:, ::-1] > 1)
    hidden &= inner
    return np.asarray(hidden[hidden.any(axis=(1, 2))])


def _ranks(values: Floats) -> Ints:
    """Number the series in the order of their values. Equal series get the same number."""
    keys = np.nan_to_num(values, nan=np.inf)
    order = np.lexsort(keys.T)
    ranks = np.empty(len(keys), np.intp)
    ranks[order] = np.append(0, (keys[order[1:]] != keys[order[:-1]]).any(1).cumsum())
    return ranks


def _reporters(ranks: Ints, network: EdgeList) -> Iterator[Sparse]:
    """Yield groups × edges for the whole network, then for nodes, in the order of `ranks`."""
    yield scatter_add([np.zeros_like(ranks)], 1)
    source, target = network.source, network.target
    for ends in [[source], [target]] if network.directed else [[source, target]]:
        first = np.full(network.n_nodes, len(ranks))
        np.minimum.at(first, np.concatenate(ends), np.tile(ranks, len(ends)))
        used = np.unique(first[np.concatenate(ends)])
        yield scatter_add([np.searchsorted(used, first[end]) for end in ends], len(used))


def _gaps(n_rows: int, n_periods: int, lengths: Ints, rng: np.random.Generator) -> Bools:
    """Lay gaps of these `lengths` at random in (rows, periods)."""
    rows, starts = rng.integers(n_rows, size=len(lengths)), rng.integers(1, n_periods - lengths)
    steps = np.zeros((n_rows, n_periods), np.intp)
    np.add.at(steps, (rows, starts), 1)
    np.add.at(steps, (rows, starts + lengths), -1)
    return np.asarray(steps.cumsum(1) > 0)
