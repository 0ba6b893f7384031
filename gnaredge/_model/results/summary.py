"""The summary of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gnaredge._checks import significance
from gnaredge._data.timeline_grid import show
from gnaredge._estimation.terms import local_terms
from gnaredge._model.problem import Problem
from gnaredge._model.tables import Summary, Table, number, side_by_side

if TYPE_CHECKING:
    from gnaredge._model.results.inference import Inference

_MOST_EDGE_ROWS = 40


def summarize(results: "Inference", alpha: float, notes: Sequence[str] = ()) -> Summary:
    """Return the summary, with `notes` after its own."""
    level = significance(alpha)
    problem = results._problem
    by_edge = sum(term.scope in ("edge", "shrunk") for term in problem.spec.terms)
    listed = by_edge * len(problem.edges) <= _MOST_EDGE_ROWS
    names = [term.name for term in problem.spec.terms if term.scope == "global"]
    tables = [_overview(results)]
    if listed or names:
        tables.append(_coefficients(results, level, None if listed else names))
    if not listed:
        tables.append(_distribution(results))
    return Summary(tables, [*_notes(results, listed), *notes])


def _overview(results: "Inference") -> Table:
    problem, options = results._problem, results._options
    spec, network, index = problem.spec, problem.edges.network, problem.response_index
    left = [
        ("Model:", "GNAR-edge"),
        ("Lags:", _runs(spec.lags)),
        ("Stages:", _stages(spec.stages)),
        ("Alpha:", spec.alpha),
        ("Transform:", ", ".join(spec.transform) or "none"),
        ("Method:", "Huber" if options.method.loss == "huber" else "Least squares"),
        (
            "Covariance Type:",
            " ".join([options.cov_type, *(f"({v})" for v in options.cov_kwds.values())]),
        ),
        ("Sample:", show(index[0])),
        ("", f"- {show(index[-1])}"),
        ("No. Nodes:", f"{network.n_nodes:,}"),
        ("No. Edges:", f"{len(network):,}{'' if network.directed else ' (undirected)'}"),
    ]
    right = [
        ("No. Periods:", f"{len(index):,}"),
        ("No. Observations:", f"{results.nobs:,}"),
        ("Obs. Dropped:", f"{len(index) * len(network) - results.nobs:,}"),
        ("Df Model:", f"{results.df_model:,.0f}"),
        ("Df Residuals:", f"{results.df_resid:,.0f}"),
        (
            "R-squared:" if results.k_constant else "R-squared (uncentered):",
            f"{results.rsquared:.3f}",
        ),
        ("S.D. of innovations:", number(np.sqrt(results.sigma2))),
        ("Log Likelihood:", f"{results.llf:.1f}"),
        ("AIC:", f"{results.aic:.1f}"),
        ("BIC:", f"{results.bic:.1f}"),
        ("HQIC:", f"{results.hqic:.1f}"),
    ]
    return side_by_side(left, right, "GNAR-edge Model Results")


def _coefficients(results: "Inference", alpha: float, names: list[str] | None) -> Table:
    letter = "t" if results.use_t else "z"
    bounds = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    chosen = np.arange(len(results._names)) if names is None else results._positions(names)
    estimates, errors = results.params.to_numpy()[chosen], results._errors[chosen]
    distribution = results._distribution
    half = distribution.isf(alpha / 2) * errors
    rows = [
        (name, number(b), number(s), number(t, 3), f"{p:.3f}", number(b - h), number(b + h))
        for name, b, s, t, p, h in zip(
            results._names[chosen],
            estimates,
            errors,
            results.tvalues.to_numpy()[chosen],
            results.pvalues.to_numpy()[chosen],
            half,
            strict=True,
        )
    ]
    return Table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *bounds])


def _distribution(results: "Inference") -> Table:
    coefficients = results._estimates.coefficients
    rows = []
    for term, values in zip(local_terms(coefficients.terms), coefficients.local.T, strict=True):
        if term.scope != "absorbed":
            figures = [values.mean(), values.std(), *np.quantile(values, [0, 0.25, 0.5, 0.75, 1])]
            rows.append((term.name, *(f"{figure:.4f}" for figure in figures)))
    headers = ["", "mean", "std", "min", "25%", "50%", "75%", "max"]
    return Table(rows, headers, f"Alpha across {len(coefficients.local):,} edges")


def _notes(results: "Inference", listed: bool) -> list[str]:
    options, weights = results._options, results._problem.neighbors.weights
    notes = [options.description]
    if results.use_t and results.df_resid_inference != results.df_resid and not results._reused:
        notes[0] += f" Tests have {results.df_resid_inference:,} degrees of freedom."
    notes += _term_notes(results._problem) + results._problem.notes
    if weights is not None:
        kind = {"sizes": "edge size", "matrix": "the given matrix"}.get(weights.kind, weights.kind)
        notes.append(f"Neighbours are weighted by {kind}.")
    if not listed:
        notes.append("Each edge's alpha and its standard error are in params and bse.")
    if results._estimates.spread is not None:
        notes.append(
            "Edge alphas are posterior means and their errors posterior standard deviations. "
            "Their common mean and spread are in shrinkage."
        )
    if results._reused:
        notes.append(
            "The coefficients and their errors were estimated on another sample; "
            "the measures of fit are for this one."
        )
    return notes


def _term_notes(problem: Problem) -> list[str]:
    notes = [] if problem.formula is None else [f"Formula: {problem.formula.text}"]
    if problem.spec.edge_effects:
        notes.append(
            "Each edge has its own intercept, in edge_effects. Df Model counts them. "
            "They bias alpha downward, by a term of order 1 / periods."
        )
    if problem.transform.lost and any(term.is_covariate for term in problem.spec.terms):
        counted = any(term.name == "workdays" for term in problem.spec.terms)
        notes.append(
            "Deterministic terms and covariates explain the differenced response as they are"
            + (", except workdays, which is differenced too." if counted else ".")
        )
    return notes


def _runs(lags: Sequence[int]) -> str:
    """Write 1, 2, 3, 12 as "1-3, 12"."""
    runs = np.split(np.array(lags), np.flatnonzero(np.diff(lags) != 1) + 1) if lags else []
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(parts) or "none"


def _stages(stages: Sequence[int]) -> str:
    if len(set(stages)) <= 1:
        return str(max(stages, default=0))
    return ("," if len(stages) > 6 else ", ").join(map(str, stages))
