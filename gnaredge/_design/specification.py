"""What the user asked for, checked: the terms and the options that do not depend on the data."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnaredge._data.transforms import step_names
from gnaredge._design.groups import Groups, by_group, within_group
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    ONES,
    Scope,
    Term,
    max_lag,
    neighbor_term,
    own_term,
)
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.checks import flag, integer, one_of
from gnaredge._tools.limits import MAX_LAG, MAX_STAGE
from gnaredge.errors import SpecificationError

_ALPHAS: tuple[Scope, ...] = ("global", "edge", "shrunk")
_MISSING = ("drop", "raise")


@dataclass(frozen=True)
class Specification:
    """`hold_back` counts the first periods of the transformed series that are not responses."""

    terms: tuple[Term, ...]
    transform: tuple[str, ...]
    period: int | None
    hold_back: int
    missing: str

    @property
    def lags(self) -> list[int]:
        return sorted({term.lag for term in self.terms if not term.is_covariate})

    @property
    def stages(self) -> list[int]:
        """The deepest stage at each lag."""
        hoods = [(t.lag, t.series.stage) for t in self.terms if isinstance(t.series, Neighborhood)]
        return [max((stage for at, stage in hoods if at == lag), default=0) for lag in self.lags]

    @property
    def alpha(self) -> Scope:
        return next((term.scope for term in self.terms if term.series is None), "global")

    @property
    def edge_effects(self) -> bool:
        return EDGE_EFFECTS in self.terms


def specify(
    terms: Iterable[Term],
    transform: object,
    period: object,
    hold_back: object,
    missing: object,
    covariate_lag: int = 0,
) -> Specification:
    """Check the options that the constructor and formulas share."""
    terms = tuple(terms)
    repeated = [name for name, count in Counter(term.name for term in terms).items() if count > 1]
    if repeated:
        raise SpecificationError(f"Two terms are named {repeated[0]!r}. Rename or remove one.")
    reach = max(max_lag(terms), covariate_lag)
    held = reach if hold_back is None else integer("hold_back", hold_back)
    if held < reach:
        raise SpecificationError(
            f"hold_back must be at least the longest lag, {reach}; got {held}."
        )
    return Specification(
        terms,
        step_names(transform),
        season_option(period),
        held,
        one_of("missing", missing, _MISSING),
    )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what is wrong whatever the data, so that a typo does not wait for a large copy."""
    alpha_scope(options["alpha"])
    step_names(options["transform"])
    season_option(options["period"])
    flag("edge_effects", options["edge_effects"])
    one_of("missing", options["missing"], _MISSING)
    within_group(options["neighbors"], options["groups"])
    if options["hold_back"] is not None:
        integer("hold_back", options["hold_back"])
    if isinstance(options["weights"], str):
        one_of("weights, if text,", options["weights"], LEARNT_KINDS)


def season_option(period: object) -> int | None:
    """Check the `period` argument."""
    return None if period is None else integer("period", period, 2)


def covariate_terms(names: Sequence[str], edge_effects: bool) -> list[Term]:
    """Return the terms that follow α and β."""
    if ONES in names:
        raise SpecificationError(
            f"A covariate cannot be named {ONES!r}. Give it a word for a name."
        )
    return [*(Term(name, name) for name in names), *[EDGE_EFFECTS] * edge_effects]


def alpha_scope(alpha: object) -> Scope:
    """Check the `alpha` argument."""
    return one_of("alpha", alpha, _ALPHAS)


def order_terms(
    lags: object,
    stages: object,
    alpha: object = "global",
    groups: Groups | None = None,
    own_group: bool = False,
) -> list[Term]:
    """Return the terms for the constructor's `lags` and `stages`, ordered by lag."""
    scope = alpha_scope(alpha)
    chosen = lag_list(lags)
    if is_sequence(stages):
        depths = [integer("Each stage", stage, 0, MAX_STAGE) for stage in _items(stages)]
    else:
        depths = [integer("stages", stages, 0, MAX_STAGE)] * len(chosen)
    if len(depths) != len(chosen):
        raise SpecificationError(
            f"stages has {len(depths)} entries for {len(chosen)} lags. "
            "Give one per lag, or a single int for all."
        )
    terms: list[Term] = []
    for lag, depth in sorted(zip(chosen, depths, strict=True)):
        terms += by_group(own_term(lag, scope), groups)
        for stage in range(1, depth + 1):
            terms += by_group(neighbor_term(lag, Neighborhood(stage, None, own_group)), groups)
    return terms


def lag_list(lags: object) -> list[int]:
    """Return the lags that an int or a list stands for, in the order given."""
    if not is_sequence(lags):
        return list(range(1, integer("lags", lags, 1, MAX_LAG) + 1))
    chosen = [integer("Each lag", lag, 1, MAX_LAG) for lag in _items(lags)]
    if not chosen or len(set(chosen)) < len(chosen):
        raise SpecificationError(f"lags must list one lag or more, each once; got {chosen}.")
    return chosen


def reusable(value: Any) -> Any:
    """Return an option in a form that can be read twice, which an iterator cannot."""
    return list(value) if isinstance(value, Iterator) else value


def is_sequence(value: object) -> bool:
    """Tell a list of values from a single one."""
    return isinstance(value, Iterable) and not isinstance(value, str) and np.iterable(value)


def _items(values: object) -> Iterable[object]:
    assert isinstance(values, Iterable)
    return values
