"""Sandwich covariances, bread · meat · bread: classical, HC1, clustered, jackknife and HAC.

The bread is (X'X)⁻¹, and the meat is Σ s s' over the scores s of independent observations, edges
or periods. Pooled regressors are whitened, so that their bread is the identity. An observation
with residual u then moves the pooled coefficients by its score x·u. It moves its own edge's
coefficients by (Z'Z)⁻¹z·u, and every edge's in response to the pooled ones.

The small-sample factors are those of R's sandwich package.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.cross_products import grams
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix
from gnaredge._estimation.least_squares import LeastSquaresFit, common_part
from gnaredge._estimation.terms import per_edge_terms, pooled_terms
from gnaredge._tools.checks import first_five, warn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, InferenceWarning

_FULL_LEVERAGE = 1 - 1e-9
_NO_BLOCKS = np.empty((0, 0, 0))


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The bread of a fit with p pooled terms, and the data that give the scores for its meat.

    The bread is ``root @ root.T`` (p × p). `period_products`, if known, holds each period's
    cross-products of [X @ root, residual] (periods × p+1 × p+1), whose last column is the score;
    it spares a pass over `design`, which is only called when needed. Residuals are clipped at
    `bound`. With `pooled_only`, the edges' own deviations are left out. `edge_scores` (edges × p)
    is what a penalty adds to each edge's score. `variance` is σ², if that is not RSS / df.
    """

    fit: LeastSquaresFit
    root: Floats
    design: Callable[[], DesignMatrix]
    period_products: Floats | None = None
    bound: float = np.inf
    variance: float | None = None
    pooled_only: bool = False
    edge_scores: Floats | None = None
    edge_name: Callable[[int], str] = str

    def loadings(self) -> Floats:
        """Return the derivative of every coefficient in the whitened pooled ones (all × p)."""
        if self.fit.edge_regressions is None:
            return self.root
        slopes = self.fit.edge_regressions.projection[..., :-1]
        slopes = common_part(self.fit.coefficients.terms) - slopes
        return np.vstack([slopes.reshape(self.n_per_edge, len(self.root)) @ self.root, self.root])

    @property
    def n_per_edge(self) -> int:
        return self.fit.coefficients.per_edge.size

    @property
    def n_periods(self) -> int:
        return int(np.count_nonzero(self.fit.sums.counts))

    @property
    def covers_per_edge(self) -> bool:
        return self.n_per_edge > 0 and not self.pooled_only

    def observations(
        self, design: DesignMatrix, block: Block
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a block's whitened X, (Z'Z)⁻¹Z, leverages within the edge, and residuals."""
        edge_regressions = self.fit.edge_regressions
        if edge_regressions is None:
            rest = block.by_edge([*design.terms, RESPONSE])
            own = solved = rest[:, :0]
        else:
            own, rest = edge_regressions.residualize(design, block)
            solved = edge_regressions.inverse[block.edges] @ own
        residuals = np.append(-self.fit.coefficients.pooled, 1.0) @ rest
        leverage = np.einsum("eit,eit->et", own, solved)
        clipped = np.clip(residuals, -self.bound, self.bound)
        return self.root.T @ rest[:, :-1], solved, leverage, clipped


def classical(sandwich: Sandwich) -> Covariance:
    """Return σ² (X′X)⁻¹."""
    fit = sandwich.fit
    variance = fit.sums.rss / fit.df_resid if sandwich.variance is None else sandwich.variance
    blocks = _NO_BLOCKS if fit.edge_regressions is None else variance * fit.edge_regressions.inverse
    factor = np.sqrt(variance) * sandwich.loadings()
    return Covariance(factor, factor, blocks, fit.df_resid)


def hc1(sandwich: Sandwich) -> Covariance:
    """Return White's covariance, times n / (n − k)."""
    return _by_observation_or_edge(sandwich, by_edge=False)


def cluster_by_edge(sandwich: Sandwich) -> Covariance:
    """Return the sandwich whose meat is Σ s s′ over the edges' total scores s."""
    return _by_observation_or_edge(sandwich, by_edge=True)


def cluster_by_period(sandwich: Sandwich) -> Covariance:
    """Return the sandwich whose meat is Σ s s′ over the periods' total scores s."""
    influence, n_periods = _period_influence(sandwich, leave_out=False), sandwich.n_periods
    influence *= np.sqrt(_cluster_factor(sandwich.fit, n_periods))
    return Covariance(influence, influence, _NO_BLOCKS, n_periods - 1)


def jackknife(sandwich: Sandwich) -> Covariance:
    """Return (G − 1) / G · Σ d d′, where d is the change when one of G periods is left out."""
    influence, n_periods = _period_influence(sandwich, leave_out=True), sandwich.n_periods
    influence *= np.sqrt((n_periods - 1) / n_periods)
    return Covariance(influence, influence, _NO_BLOCKS, n_periods - 1)


def driscoll_kraay(sandwich: Sandwich, maxlags: int) -> Covariance:
    """Return Newey and West's estimator on the periods' total scores, with a Bartlett kernel."""
    influence = _period_influence(sandwich, leave_out=False)
    bartlett = 1 - np.abs(np.arange(-maxlags, maxlags + 1)) / (maxlags + 1)
    smoothed = convolve1d(influence, bartlett, axis=1, mode="constant")
    return Covariance(influence, smoothed, _NO_BLOCKS, sandwich.n_periods - 1)


def _check_clusters(count: int, what: str) -> None:
    if count < 3:
        raise EstimationError(
            f"This covariance needs at least 3 {what} with usable observations; there are "
            f"{count}. Use more {what}, or cov_type='HC1'."
        )


def _cluster_factor(fit: LeastSquaresFit, clusters: int) -> float:
    return clusters / (clusters - 1) * (fit.sums.nobs - 1) / fit.df_resid


def _by_observation_or_edge(sandwich: Sandwich, by_edge: bool) -> Covariance:
    """Return the sandwich whose meat sums over observations, or over whole edges."""
    fit, design = sandwich.fit, sandwich.design()
    exact = np.zeros(len(design.values), dtype=bool)

    def block_meat(block: Block) -> tuple[Floats, Floats, int]:
        pooled, own, leverage, residuals = sandwich.observations(design, block)
        exact[block.edges] = leverage.max(axis=1) >= _FULL_LEVERAGE
        scores = np.concatenate([pooled, own], axis=1) * residuals[:, None]
        if by_edge:
            scores = scores.sum(axis=2, keepdims=True)
            if sandwich.edge_scores is not None:
                scores[:, : pooled.shape[1], 0] += sandwich.edge_scores[block.edges]
        products = grams(scores)
        size = pooled.shape[1]
        used = len(scores) if block.keep is None else int(block.keep.any(axis=1).sum())
        return products[:, :size, :size].sum(axis=0), products[:, size:].copy(), used

    meats, per_edge, used = zip(*design.map(block_meat), strict=True)
    if by_edge:
        _check_clusters(sum(used), "edges")
    else:
        _warn_of_exact_fits(sandwich, exact)
    factor = _cluster_factor(fit, sum(used)) if by_edge else fit.sums.nobs / fit.df_resid
    df = sum(used) - 1 if by_edge else fit.df_resid
    loadings = sandwich.loadings()
    through_pooled = loadings @ (factor * np.sum(meats, axis=0))
    if not sandwich.covers_per_edge:
        return Covariance(through_pooled, loadings, _NO_BLOCKS, df)
    size, own = len(sandwich.root), factor * np.concatenate(per_edge)
    cross = np.zeros_like(loadings)
    cross[: sandwich.n_per_edge] = own[..., :size].reshape(sandwich.n_per_edge, size)
    left, right = np.hstack([through_pooled + cross, loadings]), np.hstack([loadings, cross])
    return Covariance(left, right, own[..., size:], df)


def _period_influence(sandwich: Sandwich, leave_out: bool) -> Floats:
    """Return bread · score (coefficients × periods), or the exact change if each is left out."""
    _check_clusters(sandwich.n_periods, "periods")
    require_memory(
        8 * sandwich.n_per_edge * len(sandwich.fit.sums.counts),
        f"The effect of each period on {sandwich.n_per_edge:,} per-edge coefficients",
        "Use cov_type='HC1' or alpha='global'.",
    )
    periods = sandwich.period_products
    if periods is None:
        periods = _products_by_period(sandwich, leave_out)
    steps = periods[:, :-1, -1]
    if leave_out:
        remainder = np.eye(steps.shape[1]) - periods[:, :-1, :-1]
        _check_leverage(sandwich, periods[:, :-1, :-1])
        steps = np.asarray(np.linalg.solve(remainder, steps[..., None])[..., 0], dtype=np.float64)
    influence: Floats = sandwich.loadings() @ steps.T
    if not sandwich.covers_per_edge:
        return influence
    design = sandwich.design()
    shape = sandwich.fit.coefficients.per_edge.shape
    per_edge = influence[: sandwich.n_per_edge].reshape(*shape, -1)
    exact = np.zeros(len(per_edge), dtype=bool)

    def add_own(block: Block) -> None:
        pooled, own, leverage, residuals = sandwich.observations(design, block)
        exact[block.edges] = leverage.max(axis=1) >= _FULL_LEVERAGE
        if leave_out:
            residuals += np.einsum("ejt,tj->et", pooled, steps)
            residuals *= _loo_weight(leverage)
        per_edge[block.edges] += own * residuals[:, None]

    design.visit(add_own)
    _warn_of_exact_fits(sandwich, exact)
    return influence


def _products_by_period(sandwich: Sandwich, leave_out: bool) -> Floats:
    """Return each period's products of [whitened X, residual] after the per-edge terms.

    Leaving a period out takes one row from each edge's regression, which is a rank-one update:
    the row counts 1 / (1 − leverage) times.
    """
    design = sandwich.design()

    def multiply(block: Block) -> Floats:
        pooled, _, leverage, residuals = sandwich.observations(design, block)
        tile = np.concatenate([pooled, residuals[:, None]], axis=1)
        if leave_out:
            tile *= np.sqrt(_loo_weight(leverage))[:, None]
        return grams(np.ascontiguousarray(tile.transpose(2, 1, 0)))

    parts = design.map(multiply)
    return sum(parts, start=next(parts))


def _loo_weight(leverage: Floats) -> Floats:
    """Return the leave-one-out factor 1 / (1 − h); 0 for an exact fit, which informs no other."""
    return np.where(leverage < _FULL_LEVERAGE, 1 / np.maximum(1 - leverage, 1e-12), 0.0)


def _warn_of_exact_fits(sandwich: Sandwich, exact: Bools) -> None:
    """Name the edges whose alpha forces a residual to zero, which hides its variance."""
    terms = per_edge_terms(sandwich.fit.coefficients.terms)
    if exact.any() and any(term.scope == "edge" for term in terms):
        edges = np.flatnonzero(exact).tolist()
        warn(
            f"The alpha of these edges rests on a single observation, which it fits exactly, so "
            f"its robust standard error is far too small: "
            f"{first_five(map(sandwich.edge_name, edges), len(edges))}. "
            "Remove them (see drop_sparse), or use alpha='shrunk'.",
            InferenceWarning,
        )


def _check_leverage(sandwich: Sandwich, shares: Floats) -> None:
    """Refuse the jackknife if a coefficient rests on one period alone."""
    suspects = shares[np.einsum("tii->t", shares) >= _FULL_LEVERAGE]
    if not suspects.size:
        return
    values, vectors = np.linalg.eigh(suspects)
    directions = vectors.transpose(0, 2, 1)[values >= _FULL_LEVERAGE]
    if directions.size:
        sizes = np.abs(directions @ sandwich.root.T) * np.sqrt(sandwich.fit.solution.squares[:-1])
        involved = (sizes > 1e-4 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        terms = pooled_terms(sandwich.fit.coefficients.terms)
        names = [term.name for term, chosen in zip(terms, involved, strict=True) if chosen]
        raise EstimationError(
            f"The jackknife cannot leave out every period, because these terms rest on a single "
            f"one: {first_five(names, len(names))}. Remove them, or use cov_type='cluster'."
        )
