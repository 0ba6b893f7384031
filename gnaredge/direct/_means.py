"""What turns the direct model's forecasts into means whose sums are right.

The fit is robust and shrinks each edge's season, which suits one noisy edge. Those small biases add
up in a total, where they can be measured: by horizon, noisiness and place in the season.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gnaredge._tools.arrays import class_cuts, ratio
from gnaredge._tools.types import Floats, Ints
from gnaredge.direct._features import Features

_MOST_CLASSES, _CLASS_EDGES = 3, 100
_FEWEST_ORIGINS, _FEWEST_CYCLES = 6, 4
_OUTLIER = 4.5  # In median absolute deviations.
_DOUBT = 3.0  # The squared t statistic, or the F, below which a bias is taken for chance.


@dataclass(frozen=True, eq=False)
class Bias:
    """The mean error over the forecast or, unless `nonnegative`, over the local scale.

    `table` is steps × classes × places. `cuts` divides the classes by noisiness.
    """

    table: Floats
    cuts: Floats
    season: int | None
    nonnegative: bool

    @classmethod
    def learn(cls, features: Features, forecasts: Iterable[Floats], nonnegative: bool) -> "Bias":
        """Measure it in the `forecasts` of each step, as origins × edges."""
        seasons = (s for s in features.origins.places if _FEWEST_CYCLES * s <= len(features.last))
        season, noisiness = max(seasons, default=None), features.noisiness[features.has_scale]
        count = int(np.clip(features.has_scale[-1].sum() // _CLASS_EDGES, 1, _MOST_CLASSES))
        cuts = class_cuts(noisiness, count)
        classes, table = np.searchsorted(cuts, features.noisiness), []
        for step, values in enumerate(forecasts, 1):
            errors, places = features.actual(step) - values, _places(features, season, step)
            for group in range(count):
                counted = (classes == group) & ~np.isnan(errors)
                missed, size = (
                    np.sum(each, axis=1, where=counted)
                    for each in (errors, values if nonnegative else features.scale)
                )
                table.append(_shrunk(ratio(missed, size)[size > 0], places[size > 0], season or 1))
        return cls(np.reshape(table, (-1, count, season or 1)), cuts, season, nonnegative)

    def added(self, features: Features, step: int, values: Floats) -> Floats:
        """Return the means of `step`-period forecasts, as origins × edges."""
        classes = np.searchsorted(self.cuts, features.noisiness)
        bias = self.table[step - 1, classes, _places(features, self.season, step)[:, None]]
        return np.asarray(values + bias * (values if self.nonnegative else features.scale))


def _places(features: Features, season: int | None, step: int) -> Ints:
    targets = features.origins.at + step
    return 0 * targets if season is None else features.origins.places[season][targets]


def _shrunk(errors: Floats, places: Ints, season: int) -> Floats:
    """Return the mean of successive errors in each place, as far as it is more than chance."""
    counts, count = np.bincount(places, minlength=season).astype(np.float64), len(errors)
    if count < max(_FEWEST_ORIGINS, 2 * (seen := len(np.unique(places)))):
        return np.zeros(season)
    medians = np.array([np.median(errors[places == p]) if counts[p] else 0 for p in range(season)])
    most = _OUTLIER * np.median(np.abs(errors - medians[places]))
    errors = errors.clip(medians[places] - most, medians[places] + most)
    mean = errors.mean()
    effects = ratio(np.bincount(places, errors - mean, season).astype(np.float64), counts)
    left = errors - mean - effects[places]
    variance = left @ left / (count - seen)
    # Forecasts overlap and shocks last, so the mean rests on fewer periods than there are.
    overlap = ratio(left[1:] @ left[:-1], left @ left).clip(0, 0.9)
    of_mean = ratio(variance * (1 + overlap) / (1 - overlap), count * mean**2)
    of_effects = ratio(variance * (seen - 1), counts @ effects**2)
    kept = 1 - np.minimum(_DOUBT * np.array([of_mean, of_effects]), 1.0) ** 2
    return np.asarray(kept[0] * mean + kept[1] * effects)
