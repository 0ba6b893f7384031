"""Estimates and forecasts under heavy tails, innovations correlated in time, and a wrong graph."""

import math
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.studies.replication import paper
from benchmarks.studies.replication.draws import draw_graph, draw_panel, stream
from benchmarks.studies.replication.findings import Finding, Section, bold_if, span, verdict
from benchmarks.tables import markdown
from gnaredge import GNAREdge, graphs

NONE = "none"
TAILS = {"t, 10 degrees of freedom": {"df": 10}, "t, 3 degrees of freedom": {"df": 3}}
CORRELATED = {f"correlation {share}": {"time_correlation": share} for share in (0.1, 0.5)}
REWIRED = {f"rewired {probability}": probability for probability in paper.HAMMING[20]}
DESIGNS = {"4": 0.4, "large 1": 0.1}
# The paper reports in words, so "much the same" and "drifts" need a line between them.
SAME = 1.25


def hamming(graph: Any, other: Any) -> float:
    """The share of ordered pairs of nodes that are an edge in exactly one of two graphs."""
    differing = set(graph.get_edgelist()) ^ set(other.get_edgelist())
    return len(differing) / (graph.vcount() * (graph.vcount() - 1))


def _score(regime: paper.Regime, panel: pd.DataFrame, graph: Any) -> dict[str, float]:
    # An array is matched to the graph by edge id, which rewiring keeps.
    values = panel.to_numpy()
    fit = GNAREdge(values[:-1], graph, regime.lags, regime.stages).fit()
    squared = (fit.params - regime.truth) ** 2
    lower, upper = fit.conf_int().to_numpy().T
    covered = regime.truth.between(lower, upper)
    return {
        "alpha": squared.filter(like="alpha").mean(),
        "stage 1": squared.filter(like="S1").mean(),
        "stage 2": squared.filter(like="S2").mean(),
        "coverage": covered.mean(),
        "forecast": math.sqrt(np.mean((values[-1] - fit.forecast().to_numpy()[0]) ** 2)),
    }


def _repetition(name: str, family: str, repetition: int) -> list[dict[str, Any]]:
    regime, rng = paper.REGIMES[name], stream("misspecification", name, family, repetition)
    graph = draw_graph(family, regime.nodes, DESIGNS[name], rng)
    panel = draw_panel(regime, graph, rng)
    scores = {NONE: _score(regime, panel, graph)}
    for change, options in (TAILS | CORRELATED).items():
        scores[change] = _score(regime, draw_panel(regime, graph, rng, **options), graph)
    for change, probability in REWIRED.items():
        wrong = graphs.rewire(graph, probability, seed=rng)
        scores[change] = _score(regime, panel, wrong) | {"hamming": hamming(graph, wrong)}
    labels = {"nodes": regime.nodes, "family": family, "repetition": repetition}
    return [labels | {"change": change} | score for change, score in scores.items()]


def run(repetitions: int) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for name in DESIGNS
        for family in paper.FAMILIES
        for repetition in range(repetitions)
        for row in _repetition(name, family, repetition)
    )


def _cells(raw: pd.DataFrame) -> pd.DataFrame:
    """Pool the families, but for the Hamming distance, which the paper gives for one of them."""
    keys, errors = ["nodes", "change"], ["alpha", "stage 1", "stage 2"]
    found = raw.groupby(keys, sort=False)[[*errors, "coverage", "forecast"]].mean()
    found[errors] = np.sqrt(found[errors])
    distances = raw[raw["family"] == paper.FAMILIES[0]].groupby(keys)["hamming"]
    found["hamming"], found["hamming_error"] = distances.mean(), distances.sem()
    found["their_hamming"] = [
        paper.HAMMING[nodes].get(REWIRED.get(change), np.nan) for nodes, change in found.index
    ]
    # Both means have a Monte Carlo error, and the paper's is printed to two digits.
    half_unit = 0.05 * 10 ** np.floor(np.log10(found["their_hamming"]))
    allowed = 1.96 * math.sqrt(2) * found["hamming_error"] + half_unit
    found["close"] = (found["hamming"] - found["their_hamming"]).abs() <= allowed
    return found


def _only(frame: pd.DataFrame, changes: dict[str, Any]) -> pd.DataFrame:
    return frame[frame.index.isin(changes, level="change")]


def _findings(found: pd.DataFrame) -> list[Finding]:
    scores = found[["alpha", "stage 1", "stage 2", "forecast"]]
    ratios = scores.div(scores.xs(NONE, level="change"), level="nodes")
    tails, correlated, rewired = (_only(ratios, kind) for kind in (TAILS, CORRELATED, REWIRED))
    estimates = tails[["alpha", "stage 1", "stage 2"]].melt()["value"].dropna()
    betas = correlated[["stage 1", "stage 2"]].max(axis=1)
    drift = rewired["stage 1"].groupby(level="nodes")
    return [
        Finding(
            "t innovations",
            "estimates much the same, forecasts worse",
            f"RMSE of estimates × {span(estimates, '.2f')}, "
            f"of forecasts × {span(tails['forecast'], '.2f')}",
            verdict([*(estimates < SAME), *(tails["forecast"] > 1)]),
        ),
        Finding(
            "Innovations correlated in time",
            "α suffers most",
            f"RMSE of α × {span(correlated['alpha'], '.0f')}, of β at most × {betas.max():.0f}",
            verdict(correlated["alpha"] > betas),
        ),
        Finding(
            "Rewired graph",
            "β drifts, α does not",
            f"RMSE of stage-1 β × {span(rewired['stage 1'], '.1f')}, "
            f"of α × {span(rewired['alpha'], '.2f')}",
            verdict(
                [*drift.is_monotonic_increasing, *(drift.last() > SAME), *(rewired["alpha"] < SAME)]
            ),
        ),
        _hamming(_only(found, REWIRED)),
    ]


def _hamming(found: pd.DataFrame) -> Finding:
    close = found["close"]
    return Finding(
        "Hamming distance of the rewired graphs",
        ", ".join(f"{value:g}" for value in found.loc[20, "their_hamming"]) + " on 20 nodes",
        ", ".join(f"{value:.3f}" for value in found.loc[20, "hamming"])
        + f"; {close.sum()} of {len(close)} within Monte Carlo error and rounding, on both sizes",
        verdict(close),
    )


def section(raw: pd.DataFrame) -> Section:
    found = _cells(raw)
    rows = [
        [
            nodes,
            change,
            f"{cell['alpha']:.4f}",
            f"{cell['stage 1']:.3f}",
            "" if math.isnan(cell["stage 2"]) else f"{cell['stage 2']:.3f}",
            f"{cell['coverage']:.2f}",
            f"{cell['forecast']:.3f}",
            bold_if(not cell["close"], f"{cell['hamming']:.3f}") + f" ({cell['their_hamming']:g})"
            if change in REWIRED
            else "",
        ]
        for (nodes, change), cell in found.iterrows()
    ]
    header = ["nodes", "change", "α", "β, stage 1", "β, stage 2", "coverage", "forecast", "Hamming"]
    blocks = [
        "## Misspecification",
        "The designs are regime 4 on 20 nodes at density 0.4, and large regime 1 on 86 nodes at "
        "density 0.1. The α and β columns are RMSEs pooled over lags and the three families, and "
        "`forecast` is the RMSE at the held-out period. The Hamming distance is that of "
        "Erdős–Rényi graphs, with the paper's in parentheses.",
        "The t innovations are not rescaled, so their standard deviation is "
        f"{math.sqrt(10 / 8):.2f} or {math.sqrt(3):.2f}, which sets the size of forecast errors. "
        "A correlation holds between any two periods of one edge. The paper shows these results "
        f"as plots; we count an RMSE as unchanged if it grows by less than "
        f"{100 * (SAME - 1):.0f} %. A Hamming distance agrees if it is within 1.96 standard errors "
        "of the paper's, plus its rounding. Bold marks one that is not.",
        markdown(header, rows),
    ]
    return Section(_findings(found), blocks)
