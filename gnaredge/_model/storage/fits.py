"""A fit as a record of the manifest."""

from dataclasses import replace
from typing import Any

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.fit import Totals
from gnaredge._estimation.terms import Coefficients, local_terms, pooled_terms
from gnaredge._limits import MAX_PERIODS
from gnaredge._model.fit_options import fit_options
from gnaredge._model.lazy.problem import LazyProblem
from gnaredge._model.model import GNAREdge
from gnaredge._model.problem import Problem
from gnaredge._model.results import GNAREdgeResults
from gnaredge._model.storage.archive import Arrays, Record, require
from gnaredge._model.storage.problems import describe_problem, rebuild_problem
from gnaredge.errors import StorageError, UnsupportedError


def describe_fit(results: GNAREdgeResults, arrays: Arrays) -> dict[str, Any]:
    if isinstance(results._problem, LazyProblem):
        raise UnsupportedError(
            "A saved fit holds its sample, and this one is on Dask. Pickle the results, or save "
            "them with the last periods: res.apply(data[-200:].compute()).save(path)."
        )
    if results._problem.held is None:
        raise StorageError(
            "A saved fit holds its sample, which remove_data() dropped. Save before calling it, "
            "or pickle these results."
        )
    options, totals = results._options, results._totals
    return {
        "model": describe_problem(results._problem, arrays),
        "cov_type": options.cov_type,
        "cov_kwds": options.cov_kwds,
        **({"maxlags_by_rule": True} if options.by_rule else {}),
        "use_t": bool(results.use_t),
        "loss": options.method.loss,
        "reused": results._reused,
        "estimates": _describe_estimates(results._estimates, arrays),
        "totals": {
            "counts": arrays.add(totals.counts),
            "rss": totals.rss,
            "response_sum": totals.response_sum,
            "response_squares": totals.response_squares,
        },
    }


def rebuild_fit(record: Record) -> GNAREdgeResults:
    problem = rebuild_problem(record.record("model"))
    # A fit applied to a shorter sample keeps its maxlags, so this sample does not bound it.
    options = fit_options(
        record.get("cov_type", str),
        record.get("cov_kwds", dict),
        record.get("use_t", bool),
        record.get("loss", str),
        MAX_PERIODS,
    )
    options = replace(options, by_rule=record.marked("maxlags_by_rule"))
    estimates = _rebuild_estimates(record.record("estimates"), problem)
    totals = _rebuild_totals(record.record("totals"), problem)
    model = GNAREdge._of(problem)
    return GNAREdgeResults(model, estimates, totals, options, record.get("reused", bool))


def _describe_estimates(estimates: Estimates, arrays: Arrays) -> dict[str, Any]:
    coefficients, covariance = estimates.coefficients, estimates.covariance
    return {
        "pooled": arrays.add(coefficients.pooled),
        "local": arrays.add(coefficients.local),
        "left": arrays.add(covariance.left),
        "right": arrays.add(covariance.right),
        "blocks": arrays.add(covariance.blocks),
        "spread": None if estimates.spread is None else arrays.add(estimates.spread),
        "df_model": float(estimates.df_model),
        "df_inference": float(covariance.df),
    }


def _rebuild_estimates(record: Record, problem: Problem) -> Estimates:
    terms, n_edges = problem.spec.terms, len(problem.edges)
    n_local = len(local_terms(terms))
    # Global coefficients may have been fitted on another number of edges.
    local = record.floats("local", n_edges if n_local else None, n_local).reshape(n_edges, n_local)
    coefficients = Coefficients(terms, record.floats("pooled", len(pooled_terms(terms))), local)
    left = record.floats("left", local.size + len(coefficients.pooled), None)
    blocks = record.floats("blocks", None, None, None)
    require(not blocks.size or blocks.shape == (*local.shape, n_local), "'blocks' is misshapen")
    df = record.number("df_inference")
    require(df > 0, "the tests have no degrees of freedom")
    covariance = Covariance(left, record.floats("right", *left.shape), blocks, df)
    n_shrunk = sum(term.scope == "shrunk" for term in terms)
    spread = record.floats("spread", n_shrunk) if n_shrunk else None
    return Estimates(coefficients, covariance, record.number("df_model"), spread)


def _rebuild_totals(record: Record, problem: Problem) -> Totals:
    counts = record.positions("counts", len(problem.response_index), len(problem.edges) + 1)
    require(bool(counts.any()), "there are no observations")
    response_sum = record.number("response_sum", -1e154)
    return Totals(counts, record.number("rss"), response_sum, record.number("response_squares"))
