"""From a file that can be read a few periods at a time to a Dask array."""

import operator
import uuid
from collections.abc import Callable

import numpy as np
import pandas as pd

from gnaredge._tools.types import Floats
from gnaredge.lazy import LazyPanel

_MOST_REREADS = 4


def lazy_panel(
    read: Callable[[int, int], Floats],
    blocks: list[tuple[int, int]],
    index: pd.Index,
    columns: pd.Index,
) -> LazyPanel:
    """Return the panel whose chunks are ``read(start, stop)``, each (periods, edges)."""
    from dask import array

    token = uuid.uuid4().hex
    name, shared = f"read-flows-{token}", f"flows-file-{token}"
    graph: dict[object, object] = {
        (name, number, 0): (operator.call, shared, *block) for number, block in enumerate(blocks)
    }
    graph[shared] = read  # one copy, however many blocks there are
    chunks = tuple(stop - start for start, stop in blocks), (len(columns),)
    return LazyPanel(array.Array(graph, name, chunks, meta=np.empty((0, 0))), index, columns)


def note_rereads(times: float, cure: str, notes: list[str]) -> None:
    """Say so if the file is laid out so that a pass over the blocks reads it many times."""
    if times > _MOST_REREADS:
        notes.append(
            f"The file mixes the periods of different blocks, so each pass reads it about "
            f"{times:,.0f} times. {cure}"
        )
