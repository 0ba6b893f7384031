"""The table of covariance types. Fits, summaries, Dask and the command line all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from gnaredge._estimation import sandwich
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._tools.checks import integer, nearest, one_of
from gnaredge.errors import InputTypeError, SpecificationError

# statsmodels' names for covariances that allow for serial correlation.
_HAC_NAMES = ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum", "kernel")


@dataclass(frozen=True, eq=False)
class CovType:
    """A covariance estimator: one row of `COV_TYPES`.

    `independent` is the unit whose scores are taken to be independent, so any dependence within it
    is allowed for; None is the classical covariance. Rows of one `name` differ in `groups`, and
    the first is the default. `options` maps each further key of `cov_kwds` to a function of the
    given value (or None) and the number of periods, which checks it or supplies the default.
    `values` holds what those returned, for `function` and `description`.
    """

    name: str
    description: str
    function: Callable[..., Covariance]
    independent: Literal["observation", "edge", "period"] | None
    groups: str | None = None
    options: Mapping[str, Callable[[Any, int], Any]] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)

    @property
    def robust(self) -> bool:
        return self.independent is not None

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The `cov_kwds` that give this covariance, defaults filled in."""
        return {**({} if self.groups is None else {"groups": self.groups}), **self.values}

    @property
    def note(self) -> str:
        return self.description.format(**self.values)

    def compute(self, parts: Sandwich) -> Covariance:
        return self.function(parts, **self.values)


def _bartlett_lags(given: object, n_periods: int) -> int:
    """Check `maxlags`. The default is Newey and West's rule."""
    longest = max(n_periods - 2, 0)
    if given is None:
        return min(int(4 * (n_periods / 100) ** (2 / 9)), longest)
    maxlags = integer("maxlags", given)
    if maxlags > longest:
        raise SpecificationError(
            f"maxlags={maxlags} is too long for {n_periods} periods. Use {longest} or less."
        )
    return maxlags


COV_TYPES = (
    CovType(
        "nonrobust",
        "Standard errors assume independent innovations of equal variance.",
        sandwich.classical,
        independent=None,
    ),
    CovType(
        "HC1",
        "Standard errors allow for unequal variances (HC1), but not for dependence.",
        sandwich.hc1,
        independent="observation",
    ),
    CovType(
        "cluster",
        "Standard errors are clustered by period.",
        sandwich.cluster_by_period,
        independent="period",
        groups="time",
    ),
    CovType(
        "cluster",
        "Standard errors are clustered by edge.",
        sandwich.cluster_by_edge,
        independent="edge",
        groups="edge",
    ),
    CovType(
        "jackknife",
        "Standard errors are from a jackknife that leaves out one period at a time.",
        sandwich.jackknife,
        independent="period",
    ),
    CovType(
        "driscoll-kraay",
        "Standard errors are Driscoll-Kraay's, with a Bartlett kernel to lag {maxlags}.",
        sandwich.driscoll_kraay,
        independent="period",
        options={"maxlags": _bartlett_lags},
    ),
)
COV_NAMES = tuple(dict.fromkeys(row.name for row in COV_TYPES))


def cov_name(cov_type: object) -> str:
    """Check the `cov_type` argument."""
    if isinstance(cov_type, str) and cov_type.lower() in _HAC_NAMES:
        raise SpecificationError(
            f"cov_type={cov_type!r} is not available. For errors that are robust to serial "
            "correlation in a panel, use cov_type='driscoll-kraay' with maxlags in cov_kwds."
        )
    return one_of("cov_type", cov_type, COV_NAMES)


def cov_keywords(cov_kwds: object) -> dict[str, Any]:
    """Check the type of the `cov_kwds` argument, and return a copy."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputTypeError(
            f"cov_kwds must be a dict, such as {{'groups': 'time'}}; got {cov_kwds!r}."
        )
    return dict(cov_kwds or {})


def find_cov_type(name: str, cov_kwds: Mapping[str, Any], n_periods: int) -> CovType:
    """Return the row for these arguments, with its options settled for `n_periods` responses."""
    rows = {row.groups: row for row in COV_TYPES if row.name == name}
    row = next(iter(rows.values()))
    keys = [*["groups"] * (row.groups is not None), *row.options]
    for key in cov_kwds:
        if key not in keys:
            valid = f"only {' and '.join(map(repr, keys))}" if keys else "no options"
            raise SpecificationError(
                f"cov_type={name!r} takes {valid}; got {key!r}.{nearest(key, keys)}"
            )
    if "groups" in cov_kwds:
        row = rows[one_of("groups", cov_kwds["groups"], tuple(rows))]
    values = {key: check(cov_kwds.get(key), n_periods) for key, check in row.options.items()}
    return replace(row, values=values)
