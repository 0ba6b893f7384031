"""The network autocorrelation and partial autocorrelation functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.transforms import step_names
from gnaredge._estimation.solve import COLLINEAR_BELOW, check_observations
from gnaredge._tools.checks import flag, significance
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError
from gnaredge.evaluation._subset_regression import GramMatrices, largest_model_data

__all__ = ["NetworkACF", "network_acf"]


@dataclass(frozen=True, eq=False)
class NetworkACF:
    """The result of `network_acf`. Each frame has a row per lag and a column per stage.

    Attributes
    ----------
    acf, pacf : DataFrame
        The correlations, NaN where a stage is empty or adds nothing to earlier terms.
    acf_se, pacf_se : DataFrame
        Their standard errors if the true value is zero. They allow for shocks that the edges share
        within a period, but not for dependence between periods.
    nobs : int
        The number of (edge, period) observations.

    Examples
    --------
    >>> import gnaredge
    >>> gnaredge.network_acf(gnaredge.datasets.load_flights(), maxlag=7).pacf.shape
    (7, 3)
    """

    acf: pd.DataFrame
    pacf: pd.DataFrame
    acf_se: pd.DataFrame
    pacf_se: pd.DataFrame
    nobs: int

    def __repr__(self) -> str:
        both = pd.concat({"acf": self.acf, "pacf": self.pacf}, axis=1)
        return str(both.to_string(float_format="{:.3f}".format))

    def plot(self, partial: bool = False, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the ACF, or the partial ACF, with values significant at `alpha` filled in.

        Returns the figure, a new one unless `ax` is given.
        """
        from scipy.special import ndtri

        from gnaredge._plots.evaluation import plot_network_acf

        level, partial = significance(alpha), flag("partial", partial)
        values, errors = (self.pacf, self.pacf_se) if partial else (self.acf, self.acf_se)
        label = "Partial autocorrelation" if partial else "Autocorrelation"
        return plot_network_acf(values, errors * ndtri(1 - level / 2), label, level, ax)


def network_acf(
    df: Any,
    graph: Any = None,
    maxlag: int = 10,
    maxstage: int = 2,
    *,
    transform: str | Sequence[str] | None = None,
    weights: Any = None,
    period: int | None = None,
    directed: bool | None = None,
) -> NetworkACF:
    """Correlate each edge with its own past and its neighbours' past, by lag and stage.

    The ACF at lag h and stage r is the correlation of x[e, t] with the mean of x[f, t − h] over
    stage r of e, pooled over edges and periods. Stage 0 is the edge itself. The partial ACF first
    removes from both every term at a shorter lag, and every lower stage at lag h. So for a
    GNAR-edge process it is zero beyond the last lag, and beyond the last stage of that lag.

    Each edge is centred after the transform. All values come from the same observations: those
    with `maxlag` observed periods before them.

    Parameters
    ----------
    df, graph, transform, weights, period, directed
        As in `GNAREdge`. Without "scale" in the transform, large edges dominate.
    maxlag, maxstage : int
        The longest lag and the deepest stage.

    Returns
    -------
    NetworkACF
        With `acf`, `pacf`, their standard errors, and `plot()`.

    Notes
    -----
    This is not the statistic of the R package GNAR. Its errors allow for shocks shared within a
    period. Centring biases stage 0 by about −1 / periods, which looks significant when edges far
    outnumber periods.

    Examples
    --------
    >>> from gnaredge import GNAREdgeProcess, graphs, network_acf
    >>> process = GNAREdgeProcess(graphs.erdos_renyi(30, 90, seed=0), 0.4, 0.4)
    >>> network_acf(process.simulate(500, seed=0), maxlag=2).pacf.abs() > 0.03
    stage      0      1      2
    lag
    1       True   True  False
    2      False  False  False
    """
    steps = (*step_names(transform), "center")
    arguments = {"transform": steps, "weights": weights, "period": period, "directed": directed}
    model_data = largest_model_data(df, graph, maxlag, maxstage, arguments)
    grams = GramMatrices.of(model_data.products)
    nobs, factor = int(grams.counts.sum()), grams.factor()
    check_observations(nobs, len(model_data.spec.terms))
    if np.linalg.norm(factor[:, -1]) < COLLINEAR_BELOW:
        raise EstimationError("Every edge is constant, so there is nothing to correlate.")
    unit = np.eye(len(factor))
    pairs = [*((column, unit[-1]) for column in unit[:-1]), *_residual_pairs(factor)]
    correlations, errors = _correlate(grams, factor, *np.transpose(pairs, (1, 2, 0)))

    def frame(values: Floats) -> pd.DataFrame:
        table = pd.DataFrame(values.reshape(maxlag, -1), pd.RangeIndex(1, maxlag + 1, name="lag"))
        return table.reindex(columns=pd.RangeIndex(maxstage + 1, name="stage"))

    acf, pacf, acf_se, pacf_se = map(frame, (*np.split(correlations, 2), *np.split(errors, 2)))
    return NetworkACF(acf, pacf, acf_se, pacf_se, nobs)


def _residual_pairs(factor: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield each term and the response less their fits on earlier terms, as weights on columns."""
    weights, residuals = np.eye(len(factor)), factor.copy()
    for term in range(len(factor) - 1):
        yield weights[:, term].copy(), weights[:, -1].copy()
        column, later = residuals[:, term], slice(term + 1, None)
        if np.linalg.norm(column) > COLLINEAR_BELOW:
            slopes = column @ residuals[:, later] / (column @ column)
            residuals[:, later] -= np.outer(column, slopes)
            weights[:, later] -= np.outer(weights[:, term], slopes)


def _correlate(grams: GramMatrices, factor: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the correlation of each x[:, j] with y[:, j], and its error clustered by period."""
    lengths = np.linalg.norm([factor @ x, factor @ y], axis=1)
    scale = np.where(lengths.min(axis=0) < COLLINEAR_BELOW, np.nan, lengths.prod(axis=0))
    shares = grams.shares(x, y) / scale
    return shares.sum(axis=0), np.linalg.norm(shares, axis=0)
