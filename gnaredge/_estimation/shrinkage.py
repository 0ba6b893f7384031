"""How far to pull each edge's alpha toward the common one, learnt from the data.

Edge e's deviation at lag l is taken as a draw from N(0, τ²[l]), and its innovations as having a
variance σ²[e] of their own. The τ² maximise the marginal likelihood of the residuals of a global
fit. The posterior mean is then a ridge regression with the penalty σ²[e] / τ²[l].
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.least_squares import SumsOfSquares, common_part, least_squares
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.terms import per_edge_terms
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Floats

_ITERATIONS = 8
_LEAST_TAU2 = 1e-10  # Keeps the penalty finite when the edges do not differ at all.
_FLAT_BELOW = 1e-24  # Less than this share of a sum of squares is rounding.


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """τ² for each shrunk term, σ² for each edge, and the penalty on each per-edge term."""

    tau2: Floats
    sigma2: Floats
    penalty: Floats


def fit_shrunk(
    design: DesignMatrix, cov_type: CovType, edge_name: Callable[[int], str]
) -> tuple[Estimates, SumsOfSquares]:
    """Give each edge its posterior variance, and the pooled terms the requested covariance."""
    shrinkage = learn_shrinkage(design, edge_name)
    fit = least_squares(design, edge_name, shrinkage.penalty)
    assert fit.edge_regressions is not None
    sandwich = Sandwich(fit, fit.solution.root, lambda: design, pooled_only=True)
    covariance = _pooled_covariance(sandwich, cov_type, shrinkage)
    posterior = shrinkage.sigma2[:, None, None] * fit.edge_regressions.inverse
    estimates = Estimates(
        fit.coefficients,
        replace(covariance, blocks=posterior),
        cov_type,
        fit.df_model,
        shrinkage.tau2,
    )
    return estimates, fit.sums


def _pooled_covariance(sandwich: Sandwich, cov_type: CovType, shrinkage: Shrinkage) -> Covariance:
    """Return the pooled terms' covariance, adding to the meat the variance of α between edges.

    The residuals no longer show it. The classical covariance has it, through the penalty.
    """
    if not cov_type.robust:
        return cov_type.compute(sandwich)
    edge_regressions, coefficients = sandwich.fit.edge_regressions, sandwich.fit.coefficients
    assert edge_regressions is not None
    # How each deviation moves the whitened scores, as (edges, per-edge terms, pooled terms).
    pull = shrinkage.penalty[..., None] * (edge_regressions.projection[..., :-1] @ sandwich.root)
    if cov_type.independent == "edge":
        deviations = coefficients.per_edge - common_part(coefficients.terms) @ coefficients.pooled
        scores = np.einsum("ei,eij->ej", deviations, pull)
        return cov_type.compute(replace(sandwich, edge_scores=scores))
    shrunk = [term.scope == "shrunk" for term in per_edge_terms(coefficients.terms)]
    scatter = (pull[:, shrunk] * np.sqrt(shrinkage.tau2)[:, None]).reshape(-1, pull.shape[2])
    within, loadings = cov_type.compute(sandwich), sandwich.loadings()
    left = np.hstack([within.left, loadings @ (scatter.T @ scatter)])
    return replace(within, left=left, right=np.hstack([within.right, loadings]))


def learn_shrinkage(design: DesignMatrix, edge_name: Callable[[int], str]) -> Shrinkage:
    """Estimate τ² by Fisher scoring, updating σ² between the steps."""
    per_edge = per_edge_terms(design.terms)
    shrunk = np.array([term.scope == "shrunk" for term in per_edge])
    common = replace(
        design,
        terms=tuple(replace(t, scope="global") if t.scope == "shrunk" else t for t in design.terms),
    )
    residuals = common.residuals(least_squares(common, edge_name).coefficients)
    if design.weights is not None:
        residuals *= np.sqrt(design.weights)
    counts = np.count_nonzero(~np.isnan(residuals), axis=1)
    np.nan_to_num(residuals, copy=False)

    def moments(block: Block) -> tuple[Floats, Floats, Floats]:
        own = block.by_edge([term for term in per_edge if term.scope == "shrunk"])
        squares = np.einsum("eit,eit->e", own, own)
        roots = np.ones(block.shape) if block.multiplier is None else block.multiplier
        if not shrunk.all():
            totals = np.vecdot(roots, roots)[:, None, None]
            own -= ratio(own @ roots[:, :, None], totals) * roots[:, None]
        return own @ own.transpose(0, 2, 1), own @ residuals[block.edges, :, None], squares

    grams, scores, squares = map(np.concatenate, zip(*design.map(moments), strict=True))
    # Beside its own mean, a constant edge leaves only rounding, which says nothing about alpha.
    flat = np.einsum("eii->e", grams) < _FLAT_BELOW * squares
    grams[flat], scores[flat] = 0.0, 0.0
    rss = np.einsum("et,et->e", residuals, residuals)
    free = counts - np.count_nonzero(~shrunk)
    reliable = (free > 2) & (rss > 0)
    overall = max(rss.sum() / counts.sum(), np.finfo(float).tiny ** 0.25)
    sigma2 = np.where(reliable, rss / np.maximum(free, 1), overall)
    tau2 = np.zeros(grams.shape[1])
    for _ in range(_ITERATIONS):
        tau2, explained = _score_step(grams, scores, sigma2, tau2)
        sigma2 = np.where(
            reliable, np.maximum(rss - explained, 1e-3 * rss) / np.maximum(free, 1), sigma2
        )

    # Any variance gives such an edge the prior. One on the scale of its level keeps it regular.
    sigma2[flat] = squares[flat]
    # An edge without observations gets a token penalty on its mean, to keep its block regular.
    penalty = np.repeat((counts == 0)[:, None].astype(np.float64), len(per_edge), axis=1)
    penalty[:, shrunk] = sigma2[:, None] / np.maximum(tau2, _LEAST_TAU2)
    return Shrinkage(tau2, sigma2, penalty)


def _score_step(
    grams: Floats, scores: Floats, sigma2: Floats, tau2: Floats
) -> tuple[Floats, Floats]:
    """Return the next τ², and the part of each edge's RSS that its deviations explain."""
    grams, scores = grams / sigma2[:, None, None], scores / sigma2[:, None, None]
    both = np.linalg.solve(np.eye(len(tau2)) + grams * tau2, np.concatenate([grams, scores], 2))
    precision, weighted = both[:, :, :-1], both[:, :, -1]
    information = (precision**2).sum(axis=0)
    gradient = (weighted**2 - np.einsum("eii->ei", precision)).sum(axis=0)
    explained = sigma2 * (scores[:, :, 0] * weighted * tau2).sum(axis=1)
    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-300))
    target = vectors.T @ (information @ tau2 + gradient) / roots
    return nnls(roots[:, None] * vectors.T, target)[0], explained
