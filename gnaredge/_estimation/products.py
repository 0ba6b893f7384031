"""Cross-products of the regressors and the response, kept per period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from gnaredge._estimation.design import RESPONSE, Block, Design
from gnaredge._estimation.terms import Series, Term, max_lag, pooled_terms
from gnaredge._limits import require_memory
from gnaredge._types import Floats, Ints

_BAND = 4  # Periods per small matrix product. Wider bands waste work off the diagonal.


@dataclass(frozen=True, eq=False)
class Products:
    """``gram[t]`` is [X y]'[X y] over the usable observations of period t.

    `counts` holds their number per period, and `response_sum` is the sum of all their y.
    """

    gram: Floats
    counts: Ints
    response_sum: float


def period_products(design: Design, basis: Floats | None = None) -> Products:
    """Return the products of the pooled terms and the response, or of [X y] @ basis."""
    columns = [*pooled_terms(design.terms), RESPONSE]
    require_products(design.shape[1], len(columns) - 1)
    if basis is None and _is_banded(design, columns):
        return _banded_products(design, columns)

    def multiply(block: Block) -> Products:
        tile = block.by_period(columns)
        if basis is not None:
            tile = basis.T @ tile
        return Products(tile @ tile.transpose(0, 2, 1), block.counts(), block.response_sum())

    return add_products(design.map(multiply))


def require_products(n_periods: int, n_terms: int) -> None:
    """Refuse per-period products that would not fit in the memory budget."""
    require_memory(
        8 * n_periods * (n_terms + 1) ** 2,
        f"Cross-products of {n_terms:,} terms in {n_periods:,} periods",
        "Use fewer lags, stages, groups or covariates.",
    )


def add_products(parts: Iterable[Products]) -> Products:
    """Add the products of several blocks of edges."""
    remaining = iter(parts)
    first = next(remaining)
    gram, counts, response_sum = first.gram, first.counts, first.response_sum
    for part in remaining:
        gram += part.gram
        counts += part.counts
        response_sum += part.response_sum
    return Products(gram, counts, response_sum)


def _is_banded(design: Design, columns: Sequence[Term]) -> bool:
    """Tell whether every column is a plain lag, and close enough for a band to pay."""
    plain = not any(term.is_covariate or term.group is not None for term in columns)
    n_series = len({term.series for term in columns})
    worthwhile = n_series**2 * (max_lag(columns) + _BAND) <= 8 * len(columns) ** 2
    return plain and worthwhile and not design.has_missing and design.weights is None


def _banded_products(design: Design, columns: Sequence[Term]) -> Products:
    """Read every product from a band of the periods × periods products of a few series.

    Lagged columns are shifted copies of one series, so none of them is ever built.
    """
    series = list(dict.fromkeys(term.series for term in columns))
    reach = max_lag(columns)
    n_edges, n_periods = design.values.shape
    # One full square covers the first periods, which have no complete band behind them.
    n_bands = (n_periods - reach) // _BAND
    head = n_periods - n_bands * _BAND

    def multiply(block: Block) -> tuple[Floats, Floats, float]:
        panels = [block.series[key] for key in series]
        bands = np.empty((len(series), len(series), n_bands, _BAND, _BAND + reach))
        for i, left in enumerate(panels):
            now = _windows(left, head, n_bands, _BAND).transpose(0, 2, 1)
            for j, right in enumerate(panels):
                past = _windows(right, head - reach, n_bands, _BAND + reach)
                np.matmul(now, past, out=bands[i, j])
        first = np.concatenate([panel[:, :head] for panel in panels], axis=1)
        column_sums = np.ones(len(first)) @ block.column(RESPONSE)
        return bands, first.T @ first, float(column_sums.sum())

    parts = design.map(multiply, width=len(series))
    bands, square, response_sum = next(parts)
    for part in parts:
        bands += part[0]
        square += part[1]
        response_sum += part[2]
    offsets = _by_offset(bands, square.reshape(len(series), head, len(series), head), reach)
    gram = _gather(offsets, columns, series, np.arange(design.start, n_periods))
    return Products(gram, np.full(len(gram), n_edges), response_sum)


def _windows(panel: Floats, first: int, count: int, width: int) -> Floats:
    """View `count` windows of periods, one band apart, as (windows, edges, periods)."""
    edge_stride, period_stride = panel.strides
    strides = (_BAND * period_stride, edge_stride, period_stride)
    return as_strided(panel[:, first:], (count, len(panel), width), strides, writeable=False)


def _by_offset(bands: Floats, square: Floats, reach: int) -> Floats:
    """Arrange the sums over edges of series i at t times series j at t − d as [i, j, t, d]."""
    n_series, head = square.shape[:2]
    offset = np.arange(reach + 1)
    period, row = np.arange(head)[:, None], np.arange(_BAND)[:, None]
    early = square.transpose(0, 2, 1, 3)[:, :, period, np.maximum(period - offset, 0)]
    late = bands[..., row, row + reach - offset].reshape(n_series, n_series, -1, reach + 1)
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
    return offsets.take(first + np.abs(lag[:, None] - lag) + width * periods[:, None, None])
