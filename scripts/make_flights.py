"""Make gnaredge/datasets/flights.npz from flights-3m.parquet.

The input is in the npm package vega-datasets 3.3.1:

    npm pack vega-datasets@3.3.1
    tar xzf vega-datasets-3.3.1.tgz package/data/flights-3m.parquet
    python scripts/make_flights.py package/data/flights-3m.parquet
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

FIRST_DAY = pd.Timestamp("2001-01-01")
# The input ends with a few flights at midnight on 1 July, which are no sample of that day.
END = pd.Timestamp("2001-07-01")
OUTPUT = Path(__file__).resolve().parents[1] / "gnaredge" / "datasets" / "flights.npz"


def aggregate(flights):
    """Return each route's daily total delay and number of flights: integers give exact means."""
    flights = flights[(flights["date"] >= FIRST_DAY) & (flights["date"] < END)]
    day = (flights["date"] - FIRST_DAY).dt.days.rename("day")
    daily = flights.groupby(["origin", "destination", day])["delay"].agg(["sum", "count"])
    days = range((END - FIRST_DAY).days)
    total, count = (
        daily[name].unstack(fill_value=0).reindex(columns=days, fill_value=0) for name in daily
    )
    airports = np.unique(np.array(total.index.tolist(), dtype=str))
    return {
        "first_day": np.array(FIRST_DAY.date().isoformat()),
        "airports": airports,
        "source": narrowed(np.searchsorted(airports, total.index.get_level_values(0).tolist())),
        "target": narrowed(np.searchsorted(airports, total.index.get_level_values(1).tolist())),
        "total_delay": narrowed(total.to_numpy()),
        "flights": narrowed(count.to_numpy()),
    }


def narrowed(integers):
    """Return `integers` in the smallest signed type that holds them."""
    return np.ascontiguousarray(integers, dtype=np.min_scalar_type(-np.abs(integers).max() - 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parquet", type=Path, help="the path of flights-3m.parquet")
    parser.add_argument("--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()
    arrays = aggregate(pd.read_parquet(arguments.parquet))
    np.savez_compressed(arguments.output, **arrays)
    routes, days = arrays["flights"].shape
    print(f"{arguments.output}: {days} days, {routes:,} routes")


if __name__ == "__main__":
    main()
