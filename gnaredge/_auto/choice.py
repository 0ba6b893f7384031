"""`auto`'s models and weights, from their errors at recent origins, and the notes on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gnaredge._auto.candidates import Candidate, Validation, candidates
from gnaredge._data.panel import Panel
from gnaredge._tools.arrays import ratio
from gnaredge._tools.checks import generator
from gnaredge._tools.types import Bools, Floats, Seed
from gnaredge.direct import GNAREdgeDirect
from gnaredge.direct._forecast import DirectFit
from gnaredge.direct.results import effect_notes
from gnaredge.forecast._forecaster import Forecaster

_OUTLIER = 5.0  # In mean absolute errors.
_DOUBT = 20.0  # The squared t statistic of its gain at which the best mix gets half its weights.
_TIED = 0.1  # The root mean square of the log ratio of two models' squared errors.
_OUTCLASSED = 1.25  # A squared error, as a multiple of the direct model's.
_SHARES = 20
_LONGEST_HIDDEN_SEASON = 60


@dataclass(frozen=True, eq=False)
class Member:
    """A fit, its weight, and the text of the call that makes it, which is never evaluated."""

    results: Forecaster
    weight: float
    call: str


def choose(
    panel: Panel, options: dict[str, Any], seed: Seed, data_text: str, extra: Mapping[str, Any]
) -> tuple[list[Member], bool, list[str]]:
    """Return the models that have a weight, whether no value is negative, and the summary's notes.

    `options` are the direct model's. The calls that repeat the fits name the data by `data_text`,
    and add the `extra` keywords.
    """
    rng = generator(seed)
    if options["period"] is None and panel.timeline.season is None:
        options = options | {"period": _hidden_season(panel)}
    model = GNAREdgeDirect(panel, **options)
    validation, direct = Validation.of(model._data, rng), model.fit()
    found = candidates(direct, validation, data_text, extra)
    errors = np.array([candidate.errors for candidate in found])
    errors[:, np.isnan(errors).any(axis=0)] = np.nan
    weights = _combination_weights(errors, np.array([candidate.iterated for candidate in found]))
    members = [Member(c.results, w, c.call) for c, w in zip(found, weights, strict=True) if w]
    return members, model._data.nonnegative, _notes(direct._fit, validation, found, errors, weights)


def _combination_weights(errors: Floats, iterated: Bools) -> list[float]:
    """Return the shares of models whose errors are (models, steps, origins, edges).

    The default is the first model, averaged with any iterated one that ties with it. The weights
    move towards those of least squared error only if these win at most origins, since they may
    have fitted the shocks of a few periods.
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


def _hidden_season(panel: Panel) -> int | None:
    """Return the first strong peak in the pooled autocorrelation of the differences, if any."""
    order = panel.edges.canonical()[1]
    changes = np.nan_to_num(np.diff(panel.values[order[:: len(order) // 500 + 1], -1_000:]))
    longest = min(_LONGEST_HIDDEN_SEASON, changes.shape[1] // 3)
    if longest < 2:
        return None
    changes -= changes.mean(axis=1, keepdims=True)
    changes = ratio(changes, np.abs(changes).mean(axis=1, keepdims=True)).clip(-5, 5)
    products = [np.mean(changes[:, lag:] * changes[:, :-lag]) for lag in range(1, longest + 2)]
    acf = np.array(products) / (np.mean(changes**2) or 1.0)
    peaks = np.where((acf[1:-1] > acf[:-2]) & (acf[1:-1] >= acf[2:]), acf[1:-1], 0.0)
    if peaks.max() < max(0.1, 3 / np.sqrt(changes.size)):
        return None
    # Multiples of the season peak about as high as the season does.
    return int(np.argmax(peaks >= 0.7 * peaks.max())) + 2


def _notes(
    direct: DirectFit,
    validation: Validation,
    found: list[Candidate],
    errors: Floats,
    weights: list[float],
) -> list[str]:
    data, rows = validation.data, validation.rows
    named = ", ".join(f"{c.name} {w:.0%}" for c, w in zip(found, weights, strict=True) if w)
    notes, last = [f"The weights are: {named}."], validation.features.last[rows]
    others = validation.direct_errors(direct.restricted), validation.errors(last)
    without, naive, ours, mixed = (
        np.minimum(np.abs(each[~np.isnan(each)]), 10).mean()
        if len(rows) and not np.isnan(errors).all()
        else 0.0
        for each in (*others, found[0].errors, np.tensordot(weights, errors, 1))
    )
    if min(naive, without) > 0:
        notes += [
            f"At {len(rows)} recent origins, 1 to {data.horizon} steps ahead on "
            f"{len(validation.edges):,} edges, the mean scaled error is {mixed / naive:.3f} times "
            "that of the naive rule. The weights were fitted there; compare gives a fair figure.",
            f"The neighbours change the direct model's error by {ours / without - 1:+.1%}.",
        ]
    seasons = " and ".join(map(str, data.seasons))
    notes.append(f"Seasonal terms have period {seasons}." if seasons else "No season was found.")
    notes += effect_notes(data)
    if data.nonnegative:
        notes.append("No value is negative, so forecasts and their bounds stop at zero.")
    return notes
