"""Cross-products [X y]'[X y] of the regressors and the response, kept per period.

The general route multiplies tiles of the design matrix. Complete data take the faster banded one:
lagged columns are shifted copies of a few series, so every product lies in a band of those
series' periods × periods products, and no column is ever built. A covariate that varies by period
alone needs only each series' sum over edges. With few lags it is quicker still to multiply the
series pair by pair, in each block that drops no observation.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix
from gnaredge._estimation.terms import EDGE_EFFECTS, ONES, Series, Term, max_lag, pooled_terms
from gnaredge._estimation.time_effects import Absorption
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints

_BAND = 4  # Periods per small matrix product. Wider bands waste work off the diagonal.
_PAIRS_PER_BAND = 3  # A band of two series' products costs more than this many single offsets.
_COPIES = 3  # Of the per-period products, at the peak of a fit with a robust covariance.
_MOST_CANCELLED = 1e5  # How many times smaller a sum of squares may get by subtraction.

_Pairs = dict[tuple[Series, Series, int], list[tuple[int, int]]]


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """``gram[t]`` is [X y]'[X y] over the usable observations of period t.

    `counts` holds their number per period, and `response_sum` is the sum of all their y.
    With an `absorption`, the products are net of its time effects.
    """

    gram: Floats
    counts: Ints
    response_sum: float
    absorption: Absorption | None = None


def period_products(design: DesignMatrix, basis: Floats | None = None) -> CrossProducts:
    """Return the products of the pooled terms and the response, or of [X y] @ basis."""
    require_products(design.shape[1], len(pooled_terms(design.terms)))
    if basis is None and (net := _net_of_period_means(design)):
        return net
    return _products(design.absorbed(), basis)


def _products(design: DesignMatrix, basis: Floats | None) -> CrossProducts:
    columns = [*pooled_terms(design.terms), RESPONSE]
    lagged = [term for term in columns if not term.is_covariate]
    by_pair = basis is None and not design.absorption and set(design.used_covariates) <= {ONES}
    by_pair &= len(_pairs(lagged)) <= _PAIRS_PER_BAND * len({term.series for term in lagged}) ** 2
    if basis is None and not by_pair and _is_banded(design, columns):
        gram, response_sum = _banded_products(design, columns)
        return CrossProducts(gram, np.full(len(gram), len(design.values)), response_sum)
    pairs_in = cache(partial(_pairs, columns))

    def multiply(block: Block) -> CrossProducts:
        groups = block.groups
        if by_pair and block.multiplier is None and (groups is None or not np.ptp(groups)):
            gram = _pair_products(block, columns, pairs_in(None if groups is None else groups[0]))
            return CrossProducts(gram, block.counts(), block.response_sum())
        tile = block.by_period(columns)
        if basis is not None:
            tile = basis.T @ tile
        return CrossProducts(grams(tile), block.counts(), block.response_sum())

    tiled = not by_pair or design.has_missing or design.weights is not None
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
    means = sums / np.maximum(counts, 1)[:, None]
    gram, squares = raw - sums[:, :, None] * means[:, None], np.einsum("tii->i", raw)
    if (np.einsum("tii->i", gram) * _MOST_CANCELLED < squares).any():
        return None
    absorption = Absorption(time_effects, means.T[:, None], counts[None], squares)
    return CrossProducts(gram, plain.counts, plain.response_sum, absorption)


def grams(stack: Floats) -> Floats:
    """Multiply each matrix of a stack by its own transpose."""
    # Without the copy numpy calls BLAS's symmetric routine, which is twice as slow at this size.
    products: Floats = stack @ stack.copy().transpose(0, 2, 1)
    return products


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
    active.sort(key=lambda i: (columns[i].lag, series.index(series[i])))
    for i, j in combinations_with_replacement(active, 2):
        offset = 0 if series[i] == ONES else columns[j].lag - columns[i].lag
        pairs[series[i], series[j], offset].append((i, j))
    return pairs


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


def _is_banded(design: DesignMatrix, columns: Sequence[Term]) -> bool:
    """Tell whether the banded route applies, and the lags are close enough for it to pay."""
    if design.has_missing or design.weights is not None or design.absorption:
        return False
    shared = all(
        len(covariate.values) == 1 and covariate.owner is None and not covariate.has_missing
        for covariate in design.used_covariates.values()
    )
    n_series = len({term.series for term in columns if not term.is_covariate})
    worthwhile = n_series**2 * (max_lag(columns) + _BAND) <= 8 * len(columns) ** 2
    return shared and worthwhile and all(term.group is None for term in columns)


def _banded_products(design: DesignMatrix, columns: Sequence[Term]) -> tuple[Floats, float]:
    """Return each period's products of the columns, and the sum of the last, the response."""
    lagged = [term for term in columns if not term.is_covariate]
    series = list(dict.fromkeys(term.series for term in lagged))
    offsets, sums = _sum_over_edges(design, series, max_lag(lagged))
    periods = np.arange(design.start, design.values.shape[1])
    gram = _gather(offsets, lagged, series, periods)
    response_sum = float(sums[series.index(None), design.start :].sum())
    if len(lagged) == len(columns):
        return gram, response_sum

    # Where one of two columns is the same on every edge, their product is that of their means.
    n_edges, means = len(design.values), np.empty((len(periods), len(columns)))
    for j, term in enumerate(columns):
        if isinstance(term.series, str):
            means[:, j] = design.used_covariates[term.series].window(design.start).values[0]
        else:
            means[:, j] = sums[series.index(term.series), periods - term.lag] / n_edges
    whole = n_edges * means[:, :, None] * means[:, None]
    places = np.flatnonzero([not term.is_covariate for term in columns])
    whole[:, places[:, None], places] = gram
    return whole, response_sum


def _sum_over_edges(
    design: DesignMatrix, series: list[Series], order: int
) -> tuple[Floats, Floats]:
    """Return the series' products, as `_by_offset` arranges them, and their sums by period."""
    n_periods = design.values.shape[1]
    # One full square covers the first periods, which have no complete band behind them.
    n_bands = (n_periods - order) // _BAND
    head = n_periods - n_bands * _BAND
    summed = series if design.used_covariates else [None]

    def multiply(block: Block) -> tuple[Floats, Floats, Floats]:
        panels = [block.series[key] for key in series]
        bands = np.empty((len(series), len(series), n_bands, _BAND, _BAND + order))
        windows = [_windows(panel, head - order, n_bands, _BAND + order) for panel in panels]
        for i, left in enumerate(windows):
            now = left[:, :, order:].transpose(0, 2, 1)
            for j, past in enumerate(windows):
                np.matmul(now, past, out=bands[i, j])
        first = np.concatenate([panel[:, :head] for panel in panels], axis=1)
        sums = np.zeros((len(series), n_periods))
        for key in summed:
            np.matmul(np.ones(len(first)), block.series[key], out=sums[series.index(key)])
        return bands, first.T @ first, sums

    parts = design.map(multiply, width=len(series))
    bands, square, sums = next(parts)
    for part in parts:
        bands += part[0]
        square += part[1]
        sums += part[2]
    return _by_offset(bands, square.reshape(len(series), head, len(series), head), order), sums


def _windows(panel: Floats, first: int, count: int, width: int) -> Floats:
    """View `count` windows of periods, one band apart, as (windows, edges, periods)."""
    edge_stride, period_stride = panel.strides
    strides = (_BAND * period_stride, edge_stride, period_stride)
    return as_strided(panel[:, first:], (count, len(panel), width), strides, writeable=False)


def _by_offset(bands: Floats, square: Floats, order: int) -> Floats:
    """Arrange the sums over edges of series i at t times series j at t − d as [i, j, t, d]."""
    n_series, head = square.shape[:2]
    offset = np.arange(order + 1)
    period, row = np.arange(head)[:, None], np.arange(_BAND)[:, None]
    early = square.transpose(0, 2, 1, 3)[:, :, period, np.maximum(period - offset, 0)]
    late = bands[..., row, row + order - offset].reshape(n_series, n_series, -1, order + 1)
    return np.concatenate([early, late], axis=2)


def _gather(
    offsets: Floats, columns: Sequence[Term], series: list[Series], periods: Ints
) -> Floats:
    lag = np.array([term.lag for term in columns])
    which = np.array([series.index(term.series) for term in columns])
    row_is_later = lag[:, None] <= lag
    later = np.where(row_is_later, which[:, None], which)
    earlier = np.where(row_is_later, which, which[:, None])
    n_series, _, n_periods, width = offsets.shape
    first = ((later * n_series + earlier) * n_periods - np.minimum(lag[:, None], lag)) * width
    gram: Floats = offsets.take(first + np.abs(lag[:, None] - lag) + width * periods[:, None, None])
    return gram
