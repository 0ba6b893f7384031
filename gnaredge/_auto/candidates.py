"""The models that `auto` weighs, each with the forecasts that it made from earlier origins."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._model.fit_state import fit_model
from gnaredge._model.specification import Specification
from gnaredge._tools.caveats import withheld
from gnaredge._tools.types import Floats, Ints
from gnaredge.direct import GNAREdgeDirectResults
from gnaredge.direct._data import DirectData
from gnaredge.direct._features import Features
from gnaredge.direct._forecast import DirectFit
from gnaredge.errors import EstimationWarning, GNAREdgeError
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.model import GNAREdge
from gnaredge.results import GNAREdgeResults

_ORIGINS, _FEWEST_PERIODS, _MOST_EDGES = 8, 5, 2_000
_MOST_REFITTED_CELLS, _MOST_RULE_CELLS = 1_000_000, 20_000_000
_MOST_DUMMIES, _SHRUNK_PERIODS, _MOST_SHRUNK_CELLS = 24, 24, 100_000
_CHECKED_STEPS, _MOST_GROWTH = 36, 2.0


@dataclass(frozen=True, eq=False)
class Validation:
    """The backtest: some `edges`, their `features` at recent origins, and the `rows` scored."""

    data: DirectData
    edges: Ints
    features: Features
    rows: Ints

    @classmethod
    def of(cls, data: DirectData, rng: np.random.Generator) -> "Validation":
        edges = rng.permutation(data.sample)[:_MOST_EDGES]
        # The origins reach two horizons back, by a stride that visits different parts of a season.
        stride = -(-2 * data.horizon // _ORIGINS)
        stride += any(stride > 1 and season % stride == 0 for season in data.seasons[:1])
        # They stay in the last third, so that a short panel can still try seasonal terms.
        stride = min(stride, max(len(data.panel.timeline) // (3 * _ORIGINS), 1))
        back = 1 + stride * np.arange(_ORIGINS)
        back = back[(back < data.n_recent) & (len(data.panel.timeline) - back >= _FEWEST_PERIODS)]
        return cls(data, edges, data.features(data.origins(data.n_recent), edges), -1 - back)

    @property
    def steps(self) -> range:
        return range(1, self.data.horizon + 1)

    def errors(self, forecasts: Floats) -> Floats:
        """Scale the errors of forecasts given as (steps, origins, edges). NaN is not scored."""
        features, rows = self.features, self.rows
        actual = np.array([features.actual(step)[rows] for step in self.steps])
        scale = np.where(features.has_scale, features.scale, np.nan)[rows]
        return np.asarray((forecasts - actual) / scale)

    def direct_errors(self, fit: DirectFit) -> Floats:
        """Return `errors` for a direct fit, which kept its coefficients at each origin."""
        return self.errors(np.array([fit.predict(self.features, h)[self.rows] for h in self.steps]))


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit to all the data, the call that makes it, and its earlier forecasts' scaled errors."""

    name: str
    results: Forecaster
    call: str
    errors: Floats
    iterated: bool = False


def candidates(
    fit: GNAREdgeDirectResults, validation: Validation, data_text: str, extra: Mapping[str, Any]
) -> list[Candidate]:
    """Return the direct model, then the rules and iterated models that are safe and affordable."""
    data = validation.data
    options = {"horizon": data.horizon, "period": list(data.seasons), **extra}
    options |= {"holidays": "holidays"} if data.holidays else {}
    options |= {"exog": "exog"} if fit._regressors and fit._regressors.variables else {}
    call = f"GNAREdgeDirect({data_text}, {', '.join(f'{k}={v}' for k, v in options.items())})"
    direct = {"direct": (fit, f"{call}.fit()")}
    rules: dict[str, dict[str, float]] = {"naive": {}}
    rules |= {f"seasonal naive ({s})": {f"season{s}.last": 1} for s in data.seasons}
    for name, params in rules.items() if data.panel.values.size <= _MOST_RULE_CELLS else ():
        direct[name] = fit.model.fix(params), f"{call}.fix({params})".replace("'", '"')
    found = []
    for name, (results, text) in direct.items():
        found.append(Candidate(name, results, text, validation.direct_errors(results._fit)))
    affordable = data.panel.values.size <= _MOST_REFITTED_CELLS
    # The iterated models would not know the effects that the backtest's values are cleared of.
    if affordable and len(validation.rows) and data.effects is None:
        for name, spec in _iterated(data, len(data.panel.timeline) + validation.rows[-1]):
            if (tried := _try(validation, spec)) is not None:
                found.append(Candidate(name, tried[0], spec.call(data_text, extra), tried[1], True))
    return found


def _iterated(data: DirectData, n_periods: int) -> Iterator[tuple[str, Specification]]:
    """Yield models in differences and in levels, with the lags that `n_periods` afford."""
    lags = {*range(1, min(max(n_periods // 6, 1), 3) + 1)}
    for season in data.seasons:
        # A lag just after a seasonal one lets the short and the seasonal dynamics multiply.
        lags |= {season, season + 1} if n_periods >= 2 * season + 2 else set()
        lags |= {2 * season, 3 * season} if n_periods >= 6 * season else set()
    stages = tuple(int(lag == 1) for lag in sorted(lags))
    levels = Specification(tuple(sorted(lags)), stages, transform=("center", "scale"))
    yield "iterated in differences", replace(levels, transform=("diff", "scale"))
    if data.seasons and data.seasons[0] <= min(_MOST_DUMMIES, n_periods // 2):
        levels = replace(levels, seasonal=True, period=data.seasons[0])
    yield "iterated in levels", levels
    if n_periods >= _SHRUNK_PERIODS and data.panel.values.size <= _MOST_SHRUNK_CELLS:
        shrunk = Specification(alpha="shrunk", transform=levels.transform)
        yield "iterated with each edge's alpha", shrunk


def _try(validation: Validation, spec: Specification) -> tuple[GNAREdgeResults, Floats] | None:
    """Fit at the end and at each origin. None if that fails, or if any edge's forecast is wild."""
    data, panel = validation.data, validation.data.panel
    recent = np.abs(data.values[:, -max((12, *data.seasons)) * 2 :])
    most = _MOST_GROWTH * np.fmax.reduce(recent, axis=1)
    # The user did not choose this model, so advice about it would only confuse.
    with withheld() as caveats:
        try:
            results = _fit(panel, spec)
            reached = results.forecast(max(data.horizon, _CHECKED_STEPS)).to_numpy()
            if (np.abs(data.floored(reached)) > most).any():
                return None
            fits = (
                _fit(panel.head(len(panel.timeline) + 1 + row), spec) for row in validation.rows
            )
            past = [fit.forecast(data.horizon).to_numpy()[:, validation.edges] for fit in fits]
        except GNAREdgeError:
            return None
    if any(caveat.category is EstimationWarning for caveat in caveats):
        return None
    return results, validation.errors(data.floored(np.stack(past, axis=1)))


def _fit(panel: Panel, spec: Specification) -> GNAREdgeResults:
    """Fit without the checks of the coefficients, since a candidate is judged by its forecasts."""
    model = GNAREdge(panel, **spec.model_arguments())
    return GNAREdgeResults(model, fit_model(model._model_data, model._model_data.spec))
