"""Forward deviations on Dask. Each window is told its edges' sums before it, and in all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import add
from typing import TypeVar

import numpy as np

from gnaredge._design.dask.margins import Margins
from gnaredge._design.dask.stream import Stream, Window
from gnaredge._design.dask.window_design import WindowDesign
from gnaredge._estimation.design_matrix import Block
from gnaredge._estimation.deviations import Equations
from gnaredge._estimation.time_effects import BY_PERIOD, Absorption
from gnaredge._tools.types import Floats

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class DeviatedOnDask:
    """`levels` learns the edges' levels at given scales. With `gaps`, some rows may be dropped."""

    stream: Stream
    design: WindowDesign
    windows: Sequence[Window]
    levels: Callable[[Floats | None], Floats]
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
        levels = self.levels(self.scales) if self.design.gappy.any() else None
        builder = _WindowEquations(self.design, self.scales, self.factors, levels, self.gaps)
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
    levels: Floats | None
    gaps: bool
    effects: Floats | None = None

    def sums(self, window: Window, values: Floats) -> Floats:
        return self._equations(window, values).edge_sums()

    def margins(self, window: Window, values: Floats) -> Margins:
        equations = self._equations(window, values)

        def add_up(block: Block) -> tuple[Floats, Floats]:
            tile = block.by_edge(equations.columns)
            return tile @ np.ones(tile.shape[2]), tile.sum(axis=0)

        by_edge, by_period = zip(*equations.map(add_up), strict=True)
        return Margins.of(np.vstack(by_edge).T, np.sum(by_period, axis=0), equations.usable())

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
            model, self.scales, factors=self.factors, levels=self.levels, **sums
        )
        if not self.gaps:  # Then the edges' means change no effect that deviations would notice.
            return replace(equations, terms=model.terms).absorbed()
        if self.effects is None:
            return equations
        first = window.start - len(self.design.gappy) + self.effects.shape[1]
        effects, unused = self.effects[:, None, first : first + model.shape[1]], np.empty(0)
        return replace(equations, absorption=Absorption(BY_PERIOD, effects, unused, unused))
