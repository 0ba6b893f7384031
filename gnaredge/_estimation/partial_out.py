"""Per-edge coefficients, eliminated edge by edge before the pooled ones are solved for.

Write Z for an edge's own regressors and W for the pooled ones. By Frisch-Waugh, the pooled
coefficients come from what is left of [W y] after each edge's regression on its Z.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts, add_products, grams
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix
from gnaredge._estimation.solve import COLLINEAR_BELOW
from gnaredge._estimation.terms import per_edge_terms, pooled_terms
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.errors import EstimationError

# A pivot is the share of a column's sum of squares that the earlier columns leave unexplained.
_SINGULAR_PIVOT = 1e-12
_REFINE_PIVOT = 1e-5


@dataclass(frozen=True, eq=False)
class Elimination:
    """Per edge: the inverse of Z'Z (plus any penalty), and the regression of [W y] on Z.

    `squares` holds the sum of squares of each column of [W y].
    """

    inverse: Floats
    projection: Floats
    squares: Floats

    def split(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats]:
        """Return a block's Z, and what Z leaves of its [W y], as (edges, terms, periods)."""
        own, rest = _tiles(design, block)
        return own, rest - self.projection[block.edges].transpose(0, 2, 1) @ own


def eliminate(
    design: DesignMatrix, penalty: Floats | None, edge_name: Callable[[int], str]
) -> tuple[Elimination, CrossProducts]:
    """Regress [W y] on each edge's Z, and return the total products of what is left.

    `penalty`, of shape (edges, terms), is added to the diagonal of Z'Z.
    """
    n_edges, local, pooled = (
        len(design.values),
        per_edge_terms(design.terms),
        pooled_terms(design.terms),
    )
    require_memory(
        8 * n_edges * len(local) * (len(local) + len(pooled) + 1),
        f"{len(local):,} coefficients for each of {n_edges:,} edges",
        "Use alpha='global', or fewer lags.",
    )
    inverse = np.empty((n_edges, len(local), len(local)))
    projection = np.empty((n_edges, len(local), len(pooled) + 1))
    pivots = np.empty(n_edges)
    diagonal = np.arange(len(local))
    only_means = all(term.scope == "absorbed" for term in local)

    def regress(block: Block) -> tuple[CrossProducts, Floats]:
        own, rest = _tiles(design, block)
        gram = grams(own)
        ridge = np.zeros((1, 1)) if penalty is None else penalty[block.edges]
        gram[:, diagonal, diagonal] += ridge
        inverse[block.edges], pivots[block.edges] = _invert(gram)
        slopes = inverse[block.edges] @ (own @ rest.transpose(0, 2, 1))
        left = rest - slopes.transpose(0, 2, 1) @ own
        if pivots[block.edges].min() < _REFINE_PIVOT:
            gradient = own @ left.transpose(0, 2, 1) - ridge[:, :, None] * slopes
            slopes += inverse[block.edges] @ gradient
            left = rest - slopes.transpose(0, 2, 1) @ own
        projection[block.edges] = slopes
        products = _total(block, left, slopes, None if penalty is None else ridge)
        return products, np.einsum("ejt,ejt->j", rest, rest)

    parts = list(design.map(regress))
    singular = np.flatnonzero(pivots < _SINGULAR_PIVOT)
    # An edge without observations has no mean to absorb, which harms nothing.
    if singular.size and not only_means:
        raise EstimationError(
            f"{singular.size:,} of the edges cannot have their own alpha, because they are "
            f"constant, nearly so, or have too few complete observations: "
            f"{first_five((edge_name(int(e)) for e in singular), singular.size)}. "
            "Remove them (see drop_sparse), add 'center' to the transform if their level dwarfs "
            "their changes, or use alpha='shrunk' or alpha='global'."
        )
    elimination = Elimination(inverse, projection, np.sum([part[1] for part in parts], axis=0))
    products = add_products(part[0] for part in parts)
    _check_absorbed(design, np.diag(products.gram[0]), elimination.squares)
    return elimination, products


def remaining_products(
    design: DesignMatrix, elimination: Elimination, penalty: Floats | None, basis: Floats
) -> CrossProducts:
    """Return the total products of what Z leaves of [W y] @ basis."""

    def multiply(block: Block) -> CrossProducts:
        left = basis.T @ elimination.split(design, block)[1]
        slopes = elimination.projection[block.edges] @ basis
        return _total(block, left, slopes, None if penalty is None else penalty[block.edges])

    return add_products(design.map(multiply))


def _tiles(design: DesignMatrix, block: Block) -> tuple[Floats, Floats]:
    own = block.by_edge(per_edge_terms(design.terms))
    return own, block.by_edge([*pooled_terms(design.terms), RESPONSE])


def _total(block: Block, left: Floats, slopes: Floats, ridge: Floats | None) -> CrossProducts:
    gram = grams(left).sum(axis=0)
    if ridge is not None:
        gram += np.einsum("eij,eik->jk", slopes * ridge[:, :, None], slopes)
    return CrossProducts(gram[None], block.counts(), block.response_sum())


def _invert(stack: Floats) -> tuple[Floats, Floats]:
    """Invert a stack of small Gram matrices by sweeping, and return each one's least pivot."""
    size = stack.shape[1]
    lengths = np.sqrt(np.einsum("eii->ie", stack))
    unit = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    scaling = unit * unit[:, None]
    work = np.ascontiguousarray(stack.transpose(1, 2, 0)) * scaling
    least = np.ones(len(stack))
    for k in range(size):
        least = np.minimum(least, work[k, k])
        reciprocal = 1 / np.maximum(work[k, k], _SINGULAR_PIVOT)
        row = work[k] * reciprocal
        work -= work[:, k, None] * row
        work[k], work[:, k] = row, row
        work[k, k] = -reciprocal
    return (-work * scaling).transpose(2, 0, 1), least


def _check_absorbed(design: DesignMatrix, left: Floats, squares: Floats) -> None:
    pooled = pooled_terms(design.terms)
    gone = (left < COLLINEAR_BELOW**2 * squares)[:-1]
    absorbed = [term.name for term, is_gone in zip(pooled, gone, strict=True) if is_gone]
    if absorbed:
        local = [term.name for term in per_edge_terms(design.terms)]
        raise EstimationError(
            f"These terms are collinear with the per-edge terms ({first_five(local, len(local))}): "
            f"{first_five(absorbed, len(absorbed))}. Remove them."
        )
