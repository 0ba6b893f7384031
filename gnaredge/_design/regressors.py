"""A model's covariates: the values given, and the recipe that makes regressors of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.spacing import show
from gnaredge._design.calendar import Grid, periods_between
from gnaredge._design.exog import Wanted, by_name, gaps, name_cells, read_variable
from gnaredge._design.variable import Variable, joined
from gnaredge._estimation.covariate import Covariate
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.types import Bools
from gnaredge.errors import DataError, SpecificationError


class Recipe(Protocol):
    """How the constructor's arguments, or a formula, turn variables into regressors."""

    @property
    def lags(self) -> Mapping[str, tuple[int, ...]]:
        """The lags at which each variable is read."""

    @property
    def counts_periods(self) -> bool:
        """Whether a trend or season depends on where the sample starts."""

    def columns(self, variables: Mapping[str, Variable], grid: Grid) -> dict[str, Covariate]:
        """Return each regressor over the grid, by the name of its term."""

    def split(self, exog: object, expected: Mapping[str, Variable], wanted: Wanted) -> object:
        """Return `exog` in a form that `by_name` reads."""


@dataclass(frozen=True, eq=False)
class Regressors:
    """`variables` span the model's timeline. `offset` is that of `Grid`."""

    recipe: Recipe
    variables: Mapping[str, Variable] = field(default_factory=dict)
    offset: int = 0

    @property
    def longest_lag(self) -> int:
        timed = (name for name, variable in self.variables.items() if variable.timed)
        return max((max(self.recipe.lags[name]) for name in timed), default=0)

    def columns(self, grid: Grid, exog: object = None) -> dict[str, Covariate]:
        """Return the regressors over a grid, with the values after the sample from `exog`."""
        variables = self.variables
        if grid.steps and variables:
            future = grid.index[len(grid.timeline) :]
            wanted = Wanted(grid.edges, future, np.ones(grid.steps, dtype=bool), future)
            variables = self._continued(exog, wanted, len(grid.timeline), forecasting=True)
        elif not variables:
            refuse_exog(exog)
        return self.recipe.columns(variables, replace(grid, offset=self.offset))

    def appended(
        self, panel: Panel, n_old: int, rows: pd.Index | None, exog: object
    ) -> "Regressors":
        """Return the covariates of `panel`, whose first `n_old` periods are the present ones."""
        wanted = observed(panel, rows, n_old)
        return replace(self, variables=self._continued(exog, wanted, n_old, forecasting=False))

    def applied(
        self, old: Grid, panel: Panel, rows: pd.Index | None, exog: object, restart: bool
    ) -> "Regressors":
        """Return the covariates of another sample. Trend and seasons keep their calendar."""
        wanted = observed(panel, rows)
        given, variables = self._given(exog, wanted), {}
        for name, like in self.variables.items():
            if name in given:
                variables[name] = read_variable(name, given[name], wanted, like)
            elif like.timed or panel.edges is not old.edges:
                raise DataError(_lacking(name, given, wanted.periods))
            else:
                variables[name] = like
        moved = self.recipe.counts_periods and not restart
        offset = self.offset + periods_between(old.timeline, panel.timeline) if moved else 0
        return Regressors(self.recipe, variables, offset)

    def refuse_gaps(self, panel: Panel) -> None:
        """Refuse a missing value, for ``missing="raise"``."""
        for name, variable in self.variables.items():
            missing = gaps(variable, panel.edges)
            if missing.any():
                cells = name_cells(variable, missing, panel.edges, panel.timeline.index)
                raise DataError(
                    f"missing='raise', and {name!r} is missing for {cells}. "
                    "Fill it, or use missing='drop'."
                )

    def _given(self, exog: object, wanted: Wanted) -> dict[str, object]:
        if not self.variables:
            refuse_exog(exog)
        timed = [name for name, variable in self.variables.items() if variable.timed]
        return by_name(self.recipe.split(exog, self.variables, wanted), timed)

    def _continued(
        self, exog: object, wanted: Wanted, n_old: int, forecasting: bool
    ) -> dict[str, Variable]:
        given, n_new = self._given(exog, wanted), len(wanted.periods)
        variables = dict(self.variables)
        for name, old in self.variables.items():
            # A forecast reads a lagged covariate only up to its shortest lag before the end.
            unread = min(self.recipe.lags[name]) if forecasting else 0
            required = wanted.required & (np.arange(n_new) < n_new - unread)
            if name in given:
                new = read_variable(name, given[name], replace(wanted, required=required), old)
                if forecasting and (old.timed or new.timed):
                    _refuse_future_gaps(name, new, required, wanted)
            elif not old.timed:
                continue
            elif required.any():
                raise DataError(_lacking(name, given, wanted.periods[required]))
            else:
                new = replace(old, values=np.full((len(old.values), n_new), np.nan))
            variables[name] = joined(old, n_old, new, n_new, wanted.edges)
        return variables


def observed(panel: Panel, rows: pd.Index | None, first: int = 0) -> Wanted:
    """Ask for the periods from `first` on. One in which no edge is observed needs no row."""
    periods = panel.timeline.index[first:]
    required = np.ones(len(periods), dtype=bool)
    if panel.has_missing:
        required = ~np.isnan(np.fmax.reduce(panel.values[:, first:], axis=0))
    return Wanted(panel.edges, periods, required, periods if rows is None else rows)


def refuse_exog(exog: object) -> None:
    """Refuse values for a model that reads none."""
    if exog is not None:
        raise SpecificationError(
            "The model has no covariates, calendar terms apart, so it takes no exog. Leave it out."
        )


def _lacking(name: str, given: Mapping[str, object], periods: pd.Index) -> str:
    found = f"exog has {first_five(map(repr, given), len(given))}" if given else "no exog was given"
    return (
        f"The covariate {name!r} needs values for "
        f"{first_five(map(show, periods), len(periods))}, but {found}."
        f"{nearest(name, given).replace('Did you mean', 'Is it')} "
        "Pass them as exog, indexed by period and under that name."
    )


def _refuse_future_gaps(name: str, new: Variable, required: Bools, wanted: Wanted) -> None:
    missing = gaps(new, wanted.edges) & required
    if missing.any():
        raise DataError(
            f"The forecast needs {name!r}, which exog leaves missing for "
            f"{name_cells(new, missing, wanted.edges, wanted.periods)}. Fill those values."
        )
