"""Forecasts of the last period: the ranking of the models, and the gain from neighbours."""

from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import gnaredge
from benchmarks.studies.replication import paper
from benchmarks.studies.replication.draws import draw_graph, stream
from benchmarks.studies.replication.findings import Finding, Section, span, verdict
from benchmarks.tables import markdown

UNIFORM, BLOCKS, _ = paper.FAMILIES
DENSITIES = (0.1, 0.2, 0.3, 0.4)
DEPTHS = (1, 2, 3, 4)
RESTRICTED_LAGS = {0.1: 3, 0.4: 1}
EXPLODED = 50


@dataclass(frozen=True)
class Design:
    """A regime on a kind of graph. A `depth` above 0 extends the regime to that many stages."""

    regime: str
    family: str
    density: float
    depth: int = 0


DESIGNS = [
    *(Design("4", family, density) for density in DENSITIES for family in paper.FAMILIES),
    *(Design("large 1", family, 0.1) for family in paper.FAMILIES),
    Design("large 1", UNIFORM, 0.9),
    *(Design("large 1", family, 0.1, depth) for family in (UNIFORM, BLOCKS) for depth in DEPTHS),
]


def deepest_stage(graph: Any) -> int:
    """The last stage in which any edge has a neighbor."""
    hops = np.array(graph.distances(mode="all"))
    source, target = np.array(graph.get_edgelist()).T
    to_edge = np.minimum(hops[:, source], hops[:, target])
    between = np.minimum(to_edge[source], to_edge[target])
    return int(between[np.isfinite(between)].max()) + 1


def deepened(regime: paper.Regime, depth: int) -> paper.Regime:
    """Repeat each stage-1 β at the later stages. Alternating signs keep the process stable."""
    beta = tuple(tuple(first * (-1) ** r for r in range(depth)) for first, *_ in regime.beta)
    return replace(regime, beta=beta)


def _errors(panel: pd.DataFrame, lags: int, stages: Any, models: list[str]) -> pd.DataFrame:
    result = gnaredge.compare(
        panel, lags=lags, stages=stages, models=models, origins=1, units="raw", progress=False
    )
    return result.errors.droplevel(["origin", "horizon"])


def _repetition(design: Design, repetition: int) -> list[dict[str, Any]]:
    # The depths share their graphs and innovations, so that only the depth differs between them.
    labels = design.regime, design.family, design.density, design.depth > 0, repetition
    regime, rng = paper.REGIMES[design.regime], stream("prediction", *labels)
    graph = draw_graph(design.family, regime.nodes, design.density, rng)
    if design.depth:
        regime = deepened(regime, min(design.depth, deepest_stage(graph)))
    shocks = rng.standard_normal((paper.BURN + regime.periods, graph.ecount()))
    process = gnaredge.GNAREdgeProcess(graph, regime.alpha, regime.beta)
    panel = process.simulate(regime.periods, innovations=shocks)

    with_var = regime.nodes == 20 and design.density in RESTRICTED_LAGS
    models = ["no-neighbors"] if design.depth else ["no-neighbors", "ar"]
    errors = _errors(panel, regime.lags, regime.stages, [*models, "hlag"] if with_var else models)
    if with_var:
        restricted = _errors(panel, RESTRICTED_LAGS[design.density], 0, ["restricted-var"])
        errors = pd.concat([errors, restricted.loc[["restricted-var"]]])
    return [
        asdict(design)
        | {
            "repetition": repetition,
            "reached": max(regime.stages),
            "largest": float(panel.abs().to_numpy().max()),
            "model": model,
            "rmse": np.sqrt(np.mean(error**2)),
            # The last innovation has variance 1 and is independent of every forecast.
            "expected": np.sqrt(1 + np.mean((error - shocks[-1]) ** 2)),
        }
        for model, error in zip(errors.index, errors.to_numpy(), strict=True)
    ]


def run(repetitions: int) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for design in DESIGNS
        for repetition in range(repetitions)
        for row in _repetition(design, repetition)
    )


def _wide(raw: pd.DataFrame, measure: str) -> pd.DataFrame:
    """A row per panel and a column per model, in the paper's order."""
    keys = ["regime", "density", "depth", "family", "repetition"]
    return raw.pivot(index=keys, columns="model", values=measure).reindex(columns=paper.RANKING)


def _ratios(scores: pd.DataFrame) -> pd.Series:
    """Each model's median RMSE relative to that of GNAR-edge on the same panel."""
    return scores.div(scores["gnar-edge"], axis=0).median()


def _ordered(scores: pd.DataFrame) -> dict[tuple[str, str], bool]:
    """For each two models next to each other in the paper's ranking: is the first better?"""
    typical = _ratios(scores).dropna()
    return {pair: typical[pair[0]] < typical[pair[1]] for pair in pairwise(typical.index)}


def _ranking(raw: pd.DataFrame) -> Section:
    last, expected = (_wide(raw[raw["depth"] == 0], measure) for measure in ("rmse", "expected"))
    rows, checks = [], {}
    for (name, density), scores in last.groupby(["regime", "density"]):
        label = f"{paper.REGIMES[name].nodes} nodes, density {density}"
        precise = expected.loc[name, density]
        cells = [
            "" if np.isnan(seen) else f"{seen:.3f} / {due:.3f}"
            for seen, due in zip(_ratios(scores), _ratios(precise), strict=True)
        ]
        own = f"{scores['gnar-edge'].median():.3f} / {precise['gnar-edge'].median():.3f}"
        rows.append([label, own, *cells[1:]])
        for measure, values in (("last", scores), ("expected", precise)):
            checks |= {(measure, label, *pair): held for pair, held in _ordered(values).items()}
    held = pd.Series(checks)
    swaps = [
        f"`{second}` beats `{first}` on {measure} RMSE at {label}"
        for measure, label, first, second in held.index[~held]
    ]
    finding = Finding(
        "Ranking of the forecasts",
        ", ".join(f"`{model}`" for model in paper.RANKING),
        f"the same order in {held['expected'].sum()} of {len(held['expected'])} adjacent pairs by "
        f"expected RMSE, and in {held['last'].sum()} by the last period's",
        verdict(held),
    )
    blocks = [
        "Each cell is last / expected, as medians over the repetitions and the families. The "
        "first column is an RMSE, and the others are ratios to it on the same panel. The "
        "ranking agrees if both measures fall in the paper's order in every row. Every model has "
        "the true lags, but for `restricted-var` at density 0.4, which has one, as in the paper.",
        markdown(["graphs", *(f"`{model}`" for model in paper.RANKING)], rows),
    ]
    if swaps:
        blocks.append(f"Out of the paper's order: {'; '.join(swaps)}.")
    return Section([finding], blocks)


def _gains(raw: pd.DataFrame, measure: str) -> pd.Series:
    """The percentage by which neighbours lower each panel's RMSE."""
    scores = _wide(raw, measure)
    return 100 * (1 - scores["gnar-edge"] / scores["no-neighbors"])


def _gain_table(raw: pd.DataFrame, by: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the median expected gain, and its text beside the mean gain at the last period."""
    keys = [*by, "family"]
    expected = _gains(raw, "expected").groupby(keys).median().unstack()
    last = _gains(raw, "rmse").groupby(keys)
    text = (
        last.mean().map("{:.2f}".format)
        + last.sem().map(" ± {:.2f} / ".format)
        + expected.stack().dropna().map("{:.2f}".format)
    )
    families = [family for family in paper.FAMILIES if family in expected]
    return expected[families], text.unstack(fill_value="")[families]


def _by_density(raw: pd.DataFrame) -> Section:
    gains, text = _gain_table(raw[raw["depth"] == 0], ["regime", "density"])
    small, large = gains.loc["4"], gains.loc["large 1", UNIFORM]
    finding = Finding(
        "Gain from neighbours, by density",
        "larger in sparser graphs",
        f"{span(small.iloc[0], '.1f')} % at density 0.1 and {span(small.iloc[-1], '.1f')} % at "
        f"0.4; on 86 nodes {large.iloc[0]:.2f} % at 0.1 and {large.iloc[-1]:.2f} % at 0.9",
        verdict([*(small.iloc[0] > small.iloc[-1]), large.iloc[0] > large.iloc[-1]]),
    )
    rows = [[paper.REGIMES[name].nodes, density, *row] for (name, density), row in text.iterrows()]
    blocks = [
        "The gain is the percentage by which `gnar-edge` lowers the RMSE of `no-neighbors`. Each "
        "cell is the mean at the last period / the median expected gain. A trend agrees if the "
        "expected gain has the paper's order between the two ends of the range, in every family.",
        markdown(["nodes", "density", *text.columns], rows),
    ]
    return Section([finding], blocks)


def _by_depth(raw: pd.DataFrame) -> Section:
    raw = raw[raw["depth"] > 0]
    gains, text = _gain_table(raw, ["depth"])
    deepest = raw[(raw["depth"] == DEPTHS[-1]) & (raw["model"] == "gnar-edge")]
    short = (deepest["reached"] < DEPTHS[-1]).groupby(deepest["family"]).sum()
    finding = Finding(
        "Gain from neighbours, by true stage",
        f"grows from stage {DEPTHS[0]} to {DEPTHS[-1]}",
        "; ".join(
            f"{family} {gain.iloc[0]:.2f} % to {gain.iloc[-1]:.2f} %"
            for family, gain in gains.items()
        )
        + ", with coefficients of our choosing",
        verdict(gains.iloc[-1] > gains.iloc[0]),
    )
    blocks = [
        "The paper does not give the coefficients of its experiment on stages. We take large "
        "regime 1 at density 0.1, and repeat each lag's β at the later stages with alternating "
        "signs. Each added stage adds signal, so this checks the direction and not the size. "
        f"Of {raw['repetition'].nunique()} graphs each, {short[UNIFORM]} Erdős–Rényi graphs and "
        f"{short[BLOCKS]} block models have no stage {DEPTHS[-1]}, and stop at their last.",
        markdown(["true stage", *text.columns], [[depth, *row] for depth, row in text.iterrows()]),
    ]
    return Section([finding], blocks)


def section(raw: pd.DataFrame) -> Section:
    parts = _ranking(raw), _by_density(raw), _by_depth(raw)
    panels = raw[raw["model"] == "gnar-edge"]
    exploded = panels[panels["largest"] > EXPLODED]
    blocks = [
        "## Prediction",
        "The designs are regime 4 on 20 nodes and large regime 1 on 86. The paper fixes the graphs "
        "at densities 0.1 and 0.4, and we interpolate between them. It shows box plots, so there "
        "are no figures to set beside ours.",
        "The paper's score is the RMSE at the held-out *last* period, most of which is that "
        "period's own innovation. A simulation knows that innovation, so we also give the "
        "*expected* RMSE, √(1 + mean squared distance from the true conditional mean). It measures "
        "the same thing with far less noise.",
        f"Every panel is kept. Of the {len(panels):,}, {len(exploded) or 'none'} exploded (passed "
        f"±{EXPLODED}), and of the {len(raw):,} fits, {raw['rmse'].isna().sum() or 'none'} failed.",
        *(block for part in parts for block in part.blocks),
    ]
    return Section([finding for part in parts for finding in part.findings], blocks)
