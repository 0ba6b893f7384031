"""Normality and serial correlation, of one series or of many at once."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
from scipy import stats

from gnaredge._tools.advice import python
from gnaredge._tools.caveats import foreign_warnings, warn
from gnaredge._tools.checks import integer, one_of
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.diagnostics._residuals import ResidualSeries
from gnaredge.diagnostics.residual_test import ResidualTest
from gnaredge.errors import EstimationError, InferenceWarning

NORMALITY = {"shapiro-wilk": "Shapiro-Wilk", "jarque-bera": "Jarque-Bera"}
_LONGEST_SHAPIRO = 5_000  # Royston's approximation to the p-value stops here.
_FEWER_LAGS = "Use fewer lags or more periods."


def normality(series: ResidualSeries, method: object) -> ResidualTest | pd.DataFrame:
    """Test each series, on the periods in which it is observed."""
    name = NORMALITY[one_of("method", method, tuple(NORMALITY))]
    shapiro = name == "Shapiro-Wilk"
    usable = series.testable(3 if shapiro else 4, f"The {name} test")
    if shapiro and series.counts.max() > _LONGEST_SHAPIRO:
        warn(
            f"The Shapiro-Wilk p-value is approximate beyond {_LONGEST_SHAPIRO:,} periods; there "
            f"are {series.counts.max():,}. "
            + python("Use method='jarque-bera'.", "See the Jarque-Bera test."),
            InferenceWarning,
        )
    found = np.zeros((2, len(usable)))
    for count in np.unique(series.counts[usable]):
        rows = usable & (series.counts == count)
        values = series.deviations[rows][series.observed[rows]].reshape(-1, count)
        values /= np.sqrt(series.squares[rows] / count)[:, None]
        with foreign_warnings() if count > _LONGEST_SHAPIRO else nullcontext():
            test = (stats.shapiro if shapiro else stats.jarque_bera)(values, axis=1)
        found[:, rows] = test.statistic, test.pvalue
    df = None if shapiro else np.full(usable.sum(), 2)
    return _outcome(series, usable, name, "is normal", found[:, usable], df)


def ljung_box(series: ResidualSeries, lags: object) -> ResidualTest | pd.DataFrame:
    """Test the first `lags` autocorrelations of each series.

    Each is weighed by its number of observed pairs, which is n − lag if nothing is missing. A lag
    with no pair takes no degree of freedom.
    """
    last = lag_count(series, "lags", lags, 1)
    usable = series.testable(max(last + 1, 3), f"The Ljung-Box test to lag {last}", _FEWER_LAGS)
    correlations, pairs = (part[:, 1:] for part in _correlations(series, usable, last))
    df = np.count_nonzero(pairs, axis=1)
    if not df.any():
        raise EstimationError(
            f"The Ljung-Box test needs two residuals within {last} periods of each other, and the "
            "gaps leave none. Use more lags."
        )
    n = series.counts[usable]
    statistic = n * (n + 2.0) * (correlations**2 / np.maximum(pairs, 1)).sum(axis=1)
    found = np.array([statistic, stats.chi2.sf(statistic, np.maximum(df, 1))])
    null = f"has no autocorrelation up to lag {last}"
    return _outcome(series, usable, "Ljung-Box", null, found, df)


def autocorrelations(series: ResidualSeries, nlags: object) -> pd.Series | pd.DataFrame:
    """Return the autocorrelations at lags 0 to `nlags`."""
    last = lag_count(series, "nlags", nlags, 0)
    usable = series.testable(max(last + 1, 2), f"The ACF to lag {last}", _FEWER_LAGS)
    correlations, _ = _correlations(series, usable, last)
    lags = pd.RangeIndex(last + 1, name="lag")
    if series.edges is None:
        return pd.Series(correlations[0], lags, name="acf")
    return pd.DataFrame(correlations.T, lags, series.labels(usable))


def lag_count(series: ResidualSeries, name: str, lags: object, least: int) -> int:
    """Check a number of lags.

    The default is a fifth of the periods, up to 10; or one more than the season, if that is more
    and at most half the periods.
    """
    if lags is not None:
        return integer(name, lags, least)
    periods, past_season = int(series.counts.max()), (series.season or 0) + 1
    return max(1, min(10, periods // 5), past_season if 2 * past_season <= periods else 0)


def _correlations(series: ResidualSeries, usable: Bools, last: int) -> tuple[Floats, Ints]:
    """Return statsmodels' "conservative" ACF of each series, and the pairs behind each value."""
    x, observed = series.deviations[usable], series.observed[usable]
    sums, pairs = np.empty((len(x), last + 1)), np.empty((len(x), last + 1), dtype=np.intp)
    for lag in range(last + 1):
        end = x.shape[1] - lag
        sums[:, lag] = np.einsum("et,et->e", x[:, lag:], x[:, :end])
        pairs[:, lag] = np.count_nonzero(observed[:, lag:] & observed[:, :end], axis=1)
    return sums / sums[:, :1], pairs


def _outcome(
    series: ResidualSeries, usable: Bools, name: str, null: str, found: Floats, df: Ints | None
) -> ResidualTest | pd.DataFrame:
    (statistic, pvalue), nobs = found, series.counts[usable]
    if series.edges is None:
        return ResidualTest(
            name,
            f"{series.name} {null}",
            float(statistic[0]),
            float(pvalue[0]),
            int(nobs[0]),
            None if df is None else int(df[0]),
        )
    columns = {"statistic": statistic, "pvalue": pvalue, "nobs": nobs}
    return pd.DataFrame(columns | ({} if df is None else {"df": df}), series.labels(usable))
