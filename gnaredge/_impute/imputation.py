"""`impute`, and the prediction that it returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.lives import ended_after
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.seasons import season_lengths, season_positions
from gnaredge._data.values import check_range
from gnaredge._impute.errors import CellErrors
from gnaredge._impute.hiding import hidden_cells
from gnaredge._impute.methods import CORRECTIONS, METHODS, Estimates, estimate, subgraph, windows
from gnaredge._impute.series import distances, find_holes, interpolate, typical_change
from gnaredge._impute.weighing import combined, error_scales, fit_weights, mean_error
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import flag, integer, is_sequence
from gnaredge._tools.progress import progress_bar
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataWarning
from gnaredge.forecast.prediction import History, Prediction

_FEWEST_PERIODS, _FEWEST_HIDDEN = 8, 20
_WEIGHED = (*METHODS, *CORRECTIONS)
_TOO_SHORT = (
    "The panel is too short to learn from, so its holes are interpolated linearly, with the "
    f"intervals of a random walk. Weighing the methods takes {_FEWEST_PERIODS} periods with "
    "values, and about 50 values in edges that vary."
)


def impute(
    df: Any,
    graph: Any = None,
    *,
    period: int | Sequence[int] | None = None,
    extend: bool = False,
    directed: bool | None = None,
    progress: bool | None = None,
) -> "Imputation":
    """Fill the holes of a panel from both sides in time and from the network, with intervals.

    A hole is a missing value between an edge's first and last known ones. Several methods estimate
    it. Known cells are hidden in the shapes of the real holes, and the methods' errors on those
    give their weights and the intervals. If no value is negative, no estimate or bound is.

    Parameters
    ----------
    df, graph, directed
        As in `GNAREdge`.
    period : int or list of int, optional
        The length of each season. By default, those that the index implies.
    extend : bool
        Also fill the missing cells at the start and the end of the sample, if they are too few
        for the edge to count as ended. Use it when all edges exist throughout.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal, or in a notebook on a long run.

    Returns
    -------
    Imputation
        A `Prediction` of the whole sample. Known cells keep their values and have no error. Cells
        before an edge's start and after its end stay NaN, and totals leave them out.

    Notes
    -----
    An edge whose known values are all equal is filled with that value, and its intervals have no
    width. With fewer than 8 periods, or about 50 values, it warns and interpolates linearly.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights().iloc[:60, :100].copy()
    >>> flights.iloc[20:23, :10] = float("nan")
    >>> filled = gnaredge.impute(flights)
    >>> int(filled.estimated.sum().sum()), bool(filled.predicted_mean.notna().all(axis=None))
    (30, True)
    """
    panel = read_panel(df, graph, directed)
    check_range(panel.magnitude)
    seasons = _seasons(panel, period)
    progress = None if progress is None else flag("progress", progress)
    values, known = panel.values, ~np.isnan(panel.values)
    holes = find_holes(known, ended_after(panel.timeline) if flag("extend", extend) else 0)
    errors, weights = _fill(values, holes, panel.edges.network, seasons, progress)
    return Imputation(errors, panel, holes, weights)


class Imputation(Prediction):
    """A panel with its holes filled: a `Prediction` that also says which cells are estimates.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights().iloc[:60, :100].copy()
    >>> flights.iloc[20:23, :10] = float("nan")
    >>> round(float(gnaredge.impute(flights).weights.iloc[:4].sum()), 12)
    1.0
    """

    def __init__(self, errors: CellErrors, panel: Panel, holes: Bools, weights: Floats) -> None:
        index = panel.timeline.index
        super().__init__(errors, index, panel.edges, History(panel.values, index, 0))
        self._holes, self._weights = holes, weights

    @property
    def estimated(self) -> pd.DataFrame:
        """True in the cells that were filled."""
        return self._frame(self._holes.astype(np.float64)).astype(bool)

    @property
    def weights(self) -> pd.Series:
        """The mean weights of four methods, which add up to 1, and of three corrections.

        ``interpolation`` is a straight line, and ``seasonal`` the mean at that place in the season.
        ``time`` is the conditional mean under a covariance of the periods, and ``low_rank`` a
        factor model. Of the corrections, ``network`` adds the shocks shared with the period's known
        edges, ``reverse`` follows the reverse edge, and ``spikes`` discounts outlying known values.
        """
        return pd.Series(self._weights, pd.Index(_WEIGHED, name="method"), name="weight", copy=True)

    def resample(self, rule: Any) -> Prediction:
        """Return the sums over longer periods, as `Prediction.resample` does."""
        return Prediction(self._errors, self._index, self._edges, self._history).resample(rule)

    def _bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """Known cells have no width, and that is no cause for a warning."""
        return self._errors.bound(alpha / 2), self._errors.bound(1 - alpha / 2)


def _seasons(panel: Panel, period: int | Sequence[int] | None) -> list[Ints]:
    """Each period's place in each season that the sample holds twice, shortest first."""
    lengths: Any = season_lengths(panel.timeline) if period is None else period
    lengths = {integer("period", n, 1) for n in (lengths if is_sequence(lengths) else [lengths])}
    usable = [n for n in sorted(lengths) if 1 < n <= len(panel.timeline) // 2]
    return [season_positions(panel.timeline, n) for n in usable]


def _fill(
    values: Floats, holes: Bools, network: EdgeList, seasons: list[Ints], progress: bool | None
) -> tuple[CellErrors, Floats]:
    """Return the filled panel with its errors, and the mean weights."""
    known, floor = ~np.isnan(values), -np.inf if (values < 0).any() else 0.0
    unit = np.abs(values[known]).max(initial=0.0) or 1.0
    change, (back, ahead) = typical_change(values / unit), distances(known)
    # The plain answer is a straight line, with the errors of a Brownian bridge.
    mean = np.where(holes, interpolate(values), values)
    scale = 0 * mean + unit * change * np.sqrt(back * ahead / (back + ahead).clip(1))
    # An edge that never moves says nothing of the others, and keeps its one value.
    moving = change[:, 0] > 0
    wanted, part = holes & moving[:, None], values[moving] / unit
    network = subgraph(network, moving)
    masks = np.zeros((0, *part.shape), dtype=bool)
    if wanted.any() and known.any(0).sum() >= _FEWEST_PERIODS:
        masks = hidden_cells(part, wanted[moving], network)
    if masks.sum() < _FEWEST_HIDDEN:
        if wanted.any():
            warn(_TOO_SHORT, DataWarning)
        none, only_interpolation = np.zeros((0, *values.shape)), np.eye(len(_WEIGHED))[0]
        return CellErrors(mean, scale, np.empty(0), 1.0, floor, none, none), only_interpolation
    stretches = windows(part)
    tasks = [(np.where(mask, np.nan, part), mask) for mask in masks] + [(part, wanted[moving])]
    with progress_bar(len(tasks) * (1 + len(stretches)), progress, "Imputing", "step") as bar:
        *trials, real = (estimate(*task, network, seasons, stretches, bar.update) for task in tasks)
    hidden = Estimates(*map(np.concatenate, zip(*trials, strict=True)))
    rounds, edges, periods = np.nonzero(masks)
    actual, edges = part[edges, periods], np.flatnonzero(moving)[edges]
    weights = fit_weights(hidden, actual, change[edges, 0])
    points, varies = combined(hidden, weights).clip(floor), hidden.unit > 0
    sizes, real_sizes = error_scales(hidden, actual - points, real)
    bias = mean_error(varies * (actual - points), sizes)
    missed = varies * (actual - (points + bias * sizes).clip(floor))
    filled = (combined(real, weights).clip(floor) + bias * real_sizes).clip(floor)
    mean[wanted], scale[wanted] = unit * filled, unit * real_sizes
    record = np.zeros((2, len(masks), *values.shape))
    record[:, rounds, edges, periods] = unit * missed, unit * sizes
    sample = ratio(missed, sizes)[sizes > 0]
    errors = CellErrors(mean, scale, sample, np.sqrt(np.pi / 2), floor, *record)
    return errors, weights[real.kinds].mean(0)
