"""The monthly routine on the real panels: holidays, means, totals, updates and news."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy import stats

import gnaredge
from benchmarks import panels
from benchmarks.measure import cost, one_thread
from benchmarks.studies.auto import CAP, PLANS, inside, scored_edges
from benchmarks.tables import Table

FEDERAL = USFederalHolidayCalendar().holidays("2000", "2025")
REGIONS, ALPHA = 5, 0.2
# The longer period of each dated panel, the origins, and the periods between them.
LONGER = {
    "payments": ("QS", 10, 1),
    "australia": ("QS", 16, 2),
    "india_air": ("QS", 16, 2),
    "flights": ("W", 16, 5),
    "bikeshare": ("W", 16, 12),
    "grid": ("D", 12, 7),
    "trade": (None, 6, 1),
    "bea": (None, 6, 1),
}


def origins(df, name, run):
    _, steps, count, stride = PLANS[name]
    return steps, len(df) - steps - stride * np.arange(run.size(count, 1))[::-1]


def node_totals(df):
    sums = [df.T.groupby(level=end).sum(min_count=1).T for end in (0, 1)]
    return pd.concat([*sums, df.sum(axis=1, min_count=1)], axis=1, ignore_index=True)


def score(df, forecasts, season):
    """Return the score of `auto.accuracy` for forecasts of the last periods, the first earliest."""
    edges, scale = scored_edges(df.loc[: forecasts[0].index[0]][:-1], season)
    errors = pd.concat([each.fillna(0) - df.loc[each.index] for each in forecasts]).iloc[:, edges]
    return (np.sqrt((errors**2).mean()) / scale).clip(upper=CAP).mean()


def scores(run):
    """The scores of `auto.accuracy` for edges and totals: by default, of means, with holidays."""
    rows = []
    for name, df in panels.available(PLANS, run.quick).items():
        (steps, ends), season = origins(df, name, run), PLANS[name][0]
        fits = [gnaredge.auto(df.iloc[:end]) for end in ends]
        ways = [[fit.forecast(steps, point=point) for fit in fits] for point in ("median", "mean")]
        if name in ("flights", "bikeshare", "grid"):
            fits = [gnaredge.auto(df.iloc[:end], holidays=FEDERAL) for end in ends]
        ways.append([fit.forecast(steps) for fit in fits])
        row = [name]
        for file, view in ("peers.csv", pd.DataFrame), ("peers_totals.csv", node_totals):
            best = pd.read_csv(panels.path(file), index_col=0).loc[name].min()
            row += [score(view(df), list(map(view, way)), season) / best for way in ways]
        rows.append(row)
    rows.append(["geometric mean", *stats.gmean([row[1:] for row in rows])])
    ways = "default", "means", "US holidays"
    header = [f"{kind}, {way}" for kind in ("edges", "totals") for way in ways]
    yield Table("Score over the best peer's", ["panel", *header], rows)


def daily_totals(run):
    """Bike share's daily total, forecast a week at a time from May, with and without holidays."""
    df, errors = panels.load("bikeshare", run.quick), defaultdict(list)
    actual = df.sum(axis=1)
    for end in len(df) - 7 * np.arange(run.size(34, 5), 0, -1):
        truth = actual[end:][:7]
        errors["seasonal naive"].append(actual[end - 7 : end].to_numpy() - truth)
        for holidays, told in (None, ""), (FEDERAL, ", with holidays"):
            fit = gnaredge.auto(df.iloc[:end], holidays=holidays)
            for point, label in ("median", "default"), ("mean", "means"):
                errors[label + told].append(fit.forecast(7, point=point).sum(axis=1) - truth)
    errors = pd.DataFrame({label: pd.concat(parts) for label, parts in errors.items()})
    thanksgiving = errors.loc["2014-11-27"] + actual["2014-11-27"]
    ordinary = errors.drop(FEDERAL, errors="ignore")
    parts = ordinary[:"2014-11-19"], ordinary["2014-11-20":], ordinary
    table = pd.concat(
        [*(part.abs().mean() for part in parts), ordinary.mean(), thanksgiving], axis=1
    )
    header = ["", "MAE to 19 November", "after", "all", "mean error", "Thanksgiving"]
    rows = [[label, *(f"{x:.0f}" for x in row)] for label, *row in table.itertuples()]
    yield Table("Trips a day, outside the holidays", header, rows)


def coverage(run):
    """What the 80 % intervals of `auto`'s means cover, for five regions and for longer periods.

    Nodes are dealt into regions by name. A longer period is the next to end, and may have begun.
    """
    rows = []
    for name, df in panels.available(LONGER, run.quick).items():
        (rule, count, stride), steps = LONGER[name], PLANS[name][1]
        steps = {"QS": 3, "W": 7, "D": 24}.get(rule, steps)
        nodes = sorted(set(df.columns.get_level_values(0)))
        regions, hits = {node: i % REGIONS for i, node in enumerate(nodes)}, defaultdict(list)
        for end in len(df) - steps - stride * np.arange(run.size(count, 1)):
            forecast = gnaredge.auto(df.iloc[:end], horizon=steps).get_forecast(steps, point="mean")
            # An edge that has ended is in no total. One without a row had no flow.
            known = df.iloc[: end + steps].loc[:, forecast.predicted_mean.notna().any()]
            outflows = known.T.groupby(level=0).sum()
            sums = {
                "regions": (outflows.groupby(regions).sum().T, {"by": "outflow", "nodes": regions}),
                "network": (outflows.sum().to_frame("network"), {}),
            }
            for label, (actual, options) in sums.items():
                total = forecast.total(**options)
                hits[label].append(covered(total, actual))
                if rule:
                    longer = covered(total.resample(rule), actual.resample(rule).sum())
                    hits[f"{label}, longer"].append(longer)
        labels = "regions", "regions, longer", "network, longer"
        shares = [f"{100 * np.concatenate(hits[k]).mean():.0f}" if hits[k] else "" for k in labels]
        rows.append([name, rule or "", *shares])
    yield Table("Coverage of 80 % intervals", ["panel", "longer period", *labels], rows)


def covered(total, actual):
    lower, upper = total.conf_int(ALPHA)
    return inside(lower, upper, actual.reindex_like(lower)).ravel()


def speed(run):
    """CPU time over that of a fresh `auto`. The news is of a period and a revised history."""
    rows = []
    for name, df in panels.available(PLANS, run.quick).items():
        old, revised = gnaredge.auto(df.iloc[:-1]), 1.01 * df
        new = old.update(revised, refit=True)
        calls = [
            partial(gnaredge.auto, df),
            partial(old.update, df.iloc[-3:]),
            partial(old.update, revised),
            lambda old=old, df=df: old.update(df.iloc[-3:]).forecast(),
            partial(new.news, old),
        ]
        with one_thread():
            fresh, *others = (cost(call, run.size(2, 1)).cpu for call in calls)
        rows.append([name, f"{fresh:.2f}", *(f"{each / fresh:.2f}" for each in others)])
    header = ["panel", "`auto`, s", "update", "of the whole history", "and a forecast", "news"]
    yield Table("Cost in fresh fits", header, rows)


PARTS = [scores, daily_totals, coverage, speed]
