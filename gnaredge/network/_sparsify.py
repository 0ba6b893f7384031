"""Keep a subset of the edges: those with enough data, or those that lead the others."""

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnaredge._data.values import as_frame, edge_major
from gnaredge._operators.random_edges import possible_edges
from gnaredge._tools.advice import advise, argument, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import integer, proportion
from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import DataError, DataWarning, InputTypeError, SpecificationError
from gnaredge.network._leadlag import leadlag_input, row_sums


def drop_sparse(
    df: pd.DataFrame, *, max_missing: float | None = None, max_zeros: float | None = None
) -> pd.DataFrame:
    """Drop the edges that have too many missing values or too many zeros.

    Parameters
    ----------
    df : pandas.DataFrame
        One row per period and one column per edge.
    max_missing, max_zeros : int or float, optional
        The most that an edge may have and be kept. An int counts rows, and a float from 0 to 1 is a
        share of the rows. Give at least one; the other then sets no limit.

    Returns
    -------
    pandas.DataFrame
        A copy of the kept columns, in their order and with their values unchanged.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights(complete=False)
    >>> flights.shape[1], gnaredge.drop_sparse(flights, max_missing=0).shape[1]
    (3399, 2084)
    """
    if max_missing is None and max_zeros is None:
        raise SpecificationError(
            "Give max_missing, max_zeros or both. max_missing=0 keeps the complete edges."
        )
    frame = as_frame(df)
    if frame.empty:
        raise DataError(f"The data are empty, with shape {frame.shape}. Give periods × edges.")
    values = edge_major(frame)[0]
    missing, zeros = np.isnan(values).sum(axis=1), (values == 0).sum(axis=1)
    keep = _within("max_missing", max_missing, missing, len(frame))
    keep &= _within("max_zeros", max_zeros, zeros, len(frame))
    if not keep.any():
        limits = {"max_missing": max_missing, "max_zeros": max_zeros}
        given = {name: limit for name, limit in limits.items() if limit is not None}
        raise DataError(
            advise("No edge meets " + " and ".join(f"{{{name}}}" for name in given) + ". ", **given)
            + f"In {len(frame):,} periods, the fewest missing values on an edge is "
            f"{missing.min():,} and the fewest zeros is {zeros.min():,}. Raise the limits."
        )
    return _columns(frame, np.flatnonzero(keep))


def sparsify(
    df: pd.DataFrame,
    graph: object = None,
    *,
    edges: int | None = None,
    density: float | None = None,
    transform: str | Sequence[str] | None = None,
    period: int | None = None,
    directed: bool | None = None,
) -> pd.DataFrame:
    """Keep the edges with the highest lead-lag scores.

    Every row of `df` takes part in the choice. To judge forecasts, sparsify the training periods
    and select the same columns from the rest.

    Parameters
    ----------
    df : pandas.DataFrame
        One row per period and one column per edge.
    graph : igraph.Graph, networkx graph or list of pairs, optional
        Needed only if the columns are edge ids, or to count nodes that have no edge.
    edges : int, optional
        Number of edges to keep. Give this or `density`.
    density : float, optional
        Keep this share of the n(n − 1) possible edges among the n nodes of the input, or of half
        as many if undirected. A self-loop that is kept counts as one edge.
    transform, period
        As in `leadlag_scores`. They affect the scores, never the values returned.
    directed : bool, optional
        As in `GNAREdge`.

    Returns
    -------
    pandas.DataFrame
        A copy of the kept columns, in their order and with their values unchanged. Ties are broken
        by the edges' names, so the choice does not depend on the order of the columns. If there
        are fewer edges than were asked for, all are returned with a warning.

    Examples
    --------
    >>> import gnaredge
    >>> gnaredge.sparsify(gnaredge.datasets.load_flights(), edges=200).shape
    (181, 200)
    """
    if isinstance(graph, numbers.Real):
        name = "edges" if isinstance(graph, numbers.Integral) else "density"
        raise InputTypeError(f"The second argument is the graph. Write {name}={graph}.")
    if (edges is None) == (density is None):
        raise SpecificationError(
            "Give either "
            + argument("edges")
            + ", a count, or "
            + argument("density")
            + ", a share from 0 to 1."
        )
    frame = as_frame(df)
    labels, values = leadlag_input(frame, graph, directed, transform, period)
    network, order = labels.canonical()
    possible = possible_edges(network.n_nodes, network.directed)
    if density is None:
        count = integer("edges", edges, 1)
    else:
        count = round(proportion("density", density) * possible)
    if count == 0:
        raise SpecificationError(
            advise("{density}", density=density)
            + f" of {possible:,} possible edges keeps none. Raise it, or give "
            + python("edges", advise("{edges}"))
            + "."
        )
    if count > len(labels):
        warn(
            f"{count:,} edges were asked for, but the data have only {len(labels):,} of "
            f"{possible:,} possible, so all are kept. Ask for fewer to drop any.",
            DataWarning,
        )
    best = np.argsort(-row_sums(values[order]), kind="stable")[:count]
    return _columns(frame, np.sort(order[best]))


def _within(name: str, limit: object, counts: Ints, n_periods: int) -> Bools:
    if limit is None:
        return np.ones(len(counts), dtype=bool)
    if isinstance(limit, numbers.Integral):
        return counts <= integer(name, limit)
    return counts / n_periods <= proportion(
        argument(name) + ", unless it is " + python("an int,", "a count,"), limit
    )


def _columns(frame: pd.DataFrame, positions: Ints) -> pd.DataFrame:
    kept = frame.take(positions, axis=1)
    if isinstance(kept.columns, pd.MultiIndex):
        kept.columns = kept.columns.remove_unused_levels()
    return kept
