"""The jackknife that leaves out one period at a time, exactly and without refitting.

Leaving a period out subtracts its cross-products from the total. It also takes one row from each
edge's own regression, which is a rank-one update: the row counts 1 / (1 − leverage) times.
"""

import numpy as np

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.sandwich import (
    FULL_LEVERAGE,
    NO_BLOCKS,
    Sandwich,
    check_periods,
    period_influence,
)
from gnaredge._estimation.terms import pooled_terms
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError


def jackknife(sandwich: Sandwich) -> Covariance:
    """Return (G − 1) / G · Σ d d′, where d is the change when one of G periods is left out."""
    check_periods(sandwich)
    periods, n_periods = sandwich.by_period(_leave_out_weight), sandwich.n_periods
    shares, scores = periods[:, :-1, :-1], periods[:, :-1, -1:]
    _check_leverage(sandwich, shares)
    steps = np.linalg.solve(np.eye(shares.shape[1]) - shares, scores)[..., 0].astype(np.float64)

    def left_out(pooled: Floats, leverage: Floats, residuals: Floats) -> Floats:
        errors: Floats = residuals + np.einsum("ejt,tj->et", pooled, steps)
        return errors * _leave_out_weight(leverage)

    influence = period_influence(sandwich, steps, left_out)
    influence *= np.sqrt((n_periods - 1) / n_periods)
    return Covariance(influence, influence, NO_BLOCKS, n_periods - 1)


def _leave_out_weight(leverage: Floats) -> Floats:
    """Return 1 / (1 − leverage); 0 for an exact fit, which informs no other."""
    return np.where(leverage < FULL_LEVERAGE, 1 / np.maximum(1 - leverage, 1e-12), 0.0)


def _check_leverage(sandwich: Sandwich, shares: Floats) -> None:
    """Refuse the jackknife if a coefficient rests on one period alone."""
    suspects = shares[np.linalg.norm(shares, axis=(1, 2)) >= FULL_LEVERAGE]
    if not suspects.size:
        return
    # With instruments a share is not symmetric, and may pass 1 without harm.
    values, vectors = np.linalg.eig(suspects)
    directions = vectors.transpose(0, 2, 1)[np.abs(values - 1) <= 1 - FULL_LEVERAGE]
    if directions.size:
        sizes = np.abs(directions @ sandwich.root.T) * np.sqrt(sandwich.fit.solution.squares[:-1])
        involved = (sizes > 1e-4 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        terms = pooled_terms(sandwich.fit.coefficients.terms)
        names = [term.name for term, chosen in zip(terms, involved, strict=True) if chosen]
        raise EstimationError(
            f"The jackknife cannot leave out every period, because these terms rest on a single "
            f"one: {first_five(names, len(names))}. "
            + advise("Remove them, or use {cov_type}.", cov_type="cluster")
        )
