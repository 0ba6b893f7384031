"""Cross-products [X y]'[X y] of the regressors and the response, kept per period.

The general route multiplies tiles of the design matrix. Most fits take the faster one in `bands`,
which builds no column. With few lags it is quicker still to multiply the series pair by pair, in
each block that drops no observation.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np

from gnaredge._estimation.bands import banded_products, is_banded
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix, grams
from gnaredge._estimation.terms import EDGE_EFFECTS, ONES, Series, Term, pooled_terms
from gnaredge._estimation.time_effects import Absorption
from gnaredge._tools.arrays import ratio, slices
from gnaredge._tools.limits import memory_budget, require_memory
from gnaredge._tools.types import Floats, Ints

_PAIRS_PER_BAND = 3  # A band of two series' products costs more than this many single offsets.
_COPIES = 3  # Of the per-period products, at the peak of a fit with a robust covariance.
_WINDOW_CELLS = 2**21  # Products by period that are held at once, or more for a larger panel.
_MOST_CANCELLED = 1e5  # How many times smaller a sum of squares may get by subtraction.

_Pairs = dict[tuple[Series, Series, int], list[tuple[int, int]]]


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """``gram[t]`` is [X y]'[X y] over the usable observations of period t.

    `counts` holds their number per period, and `response_sum` is the weighted sum of their y.
    With an `absorption`, the products are net of its time effects. With `windows`, ``gram[0]`` is
    the sum over all periods that `gram` lacks, and that function computes each period's own again.
    """

    gram: Floats
    counts: Ints
    response_sum: float
    absorption: Absorption | None = None
    windows: Callable[[], Iterator[Floats]] | None = None

    def by_period(self) -> Iterator[Floats]:
        """Yield each period's products, in windows of periods."""
        return iter([self.gram]) if self.windows is None else self.windows()


@dataclass(frozen=True, eq=False)
class PeriodProducts:
    """Each period's products of [X y] @ `change`. `windows` yields those of [X y] in parts."""

    windows: Callable[[], Iterable[Floats]]
    change: Floats

    @classmethod
    def of(cls, gram: Floats) -> "PeriodProducts":
        return cls(lambda: [gram], np.eye(gram.shape[1]))

    def __iter__(self) -> Iterator[Floats]:
        return (self.change.T @ gram @ self.change for gram in self.windows())

    def scores(self, root: Floats) -> Floats:
        """Return the last column's products with the others, X, and the squares of X @ root.T.

        They are stacked as (2, periods, p).
        """
        others, last = self.change[:, :-1], self.change[:, -1]
        weights = others @ root.T
        parts = [
            [gram @ last @ others, np.abs(np.einsum("tij,ij->tj", gram @ weights, weights))]
            for gram in self.windows()
        ]
        return np.concatenate(parts, axis=1)


def period_windows(n_periods: int, n_terms: int, cells: int) -> list[slice]:
    """Split the periods so that a window's products hold at most `cells`, and fit the budget."""
    require_products(1, n_terms)
    cells = min(cells, int(memory_budget()) // (8 * _COPIES))
    return list(slices(n_periods, cells // (n_terms + 1) ** 2))


def total_products(
    design: DesignMatrix, basis: Floats | None = None, apart: int = 0
) -> CrossProducts:
    """Return `period_products`. If they are large, add up all but the last `apart` periods'."""
    cells = max(_WINDOW_CELLS, 2 * design.series.size)
    windows = period_windows(design.shape[1], len(pooled_terms(design.terms)), cells)
    if len(windows) == 1:
        return period_products(design, basis)
    require_products(apart, len(pooled_terms(design.terms)))
    net = design.absorbed()

    def parts() -> Iterator[CrossProducts]:
        for periods in windows:
            absorption = net.absorption and net.absorption.within(periods)
            yield _products(net.within(periods).with_absorption(absorption), basis)

    total, last, counts, response_sum = np.zeros(1), [], [], 0.0
    for periods, part in zip(windows, parts(), strict=True):
        summed = max(design.shape[1] - apart - periods.start, 0)
        total = total + part.gram[:summed].sum(axis=0, keepdims=True)
        last.append(part.gram[summed:].copy())
        counts.append(part.counts)
        response_sum += part.response_sum
    fields = np.concatenate([total, *last]), np.concatenate(counts), response_sum, net.absorption
    return CrossProducts(*fields, lambda: (part.gram for part in parts()))


def period_products(design: DesignMatrix, basis: Floats | None = None) -> CrossProducts:
    """Return the products of the pooled terms and the response, or of [X y] @ basis."""
    require_products(design.shape[1], len(pooled_terms(design.terms)))
    if basis is None and (net := _net_of_period_means(design)):
        return net
    return _products(design.absorbed(), basis)


def _products(design: DesignMatrix, basis: Floats | None) -> CrossProducts:
    columns = [*pooled_terms(design.terms), RESPONSE]
    lagged = [term for term in columns if not term.is_covariate]
    by_pair = basis is None and design.is_autoregression
    by_pair &= set(design.used_covariates) <= {ONES}
    by_pair &= len(_pairs(lagged)) <= _PAIRS_PER_BAND * len({term.series for term in lagged}) ** 2
    if basis is None and (design.has_missing or not by_pair) and is_banded(design, columns):
        return CrossProducts(*banded_products(design, columns))
    pairs_in = cache(partial(_pairs, columns))

    def multiply(block: Block) -> CrossProducts:
        groups = block.groups
        if by_pair and block.keep is None and (groups is None or not np.ptp(groups)):
            gram = _pair_products(block, columns, pairs_in(None if groups is None else groups[0]))
            return CrossProducts(gram, block.counts(), block.response_sum())
        tile = block.by_period(columns)
        if basis is not None:
            tile = basis.T @ tile
        return CrossProducts(grams(tile), block.counts(), block.response_sum())

    tiled = not by_pair or design.has_missing
    parts = design.map(multiply, None if tiled else 2)
    return replace(add_products(parts), absorption=design.absorption)


def _net_of_period_means(design: DesignMatrix) -> CrossProducts | None:
    """Absorb period effects by subtracting from the plain products, if that is accurate."""
    time_effects = design.time_effects
    if not time_effects or time_effects.owners or design.absorption or EDGE_EFFECTS in design.terms:
        return None
    terms = Term(ONES, ONES), *design.terms
    plain = _products(replace(design, terms=terms), None)
    counts, sums, raw = plain.gram[:, 0, 0], plain.gram[:, 0, 1:], plain.gram[:, 1:, 1:]
    means = ratio(sums, counts[:, None])
    gram, squares = raw - sums[:, :, None] * means[:, None], np.einsum("tii->i", raw)
    if (np.einsum("tii->i", gram) * _MOST_CANCELLED < squares).any():
        return None
    absorption = Absorption(time_effects, means.T[:, None], counts[None], squares)
    return CrossProducts(gram, plain.counts, plain.response_sum, absorption)


def require_products(n_periods: int, n_terms: int) -> None:
    """Refuse per-period products that would not fit in the memory budget."""
    require_memory(
        8 * _COPIES * n_periods * (n_terms + 1) ** 2,
        f"Cross-products of {n_terms:,} terms in {n_periods:,} periods",
        "Use fewer lags, stages, groups or covariates.",
    )


def add_products(parts: Iterable[CrossProducts]) -> CrossProducts:
    """Add the products of several blocks of edges."""
    remaining = iter(parts)
    first = next(remaining)
    gram, counts, response_sum = first.gram, first.counts, first.response_sum
    for part in remaining:
        gram += part.gram
        counts += part.counts
        response_sum += part.response_sum
    return CrossProducts(gram, counts, response_sum)


def _pairs(columns: Sequence[Term], group: int | None = None) -> _Pairs:
    """Sort the pairs of columns by series and offset, leaving out those of another `group`.

    Pairs that share both have the same products, shifted in time. Ones have no offset.
    """
    active = [i for i, term in enumerate(columns) if group is None or term.group in (None, group)]
    series, pairs = [term.series for term in columns], defaultdict(list)
    first = [series.index(key) for key in series]  # Numbers hash faster than neighbourhoods.
    active.sort(key=lambda i: (columns[i].lag, first[i]))
    for i, j in combinations_with_replacement(active, 2):
        offset = 0 if columns[i].is_covariate else columns[j].lag - columns[i].lag
        pairs[first[i], first[j], offset].append((i, j))
    return {(series[i], series[j], offset): places for (i, j, offset), places in pairs.items()}


def _pair_products(block: Block, columns: Sequence[Term], pairs: _Pairs) -> Floats:
    """Return the products of a block whose observations all count in full. Ones must be first."""
    n_edges, n_periods = block.shape
    gram = np.zeros((n_periods, len(columns), len(columns)))
    for (later, earlier, offset), places in pairs.items():
        if earlier == ONES:
            products = np.full(block.start + n_periods, float(n_edges))
        elif later == ONES:
            products = np.ones(n_edges) @ block.series[earlier]
        else:
            factors = block.series[later][:, offset:], block.series[earlier][:, : -offset or None]
            products = np.einsum("et,et->t", *factors)
        for i, j in places:
            gram[:, i, j] = gram[:, j, i] = products[block.start - columns[j].lag :][:n_periods]
    return gram
