"""The transforms, lags and calendar terms that are worth trying on a sample."""

from dataclasses import dataclass, replace

import numpy as np

from gnaredge._data.transforms import learn
from gnaredge._design.deterministic import PanelAxes
from gnaredge._design.specification import Specification
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError
from gnaredge.evaluation.autoselect._sample import Sample

Lags = tuple[int, ...]

_ORDERS = (1, 2, 3, 4, 6, 9, 13)
_CYCLES = (1, 2, 3, 5, 7, 10)
_MOST_CYCLES = 30
_LONGEST_HIDDEN_SEASON = 60
_MOST_DUMMIES = 24
_LEAST_SHARE = 0.25  # Of the observations that lag 1 leaves, when values are missing.


@dataclass(frozen=True)
class Menu:
    """The choices for one transform. `dummies` is their period, or 0."""

    transform: tuple[str, ...]
    lags: tuple[Lags, ...]
    neighbor_lags: tuple[Lags, ...]
    workdays: bool
    dummies: int


def menus(sample: Sample, season: int | None) -> list[Menu]:
    """Return a menu for each transform."""
    lags = _affordable(sample, _lag_sets(season))
    neighbor_lags: list[Lags] = [(), (1,), (1, 2), (1, 2, 3)]
    if season and 3 * season <= sample.n_periods:
        neighbor_lags += [_union((1,), (season,)), _union((1, 2, 3), (season, season + 1))]
    dummies = season if season and season <= min(_MOST_DUMMIES, sample.n_periods // 2) else 0
    workdays = _workdays_vary(sample)
    return [
        Menu(transform, tuple(lags), tuple(dict.fromkeys(neighbor_lags)), workdays, dummies)
        for transform in _transforms(sample)
    ]


def far_seasons(sample: Sample, season: int) -> tuple[Lags, ...]:
    """Return lag sets that reach back through every season before the validation periods."""
    cycles = min(sample.first // season, _MOST_CYCLES)
    alone = tuple(k * season for k in range(1, cycles + 1))
    paired = _cycles(season, min((sample.first - 2) // season, _MOST_CYCLES // 2))
    return tuple(_affordable(sample, [(1,), _union((1,), alone), _union((1, 2, 3), paired)]))


def hidden_season(sample: Sample) -> int | None:
    """Return the first strong peak in the pooled autocorrelation of the differences, if any."""
    longest = min(_LONGEST_HIDDEN_SEASON, sample.n_periods // 3)
    if longest < 2 or not len(sample.scored):
        return None
    changes = np.nan_to_num(learn(sample.support, ("diff", "center", "scale"))[1][sample.scored])
    products = [np.mean(changes[:, lag:] * changes[:, :-lag]) for lag in range(1, longest + 2)]
    acf = np.array(products) / (np.mean(changes**2) or 1.0)
    peaks = np.where((acf[1:-1] > acf[:-2]) & (acf[1:-1] >= acf[2:]), acf[1:-1], 0.0)
    if peaks.max() < max(0.05, 3 / np.sqrt(changes.size)):
        return None
    # Multiples of the season peak about as high as the season does.
    return int(np.argmax(peaks >= 0.7 * peaks.max())) + 2


def workday_counts(sample: Sample, differences: tuple[int, ...]) -> Floats:
    """Return each period's weekdays, differenced at these lags."""
    axes = PanelAxes(sample.support.edges, sample.support.timeline, differences)
    counts: Floats = axes.workdays(())[0]
    return counts


def _workdays_vary(sample: Sample) -> bool:
    try:
        return bool(np.ptp(workday_counts(sample, ())) > 0)
    except DataError:  # The periods are plain numbers.
        return False


def _transforms(sample: Sample) -> list[tuple[str, ...]]:
    transforms: list[tuple[str, ...]] = [("diff", "scale"), ("center", "scale")]
    if sample.log:
        transforms += [(sample.log, *steps) for steps in transforms]
    transforms.append(("diff", "center", "scale"))
    # Without "scale", a constant edge would be moved by its neighbours and the calendar.
    return transforms if sample.has_constant_edge else [*transforms, ()]


def _lag_sets(season: int | None) -> list[Lags]:
    short = [tuple(range(1, order + 1)) for order in _ORDERS]
    if not season:
        return short
    cycles = [_cycles(season, count) for count in _CYCLES]
    bases = [short[0], short[2], short[4], short[-1]]
    seasonal = [_union(base, cycle) for cycle in cycles for base in bases]
    return list(dict.fromkeys([*short, *seasonal]))


def _cycles(season: int, count: int) -> Lags:
    # A lag just after a seasonal one lets the short and the seasonal dynamics multiply.
    return tuple(k * season + extra for k in range(1, count + 1) for extra in (0, 1))


def _affordable(sample: Sample, lag_sets: list[Lags]) -> list[Lags]:
    """Keep the sets that leave enough observations, which a gap in any own lag takes away."""
    seen = ~np.isnan(sample.values)
    seen = seen[:, 1:] & seen[:, :-1]

    def share(lags: Lags) -> float:
        usable = seen[:, lags[-1] :].copy()
        for lag in lags:
            usable &= seen[:, lags[-1] - lag : -lag]
        return float(usable.mean())

    fitting = [lags for lags in lag_sets if lags[-1] <= min(sample.first, sample.n_periods - 2)]
    if not sample.support.has_missing or not fitting:
        return fitting
    least = _LEAST_SHARE * share((1,))
    return [lags for lags in fitting if share(lags) >= least]


def _union(*sets: Lags) -> Lags:
    return tuple(sorted(set().union(*sets)))


def candidate_of(
    transform: tuple[str, ...], lags: tuple[int, ...] = (1,), neighbors: tuple[int, ...] = ()
) -> Specification:
    """Return the model with these own lags, and a stage 1 term at those in `neighbors`."""
    return with_lags(Specification(transform=transform), lags, neighbors)


def with_lags(
    candidate: Specification, lags: tuple[int, ...], neighbors: tuple[int, ...]
) -> Specification:
    return replace(candidate, lags=lags, stages=tuple(int(lag in neighbors) for lag in lags))


def neighbor_lags(candidate: Specification) -> tuple[int, ...]:
    return tuple(lag for lag, stage in zip(candidate.lags, candidate.stages, strict=True) if stage)
