"""Read how the network changes: which edges are active in each period, and their sizes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.lives import lifespans
from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._data.values import edge_major
from gnaredge._data.weights import is_by_period
from gnaredge._model.exog import period_positions
from gnaredge._operators.sums import cleared
from gnaredge._tools.advice import argument, python
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, InputTypeError, SpecificationError

_NO_ROWS = pd.DataFrame(index=pd.Index([], dtype=object))


def active_option(active: object) -> str | None:
    """Check the `active` argument, and return its kind: None, "observed" or "frame"."""
    if isinstance(active, pd.DataFrame):
        return "frame"
    if active is None or (isinstance(active, str) and active == "observed"):
        return active
    forms = python("'observed', or a DataFrame of periods × edges with True and False", "observed")
    if isinstance(active, str):
        raise SpecificationError(argument("active") + " must be " + forms + f"; got {active!r}.")
    raise InputTypeError(f"active must be {forms}; got a {type(active).__name__}.")


def with_changes(panel: Panel, active: Any, weights: Any, old: Panel | None = None) -> Panel:
    """Return the panel with its active cells and any sizes by period.

    The other cells are made missing, in place. A period that a frame lacks is taken from the `old`
    panel, which has the same edges.
    """
    panel = replace(panel, active=None, sizes=None)
    if active_option(active) == "observed":
        panel = replace(panel, active=lifespans(panel.values, panel.timeline))
    elif active is not None:
        table = _table("active", active, panel, old, old and old.active)
        marks = _marks(table, panel.edges, panel.timeline.index)
        np.copyto(panel.values, np.nan, where=~marks)
        panel = replace(panel, active=marks, has_missing=panel.has_missing or not marks.all())
    if not is_by_period(weights, panel.edges):
        return panel
    sizes = _table("weights", weights, panel, old, old and old.sizes)
    return replace(panel, sizes=_checked_sizes(sizes.astype(np.float64, copy=False), panel))


def continued(
    panel: Panel, old: Panel | None, kind: str | None, by_period: bool, given: dict[str, Any]
) -> Panel:
    """Return another sample of a model, with the `active` and `weights` that are `given` for it."""
    needed = {"active": kind == "frame", "weights": by_period}
    for name, frame in given.items():
        if frame is not None and not needed[name]:
            raise SpecificationError(
                f"The model was built without a frame of periods × edges in {name}=, so other "
                "periods take none. Leave it out, or build a new model."
            )
        if frame is not None and not is_by_period(frame, panel.edges):
            raise InputTypeError(f"{name} must be a DataFrame of periods × edges, as the model's.")
    frames = {name: _NO_ROWS if given.get(name) is None else given[name] for name in needed}
    active = frames["active"] if needed["active"] else kind
    return with_changes(panel, active, frames["weights"] if by_period else None, old)


def read_active(active: object, edges: Edges, n_periods: int) -> Bools:
    """Read a frame of so many periods × edges, whatever the labels of its rows."""
    if not isinstance(active, pd.DataFrame) or len(active) != n_periods:
        raise InputTypeError(f"active must be a DataFrame of {n_periods:,} periods × edges.")
    table = _cells("active", active)[edges.align(active.columns, "active")]
    return _marks(table, edges, active.index)


def _marks(table: Any, edges: Edges, periods: pd.Index) -> Bools:
    """Return a table of 0 and 1 as booleans."""
    if table.dtype != bool and (odd := np.argwhere((table != 0) & (table != 1))).size:
        cells = (f"{edges.name(edge)} at {period_text(periods[t])}" for edge, t in odd)
        raise DataError(
            f"active must hold True and False only, and does not for {first_five(cells, len(odd))}."
            " Use False where an edge does not exist."
        )
    return np.asarray(table, dtype=bool)


def _table(name: str, frame: pd.DataFrame, panel: Panel, old: Panel | None, known: Any) -> Any:
    """Return a new array of a frame's cells, in the panel's order of edges × periods."""
    periods, table = panel.timeline.index, np.empty((len(panel.edges), 0), dtype=bool)
    found = period_positions(frame.index, periods, name)
    if len(frame):
        order, table = panel.edges.align(frame.columns, name), _cells(name, frame)
        if (np.diff(order) != 1).any():
            table = table[order]
    if old is not None and known is not None and (found < 0).any():
        earlier = period_positions(old.timeline.index, periods, "The sample")
        found = np.where((found < 0) & (earlier >= 0), earlier + table.shape[1], found)
        table = np.hstack([table, known])
    if (lacking := np.flatnonzero(found < 0)).size:
        needed = periods[lacking[~np.isnan(panel.values[:, lacking]).all(axis=0)]]
        if len(needed) or len(lacking) == len(periods):
            raise DataError(
                f"{name} has no row for {first_five(map(period_text, needed), len(needed))}. "
                f"Pass {name}= to the model, append, apply or update, as a frame of "
                "periods × edges that is labelled as the data are."
            )
        # A period without any value needs no row, and keeps the network of the one before.
        found = pd.Series(found).where(found >= 0).ffill().bfill().to_numpy(dtype=np.intp)
    return table if np.array_equal(found, np.arange(table.shape[1])) else table.take(found, axis=1)


def _cells(name: str, frame: pd.DataFrame) -> Any:
    if frame.iloc[:0].to_numpy().dtype == bool:
        return np.array(frame.to_numpy().T, order="C")
    try:
        return edge_major(frame)[0]
    except DataError as error:
        raise DataError(f"{name} must hold finite numbers. {str(error).split('. ')[0]}.") from None


def _checked_sizes(sizes: Floats, panel: Panel) -> Floats:
    """Clear the sizes of inactive cells. Where the value is missing too, the last size stays."""
    if panel.active is not None:
        cleared(sizes, panel.active, out=sizes)
    if sizes.min() >= 0:
        return sizes
    for bad, fault in (
        (sizes < 0, "negative"),
        (np.isnan(sizes) > np.isnan(panel.values), "missing"),
    ):
        if bad.any():
            raise DataError(
                f"The sizes in weights are {fault} for {panel.cells(bad)}. Give each active edge "
                "a size, which is 0 if it should not count as a neighbour."
            )
    rows = np.flatnonzero(np.isnan(sizes).any(axis=1))
    sizes[rows] = pd.DataFrame(sizes[rows].T).ffill().bfill().fillna(0.0).to_numpy().T
    return sizes
