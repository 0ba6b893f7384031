import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from gnaredge.datasets import load_airports, load_flights


def test_the_complete_routes_are_those_of_all_routes_without_a_gap():
    complete, every = load_flights(), load_flights(complete=False)
    assert complete.shape == (181, 2084)
    assert every.shape == (181, 3399)
    assert complete.index.equals(pd.date_range("2001-01-01", "2001-06-30"))
    assert complete.index.freqstr == "D"
    assert complete.columns.names == ["source", "target"]
    pd.testing.assert_frame_equal(complete, every.dropna(axis=1))


def test_a_cell_is_the_exact_mean_of_the_source_records():
    delays = [0, 16, 29, 67, -3, -12, -9, 69, -19, 0, 57, -1, 47, 15, 20, 10, 49, 48, -6, 54]
    delays += [-19, -24, 39]
    assert load_flights().loc["2001-01-01", ("ATL", "ORD")] == sum(delays) / len(delays)


def test_an_airport_averages_its_departures_on_the_routes_with_gaps():
    airports, daily, every = load_airports(), load_flights(), load_flights(complete=False)
    occasional = every.drop(columns=daily.columns).T.groupby(level="source")
    low, high = (x.T[airports.columns] for x in (occasional.min(), occasional.max()))
    assert airports.index.equals(daily.index)
    assert airports.columns.isin(daily.columns.get_level_values("source")).all()
    assert airports.isna().equals(low.isna())
    assert not ((airports < low - 1e-12) | (airports > high + 1e-12)).any(axis=None)


def test_each_call_gives_a_new_frame():
    changed = load_flights()
    changed.iloc[0, 0] = np.nan
    assert load_flights().notna().all(axis=None)


def test_the_script_sums_by_route_and_day_without_july():
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "make_flights.py"))
    times = ["2001-01-01 00:01", "2001-01-01 23:59", "2001-06-30 12:00", "2001-07-01 00:00"]
    records = pd.DataFrame(
        {
            "date": pd.to_datetime(times),
            "delay": [100, 28, -5, 9],
            "origin": "B",
            "destination": "A",
        }
    )
    arrays = script["aggregate"](records)
    assert arrays["airports"][arrays["source"]].tolist() == ["B"]
    assert arrays["total_delay"].tolist() == [[128, *[0] * 179, -5]]
    assert arrays["flights"].tolist() == [[2, *[0] * 179, 1]]
