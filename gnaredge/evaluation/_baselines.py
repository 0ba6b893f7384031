"""The forecasters that `compare` knows by name, and users' own behind the same interface."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.seasons import season_positions
from gnaredge._data.transforms import InverseTransform
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.terms import Coefficients, own_term
from gnaredge._model.forecast_origin import find_origin
from gnaredge._operators.neighbors import Neighbors
from gnaredge._tools.advice import advise, python
from gnaredge._tools.caveats import foreign_warnings, warn
from gnaredge._tools.checks import first_five, one_of
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.direct._data import MAX_HORIZON
from gnaredge.errors import (
    DataError,
    EstimationError,
    EstimationWarning,
    InputTypeError,
    LimitError,
    SpecificationError,
)
from gnaredge.evaluation import _hlag as hlag
from gnaredge.evaluation._autoregression import (
    fit_ar,
    fit_ar_bic,
    fit_restricted_var,
    fit_var,
    forecast_var,
)
from gnaredge.evaluation._training import TrainingSample
from gnaredge.evaluation.autoselect import auto as choose

# From a training set and a horizon to forecasts in the input's units, as (edges, horizon).
ForecastFunction: TypeAlias = Callable[[TrainingSample, int], Floats]

REFERENCE = "gnar-edge"
FULL = "gnar-edge-full"
_SPARSIFY = python("sparsify=", advise("{edges} or {density}"))
_FEWER_EDGES = "Keep fewer edges (" + _SPARSIFY + ")"


def gnar_edge(training: TrainingSample, horizon: int) -> Floats:
    results = training.model().fit(**training.spec.fit_arguments())
    return _edge_major(results.forecast(horizon, ended="forecast"))


def gnar_edge_full(training: TrainingSample, horizon: int) -> Floats:
    """Fit every edge, and return the forecasts of those that sparsification kept."""
    assert training.whole is not None
    whole = replace(training.whole, spec=training.spec)
    return gnar_edge(whole, horizon)[training.kept]


def no_neighbors(training: TrainingSample, horizon: int) -> Floats:
    arguments = {name: value for name, value in training.arguments.items() if name != "weights"}
    alone = training.with_order(training.spec.lags, [0] * len(training.spec.lags))
    return gnar_edge(replace(alone, arguments=arguments), horizon)


def auto(training: TrainingSample, horizon: int) -> Floats:
    chosen = choose(training.panel, horizon=min(horizon, MAX_HORIZON), period=training.spec.period)
    return _edge_major(chosen.forecast(horizon, ended="forecast"))


def naive(training: TrainingSample, horizon: int) -> Floats:
    """Repeat each edge's last observed value."""
    return np.repeat(_last_observed(training.panel.values)[:, None], horizon, axis=1)


def seasonal_naive(training: TrainingSample, horizon: int) -> Floats:
    """Repeat the last value observed in the same season, or else the last of all."""
    values, season = training.panel.values, training.season
    if season is None:
        raise SpecificationError(
            "The index implies no season. " + advise("Pass its length, as in {period}.", period=12)
        )
    if values.shape[1] < season:
        raise EstimationError(f"It needs a whole season of {season} training periods.")
    past, future = np.split(season_positions(training.panel.timeline, season, horizon), [-horizon])
    same = np.full((len(values), horizon), np.nan)
    for place in np.intersect1d(past, future):
        same[:, future == place] = _last_observed(values[:, past == place])[:, None]
    return np.where(np.isnan(same), naive(training, horizon), same)


def ar(training: TrainingSample, horizon: int, by_bic: bool = False) -> Floats:
    """Fit each edge on its own. Gaps are dropped and filled as in GNAR-edge."""
    panel, reach = training.panel, max(training.spec.lags)
    lags = list(range(1, reach + 1)) if by_bic else list(training.spec.lags)
    transform, values = training.transformed()
    rows = values.shape[1] - reach
    if rows <= len(lags):
        raise EstimationError(
            f"Each edge has {len(lags)} coefficients and only {rows} observations. Use fewer lags."
        )
    per_edge, counts = fit_ar_bic(values, reach) if by_bic else fit_ar(values, lags)
    # A fit through a handful of points explodes, and would make this baseline a straw man.
    short = counts < min(rows, 2 * len(lags) + 2)
    per_edge[short] = 0.0
    terms = tuple(own_term(lag, "edge") for lag in lags)
    dynamics = Dynamics(Coefficients(terms, np.empty(0), per_edge), Neighbors(panel.edges.network))
    origin = find_origin(panel.values, dynamics, transform, {})
    forecasts = np.hstack(list(origin.paths(dynamics, transform, {}, repeat(0.0, horizon))))
    if short.any():
        forecasts[short] = naive(training, horizon)[short]
        names = first_five(map(panel.edges.name, np.flatnonzero(short)), int(short.sum()))
        warn(f"Edges with too many gaps to fit get the naive forecast: {names}.", EstimationWarning)
    return forecasts


def _vector_model(
    check_size: Callable[[int, int, int], None],
    fit: Callable[[Floats, int], tuple[Floats, Floats]],
    training: TrainingSample,
    horizon: int,
) -> Floats:
    """Forecast with a VAR of the edges that vary. The others stay as they are."""
    transform, values = training.transformed()
    varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    check_size(
        int(varies.sum()), values.shape[1] - max(training.spec.lags), max(training.spec.lags)
    )
    if training.panel.has_missing:
        warn("Its training data had gaps, which were interpolated.", EstimationWarning)
        training = replace(training, panel=_interpolated(training.panel))
        return _vector_model(check_size, fit, training, horizon)
    future = np.repeat(values[:, -1:], horizon, axis=1)
    if varies.any():
        slopes, intercept = fit(values[varies], max(training.spec.lags))
        future[varies] = forecast_var(values[varies], slopes, intercept, horizon)
    inputs, _ = transform.difference_inputs(training.panel.values)
    anchors = [x[:, -lag:] for x, lag in zip(inputs, transform.lags, strict=True)]
    inverse = InverseTransform(transform, anchors)
    return np.hstack([inverse.step(column[:, None]) for column in future.T])


def _interpolated(panel: Panel) -> Panel:
    """Fill gaps by straight lines, and at the ends by the nearest value."""
    filled = pd.DataFrame(panel.values.T).interpolate(limit_direction="both")
    # An edge without any value is not scored. 1 suits every transform.
    values = np.ascontiguousarray(filled.fillna(1.0).to_numpy().T)
    return replace(panel, values=values, has_missing=False)


def _var_size(n_edges: int, rows: int, order: int) -> None:
    n_terms = n_edges * order
    if rows <= n_terms:
        other = ", or use 'hlag'" if n_edges * n_terms <= hlag.MAX_COEFFICIENTS else ""
        raise EstimationError(
            f"Each equation has {n_terms:,} coefficients and only {rows:,} observations. "
            + _FEWER_EDGES
            + f"{other}."
        )
    require_memory(24 * rows * n_terms, "The regressors of a VAR", "Keep fewer edges.")


def _least_squares(
    fit: Callable[[Floats, int], Floats], values: Floats, order: int
) -> tuple[Floats, Floats]:
    # In common units, edges of very different sizes do not pass for collinear.
    sizes = np.abs(values).max(axis=1, keepdims=True)
    return fit(values / sizes, order) * (sizes.T / sizes), np.zeros(len(values))


def _hlag_size(n_edges: int, rows: int, order: int) -> None:
    size = n_edges**2 * order
    if size > hlag.MAX_COEFFICIENTS:
        raise LimitError(
            f"It would have {size:,} coefficients; the limit is {hlag.MAX_COEFFICIENTS:,}. "
            + _FEWER_EDGES
            + "."
        )
    if rows < hlag.MIN_OBSERVATIONS:
        raise EstimationError(
            f"Choosing its penalty takes {hlag.MIN_OBSERVATIONS} observations per edge, and "
            f"there are {rows}. Use fewer lags or origins."
        )
    require_memory(32 * rows * n_edges * order, "The regressors of a VAR", "Keep fewer edges.")


NAMED: dict[str, ForecastFunction] = {
    REFERENCE: gnar_edge,
    FULL: gnar_edge_full,
    "no-neighbors": no_neighbors,
    "ar": ar,
    "ar-bic": partial(ar, by_bic=True),
    "naive": naive,
    "seasonal-naive": seasonal_naive,
    "var": partial(_vector_model, _var_size, partial(_least_squares, fit_var)),
    "restricted-var": partial(
        _vector_model, _var_size, partial(_least_squares, fit_restricted_var)
    ),
    "hlag": partial(_vector_model, _hlag_size, hlag.fit_hlag),
    "auto": auto,
}


def default_models(seasonal: bool) -> list[str]:
    return ["no-neighbors", "ar", "ar-bic", "naive", *["seasonal-naive"] * seasonal, "var"]


def forecasters(models: object, seasonal: bool, sparsified: bool) -> dict[str, ForecastFunction]:
    """Return what the `models` argument stands for, after the models that are always there."""
    if models is None:
        models = default_models(seasonal)
    always = {name: NAMED[name] for name in ([REFERENCE, FULL] if sparsified else [REFERENCE])}
    chosen: dict[str, ForecastFunction] = {}
    for label, model in _labelled(models):
        if isinstance(model, str):
            forecaster = NAMED[one_of("Each model", model, list(NAMED))]
        else:
            forecaster = partial(_call_user_model, model)
        if forecaster is gnar_edge_full and not sparsified:
            raise SpecificationError(
                f"{FULL!r} is {REFERENCE!r} unless " + _SPARSIFY + " is given."
            )
        if label in chosen or always.get(label, forecaster) is not forecaster:
            raise SpecificationError(
                f"Two models are called {label!r}. Give each its own name"
                + python(", with a dict such as models={'mine': function}")
                + "."
            )
        chosen[label] = forecaster
    return always | chosen


def _labelled(models: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(models, str) or not isinstance(models, Iterable):
        models = [models]
    for key, model in models.items() if isinstance(models, Mapping) else zip(repeat(None), models):
        if not (isinstance(model, str) or callable(model)):
            raise InputTypeError(
                "Each model must be a name, such as 'ar', or a function from the training frame "
                f"and the horizon to forecasts; got {type(model).__name__}."
            )
        own = model if isinstance(model, str) else getattr(model, "__name__", type(model).__name__)
        yield own if key is None else str(key), model


def _call_user_model(
    function: Callable[[pd.DataFrame, int], Any], training: TrainingSample, horizon: int
) -> Floats:
    """Call a user's forecaster. Its columns are matched by label, and its rows taken in order."""
    edges = training.panel.edges
    with foreign_warnings(relay=True):
        result = function(training.frame(), horizon)
    if isinstance(result, pd.Series):
        result = result.to_frame().T
    values = _edge_major(result) if isinstance(result, pd.DataFrame) else None
    if values is None:
        values = np.atleast_2d(np.asarray(result, dtype=np.float64)).T
    if values.shape != (len(edges), horizon):
        raise DataError(
            f"The forecasts have shape {values.T.shape}. Return one row per step and one column "
            f"per edge: {(horizon, len(edges))}."
        )
    if isinstance(result, pd.DataFrame):
        return values[edges.align(result.columns, "the forecasts")]
    return values


def _edge_major(forecasts: pd.DataFrame) -> Floats:
    values: Floats = forecasts.to_numpy(dtype=np.float64, na_value=np.nan).T
    return values


def _last_observed(values: Floats) -> Floats:
    last = values.shape[1] - 1 - np.isnan(values[:, ::-1]).argmin(axis=1)
    found: Floats = values[np.arange(len(values)), last]
    return found
