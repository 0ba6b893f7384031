"""`auto` on real and simulated panels, and beside statsforecast, for docs/auto.md.

Every model is fitted again at each origin, on the periods before it only. Times are CPU time on one
thread.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.tables import Table

STEPS = 6
SIMULATED_EDGES, SIMULATED_ORIGINS, SEASON, BURN_IN = 300, 6, 12, 240
# The season, the periods tested, the edges shown to the rivals, and the paper's model.
PLANS = {
    "payments": (12, 6, 60, {"lags": 8, "transform": ("diff", "scale")}),
    "flights": (7, 28, 24, {"lags": 7, "transform": ("center", "scale")}),
}


def plans(run):
    for name, df in panels.available(PLANS, run.quick).items():
        season, tested, size, paper = PLANS[name]
        yield name, df, season, run.size(tested, 2), run.size(size, 3), paper


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def accuracy(run):
    """One-step errors on every edge, as `compare` scores them."""
    rows = []
    for name, df, _, tested, _, paper in plans(run):
        result = gnaredge.compare(df, models=["auto", "naive"], origins=tested, **paper).table
        scores = result.loc[["naive", "gnar-edge", "auto"], "rmse"]
        rows.append([name, f"{df.shape[1]:,}", *scores, result.loc["auto", "dm_pvalue"]])
    yield Table(
        "One step ahead", ["panel", "edges", "naive", "the paper's model", "`auto`", "DM p"], rows
    )


def rivals(run):
    """Errors at each horizon on a sample of edges, time per edge, and `auto`'s coverage."""
    scores, coverages = [], []
    for name, df, season, tested, size, paper in plans(run):
        sample = np.random.default_rng(0).choice(df.shape[1], size, replace=False)
        with one_thread():
            errors, seconds, inside = race(df, season, tested, sample, "diff" in paper["transform"])
        for model, by_origin in errors.items():
            speed = [f"{1e3 * seconds[model]:.2f}", f"{seconds['AutoETS'] / seconds[model]:.0f}"]
            scores.append([name, model, *map(rmse, np.swapaxes(by_origin, 0, 1)), *speed])
        for series, shares in inside.items():
            means = np.nanmean(shares, axis=0)[:, [0, 2]].ravel()
            coverages.append([name, series, *(f"{100 * share:.1f}" for share in means)])
    steps = [f"h = {step}" for step in range(1, STEPS + 1)]
    yield Table(
        "RMSE on a sample of edges",
        ["panel", "model", *steps, "ms per edge", "speed, AutoETS = 1"],
        scores,
    )
    levels = [f"{level} %, h = {step}" for level in (80, 95) for step in (1, 3)]
    yield Table("Coverage of `auto`", ["panel", "series", *levels], coverages)


def race(df, season, tested, sample, differenced):
    """Forecast each of the last `tested` periods from 1 to STEPS periods before it."""
    from statsforecast.models import AutoETS, AutoTheta

    def each_edge(model):
        def forecast(train):
            columns = np.ascontiguousarray(train.to_numpy().T[sample])
            return np.column_stack([model.forecast(y, STEPS)["mean"] for y in columns])

        return forecast

    on_sample = {
        "`auto`, shown the sample only": lambda train: (
            gnaredge.auto(train.iloc[:, sample]).forecast(STEPS).to_numpy()
        ),
        "AutoETS": each_edge(AutoETS(season_length=season)),
        "AutoTheta": each_edge(AutoTheta(season_length=season)),
    }
    origins = range(len(df) - tested - STEPS + 1, len(df))
    for forecast in on_sample.values():  # A warm-up, which is not timed.
        forecast(df.iloc[: origins[0]])
    errors, seconds, inside = defaultdict(list), defaultdict(float), defaultdict(list)
    for origin in origins:
        train = df.iloc[:origin]
        scale = (train.diff() if differenced else train).std().to_numpy()[sample]
        fitting = cost(partial(gnaredge.auto, train))
        chosen = fitting.result
        forecasting = cost(partial(chosen.forecast, STEPS))
        whole = forecasting.result
        seconds["`auto`"] += (fitting.cpu + forecasting.cpu) / df.shape[1] / len(origins)
        forecasts = {"`auto`": whole.to_numpy()[:, sample]}
        for model, forecast in on_sample.items():
            found = cost(partial(forecast, train))
            forecasts[model] = found.result
            seconds[model] += found.cpu / len(sample) / len(origins)
        actual = df.iloc[-tested:].reindex(whole.index)
        for model, values in forecasts.items():
            errors[model].append((values - actual.to_numpy()[:, sample]) / scale)
        prediction = chosen.get_forecast(STEPS)
        inside["edges"].append(covered(prediction, actual))
        outflows = actual.T.groupby(level=0).sum(min_count=1).T
        inside["node outflows"].append(covered(prediction.total("outflow"), outflows))
    return errors, seconds, inside


def covered(prediction, actual):
    """Return the share inside the 80 % and 95 % intervals at each step, NaN if not tested."""
    shares = []
    for alpha in (0.2, 0.05):
        lower, upper = prediction.conf_int(alpha)
        values = actual[lower.columns].to_numpy()
        inside = ((lower.to_numpy() <= values) & (values <= upper.to_numpy())).mean(axis=1)
        shares.append(np.where(np.isnan(values[:, 0]), np.nan, inside))
    return shares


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
    """Time on growing panels of 48 months, in which each edge follows a seasonal AR."""
    rng, rows = np.random.default_rng(0), []
    index = pd.period_range("2020-01", periods=48, freq="M")
    gnaredge.auto(gnaredge.datasets.load_flights().iloc[:48, :50])  # A warm-up.
    for n_edges in run.size((10_000, 100_000, 1_000_000), (1_000,)):
        values = rng.normal(size=(len(index), n_edges))
        for period in range(SEASON, len(index)):
            values[period] += 0.3 * values[period - 1] + 0.5 * values[period - SEASON]
        df = pd.DataFrame(values, index, random_edges(n_edges // 10, n_edges, rng), copy=False)
        with one_thread():
            found = cost(partial(gnaredge.auto, df))
        rows.append([n_edges, len(found.result.fits), f"{found.cpu:.1f}"])
    yield Table("Time of `auto`", ["edges", "models", "seconds"], rows)


PARTS = [accuracy, rivals, simulations, scale]
