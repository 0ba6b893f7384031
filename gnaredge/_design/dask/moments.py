"""Check the values of a stream and learn its transform, from summaries of blocks."""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from gnaredge._data.panel import name_cells
from gnaredge._data.transforms import (
    STANDARDIZERS,
    Step,
    Transform,
    check_periods,
    difference_lag,
    domain_error,
    moments,
    outside_domain,
    standardizer,
)
from gnaredge._data.values import infinite_error
from gnaredge._design.dask.stream import Stream, Window
from gnaredge._design.specification import Specification
from gnaredge._estimation.terms import max_lag
from gnaredge._tools.types import Bools, Floats, Ints

Moments: TypeAlias = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Marked:
    """How many cells have some fault, and the first five as (edge, period)."""

    count: int = 0
    first: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, chosen: Bools | None, stop: int) -> "Marked":
        """Sum up a mask of the periods that end at `stop`."""
        if chosen is None or not chosen.any():
            return cls()
        edges, offset = np.flatnonzero(chosen.any(axis=1))[:5], stop - chosen.shape[1]
        cells = [(int(e), offset + int(t)) for e in edges for t in np.flatnonzero(chosen[e])[:5]]
        return cls(int(np.count_nonzero(chosen)), tuple(cells[:5]))

    def __add__(self, other: "Marked") -> "Marked":
        return Marked(self.count + other.count, tuple(sorted(self.first + other.first)[:5]))

    def names(self, stream: Stream) -> str:
        return name_cells(stream.edges, stream.timeline, self.first, self.count)


@dataclass(frozen=True, eq=False)
class Survey:
    """What a run of periods holds.

    `outside` has an entry for each step of the transform. `gappy` marks the periods with a missing
    value. `seen_until` is the period after each edge's last value, or 0, and has one entry if all
    edges share it. `moments` are those of the transformed values, if they were asked for.
    """

    infinite: Marked
    missing: Marked
    outside: tuple[Marked, ...]
    gappy: Bools
    seen_until: Ints
    moments: Moments | None


def learn_in_blocks(stream: Stream, spec: Specification) -> tuple[Transform, Survey]:
    """Return the transform, at the cost of a pass for each standardizer or else of one."""
    period = stream.timeline.season if spec.period is None else spec.period
    lags = [difference_lag(name, period) for name in spec.transform]
    stream.check_room(sum(lags) + max_lag(spec.terms))
    steps, survey = list[Step](), None
    for name, lag in zip(spec.transform, lags, strict=True):
        step, before = Step(name, lag), Transform(tuple(steps))
        check_periods(name, step.lag, len(stream.timeline) - before.lost)
        if name in STANDARDIZERS:
            survey = _checked_survey(stream, before, with_moments=True)
            assert survey.moments is not None
            step = standardizer(name, *survey.moments, before.lost > 0)
        elif outside_domain(name, np.empty((0, 0))) is not None:
            survey = None  # No pass so far has seen the input of this step.
        steps.append(step)
    transform = Transform(tuple(steps))
    return transform, survey or _checked_survey(stream, transform, with_moments=False)


def difference_input_means(stream: Stream, transform: Transform, stop: int) -> list[Floats]:
    """Return each edge's mean before period `stop`, in each array of `Transform.stages`."""
    windows = stream.windows(transform.lost, 0, stop)
    totals = stream.reduce(partial(_stage_totals, transform), _added, windows)
    return [sums / np.maximum(counts, 1) for sums, counts in totals]


def _checked_survey(stream: Stream, transform: Transform, with_moments: bool) -> Survey:
    look = partial(_survey, transform, with_moments)
    survey = stream.reduce(look, _merged, stream.windows(transform.lost))
    if survey.infinite.count:
        raise infinite_error(survey.infinite.names(stream))
    for step, outside in zip(transform.steps, survey.outside, strict=True):
        if outside.count:
            raise domain_error(step.name, outside.names(stream))
    return survey


def _own(values: Floats, window: Window) -> Floats:
    """Drop the periods that the window before answers for."""
    return values[:, max(values.shape[1] - (window.stop - window.start), 0) :]


def _survey(transform: Transform, with_moments: bool, window: Window, values: Floats) -> Survey:
    own, stop = _own(values, window), window.stop
    infinite = missing = Marked()
    gappy, seen_until = np.zeros(own.shape[1], bool), np.array([stop])
    complete = bool(np.isfinite(values).all())
    if not complete:
        gaps = np.isnan(own)
        infinite, missing = Marked.of(np.isinf(own), stop), Marked.of(gaps, stop)
        gappy[:] = gaps.any(axis=0)
        seen_until = np.where(gaps.all(axis=1), 0, stop - gaps[:, ::-1].argmin(axis=1))
    outside = []
    for step in transform.steps:
        outside.append(Marked.of(outside_domain(step.name, _own(values, window)), stop))
        values = step.apply(values)
    found = moments(_own(values, window), not complete) if with_moments else None
    return Survey(infinite, missing, tuple(outside), gappy, seen_until, found)


def _merged(early: Survey, late: Survey) -> Survey:
    return Survey(
        early.infinite + late.infinite,
        early.missing + late.missing,
        tuple(a + b for a, b in zip(early.outside, late.outside, strict=True)),
        np.concatenate([early.gappy, late.gappy]),
        np.maximum(early.seen_until, late.seen_until),
        early.moments and late.moments and _pooled(early.moments, late.moments),
    )


def _pooled(early: Moments, late: Moments) -> Moments:
    """Combine deviations from two means, as Chan, Golub and LeVeque do, so that nothing cancels."""
    count = early[0] + late[0]
    share = late[0] / np.maximum(count, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        shift = late[1] - early[1]
        return count, early[1] + share * shift, early[2] + late[2] + early[0] * share * shift**2


def _stage_totals(transform: Transform, window: Window, values: Floats) -> Floats:
    inputs, last = transform.difference_inputs(values)
    stages = (_own(stage, window) for stage in (*inputs, last))
    return np.array([(np.nansum(x, axis=1), (~np.isnan(x)).sum(axis=1)) for x in stages])


def _added(early: Floats, late: Floats) -> Floats:
    return early + late
