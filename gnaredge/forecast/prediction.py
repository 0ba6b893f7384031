"""Predictions with their intervals, as `get_forecast` and `get_prediction` return them."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.pairs import NodeLookup, label_index, objects
from gnaredge._data.spacing import period_text
from gnaredge._data.timeline import regularize
from gnaredge._model.groups import factorize
from gnaredge._plots.selection import edge_positions, edge_title
from gnaredge._tools.advice import advise, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five, integer, is_sequence, nearest, one_of, significance
from gnaredge._tools.types import Floats, Sparse
from gnaredge.errors import (
    DataError,
    DataWarning,
    InputTypeError,
    SpecificationError,
    UnsupportedError,
)
from gnaredge.forecast._resample import Resampled, no_whole_group, whole_groups
from gnaredge.forecast._sums import Errors, Marginals, Sums
from gnaredge.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Prediction"]

_DEFAULT_PANELS = 4
_SHOWN_SERIES, _SHOWN_PERIODS = 5, 4
_MOST_UNSEEN = 0.01


@dataclass(frozen=True, eq=False)
class History:
    """The observed values to draw beside predictions, as (series, periods).

    The predictions begin at position `start` of `index`, which may lie past its end.
    `nowcast` returns the last periods with their late cells estimated.
    """

    values: Floats
    index: pd.Index
    start: int
    nowcast: Callable[[], Errors] | None = None


class Prediction:
    """Predictions in the input's units, with their standard errors and intervals.

    Every frame has a row per period and a column per edge, or per total.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
    >>> forecast = res.get_forecast(3)
    >>> lower, upper = forecast.conf_int(alpha=0.2)
    >>> bool((lower < upper).all(axis=None))
    True
    >>> forecast.total("outflow").predicted_mean["ORD"].shape
    (3,)
    """

    _summands: "tuple[Prediction, Sparse] | None" = None  # A total's edges, and what adds them up.

    def __init__(
        self,
        errors: Errors,
        index: pd.Index,
        edges: Edges,
        history: History | None = None,
        columns: pd.Index | None = None,
        kind: str | None = None,
    ) -> None:
        # A total has a `kind` and its own `columns`.
        self._errors, self._index, self._edges = errors, index, edges
        self._history, self._kind = history, kind
        self._columns = edges.columns if columns is None else columns

    def __repr__(self) -> str:
        what = "edges" if self._kind is None else f"{self._kind} totals"
        return f"<Prediction: {len(self._index):,} periods, {len(self._columns):,} {what}>"

    def _repr_html_(self) -> str:
        """Show the first periods of the largest series, with their 95% intervals."""
        chosen, periods = self._chosen(None, _SHOWN_SERIES), self._index[:_SHOWN_PERIODS]
        parts = self._errors.mean, self._errors.se(), *_interval(self._errors, 0.05)
        rows = [
            [self._title(series), period_text(period), *(amount(x[series, t]) for x in parts)]
            for series in chosen
            for t, period in enumerate(periods)
        ]
        table = Table(rows, ["", "period", "forecast", "std err", "[0.025", "0.975]"], "", "llrrrr")
        whole = len(rows) == self._errors.mean.size
        notes = ["The largest series, in their first periods. summary_frame() has all."]
        return f"<b>{repr(self)[1:-1]}</b>{Summary([table], [] if whole else notes).as_html()}"

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The point predictions."""
        return self._frame(self._errors.mean.copy())

    @property
    def se_mean(self) -> pd.DataFrame:
        """The standard deviation of the prediction errors.

        After a log or asinh, it is half the width of ± one standard deviation on that scale.
        """
        return self._frame(self._errors.se())

    def conf_int(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the lower and upper bounds of the 1 − `alpha` intervals."""
        lower, upper = self._bounds(significance(alpha))
        return self._frame(lower), self._frame(upper)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per period and edge: the mean, its standard error and its bounds."""
        errors, columns = self._errors, self._columns
        parts = errors.mean, errors.se(), *self._bounds(significance(alpha))
        names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"
        periods, series = np.divmod(np.arange(errors.mean.size), len(columns))
        levels = [columns.get_level_values(i)[series] for i in range(columns.nlevels)]
        defaults = ("source", "target") if columns.nlevels == 2 else ("edge",) * columns.nlevels
        labels = zip([self._index.name, *columns.names], ["period", *defaults], strict=True)
        index = pd.MultiIndex.from_arrays(
            [self._index[periods], *levels],
            names=[default if name is None else name for name, default in labels],
        )
        return pd.DataFrame(
            {n: part.T.ravel() for n, part in zip(names, parts, strict=True)}, index
        )

    def total(self, by: str = "network", *, nodes: Any = None) -> "Prediction":
        """Return the predictions of sums of edges, whose intervals allow for their dependence.

        Parameters
        ----------
        by : {"network", "outflow", "inflow", "node"}
            All edges together, or for each node those that leave it, enter it, or touch it.
            "source" and "target" mean the same as "outflow" and "inflow".
            Edges that have ended are left out, and a total of nothing else is NaN.
            In plots, a past total is left out where missing edges usually make over 1% of it.
        nodes : dict or Series, optional
            The region of each node, or None for a node to leave out. There is then a total for
            each region, in which an edge between two of its nodes counts once.
        """
        if self._kind is not None:
            raise UnsupportedError("These are totals already. Call total on the edges' forecast.")
        (matrix, columns), by = summing_matrix(self._edges, by, nodes), total_kind(by)
        errors, history = Sums.of(self._errors, matrix), self._history
        if history is not None:
            history = replace(history, values=_past_totals(errors.matrix, history.values))
        total = Prediction(errors, self._index, self._edges, history, columns, by)
        total._summands = self, matrix
        return total

    def resample(self, rule: Any) -> "Prediction":
        """Return the predictions of sums over longer periods, with their intervals.

        A period that has begun includes its observed values, and a nowcast of those that are late.
        A period that the predictions do not complete is left out.

        Parameters
        ----------
        rule : str or offset
            A pandas frequency, such as "QS" or "YS". Periods are grouped by their labels.

        Notes
        -----
        Any other hole counts as zero, with a warning. The errors of late cells are taken to have a
        correlation of one half with those of the forecast.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights()[:"2001-05-20"], transform="center").fit()
        >>> months = res.get_forecast("2001-06-30").total().resample("MS")
        >>> months.predicted_mean.index.strftime("%B").tolist()
        ['May', 'June']
        """
        edges, matrix = self._summands or (self, None)
        if isinstance(edges._errors, Resampled):
            raise UnsupportedError("These are resampled already. Resample the first predictions.")
        past = self._history
        if past is not None and past.start > len(past.index):
            past = None
        index = self._index if past is None else past.index[: past.start].append(self._index)
        labels, starts, stops = whole_groups(regularize(index)[0], rule)
        first = len(index) - len(self._index)
        if not (ahead := stops > first).any():
            raise no_whole_group(self._index, rule)
        positions = np.arange(first, len(index))
        inside = (starts[ahead, None] <= positions) & (positions < stops[ahead, None])
        errors = edges._with_observed(inside.astype(np.float64), int(first - starts[ahead][0]))
        longer = copy.copy(self)
        longer._index = labels[ahead]
        longer._errors = errors if matrix is None else Sums.of(errors, matrix)
        if matrix is not None:
            longer._summands = Prediction(errors, longer._index, self._edges), matrix
        longer._history = None
        if past is not None and (seen := stops <= len(past.index)).any():
            sums = np.add.reduceat(past.values[:, : stops[seen][-1]], starts[seen], axis=1)
            longer._history = History(sums, labels[seen], int(ahead.argmax()))
        return longer

    def _with_observed(self, periods: Floats, count: int) -> Resampled:
        """Sum over groups of periods, the first of which holds `count` earlier ones too."""
        observed, past = np.full((len(self._columns), len(periods)), np.nan), self._history
        if past is None or count <= 0:
            return Resampled(self._errors, periods, observed)
        values, late, late_periods = past.values[:, past.start - count : past.start], None, None
        if past.nowcast and past.start == len(past.index) and np.isnan(values[:, -1]).any():
            late = past.nowcast()
            values = np.hstack([values[:, : -late.mean.shape[1]], late.mean[:, -count:]])
            late_periods = np.where(np.arange(-late.mean.shape[1], 0) >= -count, 1.0, 0.0)[None]
        gaps, alive = np.isnan(values), ~np.isnan(self._errors.mean[:, 0])
        begun = np.logical_or.accumulate(~np.isnan(past.values[:, : past.start]), axis=1)
        if (holes := np.flatnonzero((gaps & begun[:, -count:]).any(axis=1) & alive)).size:
            names = first_five(map(self._title, holes.tolist()), holes.size)
            warn(
                f"The first sum lacks observed values of {names}, and counts them as zero. "
                "If they are not, fill them first, as gnaredge.impute does.",
                DataWarning,
            )
        observed[:, 0] = np.where(gaps.all(axis=1), np.nan, np.nansum(values, axis=1))
        return Resampled(self._errors, periods, observed, late, late_periods)

    def plot(
        self,
        edges: Any = None,
        *,
        alpha: float | Sequence[float] = (0.2, 0.05),
        history: int = 36,
        ax: "Axes | None" = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Draw a fan of intervals after the recent history, one panel per edge.

        Parameters
        ----------
        edges : edge or list of edges, optional
            Pairs or ``"A->B"`` strings; nodes, for totals. By default, the four largest.
        alpha : float or sequence of float
            A band is drawn for each 1 − `alpha` interval.
        history : int
            How many observed periods to show before the predictions.
        ax, fig : optional
            The axes for a single panel, or the figure for several.
        """
        from gnaredge._plots.forecasts import plot_fans

        chosen = self._chosen(edges, 1 if ax is not None else _DEFAULT_PANELS)
        titles = pd.Index([self._title(position) for position in chosen])

        def frame(values: Floats, index: pd.Index = self._index) -> pd.DataFrame:
            return pd.DataFrame(values[chosen].T, index, titles)

        bands = {}
        for level in map(significance, alpha if is_sequence(alpha) else [alpha]):
            lower, upper = self._bounds(level)
            bands[1 - level] = frame(lower), frame(upper)
        count, past, observed = integer("history", history), self._history, None
        if past is not None:
            first = max(min(past.start, len(past.index)) - count, 0)
            shown = slice(first, past.start + len(self._index))
            observed = frame(past.values[:, shown], past.index[shown])
        return plot_fans(frame(self._errors.mean), bands, observed, ax, fig)

    def _bounds(self, alpha: float) -> tuple[Floats, Floats]:
        lower, upper = _interval(self._errors, alpha)
        if self._kind is None and self._history is not None:
            known = getattr(self._errors, "known", None)
            flat = lower[:, -1] == upper[:, -1]
            flat = np.flatnonzero(flat if known is None else flat & ~known[:, -1])
            flat = flat[np.isnan(self._history.values[flat]).mean(axis=1) > 0.5]
            if flat.size:
                warn(
                    f"These edges are mostly missing and show no variation, so their intervals "
                    f"have no width: {first_five(map(self._edges.name, flat), flat.size)}. Do not "
                    "rely on them; "
                    + python("drop_sparse with ")
                    + advise("{max_missing} removes such edges."),
                    DataWarning,
                )
        return lower, upper

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._index.copy(), self._columns.copy(), copy=False)

    def _chosen(self, wanted: Any, default: int) -> list[int]:
        if wanted is None:
            sizes = np.nan_to_num(np.fmax.reduce(np.abs(self._errors.mean), axis=1))
            return [int(i) for i in np.argsort(-sizes, kind="stable")[:default]]
        locate = self._edges.locate if self._kind is None else self._locate_total
        return edge_positions(wanted, locate)

    def _locate_total(self, label: object) -> int:
        known = self._columns.tolist()
        if label not in known:
            listed = f" There are totals for {first_five(map(repr, known), len(known))}."
            raise DataError(
                f"There is no {self._kind} total for {label!r}.{nearest(label, known) or listed}"
            )
        return int(known.index(label))

    def _title(self, position: int) -> str:
        if self._kind is None:
            return edge_title(self._edges, position)
        if self._kind == "network":
            return "Whole network"
        return f"{self._columns[position]}: {'all edges' if self._kind == 'node' else self._kind}"


def _interval(errors: Marginals, alpha: float) -> tuple[Floats, Floats]:
    """Return the 1 − `alpha` bounds, stretched if a floor or a skew leaves out the prediction."""
    lower, upper, mean = errors.bound(alpha / 2), errors.bound(1 - alpha / 2), errors.mean
    return np.minimum(lower, mean), np.maximum(upper, mean)


def amount(value: float) -> str:
    """Write large flows in full, where a table of coefficients would turn to exponents."""
    return f"{value:,.{2 * (abs(value) < 1e4)}f}" if 1 <= abs(value) < 1e15 else number(value)


def _past_totals(matrix: Sparse, values: Floats) -> Floats:
    """Sum what was observed, or give NaN where the gaps would show as a false dip."""
    gaps = np.isnan(values)
    filled = np.where(gaps, 0.0, values)
    sizes = (np.abs(filled).sum(axis=1) / np.maximum((~gaps).sum(axis=1), 1))[:, None]
    unseen = matrix @ (gaps * sizes) > _MOST_UNSEEN * (matrix @ sizes)
    return np.where(unseen, np.nan, matrix @ filled)


def _by_region(matrix: Sparse, nodes: pd.Index, regions: Any) -> tuple[Sparse, pd.Index]:
    """Merge the rows of `nodes` that share a region."""
    if isinstance(regions, Mapping):
        regions = pd.Series(objects(list(regions.values())), label_index(list(regions)))
    if not isinstance(regions, pd.Series) or not all(map(pd.api.types.is_hashable, regions)):
        raise InputTypeError(
            "nodes must be a dict or Series from each node to one region, such as "
            f"{{{nodes.tolist()[0]!r}: 'North'}}."
        )
    if (keys := regions.index.to_flat_index()).has_duplicates:
        raise DataError(f"nodes repeats the node {keys[keys.duplicated()][0]!r}. Keep one.")
    found = NodeLookup(keys).find(nodes)
    named, absent = np.flatnonzero(found >= 0), nodes[found < 0]
    codes, labels = factorize(regions.iloc[found[named]])
    lacking = f"nodes gives no region for {first_five(map(repr, absent.tolist()), len(absent))}"
    if not labels:
        raise DataError(f"{lacking if len(absent) else 'No node has a region'}. Map each to one.")
    if len(absent):
        warn(f"{lacking}, so no total has them. Map each to one, or to None.", DataWarning)
    members = np.ones((codes >= 0).sum()), (codes[codes >= 0], named[codes >= 0])
    merged = sparse.csr_array(members, (len(labels), len(nodes))) @ matrix
    return merged.minimum(1).sorted_indices(), label_index(labels).rename("region")


def total_kind(by: object) -> str:
    """Check a kind of total. The words that choose a scenario's edges serve too."""
    kind = one_of("by", by, ("network", "outflow", "inflow", "node", "source", "target"))
    return {"source": "outflow", "target": "inflow"}.get(kind, kind)


def summing_matrix(edges: Edges, by: object, regions: Any = None) -> tuple[Sparse, pd.Index]:
    """Return the 0/1 matrix (totals × edges) and its rows' labels, less any empty rows."""
    if regions is not None:
        if by == "network":
            raise SpecificationError(
                "Say which edges a region has: total('outflow', nodes=...), 'inflow' or 'node'."
            )
        return _by_region(*summing_matrix(edges, by), regions)
    if isinstance(edges, JointRows):  # The nodes' own series are in no total.
        matrix, columns = summing_matrix(edges.edges, by)
        matrix.resize(len(columns), len(edges))
        return matrix, columns
    kind, network = total_kind(by), edges.network
    members = np.arange(len(edges))
    if kind == "network":
        owners, labels = np.zeros(len(edges), dtype=np.intp), pd.Index(["network"], name="total")
    elif kind == "node":
        second = np.flatnonzero(network.source != network.target)
        owners = np.concatenate([network.source, network.target[second]])
        members, labels = np.concatenate([members, second]), edges.nodes
    elif network.directed:
        owners, labels = network.source if kind == "outflow" else network.target, edges.nodes
    else:
        raise SpecificationError(
            f"The graph is undirected, so a node has no {kind}. Use by='node' for all its edges."
        )
    present, rows = np.unique(owners, return_inverse=True)
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, members)), (len(present), len(edges)))
    columns = labels[present]
    if kind != "network" and columns.nlevels == 1:
        columns = columns.rename("node")
    return matrix, columns
