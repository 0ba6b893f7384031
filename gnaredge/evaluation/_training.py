"""The training sample at one forecast origin: the periods before it, and the model to fit."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel, to_frame
from gnaredge._data.transforms import Transform, learn
from gnaredge._data.weights import resolve_weights
from gnaredge._model.groups import read_groups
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

    `arguments` holds the weights and groups. If `panel` was sparsified, `whole` is the
    training set that it came from and `kept` the positions of its edges there.
    """

    panel: Panel
    spec: Specification
    arguments: Mapping[str, Any]
    whole: "TrainingSample | None" = None
    kept: Ints | None = None

    @property
    def season(self) -> int | None:
        return self.panel.timeline.season if self.spec.period is None else self.spec.period

    def frame(self) -> pd.DataFrame:
        """Return a copy of the periods, labelled as the user's were."""
        return to_frame(self.panel.values.copy(), self.panel.timeline.index, self.panel.edges)

    def transformed(self) -> tuple[Transform, Floats]:
        return learn(self.panel, self.spec.transform, self.spec.period)

    def model(self) -> GNAREdge:
        options: dict[str, Any] = self.spec.model_arguments() | {"period": self.season}
        return GNAREdge(self.panel, **options, **self.arguments)

    def with_order(self, lags: Sequence[int], stages: Sequence[int]) -> "TrainingSample":
        return replace(self, spec=replace(self.spec, lags=tuple(lags), stages=tuple(stages)))

    def head(self, n_periods: int) -> "TrainingSample":
        return replace(self, panel=self.panel.head(n_periods))

    def take(self, kept: Ints) -> "TrainingSample":
        """Return the training set of some of the edges."""
        panel, arguments = self.panel, dict(self.arguments)
        weights = arguments.get("weights")
        if weights is not None and not isinstance(weights, str):
            given = resolve_weights(weights, panel.edges, panel.values)
            assert given is not None
            arguments["weights"] = (
                given.values[kept] if given.kind == "sizes" else given.to_sparse()[kept][:, kept]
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
