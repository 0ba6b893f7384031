"""Real data that come with the package."""

from importlib import resources as _resources

import numpy as np
import pandas as pd

from gnaredge._tools.checks import flag as _flag

__all__ = ["load_airports", "load_flights"]


def load_flights(complete: bool = True) -> pd.DataFrame:
    """Load the daily mean delay on US domestic air routes, January to June 2001.

    Parameters
    ----------
    complete : bool, default True
        Keep only the 2,084 routes that have a flight on every day. If False, return all 3,399,
        with NaN on the days without one.

    Returns
    -------
    pandas.DataFrame
        Mean delay in minutes, negative when early: one row for each of 181 days, and one
        (source, target) column per route, named by airport code. Each call returns a new frame.

    Notes
    -----
    The flight records are the on-time performance data of the U.S. Bureau of Transportation
    Statistics, as published in ``flights-3m.parquet`` of vega-datasets 3.3.1.

    Examples
    --------
    >>> from gnaredge.datasets import load_flights
    >>> flights = load_flights()
    >>> flights.shape
    (181, 2084)
    >>> flights.columns[0]
    ('ABE', 'MCO')
    """
    only_complete = _flag("complete", complete)
    total, count = _flights()
    mean = (total / count).loc[:, count.all().to_numpy() | (not only_complete)]
    ends = [mean.columns.get_level_values(end) for end in ("source", "target")]
    return mean.set_axis(pd.MultiIndex.from_arrays(ends), axis=1)


def load_airports() -> pd.DataFrame:
    """Load a daily series for the nodes of `load_flights`: delays on airports' occasional routes.

    Those are the routes without a flight on every day, so no flight is in both frames.

    Returns
    -------
    pandas.DataFrame
        The mean delay in minutes of an airport's departures on such routes, NaN on a day without
        one: a row for each of 181 days, and a column per airport with some on over 90% of them.

    Examples
    --------
    >>> from gnaredge.datasets import load_airports
    >>> load_airports().shape
    (181, 130)
    """
    total, count = _flights()
    occasional = ~count.all()
    total, count = (x.loc[:, occasional].T.groupby(level="source").sum().T for x in (total, count))
    nodes = occasional.index[~occasional].get_level_values("source")
    keep = ((count > 0).mean() > 0.9) & count.columns.isin(nodes)
    return (total / count).loc[:, keep].rename_axis(columns="airport")


def _flights() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the minutes of delay and the number of flights, as days × routes."""
    with (_resources.files(__name__) / "flights.npz").open("rb") as file, np.load(file) as stored:
        arrays = dict(stored)
    ends = [arrays["airports"][arrays[end]] for end in ("source", "target")]
    routes = pd.MultiIndex.from_arrays(ends, names=["source", "target"])
    periods = arrays["flights"].shape[1]
    days = pd.date_range(str(arrays["first_day"]), periods=periods, freq="D", name="date")
    total, count = (
        pd.DataFrame(arrays[name].T.astype(float), days, routes, copy=False)
        for name in ("total_delay", "flights")
    )
    return total, count
