"""The regressors besides α and β: exogenous variables, and the design built from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.seasons import first_moment
from gnaredge._data.spacing import period_text
from gnaredge._design.deterministic import (
    POWERS,
    TRENDS,
    PanelAxes,
    periods_between,
    season_length,
    season_name,
)
from gnaredge._design.exog import (
    ExogAxes,
    Variable,
    concatenated,
    lagged_name,
    missing_mask,
    name_values,
    read_variable,
    split_exog,
)
from gnaredge._design.formula.design_info import Formula
from gnaredge._design.specification import Specification
from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.types import Bools
from gnaredge.errors import DataError, SpecificationError
from gnaredge.exog import Exog


@dataclass(frozen=True, eq=False)
class KeywordDesign:
    """The design that the keywords `trend`, `seasonal`, `workdays` and `exog` specify.

    The seasonal dummies run from `first_season` to `period`, which is 0 without any. `holidays` is
    None without the working-day count.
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

    def columns(self, variables: Mapping[str, Variable], axes: PanelAxes) -> dict[str, Covariate]:
        columns = [
            Covariate(axes.trend() ** POWERS[name]) if POWERS[name] else UNIT
            for name in self.trends
        ]
        if self.period:
            seasons = axes.season(self.period)
            columns += [Covariate((seasons == season) * 1.0) for season in self._seasons]
        if self.holidays is not None:
            columns.append(Covariate(axes.workdays(self.holidays)))
        for name, lags in self.lags.items():
            variable = variables[name]
            columns += [Covariate(variable.lagged(lag), variable.owner(axes.edges)) for lag in lags]
        return dict(zip(self.names, columns, strict=True))


@dataclass(frozen=True, eq=False)
class Regressors:
    """Variables over the model's timeline, and the design that turns them into regressors.

    A design gives its `columns` by name, the `lags` at which it reads each variable, and whether
    it `counts_periods` for a trend or season. `offset` and `origin` are those of `PanelAxes`.
    """

    design_info: KeywordDesign | Formula
    variables: Mapping[str, Variable] = field(default_factory=dict)
    offset: int = 0
    origin: np.datetime64 | None = None

    @property
    def longest_lag(self) -> int:
        timed = (name for name, variable in self.variables.items() if variable.timed)
        return max((max(self.design_info.lags[name]) for name in timed), default=0)

    def columns(self, axes: PanelAxes, exog: object = None) -> dict[str, Covariate]:
        """Return the regressors, with the values after the sample from `exog`."""
        variables = self.variables
        if axes.steps and variables:
            future = axes.index[len(axes.timeline) :]
            ahead = ExogAxes(axes.edges, future, np.ones(axes.steps, dtype=bool), future)
            variables = self._continued(exog, ahead, len(axes.timeline), forecasting=True)
        elif not variables:
            refuse_exog(exog)
        axes = replace(axes, offset=self.offset, origin=self.origin)
        return self.design_info.columns(variables, axes)

    def appended(self, panel: Panel, n_old: int, rows: pd.Index | None, exog: object) -> Self:
        """Return the covariates of `panel`, whose first `n_old` periods are the current sample."""
        axes = _sample_axes(panel, rows, n_old)
        return replace(self, variables=self._continued(exog, axes, n_old, forecasting=False))

    def applied(
        self, old: PanelAxes, panel: Panel, rows: pd.Index | None, exog: object, restart: bool
    ) -> Self:
        """Return the covariates of another sample. Trend and seasons keep their calendar."""
        axes = _sample_axes(panel, rows)
        given, variables = self._given(exog, axes), {}
        for name, like in self.variables.items():
            if name in given:
                variables[name] = read_variable(name, given[name], axes, like)
            elif like.timed or panel.edges is not old.edges:
                raise DataError(_lacking(name, given, axes.periods))
            else:
                variables[name] = like
        moved = self.design_info.counts_periods and not restart
        offset = self.offset + periods_between(old.timeline, panel.timeline) if moved else 0
        origin = self.origin if moved else first_moment(panel.timeline)
        return replace(self, variables=variables, offset=offset, origin=origin)

    def refuse_gaps(self, panel: Panel) -> None:
        """Refuse a missing value, for ``missing="raise"``."""
        for name, variable in self.variables.items():
            missing = missing_mask(variable, panel.edges)
            if missing.any():
                cells = name_values(variable, missing, panel.edges, panel.timeline.index)
                raise DataError(
                    f"missing='raise', and {name!r} is missing for {cells}. "
                    + advise("Fill it, or use {missing}.", missing="drop")
                )

    def _given(self, exog: object, axes: ExogAxes) -> dict[str, object]:
        if not self.variables:
            refuse_exog(exog)
        timed = [name for name, variable in self.variables.items() if variable.timed]
        if isinstance(self.design_info, Formula):
            exog = self.design_info.read_long_table(exog, self.variables, axes)
        return split_exog(exog, timed)

    def _continued(
        self, exog: object, axes: ExogAxes, n_old: int, forecasting: bool
    ) -> dict[str, Variable]:
        given, n_new = self._given(exog, axes), len(axes.periods)
        variables = dict(self.variables)
        for name, old in self.variables.items():
            # A forecast reads a lagged covariate only up to its shortest lag before the end.
            unread = min(self.design_info.lags[name]) if forecasting else 0
            required = axes.required & (np.arange(n_new) < n_new - unread)
            if name in given:
                new = read_variable(name, given[name], replace(axes, required=required), old)
                if forecasting and (old.timed or new.timed):
                    _refuse_future_gaps(name, new, required, axes)
            elif not old.timed:
                continue
            elif required.any():
                raise DataError(_lacking(name, given, axes.periods[required]))
            else:
                new = replace(old, values=np.full((len(old.values), n_new), np.nan))
            variables[name] = concatenated(old, n_old, new, n_new, axes.edges)
        return variables


def read_regressors(
    panel: Panel, rows: pd.Index, spec: Specification, exog: object
) -> tuple[list[str], Regressors | None]:
    """Return the names and values of the constructor's deterministic terms and covariates."""
    trends = TRENDS[spec.trend]
    period = season_length(spec.period, panel.timeline) if spec.seasonal else 0
    holidays = spec.workdays if isinstance(spec.workdays, tuple) else () if spec.workdays else None
    variables, lags = {}, {}
    for name, given in split_exog(exog).items():
        variables[name] = read_variable(name, given, _sample_axes(panel, rows))
        lags[name] = given.lags if isinstance(given, Exog) else (0,)
        if not variables[name].timed and lags[name] != (0,):
            raise SpecificationError(f"exog {name!r} does not vary by period, so it has no lags.")
    # Absorbed effects span the constant, and either of them takes the place of the first dummy.
    absorbed = spec.edge_effects or spec.time_effects
    kept = tuple(name for name in trends if POWERS[name] or not absorbed)
    first_season = 2 if absorbed or "const" in trends else 1
    design_info = KeywordDesign(kept, period, first_season, holidays, lags)
    regressors = Regressors(design_info, variables, origin=first_moment(panel.timeline))
    return design_info.names, regressors if design_info.names else None


def _sample_axes(panel: Panel, rows: pd.Index | None, first: int = 0) -> ExogAxes:
    """Return the axes from period `first` on. A period with no observed edge needs no row."""
    periods = panel.timeline.index[first:]
    required = np.ones(len(periods), dtype=bool)
    if panel.has_missing:
        required = ~np.isnan(np.fmax.reduce(panel.values[:, first:], axis=0))
    return ExogAxes(panel.edges, periods, required, periods if rows is None else rows)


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
        f"{first_five(map(period_text, periods), len(periods))}, but {found}."
        f"{nearest(name, given).replace('Did you mean', 'Is it')} "
        "Pass them as exog, indexed by period and under that name."
    )


def _refuse_future_gaps(name: str, new: Variable, required: Bools, axes: ExogAxes) -> None:
    missing = missing_mask(new, axes.edges) & required
    if missing.any():
        raise DataError(
            f"The forecast needs {name!r}, which exog leaves missing for "
            f"{name_values(new, missing, axes.edges, axes.periods)}. Fill those values."
        )
