"""A score test for one change in the coefficients, from the per-period products alone.

Period t has a score s and a share A of the information; the scores add up to 0 and the shares
to I. A change after period k shows in the running sum of the scores. The p-value comes from
shuffling the periods' scores and their signs, so it holds whatever the edges share in a period.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._estimation.cov_types import find_cov_type
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.estimators import ROBUST
from gnaredge._estimation.huber import huber_bound
from gnaredge._estimation.least_squares import least_squares
from gnaredge._estimation.sandwich import NO_BLOCKS, Sandwich
from gnaredge._estimation.terms import pooled_terms
from gnaredge._estimation.time_effects import huber_weights
from gnaredge._model.fit_state import FitState
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import BLAS_CELLS, reciprocal, slices
from gnaredge._tools.checks import first_five, generator, integer, one_of, proportion
from gnaredge._tools.types import Floats, Ints, Seed
from gnaredge.diagnostics.break_test import BreakTest
from gnaredge.errors import EstimationError, SpecificationError

_DRAWS = 999
_LEAST_PERIODS = 10
_SINGULAR = 1e-9


def test_break(fit: FitState, names: Any, trim: object, window: object, seed: Seed) -> BreakTest:
    """Return the most likely change in the named coefficients, by default every shared α and β."""
    tested, share, rng = _tested(fit, names), proportion("trim", trim), generator(seed)
    if share >= 0.5:
        raise SpecificationError(f"trim must be under 0.5, to leave a period to try; got {share}.")
    index = fit.model_data.response_index
    width = max(3, len(index) // 5) if window is None else integer("window", window, 1, len(index))
    sandwich, products = _period_products(fit)
    counts, directions = sandwich.fit.sums.counts, sandwich.root[list(tested.values())]
    used = np.flatnonzero(counts)
    if len(used) < _LEAST_PERIODS:
        raise EstimationError(
            f"A test for a change needs at least {_LEAST_PERIODS} periods with usable "
            f"observations; there are {len(used)}. Use more periods or fewer lags."
        )
    if fit.sums.rss <= 1e-22 * fit.sums.response_squares:
        raise EstimationError("The model fits exactly, so there is no change to test for.")
    margin = min(max(2, int(np.ceil(share * len(used)))), len(used) // 2)
    splits = np.arange(margin, len(used) - margin + 1)
    basis = np.linalg.qr(directions.T / np.linalg.norm(directions, axis=1))[0]
    statistics, pvalue = _sup_score(
        basis.T @ products[used, :-1, :-1] @ basis,
        products[used, :-1, -1] @ basis,
        products[used, -1, -1] / counts[used],
        splits,
        rng,
    )
    first = used[splits[statistics.argmax()]]
    running = np.cumsum(np.concatenate([0 * products[:1], products]), axis=0)
    whole = sandwich.fit.coefficients.pooled[list(tested.values())]
    sides = whole + _moves(np.diff(running[[0, first, -1]], axis=0), directions)
    rolling = pd.DataFrame(np.nan, index, list(tested))
    moves = _moves(running[width:] - running[:-width], directions)
    rolling.iloc[width // 2 : width // 2 + len(moves)] = whole + moves
    params = {"before": sides[0], "after": sides[1], "change": sides[1] - sides[0]}
    return BreakTest(
        index[first],
        float(statistics.max()),
        pvalue,
        pd.Series(statistics, index[used[splits]], name="statistic"),
        pd.DataFrame(params, list(tested)),
        rolling,
        width,
    )


def _tested(fit: FitState, names: Any) -> dict[str, int]:
    """Return the position of each tested coefficient among the pooled ones."""
    terms = pooled_terms(fit.spec.terms)
    known = [term.name for term in terms]
    if names is None:
        names = [term.name for term in terms if not term.is_covariate] or known
    if not known or not np.size(names):
        raise SpecificationError(
            "A test for a change needs a coefficient that the edges share. "
            + (
                f"Name some of {first_five(known, len(known))}."
                if known
                else advise("Use {alpha}.", alpha="global")
            )
        )
    chosen = [one_of("Each of names", name, known) for name in np.atleast_1d(names).tolist()]
    return {name: known.index(name) for name in chosen}


def _period_products(fit: FitState) -> tuple[Sandwich, Floats]:
    """Estimate again, with a covariance that only keeps the products that it is shown."""
    if not fit.spec.estimator.takes(fit.spec.features | {ROBUST}):
        # Huber's loss beside per-edge terms: its last weighted regression has the same scores.
        weights = huber_weights(fit.residuals, huber_bound(fit.residuals[~np.isnan(fit.residuals)]))
        weighted = fit.model_data.design().keeping(fit.spec.terms).weighted(weights)
        last = least_squares(weighted)
        sandwich = Sandwich(last, last.solution.root, weighted.absorbed)
        return sandwich, sandwich.by_period()
    kept = []

    def keep(sandwich: Sandwich) -> Covariance:
        kept.append((sandwich, sandwich.by_period()))
        return Covariance(sandwich.loadings(), sandwich.loadings(), NO_BLOCKS, 1)

    by_period = find_cov_type("cluster", {}, len(fit.sums.counts))
    spec = replace(fit.spec, method="ols") if fit.spec.estimator.corrects_bias else fit.spec
    fit.model_data.estimate(spec, replace(by_period, function=keep))
    return kept[0]


def _moves(products: Floats, directions: Floats) -> Floats:
    """Return how far each span's own estimates lie from the fit's; NaN if it gives none."""
    shares = products[:, :-1, :-1]
    solved = directions @ np.linalg.pinv(shares, _SINGULAR)
    lost = np.linalg.norm(solved @ shares - directions, axis=2)
    moves = (solved @ products[:, :-1, -1:])[..., 0]
    return np.where(lost < 1e-6 * np.linalg.norm(directions, axis=1), moves, np.nan)


def _sup_score(
    shares: Floats, scores: Floats, variances: Floats, splits: Ints, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return the statistic for a change after each of `splits` periods, and the largest's p-value.

    A score's covariance is taken to be one matrix, times its period's residual variance and the
    size of its share. That matrix is estimated from the periods, and pulled toward its diagonal.
    """
    n_periods, size = scores.shape
    shares = shares @ np.linalg.inv(shares.sum(axis=0))
    scores = scores - shares @ scores.sum(axis=0)
    weights = variances * np.linalg.norm(shares, axis=(1, 2))
    even = scores * np.sqrt(reciprocal(weights))[:, None]
    omega = even.T @ even / n_periods
    omega += np.diag(np.diag(omega)) * size / n_periods
    early, weight = (
        np.cumsum(shares, axis=0)[splits - 1],
        np.cumsum(weights)[splits - 1, None, None],
    )
    late = np.eye(size) - early
    covariance = weight * late @ omega @ late.transpose(0, 2, 1)
    covariance += (weights.sum() - weight) * early @ omega @ early.transpose(0, 2, 1)
    precision = np.linalg.pinv(covariance, _SINGULAR, hermitian=True)

    def statistics(draws: Floats) -> Floats:
        """Map scores (periods × size × draws) to statistics (splits × draws)."""
        running = np.cumsum(draws, axis=0)
        gaps = running[splits - 1] - early @ running[-1]
        return np.asarray((gaps * (precision @ gaps)).sum(axis=1))

    found, larger = statistics(scores[..., None])[:, 0], 0
    spread = np.sqrt(weights * n_periods / (n_periods - 1))[:, None]
    for batch in slices(_DRAWS, BLAS_CELLS // scores.size):
        order = rng.random((n_periods, batch.stop - batch.start)).argsort(axis=0)
        factors = spread * rng.choice([-1.0, 1.0], order.shape)
        draws = even[order].transpose(0, 2, 1) * factors[:, None]
        larger += int(np.count_nonzero(statistics(draws).max(axis=0) >= found.max()))
    return found, (larger + 1) / (_DRAWS + 1)
