"""Run the same tasks on the working tree and on an earlier commit."""

import subprocess
import sys
import tempfile
from contextlib import nullcontext
from functools import partial
from operator import attrgetter
from pathlib import Path

from benchmarks.measure import ROOT, cost, isolated, one_thread
from benchmarks.runner import Unavailable
from benchmarks.tables import Table, duration


def side_by_side(title, tasks, run, rounds=3, budget=0.5, threads=False):
    """Tabulate the time, memory and results of `tasks`, now and at the commit `run.against`.

    `tasks` maps labels to functions that pickle. Each prepares its input, untimed, and returns the
    function to time, whose result is numeric or None. Its module must import under both commits.
    Every round starts a process for each commit, in alternating order, which repeats the call for
    `budget` seconds after a warm-up. A `budget` of 0 times the first call alone.
    With `threads`, both commits use their default threads, and wall time is compared.
    """
    rows, clock = [], attrgetter("seconds" if threads else "cpu")
    with tempfile.TemporaryDirectory() as folder, nullcontext() if threads else one_thread():
        earlier = extract(run.against, Path(folder).resolve())
        for label, task in tasks.items():
            costs = {ROOT: [], earlier: []}
            for number in range(run.size(rounds, 1)):
                for tree in (earlier, ROOT) if number % 2 else (ROOT, earlier):
                    call = partial(_measure, task, tree, run.size(budget, 0))
                    costs[tree].append(isolated(call, tree))
            now, then = (min(each, key=clock) for each in costs.values())
            times = [duration(clock(then)), duration(clock(now)), f"{clock(now) / clock(then):.2f}"]
            memory = f"{now.peak / then.peak:.2f}"
            rows.append([label, *times, memory, f"{difference(now.result, then.result):.1g}"])
            print(*rows[-1], sep="; ", file=sys.stderr)  # A whole table can take minutes.
    header = ["task", run.against, "now", "time ratio", "peak memory ratio", "largest difference"]
    timed = "wall time with the default threads" if threads else "CPU time on one thread"
    note = (
        f"Times are the least {timed}, and memory is the whole process's. "
        "Differences are relative to the largest earlier value."
    )
    return Table(title, header, rows, note)


def extract(commit, folder):
    """Unpack the package as it was at `commit` into `folder`."""
    command = ["git", "archive", commit, "gnaredge"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Unavailable(f"git cannot read {commit}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def difference(now, then):
    """Return max |now - then| / max |then|, or infinity if their shapes or gaps differ."""
    import numpy as np

    now, then = np.asarray(now, float), np.asarray(then, float)
    if now.shape != then.shape or (np.isnan(now) != np.isnan(then)).any():
        return np.inf
    size = np.abs(then).max(where=np.isfinite(then), initial=0) or 1
    unequal = (now != then) & ~np.isnan(then)
    return np.abs(now[unequal] - then[unequal]).max(initial=0) / size


def _measure(task, tree, budget):
    function = task()
    if budget:
        function()  # The first call pays for gnaredge's lazy imports.
    found = cost(function, budget=budget)
    import numpy as np

    import gnaredge

    if Path(gnaredge.__file__).parents[1] != tree:
        raise RuntimeError(f"Measured {gnaredge.__file__}, and not the package in {tree}.")
    return found._replace(result=np.asarray(found.result, float))


def importing():
    """The task of a first import. It lives here, where nothing has imported gnaredge yet."""
    return lambda: exec("from gnaredge import GNAREdge, read_flows", {})
