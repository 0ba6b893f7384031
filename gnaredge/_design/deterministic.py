"""The deterministic terms and covariates that the constructor's arguments list."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._design.calendar import Grid, season_length, season_name
from gnaredge._design.exog import Wanted, by_name, read_variable
from gnaredge._design.regressors import Regressors, observed
from gnaredge._design.variable import Variable
from gnaredge._estimation.covariate import UNIT, Covariate
from gnaredge.errors import SpecificationError
from gnaredge.exog import Exog

POWERS = {"const": 0, "trend": 1, "trend_squared": 2}
TRENDS = {
    "n": (),
    "c": ("const",),
    "t": ("trend",),
    "ct": ("const", "trend"),
    "ctt": ("const", "trend", "trend_squared"),
}


@dataclass(frozen=True, eq=False)
class Listed:
    """A `Recipe`. The dummies run from `first_season` to `period`, which is 0 without any.

    `holidays` is None without the working-day count.
    """

    trends: tuple[str, ...]
    period: int
    first_season: int
    holidays: tuple[str, ...] | None
    lags: Mapping[str, tuple[int, ...]]

    @property
    def names(self) -> list[str]:
        return [
            *self.trends,
            *(season_name(season, self.period) for season in self._seasons),
            *["workdays"] * (self.holidays is not None),
            *(lagged_name(name, lag) for name, lags in self.lags.items() for lag in lags),
        ]

    @property
    def counts_periods(self) -> bool:
        return bool(self.period) or "trend" in self.trends

    @property
    def _seasons(self) -> range:
        return range(self.first_season, self.period + 1)

    def columns(self, variables: Mapping[str, Variable], grid: Grid) -> dict[str, Covariate]:
        columns = [
            Covariate(grid.trend() ** POWERS[name]) if POWERS[name] else UNIT
            for name in self.trends
        ]
        if self.period:
            seasons = grid.season(self.period)
            columns += [Covariate((seasons == season) * 1.0) for season in self._seasons]
        if self.holidays is not None:
            columns.append(Covariate(grid.workdays(self.holidays)))
        for name, lags in self.lags.items():
            variable = variables[name]
            columns += [Covariate(variable.lagged(lag), variable.owner(grid.edges)) for lag in lags]
        return dict(zip(self.names, columns, strict=True))

    def split(self, exog: object, expected: Mapping[str, Variable], wanted: Wanted) -> object:
        return exog


def lagged_name(name: str, lag: int) -> str:
    return f"{name}.L{lag}" if lag else name


def list_regressors(
    panel: Panel,
    rows: pd.Index,
    *,
    trend: str,
    seasonal: bool,
    period: int | None,
    workdays: bool | tuple[str, ...],
    exog: object,
    edge_effects: bool,
) -> tuple[list[str], Regressors | None]:
    """Read the constructor's arguments, and return the names of their terms with the values."""
    trends = TRENDS[trend]
    length = season_length(period, panel.timeline) if seasonal else 0
    holidays = workdays if isinstance(workdays, tuple) else () if workdays else None
    variables, lags = {}, {}
    for name, given in by_name(exog).items():
        variables[name] = read_variable(name, given, observed(panel, rows))
        lags[name] = given.lags if isinstance(given, Exog) else (0,)
        if not variables[name].timed and lags[name] != (0,):
            raise SpecificationError(f"exog {name!r} does not vary by period, so it has no lags.")
    recipe = Listed(
        tuple(name for name in trends if POWERS[name] or not edge_effects),
        length,
        2 if edge_effects or "const" in trends else 1,
        holidays,
        lags,
    )
    return recipe.names, Regressors(recipe, variables) if recipe.names else None
