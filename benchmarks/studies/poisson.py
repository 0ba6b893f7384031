"""Poisson fits: reference values, short panels, separation, forecasts, speed and memory."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.tables import Table, duration
from gnaredge import GNAREdge, auto
from gnaredge._tools.caveats import foreign_warnings, withheld
from gnaredge.errors import EstimationError

KEYS = {"time": "time", "source": "source", "target": "target", "family": "poisson"}
THREE_WAY = " + edge_effects() + time_effects('both')"
# With c = 1: n, the deviance, and for each term its coefficient and its errors by edge and by
# source and target, without small-sample factors. pyfixest agrees to 2e-9 with tight tolerances.
REFERENCE = {
    "rta" + THREE_WAY: (98_259, 1_901_597.9278, [[-0.056023349, 0.061375834, 0.093035501]]),
    "own(1) + nbr(1, role='reverse') + rta" + THREE_WAY: (
        93_580,
        721_654.7965,
        [
            [0.749410459, 0.010287180, 0.022371481],
            [0.019553966, 0.006161211, 0.007097947],
            [-0.007219801, 0.014020676, 0.018816463],
        ],
    ),
    "own(1) + nbr(1) + rta + edge_effects() + time_effects()": (
        93_580,
        1_261_710.0622,
        [
            [0.795458119, 0.011232476, 0.019749330],
            [0.242254281, 0.034163887, 0.050448902],
            [0.035139004, 0.013768801, 0.016992513],
        ],
    ),
    "np.log(dist) + rta + time_effects('both')": (
        98_532,
        16_297_974.8940,
        [[-0.952089625, 0.026601344, 0.054891137], [0.322796774, 0.059835647, 0.096361300]],
    ),
}
DESIGNS = {
    "sparse counts": {"level": 0.4},
    "medium counts": {"level": 3.0},
    "large counts": {"level": 200.0},
    "large counts, γ = 0": {"level": 200.0, "gamma": 0.0},
    "α = 0.75": {"level": 3.0, "alpha": 0.75, "beta": 0.1},
    "strong growth": {"level": 200.0, "alpha": 0.75, "beta": 0.1, "start": 0.02},
    "overdispersed": {"level": 20.0, "dispersion": 0.5},
}


def simulate(
    rng,
    nodes=100,
    edges=600,
    periods=21,
    *,
    alpha=0.4,
    beta=0.2,
    gamma=0.3,
    level=3.0,
    spread=1.0,
    dispersion=0.0,
    shocks=0.0,
    start=None,
):
    """Return counts with c = 1 and an AR(1) covariate. Edges are lognormal around `level`.

    `shocks` is the deviation of each node's log shock. With `start`, there is no burn-in, and
    the edges begin at that share of their size.
    """
    source, target = np.divmod(np.sort(rng.choice(nodes * (nodes - 1), edges, False)), nodes - 1)
    target += target >= source
    ends = sparse.csr_array((np.ones(2 * edges), ([*range(edges)] * 2, [*source, *target])))
    touching = sparse.csr_array(ends @ ends.T > 0, dtype=float) - sparse.eye_array(edges)
    means = sparse.diags_array(1 / np.maximum(touching.sum(axis=1), 1)) @ touching

    def lags(y):
        return alpha * np.log1p(y) + beta * (means @ np.log1p(y))

    size = level * np.exp(spread * rng.standard_normal(edges))
    effects, y, x, rows = np.log(size) - lags(size), size * (start or 1), np.zeros(edges), []
    for _ in range(periods + (0 if start else 30)):
        x, at_nodes = (
            (x + rng.standard_normal(edges)) / 2,
            rng.normal(-(shocks**2) / 2, shocks, nodes),
        )
        mean = np.exp(effects + lags(y) + gamma * x + at_nodes[source] + at_nodes[target])
        y = rng.poisson(mean * (rng.gamma(1 / dispersion, dispersion, edges) if dispersion else 1))
        rows.append([y, x])
    columns = pd.MultiIndex.from_arrays([source, target], names=["source", "target"])
    return [
        pd.DataFrame(part, columns=columns) for part in np.array(rows[-periods:]).swapaxes(0, 1)
    ]


def gravity(rng, nodes, years, spread=1.2):
    """Return a long table of unequal flows with zeros, in which an agreement adds 0.2."""
    source, target = np.nonzero(1 - np.eye(nodes))
    sizes = rng.normal(0, spread, (2, nodes, 1)) + rng.normal(0.02, 0.1, (2, nodes, years)).cumsum(
        2
    )
    rta = np.arange(years) >= rng.integers(0, 4 * years, (len(source), 1))
    mean = np.exp(
        2 + sizes[0, source] + sizes[1, target] + rng.normal(size=(len(source), 1)) + 0.2 * rta
    )
    value = rng.poisson(mean * rng.gamma(5, 0.2, mean.shape))
    keys = np.tile(np.arange(years), len(source)), source.repeat(years), target.repeat(years)
    columns = *keys, value.ravel() * 1.0, rta.ravel() * 1.0
    return pd.DataFrame(
        dict(zip(["time", "source", "target", "value", "rta"], columns, strict=True))
    )


def with_dummies(frame, edge_effects, time_effects, full_rank=True):
    """Return the columns of a frame from `to_frame`, then the dummies or a basis of them."""
    sets = {False: [], True: [["time"]], "both": [["source", "time"], ["target", "time"]]}
    sets = [
        *sets.get(time_effects, [[time_effects, "time"]]),
        *[["source", "target"]] * edge_effects,
    ]
    if not sets:
        return frame.to_numpy()
    dummies = np.hstack([pd.get_dummies(frame.groupby(keys).ngroup()) for keys in sets]) * 1.0
    if not full_rank:
        return np.hstack([frame, dummies])
    basis, sizes, _ = np.linalg.svd(dummies, full_matrices=False)
    return np.hstack([frame, basis[:, sizes > 1e-8]])


def with_effect_codes(table):
    """Add a number for each edge, and for each node's period."""
    keys = {"edge": ["source", "target"], "source_time": ["source", "time"]}
    keys["target_time"] = ["target", "time"]
    return table.assign(**{name: table.groupby(by).ngroup() for name, by in keys.items()})


def _trade():
    flows, covariates = (panels.path(f"trade{part}.parquet") for part in ("", "_covariates"))
    return pd.read_parquet(flows).merge(pd.read_parquet(covariates))


def _fit(model, *args, **options):
    with withheld():
        return model.fit(*args, **options)


def reference_gaps():
    """Return each reference fit's largest gaps. Those of n and the deviance are relative."""
    table, rows = _trade(), {}
    for formula, (nobs, deviance, expected) in REFERENCE.items():
        model = GNAREdge.from_formula("value ~ " + formula, table, log_constant=1, **KEYS)
        by_edge, two_way = (
            _fit(model, "cluster", {"groups": g}) for g in ("edge", ["source", "target"])
        )
        used = by_edge.fittedvalues.notna()
        n_edges = used.any().sum() if "edge_effects" in formula else 1
        sides = [used.T.groupby(end).any().sum().sum() for end in ("source", "target")]
        errors = []
        for res, nested in (by_edge, 0), (two_way, sum(sides) - 2 if "both" in formula else 0):
            clusters, df = res.df_resid_inference + 1, res.df_resid + nested + n_edges - 1
            errors.append(res.bse / np.sqrt(clusters / (clusters - 1) * (res.nobs - 1) / df))
        gaps = np.abs(np.column_stack([by_edge.params, *errors]) - expected).max(axis=0)
        rows[formula] = [*gaps, abs(by_edge.nobs / nobs - 1), abs(by_edge.deviance / deviance - 1)]
    return pd.DataFrame(rows, ["coefficients", "by edge", "two-way", "n", "deviance"]).T


def reference(run):
    """Four fits of trade against reference values, and three-way effects on bikeshare."""
    gaps = reference_gaps()
    rows = [[formula, *(f"{gap:.0e}" for gap in row)] for formula, row in gaps.iterrows()]
    yield Table("Largest gaps from the reference fits", ["terms", *gaps.columns], rows)
    trips = panels.load("bikeshare").iloc[: run.size(None, 14)]
    model = GNAREdge(trips, stages=0, family="poisson", edge_effects=True, time_effects="both")
    found = cost(partial(_fit, model))
    yield (
        f"Three-way effects on bikeshare converge in {duration(found.cpu)}, on "
        f"{found.result.nobs:,} observations, less {found.result.n_separated} separated zeros."
    )


def coverage(run):
    """Bias and coverage of 95 % intervals, with 600 edges and 20 periods."""
    runs, rows = run.size(200, 2), []
    for name, design in DESIGNS.items():
        rng, truth = (
            np.random.default_rng(0),
            [design.get("alpha", 0.4), design.get("beta", 0.2)],
        )
        errors, covered, zeros = [], [], []
        for _ in range(runs):
            y, x = simulate(rng, **design)
            model = GNAREdge(y, family="poisson", log_constant=1, edge_effects=True, exog={"x": x})
            fits = [_fit(model, method=method) for method in ("ols", "split-panel")]
            errors.append([res.params.iloc[0] - truth[0] for res in fits])
            bounds = np.array([res.conf_int().iloc[:2] for res in fits])
            covered.append((bounds[..., 0] < truth) & (truth < bounds[..., 1]))
            zeros.append((y == 0).mean(axis=None))
        shares = [f"{share:.0%}" for share in (np.mean(zeros), *np.mean(covered, axis=0).ravel())]
        plain, split = map(float, np.mean(errors, axis=0))
        rows.append([name, shares[0], plain, *shares[1:3], split, *shares[3:]])
    header = ["design", "zeros", "plain: bias of α", "α", "β", "split-panel: bias of α", "α", "β"]
    yield Table("Short panels", header, rows, f"{runs} runs each, with errors clustered by edge.")


def static_coverage(run):
    """Coverage of a static three-way fit on very unequal flows."""
    rng, runs, covered = np.random.default_rng(0), run.size(200, 2), 0
    for _ in range(runs):
        model = GNAREdge.from_formula("value ~ rta" + THREE_WAY, gravity(rng, 40, 15, 2.0), **KEYS)
        lower, upper = _fit(model).conf_int().iloc[0]
        covered += lower < 0.2 < upper
    yield f"Static three-way intervals cover in {covered / runs:.0%} of {runs} runs."


def _separated_by_program(x, y):
    """Mark the zeros at which some Xb is negative, while it is 0 at all flows and never above."""
    zero, size = y == 0, x.shape[1]
    slack = np.eye(len(y))[:, zero]
    found = optimize.linprog(
        np.append(np.zeros(size), -np.ones(zero.sum())),
        A_ub=np.hstack([x, slack])[zero],
        b_ub=np.zeros(zero.sum()),
        A_eq=np.hstack([x, slack])[~zero],
        b_eq=np.zeros((~zero).sum()),
        bounds=[(None, None)] * size + [(0, 1)] * zero.sum(),
    )
    return slack @ found.x[size:] > 0.5


def separation_counts(seeds):
    """Count the cells on which we and a linear program disagree, in random sparse panels."""
    totals = dict.fromkeys(["panels", "separated", "missed", "false"], 0)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        y, x = simulate(rng, 10, 50, 9, level=rng.uniform(0.15, 0.6), spread=0.8)
        exog = {"x": x, "rare": x * 0 + (rng.random(x.shape) < 0.01)}
        effects = {"edge_effects": seed % 4 < 3, "time_effects": ("both", "source", True)[seed % 3]}
        model = GNAREdge(y, stages=0, family="poisson", exog=exog, **effects)
        try:
            res = _fit(model)
        except EstimationError as error:
            if "converge" in str(error):
                raise
            continue  # No more observations are left than parameters.
        frame = model.to_frame()
        used = res.fittedvalues.unstack().reorder_levels([2, 0, 1]).reindex(frame.index).notna()
        x = with_dummies(frame.drop(columns="y"), **effects, full_rank=False)
        separated = _separated_by_program(x, frame["y"].to_numpy())
        totals["panels"] += 1
        totals["separated"] += res.n_separated
        totals["missed"] += int((separated & used).sum())
        # A zero that is its effect's only observation is separated too.
        totals["false"] += int((~separated & ~used & (frame["y"] == 0)).sum())
    return totals


def separation(run):
    """The zeros that are dropped, against a linear program."""
    found = separation_counts(range(run.size(200, 4)))
    yield Table("Separation", list(found), [list(found.values())])


def forecasts(run):
    """Coverage of 80 % intervals and accuracy beside auto, three steps from each of 4 origins."""
    rows = []
    for name, options in [
        ("bikeshare", {"lags": [1, 7], "seasonal": True}),
        ("trade", {"stages": 0, "time_effects": True}),
        ("trade", {"stages": 0, "time_effects": True, "log_constant": 1}),
    ]:
        flows, figures = panels.load(name, run.quick), []
        step = 23 if name == "bikeshare" else 2
        for origin in len(flows) - 3 - step * np.arange(1, run.size(5, 2)):
            past, actual = flows.iloc[:origin], flows.iloc[origin : origin + 3]
            with withheld():
                res = GNAREdge(past, family="poisson", edge_effects=True, **options).fit()
                forecast, rival = res.get_forecast(3), auto(past).forecast(3)
            row, outflows = [], actual.T.groupby("source").sum().T
            for prediction, truth in (forecast, actual), (forecast.total("outflow"), outflows):
                lower, upper = (
                    bound[truth.columns].to_numpy() for bound in prediction.conf_int(0.2)
                )
                row.append(((lower <= truth) & (truth <= upper)).mean(axis=None))
            errors = [
                (each - actual).abs().mean(axis=None) for each in (forecast.predicted_mean, rival)
            ]
            figures.append([*row, errors[0] / errors[1]])
        rows.append([f"{name}, {options}", *map(float, np.mean(figures, axis=0))])
    yield Table(
        "Forecasts", ["panel", "edges covered", "outflows covered", "MAE over auto's"], rows
    )


def _ours(table, terms):
    return _fit(GNAREdge.from_formula(f"value ~ {terms}{THREE_WAY}", table, **KEYS)).params["rta"]


def _theirs(table, terms):
    import pyfixest

    formula = f"value ~ {terms} | edge + source_time + target_time"
    return pyfixest.fepois(formula, table, vcov={"CRV1": "edge"}).coef()["rta"]


def speed(run):
    """From a long table to errors clustered by edge, beside pyfixest.fepois."""
    tables, rows = (
        {"200 nodes × 30 years": gravity(np.random.default_rng(0), run.size(200, 12), 30)},
        [],
    )
    if not run.quick:
        tables = {"trade": _trade()} | tables
    for name, table in tables.items():
        logs = np.log(table["value"] + table["value"][table["value"] > 0].min())
        coded = with_effect_codes(table)
        coded["own"] = logs.groupby(coded["edge"]).shift()
        for ours, theirs in ("rta", "rta"), ("own(1) + rta", "own + rta"):
            repeats = 3 if len(table) < 200_000 else 1
            with one_thread(), foreign_warnings():
                fast = cost(partial(_ours, table, ours), repeats + 1)
                slow = cost(partial(_theirs, coded, theirs), repeats)
            gap = f"{abs(fast.result - slow.result):.0e}"
            rows.append(
                [
                    name,
                    ours,
                    duration(fast.cpu),
                    duration(slow.cpu),
                    f"{slow.cpu / fast.cpu:.1f}",
                    gap,
                ]
            )
    header = ["panel", "terms", "gnaredge", "pyfixest", "ratio", "gap in rta"]
    note = "Three-way effects; CPU time on one thread. pyfixest is given its lag and codes ready."
    yield Table("Speed", header, rows, note)


def growth(run):
    """Ten times the edges: time, and the memory that a fit adds in copies of the panel."""
    rows, edges = [], run.size(6_000, 200)
    for effects in {}, {"time_effects": "both"}:
        found = []
        for size in edges, 10 * edges:
            y, x = simulate(np.random.default_rng(0), size // 10, size, 30, level=20.0)

            def fit(y=y, x=x, effects=effects):
                _fit(GNAREdge(y, family="poisson", edge_effects=True, exog={"x": x}, **effects))

            with one_thread():
                found.append(cost(fit, repeats=2, trace=True))
        ratios = found[1].cpu / found[0].cpu, found[1].added / (8 * y.size)
        label = "three-way" if effects else "edge"
        rows.append([label, duration(found[0].cpu), *(f"{each:.1f}" for each in ratios)])
    yield Table("Growth", ["effects", f"{edges:,} edges", "10 × edges", "copies"], rows)


PARTS = [reference, coverage, static_coverage, separation, forecasts, speed, growth]
