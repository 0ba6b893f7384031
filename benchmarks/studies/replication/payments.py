"""The paper's analysis of UK payments between industries, on the public release."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import gnaredge
from benchmarks.studies.replication import paper
from benchmarks.studies.replication.findings import Finding, Section, bold_if, verdict
from benchmarks.tables import markdown

LAGS, STAGES = range(1, 10), range(5)
TRANSFORM = ("diff", "scale")
DENSITY = 0.1
ORIGINS = 6
THEIRS = paper.PAYMENTS


@dataclass(frozen=True)
class Analysis:
    """`grid` and `full` score the last month; `rolling` is the table of the last `ORIGINS`."""

    months: pd.Index
    whole: pd.DataFrame
    sparse: pd.DataFrame
    grid: pd.DataFrame
    full: float
    rolling: pd.DataFrame
    shapiro: float


def _compare(flows: pd.DataFrame, lags: int, stages: int, **options: Any) -> pd.DataFrame:
    options = {"models": ["ar"], "origins": 1, "progress": False} | options
    return gnaredge.compare(flows, lags=lags, stages=stages, transform=TRANSFORM, **options).table


def _grid(flows: pd.DataFrame) -> pd.DataFrame:
    """The last month's RMSE, by lags and stages, with one AR per edge in the last column."""
    rows = {}
    for lags in LAGS:
        scores = [_compare(flows, lags, stages)["rmse"] for stages in STAGES]
        rows[lags] = [*(score["gnar-edge"] for score in scores), scores[0]["ar"]]
    return pd.DataFrame.from_dict(rows, orient="index", columns=[*STAGES, "ar"])


def run(path: Path) -> tuple[Analysis, Analysis]:
    """Analyse the edges that lead in levels, and then those that lead in differences."""
    flows = gnaredge.drop_sparse(
        gnaredge.read_flows(path, value="Value_GBP", absent="zero"), max_zeros=6
    )
    return _analysis(flows, None), _analysis(flows, "diff")


def _analysis(flows: pd.DataFrame, ranked_by: str | None) -> Analysis:
    sparsify: dict[str, Any] = {"density": DENSITY, "transform": ranked_by}
    train = gnaredge.sparsify(flows.iloc[:-1], **sparsify)
    order = THEIRS["lags"], THEIRS["stages"]
    fit = gnaredge.GNAREdge(train, None, *order, transform=TRANSFORM).fit()
    rolling = _compare(
        flows, *order, models=["no-neighbors", "ar"], origins=ORIGINS, sparsify=sparsify
    )
    return Analysis(
        months=flows.index,
        whole=gnaredge.network_summary(flows, stages=0),
        sparse=gnaredge.network_summary(train, stages=0),
        grid=_grid(flows[train.columns]),
        full=_compare(flows, *order).loc["gnar-edge", "rmse"],
        rolling=rolling,
        shapiro=fit.test_normality().pvalue,
    )


def _findings(found: Analysis) -> list[Finding]:
    lags, stages = THEIRS["lags"], THEIRS["stages"]
    ours, ar = found.grid.loc[lags, [stages, "ar"]]
    best = found.grid[list(STAGES)].stack().idxmin()
    clustering, path = found.sparse.loc["clustering"], found.sparse.loc["mean_path"]
    full = found.rolling.loc["gnar-edge-full"]
    return [
        Finding(
            f"Payments: GNAR-edge beats AR({lags})",
            f"RMSE {THEIRS['gnar-edge']} against {THEIRS['ar']}, "
            f"ratio {THEIRS['gnar-edge'] / THEIRS['ar']:.3f}",
            f"{ours:.4f} against {ar:.4f}, ratio {ours / ar:.3f}; "
            f"{ours / found.grid['ar'].min():.3f} against AR at its best lag",
            verdict([ours < ar, ours < found.grid["ar"].min()]),
        ),
        Finding(
            "Payments: the best order",
            f"lag {lags}, stage {stages}",
            f"lag {best[0]}, stage {best[1]}, with RMSE {found.grid.loc[best]:.4f}",
            verdict([best[0] == lags, best[1] == stages]),
        ),
        Finding(
            "Payments: sparsifying improves forecasts",
            f"RMSE {THEIRS['gnar-edge']} against {THEIRS['full']}, on different edges",
            f"{ours:.4f} against {found.full:.4f} on different edges; on the same edges the full "
            f"model's RMSE is {full['ratio']:.3f} times the sparse one's (p = "
            f"{full['dm_pvalue']:.2f})",
            verdict([ours < found.full, full["ratio"] > 1 and full["dm_pvalue"] < 0.05]),
        ),
        Finding(
            "Payments: the kept network is a small world",
            f"clustering {THEIRS['clustering']} (random {THEIRS['random_clustering']}), "
            f"mean path {THEIRS['mean_path']} ({THEIRS['random_mean_path']:g})",
            f"clustering {clustering['network']:.2f} ({clustering['random']:.2f}), "
            f"mean path {path['network']:.2f} ({path['random']:.2f})",
            verdict(
                [
                    clustering["network"] > 1.25 * clustering["random"],
                    path["network"] < 1.25 * path["random"],
                ]
            ),
        ),
        Finding(
            "Payments: the mean residual looks normal",
            f"Shapiro-Wilk p = {THEIRS['shapiro']}",
            f"p = {found.shapiro:.2f}",
            verdict([found.shapiro > 0.05]),
        ),
    ]


def _releases(found: Analysis) -> str:
    ours = {
        "nodes": found.whole.loc["nodes", "network"],
        "edges": found.whole.loc["edges", "network"],
        "months": len(found.months),
        "kept": found.sparse.loc["edges", "network"],
    }
    dates = f"{found.months[0].strftime('%B %Y')} to {found.months[-1].strftime('%B %Y')}"
    return markdown(
        ["release", "period", "nodes", "edges", "months", f"edges at density {DENSITY}"],
        [
            ["the paper's", "January 2015 to July 2022", *(f"{THEIRS[key]:,}" for key in ours)],
            ["public", dates, *(f"{count:,}" for count in ours.values())],
        ],
    )


def _both(levels: Finding, differences: Finding) -> Finding:
    """Add the result on differences to a finding. The verdict stays that on levels."""
    other = "" if differences.verdict == levels.verdict else f" ({differences.verdict.strip('*')})"
    return replace(
        levels, ours=f"*Levels*: {levels.ours}. *Differences*{other}: {differences.ours}"
    )


def _tables(found: Analysis) -> tuple[str, str]:
    """Return the grid and the rolling comparison."""
    lowest = found.grid[list(STAGES)].min(axis=None)
    grid = [
        [lags, *(bold_if(rmse == lowest, f"{rmse:.4f}") for rmse in row)]
        for lags, row in found.grid.iterrows()
    ]
    rolling = [
        [
            f"`{model}`",
            f"{row.rmse:.4f}",
            f"{row.ratio:.3f}",
            "" if pd.isna(row.dm_pvalue) else f"{row.dm_pvalue:.2g}",
        ]
        for model, row in found.rolling.iterrows()
    ]
    return (
        markdown(["lags", *(f"stage {stage}" for stage in STAGES), "AR per edge"], grid),
        markdown(["model", "RMSE", "ratio", "Diebold-Mariano p"], rolling),
    )


def section(analyses: tuple[Analysis, Analysis]) -> Section:
    found, on_differences = analyses
    grid, rolling = _tables(found)
    blocks = [
        "## UK payments",
        "The paper's release is not public, so this part tests its conclusions on other data and "
        "cannot reproduce its figures. The public release (Office for National Statistics, with "
        "Pay.UK and Vocalink) is later and shorter, and some cells are suppressed. We read an "
        "absent cell as zero and keep the edges with at most six zero months, as the paper does.",
        _releases(found),
        "Edges are ranked by their lead-lag scores in levels, without the held-out month. The "
        "random graph of the small-world check has the same one-way and two-way links, and its "
        "clustering ignores directions, as the network's does. The paper's 0.1 for a random "
        "graph is the directed density, which is lower. We call the network a small world if its "
        "clustering is over 1.25 times the random graph's, and its mean path is not.",
        "The grid has the RMSE of the last month, with series differenced and scaled. Like the "
        "paper's, its minimum is picked on the month that scores it, so it flatters the model. "
        f"The paper's AR is best at lag {THEIRS['best_ar_lags']}, with {THEIRS['best_ar']}. An AR "
        f"per edge has only {len(found.months) - 2} differences to learn from here, against "
        f"{THEIRS['months'] - 2} in the paper, so long lags cost it more.",
        grid,
        f"One month is little evidence. The next table scores the last {ORIGINS} at the paper's "
        "order, with the edges chosen afresh at each origin. `gnar-edge-full` is fitted on every "
        "edge and scored on the kept ones, which is the fair test of sparsifying. The gap from "
        "`ar` to `no-neighbors` is the gain from pooling, and the rest is the network's.",
        rolling,
        "These are the same two tables with the edges ranked by the lead-lag scores of their "
        "differences, which are the series that the model is fitted to.",
        *_tables(on_differences),
        "To agree in full, GNAR-edge must beat the AR at the AR's best lag too, and sparsifying "
        "must help on the same edges at the 5 % level. Normality is judged at that level as well.",
    ]
    return Section(list(map(_both, _findings(found), _findings(on_differences))), blocks)
