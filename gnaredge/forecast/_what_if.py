"""Set up a scenario or an impulse response from a fit and the user's arguments."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.transforms import Transform
from gnaredge._dynamics.draws import CoefficientDraws
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.terms import ONES
from gnaredge._model.exog import Variable
from gnaredge._model.fit_state import FitState
from gnaredge._model.model_data import ModelData
from gnaredge._model.process_arguments import read_shock
from gnaredge._model.regressors import RecordedValues
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ALL, last_observed, reciprocal
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import as_default, first_five, flag, integer, one_of
from gnaredge._tools.limits import MAX_PERIODS, require_memory
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import DataError, InferenceWarning, SpecificationError
from gnaredge.forecast import _scaling
from gnaredge.forecast._iterated import final_origin, final_status, points
from gnaredge.forecast._paths import Baseline, Departure
from gnaredge.forecast._scenario_input import Choice, read_change
from gnaredge.forecast._span import Request, future_span
from gnaredge.forecast.scenario import Experiment, Scenario

ONE_PERIOD, RELATIVE = as_default(1), as_default(True)


def scenario(
    fit: FitState,
    steps: object,
    change: object,
    choice: Choice,
    hold: object,
    relative: object,
    covariate: str | None,
    exog: Any,
    ended: str,
) -> Scenario:
    """The effect on the forecast of holding some edges, or a covariate, away from it."""
    data, span = fit.model_data, future_span(fit.model_data, steps)
    index, of_flows = span.index(data.timeline), covariate is None
    relative = of_flows if relative is RELATIVE else flag("relative", relative)
    hold = None if hold is ONE_PERIOD else hold
    given = read_change(change, choice, hold, data.edges, index, not of_flows)
    if of_flows and relative and (size := given.sizes.min()) < -1:
        raise SpecificationError(
            f"change={size:g} would take away more than the whole flow. A fall of 10% is "
            + advise("{change}; for a change in the data's units, add ", change=-0.1)
            + advise("{relative}.", relative=False)
        )
    _require_room(len(data.edges), len(index))
    request, notes = Request(span, exog, ended=ended), list[str]()
    if covariate is not None:
        _check_covariate(data, covariate)
        request, notes = with_last_covariates(data, request)
    baseline = baseline_of(fit, request)
    held = (given.chosen & ~np.isnan(baseline.raw[:, 0]))[:, None]
    if not held.any():
        raise DataError(
            f"There is no forecast to change for {given.name}, which ended. Choose others."
        )
    dormant = final_status(fit).dormant & ~(given.chosen & of_flows) & (ended == "drop")
    draws = coefficient_draws(fit, ended)
    if covariate is None:
        base = baseline.raw[:, : given.sizes.shape[1]] if relative else 1.0
        departure = Departure(baseline, held, np.where(held, given.sizes * base, 0.0), dormant)
        _check_domain(departure, data.edges)
        notes += _artefact(data, draws.dynamics, departure)
    else:
        sizes = np.where(held, given.sizes, 0.0)
        moves = _covariate_moves(data, request, baseline, covariate, sizes, relative)
        departure = Departure(baseline, held, sizes[:, :0], dormant, covariates=moves)
        moved = (name for name, each in moves.items() if each.values.any())
        draws = replace(draws, covariates=tuple(moved))
    title = given.title(relative, covariate)
    parts = departure, draws.dynamics, draws, data.edges, index, title
    return Scenario(Experiment(*parts, notes=tuple(notes)))


def baseline_of(fit: FitState, request: Request) -> Baseline:
    """Return the forecast that a change departs from."""
    anchors = final_origin(fit, request.ended).anchors
    return Baseline(points(fit, request), fit.model_data.transform, anchors)


def with_last_covariates(data: ModelData, request: Request) -> tuple[Request, list[str]]:
    """Let covariates that were not given keep their last values, with a note that says so."""
    variables = {} if data.regressors is None else data.regressors.variables
    if request.exog is not None or not any(each.timed for each in variables.values()):
        return request, []
    later = RecordedValues(variables)
    for name, each in variables.items():
        if each.timed:
            last = last_observed(each.values)
            steps = last.repeat(request.span.stop - request.span.start, axis=1)
            later[name] = replace(each, values=np.hstack([each.values, steps]))
    return replace(request, exog=later), ["In the baseline, the covariates keep their last values."]


def _check_covariate(data: ModelData, name: str) -> None:
    variables = {} if data.regressors is None else data.regressors.variables
    if not variables:
        raise SpecificationError("The model has no covariates. Leave out covariate=.")
    if not variables[one_of("covariate", name, tuple(variables))].is_numeric:
        raise SpecificationError(
            f"{name!r} holds labels, and a change is a number. Code it as 0 and 1, as with "
            "astype(int), and fit again."
        )


def _covariate_moves(
    data: ModelData, request: Request, baseline: Baseline, name: str, sizes: Floats, relative: bool
) -> dict[str, Covariate]:
    """Return how each regressor moves after the origin when one variable changes by `sizes`."""
    assert data.regressors is not None
    (n_edges, steps), first = baseline.raw.shape, request.span.start
    axes = replace(data.axes, steps=steps, unforecast=np.isnan(baseline.raw[:, 0]))
    before = data.regressors.recorded(axes, request.exog)
    values = np.broadcast_to(before[name].by_edge(data.edges), (n_edges, first + steps)).copy()
    changed = values[:, first : first + sizes.shape[1]]
    changed += sizes * changed if relative else sizes
    after = RecordedValues(before | {name: Variable(values, "edge", True)})
    old, new = (data.covariates(steps, each) for each in (before, after))
    moves = {ONES: Covariate(np.zeros((1, 1)))}
    for key in old:
        was, now = (each[key].window(first).rows(ALL) for each in (old, new))
        moves[key] = Covariate(np.nan_to_num(now - was))
    return moves


def _check_domain(departure: Departure, edges: Edges) -> None:
    outside = np.flatnonzero((departure.held & ~np.isfinite(departure.shocks)).any(axis=1))
    if outside.size:
        raise DataError(
            f"After the change, the transform {departure.baseline.transform.names} cannot take "
            f"these edges: {first_five(map(edges.name, outside), outside.size)}. Use a smaller "
            "change, or fit with 'asinh', which takes any value."
        )


def _artefact(data: ModelData, dynamics: Dynamics, departure: Departure) -> list[str]:
    """Say so if scaling inflates or hides the spillover, and warn if it inflates it."""
    if isinstance(data.edges, JointRows):  # Edges and nodes have no unit in common.
        return []
    units, moves = departure.baseline.units, np.abs(departure.change).sum(axis=1, keepdims=True)
    shock = moves * reciprocal(units)
    reached = sum(
        share * float(np.vdot(units, np.abs(dynamics.neighbors.mean(hood, shock))))
        for hood, share in _scaling.shares(dynamics)
    )
    reach = reached / moves.sum() if reached else 1.0
    inflated = reach > _scaling.MOST_REACH
    if not inflated and (reach * _scaling.MOST_REACH > 1 or np.ptp(units[units > 0]) == 0):
        return []
    note = (
        "The spillover is an artefact of scaling: for their size, the changed edges count "
        + (f"{reach:,.0f} times too much" if inflated else f"{1 / reach:,.0f} times too little")
        + " in their neighbours' means. "
        + _scaling.cure(data)
    )
    if inflated:
        warn(note, InferenceWarning)
    return [note]


def impulse(
    dynamics: Dynamics,
    draws: CoefficientDraws | None,
    edges: Edges,
    present: Bools,
    edge: object,
    steps: object,
    choice: Choice,
) -> Scenario:
    """Return the responses to a shock of 1 on the transformed scale, in steps 0 to `steps`."""
    index = pd.RangeIndex(integer("steps", steps, 0, MAX_PERIODS) + 1, name="step")
    if (edge is None) == choice.is_empty:
        raise SpecificationError(
            f"Give one edge, such as {edges.name(0)!r}, or one node, as node=..., to shock. "
            "source= and target= also choose edges."
        )
    shocked, name = (choice if edge is None else Choice(**read_shock(edge, edges))).marked(edges)
    _require_room(len(edges), len(index))
    if not (shocked := shocked & present).any():
        raise DataError(f"There is nothing to shock in {name}, which ended. Choose others.")
    rest = Baseline(np.where(present[:, None], np.zeros(len(index)), np.nan), Transform(), ())
    departure = Departure(rest, shocked[:, None], shocked[:, None].astype(np.float64))
    title = f"A shock of 1 to {name}"
    return Scenario(Experiment(departure, dynamics, draws, edges, index, title, impulse=True))


def coefficient_draws(fit: FitState, ended: str = "drop") -> CoefficientDraws:
    """Return the distribution of α and β that the fit's own intervals use."""
    df = fit.df_resid_inference if fit.spec.use_t else np.inf
    covariance, cov_type = fit.estimates.covariance, fit.estimates.cov_type
    return CoefficientDraws(fit.final_dynamics(ended), covariance, df, cov_type.shared_shocks)


def _require_room(n_edges: int, steps: int) -> None:
    require_memory(
        40 * n_edges * steps, f"{steps:,} periods of {n_edges:,} edges", "Ask for fewer."
    )
