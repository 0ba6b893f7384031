"""Fit the chosen candidates to the whole panel, and replace any that fails there."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gnaredge._data.panel import Panel, to_frame
from gnaredge._evaluation.auto.candidate import Candidate
from gnaredge._evaluation.auto.search import best_average
from gnaredge._model.model import GNAREdge
from gnaredge._model.results import GNAREdgeResults
from gnaredge._types import Floats
from gnaredge.errors import DataError, EstimationError, GNAREdgeWarning, SpecificationError

_MOST_GROWTH = 5.0  # Times the largest value that the edge has had.
_CHECKED_STEPS = 12
_LAST_RESORTS = (Candidate(("diff", "scale")), Candidate(("center", "scale")), Candidate(()))
_REFUSALS = DataError, EstimationError, SpecificationError


@dataclass(frozen=True, eq=False)
class Team:
    """The weights and fits of the chosen candidates, and how many others had to be given up."""

    weights: dict[Candidate, float]
    fits: dict[Candidate, GNAREdgeResults]
    rejected: int


def fit_team(panel: Panel, errors: Mapping[Candidate, Floats]) -> Team:
    """Fit the best average of those candidates that can be fitted and do not run away."""
    remaining, fits = dict(errors), dict[Candidate, GNAREdgeResults]()
    while remaining:
        weights = best_average(remaining, panel.values.size)
        waiting = [candidate for candidate in weights if candidate not in fits]
        if not waiting:
            return Team(weights, {key: fits[key] for key in weights}, len(errors) - len(remaining))
        try:
            fits[waiting[0]] = _fit(panel, waiting[0])
        except _REFUSALS:
            del remaining[waiting[0]]
    for candidate in _LAST_RESORTS:
        try:
            return Team({candidate: 1.0}, {candidate: _fit(panel, candidate)}, len(errors))
        except _REFUSALS as error:
            reason = error
    raise DataError(
        f"No model can be fitted to these {len(panel.timeline):,} periods of {len(panel.edges):,} "
        f"edges, not even one lag without neighbours. {reason}"
    )


def _fit(panel: Panel, candidate: Candidate) -> GNAREdgeResults:
    frame = to_frame(panel.values, panel.timeline.index, panel.edges)
    with warnings.catch_warnings():
        # The user did not choose this model, so advice about it would only confuse.
        warnings.simplefilter("ignore", GNAREdgeWarning)
        fit = GNAREdge(frame, panel.edges, **candidate.arguments()).fit(loss=candidate.loss)
        steps = min(_CHECKED_STEPS, max(len(frame) // 4, 1))
        reached = np.abs(fit.forecast(steps).to_numpy()).max(axis=0)
    largest = np.fmax(np.fmax.reduce(panel.values, axis=1), -np.fmin.reduce(panel.values, axis=1))
    if (
        not np.isfinite(reached).all()
        or (reached > _MOST_GROWTH * largest + 1e-12 * reached.max()).any()
    ):
        raise EstimationError("Its forecasts run far beyond the data. Use more periods.")
    return fit
