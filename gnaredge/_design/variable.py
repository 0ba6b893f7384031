"""A covariate as the user gave it, before any lag or formula is applied."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from gnaredge._data.edges import Edges
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import By, Floats, Ints

Holds: TypeAlias = Literal["floats", "integers", "labels", "categories"]


HOLDS: tuple[Holds, ...] = ("floats", "integers", "labels", "categories")


@dataclass(frozen=True, eq=False)
class Variable:
    """Values with one row (by period), a row per edge, or a row per node. NaN is missing.

    A `timed` variable has a column per period, and any other has one column. Labels and
    categories, which only formulas read, are held as positions in `levels`.
    """

    values: Floats
    by: By
    timed: bool
    holds: Holds = "floats"
    levels: tuple[Any, ...] = ()

    @property
    def is_numeric(self) -> bool:
        return self.holds in ("floats", "integers")

    def owner(self, edges: Edges) -> Ints | None:
        """Return the row that each edge reads, if the rows are nodes."""
        return {"source": edges.network.source, "target": edges.network.target}.get(self.by)

    def lagged(self, lag: int) -> Floats:
        """Return the values `lag` periods earlier, missing before the first."""
        return shifted(self.values, lag) if self.timed else self.values


def shifted(values: Floats, lag: int) -> Floats:
    """Move the columns `lag` places later."""
    if not lag:
        return values
    moved = np.full(values.shape, np.nan)
    moved[:, lag:] = values[:, :-lag]
    return moved


def joined(old: Variable, n_old: int, new: Variable, n_new: int, edges: Edges) -> Variable:
    """Return `old` followed by `new`, expanded only as far as the two together vary."""
    new = _recoded(new, old)
    same_rows = old.by == new.by
    if same_rows and not (old.timed or new.timed):
        known = ~np.isnan(new.values)
        if np.array_equal(old.values[known], new.values[known]):
            return old
    n_rows = len(old.values) if same_rows else len(edges)
    require_memory(
        8 * n_rows * (n_old + n_new),
        f"A covariate with {n_rows:,} values in each of {n_old + n_new:,} periods",
        "Ask for fewer periods.",
    )
    values = np.empty((n_rows, n_old + n_new))
    for part, out in (old, values[:, :n_old]), (new, values[:, n_old:]):
        owner = None if same_rows else part.owner(edges)
        out[...] = part.values if owner is None else part.values[owner]
    holds = "floats" if new.holds == "floats" else old.holds
    return Variable(values, old.by if same_rows else "edge", True, holds, new.levels)


def _recoded(new: Variable, old: Variable) -> Variable:
    """Number the labels of `new` as those of `old` are, with any others after them."""
    if old.is_numeric:
        return new
    levels = tuple(dict.fromkeys([*old.levels, *new.levels]))
    position = {level: i for i, level in enumerate(levels)}
    codes = np.array([*(position[level] for level in new.levels), np.nan])
    values = codes[np.nan_to_num(new.values, nan=-1).astype(np.intp)]
    return replace(new, values=values, holds=old.holds, levels=levels)
