"""Whatever has arrived since a fit, laid over its sample, and the account of what changed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import is_edge_label, is_ids
from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._data.values import edge_major, survey
from gnaredge._tools.advice import message_of, python
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import DataWarning, InputTypeError, ReadError
from gnaredge.io._options import Options
from gnaredge.io._read_flows import read_with_layouts

__all__ = ["Changes"]

KINDS = ("new", "late", "revised")
_RECENT = 24  # The periods that show an edge's range, or two seasons if those are more.
_FAR, _VERY_FAR = 2.0, 50.0  # Factors beyond that range: for most of a period, and for a source.
_FEWEST_SPACED = 3


def arrivals(old: Floats, new: Floats, n_old: int) -> list[Bools]:
    """Mark the cells of each of `KINDS`. `old` is NaN from period `n_old` on.

    All the values of an edge that had none are new.
    """
    was, is_now = ~np.isnan(old), ~np.isnan(new)
    awaited = (np.arange(old.shape[1]) < n_old) & was.any(axis=1, keepdims=True)
    return [is_now & ~awaited, is_now & awaited & ~was, was & (old != new)]


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What `update` changed. It prints as one sentence.

    Examples
    --------
    >>> import gnaredge
    >>> flights = gnaredge.datasets.load_flights()
    >>> res = gnaredge.GNAREdge(flights[:-1], transform="center").fit()
    >>> res.update(flights.iloc[-2:, :3] + 1).changes
    3 new, 0 late and 3 revised values. The sample gains 1 period, up to 2001-06-30.
    """

    _edges: Edges
    _index: pd.Index
    _before: tuple[int, int]  # The edges and periods that the sample had.
    _cells: tuple[Ints, Ints]
    _kinds: Ints
    _old: Floats
    _new: Floats

    def __repr__(self) -> str:
        new, late, revised = self.counts
        text, gains = f"{new:,} new, {late:,} late and {revised:,} revised values.", []
        if count := len(self.new_periods):
            last = period_text(self._index[-1])
            gains.append(f"{counted(count, 'period')}, up to {last}")
        if count := len(self.new_edges):
            names = map(self._edges.name, range(self._before[0], len(self._edges)))
            gains.append(f"{counted(count, 'edge')}: {first_five(names, count)}")
        return f"{text} The sample gains {', and '.join(gains)}." if gains else text

    @property
    def counts(self) -> pd.Series:
        """The number of values that are `new`, `late` (they were missing) and `revised`."""
        return pd.Series(np.bincount(self._kinds, minlength=len(KINDS)), KINDS, name="values")

    @property
    def new_periods(self) -> pd.Index:
        """The periods that were added."""
        return self._index[self._before[1] :]

    @property
    def new_edges(self) -> pd.Index:
        """The columns that were added."""
        return self._edges.columns[self._before[0] :]

    def to_frame(self) -> pd.DataFrame:
        """List the changed cells' `kind`, `old` and `new` values, by period, source and target."""
        (edges, periods), network, nodes = self._cells, self._edges.network, self._edges.nodes
        index = pd.MultiIndex.from_arrays(
            [self._index[periods], nodes[network.source[edges]], nodes[network.target[edges]]],
            names=["period", "source", "target"],
        )
        kinds = pd.Categorical.from_codes(self._kinds, KINDS)
        return pd.DataFrame({"kind": kinds, "old": self._old, "new": self._new}, index)


def read_update(data: Any, edges: Edges, options: Options | None = None) -> pd.DataFrame:
    """Return a frame of periods × edges, or a long table or a file as one."""
    if isinstance(data, pd.Series) and data.index.nlevels < 3:
        if data.name is None or not is_edge_label(next(iter(data.index), None)):
            raise InputTypeError(
                "A Series must hold edges and be named by its period, as a row of the data is. "
                "For one edge over time, pass a frame with that column."
            )
        return data.to_frame().T
    if isinstance(data, pd.Series):
        data = data.to_frame("value")
    if isinstance(data, np.ndarray):
        raise InputTypeError("An array does not say which cells it holds. Pass a labelled frame.")
    if isinstance(data, pd.DataFrame):
        if data.empty or is_ids(data.columns) or is_edge_label(data.columns[0]):
            return data
        data = data.reset_index() if any(data.index.names) else data
    reading = replace(options or Options(), directed=edges.network.directed, scattered=True)
    try:
        frame: pd.DataFrame = read_with_layouts(data, reading)[0]
    except ReadError as error:
        if options is not None:
            raise
        cure = " Options for reading go to read_flows, whose result update takes."
        raise ReadError(message_of(error) + cure) from None
    return frame


def updated(panel: Panel, frame: pd.DataFrame) -> tuple[Panel, Changes]:
    """Return the panel with the values of `frame`, in which NaN is no news."""
    given = edge_major(frame)[0] if frame.size else np.empty(frame.shape[::-1])
    columns, rows = (~np.isnan(given).all(axis=axis) for axis in (1, 0))
    edges, timeline, where, when = panel.edges, panel.timeline, *np.empty((2, 0), np.intp)
    if rows.any():
        edges = edges.extended(frame.columns[columns], "the update")
        where = edges.find(frame.columns[columns], "the update")
        timeline, when = timeline.covering(frame.index[rows])
        _warn_of_labels(panel, frame.index[rows], where, when)
    given, when = given[columns][:, rows][:, when >= 0], when[when >= 0]
    shape = len(edges), len(timeline)
    require_memory(
        32 * shape[0] * shape[1],
        f"An update of {shape[0]:,} edges over {shape[1]:,} periods",
        "Check the last date.",
    )
    old = np.full(shape, np.nan)
    old[: len(panel.edges), : len(panel.timeline)] = panel.values
    values, block = old.copy(), np.ix_(where, when)
    values[block] = np.where(np.isnan(given), old[block], given)
    kinds = np.select(arrivals(old, values, len(panel.timeline)), [1, 2, 3]).T
    periods, changed = np.nonzero(kinds)
    cells = changed, periods
    parts = kinds[periods, changed] - 1, old[cells], values[cells]
    before = len(panel.edges), len(panel.timeline)
    changes = Changes(edges, timeline.index, before, cells, *parts)
    _warn_of_values(changes, old[:, : len(panel.timeline)], panel.timeline.season or 1)
    has_missing, magnitude = survey(values)
    return Panel(values, has_missing, edges, timeline, magnitude), changes


def _warn_of_labels(panel: Panel, labels: pd.Index, where: Ints, when: Ints) -> None:
    """Warn of periods that are too early or too far apart, and of edges that are all unknown."""
    if early := int((when < 0).sum()):
        warn(
            f"The update has values from before the sample, which are left out: "
            f"{first_five(map(period_text, labels[when < 0]), early)}."
            + python(" To start earlier, apply the fit to the whole history."),
            DataWarning,
        )
    steps = np.unique(np.diff(np.sort(when[when >= 0])))
    if len(when) - early >= _FEWEST_SPACED and len(steps) == 1 and steps[0] > 1:
        warn(
            f"The update has one value in every {steps[0]:,} periods, so it may be of another "
            "frequency. Each is taken as a single period's value.",
            DataWarning,
        )
    if len(where) > 1 and where.min() >= len(panel.edges):
        warn(
            "No edge of the update is in the sample, so all are added as new edges. Check that "
            f"the nodes are spelt as in {panel.edges.name(0)}, and not swapped.",
            DataWarning,
        )


def _warn_of_values(changes: Changes, sample: Floats, season: int) -> None:
    """Warn of values far from the ones that they revise, or else from their edges' recent range."""
    (edges, periods), network = changes._cells, changes._edges.network
    recent = np.abs(sample[:, -max(_RECENT, 2 * season) :])
    recent[recent == 0] = np.nan
    size, old = (np.where(x == 0, np.nan, np.abs(x)) for x in (changes._new, changes._old))
    low, high = (
        np.where(np.isnan(changes._old), extreme.reduce(recent, axis=1)[edges], old)
        for extreme in (np.fmin, np.fmax)
    )
    judged = ~np.isnan(size + low)
    factors = np.where(size > high, size / high, np.minimum(size / low, 1.0))[judged]
    # A few edges may well leap, so the fewer the cells, the further they must lie.
    for groups, limit, name in (
        (periods[judged], _FAR, lambda t: "for " + period_text(changes._index[t])),
        (network.source[edges[judged]], _VERY_FAR, lambda v: f"from {changes._edges.nodes[v]}"),
    ):
        counts = np.bincount(groups)
        limits = limit * _VERY_FAR ** (1 / counts[groups])
        for far, side in (factors > limits, "above"), (factors < 1 / limits, "below"):
            if (odd := np.flatnonzero(2 * np.bincount(groups, far) > counts)).size:
                typical = np.median(factors[far & np.isin(groups, odd)])
                warn(
                    f"Most values {first_five(map(name, odd), odd.size)} lie far {side} those that "
                    f"their edges had, by a factor of about {max(typical, 1 / typical):,.0f}. "
                    "Check that the update has the unit and the frequency of the sample.",
                    DataWarning,
                )
                return
    if (negative := changes._new < 0).any() and not (sample < 0).any():
        names = first_five(map(changes._edges.name, edges[negative]), int(negative.sum()))
        warn(
            f"The sample had no negative value, and the update has some, for {names}. Forecasts no "
            "longer stop at zero. Check that they are not codes for a missing value.",
            DataWarning,
        )
