"""Instrumental variables on forward deviations (Hayakawa, 2009), which have no short-panel bias.

A row less the mean of its edge's later rows is rid of the edge's level, and its error holds no
earlier shock. So a lagged term less the mean of its earlier rows is a valid instrument. A covariate
is its own instrument; one that the deviations remove, such as the constant, is so in levels.

An edge's standard deviation depends on how persistent its sample happens to be, so scaling by it
biases α too. The edges are therefore scaled anew, by the root mean square of their residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.cross_products import PeriodProducts, require_products
from gnaredge._estimation.design_matrix import Block, DesignMatrix, grams
from gnaredge._estimation.deviations import Deviated, Equations
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.least_squares import (
    LeastSquaresFit,
    SumsOfSquares,
    absorbed_df,
)
from gnaredge._estimation.sandwich import Sandwich, no_design
from gnaredge._estimation.solve import whitening
from gnaredge._estimation.terms import Coefficients, Term, pooled_terms
from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import EstimationError

# Instruments are weak if their least canonical correlation with the regressors is below this, or
# gives a first-stage F under 10. Persistence makes that F far too large to serve alone.
_WEAK_CORRELATION, _WEAK_F = 0.15, 10
_UPDATES = 3  # Of the edges' variances. Each leaves about 2 / periods of the bias before it.
_LEAST_ROWS = 5  # An edge with fewer borrows the rest of its variance from the typical edge.
_LEAST_VARIANCE = 0.1  # Relative to the typical edge's, so that no edge decides the fit alone.
_NEGLIGIBLE = 1e-12  # A share of a sum of squares.

_Products = tuple[Floats, Ints, Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class _InstrumentedSandwich(Sandwich):
    """A sandwich over `Equations`. A term that is not `kept` takes its score from `in_levels`."""

    whitener: Floats
    kept: Bools
    in_levels: Sandwich

    def observations(
        self, design: DesignMatrix, block: Block
    ) -> tuple[Floats, Floats, Floats, Floats]:
        scores = self.scored(design, block)[0]
        return scores, scores[:, :0], np.zeros(block.shape), np.ones(block.shape)

    def scored(self, design: DesignMatrix, block: Block) -> tuple[Floats, Floats, Bools | None]:
        assert isinstance(design, Equations)
        (rows, used), size = design.rows(block), len(self.kept)
        instruments = rows.T[:, :size]
        errors = np.append(-self.fit.coefficients.pooled, 1.0) @ rows.T[:, size:]
        scores = instruments * errors[:, None]
        if not self.kept.all():
            net = design.model.absorbed()
            columns, _, _, residuals = self.in_levels.observations(net, net.block(block.edges))
            scores[:, ~self.kept] = columns[:, ~self.kept] * residuals[:, None]
            instruments[:, ~self.kept] = columns[:, ~self.kept]
        weights = self.unit_root @ self.whitener @ instruments
        return self.whitener @ scores, weights, used if self.kept.all() else block.keep


def is_weak(correlation: float, nobs: int) -> bool:
    """Tell whether instruments with this canonical correlation are too weak to trust."""
    return correlation < _WEAK_CORRELATION or nobs * correlation**2 < _WEAK_F * (1 - correlation**2)


def fit_instrumented(regression: Regression, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
    """Fit global terms. The effects and the sums of squares follow from their coefficients."""
    sample, start = regression.deviated(), regression.least_squares()
    sandwich, correlation = _instrumented(sample, start, regression.absorbed, regression.scaled)
    fit, covariance = start.at(sandwich.fit.coefficients.pooled), cov_type.compute(sandwich)
    covariance = covariance.padded(fit.coefficients.per_edge.size)
    fields = fit.coefficients, covariance, cov_type, fit.df_model
    return Estimates(*fields, instrument_correlation=correlation, caveats=fit.caveats), fit.sums


def _instrumented(
    sample: Deviated,
    start: LeastSquaresFit,
    design: Callable[[], DesignMatrix],
    scaled: Bools | None,
) -> tuple[Sandwich, float]:
    """Return the sandwich of the fit, and the instruments' least canonical correlation."""
    terms, guess = pooled_terms(start.coefficients.terms), start.coefficients.pooled
    size, squares, spreads = len(guess), start.solution.squares, None
    require_products(len(start.sums.counts), 2 * size)
    if scaled is not None:
        sample, guess, spreads = _rescaled(sample, terms, guess, squares, scaled)
    periods, counts, through_scales = _products(sample, guess, spreads)
    total = periods.sum(axis=0)
    kept = _identified(total[:size, size:], terms, squares, int(counts.sum()))
    correlation = _least_correlation(total, kept)

    # Each period's [H u]'[X* u]; a covariate in levels brings its row from the levels.
    products = periods[:, [*range(size), -1], size:]
    meat = total[:size, :size] * (kept == kept[:, None])
    if not kept.all():
        if start.edge_regressions is None:
            in_levels = np.concatenate(list(start.solution.whitened(np.eye(size), guess)))
        else:
            in_levels = Sandwich(start.at(guess), np.eye(size), design).by_period()
        products[:, :-1][:, ~kept] = in_levels[:, :-1][:, ~kept]
        meat[np.ix_(~kept, ~kept)] = in_levels.sum(axis=0)[:-1, :-1][np.ix_(~kept, ~kept)]
    whitener = whitening(meat, np.sqrt(np.diag(meat)))[0].T
    products[:, :-1] = whitener @ products[:, :-1]
    slopes, scores = products[:, :-1, :-1].sum(axis=0), products[:, :-1, -1].sum(axis=0)
    step = _solve(slopes, scores, squares)
    root = _solve(slopes - whitener @ (through_scales * kept[:, None]), np.eye(size), squares)
    coefficients, change = guess + step, np.append(-step, 1.0)
    products[:, :, -1] = products @ change
    products[:, -1, :-1] = (change @ periods[:, size:, size:])[:, :-1]
    products[:, -1, -1] = periods[:, size:, size:] @ change @ change
    products[:, :, :-1] = products[:, :, :-1] @ root

    share = np.count_nonzero(counts) / np.count_nonzero(start.sums.counts)
    n_effects = {name: round(share * n) for name, n in start.n_effects.items()}
    df_model = size + absorbed_df(n_effects, per_edge=0)
    _check_rows(int(counts.sum()), df_model)
    fit = LeastSquaresFit(
        Coefficients(tuple(terms), coefficients, start.coefficients.per_edge[:, :0]),
        SumsOfSquares(counts, max(float(products[:, -1, -1].sum()), 0.0), 0.0, 0.0),
        df_model,
        start.solution,
    )
    sandwich = _InstrumentedSandwich(
        fit,
        root,
        no_design,
        PeriodProducts.of(products),
        n_effects=n_effects,
        over_windows=partial(sample.reduce, combine=add),
        whitener=whitener,
        kept=kept,
        in_levels=Sandwich(start.at(coefficients), np.eye(size), no_design),
    )
    return sandwich, correlation


def _rescaled(
    sample: Deviated, terms: Sequence[Term], guess: Floats, squares: Floats, varies: Bools
) -> tuple[Deviated, Floats, Floats]:
    """Return the equations with equal residual variances, coefficients, and each edge's RSS."""
    size, n_edges = len(guess), len(varies)
    require_memory(
        16 * n_edges * (2 * size + 1) * (size + 1),
        f"The products of {size:,} terms and their instruments on {n_edges:,} edges",
        "Use fewer terms, or leave 'scale' out of the transform.",
    )
    products, counts = sample.reduce(_edge_products, _added)
    counts, lengths = counts * varies, np.maximum(counts, _LEAST_ROWS)
    weights, guess = (counts > 0).astype(np.float64), guess.copy()
    total = np.tensordot(weights, products[:, :size], 1)
    kept = _identified(total, terms, squares, int(counts.sum()))
    for _ in range(_UPDATES):
        total = np.tensordot(weights, products, 1)[:size][kept]
        scores = total @ np.append(-guess, 1.0)
        guess[kept] += _solve(total[:, :-1][:, kept], scores, np.append(squares[:-1][kept], 0))
        change = np.append(-guess, 1.0)
        rss = np.einsum("eij,ij->e", products[:, size:], np.outer(change, change))
        typical = max(float(np.median((rss / np.maximum(counts, 1))[counts > 0])), _NEGLIGIBLE)
        variances = (rss + (lengths - counts) * typical) / lengths
        variances = np.maximum(variances, _LEAST_VARIANCE * typical)
        weights = (counts > 0) * typical / variances

    # The more of a series the terms explain, the better its standard deviation measures its scale,
    # and the more of a common signal a noisy scale would leave in the residual. So only a power of
    # the correction rescales the series, and the rest weights the rows. This power all but cancels
    # the two biases, which have opposite signs.
    factors = np.sqrt(typical / variances)
    scales = factors ** min(np.sqrt(typical), 1.0)
    scales /= scales[counts > 0].mean()
    return sample.rescaled(scales, (counts > 0) * factors / scales), guess, lengths * typical


def _edge_products(equations: Equations) -> tuple[Floats, Ints]:
    """Return each edge's [H X* y*]'[X* y*] and its rows."""
    size, n_edges = len(equations.columns) - 1, len(equations.series)
    products, counts = np.empty((n_edges, 2 * size + 1, size + 1)), np.empty(n_edges, np.intp)

    def multiply(block: Block) -> None:
        rows, used = equations.rows(block)
        by_edge = np.ascontiguousarray(rows.transpose(2, 0, 1))
        np.matmul(by_edge.transpose(0, 2, 1), by_edge[:, :, size:], out=products[block.edges])
        counts[block.edges] = np.count_nonzero(used, axis=1)

    equations.visit(multiply, width=4 * size + 2)
    return products, counts


def _added(early: tuple[Floats, Ints], late: tuple[Floats, Ints]) -> tuple[Floats, Ints]:
    return early[0] + late[0], early[1] + late[1]


def _products(
    sample: Deviated, guess: Floats, spreads: Floats | None
) -> tuple[Floats, Ints, Floats]:
    """Return each period's products of [H X* u] and its rows, with u the residual of `guess`.

    Last comes the part of H'X* that is lost because the scales move with the coefficients.
    """
    size, multiply = len(guess), partial(_window_products, guess, spreads is not None)
    periods, counts, scores = sample.reduce(multiply, _followed)
    if spreads is None:
        return periods, counts, np.zeros((size, size))
    return periods, counts, 2 * (scores[:size] / spreads) @ scores[size:].T


def _window_products(guess: Floats, by_edge: bool, equations: Equations) -> _Products:
    """Return each period's products and rows, and with `by_edge`, each edge's [H X*]'u."""
    size = len(guess)
    scores = np.empty((2 * size, len(equations.series) * by_edge))

    def multiply(block: Block) -> tuple[Floats, Ints]:
        rows, used = equations.rows(block)
        rows[:, -1] = np.append(-guess, 1.0) @ rows[:, size:]
        if by_edge:
            scores[:, block.edges] = np.einsum("tie,te->ie", rows[:, :-1], rows[:, -1])
        return grams(rows), np.count_nonzero(used, axis=0)

    return *reduce(_added, equations.map(multiply, width=4 * size + 2)), scores


def _followed(early: _Products, late: _Products) -> _Products:
    return np.vstack([early[0], late[0]]), np.append(early[1], late[1]), early[2] + late[2]


def _identified(products: Floats, terms: Sequence[Term], squares: Floats, nobs: int) -> Bools:
    """Mark the terms that the deviations identify, given H'[X* y*]. Only covariates may fail."""
    _check_rows(nobs, len(terms))
    gone = np.abs(np.diag(products)) <= _NEGLIGIBLE**2 * squares[:-1]
    if names := [term.name for term, g in zip(terms, gone, strict=True) if g and term.lag]:
        raise EstimationError(
            f"These terms do not vary over time, so they have no instrument: "
            f"{first_five(names, len(names))}. " + advise("Use {method}.", method="ols")
        )
    kept, covariates = ~gone, np.flatnonzero([term.is_covariate for term in terms])
    left = products[np.ix_(covariates, covariates)]
    for i, j in enumerate(covariates):
        kept[j] &= left[i, i] > _NEGLIGIBLE * products[j, j]
        if kept[j]:
            left = left - np.outer(left[i], left[i] / left[i, i])
    return np.asarray(kept)


def _least_correlation(total: Floats, kept: Bools) -> float:
    """Return the least canonical correlation of H and X*, given the products of [H X* u]."""
    rows = np.flatnonzero(kept)
    both = rows, rows + len(kept)
    left, right = (whitening(total[np.ix_(i, i)], np.sqrt(total[i, i]))[0] for i in both)
    return float(np.linalg.svdvals(left.T @ total[np.ix_(*both)] @ right).min(initial=1.0))


def _solve(slopes: Floats, right: Floats, squares: Floats) -> Floats:
    """Solve equations whose columns are in the units of the terms, with these sums of squares."""
    unit = slopes / np.sqrt(squares[:-1])
    unit = unit / np.linalg.norm(unit, axis=1, keepdims=True)
    if unit.size and not np.linalg.cond(unit) < 1 / _NEGLIGIBLE:
        raise EstimationError(
            "The instruments cannot tell the terms apart once each edge's mean is removed. "
            + advise("Use fewer lags or more periods, or {method}.", method="ols")
        )
    return np.asarray(np.linalg.solve(slopes, right), dtype=np.float64)


def _check_rows(nobs: int, n_params: float) -> None:
    if nobs <= n_params:
        raise EstimationError(
            f"The instruments cost each edge its first and last observation, which leaves "
            f"{nobs:,} for {n_params:,.0f} parameters. "
            + advise("Use fewer lags or more periods, or {method}.", method="ols")
        )
