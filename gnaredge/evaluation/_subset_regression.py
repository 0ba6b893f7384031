"""Square factors of cross-products, from which any subset of the regressors can be fitted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import EstimationError

# The per-period products of [X y] @ basis, or of [X y] for None, as `solve` takes them.
ProductsIn: TypeAlias = Callable[[Floats | None], CrossProducts]

_REFINE_ABOVE = 1e6


@dataclass(frozen=True, eq=False)
class Moments:
    """``back.T @ gram[t] @ back`` is period t's products of the columns divided by `lengths`."""

    gram: Floats
    back: Floats
    lengths: Floats
    counts: Ints

    @classmethod
    def of(cls, products_in: ProductsIn, first: int | None = None) -> "Moments":
        """Collect the products, accurately enough to fit the periods before `first`, or more.

        If they are ill-conditioned, a second pass multiplies nearly orthonormal columns. One such
        pass serves every subset of the columns, and is as accurate as a QR factorisation.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            products = products_in(None)
            total = products.gram[:first].sum(axis=0)
        if not (np.isfinite(total).all() and np.isfinite(products.gram).all()):
            raise EstimationError(
                "The values are too large to square in floating point. "
                "Divide them by a constant, or use transform='asinh'."
            )
        lengths = np.sqrt(np.diag(total))
        lengths = np.where(lengths > 0, lengths, 1.0)
        values, vectors = np.linalg.eigh(total / lengths / lengths[:, None])
        if values[0] * _REFINE_ABOVE > values[-1]:
            gram = products.gram / np.outer(lengths, lengths)
            return cls(gram, np.eye(len(total)), lengths, products.counts)
        roots = np.sqrt(np.maximum(values, 1e-15))
        rotated = products_in(vectors / roots / lengths[:, None])
        return cls(rotated.gram, (vectors * roots).T, lengths, products.counts)

    def factor(self, periods: slice = slice(None)) -> Floats:
        """Return a square matrix whose columns have the products that these periods have."""
        values, vectors = np.linalg.eigh(self.gram[periods].sum(axis=0))
        factor: Floats = (vectors * np.sqrt(np.maximum(values, 0.0))).T @ self.back
        return factor


def triangles(matrices: Floats) -> Floats:
    """Return R from the QR factorisation of each matrix in a stack."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))
