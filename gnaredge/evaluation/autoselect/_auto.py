"""The automatic forecaster."""

from typing import Any

import numpy as np

from gnaredge._data.panel import Panel, read_panel
from gnaredge._design.specification import season_option
from gnaredge._tools.checks import first_five, generator, warn
from gnaredge._tools.types import Floats, Seed
from gnaredge.errors import DataError, DataWarning
from gnaredge.evaluation.autoselect._fitting import Team, fit_team
from gnaredge.evaluation.autoselect._menu import hidden_season
from gnaredge.evaluation.autoselect._sample import draw
from gnaredge.evaluation.autoselect._search import Validation, blend, validate
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member


def auto(
    df: Any,
    graph: Any = None,
    *,
    period: int | None = None,
    directed: bool | None = None,
    seed: Seed = 0,
) -> AutoForecaster:
    """Choose up to three GNAR-edge models by validation within `df`, and fit them to all of it.

    It chooses the transform, the short and seasonal lags, the neighbour and calendar terms, the
    loss, and whether each edge has its own shrunk α. If no value is negative, no forecast is.

    Parameters
    ----------
    df, graph, directed
        As in `GNAREdge`.
    period : int, optional
        The length of the season. By default, the one that the index implies, or else a peak in
        the autocorrelations.
    seed : int, Generator or None
        Draws the edges on which a large panel is validated. By default, always the same ones.

    Returns
    -------
    AutoForecaster
        With `forecast`, `get_forecast`, `summary` and `save`, and what it chose in `fits`,
        `weights` and `code`.

    Examples
    --------
    >>> import gnaredge
    >>> chosen = gnaredge.auto(gnaredge.datasets.load_flights().iloc[:60, :100])
    >>> chosen.forecast(3).shape
    (3, 100)
    >>> print(chosen.code)
    fit1 = GNAREdge(
        df, lags=...
    """
    season, rng = season_option(period), generator(seed)
    panel = read_panel(df, graph, directed)
    lowest = np.fmin.reduce(panel.values, axis=1)
    _check(panel, lowest)
    sample = draw(panel, rng)
    season = season or panel.timeline.season or hidden_season(sample)
    validation = validate(sample, season, panel.values.size)
    team = fit_team(panel, validation.errors)
    data = "df" if graph is None else "df, graph"
    extra = {} if directed is None else {"directed": bool(directed)}
    members = [
        Member(team.fits[candidate], weight, candidate.call(data, extra))
        for candidate, weight in team.weights.items()
    ]
    nonnegative = not (lowest < 0).any()
    return AutoForecaster(members, nonnegative, _notes(validation, season, team, nonnegative))


def _check(panel: Panel, lowest: Floats) -> None:
    if len(panel.timeline) < 3:
        raise DataError(f"auto needs 3 periods or more; the data have {len(panel.timeline)}.")
    if not (np.abs(lowest) > 0).any() and not (panel.values > 0).any():
        raise DataError("Every value is zero or missing, so there is nothing to learn from.")
    empty = np.flatnonzero(np.isnan(lowest))
    if empty.size:
        names = first_five(map(panel.edges.name, empty), len(empty))
        warn(
            f"These edges have no value at all, so their forecasts mean nothing: {names}. "
            "Remove them with drop_sparse.",
            DataWarning,
        )


def _notes(validation: Validation, season: int | None, team: Team, nonnegative: bool) -> list[str]:
    sample, errors = validation.sample, validation.errors
    notes = ["No candidate could be validated and fitted, so this is the simplest model that fits."]
    if all(candidate in errors for candidate in team.weights):
        mean = blend(errors, team.weights)
        naive = (np.diff(sample.values)[:, sample.first - 1 :] / sample.scale)[sample.cells]
        ours, theirs = (np.sqrt(np.sum(e**2) / len(naive)) for e in (mean, naive))
        notes = [
            f"Chosen by one-step errors in the last {sample.cells.shape[1]:,} periods, on "
            f"{len(sample.scored):,} edges. Their scaled RMSE is {ours:.3f}, against {theirs:.3f} "
            "for repeating the last value. The choice flatters it; compare gives a fair figure.",
            f"Seasonal terms were tried with period {season}."
            if season
            else "No season was found.",
        ]
    if team.rejected:
        notes.append(
            f"Candidates passed over because they could not be fitted to every edge, or their "
            f"forecasts ran far beyond the data: {team.rejected}."
        )
    if nonnegative:
        notes.append("No value is negative, so forecasts and their bounds stop at zero.")
    return notes
