"""Find groups of edges, for models whose coefficients differ by group."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from gnaredge._data.edges import edges_of
from gnaredge._tools.checks import generator, integer, one_of, warn
from gnaredge._tools.types import Seed
from gnaredge.errors import DataWarning, SpecificationError
from gnaredge.network import _clusters as clusters
from gnaredge.network._leadlag import leadlag_input

_MOST_GROUPS = 1_000


def find_groups(
    df: pd.DataFrame,
    graph: object = None,
    *,
    method: Literal["community", "leadlag"] = "community",
    n_groups: int | None = None,
    transform: str | Sequence[str] | None = None,
    period: int | None = None,
    directed: bool | None = None,
    seed: Seed = 0,
) -> pd.Series:
    """Split the edges into groups, by their place in the network or by what they lead and lag.

    Parameters
    ----------
    df : pandas.DataFrame
        One row per period and one column per edge.
    graph : igraph.Graph, networkx graph or list of pairs, optional
        As in `GNAREdge`.
    method : {"community", "leadlag"}, default "community"
        ``"community"`` uses the graph alone. It finds communities of nodes by modularity (Leiden),
        directions ignored, and gives an edge the community of its end that has fewer edges.
        ``"leadlag"`` uses the values alone. It runs k-means on the leading singular vectors of
        `leadlag_matrix`, without building that matrix.
    n_groups : int, optional
        Number of groups, at most 1,000. By default, as many communities as modularity finds, or
        two lead-lag groups. A warning says when fewer can be told apart.
    transform, period
        As in `leadlag_scores`; for ``method="leadlag"`` only.
    directed : bool, optional
        As in `GNAREdge`.
    seed : int or numpy.random.Generator, default 0
        Source of the random starts.

    Returns
    -------
    pandas.Series
        Group numbers from 0, indexed by the columns of `df`, whatever their order. Communities are
        numbered from the largest, and lead-lag groups from the one that leads most.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights()
    >>> gnaredge.find_groups(flights, n_groups=3).nunique()
    3
    """
    by_leadlag = one_of("method", method, ("community", "leadlag")) == "leadlag"
    count = None if n_groups is None else integer("n_groups", n_groups, 1, _MOST_GROUPS)
    rng = generator(seed)
    if by_leadlag:
        edges, values = leadlag_input(df, graph, directed, transform, period)
        _, order = edges.canonical()
        count = count or 2
        found = clusters.leadlag_groups(values[order], count, rng)
    elif transform is not None or period is not None:
        raise SpecificationError(
            "method='community' does not read the values, so transform and period have no effect. "
            "Leave them out, or use method='leadlag'."
        )
    else:
        edges = edges_of(df, graph, directed)
        network, order = edges.canonical()
        found = clusters.community_groups(network, count, rng)
    if count is not None and found.max() + 1 < count:
        warn(
            f"{count:,} groups were asked for, but only {found.max() + 1:,} can be told apart. "
            "Ask for fewer, or try the other method.",
            DataWarning,
        )
    groups = np.empty_like(found)
    groups[order] = found
    return pd.Series(groups, index=edges.columns.copy(), name="group")
