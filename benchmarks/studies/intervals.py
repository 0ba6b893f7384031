"""Rolling coverage and interval score of the forecast intervals.

Every model is fitted again at each origin, on the periods before it only.
"""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima_process import arma2ma

from benchmarks import panels
from benchmarks.runner import skipping
from benchmarks.side_by_side import side_by_side
from benchmarks.synthetic import panel
from benchmarks.tables import Table
from gnaredge import GNAREdge, GNAREdgeProcess, graphs

ALPHAS, HORIZONS, SAMPLE = (0.2, 0.05), (1, 3), 200
STEPS = max(HORIZONS)
# For each real panel: its lags, whether it is differenced, and the horizon, number and spacing of
# the origins.
PLANS = {
    "payments": (3, True, 3, 6, 1),
    "australia": (3, True, 6, 6, 3),
    "india_air": (3, True, 6, 6, 3),
    "flights": (7, False, 7, 6, 7),
    "bikeshare": (7, False, 7, 6, 7),
    "grid": ([1, 2, 24], True, 12, 6, 10),
    "trade": (1, True, 2, 4, 1),
    "bea": (1, True, 2, 4, 1),
}


def autoreg_bounds(train, lags, differenced):
    """Return {alpha: (lower, upper)} from an `AutoReg` per edge, with the same lags.

    Differences have no intercept, as in the model, and their errors are summed back to levels.
    """
    means, errors = [], []
    for series in train.to_numpy().T:
        if differenced:
            fit = AutoReg(np.diff(series), lags, trend="n").fit()
            responses = arma2ma(np.r_[1, -fit.params], [1], STEPS).cumsum()
            means.append(series[-1] + fit.forecast(STEPS).cumsum())
            errors.append(np.sqrt(fit.sigma2 * np.cumsum(responses**2)))
        else:
            fit = AutoReg(series, lags).fit()
            forecast = fit.get_prediction(len(series), len(series) + STEPS - 1)
            means.append(forecast.predicted_mean)
            errors.append(forecast.se_mean)
    mean, error = np.transpose(means), np.transpose(errors)
    return {a: (mean - norm.isf(a / 2) * error, mean + norm.isf(a / 2) * error) for a in ALPHAS}


def bounds_of(prediction):
    return {a: tuple(bound.to_numpy() for bound in prediction.conf_int(a)) for a in ALPHAS}


def contenders(flows, origin, options, rivals):
    """Yield the name, the bounds, the series and the sample to score of each set of intervals."""
    train = flows.iloc[:origin]
    results = GNAREdge(train, **options).fit()
    forecast = results.get_forecast(STEPS, point="mean", ended="forecast")
    sample = np.random.default_rng(0).permutation(flows.shape[1])[:SAMPLE]
    yield "edges", bounds_of(forecast), flows, sample
    if rivals:
        gaussian = results.get_forecast(STEPS, method="gaussian", ended="forecast")
        yield "edges, gaussian", bounds_of(gaussian), flows, sample
        chosen = flows.iloc[:, sample]
        for lags in rivals:
            bounds = autoreg_bounds(chosen.iloc[:origin], lags, "diff" in options["transform"])
            yield f"edges, AutoReg({lags})", bounds, chosen, slice(None)
    for by, level in (("outflow", 0), ("inflow", 1)):
        total = forecast.total(by)
        sums = flows.T.groupby(level=level).sum(min_count=1).T[total.predicted_mean.columns]
        yield by, bounds_of(total), sums.mask(flows.isna().any(axis=1), axis=0), None
    yield "network", bounds_of(forecast.total()), flows.sum(axis=1, skipna=False).to_frame(), None


def rolling(flows, targets, rivals=(), **options):
    """Score forecasts of each of the last `targets` periods, at each horizon."""
    cells = defaultdict(lambda: defaultdict(list))
    first = len(flows) - targets
    for origin in range(first - STEPS + 1, len(flows)):
        for name, bounds, series, sample in contenders(flows, origin, options, rivals):
            train = series.iloc[:origin]
            unit = (train.diff() if "diff" in (options["transform"] or ()) else train).std()
            for h in (h for h in HORIZONS if first <= origin + h - 1 < len(flows)):
                actual = series.iloc[origin + h - 1].to_numpy()
                for alpha, (lower, upper) in bounds.items():
                    lower, upper, row = lower[h - 1], upper[h - 1], cells[name, h]
                    miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
                    row[f"{1 - alpha:.0%} covers"] += list(100.0 * (miss == 0)[~np.isnan(miss)])
                    if rivals and sample is not None:
                        score = (upper - lower + 2 / alpha * miss) / unit.to_numpy()
                        row[f"{1 - alpha:.0%} score"] += list(score[sample])
    table = {key: {c: np.mean(v or np.nan) for c, v in row.items()} for key, row in cells.items()}
    order = [(name, h) for name in dict.fromkeys(name for name, _ in table) for h in HORIZONS]
    return pd.DataFrame(table).T.loc[order].rename_axis(["series", "steps"])


def simulated(periods, seed, common=0.0, df=None, unequal=False):
    """Simulate 400 edges, with this share of the variance in a shock common to all."""
    rng = np.random.default_rng(seed)
    shape = (periods + 100, 400)
    own = rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
    shocks = np.sqrt(1 - common) * own + np.sqrt(common) * rng.standard_normal((shape[0], 1))
    sizes = np.exp(0.5 * rng.standard_normal(400)) if unequal else 1
    process = GNAREdgeProcess(graphs.erdos_renyi(40, 400, seed=seed), [0.3, 0.1], [0.3, ()])
    return process.simulate(periods, innovations=sizes * shocks)


def headline(run):
    """The payments and the flights, beside one `AutoReg` per edge."""
    settings = {
        "payments": (6, (8, 2), {"lags": 8, "transform": ("diff", "scale")}),
        "flights": (28, (7,), {"lags": 7, "transform": ("center", "scale")}),
    }
    tables = {}
    for name, flows in panels.available(settings, run.quick).items():
        targets, rivals, options = settings[name]
        tables[name] = rolling(flows, run.size(targets, 1), run.size(rivals, rivals[:1]), **options)
    table = pd.concat(tables, names=["data"])
    yield tabulate("Intervals", table[sorted(table.columns, key=lambda name: name.split()[::-1])])


def variants(run):
    """Other orders and transforms, another month, gaps, and simulated data."""
    tables, months, days = {}, run.size(6, 1), run.size(28, 1)
    with skipping("payments"):
        flows = panels.load("payments", run.quick)
        positive = flows.loc[:, (flows > 0).all()]
        for label, data, options in [
            ("2 lags, diff, scale", flows, {"lags": 2, "transform": ("diff", "scale")}),
            ("3 lags, log, diff", positive, {"lags": 3, "transform": ("log", "diff")}),
            ("1 lag, center, scale", flows, {"transform": ("center", "scale")}),
            ("2 lags, edge α", flows, {"lags": 2, "alpha": "edge", "transform": ("diff", "scale")}),
        ]:
            tables[f"payments, {label}"] = rolling(data, months, **options)
    flights, scaled = panels.load("flights", run.quick), ("center", "scale")
    tables["flights, March"] = rolling(flights[:"2001-03"], days, lags=7, transform=scaled)
    tables["flights, 1 lag, asinh"] = rolling(flights, days, transform=("asinh", "center"))
    gappy = panels.load("flights", run.quick, complete=False)
    tables["flights, with gaps"] = rolling(gappy, days, lags=2, transform=scaled)
    seeds = range(run.size(15, 1))
    for label, options in {
        "normal": {},
        "t(3), unequal, common shock": {"common": 0.3, "df": 3, "unequal": True},
    }.items():
        runs = [rolling(simulated(40, s, **options), 8, lags=2, transform=None) for s in seeds]
        tables[f"simulated, {label}"] = sum(runs) / len(runs)
    wide = {name: table.loc[["edges", "outflow"]].unstack() for name, table in tables.items()}
    table = pd.concat(wide, names=["data"]).dropna().swaplevel(axis=1).sort_index(axis=1)
    table.columns = [f"{name[:3]}, {h} ahead" for h, name in table.columns]
    yield tabulate("Coverage of other models", table)


def covered(flows, origin, horizon, **options):
    """Return whether each value was covered, for edges and outflows that are not idle."""
    train, actual = flows.iloc[:origin], flows.iloc[origin : origin + horizon]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These edges")
        forecast = GNAREdge(train, **options).fit().get_forecast(horizon, point="mean")
        active = (train.iloc[-12:].abs() > 0).sum() >= 3
        sums = actual.loc[:, forecast.predicted_mean.notna().any()].T.groupby(level=0)
        found = []
        for prediction, values, chosen in (
            (forecast, actual, active),
            (forecast.total("outflow"), sums.sum(min_count=1).T, active.groupby(level=0).any()),
        ):
            labels = chosen.index[chosen]
            values = values[labels].to_numpy()
            for alpha in ALPHAS:
                lower, upper = (bound[labels].to_numpy() for bound in prediction.conf_int(alpha))
                found.append(((lower <= values) & (values <= upper))[~np.isnan(values)])
    return found


def real(run):
    """A plain fit of each real panel, scaled and after a log."""
    rows = []
    for name, flows in panels.available(PLANS, run.quick).items():
        lags, differenced, horizon, count, spacing = PLANS[name]
        origins = len(flows) - horizon - spacing * np.arange(run.size(count, 1))
        step = "diff" if differenced else "center"
        for transform in (
            (step, "scale"),
            ("asinh" if (flows < 0).any(axis=None) else "log1p", step),
        ):
            hits = [covered(flows, end, horizon, lags=lags, transform=transform) for end in origins]
            shares = (100 * np.concatenate(part).mean() for part in zip(*hits, strict=True))
            rows.append([name, ", ".join(transform), *(f"{share:.1f}" for share in shares)])
    header = ["data", "transform", "edges, 80%", "edges, 95%", "outflow, 80%", "outflow, 95%"]
    note = "Idle series, with under three non-zero values in their last 12 periods, are left out."
    yield Table("Coverage on the real panels", header, rows, note)


def _fit_with_intervals(edges):
    flows = panel(edges, nodes=max(edges // 80, 86))
    return lambda: GNAREdge(flows, None, 4).fit().get_forecast(3).conf_int()


def speed(run):
    """From the frame to intervals three steps ahead, beside an earlier commit."""
    sizes = run.size([6_858, 100_000], [500])
    tasks = {f"{edges:,} × 90": partial(_fit_with_intervals, edges) for edges in sizes}
    yield side_by_side("Fit and intervals", tasks, run)


def tabulate(title, table):
    rows = []
    for key, row in table.iterrows():
        cells = [f"{x:.2f}" if "score" in name else f"{x:.1f}" for name, x in row.items()]
        rows.append([*key, *(cell.replace("nan", "") for cell in cells)])
    return Table(title, [*table.index.names, *table.columns], rows)


PARTS = [headline, variants, real, speed]
