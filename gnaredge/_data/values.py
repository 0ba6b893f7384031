"""Turn what the user hands in into a frame, and its cells into an edge-major float64 array."""

import decimal
import numbers
import os
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gnaredge._data.pairs import edge_text
from gnaredge._tools.arrays import slices
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import MAX_EDGES, MAX_MAGNITUDE, MAX_PERIODS, require_memory
from gnaredge._tools.parallel import ordered_map
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, InputTypeError, LimitError
from gnaredge.lazy import is_lazy, refuse_lazy

_NUMERIC_KINDS = "fiub"
# A slab is checked while its copy is still in the cache, and transposed a tile at a time.
_SLAB_CELLS = 1_048_576
_TILE_CELLS = 32_768
_TILE_PERIODS = 1_024
# Above this size, it pays to ask whether pandas has already made a copy.
_LARGE_CELLS = 4_000_000

_SHAPE = "one row per period and one column per edge"


def as_frame(data: object) -> pd.DataFrame:
    """Return `data` as a frame of periods by edges, without copying."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        if data.index.nlevels > 1:
            raise InputTypeError(
                f"The data are a Series with {data.index.nlevels} index levels; they need "
                f"{_SHAPE}. Reshape a long table with gnaredge.read_flows(data.reset_index())."
            )
        if data.name is None:
            raise InputTypeError(
                'The data are a Series without a name. Name it after its edge, as in "A->B", '
                f"or pass a DataFrame with {_SHAPE}."
            )
        return data.to_frame()
    if isinstance(data, np.ndarray):
        if data.ndim != 2 or data.dtype.names:
            raise InputTypeError(
                f"The data are an array of shape {data.shape} and type {data.dtype}; they need "
                f"two dimensions of numbers, with {_SHAPE}."
            )
        return pd.DataFrame(data, copy=False)
    if is_lazy(data):
        refuse_lazy(data)
    if isinstance(data, str | os.PathLike):
        cure = "To read a file, call gnaredge.read_flows(path) first."
    elif hasattr(data, "to_pandas"):
        cure = "Convert it with .to_pandas(); gnaredge.read_flows reshapes a long table."
    else:
        cure = "gnaredge.read_flows makes one from a file or a long table."
    raise InputTypeError(
        f"The data must be a pandas DataFrame or a 2-D array, with {_SHAPE}; "
        f"got {type(data).__name__}. {cure}"
    )


def edge_major(frame: pd.DataFrame) -> tuple[Floats, bool, float]:
    """Return a C-contiguous (edges, periods) copy, whether it holds a NaN, and its magnitude."""
    check_shape(*frame.shape)
    require_memory(
        8 * frame.size,
        f"A copy of {len(frame):,} periods by {frame.shape[1]:,} edges",
        "Keep fewer edges or periods, or fit a Dask array in blocks.",
    )
    source = _numeric_view(frame)
    if source is None:
        source = values = _converted(frame)
    elif _is_private_copy(source, frame):
        values = source
    else:
        values = np.empty(source.shape)

    slabs = list(slices(len(values), _SLAB_CELLS // max(values.shape[1], 1)))
    found = list(ordered_map(partial(_copy_slab, source, values), slabs, values.size))
    magnitude = max((largest for _, largest in found), default=0.0)
    if magnitude == np.inf:
        raise infinite_error(_cells(frame, np.isinf(source)))
    return values, any(missing for missing, _ in found), magnitude


def _copy_slab(source: NDArray[Any], values: Floats, edges: slice) -> tuple[bool, float]:
    """Copy some edges, unless they are in place already, and `survey` them."""
    slab = values[edges]
    if source.flags.c_contiguous and source is not values:
        slab[...] = source[edges]
    elif source is not values:
        for periods in slices(slab.shape[1], _TILE_PERIODS):
            for rows in slices(len(slab), _TILE_CELLS // (periods.stop - periods.start)):
                slab[rows, periods] = source[edges][rows, periods]
    return survey(slab)


def survey(values: Floats) -> tuple[bool, float]:
    """Return whether a value is missing, and the magnitude: the largest absolute value."""
    most = values.max(initial=0.0)
    if missing := bool(np.isnan(most)):
        most = np.fmax.reduce(values, None, initial=0.0)
    return missing, float(max(most, -np.fmin.reduce(values, None, initial=0.0)))


def check_range(magnitude: float, what: str = "The values") -> None:
    """Refuse values whose sums of squares would overflow, or vanish, in floating point."""
    if magnitude > MAX_MAGNITUDE:
        raise DataError(
            f"{what} reach {magnitude:.3g} in size, which is too large to square and add up; the "
            f"limit is {MAX_MAGNITUDE:.0e}. If such cells stand for missing values, make them "
            "missing. Otherwise divide all by a constant."
        )
    if 0 < magnitude < 1 / MAX_MAGNITUDE:
        raise DataError(
            f"{what} are at most {magnitude:.3g} in size, which is too small to square; the "
            f"largest must reach {1 / MAX_MAGNITUDE:.0e}. Multiply them by a constant."
        )


def in_range(frame: pd.DataFrame, name: str) -> Floats:
    """Return the cells of an argument beside the panel, as `edge_major` does, if in range."""
    values, _, magnitude = edge_major(frame)
    check_range(magnitude, f"The values of {name}")
    return values


def infinite_error(cells: str) -> DataError:
    """Return the error for these infinite cells."""
    return DataError(
        f"The data hold infinite values: {cells}. Replace them, with NaN if they are missing."
    )


def check_shape(n_periods: int, n_edges: int) -> None:
    """Refuse more periods or edges than the stated limits."""
    for count, limit, unit in ((n_periods, MAX_PERIODS, "periods"), (n_edges, MAX_EDGES, "edges")):
        if count > limit:
            raise LimitError(
                f"The data have {count:,} {unit}; the limit is {limit:,}. They need {_SHAPE}: "
                "gnaredge.read_flows reshapes a long table."
            )


def _numeric_view(frame: pd.DataFrame) -> NDArray[Any] | None:
    """Return the cells as (edges, periods) if numpy can hold them as real numbers."""
    # No rows give the common type at once; all the rows could give an object per cell.
    kind = frame.iloc[:0].to_numpy().dtype.kind
    if kind not in _NUMERIC_KINDS:
        return None
    # Categorical and nullable integers hide their missing values until they are floats.
    cells: NDArray[Any] = (
        frame.to_numpy() if kind == "f" else frame.to_numpy(dtype=np.float64, na_value=np.nan)
    )
    return cells.T if cells.dtype.kind == "f" else None


def _is_private_copy(source: NDArray[Any], frame: pd.DataFrame) -> bool:
    """Say whether pandas had to gather or convert the cells, making a second copy a waste."""
    return bool(
        source.size > _LARGE_CELLS
        and source.dtype == np.float64
        and source.flags.c_contiguous
        and source.flags.writeable
        and not np.may_share_memory(source, frame.iloc[:, 0].to_numpy())
    )


def _converted(frame: pd.DataFrame) -> Floats:
    """Convert nullable, Arrow, text and mixed columns, one type at a time."""
    by_type = defaultdict(list)
    for position, dtype in enumerate(frame.dtypes.tolist()):
        by_type[dtype].append(position)
    values = np.empty(frame.shape[::-1])
    for dtype, positions in by_type.items():
        part = frame if len(by_type) == 1 else frame.iloc[:, positions]
        if dtype.kind in "cmM":
            labels = map(edge_text, part.columns[:5].tolist())
            cure = "Give real numbers." if dtype.kind == "c" else "Periods belong in the index."
            raise DataError(
                f"Columns of type {dtype} cannot be modelled: "
                f"{first_five(labels, len(positions))}. {cure}"
            )
        if dtype.kind in _NUMERIC_KINDS:
            values[positions] = part.to_numpy(dtype=np.float64, na_value=np.nan).T
        else:
            values[positions] = _parsed(part)
    return values


def _parsed(part: pd.DataFrame) -> Floats:
    cells = part.to_numpy(dtype=object).T
    cells = np.where(pd.isna(cells), np.nan, cells)
    if all(map(_may_be_number, set(map(type, cells.flat)))):
        try:
            return cells.astype(np.float64)
        except (ValueError, OverflowError):
            pass
    bad = ~np.frompyfunc(_is_number, 1, 1)(cells).astype(bool)
    raise DataError(
        f"The data hold cells that are not numbers: {_cells(part, bad)}. Replace them, with NaN "
        "if they are missing. gnaredge.read_flows reads long tables, thousands separators and "
        "marks for suppressed cells."
    )


def _may_be_number(kind: type) -> bool:
    # numpy counts a time span as an integer.
    readable = issubclass(kind, str | numbers.Real | decimal.Decimal | np.bool_)
    return readable and not issubclass(kind, np.timedelta64)


def _is_number(cell: Any) -> bool:
    if not _may_be_number(type(cell)):
        return False
    try:
        float(cell)
    except (ValueError, OverflowError):
        return False
    return True


def _cells(frame: pd.DataFrame, bad: Bools) -> str:
    """Name the first five cells marked in `bad`, which is (edges, periods)."""

    def describe(cell: int) -> str:
        edge, period = divmod(cell, bad.shape[1])
        value = frame.iloc[period, edge]
        shown = repr(str(value)) if isinstance(value, str) else str(value)
        label = edge_text(frame.columns[edge : edge + 1].tolist()[0])
        when = str(frame.index[period]).removesuffix(" 00:00:00")
        return f"{shown[:60]} in column {label} at {when}"

    cells = np.flatnonzero(bad)
    return first_five(map(describe, cells[:5].tolist()), len(cells))
