"""Coverage and RMSE of the estimates, in the five small regimes and the two large ones."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.studies.replication import paper
from benchmarks.studies.replication.draws import draw_graph, draw_panel, stream
from benchmarks.studies.replication.findings import Finding, Section, bold_if, span, symbol, verdict
from benchmarks.tables import markdown
from gnaredge import GNAREdge

NOMINAL = 0.95
Z = 1.96
# The paper prints the ends of its intervals to two decimals.
PRINTED_UNIT = 0.01


def estimates(name: str, family: str, repetitions: int) -> pd.DataFrame:
    """Fit the true order to fresh graphs and panels. One row per repetition and parameter."""
    regime = paper.REGIMES[name]
    density = 0.4 if regime.nodes == 20 else 0.9
    rows = []
    for repetition in range(repetitions):
        rng = stream("estimation", name, family, repetition)
        panel = draw_panel(regime, draw_graph(family, regime.nodes, density, rng), rng)
        fit = GNAREdge(panel, lags=regime.lags, stages=regime.stages).fit()
        limits = fit.conf_int(alpha=1 - NOMINAL)
        for parameter, true in regime.truth.items():
            lower, upper = limits.loc[parameter]
            rows.append(
                {
                    "regime": name,
                    "family": family,
                    "repetition": repetition,
                    "parameter": parameter,
                    "error": fit.params[parameter] - true,
                    "covered": lower <= true <= upper,
                    "half_width": (upper - lower) / 2,
                }
            )
    return pd.DataFrame(rows)


def run(repetitions: int) -> pd.DataFrame:
    parts = [
        estimates(name, family, repetitions)
        for name, regime in paper.REGIMES.items()
        for family in (paper.FAMILIES if regime.nodes == 20 else paper.FAMILIES[:1])
    ]
    return pd.concat(parts, ignore_index=True)


def cells(raw: pd.DataFrame) -> pd.DataFrame:
    """Summarize the repetitions of each regime, parameter and family."""
    return raw.groupby(["regime", "parameter", "family"], sort=False).agg(
        coverage=("covered", "mean"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: math.sqrt((errors**2).mean())),
        half_width=("half_width", "mean"),
    )


def coverage_error(repetitions: int) -> float:
    return math.sqrt(NOMINAL * (1 - NOMINAL) / repetitions)


def coverage_outside(coverage: Iterable[float], repetitions: int) -> np.ndarray:
    return np.abs(np.fromiter(coverage, float) - NOMINAL) > Z * coverage_error(repetitions)


def chance_outside(repetitions: int) -> float:
    """The probability that an exact 95 % interval gives a cell outside the Monte Carlo error."""
    hits = np.arange(repetitions + 1)
    outside = coverage_outside(hits / repetitions, repetitions)
    return float(stats.binom.pmf(hits[outside], repetitions, NOMINAL).sum())


def ratio_error(repetitions: int) -> float:
    """The standard error of log(our RMSE / the paper's): each side has its own sampling error."""
    return math.sqrt(1 / (2 * repetitions) + 1 / (2 * paper.REPETITIONS))


def rmse_outside(ours: pd.Series, printed: pd.Series, repetitions: int) -> pd.Series:
    """Compare with every value that rounds to the paper's one digit."""
    half_unit = 0.5 * 10 ** np.floor(np.log10(printed))
    slack = math.exp(Z * ratio_error(repetitions))
    return (ours < (printed - half_unit) / slack) | (ours > (printed + half_unit) * slack)


def within_chance(outside: pd.Series, chance: float) -> bool:
    return bool(stats.binom.sf(outside.sum() - 1, len(outside), chance) > 0.05)


def section(raw: pd.DataFrame) -> Section:
    repetitions = raw["repetition"].nunique()
    is_large = raw["regime"].str.startswith("large")
    small, large = _small(raw[~is_large], repetitions), _large(raw[is_large], repetitions)
    return Section(small.findings + large.findings, small.blocks + large.blocks)


def _coverage(claim: str, theirs: str, raw: pd.DataFrame, repetitions: int) -> Finding:
    coverage = cells(raw)["coverage"]
    outside, chance = (
        pd.Series(coverage_outside(coverage, repetitions)),
        chance_outside(repetitions),
    )
    # The intervals of one panel are correlated, so the panel is the unit of the standard error.
    panels = raw.groupby(["regime", "family", "repetition"])["covered"]
    mean = coverage.mean()
    error = math.sqrt(((panels.sum() - mean * panels.size()) ** 2).sum()) / len(raw)
    ours = (
        f"mean {mean:.3f} ± {error:.3f}, lowest {coverage.min():.2f}; {outside.sum()} of "
        f"{len(outside)} cells outside Monte Carlo error, {chance * len(outside):.1f} by chance"
    )
    checks = [within_chance(outside, chance), abs(mean - NOMINAL) <= Z * error]
    return Finding(claim, theirs, ours, verdict(checks))


def _small(raw: pd.DataFrame, repetitions: int) -> Section:
    found = cells(raw)
    published = [
        paper.ESTIMATION[name, parameter][paper.FAMILIES.index(family)]
        for name, parameter, family in found.index
    ]
    found[["their_coverage", "their_rmse"]] = published
    found["odd_coverage"] = coverage_outside(found["coverage"], repetitions)
    found["odd_rmse"] = rmse_outside(found["rmse"], found["their_rmse"], repetitions)
    theirs = found["their_coverage"]
    their_coverage = (
        f"mean {theirs.mean():.3f}, lowest {theirs.min():.2f}; "
        f"{coverage_outside(theirs, paper.REPETITIONS).sum()} of {len(theirs)} cells outside"
    )
    ratio = found["rmse"] / found["their_rmse"]
    findings = [
        _coverage("95 % intervals cover, regimes 1 to 5", their_coverage, raw, repetitions),
        Finding(
            "RMSE of the estimates, regimes 1 to 5",
            _by_kind(found["their_rmse"], ".3f", ".2f"),
            f"{_by_kind(found['rmse'], '.4f', '.3f')}; median {ratio.median():.2f} times the "
            f"paper's; {found['odd_rmse'].sum()} of {len(found)} cells outside, at most "
            f"{0.05 * len(found):.1f} by chance",
            verdict([within_chance(found["odd_rmse"], 0.05)]),
        ),
    ]
    return Section(findings, ["## Estimation on 20 nodes", *_small_text(found, repetitions)])


def _by_kind(values: pd.Series, alpha_spec: str, beta_spec: str) -> str:
    is_alpha = values.index.get_level_values("parameter").str.startswith("alpha")
    return f"α {span(values[is_alpha], alpha_spec)}, β {span(values[~is_alpha], beta_spec)}"


def _small_text(found: pd.DataFrame, repetitions: int) -> list[str]:
    rows = []
    for name, parameter in paper.ESTIMATION:
        row = [name, symbol(parameter), f"{paper.REGIMES[name].truth[parameter]:g}"]
        for family in paper.FAMILIES:
            cell = found.loc[name, parameter, family]
            row += [
                bold_if(cell.odd_coverage, f"{cell.coverage:.2f}")
                + f" ({cell.their_coverage:.2f})",
                bold_if(cell.odd_rmse, f"{cell.rmse:#.2g}") + f" ({cell.their_rmse:g})",
            ]
        rows.append(row)
    header = [text for family in paper.FAMILIES for text in (f"{family}: coverage", "RMSE")]
    return [
        "Graphs have a density of about 0.4, and panels 200 periods. βₗ,ᵣ is the effect of stage "
        "r at lag l. Each cell has our figure, then the paper's in parentheses.",
        f"A coverage has a Monte Carlo standard error of {coverage_error(repetitions):.3f}, and "
        f"the ratio of our RMSE to the paper's one of {100 * ratio_error(repetitions):.0f} %. Bold "
        f"marks a coverage more than {Z} of these from 0.95, or an RMSE that far from every value "
        "that rounds to the paper's single digit. A count of such cells agrees if a one-sided "
        "binomial test at 5 % does not reject it. The mean coverage must also lie within "
        f"{Z} standard errors of 0.95.",
        markdown(["regime", "parameter", "true", *header], rows),
    ]


def _large(raw: pd.DataFrame, repetitions: int) -> Section:
    found = cells(raw).droplevel("family")
    found[["estimate", "lower", "upper"]] = [paper.LARGE[key] for key in found.index]
    found["true"] = [paper.REGIMES[name].truth[parameter] for name, parameter in found.index]
    found["their_half_width"] = (found["upper"] - found["lower"]) / 2
    found["odd_coverage"] = coverage_outside(found["coverage"], repetitions)
    found["odd_width"] = (found["half_width"] - found["their_half_width"]).abs() > (
        PRINTED_UNIT / 2 + 0.1 * found["their_half_width"]
    )
    held = found["true"].between(found["lower"], found["upper"])
    findings = [
        _coverage(
            "95 % intervals cover, large regimes",
            f"{held.sum()} of {len(held)} intervals, from one panel per regime",
            raw,
            repetitions,
        ),
        Finding(
            "Half-width of the intervals, large regimes",
            _by_stage(found["their_half_width"]),
            _by_stage(found["half_width"]),
            verdict(~found["odd_width"]),
        ),
    ]
    rows = [
        [
            name,
            symbol(parameter),
            f"{cell.true:g}",
            f"{cell.true + cell.bias:.3f} ({cell.estimate:g})",
            bold_if(cell.odd_width, f"{cell.half_width:.3f}") + f" ({cell.their_half_width:.3f})",
            bold_if(cell.odd_coverage, f"{cell.coverage:.2f}"),
        ]
        for (name, parameter), cell in found.iterrows()
    ]
    blocks = [
        "## Estimation on 86 nodes",
        "Erdős–Rényi graphs have 6,858 edges, and panels 90 periods. The paper's figures, in "
        "parentheses, come from one panel per regime; ours are means over the repetitions. A "
        "half-width agrees if it is within 10 % of the paper's, plus 0.005 for its rounding.",
        markdown(["regime", "parameter", "true", "estimate", "half-width", "coverage"], rows),
    ]
    return Section(findings, blocks)


def _by_stage(values: pd.Series) -> str:
    names = values.index.get_level_values("parameter")
    return ", ".join(
        f"stage {stage} {span(values[names.str.endswith(f'S{stage}')], '.3f')}" for stage in (1, 2)
    )
