"""Find the best candidates of each transform, and the best average of a few of them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, combinations_with_replacement

import numpy as np

from gnaredge._design.specification import Specification
from gnaredge._tools.types import Floats
from gnaredge.evaluation.autoselect._menu import (
    Menu,
    candidate_of,
    far_seasons,
    menus,
    neighbor_lags,
    with_lags,
)
from gnaredge.evaluation.autoselect._sample import Sample
from gnaredge.evaluation.autoselect._trial import Trial

_SHARES = 3
_SHRUNK_PERIODS = 16
_FEWEST_LATE_PERIODS = 12
_ABSURD = 1e100  # An error this large comes from an overflow.
_LAG_PRICE = 2.0  # In mean squared errors. It settles near ties in favour of fewer terms.
# Calendar and neighbour terms are much alike for all edges, so they rest on few observations.
# They must gain this many standard errors across periods.
_CAUTION = 0.5
# The part of the squared error that a model must remove to be worth fitting. One that iterates
# must remove more, and more again if edges × periods × lags is large.
_PRICE, _SLOW_PRICE, _SLOW_AND_LARGE_PRICE = 0.001, 0.004, 0.02
_LARGE_WORK = 4_000_000
_MOST_SLOW_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class Validation:
    """The scaled errors of a few candidates on a sample, each as (edges, periods)."""

    sample: Sample
    errors: dict[Specification, Floats]


def validate(sample: Sample, season: int | None, cells: int) -> Validation:
    """Return the finalists for a panel of `cells` values. There may be none."""
    if not sample.cells.any():
        return Validation(sample, {})
    trials = {menu.transform: Trial(sample, menu) for menu in menus(sample, season)}
    found = {key: _search(t) for key, t in trials.items() if t.allows(candidate_of(key))}
    errors = _errors(trials, chain.from_iterable(found.values()))
    if not errors:
        return Validation(sample, {})
    leaders = dict.fromkeys(candidate.transform for candidate in best_average(errors, cells))
    if cells <= _MOST_SLOW_CELLS:
        slow = (_slow_variants(trials[key], found[key][-1]) for key in leaders)
        errors |= _errors(trials, chain.from_iterable(slow))
    validation = Validation(sample, errors)
    if season is None or sample.n_periods < 3 * season:
        return validation
    return _reach_further(validation, season, [trials[key].menu for key in leaders], cells)


def best_average(errors: Mapping[Specification, Floats], cells: int) -> dict[Specification, float]:
    """Share out three equal weights. Finer weights would mostly fit the validation's noise."""
    candidates, stacked = list(errors), np.array([e.ravel() for e in errors.values()])
    products = stacked @ stacked.T
    teams = np.array(list(combinations_with_replacement(range(len(candidates)), _SHARES)))
    losses = products[teams[:, :, None], teams[:, None]].sum(axis=(1, 2))
    prices = np.array([_price(candidate, cells) for candidate in candidates])
    costs = (prices[teams] * (np.diff(teams, prepend=-1) > 0)).sum(axis=1)
    chosen, shares = np.unique(teams[np.argmin(losses * (1 + costs))], return_counts=True)
    order = np.argsort(-shares, kind="stable")
    return {candidates[chosen[i]]: int(shares[i]) / _SHARES for i in order}


def blend(errors: Mapping[Specification, Floats], weights: Mapping[Specification, float]) -> Floats:
    """Return the errors of a weighted average."""
    return sum((weight * errors[key] for key, weight in weights.items()), np.zeros(1))


def _errors(
    trials: Mapping[tuple[str, ...], Trial], candidates: Iterable[Specification]
) -> dict[Specification, Floats]:
    errors = {key: trials[key.transform].errors(key) for key in dict.fromkeys(candidates)}
    return {key: values for key, values in errors.items() if np.abs(values).max() < _ABSURD}


def _slow_variants(trial: Trial, best: Specification) -> Iterator[Specification]:
    yield replace(best, loss="huber")
    # Edges whose α differ make a pooled model look longer than any one of them is.
    for lags in ((1,), (1, 2), best.lags):
        shrunk = replace(with_lags(best, lags, neighbor_lags(best)), alpha="shrunk")
        if trial.sample.first - lags[-1] >= max(_SHRUNK_PERIODS, 2 * len(lags)) and trial.allows(
            shrunk
        ):
            yield shrunk


def _reach_further(first: Validation, season: int, leaders: list[Menu], cells: int) -> Validation:
    """Validate on the last season alone, if lags that reach nearly to the start clearly win there.

    When each edge has a fixed seasonal pattern of its own, every past season is worth as much as
    the last, and a long validation leaves no room for lags that average them all.
    """
    length = max(season, _FEWEST_LATE_PERIODS)
    sample = replace(first.sample, first=first.sample.n_periods - length)
    if sample.first <= first.sample.first or not sample.cells.any():
        return first
    lags = far_seasons(sample, season)
    trials = {menu.transform: Trial(sample, replace(menu, lags=lags)) for menu in leaders}
    usable = (trial for key, trial in trials.items() if trial.allows(candidate_of(key)))
    far = _errors(trials, (_search(trial)[-1] for trial in usable))
    late = {key: values[:, -length:] for key, values in first.errors.items()}
    losses = (blend(late, best_average(first.errors, cells)) ** 2).sum(axis=0)
    for values in far.values():
        gains = losses - (values**2).sum(axis=0)
        if gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(length) + _SLOW_PRICE * losses.mean():
            return Validation(sample, late | far)
    return first


def _price(candidate: Specification, cells: int) -> float:
    if candidate.loss == "squared" and candidate.alpha == "global":
        return _PRICE
    return _SLOW_PRICE if cells * len(candidate.lags) <= _LARGE_WORK else _SLOW_AND_LARGE_PRICE


def _search(trial: Trial) -> tuple[Specification, Specification]:
    """Return the best candidate with own lags alone, and the best of all."""
    menu = trial.menu
    plain = _pick(trial, (candidate_of(menu.transform, lags) for lags in menu.lags))
    calendars = [
        replace(plain, trend=trend) for trend in ("nc" if "center" in menu.transform else "cn")
    ]
    if menu.workdays:
        calendars.append(replace(plain, trend="c", workdays=True))
    # Dummies may do the work of the seasonal lags, and need the periods that those use up.
    for lags in (plain.lags, (1,)) if menu.dummies else ():
        calendars.append(replace(with_lags(plain, lags, ()), seasonal=True, period=menu.dummies))
        # In a week of days, the dummies already say which are weekdays.
        if menu.workdays and menu.dummies in (4, 12):
            calendars.append(replace(calendars[-1], workdays=True))
    best = _pick(trial, calendars, _CAUTION)
    best = _pick(
        trial,
        (with_lags(best, best.lags, n) for n in menu.neighbor_lags if {*n} <= {*best.lags}),
        _CAUTION,
    )
    if best != plain:
        near = neighbor_lags(best)
        best = _pick(
            trial, (with_lags(best, lags, near) for lags in menu.lags if {*near} <= {*lags})
        )
    return plain, best


def _pick(trial: Trial, candidates: Iterable[Specification], caution: float = 0.0) -> Specification:
    """Return the candidate that gains most on the first, less `caution` standard errors."""
    allowed = list(filter(trial.allows, candidates))
    losses = np.array([trial.losses(candidate) for candidate in allowed])
    sizes = np.array([[len(c.lags) + sum(c.stages)] for c in allowed])
    losses *= 1 + _LAG_PRICE * sizes / trial.sample.cells.sum()
    gains = losses[0] - losses
    doubt = caution * gains.std(axis=1) / np.sqrt(max(gains.shape[1] - 1, 1))
    return allowed[int(np.argmax(gains.mean(axis=1) - doubt))]
