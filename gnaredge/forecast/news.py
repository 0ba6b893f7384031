"""Why a forecast moved between two fits, by source node and by kind of news."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._model.regressors import RecordedValues, Regressors
from gnaredge._operators.edgelist import EdgeList
from gnaredge._plots.selection import edge_title
from gnaredge._tools.arrays import ratio, scatter_add
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import integer
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataError, SpecificationError
from gnaredge.forecast import _late
from gnaredge.forecast._span import Request, Span
from gnaredge.forecast.prediction import amount, summing_matrix
from gnaredge.forecast.update import KINDS, arrivals
from gnaredge.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["News"]

COLUMNS = (*KINDS, "nowcast", "coefficients", "remainder")
# Each run forecasts with the news of some sources alone. A kind gets as many as these cells allow.
_RUN_CELLS, _FEWEST_RUNS, _MOST_RUNS = 1_500_000, 4, 100
_EXPECTED_PERIODS = 12  # An older hole has no expected value, and moves its own edge alone.


class Fit(_late.Fit, Protocol):
    """What this module needs of a `Forecaster`."""

    @property
    def _regressors(self) -> Regressors | None: ...

    def _started(self, request: Request, late: object) -> Request: ...


@dataclass(frozen=True, eq=False, repr=False)
class News:
    """The change in a forecast, from `before` to `after`, and where it came from.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights()
    >>> old = gnaredge.GNAREdge(flights[:-1], transform="center").fit()
    >>> news = old.update(flights[-1:]).news(old, node="ORD")
    >>> news.impacts["new"].abs().idxmax()
    'ORD'
    >>> round(float(news.impacts.sum().sum()) - news.change, 6) == 0
    True
    """

    _impacts: pd.DataFrame
    _title: str
    before: float
    after: float

    def __repr__(self) -> str:
        return f"<News: {self._title}, from {amount(self.before)} to {amount(self.after)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def change(self) -> float:
        """`after` less `before`."""
        return self.after - self.before

    @property
    def impacts(self) -> pd.DataFrame:
        """A row per source node and a column per kind. The cells add up to `change`.

        `new` and `late` are the effects of those values' distance from what was expected, once
        the `revised` ones were in. `nowcast` is the effect of better estimates of cells that are
        still late. These four are listed under the source of the cell. `coefficients` and the
        non-linear `remainder` are listed under the source of the edge that is forecast.
        An undirected edge has no source, so each of its two nodes gets half.
        """
        return self._impacts.copy()

    def summary(self, n: int = 10) -> Summary:
        """Return the two forecasts, and the impacts of the `n` sources that matter most."""
        table = self._largest(n)
        table.loc[len(table)] = self._impacts.sum()
        names = [*table.index[:-1], "All"]
        cells = np.column_stack([table, table.sum(axis=1)])
        decimals = max(3 - int(np.log10(np.abs(cells).max() or 1.0) // 1), 0)
        rows = [
            [name, *(f"{x:z,.{decimals}f}" for x in row)]
            for name, row in zip(names, cells, strict=True)
        ]
        overview = {"Before:": self.before, "After:": self.after, "Change:": self.change}
        tables = [
            Table([(k, amount(v)) for k, v in overview.items()], title=f"News: {self._title}"),
            Table(rows, [self._impacts.index.name, *table.columns, "all"]),
        ]
        note = "The remainder is the non-linear part, which no single source explains."
        return Summary(tables, [note] if "remainder" in table else [])

    def plot(self, n: int = 10, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the impacts of the `n` sources that matter most, stacked by kind."""
        from gnaredge._plots.forecasts import plot_impacts

        title = f"{self._title}: from {amount(self.before)} to {amount(self.after)}"
        return plot_impacts(self._largest(n), COLUMNS, title, ax)

    def _largest(self, n: int) -> pd.DataFrame:
        """Return the largest rows and the sum of the others, in the kinds that matter at all."""
        sizes = self._impacts.abs()
        matters = sizes.sum() > 1e-9 * max(abs(self.before), abs(self.after))
        order = np.argsort(-sizes.sum(axis=1).to_numpy(), kind="stable")
        table = self._impacts.iloc[order].loc[:, matters]
        shown, rest = table.iloc[: integer("n", n, 1)], table.iloc[n:]
        shown = shown.set_axis([str(node) for node in shown.index])
        others = rest.sum().to_frame(f"{len(rest):,} others").T
        return pd.concat([shown, others]) if len(rest) else shown


def explain(new: Fit, old: Fit, request: Request, late: object, target: "Target") -> News:
    """Change the coefficients, then the revised, late and new values, and then the nowcast.

    Every step but the first is a forecast by the new fit, from other values. A cell that was
    missing starts from what was expected after the steps before.
    """
    panel = new._panel
    rows, shift = _alignment(old._panel, panel)
    network, n_old = panel.edges.network, len(old._panel.timeline) + shift

    def placed(values: Floats) -> Floats:
        wide = np.full(panel.values.shape, np.nan)
        wide[rows, max(shift, 0) : n_old] = values[:, max(-shift, 0) :]
        return wide

    def points(values: Floats, origin: int) -> Floats:
        span = Span(origin, request.span.stop, origin)
        return new._points(replace(request, span=span, filled=values))

    def forecast(values: Floats, origin: int) -> Floats:
        return np.nan_to_num(points(values, origin)[:, -1])

    def by_source(values: Floats) -> Floats:
        return _by_source(network, values * target.weights)

    final = new._started(request, late)
    after = np.nan_to_num(new._points(final)[:, -1])
    with withheld():
        first = old._started(_for_old(request, old, panel, shift), late)
        before = np.zeros(len(after))
        before[rows] = np.nan_to_num(old._points(first)[:, -1])
        known = placed(old._panel.values)
        values = known if first.filled is None else placed(first.filled)
        end = panel.values if final.filled is None else final.filled
        cells = dict(zip(KINDS, arrivals(known, panel.values, n_old), strict=True))
        cells["nowcast"] = np.isnan(panel.values) & ~np.isnan(end) & ~cells["revised"]
        impacts = {kind: np.zeros(network.n_nodes) for kind in COLUMNS}
        current = forecast(values, n_old)
        impacts["coefficients"] = by_source(current - before)
        steps = ("revised",), ("late",), ("new", "nowcast")
        for kinds, origin in zip(steps, (n_old, n_old, len(panel.timeline)), strict=True):
            later = np.where(np.any([cells[kind] for kind in kinds], axis=0), end, values)
            values = _expected(values, later, range(new._first_origin, n_old), points)
            ahead = partial(forecast, origin=origin)
            expected = ahead(values)
            # An edge's forecast may move though its values were expected, as when it is new.
            moves, current = expected - current, expected
            for kind in kinds:
                chosen = cells[kind].any(axis=1)
                impacts[kind] += by_source(moves * chosen)
                moves[chosen] = 0.0
                if (sizes := np.nansum(np.abs(later - values) * cells[kind], axis=1)).any():
                    step = _Step(values, np.where(cells[kind], later, values), current, ahead)
                    found, explained = step.by_source(sizes, network, target.weights)
                    values, current = step.later, ahead(step.later)
                    impacts[kind] += found
                    impacts["remainder"] += by_source(current - step.forecasts - explained)
            impacts["remainder"] += by_source(moves)
    sources = np.unique(network.source if network.directed else [network.source, network.target])
    table = pd.DataFrame({kind: each[sources] for kind, each in impacts.items()})
    table.index = panel.edges.nodes[sources].to_flat_index()
    table.index.name = "source" if network.directed else "node"
    period = period_text(request.span.index(panel.timeline)[-1])
    totals = (float(target.weights @ each) for each in (before, after))
    return News(table.rename_axis(columns="kind"), f"{target.name} in {period}", *totals)


@dataclass(frozen=True, eq=False)
class Target:
    """The sum whose forecast is explained: 0 or 1 for each edge."""

    weights: Floats
    name: str

    @classmethod
    def of(cls, edges: Edges, edge: object, node: object, by: str | None) -> "Target":
        if (edge is not None and node is not None) or (node is None and by is not None):
            raise SpecificationError("Give edge=, or node= with any by=, or neither for the total.")
        if edge is not None:
            position = edges.locate(edge)
            return cls(np.eye(1, len(edges), position)[0], edge_title(edges, position))
        if node is None:
            return cls(np.ones(len(edges)), "Whole network")
        by = by or ("outflow" if edges.network.directed else "node")
        (matrix, nodes), label = summing_matrix(edges, by), edges.nodes[edges.locate_node(node)]
        if label not in nodes.tolist():
            raise DataError(f"There is no {by} total for {label!r}. Try by='node'.")
        name = f"{label}: {'all edges' if by == 'node' else by}"
        return cls(matrix[[nodes.tolist().index(label)]].toarray()[0], name)


@dataclass(frozen=True, eq=False)
class _Step:
    """One kind of news, which turns `earlier` values, with their `forecasts`, into `later`."""

    earlier: Floats
    later: Floats
    forecasts: Floats
    forecast: Callable[[Floats], Floats]

    def by_source(self, sizes: Floats, network: EdgeList, weights: Floats) -> tuple[Floats, Floats]:
        """Return each source's impact on a sum, and the moves of the edges that these explain.

        Where sources share a run, each has the moves of its own edges. The move of any other edge
        is shared among the changed edges that touch it, by the `sizes` of their news.
        """
        ends = scatter_add([network.source, network.target], network.n_nodes)
        # An undirected edge counts as a source of its own.
        source = network.source if network.directed else np.arange(len(network))

        def around(values: Floats) -> Floats:
            return np.asarray(ends.T @ (ends @ values))

        near = weights + around(weights) / (2 * weights.sum()) + 1e-9
        runs = _runs(np.bincount(source, sizes * near).astype(np.float64), self.later.size)
        impacts, explained = np.zeros(len(source)), np.zeros(len(source))
        for run in range(runs.max() + 1):
            own = runs[source] == run
            moves = self.forecast(np.where(own[:, None], self.later, self.earlier)) - self.forecasts
            spill, news = moves * weights * ~own, sizes * own
            touching = around(news)
            shares = around(ratio(spill, touching)) + spill[touching == 0].sum() / news.sum()
            impacts += moves * weights * own + news * shares
            explained += moves
        return _by_source(network, impacts), explained


def _by_source(network: EdgeList, values: Floats) -> Floats:
    ends = [network.source] if network.directed else [network.source, network.target]
    return np.asarray(scatter_add(ends, network.n_nodes) @ values / len(ends))


def _runs(relevance: Floats, n_cells: int) -> Ints:
    """Assign each source to a forecast run, or to −1 if it has no news.

    Half of the runs go to the most relevant sources, one each. The others share the rest.
    """
    count = int(np.clip(_RUN_CELLS // n_cells, _FEWEST_RUNS, _MOST_RUNS))
    ranks = np.argsort(np.argsort(-relevance, kind="stable"))
    alone = count // 2
    runs = np.where(ranks < alone, ranks, alone + (ranks - alone) % (count - alone))
    return np.where(relevance > 0, runs, -1)


def _expected(
    start: Floats, end: Floats, sample: range, points: Callable[[Floats, int], Floats]
) -> Floats:
    """Return `start`, with the expected values of the cells that only `end` has.

    Those are forecasts, from origins in `sample`. A cell without one takes its value in `end`.
    """
    values, wanted = np.where(np.isnan(end), np.nan, start), np.isnan(start) & ~np.isnan(end)
    parts = [slice(period, period + 1) for period in sample[-_EXPECTED_PERIODS:]]
    for part in [*parts, slice(sample.stop, end.shape[1])]:
        if not wanted[:, part].any():
            continue
        found = points(values, part.start)[:, : part.stop - part.start]
        # A forecast of zero or less may lie outside the domain of a log.
        usable = wanted[:, part] & ((found > 0) | (np.fmin.reduce(end, axis=None) <= 0))
        values[:, part] = np.where(usable, found, values[:, part])
    return np.where(np.isnan(values), end, values)


def _alignment(old: Panel, new: Panel) -> tuple[Ints, int]:
    """Return the row of each old edge in the new panel, and how much later the old one starts."""
    last = np.flatnonzero(new.timeline.index.isin(old.timeline.index[-1:]))
    shift = int(last[0]) + 1 - len(old.timeline) if last.size else 0
    shared = new.timeline.index[max(shift, 0) :][: len(old.timeline) + min(shift, 0)]
    if not last.size or not shared.equals(old.timeline.index[max(-shift, 0) :]):
        raise DataError(
            f"The previous fit ends at {period_text(old.timeline.index[-1])}, which is not a "
            "period of this one, or its periods are of another length. Call news on the later fit, "
            "as in new.news(old)."
        )
    return new.edges.find(old.edges.columns, "the previous fit"), shift


def _for_old(request: Request, old: Fit, new: Panel, shift: int) -> Request:
    """Return the request for the same last period from the old fit, with today's covariates."""
    exog, end = None, len(old._panel.timeline)
    if isinstance(request.exog, RecordedValues) and old._regressors:
        exog = request.exog.moved(new.edges, old._panel.edges, shift)
    return replace(request, span=Span(end, request.span.stop - shift, end), exog=exog)
