"""Fit the chosen candidates to the whole panel, and replace any that fails there."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gnaredge._data.panel import Panel, to_frame
from gnaredge._design.specification import Specification
from gnaredge._tools.checks import first_five, warn
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import (
    DataError,
    EstimationError,
    EstimationWarning,
    GNAREdgeWarning,
    SpecificationError,
)
from gnaredge.evaluation.autoselect._menu import candidate_of
from gnaredge.evaluation.autoselect._search import best_average
from gnaredge.model import GNAREdge
from gnaredge.results import GNAREdgeResults

_MOST_GROWTH = 5.0  # Times the largest value that the edge has had.
_FEWEST_STEPS, _MOST_STEPS = 6, 12
_LAST_RESORTS = (
    candidate_of(("diff", "scale")),
    candidate_of(("center", "scale")),
    candidate_of(()),
)


@dataclass(frozen=True, eq=False)
class Team:
    """The weights and fits of the chosen candidates, and how many others had to be given up."""

    weights: dict[Specification, float]
    fits: dict[Specification, GNAREdgeResults]
    rejected: int


@dataclass(frozen=True, eq=False)
class _Fit:
    """`runaways` are the edges whose next forecasts are far larger than any of their values."""

    results: GNAREdgeResults
    runaways: Ints


def fit_team(panel: Panel, errors: Mapping[Specification, Floats]) -> Team:
    """Fit the best average of those candidates that can be fitted and do not run away."""
    remaining, fits = dict(errors), dict[Specification, GNAREdgeResults]()
    while remaining:
        weights = best_average(remaining, panel.values.size)
        waiting = [candidate for candidate in weights if candidate not in fits]
        if not waiting:
            return Team(weights, {key: fits[key] for key in weights}, len(errors) - len(remaining))
        fit = _fit(panel, waiting[0])
        if fit is None or fit.runaways.size:
            del remaining[waiting[0]]
        else:
            fits[waiting[0]] = fit.results
    candidate, results = _last_resort(panel)
    return Team({candidate: 1.0}, {candidate: results}, len(errors))


def _last_resort(panel: Panel) -> tuple[Specification, GNAREdgeResults]:
    """Return the first of the simplest models that fits, and stays near the data if any does."""
    doubtful = []
    for candidate in _LAST_RESORTS:
        if (fit := _fit(panel, candidate)) is not None:
            if not fit.runaways.size:
                return candidate, fit.results
            doubtful.append((candidate, fit.results, fit.runaways))
    if not doubtful:
        pairs = np.count_nonzero(~np.isnan(np.diff(panel.values)))
        raise DataError(
            f"Not even a model with one lag can be fitted: {pairs:,} values directly follow "
            "another, and it needs two or more that are not zero, nor too large to square. "
            "Use more periods, fill some gaps, or change the units."
        )
    candidate, results, edges = doubtful[0]
    warn(
        f"Under every model tried, some forecasts soon pass {_MOST_GROWTH:g} times the edge's "
        f"largest value: {first_five(map(panel.edges.name, edges), len(edges))}. Unless you expect "
        "such growth, forecast few steps or use more periods.",
        EstimationWarning,
    )
    return candidate, results


def _fit(panel: Panel, candidate: Specification) -> _Fit | None:
    """Return None if the model is refused, does not converge, or overflows."""
    frame = to_frame(panel.values, panel.timeline.index, panel.edges)
    steps = min(max(len(frame) // 4, _FEWEST_STEPS), _MOST_STEPS)
    # The user did not choose this model, so advice about it would only confuse.
    with warnings.catch_warnings(action="ignore", category=GNAREdgeWarning):
        warnings.simplefilter("error", EstimationWarning)
        try:
            results = GNAREdge(frame, panel.edges, **candidate.model_arguments()).fit(
                loss=candidate.loss
            )
            reached = np.abs(results.forecast(steps).to_numpy()).max(axis=0)
        except (DataError, EstimationError, EstimationWarning, SpecificationError):
            return None
    largest = np.fmax(np.fmax.reduce(panel.values, axis=1), -np.fmin.reduce(panel.values, axis=1))
    rounding = 1e-12 * np.nanmax(largest)
    return _Fit(results, np.flatnonzero(reached > _MOST_GROWTH * largest + rounding))
