"""Subset regression: the largest model, and factors of its Gram matrix that fit any submodel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts
from gnaredge._estimation.solve import REFINE_ABOVE, first_pass, whitening
from gnaredge._model.groups import Groups
from gnaredge._model.model_data import ModelData
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.checks import integer
from gnaredge._tools.limits import MAX_LAG, MAX_STAGE
from gnaredge._tools.types import Floats, Ints
from gnaredge.model import GNAREdge


@dataclass(frozen=True, eq=False)
class GramMatrices:
    """Gram matrices of [X y] in a well-conditioned basis: those of `products`, over `scale`.

    ``back.T @ gram @ back`` is one of [X y] itself, with the columns divided by `lengths`.
    """

    products: CrossProducts
    scale: Floats
    back: Floats
    lengths: Floats

    @classmethod
    def of(cls, products_in: Callable[..., CrossProducts], apart: int = 0) -> "GramMatrices":
        """Collect the products, accurately enough to fit all but the last `apart` periods, or more.

        If they are ill-conditioned, a second pass multiplies nearly orthonormal columns. One such
        pass serves every subset of the columns, and is as accurate as a QR factorisation.
        """
        products, total = first_pass(partial(products_in, apart=apart), apart)
        lengths = np.sqrt(np.diag(total))
        lengths = np.where(lengths > 0, lengths, 1.0)
        basis, condition = whitening(total, lengths)
        if condition < REFINE_ABOVE:
            return cls(products, lengths, np.eye(len(total)), lengths)
        unit = lengths[:, None] * basis  # Its columns are orthogonal, so it inverts by scaling.
        back = (unit / (unit**2).sum(axis=0)).T
        return cls(products_in(basis, apart=apart), np.ones(len(total)), back, lengths)

    @property
    def counts(self) -> Ints:
        return self.products.counts

    def factor(self, periods: slice = slice(None)) -> Floats:
        """Return a square F such that F'F is the scaled Gram matrix of these periods.

        They are counted from the end, and may start or stop only among those kept apart.
        """
        gram = self.products.gram[periods].sum(axis=0) / np.outer(self.scale, self.scale)
        values, vectors = np.linalg.eigh(gram)
        factor: Floats = (vectors * np.sqrt(np.maximum(values, 0.0))).T @ self.back
        return factor

    def shares(self, x: Floats, y: Floats) -> Floats:
        """Return each period's product of the combinations x[:, j] and y[:, j] of the columns."""
        x, y = (self.back @ each / self.scale[:, None] for each in (x, y))
        windows = self.products.by_period()
        return np.concatenate([np.einsum("tij,ij->tj", gram @ x, y) for gram in windows])


def qr_factors(matrices: Floats) -> Floats:
    """Return R from the QR factorisation of each matrix in a stack."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def largest_model_data(
    df: Any, graph: Any, maxlag: int, maxstage: int, arguments: Mapping[str, Any]
) -> ModelData:
    """Return the model with every lag, and every stage up to `maxstage` that some edge has."""
    maxlag = integer("maxlag", maxlag, 1, MAX_LAG)
    maxstage = integer("maxstage", maxstage, 0, MAX_STAGE)
    model_data = GNAREdge(df, graph, maxlag, 0, **arguments)._model_data
    neighbors, own_group, deepest = model_data.neighbors, arguments.get("neighbors") == "group", 0
    while deepest < maxstage and neighbors.sizes(Neighborhood(deepest + 1, None, own_group)).any():
        deepest += 1
    groups = None if neighbors.groups is None else Groups(neighbors.groups, model_data.group_labels)
    covariates = [term for term in model_data.spec.terms if term.is_covariate]
    spec = replace(model_data.spec, stages=(deepest,) * maxlag)
    return replace(model_data, spec=spec.with_terms([*spec.network_terms(groups), *covariates]))
