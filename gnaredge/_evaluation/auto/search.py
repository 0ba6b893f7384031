"""Find the best candidates of each transform, and the best average of a few of them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from gnaredge._evaluation.auto.candidate import Candidate
from gnaredge._evaluation.auto.menu import menus
from gnaredge._evaluation.auto.sample import Sample
from gnaredge._evaluation.auto.trial import Trial
from gnaredge._types import Floats

_SHARES = 3
_SHRUNK_PERIODS = 40
# Calendar and neighbour terms are much alike for all edges, so they rest on few observations.
# They must gain this many standard errors across periods.
_CAUTION = 0.5
# The part of the squared error that a model must remove to be worth fitting. One that iterates
# must remove more, and more again if edges × periods × lags is large.
_PRICE, _SLOW_PRICE, _SLOW_AND_LARGE_PRICE = 0.001, 0.004, 0.02
_LARGE_WORK = 4_000_000
_MOST_SLOW_CELLS = 10_000_000


def finalists(sample: Sample, season: int | None, cells: int) -> dict[Candidate, Floats]:
    """Return a few candidates of each transform for a panel of `cells`, with their errors."""
    errors: dict[Candidate, Floats] = {}
    if not sample.cells.any():
        return errors
    for menu in menus(sample, season):
        trial = Trial(sample, menu)
        if not menu.lags or not trial.allows(Candidate(menu.transform)):
            continue
        plain, best = _search(trial)
        variants = [plain, best]
        if cells <= _MOST_SLOW_CELLS:
            variants.append(replace(best, loss="huber"))
            if sample.n_periods - best.lags[-1] >= _SHRUNK_PERIODS:
                variants.append(replace(best, alpha="shrunk"))
        errors |= {variant: trial.errors(variant).ravel() for variant in dict.fromkeys(variants)}
    with np.errstate(over="ignore", invalid="ignore"):
        return {key: values for key, values in errors.items() if np.isfinite(values @ values)}


def best_average(errors: Mapping[Candidate, Floats], cells: int) -> dict[Candidate, float]:
    """Share out three equal weights. Finer weights would mostly fit the validation's noise."""
    candidates, stacked = list(errors), np.array(list(errors.values()))
    products = stacked @ stacked.T
    teams = np.array(list(combinations_with_replacement(range(len(candidates)), _SHARES)))
    losses = products[teams[:, :, None], teams[:, None]].sum(axis=(1, 2))
    prices = np.array([_price(candidate, cells) for candidate in candidates])
    costs = (prices[teams] * (np.diff(teams, prepend=-1) > 0)).sum(axis=1)
    chosen, shares = np.unique(teams[np.argmin(losses * (1 + costs))], return_counts=True)
    order = np.argsort(-shares, kind="stable")
    return {candidates[chosen[i]]: int(shares[i]) / _SHARES for i in order}


def _price(candidate: Candidate, cells: int) -> float:
    if candidate.loss == "squared" and candidate.alpha == "global":
        return _PRICE
    return _SLOW_PRICE if cells * len(candidate.lags) <= _LARGE_WORK else _SLOW_AND_LARGE_PRICE


def _search(trial: Trial) -> tuple[Candidate, Candidate]:
    """Return the best candidate with own lags alone, and the best of all."""
    menu = trial.menu
    plain = _pick(trial, (Candidate(menu.transform, lags) for lags in menu.lags))
    usual = "center" not in menu.transform
    calendars = [replace(plain, constant=usual), replace(plain, constant=not usual)]
    if menu.workdays:
        calendars.append(replace(plain, constant=True, workdays=True))
    if menu.dummies:
        calendars.append(replace(plain, dummies=menu.dummies))
    # In a week of days, the dummies already say which are weekdays.
    if menu.workdays and menu.dummies in (4, 12):
        calendars.append(replace(plain, dummies=menu.dummies, workdays=True))
    best = _pick(trial, calendars, _CAUTION)
    best = _pick(trial, (replace(best, neighbor_lags=n) for n in menu.neighbor_lags), _CAUTION)
    if best != plain:
        best = _pick(trial, (replace(best, lags=lags) for lags in menu.lags))
    return plain, best


def _pick(trial: Trial, candidates: Iterable[Candidate], caution: float = 0.0) -> Candidate:
    """Return the candidate that gains most on the first, less `caution` standard errors."""
    allowed = list(filter(trial.allows, candidates))
    losses = np.array([trial.losses(candidate) for candidate in allowed])
    gains = losses[0] - losses
    doubt = caution * gains.std(axis=1) / np.sqrt(max(gains.shape[1] - 1, 1))
    return allowed[int(np.argmax(gains.mean(axis=1) - doubt))]
