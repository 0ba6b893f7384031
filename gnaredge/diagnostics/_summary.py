"""Every diagnostic of a fit on one page."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gnaredge._data.spacing import period_text
from gnaredge._model.fit_state import FitState
from gnaredge._tools.advice import message_of
from gnaredge._tools.caveats import withheld
from gnaredge.diagnostics import _pooled_tests, _series_tests
from gnaredge.diagnostics._caveats import covariance_caveats
from gnaredge.diagnostics._cross_dependence import cross_dependence
from gnaredge.diagnostics._residuals import ResidualSeries, residual_series_of
from gnaredge.diagnostics._variances import test_heteroskedasticity
from gnaredge.diagnostics._worst_fits import worst_edges, worst_periods
from gnaredge.diagnostics.residual_test import ResidualTest, degrees
from gnaredge.errors import EstimationError, InferenceWarning, UnsupportedError
from gnaredge.tables import Summary, Table, number

_WORST = 5
_LEVEL = 0.05
Rows = list[tuple[str, ...]]


def diagnostic_summary(fit: FitState, lags: object) -> Summary:
    """Return the tests and the worst fits. A test that cannot run has its reason in the notes."""
    mean, notes = residual_series_of(fit, None), list[str]()
    last = _series_tests.lag_count(mean, "lags", lags, 1)
    tests: dict[str, Callable[[ResidualSeries], Any]] = {
        **{
            name: partial(_series_tests.normality, method=key)
            for key, name in _series_tests.NORMALITY.items()
        },
        f"Ljung-Box to lag {last}": partial(_series_tests.ljung_box, lags=last),
    }
    rows: Rows = []
    for name, test in tests.items():
        label = f"{mean.name.removeprefix('the ').capitalize()}: {name}"
        rows += _attempt(label, partial(_one, partial(test, mean)), notes)
    pooled: dict[str, Callable[[], ResidualTest]] = {
        "skewness and kurtosis": partial(_pooled_tests.normality, fit),
        "serial correlation": partial(_pooled_tests.serial_correlation, fit, last),
    }
    for name, run in pooled.items():
        rows += _attempt(f"Pooled: {name}", partial(_one, run), notes)
    for by, words in {"edge": "across edges", "time": "over time"}.items():
        run = partial(test_heteroskedasticity, fit, by)
        rows += _attempt(f"Equal variances {words}", partial(_one, run), notes)
    rows += _attempt("Across edges: Pesaran's CD", partial(_dependence, fit, notes), notes)
    tables = [Table(rows, ["", "statistic", "df", "p-value"], "GNAR-edge Residual Diagnostics")]

    every, rows = residual_series_of(fit, "all"), []
    for name, test in tests.items():
        rows += _attempt(f"Each edge: {name}", partial(_rejections, test, every), notes)
    tables.append(Table(rows, ["", "edges tested", "rejected at 5%", "share"], "Edge by edge"))
    tables += _worst(fit)
    return Summary(tables, [*notes, *(caveat.text for caveat in covariance_caveats(fit))])


def _attempt(label: str, rows: Callable[[str], Rows], notes: list[str]) -> Rows:
    try:
        return rows(label)
    except (EstimationError, UnsupportedError) as error:
        if str(error) not in notes:
            notes.append(message_of(error))
        return [(label, "not run", "", f"see [{notes.index(str(error)) + 1}]")]


def _row(label: str, test: ResidualTest) -> tuple[str, ...]:
    return label, number(test.statistic, 3), degrees(test), f"{test.pvalue:.3f}"


def _one(test: Callable[[], ResidualTest], label: str) -> Rows:
    return [_row(label, test())]


def _dependence(fit: FitState, notes: list[str], label: str) -> Rows:
    test = cross_dependence(fit)

    def shared_nodes(label: str) -> Rows:
        if test.shared_nodes is None:
            raise EstimationError(
                "No two edges with residuals in the same period share a node"
                + (", other than those that time effects tie." if fit.spec.time_effects else ".")
            )
        return [_row(label, test.shared_nodes)]

    def common(label: str) -> Rows:
        if fit.spec.time_effects:
            raise EstimationError(
                "Time effects absorb what all edges share, so CD does not apply, and the tests of "
                "the mean look at the one-step errors, which hold the surprise in those effects."
            )
        return [_row(label, test)]

    second = "Across edges: shared nodes"
    return [*_attempt(label, common, notes), *_attempt(second, shared_nodes, notes)]


def _rejections(test: Callable[[ResidualSeries], Any], series: ResidualSeries, label: str) -> Rows:
    with withheld(InferenceWarning):  # The row says how many edges were tested.
        rejected = test(series)["pvalue"] < _LEVEL
    tested = f"{len(rejected):,} of {len(series.counts):,}"
    return [(label, tested, f"{rejected.sum():,}", f"{rejected.mean():.1%}")]


def _worst(fit: FitState) -> list[Table]:
    edges, periods = worst_edges(fit, _WORST), worst_periods(fit, _WORST)
    for table in edges, periods:  # Effects leave a mean of rounding errors.
        table.loc[table["mean_resid"].abs() < 1e-10 * table["rmse"], "mean_resid"] = 0.0
    known = fit.model_data.edges
    names = [known.name(known.locate(label)) for label in edges.index]
    parts = [
        (edges, names, map(period_text, edges["period"]), "in", "edges"),
        (periods, map(period_text, periods.index), periods["edge"], "on", "periods"),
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
