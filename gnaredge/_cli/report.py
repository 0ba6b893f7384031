"""One self-contained HTML page on a fit: its data, summary, diagnostics and forecasts."""

import base64
import html
import io
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gnaredge._cli.output import format_amount
from gnaredge._data.spacing import period_text
from gnaredge._version import __version__
from gnaredge.errors import GNAREdgeError
from gnaredge.forecast import Prediction
from gnaredge.network._describe import network_summary
from gnaredge.results import GNAREdgeResults
from gnaredge.tables import Table

_LISTED_EDGES = 10
_LISTED_STEPS = 3
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: .2rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1.2rem; color: #0072b2; }
table { border-collapse: collapse; margin: 1.2rem 0; font-variant-numeric: tabular-nums;
        border-top: 2px solid #222; border-bottom: 2px solid #222; min-width: 60%; }
caption { font-weight: 600; text-align: left; padding-bottom: .3rem; }
th, td { padding: .15rem .7rem; text-align: right; }
th:first-child { text-align: left; }
tr:nth-child(even) { background: #f4f5f6; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
figcaption, footer { color: #555; font-size: .9rem; }
"""


def render(
    results: GNAREdgeResults,
    name: str,
    forecast: Prediction,
    level: float,
    notes: Sequence[str] = (),
) -> str:
    """Return the page, in ASCII, for the fit of the file `name`."""
    sections = {
        "Data": _data(results, notes),
        "Model": _model(results, level),
        "Diagnostics": _diagnostics(results),
        "Forecasts": _forecasts(results, forecast, level),
    }
    title = html.escape(f"GNAR-edge report: {name}")
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1><nav>",
        *(f'<a href="#{heading}">{heading}</a>' for heading in sections),
        "</nav>",
    ]
    for heading, parts in sections.items():
        lines += [f'<h2 id="{heading}">{heading}</h2>', *parts]
    lines.append(f"<footer>Made by gnaredge {__version__}.</footer></body></html>")
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()


def _data(results: GNAREdgeResults, notes: Sequence[str]) -> list[str]:
    panel = results._fit.model_data.sample.panel
    values, index, network = panel.values, panel.timeline.index, panel.edges.network
    low, middle, high = map(format_amount, np.nanquantile(values, [0, 0.5, 1]))
    opening = (
        f"{len(network):,} {'directed' if network.directed else 'undirected'} edges among "
        f"{network.n_nodes:,} nodes, over {len(index):,} periods from {period_text(index[0])} to "
        f"{period_text(index[-1])}. Values run from {low} to {high}, with a "
        f"median of {middle}; {np.isnan(values).mean():.1%} are missing."
    )
    return [
        *(f"<p>{html.escape(text)}</p>" for text in [opening, *notes]),
        _table(network_summary(panel.edges), "The network beside a random one of the same size"),
    ]


def _model(results: GNAREdgeResults, level: float) -> list[str]:
    return [
        results.summary(1 - level).as_html(),
        _figure(
            lambda fig: results.plot_coefficients(alpha=1 - level, ax=fig.subplots()),
            f"Coefficients with {100 * level:g}% intervals.",
            height=min(1.5 + 0.22 * len(results._fit.spec.terms), 9),
        ),
    ]


def _diagnostics(results: GNAREdgeResults) -> list[str]:
    return [
        results.diagnostic_summary().as_html(),
        _figure(
            lambda fig: results.plot_diagnostics(fig=fig),
            "The residual averaged over edges, on the transformed scale.",
        ),
        _figure(
            lambda fig: results.plot_resid_by_period(ax=fig.subplots()),
            "The edges' residuals in each period.",
            height=3.5,
        ),
        _figure(
            lambda fig: results.plot_network(ax=fig.subplots()),
            "The network, with edges coloured by the size of their residuals.",
            height=7.5,
        ),
    ]


def _forecasts(results: GNAREdgeResults, forecast: Prediction, level: float) -> list[str]:
    alpha = 1 - level
    total, mean = forecast.total(), forecast.predicted_mean
    lower, upper = forecast.conf_int(alpha)
    edges = results._fit.model_data.edges
    largest = np.argsort(-np.abs(mean.to_numpy()).max(axis=0), kind="stable")[:_LISTED_EDGES]
    headers = ["forecast", f"{100 * level:g}% lower", "upper"]
    rows = [
        [edges.name(edge), period_text(period)]
        + [format_amount(frame.iat[step, edge]) for frame in (mean, lower, upper)]
        for edge in largest
        for step, period in enumerate(mean.index[:_LISTED_STEPS])
    ]
    totals = pd.concat([total.predicted_mean, *total.conf_int(alpha)], axis=1)
    totals = totals.set_axis(headers, axis=1).rename(index=period_text)
    bands = sorted({0.2, alpha})
    return [
        _figure(
            lambda fig: total.plot(alpha=bands, ax=fig.subplots()),
            "The sum over all edges. Its intervals allow for shocks that edges share.",
            height=3.5,
        ),
        _table(totals, "The sum over all edges"),
        _figure(lambda fig: forecast.plot(alpha=bands, fig=fig), "The largest edges."),
        Table(rows, ["edge", "period", *headers], "The largest edges").as_html(),
        "<p><code>gnaredge forecast</code> writes the forecasts of every edge.</p>",
    ]


def _table(frame: pd.DataFrame, title: str) -> str:
    rows = [
        [str(label).replace("_", " "), *map(format_amount, row)] for label, row in frame.iterrows()
    ]
    return Table(rows, ["", *map(str, frame.columns)], title).as_html()


def _figure(draw: Callable[[Figure], object], caption: str, height: float = 6) -> str:
    """Return a figure as an embedded image, or the reason why the data do not allow it."""
    figure, image = Figure(figsize=(9, height), layout="constrained"), io.BytesIO()
    try:
        draw(figure)
    except GNAREdgeError as error:
        return f"<p>{html.escape(f'Not drawn: {caption} {error}')}</p>"
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source, text = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure><img alt="{text}" src="data:image/png;base64,{source}">'
        f"<figcaption>{text}</figcaption></figure>"
    )
