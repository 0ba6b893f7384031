"""The coefficients arranged by lag."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.terms import Coefficients, Term, local_terms, pooled_terms
from gnaredge._model.problem import Problem
from gnaredge._network.neighbors import Neighborhood
from gnaredge.errors import UnsupportedError


def alpha_table(problem: Problem, coefficients: Coefficients) -> pd.DataFrame:
    """Return α as lags × (one column, edges or groups)."""
    if problem.spec.alpha == "global":
        own = [term for term in coefficients.terms if term.series is None]
        return _by_lag(problem, coefficients, {term: _suffix(term) or "alpha" for term in own})
    local = local_terms(coefficients.terms)
    chosen = [i for i, term in enumerate(local) if term.series is None]
    lags = pd.Index([local[i].lag for i in chosen], name="lag")
    table = pd.DataFrame(coefficients.local.T[chosen], lags, problem.edges.columns)
    return table.reindex(_lags(problem), fill_value=0.0)


def beta_table(problem: Problem, coefficients: Coefficients) -> pd.DataFrame:
    """Return β as lags × stages. A role or group has its own column, such as "S1.reverse"."""
    labels: dict[Term, Hashable] = {}
    for term in coefficients.terms:
        if isinstance(term.series, Neighborhood):
            suffix = _suffix(term)
            labels[term] = term.series.stage if suffix == f"S{term.series.stage}" else suffix
    return _by_lag(problem, coefficients, labels).rename_axis(columns="stage")


def shrinkage_table(estimates: Estimates) -> pd.DataFrame:
    """Return the common α of each lag, its standard error, and the edges' spread around it."""
    if estimates.spread is None:
        raise UnsupportedError("Only a model with alpha='shrunk' has a shrinkage table.")
    coefficients = estimates.coefficients
    pooled = pooled_terms(coefficients.terms)
    chosen = [i for i, term in enumerate(pooled) if term.scope == "shrunk"]
    variances = estimates.covariance.diagonal()[coefficients.local.size :]
    columns = {
        "mean": coefficients.pooled[chosen],
        "std_err": np.sqrt(variances[chosen]),
        "spread": np.sqrt(estimates.spread),
    }
    return pd.DataFrame(columns, pd.Index([pooled[i].lag for i in chosen], name="lag"))


def _lags(problem: Problem) -> pd.Index:
    return pd.Index(problem.spec.lags, name="lag", dtype=int)


def _suffix(term: Term) -> str:
    """Return what follows the lag in a term's name."""
    return term.name.partition(f".L{term.lag}")[2].removeprefix(".")


def _by_lag(
    problem: Problem, coefficients: Coefficients, labels: dict[Term, Hashable]
) -> pd.DataFrame:
    lags, columns = _lags(problem), list(dict.fromkeys(labels.values()))
    table = np.zeros((len(lags), len(columns)))
    for term, value in zip(pooled_terms(coefficients.terms), coefficients.pooled, strict=True):
        if term in labels:
            table[lags.get_loc(term.lag), columns.index(labels[term])] = value
    return pd.DataFrame(table, lags, columns)
