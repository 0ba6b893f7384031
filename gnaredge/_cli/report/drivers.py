"""What drives it: the estimates, whether neighbours matter, and a picture of the flows."""

import numpy as np
import pandas as pd

from gnaredge._cli.report import page
from gnaredge._data.panel import Panel
from gnaredge._estimation.terms import Term
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._plots.network import flow_map
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.checks import counted
from gnaredge.diagnostics._caveats import caveats_of
from gnaredge.diagnostics.residual_test import p_equals
from gnaredge.errors import GNAREdgeError
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.results import GNAREdgeResults

_NODES, _NODES_ON_A_PHONE = 25, 14
_RECENT = 3  # Periods in the picture, if there is no season.
_SHARED = {
    "common": "by all edges",
    "source": "by those from one node",
    "target": "by those to one node",
    "node": "by those at one node",
    "pair": "by an edge and its reverse",
}


def drivers(
    forecaster: Forecaster, results: GNAREdgeResults | None, how: str, level: float
) -> list[str]:
    """Return the section. `how` says where the estimates come from, or why there are none."""
    panel, shared = forecaster._panel, _shared_shocks(forecaster)
    recent = min(panel.timeline.season or _RECENT, len(panel.timeline))
    flows = page.figure(
        lambda fig: flow_map(
            _busiest(panel, recent, _NODES_ON_A_PHONE if page.is_narrow(fig) else _NODES),
            panel.edges.network.directed,
            fig.subplots(),
        ),
        f"Mean flow in the last {counted(recent, 'period')} between the busiest sources and "
        "targets, largest first. A white cell has no flow, or no data.",
        (6.6, 4.4),
    )
    if results is None:
        return [page.paragraph(how, "lead"), *shared, flows]
    fit = results._fit
    terms = [term for term in fit.spec.terms if term.scope == "global"]
    figures = np.column_stack([fit.params, fit.std_errors, fit.conf_int(1 - level), fit.pvalues])
    rows = []
    for term in terms:
        *values, pvalue = figures[fit.positions([term.name])[0]]
        amount = page.amounts(values[:1]) if term.is_covariate else "{:z.3f}".format
        rows.append(
            [_label(term), *map(amount, values), "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"]
        )
    headers = ["", "Estimate", "Std. error", f"{100 * level:g}% lower", "upper", "p"]
    scale = ", ".join(fit.spec.transform)
    title = f"Coefficients with {results.cov_type} errors"
    title += f", after the transform {scale}" * bool(scale)
    lags = min(max(10, (panel.timeline.season or 0) + 2), len(fit.model_data.response_index) - 2)
    caveats = [caveat.text for caveat in caveats_of(fit)]
    return [
        page.paragraph(_neighbors(results, terms, level), "lead"),
        page.table(title, headers, rows, wide=[3, 4]),
        *(page.paragraph(text, "small") for text in [how, *caveats]),
        *shared,
        flows,
        page.folded("The full summary", page.summary(lambda: results.summary(1 - level))),
        page.folded(
            "The residuals and their tests",
            page.figure(
                lambda fig: results.plot_diagnostics(max(lags, 1), fig),
                "Each period's residuals as one series, on the transformed scale.",
                (6, 9.5),
            ),
            page.summary(results.diagnostic_summary),
        ),
    ]


def _shared_shocks(forecaster: Forecaster) -> list[str]:
    try:
        shares = forecaster.error_components()["share"].drop("own")
    except GNAREdgeError:
        return []
    parts = [f"{share:.0%} {_SHARED[kind]}" for kind, share in shares.items() if share >= 0.005]
    text = f"Within a period, {shares.sum():.0%} of the variance of the edges' surprises is shared"
    return [page.paragraph(text + (f": {', '.join(parts)}." if parts else "."), "lead")]


def _label(term: Term) -> str:
    if term.is_covariate:
        return term.name
    return f"{'Own' if term.series is None else 'Neighbours’'} past ({term.name})"


def _neighbors(results: GNAREdgeResults, terms: list[Term], level: float) -> str:
    names = [term.name for term in terms if isinstance(term.series, Neighborhood) and term.lag]
    if not names:
        return "This model leaves out the neighbours, so it cannot say whether they matter."
    try:
        pvalue = results.test_causality().pvalue
    except GNAREdgeError as error:
        return "Whether neighbours matter could not be tested. " + message_of(error)
    strongest = results.tvalues[names].abs().fillna(0).idxmax()
    if not pvalue < 0.05:
        lower, upper = results.conf_int(1 - level).loc[strongest]
        return (
            f"There is no clear sign that neighbours matter ({p_equals(pvalue)}), which does not "
            f"rule it out: the {100 * level:g}% interval of {strongest}, the weight of the "
            f"surrounding edges' past, runs from {lower:z.3f} to {upper:z.3f}."
        )
    text = (
        f"Neighbours matter: the past of the edges around an edge helps to predict it "
        f"({p_equals(pvalue)}), most clearly through {strongest}, at "
        f"{results.params[strongest]:.3f}. That is prediction, not a causal spillover."
    )
    if results._fit.estimates.cov_type.node_shocks:
        return text
    return text + advise(
        " The test ignores shared shocks; {cov_type} does not.", cov_type="jackknife"
    )


def _busiest(panel: Panel, periods: int, count: int) -> pd.DataFrame:
    """Return the recent mean of each edge between the busiest nodes, as sources × targets."""
    network, values = panel.edges.network, panel.values[:, -periods:]
    seen = (~np.isnan(values)).sum(axis=1)
    means = np.nansum(values, axis=1) / np.where(seen, seen, np.nan)
    source, target = network.source, network.target
    if not network.directed:
        source, target, means = (
            np.append(source, target),
            np.append(target, source),
            np.tile(means, 2),
        )
    # Each side has its own busiest nodes, since sources and targets may be different places.
    sizes = np.nan_to_num(np.abs(means))
    rows, columns = (
        np.argsort(-np.bincount(end, sizes), kind="stable")[:count] for end in (source, target)
    )
    i, j = pd.Index(rows).get_indexer(source), pd.Index(columns).get_indexer(target)
    cells, shown = np.full((len(rows), len(columns)), np.nan), (i >= 0) & (j >= 0)
    cells[i[shown], j[shown]] = means[shown]
    table = pd.DataFrame(cells, panel.edges.nodes[rows], panel.edges.nodes[columns])
    flow = np.abs(cells) > 0
    return table.loc[flow.any(axis=1), flow.any(axis=0)]
