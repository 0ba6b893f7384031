"""The table of covariance types. Fits, summaries, Dask and the command line all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np

from gnaredge._estimation import edge_clusters, sandwich
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.sandwich import (
    FULL_LEVERAGE,
    Sandwich,
    check_periods,
    period_influence,
)
from gnaredge._estimation.terms import pooled_terms
from gnaredge._tools.advice import advise, argument, python
from gnaredge._tools.checks import first_five, integer, is_sequence, nearest, one_of
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError, InputTypeError, SpecificationError

# statsmodels' names for covariances that allow for serial correlation.
_HAC_NAMES = ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum", "kernel")
# What can be clustered by, with its word in a summary.
GROUPS = {
    "time": "period",
    "edge": "edge",
    "source": "source",
    "target": "target",
    "pair": "pair of nodes",
}


def jackknife(sandwich: Sandwich) -> Covariance:
    """Return (G − 1) / G · Σ d d′, where d is the change when one of G periods is left out.

    No fit is repeated. Leaving a period out subtracts its cross-products from the total. It also
    takes one row from each edge's own regression, which is a rank-one update.
    """
    check_periods(sandwich)
    steps, n_periods = leave_out_steps(sandwich), sandwich.n_periods

    def left_out(pooled: Floats, leverage: Floats, residuals: Floats) -> Floats:
        errors: Floats = residuals + np.einsum("ejt,tj->et", pooled, steps)
        return errors * _leave_out_weight(leverage)

    return period_influence(sandwich, steps, (n_periods - 1) / n_periods, left_out)


def leave_out_steps(sandwich: Sandwich) -> Floats:
    """Return how far each period moves the whitened pooled coefficients (periods × p)."""
    steps = []
    for periods in sandwich.by_window(_leave_out_weight):
        shares, scores = periods[:, :-1, :-1], periods[:, :-1, -1:]
        _check_leverage(sandwich, shares)
        steps.append(np.linalg.solve(np.eye(shares.shape[1]) - shares, scores)[..., 0])
    return np.concatenate(steps, dtype=np.float64)


def _leave_out_weight(leverage: Floats) -> Floats:
    """Return 1 / (1 − leverage); 0 for an exact fit, which informs no other."""
    return np.where(leverage < FULL_LEVERAGE, 1 / np.maximum(1 - leverage, 1e-12), 0.0)


def _check_leverage(sandwich: Sandwich, shares: Floats) -> None:
    """Refuse the jackknife if a coefficient rests on one period alone."""
    suspects = shares[np.linalg.norm(shares, axis=(1, 2)) >= FULL_LEVERAGE]
    if not suspects.size:
        return
    # With instruments a share is not symmetric, and may pass 1 without harm.
    values, vectors = np.linalg.eig(suspects)
    directions = vectors.transpose(0, 2, 1)[np.abs(values - 1) <= 1 - FULL_LEVERAGE]
    if directions.size:
        sizes = np.abs(directions @ sandwich.root.T) * np.sqrt(sandwich.fit.solution.squares[:-1])
        involved = (sizes > 1e-4 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        terms = pooled_terms(sandwich.fit.coefficients.terms)
        names = [term.name for term, chosen in zip(terms, involved, strict=True) if chosen]
        raise EstimationError(
            f"The jackknife cannot leave out every period, because these terms rest on a single "
            f"one: {first_five(names, len(names))}. "
            + advise("Remove them, or use {cov_type} to test the others.", cov_type="cluster")
        )


@dataclass(frozen=True, eq=False)
class CovType:
    """A covariance estimator: one row of `COV_TYPES`.

    `independent` is the unit whose scores are taken to be independent, so any dependence within it
    is allowed for; "edge" also stands for any sets of whole edges, and None is the classical
    covariance. Rows of one `name` differ in `groups`, and the first is the default. `options` maps
    each further key of `cov_kwds` to a function of the given value (or None) and the number of
    periods, which checks it or supplies the default. `values` holds what those returned, for
    `function` and `description`.
    """

    name: str
    description: str
    function: Callable[..., Covariance]
    independent: Literal["observation", "edge", "period"] | None
    groups: tuple[str, ...] = ()
    options: Mapping[str, Callable[[Any, int], Any]] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)

    @property
    def robust(self) -> bool:
        return self.independent is not None

    @property
    def shared_shocks(self) -> bool:
        """Whether it allows for any dependence within a period."""
        return self.independent == "period" or "time" in self.groups

    @property
    def node_shocks(self) -> bool:
        """Whether it allows for shocks to a node's outflows, and to its inflows."""
        return self.shared_shocks or self.name == "dyadic" or self.groups == ("source", "target")

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """The `cov_kwds` that give this covariance, defaults filled in."""
        groups = self.groups[0] if len(self.groups) == 1 else list(self.groups)
        return {**({"groups": groups} if groups else {}), **self.values}

    @property
    def label(self) -> str:
        """The name, with the options in brackets."""
        options = ", ".join(map(str, [*self.groups, *self.values.values()]))
        return f"{self.name} ({options})" if options else self.name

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
            advise("{maxlags}", maxlags=maxlags)
            + f" is too long for {n_periods} periods. Use {longest} or less."
        )
    return maxlags


def _clustered(groups: tuple[str, ...], columns: Mapping[str, Floats]) -> CovType:
    """Return the row for clusters of edges or by `columns`, alone or crossed with others."""
    words = " and by ".join(GROUPS.get(name, name) for name in groups)
    note = f"Standard errors are clustered by {words}.".replace("{", "{{").replace("}", "}}")
    function = partial(edge_clusters.cluster, groups=groups, columns=columns)
    of_periods = any(len(labels) == 1 for labels in columns.values())
    return CovType("cluster", note, function, "period" if of_periods else "edge", groups)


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
        groups=("time",),
    ),
    *(_clustered((name,), {}) for name in GROUPS if name != "time"),
    *(_clustered(two, {}) for two in combinations(GROUPS, 2)),
    CovType(
        "jackknife",
        "Standard errors are from a jackknife that leaves out one period at a time.",
        jackknife,
        independent="period",
    ),
    CovType(
        "driscoll-kraay",
        "Standard errors are Driscoll-Kraay's, with a Bartlett kernel to lag {maxlags}.",
        sandwich.driscoll_kraay,
        independent="period",
        options={"maxlags": _bartlett_lags},
    ),
    CovType(
        "dyadic",
        "Standard errors are dyadic: edges that share a node may be dependent, at any dates.",
        edge_clusters.dyadic,
        independent="edge",
    ),
)
COV_NAMES = tuple(dict.fromkeys(row.name for row in COV_TYPES))


def cov_name(cov_type: object) -> str:
    """Check the `cov_type` argument."""
    if isinstance(cov_type, str) and cov_type.lower() in _HAC_NAMES:
        raise SpecificationError(
            advise("{cov_type} is not available. ", cov_type=cov_type)
            + "For errors that are robust to serial correlation in a panel, "
            + advise("use {cov_type} with ", cov_type="driscoll-kraay")
            + python("maxlags in cov_kwds", advise("{maxlags}"))
            + "."
        )
    return one_of("cov_type", cov_type, COV_NAMES)


def cov_keywords(cov_kwds: object) -> dict[str, Any]:
    """Check the type of the `cov_kwds` argument, and return a copy."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise InputTypeError(
            f"cov_kwds must be a dict, such as {{'groups': 'time'}}; got {cov_kwds!r}."
        )
    return {k: v.copy() if isinstance(v, list) else v for k, v in (cov_kwds or {}).items()}


def find_cov_type(
    name: str,
    cov_kwds: Mapping[str, Any],
    n_periods: int,
    columns: Mapping[str, Floats] | None = None,
) -> CovType:
    """Return the row for these arguments, with its options settled for `n_periods` responses.

    `columns` holds the labels of any of the groups that are columns of a table.
    """
    rows = {row.groups: row for row in COV_TYPES if row.name == name}
    row = next(iter(rows.values()))
    keys = [*["groups"] * bool(row.groups), *row.options]
    for key in cov_kwds:
        if key not in keys:
            valid = f"only {' and '.join(map(repr, keys))}" if keys else "no options"
            raise SpecificationError(
                advise("{cov_type}", cov_type=name)
                + f" takes {valid}; got {key!r}.{nearest(key, keys)}"
            )
    if "groups" in cov_kwds:
        groups = _groups(cov_kwds["groups"], (*GROUPS, *(columns or ())))
        row = _clustered(groups, columns) if columns else rows[groups]
    values = {key: check(cov_kwds.get(key), n_periods) for key, check in row.options.items()}
    return replace(row, values=values)


def listed_groups(given: object) -> list[Any]:
    """Return the one or two ways that `groups` stands for, unchecked."""
    return list(given) if isinstance(given, list | tuple) and 0 < len(given) <= 2 else [given]


def _groups(given: object, known: tuple[str, ...]) -> tuple[str, ...]:
    """Check one name or a list of two, and return them in the order of `known`."""
    listed = listed_groups(given)
    if is_sequence(listed[0]):
        raise SpecificationError(
            argument("groups")
            + " takes one name or a list of two, such as "
            + python("['source', 'target']", "source,target")
            + f"; got {len(list(listed[0])):,} items. The names are {', '.join(map(repr, GROUPS))}"
            + python(", and the columns of a formula's table")
            + "."
        )
    names = {one_of("groups", name, known) for name in listed}
    return tuple(name for name in known if name in names)
