"""The one description of a fit: the arguments of `GNAREdge` and of `fit`, checked."""

import json
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gnaredge._data.holidays import read_holidays
from gnaredge._data.transforms import step_names
from gnaredge._estimation import estimators
from gnaredge._estimation.cov_types import cov_keywords, cov_name
from gnaredge._estimation.estimators import FAMILIES, LOSSES, METHODS, Estimator, find_estimator
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    EDGE_TRENDS,
    ONES,
    Scope,
    Term,
    max_lag,
    neighbor_term,
    own_term,
)
from gnaredge._model.changes import active_option
from gnaredge._model.deterministic import TRENDS
from gnaredge._model.family import log_constant_option
from gnaredge._model.groups import NEIGHBORS, Groups, by_group, within_group
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.advice import advise, argument, python
from gnaredge._tools.checks import flag, integer, is_sequence, one_of
from gnaredge._tools.limits import MAX_LAG, MAX_STAGE
from gnaredge.errors import SpecificationError

# Arguments that are data about the edges or the periods, and so are not part of a specification.
DATA_ARGUMENTS = ("directed", "weights", "active", "groups", "exog", "offset", "obs_weights")
NEEDS_POISSON = advise(
    " belongs to a Poisson model. Add {family}, or leave it out.", family="poisson"
)
_CALL_WIDTH = 78


@dataclass(frozen=True)
class Specification:
    """A model and the way to estimate it. Each field but `terms` is the argument of that name.

    `specify` builds one from a user's arguments. `lags` is sorted, and `stages` holds the deepest
    stage at each. `workdays` holds the holidays, if there are any. `terms` is empty until
    `with_terms` is given the regressors, which depend on the data's groups and covariates.
    `offsets` names the covariates whose coefficient is 1, which are no terms. `active` is the kind
    of that argument: None, "observed" or "frame". `obs_weights` names the variable that weighs
    the observations.
    """

    lags: tuple[int, ...] = (1,)
    stages: tuple[int, ...] = (1,)
    alpha: Scope = "global"
    neighbors: str = "all"
    trend: str = "n"
    seasonal: bool = False
    period: int | None = None
    workdays: bool | tuple[str, ...] = False
    edge_effects: bool = False
    time_effects: bool | str = False
    transform: tuple[str, ...] = ()
    hold_back: int | None = None
    missing: str = "drop"
    family: str = "gaussian"
    log_constant: float | None = None

    cov_type: str = "nonrobust"
    cov_kwds: Mapping[str, Any] = field(default_factory=dict, hash=False)
    use_t: bool = True
    loss: str = "squared"
    method: str = "ols"

    terms: tuple[Term, ...] = ()
    offsets: tuple[str, ...] = ()
    active: str | None = None
    obs_weights: str | None = None

    @property
    def presample(self) -> int:
        """The number of first periods of the transformed series that are not responses."""
        return max(self.lags, default=0) if self.hold_back is None else self.hold_back

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's call: lags of the values as they are, and nothing else."""
        extras = self.transform or self.time_effects or self.active or self.family != "gaussian"
        return not (extras or any(term.is_covariate for term in self.terms))

    @property
    def edge_trends(self) -> bool:
        return self.edge_effects and EDGE_TRENDS in self.terms

    @property
    def estimator(self) -> Estimator:
        return find_estimator(self.method, self.loss, self.family)

    @property
    def features(self) -> set[str]:
        """Those of its features that some estimator refuses."""
        present = {
            estimators.EDGE_ALPHA: self.alpha == "edge",
            estimators.SHRUNK_ALPHA: self.alpha == "shrunk",
            estimators.EDGE_EFFECTS: self.edge_effects,
            estimators.EDGE_TRENDS: self.edge_trends,
            estimators.WEIGHTS: self.obs_weights,
            estimators.TIME_EFFECTS: self.time_effects,
            estimators.NODE_EFFECTS: isinstance(self.time_effects, str),
            estimators.ROBUST: self.cov_type != "nonrobust",
            estimators.CLASSICAL: self.cov_type == "nonrobust",
            estimators.TRANSFORM: self.transform,
        }
        return {feature for feature, has in present.items() if has}

    def updated(self, **arguments: Any) -> "Specification":
        """Return a copy with these arguments, checked. `lags` and `stages` are not among them."""
        return replace(self, **{name: _CHECKS[name](value) for name, value in arguments.items()})

    def with_default_covariance(self) -> "Specification":
        """Return a copy with the covariance that its estimator has by default."""
        if self.estimator.cov_type or not self.edge_effects:
            return self.updated(cov_type=self.estimator.cov_type or "HC1")
        return self.updated(cov_type="cluster", cov_kwds={"groups": "edge", **self.cov_kwds})

    def network_terms(self, groups: Groups | None) -> list[Term]:
        """Return the terms of α and β, by lag."""
        own_group = within_group(self.neighbors, groups)
        terms: list[Term] = []
        for lag, depth in zip(self.lags, self.stages, strict=True):
            terms += by_group(own_term(lag, self.alpha), groups)
            for stage in range(1, depth + 1):
                terms += by_group(neighbor_term(lag, Neighborhood(stage, None, own_group)), groups)
        return terms

    def with_terms(self, terms: Iterable[Term], covariate_lag: int = 0) -> "Specification":
        """Return a copy with these regressors, and with the fields that follow from them."""
        terms = tuple(terms)
        repeated = [name for name, n in Counter(term.name for term in terms).items() if n > 1]
        if repeated:
            raise SpecificationError(f"Two terms are named {repeated[0]!r}. Rename or remove one.")
        depths = dict.fromkeys(sorted(term.lag for term in terms if term.lag), 0)
        for term in terms:
            if term.lag and isinstance(term.series, Neighborhood):
                depths[term.lag] = max(depths[term.lag], term.series.stage)
        return replace(
            self,
            terms=terms,
            lags=tuple(depths),
            stages=tuple(depths.values()),
            alpha=next((term.scope for term in terms if term.series is None), "global"),
            edge_effects=EDGE_EFFECTS in terms,
            hold_back=_hold_back(self.hold_back, max(max_lag(terms), covariate_lag)),
        )

    def model_arguments(self) -> dict[str, Any]:
        """Return the order, and the other keywords of `GNAREdge` that are not at their default."""
        return {
            "lags": len(self.lags) if self.lags[-1] == len(self.lags) else list(self.lags),
            "stages": list(self.stages) if len(set(self.stages)) > 1 else self.stages[0],
            **self._changed(MODEL_OPTIONS),
        }

    def fit_arguments(self) -> dict[str, Any]:
        """Return the keywords of `fit` that are not at their default."""
        return self._changed(FIT_OPTIONS)

    def call(self, data: str, extra: Mapping[str, Any]) -> str:
        """Write the Python that makes this fit. `data` is the text of the first arguments."""
        lines = [f"    {data},"]
        for name, value in {**self.model_arguments(), **extra}.items():
            text = f"{_keyword(name, value)},"
            if len(lines[-1]) + len(text) < _CALL_WIDTH:
                lines[-1] += f" {text}"
            else:
                lines += textwrap.wrap(
                    text, _CALL_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8
                )
        options = ", ".join(_keyword(*item) for item in self.fit_arguments().items())
        return "\n".join(["GNAREdge(", *lines, f").fit({options})"])

    def _changed(self, names: Iterable[str]) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if value != getattr(DEFAULTS, name)}


DEFAULTS = Specification()


def specify(lags: object = 1, stages: object = 1, **arguments: Any) -> Specification:
    """Check all that needs no data, so that a typo does not wait for a large panel to be read."""
    options = {name: value for name, value in arguments.items() if name not in DATA_ARGUMENTS}
    chosen, depths = zip(*sorted(_order(lags, stages)), strict=True)
    active = active_option(arguments.get("active"))
    spec = Specification(chosen, depths, active=active).updated(**options)
    _hold_back(spec.hold_back, spec.lags[-1])
    within_group(spec.neighbors, arguments.get("groups"))
    for name in ("log_constant", "offset") if spec.family == "gaussian" else ():
        if arguments.get(name) is not None:
            raise SpecificationError(argument(name) + NEEDS_POISSON)
    if isinstance(arguments.get("weights"), str):
        one_of(argument("weights") + python(", if text,"), arguments["weights"], LEARNT_KINDS)
    return spec


def season_option(period: object) -> int | None:
    """Check the `period` argument."""
    return None if period is None else integer("period", period, 2)


def covariate_terms(names: Sequence[str], edge_effects: bool, trends: bool = False) -> list[Term]:
    """Return the terms that follow α and β. With edge `trends`, their column is among the names."""
    if ONES in names:
        raise SpecificationError(
            f"A covariate cannot be named {ONES!r}. Give it a word for a name."
        )
    pooled = (Term(name, name) for name in names if not (trends and name == EDGE_TRENDS.name))
    absorbed = (EDGE_EFFECTS, edge_effects), (EDGE_TRENDS, trends)
    return [*pooled, *(term for term, has in absorbed if has)]


def lag_list(lags: object) -> list[int]:
    """Return the lags that an int or a list stands for, in the order given."""
    if not is_sequence(lags):
        return list(range(1, integer("lags", lags, 1, MAX_LAG) + 1))
    chosen = [integer("Each lag", lag, 1, MAX_LAG) for lag in lags]
    if not chosen or len(set(chosen)) < len(chosen):
        raise SpecificationError(
            argument("lags") + f" must list one lag or more, each once; got {chosen}."
        )
    return chosen


def _order(lags: object, stages: object) -> Iterable[tuple[int, int]]:
    """Pair each lag with its deepest stage."""
    chosen = lag_list(lags)
    if is_sequence(stages):
        depths = [integer("Each stage", stage, 0, MAX_STAGE) for stage in stages]
    else:
        depths = [integer("stages", stages, 0, MAX_STAGE)] * len(chosen)
    if len(depths) != len(chosen):
        raise SpecificationError(
            argument("stages") + f" has {len(depths)} entries for {len(chosen)} lags. "
            "Give one per lag, or a single number for all."
        )
    return zip(chosen, depths, strict=True)


def _hold_back(given: int | None, longest_lag: int) -> int:
    if given is not None and given < longest_lag:
        raise SpecificationError(
            f"hold_back must be at least the longest lag, {longest_lag}; got {given}."
        )
    return longest_lag if given is None else given


def _workdays(workdays: object) -> bool | tuple[str, ...]:
    if workdays is None or isinstance(workdays, bool | np.bool_):
        return bool(workdays)
    return read_holidays(workdays) or True


def _time_effects(value: object) -> bool | str:
    if isinstance(value, str):
        return one_of("time_effects, if text,", value, ("source", "target", "both"))
    return flag("time_effects", value)


def _keyword(name: str, value: object) -> str:
    return f"{name}={value if isinstance(value, bool) else json.dumps(value)}"


# Each option, with the function that checks it and returns it in standard form.
MODEL_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "alpha": partial(one_of, "alpha", options=("global", "edge", "shrunk")),
    "neighbors": partial(one_of, "neighbors", options=NEIGHBORS),
    "trend": partial(one_of, "trend", options=tuple(TRENDS)),
    "seasonal": partial(flag, "seasonal"),
    "period": season_option,
    "workdays": _workdays,
    "edge_effects": partial(flag, "edge_effects"),
    "time_effects": _time_effects,
    "transform": step_names,
    "hold_back": lambda value: None if value is None else integer("hold_back", value),
    "missing": partial(one_of, "missing", options=("drop", "raise")),
    "family": partial(one_of, "family", options=FAMILIES),
    "log_constant": log_constant_option,
}
FIT_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "cov_type": cov_name,
    "cov_kwds": cov_keywords,
    "use_t": lambda value: value is None or flag("use_t", value),
    "loss": partial(one_of, "loss", options=LOSSES),
    "method": partial(one_of, "method", options=METHODS),
}
_CHECKS = MODEL_OPTIONS | FIT_OPTIONS
