"""Every diagnostic of a fit on one page."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from gnaredge._data.timeline_grid import show
from gnaredge._model.diagnostics import series
from gnaredge._model.diagnostics.outcome import ResidualTest
from gnaredge._model.diagnostics.subject import Subject, subject_of
from gnaredge._model.tables import Summary, Table, number
from gnaredge.errors import EstimationError, InferenceWarning

if TYPE_CHECKING:
    from gnaredge._model.results.diagnostics import Diagnostics

_WORST = 5
_LEVEL = 0.05
Rows = list[tuple[str, ...]]


def diagnostic_summary(results: "Diagnostics", lags: object) -> Summary:
    """Return the tests and the worst fits. A test that cannot run has its reason in the notes."""
    mean, notes = subject_of(results, None), list[str]()
    last = series.lag_count(mean, "lags", lags, 1)
    tests: dict[str, Callable[[Subject], Any]] = {
        **{name: partial(series.normality, method=key) for key, name in series.NORMALITY.items()},
        f"Ljung-Box to lag {last}": partial(series.ljung_box, lags=last),
    }
    rows: Rows = []
    for name, test in tests.items():
        rows += _attempt(f"Mean residual: {name}", partial(_one, test, mean), notes)
    rows += _attempt("Across edges: Pesaran's CD", partial(_dependence, results, notes), notes)
    tables = [Table(rows, ["", "statistic", "df", "p-value"], "GNAR-edge Residual Diagnostics")]

    every, rows = subject_of(results, "all"), []
    for name, test in tests.items():
        rows += _attempt(f"Each edge: {name}", partial(_rejections, test, every), notes)
    tables.append(Table(rows, ["", "edges tested", "rejected at 5%", "share"], "Edge by edge"))
    tables += _worst(results)
    return Summary(tables, [*notes, *results._dependence_notes()])


def _attempt(label: str, rows: Callable[[str], Rows], notes: list[str]) -> Rows:
    try:
        return rows(label)
    except EstimationError as error:
        if str(error) not in notes:
            notes.append(str(error))
        return [(label, "not run", "", f"see [{notes.index(str(error)) + 1}]")]


def _row(label: str, test: ResidualTest) -> tuple[str, ...]:
    return label, number(test.statistic, 3), str(test.df or ""), f"{test.pvalue:.3f}"


def _one(test: Callable[[Subject], Any], subject: Subject, label: str) -> Rows:
    return [_row(label, test(subject))]


def _dependence(results: "Diagnostics", notes: list[str], label: str) -> Rows:
    test = results.test_cross_dependence()

    def shared_nodes(label: str) -> Rows:
        if test.shared_nodes is None:
            raise EstimationError("No two edges with residuals in the same period share a node.")
        return [_row(label, test.shared_nodes)]

    return [_row(label, test), *_attempt("Across edges: shared nodes", shared_nodes, notes)]


def _rejections(test: Callable[[Subject], Any], subject: Subject, label: str) -> Rows:
    with warnings.catch_warnings():
        # The row says how many edges were tested.
        warnings.simplefilter("ignore", InferenceWarning)
        rejected = test(subject)["pvalue"] < _LEVEL
    tested = f"{len(rejected):,} of {len(subject.counts):,}"
    return [(label, tested, f"{rejected.sum():,}", f"{rejected.mean():.1%}")]


def _worst(results: "Diagnostics") -> list[Table]:
    edges, periods = results.worst_edges(_WORST), results.worst_periods(_WORST)
    known = results._problem.edges
    names = [known.name(known.locate(label)) for label in edges.index]
    parts = [
        (edges, names, map(show, edges["period"]), "in", "edges"),
        (periods, map(show, periods.index), periods["edge"], "on", "periods"),
    ]
    return [
        Table(
            [
                (label, *map(number, figures[:2]), f"{figures[2]:.1%}", number(figures[3]), where)
                for label, where, figures in zip(
                    labels,
                    places,
                    table[["rmse", "mean_resid", "ssr_share", "largest_resid"]].to_numpy(),
                    strict=True,
                )
            ],
            ["", "RMSE", "mean", "share of SSR", "largest", preposition],
            f"Worst-fitted {what}",
        )
        for table, labels, places, preposition, what in parts
    ]
