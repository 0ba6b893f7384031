"""Quick ways to tell whether a process is stable, without its exact spectral radius."""

import numpy as np

from gnaredge._estimation.recursion import Dynamics
from gnaredge._estimation.spectrum import (
    growth_rate,
    lag_polynomials,
    largest_roots,
    spectral_radius,
)
from gnaredge._estimation.terms import Series, neighborhoods
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.types import Floats

STABLE_BELOW = 1 - 1e-9  # A unit root may round to just under 1.

_FREQUENCIES = 8_192
_QUICK_SIZE = 150
_QUICK_STEPS = 300
_QUICK_WORK = 1e8  # In multiplications: about a fifth of a second.


def paper_bound(dynamics: Dynamics) -> float:
    """Return Σ|α| + Σ|β| at its largest over the edges. Under 1, it proves stability."""
    gains = {
        hood: _row_norms(dynamics, hood) for hood in neighborhoods(dynamics.coefficients.terms)
    }
    total = np.zeros((1, 1))
    for term, column in dynamics.lagged:
        gain = gains[term.series] if isinstance(term.series, Neighborhood) else 1.0
        total = total + np.abs(column) * gain
    return float(total.max())


def proven_stability(dynamics: Dynamics) -> bool | None:
    """Return whether the process is stable, if a bound on its radius settles that."""
    if paper_bound(dynamics) < STABLE_BELOW:
        return True
    if any(len(column) > 1 for _, column in dynamics.lagged):
        return None
    tables = lag_polynomials(dynamics)
    if _is_dominant(dynamics, tables):
        return True
    if _keeps_constants(dynamics, tables):
        # A path on which all edges move together follows the sum of the coefficients.
        together = np.sum(list(tables.values()), axis=0)
        if largest_roots(together)[0] >= STABLE_BELOW:
            return False
    return None


def quick_radius(dynamics: Dynamics) -> tuple[float, float] | None:
    """Return the radius and a margin for its error, unless even a rough one would be slow."""
    if dynamics.n_edges * dynamics.order <= _QUICK_SIZE:
        return spectral_radius(dynamics), 0.0
    steps = max(_QUICK_STEPS, 10 * dynamics.order)
    if steps * _step_cost(dynamics) > _QUICK_WORK:
        return None
    return growth_rate(dynamics, steps)[0], 0.01


def _row_norms(dynamics: Dynamics, hood: Series) -> Floats:
    """Return a bound on each row's absolute weights, which only a given matrix can lift above 1."""
    weights = dynamics.neighbors.weights
    if weights is None or weights.kind != "matrix" or not isinstance(hood, Neighborhood):
        return np.ones((1, 1))
    return np.asarray(abs(dynamics.neighbors.matrix(hood)).sum(axis=1)).reshape(-1, 1)


def _is_dominant(dynamics: Dynamics, tables: dict[Series, Floats]) -> bool:
    """Tell whether the own lags are stable and outweigh the neighbours at every frequency.

    No eigenvalue can then cross the unit circle as β grows from zero (Gershgorin's theorem).
    """
    own = tables[None][0]
    others = [
        table[0] * _row_norms(dynamics, hood).max()
        for hood, table in tables.items()
        if hood is not None
    ]
    margin = np.abs(np.fft.rfft(np.append(1.0, -own), _FREQUENCIES))
    for polynomial in others:
        margin -= np.abs(np.fft.rfft(polynomial, _FREQUENCIES))
    # The most that the margin can fall between two frequencies of the grid.
    slack = np.abs([own, *others]).sum(axis=0) @ np.arange(1, len(own) + 1) * np.pi / _FREQUENCIES
    return bool(margin.min() > slack and largest_roots(own[None])[0] < STABLE_BELOW)


def _keeps_constants(dynamics: Dynamics, tables: dict[Series, Floats]) -> bool:
    """Tell whether some set of edges, all at 1, has a neighbour mean of 1 in every operator."""
    neighbors = dynamics.neighbors
    hoods = [hood for hood in tables if isinstance(hood, Neighborhood)]
    if neighbors.weights is not None:
        return not hoods
    if len(hoods) == 1 and hoods[0].role is None:
        return bool(neighbors.sizes(hoods[0]).any())
    return all(neighbors.sizes(hood).all() for hood in hoods)


def _step_cost(dynamics: Dynamics) -> float:
    """Estimate the multiplications in one step of the recursion."""
    neighbors, n_edges = dynamics.neighbors, dynamics.n_edges
    work = float(n_edges * len(dynamics.lagged))
    pairwise = neighbors.weights is not None and neighbors.weights.kind != "sizes"
    for hood in neighborhoods(dynamics.coefficients.terms):
        if pairwise:
            work += float(neighbors.sizes(hood).sum())
        work += 8 * n_edges * (1 if hood.stage == 1 else min(neighbors.edges.n_nodes / 40, 200) + 1)
    return work
