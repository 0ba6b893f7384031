"""The automatic forecaster."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnaredge._auto.candidates import Candidate, Validation, candidates
from gnaredge._auto.weights import combination_weights
from gnaredge._data.panel import Panel, read_panel
from gnaredge._tools.arrays import ratio
from gnaredge._tools.checks import generator
from gnaredge._tools.types import Floats, Seed
from gnaredge.direct._forecast import DirectFit
from gnaredge.direct.model import direct_data
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from gnaredge.results import GNAREdgeResults

_LONGEST_HIDDEN_SEASON = 60


def auto(
    df: Any,
    graph: Any = None,
    *,
    horizon: int | None = None,
    period: int | Sequence[int] | None = None,
    directed: bool | None = None,
    seed: Seed = 0,
) -> AutoForecaster:
    """Combine `GNAREdgeDirect` with iterated GNAR-edge models and the naive rules.

    The weights come from the errors that each made at recent origins within `df`, 1 to `horizon`
    steps ahead. If no value is negative, no forecast or bound is.

    Parameters
    ----------
    df, graph, directed
        As in `GNAREdge`.
    horizon : int, optional
        How many steps ahead matter. By default a season of 4 to 24 periods, or a third of the
        sample. Forecasts may go further.
    period : int or list of int, optional
        The length of each season. By default, those that the index implies, or else a peak in
        the autocorrelations.
    seed : int, Generator or None
        Draws the edges on which a large panel's models are weighed. By default, always the same.

    Returns
    -------
    AutoForecaster
        With `forecast`, `get_forecast`, `summary` and `save`, and what it chose in `fits`,
        `weights` and `code`.

    Examples
    --------
    >>> import gnaredge
    >>> chosen = gnaredge.auto(gnaredge.datasets.load_flights().iloc[:60, :100], horizon=3)
    >>> chosen.forecast(3).shape
    (3, 100)
    >>> print(chosen.code)
    from gnaredge import GNAREdge, GNAREdgeDirect
    fit1 = GNAREdgeDirect(df, horizon=3, period=[7]).fit()
    ...
    """
    rng, panel = generator(seed), read_panel(df, graph, directed)
    if period is None and panel.timeline.season is None:
        period = _hidden_season(panel)
    data = direct_data(panel, horizon, period, neighbors=True)
    validation = Validation.of(data, rng)
    extra = {} if directed is None else {"directed": bool(directed)}
    found = candidates(validation, "df" if graph is None else "df, graph", extra)
    errors = np.array([candidate.errors for candidate in found])
    errors[:, np.isnan(errors).any(axis=0)] = np.nan
    weights = combination_weights(
        errors, np.array([isinstance(c.results, GNAREdgeResults) for c in found])
    )
    members = [Member(c.results, w, c.call) for c, w in zip(found, weights, strict=True) if w]
    return AutoForecaster(members, data.nonnegative, _notes(validation, found, errors, weights))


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
    validation: Validation, found: list[Candidate], errors: Floats, weights: list[float]
) -> list[str]:
    data, direct = validation.data, found[0].results._fit
    assert isinstance(direct, DirectFit)
    named = ", ".join(f"{c.name} {w:.0%}" for c, w in zip(found, weights, strict=True) if w)
    notes = [f"The weights are: {named}."]
    rows, terms = validation.rows, validation.terms
    alone = [direct.past(terms, step, alone=True)[rows] for step in validation.steps]
    others = [validation.errors(each) for each in (np.array(alone), terms.last[rows])]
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
    if data.nonnegative:
        notes.append("No value is negative, so forecasts and their bounds stop at zero.")
    return notes
