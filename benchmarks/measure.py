"""Time and peak memory, in this process or a fresh one.

Only the standard library is imported at the top, so that a fresh process starts clean.
"""

import os
import pickle
import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Cost(NamedTuple):
    """The least wall and CPU seconds of a call, its memory in bytes, and what it returned.

    `peak` is the whole process's. `added` is the call's own, as `tracemalloc` sees it.
    """

    seconds: float
    cpu: float
    peak: float
    added: float
    result: Any


def cost(function, repeats=1, budget=0.0, trace=False):
    """Call `function` at least `repeats` times, and until `budget` seconds are spent.

    A first call can take ten times as long, while the system finds it memory. Tracing slows a
    call, so `trace` finds `added` in one more.
    """
    walls, cpus, added = [], [], float("nan")
    while len(walls) < repeats or sum(walls) < budget:
        result = None  # Frees the last one.
        wall, cpu = time.perf_counter(), time.process_time()
        result = function()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    peak = peak_bytes()
    if trace:
        tracemalloc.start()
        try:
            function()
            added = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    return Cost(min(walls), min(cpus), peak, added, result)


def peak_bytes():
    """Return this process's peak resident memory on Linux, and NaN elsewhere."""
    status = Path("/proc/self/status")  # getrusage would count the parent's peak too.
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else float("nan")


def isolated(function, tree=ROOT):
    """Return `function()` from a fresh process, which imports the gnaredge of the folder `tree`.

    The function must pickle: one at the top of a module, or a `partial` of one.
    """
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call"
        file.write_bytes(pickle.dumps(function))
        command = [sys.executable, "-m", __name__, file]
        path = os.pathsep.join(map(str, [tree, ROOT]))
        subprocess.run(command, check=True, cwd=tree, env=os.environ | {"PYTHONPATH": path})
        return pickle.loads(file.read_bytes())


@contextmanager
def one_thread():
    """Hold gnaredge and BLAS to one thread, here and in processes started meanwhile."""
    from unittest.mock import patch

    from threadpoolctl import threadpool_limits

    names = ("GNAREDGE_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    with patch.dict(os.environ, dict.fromkeys(names, "1")), threadpool_limits(1):
        yield


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ", ".join(f"{n} {version(n)}" for n in ("numpy", "scipy", "pandas", "statsmodels"))
    processor = name[1] if name else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {libraries}"


if __name__ == "__main__":
    call = Path(sys.argv[1])
    call.write_bytes(pickle.dumps(pickle.loads(call.read_bytes())()))
