"""Whether to believe it: the same recipe from earlier origins, against simple rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from gnaredge._cli.estimates import Shape
from gnaredge._cli.recipe import Recipe
from gnaredge._cli.report import page
from gnaredge._data.panel import Panel
from gnaredge._model.specification import Specification
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.checks import counted
from gnaredge._tools.types import Floats
from gnaredge.diagnostics.residual_test import p_equals
from gnaredge.errors import GNAREdgeError
from gnaredge.evaluation import _baselines
from gnaredge.evaluation._compare import origin_range
from gnaredge.evaluation._rolling_origin import Backtest, backtest
from gnaredge.evaluation._training import TrainingSample
from gnaredge.evaluation.comparison import diebold_mariano
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.tables import number

_OURS = "This forecast"
_MOST_CELLS, _FEWEST_ORIGINS = 4_000_000, 3  # Refits of a large panel take long.
_MOST_REFITTED = 1_000_000  # Cells times origins. Past it, the first fit serves every origin.
_AR_LAGS = 3
_CAP = 10.0  # Standard deviations. Else one small edge that leaps would decide the verdict.
_TIE = 0.02  # A smaller gap between two errors is called a tie.


@dataclass(eq=False)
class _Recorder:
    """A forecaster that follows a recipe, and counts the outcomes inside its intervals.

    Without `refit`, it keeps its first estimates for as long as the edges stay the same. It then
    makes no nowcast either, which is slow, and the cells that were once late have since arrived.
    """

    recipe: Recipe
    level: float
    whole: Panel
    refit: bool
    first: Forecaster | None = None
    held: list[Floats] = field(default_factory=list)

    def choose_edges(self, training: TrainingSample) -> TrainingSample:
        frame = training.frame()
        kept = frame.columns.isin(self.recipe.select(frame, training.panel.edges).columns)
        return training if kept.all() else training.take(np.flatnonzero(kept))

    def __call__(self, training: TrainingSample, horizon: int) -> Floats:
        first, panel = None if self.refit else self.first, training.panel
        exog = self.recipe.exog(panel)
        if first is None or not first._panel.edges.columns.equals(panel.edges.columns):
            results = self.first = self.recipe.fit(panel)
        else:
            panel = replace(panel, edges=first._panel.edges)
            results = first._apply(panel, False, first._covariates_of(panel, exog))
        late: Any = None if self.refit else "ignore"
        forecast = results.get_forecast(horizon, exog, point="mean", ended="forecast", late=late)
        lower, upper = (bound.to_numpy().T for bound in forecast.conf_int(1 - self.level))
        edges = slice(None) if training.kept is None else training.kept
        actual = self.whole.values[edges, len(training.panel.timeline) :][:, :horizon]
        scored = ~np.isnan(actual) & ~np.isnan(training.panel.values).all(axis=1, keepdims=True)
        inside = scored & (lower <= actual) & (actual <= upper)
        self.held.append(np.array([inside.sum(axis=0), scored.sum(axis=0)]))
        return np.asarray(forecast.predicted_mean).T

    def coverage(self, steps: int) -> float:
        inside, scored = np.array(self.held)[:, :, :steps].sum(axis=(0, 2))
        return float(inside / scored)


def track_record(
    panel: Panel, recipe: Recipe, spec: Specification, steps: int, level: float, origins: int | None
) -> list[str]:
    """Return the section. `panel` has every edge, and `spec` the terms and scale of `compare`."""
    if origins == 0:
        return [page.paragraph("Not tested, as asked.", "lead")]
    try:
        starts = origin_range(TrainingSample(panel, spec, {}), origins, 1)
    except GNAREdgeError:
        if origins is not None:
            raise
        return [page.paragraph("The sample is too short to test the forecast.", "lead")]
    if origins is None:
        starts = starts[-max(_MOST_CELLS // panel.values.size, _FEWEST_ORIGINS) :]
    # With empty periods at the end, the last origins are scored as far as the data go.
    data = TrainingSample(panel.appended(np.full((steps, len(panel.edges)), np.nan)), spec, {})
    ours = _Recorder(recipe, level, data.panel, len(starts) * panel.values.size <= _MOST_REFITTED)
    models: dict[str, _baselines.ForecastFunction] = {_OURS: ours, "Last value": _baselines.naive}
    if data.season:
        models["Same season before"] = _baselines.seasonal_naive
    models["AR of each edge"] = _baselines.ar if spec.transform else _suited_ar
    with tqdm(total=len(starts) * len(models), desc="Testing", leave=False, disable=None) as bar:
        try:
            run = backtest(data, starts, steps, models, True, ours.choose_edges, bar.update)
        except GNAREdgeError as error:
            return [page.paragraph("The forecast was not tested. " + message_of(error), "lead")]
    return _section(run, ours)


def _suited_ar(training: TrainingSample, horizon: int) -> Floats:
    """Without a transform an AR has no mean, and would be too easy to beat."""
    transform = tuple(step for step in Shape.of(training.panel).transform if step != "log")
    count = min(max(len(training.panel.timeline) // 8, 1), _AR_LAGS)
    training = replace(training, spec=replace(training.spec, transform=transform))
    return _baselines.ar(training.with_order(range(1, count + 1), [0] * count), horizon, True)


def _section(run: Backtest, ours: _Recorder) -> list[str]:
    failures = {name: record.failures for name, record in run.records.items() if record.failures}
    left_out = [
        f"{name} could not be tested. " + next(iter(why.values())) for name, why in failures.items()
    ]
    if _OURS in failures or np.isnan(run.actual[:, 0]).all():
        reason = left_out[0] if _OURS in failures else "The last periods have nothing to score."
        return [page.paragraph(reason, "lead")]
    errors = {n: run.actual - r.forecasts for n, r in run.records.items() if n not in failures}
    scaled = {name: np.abs(error / run.scales) for name, error in errors.items()}
    losses = {name: np.minimum(sizes, _CAP) for name, sizes in scaled.items()}
    steps, volume = run.actual.shape[1], np.nansum(np.abs(run.actual[:, 0]))
    spans = {"Next period": 1} | ({f"Up to {steps} ahead": steps} if steps > 1 else {})
    rows = [
        [name]
        + [f"{np.nanmean(losses[name][:, :span]):.3f}" for span in spans.values()]
        + [f"{np.nansum(np.abs(errors[name][:, 0])) / volume:.1%}" if volume else ""]
        + [number(np.sqrt(np.nanmean(scaled[name][:, 0] ** 2)), 3)]
        for name in errors
    ]
    held = [f"{ours.coverage(span):.1%}" for span in spans.values()]
    rows.append([f"Outcomes inside its {100 * ours.level:g}% intervals", *held, "", ""])
    timeline = run.data.panel.timeline
    first, last = (page.period(timeline, timeline.index[run.origins[i]]) for i in (0, -1))
    method = f"Everything was fitted afresh before each period from {first} to {last}."
    if not ours.refit:
        method = (
            f"To save time, this forecast was fitted once, before {first}, and then given each new "
            f"period, without a nowcast, to forecast those up to {last}. The AR was fitted afresh."
        )
    method += (
        " Errors are "
        f"mean absolute ones, in each edge's standard deviations and at most {_CAP:g}, so small "
        "edges count as much as large ones. Lower is better. "
        "For the next period, the share of flow lets large "
        "edges count most, and the RMSE has no cap, as in gnaredge compare. "
        + advise("{origins} sets the number of periods.")
    )
    return [
        page.paragraph(verdict(losses, ours.coverage(1), ours.level), "lead"),
        *map(page.paragraph, total_record(run.actual, errors)),
        page.table(
            "The edges' errors out of sample, and coverage",
            ["", *spans, "Share of flow", "RMSE"],
            rows,
        ),
        *(page.paragraph(text, "small") for text in [method, *left_out]),
    ]


def total_record(actual: Floats, errors: Mapping[str, Floats]) -> list[str]:
    """Say how the first model's sum over edges fared. Arrays are (origins, steps, edges).

    A bias that each edge's noise hides adds up in the total.
    """
    volume = np.nansum(actual, axis=(0, 2))
    if np.nanmin(actual) < 0 or not volume[0]:  # A share of a net flow means nothing.
        return []
    sums = {name: np.nansum(error, axis=2) for name, error in errors.items()}
    ours, *rivals = sums
    missed = {name: np.abs(each[:, 0]).sum() / volume[0] for name, each in sums.items()}
    best = min(rivals, key=missed.__getitem__)
    text = (
        f"It missed the network's next total by {missed[ours]:.1%} on average, against "
        f"{missed[best]:.1%} for the simple rule that came closest ({best})."
    )
    if len(volume) > 1:
        bias = sums[ours].sum() / volume.sum()
        side = "low" if bias > 0 else "high"
        text += f" Up to {len(volume)} periods ahead, its totals ran {abs(bias):.1%} too {side}."
    return [text]


def verdict(losses: Mapping[str, Floats], coverage: float, level: float) -> str:
    """Judge the first model by its losses one step ahead. Each is (origins, steps, edges)."""
    ours, *_ = first = [each[:, 0][~np.isnan(each[:, 0]).all(axis=1)] for each in losses.values()]
    best = 1 + int(np.argmin([np.nanmean(each) for each in first[1:]]))
    mine, theirs = np.nanmean(ours), np.nanmean(first[best])
    pvalue = diebold_mariano(np.nanmean(first[best] - ours, axis=1), 1)[1]
    rival = f"the best simple rule ({list(losses)[best]})"
    if abs(mine - theirs) <= _TIE * theirs:
        accuracy = f"did about as well as {rival}"
    else:
        size = f"{abs(mine / theirs - 1):,.0%} " if theirs else ""
        won = mine < theirs
        accuracy = (
            f"{'beat' if won else 'lost to'} {rival}, with errors {size}"
            f"{'smaller' if won else 'larger'}"
        )
        if not np.isnan(pvalue):
            chance = "more than chance would give" if pvalue < 0.05 else "which may be chance"
            accuracy += f", {chance} ({p_equals(pvalue)})"
    # Intervals pass if they miss between half and twice as often as they should.
    misses = (1 - coverage) / (1 - level)
    width = "too narrow" if misses > 2 else "cautious" if misses < 0.5 else "about right"
    return (
        f"One period ahead, in {counted(len(ours), 'recent period')}, this forecast "
        f"{accuracy}; its {100 * level:g}% intervals held {coverage:.0%} of the edges' values, so "
        f"they are {width}."
    )
