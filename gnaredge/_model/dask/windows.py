"""What a Dask worker does with one window of periods: its design, sums and forward deviations."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import add
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gnaredge._data.transforms import Transform
from gnaredge._estimation.cross_products import CrossProducts, period_products
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.deviations import Equations
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import Coefficients, Term, max_lag, neighborhoods
from gnaredge._estimation.time_effects import BY_PERIOD, Absorption, TimeEffects
from gnaredge._model.dask.stream import Stream, Window, require_task_memory
from gnaredge._operators.neighbors import Neighbors
from gnaredge._tools.arrays import BLAS_CELLS, slices
from gnaredge._tools.types import Bools, Floats

_T = TypeVar("_T")
_NULL = 1e-11  # An eigenvalue of the normal equations, which are at most 1.
# A worker gets the network without its operators, and its threads must not all build them.
_BUILDING = threading.Lock()


@dataclass(frozen=True, eq=False)
class WindowDesign:
    """What a worker needs to build the `DesignMatrix` of any window. It holds no labels."""

    terms: tuple[Term, ...]
    transform: Transform
    neighbors: Neighbors
    covariates: Mapping[str, Covariate]
    gappy: Bools
    edge_means: Floats | None
    time_effects: TimeEffects | None
    usual: Neighbors | None

    @property
    def lead(self) -> int:
        return self.transform.lost + max_lag(self.terms)

    def products(self, basis: Floats | None, window: Window, raw: Floats) -> CrossProducts:
        return period_products(self.design(window, raw), basis)

    def apply(self, function: Callable[[DesignMatrix], Any], window: Window, raw: Floats) -> Any:
        return function(self.design(window, raw).absorbed())

    def errors(self, coefficients: Coefficients, window: Window, raw: Floats) -> Floats:
        return self.design(window, raw).errors(coefficients)

    def effects(self, coefficients: Coefficients, window: Window, raw: Floats) -> Floats:
        design = self.design(window, raw)
        return np.array(design.effects(design.errors(coefficients)))

    def log_jacobian(self, window: Window, raw: Floats) -> float:
        return self.transform.log_jacobian(raw, self.design(window, raw).usable())

    def design(self, window: Window, values: Floats) -> DesignMatrix:
        with _BUILDING:
            for hood in neighborhoods(self.terms):
                self.neighbors.prepare(hood)
                (self.usual or self.neighbors).prepare(hood)
        values = self.transform.forward(values)
        first, stop = window.first + self.transform.lost, window.stop
        covariates = {name: each.window(first, stop) for name, each in self.covariates.items()}
        has_missing = bool(self.gappy[window.first : stop].any())
        start = window.start - first
        fields = self.terms, values, has_missing, start, self.neighbors, covariates
        return DesignMatrix(
            *fields, edge_means=self.edge_means, time_effects=self.time_effects, usual=self.usual
        )


@dataclass(frozen=True, eq=False)
class TwoWaySums:
    """Some columns' sums by edge and by period, over the cells that are kept. Windows add up.

    `kept` has one bit for each cell, as (periods, edges / 8). The rest are (columns, ...).
    """

    by_edge: Floats
    by_period: Floats
    kept: NDArray[np.uint8]

    @classmethod
    def of(cls, by_edge: Floats, by_period: Floats, keep: Bools) -> "TwoWaySums":
        return cls(by_edge, by_period, np.packbits(keep.T, axis=1))

    def __add__(self, later: "TwoWaySums") -> "TwoWaySums":
        by_period = np.hstack([self.by_period, later.by_period])
        return TwoWaySums(
            self.by_edge + later.by_edge, by_period, np.vstack([self.kept, later.kept])
        )

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """Return the period effects, each edge's sums net of them, and each edge's cells.

        Of all solutions, it is the one whose effects sum to 0 over the cells, as in `Projection`.
        """
        n_periods, n_edges = len(self.kept), self.by_edge.shape[1]
        parts = list(slices(n_edges, 8 * max(BLAS_CELLS // (8 * n_periods), 16)))
        counts = np.bitwise_count(self.kept).sum(axis=1)
        normal, totals, lengths = np.diag(counts * 1.0), self.by_period.copy(), np.empty(n_edges)
        for edges in parts:
            keep = self._keep(edges)
            lengths[edges] = keep.sum(axis=0)
            root = np.sqrt(np.maximum(lengths[edges], 1))
            keep /= root
            normal -= keep @ keep.T
            totals -= (self.by_edge[:, edges] / root) @ keep.T
        unit = 1 / np.sqrt(np.maximum(counts, 1))
        values, vectors = np.linalg.eigh(normal * unit * unit[:, None])
        axes = vectors[:, values > _NULL] * unit[:, None]
        effects = (totals @ axes / values[values > _NULL]) @ axes.T
        shares = np.hstack([effects @ self._keep(edges) for edges in parts])
        return effects, self.by_edge - shares, lengths

    def _keep(self, edges: slice) -> Floats:
        bits = self.kept[:, edges.start // 8 : -(-edges.stop // 8)]
        return np.unpackbits(bits, axis=1, count=edges.stop - edges.start).astype(np.float64)


def require_margins(n_edges: int, n_periods: int) -> None:
    """Refuse a sample whose marks and normal equations are too large."""
    require_task_memory(
        n_edges * n_periods / 4 + 40 * n_periods**2,
        f"Telling the means of {n_edges:,} edges with gaps from {n_periods:,} period effects",
        "Use fewer periods, or least squares with time_effects=True.",
    )


@dataclass(frozen=True, eq=False)
class DeviatedOnDask:
    """Forward deviations by window. Each is told its edges' sums before it, and in all.

    `edge_means` learns those means at given scales. With `gaps`, some rows may be dropped.
    """

    stream: Stream
    design: WindowDesign
    windows: Sequence[Window]
    edge_means: Callable[[Floats | None], Floats]
    gaps: bool
    scales: Floats | None = None
    factors: Floats | None = None

    def reduce(self, function: Callable[[Equations], _T], combine: Callable[[_T, _T], _T]) -> _T:
        builder, total = self._prepared
        apply = partial(builder.apply, function, total)
        return self.stream.accumulate(builder.sums, apply, combine, self.windows, 0 * total)

    def rescaled(self, scales: Floats, factors: Floats) -> "DeviatedOnDask":
        return replace(self, scales=scales, factors=factors)

    @cached_property
    def _prepared(self) -> tuple["_WindowEquations", Floats]:
        """Learn what every window must know of the others, and the sums of all."""
        edge_means = self.edge_means(self.scales) if self.design.gappy.any() else None
        builder = _WindowEquations(self.design, self.scales, self.factors, edge_means, self.gaps)
        if not self.gaps or self.design.time_effects is None:
            return builder, self.stream.reduce(builder.sums, add, self.windows)
        effects, sums, lengths = self.stream.reduce(builder.margins, add, self.windows).solve()
        return replace(builder, effects=effects), np.vstack([sums, lengths])


@dataclass(frozen=True, eq=False)
class _WindowEquations:
    """What a worker needs for any window's `Equations`. `effects` are (columns, responses)."""

    design: WindowDesign
    scales: Floats | None
    factors: Floats | None
    edge_means: Floats | None
    gaps: bool
    effects: Floats | None = None

    def sums(self, window: Window, values: Floats) -> Floats:
        return self._equations(window, values).edge_sums()

    def margins(self, window: Window, values: Floats) -> TwoWaySums:
        equations = self._equations(window, values)

        def add_up(block: Block) -> tuple[Floats, Floats]:
            tile = block.by_edge(equations.columns)
            return tile @ np.ones(tile.shape[2]), tile.sum(axis=0)

        by_edge, by_period = zip(*equations.map(add_up), strict=True)
        return TwoWaySums.of(np.vstack(by_edge).T, np.sum(by_period, axis=0), equations.usable())

    def apply(
        self,
        function: Callable[[Equations], _T],
        total: Floats,
        window: Window,
        values: Floats,
        before: Floats,
    ) -> _T:
        return function(self._equations(window, values, before=before, total=total))

    def _equations(self, window: Window, values: Floats, **sums: Floats) -> Equations:
        model = self.design.design(window, values)
        equations = Equations.of(
            model, self.scales, factors=self.factors, edge_means=self.edge_means, **sums
        )
        if not self.gaps:  # Then the edges' means change no effect that deviations would notice.
            return replace(equations, terms=model.terms).absorbed()
        if self.effects is None:
            return equations
        first = window.start - len(self.design.gappy) + self.effects.shape[1]
        effects, unused = self.effects[:, None, first : first + model.shape[1]], np.empty(0)
        return replace(equations, absorption=Absorption(BY_PERIOD, effects, unused, unused))
