"""Transforms of each edge's series: learnt from a sample, applied, and undone in forecasts.

A new step is a subclass of `Step`, or of `LearntStep` if it has parameters, listed in `STEPS`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._data.values import check_range
from gnaredge._operators.sums import Summand
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import ALL, CACHE_CELLS, slices
from gnaredge._tools.checks import integer, one_of
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataError, InputTypeError, SpecificationError

_CONSTANT_BELOW = 1e-12  # A standard deviation this small, relative to the mean, is rounding.
_FEW_VALUES = 12
# Scaled, an edge is out of proportion if its mean square is this many times the median edge's.
# Levels differ more than changes do. Such edges matter once they hold this share of the squares.
_CHANGES_RATIO, _LEVELS_RATIO, _HARMLESS_SHARE = 8.0, 100.0, 0.05


@dataclass(frozen=True, eq=False)
class Moments:
    """Count, mean and sum of squared deviations of each edge over a block of periods."""

    count: Floats
    mean: Floats
    squares: Floats

    def __add__(self, other: "Moments") -> "Moments":
        """Pool two blocks as Chan, Golub and LeVeque do, so that nothing cancels."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            shift = other.mean - self.mean
            squares = self.squares + other.squares + self.count * share * shift**2
            return Moments(count, self.mean + share * shift, squares)


def moments(values: Floats, has_missing: bool) -> Moments:
    """Return the moments of each edge's observed values."""
    count, mean, squares = np.full((3, len(values)), float(values.shape[1]))
    for edges in slices(len(values), 2 * CACHE_CELLS // max(values.shape[1], 1)):
        block = Summand(values[edges], fill=has_missing)[ALL]
        if has_missing:
            observed = Summand(values[edges], count=True)[ALL]
            count[edges] = np.einsum("et->e", observed)
        mean[edges] = block.sum(axis=1) / np.maximum(count[edges], 1)
        deviations = block - mean[edges, None]
        if has_missing:
            deviations *= observed
        squares[edges] = np.einsum("et,et->e", deviations, deviations)
    return Moments(count, mean, squares)


class Domain(NamedTuple):
    """The values above `bound`, with the words for the others and the cure."""

    bound: float
    outside: str
    cure: str


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """An increasing map of (edges, periods) values, or else a `Difference`."""

    name: ClassVar[str]
    domain: ClassVar[Domain | None] = None
    removes_mean: ClassVar[bool] = False

    @abstractmethod
    def apply(self, values: Floats) -> Floats: ...

    @abstractmethod
    def undo(self, values: Floats) -> Floats: ...

    @abstractmethod
    def log_slope(self, values: Floats) -> Floats:
        """Return the log of each output's derivative in its own period's input, unexpanded."""

    @classmethod
    def create(cls, period: int | None) -> Self:
        """Return a step that learns nothing, for seasons of `period` periods."""
        return cls()

    @classmethod
    def outside(cls, values: Floats) -> Bools | None:
        """Mark the values outside the domain, or return None if the step takes any."""
        return None if cls.domain is None else values <= cls.domain.bound

    @classmethod
    def domain_error(cls, cells: str) -> DataError:
        assert cls.domain is not None
        _, outside, cure = cls.domain
        return DataError(f"{cls.name!r} cannot take values of {outside}: {cells}. " + cure)

    def record(self, store: Callable[[Floats], int]) -> dict[str, Any]:
        """Return the step's entry in a saved fit. `store` gives the number of an array."""
        return {"name": self.name, "lag": 0} | {k: store(v) for k, v in vars(self).items()}

    @classmethod
    def from_record(cls, lag: int, read: Callable[[str], Floats]) -> Self:
        """Invert `record`. `read` gives a parameter by name."""
        if lag:
            raise ValueError("a step of the transform has the wrong lag")
        return cls(*(read(field.name) for field in fields(cls)))

    def take(self, edges: Ints) -> Self:
        """Return the step for some of the edges."""
        return self


class LearntStep(Step):
    """A step whose fields are parameters (edges × 1), estimated from moments of its input."""

    @classmethod
    def block_moments(cls, values: Floats, has_missing: bool) -> Moments:
        """Return the moments that `learn` needs, over one block of periods."""
        return moments(values, has_missing)

    @classmethod
    @abstractmethod
    def learn(cls, sample: Moments, before: "Transform") -> Self:
        """Estimate the parameters from the moments of all blocks, after the steps `before`."""

    def take(self, edges: Ints) -> Self:
        return replace(self, **{name: value[edges] for name, value in vars(self).items()})

    def where(self, chosen: Bools, other: Self) -> Self:
        """Return the step with the parameters of `other` for the chosen edges."""
        pairs = ((name, getattr(other, name), own) for name, own in vars(self).items())
        return replace(self, **{n: np.where(chosen[:, None], new, own) for n, new, own in pairs})


class _Pointwise(Step):
    function: ClassVar[np.ufunc]
    inverse: ClassVar[np.ufunc]

    def apply(self, values: Floats) -> Floats:
        return np.asarray(self.function(values))

    def undo(self, values: Floats) -> Floats:
        return np.asarray(self.inverse(values))


class Log(_Pointwise):
    name, function, inverse = "log", np.log, np.exp
    domain = Domain(
        0.0,
        "zero or less",
        "If zeros are usual, fit "
        + python("GNAREdge ")
        + advise("with {family} and no transform. ", family="poisson")
        + "For any sign, use 'asinh', before any difference. "
        "A rare zero among large values would be a huge outlier, so make it missing with "
        + advise("{na_values}", na_values=0)
        + python(" when reading, or df.mask(df == 0)")
        + ".",
    )

    def log_slope(self, values: Floats) -> Floats:
        return -np.log(values)


class Log1p(_Pointwise):
    name, function, inverse = "log1p", np.log1p, np.expm1
    domain = Domain(-1.0, "-1 or less", "Use 'asinh', which takes any sign.")

    def log_slope(self, values: Floats) -> Floats:
        return -np.log1p(values)


class Asinh(_Pointwise):
    name, function, inverse = "asinh", np.arcsinh, np.sinh

    def log_slope(self, values: Floats) -> Floats:
        return np.asarray(-np.log(np.hypot(1.0, values)))


@dataclass(frozen=True, eq=False)
class Difference(Step):
    """x[t] − x[t − lag], which is shorter by `lag` periods."""

    name = "diff"
    lag: int = 1

    def apply(self, values: Floats) -> Floats:
        return values[:, self.lag :] - values[:, : -self.lag]

    def undo(self, values: Floats, past: Floats | float = 0.0) -> Floats:
        """Add x[t − lag], given as `past`."""
        return values + past

    def log_slope(self, values: Floats) -> Floats:
        return np.zeros((1, 1))

    def record(self, store: Callable[[Floats], int]) -> dict[str, Any]:
        return {"name": self.name, "lag": self.lag}

    @classmethod
    def from_record(cls, lag: int, read: Callable[[str], Floats]) -> Self:
        if not lag:
            raise ValueError("a step of the transform has the wrong lag")
        return cls(lag)


class SeasonalDifference(Difference):
    name = "seasonal_diff"

    @classmethod
    def create(cls, period: int | None) -> Self:
        if period is None:
            raise SpecificationError(
                "'seasonal_diff' needs the length of the season, and the index does not imply one. "
                + advise("Pass it, as in {period}.", period=12)
            )
        return cls(integer("period", period, 2))


@dataclass(frozen=True, eq=False)
class Standardization(LearntStep):
    """(x − shift) / scale. A constant edge has scale 0: it maps to 0, and back to its shift."""

    shift: Floats
    scale: Floats

    def apply(self, values: Floats) -> Floats:
        result = values - self.shift
        result /= np.where(self.scale > 0, self.scale, np.inf)
        return result

    def undo(self, values: Floats) -> Floats:
        return values * self.scale + self.shift

    def log_slope(self, values: Floats) -> Floats:
        return -np.log(np.where(self.scale > 0, self.scale, 1.0))


class Center(Standardization):
    name, removes_mean = "center", True

    @classmethod
    def learn(cls, sample: Moments, before: "Transform") -> Self:
        shift, count = sample.mean, sample.count
        if before.lost:  # The mean is carried forward as a trend, which a few changes do not show.
            shift = np.where(_few(count), 0.0, shift)
            if not before.is_linear:  # It compounds, and a short life is mostly its opening burst.
                shift = shift * np.minimum(2 * count / max(count.max(), 1), 1)
        return cls(shift[:, None], np.ones((len(shift), 1)))


class Scale(Standardization):
    name = "scale"

    @classmethod
    def learn(cls, sample: Moments, before: "Transform") -> Self:
        scale = np.sqrt(sample.squares / np.maximum(sample.count - 1, 1))
        constant = scale <= _CONSTANT_BELOW * np.abs(sample.mean)
        scale[constant] = 0.0
        # Divided by a tiny deviation, the mean of a smooth edge would outweigh all other edges.
        smooth = _out_of_proportion(sample, scale, bool(before.lost))
        # A few changes are no evidence of a trend, so their mean is not carried forward.
        trusted = ~_few(sample.count) & (sample.count > 1) | (not before.lost)
        shift = np.where((constant | smooth) & trusted, sample.mean, 0.0)
        scale = np.where(smooth & ~trusted, np.hypot(scale, sample.mean), scale)
        return cls(shift[:, None], scale[:, None])


def _few(count: Floats) -> Bools:
    """Mark the edges with few values, both as such and beside the fullest edge."""
    return np.asarray(count < min(_FEW_VALUES, count.max() / 2))


def _out_of_proportion(sample: Moments, scale: Floats, differenced: bool) -> Bools:
    """Mark the edges that, divided by `scale`, would take over a least-squares fit."""
    varying = scale > 0
    if not varying.any():
        return varying
    mean_squares = varying + (sample.mean / np.where(varying, scale, np.inf)) ** 2
    ratio = _CHANGES_RATIO if differenced else max(_LEVELS_RATIO, len(scale) / 2)
    large: Bools = mean_squares > ratio * np.median(mean_squares[varying])
    squares = mean_squares * sample.count
    return large & bool(squares[large].sum() > _HARMLESS_SHARE * squares.sum())


_STEPS: list[type[Step]] = [Log, Log1p, Asinh, Difference, SeasonalDifference, Center, Scale]
STEPS = {kind.name: kind for kind in _STEPS}


@dataclass(frozen=True, eq=False)
class Transform:
    """Steps applied in order."""

    steps: tuple[Step, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(step.name for step in self.steps)

    @property
    def lags(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return tuple(step.lag for step in self.steps if isinstance(step, Difference))

    @property
    def lost(self) -> int:
        """The number of first periods that differencing uses up."""
        return sum(self.lags)

    @property
    def is_linear(self) -> bool:
        """Whether undoing it turns a mean into a mean, as it does without a log or asinh."""
        return not any(isinstance(step, _Pointwise) for step in self.steps)

    @property
    def constant_edges(self) -> Bools:
        """Mark the edges that were given no scale. One entry may stand for all."""
        scales = [step.scale[:, 0] == 0 for step in self.steps if isinstance(step, Scale)]
        return np.asarray(np.any(scales, axis=0) if scales else [False])

    @property
    def up_to_log(self) -> "Transform":
        """The steps up to the last log or asinh that comes before any difference."""
        steps = self.split()[0].steps
        ends = [end for end, step in enumerate(steps, 1) if isinstance(step, _Pointwise)]
        return Transform(steps[: max(ends, default=0)])

    def take(self, edges: Ints) -> "Transform":
        """Return the transform for some of the edges."""
        return Transform(tuple(step.take(edges) for step in self.steps))

    def split(self) -> tuple["Transform", "Transform"]:
        """Return the steps before the first difference, and the rest."""
        first = tuple(takewhile(lambda step: not isinstance(step, Difference), self.steps))
        return Transform(first), Transform(self.steps[len(first) :])

    def check_range(self, magnitude: float) -> None:
        """Refuse values too large or too small to square, unless a log comes first."""
        if magnitude and self.steps and isinstance(self.steps[0], _Pointwise):
            magnitude = abs(self.steps[0].function(magnitude))
        check_range(magnitude)

    def apply(self, panel: Panel) -> Floats:
        """Transform a panel with what was learnt before, checking each step's input."""
        return PanelSource(panel).check(self)

    def forward(self, values: Floats) -> Floats:
        """Transform values without checking them."""
        for step in self.steps:
            values = step.apply(values)
        return values

    def log_jacobian(self, values: Floats, used: Bools) -> float:
        """Sum the log slope of the transform over the cells of the last periods that are `used`."""
        total = 0.0
        for step in self.steps:
            slopes = np.broadcast_to(step.log_slope(values)[:, -used.shape[1] :], used.shape)
            total += float(slopes.sum(where=used))
            values = step.apply(values)
        return total

    def undo(self, values: Floats) -> Floats:
        """Invert a transform that has no difference."""
        return InverseTransform(self, ()).step(values)

    def difference_inputs(self, values: Floats) -> tuple[list[Floats], Floats]:
        """Return the input of each difference, and the transformed values."""
        inputs = []
        for step in self.steps:
            if isinstance(step, Difference):
                inputs.append(values)
            values = step.apply(values)
        return inputs, values

    def undo_one_step(self, predictions: Floats, actual: Floats) -> Floats:
        """Undo one-step predictions of the last periods of `actual`, using its true past."""
        inputs, _ = self.difference_inputs(actual)
        for step in reversed(self.steps):
            if isinstance(step, Difference):
                past = inputs.pop()[:, : -step.lag]
                first = past.shape[1] - predictions.shape[1]
                predictions = step.undo(predictions, past[:, first:])
            else:
                predictions = step.undo(predictions)
        return predictions


class InverseTransform:
    """Undoes a transform one period at a time. Each period is an (edges, paths) array.

    `anchors` holds, for each differencing step, its last inputs as (edges, lag).
    """

    def __init__(self, transform: Transform, anchors: Sequence[Floats]) -> None:
        self._steps = transform.steps
        self._pasts = [deque(a.T[:, :, None], maxlen=a.shape[1]) for a in anchors]

    def step(self, values: Floats, known: Sequence[Floats] | None = None) -> Floats:
        """Return the next period in the input's units.

        `known` gives the true input of each differencing step, which is used where not NaN.
        """
        position = len(self._pasts)
        for step in reversed(self._steps):
            if not isinstance(step, Difference):
                values = step.undo(values)
                continue
            position -= 1
            values = step.undo(values, self._pasts[position][0])
            if known is not None:
                values = np.where(np.isnan(known[position]), values, known[position])
            self._pasts[position].append(values)
        return values

    def anchors(self) -> list[Floats]:
        """Return the anchors from which a single path would go on."""
        return [np.hstack(past) for past in self._pasts]


def step_names(transform: object) -> tuple[str, ...]:
    """Check the `transform` argument, and return its steps."""
    if transform is None:
        return ()
    if isinstance(transform, str):
        if "," in transform:
            steps = tuple(step.strip() for step in transform.split(","))
            raise SpecificationError(f"transform takes several steps as a tuple: {steps}.")
        transform = (transform,)
    if not isinstance(transform, Iterable) or isinstance(transform, set | frozenset | dict):
        raise InputTypeError(
            f"transform must be a step or a list of steps in order, such as ('diff', 'scale'); "
            f"got {transform!r}."
        )
    return tuple(one_of("Each step of transform", name, tuple(STEPS)) for name in transform)


def is_a(name: str, kind: type) -> bool:
    """Tell whether the named step is of a kind, such as `Difference` or `LearntStep`."""
    return issubclass(STEPS[name], kind)


def difference_lag(name: str, period: int | None) -> int:
    """Return the lag at which a step differences, or 0 if it does not."""
    kind = STEPS[name]
    return kind.create(period).lag if issubclass(kind, Difference) else 0


class Source(Protocol):
    """Values to learn a transform from, in memory or in blocks. `panel` has their labels."""

    panel: Panel

    def moments(self, before: Transform, kind: type[LearntStep]) -> Moments:
        """Check the input of the steps `before` and of the next, and return the next's moments."""

    def check(self, transform: Transform) -> object:
        """Check the input of the steps that `moments` has not seen."""


class PanelSource:
    """A `Source` in memory. `values` holds the result of the steps seen so far."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.values, self._seen = panel, panel.values, 0

    def moments(self, before: Transform, kind: type[LearntStep]) -> Moments:
        self.check(before)
        self._check_domain(kind)
        return kind.block_moments(self.values, self.panel.has_missing)

    def check(self, transform: Transform) -> Floats:
        transform.check_range(self.panel.magnitude)
        for step in transform.steps[self._seen :]:
            _check_periods(step, self.values.shape[1])
            self._check_domain(type(step))
            self.values, self._seen = step.apply(self.values), self._seen + 1
        return self.values

    def _check_domain(self, kind: type[Step]) -> None:
        outside = kind.outside(self.values)
        if outside is not None and outside.any():
            lost = len(self.panel.timeline) - self.values.shape[1]
            raise kind.domain_error(self.panel.cells(outside, lost))


def learn_from(source: Source, transform: object, period: int | None) -> Transform:
    """Learn each step in turn from the result of those before it."""
    timeline, learnt = source.panel.timeline, Transform()
    for name in step_names(transform):
        kind = STEPS[name]
        step: Step
        if issubclass(kind, LearntStep):
            step = kind.learn(source.moments(learnt, kind), learnt)
        else:
            step = kind.create(timeline.season if period is None else period)
        _check_periods(step, len(timeline) - learnt.lost)
        learnt = Transform((*learnt.steps, step))
    source.check(learnt)
    return learnt


def learn(panel: Panel, transform: object, period: int | None = None) -> tuple[Transform, Floats]:
    """Learn a transform from a panel, and return it with the transformed values."""
    source = PanelSource(panel)
    return learn_from(source, transform, period), source.values


def barely_seen(values: Floats) -> Bools:
    """Mark the edges with too few values, since they first moved, to learn a transform from."""
    count = (_moved(values) & ~np.isnan(values)).sum(axis=1) + 1.0
    return np.asarray(_few(count) | (count <= 2))


def relearn(transform: Transform, panel: Panel, chosen: Bools) -> Transform:
    """Learn the parameters of the chosen edges again, and keep those of the others.

    An edge that woke from zero is centred on its values since then.
    """
    source, learnt = PanelSource(panel), Transform()
    asleep = ~np.logical_or.accumulate(np.abs(panel.values) > 0, axis=1)
    asleep[asleep[:, -1] | (asleep.sum(axis=1) < 3)] = False
    for step in transform.steps:
        if isinstance(step, LearntStep):
            sample = source.moments(learnt, type(step))
            if step.removes_mean:
                # Aligned at the start, so that a difference from a sleeping value goes too.
                awake = np.where(asleep[:, : source.values.shape[1]], np.nan, source.values)
                sample = step.block_moments(awake, True)
            step = step.where(chosen, step.learn(sample, learnt))
        learnt = Transform((*learnt.steps, step))
    return learnt


def _moved(values: Floats) -> Bools:
    """Mark each edge's periods from the first that differs from those before it."""
    return np.asarray(np.fmax.accumulate(values, axis=1) > np.fmin.accumulate(values, axis=1))


def _check_periods(step: Step, n_periods: int) -> None:
    if isinstance(step, Difference) and n_periods <= step.lag:
        raise DataError(
            f"{step.name!r} needs more than {step.lag} periods, and {n_periods} are left. "
            "Use more periods, or drop that step."
        )
