"""`GNAREx`: a nowcast of turnover from payments, the recovery of coefficients, and the cost."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.synthetic import panel
from benchmarks.tables import Table, duration
from gnaredge import GNAREdge, GNAREx

GROWTH = ("log", "diff", "scale")
TRUTH = np.array([0.2, 0.2, 0.3, 0.2])


def without_payments(payments, turnover, new, lags, stages):
    """Fit the nodes' α and β alone. As the edges of a star, all industries are neighbours."""
    star = turnover.set_axis([f"{code}->all" for code in turnover], axis=1)
    return GNAREdge(star, lags=lags, stages=stages, transform=GROWTH).fit().forecast().iloc[0]


def with_payments(payments, turnover, new, lags, stages, weighted=True, nowcast=True):
    kept = payments.dropna(axis=1)
    res = GNAREx(
        kept,
        turnover,
        lags=lags,
        stages=stages,
        shared=False,
        nowcast=nowcast,
        split_flows=True,
        weights=kept.mean() if weighted else None,
        transform=GROWTH,
    ).fit()
    return (res.nowcast(new[kept.columns]) if nowcast else res.forecast().nodes).iloc[0]


MODELS = {
    "no payments": without_payments,
    "past payments": partial(with_payments, nowcast=False),
    "nowcast, plain means": partial(with_payments, weighted=False),
    "nowcast": with_payments,
}


def nowcast(run):
    """Refit each month on the months before it, and estimate that month's turnover."""
    payments = panels.load("payments", complete=False)
    payments = payments.mask(payments == 0)
    long = pd.read_csv(panels.path("uk_services_turnover.csv"), parse_dates=["Date"])
    turnover = long.pivot(index="Date", columns="SIC", values="Turnover_GBP_million")
    months = range(len(payments) - run.size(8, 1), len(payments))

    def squares(model, *order):
        """Return each month's mean squared error of growth, over its past standard deviation."""
        errors = [
            np.log(
                turnover.iloc[t]
                / model(payments[:t], turnover[:t], payments[t : t + 1], *order).to_numpy()
            )
            / np.log(turnover[:t]).diff().std()
            for t in months
        ]
        return np.square(errors).mean(axis=1)

    rows = []
    for lags, stages in run.size([([1, 12], 0), ([1, 12], 1), ([1], 0), ([1], 1)], [([1, 12], 0)]):
        found = [squares(model, lags, stages) for model in MODELS.values()]
        rmse = np.sqrt(np.mean(found, axis=1))
        gain, wins = 1 - rmse[-1] / rmse[0], int((found[-1] < found[0]).sum())
        figures = [*(f"{x:.3f}" for x in rmse), f"{gain:.0%}", f"{wins} of {len(months)}"]
        rows.append([", ".join(map(str, lags)), stages, *figures])
    header = ["lags", "stages", *MODELS, "gain", "months won"]
    yield Table("RMSE of the standardised growth of turnover in 27 industries", header, rows)


def recovery(run):
    """Simulate 20 nodes and 150 edges from dense matrices, and fit with the defaults."""
    edges, n_nodes, periods = panel(150, 1, nodes=20).columns, 20, 200
    ends = np.eye(n_nodes)[edges.get_level_values(0)] + np.eye(n_nodes)[edges.get_level_values(1)]
    near, apart = ends.T @ ends > 0, np.zeros_like(ends)
    beyond = (ends @ near > 0) & (ends == 0)
    eye = np.eye(len(edges) + n_nodes)
    within = np.block([[ends @ ends.T > 0, apart], [apart.T, near]]) * (1 - eye)
    sets = [
        eye,
        within,
        *(np.block([[0 * x @ x.T, x], [x.T, 0 * x.T @ x]]) for x in (ends, beyond)),
    ]
    matrix = sum(c * x / x.sum(axis=1, keepdims=True) for c, x in zip(TRUTH, sets, strict=True))
    rng, fits = np.random.default_rng(0), []
    for _ in range(run.size(400, 3)):
        x = rng.standard_normal((periods + 50, len(eye)))
        for t in range(1, len(x)):
            x[t] += matrix @ x[t - 1]
        frames = (
            pd.DataFrame(x[50:, : len(edges)], columns=edges),
            pd.DataFrame(x[50:, len(edges) :]),
        )
        res = GNAREx(*frames).fit()
        lower, upper = res.conf_int().to_numpy().T
        fits.append([res.params, (lower < TRUTH) & (upper > TRUTH)])
    (means, covered), spread = np.mean(fits, axis=0), np.std(fits, axis=0)[0]
    figures = zip(res.params.index, TRUTH, means, spread, covered, strict=True)
    rows = [[name, *(f"{x:.3f}" for x in row)] for name, *row in figures]
    header = ["", "true", "mean", "standard deviation", "95 % coverage"]
    yield Table(f"Estimates in {len(fits)} simulations of {periods} periods", header, rows)


def fitted(model, *frames, **options):
    return model(*frames, **options).fit()


def speed(run):
    """The CPU time from frames to a fit, over that of `GNAREdge` on the same edges."""
    size, rng, rows = run.size(100_000, 992), np.random.default_rng(0), []
    graphs = {"random": {}, "grid": {"kind": "grid"}, "hubs": {"kind": "hubs"}}
    graphs["complete"] = {"nodes": int(size**0.5) + 1}
    for name, shape in graphs.items():
        edges = panel(size, **shape)
        labels = edges.columns.levels[0].union(edges.columns.levels[1])
        nodes = pd.DataFrame(rng.standard_normal((len(edges), len(labels))), edges.index, labels)
        row = [name, len(labels)]
        for transform in None, ("center", "scale"):
            with one_thread():
                alone, joint = (
                    cost(partial(fitted, *call, transform=transform), run.size(5, 1)).cpu
                    for call in ((GNAREdge, edges), (GNAREx, edges, nodes))
                )
            row += [duration(joint), f"{joint / alone:.1f}"]
        rows.append(row)
    header = ["network", "nodes", "time", "ratio", "centred and scaled", "ratio"]
    yield Table(f"GNAREx on {size:,} edges and 90 periods (target ratio: at most 3)", header, rows)


PARTS = [nowcast, recovery, speed]
