"""A panel on Dask gives the results of the same panel in memory, and is never loaded whole."""

import inspect
import os
import pickle
import signal
import subprocess
import sys
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster, SchedulerPlugin
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import GNAREdge, GNAREdgeProcess, graphs, network_acf, read_flows, select_order
from gnaredge._model.dask import stream
from gnaredge.errors import (
    DataError,
    DataWarning,
    GNAREdgeError,
    InputTypeError,
    LimitError,
    UnsupportedError,
)
from gnaredge.lazy import LazyPanel

GRAPH = graphs.erdos_renyi(14, 30, seed=0)
FLOWS = 20 + GNAREdgeProcess(GRAPH, 0.3, 0.4).simulate(48, seed=0)
FLOWS.index = pd.date_range("2020-01", periods=48, freq="MS")
RNG = np.random.default_rng(0)
SIZES = pd.Series(RNG.uniform(1, 5, 30), FLOWS.columns)
MATRIX = RNG.uniform(size=(30, 30))
FUEL = pd.Series(RNG.normal(size=52), pd.date_range("2020-01", periods=52, freq="MS"), name="fuel")


@pytest.fixture(autouse=True)
def small_blocks():
    with dask.config.set({"array.chunk-size": 1, "scheduler": "sync"}):
        yield


def lazy(frame, chunks=(7, -1)):
    return LazyPanel(da.from_array(frame.to_numpy(), chunks), frame.index, frame.columns)


def gappy(kind):
    frame = FLOWS.copy()
    if kind == "early":
        frame.iloc[20:22, 3] = frame.iloc[30] = np.nan
    elif kind == "far back":
        frame.iloc[25:, 4] = np.nan
    elif kind == "everywhere":
        frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.1)
        frame.iloc[9:, 4] = frame.iloc[:17, 5] = np.nan
    return frame


def two_workers(processes=False):
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=processes,
        memory_limit="6GB",
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
    )


def assert_same_fit(found, expected, exog=None):
    assert found.nobs == expected.nobs
    for name in ("params", "bse", "ssr", "rsquared"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    ours, theirs = (
        res.get_forecast(3, exog, ended="forecast").summary_frame() for res in (found, expected)
    )
    assert_frame_equal(ours, theirs, rtol=1e-9, atol=0)


@pytest.mark.parametrize("gaps", [None, "early", "far back", "everywhere"])
@pytest.mark.parametrize(
    "transform",
    [None, ("center", "scale"), ("log", "diff", "scale"), ("diff", "seasonal_diff", "center")],
)
def test_transforms_and_gaps_give_the_fit_and_forecasts_in_memory(transform, gaps):
    frame, options = gappy(gaps), {"lags": 2, "transform": transform, "period": 4}
    found, expected = (GNAREdge(data, **options).fit("jackknife") for data in (lazy(frame), frame))
    assert_same_fit(found, expected)


@pytest.mark.parametrize("chunks", [(1, -1), (48, -1), (20, 13), ((2, 0, 45, 1), (30,))])
def test_any_chunks_of_a_plain_array_give_the_same_fit(chunks):
    values, options = gappy("far back").to_numpy("float32"), {"transform": ("diff", "scale")}
    found = GNAREdge(da.from_array(values, chunks), GRAPH, [1, 5], **options).fit()
    assert_same_fit(found, GNAREdge(values, GRAPH, [1, 5], **options).fit())


def test_masked_cells_are_missing():
    values = gappy("early").to_numpy()
    masked = da.ma.masked_equal(da.from_array(np.nan_to_num(values), (9, -1)), 0)
    assert_same_fit(GNAREdge(masked, GRAPH).fit(), GNAREdge(values, GRAPH).fit())


@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({"stages": [2, 0], "hold_back": 9}, {"cov_type": "cluster"}),
        ({"weights": SIZES}, {"cov_type": "driscoll-kraay"}),
        ({"weights": MATRIX}, {}),
        ({"groups": SIZES > 3, "neighbors": "group"}, {}),
        ({"trend": "ct", "seasonal": True, "workdays": True, "transform": "diff"}, {}),
        ({"exog": {"fuel": gnaredge.Exog(FUEL[:48], lags=[0, 3]), "size": SIZES}}, {}),
    ],
)
def test_terms_weights_and_covariances_are_those_in_memory(options, fitting):
    frame = gappy("far back")
    found, expected = (GNAREdge(x, lags=2, **options).fit(**fitting) for x in (lazy(frame), frame))
    assert_same_fit(found, expected, {"fuel": FUEL[48:51]} if "exog" in options else None)


@pytest.mark.parametrize("effects", [False, "source"])
@pytest.mark.parametrize(
    "how",
    [
        ("HC1",),
        ("dyadic",),
        *(("cluster", {"groups": g}) for g in ("edge", ["source", "target"], ["time", "pair"])),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*negative variance")
def test_errors_by_edge_and_node_are_those_in_memory(how, effects):
    frame = FLOWS if effects else gappy("everywhere")
    here, there = (
        GNAREdge(data, transform="center", time_effects=effects).fit(*how)
        for data in (frame, lazy(frame, (16, -1)))
    )
    assert_allclose(there.cov_params(), here.cov_params(), rtol=1e-8)
    assert there.df_resid_inference == here.df_resid_inference


@pytest.mark.parametrize("gaps", [None, "everywhere"])
@pytest.mark.parametrize(
    ("options", "cov_type"),
    [
        ({"transform": ("center", "scale"), "time_effects": True}, "jackknife"),
        ({"transform": ("diff", "scale"), "trend": "c", "weights": SIZES}, "dyadic"),
        ({"trend": "ct", "exog": {"size": SIZES}, "hold_back": 5}, "HC1"),
        ({"time_effects": True, "exog": {"size": SIZES}, "stages": 2}, "nonrobust"),
        ({"time_effects": True, "exog": {"z": gappy("early")[::-1].set_axis(FLOWS.index)}}, "HC1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(negative variance|instruments are weak)")
def test_instruments_give_the_fit_in_memory(options, cov_type, gaps):
    frame = gappy(gaps)
    found, expected = (
        GNAREdge(data, lags=2, **options).fit(cov_type, method="iv")
        for data in (lazy(frame, (9, -1)), frame)
    )
    for name in ("params", "bse", "ssr", "df_resid_inference"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize(("gaps", "method"), [(None, "iv"), ("everywhere", "ols")])
@pytest.mark.filterwarnings("ignore:.*instruments are weak")
def test_node_effects_give_the_fit_in_memory(gaps, method):
    frame, options = gappy(gaps), {"time_effects": "source", "transform": "scale"}
    assert_same_fit(*(GNAREdge(x, **options).fit(method=method) for x in (lazy(frame), frame)))


def test_huge_levels_and_constant_edges_lose_no_accuracy():
    frame = FLOWS + 1e7
    found, expected = (GNAREdge(x, lags=2, trend="c").fit() for x in (lazy(frame), frame))
    assert_allclose(found.params, expected.params, rtol=1e-6)
    frame.iloc[:, 2] = 0.1
    found, expected = (GNAREdge(x, transform=("center", "scale")) for x in (lazy(frame), frame))
    assert_allclose(found.fit().params, expected.fit().params, rtol=1e-6)
    assert_allclose(found.fit().forecast(2).iloc[:, 2], 0.1, rtol=1e-12)


@pytest.mark.parametrize(("ic", "transform"), [("bic", "center"), ("forecast", "diff")])
def test_order_selection_is_that_in_memory(ic, transform):
    frame = gappy("early")
    found, expected = (
        select_order(x, None, 3, 2, ic, transform=transform) for x in (lazy(frame), frame)
    )
    assert_frame_equal(found.table, expected.table, rtol=1e-9)
    assert_same_fit(found.model.fit(), expected.model.fit())


def test_the_network_acf_is_that_in_memory():
    assert_frame_equal(network_acf(lazy(FLOWS)).pacf, network_acf(FLOWS).pacf, rtol=1e-9)


def test_a_fit_from_parquet_pickles_without_its_data_and_outlives_the_file(tmp_path):
    path = tmp_path / "flows.parquet"
    table = FLOWS.rename_axis("date").unstack().rename("value").reset_index().sort_values("date")
    table.to_parquet(path, row_group_size=150, index=False)
    expected = GNAREdge(read_flows(path), transform="center").fit()
    with dask.config.set({"array.chunk-size": 32 * 450}):
        found = GNAREdge(read_flows(path, lazy=True), transform="center").fit()
        found = pickle.loads(pickle.dumps(found))
        assert "Dask, so its residuals were not tested" in " ".join(str(found.summary()).split())
        found.remove_data()
    path.unlink()
    assert_same_fit(found, expected)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        (-1.0, {"transform": ("log", "scale")}),
        (1.0, {"transform": ("scale", "diff", "log1p")}),
        (np.nan, {"missing": "raise"}),
        (1e200, {"transform": "scale"}),
        (1e200, {}),
        (-1e200, {"transform": "diff"}),
        (20.0, {"lags": 47, "transform": "diff"}),
        (20.0, {"transform": "seasonal_diff", "period": 48}),
    ],
)
def test_bad_values_get_the_error_that_they_get_in_memory(cell, options):
    frame = FLOWS.copy()
    frame.iloc[[6, 7, 40], [9, 2, 20]] = cell
    messages = []
    for data in (lazy(frame), frame):
        with pytest.raises(GNAREdgeError) as caught, np.errstate(over="ignore"):
            GNAREdge(data, **options).fit()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_an_infinite_cell_and_an_empty_edge_are_named():
    frame, name = FLOWS.copy(), "{}->{}".format(*FLOWS.columns[5])
    frame.iloc[13, 5] = np.inf
    with pytest.raises(DataError, match=f"infinite values: {name} at 2021-02-01\\."):
        GNAREdge(lazy(frame), transform=("diff", "scale"))
    frame.iloc[:, 5] = np.nan
    with pytest.warns(DataWarning, match=f"no value at all.*{name}"):
        GNAREdge(lazy(frame))


class Tasks(Callback):
    """Counts the tasks that Dask runs, and the most cells that it holds or returns."""

    run = held = largest = 0

    def _posttask(self, key, result, graph, state, worker):
        self.run += 1
        self.largest = max(self.largest, getattr(result, "size", 0))
        self.held = max(self.held, sum(getattr(x, "size", 0) for x in state["cache"].values()))


def generated(periods, chunk=10):
    return da.random.default_rng(0).normal(size=(periods, 30), chunks=(chunk, -1))


def test_the_memory_of_a_fit_does_not_grow_with_the_periods():
    with Tasks() as tasks:
        GNAREdge(generated(600), GRAPH, 2, transform=("diff", "scale")).fit().forecast()
    assert 10 * 30 <= tasks.held <= 6 * 10 * 30  # Of 60 chunks.


@pytest.mark.parametrize(
    "options",
    [{"alpha": "edge"}, {"alpha": "shrunk"}, {"edge_effects": True}, {"weights": "leadlag"}],
)
def test_an_unsupported_model_is_refused_before_any_pass(options):
    with Tasks() as tasks, pytest.raises(UnsupportedError, match=r"Dask.*compute\(\)"):
        GNAREdge(lazy(FLOWS), **options)
    assert not tasks.run


def test_what_needs_the_whole_panel_says_so_and_computes_nothing(tmp_path):
    res, by_node = GNAREdge(lazy(FLOWS)).fit(), GNAREdge(lazy(gappy("early")), time_effects="both")
    calls = [
        lambda: res.model.fit(loss="huber"),
        lambda: by_node.fit(method="iv"),
        lambda: res.model.loglike(res.params),
        lambda: res.append(res.model.endog),
        lambda: res.apply(lazy(FLOWS)),
        lambda: res.save(tmp_path / "fit.gnar"),
        lambda: res.resid,
        lambda: res.fittedvalues,
        lambda: select_order(lazy(FLOWS), ic="forecast", transform="scale"),
        res.predict,
        res.test_normality,
        res.diagnostic_summary,
    ]
    with Tasks() as tasks:
        for call in calls:
            with pytest.raises(UnsupportedError, match="Dask"):
                call()
    assert not tasks.run


def test_coefficients_from_dask_apply_to_a_part_in_memory():
    found, expected = (GNAREdge(x, transform="scale").fit() for x in (lazy(FLOWS), FLOWS))
    part = lazy(FLOWS)[-12:].compute()
    assert_frame_equal(found.apply(part).resid, expected.apply(part).resid, rtol=1e-9)


def test_no_member_of_the_results_loads_the_panel(monkeypatch):
    res, fetched, apply = GNAREdge(generated(1000, 100), GRAPH).fit(), set(), stream.Stream.apply

    def recorded(self, function, window):
        fetched.update(range(window.first, window.stop))
        return apply(self, function, window)

    monkeypatch.setattr(stream.Stream, "apply", recorded)
    with Tasks() as tasks, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in sorted(set(dir(res)) - {"remove_data"}):
            try:
                member = None if name.startswith("_") else getattr(res, name)
                required = inspect.ismethod(member) and any(
                    p.default is p.empty for p in inspect.signature(member).parameters.values()
                )
                if inspect.ismethod(member) and not required:
                    member()
            except GNAREdgeError as error:
                assert "remove_data" not in str(error), name  # noqa: PT017
    plt.close("all")
    assert len(fetched) == 201  # The residuals behind the intervals, and their one lag.
    assert tasks.largest <= 101 * 30


TAKE_DASK = {"GNAREdge", "select_order", "network_acf"}
TAKE_NO_PANEL = {"Exog", "GNAREdgeProcess", "GNAREdgeResults", "load", "results_table"}
READ_LABELS_ONLY = {"edge_neighbors", "find_groups", "network_summary"}
ARGUMENTS = {
    "sparsify": {"edges": 5},
    "drop_sparse": {"max_missing": 0},
    "edge_neighbors": {"edge": FLOWS.columns[0]},
    "find_groups": {"seed": 0},
}


@pytest.mark.parametrize("name", sorted(set(gnaredge._HOMES) - TAKE_DASK - TAKE_NO_PANEL))
def test_no_other_public_function_computes_lazy_data(name):
    function = getattr(gnaredge, name)
    if not inspect.isfunction(function):
        pytest.skip("It is a class that takes no panel.")
    _, *others = inspect.signature(function).parameters.values()
    required = (p.name for p in others if p.default is p.empty and p.kind != p.VAR_KEYWORD)
    arguments = dict.fromkeys(required, 2) | ARGUMENTS.get(name, {})
    if name in READ_LABELS_ONLY:
        with Tasks() as tasks:
            assert str(function(lazy(FLOWS), **arguments)) == str(function(FLOWS, **arguments))
        assert not tasks.run
    unlabeled = [generated(48), dd.from_array(generated(48))]
    for data in unlabeled + [lazy(FLOWS)] * (name not in READ_LABELS_ONLY):
        with Tasks() as tasks, pytest.raises(UnsupportedError, match="Dask"):
            function(data, **arguments)
        assert not tasks.run


@pytest.mark.parametrize("argument", ["graph", "weights", "groups", "exog"])
def test_no_other_argument_computes_a_dask_array(argument):
    with Tasks() as tasks, pytest.raises(GNAREdgeError):
        GNAREdge(FLOWS, **{argument: generated(48)})
    assert not tasks.run


def test_data_that_are_no_panel_are_refused():
    array = generated(48)
    with pytest.raises(UnsupportedError, match="to_dask_array"):
        GNAREdge(dd.from_array(array), GRAPH)
    with Tasks() as tasks, pytest.raises(GNAREdgeError):
        GNAREdge.from_formula("y ~ own(1)", dd.from_array(array), time=0, source=1, target=2)
    assert not tasks.run
    for wrong in (array[0], array.astype(complex), dask.delayed(1)):
        with pytest.raises(InputTypeError, match="Dask"):
            GNAREdge(wrong, GRAPH)
    with pytest.raises(DataError, match="compute_chunk_sizes"):
        GNAREdge(array[array[:, 0] > 0], GRAPH)
    with pytest.raises(DataError, match="graph"):
        GNAREdge(array)


def test_long_chunks_are_refused_with_a_cure_that_works(monkeypatch):
    array = generated(400, 400)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "1e-4")
    with dask.config.set({"array.chunk-size": "128MiB"}):
        with pytest.raises(LimitError, match=r"spans 400 periods.*rechunk") as caught:
            GNAREdge(array, GRAPH)
        periods = int(str(caught.value).partition("rechunk((")[2].partition(",")[0])
        assert GNAREdge(array.rechunk((periods, -1)), GRAPH).fit().nobs == 399 * 30


# Even without a dashboard, a scheduler tries the usual port first, and leaks a socket if taken.
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use", "ignore::ResourceWarning")
@pytest.mark.slow
def test_a_cluster_does_the_work_and_its_memory_bounds_the_chunks():
    frame, options = gappy("far back"), {"stages": 2, "transform": ("diff", "scale")}
    with dask.config.set(scheduler=None), two_workers() as cluster, Client(cluster):
        with Tasks() as local_tasks:
            found = GNAREdge(lazy(frame), **options).fit("jackknife")
            assert_same_fit(found, GNAREdge(frame, **options).fit("jackknife"))
        assert not local_tasks.run
        assert all(worker.state.executed_count for worker in cluster.workers.values())
        ring = [(node, node + 1) for node in range(200)]
        with pytest.raises(LimitError, match="a worker's thread"):
            GNAREdge(da.zeros((700_000, 200), chunks=-1), ring)


class Stopper(SchedulerPlugin):
    """Kills the worker, one of the test's own, that finishes the first task of a kind.

    A worker that is merely closed within this process can leave its peer's request open for ever.
    """

    def __init__(self, processes, kind):
        self.processes, self.kind, self.killed, self.lost = processes, kind, None, []

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if finish == "memory" and str(key).startswith(self.kind) and self.killed is None:
            self.killed = worker
            os.kill(self.processes[worker], signal.SIGTERM)

    def remove_worker(self, scheduler, worker, **kwargs):
        self.lost.append(worker)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(instruments are weak|taken to have ended)")
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    ("fit", "kind"),
    [
        (lambda x: GNAREdge(x, transform="scale", time_effects=True).fit(method="iv"), "_amount"),
        (lambda x: gnaredge.GNAREdgeDirect(x, horizon=2).fit(), "_visit_edges"),
    ],
)
def test_a_lost_worker_changes_nothing(fit, kind):
    frame = gappy("everywhere")
    with dask.config.set(scheduler=None), two_workers(True) as cluster, Client(cluster) as client:
        stopper = Stopper(client.run(os.getpid), kind)
        cluster.scheduler.add_plugin(stopper)
        found, expected = fit(lazy(frame, (16, -1))), fit(frame)
        assert stopper.lost == [stopper.killed]
        assert_allclose(found.bse, expected.bse, rtol=1e-7)
        ours, theirs = (res.forecast(2, late="ignore") for res in (found, expected))
        assert_frame_equal(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_an_ordinary_fit_imports_no_dask_and_a_lazy_one_needs_no_setup():
    code = (
        "import sys, gnaredge; flights = gnaredge.read_flows(gnaredge.datasets.load_flights());"
        "gnaredge.GNAREdge(flights).fit().forecast();"
        "assert not {'dask', 'distributed', 'zarr'} & set(sys.modules);"
        "import dask.array; array = dask.array.from_array(flights.to_numpy(), (60, -1));"
        "assert gnaredge.GNAREdge(array, flights.columns).fit().nobs == 180 * 2084"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_complete_panel_learns_the_levels_that_later_gaps_need():
    flows = FLOWS * SIZES
    newer = flows.copy()
    newer.iloc[-3:, ::2] = np.nan
    found, expected = (GNAREdge(x, time_effects="source").fit() for x in (lazy(flows), flows))
    assert_allclose(found.apply(newer).forecast(2), expected.apply(newer).forecast(2))


def test_wald_tests_choose_the_order_that_they_choose_in_memory():
    options = {"maxlag": 2, "maxstage": 1, "ic": "wald", "transform": "center"}
    found, expected = (select_order(x, **options) for x in (lazy(FLOWS, (24, -1)), FLOWS))
    assert str(found.summary()) == str(expected.summary())


def test_groups_are_found_for_an_array_without_reading_it():
    with Tasks() as tasks:
        groups = gnaredge.find_groups(lazy(FLOWS).values, GRAPH, seed=0)
    assert groups.tolist() == gnaredge.find_groups(FLOWS, seed=0).tolist()
    assert not tasks.run
