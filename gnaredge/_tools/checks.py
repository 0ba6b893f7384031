"""Argument checks and message helpers shared by every layer."""

import difflib
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeGuard, TypeVar

import numpy as np

from gnaredge._tools.advice import advise, argument, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Seed
from gnaredge.errors import InferenceWarning, InputTypeError, SpecificationError

_T = TypeVar("_T")
# Words from other libraries, whose nearest spelling here would mean something else.
_SYNONYMS = {"robust": "jackknife", "steps": "horizon"}


class Default:
    """Marks a default, so that it can be told from the same value given on purpose."""


def as_default(value: str | int) -> Any:
    """Return a `Default` that equals `value`, and prints as it does in a signature."""
    base = str if isinstance(value, str) else int
    return type("Default", (Default, base), {"__repr__": lambda _: repr(value)})(value)


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_five(items: Iterable[object], total: int) -> str:
    """List the first five of `total` offenders, and count the rest."""
    shown = ", ".join(str(item) for item in itertools.islice(items, 5))
    return shown if total <= 5 else f"{shown} and {total - 5:,} more"


def nearest(word: object, names: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the name closest to `word`, or nothing."""
    by_lower = {str(name).lower(): name for name in names}
    typed = str(word).lower()
    if _SYNONYMS.get(typed) in by_lower:
        typed = _SYNONYMS[typed]
    match = difflib.get_close_matches(typed, by_lower, n=1)
    return f" Did you mean {by_lower[match[0]]!r}?" if match else ""


def one_of(name: str, value: object, options: Sequence[_T]) -> _T:
    """Return the option that equals `value`, or raise an error that lists them."""
    if value is None or isinstance(value, str):
        for option in options:
            if option == value:
                return option
    listed = ", ".join(repr(option) for option in options if option is not None)
    raise SpecificationError(
        argument(name)
        + " must be one of "
        + python("None, " * (None in options))
        + f"{listed}; got {value!r}.{nearest(value, options)}"
    )


def integer(name: str, value: object, minimum: int = 0, maximum: int | None = None) -> int:
    """Return `value` as an int within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"{name} must be an integer; got {value!r}.")
    number = int(value)
    if number < minimum:
        raise SpecificationError(argument(name) + f" must be at least {minimum:,}; got {number:,}.")
    if maximum is not None and number > maximum:
        raise SpecificationError(argument(name) + f" must be at most {maximum:,}; got {number:,}.")
    return number


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, refusing values that are merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def proportion(name: str, value: object) -> float:
    """Return a density or a probability as a float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number from 0 to 1; got {value!r}.")
    if not 0 <= float(value) <= 1:
        raise SpecificationError(argument(name) + f" must lie between 0 and 1; got {value}.")
    return float(value)


def significance(alpha: object) -> float:
    """Return the significance level of an interval, warning if it looks like a coverage."""
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real):
        raise InputTypeError(f"alpha must be a number between 0 and 1; got {alpha!r}.")
    level = float(alpha)
    if not 0 < level < 1:
        raise SpecificationError(f"alpha must lie between 0 and 1; got {level}.")
    if level > 0.5:
        warn(
            f"alpha={level:g} gives a {100 * (1 - level):g}% interval. "
            f"For a {100 * level:g}% interval, "
            + advise("pass {alpha}.", alpha=float(f"{1 - level:g}")),
            InferenceWarning,
        )
    return level


def is_sequence(value: object) -> TypeGuard[Iterable[Any]]:
    """Tell a list of values from a single one."""
    return isinstance(value, Iterable) and not isinstance(value, str) and np.iterable(value)


def generator(seed: Seed) -> np.random.Generator:
    """Return numpy's generator for `seed`."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(integer("seed", seed))
