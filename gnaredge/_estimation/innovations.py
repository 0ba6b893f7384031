"""Random innovations for simulations."""

from collections.abc import Iterator

import numpy as np

from gnaredge._tools.types import Floats


def draw_innovations(
    rng: np.random.Generator, n_edges: int, df: float | None, time_correlation: float
) -> Iterator[Floats]:
    """Yield a column of innovations per period, standard normal or Student's t.

    Any two periods of one edge share a component that carries `time_correlation` of the variance.
    """

    def draw() -> Floats:
        shape = (n_edges, 1)
        return rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)

    lasting = np.sqrt(time_correlation) * draw() if time_correlation else None
    while True:
        yield draw() if lasting is None else lasting + np.sqrt(1 - time_correlation) * draw()
