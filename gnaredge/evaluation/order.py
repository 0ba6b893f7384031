"""Choose the lags and stages."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from gnaredge._data.transforms import LearntStep, is_a, learn, step_names
from gnaredge._data.weights import resolve_weights
from gnaredge._estimation.cross_products import total_products
from gnaredge._model.likelihood import learnt_parameters
from gnaredge._model.model_data import ModelData
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.advice import advise, python
from gnaredge._tools.checks import counted, first_five, flag, one_of
from gnaredge.errors import DataError, EstimationError, SpecificationError, UnsupportedError
from gnaredge.evaluation._elimination import Elimination
from gnaredge.evaluation._order_search import Fold, Order, Search, terms_of
from gnaredge.evaluation._subset_regression import GramMatrices, largest_model_data
from gnaredge.evaluation._training import check_arguments, count_origins
from gnaredge.lazy import is_lazy
from gnaredge.model import GNAREdge
from gnaredge.tables import Summary, Table, number, side_by_side

__all__ = ["OrderSelection", "select_order"]

CRITERIA = ("aic", "bic", "hqic", "forecast", "wald")
_POOLED = "Orders are compared with pooled coefficients. Add it to the model of the chosen order."
_WALD = advise("Use {ic}, which allows for it.", ic="wald")
PER_EDGE = {"alpha": "global", "edge_effects": False}  # Each option, and its pooled value.


def select_order(
    df: Any,
    graph: Any = None,
    maxlag: int = 4,
    maxstage: int = 2,
    ic: Literal["aic", "bic", "hqic", "forecast", "wald"] = "bic",
    *,
    transform: str | Sequence[str] | None = None,
    per_lag: bool = True,
    origins: int | None = None,
    **model_arguments: Any,
) -> "OrderSelection":
    """Choose the number of lags, and the deepest stage at each.

    Use ``ic="wald"`` to find the true order of a short panel. For the other criteria, every
    candidate is fitted to the observations that the largest can use. Without missing values, its
    criteria are those of a `GNAREdge` with ``hold_back=maxlag``.

    Parameters
    ----------
    df, graph, transform
        As in `GNAREdge`.
    maxlag, maxstage : int
        Lags from 1 and stages from 0 up to these are tried.
    ic : {"bic", "aic", "hqic", "forecast", "wald"}
        "wald" starts from the largest order and drops the least significant last lag or deepest
        stage, until each is significant. Its tests use instruments, period effects and the
        jackknife, so that neither centring nor shared shocks mislead it.
        "forecast" is the RMSE, on the transformed scale, of one-step forecasts of the last periods.
        The coefficients, the transform and any learnt weights come from earlier periods only.
    per_lag : bool
        Whether the stage may differ by lag. Every combination is tried if there are at most 400;
        otherwise one lag's stage is changed at a time, until no change helps.
    origins : int, optional
        How many last periods "forecast" scores. By default 12, or a quarter of those possible.
    **model_arguments
        Other keywords of `GNAREdge`, such as `weights`, `directed` and `seasonal`.

    Returns
    -------
    OrderSelection
        With `lags`, `stages`, `model`, `table`, `candidates`, `summary()` and `plot()`.

    Notes
    -----
    The Wald tests are at 2.5%, or less for larger orders, and cost a fit for each step. Only they
    take `edge_effects` and `time_effects`. The search of the other criteria may stop at a local
    minimum. α must be global.

    Examples
    --------
    >>> from gnaredge import GNAREdgeProcess, graphs, select_order
    >>> process = GNAREdgeProcess(graphs.erdos_renyi(20, 80, seed=0), [0.2, 0.3], [[0.4], []])
    >>> selection = select_order(process.simulate(300, seed=0), maxlag=4, maxstage=2)
    >>> selection.lags, selection.stages
    (2, [1, 0])
    >>> selection.model.fit().params.round(1).tolist()
    [0.2, 0.4, 0.3]
    """
    refused = {name: _POOLED for name, v in PER_EDGE.items() if model_arguments.get(name, v) != v}
    if one_of("ic", ic, CRITERIA) == "wald":
        refused.pop("edge_effects", None)
    elif "edge_effects" in refused:
        refused["edge_effects"] += " " + _WALD
    if model_arguments.get("family", "gaussian") != "gaussian":
        refused["family"] = "It searches linear models. Test a Poisson fit's lags with wald_test."
    if model_arguments.get("obs_weights") is not None:
        refused["obs_weights"] = "Choose the order without them, or test lags with wald_test."
    check_arguments(select_order, model_arguments, refused)
    if model_arguments.get("time_effects") and ic != "wald":
        raise UnsupportedError(
            advise("{ic} does not take ", ic=ic)
            + python("time_effects", advise("{time_effects}"))
            + ". "
            + _WALD
        )
    per_lag = flag("per_lag", per_lag)
    if origins is not None and ic != "forecast":
        raise SpecificationError(f"origins applies to ic='forecast' only; got ic={ic!r}.")
    if ic == "forecast" and is_lazy(df) and any(is_a(s, LearntStep) for s in step_names(transform)):
        raise UnsupportedError(
            "ic='forecast' learns 'center' and 'scale' anew at every origin, which is not "
            "available on Dask. Use ic='bic', or leave those steps out."
        )
    arguments = {"transform": transform, **model_arguments}
    model_data = largest_model_data(df, graph, maxlag, maxstage, arguments)
    limits = int(maxstage), model_arguments.get("hold_back")
    if ic == "wald":
        return OrderSelection(model_data, Elimination(model_data).run(per_lag), ic, *limits)
    scored = _count_scored(model_data, origins) if ic == "forecast" else 0
    grams = GramMatrices.of(model_data.products, scored)
    folds = list(_folds(model_data, grams, scored))
    if folds and not any(fold.count for fold in folds):
        raise DataError(
            f"The last {len(folds)} periods have no value with all {maxlag} lags to forecast it "
            "from. Use more origins or fewer lags."
        )
    jacobian = model_data.log_jacobian(int(grams.counts.sum()))
    search = Search(model_data.spec.terms, grams, folds, learnt_parameters(model_data), jacobian)
    search.run(ic, per_lag)
    if not search.scores:
        raise EstimationError(
            f"No order can be fitted, not even one lag: {search.unavailable[(0,)]}. "
            "Check that the data vary, or lower maxlag."
        )
    return OrderSelection(model_data, search, ic, *limits)


def _count_scored(model_data: ModelData, origins: object) -> int:
    """Return how many last periods are forecast."""
    periods = len(model_data.response_index)
    count = count_origins(origins, periods - 1)
    if count >= periods:
        raise SpecificationError(
            advise("{origins}", origins=count)
            + f" leaves nothing to fit: only {periods} periods follow the longest "
            "lag. Use fewer origins or a lower maxlag."
        )
    return count


def _folds(model_data: ModelData, grams: GramMatrices, scored: int) -> Iterator[Fold]:
    """Yield a fold per origin. `grams` serve them all unless something is learnt from data."""
    weights, spec = model_data.neighbors.weights, model_data.spec
    kind = weights.kind if weights is not None and weights.kind in LEARNT_KINDS else None
    learns = kind is not None or any(is_a(name, LearntStep) for name in spec.transform)
    for back in range(scored, 0, -1):
        if learns:
            panel, design = model_data.sample.panel, model_data.design()
            origin, neighbors = len(model_data.timeline) - back, model_data.neighbors
            transform, seen = learn(panel.head(origin), spec.transform, spec.period)
            if kind is not None:
                relearnt = resolve_weights(kind, model_data.edges, seen, panel.head(origin))
                neighbors = Neighbors(neighbors.edges, relearnt, neighbors.groups, neighbors.empty)
            early = replace(
                design.within(slice(0, design.shape[1] - back + 1)),
                series=transform.apply(panel.head(origin + 1)),
                neighbors=neighbors,
                usual=replace(model_data, neighbors=neighbors).usual,
            )
            grams = GramMatrices.of(partial(total_products, early), 1)
        yield Fold.of(grams, 1 if learns else back)


class OrderSelection:
    """The result of `select_order`.

    Attributes
    ----------
    ic : str
        The criterion that made the choice.
    nobs : int
        The number of observations in the common sample or, for "wald", in the last tests.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights()
    >>> gnaredge.select_order(flights, maxlag=3, maxstage=1, transform="center").table.shape
    (3, 2)
    """

    def __init__(
        self,
        model_data: ModelData,
        search: Search | Elimination,
        ic: str,
        maxstage: int,
        hold_back: int | None,
    ) -> None:
        self._model_data, self._search, self._hold_back = model_data, search, hold_back
        self._best: Order = search.best(ic) if isinstance(search, Search) else search.order
        self._grid = range(1, max(model_data.spec.lags) + 1), range(maxstage + 1)
        self.ic, self.nobs = ic, search.nobs

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def lags(self) -> int:
        """The chosen number of lags."""
        return len(self._best)

    @property
    def stages(self) -> list[int]:
        """The chosen deepest stage at each lag."""
        return list(self._best)

    @cached_property
    def model(self) -> GNAREdge:
        """The unfitted model of the chosen order, on all the periods that it can use."""
        spec = self._model_data.spec
        hold_back = self.lags if self._hold_back is None else spec.presample
        spec = replace(spec, hold_back=hold_back).with_terms(terms_of(spec.terms, self._best))
        return GNAREdge._of(replace(self._model_data, spec=spec))

    @property
    def table(self) -> pd.DataFrame:
        """The criterion by lags (rows) and a stage common to them (columns); NaN if unavailable.

        For "wald", the p-value of the term at each lag and stage, when it was last tested.
        """
        (lags, stages), search = self._grid, self._search
        if isinstance(search, Elimination):
            cells = search.pvalues
        else:
            common = {order: row for order, row in search.scores.items() if len({*order}) == 1}
            cells = {(len(order), order[0]): row[self.ic] for order, row in common.items()}
        values = [[cells.get((n, s), np.nan) for s in stages] for n in lags]
        return pd.DataFrame(values, pd.Index(lags, name="lags"), pd.Index(stages, name="stages"))

    @property
    def candidates(self) -> pd.DataFrame:
        """Every order tried, the best first, with each criterion or the reason it has none.

        For "wald", the criterion is the largest p-value among the terms that could be dropped.
        """
        scores, (lags, stages) = self._search.scores, self._grid
        empty = max(self._model_data.spec.stages) + 1
        reason = f"no edge has a neighbor at stage {empty}"
        unavailable = self._search.unavailable | {
            (stage,) * n: reason for n in lags for stage in stages[empty:]
        }
        status = dict.fromkeys(self._search.ranked(self.ic), "ok")
        return pd.DataFrame(
            {"lags": len(order), "stages": order, **scores.get(order, {}), "status": text}
            for order, text in (status | unavailable).items()
        )

    def summary(self) -> Summary:
        """Return the chosen order and the table, as text, HTML, LaTeX or CSV."""
        table, (label, decimals), search = self.table, self._label(), self._search
        best = search.scores[self._best][self.ic]
        left = [("Lags:", str(self.lags)), ("Stages:", str(self.stages))]
        right = [(f"{label}:", _plain(best, decimals)), ("Observations:", f"{self.nobs:,}")]
        rows = [[str(n), *(_plain(v, decimals) for v in row)] for n, row in table.iterrows()]
        grid = Table(rows, ["lags", *(f"stage {stage}" for stage in table.columns)])
        notes = ["The table gives the criterion with the same stage at every lag. Lower is better."]
        if isinstance(search, Elimination):
            notes = [
                "The table gives each term's last p-value; stage 0 is alpha. The last lag and each "
                f"lag's deepest stage were dropped until all were under {search.level:.2g}; "
                "one lag always stays. The tests use instruments, the jackknife and, where they "
                "can, period effects.",
                *search.cautions,
            ]
        elif search.folds:
            notes.append(f"The last {len(search.folds)} periods are forecast one step ahead.")
        else:
            notes.append(
                "The criterion takes edges to be independent, and least squares to be unbiased. "
                "With shared shocks, or a short centred panel, it chooses too large an order. "
                + advise("{ic} allows for both.", ic="wald")
            )
        if 1 < self.lags == table.index[-1]:
            notes.append(
                "The chosen number of lags is the most that was tried. Try a larger maxlag."
            )
        if reasons := [text for text in self.candidates["status"].unique() if text != "ok"]:
            notes.append(f"Some orders are unavailable: {first_five(reasons, len(reasons))}.")
        return Summary([side_by_side(left, right, "Order selection"), grid], notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw `table` as a heat map. Returns the figure, a new one unless `ax` is given."""
        from gnaredge._plots.evaluation import plot_order, plot_pvalues

        title = f"Chosen: {counted(self.lags, 'lag')}, stages {self.stages}"
        if isinstance(self._search, Elimination):
            return plot_pvalues(self.table, self._best, title, ax)
        return plot_order(self.table, self._label()[0], title, self.ic == "forecast", ax)

    def _label(self) -> tuple[str, int]:
        labels = {"forecast": ("Forecast RMSE", 4), "wald": ("Largest p-value", 4)}
        return labels.get(self.ic, (self.ic.upper(), 1))


def _plain(value: float, decimals: int) -> str:
    # Criteria differ in their last digits, which scientific notation would drop.
    return f"{value:,.1f}" if decimals == 1 and np.isfinite(value) else number(value, decimals)
