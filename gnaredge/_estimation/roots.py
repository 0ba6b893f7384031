"""The largest root of z^p − c₁ z^(p−1) − … − c_p, which is the spectral radius of an AR(p).

Companion matrices cost p³ for each polynomial. For long lags, Aberth's iteration solves one at p²
a step, and the Schur-Cohn test rules out the others at p² each.
"""

import numpy as np

from gnaredge._operators.sums import CACHE_CELLS, slices
from gnaredge._tools.types import Bools, Floats

SHORT_ORDER = 24  # Up to here, companion matrices are quicker.
_MOST_STEPS = 100
_TIE = 1e-12


def largest_root(polynomials: np.ndarray) -> float:
    """Return the largest modulus of any root of the rows c, as (polynomials, p)."""
    if polynomials.shape[1] <= SHORT_ORDER:
        return float(_by_companion(polynomials).max())
    radius = 0.0
    while len(polynomials):
        # Large coefficients make large roots, so that row is likely to rule out all the others.
        row = int(np.abs(polynomials).sum(axis=1).argmax())
        radius = max(radius, _by_aberth(polynomials[row]))
        polynomials = np.delete(polynomials, row, axis=0)
        if radius == 0 or not len(polynomials):
            break
        polynomials = polynomials[~_all_inside(polynomials, radius * (1 + _TIE))]
    return radius


def _by_companion(polynomials: np.ndarray) -> Floats:
    count, order = polynomials.shape
    radii = np.empty(count)
    for rows in slices(count, CACHE_CELLS // order**2):
        companion = np.zeros((rows.stop - rows.start, order, order), dtype=polynomials.dtype)
        companion[:, 0], companion[:, 1:, :-1] = polynomials[rows], np.eye(order - 1)
        radii[rows] = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    return radii


def _by_aberth(polynomial: np.ndarray) -> float:
    """Move all roots by Newton's steps that repel each other, from a circle of their mean size."""
    lags = np.flatnonzero(polynomial) + 1
    if not len(lags):
        return 0.0
    order = int(lags[-1])
    powers, weights = np.append(order, order - lags), np.append(1.0, -polynomial[lags - 1])
    angles = 2 * np.pi * (np.arange(order) + 0.3) / order
    roots, moving = abs(weights[-1]) ** (1 / order) * np.exp(1j * angles), np.arange(order)
    for _ in range(_MOST_STEPS):
        z = roots[moving]
        with np.errstate(all="ignore"):
            logs = np.log(z)[:, None] * powers
            terms = np.exp(logs - logs.real.max(axis=1, keepdims=True))
            newton = z * (terms @ weights) / (terms @ (powers * weights))
            gaps = z[:, None] - roots
            gaps[np.arange(len(z)), moving] = np.inf
            step = newton / (1 - newton * (1 / gaps).sum(axis=1))
        roots[moving] -= step
        moving = moving[~(np.abs(step) <= 1e-13 * np.abs(z))]
        if not len(moving):
            return float(np.abs(roots).max())
    # Repeated roots converge slowly.
    return float(_by_companion(polynomial[None, :order])[0])


def _all_inside(polynomials: np.ndarray, radius: float) -> Bools:
    """Mark the rows whose roots all lie within `radius`: their partial autocorrelations are < 1."""
    inside = np.ones(len(polynomials), dtype=bool)
    with np.errstate(all="ignore"):
        rest = polynomials.T * (radius ** -np.arange(1.0, polynomials.shape[1] + 1))[:, None]
        while len(rest):
            last, rest = rest[-1], rest[:-1]
            inside &= np.abs(last) < 1
            rest = (rest + last * rest[::-1].conj()) / (1 - np.abs(last) ** 2)
    return inside
