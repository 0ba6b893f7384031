"""Which edges lead the others: the lead-lag matrix and its row sums.

With A the standardized periods but the last and B those but the first, the matrix is A B' − B A'.
Its row sums and its products with a few vectors never need the matrix itself.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.panel import read_panel
from gnaredge._data.transforms import learn
from gnaredge._tools.arrays import CACHE_CELLS, slices
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError

# Three periods give two pairs of values, whose correlation is always 1 or -1.
_FEWEST_PERIODS = 4
# Variation this small beside the mean is rounding error, as in the differences of a straight line.
_FLAT = 1e-12
_POWER_STEPS = 12
_SPARE_VECTORS = 8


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
    return pd.Series(row_sums(values), index=edges.columns.copy(), name="leadlag")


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
        _matrix(values), index=edges.columns.copy(), columns=edges.columns.copy(), copy=False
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


def _unit_windows(values: Floats) -> tuple[Floats, Floats]:
    """Return A and B, such that ``A[e] @ B[f]`` is corr(e at t, f at t + 1).

    A missing value counts as its window's mean. A constant window is all zeros.
    """
    earlier, later = (np.empty((len(values), values.shape[1] - 1)) for _ in range(2))
    for window, unit in ((values[:, :-1], earlier), (values[:, 1:], later)):
        for rows in slices(len(window), CACHE_CELLS // window.shape[1]):
            deviations, _, scale = _centered(window[rows])
            np.multiply(deviations, scale[:, None], out=unit[rows])
    return earlier, later


def row_sums(values: Floats) -> Floats:
    """Return the row sums of the lead-lag matrix, in two passes and without a copy of the panel."""
    windows = values[:, :-1], values[:, 1:]
    blocks = list(slices(len(values), CACHE_CELLS // values.shape[1]))
    means, scales = np.empty((2, 2, len(values)))
    totals = np.zeros((2, values.shape[1] - 1))
    for rows in blocks:
        for i, window in enumerate(windows):
            deviations, means[i, rows], scales[i, rows] = _centered(window[rows])
            totals[i] += scales[i, rows] @ deviations
    sums = np.empty((2, len(values)))
    for rows in blocks:
        for i, window in enumerate(windows):
            deviations = window[rows] - means[i, rows, None]
            sums[i, rows] = deviations @ totals[1 - i]
            if np.isnan(sums[i, rows]).any():
                deviations[np.isnan(deviations)] = 0.0
                sums[i, rows] = deviations @ totals[1 - i]
    result: Floats = sums[0] * scales[0] - sums[1] * scales[1]
    return result


def _matrix(values: Floats) -> Floats:
    """Return the lead-lag matrix: entry (e, f) is positive when e leads f."""
    earlier, later = _unit_windows(values)
    result: Floats = earlier @ later.T
    # In place and tile by tile, so that there is one matrix in memory, not two.
    tiles = list(slices(len(values), 256))
    for i, rows in enumerate(tiles):
        for columns in tiles[i:]:
            difference = result[rows, columns] - result[columns, rows].T
            result[columns, rows] = -difference.T
            result[rows, columns] = difference
    return result


def spectral_embedding(values: Floats, rank: int, rng: np.random.Generator) -> Floats:
    """Return the rows of the lead-lag matrix along its `rank` leading singular directions."""
    earlier, later = _unit_windows(values)

    def times(vectors: Floats) -> Floats:
        return earlier @ (later.T @ vectors) - later @ (earlier.T @ vectors)

    # The matrix is skew, so its rows and columns span one space and plain powers find it.
    basis = rng.standard_normal((len(values), min(len(values), rank + _SPARE_VECTORS)))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(times(basis)).Q
    left, singular, _ = np.linalg.svd(times(basis), full_matrices=False)
    points: Floats = left[:, :rank] * singular[:rank]
    return points


def _centered(block: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each row's deviations (0 where missing), mean, and 1 / length (0 if constant)."""
    n_periods = block.shape[1]
    mean = np.einsum("et->e", block) / n_periods
    if np.isnan(mean).any():
        observed = ~np.isnan(block)
        block = np.where(observed, block, 0.0)
        mean = np.einsum("et->e", block) / np.maximum(observed.sum(axis=1), 1)
        deviations = (block - mean[:, None]) * observed
    else:
        deviations = block - mean[:, None]
    length = np.sqrt(np.einsum("et,et->e", deviations, deviations))
    varies = length > _FLAT * np.sqrt(n_periods) * np.abs(mean)
    return deviations, mean, np.divide(1.0, length, out=np.zeros(len(block)), where=varies)
