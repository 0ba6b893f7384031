"""A single-equation fit of statsmodels, as a column of a table beside ours."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import RegressionModel

from gnaredge._tools.types import Floats

_NEEDED = ("params", "bse", "pvalues", "nobs", "model")


@dataclass(frozen=True, eq=False)
class OtherFit:
    """The results of `AutoReg`, `OLS`, `ARIMA` or any other model of one series."""

    results: Any

    @classmethod
    def of(cls, results: Any) -> "OtherFit | None":
        """Return None for anything else, such as a model, or a VAR's several equations."""
        fitted = all(hasattr(results, name) for name in _NEEDED)
        return cls(results) if fitted and np.ndim(results.params) == 1 else None

    @property
    def names(self) -> dict[str, str]:
        """Each parameter's own name, and its row: the response's lags share the rows of α."""
        model = self.results.model
        names = getattr(self.results.params, "index", None)
        if names is None:
            names = getattr(model, "param_names", None) or model.data.param_names
        lag = re.compile(rf"{re.escape(str(model.endog_names))}(\.L\d+)")
        rows = {str(name): lag.fullmatch(str(name)) for name in names}
        return {name: f"alpha{found[1]}" if found else name for name, found in rows.items()}

    @property
    def estimates(self) -> dict[str, tuple[float, float, float]]:
        """Each value, standard error and p-value, under both of its names."""
        figures = np.column_stack([self.results.params, self.results.bse, self.results.pvalues])
        pairs = zip(self.names.items(), figures.tolist(), strict=True)
        return {name: tuple(row) for names, row in pairs for name in names}

    @property
    def facts(self) -> dict[str, str]:
        """The cells of the rows that describe a fit."""
        results = self.results
        facts = {
            "Response": str(results.model.endog_names),
            "Estimator": type(results.model).__name__,
            "Covariance": str(getattr(results, "cov_type", "")),
            "Observations": f"{int(results.nobs):,}",
        }
        if isinstance(results.model, RegressionModel):
            label = "R-squared" if results.k_constant else "R-squared (uncentered)"
            facts[label] = f"{results.rsquared:.3f}"
        return facts

    @property
    def criteria(self) -> dict[str, float]:
        """The log-likelihood, AIC and BIC. As in ours, the variance counts as a parameter."""
        try:
            llf, aic = float(self.results.llf), float(self.results.aic)
        except (AttributeError, NotImplementedError):
            return {}
        # statsmodels' regressions leave an estimated variance out; its time series models count it.
        left_out = isinstance(self.results.model, RegressionModel | GLM) and self.results.scale != 1
        count = (aic + 2 * llf) / 2 + left_out
        return {
            "llf": llf,
            "aic": 2 * count - 2 * llf,
            "bic": count * np.log(self.results.nobs) - 2 * llf,
        }

    @property
    def explained(self) -> Floats:
        """The observations that its likelihood is of."""
        return np.asarray(self.results.model.endog, np.float64).ravel()[-int(self.results.nobs) :]
