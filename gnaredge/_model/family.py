"""The Poisson family: the values that it takes, what its lags read, and its offset."""

import numbers
from dataclasses import dataclass

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._data.transforms import Step
from gnaredge._tools.advice import advise, argument
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, SpecificationError

OFFSET = "offset"  # The name of the constructor's offset among the covariates.


@dataclass(frozen=True, eq=False)
class ShiftedLog(Step):
    """log((y + `constant`) / `unit`), which the lags of a Poisson model read.

    The mean is in the same unit. That is 1, unless no intercept could absorb a change of the data's
    unit: then it is the default constant, which changes with them.
    """

    name = "shifted_log"
    constant: float
    unit: float = 1.0

    @classmethod
    def learn(cls, panel: Panel, constant: float | None, absorbs_unit: bool) -> "ShiftedLog":
        """Take the given constant, or else the smallest positive value."""
        if (negative := cls.outside(panel.values)).any():
            raise cls.domain_error(panel.cells(negative))
        least = float(np.where(panel.values > 0, panel.values, np.inf).min())
        if least == np.inf:
            raise DataError(
                "Every value is zero or missing, so a Poisson model has nothing to explain. Check "
                "that the right column was read."
            )
        return cls(constant) if constant else cls(least, 1.0 if absorbs_unit else least)

    def apply(self, values: Floats) -> Floats:
        shifted = values + self.constant
        return np.log(shifted if self.unit == 1 else shifted / self.unit, out=shifted)

    def undo(self, values: Floats) -> Floats:
        return np.exp(values) * self.unit - self.constant

    def log_slope(self, values: Floats) -> Floats:
        return -np.log(values + self.constant)

    @classmethod
    def outside(cls, values: Floats) -> Bools:
        return values < 0

    @classmethod
    def domain_error(cls, cells: str) -> DataError:
        return DataError(
            f"A Poisson model cannot take negative values: {cells}. Make them missing if they are "
            + advise("errors. For signed flows, leave out {family} and use ")
            + advise("{transform}.", transform="asinh")
        )


def log_constant_option(value: object) -> float | None:
    """Check the `log_constant` argument."""
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise SpecificationError(
            argument("log_constant") + f" must be a positive number; got {value!r}."
        )
    return float(value)
