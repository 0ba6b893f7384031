"""What every estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.deviations import Deviated
from gnaredge._estimation.least_squares import LeastSquaresFit
from gnaredge._estimation.terms import Coefficients, Term
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Regression:
    """A model's terms and its sample, in memory or on Dask. Nothing is computed until called for.

    `least_squares` fits the terms, and `deviated` gives the sample in forward deviations. `scaled`
    is None unless the edges were scaled, and then marks those that vary. Dask has no `design`;
    there, `over_windows` adds up a function of each window's. In memory, `within` returns the
    regression of some terms in a range of the response periods, with the transform learnt there.
    """

    terms: tuple[Term, ...]
    design: Callable[[], DesignMatrix]
    least_squares: Callable[[], LeastSquaresFit]
    deviated: Callable[[], Deviated]
    scaled: Bools | None
    edge_name: Callable[[int], str] = str
    over_windows: Callable[[Callable[[DesignMatrix], Any]], Any] | None = None
    within: Callable[[slice, tuple[Term, ...]], "Regression"] | None = None

    def absorbed(self) -> DesignMatrix:
        """Return the design net of its time effects."""
        return self.design().absorbed()


@dataclass(frozen=True, eq=False)
class Estimates:
    """Coefficients and their covariance. `between_variance` is τ² of each shrunk term.

    `instrument_correlation` is the instruments' least canonical correlation with the regressors.
    `caveats` are those of the solver; the covariance has its own.
    """

    coefficients: Coefficients
    covariance: Covariance
    cov_type: CovType
    df_model: float
    between_variance: Floats | None = None
    instrument_correlation: float | None = None
    caveats: tuple[Caveat, ...] = ()
