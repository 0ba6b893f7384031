"""Compare GNAR-edge with other forecasters, out of sample and on equal terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from gnaredge._data.holidays import read_holidays
from gnaredge._data.panel import read_panel
from gnaredge._estimation.estimators import CLASSICAL
from gnaredge._model.changes import with_changes
from gnaredge._model.resample import calendar_keywords
from gnaredge._model.specification import DATA_ARGUMENTS, specify
from gnaredge._tools.advice import advise, python
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import Default, as_default, integer, one_of
from gnaredge._tools.progress import progress_bar
from gnaredge.errors import DataError, InputTypeError, SpecificationError, UnsupportedError
from gnaredge.evaluation._baselines import auto, default_models, forecasters
from gnaredge.evaluation._rolling_origin import backtest
from gnaredge.evaluation._training import TrainingSample, check_arguments, count_origins
from gnaredge.evaluation.comparison import Comparison
from gnaredge.evaluation.order import CRITERIA, PER_EDGE, select_order
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.model import GNAREdge
from gnaredge.network import _sparsify as sparsifying
from gnaredge.nodes.model import GNAREx
from gnaredge.results import GNAREdgeResults

_REFUSED = {
    "offset": "Pass the model in place of the frame: compare(GNAREdge(df, offset=...)).",
    "obs_weights": "Pass the model in place of the frame: compare(GNAREdge(df, obs_weights=...)).",
    "hold_back": "Every model uses all the training periods that it can.",
}
_ONE, _SQUARED, _OLS = as_default(1), as_default("squared"), as_default("ols")


def compare(
    df: Any,
    graph: Any = None,
    *,
    lags: int | Sequence[int] = _ONE,
    stages: int | Sequence[int] = _ONE,
    transform: str | Sequence[str] | None = None,
    models: str | Sequence[str | Callable[..., Any]] | Mapping[str, Any] | None = None,
    origins: int | None = None,
    horizon: int = 1,
    units: Literal["scaled", "raw"] = "scaled",
    sparsify: Mapping[str, Any] | None = None,
    ic: Literal["aic", "bic", "hqic", "forecast"] | None = None,
    loss: Literal["squared", "huber"] = _SQUARED,
    period: int | None = None,
    directed: bool | None = None,
    progress: bool | None = None,
    method: Literal["ols", "iv", "split-panel"] = _OLS,
    holidays: Any = None,
    exog: Any = None,
    **model_arguments: Any,
) -> Comparison:
    """Forecast the last periods with GNAR-edge and with other models, and score them alike.

    At each origin, every model is fitted afresh on the periods up to it.

    Parameters
    ----------
    df : DataFrame, GNAREdge or GNAREdgeResults
        The data, as in `GNAREdge`. A model brings its own data, terms and covariates, and a fit its
        estimator too. The covariates of held-out periods are taken as known.
    graph, lags, stages, transform, period, directed
        As in `GNAREdge`. The AR and VAR baselines use the same lags and transform. Each of their
        equations has its own copy of the model's constant, trend, seasons and working days.
    models : list or dict, optional
        What to compare "gnar-edge" with. Each is a function ``(train, horizon)`` that returns
        one row per step and one column per edge, or one of the names "no-neighbors", "ar",
        "ar-bic", "naive", "seasonal-naive", "var", "restricted-var", "hlag" and "auto". A dict's
        keys label the rows. By default, the first six names.
    origins : int, optional
        The number of consecutive origins. The last is `horizon` periods before the end. By
        default 12, or a quarter of those possible if that is fewer.
    horizon : int
        Every step from 1 to `horizon` is scored.
    units : {"scaled", "raw"}
        Errors are in the input's units. "scaled" divides them by each edge's training standard
        deviation, that of its differences if the transform differences.
    sparsify : dict, optional
        Keywords for `sparsify`, such as ``{"density": 0.1}``. At each origin the models are fitted
        and scored on the edges that it keeps. One more, "gnar-edge-full", is fitted on every edge
        and scored on those same ones.
    ic : {"aic", "bic", "hqic", "forecast"}, optional
        Choose the order at each origin with `select_order`, up to `lags` and `stages`.
    loss : {"squared", "huber"}
        The loss that "gnar-edge" and "no-neighbors" are fitted with.
    progress : bool, optional
        Show a progress bar while it runs. By default, only in a terminal, or in a notebook once
        the run has taken five seconds.
    method : {"ols", "iv", "split-panel"}
        The estimator of "gnar-edge" and "no-neighbors", as in `GNAREdge.fit`.
    holidays : list of dates, or calendar of the `holidays` package, optional
        The holidays of "auto", which then joins the default models. The others take `workdays`.
    exog : optional
        Covariates of the whole sample, for the GNAR-edge models and "auto". Those of held-out
        periods are taken as known.
    **model_arguments
        Other keywords of `GNAREdge`, such as `alpha`, `weights` and `seasonal`.

    Returns
    -------
    Comparison
        With `table`, `errors`, `summary()`, `plot()` and breakdowns.

    Notes
    -----
    Cells without an actual value or training variation are left out for every model, and counted. A
    model that failed at some origins has an RMSE that does not compare with the other rows'. The
    Diebold-Mariano test is on each origin's mean squared error, and needs more origins than steps.
    Several steps overlap, so its variance then comes from the losses' slowest cosine components.

    "ar" is naive where gaps leave it fewer than lags + 2 residual degrees of freedom. The VARs use
    every lag up to the longest, and their training windows are interpolated. "restricted-var" drops
    each equation's weakest slope until every t statistic is at least 2 in size. "hlag" is the
    elementwise form, whose penalty is chosen on the last fifth of the periods. It needs 10
    observations, and edges² × lags of at most 5 million.

    A model that is passed in states its own edges and terms, so `lags`, `transform`, `ic` and the
    like are refused beside it. Each origin learns a formula's categories afresh, and fails if a
    held-out period has a new one. A missing covariate is set to its mean.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights().iloc[:, :300]
    >>> result = gnaredge.compare(flights, lags=2, transform=("center", "scale"), origins=4)
    >>> result.table.index.tolist()
    ['gnar-edge', 'no-neighbors', 'ar', 'ar-bic', 'naive', 'seasonal-naive', 'var']
    >>> print(result.table.loc["var", "status"])
    not fitted: Each equation has 600 coefficients and only 175 observations. ...
    >>> res = gnaredge.GNAREdge(flights, edge_effects=True, seasonal=True).fit(method="iv")
    >>> gnaredge.compare(res, models=["ar"], origins=4).table["status"].tolist()
    ['ok', 'ok']
    """
    horizon = integer("horizon", horizon, 1)
    scaled = one_of("units", units, ("scaled", "raw")) == "scaled"
    options: dict[str, Any] = {"lags": lags, "stages": stages, "transform": transform}
    options |= {"period": period, "loss": loss, "method": method, "directed": directed}
    options |= model_arguments
    options = {k: v for k, v in options.items() if not isinstance(v, Default)}
    if isinstance(df, Forecaster) or hasattr(type(df), "fit"):
        options |= {"graph": graph, "ic": ic, "sparsify": sparsify, "exog": exog}
        data = _sample_of_model(df, options)
    elif exog is not None:
        check_arguments(compare, model_arguments, _REFUSED)
        if ic is not None or sparsify is not None:
            raise UnsupportedError(
                "With covariates, the order and the edges cannot be chosen at each origin. Leave "
                + advise("out {ic} and ")
                + python("sparsify=.", advise("{edges} or {density}."))
            )
        estimator = {name: options.pop(name, None) for name in ("loss", "method")}
        data = _sample_of_model(GNAREdge(df, graph, exog=exog, **options), estimator)
    else:
        check_arguments(compare, model_arguments, _REFUSED)
        spec = specify(**options)
        _check_selection(ic, list(spec.lags), list(spec.stages))
        _check_sparsify(sparsify)
        if ic is not None and spec.family != "gaussian":
            raise SpecificationError(advise("{ic} chooses among linear models. Leave it out."))
        given = {name: value for name, value in model_arguments.items() if name in DATA_ARGUMENTS}
        panel = with_changes(read_panel(df, graph, directed), given.get("active"), None)
        data = TrainingSample(panel, spec, given)
    if holidays is not None:
        data = replace(data, holidays=read_holidays(holidays))
        models = [*default_models(data.season is not None), "auto"] if models is None else models
    chosen = forecasters(models, data.season is not None, sparsify is not None)
    if holidays is not None and auto not in chosen.values():
        raise SpecificationError(
            advise("Only 'auto' reads {holidays}, so add it to {models}. ")
            + advise("The other models count working days with {workdays}.")
        )
    starts = origin_range(data, origins, horizon)
    _check_model(data.head(starts[-1]), selecting=ic is not None)
    with progress_bar(len(starts) * len(chosen), progress, "Comparing", "fit") as bar:
        adapt = partial(_adapt, sparsify, ic)
        run = backtest(data, starts, horizon, chosen, scaled, adapt, bar.update)
    if np.isnan(run.actual).all():
        raise DataError(
            f"Nothing can be scored: {run.omissions()}. Drop empty last periods, use more "
            "origins, or " + advise("pass {units} for constant edges.", units="raw")
        )
    return Comparison(run, scaled, ic)


def _sample_of_model(given: Any, options: Mapping[str, Any]) -> TrainingSample:
    """Return the whole sample of a model or fit, and refuse the options that it already states."""
    is_fit = isinstance(given, GNAREdgeResults)
    model = given.model if is_fit else given
    if not isinstance(model, GNAREdge) or isinstance(model, GNAREx):
        raise InputTypeError(
            f"compare takes a frame, a GNAREdge or its fit; got {type(given).__name__}. Pass the "
            "frame, and in models= a function that fits this model and forecasts."
        )
    options = {name: value for name, value in options.items() if value is not None}
    check_arguments(compare, options.keys() - {"graph"}, {})
    spec = given._fit.spec if is_fit else model._model_data.spec
    estimator = {name: options.pop(name, getattr(spec, name)) for name in ("loss", "method")}
    for name in options:
        raise SpecificationError(
            f"compare takes no {name}= with a model, whose edges and terms are set. "
            + ("Pass the frame instead." if name in ("ic", "sparsify") else "Build it with that.")
        )
    if is_fit and estimator != {"loss": spec.loss, "method": spec.method}:
        raise SpecificationError(
            f"The fit has loss={spec.loss!r} and method={spec.method!r}. For another estimator, "
            "pass its model, as in compare(res.model, method='iv')."
        )
    # No forecast depends on the covariance. A formula without lags leaves the baselines one.
    spec = spec.updated(**estimator, cov_type="nonrobust", cov_kwds=None, use_t=True)
    spec = spec.updated(**calendar_keywords(model._model_data))
    spec.estimator.check(spec.features - {CLASSICAL})
    spec = replace(spec, lags=spec.lags or (1,), stages=spec.stages or (0,))
    return TrainingSample(model._model_data.sample.panel, spec, {}, template=model)


def _check_selection(ic: object, lags: list[int], stages: list[int]) -> None:
    one_of("ic", ic, (None, *CRITERIA))
    if ic is not None and (len(lags) < max(lags) or len(set(stages)) > 1):
        raise SpecificationError(
            advise("With {ic}, lags and stages are the largest to try, ", ic=ic)
            + f"so each must be one integer; got {lags} and {stages}."
        )


def _check_sparsify(options: object) -> None:
    if options is None:
        return
    if not isinstance(options, Mapping):
        raise InputTypeError(
            f"sparsify must be a dict, such as {{'density': 0.1}} or {{'edges': 100}}; "
            f"got {options!r}."
        )
    for key in options:
        one_of("Each key of sparsify", key, ("edges", "density", "transform"))


def origin_range(data: TrainingSample, origins: object, horizon: int) -> range:
    """Return the length of each training set."""
    n_periods = len(data.panel.timeline)
    shortest, last = data.lost + max(*data.spec.lags, data.spec.presample) + 1, n_periods - horizon
    most = last - shortest + 1
    count = count_origins(origins, most)
    if count > most:
        cure = advise("Use {origins} or fewer.", origins=most)
        raise SpecificationError(
            advise("{origins} with ", origins=count)
            + python(f"horizon={horizon}", f"--steps {horizon}")
            + f" needs {shortest + horizon + count - 1:,} "
            f"periods, of which {shortest:,} for the first fit, and the data have {n_periods:,}. "
            + (cure if most > 0 else "Use fewer lags or steps.")
        )
    return range(last - count + 1, last + 1)


def _check_model(training: TrainingSample, selecting: bool) -> None:
    """Raise what is wrong with the options or the data now, rather than list it as failures."""
    if selecting:
        training = training.with_order(training.spec.lags, [0] * len(training.spec.lags))
    with withheld():
        training.model()


def _adapt(sparsify: Mapping[str, Any] | None, ic: Any, training: TrainingSample) -> TrainingSample:
    """Choose the edges, then the order, from the training periods alone."""
    if sparsify is not None:
        frame, edges = training.frame(), training.panel.edges
        kept = sparsifying.sparsify(frame, edges, period=training.season, **sparsify)
        training = training.take(np.flatnonzero(frame.columns.isin(kept.columns)))
    if ic is not None:
        options: dict[str, Any] = training.spec.model_arguments() | {"period": training.season}
        arguments = {k: v for k, v in options.items() if k not in ("lags", "stages", *PER_EDGE)}
        # The fits that follow give the same warnings, and those are kept for the summary.
        with withheld():
            order = select_order(
                training.panel,
                None,
                max(training.spec.lags),
                max(training.spec.stages),
                ic,
                **arguments,
                **training.arguments,
            )
        training = training.with_order(order.model.lags, order.stages)
    return training
