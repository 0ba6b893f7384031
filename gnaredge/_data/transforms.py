"""Transforms learnt from a sample, and undone in forecasts."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._tools.checks import integer, one_of
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, InputTypeError, SpecificationError

NAMES = ("log", "log1p", "asinh", "diff", "seasonal_diff", "center", "scale")
STANDARDIZERS = ("center", "scale")

_Map = Callable[[Floats], Floats]
_POINTWISE: dict[str, tuple[_Map, _Map]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "asinh": (np.arcsinh, np.sinh),
}
_DOMAINS = {
    "log": (
        0.0,
        "zero or less",
        "Use 'log1p' if zeros are usual, or 'asinh' for any sign; put it before any difference. "
        "A rare zero among large values would be a huge outlier, so make it missing with "
        "na_values=0 when reading, or df.mask(df == 0).",
    ),
    "log1p": (-1.0, "-1 or less", "Use 'asinh', which takes any sign."),
}
_CONSTANT_BELOW = 1e-12  # A standard deviation this small, relative to the mean, is rounding.


@dataclass(frozen=True, eq=False)
class Step:
    """A pointwise map, a difference at `lag`, or (x − shift) / scale with a column per edge.

    An edge with scale 0 is constant: it maps to 0, and anything maps back to its shift.
    """

    name: str
    lag: int = 0
    shift: Floats | None = None
    scale: Floats | None = None

    def apply(self, values: Floats) -> Floats:
        if self.lag:
            return values[:, self.lag :] - values[:, : -self.lag]
        if self.shift is None or self.scale is None:
            return _POINTWISE[self.name][0](values)
        result = values - self.shift
        result /= np.where(self.scale > 0, self.scale, np.inf)
        return result

    def undo(self, values: Floats) -> Floats:
        """Invert a step that is not a difference."""
        if self.shift is None or self.scale is None:
            return _POINTWISE[self.name][1](values)
        return values * self.scale + self.shift


@dataclass(frozen=True, eq=False)
class Transform:
    """Steps applied in order."""

    steps: tuple[Step, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(step.name for step in self.steps)

    @property
    def lost(self) -> int:
        """The number of first periods that differencing uses up."""
        return sum(step.lag for step in self.steps)

    def apply(self, panel: Panel) -> Floats:
        """Transform a panel with what was learnt before."""
        values = panel.values
        for step in self.steps:
            _check(step.name, step.lag, values, panel)
            values = step.apply(values)
        return values

    def difference_inputs(self, values: Floats) -> tuple[list[Floats], Floats]:
        """Return the input of each differencing step, and the final result."""
        inputs = []
        for step in self.steps:
            if step.lag:
                inputs.append(values)
            values = step.apply(values)
        return inputs, values

    def undo_one_step(self, predictions: Floats, actual: Floats) -> Floats:
        """Undo one-step predictions of the last periods of `actual`, using its true past."""
        inputs, _ = self.difference_inputs(actual)
        for step in reversed(self.steps):
            if step.lag:
                past = inputs.pop()[:, : -step.lag]
                predictions = predictions + past[:, past.shape[1] - predictions.shape[1] :]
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
            if not step.lag:
                values = step.undo(values)
                continue
            position -= 1
            values = values + self._pasts[position][0]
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
    return tuple(one_of("Each step of transform", name, NAMES) for name in transform)


def difference_lag(name: str, period: int | None) -> int:
    """Return the lag at which a step differences, or 0 if it does not."""
    if name != "seasonal_diff":
        return int(name == "diff")
    if period is None:
        raise SpecificationError(
            "'seasonal_diff' needs the length of the season, and the index does not imply one. "
            "Pass period=, such as period=12."
        )
    return integer("period", period, 2)


def learn(panel: Panel, transform: object, period: int | None = None) -> tuple[Transform, Floats]:
    """Learn a transform from a panel, and return it with the transformed values."""
    values, steps = panel.values, list[Step]()
    for name in step_names(transform):
        step = Step(name, difference_lag(name, panel.timeline.season if period is None else period))
        _check(name, step.lag, values, panel)
        if name in STANDARDIZERS:
            differenced = any(earlier.lag for earlier in steps)
            step = standardizer(name, *moments(values, panel.has_missing), differenced)
        values = step.apply(values)
        steps.append(step)
    return Transform(tuple(steps)), values


def moments(values: Floats, has_missing: bool) -> tuple[Floats, Floats, Floats]:
    """Return each edge's count, mean and sum of squared deviations."""
    gaps = np.isnan(values) if has_missing else np.zeros((len(values), 0), dtype=bool)
    count = values.shape[1] - gaps.sum(axis=1, dtype=np.float64)
    mean = (np.nansum(values, axis=1) if has_missing else values.sum(axis=1)) / np.maximum(count, 1)
    deviations = values - mean[:, None]
    if has_missing:
        deviations[gaps] = 0.0
    return count, mean, np.einsum("et,et->e", deviations, deviations)


def standardizer(
    name: str, count: Floats, mean: Floats, squares: Floats, differenced: bool
) -> Step:
    """Return the "center" or "scale" step for edges with these moments."""
    if not np.isfinite(squares).all():
        raise DataError(
            "The values are too large to square in floating point. "
            "Divide them by a constant, or put 'asinh' first in the transform."
        )
    if name == "center":
        return Step(name, shift=mean[:, None], scale=np.ones((len(mean), 1)))
    scale = np.sqrt(squares / np.maximum(count - 1, 1))
    constant = scale <= _CONSTANT_BELOW * np.abs(mean)
    # A single change is no evidence of a trend, so it is not carried forward.
    carried = constant & (count > 1) if differenced else constant
    shift = np.where(carried, mean, 0.0)
    return Step(name, shift=shift[:, None], scale=np.where(constant, 0.0, scale)[:, None])


def check_periods(name: str, lag: int, n_periods: int) -> None:
    """Refuse a step that would leave no period."""
    if n_periods <= lag:
        raise DataError(
            f"{name!r} needs more than {lag} periods, and {n_periods} are left. "
            "Use more periods, or drop that step."
        )


def outside_domain(name: str, values: Floats) -> Bools | None:
    """Mark the values that a step cannot take, or return None if it takes any."""
    return values <= _DOMAINS[name][0] if name in _DOMAINS else None


def domain_error(name: str, cells: str) -> DataError:
    """Return the error for cells that a step cannot take."""
    _, description, cure = _DOMAINS[name]
    return DataError(f"{name!r} cannot take values of {description}: {cells}. {cure}")


def _check(name: str, lag: int, values: Floats, panel: Panel) -> None:
    check_periods(name, lag, values.shape[1])
    outside = outside_domain(name, values)
    if outside is not None and outside.any():
        raise domain_error(name, panel.cells(outside, len(panel.timeline) - values.shape[1]))
