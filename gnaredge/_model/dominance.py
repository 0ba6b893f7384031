"""Notice when one edge, or one outlier, decides the coefficients that all edges share."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from gnaredge._data.transforms import moments
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._operators.sums import Summand
from gnaredge._tools.arrays import BLAS_CELLS, CACHE_CELLS, slices
from gnaredge._tools.caveats import warn
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationWarning

_MOST_SHARE, _FEWEST_EDGES = 0.9, 20
_LEAST_LEAD = 100  # Its lead over the second edge, beside that edge's lead over the median one.


def warn_if_dominated(model_data: ModelData, spec: Specification) -> None:
    """Name an edge that has nearly all the weight in least squares. "scale" rules that out."""
    sample = model_data.in_memory
    plain = spec.method == "ols" and spec.loss == "squared" and spec.alpha == "global"
    if sample is None or not plain or "scale" in spec.transform:
        return
    values = sample.values
    if len(values) < _FEWEST_EDGES:
        return
    if spec.edge_effects:
        squares = moments(values, sample.panel.has_missing).squares
    elif sample.panel.has_missing and _is_spread_out(values):
        return
    else:
        squares = np.concatenate(list(_squares(values, sample.panel.has_missing)))
    edge = int(squares.argmax())
    if not squares[edge] > _MOST_SHARE * squares.sum():
        return
    # The largest of sizes that are spread over many orders of magnitude is no anomaly.
    others = np.delete(squares, edge)
    if squares[edge] * np.median(others) >= _LEAST_LEAD * others.max() ** 2:
        warn(
            f"{model_data.edges.name(edge)} has {squares[edge] / squares.sum():.0%} of the sum of "
            "squares, so the coefficients describe that edge alone. Check it for an outlier, or "
            "end the transform with 'scale', which gives every edge the same weight.",
            EstimationWarning,
        )


def _squares(values: Floats, has_missing: bool) -> Iterator[Floats]:
    """Yield each edge's sum of squares, in blocks."""
    cells = 2 * CACHE_CELLS if has_missing else BLAS_CELLS
    for rows in slices(len(values), cells // values.shape[1]):
        block = Summand(values, fill=has_missing)[rows]
        with np.errstate(over="ignore"):
            squares = np.vecdot(block, block)
        yield squares


def _is_spread_out(values: Floats) -> bool:
    """Tell whether the first edges outweigh any one edge, which spares filling the others' gaps."""
    head = values[: len(values) // 8]
    largest = float(max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None)))
    totals = accumulate(float(squares.sum()) for squares in _squares(head, True))
    return any(_MOST_SHARE * total > values.shape[1] * largest * largest for total in totals)
