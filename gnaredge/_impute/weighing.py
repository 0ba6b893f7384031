"""What the hidden cells teach: the methods' weights, and the size of the errors that remain."""

import numpy as np
from scipy.optimize import nnls

from gnaredge._impute.methods import METHODS, Estimates
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Floats

_KINDS, _POOLED_CELLS, _PRIOR_CELLS, _ROUNDS = 3, 200, 5, 4
_MOST_WEIGHT, _MOST_RATIO, _PENALTY, _STEPS = 2.0, 8.0, 10.0, 25


def fit_weights(hidden: Estimates, actual: Floats, unit: Floats) -> Floats:
    """Return kinds of gap × columns: the weights with the least pseudo-Huber loss in `unit`s.

    None is negative, and the methods' add up to 1. Each kind's are shrunk to the pooled ones.
    """
    is_method = 1.0 * (np.arange(hidden.columns.shape[1]) < len(METHODS))
    errors = (hidden.columns - np.outer(actual, is_method)) / unit[:, None]
    weights = np.tile(is_method / len(METHODS), (_KINDS, 1))
    for _ in range(_ROUNDS):
        left = np.einsum("cm,cm->c", errors, weights[hidden.kinds])
        weighted = errors / np.sqrt(np.hypot(left, np.abs(left).mean()) + 1e-12)[:, None]
        pooled = weighted.T @ weighted / len(errors)
        ridge = _PRIOR_CELLS * pooled.diagonal()[: len(METHODS)].min() + 1e-9
        for kind in range(_KINDS):
            own = weighted[hidden.kinds == kind]
            gram = own.T @ own + _POOLED_CELLS * pooled + ridge * np.eye(len(pooled))
            root = np.linalg.cholesky(gram / gram.diagonal().max() + 1e-12 * np.eye(len(gram))).T
            found = nnls(np.vstack([root, is_method]), np.append(0 * is_method, 1.0))[0]
            weights[kind] = (found / (found @ is_method)).clip(max=_MOST_WEIGHT)
    return weights


def combined(estimates: Estimates, weights: Floats) -> Floats:
    """The weighted estimate of each cell."""
    return np.asarray(np.einsum("cm,cm->c", estimates.columns, weights[estimates.kinds]))


def error_scales(hidden: Estimates, errors: Floats, real: Estimates) -> tuple[Floats, Floats]:
    """Both sets of cells' expected absolute errors, by a robust gamma regression on their signs."""
    signs, used = hidden.signs, hidden.unit > 0
    x, x_real = (
        np.column_stack([np.ones(len(each)), each - signs.mean(0)])
        for each in (signs, real.signs.clip(signs.min(0) - 1, signs.max(0) + 1))
    )
    sizes, penalty = ratio(np.abs(errors), hidden.unit), np.full(x.shape[1], _PENALTY)
    beta = np.zeros(len(penalty))
    beta[0], penalty[0] = np.log(sizes.clip(max=_MOST_RATIO).mean() + 1e-9), 1e-9
    inverse = np.linalg.inv(x[used].T @ x[used] + np.diag(penalty))
    for _ in range(_STEPS):
        excess = used * ((sizes / np.exp(x @ beta)).clip(max=_MOST_RATIO) - 1)
        beta += 0.7 * inverse @ (excess @ x - penalty * beta)
    return hidden.unit * np.exp(x @ beta), real.unit * np.exp(x_real @ beta)


def mean_error(errors: Floats, scales: Floats) -> float:
    """The errors' sum over that of their scales, less two of its standard errors towards zero.

    A robust loss aims below the mean of skewed data, and totals would add that bias up.
    """
    excess = max(abs(errors.sum()) - 2 * np.linalg.norm(errors), 0.0)
    return float(ratio(np.copysign(excess, errors.sum()), scales.sum()))
