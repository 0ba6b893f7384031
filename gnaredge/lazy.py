"""A labelled Dask array, and how to recognise one without importing Dask."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gnaredge._tools.limits import require_memory
from gnaredge.errors import DataError, InputTypeError, MissingExtraError, UnsupportedError

__all__ = ["LazyPanel"]


@dataclass(frozen=True, eq=False, repr=False)
class LazyPanel:
    """Periods × edges that stay on disk, as ``read_flows(path, lazy=True)`` returns them.

    `GNAREdge` and `select_order` take it in place of a frame. ``panel[a:b]`` selects periods by
    position, and reads nothing.

    Attributes
    ----------
    values : dask.array.Array
        The cells, in chunks of whole periods.
    index, columns, attrs
        Those of the frame that `compute` returns.
    """

    values: Any
    index: pd.Index
    columns: pd.Index
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of periods and of edges."""
        return len(self.index), len(self.columns)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        periods, edges = self.shape
        gigabytes = 8 * periods * edges / 1e9
        ends = " to ".join(
            str(self.index[at]).removesuffix(" 00:00:00") for at in (0, -1)[: min(periods, 2)]
        )
        return (
            f"<LazyPanel: {periods:,} periods ({ends}) by {edges:,} edges, "
            f"{gigabytes:,.3g} GB in blocks of {self.values.chunksize[0]:,} periods>"
        )

    def __getitem__(self, periods: slice) -> "LazyPanel":
        try:
            plain = periods.indices(len(self))[2] == 1
        except (AttributeError, TypeError, ValueError):
            plain = False
        if not plain:
            raise UnsupportedError(
                "A Dask panel takes only a run of periods by position, as in panel[-200:]; "
                f"got {periods!r}. For other selections, call .compute() on such a run."
            )
        return LazyPanel(self.values[periods], self.index[periods], self.columns, self.attrs)

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        refuse_lazy(self)

    __iter__ = __array__

    def compute(self) -> pd.DataFrame:
        """Read every cell into a frame, if that fits in the memory budget."""
        periods, edges = self.shape
        # Dask holds the blocks and their concatenation at once.
        require_memory(
            16 * periods * edges,
            f"Loading {periods:,} periods by {edges:,} edges",
            "Load fewer periods, as in panel[-200:].compute(), or give GNAREdge the panel as is.",
        )
        cells = np.require(self.values.compute(), requirements="W")
        frame = pd.DataFrame(cells, self.index.copy(), self.columns.copy(), copy=False)
        frame.attrs.update(self.attrs)
        return frame


def is_lazy(data: object) -> bool:
    """Tell whether `data` is a lazy panel or any Dask collection."""
    package = type(data).__module__.partition(".")[0]
    return isinstance(data, LazyPanel) or package in ("dask", "dask_expr")


def labelled(array: Any) -> LazyPanel:
    """Return a lazy panel as it is, and a Dask array with numbered periods and edges."""
    if isinstance(array, LazyPanel):
        return array
    if hasattr(type(array), "divisions"):
        refuse_lazy(array)
    if not hasattr(type(array), "chunks"):
        raise InputTypeError(f"Of Dask's collections, only an array is a panel; got {array!r}.")
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise InputTypeError(
            f"The data are a Dask array of shape {array.shape} and type {array.dtype}; they need "
            "two dimensions of real numbers, with one row per period and one column per edge."
        )
    if np.isnan(array.shape).any():
        raise DataError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    return LazyPanel(array, *map(pd.RangeIndex, array.shape))


def refuse_lazy(data: object) -> NoReturn:
    """Refuse to load lazy data where data in memory are needed."""
    if hasattr(type(data), "divisions"):
        raise UnsupportedError(
            "A Dask DataFrame is not supported. Write a long one with .to_parquet(path) and use "
            "gnaredge.read_flows(path, lazy=True), or give GNAREdge a wide one as "
            ".to_dask_array(lengths=True), with a graph."
        )
    raise UnsupportedError(
        "This needs data in memory, and these are on Dask. Load a part that fits, as in "
        "data[-200:].compute(). GNAREdge and GNAREdgeDirect can fit a panel that stays there."
    )


def import_extra(module: str, purpose: str) -> Any:
    """Import a module of the Dask extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            'Run pip install "dask[array,distributed]" zarr, or pip install ".[dask]" in a clone '
            "of gnaredge."
        ) from error


def block_cells() -> int:
    """Return the cells to aim for in a block: half of Dask's setting, as work on one copies it."""
    from dask import config, utils

    return max(1, int(utils.parse_bytes(config.get("array.chunk-size", "128MiB"))) // 16)


def consecutive_ranges(sizes: list[int], most: float) -> list[tuple[int, int]]:
    """Split items into (start, stop) ranges whose sizes sum to at most `most`, or of one item."""
    starts, total = [0], 0
    for position, size in enumerate(sizes):
        if total and total + size > most:
            starts.append(position)
            total = 0
        total += size
    return list(zip(starts, [*starts[1:], len(sizes)], strict=True))
