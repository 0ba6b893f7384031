"""Which edges lead the others: the lead-lag matrix and its row sums."""

from collections.abc import Sequence

import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.panel import read_panel
from gnaredge._data.transforms import learn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError
from gnaredge.network import _leadlag_correlation as leadlag

# Three periods give two pairs of values, whose correlation is always 1 or -1.
_FEWEST_PERIODS = 4


def leadlag_scores(
    df: pd.DataFrame,
    graph: object = None,
    *,
    transform: str | Sequence[str] | None = None,
    period: int | None = None,
) -> pd.Series:
    """Score each edge by how far it leads the others.

    The score of edge e is the sum over all edges f of corr(e[t], f[t+1]) − corr(f[t], e[t+1]).
    These are the row sums of `leadlag_matrix`, computed without it, in time proportional to the
    size of the data.

    Parameters
    ----------
    df : pandas.DataFrame
        One row per period and one column per edge.
    graph : igraph.Graph, networkx graph or list of pairs, optional
        Needed only if the columns are edge ids.
    transform : str or sequence of str, optional
        Steps applied before the correlations, as in `GNAREdge`. Use ``"diff"`` on trending series.
    period : int, optional
        Length of the season for ``"seasonal_diff"``, if the index does not imply it.

    Returns
    -------
    pandas.Series
        Indexed by the columns of `df`. Leaders are positive, and the scores sum to zero.

    Notes
    -----
    Each correlation is Pearson's, between one series without its last period and the other without
    its first. A missing value counts as the mean of that stretch, which pulls the edge's
    correlations toward zero. A stretch that is constant or wholly missing has correlation zero.

    Examples
    --------
    >>> import gnaredge
    >>> import pandas as pd
    >>> wave = [0, 1, 0, -1] * 5
    >>> flows = pd.DataFrame({"A->B": wave[1:], "B->C": wave[:-1]})
    >>> gnaredge.leadlag_scores(flows).idxmax()
    'A->B'
    """
    edges, values = leadlag_input(df, graph, None, transform, period)
    return pd.Series(leadlag.scores(values), index=edges.columns.copy(), name="leadlag")


def leadlag_matrix(
    df: pd.DataFrame,
    graph: object = None,
    *,
    transform: str | Sequence[str] | None = None,
    period: int | None = None,
) -> pd.DataFrame:
    """Return corr(e[t], f[t+1]) − corr(f[t], e[t+1]) for every pair of edges e and f.

    Parameters
    ----------
    df, graph, transform, period
        As in `leadlag_scores`, which also says how missing values and constant edges count.

    Returns
    -------
    pandas.DataFrame
        Edges × edges and skew-symmetric: positive where the row leads the column.

    Examples
    --------
    >>> import gnaredge
    >>> gnaredge.leadlag_matrix(gnaredge.datasets.load_flights().iloc[:, :50]).shape
    (50, 50)
    """
    edges, values = leadlag_input(df, graph, None, transform, period)
    require_memory(
        8 * len(edges) ** 2,
        f"The lead-lag matrix of {len(edges):,} edges",
        "leadlag_scores gives its row sums without it.",
    )
    return pd.DataFrame(
        leadlag.matrix(values), index=edges.columns.copy(), columns=edges.columns.copy(), copy=False
    )


def leadlag_input(
    df: object, graph: object, directed: bool | None, transform: object, period: int | None
) -> tuple[Edges, Floats]:
    """Return the edges and the transformed values, if they are enough for correlations."""
    panel = read_panel(df, graph, directed)
    _, values = learn(panel, transform, period)
    if values.shape[1] < _FEWEST_PERIODS:
        raise DataError(
            f"Lead-lag correlations need at least {_FEWEST_PERIODS} periods after the transform; "
            f"there are {values.shape[1]}. Give more periods."
        )
    return panel.edges, values
