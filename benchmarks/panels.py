"""The real panels, as periods × (source, target).

All but the flights are read from the folders ``data`` and ``panels`` of ``../shared``, or of the
folder that ``GNAREDGE_SHARED`` names.
"""

import os
from pathlib import Path

import pandas as pd

import gnaredge
from benchmarks.measure import ROOT
from benchmarks.runner import Unavailable, skipping

NAMES = ("payments", "australia", "india_air", "flights", "bikeshare", "grid", "trade", "bea")
QUICK_EDGES = 150


def path(name):
    """Return the path of a real file, such as "uk_payments.csv.gz" or "peers.csv"."""
    shared = Path(os.environ.get("GNAREDGE_SHARED", ROOT.parent / "shared")).resolve()
    for folder in "data", "panels":
        if (shared / folder / name).is_file():
            return shared / folder / name
    raise Unavailable(f"there is no {name} under {shared}. Set GNAREDGE_SHARED to move it.")


def load(name, quick=False, complete=True):
    """Return a panel of `NAMES`. With `quick`, keep only some evenly spaced edges.

    `complete` drops the edges with gaps from the payments and the flights.
    """
    if name not in NAMES:
        raise ValueError(f"There is no panel {name!r}. Choose from {', '.join(NAMES)}.")
    if name == "flights":
        wide = gnaredge.datasets.load_flights(complete=complete)
    elif name == "payments":
        long = pd.read_csv(path("uk_payments.csv.gz"), parse_dates=["Date"])
        wide = _pivot(long, "Date", "Payer_SIC", "Payee_SIC", "Value_GBP")
        wide = wide.dropna(axis=1) if complete else wide
    elif name == "australia":
        long = pd.read_csv(path("au_domestic_routes.csv")).drop_duplicates()
        long["date"] = pd.to_datetime(long[["year", "month"]].assign(day=1))
        wide = _pivot(long, "date", "origin_airport", "dest_airport", "n_passengers")
    else:
        long = pd.read_parquet(path(f"{name}.parquet"))
        wide = _pivot(long, "time", "source", "target", "value").sort_index(axis=1)
    return wide.iloc[:, :: max(wide.shape[1] // QUICK_EDGES, 1)] if quick else wide


def available(names=NAMES, quick=False):
    """Return the panels that this machine has, by name, and report the others as skipped."""
    found = {}
    for name in names:
        with skipping(name):
            found[name] = load(name, quick)
    return found


def _pivot(long, time, source, target, value):
    wide = long.pivot(index=time, columns=[source, target], values=value).astype(float)
    if isinstance(wide.index, pd.DatetimeIndex):
        wide.index = pd.DatetimeIndex(wide.index, freq="infer")
    return wide
