"""What the flags or a saved fit ask for, in a form that can be redone on earlier periods."""

from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

import gnaredge
from gnaredge._cli import parser
from gnaredge._cli.covariates import exog_for
from gnaredge._cli.parser import given
from gnaredge._data.edges import Edges
from gnaredge._data.panel import Panel
from gnaredge._model.regressors import RecordedValues
from gnaredge._tools.advice import advise
from gnaredge.errors import SpecificationError
from gnaredge.forecast._forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class Recipe:
    """`select` keeps some edges of a frame, given its graph or None, and `fit` fits a panel.

    `exog` gives the covariates of a forecast from that panel.
    """

    select: Callable[[pd.DataFrame, Edges | None], pd.DataFrame]
    fit: Callable[[Panel], Forecaster]
    exog: Callable[[Panel], Any]

    @classmethod
    def of_flags(cls, arguments: Namespace) -> "Recipe":
        return cls(
            partial(_select, arguments), partial(_fit, arguments), partial(exog_for, arguments)
        )

    @classmethod
    def of_saved(cls, results: Forecaster) -> "Recipe":
        known = RecordedValues(results._regressors.variables if results._regressors else {})
        return cls(lambda flows, _: flows, results._fit_afresh, lambda _: known or None)


def is_automatic(arguments: Namespace) -> bool:
    """Tell whether `auto` forecasts. A season or a covariance does not make a model."""
    return arguments.command != "fit" and set(given(arguments, parser.MODEL)) <= {"period"}


def model_flags(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named flags that were given, with any holidays in `workdays`."""
    holidays = {"workdays": arguments.holidays} if arguments.workdays and arguments.holidays else {}
    return given(arguments, names) | holidays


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


def _select(arguments: Namespace, flows: pd.DataFrame, graph: Edges | None) -> pd.DataFrame:
    if graph is not None:
        flows.attrs["directed"] = graph.network.directed
    if limits := given(arguments, parser.SELECTING):
        flows = gnaredge.drop_sparse(flows, **limits)
    if size := given(arguments, parser.SPARSIFYING):
        flows = gnaredge.sparsify(flows, **size, **given(arguments, ["transform", "period"]))
    return flows


def _fit(arguments: Namespace, panel: Panel) -> Forecaster:
    if is_automatic(arguments):
        return gnaredge.auto(
            panel, exog=exog_for(arguments, panel), **given(arguments, ["period", "holidays"])
        )
    options = given(arguments, parser.ESTIMATING) | covariance(arguments)
    return _model(arguments, panel).fit(**options)


def _model(arguments: Namespace, panel: Panel) -> gnaredge.GNAREdge:
    if arguments.holidays is not None and not arguments.workdays:
        raise SpecificationError(
            "With a model of your own, --holidays are taken from the working days. Add --workdays."
        )
    options = model_flags(arguments, parser.MODELING)
    options |= {} if arguments.exog is None else {"exog": exog_for(arguments, panel)}
    if arguments.ic is None:
        return gnaredge.GNAREdge(panel, **options)
    if isinstance(arguments.lags, list) or isinstance(arguments.stages, list):
        raise SpecificationError("With --ic, --lags and --stages are limits: give one number each.")
    defaults = parser.model_defaults()
    limits = {
        "maxlag": options.pop("lags", defaults["lags"]),
        "maxstage": options.pop("stages", defaults["stages"]),
    }
    return gnaredge.select_order(panel, ic=arguments.ic, **limits, **options).model
