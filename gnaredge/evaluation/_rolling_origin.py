"""Run every forecaster at every origin, and record what happened."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from gnaredge._data.transforms import Difference, Scale, is_a, learn
from gnaredge._tools.advice import message_of
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, GNAREdgeError
from gnaredge.evaluation._baselines import ForecastFunction
from gnaredge.evaluation._training import TrainingSample


@dataclass(eq=False)
class ModelForecasts:
    """One model's forecasts as (origins, steps, edges), and why it failed, by origin."""

    forecasts: Floats
    seconds: float = 0.0
    failures: dict[int, str] = field(default_factory=dict)
    warning: str = ""


@dataclass(eq=False)
class Backtest:
    """A rolling-origin evaluation. `origins` holds the lengths of the training sets.

    `actual` is (origins, steps, edges), NaN in the cells that no model is scored on; `left_out`
    counts those by reason. `scales` is (origins, 1, edges).
    """

    data: TrainingSample
    origins: range
    actual: Floats
    scales: Floats
    records: dict[str, ModelForecasts]
    left_out: Counter[str] = field(default_factory=Counter)
    orders: list[tuple[list[int], list[int]]] = field(default_factory=list)

    def omissions(self) -> str:
        """Say how many cells are not scored, and why."""
        counts = self.left_out.items()
        return "; ".join(f"{counted(n, 'cell')} {why}" for why, n in counts if n)


def backtest(
    data: TrainingSample,
    origins: range,
    horizon: int,
    models: Mapping[str, ForecastFunction],
    scaled: bool,
    adapt: Callable[[TrainingSample], TrainingSample],
    advance: Callable[[], object],
) -> Backtest:
    """Forecast from each origin. `adapt` chooses edges and orders from a training set."""
    shape = len(origins), horizon, len(data.panel.edges)
    require_memory(
        8.0 * np.prod(shape, dtype=float) * (2 * len(models) + 3),
        f"The forecasts of {len(models)} models from {len(origins):,} origins",
        "Use fewer origins, steps or models.",
    )
    records = {name: ModelForecasts(np.full(shape, np.nan)) for name in models}
    run = Backtest(data, origins, np.full(shape, np.nan), np.ones((shape[0], 1, shape[2])), records)
    for position, origin in enumerate(origins):
        training = adapt(data.head(origin))
        edges = slice(None) if training.kept is None else training.kept
        run.orders.append((list(training.spec.lags), list(training.spec.stages)))
        needed = _choose_cells(run, position, training, scaled)
        for name, forecaster in models.items():
            with _recorded(records[name], position):
                forecasts = forecaster(training, horizon)
                _check_finite(forecasts, needed, training)
                records[name].forecasts[position][:, edges] = forecasts.T
            advance()
    return run


def _choose_cells(run: Backtest, position: int, training: TrainingSample, scaled: bool) -> Bools:
    """Fill in an origin's actual values and scales, and return which cells are scored."""
    origin, horizon = run.origins[position], run.actual.shape[1]
    edges = slice(None) if training.kept is None else training.kept
    actual = run.data.panel.values[edges, origin : origin + horizon]
    reasons = {
        "with no actual value": np.isnan(actual),
        "on edges with no training value": np.isnan(training.panel.values).all(1, keepdims=True),
    }
    if scaled:
        steps = [name for name in training.spec.transform if is_a(name, Difference)]
        step = learn(training.panel, [*steps, "scale"], training.spec.period)[0].steps[-1]
        assert isinstance(step, Scale)
        scale = step.scale
        reasons["on edges with no training variation to scale by"] = scale == 0
        run.scales[position][:, edges] = np.where(scale > 0, scale, 1.0).T
    if training.kept is not None:
        run.left_out["on edges that sparsifying dropped"] += run.actual[0].size - actual.size
    scored = np.ones(actual.shape, dtype=bool)
    for reason, cells in reasons.items():
        run.left_out[reason] += int(np.count_nonzero(scored & cells))
        scored &= ~cells
    run.actual[position][:, edges] = np.where(scored, actual, np.nan).T
    return scored


def _check_finite(forecasts: Floats, needed: Bools, training: TrainingSample) -> None:
    bad = np.flatnonzero((needed & ~np.isfinite(forecasts)).any(axis=1))
    if len(bad):
        names = first_five(map(training.panel.edges.name, bad), len(bad))
        raise EstimationError(f"Its forecasts are missing or infinite for {names}.")


@contextmanager
def _recorded(record: ModelForecasts, position: int) -> Iterator[None]:
    """Time one fit, and keep its error or first warning for the summary."""
    start = time.perf_counter()
    with withheld() as caveats:
        try:
            yield
        except Exception as error:  # A user's forecaster may raise anything.
            kind = "" if isinstance(error, GNAREdgeError) else f"{type(error).__name__}: "
            record.failures[position] = kind + message_of(error)
    record.seconds += time.perf_counter() - start
    if caveats and not record.warning:
        record.warning = caveats[0].text
