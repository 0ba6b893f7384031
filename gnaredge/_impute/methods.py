"""Each method's estimates of the same cells, and predictors of the size of their errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnaredge._impute.low_rank import low_rank
from gnaredge._impute.series import (
    bridge,
    distances,
    interpolate,
    local_size,
    seasonal_means,
    typical_change,
)
from gnaredge._impute.smoother import Smoother
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._shocks.model import ShockModel
from gnaredge._tools.arrays import nanmean, ratio
from gnaredge._tools.types import Bools, Floats, Ints

METHODS = ("interpolation", "seasonal", "time", "low_rank")
CORRECTIONS = ("network", "reverse", "spikes")
_WINDOW, _MOST_HOLES, _LEAST_KNOWN = 128, 32, 3
_NEAR, _FAR = 3, 20  # Half-lives of local scales, in periods.
_MOST_LEARNT = 300  # With more edges, the shocks' sample covariance costs much and adds little.
_SPIKE, _TRACKING = 1.5, 0.71

Window = tuple[slice, slice]


class Estimates(NamedTuple):
    """A row for each cell that was asked for, in the order of the (edges, periods) array.

    `columns` holds the `METHODS` and then the `CORRECTIONS`. `unit` is the edge's typical change,
    and `signs` are logs of unit-free sizes that grow with the error. `kinds` is 0 in a gap of one
    or two periods, 1 in a longer one, and 2 in a gap that no window holds.
    """

    columns: Floats
    unit: Floats
    signs: Floats
    kinds: Ints


def subgraph(network: EdgeList, edges: Bools) -> EdgeList:
    return replace(network, source=network.source[edges], target=network.target[edges])


def windows(values: Floats) -> list[Window]:
    """Overlapping stretches of periods, each with the part of it whose estimates are kept.

    An edge costs the cube of its holes in a window, so windows are shorter where holes are many.
    """
    n_periods = values.shape[1]
    length = int(np.clip(_MOST_HOLES / np.isnan(values).mean(), _WINDOW // 2, _WINDOW))
    count = 1 + max(int(np.ceil((n_periods - length) / (0.75 * length))), 0)
    length = min(length, int(np.ceil(n_periods / (0.75 * count + 0.25))))
    starts = np.linspace(0, n_periods - length, count).astype(int)
    cuts = [0, *(starts[:-1] + starts[1:] + length) // 2, n_periods]
    return [(slice(s, s + length), slice(*cuts[i : i + 2])) for i, s in enumerate(starts)]


def estimate(
    values: Floats,
    wanted: Bools,
    network: EdgeList,
    seasons: list[Ints],
    stretches: list[Window],
    tick: Callable[[], object],
) -> Estimates:
    """Estimate the `wanted` cells of (edges, periods) in every way. `tick` follows each step."""
    known, line, change = ~np.isnan(values), interpolate(values), typical_change(values)
    centre, level = nanmean(values, 1)[:, None], nanmean(np.abs(values), 1)[:, None]
    z = ratio(values - centre, change)
    fits = seasonal_means(z, seasons), low_rank(z, seasons)
    seasonal, factor = (centre + change * (fit + bridge(z - fit)) for fit in fits)
    tick()
    (back, ahead), periods = distances(known), np.arange(values.shape[1])
    first, last = (periods - back).clip(0), (periods + ahead).clip(max=periods[-1])
    reached, in_time = np.zeros(values.shape, bool), np.zeros((3 + len(CORRECTIONS), *z.shape))
    in_time[0], in_time[1], in_time[2] = line, change, np.nan
    for window, kept in stretches:
        edges = known[:, window].sum(1) >= _LEAST_KNOWN
        if edges.any():
            found = _in_window(values[edges, window], change[edges], subgraph(network, edges))
            found = found[..., kept.start - window.start : kept.stop - window.start]
            held = (first[edges, kept] >= window.start) & (last[edges, kept] < window.stop)
            in_time[:, edges, kept] = np.where(held, found, in_time[:, edges, kept])
            reached[edges, kept] = held
        tick()
    time, deviation, residuals, *corrections = in_time

    def at_cells(*arrays: Floats) -> Floats:
        return np.column_stack([np.broadcast_to(each, z.shape)[wanted] for each in arrays])

    near, far = local_size(residuals, _NEAR), local_size(residuals, _FAR)
    misfit, slope = change * local_size(z - fits[1], _FAR), np.gradient(line, axis=1)
    sizes = at_cells(near, far, misfit, deviation, slope, level, time, factor, corrections[0])
    sizes = np.column_stack([sizes, at_cells(time) - at_cells(line, factor)])
    wildness = np.nan_to_num(nanmean(ratio(np.abs(residuals), far).clip(max=5), 0), nan=1)
    plain = at_cells(back * ahead / (back + ahead).clip(1), wildness, known.sum(1)[:, None])
    signs = np.log(np.column_stack([ratio(np.abs(sizes), at_cells(change)), plain]) + 0.02)
    return Estimates(
        at_cells(line, seasonal, time, factor, *corrections),
        at_cells(change)[:, 0],
        np.column_stack([signs, ~reached[wanted]]),
        np.where(reached, back + ahead > 3, 2)[wanted],
    )


def _in_window(values: Floats, change: Floats, network: EdgeList) -> Floats:
    """Return the estimate in time, its deviation, the known cells' residuals and `CORRECTIONS`.

    An edge that is never negative is taken by its square root, which steadies its variance.
    """
    rooted = np.nanmin(values, axis=1, keepdims=True) >= 0
    y = np.where(rooted, np.sqrt(np.abs(values)), values)
    centre, unit = nanmean(y, 1)[:, None], typical_change(y)

    def undone(z: Floats) -> Floats:
        return np.asarray(np.where(rooted, (centre + unit * z).clip(0) ** 2, centre + unit * z))

    smoother = Smoother(ratio(y - centre, unit))
    filled, residuals = smoother.filled, np.where(unit > 0, smoother.residuals, np.nan)
    time, scale = undone(filled), local_size(residuals, _FAR) + 1e-3
    loadings = ratio(nanmean(np.abs(y), 1), unit[:, 0] * scale.mean(1))
    with_shocks = undone(
        filled + smoother.errors(_shared(residuals, scale, change, loadings, network))
    )
    # Where traffic goes both ways, an edge's lead over its reverse is smoother than the edge.
    reverse = reverse_edges(network)
    lead = np.where(rooted == rooted[reverse], y - y[reverse], np.nan)
    tracks = (reverse != np.arange(len(y))) & ((~np.isnan(lead)).sum(1) >= _LEAST_KNOWN)
    tracks = tracks[:, None] & (typical_change(lead) < _TRACKING * unit) & ~np.isnan(y[reverse])
    by_reverse = undone(ratio(y[reverse] + interpolate(lead) - centre, unit))
    # A spike gives its neighbours large residuals too, so only the largest of them is trimmed.
    size = np.pad(np.nan_to_num(np.abs(residuals)), ((0, 0), (1, 1))).astype(np.float32)
    peak = size[:, 1:-1] >= np.maximum(size[:, :-2], size[:, 2:])
    trimmed = peak * np.nan_to_num(residuals.clip(-_SPIKE * scale, _SPIKE * scale) - residuals)
    return np.array(
        [
            time,
            (undone(filled + 0.5) - undone(filled - 0.5)) * np.sqrt(smoother.variance),
            time - undone(filled - residuals),
            with_shocks - time,
            np.where(tracks, by_reverse - with_shocks, 0.0),
            undone(filled + smoother.response(trimmed)) - time,
        ]
    )


def _shared(
    residuals: Floats, scale: Floats, change: Floats, loadings: Floats, network: EdgeList
) -> Floats:
    """Predict each hole's residual from those of the period's known edges."""
    periods, learnt = np.arange(residuals.shape[1]), len(residuals) <= _MOST_LEARNT
    model = ShockModel(residuals / scale, network, loadings=loadings, learnt=learnt)
    # The residuals of adjacent periods hold the same shocks, so the learnt part must not see them.
    adjacent = np.abs(periods[:, None] - periods) <= 1
    return ratio(model.predict(residuals * change, scale * change, adjacent), change)
