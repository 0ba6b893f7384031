"""One pass over a stream: find its faulty and missing cells, and the moments for a transform."""

from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from gnaredge._data.panel import name_cells
from gnaredge._data.transforms import LearntStep, Moments, Transform
from gnaredge._data.values import infinite_error, survey
from gnaredge._model.dask.stream import Stream, Window
from gnaredge._tools.types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class FaultyCells:
    """How many cells have some fault, and the first five as (edge, period)."""

    count: int = 0
    first: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, chosen: Bools | None, stop: int) -> "FaultyCells":
        """Count the cells in a mask of the periods that end at `stop`."""
        if chosen is None or not chosen.any():
            return cls()
        edges, offset = np.flatnonzero(chosen.any(axis=1))[:5], stop - chosen.shape[1]
        cells = [(int(e), offset + int(t)) for e in edges for t in np.flatnonzero(chosen[e])[:5]]
        return cls(int(np.count_nonzero(chosen)), tuple(cells[:5]))

    def __add__(self, other: "FaultyCells") -> "FaultyCells":
        return FaultyCells(self.count + other.count, tuple(sorted(self.first + other.first)[:5]))

    def names(self, stream: Stream) -> str:
        return name_cells(stream.edges, stream.timeline, self.first, self.count)


@dataclass(frozen=True, eq=False)
class BlockSummary:
    """Faulty cells, gaps and moments of a block of periods. Adjacent blocks add up.

    `outside` has the cells outside each step's domain. `gappy` marks the periods with a missing
    value. `seen_until` is the period after each edge's last value, or 0, and has one entry if all
    edges share it.
    """

    infinite: FaultyCells
    missing: FaultyCells
    outside: tuple[FaultyCells, ...]
    gappy: Bools
    seen_until: Ints
    magnitude: float
    moments: Moments | None

    def __add__(self, later: "BlockSummary") -> "BlockSummary":
        return BlockSummary(
            self.infinite + later.infinite,
            self.missing + later.missing,
            tuple(map(add, self.outside, later.outside)),
            np.concatenate([self.gappy, later.gappy]),
            np.maximum(self.seen_until, later.seen_until),
            max(self.magnitude, later.magnitude),
            self.moments and later.moments and self.moments + later.moments,
        )


def scan(stream: Stream, transform: Transform, kind: type[LearntStep] | None) -> BlockSummary:
    """Check the values and each step's input, and take the moments for a next step of `kind`."""
    summarize = partial(_summarize, transform, kind)
    summary: BlockSummary = stream.reduce(summarize, add, stream.windows(transform.lost))
    if summary.infinite.count:
        raise infinite_error(summary.infinite.names(stream))
    transform.check_range(summary.magnitude)
    for step, outside in zip((*transform.steps, kind), summary.outside, strict=False):
        if step and outside.count:
            raise step.domain_error(outside.names(stream))
    return summary


def _summarize(
    transform: Transform, kind: type[LearntStep] | None, window: Window, values: Floats
) -> BlockSummary:
    own, stop = slice(window.start - window.stop, None), window.stop
    infinite = missing = FaultyCells()
    gappy, seen_until = np.zeros(stop - window.start, bool), np.array([stop])
    has_missing, magnitude = survey(values)
    complete = not has_missing and magnitude < np.inf
    if not complete:
        gaps = np.isnan(values[:, own])
        infinite, missing = (
            FaultyCells.of(np.isinf(values[:, own]), stop),
            FaultyCells.of(gaps, stop),
        )
        gappy[:] = gaps.any(axis=0)
        seen_until = np.where(gaps.all(axis=1), 0, stop - gaps[:, ::-1].argmin(axis=1))
    outside, moments = [], None
    for step in transform.steps:
        outside.append(FaultyCells.of(step.outside(values[:, own]), stop))
        values = step.apply(values)
    if kind is not None:
        outside.append(FaultyCells.of(kind.outside(values[:, own]), stop))
        moments = kind.block_moments(values[:, own], not complete)
    return BlockSummary(infinite, missing, tuple(outside), gappy, seen_until, magnitude, moments)
