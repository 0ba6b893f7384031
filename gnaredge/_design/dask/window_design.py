"""The design matrix of one window of periods, built on a worker."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnaredge._data.transforms import Transform
from gnaredge._design.dask.stream import Window
from gnaredge._estimation.cross_products import CrossProducts, period_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import Coefficients, Term, max_lag, neighborhoods
from gnaredge._estimation.time_effects import TimeEffects
from gnaredge._operators.neighbors import Neighbors
from gnaredge._tools.types import Bools, Floats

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
    levels: Floats | None
    time_effects: TimeEffects | None

    @property
    def lead(self) -> int:
        return self.transform.lost + max_lag(self.terms)

    def products(self, basis: Floats | None, window: Window, levels: Floats) -> CrossProducts:
        return period_products(self.design(window, levels), basis)

    def apply(self, function: Callable[[DesignMatrix], Any], window: Window, levels: Floats) -> Any:
        return function(self.design(window, levels).absorbed())

    def errors(self, coefficients: Coefficients, window: Window, levels: Floats) -> Floats:
        return self.design(window, levels).errors(coefficients)

    def effects(self, coefficients: Coefficients, window: Window, levels: Floats) -> Floats:
        design = self.design(window, levels)
        return np.array(design.effects(design.errors(coefficients)))

    def log_jacobian(self, window: Window, levels: Floats) -> float:
        return self.transform.log_jacobian(levels, self.design(window, levels).usable())

    def design(self, window: Window, values: Floats) -> DesignMatrix:
        with _BUILDING:
            for hood in neighborhoods(self.terms):
                self.neighbors.prepare(hood)
        values = self.transform.forward(values)
        first, stop = window.first + self.transform.lost, window.stop
        covariates = {name: each.window(first, stop) for name, each in self.covariates.items()}
        has_missing = bool(self.gappy[window.first : stop].any())
        start = window.start - first
        fields = self.terms, values, has_missing, start, self.neighbors, covariates
        return DesignMatrix(*fields, levels=self.levels, time_effects=self.time_effects)
