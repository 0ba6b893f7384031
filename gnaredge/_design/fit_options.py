"""The arguments of `fit`, checked and translated for the estimators."""

from collections.abc import Mapping
from dataclasses import dataclass

from gnaredge._estimation.estimate import Loss, Method
from gnaredge._estimation.sandwich import Kind
from gnaredge._tools.checks import flag, integer, nearest, one_of
from gnaredge.errors import InputTypeError, SpecificationError

_OPTIONS = {
    "nonrobust": (),
    "HC1": (),
    "cluster": ("groups",),
    "jackknife": (),
    "driscoll-kraay": ("maxlags",),
}
_ELSEWHERE = ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum", "kernel")
_LOSSES: tuple[Loss, ...] = ("squared", "huber")
_GROUPS: tuple[Kind, ...] = ("time", "edge")
_KINDS: dict[str, Kind] = {"HC1": "HC1", "jackknife": "jackknife"}
_DESCRIPTIONS = {
    None: "Standard errors assume independent innovations of equal variance.",
    "HC1": "Standard errors allow for unequal variances (HC1), but not for dependence.",
    "time": "Standard errors are clustered by period.",
    "edge": "Standard errors are clustered by edge.",
    "jackknife": "Standard errors are from a jackknife that leaves out one period at a time.",
    "driscoll-kraay": "Standard errors are Driscoll-Kraay's, with a Bartlett kernel to lag {}.",
}


@dataclass(frozen=True)
class FitOptions:
    """A method of estimation, and whether its tests use Student's t.

    `by_rule` marks a `maxlags` that the user left to the rule, which a refit applies afresh.
    """

    method: Method
    use_t: bool
    by_rule: bool = False

    @property
    def cov_type(self) -> str:
        return "cluster" if self.method.kind in _GROUPS else self.method.kind or "nonrobust"

    @property
    def cov_kwds(self) -> dict[str, object]:
        if self.cov_type == "cluster":
            return {"groups": self.method.kind}
        return {"maxlags": self.method.maxlags} if self.cov_type == "driscoll-kraay" else {}

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.method.kind].format(self.method.maxlags)


def fit_options(
    cov_type: object, cov_kwds: object, use_t: object, loss: object, n_periods: int
) -> FitOptions:
    """Check the arguments of `fit`, for a sample with `n_periods` periods of responses."""
    if isinstance(cov_type, str) and cov_type.lower() in _ELSEWHERE:
        raise SpecificationError(
            f"cov_type={cov_type!r} is not available. For errors that are robust to serial "
            "correlation in a panel, use cov_type='driscoll-kraay' with maxlags in cov_kwds."
        )
    name = one_of("cov_type", cov_type, tuple(_OPTIONS))
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise InputTypeError(
            f"cov_kwds must be a dict, such as {{'groups': 'time'}}; got {cov_kwds!r}."
        )
    for key in given:
        if key not in _OPTIONS[name]:
            valid = f"only {_OPTIONS[name][0]!r}" if _OPTIONS[name] else "no options"
            raise SpecificationError(
                f"cov_type={name!r} takes {valid}; got {key!r}.{nearest(key, _OPTIONS[name])}"
            )
    kind, maxlags = _KINDS.get(name), 0
    if name == "cluster":
        kind = one_of("groups", given.get("groups", "time"), _GROUPS)
    elif name == "driscoll-kraay":
        kind, longest = "driscoll-kraay", max(n_periods - 2, 0)
        newey_west = min(int(4 * (n_periods / 100) ** (2 / 9)), longest)
        maxlags = integer("maxlags", given.get("maxlags", newey_west))
        if maxlags > longest:
            raise SpecificationError(
                f"maxlags={maxlags} is too long for {n_periods} periods. Use {longest} or less."
            )
    method = Method(one_of("loss", loss, _LOSSES), kind, maxlags)
    by_rule = name == "driscoll-kraay" and "maxlags" not in given
    return FitOptions(method, use_t is None or flag("use_t", use_t), by_rule)
