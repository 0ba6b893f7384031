"""A design's rows in forward deviations, and their instruments, for all periods or a window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix
from gnaredge._estimation.edge_means import learn_edge_means
from gnaredge._estimation.terms import EDGE_EFFECTS, Term, pooled_terms
from gnaredge._estimation.time_effects import Absorption
from gnaredge._tools.types import Bools, Floats

_T = TypeVar("_T")
_WIDE = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations(DesignMatrix):
    """The design of a `model`, allowing for edge means, with each edge's rows times its `factors`.

    The model has no weights and no response of its own, since a deviation mixes its rows.
    If it holds only a window of the periods, `before` and `total` are the `edge_sums` of the
    earlier periods and of all.
    """

    model: DesignMatrix
    factors: Floats | None = None
    before: Floats | None = None
    total: Floats | None = None

    @classmethod
    def of(cls, model: DesignMatrix, scales: Floats | None, **changes: Any) -> Self:
        """Return a model's equations, with each edge's series multiplied by its scale."""
        same = {field.name: getattr(model, field.name) for field in fields(DesignMatrix)}
        series = model.series if scales is None else model.series * scales[:, None]
        same.update(changes, terms=(*pooled_terms(model.terms), EDGE_EFFECTS), series=series)
        return cls(**same, model=model)

    @property
    def columns(self) -> Sequence[Term]:
        return [*pooled_terms(self.terms), RESPONSE]

    def edge_sums(self) -> Floats:
        """Return the sums of the columns, then the number of rows, as (columns + 1, edges)."""
        sums = np.empty((len(self.columns) + 1, len(self.series)))

        def add_up(block: Block) -> None:
            sums[:-1, block.edges] = (block.by_edge(self.columns) @ np.ones(block.shape[1])).T
            sums[-1, block.edges] = block.shape[1] if block.keep is None else block.keep.sum(axis=1)

        self.visit(add_up)
        return sums

    def rows(self, block: Block) -> tuple[Floats, Bools]:
        """Return [H X* y*] as (periods, columns, edges), and mark the rows that are used."""
        columns = self.columns
        size, tile = len(columns) - 1, block.by_period(columns)
        keep = np.ones((len(tile), 1, 1), bool) if block.keep is None else block.keep.T[:, None]
        through = _running_sums(np.ascontiguousarray(keep, dtype=np.float64))
        factors = 1.0 if self.factors is None else self.factors[block.edges]
        if self.factors is not None:
            tile *= factors
        sums = _running_sums(tile)
        total, count = sums[-1], through[-1]
        if self.before is not None and self.total is not None:
            sums += factors * self.before[:-1, block.edges]
            through = through + self.before[-1, block.edges]
            total, count = factors * self.total[:-1, block.edges], self.total[-1:, block.edges]
        later = count - through
        used = keep & (through > 1) & (later > 0)
        rows = np.empty((len(tile), 2 * size + 1, tile.shape[2]))
        instruments, forward = rows[:, :size], rows[:, size:]
        np.subtract(sums, total, out=forward)
        forward *= 1 / np.maximum(later, 1)
        forward += tile
        forward *= used * np.sqrt(later / (later + 1))
        np.multiply(tile[:, :-1], through, out=instruments)
        instruments -= sums[:, :-1]
        instruments *= used / np.maximum(through - 1, 1)
        covariates = np.flatnonzero([term.is_covariate for term in columns])
        instruments[:, covariates] = forward[:, covariates]
        return rows, np.broadcast_to(used[:, 0].T, block.shape)


class Deviated(Protocol):
    """A sample's `Equations`: in memory, or in windows of periods on Dask."""

    def reduce(self, function: Callable[[Equations], _T], combine: Callable[[_T, _T], _T]) -> _T:
        """Apply a function to each window, and combine the results from early to late."""

    def rescaled(self, scales: Floats, factors: Floats) -> "Deviated":
        """Return the same with each edge's series and rows multiplied by these."""


@dataclass(frozen=True, eq=False)
class DeviatedInMemory:
    """All periods as one window. The `absorption` is given if it is known."""

    model: DesignMatrix
    absorption: Absorption | None = None
    scales: Floats | None = None
    factors: Floats | None = None

    def reduce(self, function: Callable[[Equations], _T], combine: Callable[[_T, _T], _T]) -> _T:
        return function(self._equations)

    def rescaled(self, scales: Floats, factors: Floats) -> "DeviatedInMemory":
        return DeviatedInMemory(self.model, None, scales, factors)

    @cached_property
    def _equations(self) -> Equations:
        model = self.model
        plain = Equations.of(model, self.scales, absorption=self.absorption, factors=self.factors)
        timed = model.time_effects is not None
        uneven = model.has_missing or model.sizes is not None
        edge_means = learn_edge_means(plain.series, True, timed) if uneven else None
        return replace(plain, edge_means=edge_means).absorbed()


def _running_sums(values: Floats) -> Floats:
    """Accumulate along the first axis. On wide rows a loop is several times faster than cumsum."""
    if values[0].size < _WIDE:
        return values.cumsum(axis=0)
    sums = np.empty_like(values)
    sums[0] = values[0]
    for before, row, out in zip(sums, values[1:], sums[1:], strict=False):
        np.add(before, row, out=out)
    return sums
