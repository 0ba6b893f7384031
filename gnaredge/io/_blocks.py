"""From a file that can be read a few periods at a time to a Dask array."""

import uuid
from collections.abc import Iterable
from typing import Protocol

import numpy as np
import pandas as pd

from gnaredge._tools.types import Floats
from gnaredge.errors import UnsupportedError
from gnaredge.io._options import Options
from gnaredge.lazy import LazyPanel

_MOST_REREADS = 4


class BlockReader(Protocol):
    """All that a worker needs in order to read any run of periods."""

    def read(self, start: int, stop: int) -> Floats:
        """Return these periods, as (periods, edges)."""


def lazy_panel(
    reader: BlockReader, blocks: list[tuple[int, int]], index: pd.Index, columns: pd.Index
) -> LazyPanel:
    """Return the panel with one chunk per block. The reader stands in the graph only once."""
    from dask import array

    token = uuid.uuid4().hex
    name, shared = f"read-flows-{token}", f"flows-file-{token}"
    graph: dict[object, object] = {
        (name, number, 0): (_read, shared, *block) for number, block in enumerate(blocks)
    }
    graph[shared] = reader
    chunks = tuple(stop - start for start, stop in blocks), (len(columns),)
    return LazyPanel(array.Array(graph, name, chunks, meta=np.empty((0, 0))), index, columns)


def _read(reader: BlockReader, start: int, stop: int) -> Floats:
    return reader.read(start, stop)


def note_rereads(times: float, cure: str, notes: list[str]) -> None:
    """Say so if the file is laid out so that a pass over the blocks reads it many times."""
    if times > _MOST_REREADS:
        notes.append(
            f"The file mixes the periods of different blocks, so each pass reads it about "
            f"{times:,.0f} times. {cure}"
        )


def refuse_options(options: Options, names: Iterable[str], reason: str) -> None:
    """Refuse any of these options that was given."""
    for name in names:
        if (given := getattr(options, name)) != getattr(Options(), name):
            shown = "header=False" if name == "headless" else f"{name}={given!r}"
            raise UnsupportedError(f"{shown} {reason}")
