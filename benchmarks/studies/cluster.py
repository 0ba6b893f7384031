"""Fit panels that are larger than the memory of a two-worker cluster, and lose a worker midway.

The cluster is started and stopped here, on loopback and without dashboards. The files take 8 bytes
a cell (about 12 for Parquet) in a temporary folder, which is removed afterwards.
"""

import logging
import os
import signal
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pyarrow as pa
import zarr
from distributed import Client, LocalCluster, SchedulerPlugin
from pyarrow import parquet

from benchmarks.measure import cost, peak_bytes
from benchmarks.side_by_side import difference
from benchmarks.tables import Table, duration, gigabytes
from gnaredge import GNAREdge, GNAREdgeDirect, read_flows

WORKERS, WORKER_BYTES = 2, 1_500_000_000
TRUTH = np.array([0.3, 0.25, 0.15, -0.1])  # α and β at lag 1, then at lag 2.
CHUNK_PERIODS, BURN_IN = 8, 30


def network(edges):
    """Return about 60 edges per node, with no loop and no pair of nodes joined twice."""
    nodes = max(edges // 30, 100)
    ends = np.random.default_rng(0).integers(nodes, size=(2, 3 * edges))
    keys = np.unique((ends[0] * nodes + ends[1])[ends[0] < ends[1]])
    return np.divmod(np.sort(np.random.default_rng(1).permutation(keys)[:edges]), nodes)


def simulate(source, target, periods, missing=0.0):
    """Yield each period of the true process, computed without gnaredge."""
    rng, nodes = np.random.default_rng(2), target.max() + 1

    def neighbor_sums(x):
        by_node = np.bincount(source, x, nodes) + np.bincount(target, x, nodes)
        return by_node[source] + by_node[target] - 2 * x

    counts = np.maximum(neighbor_sums(np.ones(len(source))), 1)
    past = [np.zeros(len(source))] * len(TRUTH)
    for period in range(-BURN_IN, periods):
        x = rng.standard_normal(len(source))
        for coefficient, series in zip(TRUTH, past, strict=True):
            x += coefficient * series
        past = [x, neighbor_sums(x) / counts, *past[:2]]
        if period >= 0:
            yield np.where(rng.random(len(x)) < missing, np.nan, x) if missing else x


def write_zarr(path, edges, periods, missing=0.0):
    source, target = network(edges)
    group = zarr.open_group(path, mode="w")
    for name, labels in {"source": source, "target": target, "time": np.arange(periods)}.items():
        group.create_array(name, shape=labels.shape, dtype=labels.dtype)[:] = labels
    layout = {"shape": (periods, edges), "chunks": (CHUNK_PERIODS, edges), "compressors": None}
    flows = group.create_array("flows", dtype="float64", **layout)
    series = simulate(source, target, periods, missing)
    for start in range(0, periods, CHUNK_PERIODS):
        rows = [next(series) for _ in range(min(CHUNK_PERIODS, periods - start))]
        flows[start : start + len(rows)] = np.array(rows)


def write_parquet(path, edges, periods):
    source, target = network(edges)
    ends = {"source": source.astype(np.int32), "target": target.astype(np.int32)}
    schema = pa.schema({"period": "int32", "source": "int32", "target": "int32", "value": "f8"})
    path.mkdir()
    with parquet.ParquetWriter(path / "flows.parquet", schema, use_dictionary=False) as writer:
        for period, values in enumerate(simulate(source, target, periods)):
            columns = {"period": np.full(edges, period, np.int32), **ends, "value": values}
            writer.write_table(pa.table(columns, schema))


@contextmanager
def cluster(folder):
    with (
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            processes=True,
            memory_limit=WORKER_BYTES,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address=None,
            local_directory=str(folder),
            silence_logs=logging.ERROR,
        ) as running,
        Client(running) as client,
    ):
        yield running, client


def larger_than_memory(kind, edges, periods):
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "flows"
        (write_zarr if kind == "Zarr" else write_parquet)(path, edges, periods)
        on_disk = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        with cluster(name) as (_, client):
            processes, idle = client.run(os.getpid), client.run(time.process_time)
            read = cost(partial(read_flows, path, lazy=True))
            check = cost(partial(GNAREdge, read.result, lags=2, stages=1))
            fit = cost(partial(check.result.fit, cov_type="jackknife"))
            res = fit.result
            forecast = cost(partial(res.forecast, 3))
            peaks, cpu = client.run(peak_bytes), client.run(time.process_time)
            restarts = len(set(processes.values()) - set(client.run(os.getpid).values()))
    errors = np.abs(res.params.to_numpy() - TRUTH)
    steps = {"reading": read, "checking": check, "fitting": fit, "forecasting": forecast}
    figures = {
        "on disk": gigabytes(on_disk),
        "as an array": gigabytes(8 * edges * periods),
        "largest peak of a worker": gigabytes(max(peaks.values())),
        "restarts": restarts,
        **{step: duration(found.seconds) for step, found in steps.items()},
        "CPU time of the workers": duration(sum(cpu.values()) - sum(idle.values())),
        "largest error of a coefficient": f"{errors.max():.1e}",
        "largest error, in standard errors": f"{(errors / res.bse.to_numpy()).max():.1f}",
        "forecasts are finite": bool(np.isfinite(forecast.result.to_numpy()).all()),
    }
    title = f"{edges:,} × {periods} from {kind}, on {WORKERS} workers of {gigabytes(WORKER_BYTES)}"
    return Table(title, ["figure", "value"], list(figures.items()))


class Stopper(SchedulerPlugin):
    """Kills the worker, one of this cluster's own, that finishes block number `after`."""

    def __init__(self, processes, after):
        self.processes, self.after = processes, after
        self.finished, self.killed, self.done_when_lost = Counter(), None, None

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if (start, finish) == ("processing", "memory") and str(key).startswith("_visit"):
            self.finished[key] += 1
            if len(self.finished) == self.after and self.killed is None:
                self.killed = worker
                os.kill(self.processes[worker], signal.SIGKILL)

    def remove_worker(self, scheduler, worker, **kwargs):
        if worker == self.killed:
            self.done_when_lost = len(self.finished)


SETTINGS = {"lags": 2, "transform": ("diff", "scale")}
# What builds each model, and the arguments of its `fit`.
MODELS = {
    "least squares": (partial(GNAREdge, **SETTINGS), {"cov_type": "jackknife"}),
    "instruments, period effects, dyadic": (
        partial(GNAREdge, **SETTINGS, time_effects=True),
        {"cov_type": "dyadic", "method": "iv"},
    ),
    "direct": (partial(GNAREdgeDirect, horizon=3), {}),
}


def _results(model, options):
    res = model.fit(**options)
    return res.params, res.bse, res.forecast(3)


def against_memory(run):
    """Compare each model with its fit in memory, killing a worker during `fit`."""
    edges, periods, rows = run.size(10_000, 2_000), 160, []
    # Blocks of two stored chunks each, so that a small panel still has many.
    small_blocks = {"array.chunk-size": 32 * CHUNK_PERIODS * edges}
    with tempfile.TemporaryDirectory() as name, dask.config.set(small_blocks):
        path = Path(name) / "flows"
        write_zarr(path, edges, periods, missing=0.01)
        frame = read_flows(path)
        with cluster(name) as (running, client):
            for label, (build, options) in MODELS.items():
                client.wait_for_workers(WORKERS)
                model = build(read_flows(path, lazy=True))
                # Instruments start with a least-squares pass, which must not be the one to suffer.
                stopper = Stopper(client.run(os.getpid), 45 if "method" in options else 5)
                running.scheduler.add_plugin(stopper, name=label)
                pairs = zip(_results(model, options), _results(build(frame), options), strict=True)
                blocks, done = len(stopper.finished), stopper.done_when_lost or 0
                if not 0 < done < blocks:
                    raise RuntimeError(f"No worker was lost: {done} of {blocks} blocks.")
                again = sum(count > 1 for count in stopper.finished.values())
                gaps = (f"{difference(*pair):.0e}" for pair in pairs)
                rows.append([label, f"{done} of {blocks}", again, *gaps])
    title = f"Relative difference from memory with a worker killed, {edges:,} × {periods}, 1 % gaps"
    yield Table(title, ["model", "lost after block", "redone", "params", "bse", "forecast"], rows)


def from_zarr(run):
    """A Zarr panel that is larger than the workers' memory."""
    yield larger_than_memory("Zarr", *run.size((1_000_000, 800), (2_000, 40)))


def from_parquet(run):
    """The same from a long Parquet table."""
    yield larger_than_memory("Parquet", *run.size((1_000_000, 400), (2_000, 40)))


PARTS = [from_zarr, from_parquet, against_memory]
