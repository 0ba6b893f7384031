"""The weights of `auto`'s models, from their errors at recent origins."""

import numpy as np
from scipy.optimize import nnls

from gnaredge._tools.types import Bools, Floats

_OUTLIER = 5.0  # In mean absolute errors.
_DOUBT = 20.0  # The squared t statistic of its gain at which the best mix gets half its weights.
_TIED = 0.1  # The root mean square of the log ratio of two models' squared errors.
_OUTCLASSED = 1.25  # A squared error, as a multiple of the direct model's.
_SHARES = 20


def combination_weights(errors: Floats, iterated: Bools) -> list[float]:
    """Return the shares of models whose errors are (models, steps, origins, edges).

    The first model, averaged with any iterated one that ties with it, is the mix to beat. The mix
    with the least squared error has fitted the shocks of a few periods, so it takes over only as
    far as it gains steadily from one origin to the next.
    """
    scored, errors = ~np.isnan(errors[0]), np.nan_to_num(errors)
    first = np.eye(len(errors))[0]
    if errors[0].any(axis=(0, 2)).sum() < 3:
        return list(map(float, first))
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    errors /= np.hypot(sizes, _OUTLIER * np.minimum(sizes[scored], 10).mean())
    errors /= np.linalg.norm(errors[0])
    losses = np.sum(errors**2, axis=(1, 3))
    ratios = losses[:, losses[0] > 0] / losses[0, losses[0] > 0]
    # A tie is errors of the same size at every origin, and not wins and losses that cancel.
    tied = iterated & (np.sqrt(np.mean(np.log(ratios + 1e-12) ** 2, axis=1)) < _TIED)
    plain, kept = first + tied / max(tied.sum(), 1), losses.sum(axis=1) < _OUTCLASSED
    # With a row of ones, non-negative least squares finds the best shares up to a factor.
    factor, best = np.linalg.qr(errors[kept].reshape(kept.sum(), -1).T, mode="r"), 0 * first
    best[kept] = nnls(np.vstack([factor, np.ones(kept.sum())]), np.eye(len(factor) + 1)[-1])[0]
    best, plain = best / best.sum(), plain / plain.sum()
    before, after = (np.sum(np.tensordot(w, errors, 1) ** 2, axis=(0, 2)) for w in (plain, best))
    gains = 1 - after[before > 0] / before[before > 0]
    evidence = max(gains.mean(), 0.0) ** 2 * len(gains) / (gains.var(ddof=1) + 1e-12)
    trust = evidence**2 / (evidence**2 + _DOUBT**2)
    shares = np.round(_SHARES * (trust * best + (1 - trust) * plain))
    shares[1:] -= np.eye(len(errors))[shares.argmax(), 1:] * max(shares[1:].sum() - _SHARES, 0)
    shares[0] = _SHARES - shares[1:].sum()
    return list(map(float, shares / _SHARES))
