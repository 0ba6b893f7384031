"""What a model predicts after a change to some edges: scenarios and impulse responses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gnaredge._data.edges import Edges
from gnaredge._data.spacing import period_text
from gnaredge._dynamics.draws import Batch, CoefficientDraws
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._plots.selection import edge_positions, edge_title
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import counted, integer, significance
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import EstimationWarning, SpecificationError, UnsupportedError
from gnaredge.forecast._paths import Departure
from gnaredge.forecast.prediction import summing_matrix, total_kind
from gnaredge.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

__all__ = ["Scenario"]

NOT_CAUSAL = "This is what the model predicts, not a causal effect."
_TOO_NARROW = advise(
    " They are too narrow if all edges share shocks; then fit with {cov_type}.",
    cov_type="jackknife",
)
_PATH_CELLS = 2**20  # Draws are run this many values at a time, which bounds the memory.
_DRAW_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2**20, 128, 1024
_LEAST_ALPHA = 1e-3


@dataclass(frozen=True, eq=False)
class Experiment:
    """A departure, the dynamics that carry it on, and the labels of its result.

    `draws` is None for known coefficients. An `impulse` has no baseline to compare with.
    `notes` go under the summary.
    """

    departure: Departure
    dynamics: Dynamics
    draws: CoefficientDraws | None
    edges: Edges
    index: pd.Index
    title: str
    impulse: bool = False
    notes: tuple[str, ...] = ()

    @cached_property
    def effect(self) -> Floats:
        """The effect under the estimates, as (edges, steps)."""
        with np.errstate(over="ignore", invalid="ignore"):
            effect = np.hstack(list(self.departure.effects(self.dynamics)))
        if not np.isfinite(effect[self.live, -1]).all():
            warn(
                "The effects overflow, because the model is explosive. Ask for fewer steps.",
                EstimationWarning,
            )
        return effect

    @cached_property
    def live(self) -> Bools:
        """Which edges have a forecast."""
        return np.asarray(~np.isnan(self.departure.baseline.raw[:, 0]))

    @property
    def shocked(self) -> Bools:
        return self.departure.held[:, 0]

    def bounds(self, matrix: Sparse | None, cumulative: bool, alpha: float) -> Floats:
        """Return the lower and upper bounds (2 × series × steps) of the edges, or of their sums."""
        n_edges, steps = self.effect.shape
        n_series = n_edges if matrix is None else matrix.shape[0]
        assert self.draws is not None  # Known coefficients are only ever plotted.
        count = draw_count(int(self.live.sum()), alpha)
        rank = count * alpha / 2 - 0.5
        # Only the draws in the tails are kept: the least of the effects, and of their negatives.
        kept = int(rank) + 2
        require_memory(
            16 * kept * n_series * steps,
            f"Bands for {n_series:,} series in {steps:,} periods",
            "Ask for fewer steps, or for the bands of a total.",
        )
        tails = np.full((steps, 2, n_series, kept), np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            for batch in self.draws.batches(count, _PATH_CELLS // n_edges):
                paths = self._sums(batch, matrix, cumulative)
                for tail, values in zip(tails, paths, strict=True):
                    both = np.concatenate([tail, [values, -values]], axis=2)
                    tail[:] = np.sort(both, axis=2)[..., :kept]
            least = tails[..., -2] + rank % 1 * (tails[..., -1] - tails[..., -2])
        return np.asarray(least.transpose(1, 2, 0) * [[[1.0]], [[-1.0]]] + 0.0)

    def _sums(self, batch: Batch, matrix: Sparse | None, add_up: bool) -> Iterator[Floats]:
        total = np.zeros((1, 1))
        for effect in self.departure.effects(batch, batch.values.shape[1]):
            values = effect if matrix is None else matrix @ effect
            total = total + values if add_up else values
            yield total


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """The effect of a change to some edges, as `scenario` and `irf` of a fit return it.

    It is what the model predicts, not a causal effect. Every frame has a row per period, from the
    first shocked one, and a column per edge or total. `direct`, `spillover`, `total` and
    `cumulative` each return a `Scenario`, so they can be chained.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
    >>> cut = res.scenario(5, change=-0.1, source="ORD")
    >>> lower, upper = cut.spillover().total().cumulative().conf_int()
    >>> upper.shape
    (5, 1)
    """

    _experiment: Experiment
    _part: str | None = None
    _by: str | None = None
    _cumulative: bool = False
    _regions: tuple[Sparse, pd.Index] | None = None

    def __repr__(self) -> str:
        return f"<Scenario: {self._heading}. {NOT_CAUSAL}>"

    def _repr_html_(self) -> str:
        effect = self.effect
        largest = effect.abs().max().fillna(-1).to_numpy().argsort()[::-1][:5]
        rows = [
            [period_text(period), *map(format_effect, values)]
            for period, values in zip(
                effect.index[:24], effect.to_numpy()[:, largest], strict=False
            )
        ]
        table = Table(rows, ["", *map(self._name, largest)], self._heading)
        shown = f"The first periods of the largest effects, of {effect.shape[1]:,}."
        return Summary([table], [shown, *self._experiment.notes, NOT_CAUSAL]).as_html()

    @property
    def effect(self) -> pd.DataFrame:
        """The path with the change, less the path without it."""
        return self._frame(self._reduced(self._experiment.effect))

    @property
    def baseline(self) -> pd.DataFrame:
        """The forecast without the change. It is 0 for an impulse response."""
        return self._frame(self._reduced(self._experiment.departure.baseline.raw))

    def conf_int(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the lower and upper bounds of the effect's 1 − `alpha` intervals.

        They are quantiles over fixed draws of the coefficients from the fit's covariance. The
        baseline is taken as given, and future innovations play no part.
        """
        matrix = None if self._by is None else self._matrix
        bounds = self._experiment.bounds(matrix, self._cumulative, significance(alpha))
        lower, upper = bounds[:, self._members] if matrix is None else bounds
        return self._frame(lower), self._frame(upper)

    def direct(self) -> "Scenario":
        """Return the effect on the changed edges alone, with what comes back to them."""
        return self._only("direct effect")

    def spillover(self) -> "Scenario":
        """Return the effect on all the other edges."""
        return self._only("spillover")

    def total(self, by: str = "network", *, nodes: Any = None) -> "Scenario":
        """Return the effect on sums of edges, which are chosen as in `Prediction.total`."""
        if self._by is not None:
            raise UnsupportedError("These are totals already. Call total on the edges' scenario.")
        sums = summing_matrix(self._experiment.edges, by, nodes)
        return replace(self, _by=total_kind(by), _regions=None if nodes is None else sums)

    def cumulative(self) -> "Scenario":
        """Return the effect added up over the periods so far."""
        if self._cumulative:
            raise UnsupportedError("These effects are cumulative already.")
        return replace(self, _cumulative=True)

    def summary(self, n: int = 10, alpha: float = 0.05) -> Summary:
        """Return the effect over all the periods: in all, and on the `n` nodes most affected.

        Nodes are ranked by the size of their spillover: that on their edges that were not changed.
        """
        experiment, level = self._experiment, significance(alpha)
        whole = Scenario(experiment, _cumulative=True)
        direct, others = whole.direct().total(), whole.spillover().total()
        nodes = whole.spillover().total("node")
        sizes = np.abs(nodes.effect.to_numpy()[-1])
        top = np.argsort(-sizes, kind="stable")[: integer("n", n, 1)]
        rows = [direct._matrix, others._matrix, whole.total()._matrix, nodes._matrix[top]]
        matrix = sparse.csr_array(sparse.vstack(rows))
        effect = (matrix @ experiment.effect).sum(axis=1)
        lower, upper = experiment.bounds(matrix, True, level)[..., -1]
        names = ["Direct effect", "Spillover", "Whole network", *map(nodes._name, top)]
        headers = ["", "effect", f"[{level / 2:g}", f"{1 - level / 2:g}]"]
        columns = [names, *(list(map(format_effect, values)) for values in (effect, lower, upper))]
        if not experiment.impulse:
            base = (matrix @ experiment.departure.baseline.raw).sum(axis=1)
            shares = 100 * effect / np.where(base > 0, base, np.nan)
            headers, columns = (
                [*headers, "% of baseline"],
                [*columns, list(map(format_effect, shares))],
            )
        cells = list(zip(*columns, strict=True))
        touched = whole.direct().total("node").effect.iloc[-1].to_numpy()[top]
        by_node = [
            (*row, format_effect(value)) for row, value in zip(cells[3:], touched, strict=True)
        ]
        first, last = (period_text(experiment.index[i]) for i in (0, -1))
        units = "on the transformed scale" if experiment.impulse else "in the data's units"
        notes = [
            f"Effects are {units}, summed over the periods {first} to {last}. A node's figures "
            "cover the edges that leave or enter it.",
            "Intervals show the uncertainty of the coefficients under the fit's covariance."
            + (_TOO_NARROW if experiment.draws and not experiment.draws.shared_shocks else ""),
            *experiment.notes,
            NOT_CAUSAL,
        ]
        tables = [
            Table(cells[:3], headers, experiment.title),
            Table(by_node, ["", "spillover", *headers[2:], "direct"], "Nodes most affected"),
        ]
        return Summary(tables, notes)

    def plot(
        self,
        edges: Any = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        fig: "FigureBase | None" = None,
    ) -> "Figure":
        """Draw the summed direct effect and the summed spillover, each on its own scale.

        Parameters
        ----------
        edges : edge or list of edges, optional
            Draw these instead, in one panel. For totals by node they are nodes, and by default
            the four most affected.
        alpha : float
            The bands are 1 − `alpha` intervals.
        ax, fig : optional
            Axes that take every line, or the figure for the panels.
        """
        from gnaredge._plots.forecasts import plot_responses

        experiment, level = self._experiment, significance(alpha)
        apart = edges is None and self._by in (None, "network")
        if apart:
            names = ["direct effect", "spillover"] if self._part is None else [self._part]
            parts = [Scenario(experiment, name, "network") for name in names]
            matrix = sparse.csr_array(sparse.vstack([part._matrix for part in parts]))
            counts = zip(names, np.diff(matrix.indptr), strict=True)
            labels = [f"{name.capitalize()}: {counted(count, 'edge')}" for name, count in counts]
        else:
            chosen = self._chosen(edges)
            matrix, labels = self._matrix[chosen], list(map(self._name, chosen))
        effect = matrix @ experiment.effect
        what = "response" if experiment.impulse else "effect"
        return plot_responses(
            pd.DataFrame(self._added(effect).T, experiment.index, labels),
            None
            if experiment.draws is None
            else experiment.bounds(matrix, self._cumulative, level),
            1 - level,
            title=experiment.title,
            ylabel=f"Cumulative {what}" if self._cumulative else what.capitalize(),
            note=NOT_CAUSAL,
            apart=apart,
            ax=ax,
            fig=fig,
        )

    @property
    def _heading(self) -> str:
        view = ["cumulative" if self._cumulative else "", self._part or "effect"]
        what = "edge" if self._by is None else f"{self._by} total"
        series = counted(len(self._columns), what)
        periods = counted(len(self._experiment.index), "period")
        return f"{self._experiment.title}; {' '.join(view).strip()} on {series} in {periods}"

    def _only(self, part: str) -> "Scenario":
        if self._part not in (None, part):
            raise UnsupportedError(
                f"This is the {self._part} alone. Start from the whole scenario."
            )
        return replace(self, _part=part)

    @cached_property
    def _members(self) -> Bools:
        shocked = self._experiment.shocked
        return (
            np.ones_like(shocked) if self._part is None else shocked ^ (self._part == "spillover")
        )

    @cached_property
    def _matrix(self) -> Sparse:
        """The 0/1 matrix (columns × edges). A total leaves out the edges without a forecast."""
        if self._by is None:
            return sparse.csr_array(sparse.identity(len(self._members)))[self._members]
        matrix = (self._regions or summing_matrix(self._experiment.edges, self._by))[0].copy()
        matrix.data *= (self._members & self._experiment.live)[matrix.indices]
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _columns(self) -> pd.Index:
        edges = self._experiment.edges
        if self._by is None:
            return edges.columns[self._members]
        return (self._regions or summing_matrix(edges, self._by))[1]

    def _reduced(self, values: Floats) -> Floats:
        return self._added(self._matrix @ values)

    def _added(self, values: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.cumsum(values, axis=1) if self._cumulative else values

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._experiment.index.copy(), self._columns.copy())

    def _name(self, column: int) -> str:
        if self._by is None:
            return edge_title(self._experiment.edges, int(self._matrix.indices[column]))
        return str(self._columns[column])

    def _chosen(self, wanted: Any) -> Sequence[int]:
        if wanted is None:
            sizes = self.effect.abs().max().to_numpy()
            return [int(i) for i in np.argsort(-sizes, kind="stable")[:4]]
        return edge_positions(wanted, self._locate)

    def _locate(self, label: object) -> int:
        edges = self._experiment.edges
        if self._by is None:
            found = np.flatnonzero(self._matrix.indices == edges.locate(label))
        else:
            name = (
                label
                if self._by == "network" or self._regions
                else edges.nodes[edges.locate_node(label)]
            )
            found = np.flatnonzero([column == name for column in self._columns])
        if not found.size:
            raise SpecificationError(
                f"{label!r} is not a column of this {self._part or 'effect'}. Name one that is."
            )
        return int(found[0])


def draw_count(n_edges: int, alpha: float) -> int:
    """Return how many draws of the coefficients 1 − `alpha` bands take: a power of two."""
    if alpha < _LEAST_ALPHA:
        raise SpecificationError(
            f"Bands are quantiles of draws, so alpha must be at least {_LEAST_ALPHA:g}; "
            f"got {alpha:g}."
        )
    wanted = max(np.clip(_DRAW_CELLS / n_edges, _FEWEST_DRAWS, _MOST_DRAWS), 6 / alpha)
    return int(2 ** np.ceil(np.log2(wanted)))


def format_effect(value: float) -> str:
    """Write an effect to four digits, or to the unit if it is larger."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
