"""`auto` on real and simulated panels: its errors, its intervals and its time.

Every model is fitted again at each origin, on the periods before it only. Times are CPU time on one
thread.
"""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.side_by_side import side_by_side
from benchmarks.tables import Table

SIMULATED_EDGES, SIMULATED_ORIGINS, SEASON, BURN_IN = 300, 6, 12, 240
SCORED_EDGES, CAP, ALPHAS = 240, 10, (0.2, 0.05)
# The season, the steps forecast, the number of origins, and the periods between them.
PLANS = {
    "payments": (12, 3, 6, 1),
    "australia": (12, 6, 6, 3),
    "india_air": (12, 6, 6, 3),
    "flights": (7, 7, 6, 7),
    "bikeshare": (7, 7, 6, 7),
    "grid": (24, 12, 6, 10),
    "trade": (1, 2, 4, 1),
    "bea": (1, 2, 4, 1),
}


def accuracy(run):
    """The score beside the best peer's, what the network adds, and the intervals."""
    peers, scores, intervals = pd.read_csv(panels.path("peers.csv"), index_col=0), [], []
    for name, df in panels.available(PLANS, run.quick).items():
        season, steps, count, stride = PLANS[name]
        ends = len(df) - steps - stride * np.arange(run.size(count, 1))[::-1]
        edges, scale = scored_edges(df.iloc[: ends[0]], season)
        found = defaultdict(list)
        for end in ends:
            with warnings.catch_warnings(action="ignore", category=gnaredge.DataWarning):
                results = measure(df.iloc[:end], df.iloc[end : end + steps], season, edges)
            for key, values in results.items():
                found[key].append(values)
        pooled = {key: pd.DataFrame(np.vstack(values)) for key, values in found.items()}
        ours, direct, alone = (
            (np.sqrt((pooled[key] ** 2).mean()) / scale).clip(upper=CAP).mean()
            for key in ("auto", "direct", "alone")
        )
        best = peers.loc[name].min()
        scores.append([name, ours, best, ours / best, f"{direct / alone - 1:+.1%}"])
        shares = [pooled[kind, a].stack().mean() for kind in ("edges", "totals") for a in ALPHAS]
        losses = [(pooled[k].mean() / scale).clip(upper=CAP).mean() for k in ("loss", "naive loss")]
        intervals.append([name, *(f"{100 * share:.1f}" for share in shares), *losses])
    scores.append(["geometric mean", "", "", stats.gmean([row[3] for row in scores]), ""])
    yield Table("Score", ["panel", "`auto`", "best peer", "ratio", "neighbours"], scores)
    levels = [f"{kind}, {100 * (1 - a):.0f} %" for kind in ("edges", "outflows") for a in ALPHAS]
    yield Table("Intervals", ["panel", *levels, "quantile loss", "seasonal naive"], intervals)


def scored_edges(train, season):
    """Return evenly spaced edges among those lately active, and the size of their changes."""
    recent = train.tail(max(36, 2 * season) + 1)
    changes = recent.diff()
    active = np.flatnonzero(((changes.abs() > 0).sum() >= 5) & (recent.count() > 0.8 * len(recent)))
    edges = active[np.unique(np.linspace(0, len(active) - 1, SCORED_EDGES).astype(int))]
    return edges, changes.iloc[:, edges].pow(2).mean().to_numpy() ** 0.5


def measure(train, test, season, edges):
    """Return errors, hits and losses from one origin, each as (steps, series)."""
    steps, actual = len(test), test.to_numpy()[:, edges]
    models = {"auto": gnaredge.auto(train)}
    models["direct"] = gnaredge.GNAREdgeDirect(train, horizon=steps).fit()
    models["alone"] = gnaredge.GNAREdgeDirect(train, horizon=steps, neighbors=False).fit()
    found = {
        # A forecast that is missing where a value came counts as the worst.
        key: model.forecast(steps).fillna(1e100).to_numpy()[:, edges] - actual
        for key, model in models.items()
    }
    prediction, bounds = models["auto"].get_forecast(steps), {}
    totals = prediction.total("outflow")
    # A node's total is checked where every edge that it counts was reported.
    live = test.loc[:, prediction.predicted_mean.notna().any()].T
    outflows = live.groupby(level=0).sum().mask(live.isna().groupby(level=0).any())
    outflows = outflows[
        train.tail(season + 1).abs().sum().groupby(level=0).sum()[outflows.index] > 0
    ].T
    for alpha in ALPHAS:
        lower, upper = (bound.to_numpy()[:, edges] for bound in prediction.conf_int(alpha))
        bounds |= {alpha / 2: lower, 1 - alpha / 2: upper}
        found["edges", alpha] = inside(lower, upper, actual)
        values = outflows.reindex(columns=totals.predicted_mean.columns).to_numpy()
        found["totals", alpha] = inside(*(b.to_numpy() for b in totals.conf_int(alpha)), values)
    found["loss"] = quantile_loss(bounds, actual)
    found["naive loss"] = quantile_loss(naive_bounds(train, season, steps, edges, bounds), actual)
    return found


def inside(lower, upper, values):
    return np.where(np.isnan(values), np.nan, (lower <= values) & (values <= upper))


def quantile_loss(bounds, actual):
    return np.mean([(actual - q) * (p - (actual < q)) for p, q in bounds.items()], axis=0)


def naive_bounds(train, season, steps, edges, probabilities):
    """Return the textbook normal quantiles around the last season, from its last 36 errors."""
    past, ahead = train.iloc[:, edges].ffill(), np.arange(steps)
    mean = past.to_numpy()[ahead % season - season]
    variance = np.outer(ahead // season + 1, past.diff(season).tail(36).pow(2).mean())
    floor = -np.inf if (train < 0).any(axis=None) else 0.0
    return {p: np.maximum(mean + stats.norm.ppf(p) * variance**0.5, floor) for p in probabilities}


def rivals(run):
    """Seconds to fit and forecast each panel, beside LightGBM through mlforecast."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.target_transforms import LocalStandardScaler

    def boosted(long, season, steps):
        lags = sorted({1, 2, 3, 4, 5, 6, season, season + 1})
        model = LGBMRegressor(verbose=-1, n_jobs=1)
        return (
            MLForecast(model, 1, lags, target_transforms=[LocalStandardScaler()])
            .fit(long)
            .predict(steps)
        )

    rows = []
    for name, df in panels.available(PLANS, run.quick).items():
        season, steps = PLANS[name][:2]
        wide = pd.DataFrame(df.ffill().fillna(0.0).to_numpy()).rename_axis(
            index="ds", columns="unique_id"
        )
        long = wide.unstack().rename("y").reset_index()
        with one_thread(), warnings.catch_warnings(action="ignore"):
            calls = partial(forecast, df, steps), partial(boosted, long, season, steps)
            rows.append([name, *(f"{cost(call, run.size(2, 1)).cpu:.2f}" for call in calls)])
    yield Table("Seconds to fit and forecast", ["panel", "`auto`", "LightGBM"], rows)


def forecast(df, steps):
    return gnaredge.auto(df).forecast(steps)


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def processes(n_periods, rng):
    """Yield each process's name, its values, and their true one-step means."""
    shocks = rng.normal(size=(BURN_IN + n_periods, SIMULATED_EDGES))
    seasons = np.arange(len(shocks)) % SEASON
    recursions = {
        "no network effect, AR(1) with α = 0.6": (1, 0.6),
        "white noise": (1, 0.0),
        "random walk": (1, 1.0),
        "seasonal AR with α = 0.9": (SEASON, 0.9),
    }
    for name, (lag, alpha) in recursions.items():
        values = shocks.copy()
        for period in range(lag, len(values)):
            values[period] += alpha * values[period - lag]
        yield name, values[BURN_IN:], (values - shocks)[BURN_IN:]
    patterns = {
        "one seasonal pattern for all edges": 1,
        "a seasonal pattern per edge": len(shocks.T),
    }
    for name, count in patterns.items():
        means = 3 * rng.normal(size=(SEASON, count))[seasons] + np.zeros(shocks.shape)
        yield name, (means + shocks)[BURN_IN:], means[BURN_IN:]


def simulations(run):
    """One-step RMSE as a ratio to the true model's, whose parameters are known."""
    rng, ratios = np.random.default_rng(2024), defaultdict(list)
    lengths = run.size((36, 120, 240), (36,))
    for length in lengths:
        origins = range(length, length + run.size(SIMULATED_ORIGINS, 1))
        index = pd.period_range("2000-01", periods=origins.stop, freq="M")
        for name, values, means in processes(origins.stop, rng):
            df = pd.DataFrame(values, index, random_edges(50, SIMULATED_EDGES, rng))
            forecasts = [gnaredge.auto(df.iloc[:origin]).forecast().iloc[0] for origin in origins]
            ours = rmse(np.array(forecasts) - values[length:])
            ratios[name].append(ours / rmse(means[length:] - values[length:]))
            if name.endswith("per edge"):
                fitted = [values[origin % SEASON : origin : SEASON].mean(0) for origin in origins]
                label = "the same, against each edge's estimated seasonal means"
                ratios[label].append(ours / rmse(np.array(fitted) - values[length:]))
    header = ["process", *(f"{length} periods" for length in lengths)]
    yield Table(
        "RMSE over the true model's", header, [[name, *row] for name, row in ratios.items()]
    )


def random_edges(n_nodes, n_edges, rng):
    return pd.MultiIndex.from_arrays(
        divmod(rng.choice(n_nodes**2, n_edges, replace=False), n_nodes)
    )


def scale(run):
    """Time and memory to fit and forecast 3 steps of 48 months, beside an earlier commit."""
    sizes = run.size((10_000, 1_000_000), (1_000,))
    tasks = {f"{n_edges:,} edges": partial(seasonal_task, n_edges) for n_edges in sizes}
    yield side_by_side("`auto` on large panels", tasks, run, rounds=1, budget=0)


def seasonal_task(n_edges):
    rng, index = np.random.default_rng(0), pd.period_range("2020-01", periods=48, freq="M")
    values = rng.normal(size=(len(index), n_edges))
    for period in range(SEASON, len(index)):
        values[period] += 0.3 * values[period - 1] + 0.5 * values[period - SEASON]
    df = pd.DataFrame(values, index, random_edges(n_edges // 10, n_edges, rng), copy=False)
    forecast(df.iloc[:, :50], 1)  # A warm-up.
    return partial(forecast, df, 3)


PARTS = [accuracy, rivals, simulations, scale]
