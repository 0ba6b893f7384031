"""What the direct model reads of a panel: its last periods, calendar and sums at nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnaredge._data.lives import trailing_gaps
from gnaredge._data.panel import Panel
from gnaredge._data.seasons import season_positions, working_days
from gnaredge._data.values import check_range
from gnaredge._tools.arrays import scatter_add, slices
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.direct._effects import Adjustment, Effects
from gnaredge.direct._features import Features, Origins, carried_forward
from gnaredge.direct._holidays import Calendar
from gnaredge.errors import DataError

MAX_HORIZON = 400

_FEWEST_PERIODS, _MOST_PERIODS, _MOST_ORIGINS = 400, 4_000, 600
_BLOCK_CELLS = 100_000
_MOST_CELLS, _MOST_WORK = 200_000, 1_200_000  # In one regression, and in those of all horizons.
_SEASONS, _SHORTEST = 1.5, 8  # The weights halve in this many seasons, of at least this length.
_SPIKE = 5.0  # Times the range of an edge's other values.


@dataclass(frozen=True, eq=False)
class DirectData:
    """A panel and the model's options. Periods are counted from the first that is read.

    `holidays` shorten the `workdays` of months and quarters. In other data they have `effects`.
    """

    panel: Panel
    horizon: int
    seasons: tuple[int, ...]
    workdays: bool
    neighbors: bool
    holidays: tuple[str, ...] = ()
    effects: Effects | None = None

    def __str__(self) -> str:
        n_edges, n_periods = len(self.panel.edges), len(self.panel.timeline)
        return f"{n_edges:,} edges, {n_periods:,} periods, horizon {self.horizon}"

    @property
    def n_read(self) -> int:
        """How many of the last periods the model reads."""
        count = min(max(12 * max(self.seasons, default=0), _FEWEST_PERIODS), _MOST_PERIODS)
        return min(count, len(self.panel.timeline))

    def trailing_gaps(self) -> Ints:
        return trailing_gaps(self.panel.values)

    def varying(self) -> Bools:
        """Mark the edges that change over the origins."""
        recent = self.values[:, -self.n_origins :]
        return np.asarray(np.fmin.reduce(recent, axis=1) < np.fmax.reduce(recent, axis=1))

    @cached_property
    def values(self) -> Floats:
        """The last periods, as (edges, periods), without `effects`. A lone wild one is missing."""
        values = self.panel.values[:, -self.n_read :]
        values = values if self._adjustment is None else self._adjustment.removed()
        spikes = [(part, _spikes(values[part])) for part in self._parts(values.shape[1])]
        if any(len(edges) for _, (edges, _) in spikes):
            values = values.copy()
            for part, cells in spikes:
                values[part][cells] = np.nan
        return values

    def restored(self, forecasts: Floats, start: int) -> tuple[Floats, Floats | float]:
        """Put the `effects` into forecasts of `values`, as `Adjustment.restored` does."""
        if self._adjustment is None:
            return forecasts, 0.0
        return self._adjustment.restored(forecasts, start)

    def with_effects_learnt(self) -> "DirectData":
        if self._adjustment is None:
            return self
        season = max((s for s in self.seasons if 2 * s < self.n_read), default=1)
        places = season_positions(self.panel.timeline, season)[-self.n_read :] % season
        edges = replace(self, effects=None).sample
        return replace(self, effects=self._adjustment.learnt(edges, places))

    @cached_property
    def _adjustment(self) -> Adjustment | None:
        if self.effects is None:
            return None
        first = len(self.panel.timeline) - self.n_read
        return Adjustment(self.effects, self.panel, first, self.holidays, self.nonnegative)

    @cached_property
    def nonnegative(self) -> bool:
        return not np.fmin.reduce(self.panel.values, axis=None) < 0

    def floored(self, values: Floats) -> Floats:
        return np.maximum(values, 0.0) if self.nonnegative else values

    @cached_property
    def half_life(self) -> float:
        """The age at which a period's weight has halved. Few edges need more periods."""
        return max(_SEASONS * max((_SHORTEST, *self.seasons)), 1_000 / len(self.panel.edges))

    @property
    def n_origins(self) -> int:
        """How many of the last periods the regressions start from."""
        return min(self.n_read, int(7 * self.half_life) + self.horizon, _MOST_ORIGINS)

    @property
    def n_recent(self) -> int:
        """How many of the last origins have their errors measured."""
        return min(self.n_origins, int(1.5 * self.half_life) + self.horizon)

    @cached_property
    def sample(self) -> Ints:
        """The edges that estimate the coefficients: all that vary, or enough of them at random."""
        varying, order = self.varying(), self.panel.edges.canonical()[1]
        # Draws go to the edges in order of name, so the order of the columns changes nothing.
        drawn = np.random.default_rng(0).permutation(order[varying[order] | ~varying.any()])
        return drawn[: max(min(_MOST_CELLS, _MOST_WORK // self.horizon) // self.n_origins, 20)]

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self.features(self.origins(1), self.sample[:1]).named(1)]

    def origins(self, count: int, ahead: int = 0) -> Origins:
        """Return the last `count` periods as origins, after `ahead` more than the panel has."""
        timeline, steps = self.panel.timeline, ahead + self.horizon
        n_periods, first = self.n_read + ahead, len(timeline) - self.n_read
        places = {s: season_positions(timeline, s, steps)[first:] for s in self.seasons}
        days = holidays = None
        if self.workdays:
            days = working_days(timeline, steps, self.holidays)[first:].clip(1)
        if self.effects and self.effects.holidays:
            holidays = Calendar.of(timeline, first, steps, self.holidays).holiday
        at = np.arange(n_periods - count, n_periods)
        return Origins(at, at - ahead, n_periods, timeline, places, days, holidays)

    def features(self, origins: Origins, edges: Ints) -> Features:
        return self._features(self.values, self._sums, origins, edges)

    def blocks(
        self, origins: Origins, values: Floats | None = None
    ) -> Iterator[tuple[slice, Features]]:
        """Yield the terms of every edge, for the sample or for `values` that continue it."""
        sums = self._sums if values is None else self._node_sums(values)
        for part in self._parts(origins.n_periods):
            yield (
                part,
                self._features(self.values if values is None else values, sums, origins, part),
            )

    def _parts(self, n_periods: int) -> Iterator[slice]:
        return slices(len(self.panel.edges), _BLOCK_CELLS // n_periods)

    @cached_property
    def _sums(self) -> list[tuple[Floats, Floats]]:
        return self._node_sums(self.values)

    def _node_sums(self, values: Floats) -> list[tuple[Floats, Floats]]:
        """Return each node's outflow and inflow, of the values and of any absolute values."""
        if not self.neighbors:
            return []
        if np.isnan(values).any():
            parts = self._parts(values.shape[1])
            values = np.concatenate([_flows(values[part].T).T for part in parts])
        network = self.panel.edges.network
        out, into = (
            scatter_add([end], network.n_nodes) for end in (network.source, network.target)
        )
        kinds = [values] if self.nonnegative else [values, np.abs(values)]
        return [(out @ kind, into @ kind) for kind in kinds]

    def _features(
        self,
        values: Floats,
        sums: list[tuple[Floats, Floats]],
        origins: Origins,
        edges: Ints | slice,
    ) -> Features:
        series, network = np.ascontiguousarray(values[edges].T), self.panel.edges.network
        source, target = network.source[edges], network.target[edges]
        own, kinds = _flows(series), []
        for (out, into), mine in zip(sums, (own, np.abs(own)), strict=False):
            roles = {"out_source": out[source].T - mine, "in_target": into[target].T - mine}
            if not network.directed:
                crossing = (into[source] + out[target]).T - 2 * mine * (source == target)
                roles = {"nbr": sum(roles.values(), crossing)}
            kinds.append({role: np.ascontiguousarray(total) for role, total in roles.items()})
        neighbors = {role: (kinds[0][role], kinds[-1][role]) for kind in kinds[:1] for role in kind}
        return Features(series, origins, neighbors)


def check_panel(panel: Panel) -> None:
    """Refuse a panel in memory from which the model can learn nothing."""
    check_range(panel.magnitude)
    values = panel.values
    adjacent = not (panel.has_missing and np.isnan(np.diff(values)).all())
    check_values(np.fmin.reduce(values, None), np.fmax.reduce(values, None), adjacent)


def check_values(least: float, most: float, adjacent: bool) -> None:
    """Refuse a panel by its range, or if it has no two `adjacent` values."""
    if not (most > 0 or least < 0):
        raise DataError("Every value is zero or missing, so there is nothing to learn from.")
    if not adjacent:
        raise DataError("No value directly follows another. Fill some gaps, or use longer periods.")


def _flows(series: Floats) -> Floats:
    """Fill gaps for the sums at nodes: with 0 before a series begins, then its last value."""
    seen = ~np.isnan(series)
    if seen.all():
        return series
    return np.asarray(carried_forward(series, seen) * np.logical_or.accumulate(seen, axis=0))


def _spikes(values: Floats) -> tuple[Ints, Ints]:
    """Locate values far outside the range of the earlier ones and the next, or of the first eight.

    Later values have no say, so a forecast from an earlier origin sees what it would have seen.
    """
    # The range only widens, so the first eight values clear most edges quickly.
    first = np.sort(values[:, :8], axis=1)
    margin = _SPIKE * (first[:, -2:-1] - first[:, 1:2])
    clear = (values <= first[:, -2:-1] + margin) & (values >= first[:, 1:2] - margin)
    suspects = np.flatnonzero(~clear.all(axis=1))
    values = values[suspects]
    counts = (~np.isnan(values)).cumsum(axis=1)
    judged = ~np.isnan(values) & (counts >= 8)
    bounds = []
    for side in values, -values:
        second = np.minimum(side[:, 1:], np.fmax.accumulate(side, axis=1)[:, :-1])
        second = np.where(judged[:, 1:], np.fmax.accumulate(second, axis=1), np.nan)
        # It only rises, so its least later value is that of the next period that judges.
        bounds.append(np.fmin.accumulate(second[:, ::-1], axis=1)[:, ::-1])
    high, low = bounds[0], -bounds[1]
    outside = np.maximum(values[:, :-1] - high, low - values[:, :-1])
    # A few values can lie close together by chance, so under 16 of them the limit is wider.
    limit = _SPIKE * (16 / counts[:, 1:].clip(8, 16)) ** 4
    edges, periods = np.nonzero((high > low) & (outside > limit * (high - low)))
    return suspects[edges], periods
