"""Holidays and covariates, taken out of what the direct model reads and put into its forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._estimation.exog_column import Covariate
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.regressors import Regressors
from gnaredge._storage.archive import Arrays, Record
from gnaredge._storage.regressors import describe_regressors, rebuild_regressors
from gnaredge._tools.arrays import ALL
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.direct._covariates import CovariateEffects
from gnaredge.direct._holidays import Calendar, HolidayEffects


@dataclass(frozen=True, eq=False)
class Effects:
    """What was learnt of `regressors` and of holidays among days or hours. Either may be None.

    `covariates` are the regressors' columns, over the sample and any periods that are forecast.
    """

    regressors: Regressors | None = None
    slopes: CovariateEffects | None = None
    holidays: HolidayEffects | None = None
    covariates: Mapping[str, Covariate] = field(default_factory=dict)

    def over(
        self, panel: Panel, steps: int = 0, exog: object = None, unforecast: Bools | None = None
    ) -> "Effects":
        """Return the effects with the covariates of the sample and of `steps` more periods."""
        if self.regressors is None:
            return self
        axes = PanelAxes(panel.edges, panel.timeline, (), steps, unforecast=unforecast)
        return replace(self, covariates=self.regressors.columns(axes, exog))


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The `effects` on the `raw` values of a panel's periods from `first` on, and on later ones."""

    effects: Effects
    panel: Panel
    first: int
    holidays: tuple[str, ...]
    nonnegative: bool

    def learnt(self, edges: Ints, places: Ints) -> Effects:
        """Learn the covariates' slopes from some edges on ordinary days, and then the holidays'."""
        effects = self.effects
        if effects.regressors is not None:
            values, count = self._raw[edges], len(effects.covariates)
            require_memory(64 * count * values.size, "The covariates' regression", "Use fewer.")
            if effects.holidays is not None:
                values[:, self._calendar(0).holiday] = np.nan
            columns = [
                np.broadcast_to(z.rows(ALL), self._raw.shape)[edges] for z in self._covariates
            ]
            slopes = CovariateEffects.learn(values, columns, places, self.nonnegative)
            effects = replace(effects, slopes=slopes)
        if effects.holidays is not None:
            values = replace(self, effects=effects)._without_covariates
            holidays = HolidayEffects.learn(values, self._calendar(0), self.nonnegative)
            effects = replace(effects, holidays=holidays)
        return effects

    def removed(self) -> Floats:
        """Return the values as they would have been on ordinary days, with mean covariates."""
        values, holidays = self._without_covariates, self.effects.holidays
        if holidays is None:
            return values
        return self._floored(holidays.cleaned(values, self._calendar(0)))

    def restored(self, forecasts: Floats, start: int) -> tuple[Floats, Floats | float]:
        """Put the effects into forecasts from period `start`, as edges × periods.

        Also return the standard deviation of the error that all edges share on a holiday.
        """
        at, stop = start - self.first, start + forecasts.shape[1]
        doubt: Floats | float = 0.0
        if self.effects.holidays is not None:
            calendar = self._calendar(max(stop - len(self.panel.timeline), 0))
            forecasts, doubt = self.effects.holidays.restored(
                forecasts, at, self._without_covariates, calendar, self.nonnegative
            )
        factor, shift = self._parts(at, stop - self.first)
        return self._floored(factor * forecasts + shift * (forecasts != 0)), doubt

    @property
    def _raw(self) -> Floats:
        return self.panel.values[:, self.first :]

    @property
    def _covariates(self) -> list[Covariate]:
        return [covariate.window(self.first) for covariate in self.effects.covariates.values()]

    @cached_property
    def _without_covariates(self) -> Floats:
        """A zero stays zero, so that an edge that sleeps is still seen to."""
        factor, shift = self._parts(0, self._raw.shape[1])
        return self._floored((self._raw - shift * (self._raw != 0)) / factor)

    def _parts(self, start: int, stop: int) -> tuple[Floats | float, Floats | float]:
        if self.effects.slopes is None:
            return 1.0, 0.0
        parts = self.effects.slopes.parts(self._raw, self._covariates, self.nonnegative)
        factor, shift = (Covariate(part).window(start, stop).values for part in parts)
        return factor, shift

    def _calendar(self, steps: int) -> Calendar:
        return Calendar.of(self.panel.timeline, self.first, steps, self.holidays)

    def _floored(self, values: Floats) -> Floats:
        return np.maximum(values, 0.0) if self.nonnegative else values


def describe_effects(effects: Effects, arrays: Arrays) -> dict[str, Any]:
    regressors, slopes, holidays = effects.regressors, effects.slopes, effects.holidays
    return {
        "covariates": regressors and describe_regressors(regressors, arrays),
        "slopes": slopes and arrays.add(slopes),
        "holidays": holidays and arrays.add(holidays),
    }


def rebuild_effects(record: Record, panel: Panel) -> Effects:
    regressors = slopes = holidays = None
    if record.has("covariates"):
        regressors = rebuild_regressors(
            record.record("covariates"), panel.edges, len(panel.timeline)
        )
        count = len(Effects(regressors).over(panel).covariates)
        slopes = CovariateEffects(*record.floats("slopes", 2, count, 2))
    if record.has("holidays"):
        holidays = HolidayEffects(*record.floats("holidays", len(HolidayEffects._fields)))
    return Effects(regressors, slopes, holidays).over(panel)
