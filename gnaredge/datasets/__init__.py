"""Real data that come with the package."""

from importlib import resources as _resources

import numpy as np
import pandas as pd

from gnaredge._tools.checks import flag as _flag

__all__ = ["load_flights"]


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
    with (_resources.files(__name__) / "flights.npz").open("rb") as file, np.load(file) as stored:
        arrays = dict(stored)
    keep = arrays["flights"].all(axis=1) if only_complete else slice(None)
    total, count = arrays["total_delay"][keep], arrays["flights"][keep]
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0, dtype=float)
    ends = [arrays["airports"][arrays[end][keep]] for end in ("source", "target")]
    routes = pd.MultiIndex.from_arrays(ends, names=["source", "target"])
    days = pd.date_range(str(arrays["first_day"]), periods=mean.shape[1], freq="D", name="date")
    return pd.DataFrame(mean.T, index=days, columns=routes, copy=False)
