"""One function per command."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from tqdm import tqdm

import gnaredge
from gnaredge._cli import covariates, output, parser
from gnaredge._cli.covariates import exog_for
from gnaredge._cli.estimates import transform_notes
from gnaredge._cli.inspection import describe, read_given
from gnaredge._cli.parser import given
from gnaredge._cli.recipe import Recipe, is_automatic, model_flags
from gnaredge._data.panel import read_panel
from gnaredge._data.timeline import regularize
from gnaredge._storage.archive import is_saved_fit
from gnaredge._tools.advice import advised
from gnaredge._tools.caveats import warn, warn_of, withheld
from gnaredge.diagnostics._caveats import instability
from gnaredge.errors import (
    DataError,
    DataWarning,
    EstimationWarning,
    SpecificationError,
    UnsupportedError,
)
from gnaredge.evaluation._baselines import default_models
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast.update import read_update
from gnaredge.io._checks import Remark
from gnaredge.io._options import check_options

_NOT_FITS = (*output.TABLES, ".doc", ".docx", ".htm", ".md", ".pdf", ".png", ".xls")
_DATA = (*parser.READING, "undirected", *parser.SELECTING, *parser.SPARSIFYING)
_SETTLED = (*parser.MODEL, *parser.COVARIANCE, *parser.CALENDAR, *_DATA)
_AUTO_NOTE = (
    "auto is what forecast and report use without model flags. gnar-edge is the paper's model, "
    "with the lags, stages and transform above."
)


def demo(_: Namespace) -> None:
    flights = gnaredge.datasets.load_flights()
    print(
        f"Mean daily delay in minutes on {flights.shape[1]:,} US routes, January to June 2001\n"
        "(Bureau of Transportation Statistics).\n"
    )
    model: dict[str, Any] = {"lags": [1, 7], "transform": ("center", "scale"), "time_effects": True}
    results = gnaredge.GNAREdge(flights, **model).fit(method="iv")
    output.write_summary(results.summary(), None)
    routes = [("JFK", "LAX"), ("ORD", "LGA"), ("SFO", "SEA")]
    table = _long_table(results.get_forecast(3), 0.95).set_index(["source", "target"]).sort_index()
    print("\nForecasts with 95% intervals, for three of the routes:\n")
    print(table.loc[routes].reset_index().to_string(index=False, float_format="{:.1f}".format))
    models = ["no-neighbors", "ar", "naive", "var"]
    comparison = gnaredge.compare(flights, **model, method="iv", models=models, origins=10)
    print(f"\n{output.with_flags(comparison.summary())}")


def fit(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, None)
    saving = path is not None and output.extension(path) not in output.SUMMARIES
    if saving and output.extension(path) in _NOT_FITS:
        raise SpecificationError(
            f"fit writes a summary ({', '.join(output.SUMMARIES)}) or a saved fit, such as "
            f"fit.gnar; got {path}."
        )
    job = _job(arguments)
    if saving:
        job.results.save(path)
    summary = job.results.summary()
    advice = {name for note in summary._messages for name, _ in advised(note)}
    output.write_summary(summary, None if saving else path)
    plain = arguments.transform is None and arguments.family != "poisson"
    if job.flows is not None and plain and "transform" not in advice:
        constant = arguments.edge_effects or arguments.seasonal or "c" in (arguments.trend or "")
        for note in transform_notes(job.results._panel, bool(constant)):
            warn(note, DataWarning)


def forecast(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, output.TABLES)
    saved = output.checked(arguments.save, arguments.files, (".gnar",), "--save")
    results = _job(arguments).results
    with _working("Forecasting"):
        exog, options = exog_for(arguments, results._panel), given(arguments, ["ended", "late"])
        prediction = results.get_forecast(arguments.steps, exog, point="mean", **options)
        table = _long_table(prediction, arguments.level)
    output.write_table(table, path)
    if saved is not None:
        results.save(saved)
    # No summary is printed, so what it would have said of the model goes to standard error.
    if results._estimates is not None:
        for caveat in instability(results._estimates._fit):
            warn(caveat.text, EstimationWarning)
    if code := getattr(results, "code", None):
        chosen = "gnaredge: the model was chosen automatically, and forecast with point='mean':"
        print(f"{chosen}\n{code}", file=sys.stderr)


def update(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, (".gnar",))
    old = gnaredge.load(arguments.saved)
    covariates.load(arguments, old)
    data, flags = _reading(arguments)
    options = check_options(**(gnaredge.read_flows.__kwdefaults__ or {}) | flags)
    arrived = read_update(data, old._labels.edges, options)
    with withheld(DataWarning) as doubts, _working("Updating"):
        new = old.update(arrived, bool(arguments.refit), exog=arguments.exog)
    warn_of(doubts)
    if doubts and path is None:
        raise DataError(
            f"{arguments.saved} is left as it was, since this update could not be undone. If the "
            "data are right, name the file to write by --output, which may be the same."
        )
    news = None
    if arguments.news:
        news = new.news(old, 1, exog_for(arguments, new._panel), point="mean").summary()
    new.save(path or arguments.saved)
    output.write_text(repr(new.changes) + ("" if news is None else f"\n\n{news}"), None)


def nowcast(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, output.TABLES)
    results = _job(arguments).results
    with _working("Nowcasting"):
        table = _long_table(results.get_nowcast(), arguments.level)
    values = results._panel.values
    late = pd.isna(values[:, -len(table) // len(values) :].T.ravel())
    table = table.assign(estimated=late).dropna(subset="forecast")
    output.write_table(table.rename(columns={"forecast": "value"}), path)


def anomalies(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, output.TABLES)
    results = _job(arguments).results
    with _working("Judging"):
        table = results.anomalies(**given(arguments, ["periods", "by"]))
    output.write_table(table.reset_index(), path)


def compare(arguments: Namespace) -> None:
    formats = sorted({*output.SUMMARIES, *output.TABLES})
    path = output.checked(arguments.output, arguments.files, formats)
    if is_saved_fit(arguments.file):
        raise UnsupportedError(
            "compare refits every model, so it needs the flows, not a saved fit."
        )
    if given(arguments, parser.SELECTING):
        raise UnsupportedError(
            "--max-missing and --max-zeros would choose edges by looking at the held-out periods. "
            "Use --edges or --density, which are redone at each origin."
        )
    covariates.load(arguments)
    flows, names = _read(arguments)[0], [*parser.MODEL, *parser.COMPARING]
    options = model_flags(arguments, names)
    if arguments.exog is not None:
        options["exog"] = exog_for(arguments, read_panel(flows))
    if not is_automatic(arguments) and (
        not arguments.workdays or "auto" in (arguments.models or ())
    ):
        options["holidays"] = arguments.holidays
    if is_automatic(arguments):
        seasonal = bool(arguments.period or regularize(flows.index)[0].season)
        rivals = arguments.models or default_models(seasonal)
        named = {name: name for name in rivals if name != "auto"}
        options["models"] = {"auto": partial(_as_forecast_does, arguments), **named}
    size = given(arguments, parser.SPARSIFYING)
    comparison = gnaredge.compare(
        flows,
        horizon=arguments.steps,
        sparsify=size | given(arguments, ["transform"]) if size else None,
        **options,
    )
    if output.extension(path) in output.TABLES:
        output.write_table(comparison.table.reset_index(), path)
        return
    summary = comparison.summary()
    if is_automatic(arguments):
        summary._set_notes([_AUTO_NOTE, *summary._messages])
    output.write_summary(summary, path)


def _as_forecast_does(arguments: Namespace, training: pd.DataFrame, steps: int) -> pd.DataFrame:
    """Run `auto` as the other commands do. By name, `compare` would tune it to the steps scored."""
    panel = read_panel(training, None, not arguments.undirected)
    recipe = Recipe.of_flags(arguments)
    return recipe.fit(panel).forecast(steps, recipe.exog(panel), point="mean", ended="forecast")


def report(arguments: Namespace) -> None:
    from gnaredge._cli.report import render

    path = output.checked(arguments.output, arguments.files, (".html", ".htm"))
    job = _job(arguments)
    whole = job.results._panel if job.flows is None else read_panel(job.flows, None, None)
    with _working("Reporting"):
        page = render(arguments, job.results, job.recipe, whole, job.notes)
    output.write_text(page, path)


def impute(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, output.TABLES)
    if is_saved_fit(arguments.file):
        raise UnsupportedError("impute reads flows, and this is a saved fit. Give it the flows.")
    filled = gnaredge.impute(_read(arguments)[0], **given(arguments, ["period", "extend"]))
    table = _long_table(filled, arguments.level).rename(columns={"forecast": "value"})
    table["estimated"] = filled.estimated.to_numpy().ravel()
    output.write_table(table.dropna(subset="value"), path)


def inspect(arguments: Namespace) -> None:
    if is_saved_fit(arguments.file):
        raise UnsupportedError("inspect reads flows, and this is a saved fit. Run fit on it.")
    output.write_text(describe(*_reading(arguments)), None)


def _reading(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the data and the options to give to `read_flows`."""
    options = given(arguments, parser.READING) | (
        {"directed": False} if given(arguments, ["undirected"]) else {}
    )
    return arguments.files if len(arguments.files) > 1 else arguments.file, options


def _read(arguments: Namespace) -> tuple[pd.DataFrame, list[str]]:
    """Return the flows, and what the reader noted."""
    flows, _, notes = read_given(*_reading(arguments))
    if notes and all(isinstance(note, Remark) for note in notes):  # Others come as a warning.
        arguments.remarks = notes
    return flows, notes


@dataclass(frozen=True, eq=False)
class _Job:
    """A fit, how to redo it, and any `flows` and `notes` that were read for it."""

    results: Forecaster
    recipe: Recipe
    flows: pd.DataFrame | None = None
    notes: Sequence[str] = ()


def _job(arguments: Namespace) -> _Job:
    """Open a saved fit, or read the flows and fit them."""
    if len(arguments.files) == 1 and is_saved_fit(arguments.file):
        if unused := given(arguments, _SETTLED):
            raise SpecificationError(
                f"{arguments.file} is a saved fit, whose data and model are settled. Leave out "
                f"{', '.join(map(parser.flag_of, unused))}, or start from the flows."
            )
        results = gnaredge.load(arguments.file)
        if arguments.command != "fit" and results._has_node_series:
            raise UnsupportedError(
                "This file holds a fit of edges and nodes together. Open it in Python, with "
                "gnaredge.load."
            )
        covariates.load(arguments, results)
        return _Job(results, Recipe.of_saved(results))
    covariates.load(arguments)
    recipe, (flows, notes) = Recipe.of_flags(arguments), _read(arguments)
    kept = recipe.select(flows, None)
    if kept.shape[1] < flows.shape[1]:
        notes.append(f"Kept {kept.shape[1]:,} of the file's {flows.shape[1]:,} edges, as asked.")
    with _working("Fitting"):
        return _Job(recipe.fit(read_panel(kept)), recipe, flows, notes)


def _long_table(prediction: Any, level: float) -> pd.DataFrame:
    table = prediction.summary_frame(1 - level).set_axis(
        ["forecast", "se", "lower", "upper"], axis=1
    )
    names = ["period", "source", "target"] if table.index.nlevels == 3 else ["period", "edge"]
    return table.rename_axis(names).reset_index()


@contextmanager
def _working(activity: str) -> Iterator[None]:
    """Say on a terminal what is being waited for, and clear the line afterwards."""
    with tqdm(desc=activity, bar_format="{desc}...", disable=None, leave=False):
        yield
