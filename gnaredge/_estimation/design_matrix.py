"""The design matrix [X y], never stacked: it is built one cache-sized block of edges at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Self, TypeVar

import numpy as np

from gnaredge._estimation.edge_means import NeighborMeans
from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._estimation.terms import (
    EDGE_EFFECTS,
    EDGE_TRENDS,
    ONES,
    Coefficients,
    Series,
    Term,
    edge_rows,
    neighborhoods,
    pooled_terms,
)
from gnaredge._estimation.time_effects import Absorption, Projection, TimeEffects
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.sums import Summand
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ALL, slices
from gnaredge._tools.limits import memory_budget, require_memory
from gnaredge._tools.parallel import ordered_map
from gnaredge._tools.types import Bools, Floats, Ints, Rows

_T = TypeVar("_T")
_BLOCK_CELLS = 2**18
# Narrower blocks are slow, so they are used only where this many edges would hold too many cells.
_MIN_BLOCK_EDGES, _MAX_BLOCK_CELLS = 64, 2**23

RESPONSE = Term("response", None)


@dataclass(frozen=True, eq=False)
class Block:
    """A slice of edges, with every series that the terms read and gaps set to zero.

    `response` is None if it is the edges' own series. `keep` marks the usable observations, and is
    None if all are. `effects` returns a term's time effects, which `by_edge` and `by_period` take
    out. Those two also multiply each row by the root of its weight.
    """

    edges: slice
    series: Mapping[Series, Floats]
    start: int
    response: Floats | None
    keep: Bools | None
    weights: Floats | None
    groups: Ints | None
    effects: Callable[[Term], Floats] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of edges and of response periods."""
        n_edges, n_periods = self.series[None].shape
        return n_edges, n_periods - self.start

    @property
    def multiplier(self) -> Floats | None:
        """What each row is multiplied by: 0 if dropped, else the root of its weight."""
        if self.weights is None:
            return None if self.keep is None else self.keep.astype(np.float64)
        return np.sqrt(self.weights)

    def column(self, term: Term) -> Floats:
        """Return a view of a term's series at its lag, before any weight or group is applied."""
        if self.response is not None and term == RESPONSE:
            return self.response
        return _lagged(self.series[term.series], self.start, term)

    def by_edge(self, terms: Sequence[Term]) -> Floats:
        """Return this block of the design matrix, as (edges, terms, periods)."""
        n_edges, n_periods = self.shape
        tile = np.empty((n_edges, len(terms), n_periods))
        self._fill(tile.transpose(1, 0, 2), terms, self.multiplier)
        return tile

    def by_period(self, terms: Sequence[Term]) -> Floats:
        """Return this block of the design matrix, as (periods, terms, edges)."""
        n_edges, n_periods = self.shape
        tile = np.empty((n_periods, len(terms), n_edges))
        # Each series is transposed once, however many lags read it.
        series = {key: np.asfortranarray(values) for key, values in self.series.items()}
        if (multiplier := self.multiplier) is not None:
            multiplier = np.asfortranarray(multiplier)
        replace(self, series=series)._fill(tile.transpose(1, 2, 0), terms, multiplier)
        return tile

    def counts(self) -> Ints:
        """Return the number of usable observations in each period."""
        n_edges, n_periods = self.shape
        if self.keep is None:
            return np.full(n_periods, n_edges)
        counts: Ints = np.count_nonzero(self.keep, axis=0)
        return counts

    def response_sum(self) -> float:
        """Return the weighted sum of the usable responses."""
        response = self.column(RESPONSE)
        weights = self.keep if self.weights is None else self.weights
        return float((response if weights is None else response * weights).sum())

    def _fill(self, tile: Floats, terms: Sequence[Term], multiplier: Floats | None) -> None:
        for out, term in zip(tile, terms, strict=True):
            column = self.column(term)
            if term.group is not None:
                column = column * np.reshape(self.groups == term.group, (-1, 1))
            if self.effects is not None and term.scope != "absorbed":
                column = np.subtract(column, self.effects(term), out=out)
            if multiplier is not None:
                np.multiply(column, multiplier, out=out)
            elif column is not out:
                out[...] = column


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """One weighted regression: [X y], with a row per edge and response period, held implicitly.

    `series` is the transformed panel (edges × periods) that lags and neighbour means read, and
    `has_missing` says if it has NaN. The covariates span the same periods. `response` and `weights`
    span those from `start` on; by default the response is the series, and every weight is 1.
    A row is dropped if its weight is not positive, or its response, an own lag or a covariate is
    NaN. R² takes the weights of the other rows to average 1.

    `edge_means` and `usual` are those of `NeighborMeans`, and `sizes` weigh each period of `series`
    in them. Residuals are net of the `time_effects`, and so are the columns once they are
    `absorbed`. `offsets` names the covariates that a Poisson model adds to its log mean as given.
    """

    terms: tuple[Term, ...]
    series: Floats
    has_missing: bool
    start: int
    neighbors: Neighbors
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    response: Floats | None = None
    weights: Floats | None = None
    edge_means: Floats | None = None
    time_effects: TimeEffects | None = None
    absorption: Absorption | None = None
    offsets: tuple[str, ...] = ()
    usual: Neighbors | None = None
    sizes: Floats | None = None
    dropped: tuple[Term, ...] = ()  # Covariates without a coefficient, whose gaps still drop rows.

    @property
    def shape(self) -> tuple[int, int]:
        """The number of edges and of response periods."""
        return len(self.series), self.series.shape[1] - self.start

    @property
    def y(self) -> Floats:
        """The response, as (edges, response periods)."""
        return self.series[:, self.start :] if self.response is None else self.response

    @property
    def is_autoregression(self) -> bool:
        """Whether y is the series itself, with no weight on a row and no effect taken out."""
        return self.response is None and self.weights is None and not self.absorption

    def offset(self) -> Floats:
        """Return the sum of the offsets in the response periods, unexpanded."""
        parts = (self.covariates[name].window(self.start).rows(ALL) for name in self.offsets)
        return sum(parts, start=np.zeros((1, 1)))

    def within(self, periods: slice) -> Self:
        """Return the rows of a range of response periods, which has a start and a stop."""
        start, stop = periods.start, periods.stop + self.start
        return replace(
            self,
            series=self.series[:, start:stop],
            sizes=None if self.sizes is None else self.sizes[:, start:stop],
            covariates={name: each.window(start, stop) for name, each in self.covariates.items()},
            response=None if self.response is None else self.response[:, periods],
            weights=None if self.weights is None else self.weights[:, periods],
            absorption=None,
        )

    def keeping(self, terms: tuple[Term, ...]) -> Self:
        """Return the design of some of the terms. The other covariates' gaps still drop rows."""
        others = (term for term in self.terms if term not in terms)
        return replace(self, terms=terms, dropped=(*self.dropped, *others))

    def weighted(self, weights: Floats | None, response: Floats | None = None) -> Self:
        """Return the same regressors with other weights, and with another response if given."""
        response = self.response if response is None else response
        return self._sharing_rows(
            replace(self, weights=weights, response=response, absorption=None)
        )

    def with_absorption(self, absorption: Absorption | None) -> Self:
        """Return the design whose blocks are net of these effects."""
        return self._sharing_rows(replace(self, absorption=absorption))

    def absorbed(self) -> Self:
        """Return the design whose blocks are net of the time effects, if there are any."""
        return self if self.time_effects is None or self.absorption else self._absorbed

    def map(self, function: Callable[[Block], _T], width: int | None = None) -> Iterator[_T]:
        """Apply a function to every block, in order.

        `width` is the number of series that the function holds at once; by default, every term.
        """
        n_edges, n_periods = self.series.shape
        cells = n_periods * (width or len(self.terms) + 1)
        size = max(_MIN_BLOCK_EDGES, _BLOCK_CELLS // cells)
        size = min(size, int(min(_MAX_BLOCK_CELLS, memory_budget() / 64)) // cells)
        _ = self._neighbor_rows  # Built here, or each thread would build its own.
        blocks, work = list(slices(n_edges, size)), 2 * n_edges * cells
        return ordered_map(lambda edges: function(self.block(edges)), blocks, work)

    def visit(self, function: Callable[[Block], None], width: int | None = None) -> None:
        """Call a function on every block, for what it writes to that block's rows."""
        deque(self.map(function, width), maxlen=0)

    def fitted(self, coefficients: Coefficients, *, needs_response: bool = True) -> Floats:
        """Return the one-step predictions without time effects, NaN where a row is dropped.

        With `needs_response` false, a missing response is predicted all the same.
        """
        columns = coefficients.by_edge(self.neighbors.groups)
        fitted = np.zeros(self.shape)

        def fill(block: Block) -> None:
            out = fitted[block.edges]
            for term, column in zip(coefficients.terms, columns, strict=True):
                out += edge_rows(column, block.edges) * block.column(term)
            if block.keep is not None:
                keep = block.keep if needs_response else self._usable(block.edges, self.terms)
                if keep is not None:
                    out[~keep] = np.nan

        self.visit(fill, width=4)
        return fitted

    def usable(self) -> Bools:
        """Mark the observations that are not dropped, as (edges, response periods)."""
        keep = self._usable(slice(0, len(self.series)), (*self.terms, RESPONSE))
        return np.ones(self.shape, dtype=bool) if keep is None else keep

    def residuals(self, coefficients: Coefficients) -> Floats:
        """Return the residuals, NaN where an observation is dropped."""
        errors = self.errors(coefficients)
        if self.time_effects is not None:
            errors -= self.time_effects.to_edges(self.effects(errors, coefficients.bound)[0])
        return errors

    def errors(self, coefficients: Coefficients) -> Floats:
        """Return the residuals with any time effects still in them."""
        fitted = self.fitted(coefficients)
        np.subtract(self.y, fitted, out=fitted)
        return fitted

    def effects(self, errors: Floats, bound: float = np.inf) -> tuple[Floats, Floats]:
        """Return the time effects in `errors` and their total weights, as (effects, periods).

        With a finite `bound`, they minimise Huber's loss.
        """
        gaps = np.isnan(errors)
        projection, errors = self.projection(~gaps if gaps.any() else None), _zero_gaps(errors)
        effects = projection.solve(errors if self.weights is None else projection.weighted(errors))
        if bound < np.inf:
            effects = projection.clipped(errors, effects, bound)
        return effects, projection.counts

    def projection(self, keep: Bools | None, edge_effects: bool = False) -> Projection:
        """Return the weighted regression on the time effects' dummies, over the rows in `keep`."""
        assert self.time_effects is not None
        weights = keep if self.weights is None else _kept(self.weights, keep)
        trends = edge_effects and EDGE_TRENDS in self.terms
        return Projection(self.time_effects, self.shape, weights, edge_effects, trends)

    @cached_property
    def _absorbed(self) -> Self:
        """Find the effects of each column, holding one series at a time."""
        assert self.time_effects is not None
        columns, every = [*pooled_terms(self.terms), RESPONSE], slice(0, len(self.series))
        shape = len(columns), self.time_effects.n_effects, self.shape[1]
        require_memory(
            8 * int(np.prod(shape)),
            f"The effects of {shape[1]:,} nodes in {shape[2]:,} periods on {shape[0]:,} columns",
            advise("Use {time_effects}, or fewer terms.", time_effects=True),
        )
        projection = self.projection(self._usable(every, columns), EDGE_EFFECTS in self.terms)
        effects, squares = np.empty(shape), np.empty(len(columns))
        for key in dict.fromkeys(term.series for term in columns):
            series = self._series(key, every)
            for j, term in enumerate(columns):
                if term.series == key:
                    column = _lagged(series, self.start, term)
                    if self.response is not None and term == RESPONSE:
                        column = _zero_gaps(self.response)
                    elif term.group is not None:
                        column = column * np.reshape(self.neighbors.groups == term.group, (-1, 1))
                    weighted = projection.weighted(column)
                    effects[j] = projection.solve(weighted)
                    squares[j] = np.einsum("et,et->", weighted, np.broadcast_to(column, self.shape))
        fields = self.time_effects, effects, projection.counts, squares, projection.converged
        return self.with_absorption(Absorption(*fields))

    def _sharing_rows(self, other: Self) -> Self:
        other.__dict__["_neighbor_rows"] = self._neighbor_rows
        return other

    @cached_property
    def _neighbor_rows(self) -> dict[Series, Rows]:
        hoods = neighborhoods(self.terms)
        effects = self.time_effects is not None, EDGE_EFFECTS in self.terms
        means = NeighborMeans(self.neighbors, self.edge_means, self.usual, *effects)
        rows = means.rows(hoods, self.series, self.has_missing, self.sizes)
        return dict(zip(hoods, rows, strict=True))

    @cached_property
    def used_covariates(self) -> dict[str, Covariate]:
        """The covariates that the terms read."""
        known = {ONES: UNIT, **self.covariates}
        terms = *self.terms, *self.dropped
        return {t.series: known[t.series] for t in terms if isinstance(t.series, str)}

    def block(self, edges: slice) -> Block:
        """Return a slice of the edges."""
        keys = None, *self._neighbor_rows, *self.used_covariates
        series = {key: self._series(key, edges) for key in keys}
        keep = self._usable(edges, (*self.terms, RESPONSE))
        response = None if self.response is None else _zero_gaps(self.response[edges])
        weights = None if self.weights is None else _kept(self.weights[edges], keep)
        groups = None if self.neighbors.groups is None else self.neighbors.groups[edges]
        effects = None if self.absorption is None else partial(self._effects_on, edges)
        return Block(edges, series, self.start, response, keep, weights, groups, effects)

    def _effects_on(self, edges: slice, term: Term) -> Floats:
        assert self.absorption is not None
        effects = self.absorption.effects[self._columns[term]]
        return self.absorption.time_effects.to_edges(effects, edges)

    @cached_property
    def _columns(self) -> dict[Term, int]:
        return {term: j for j, term in enumerate([*pooled_terms(self.terms), RESPONSE])}

    def _series(self, key: Series, edges: slice) -> Floats:
        if key is None:
            return _zero_gaps(self.series[edges]) if self.has_missing else self.series[edges]
        if not isinstance(key, str):
            return self._neighbor_rows[key](edges)
        covariate = self.used_covariates[key]
        return _zero_gaps(covariate.rows(edges)) if covariate.has_missing else covariate.rows(edges)

    def _usable(self, edges: slice, terms: Sequence[Term]) -> Bools | None:
        """Mark the rows in which these terms are known and, with the response, have weight."""
        own = (t for t in terms if self.response is None or t != RESPONSE)
        dropping = []
        if self.has_missing and (lags := {term.lag for term in own if term.series is None}):
            # Shifting the flat array is quicker. What it carries over from the edge before lands
            # in the first periods, which are no responses.
            absent = np.isnan(self.series[edges], order="C")
            marks = np.zeros(absent.size, dtype=bool)
            for lag in lags:
                marks[lag:] |= absent.ravel()[: absent.size - lag]
            dropping.append(marks.reshape(absent.shape)[:, self.start :])
        if self.response is not None and RESPONSE in terms:
            dropping.append(np.isnan(self.response[edges]))
        if self.weights is not None and RESPONSE in terms:
            dropping.append(~(self.weights[edges] > 0))
        for covariate in self.used_covariates.values():
            if covariate.has_missing:
                gaps = np.isnan(covariate.window(self.start).rows(edges))
                dropping.append(np.broadcast_to(gaps, (edges.stop - edges.start, self.shape[1])))
        if not dropping or (keep := ~reduce(np.logical_or, dropping)).all():
            return None
        return keep


def grams(stack: Floats) -> Floats:
    """Multiply each matrix of a stack by its own transpose."""
    # Equal factors would make numpy call BLAS's symmetric routine, twice as slow at this size.
    # One without the first row and one without the last give all but two corners.
    size = stack.shape[1]
    products = np.empty((len(stack), size, size))
    if size:
        lower = stack[:, 1:] @ stack[:, :-1].transpose(0, 2, 1)
        products[:, :-1, 1:] = lower.transpose(0, 2, 1)
        products[:, 1:, :-1] = lower
        for corner in {0, size - 1}:
            products[:, corner, corner] = np.vecdot(stack[:, corner], stack[:, corner])
    return products


def _lagged(values: Floats, start: int, term: Term) -> Floats:
    if values.shape[1] == 1:
        return values
    return values[:, start - term.lag : values.shape[1] - term.lag]


def _kept(weights: Floats, keep: Bools | None) -> Floats:
    return weights if keep is None else np.where(keep, weights, 0.0)


def _zero_gaps(values: Floats) -> Floats:
    return Summand(values, fill=True)[ALL]
