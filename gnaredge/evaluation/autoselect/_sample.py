"""The part of a panel on which candidates are tried. Its size does not grow with the panel's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._data.timeline import Timeline
from gnaredge._data.transforms import Log, Log1p, moments
from gnaredge._graph.edgelist import EdgeList
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.sums import CACHE_CELLS, slices
from gnaredge._tools.types import Bools, Floats, Ints

_MOST_PERIODS = 1_000
_VALIDATED_SHARE = 0.4
_SCORED_CELLS = 80_000
_SUPPORT_CELLS = 1_000_000
_FEWEST_PER_NODE = 16
_MOST_LOG_JUMP = 100.0  # As a ratio between consecutive values.


@dataclass(frozen=True, eq=False)
class Sample:
    """`support` holds the edges at `scored`, and those that give them their neighbours' mean.

    The periods from `first` on are predicted. A transform is tried only if it suits the whole
    panel, of which `log` (the step that it can take, if any) and `has_constant_edge` speak.
    """

    support: Panel
    scored: Ints
    first: int
    log: str | None
    has_constant_edge: bool

    @property
    def n_periods(self) -> int:
        return len(self.support.timeline)

    @cached_property
    def values(self) -> Floats:
        return self.support.values[self.scored]

    @cached_property
    def neighbors(self) -> Neighbors:
        return Neighbors(self.support.edges.network)

    @cached_property
    def scale(self) -> Floats:
        """Each scored edge's standard deviation of differences as a column, inf if none."""
        changes = moments(np.diff(self.values), self.support.has_missing)
        deviation = np.sqrt(changes.squares / np.maximum(changes.count - 1, 1))
        # An edge that moves in equal steps has none, so the size of its steps sets a floor.
        scale: Floats = np.maximum(deviation, 1e-3 * np.abs(changes.mean))[:, None]
        return np.where(scale > 0, scale, np.inf)

    @cached_property
    def cells(self) -> Bools:
        """Which predictions count: those of a value that follows two, the last just before it."""
        seen = ~np.isnan(self.values)
        ready = (seen & (seen.cumsum(axis=1) >= 2))[:, self.first - 1 : -1]
        cells: Bools = seen[:, self.first :] & ready & np.isfinite(self.scale)
        return cells


def draw(panel: Panel, rng: np.random.Generator) -> Sample:
    """Take the last periods, and edges at random among those that vary in them."""
    timeline = Timeline(panel.timeline.index[-_MOST_PERIODS:], panel.timeline.spacing)
    n_periods, values = len(timeline), panel.values[:, -_MOST_PERIODS:]
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    # Draws go to the edges in order of name, so the order of the columns changes nothing.
    order = panel.edges.canonical()[1]
    varying = order[(low < high)[order]]
    scored = rng.permutation(varying)[: _SCORED_CELLS // n_periods]
    luck = np.empty(len(order))
    luck[order] = rng.random(len(order))
    kept = _support(panel.edges.network, scored, luck, _SUPPORT_CELLS // n_periods)
    part = np.ascontiguousarray(values[kept])
    return Sample(
        Panel(part, bool(np.isnan(part).any()), panel.edges.take(kept), timeline),
        np.searchsorted(kept, scored),
        max(n_periods - max(int(_VALIDATED_SHARE * n_periods), 1), 1),
        log=_log_step(panel.values),
        has_constant_edge=len(varying) < len(order),
    )


def _log_step(values: Floats) -> str | None:
    """Return "log" or "log1p", unless a value is negative or an edge jumps by orders of magnitude.

    One fall to near zero would leave that edge with absurd upper bounds, and its totals too.
    """
    lowest = np.fmin.reduce(values, axis=None)
    if lowest < 0:
        return None
    step = Log() if lowest > 0 else Log1p()
    for edges in slices(len(values), max(CACHE_CELLS // values.shape[1], 1)):
        if (np.abs(np.diff(step.apply(values[edges]))) > np.log(_MOST_LOG_JUMP)).any():
            return None
    return step.name


def _support(network: EdgeList, scored: Ints, luck: Floats, budget: int) -> Ints:
    """Return the scored edges and their neighbours, thinned at the busiest nodes if too many."""
    if len(network) <= budget or not len(scored):
        return np.arange(min(len(network), budget))
    ends = np.stack([network.source, network.target])
    touched = np.unique(ends[:, scored])
    degrees = np.bincount(ends.ravel(), minlength=network.n_nodes)
    chance = np.zeros(network.n_nodes)
    chance[touched] = max(budget / len(touched), _FEWEST_PER_NODE) / degrees[touched]
    kept = luck < chance[ends].max(axis=0)
    kept[scored] = True
    return np.flatnonzero(kept)
