"""Cross-products of the regressors and the response, kept per period."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gnaredge._estimation.banded_products import banded_products, is_banded
from gnaredge._estimation.design_matrix import RESPONSE, Block, DesignMatrix
from gnaredge._estimation.terms import pooled_terms
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class CrossProducts:
    """``gram[t]`` is [X y]'[X y] over the usable observations of period t.

    `counts` holds their number per period, and `response_sum` is the sum of all their y.
    """

    gram: Floats
    counts: Ints
    response_sum: float


def period_products(design: DesignMatrix, basis: Floats | None = None) -> CrossProducts:
    """Return the products of the pooled terms and the response, or of [X y] @ basis."""
    columns = [*pooled_terms(design.terms), RESPONSE]
    require_products(design.shape[1], len(columns) - 1)
    if basis is None and is_banded(design, columns):
        gram, response_sum = banded_products(design, columns)
        return CrossProducts(gram, np.full(len(gram), len(design.values)), response_sum)

    def multiply(block: Block) -> CrossProducts:
        tile = block.by_period(columns)
        if basis is not None:
            tile = basis.T @ tile
        return CrossProducts(grams(tile), block.counts(), block.response_sum())

    return add_products(design.map(multiply))


def grams(stack: Floats) -> Floats:
    """Multiply each matrix of a stack by its own transpose."""
    # Without the copy numpy calls BLAS's symmetric routine, which is twice as slow at this size.
    products: Floats = stack @ stack.copy().transpose(0, 2, 1)
    return products


def require_products(n_periods: int, n_terms: int) -> None:
    """Refuse per-period products that would not fit in the memory budget."""
    require_memory(
        8 * n_periods * (n_terms + 1) ** 2,
        f"Cross-products of {n_terms:,} terms in {n_periods:,} periods",
        "Use fewer lags, stages, groups or covariates.",
    )


def add_products(parts: Iterable[CrossProducts]) -> CrossProducts:
    """Add the products of several blocks of edges."""
    remaining = iter(parts)
    first = next(remaining)
    gram, counts, response_sum = first.gram, first.counts, first.response_sum
    for part in remaining:
        gram += part.gram
        counts += part.counts
        response_sum += part.response_sum
    return CrossProducts(gram, counts, response_sum)
