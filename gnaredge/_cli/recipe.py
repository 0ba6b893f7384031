"""What the flags or a saved fit ask for, in a form that can be redone on earlier periods."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

import gnaredge
from gnaredge._cli import parser
from gnaredge._cli.parser import given
from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel, read_panel
from gnaredge._tools.advice import advise
from gnaredge.direct import GNAREdgeDirect, GNAREdgeDirectResults
from gnaredge.direct._forecast import DirectFit
from gnaredge.errors import SpecificationError
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster
from gnaredge.forecast import Prediction
from gnaredge.results import GNAREdgeResults

Fitted: TypeAlias = GNAREdgeResults | GNAREdgeDirectResults | AutoForecaster


@dataclass(frozen=True, eq=False)
class Recipe:
    """`select` keeps some edges of a frame, and `fit` fits them. Both take the graph, or None."""

    select: Callable[[pd.DataFrame, Edges | None], pd.DataFrame]
    fit: Callable[[pd.DataFrame, Edges | None], Fitted]

    @classmethod
    def of_flags(cls, arguments: Namespace) -> "Recipe":
        return cls(partial(_select, arguments), partial(_fit, arguments))

    @classmethod
    def of_saved(cls, results: Fitted) -> "Recipe":
        return cls(lambda flows, _: flows, partial(_refit, results))


def is_automatic(arguments: Namespace) -> bool:
    """Tell whether `auto` forecasts. A season or a covariance does not make a model."""
    return arguments.command != "fit" and set(given(arguments, parser.MODEL)) <= {"period"}


def covariance(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords of `fit` that choose the covariance."""
    flags = given(arguments, parser.COVARIANCE)
    options = {}
    for flag, key, name in (
        ("cluster", "groups", "cluster"),
        ("maxlags", "maxlags", "driscoll-kraay"),
    ):
        if flag in flags:
            if flags.setdefault("cov_type", name) != name:
                raise SpecificationError(
                    f"{parser.flag_of(flag)} goes only with " + advise("{cov_type}.", cov_type=name)
                )
            options[key] = flags.pop(flag)
    return flags | ({"cov_kwds": options} if options else {})


def predict(results: Fitted, steps: int, **options: Any) -> Prediction:
    """Forecast means, which add up to totals."""
    if isinstance(results, GNAREdgeDirectResults):
        return results.get_forecast(steps, **options)
    return results.get_forecast(steps, point="mean", **options)


def panel_of(results: Fitted) -> Panel:
    """Return the sample that was fitted."""
    if isinstance(results, AutoForecaster):
        return panel_of(results.fits[0])
    fit = results._fit
    return fit.data.panel if isinstance(fit, DirectFit) else fit.model_data.sample.panel


def _select(arguments: Namespace, flows: pd.DataFrame, graph: Edges | None) -> pd.DataFrame:
    if graph is not None:
        flows.attrs["directed"] = graph.network.directed
    if limits := given(arguments, parser.SELECTING):
        flows = gnaredge.drop_sparse(flows, **limits)
    if size := given(arguments, parser.SPARSIFYING):
        flows = gnaredge.sparsify(flows, **size, **given(arguments, ["transform", "period"]))
    return flows


def _fit(arguments: Namespace, flows: pd.DataFrame, graph: Edges | None) -> Fitted:
    if is_automatic(arguments):
        return gnaredge.auto(flows, graph, period=arguments.period)
    options = given(arguments, parser.ESTIMATING) | covariance(arguments)
    return _model(arguments, flows, graph).fit(**options)


def _model(arguments: Namespace, flows: pd.DataFrame, graph: Edges | None) -> gnaredge.GNAREdge:
    options = given(arguments, parser.MODELING)
    if arguments.ic is None:
        return gnaredge.GNAREdge(flows, graph, **options)
    if isinstance(arguments.lags, list) or isinstance(arguments.stages, list):
        raise SpecificationError("With --ic, --lags and --stages are limits: give one number each.")
    defaults = parser.model_defaults()
    limits = {
        "maxlag": options.pop("lags", defaults["lags"]),
        "maxstage": options.pop("stages", defaults["stages"]),
    }
    return gnaredge.select_order(flows, graph, ic=arguments.ic, **limits, **options).model


def _refit(results: Fitted, flows: pd.DataFrame, graph: Edges | None) -> Fitted:
    if isinstance(results, GNAREdgeResults):
        return results.apply(flows, refit=True, graph=graph)
    fit = (results.fits[0] if isinstance(results, AutoForecaster) else results)._fit
    if not isinstance(fit, DirectFit):  # A forecaster saved in format 1.
        return gnaredge.auto(flows, graph)
    data = fit.data
    if isinstance(results, AutoForecaster):
        return gnaredge.auto(flows, graph, horizon=data.horizon, period=list(data.seasons))
    return GNAREdgeDirect._of(replace(data, panel=read_panel(flows, graph, None))).fit()
