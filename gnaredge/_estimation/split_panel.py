"""The half-panel jackknife (Dhaene and Jochmans, 2015), for any estimator with a sandwich.

A bias of order 1 / periods is twice as large in half of the periods, so it cancels in twice the
fit less the mean of the halves' fits. The observations' influences combine in the same way. The
plain fit's covariance, which theory allows, is too small in a short panel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._estimation.cov_types import CovType, leave_out_steps
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.cross_products import period_windows
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.terms import pooled_terms
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.arrays import BLAS_CELLS
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, EstimationError, InferenceWarning

# Returns a fit from its sandwich, with other slopes and this covariance.
Finish = Callable[
    [Regression, Sandwich, Floats, CovType, Covariance], tuple[Estimates, SumsOfSquares]
]
_LEAST_PERIODS = 4
_MOST_UNSPLIT = 0.2  # The share of the observations whose edges lie within one half.


@dataclass(frozen=True, eq=False, kw_only=True)
class _CombinedSandwich(Sandwich):
    """Its scores are the sum of the `parts`' influences, each with a factor and in some periods."""

    parts: tuple[tuple[float, slice, Sandwich], ...]

    def observations(
        self, design: DesignMatrix, block: Block
    ) -> tuple[Floats, Floats, Floats, Floats]:
        influence = np.zeros((block.shape[0], len(self.root), block.shape[1]))
        for factor, periods, part in self.parts:
            own = part.design()
            pooled, _, _, residuals = part.observations(own, own.block(block.edges))
            influence[..., periods] += factor * part.root @ (pooled * residuals[:, None])
        return influence, influence[:, :0], np.zeros(block.shape), np.ones(block.shape)

    def scored(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats, Bools | None]:
        whole = self.parts[0][2]
        return self.observations(design, block)[0], *whole.scored(design, block)[1:]

    def by_window(self, weight: Callable[[Floats], Floats] | None = None) -> Iterator[Floats]:
        """With the jackknife's `weight`, yield products that make its steps the parts' sum."""
        if weight is None:
            yield from super().by_window()
            return
        steps = np.zeros((len(self.fit.sums.counts), size := len(self.root)))
        for factor, periods, part in self.parts:
            steps[periods] += factor * leave_out_steps(part) @ part.root.T
        for periods in period_windows(len(steps), size, BLAS_CELLS):
            yield np.pad(steps[periods, :, None], ((0, 0), (0, 1), (size, 0)))


def fit_split_panel(
    sandwich_of: Callable[[Regression], Sandwich],
    finish: Finish,
    regression: Regression,
    cov_type: CovType,
) -> tuple[Estimates, SumsOfSquares]:
    """Fit all periods and each half of them. Of an odd number, the first half has one more."""
    whole = sandwich_of(regression)
    fit, periods = whole.fit, np.flatnonzero(whole.fit.sums.counts)
    if len(periods) < _LEAST_PERIODS:
        raise EstimationError(
            f"The split-panel jackknife needs {_LEAST_PERIODS} periods to explain; there are "
            f"{len(periods)}. Use more periods, or " + advise("leave out {method}.")
        )
    middle, terms = int(periods[(len(periods) + 1) // 2]), fit.coefficients.terms
    parts, slopes = [(2.0, slice(None), whole)], 2 * fit.coefficients.pooled
    for name, half in ("first", slice(0, middle)), ("second", slice(middle, len(fit.sums.counts))):
        assert regression.within is not None
        try:
            part = sandwich_of(regression.within(half, terms))
            if lost := [t.name for t in terms if t not in part.fit.coefficients.terms]:
                raise EstimationError(f"It has no coefficient for {first_five(lost, len(lost))}.")
        except (DataError, EstimationError) as error:
            raise EstimationError(
                f"The split-panel jackknife cannot fit the {name} half of the periods. "
                + message_of(error)
                + advise(" Each half must inform every term; else leave out {method}.")
            ) from None
        parts.append((-0.5, half, part))
        slopes = slopes - part.fit.coefficients.pooled / 2
    coefficients = replace(fit.coefficients, per_edge=fit.coefficients.per_edge[:, :0])
    combined = _CombinedSandwich(
        replace(fit, coefficients=coefficients, edge_regressions=None),
        np.eye(len(pooled_terms(terms))),
        whole.design,
        n_effects=whole.n_effects,
        parts=tuple(parts),
    )
    estimates, sums = finish(regression, whole, slopes, cov_type, cov_type.compute(combined))
    caveats = (*estimates.caveats, *_unsplit_edges(regression.design(), middle))
    return replace(estimates, caveats=caveats), sums


def _unsplit_edges(design: DesignMatrix, middle: int) -> list[Caveat]:
    """Doubt the correction if many edges are no shorter in a half than in the whole."""
    usable = design.usable()
    first, second = usable[:, :middle].sum(axis=1), usable[:, middle:].sum(axis=1)
    share = (first + second)[np.minimum(first, second) < 2].sum() / usable.sum()
    if share <= _MOST_UNSPLIT:
        return []
    doubt = (
        f"{share:.0%} of the observations are on edges that lie within one half of the periods, "
        "so the split-panel jackknife leaves their bias."
    )
    return [Caveat(doubt, "Fit the edges and periods with few gaps.", category=InferenceWarning)]
