"""Where the fit is poorest."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._model.fit_state import FitState
from gnaredge._tools.checks import integer
from gnaredge._tools.types import Floats, Ints


def worst_edges(fit: FitState, n: int | None = 10) -> pd.DataFrame:
    """Return the `n` edges with the largest RMSE."""
    edges, index = fit.model_data.edges, fit.model_data.response_index
    return _worst_rows(fit.residuals, n, edges.columns, "period", index.take)


def worst_periods(fit: FitState, n: int | None = 10) -> pd.DataFrame:
    """Return the `n` periods with the largest RMSE."""
    name, index = fit.model_data.edges.name, fit.model_data.response_index
    return _worst_rows(fit.residuals.T, n, index, "edge", lambda at: list(map(name, at)))


def misfit(residuals: Floats) -> tuple[Ints, Floats, Floats]:
    """Return each row's count of residuals, and their mean and RMSE, which are NaN if it is 0."""
    counts = np.count_nonzero(~np.isnan(residuals), axis=1)
    filled, divisor = np.nan_to_num(residuals), np.where(counts > 0, counts, np.nan)
    squares = np.einsum("ij,ij->i", filled, filled)
    return counts, filled.sum(axis=1) / divisor, np.sqrt(squares / divisor)


def _worst_rows(
    residuals: Floats,
    n: object,
    labels: pd.Index,
    other: str,
    name_others: Callable[[Ints], Sequence[Any]],
) -> pd.DataFrame:
    """Rank the rows by RMSE. The column `other` names where each has its largest residual."""
    shown = len(labels) if n is None else integer("n", n, 1)
    counts, means, rmse = misfit(residuals)
    rows = np.argsort(-rmse, kind="stable")[: min(shown, int(np.count_nonzero(counts)))]
    peaks = np.nanargmax(np.abs(residuals[rows]), axis=1)
    squares = counts * rmse**2
    columns = {
        "rmse": rmse[rows],
        "mean_resid": means[rows],
        "ssr_share": squares[rows] / (np.nansum(squares) or 1.0),
        "nobs": counts[rows],
        "largest_resid": residuals[rows, peaks],
        other: name_others(peaks),
    }
    return pd.DataFrame(columns, labels[rows])
