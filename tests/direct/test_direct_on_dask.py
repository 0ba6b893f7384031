"""The direct model gives on Dask what it gives in memory, and refuses the rest before any work."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from gnaredge import GNAREdgeDirect, GNAREdgeProcess, graphs
from gnaredge.errors import DataError, DataWarning, UnsupportedError
from gnaredge.lazy import LazyPanel

pytestmark = pytest.mark.filterwarnings("ignore:.*taken to have ended")


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set({"array.chunk-size": 1, "scheduler": "sync", "num_workers": 1}):
        yield


def flows(periods, level):
    """Edges with gaps, of which one has ended, one lies dormant and one has a wild value."""
    frame = level + GNAREdgeProcess(graphs.erdos_renyi(14, 40, seed=0), 0.3, 0.4).simulate(
        periods, seed=0
    )
    frame.index = pd.period_range("1980-01", periods=periods, freq="M")
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.05)
    frame.iloc[-20:, 4], frame.iloc[-20:, 21], frame.iloc[-9, 33] = np.nan, 0.0, 1e4
    return frame


def lazy(frame, chunks=(13, -1)):
    return LazyPanel(da.from_array(frame.to_numpy(), chunks), frame.index, frame.columns)


@pytest.mark.parametrize(
    ("periods", "level", "chunks", "options"),
    [
        (60, 20, (13, -1), {}),
        (60, 0, (25, 11), {}),
        (60, 20, (60, -1), {"neighbors": False}),
        (430, 0, (100, -1), {}),
    ],
)
def test_estimates_forecasts_and_intervals_are_those_in_memory(periods, level, chunks, options):
    frame = flows(periods, level)
    found, expected = (
        GNAREdgeDirect(data, horizon=2, **options).fit() for data in (lazy(frame, chunks), frame)
    )
    assert_allclose(found.params, expected.params, rtol=1e-7, atol=1e-10)
    assert str(found.summary()) == str(expected.summary())
    ours, theirs = (res.get_forecast(5, late="ignore").summary_frame() for res in (found, expected))
    assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("values", [[0.0, 0.0], [1.0, np.nan], [1.0, np.inf]])
def test_bad_values_get_the_error_that_they_get_in_memory(values):
    frame = flows(60, 20)
    frame[:] = np.tile(values, 30)[:, None]
    messages = []
    for data in frame, lazy(frame):
        with pytest.raises(DataError) as caught:
            GNAREdgeDirect(data)
        messages.append(str(caught.value)[:29])
    assert messages[0] == messages[1]


def test_what_needs_the_whole_panel_says_so_and_computes_nothing(tmp_path):
    frame, tasks = flows(60, 20), []
    res = GNAREdgeDirect(lazy(frame[:-1]), horizon=2).fit()
    calls = [
        res.get_forecast(1, late="ignore").total,
        lambda: res.resid,
        lambda: res.append(frame[-1:]),
        lambda: res.save(tmp_path / "fit.gnar"),
    ]
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        for call in calls:
            with pytest.raises(UnsupportedError, match=r"Dask.*compute\(\)"):
                call()
    assert not tasks
    assert not list(tmp_path.iterdir())


def test_late_edges_bring_a_warning_since_they_are_not_nowcast():
    frame = flows(60, 20).ffill().bfill()
    GNAREdgeDirect(lazy(frame), horizon=2).fit().forecast()
    frame.iloc[-1, :7] = frame.iloc[-20:, 9] = np.nan  # The last has ended, so it is not late.
    res = GNAREdgeDirect(lazy(frame), horizon=2).fit()
    with pytest.warns(DataWarning, match="are late: .* and 2 more"):
        found = res.forecast()
    assert_frame_equal(found, res.forecast(late="ignore"))
