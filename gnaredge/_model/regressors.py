"""The regressors besides α and β: exogenous variables, and the design built from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import NodeLookup
from gnaredge._data.panel import Panel, with_rows
from gnaredge._data.seasons import first_moment
from gnaredge._data.spacing import period_text
from gnaredge._estimation.exog_column import UNIT, Covariate
from gnaredge._model.deterministic import (
    POWERS,
    TRENDS,
    PanelAxes,
    periods_between,
    season_length,
    season_name,
)
from gnaredge._model.exog import (
    ExogAxes,
    Variable,
    agrees,
    label_by_date,
    lagged_name,
    missing_mask,
    name_values,
    overlaid,
    read_variable,
    split_exog,
)
from gnaredge._model.family import OFFSET
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.formula.long_table import LongTable
from gnaredge._model.specification import Specification
from gnaredge._tools.advice import advise, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.types import Bools
from gnaredge.errors import DataError, DataWarning, SpecificationError
from gnaredge.exog import Exog

OBS_WEIGHTS = "obs_weights"  # The name of weights that were given as values.


@dataclass(frozen=True, eq=False)
class KeywordDesign:
    """The design that the keywords `trend`, `seasonal`, `workdays` and `exog` specify.

    The seasonal dummies run from `first_season` to `period`, which is 0 without any. `holidays` is
    None without the working-day count. The observations' weights are read at no lag.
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


class RecordedValues(dict[str, Variable]):
    """A backtest's `exog`: the variables in and after the sample, gaps included."""

    def head(self, n_periods: int) -> dict[str, Variable]:
        """Return the first periods, which are missing past the last that was recorded."""
        return {
            name: replace(v, values=with_rows(v.values[:, :n_periods].T, n_periods).T)
            if v.timed
            else v
            for name, v in self.items()
        }

    def moved(self, edges: Edges, some: Edges, shift: int) -> "RecordedValues":
        """Return the values for `some` of the `edges`, in a sample that starts `shift` later."""
        nodes = NodeLookup(edges.nodes).find(some.nodes)
        rows = {"period": np.arange(1), "edge": edges.find(some.columns, "the previous fit")}
        moved = RecordedValues()
        for name, variable in self.items():
            values = variable.values[rows.get(variable.by, nodes)]
            if variable.timed:
                values = np.pad(values, ((0, 0), (max(-shift, 0), 0)), constant_values=np.nan)
                values = values[:, max(shift, 0) :]
            moved[name] = replace(variable, values=values)
        return moved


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
        return max(self._timed_lags)

    @property
    def _timed_lags(self) -> list[int]:
        lags = self.design_info.lags.items()
        return [0, *(lag for name, each in lags if self.variables[name].timed for lag in each)]

    def _with_leads(self, axes: PanelAxes) -> PanelAxes:
        """Return a forecast's axes with the further periods that its leads read."""
        return replace(axes, steps=axes.steps - min(self._timed_lags)) if axes.steps else axes

    def columns(self, axes: PanelAxes, exog: object = None) -> dict[str, Covariate]:
        """Return the regressors, with the values that `exog` gives, in the sample or after it."""
        variables = self._predicted(axes, exog)
        self._warn_of_late_values(variables, axes)
        longer = replace(self._with_leads(axes), offset=self.offset, origin=self.origin)
        columns = self.design_info.columns(variables, longer)
        if len(longer) == len(axes):
            return columns
        return {name: column.window(0, len(axes)) for name, column in columns.items()}

    def keeping(self, name: str, table: LongTable, axes: PanelAxes) -> Self:
        """Return a formula's regressors with a column that weighs or clusters the observations."""
        formula = self.design_info
        assert isinstance(formula, Formula)
        variable = table.variable(name, axes.edges, axes.index, None, formula.response)
        formula = replace(formula, kept=(*formula.kept, name))
        return replace(self, design_info=formula, variables={**self.variables, name: variable})

    def revised(self, axes: PanelAxes, exog: object) -> Self:
        """Return the covariates with the values that `exog` gives for the sample, else itself."""
        changed = {}
        for name, whole in self._predicted(axes, exog).items():
            new = replace(whole, values=whole.values[:, : len(axes.timeline)])
            if not agrees(self.variables[name], new, axes.edges):
                changed[name] = new
        return replace(self, variables={**self.variables, **changed}) if changed else self

    def appended(self, panel: Panel, n_old: int, rows: pd.Index | None, exog: object) -> Self:
        """Return the covariates of `panel`, whose first `n_old` periods are the current sample."""
        axes = _sample_axes(panel, rows, n_old)
        return replace(self, variables=self._continued(exog, axes))

    def widened(self, edges: Edges) -> Self:
        """Return the covariates on more edges and nodes, where they are missing."""
        rows, variables = {"period": 1, "edge": len(edges)}, {}
        for name, variable in self.variables.items():
            values = with_rows(variable.values, rows.get(variable.by, len(edges.nodes)))
            variables[name] = replace(variable, values=values)
        return replace(self, variables=variables)

    def fixed_as(self, old: "Regressors", n_old: int, edges: Edges) -> Self:
        """Store time-invariant covariates as one column again, after new edges added values."""
        variables = dict(self.variables)
        for name, variable in variables.items():
            if old.variables[name].timed:
                continue
            values = np.fmax.reduce(variable.values, axis=1, keepdims=True)
            if not (variable.values < values).any():
                variables[name] = replace(variable, values=values, timed=False)
            rows = variable.owner(edges)
            by_edge = np.broadcast_to(values if rows is None else values[rows], (len(edges), 1))
            if (lacking := n_old + np.flatnonzero(np.isnan(by_edge[n_old:]))).size:
                raise DataError(
                    f"The covariate {name!r} has no value for the new edges "
                    f"{first_five(map(edges.name, lacking), len(lacking))}. Give it in exog."
                )
        return replace(self, variables=variables)

    def updated(self, old: Panel, panel: Panel, exog: object) -> Mapping[str, Variable]:
        """Return the variables of `panel`, which is `old` with any more edges and periods."""
        if isinstance(exog, RecordedValues):
            return exog.head(len(panel.timeline))
        new = self.widened(panel.edges).appended(panel, len(old.timeline), None, exog)
        grown = len(panel.edges) > len(old.edges)
        return (new.fixed_as(self, len(old.edges), panel.edges) if grown else new).variables

    def as_exog(self, n_periods: int) -> dict[str, Exog] | None:
        """Return the `exog` that builds another model with these covariates' first periods."""
        if not isinstance(self.design_info, KeywordDesign):
            return None
        lags, variables = self.design_info.lags, RecordedValues(self.variables).head(n_periods)
        return {
            k: Exog(v, lags=lags[k]) for k, v in variables.items() if k != OFFSET and lags[k]
        } or None

    def recorded(self, axes: PanelAxes, exog: object) -> RecordedValues:
        """Return the variables over the sample and the steps after it, given in `exog`."""
        return RecordedValues(self._predicted(axes, exog))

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
            if panel.active is not None and variable.by == "edge" and variable.timed:
                missing &= panel.active
            if missing.any():
                cells = name_values(variable, missing, panel.edges, panel.timeline.index)
                raise DataError(
                    f"missing='raise', and {name!r} is missing for {cells}. "
                    + advise("Fill it, or use {missing}.", missing="drop")
                )

    def _given(self, exog: object, axes: ExogAxes) -> dict[str, object]:
        if not self.variables:
            refuse_exog(exog)
        timed = [k for k, v in self.variables.items() if v.timed and self.design_info.lags[k]]
        if isinstance(self.design_info, Formula):
            exog = self.design_info.read_long_table(exog, self.variables, axes)
        return label_by_date(split_exog(exog, timed), axes, self.variables)

    def _predicted(self, axes: PanelAxes, exog: object) -> Mapping[str, Variable]:
        """Return the variables over the sample and the steps after it, leads included."""
        read, axes = len(axes), self._with_leads(axes)
        if isinstance(exog, RecordedValues):
            return exog.head(len(axes))
        if exog is None and not (axes.steps and self.variables):
            return self.variables
        n_sample = len(axes.timeline)
        rows = axes.index[n_sample:] if axes.steps else axes.index
        later = np.arange(len(axes)) >= n_sample
        given = ExogAxes(axes.edges, axes.index, later, rows, n_sample, axes.unforecast)
        return self._continued(exog, given, read)

    def _continued(self, exog: object, axes: ExogAxes, forecasting: int = 0) -> dict[str, Variable]:
        """Return the variables over `axes`. A forecast is of their first `forecasting` periods."""
        given, n_periods = self._given(exog, axes), len(axes.periods)
        variables = dict(self.variables)
        for name, old in self.variables.items():
            # A forecast reads a lagged covariate only up to its shortest lag before the end.
            unread = min(self.design_info.lags[name], default=forecasting)
            stop = forecasting - unread if forecasting else n_periods
            required = axes.required & (np.arange(n_periods) < stop)
            if name in given:
                new = read_variable(name, given[name], replace(axes, required=required), old)
                if forecasting and (old.timed or new.timed):
                    _refuse_future_gaps(name, new, required, axes)
            elif not old.timed:
                continue
            elif required.any():
                raise DataError(_lacking(name, given, axes.periods[required]))
            else:
                new = replace(old, values=np.full((len(old.values), 1), np.nan))
            variables[name] = overlaid(old, new, axes)
        if given and not given.keys() & variables.keys():
            raise DataError(
                f"exog has {first_five(map(repr, given), len(given))}, but the model reads "
                f"{first_five(map(repr, variables), len(variables))}. Use those names."
            )
        return variables

    def _warn_of_late_values(self, variables: Mapping[str, Variable], axes: PanelAxes) -> None:
        """Warn where a forecast reads, at a lag, a period of the sample that has no value yet."""
        n_sample = len(axes.timeline)
        for name, variable in variables.items():
            read = np.zeros(n_sample, dtype=bool)
            for lag in self.design_info.lags[name] if variable.timed else ():
                read[max(n_sample - lag, 0) : max(len(axes) - lag, 0)] = True
            late = [t for t in np.flatnonzero(read) if np.isnan(variable.values[:, t]).all()]
            if late:
                periods = first_five(map(period_text, axes.index[late]), len(late))
                warn(
                    f"The forecast reads {name!r} for {periods}, where it is missing, and takes "
                    "its mean." + python(" Pass what is known by now as exog, indexed by period."),
                    DataWarning,
                )


def read_regressors(
    panel: Panel,
    rows: pd.Index,
    spec: Specification,
    exog: object,
    offset: object = None,
    obs_weights: Any = None,
) -> tuple[list[str], Regressors | None]:
    """Return the names and values of the constructor's deterministic terms and covariates.

    An `offset` is held as a covariate, and is not among the names. Nor are `obs_weights`, which
    have the name that `spec` gives them.
    """
    trends = TRENDS[spec.trend]
    period = season_length(spec.period, panel.timeline) if spec.seasonal else 0
    holidays = spec.workdays if isinstance(spec.workdays, tuple) else () if spec.workdays else None
    variables, lags, covariates = {}, {}, _sample_covariates(exog, panel, rows)
    if offset is not None:
        if OFFSET in covariates or (isinstance(offset, Exog) and offset.lags != (0,)):
            raise SpecificationError(
                f"An offset has no lags, and no covariate may be named {OFFSET!r} beside it."
            )
        covariates[OFFSET] = offset
    if spec.obs_weights is not None:
        covariates = _with_weights(covariates, obs_weights, panel)
    for name, given in covariates.items():
        variables[name] = read_variable(name, given, _sample_axes(panel, rows))
        lags[name] = given.lags if isinstance(given, Exog) else (0,)
        if not variables[name].timed and lags[name] != (0,):
            raise SpecificationError(f"exog {name!r} does not vary by period, so it has no lags.")
    if spec.obs_weights is not None:
        lags[spec.obs_weights] = ()
    # Absorbed effects span the constant, and either of them takes the place of the first dummy.
    absorbed = spec.edge_effects or spec.time_effects
    kept = tuple(name for name in trends if POWERS[name] or not absorbed)
    first_season = 2 if absorbed or "const" in trends else 1
    design_info = KeywordDesign(kept, period, first_season, holidays, lags)
    if not (design_info.names or variables):
        return [], None
    names = design_info.names if offset is None else design_info.names[:-1]
    return names, Regressors(design_info, variables, origin=first_moment(panel.timeline))


def _with_weights(covariates: dict[str, Any], weights: Any, panel: Panel) -> dict[str, Any]:
    """Return the covariates with the observations' weights among them."""
    if isinstance(weights, str):
        if weights not in covariates:
            raise DataError(
                f"obs_weights={weights!r} is not a column of exog.{nearest(weights, covariates)} "
                "Add it there, or give the weights themselves, as periods × edges."
            )
        return covariates
    if OBS_WEIGHTS in covariates:
        raise SpecificationError(f"exog has a column {OBS_WEIGHTS!r}. Give its name, or rename it.")
    plain = isinstance(weights, np.ndarray | list | tuple) and np.ndim(weights) == 1
    if plain and len(weights) == len(panel.edges):
        if len(weights) == len(panel.timeline):
            raise DataError(
                "obs_weights could be by edge or by period, as there are as many of each. Give a "
                "Series with labels, or an array of periods × edges."
            )
        weights = Exog(weights, by="edge")
    return {**covariates, OBS_WEIGHTS: weights}


def _sample_covariates(exog: object, panel: Panel, rows: pd.Index) -> dict[str, Any]:
    """Split the constructor's `exog`, in which every column of numbers is a covariate."""
    given = split_exog(exog)
    columns = {name: part for name, part in given.items() if isinstance(part, pd.Series)}
    numeric = [name for name in given if name not in columns or is_numeric_dtype(columns[name])]
    return label_by_date(given, _sample_axes(panel, rows), numeric) if given else {}


def _sample_axes(panel: Panel, rows: pd.Index | None, first: int = 0) -> ExogAxes:
    """Return axes whose periods from `first` on need a row, unless no edge is observed in them.

    Nor does an edge without a value in them need a column.
    """
    periods = panel.timeline.index
    required = np.arange(len(periods)) >= first
    empty = None
    if panel.has_missing:
        required[first:] = ~np.isnan(np.fmax.reduce(panel.values[:, first:], axis=0))
        empty = np.isnan(np.fmax.reduce(panel.values[:, first:], axis=1, initial=np.nan))
    rows = periods[first:] if rows is None else rows
    return ExogAxes(panel.edges, periods, required, rows, first, empty)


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
        f"{first_five(map(period_text, periods), len(periods))}, but "
    ) + python(
        f"{found}.{nearest(name, given).replace('Did you mean', 'Is it')} "
        "Pass them as exog, indexed by period and under that name.",
        advise("they were not given. Put them in a file, and name it by {exog}."),
    )


def _refuse_future_gaps(name: str, new: Variable, required: Bools, axes: ExogAxes) -> None:
    missing = missing_mask(new, axes.edges, axes.optional) & required
    if missing.any():
        raise DataError(
            f"The forecast needs {name!r}, which exog leaves missing for "
            f"{name_values(new, missing, axes.edges, axes.periods)}. Fill those values."
        )
