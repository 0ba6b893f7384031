"""Run block-wise numpy work on several cores, with results that do not depend on how many."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from gnaredge.errors import SpecificationError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_VARIABLE = "GNAREDGE_THREADS"
_MOST_THREADS = 8  # The work is bound by memory, so more gain little.
_LEAST_CELLS = 8_000_000  # Below this, threads lose more in waiting for each other than they save.
_BATCH = 4


def thread_count() -> int:
    """Return how many threads to use. A worker thread, such as Dask's, starts no more."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    setting = os.environ.get(_VARIABLE)
    if setting is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _MOST_THREADS)
    if not setting.isdecimal() or int(setting) < 1:
        raise SpecificationError(f"{_VARIABLE} must be a positive integer; got {setting!r}.")
    return int(setting)


def ordered_map(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    cells: int,
    most_threads: int | None = None,
) -> Iterator[_Result]:
    """Yield `function` of each item in order, holding only a few results at a time.

    `cells` is how many values take as long to copy as the job takes, which decides whether threads
    are worth starting. `most_threads` bounds the memory of a job with large temporaries.
    """
    threads = thread_count() if cells >= _LEAST_CELLS and len(items) > 1 else 1
    threads = min(threads, most_threads or threads)
    if threads == 1:
        yield from map(function, items)
        return

    def run(batch: Sequence[_Item]) -> list[_Result]:
        return [function(item) for item in batch]

    size = max(1, min(_BATCH, len(items) // (4 * threads)))
    pending: deque[Future[list[_Result]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(items), size):
            # The copied context carries numpy's error state into the thread.
            context = contextvars.copy_context()
            pending.append(pool.submit(context.run, run, items[first : first + size]))
            if len(pending) > 2 * threads:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
