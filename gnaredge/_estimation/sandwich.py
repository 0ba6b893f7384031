"""Sandwich covariances, bread · meat · bread: classical, HC1, clustered by period and HAC.

The bread is (X'X)⁻¹, and the meat is Σ s s' over the scores s of independent observations, edges
or periods. Pooled regressors are whitened, so that their bread is the identity. An observation
with residual u then moves the pooled coefficients by its score x·u. It moves its own edge's
coefficients by (Z'Z)⁻¹z·u, and every edge's in response to the pooled ones.

The small-sample factors are those of R's sandwich package and, with absorbed effects, of fixest.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import iadd
from typing import Any, NoReturn, TypeVar

import numpy as np
from scipy.ndimage import convolve1d

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.cross_products import PeriodProducts, period_windows, require_products
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix, grams
from gnaredge._estimation.effective_clusters import few_clusters, leverage_sums
from gnaredge._estimation.least_squares import LeastSquaresFit, common_part
from gnaredge._estimation.terms import pooled_terms
from gnaredge._tools.advice import SEE_DROP_SPARSE, advise
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, InferenceWarning

_T = TypeVar("_T")
FULL_LEVERAGE = 1 - 1e-9
_PASS_CELLS = 2**25  # Of the products by period that one pass over the design collects.
NO_BLOCKS = np.empty((0, 0, 0))


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The bread of a fit with p pooled terms, and the data that give the scores for its meat.

    The bread is ``root @ root.T`` (p × p). `period_products`, if known, holds each period's
    cross-products of [X @ root, residual] (periods × p+1 × p+1), whose last column is the score;
    it spares a pass over `design`, which is only called when needed. `residuals` (edges × periods)
    replace those of least squares in the scores. With `pooled_only`, the edges' own deviations are
    left out. `edge_scores` (edges × p) is what a penalty adds to each edge's score. `variance` is
    σ², if not RSS / df. `n_effects` counts the absorbed effects by "time", "source" or "target".
    `over_windows`, for a sample held in blocks of periods, adds up a function of each's design.
    """

    fit: LeastSquaresFit
    root: Floats
    design: Callable[[], DesignMatrix]
    period_products: PeriodProducts | None = None
    residuals: Floats | None = None
    variance: float | None = None
    pooled_only: bool = False
    edge_scores: Floats | None = None
    edge_name: Callable[[int], str] = str
    n_effects: Mapping[str, int] = field(default_factory=dict)
    over_windows: Callable[[Callable[[DesignMatrix], Any]], Any] | None = None

    def summed(self, function: Callable[["Sandwich", DesignMatrix], _T]) -> _T:
        """Return a sum over periods, which `function` gives for any design that holds some."""
        if self.over_windows is None:
            return function(self, self.design())
        # Workers need the coefficients and the bread, and must not be sent the sample.
        bare = replace(self, design=no_design, period_products=None, over_windows=None)
        total: _T = self.over_windows(partial(function, bare))
        return total

    def loadings(self) -> Floats:
        """Return the derivative of every coefficient in the whitened pooled ones (all × p)."""
        if self.fit.edge_regressions is None:
            return self.root
        slopes = self.fit.edge_regressions.projection[..., :-1]
        slopes = common_part(self.fit.coefficients.terms) - slopes
        return np.vstack([slopes.reshape(self.n_per_edge, len(self.root)) @ self.root, self.root])

    @property
    def unit_root(self) -> Floats:
        """`root` with rows scaled to at most 1, so that leverages do not depend on any unit."""
        return np.asarray(self.root / np.abs(self.root).max(axis=1, keepdims=True, initial=0.0))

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
        if self.residuals is None:
            residuals = np.append(-self.fit.coefficients.pooled, 1.0) @ rest
        else:
            residuals = self.residuals[block.edges]
        leverage = np.einsum("eit,eit->et", own, solved)
        return self.root.T @ rest[:, :-1], solved, leverage, residuals

    def scored(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats, Bools | None]:
        """Return a block's whitened scores, its weights in the pooled coefficients, and its rows.

        The first two are (edges, p, periods). The last marks the rows used, or is None for all.
        """
        pooled, _, _, residuals = self.observations(design, block)
        return pooled * residuals[:, None], self.unit_root @ pooled, block.keep

    def few_clusters(self, sums: Floats, count: int, what: str) -> tuple[Caveat, ...]:
        """Doubt the pooled coefficients that rest on few clusters, given their `leverage_sums`."""
        return few_clusters(pooled_terms(self.fit.coefficients.terms), sums, count, what)

    def by_period(self) -> Floats:
        """Return every period's products at once, if they fit in the memory budget."""
        require_products(len(self.fit.sums.counts), len(self.root))
        return np.concatenate(list(self.by_window()))

    def by_window(self, weight: Callable[[Floats], Floats] | None = None) -> Iterator[Floats]:
        """Yield `period_products`, or compute them with each row's `weight` from its leverage."""
        if self.period_products is not None:
            yield from self.period_products
            return
        design = self.design()

        def multiply(periods: slice, block: Block) -> Floats:
            pooled, _, leverage, residuals = self.observations(design, block)
            tile = np.concatenate([pooled[..., periods], residuals[:, None, periods]], axis=1)
            if weight is not None:
                tile *= np.sqrt(weight(leverage[:, periods]))[:, None]
            return grams(np.ascontiguousarray(tile.transpose(2, 1, 0)))

        for periods in period_windows(design.shape[1], len(self.root), _PASS_CELLS):
            yield reduce(iadd, design.map(partial(multiply, periods)))

    def period_scores(self) -> Floats:
        """Return each period's total score and its leverage on each coefficient (2, periods, p)."""
        if self.period_products is not None:
            return self.period_products.scores(self.unit_root)
        design = self.design()

        def add_up(block: Block) -> Floats:
            scores, weights, _ = self.scored(design, block)
            return np.array([scores.sum(axis=0).T, np.einsum("eit,eit->ti", weights, weights)])

        return np.asarray(reduce(iadd, design.map(add_up)))

    def cluster_factor(
        self, clusters: int, groups: Collection[str], n_edge_effects: int = 1, singletons: int = 0
    ) -> float:
        """Return G / (G − 1) · (n − 1) / (n − k).

        Effects nested in `groups` are not part of k, and `singletons` are part of neither.
        """
        nested = [n for name, n in self.n_effects.items() if {name, "time"} & {*groups}]
        df_resid = self.fit.df_resid + sum(n - 1 for n in [*nested, n_edge_effects])
        return clusters / (clusters - 1) * (self.fit.sums.nobs - singletons - 1) / df_resid


def no_design() -> NoReturn:
    """Stand in for the design of a sandwich that must not hold its sample."""
    raise AssertionError("A sum over periods is given its design.")


def classical(sandwich: Sandwich) -> Covariance:
    """Return σ² (X′X)⁻¹."""
    fit = sandwich.fit
    variance = fit.sums.rss / fit.df_resid if sandwich.variance is None else sandwich.variance
    blocks = NO_BLOCKS if fit.edge_regressions is None else variance * fit.edge_regressions.inverse
    factor = np.sqrt(variance) * sandwich.loadings()
    return Covariance(factor, factor, blocks, fit.df_resid)


def hc1(sandwich: Sandwich) -> Covariance:
    """Return White's covariance, times n / (n − k)."""
    fit, loadings = sandwich.fit, sandwich.loadings()
    factor = fit.sums.nobs / fit.df_resid
    if not sandwich.covers_per_edge:
        meat, sums = np.split(sandwich.summed(_pooled_meat), [-2])
        caveats = sandwich.few_clusters(sums, fit.sums.nobs, "observations")
        return Covariance(loadings @ (factor * meat), loadings, NO_BLOCKS, fit.df_resid, caveats)
    design = sandwich.design()
    size, exact = len(sandwich.root), np.zeros(len(design.series), dtype=bool)

    def block_meat(block: Block) -> tuple[Floats, Floats, Floats]:
        pooled, own, leverage, residuals = sandwich.observations(design, block)
        exact[block.edges] = leverage.max(axis=1) >= FULL_LEVERAGE
        products = grams(np.concatenate([pooled, own], axis=1) * residuals[:, None])
        sums = _row_leverages(sandwich.unit_root @ pooled)
        return products[:, :size, :size].sum(axis=0), products[:, size:].copy(), sums

    meats, per_edge, parts = zip(*design.map(block_meat), strict=True)
    through_pooled = loadings @ (factor * np.sum(meats, axis=0))
    own, cross = factor * np.concatenate(per_edge), np.zeros_like(loadings)
    cross[: sandwich.n_per_edge] = own[..., :size].reshape(sandwich.n_per_edge, size)
    left, right = np.hstack([through_pooled + cross, loadings]), np.hstack([loadings, cross])
    few = sandwich.few_clusters(np.sum(parts, axis=0), fit.sums.nobs, "observations")
    return Covariance(
        left, right, own[..., size:], fit.df_resid, _exact_fits(sandwich, exact) + few
    )


def _pooled_meat(sandwich: Sandwich, design: DesignMatrix) -> Floats:
    """Return the meat, with the observations' `leverage_sums` below it."""

    def block_meat(block: Block) -> Floats:
        scores, weights, _ = sandwich.scored(design, block)
        return np.vstack([grams(scores).sum(axis=0), _row_leverages(weights)])

    parts = design.map(block_meat)
    return sum(parts, start=next(parts))


def _row_leverages(weights: Floats) -> Floats:
    """Return the `leverage_sums` of single observations. It overwrites their `weights`."""
    squares = np.square(weights, out=weights)
    return np.array([np.einsum("ejt->j", squares), np.einsum("ejt,ejt->j", squares, squares)])


def cluster_by_period(sandwich: Sandwich) -> Covariance:
    """Return the sandwich whose meat is Σ s s′ over the periods' total scores s."""
    check_periods(sandwich)
    return _of_period_scores(sandwich, sandwich.cluster_factor(sandwich.n_periods, ["time"]))


def _of_period_scores(sandwich: Sandwich, factor: float) -> Covariance:
    scores, leverages = sandwich.period_scores()
    covariance = period_influence(sandwich, scores, factor)
    few = sandwich.few_clusters(leverage_sums(leverages), sandwich.n_periods, "periods")
    return replace(covariance, caveats=covariance.caveats + few)


def driscoll_kraay(sandwich: Sandwich, maxlags: int) -> Covariance:
    """Return Newey and West's estimator on the periods' total scores, with a Bartlett kernel."""
    check_periods(sandwich)
    plain = _of_period_scores(sandwich, 1.0)
    bartlett = 1 - np.abs(np.arange(-maxlags, maxlags + 1)) / (maxlags + 1)
    return replace(plain, right=convolve1d(plain.left, bartlett, axis=1, mode="constant"))


def check_clusters(count: int, what: str) -> None:
    """Refuse a covariance that would rest on one or two clusters."""
    if count < 3:
        raise EstimationError(
            f"This covariance needs at least 3 {what} with usable observations; there are "
            f"{count}. Use more {what}, " + advise("or {cov_type}.", cov_type="HC1")
        )


def check_periods(sandwich: Sandwich) -> None:
    """Refuse too few periods, or more effects of periods than fit in the memory budget."""
    check_clusters(sandwich.n_periods, "periods")
    require_memory(
        8 * sandwich.n_per_edge * len(sandwich.fit.sums.counts),
        f"The effect of each period on {sandwich.n_per_edge:,} per-edge coefficients",
        advise("Use {cov_type} or {alpha}.", cov_type="HC1", alpha="global"),
    )


def period_influence(
    sandwich: Sandwich,
    steps: Floats,
    factor: float = 1.0,
    adjusted: Callable[[Floats, Floats, Floats], Floats] | None = None,
) -> Covariance:
    """Return `factor` · Σ d d′, where d is one period's effect on every coefficient.

    `steps` (periods × p) is that on the whitened pooled ones. `adjusted` gives the residuals that
    move an edge's own coefficients, from a block's whitened X, leverages and residuals.
    """
    influence: Floats = sandwich.loadings() @ steps.T
    shape = sandwich.fit.coefficients.per_edge.shape
    exact = np.zeros(shape[0] if sandwich.covers_per_edge else 0, dtype=bool)
    if sandwich.covers_per_edge:
        design, per_edge = sandwich.design(), influence[: sandwich.n_per_edge].reshape(*shape, -1)

        def add_own(block: Block) -> None:
            pooled, own, leverage, residuals = sandwich.observations(design, block)
            exact[block.edges] = leverage.max(axis=1) >= FULL_LEVERAGE
            if adjusted is not None:
                residuals = adjusted(pooled, leverage, residuals)
            per_edge[block.edges] += own * residuals[:, None]

        design.visit(add_own)
    influence *= np.sqrt(factor)
    caveats = _exact_fits(sandwich, exact)
    return Covariance(influence, influence, NO_BLOCKS, sandwich.n_periods - 1, caveats)


def _exact_fits(sandwich: Sandwich, exact: Bools) -> tuple[Caveat, ...]:
    """Name the edges whose alpha forces a residual to zero, which hides its variance."""
    names = tuple(term.name for term in sandwich.fit.coefficients.terms if term.scope == "edge")
    if not (exact.any() and names):
        return ()
    edges = np.flatnonzero(exact).tolist()
    doubt = (
        "The alpha of these edges rests on a single observation, which it fits exactly, so its "
        "robust standard error is far too small: "
        f"{first_five(map(sandwich.edge_name, edges), len(edges))}."
    )
    cure = "Remove them " + SEE_DROP_SPARSE + advise(", or use {alpha}.", alpha="shrunk")
    return (Caveat(doubt, cure, names, InferenceWarning),)
