"""A progress bar for terminals and notebooks."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gnaredge._tools.checks import flag

_NOTEBOOK_DELAY = 5  # Seconds.


class _NotebookLine:
    """A stream that keeps only its last line on show, and has no output until it has a line."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self.handle: Any = None

    def write(self, text: str) -> None:
        if not text.strip():
            return
        line = {"text/plain": text.strip()}
        if self.handle is None:
            display: Any = sys.modules["IPython.display"].display
            self.handle = display(line, raw=True, display_id=True)
        else:
            self.handle.update(line, raw=True)


@contextmanager
def progress_bar(total: int, progress: object, activity: str, unit: str) -> Iterator[Any]:
    """Yield a bar. A notebook cannot take an output back, so there it waits and ends as a count."""
    from tqdm import tqdm

    ipython: Any = sys.modules.get("IPython")
    notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    delay = _NOTEBOOK_DELAY if notebook and progress is None else 0
    if progress is None:
        progress = notebook or bool(sys.stderr and sys.stderr.isatty())
    hidden = not flag("progress", progress)
    line: Any = _NotebookLine() if notebook else None
    bar = tqdm(
        total=total,
        desc=activity,
        unit=unit,
        leave=False,
        disable=hidden,
        file=line,
        delay=delay,
    )
    try:
        yield bar
    finally:
        bar.close()
        if line is not None and line.handle is not None:
            line.write(f"Ran {bar.n:,} of {total:,} {unit}s.")
