"""Least squares from cross-products, refined when they are ill-conditioned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gnaredge._estimation.cross_products import CrossProducts, PeriodProducts
from gnaredge._estimation.terms import Term
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, EstimationWarning

# Returns the per-period products of [X y] @ basis, or of [X y] for None.
ProductsIn: TypeAlias = Callable[[Floats | None], CrossProducts]

# Normal equations lose as many digits as their condition number has. Past this, go round again.
REFINE_ABOVE = 1e6
# Unit-length columns count as collinear if a combination of them is shorter than this.
COLLINEAR_BELOW = 1e-10
_VANISHING = 1e-300  # The inverse of a smaller sum of squares may overflow.


@dataclass(frozen=True, eq=False)
class Solution:
    """Least-squares coefficients, with ``root @ root.T`` equal to the inverse of X'X.

    `products` may be in another basis than [X y]; `from_basis` leads back from it.
    `squares` holds the sum of squares of each column of [X y].
    """

    coefficients: Floats
    root: Floats
    rss: float
    squares: Floats
    products: CrossProducts
    from_basis: Floats

    def whitened(self, root: Floats, coefficients: Floats) -> PeriodProducts:
        """Return each period's products of [X @ root, residual]."""
        change = self.from_basis @ _change(root, coefficients)
        return PeriodProducts(self.products.by_period, change)


def solve(products_in: ProductsIn, names: Sequence[str]) -> Solution:
    """Regress the last column on the others.

    If a first pass is ill-conditioned, a second one uses nearly orthonormal columns and the first
    pass's residual, which is as accurate as a QR factorisation.
    """
    products, total = first_pass(products_in)
    _check_sample(total, int(products.counts.sum()), names)
    squares = np.diag(total).copy()
    root, coefficients, rss, condition = _normal_equations(total)
    if condition < REFINE_ABOVE and rss * REFINE_ABOVE > squares[-1]:
        return Solution(coefficients, root, rss, squares, products, np.eye(len(total)))

    lengths = np.sqrt(squares[:-1])
    unit_root = lengths[:, None] * root
    products = products_in(_change(root, coefficients))
    total = products.gram.sum(axis=0)
    _check_rank(total[:-1, :-1], unit_root, names)
    second_root, step, rss, _ = _normal_equations(total)
    back = np.linalg.inv(unit_root) * lengths
    from_basis = _change(back, -back @ coefficients)
    return Solution(
        coefficients + root @ step, root @ second_root, rss, squares, products, from_basis
    )


class AbsorbedTermsError(EstimationError):
    """The effects leave nothing of the terms with these `names`."""

    names: Sequence[str] = ()


def refuse_absorbed(terms: Sequence[Term], gone: Bools, message: str) -> None:
    """Refuse the terms that are `gone`, which the message lists in place of {}."""
    if names := [term.name for term, is_gone in zip(terms, gone, strict=False) if is_gone]:
        error = AbsorbedTermsError(message.replace("{}", first_five(names, len(names))))
        error.names = names
        raise error


def dropped_terms(names: Sequence[str]) -> Caveat:
    """Return the note on terms that a fit leaves out."""
    listed = first_five(names, len(names)) if len(names) > 20 else ", ".join(names)
    doubt = (
        "These terms are dropped, as the effects or other terms explain them in the "
        f"observations that inform the fit: {listed}."
    )
    return Caveat(doubt, "The other estimates stand.", tuple(names), EstimationWarning)


def first_pass(products_in: ProductsIn, apart: int = 0) -> tuple[CrossProducts, Floats]:
    """Return the products of [X y], and their sum without the last `apart` periods, if finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        products = products_in(None)
        total = products.gram[: -apart or None].sum(axis=0)
    if not (np.isfinite(total).all() and (not apart or np.isfinite(products.gram).all())):
        raise EstimationError(
            "The products of the terms overflow, because some edge or covariate is extremely large "
            "or extremely small. Rescale it, or leave it out."
        )
    return products, total


def whitening(gram: Floats, lengths: Floats) -> tuple[Floats, float]:
    """Return R such that X @ R is nearly orthonormal, given X'X and the columns' lengths.

    With it comes the condition number of X'X for unit-length columns. Past REFINE_ABOVE, take the
    products again in that basis.
    """
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    values = np.maximum(values, 1e-15)
    condition = float(values[-1] / values[0]) if len(values) else 1.0
    return vectors / np.sqrt(values) / lengths[:, None], condition


def _change(root: Floats, coefficients: Floats) -> Floats:
    """Return the matrix that turns [X y] into [X @ root, y − X @ coefficients]."""
    change = np.eye(len(root) + 1)
    change[:-1, :-1] = root
    change[:-1, -1] = -coefficients
    return change


def _normal_equations(total: Floats) -> tuple[Floats, Floats, float, float]:
    """Return a root of the inverse, the coefficients, the RSS and the condition number."""
    root, condition = whitening(total[:-1, :-1], np.sqrt(np.diag(total)[:-1]))
    explained = root.T @ total[:-1, -1]
    rss = max(float(total[-1, -1] - explained @ explained), 0.0)
    return root, root @ explained, rss, condition


def _check_sample(total: Floats, nobs: int, names: Sequence[str]) -> None:
    check_observations(nobs, len(names))
    squares = zip(names, np.abs(np.diag(total)), strict=False)
    zero = [name for name, square in squares if square < _VANISHING]
    if zero:
        raise EstimationError(
            "These terms are zero in every usable observation, or too small to square, so they "
            f"have no coefficient: {first_five(zero, len(zero))}. Remove or rescale them, or check "
            "that the data vary."
        )


def check_observations(nobs: int, n_params: float) -> None:
    """Refuse a regression that leaves no residual degree of freedom."""
    if nobs <= n_params:
        raise EstimationError(
            f"Only {nobs:,} observations have a response and all their own lags, for "
            f"{n_params:,.0f} parameters. Use fewer lags or more periods, or fill some gaps."
        )


def _check_rank(rotated: Floats, unit_root: Floats, names: Sequence[str]) -> None:
    """Name the terms of any combination that vanishes, given the products of X @ root."""
    if not len(rotated):
        return
    values, vectors = np.linalg.eigh(rotated)
    # The inverse of a root of the scaled X'X: its long axes are the combinations that vanish.
    inverse_root = unit_root @ vectors / np.sqrt(np.maximum(values, 1e-15))
    axes, lengths, _ = np.linalg.svd(inverse_root)
    vanishing = axes[:, lengths > 1 / COLLINEAR_BELOW]
    if vanishing.size:
        share = np.abs(vanishing).max(axis=1)
        involved = [name for name, part in zip(names, share, strict=True) if part > 1e-4]
        raise EstimationError(
            f"These terms are collinear, so their coefficients cannot be told apart: "
            f"{first_five(involved, len(involved))}. Remove one of them."
        )
