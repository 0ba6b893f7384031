"""Sandwich covariances, from the influence of observations, edges or periods on the estimates.

Pooled regressors are whitened, so that their X'X is the identity. An observation with residual u
then moves the pooled coefficients by its score x·u. It moves its own edge's coefficients by
(Z'Z)⁻¹z·u, and every edge's in response to the pooled ones.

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


@dataclass(frozen=True, eq=False)
class Influence:
    """A fit, seen as estimating equations.

    ``root @ root.T`` inverts their derivative. `periods`, if known, holds each period's whitened
    derivative, with its score in the last column; it spares a pass over `design`, which is only
    called when needed. Residuals are clipped at `bound`. With `pooled_only`, the edges' own
    deviations are left out. `edge_scores`, as (edges, pooled terms), is what a penalty adds to
    each edge's total score. `variance` is that of the innovations, if not RSS / df.
    """

    fit: LeastSquaresFit
    root: Floats
    design: Callable[[], DesignMatrix]
    periods: Floats | None = None
    bound: float = np.inf
    variance: float | None = None
    pooled_only: bool = False
    edge_scores: Floats | None = None
    edge_name: Callable[[int], str] = str

    def loadings(self) -> Floats:
        """Return how every coefficient moves with the whitened pooled ones."""
        if self.fit.elimination is None:
            return self.root
        response = (
            common_part(self.fit.coefficients.terms) - self.fit.elimination.projection[..., :-1]
        )
        return np.vstack([response.reshape(self.n_local, len(self.root)) @ self.root, self.root])

    @property
    def n_local(self) -> int:
        return self.fit.coefficients.per_edge.size

    @property
    def has_own_part(self) -> bool:
        return self.n_local > 0 and not self.pooled_only

    def parts(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        """Return a block's whitened X, (Z'Z)⁻¹Z, leverages within the edge, and residuals."""
        elimination = self.fit.elimination
        if elimination is None:
            rest = block.by_edge([*design.terms, RESPONSE])
            own = solved = rest[:, :0]
        else:
            own, rest = elimination.split(design, block)
            solved = elimination.inverse[block.edges] @ own
        residuals = np.append(-self.fit.coefficients.pooled, 1.0) @ rest
        leverage = np.einsum("eit,eit->et", own, solved)
        clipped = np.clip(residuals, -self.bound, self.bound)
        return self.root.T @ rest[:, :-1], solved, leverage, clipped


def classical(influence: Influence) -> Covariance:
    """Return σ² (X′X)⁻¹."""
    fit = influence.fit
    variance = fit.totals.rss / fit.df_resid if influence.variance is None else influence.variance
    blocks = _no_blocks() if fit.elimination is None else variance * fit.elimination.inverse
    factor = np.sqrt(variance) * influence.loadings()
    return Covariance(factor, factor, blocks, fit.df_resid)


def hc1(influence: Influence) -> Covariance:
    """Return White's covariance, times n / (n − k)."""
    return _within_edges(influence, by_edge=False)


def cluster_by_edge(influence: Influence) -> Covariance:
    """Return the sandwich whose meat is Σ s s′ over the edges' total scores s."""
    return _within_edges(influence, by_edge=True)


def cluster_by_period(influence: Influence) -> Covariance:
    """Return the sandwich whose meat is Σ s s′ over the periods' total scores s."""
    effects, n_periods = _period_effects(influence, leave_out=False), _count_periods(influence)
    effects *= np.sqrt(_cluster_factor(influence.fit, n_periods))
    return Covariance(effects, effects, _no_blocks(), n_periods - 1)


def jackknife(influence: Influence) -> Covariance:
    """Return (G − 1) / G · Σ d d′, where d is the change when one of G periods is left out."""
    effects, n_periods = _period_effects(influence, leave_out=True), _count_periods(influence)
    effects *= np.sqrt((n_periods - 1) / n_periods)
    return Covariance(effects, effects, _no_blocks(), n_periods - 1)


def driscoll_kraay(influence: Influence, maxlags: int) -> Covariance:
    """Return Newey and West's estimator on the periods' total scores, with a Bartlett kernel."""
    effects = _period_effects(influence, leave_out=False)
    bartlett = 1 - np.abs(np.arange(-maxlags, maxlags + 1)) / (maxlags + 1)
    smoothed = convolve1d(effects, bartlett, axis=1, mode="constant")
    return Covariance(effects, smoothed, _no_blocks(), _count_periods(influence) - 1)


def _count_periods(influence: Influence) -> int:
    return int(np.count_nonzero(influence.fit.totals.counts))


def _no_blocks() -> Floats:
    return np.empty((0, 0, 0))


def _check_clusters(count: int, what: str) -> None:
    if count < 3:
        raise EstimationError(
            f"This covariance needs at least 3 {what} with usable observations; there are "
            f"{count}. Use more {what}, or cov_type='HC1'."
        )


def _cluster_factor(fit: LeastSquaresFit, clusters: int) -> float:
    return clusters / (clusters - 1) * (fit.totals.nobs - 1) / fit.df_resid


def _within_edges(influence: Influence, by_edge: bool) -> Covariance:
    """Treat observations, or whole edges, as independent."""
    fit, design = influence.fit, influence.design()
    exact = np.zeros(len(design.values), dtype=bool)

    def moments(block: Block) -> tuple[Floats, Floats, int]:
        pooled, own, leverage, residuals = influence.parts(design, block)
        exact[block.edges] = leverage.max(axis=1) >= _FULL_LEVERAGE
        scores = np.concatenate([pooled, own], axis=1) * residuals[:, None]
        if by_edge:
            scores = scores.sum(axis=2, keepdims=True)
            if influence.edge_scores is not None:
                scores[:, : pooled.shape[1], 0] += influence.edge_scores[block.edges]
        products = grams(scores)
        size = pooled.shape[1]
        used = len(scores) if block.keep is None else int(block.keep.any(axis=1).sum())
        return products[:, :size, :size].sum(axis=0), products[:, size:].copy(), used

    meats, local, used = zip(*design.map(moments), strict=True)
    if by_edge:
        _check_clusters(sum(used), "edges")
    else:
        _warn_of_exact_fits(influence, exact)
    factor = _cluster_factor(fit, sum(used)) if by_edge else fit.totals.nobs / fit.df_resid
    df = sum(used) - 1 if by_edge else fit.df_resid
    loadings = influence.loadings()
    through_pooled = loadings @ (factor * np.sum(meats, axis=0))
    if not influence.has_own_part:
        return Covariance(through_pooled, loadings, _no_blocks(), df)
    size, own = len(influence.root), factor * np.concatenate(local)
    cross = np.zeros_like(loadings)
    cross[: influence.n_local] = own[..., :size].reshape(influence.n_local, size)
    left, right = np.hstack([through_pooled + cross, loadings]), np.hstack([loadings, cross])
    return Covariance(left, right, own[..., size:], df)


def _period_effects(influence: Influence, leave_out: bool) -> Floats:
    """Return each period's effect on each coefficient: to first order, or exactly if left out."""
    _check_clusters(_count_periods(influence), "periods")
    require_memory(
        8 * influence.n_local * len(influence.fit.totals.counts),
        f"The effect of each period on {influence.n_local:,} per-edge coefficients",
        "Use cov_type='HC1' or alpha='global'.",
    )
    periods = influence.periods
    if periods is None:
        periods = _period_equations(influence, leave_out)
    steps = periods[:, :-1, -1]
    if leave_out:
        remainder = np.eye(steps.shape[1]) - periods[:, :-1, :-1]
        _check_leverage(influence, periods[:, :-1, :-1])
        steps = np.asarray(np.linalg.solve(remainder, steps[..., None])[..., 0], dtype=np.float64)
    effects: Floats = influence.loadings() @ steps.T
    if not influence.has_own_part:
        return effects
    design = influence.design()
    local = effects[: influence.n_local].reshape(*influence.fit.coefficients.per_edge.shape, -1)
    exact = np.zeros(len(local), dtype=bool)

    def add_own(block: Block) -> None:
        pooled, own, leverage, residuals = influence.parts(design, block)
        exact[block.edges] = leverage.max(axis=1) >= _FULL_LEVERAGE
        if leave_out:
            residuals = (residuals + np.einsum("ejt,tj->et", pooled, steps)) * _inflation(leverage)
        local[block.edges] += own * residuals[:, None]

    design.visit(add_own)
    _warn_of_exact_fits(influence, exact)
    return effects


def _period_equations(influence: Influence, leave_out: bool) -> Floats:
    """Return each period's products of [whitened X, residual] after the per-edge terms.

    Leaving a period out takes one row from each edge's regression, which is a rank-one update:
    the row counts 1 / (1 − leverage) times.
    """
    design = influence.design()

    def multiply(block: Block) -> Floats:
        pooled, _, leverage, residuals = influence.parts(design, block)
        tile = np.concatenate([pooled, residuals[:, None]], axis=1)
        if leave_out:
            tile *= np.sqrt(_inflation(leverage))[:, None]
        tile = np.ascontiguousarray(tile.transpose(2, 1, 0))
        return grams(tile)

    parts = design.map(multiply)
    return sum(parts, start=next(parts))


def _inflation(leverage: Floats) -> Floats:
    # A row that its edge fits exactly says nothing about the other coefficients.
    return np.where(leverage < _FULL_LEVERAGE, 1 / np.maximum(1 - leverage, 1e-12), 0.0)


def _warn_of_exact_fits(influence: Influence, exact: Bools) -> None:
    """Name the edges whose alpha forces a residual to zero, which hides its variance."""
    terms = per_edge_terms(influence.fit.coefficients.terms)
    if exact.any() and any(term.scope == "edge" for term in terms):
        edges = np.flatnonzero(exact).tolist()
        warn(
            f"The alpha of these edges rests on a single observation, which it fits exactly, so "
            f"its robust standard error is far too small: "
            f"{first_five(map(influence.edge_name, edges), len(edges))}. "
            "Remove them (see drop_sparse), or use alpha='shrunk'.",
            InferenceWarning,
        )


def _check_leverage(influence: Influence, shares: Floats) -> None:
    """Refuse the jackknife if a coefficient rests on one period alone."""
    suspects = shares[np.einsum("tii->t", shares) >= _FULL_LEVERAGE]
    if not suspects.size:
        return
    values, vectors = np.linalg.eigh(suspects)
    directions = vectors.transpose(0, 2, 1)[values >= _FULL_LEVERAGE]
    if directions.size:
        sizes = np.abs(directions @ influence.root.T) * np.sqrt(influence.fit.solution.squares[:-1])
        involved = (sizes > 1e-4 * sizes.max(axis=1, keepdims=True)).any(axis=0)
        terms = pooled_terms(influence.fit.coefficients.terms)
        names = [term.name for term, chosen in zip(terms, involved, strict=True) if chosen]
        raise EstimationError(
            f"The jackknife cannot leave out every period, because these terms rest on a single "
            f"one: {first_five(names, len(names))}. Remove them, or use cov_type='cluster'."
        )
