"""The tables of `anomalies` and `error_components`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gnaredge._shocks.anomalies import of_edges, of_nodes
from gnaredge._shocks.model import FEWEST_PERIODS, ShockModel
from gnaredge._shocks.recent import PERIODS, RecentErrors
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import integer, one_of, significance
from gnaredge.errors import DataError, SpecificationError
from gnaredge.forecast._late import TOO_SHORT, Fit
from gnaredge.forecast.prediction import summing_matrix

_COMPONENT_PERIODS = 400


def anomalies(fit: Fit, periods: object, by: object, alpha: float) -> pd.DataFrame:
    """Return a row per period and edge, or node, that has a value and a forecast."""
    count, alpha, panel = integer("periods", periods, 1), significance(alpha), fit._panel
    edges, network = panel.edges, panel.edges.network
    kind = one_of("by", by, ("edge", "source", "target", "node"))
    if kind in ("source", "target") and not network.directed:
        raise SpecificationError(
            f"The graph is undirected, so an edge has no {kind}. " + advise("Use {by}.", by="node")
        )
    recent = _long_enough(fit._recent(PERIODS + count - 1))
    if count > (most := recent.errors.shape[1]):
        raise DataError(
            f"Only the last {most:,} periods have a one-step forecast. "
            + advise("Use {periods} or fewer.", periods=most)
        )
    # On an edge that is mostly zero, neither one more zero nor the smallest flow is a surprise.
    least = np.abs(panel.values).min(where=np.abs(panel.values) > 0, initial=np.inf)
    if least < np.inf:
        sporadic = recent.level < (1 - 1e-9) * least  # Rounding must not decide a tie.
        sporadic[np.isnan(panel.values).all(axis=1)] = False
        recent = replace(recent, change=np.maximum(recent.change, sporadic * least / 2))
    actual = (panel.values[:, -count:] + 0 * recent.errors[:, -count:]).T
    if kind == "edge":
        found = of_edges(recent, count, alpha)
        labels = {"source": edges.nodes[network.source], "target": edges.nodes[network.target]}
    else:
        matrix, nodes = summing_matrix(edges, kind)
        found, labels = of_nodes(recent, matrix, count, alpha), {kind: nodes}
        actual = np.nan_to_num(actual) @ matrix.T
    period, row = np.nonzero(~np.isnan(found.z.T))
    index = pd.MultiIndex.from_arrays(
        [
            panel.timeline.index[-count:][period],
            *(each.to_flat_index()[row] for each in labels.values()),
        ],
        names=["period", *labels],
    )
    table = pd.DataFrame({"actual": actual[period, row]}, index)
    table["expected"] = table["actual"] - found.residuals[row, period]
    if not (panel.values < 0).any():
        table["expected"] = table["expected"].clip(lower=0)
    table["z"], table["flag"] = found.z[row, period], found.flags[row, period]
    return table.iloc[np.argsort(-np.abs(found.z[row, period]), kind="stable")]


def error_components(fit: Fit) -> pd.DataFrame:
    """Return the shares, from all periods alike, since few show the size of a common shock."""
    recent = _long_enough(fit._recent(_COMPONENT_PERIODS))
    model = ShockModel(recent.scaled, recent.network, learnt=False, robust=False)
    return pd.Series(model.shares(), name="share").rename_axis("component").to_frame()


def _long_enough(recent: RecentErrors) -> RecentErrors:
    if np.count_nonzero(recent.weights) < FEWEST_PERIODS:
        raise DataError(TOO_SHORT + " Use more periods.")
    return recent
