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
from gnaredge._tools.arrays import last_observed, nanmean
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
    lagged,
    partial_out,
    term_coefficients,
)
from gnaredge.evaluation._training import TrainingSample
from gnaredge.evaluation.autoselect import auto as choose

# From a training set and a horizon to forecasts in the input's units, as (edges, horizon).
ForecastFunction: TypeAlias = Callable[[TrainingSample, int], Floats]

REFERENCE = "gnar-edge"
FULL = "gnar-edge-full"
_NEGLIGIBLE = 1e-9
_SPARSIFY = python("sparsify=", advise("{edges} or {density}"))
_FEWER_EDGES = "Keep fewer edges (" + _SPARSIFY + ")"


def gnar_edge(training: TrainingSample, horizon: int) -> Floats:
    results = training.model().fit(**training.spec.fit_arguments())
    return _edge_major(results.forecast(horizon, training.covariates(), ended="forecast"))


def gnar_edge_full(training: TrainingSample, horizon: int) -> Floats:
    """Fit every edge, and return the forecasts of those that sparsification kept."""
    assert training.whole is not None
    whole = replace(training.whole, spec=training.spec)
    return gnar_edge(whole, horizon)[training.kept]


def no_neighbors(training: TrainingSample, horizon: int) -> Floats:
    return gnar_edge(training.without_neighbors(), horizon)


def auto(training: TrainingSample, horizon: int) -> Floats:
    panel, template = training.panel, training.template
    regressors = None if template is None else template._model_data.regressors
    exog = regressors.as_exog(len(panel.timeline)) if regressors else None
    options: dict[str, Any] = {
        "period": training.spec.period,
        "holidays": training.holidays,
        "exog": exog,
    }
    chosen = choose(panel, horizon=min(horizon, MAX_HORIZON), **options)
    known = training.covariates() if exog else None
    return _edge_major(chosen.forecast(horizon, known, ended="forecast"))


def naive(training: TrainingSample, horizon: int) -> Floats:
    """Repeat each edge's last observed value."""
    return np.repeat(last_observed(training.panel.values), horizon, axis=1)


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
        same[:, future == place] = last_observed(values[:, past == place])
    return np.where(np.isnan(same), naive(training, horizon), same)


def ar(training: TrainingSample, horizon: int, by_bic: bool = False) -> Floats:
    """Fit each edge on its own. Gaps are dropped and filled as in GNAR-edge."""
    panel, reach = training.panel, max(training.spec.lags)
    lags = list(range(1, reach + 1)) if by_bic else list(training.spec.lags)
    transform, values = training.transformed()
    terms, rows = _deterministic_basis(training, horizon), values.shape[1] - reach
    n_terms, past = terms.shape[1], terms[transform.lost : -horizon]
    if rows <= n_terms + len(lags):
        raise EstimationError(
            f"Each edge has {n_terms + len(lags)} coefficients and only {rows} observations. "
            f"Use fewer lags{' or deterministic terms' if n_terms else ''}."
        )
    # In these units no edge passes for collinear, and a season that it lacks is at its mean.
    means = np.zeros((len(values), 1))
    if np.abs(partial_out(past, np.ones(len(past)))).max() < _NEGLIGIBLE:
        means = np.nan_to_num(nanmean(values, 1))[:, None]
    sizes = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=1, keepdims=True))
    values = (values - means) / np.where(sizes > 0, sizes, 1.0)
    found, counts = fit_ar_bic(values, reach, past) if by_bic else fit_ar(values, lags, past)
    # A fit through a handful of points explodes, and would make this baseline a straw man.
    short = counts < min(rows, n_terms + 2 * len(lags) + 2)
    found[short] = 0.0
    of_terms, slopes = sizes * found[:, :n_terms], found[:, n_terms:]
    constant = means * (1 - slopes.sum(axis=1, keepdims=True))
    dynamics = Dynamics(
        Coefficients(tuple(own_term(lag, "edge") for lag in lags), np.empty(0), slopes),
        Neighbors(panel.edges.network),
        intercepts=lambda period: constant + of_terms @ terms[period, :, None],
    )
    origin = find_origin(panel.values, dynamics, transform, {})
    forecasts = np.hstack(list(origin.paths(dynamics, transform, {}, repeat(0.0, horizon))))
    if short.any():
        forecasts[short] = naive(training, horizon)[short]
        names = first_five(map(panel.edges.name, np.flatnonzero(short)), int(short.sum()))
        warn(f"Edges with too many gaps to fit get the naive forecast: {names}.", EstimationWarning)
    return forecasts


def _deterministic_basis(training: TrainingSample, horizon: int, constant: bool = False) -> Floats:
    """Return the deterministic terms, as (periods + horizon, terms), orthonormal in the sample.

    That drops those that others span, and keeps a trend's square from swamping the rest.
    """
    terms = training.deterministic_terms(horizon, constant)
    lengths = np.linalg.norm(terms[:-horizon], axis=0)
    terms = terms / np.where(lengths > 0, lengths, 1.0)
    _, singular, directions = np.linalg.svd(terms[training.lost : -horizon], full_matrices=False)
    kept = singular > _NEGLIGIBLE
    return np.asarray(terms @ (directions[kept].T / singular[kept]))


def _vector_model(
    check_size: Callable[[int, int, int, int], None],
    fit: Callable[[Floats, Floats, Floats], Floats],
    training: TrainingSample,
    horizon: int,
    constant: bool = False,
) -> Floats:
    """Forecast with a VAR of the edges that vary. The others stay as they are."""
    order, terms = max(training.spec.lags), _deterministic_basis(training, horizon, constant)
    transform, values = training.transformed()
    varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    check_size(int(varies.sum()), values.shape[1] - order, order, terms.shape[1])
    if training.panel.has_missing:
        warn("Its training data had gaps, which were interpolated.", EstimationWarning)
        training = replace(training, panel=_interpolated(training.panel))
        return _vector_model(check_size, fit, training, horizon, constant)
    future = np.repeat(values[:, -1:], horizon, axis=1)
    if varies.any():
        # In common units, edges of very different sizes do not pass for collinear.
        sizes = np.abs(values[varies]).max(axis=1, keepdims=True)
        series = values[varies] / sizes
        regression = *lagged(series, order), terms[transform.lost + order : -horizon]
        slopes = fit(*regression)
        drift = terms[-horizon:] @ term_coefficients(*regression, slopes)
        future[varies] = sizes * forecast_var(series, slopes, drift)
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


def _var_size(n_edges: int, rows: int, order: int, n_deterministic: int) -> None:
    n_terms = n_edges * order + n_deterministic
    if rows <= n_terms:
        other = ", or use 'hlag'" if n_edges * n_terms <= hlag.MAX_COEFFICIENTS else ""
        raise EstimationError(
            f"Each equation has {n_terms:,} coefficients and only {rows:,} observations. "
            + _FEWER_EDGES
            + f"{other}."
        )
    require_memory(24 * rows * n_terms, "The regressors of a VAR", "Keep fewer edges.")


def _hlag_size(n_edges: int, rows: int, order: int, n_deterministic: int) -> None:
    size = n_edges**2 * order
    if size > hlag.MAX_COEFFICIENTS:
        raise LimitError(
            f"It would have {size:,} coefficients; the limit is {hlag.MAX_COEFFICIENTS:,}. "
            + _FEWER_EDGES
            + "."
        )
    if rows < (needed := max(hlag.MIN_OBSERVATIONS, 2 * n_deterministic)):
        raise EstimationError(
            f"Choosing its penalty takes {needed} observations per edge, and "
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
    "var": partial(_vector_model, _var_size, fit_var),
    "restricted-var": partial(_vector_model, _var_size, fit_restricted_var),
    "hlag": partial(_vector_model, _hlag_size, hlag.fit_hlag, constant=True),
    "auto": auto,
}


def default_models(seasonal: bool) -> list[str]:
    rules = ["naive", "seasonal-naive"] if seasonal else ["naive"]
    return ["no-neighbors", "ar", "ar-bic", *rules, "var"]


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
