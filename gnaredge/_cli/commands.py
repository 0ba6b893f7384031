"""One function per command."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

import gnaredge
from gnaredge._cli import output, parser
from gnaredge._data.joint import JointRows
from gnaredge._storage.archive import is_saved_fit
from gnaredge._summary import stability_notes
from gnaredge._tools.checks import warn
from gnaredge.errors import EstimationWarning, SpecificationError, UnsupportedError

_NOT_FITS = (*output.TABLES, ".doc", ".docx", ".htm", ".md", ".pdf", ".png", ".xls")
_MODEL = (*parser.MODELING, *parser.ORDER, *parser.LOSS, *parser.COVARIANCE)
_DATA = (*parser.READING, "undirected", *parser.SELECTING, *parser.SPARSIFYING)


def demo(_: Namespace) -> None:
    flights = gnaredge.datasets.load_flights()
    print(
        f"Mean daily delay in minutes on {flights.shape[1]:,} US routes, January to June 2001\n"
        "(Bureau of Transportation Statistics).\n"
    )
    model: dict[str, Any] = {"lags": 7, "stages": 1, "transform": ("center", "scale")}
    results = gnaredge.GNAREdge(flights, **model).fit(cov_type="jackknife")
    print(results.summary())
    routes = [("JFK", "LAX"), ("ORD", "LGA"), ("SFO", "SEA")]
    table = _long_table(results.get_forecast(3), 0.95).set_index(["source", "target"]).sort_index()
    print("\nForecasts with 95% intervals, for three of the routes:\n")
    print(table.loc[routes].reset_index().to_string(index=False, float_format="{:.1f}".format))
    models = ["no-neighbors", "ar", "naive", "var"]
    comparison = gnaredge.compare(flights, **model, models=models, origins=28)
    print(f"\n{comparison.summary()}")


def fit(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, None)
    saving = path is not None and output.extension(path) not in output.SUMMARIES
    if saving and output.extension(path) in _NOT_FITS:
        raise SpecificationError(
            f"fit writes a summary ({', '.join(output.SUMMARIES)}) or a saved fit, such as "
            f"fit.gnar; got {path}."
        )
    results = _results(arguments)
    if saving:
        results.save(path)
    output.write_summary(results.summary(), None if saving else path)


def forecast(arguments: Namespace) -> None:
    path = output.checked(arguments.output, arguments.files, output.TABLES)
    results = _results(arguments, automatic=set(_given(arguments, _MODEL)) <= {"period"})
    with _working("Forecasting"):
        table = _long_table(_prediction(results, arguments), arguments.level)
    output.write_table(table, path)
    # No summary is printed, so what it would have said of the model goes to standard error.
    if isinstance(results, gnaredge.GNAREdgeResults):
        for note in stability_notes(results._fit):
            warn(note, EstimationWarning)
    else:
        print(f"gnaredge: the model was chosen automatically:\n{results.code}", file=sys.stderr)


def compare(arguments: Namespace) -> None:
    formats = sorted({*output.SUMMARIES, *output.TABLES})
    path = output.checked(arguments.output, arguments.files, formats)
    if is_saved_fit(arguments.file):
        raise UnsupportedError(
            "compare refits every model, so it needs the flows, not a saved fit."
        )
    if _given(arguments, parser.SELECTING):
        raise UnsupportedError(
            "--max-missing and --max-zeros would choose edges by looking at the held-out periods. "
            "Use --edges or --density, which are redone at each origin."
        )
    comparison = gnaredge.compare(
        _read(arguments),
        horizon=arguments.steps,
        sparsify=_given(arguments, parser.SPARSIFYING) or None,
        **_given(arguments, [*_MODEL, *parser.COMPARING]),
    )
    if output.extension(path) in output.TABLES:
        output.write_table(comparison.table.reset_index(), path)
    else:
        output.write_summary(comparison.summary(), path)


def report(arguments: Namespace) -> None:
    from gnaredge._cli.report import render

    path = output.checked(arguments.output, arguments.files, (".html", ".htm"))
    notes: list[str] = []
    results = _results(arguments, notes=notes)
    if not isinstance(results, gnaredge.GNAREdgeResults):
        raise UnsupportedError(
            "report describes one model, and this file holds an average of several. "
            "Run fit on it to see them, then report on the flows with one of them."
        )
    with _working("Drawing"):
        forecast = _prediction(results, arguments)
        page = render(results, Path(arguments.file).name, forecast, arguments.level, notes)
    output.write_text(page, path)


def inspect(arguments: Namespace) -> None:
    from gnaredge._cli.inspection import describe

    if is_saved_fit(arguments.file):
        raise UnsupportedError("inspect reads flows, and this is a saved fit. Run fit on it.")
    output.write_text(describe(*_reading(arguments)), None)


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = vars(arguments)
    return {name: values[name] for name in names if values.get(name) is not None}


def _reading(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the data and the options to give to `read_flows`."""
    options = _given(arguments, parser.READING) | (
        {"directed": False} if arguments.undirected else {}
    )
    return arguments.files if len(arguments.files) > 1 else arguments.file, options


def _read(arguments: Namespace) -> Any:
    data, options = _reading(arguments)
    return gnaredge.read_flows(data, **options)


def _results(arguments: Namespace, automatic: bool = False, notes: list[str] | None = None) -> Any:
    """Open a saved fit, or read the flows and fit them. What the reader noted goes to `notes`."""
    if len(arguments.files) == 1 and is_saved_fit(arguments.file):
        if unused := _given(arguments, _MODEL + _DATA):
            raise SpecificationError(
                f"{arguments.file} is a saved fit, whose data and model are settled. Leave out "
                f"{', '.join(map(parser.flag_of, unused))}, or start from the flows."
            )
        results = gnaredge.load(arguments.file)
        if arguments.command != "fit" and _is_joint(results):
            raise UnsupportedError(
                "This file holds a fit of edges and nodes together. Open it in Python, with "
                "gnaredge.load."
            )
        return results
    flows = _read(arguments)
    n_edges, remarks = flows.shape[1], list(flows.attrs.get("notes", []))
    if limits := _given(arguments, parser.SELECTING):
        flows = gnaredge.drop_sparse(flows, **limits)
    if size := _given(arguments, parser.SPARSIFYING):
        flows = gnaredge.sparsify(flows, **size, **_given(arguments, ["transform", "period"]))
    if flows.shape[1] < n_edges:
        remarks.append(f"Kept {flows.shape[1]:,} of the file's {n_edges:,} edges, as asked.")
    if notes is not None:
        notes += remarks
    with _working("Fitting"):
        if automatic:
            return gnaredge.auto(flows, period=arguments.period)
        return _model(flows, arguments).fit(**_given(arguments, [*parser.LOSS, *parser.COVARIANCE]))


def _is_joint(results: Any) -> bool:
    is_one = isinstance(results, gnaredge.GNAREdgeResults)
    return is_one and isinstance(results._fit.model_data.edges, JointRows)


def _model(flows: Any, arguments: Namespace) -> gnaredge.GNAREdge:
    options = _given(arguments, parser.MODELING)
    if arguments.ic is None:
        return gnaredge.GNAREdge(flows, **options)
    if isinstance(arguments.lags, list) or isinstance(arguments.stages, list):
        raise SpecificationError("With --ic, --lags and --stages are limits: give one number each.")
    defaults = parser.model_defaults()
    limits = {
        "maxlag": options.pop("lags", defaults["lags"]),
        "maxstage": options.pop("stages", defaults["stages"]),
    }
    return gnaredge.select_order(flows, ic=arguments.ic, **limits, **options).model


def _prediction(results: Any, arguments: Namespace) -> Any:
    return results.get_forecast(arguments.steps, point="mean", **_given(arguments, ["ended"]))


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
