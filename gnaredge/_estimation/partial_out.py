"""Frisch-Waugh partialling out of the per-edge terms, one small regression for each edge.

Write Z for an edge's own regressors and W for the pooled ones. The pooled coefficients come from
the residuals of [W y] in each edge's regression on its Z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts, add_products
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix, grams
from gnaredge._estimation.solve import COLLINEAR_BELOW, refuse_absorbed
from gnaredge._estimation.terms import per_edge_terms, pooled_terms
from gnaredge._tools.advice import SEE_DROP_SPARSE, advise
from gnaredge._tools.arrays import ratio
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError

# A pivot is the share of a column's sum of squares that the earlier columns leave unexplained.
_SINGULAR_PIVOT = 1e-12
_REFINE_PIVOT = 1e-5
# The residuals' products are found by subtraction if that leaves this share, times the least pivot.
_LEAST_LEFT = 1e-2


@dataclass(frozen=True, eq=False)
class EdgeRegressions:
    """Each edge's regression of [W y] (p + 1 columns) on its Z (q columns).

    `inverse` is (Z'Z + penalty)⁻¹, as (edges, q, q), and `projection` is inverse · Z'[W y], as
    (edges, q, p + 1). `squares` holds the sum of squares of each column of [W y].
    """

    inverse: Floats
    projection: Floats
    squares: Floats

    def residualize(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats]:
        """Return a block's Z, and the residuals of its [W y], as (edges, terms, periods)."""
        own = block.by_edge(per_edge_terms(design.terms))
        rest = block.by_edge([*pooled_terms(design.terms), RESPONSE])
        return own, rest - self.projection[block.edges].transpose(0, 2, 1) @ own


def partial_out(
    design: DesignMatrix, penalty: Floats | None, edge_name: Callable[[int], str]
) -> tuple[EdgeRegressions, CrossProducts]:
    """Regress [W y] on each edge's Z, and return the cross-products of the residuals.

    `penalty`, of shape (edges, terms), is added to the diagonal of Z'Z.
    """
    n_edges = len(design.series)
    per_edge, pooled = per_edge_terms(design.terms), pooled_terms(design.terms)
    require_memory(
        8 * n_edges * len(per_edge) * (len(per_edge) + len(pooled) + 1),
        f"{len(per_edge):,} coefficients for each of {n_edges:,} edges",
        advise("Use {alpha}, or fewer lags.", alpha="global"),
    )
    inverse = np.empty((n_edges, len(per_edge), len(per_edge)))
    projection = np.empty((n_edges, len(per_edge), len(pooled) + 1))
    pivots = np.empty(n_edges)
    diagonal = np.arange(len(per_edge))
    only_means = all(term.scope == "absorbed" for term in per_edge)

    def regress(block: Block) -> tuple[CrossProducts, Floats]:
        tile, size = block.by_edge([*per_edge, *pooled, RESPONSE]), len(per_edge)
        gram, own, rest = grams(tile), tile[:, :size], tile[:, size:]
        ridge = np.zeros((1, 1)) if penalty is None else penalty[block.edges]
        if penalty is not None:
            gram[:, diagonal, diagonal] += ridge
        inverse[block.edges], pivots[block.edges] = _invert(gram[:, :size, :size])
        cross, slopes = gram[:, :size, size:], projection[block.edges]
        np.matmul(inverse[block.edges], cross, out=slopes)
        total, pivot = gram.sum(axis=0)[size:, size:], pivots[block.edges].min()
        net = total - cross.reshape(-1, len(total)).T @ slopes.reshape(-1, len(total))
        squares = np.diag(total).copy()
        if (pivot * np.diag(net) >= _LEAST_LEFT * squares).all():
            net = (net + net.T) / 2
            return CrossProducts(net[None], block.counts(), block.response_sum()), squares
        residuals = rest - slopes.transpose(0, 2, 1) @ own
        if pivot < _REFINE_PIVOT:
            gradient = own @ residuals.transpose(0, 2, 1) - ridge[:, :, None] * slopes
            slopes += inverse[block.edges] @ gradient
            residuals = rest - slopes.transpose(0, 2, 1) @ own
        return _summed_products(block, residuals, slopes, penalty), squares

    parts = list(design.map(regress, width=len(design.terms) // 2 + 1))
    singular = np.flatnonzero(pivots < _SINGULAR_PIVOT)
    # An edge with too few observations has no mean or trend to absorb, which harms nothing.
    if singular.size and not only_means:
        raise EstimationError(
            f"{singular.size:,} of the edges cannot have their own alpha, because they are "
            f"constant, nearly so, or have too few complete observations: "
            f"{first_five((edge_name(int(e)) for e in singular), singular.size)}. "
            "Remove them "
            + SEE_DROP_SPARSE
            + ", add 'center' to the transform if their level dwarfs their changes, or "
            + advise("use {alpha}", alpha="shrunk")
            + advise(" or {alpha}.", alpha="global")
        )
    squares = np.sum([part[1] for part in parts], axis=0)
    products = add_products(part[0] for part in parts)
    if design.absorption is None:
        _check_absorbed(design, np.diag(products.gram[0]), squares)
    return EdgeRegressions(inverse, projection, squares), replace(
        products, absorption=design.absorption
    )


def partialled_products(
    design: DesignMatrix, regressions: EdgeRegressions, penalty: Floats | None, basis: Floats
) -> CrossProducts:
    """Return the cross-products of the residuals of [W y] @ basis, summed over all periods."""

    def multiply(block: Block) -> CrossProducts:
        residuals = basis.T @ regressions.residualize(design, block)[1]
        slopes = regressions.projection[block.edges] @ basis
        return _summed_products(block, residuals, slopes, penalty)

    return add_products(design.map(multiply))


def _summed_products(
    block: Block, residuals: Floats, slopes: Floats, penalty: Floats | None
) -> CrossProducts:
    gram = grams(residuals).sum(axis=0)
    if penalty is not None:
        gram += np.einsum("eij,eik->jk", slopes * penalty[block.edges, :, None], slopes)
    return CrossProducts(gram[None], block.counts(), block.response_sum())


def _invert(stack: Floats) -> tuple[Floats, Floats]:
    """Invert a stack of small Gram matrices by sweeping, and return each one's least pivot.

    A column that the earlier ones explain is left out, with zeros in the inverse.
    """
    size = stack.shape[1]
    work = stack.transpose(1, 2, 0).copy()
    lengths = np.sqrt(work[np.arange(size), np.arange(size)])
    unit = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    scaling = unit * unit[:, None]
    work *= scaling
    least = np.ones(len(stack))
    for k in range(size):
        least = np.minimum(least, work[k, k])
        reciprocal = ratio(1.0, work[k, k] * (work[k, k] >= _SINGULAR_PIVOT))
        row = work[k] * reciprocal
        work -= work[:, k, None] * row
        work[k], work[:, k] = row, row
        work[k, k] = -reciprocal
    return (-work * scaling).transpose(2, 0, 1), least


def _check_absorbed(design: DesignMatrix, rss: Floats, squares: Floats) -> None:
    own = [term.name for term in per_edge_terms(design.terms)]
    message = f"These terms are collinear with the per-edge terms ({first_five(own, len(own))})"
    gone = rss < COLLINEAR_BELOW**2 * squares
    refuse_absorbed(pooled_terms(design.terms), gone, message + ": {}. Remove them.")
