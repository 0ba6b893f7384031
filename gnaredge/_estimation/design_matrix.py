"""The design matrix [X y], never stacked: it is built one cache-sized block of edges at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._estimation.terms import ONES, Coefficients, Series, Term, edge_rows, neighborhoods
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.sums import slices
from gnaredge._tools.parallel import ordered_map
from gnaredge._tools.types import Bools, Floats, Ints, Rows

_T = TypeVar("_T")
_BLOCK_CELLS = 2**18
_MIN_BLOCK_EDGES = 64

RESPONSE = Term("response", None)


@dataclass(frozen=True, eq=False)
class Block:
    """A slice of edges, with every series that the terms read and gaps set to zero.

    `keep` marks the usable observations, and is None if all are. `multiplier` is what a row of
    the regression is multiplied by: 0 if dropped, else the root of its weight.
    """

    edges: slice
    series: Mapping[Series, Floats]
    start: int
    keep: Bools | None
    multiplier: Floats | None
    groups: Ints | None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of edges and of response periods."""
        n_edges, n_periods = self.series[None].shape
        return n_edges, n_periods - self.start

    def column(self, term: Term) -> Floats:
        """Return a view of a term's series at its lag, before any weight or group is applied."""
        return self._lagged(self.series[term.series], term)

    def by_edge(self, terms: Sequence[Term]) -> Floats:
        """Return this block of the design matrix, as (edges, terms, periods)."""
        n_edges, n_periods = self.shape
        tile = np.empty((n_edges, len(terms), n_periods))
        self._fill(tile.transpose(1, 0, 2), terms, self.series, self.multiplier)
        return tile

    def by_period(self, terms: Sequence[Term]) -> Floats:
        """Return this block of the design matrix, as (periods, terms, edges)."""
        n_edges, n_periods = self.shape
        tile = np.empty((n_periods, len(terms), n_edges))
        # Each series is transposed once, however many lags read it.
        series = {key: np.asfortranarray(values) for key, values in self.series.items()}
        multiplier = None if self.multiplier is None else np.asfortranarray(self.multiplier)
        self._fill(tile.transpose(1, 2, 0), terms, series, multiplier)
        return tile

    def counts(self) -> Ints:
        """Return the number of usable observations in each period."""
        n_edges, n_periods = self.shape
        if self.keep is None:
            return np.full(n_periods, n_edges)
        counts: Ints = np.count_nonzero(self.keep, axis=0)
        return counts

    def response_sum(self) -> float:
        """Return the sum of the usable responses."""
        response = self.column(RESPONSE)
        return float((response if self.keep is None else response * self.keep).sum())

    def _lagged(self, values: Floats, term: Term) -> Floats:
        if values.shape[1] == 1:
            return values
        return values[:, self.start - term.lag : values.shape[1] - term.lag]

    def _fill(
        self,
        tile: Floats,
        terms: Sequence[Term],
        series: Mapping[Series, Floats],
        multiplier: Floats | None,
    ) -> None:
        for out, term in zip(tile, terms, strict=True):
            column = self._lagged(series[term.series], term)
            if multiplier is None:
                out[...] = column
            else:
                np.multiply(column, multiplier, out=out)
            if term.group is not None:
                out[self.groups != term.group] = 0.0


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """[X y], with a row per edge and response period and a column per term, held implicitly.

    `values` is the transformed panel (edges × periods), and its columns from `start` on are the
    responses. The covariates span the same periods. An observation is dropped if its response,
    an own lag or a covariate is missing. `weights`, if given, has one entry per response.
    """

    terms: tuple[Term, ...]
    values: Floats
    has_missing: bool
    start: int
    neighbors: Neighbors
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    weights: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of edges and of response periods."""
        return len(self.values), self.values.shape[1] - self.start

    def weighted(self, weights: Floats) -> "DesignMatrix":
        """Return the same regression with a weight for each observation."""
        fields = self.terms, self.values, self.has_missing, self.start, self.neighbors
        other = DesignMatrix(*fields, self.covariates, weights)
        other.__dict__["_neighbor_rows"] = self._neighbor_rows
        return other

    def map(self, function: Callable[[Block], _T], width: int | None = None) -> Iterator[_T]:
        """Apply a function to every block, in order.

        `width` is the number of series that the function holds at once; by default, every term.
        """
        n_edges, n_periods = self.values.shape
        cells = n_periods * (width or len(self.terms) + 1)
        size = max(_MIN_BLOCK_EDGES, _BLOCK_CELLS // cells)
        rows = self._neighbor_rows  # Built here, or each thread would build its own.
        blocks, work = list(slices(n_edges, size)), n_edges * cells // 2
        return ordered_map(lambda edges: function(self._block(edges, rows)), blocks, work)

    def visit(self, function: Callable[[Block], None], width: int | None = None) -> None:
        """Call a function on every block, for what it writes to that block's rows."""
        deque(self.map(function, width), maxlen=0)

    def fitted(self, coefficients: Coefficients, *, needs_response: bool = True) -> Floats:
        """Return the one-step predictions, NaN where an observation is dropped.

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
        keep = self._usable(slice(0, len(self.values)), (*self.terms, RESPONSE))
        return np.ones(self.shape, dtype=bool) if keep is None else keep

    def residuals(self, coefficients: Coefficients) -> Floats:
        """Return the residuals, NaN where an observation is dropped."""
        fitted = self.fitted(coefficients)
        np.subtract(self.values[:, self.start :], fitted, out=fitted)
        return fitted

    @cached_property
    def _neighbor_rows(self) -> dict[Series, Rows]:
        return {
            hood: self.neighbors.rows(hood, self.values, self.has_missing)
            for hood in neighborhoods(self.terms)
        }

    @cached_property
    def used_covariates(self) -> dict[str, Covariate]:
        """The covariates that the terms read."""
        known = {ONES: UNIT, **self.covariates}
        return {t.series: known[t.series] for t in self.terms if isinstance(t.series, str)}

    def _block(self, edges: slice, neighbor_rows: Mapping[Series, Rows]) -> Block:
        own = self.values[edges]
        series: dict[Series, Floats] = {None: _zero_gaps(own) if self.has_missing else own}
        for hood, rows in neighbor_rows.items():
            series[hood] = rows(edges)
        for name, covariate in self.used_covariates.items():
            values = covariate.rows(edges)
            series[name] = _zero_gaps(values) if covariate.has_missing else values
        keep = self._usable(edges, (*self.terms, RESPONSE))
        multiplier = None if keep is None else keep.astype(np.float64)
        if self.weights is not None:
            root = np.sqrt(self.weights[edges])
            multiplier = root if keep is None else np.where(keep, root, 0.0)
        groups = None if self.neighbors.groups is None else self.neighbors.groups[edges]
        return Block(edges, series, self.start, keep, multiplier, groups)

    def _usable(self, edges: slice, terms: Sequence[Term]) -> Bools | None:
        gaps = []
        if self.has_missing:
            absent = np.isnan(self.values[edges])
            for lag in {term.lag for term in terms if term.series is None}:
                gaps.append(absent[:, self.start - lag : absent.shape[1] - lag])
        for covariate in self.used_covariates.values():
            if covariate.has_missing:
                gaps.append(np.isnan(covariate.window(self.start).rows(edges)))
        if not gaps:
            return None
        dropped = np.zeros((edges.stop - edges.start, self.shape[1]), dtype=bool)
        for gap in gaps:
            dropped |= gap
        return ~dropped if dropped.any() else None


def _zero_gaps(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, values)
