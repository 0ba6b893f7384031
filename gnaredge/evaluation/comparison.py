"""The result of `compare`: error measures, and the Diebold-Mariano test."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, stats

from gnaredge._data.spacing import period_text
from gnaredge._data.transforms import Difference, is_a
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.advice import Keyword, Message
from gnaredge._tools.arrays import nanmean
from gnaredge._tools.types import Floats
from gnaredge.evaluation._baselines import FULL, REFERENCE
from gnaredge.evaluation._rolling_origin import Backtest, ModelForecasts
from gnaredge.evaluation._training import TrainingSample
from gnaredge.tables import Summary, Table, number, side_by_side

__all__ = ["Comparison"]


class Comparison:
    """Out-of-sample errors of several models on the same edges and periods.

    An origin is labelled by its last training period. A cell is one edge at one step from one
    origin.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights().iloc[:, :300]
    >>> result = gnaredge.compare(flights, models=["naive"], origins=5, horizon=2)
    >>> result.errors.loc["naive"].shape, result.by_horizon().shape
    ((10, 300), (2, 2))
    """

    def __init__(self, run: Backtest, scaled: bool, ic: str | None) -> None:
        self._run, self._scaled, self._ic = run, scaled, ic
        self._edges = run.data.panel.edges
        positions = np.array(run.origins) - 1
        self._origins = run.data.panel.timeline.index[positions].rename("origin")
        self._steps = pd.RangeIndex(1, run.actual.shape[1] + 1, name="horizon")
        self._models = pd.Index(list(run.records), name="model")

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def table(self) -> pd.DataFrame:
        """A row per model.

        `ratio` is the model's RMSE over that of "gnar-edge", so above 1 "gnar-edge" is better.
        `dm_pvalue` is from a two-sided Diebold-Mariano test that the two are equally accurate.
        `seconds` is the time spent fitting and forecasting, without that of choosing edges and
        orders. `cells` counts the errors. `status` is "ok", or says where and why the model
        failed; it is then scored on the other origins, and its ratio and test use only those for
        both models.
        """
        return self._table.copy()

    @property
    def errors(self) -> pd.DataFrame:
        """Actual less forecast, scaled as asked, by (model, origin, horizon); NaN if not scored."""
        return self._stacked([self._errors(name) for name in self._models])

    @property
    def forecasts(self) -> pd.DataFrame:
        """The forecasts in the input's units, laid out as `errors`."""
        return self._stacked([record.forecasts for record in self._run.records.values()])

    @property
    def orders(self) -> pd.DataFrame:
        """The lags and stages used at each origin."""
        rows = [(list(lags), list(stages)) for lags, stages in self._run.orders]
        return pd.DataFrame(rows, index=self._origins, columns=["lags", "stages"])

    def by_origin(self) -> pd.DataFrame:
        """Return each model's RMSE at each origin."""
        columns = [np.sqrt(nanmean(self._errors(name) ** 2, (1, 2))) for name in self._models]
        return self._by(columns, self._origins)

    def by_horizon(self) -> pd.DataFrame:
        """Return each model's RMSE at each step. A model that failed at any origin has none."""
        return self._by([np.sqrt(nanmean(s, (0, 2))) for s in self._squares()], self._steps)

    def by_edge(self) -> pd.DataFrame:
        """Return each model's RMSE on each edge. A model that failed at any origin has none."""
        return self._by([np.sqrt(nanmean(s, (0, 1))) for s in self._squares()], self._edges.columns)

    def by_node(self) -> pd.DataFrame:
        """Return each model's RMSE over the edges that touch each node, as in `by_edge`."""
        network = self._edges.network

        def total(cells: Any) -> Floats:
            sums = np.nansum(cells, axis=(0, 1))
            others = sums * (network.source != network.target)
            leaving = np.bincount(network.source, sums, network.n_nodes)
            return np.add(leaving, np.bincount(network.target, others, network.n_nodes))

        with np.errstate(invalid="ignore"):
            columns = [np.sqrt(total(s) / total(~np.isnan(s))) for s in self._squares()]
        return self._by(columns, self._edges.nodes.set_names(["node"]))

    def summary(self) -> Summary:
        """Return the table with its settings and notes, as text, HTML, LaTeX or CSV."""
        rows = [
            [
                f"{name}{'' if row['status'] == 'ok' else ' *'}",
                *(number(row[column]) for column in ("rmse", "mae", "ratio")),
                *("" if np.isnan(v) else f"{v:.3f}" for v in (row["dm_pvalue"], row["seconds"])),
            ]
            for name, row in self._table.iterrows()
        ]
        scores = Table(rows, ["model", "RMSE", "MAE", "ratio", "DM p-value", "seconds"])
        return Summary([self._settings(), scores], self._notes())

    def plot(self, ax: Any = None) -> Any:
        """Draw each model's RMSE relative to that of "gnar-edge", overall and at each origin.

        Returns the figure, a new one unless `ax` is given.
        """
        from gnaredge._plots.evaluation import plot_comparison

        by_origin = self.by_origin()
        return plot_comparison(self.table, by_origin.div(by_origin[REFERENCE], axis=0), ax)

    def _errors(self, name: str) -> Floats:
        run = self._run
        return (run.actual - run.records[name].forecasts) / run.scales

    def _squares(self) -> Iterator[Floats]:
        for name, record in self._run.records.items():
            yield self._errors(name) ** 2 * (np.nan if record.failures else 1.0)

    def _by(self, columns: Sequence[Floats], index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(columns), index.copy(), self._models.copy())

    def _stacked(self, parts: Sequence[Floats]) -> pd.DataFrame:
        levels = [self._models, self._origins, self._steps]
        # Levels in the order of the rows let pandas select by label without sorting first.
        codes = np.indices([len(level) for level in levels]).reshape(3, -1)
        index = pd.MultiIndex(levels, codes, names=[level.name for level in levels])
        values = np.concatenate(parts).reshape(len(index), -1)
        return pd.DataFrame(values, index, self._edges.columns.copy(), copy=False)

    @cached_property
    def _table(self) -> pd.DataFrame:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            reference = self._errors(REFERENCE) ** 2
            return pd.DataFrame([self._row(name, reference) for name in self._models], self._models)

    def _row(self, name: str, reference: Floats) -> dict[str, object]:
        errors, record = self._errors(name), self._run.records[name]
        squares = errors**2
        differences = squares - reference
        shared, cells = ~np.isnan(differences), int(np.count_nonzero(~np.isnan(errors)))
        return {
            "rmse": np.sqrt(nanmean(squares)),
            "mae": nanmean(np.abs(errors)),
            "ratio": np.sqrt(squares[shared].sum() / reference[shared].sum()),
            "dm_pvalue": diebold_mariano(nanmean(differences, (1, 2)), len(self._steps))[1],
            "seconds": record.seconds if cells else np.nan,
            "cells": cells,
            "status": str(self._status(record)),
        }

    def _status(self, record: ModelForecasts) -> str:
        if not record.failures:
            return "ok"
        first, reason = next(iter(record.failures.items()))
        if len(record.failures) == len(self._origins):
            return "not fitted: " + reason
        return (
            f"failed at {len(record.failures)} of {len(self._origins)} origins, "
            f"first at {period_text(self._origins[first])}: " + reason
        )

    def _settings(self) -> Table:
        spec = self._run.data.spec
        lags = len(spec.lags) if len(spec.lags) == max(spec.lags) else list(spec.lags)
        stages = spec.stages[0] if len(set(spec.stages)) == 1 else list(spec.stages)
        chosen = f"up to {{}}, by {self._ic}" if self._ic else "{}"
        left = [
            ("Edges:", f"{len(self._edges):,}"),
            ("Lags:", chosen.format(lags)),
            ("Stages:", chosen.format(stages)),
            ("Transform:", ", ".join(spec.transform) or "none"),
        ]
        right = [
            ("Origins:", f"{len(self._origins):,}"),
            ("Last origin:", period_text(self._origins[-1])),
            ("Horizon:", str(len(self._steps))),
            ("Cells scored:", f"{np.count_nonzero(~np.isnan(self._run.actual)):,}"),
        ]
        return side_by_side(left, right, "Out-of-sample forecast comparison")

    def _notes(self) -> list[str]:
        run, data = self._run, self._run.data
        of = " of differences" if any(is_a(s, Difference) for s in data.spec.transform) else ""
        scale = f", divided by each edge's training standard deviation{of}" if self._scaled else ""
        notes = [
            f"Errors are in the input's units{scale}.",
            f"The ratio is the model's RMSE over that of {REFERENCE}: above 1, {REFERENCE} is "
            "better. The Diebold-Mariano test of equal accuracy is two-sided, on each origin's "
            "mean squared error, and allows for forecasts that overlap."
            + " It needs more origins than steps."
            * (len(self._origins) <= len(self._steps)),
        ]
        notes += _model_notes(data, len(self._steps))
        if FULL in run.records:
            notes.append(
                f"Edges are chosen afresh at each origin. {FULL} is fitted on all of them and "
                "the other models on those kept; every model is scored on those kept."
            )
        if left_out := run.omissions():
            notes.append(f"Left out for every model: {left_out}.")
        for name, row in self._table.iterrows():
            if row["status"] != "ok":
                notes.append(f"* {name} " + self._status(run.records[str(name)]))
            if row["status"] != "ok" and row["cells"]:
                notes.append(
                    f"The RMSE and MAE of {name} cover only {row['cells']:,} cells, so they do not "
                    "compare with the others. Ratios and tests use the cells that both models have."
                )
        return notes + [f"{n} warned: " + r.warning for n, r in run.records.items() if r.warning]


def _model_notes(data: TrainingSample, horizon: int) -> Iterator[str]:
    """Say which terms the baselines share, which they lack, and what was known of covariates."""
    spec, built = data.spec, None if data.template is None else data.template._model_data
    others = spec.model_arguments() | dict(data.arguments) | spec.fit_arguments()
    shared = {name: others.pop(name, None) for name in ("trend", "seasonal", "workdays")}
    for name in "lags", "stages", "transform", "period":
        others.pop(name, None)
    if built is not None:
        others |= {"weights": built.neighbors.weights, "groups": built.group_labels or None}
        if built.neighbors.weights is not None and built.neighbors.weights.kind in LEARNT_KINDS:
            others["weights"] = built.neighbors.weights.kind
        if spec.presample <= max(
            *spec.lags, built.regressors.longest_lag if built.regressors else 0
        ):
            others.pop("hold_back", None)
    each = "Each AR and VAR equation has its own "
    if built is not None and built.formula is not None:
        yield f"The formula is {built.formula.text}."
        if not built.spec.lags:
            yield "It has no lags, so the lag shown is that of the AR and VAR models."
        yield each + "copy of any constant, trend, seasons and working days in it."
    elif options := _options(shared):
        yield each + "terms for " + options + "."
    if spec.edge_effects or spec.time_effects:
        yield each + "constant, in place of the effects."
    if options := _options(others):
        yield f"Only the {REFERENCE} models and no-neighbors use " + options + "."
    if data.holidays:
        yield "auto was given the holidays."
    if built is not None and built.regressors is not None:
        lags, variables = built.regressors.design_info.lags, built.regressors.variables
        variables = {name: each for name, each in variables.items() if lags[name]}
        known = [name for name in variables if variables[name].timed and min(lags[name]) < horizon]
        if known:
            yield (
                f"The held-out values of {', '.join(known)} were taken as known, which a real "
                "forecast could not do unless they are set in advance. The baselines have no "
                "covariates" + (", except auto." if built.formula is None else ".")
            )
        if unread := [name for name in variables if name not in known]:
            yield f"No value of {', '.join(unread)} after an origin was taken as known."


def _options(arguments: Mapping[str, object]) -> str:
    parts: list[str | Keyword] = []
    for name, value in arguments.items():
        if value is not None:
            plain = isinstance(value, str | int)
            parts += [", ", Keyword(name, value) if plain else f"the given {name}"]
    return Message(*parts[1:])


def diebold_mariano(differences: Floats, horizon: int) -> tuple[float, float]:
    """Test that a series of loss differences has mean zero. NaN marks an origin to skip.

    Over one step this is the t test. Over more, forecasts overlap, so the variance is the mean
    square of the series' slowest cosine components (Lazarus, Lewis, Stock and Watson, 2018), two
    for every three spans of `horizon` origins. The statistic is then t, with that many degrees of
    freedom. It and its two-sided p-value are NaN without more origins than steps.
    """
    known = differences[~np.isnan(differences)]
    if len(known) <= horizon or not np.isfinite(known).all():
        return np.nan, np.nan
    df = len(known) - 1 if horizon == 1 else max(1, round(2 * len(known) / (3 * horizon)))
    cosines = fft.dct(known / (np.abs(known).max() or 1.0), norm="ortho")
    spread = np.sqrt(np.mean(cosines[1 : df + 1] ** 2))
    if spread < 1e-14:
        return np.nan, np.nan
    statistic = float(cosines[0] / spread)
    return statistic, float(2 * stats.t.sf(abs(statistic), df))
