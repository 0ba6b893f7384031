"""Time `read_flows` on a long CSV against `pyarrow.csv.read_csv`, which only parses it.

Run: python benchmarks/reading.py [--rows 20000000] [--repeats 3] [--shuffle] [--marks]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

PERIODS = 100
NODES = 1_000


def write_flows(path: Path, rows: int, shuffle: bool, marks: bool) -> float:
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


def _read_once(reader: str, path: str) -> dict:
    from gnaredge import errors, read_flows

    warnings.simplefilter("ignore", errors.ReadWarning)
    start, cpu = time.perf_counter(), time.process_time()
    table = read_flows(path) if reader == "read_flows" else csv.read_csv(path)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    peak = _peak_bytes()
    total = float(np.nansum(table.to_numpy())) if reader == "read_flows" else None
    return {"seconds": seconds, "cpu_seconds": cpu, "peak_gb": peak / 1e9, "total": total}


def _peak_bytes() -> int:
    # On Linux, ru_maxrss starts from the peak of the parent process.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_fresh_process(reader: str, path: Path) -> dict:
    command = [sys.executable, __file__, "--once", reader, str(path)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def measure(
    rows: int = 20_000_000, repeats: int = 3, shuffle: bool = False, marks: bool = False
) -> list[dict]:
    """Return a record for `rows` / 10 and one for `rows`: the best times and the worst memory."""
    records: list[dict] = []
    for size in (rows // 10, rows):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "flows.csv"
            total = write_flows(path, size, shuffle, marks)
            ours, theirs = [], []
            for _ in range(repeats):
                theirs.append(_in_fresh_process("pyarrow", path))
                ours.append(_in_fresh_process("read_flows", path))
            megabytes = path.stat().st_size / 1e6
        np.testing.assert_allclose([run["total"] for run in ours], total, rtol=1e-9)

        def best(runs: list[dict], key: str = "seconds") -> float:
            return min(run[key] for run in runs)

        records.append(
            {
                "rows": size,
                "file_mb": megabytes,
                "seconds": best(ours),
                "pyarrow_seconds": best(theirs),
                "ratio": best(ours) / best(theirs),
                "cpu_ratio": best(ours, "cpu_seconds") / best(theirs, "cpu_seconds"),
                "peak_gb": max(run["peak_gb"] for run in ours),
                "growth": best(ours) / records[0]["seconds"] if records else None,
            }
        )
    return records


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shuffle", action="store_true", help="put the rows in random order")
    parser.add_argument("--marks", action="store_true", help="suppress a tenth of the values")
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.once:
        print(json.dumps(_read_once(*args.once)))
    else:
        for record in measure(args.rows, args.repeats, args.shuffle, args.marks):
            print("  ".join(f"{k}={round(v, 2):,}" for k, v in record.items() if v is not None))
