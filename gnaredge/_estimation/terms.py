"""The list of terms that describes a model, and coefficients for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.types import Floats, Ints

# None is the edge's own series; a string is the key of a covariate.
Series: TypeAlias = Neighborhood | str | None
Scope: TypeAlias = Literal["global", "edge", "shrunk", "absorbed"]

ONES = "1"  # The covariate that is 1 everywhere. Every design has it.


@dataclass(frozen=True)
class Term:
    """One regressor: a series at a lag.

    A "global" term has one coefficient and an "edge" term one per edge. A "shrunk" term has both:
    a common coefficient and a penalised deviation per edge. An "absorbed" term has one per edge
    that is not reported. With `group` set, the regressor is zero outside that group of edges.
    Covariates arrive already lagged, so their `lag` is 0.
    """

    name: str
    series: Series
    lag: int = 0
    scope: Scope = "global"
    group: int | None = None

    @property
    def is_covariate(self) -> bool:
        return isinstance(self.series, str)


EDGE_EFFECTS = Term("edge effects", ONES, scope="absorbed")
EDGE_TRENDS = Term("edge trends", "edge trends", scope="absorbed")  # It follows EDGE_EFFECTS.


def own_term(lag: int, scope: Scope = "global") -> Term:
    """Return the term for an edge's own past."""
    return Term(f"alpha.L{lag}", None, lag, scope)


def neighbor_term(lag: int, hood: Neighborhood) -> Term:
    """Return the term for the mean past of an edge's neighbours."""
    role = f".{hood.role}" if hood.role else ""
    within = ".own_group" if hood.own_group else ""
    return Term(f"beta.L{lag}.S{hood.stage}{role}{within}", hood, lag)


def pooled_terms(terms: Sequence[Term]) -> list[Term]:
    """Return the terms with a coefficient that edges share."""
    return [term for term in terms if term.scope in ("global", "shrunk")]


def per_edge_terms(terms: Sequence[Term]) -> list[Term]:
    """Return the terms with a coefficient per edge."""
    return [term for term in terms if term.scope != "global"]


def n_absorbed(terms: Sequence[Term]) -> int:
    """Count each edge's absorbed coefficients: none, its effect, or that and its trend."""
    return sum(term.scope == "absorbed" for term in terms)


def neighborhoods(terms: Sequence[Term]) -> list[Neighborhood]:
    """Return the distinct neighbourhoods that the terms use."""
    return list(dict.fromkeys(t.series for t in terms if isinstance(t.series, Neighborhood)))


def max_lag(terms: Sequence[Term]) -> int:
    """Return how many past periods the terms reach back."""
    return max((term.lag for term in terms), default=0)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Values for a list of terms.

    `pooled` follows `pooled_terms`; `per_edge`, as (edges, terms), follows `per_edge_terms`.
    For a shrunk term, `per_edge` is the edge's whole coefficient and `pooled` their common mean.
    `continuation` forecasts the time effects, if there are any. Where they were fitted by Huber's
    loss, `bound` is the size at which it clips a residual. `residual_means`, a column, is what
    forecasts add where the estimator allowed each edge a mean that no term holds.
    """

    terms: tuple[Term, ...]
    pooled: Floats
    per_edge: Floats
    continuation: EffectsAR1 | None = None
    bound: float = np.inf
    residual_means: Floats | None = None

    @cached_property
    def reported(self) -> Ints:
        """Positions of the reported parameters in `per_edge` (flattened) followed by `pooled`."""
        n_edges, width = self.per_edge.shape
        per_edge, pooled = per_edge_terms(self.terms), pooled_terms(self.terms)
        if all(term.scope == "absorbed" for term in per_edge):
            return self.per_edge.size + np.arange(len(pooled))
        return np.concatenate(
            [
                [self.per_edge.size + pooled.index(term)]
                if term.scope == "global"
                else np.arange(n_edges) * width + per_edge.index(term)
                for term in self.terms
                if term.scope != "absorbed"
            ]
        )

    def vector(self) -> Floats:
        """Return the reported parameters, in the order of the terms."""
        return np.concatenate([self.per_edge.ravel(), self.pooled])[self.reported]

    def with_vector(self, params: Floats) -> "Coefficients":
        """Return a copy whose reported parameters are `params`."""
        values = np.concatenate([self.per_edge.ravel(), self.pooled])
        values[self.reported] = params
        per_edge = values[: self.per_edge.size].reshape(self.per_edge.shape)
        return replace(self, pooled=values[self.per_edge.size :], per_edge=per_edge)

    def by_edge(self, groups: Ints | None) -> list[Floats]:
        """Return each term's coefficient as a column, of one row if all edges share it."""
        per_edge, pooled = per_edge_terms(self.terms), pooled_terms(self.terms)
        columns = []
        for term in self.terms:
            if term.scope == "global":
                column = self.pooled[pooled.index(term)].reshape(1, 1)
            else:
                column = self.per_edge[:, per_edge.index(term), None]
            if term.group is not None and groups is not None:
                column = column * (groups == term.group)[:, None]
            columns.append(column)
        return columns


def edge_rows(array: Floats, edges: slice) -> Floats:
    """Slice an array by edge, unless one row stands for every edge."""
    return array if len(array) == 1 else array[edges]
