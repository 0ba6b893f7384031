"""Each period's cross-products, from a band of the series' own periods × periods products.

Lagged columns are shifted copies of a few series. With those interleaved, period by period, a row
of the design matrix is a short run of adjacent numbers, and its products lie near the diagonal.
Rows that gaps drop are then subtracted, unless it is quicker or safer to add up the others.
A covariate that varies by period alone needs only each column's sum over edges.
"""

from collections.abc import Sequence

import numpy as np

from gnaredge._estimation.design_matrix import Block, DesignMatrix, grams
from gnaredge._estimation.terms import Term, max_lag
from gnaredge._tools.types import Bools, Floats, Ints

_BAND = 4  # Periods per small matrix product. Wider bands waste work off the diagonal.
_MOST_DROPPED = 0.4  # The share of a period's rows up to which subtracting them is quicker.
_MOST_CANCELLED = 100  # How many times smaller a period's sum of squares may get by that.


def is_banded(design: DesignMatrix, columns: Sequence[Term]) -> bool:
    """Tell whether this route applies, and the lags are close enough for it to pay."""
    if not design.is_autoregression:
        return False
    shared = all(
        len(covariate.values) == 1 and covariate.owner is None and not covariate.has_missing
        for covariate in design.used_covariates.values()
    )
    n_series, order = len({t.series for t in columns if not t.is_covariate}), max_lag(columns)
    if design.has_missing:
        worthwhile = n_series * (order + 1) <= 1.5 * len(columns)
    else:
        worthwhile = n_series**2 * (order + _BAND) <= 8 * len(columns) ** 2
    return shared and worthwhile and all(term.group is None for term in columns)


def banded_products(design: DesignMatrix, columns: Sequence[Term]) -> tuple[Floats, Ints, float]:
    """Return each period's products of the columns and its rows, and the last column's sum."""
    bands = _Bands(design, [term for term in columns if not term.is_covariate])
    multiply = bands.of_usable if design.has_missing else bands.of_all
    parts = design.map(multiply, width=len(bands.series))
    gram, sums, counts = next(parts)
    for part in parts:
        gram += part[0]
        sums += part[1]
        counts += part[2]
    if not design.has_missing:
        gram = gram.take(bands.places)
    response_sum = float(sums[:, -1].sum())
    if not design.used_covariates:
        return gram, counts, response_sum

    # Where one of two columns is the same on every edge, their product is that of their means.
    lagged = np.flatnonzero([not term.is_covariate for term in columns])
    means = np.empty((len(counts), len(columns)))
    means[:, lagged] = sums / np.maximum(counts, 1)[:, None]
    for j, term in enumerate(columns):
        if isinstance(term.series, str):
            means[:, j] = design.used_covariates[term.series].window(design.start).values[0]
    whole = counts[:, None, None] * means[:, :, None] * means[:, None]
    whole[:, lagged[:, None], lagged] = gram
    return whole, counts, response_sum


class _Bands:
    """The products of some lagged columns, a block of edges at a time.

    A block's cells are stored as (edges, periods, series), between two margins of zeros. A window
    may reach into a margin or the next edge, but those products are never read.
    """

    def __init__(self, design: DesignMatrix, columns: Sequence[Term]) -> None:
        self.series = list(dict.fromkeys(term.series for term in columns))
        self._summed = self.series if design.used_covariates else [None]
        self._order, self._n_responses = max_lag(columns), design.shape[1]
        self._skipped = design.start - self._order
        size, which = len(self.series), [self.series.index(term.series) for term in columns]
        self._margin, self._step = size * self._order, size * _BAND
        # Where each column is in a row's run of numbers, and in an edge's for each response.
        self._run = np.array(which) + size * np.array([self._order - term.lag for term in columns])
        self._cells = size * np.arange(self._n_responses)[:, None] + self._run
        self._first_summed = 0 if design.used_covariates else -1
        # Band b holds cells from b · step on, times the cells from one margin before them on.
        width, (band, row) = self._margin + self._step, np.divmod(self._cells, self._step)
        squares = (band * self._step + row) * width + self._margin + row
        later = self._run[:, None] >= self._run
        places = np.where(later, squares[:, :, None], squares[:, None])
        self.places = places - np.abs(self._run[:, None] - self._run)

    def of_all(self, block: Block) -> tuple[Floats, Floats, Ints]:
        """Return the bands, each period's sums of the columns, and its number of rows."""
        return self._bands(self._interleaved(block), block), self._sums(block), block.counts()

    def of_usable(self, block: Block) -> tuple[Floats, Floats, Ints]:
        """Return each period's products and sums over the rows that are kept, and their number."""
        cells, n_edges = self._interleaved(block), block.shape[0]
        if block.keep is None:
            return self._bands(cells, block).take(self.places), self._sums(block), block.counts()
        keep = np.ascontiguousarray(block.keep.T)
        counts = np.bitwise_count(np.packbits(keep, axis=1)).sum(axis=1, dtype=np.intp)
        used = counts > 0
        dropped = (n_edges - counts) * used
        if dropped.max() <= _MOST_DROPPED * n_edges:
            whole = self._bands(cells, block).take(self.places) * used[:, None, None]
            gram, sums = self._of_rows(cells, keep < used[:, None], dropped)
            np.subtract(whole, gram, out=gram)
            left, before = np.einsum("tii->ti", gram), np.einsum("tii->ti", whole)
            if (left * _MOST_CANCELLED >= before).all():
                return gram, self._sums(block) * used[:, None] - sums, counts
        return *self._of_rows(cells, keep, counts), counts

    def _interleaved(self, block: Block) -> Floats:
        shape = block.shape[0], self._order + self._n_responses, len(self.series)
        cells = np.empty(shape[0] * shape[1] * shape[2] + 2 * self._margin + self._step)
        end = len(cells) - self._margin - self._step
        cells[: self._margin] = cells[end:] = 0.0
        inner = cells[self._margin : end].reshape(shape)
        for i, key in enumerate(self.series):
            inner[:, :, i] = block.series[key][:, self._skipped :]
        return cells

    def _bands(self, cells: Floats, block: Block) -> Floats:
        per_edge = len(self.series) * (self._order + self._n_responses)
        shape = -(-per_edge // self._step), block.shape[0], self._margin + self._step
        windows = np.ndarray(shape, cells.dtype, cells, 0, (8 * self._step, 8 * per_edge, 8))
        return np.asarray(windows[:, :, self._margin :].transpose(0, 2, 1) @ windows)

    def _sums(self, block: Block) -> Floats:
        """Return the sums of the response, and of the other columns if a covariate needs them."""
        sums = np.zeros((self._order + self._n_responses, len(self.series)))
        for key in self._summed:
            total = np.ones(block.shape[0]) @ block.series[key]
            sums[:, self.series.index(key)] = total[self._skipped :]
        return np.asarray(sums.take(self._cells))

    def _of_rows(self, cells: Floats, chosen: Bools, counts: Ints) -> tuple[Floats, Floats]:
        """Return the products and sums of the rows marked in `chosen` (periods, edges)."""
        (n_responses, n_edges), size = chosen.shape, len(self.series)
        n_periods, width = self._order + n_responses, int(self._run.max()) + 1
        # Periods with fewer rows are filled up with a run of zeros from the last margin.
        starts = np.full((n_responses, counts.max()), n_edges * n_periods)
        shifts = np.repeat(np.arange(n_responses) * (n_edges * n_periods - 1), counts)
        filled = np.arange(starts.shape[1]) < counts[:, None]
        starts[filled] = np.flatnonzero(chosen) * n_periods - shifts
        # As one opaque item each, the runs are gathered several times faster than as rows.
        layout = 8 * self._margin, (8 * size,)
        runs = np.ndarray((n_edges * n_periods + 1,), f"V{8 * width}", cells, *layout)
        rows = runs[starts].view(np.float64).reshape(*starts.shape, width)
        sums = np.zeros((n_responses, width))
        sums[:, self._first_summed :] = np.ones(starts.shape[1]) @ rows[:, :, self._first_summed :]
        return grams(rows.transpose(0, 2, 1))[:, self._run[:, None], self._run], sums[:, self._run]
