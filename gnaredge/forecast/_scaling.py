"""Whether spillovers in the data's units come from the transform rather than from the network.

After "scale" or a log, a small edge counts in its neighbours' mean as much as a large one. Its
*reach* is how far a unit of it moves that mean, summed over its neighbours in the data's units.
With weights that follow the edges' sizes, the reach is about 1.
"""

from collections.abc import Iterator

import numpy as np

from gnaredge._dynamics.recursion import Dynamics
from gnaredge._model.model_data import ModelData
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import advise

MOST_REACH = 5.0


def shares(dynamics: Dynamics) -> Iterator[tuple[Neighborhood, float]]:
    """Yield each neighbourhood with its share of Σ|β|, over what its weights add up to."""
    sizes: dict[Neighborhood, float] = {}
    for term, beta in dynamics.lagged:
        if isinstance(term.series, Neighborhood) and beta.any():
            sizes[term.series] = sizes.get(term.series, 0.0) + float(np.abs(beta).mean())
    for hood, size in sizes.items():
        weight = np.abs(dynamics.neighbors.mean(hood, np.ones((dynamics.n_edges, 1)))).max()
        yield hood, size / sum(sizes.values()) / max(float(weight), 1.0)


def cure(model_data: ModelData) -> str:
    """Say how to make a change of one unit count alike on every edge."""
    weights = model_data.neighbors.weights
    if weights is None or not weights.are_sizes:
        return advise("For spillovers in the data's units, fit with {weights}.", weights="size")
    if model_data.transform.is_linear:
        return advise("{weights} suits proportional changes, so take logs too.", weights="size")
    return advise(
        "Even with {weights}, that happens if an edge is far below its usual size, or beside one "
        "that dwarfs its other neighbours. Trust the direct effect alone.",
        weights="size",
    )
