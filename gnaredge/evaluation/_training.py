"""The training sample at one forecast origin: the periods before it, and the model to fit."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel, to_frame
from gnaredge._data.seasons import first_moment
from gnaredge._data.transforms import Transform, difference_lag, learn
from gnaredge._data.weights import is_by_period, resolve_weights
from gnaredge._model.deterministic import PanelAxes
from gnaredge._model.groups import read_groups
from gnaredge._model.regressors import RecordedValues, read_regressors
from gnaredge._model.resample import first_periods, without_neighbors
from gnaredge._model.specification import Specification
from gnaredge._tools.advice import advise, argument, python
from gnaredge._tools.checks import integer, nearest
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import InputTypeError, UnsupportedError
from gnaredge.model import GNAREdge

_DEFAULT_ORIGINS = 12


@dataclass(frozen=True, eq=False)
class TrainingSample:
    """`panel` ends at the origin, so nothing built from it can see a held-out period.

    `arguments` holds the weights, the active edges and the groups. If `panel` was sparsified,
    `whole` is the training set that it came from and `kept` the positions of its edges there.
    `template` is the user's model, if one was given: each origin takes its terms and covariates,
    and nothing that it learnt. Only `auto` reads the `holidays`.
    """

    panel: Panel
    spec: Specification
    arguments: Mapping[str, Any]
    whole: "TrainingSample | None" = None
    kept: Ints | None = None
    template: GNAREdge | None = None
    holidays: tuple[str, ...] = ()

    @property
    def season(self) -> int | None:
        return self.panel.timeline.season if self.spec.period is None else self.spec.period

    @property
    def lost(self) -> int:
        """The number of first periods that differencing uses up."""
        return sum(self._differences)

    @property
    def _differences(self) -> tuple[int, ...]:
        lags = (difference_lag(step, self.season) for step in self.spec.transform)
        return tuple(filter(None, lags))

    def frame(self) -> pd.DataFrame:
        """Return a copy of the periods, labelled as the user's were."""
        return to_frame(self.panel.values.copy(), self.panel.timeline.index, self.panel.edges)

    def transformed(self) -> tuple[Transform, Floats]:
        return learn(self.panel, self.spec.transform, self.spec.period)

    def model(self) -> GNAREdge:
        if self.template is not None:
            return self.template._of(first_periods(self.template._model_data, self.panel))
        options: dict[str, Any] = self.spec.model_arguments() | {"period": self.season}
        return GNAREdge(self.panel, **options, **self.arguments)

    def covariates(self) -> RecordedValues | None:
        """Return the `exog` of a forecast: the covariates as they turned out."""
        regressors = None if self.template is None else self.template._model_data.regressors
        return RecordedValues(regressors.variables) if regressors and regressors.variables else None

    def deterministic_terms(self, horizon: int, constant: bool) -> Floats:
        """Return the model's constant, trend, seasons and working days, as (periods, terms).

        They run `horizon` periods past the origin. Effects count as a constant.
        """
        panel, origin = self.panel, first_moment(self.panel.timeline)
        axes = PanelAxes(panel.edges, panel.timeline, self._differences, horizon, origin=origin)
        if self.template is None or self.template.formula is None:
            regressors = read_regressors(panel, panel.timeline.index, self.spec, None)[1]
            columns = {} if regressors is None else regressors.design_info.columns({}, axes)
        else:
            data = self.model()._model_data
            assert data.formula is not None
            assert data.regressors is not None
            columns = data.formula.calendar_part(data.regressors.variables).columns({}, axes)
        rows = [np.broadcast_to(each.filled.values[0], len(axes)) for each in columns.values()]
        if constant or self.spec.edge_effects or self.spec.time_effects:
            rows.append(np.ones(len(axes)))
        return np.reshape(rows, (len(rows), len(axes))).T

    def without_neighbors(self) -> "TrainingSample":
        if self.template is not None:
            alone = without_neighbors(self.template._model_data)
            return replace(self, template=self.template._of(alone))
        arguments = {name: value for name, value in self.arguments.items() if name != "weights"}
        alone_here = self.with_order(self.spec.lags, [0] * len(self.spec.lags))
        return replace(alone_here, arguments=arguments)

    def with_order(self, lags: Sequence[int], stages: Sequence[int]) -> "TrainingSample":
        return replace(self, spec=replace(self.spec, lags=tuple(lags), stages=tuple(stages)))

    def head(self, n_periods: int) -> "TrainingSample":
        return replace(self, panel=self.panel.head(n_periods))

    def take(self, kept: Ints) -> "TrainingSample":
        """Return the training set of some of the edges."""
        panel, arguments = self.panel, dict(self.arguments)
        weights = arguments.get("weights")
        for name in "weights", "active":
            if is_by_period(frame := arguments.get(name), panel.edges):
                arguments[name] = frame.iloc[:, panel.edges.align(frame.columns, name)[kept]]
        if not (weights is None or isinstance(weights, str) or is_by_period(weights, panel.edges)):
            given = resolve_weights(weights, panel.edges, panel.values, panel)
            assert given is not None
            arguments["weights"] = (
                given.values[kept] if given.are_sizes else given.to_sparse()[kept][:, kept]
            )
        groups = read_groups(arguments.get("groups"), panel.edges)
        if groups is not None:
            arguments["groups"] = [groups.labels[code] for code in groups.codes[kept]]
        values = panel.values[kept]
        part = Panel(values, bool(np.isnan(values).any()), panel.edges.take(kept), panel.timeline)
        return replace(self, panel=part, arguments=arguments, whole=self, kept=kept)


def count_origins(origins: object, possible: int) -> int:
    """Return the number of origins asked for, or the default where so many are possible."""
    if origins is None:
        return min(_DEFAULT_ORIGINS, max(possible // 4, 1))
    return integer("origins", origins, 1)


def check_arguments(caller: Any, arguments: Collection[str], refused: Mapping[str, str]) -> None:
    """Refuse keywords that `GNAREdge` lacks, or that `refused` gives a reason against."""
    known = [
        parameter.name
        for function in (GNAREdge.__init__, caller)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.KEYWORD_ONLY
    ]
    suggested = [*known, *inspect.signature(caller).parameters]
    for name in arguments:
        if name in refused:
            raise UnsupportedError(
                python(caller.__name__, advise("{ic}"))
                + " does not take "
                + argument(name)
                + ". "
                + refused[name]
            )
        if name not in known:
            raise InputTypeError(
                f"{name!r} is not an option of {caller.__name__} or of GNAREdge."
                f"{nearest(name, suggested) or ' Leave it out.'}"
            )
