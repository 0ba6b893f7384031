"""A covariate with its kind and lags."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from gnaredge._tools.checks import integer, one_of
from gnaredge._tools.limits import MAX_LAG
from gnaredge._tools.types import BY, By
from gnaredge.errors import InputTypeError, SpecificationError

__all__ = ["Exog"]


class Exog:
    """A covariate with its kind and lags stated, for the dict that `exog` takes.

    Parameters
    ----------
    values : Series, DataFrame or array
        A Series varies by one thing, which is its index. A frame also varies by period: it has a
        row per period and a column per edge or node.
    by : {"period", "edge", "source", "target"}, optional
        What the Series' index or the frame's columns are. "source" and "target" mean nodes: each
        edge takes the value at that end. By default, a frame is by edge, and a Series is by edge
        if it is labelled with edges and else by period.
    lags : list of int
        The lags at which it enters, 0 being the period of the response.

    Examples
    --------
    >>> from gnaredge import Exog, GNAREdge, datasets
    >>> flights = datasets.load_flights()
    >>> airports = flights.T.groupby(level=0).mean().T
    >>> exog = {"busy": Exog(airports, by="source", lags=[1, 2])}
    >>> list(GNAREdge(flights, stages=0, exog=exog).fit().params.index)
    ['alpha.L1', 'busy.L1', 'busy.L2']
    """

    def __init__(
        self,
        values: Any,
        *,
        by: Literal["period", "edge", "source", "target"] | None = None,
        lags: Sequence[int] = (0,),
    ) -> None:
        if isinstance(lags, str) or not np.iterable(lags):
            raise InputTypeError(
                f"The lags of a covariate must be a list, such as [1] or [0, 1, 2]; got {lags!r}."
            )
        self.values = values
        self.by: By | None = None if by is None else one_of("by", by, BY)
        self.lags = tuple(sorted(integer("Each lag", lag, 0, MAX_LAG) for lag in lags))
        if not self.lags or len(set(self.lags)) < len(self.lags):
            raise SpecificationError(f"lags must list one lag or more, each once; got {lags!r}.")

    def __repr__(self) -> str:
        return f"Exog(<{type(self.values).__name__}>, by={self.by!r}, lags={list(self.lags)})"
