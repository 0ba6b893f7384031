"""`read_flows` on folders, and on a long CSV against `pyarrow.csv.read_csv`, a mere parser."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from benchmarks.measure import cost, isolated
from benchmarks.tables import Table, duration, gigabytes
from gnaredge import read_flows
from gnaredge.errors import ReadWarning

PERIODS = 100
NODES = 1_000


def write_flows(path, rows, shuffle=False, marks=False):
    """Write monthly payments among named nodes, and return their total."""
    rng = np.random.default_rng(0)
    edges = np.sort(rng.choice(NODES**2, rows // PERIODS, replace=False))
    names = pa.array([f"N{node:04d}" for node in range(NODES)])
    months = (np.datetime64("2015-01") + np.arange(PERIODS)).astype("datetime64[D]")
    cells = len(edges) * PERIODS
    total = 0.0
    with path.open("wb") as file:
        file.write(b"date,source,target,value\n")
        for part in np.array_split(rng.permutation(cells) if shuffle else np.arange(cells), 20):
            source, target = np.divmod(edges[part // PERIODS], NODES)
            values = rng.lognormal(10, 2, len(part)).round(2)
            hidden = rng.random(len(part)) < 0.1 * marks
            total += values[~hidden].sum()
            text = pc.if_else(pa.array(hidden), "[c]", pa.array(values).cast(pa.string()))
            columns = [months[part % PERIODS], names.take(source), names.take(target), text]
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.table(columns, names=list("abcd")), file, options)
    return total


def _parse(path):
    return cost(partial(csv.read_csv, path))._replace(result=None)


def _read(path):
    with warnings.catch_warnings(action="ignore", category=ReadWarning):
        found = cost(partial(read_flows, path))
    return found._replace(result=np.nansum(found.result.to_numpy()))


def _table(title, run, **layout):
    rows, tenth = [], None
    for size in run.size((2_000_000, 20_000_000), (20_000,)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "flows.csv"
            total = write_flows(path, size, **layout)
            pairs = [
                [isolated(partial(way, path)) for way in (_read, _parse)]
                for _ in range(run.size(3, 1))
            ]
            megabytes = f"{path.stat().st_size / 1e6:,.0f} MB"
        ours, theirs = (min(costs) for costs in zip(*pairs, strict=True))
        np.testing.assert_allclose(ours.result, total, rtol=1e-9)
        ratios = [f"{ours.seconds / theirs.seconds:.1f}", f"{ours.cpu / theirs.cpu:.1f}"]
        growth = tenth and f"{ours.seconds / tenth:.1f}"
        rows.append(
            [size, megabytes, duration(ours.seconds), *ratios, gigabytes(ours.peak), growth]
        )
        tenth = ours.seconds
    header = ["rows", "file", "time", "times pyarrow's", "in CPU time", "peak memory", "growth"]
    return Table(title, header, rows)


def ordered(run):
    """Rows in order of edge and month."""
    yield _table("A long CSV", run)


def untidy(run):
    """Rows in random order, and then a tenth of the values suppressed."""
    yield _table("A long CSV, shuffled", run, shuffle=True)
    yield _table("A long CSV, with marks", run, marks=True)


def _write_files(folder, count, matrices):
    """Write a file a day, of flows among 30 nodes, and return their total."""
    rng, nodes, total = np.random.default_rng(0), [f"N{node}" for node in range(30)], 0
    for day in np.datetime64("2015-01-01") + np.arange(count):
        matrix = pd.DataFrame(rng.integers(1, 1000, (30, 30)), pd.Index(nodes, name="from"), nodes)
        total += matrix.to_numpy().sum()
        long = matrix.melt(var_name="to", ignore_index=False).assign(date=str(day))
        (matrix if matrices else long).to_csv(folder / f"{day}.csv")
    return total


def folders(run):
    """Ten times as many files, long or as matrices."""
    rows = []
    for matrices in (False, True):
        tenth = None
        for count in run.size((30, 300), (3,)):
            with tempfile.TemporaryDirectory() as folder:
                total = _write_files(Path(folder), count, matrices)
                found = min(_read(folder) for _ in range(run.size(3, 1)))
            np.testing.assert_allclose(found.result, total)
            growth, tenth = tenth and f"{found.cpu / tenth:.1f}", found.cpu
            rows.append(["matrices" if matrices else "long", count, duration(found.cpu), growth])
    yield Table("A folder of CSV files", ["layout", "files", "CPU time", "growth"], rows)


PARTS = [ordered, untidy, folders]
