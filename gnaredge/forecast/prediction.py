"""Predictions with their intervals, as `get_forecast` and `get_prediction` return them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.spacing import period_text
from gnaredge._plots.selection import edge_positions, edge_title
from gnaredge._tools.advice import advise, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five, integer, is_sequence, nearest, one_of, significance
from gnaredge._tools.types import Floats, Sparse
from gnaredge.errors import DataError, DataWarning, SpecificationError, UnsupportedError
from gnaredge.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Prediction"]

_DEFAULT_PANELS = 4
_SHOWN_SERIES, _SHOWN_PERIODS = 5, 4
_MOST_UNSEEN = 0.01


class Marginals(Protocol):
    """Predictions and each one's distribution in the input's units, as (series, periods)."""

    @property
    def mean(self) -> Floats: ...

    def se(self) -> Floats: ...

    def bound(self, probability: float) -> Floats: ...


class Errors(Marginals, Protocol):
    """The joint distribution of a forecast's errors, through its marginals and those of sums."""

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        """Return the marginals of ``matrix @ X @ periods.T``, where X is series × periods.

        `matrix` is totals × series, and `periods` is groups × periods with no empty row, or None
        to keep the periods apart. Both hold 0 and 1. Callers go through `Sums.of`.
        """


def over_periods(values: Floats, periods: Floats | None) -> Floats:
    """Add up (series, periods) within each group of periods, if there are groups."""
    return values if periods is None else values @ periods.T


@dataclass(frozen=True, eq=False)
class History:
    """The observed values to draw beside predictions, as (series, periods).

    The predictions begin at position `start` of `index`, which may lie past its end.
    """

    values: Floats
    index: pd.Index
    start: int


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
            [self._title(series), period_text(period), *(_cell(x[series, t]) for x in parts)]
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

    def total(self, by: str = "network") -> "Prediction":
        """Return the predictions of sums of edges, whose intervals allow for their dependence.

        Parameters
        ----------
        by : {"network", "outflow", "inflow", "node"}
            All edges together, or for each node those that leave it, enter it, or touch it.
            Edges that have ended are left out, and a total of nothing else is NaN.
            In plots, a past total is left out where missing edges usually make over 1% of it.
        """
        if self._kind is not None:
            raise UnsupportedError("These are totals already. Call total on the edges' forecast.")
        (matrix, columns), history = summing_matrix(self._edges, by), self._history
        errors = Sums.of(self._errors, matrix)
        if history is not None:
            history = replace(history, values=_past_totals(errors.matrix, history.values))
        return Prediction(errors, self._index, self._edges, history, columns, by)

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


def _cell(value: float) -> str:
    """Write large flows in full, where a table of coefficients would turn to exponents."""
    return f"{value:,.{2 * (abs(value) < 1e4)}f}" if 1 <= abs(value) < 1e15 else number(value)


def _past_totals(matrix: Sparse, values: Floats) -> Floats:
    """Sum what was observed, or give NaN where the gaps would show as a false dip."""
    gaps = np.isnan(values)
    filled = np.where(gaps, 0.0, values)
    sizes = (np.abs(filled).sum(axis=1) / np.maximum((~gaps).sum(axis=1), 1))[:, None]
    unseen = matrix @ (gaps * sizes) > _MOST_UNSEEN * (matrix @ sizes)
    return np.where(unseen, np.nan, matrix @ filled)


@dataclass(frozen=True, eq=False)
class Sums:
    """The `Errors` of sums of a forecast's `parts`, which can be summed further.

    A series without a forecast is left out of `matrix`, and a sum of no series is NaN. A sum of one
    series in one period has that series' own errors.
    """

    parts: Errors
    matrix: Sparse
    periods: Floats | None
    marginals: Marginals

    @classmethod
    def of(cls, parts: Errors, matrix: Sparse, periods: Floats | None = None) -> "Sums":
        matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.data *= ~np.isnan(np.fmax.reduce(parts.mean, axis=1))[matrix.indices]
        matrix.eliminate_zeros()
        return cls(parts, matrix, periods, parts.sums(matrix, periods))

    @property
    def mean(self) -> Floats:
        return self._merged(lambda errors: errors.mean)

    def se(self) -> Floats:
        return self._merged(lambda errors: errors.se())

    def bound(self, probability: float) -> Floats:
        return self._merged(lambda errors: errors.bound(probability))

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        if self.periods is not None:
            periods = self.periods if periods is None else periods @ self.periods
        return Sums.of(self.parts, matrix @ self.matrix, periods)

    def _merged(self, part: Callable[[Marginals], Floats]) -> Floats:
        values, sizes = part(self.marginals).copy(), np.diff(self.matrix.indptr)
        if self.periods is None and (single := np.flatnonzero(sizes == 1)).size:
            values[single] = part(self.parts)[self.matrix.indices[self.matrix.indptr[single]]]
        values[sizes == 0] = np.nan
        return values


def summing_matrix(edges: Edges, by: object) -> tuple[Sparse, pd.Index]:
    """Return the 0/1 matrix (totals × edges) and its rows' labels, less any empty rows."""
    if isinstance(edges, JointRows):  # The nodes' own series are in no total.
        matrix, columns = summing_matrix(edges.edges, by)
        matrix.resize(len(columns), len(edges))
        return matrix, columns
    kind, network = one_of("by", by, ("network", "outflow", "inflow", "node")), edges.network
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
