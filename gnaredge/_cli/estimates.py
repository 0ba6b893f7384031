"""The estimates to publish when no model is given, and the transform that suits the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnaredge._data.panel import Panel
from gnaredge._estimation.cov_types import cov_name, find_cov_type
from gnaredge._tools.advice import advise, message_of
from gnaredge._tools.caveats import withheld
from gnaredge._tools.types import Floats
from gnaredge.errors import DataError, EstimationError, SpecificationError
from gnaredge.model import GNAREdge
from gnaredge.results import GNAREdgeResults

_SAMPLED_EDGES = 2_000
_PERSISTENT = 0.5  # Above this autocorrelation, changes vary less than levels do.
_TRENDING, _FEWEST_FOR_A_TREND = 0.5, 10  # The R² of a straight line, over so many periods.
_UNEQUAL = 10.0  # Between the deciles of the edges' standard deviations.
_SEASONS_FOR_A_LAG = 4


@dataclass(frozen=True)
class Shape:
    """What a panel's typical edge is like, as far as the choice of a transform goes."""

    positive: bool
    persistent: bool
    unequal: bool
    off_zero: bool

    @classmethod
    def of(cls, panel: Panel) -> "Shape":
        order = panel.edges.canonical()[1]
        values = panel.values[order[:: len(order) // _SAMPLED_EDGES + 1]]
        paired = ~np.isnan(np.diff(values)).all(axis=1)
        values = values[paired & (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))]
        if not len(values):
            return cls(False, False, False, False)
        means, sizes = np.nanmean(values, axis=1), np.nanstd(values, axis=1)
        standard = (values - means[:, None]) / sizes[:, None]
        changes = np.nanmean(np.diff(standard) ** 2, axis=1)
        small, large = np.quantile(sizes, [0.1, 0.9])
        return cls(
            bool(np.fmin.reduce(panel.values, axis=None) > 0),
            bool(1 - np.median(changes) / 2 > _PERSISTENT) or _trends(standard),
            bool(large > _UNEQUAL * small),
            bool(np.median(np.abs(means) / sizes) > 1),
        )

    @property
    def transform(self) -> tuple[str, ...]:
        return (*["log"] * self.positive, *["diff"] * self.persistent, "center", "scale")


def _trends(standard: Floats) -> bool:
    """Tell whether the edges share a trend, which each one's own noise may hide."""
    periods = np.flatnonzero(~np.isnan(standard).all(axis=0))
    common = np.nanmean(standard[:, periods], axis=0)
    if len(periods) < _FEWEST_FOR_A_TREND or not np.ptp(common):
        return False
    return bool(np.corrcoef(periods, common)[0, 1] ** 2 > _TRENDING)


def transform_notes(panel: Panel, has_intercept: bool) -> list[str]:
    """Return a note if a fit to the values as they are would mislead."""
    shape = Shape.of(panel)
    reasons = {
        "trend or wander": shape.persistent,
        "differ widely in size": shape.unequal,
        "lie far from zero": shape.off_zero and not has_intercept,
    }
    found = " and ".join(reason for reason, holds in reasons.items() if holds)
    return [
        f"These series {found}, so they need a transform. "
        + advise("Try {transform}.", transform=shape.transform)
    ] * bool(found)


def publishable(
    panel: Panel, period: int | None, covariance: Mapping[str, Any]
) -> tuple[GNAREdgeResults | None, str]:
    """Fit by instruments with period effects, or else plainly. The text says how, or why not."""
    if covariance:  # A mistake here is the user's to mend, and no reason to fall back.
        name = cov_name(covariance["cov_type"])
        find_cov_type(name, covariance.get("cov_kwds", {}), len(panel.timeline))
    season = period or panel.timeline.season
    lags = [1, season] if season and len(panel.timeline) >= _SEASONS_FOR_A_LAG * season else [1]
    transform = Shape.of(panel).transform
    plain: dict[str, Any] = {"lags": 1, "transform": transform}
    attempts: list[tuple[dict[str, Any], dict[str, Any]]] = [
        (plain | {"lags": lags if lags[1:] else 1, "time_effects": True}, {"method": "iv"}),
        (plain, {"cov_type": "jackknife"}),
        (plain | {"stages": 0}, {"cov_type": "jackknife"}),
    ]
    failure = ""
    for model, options in attempts:
        # The summary repeats what a fit warns of.
        with withheld():
            try:
                results = GNAREdge(panel, **model).fit(**options | dict(covariance))
            except (DataError, EstimationError, SpecificationError) as error:
                failure = failure or message_of(error)
                continue
        call = model | options | {"cov_type": results.cov_type} if covariance else model | options
        names = " ".join(f"{{{name}}}" for name in call)
        how = (
            "Instruments with period effects could not be fitted here. "
            + failure
            + " So these are least-squares estimates, which a short sample biases. "
            if failure
            else "They are by instrumental variables with period effects, so that neither a short "
            "sample nor a shock to the whole network poses as a network effect. "
        )
        flags = advise(names, **call)
        for key, value in covariance.get("cov_kwds", {}).items():
            flag = "cluster" if key == "groups" else key
            flags += advise(f" {{{flag}}}", **{flag: value})
        return results, how + "To repeat them, run gnaredge fit on the flows with " + flags
    return None, "No coefficients could be estimated. " + failure
