"""The Gaussian likelihood, conditional on the first periods and with the variance profiled out."""

import math

import numpy as np

from gnaredge._design.model_data import ModelData
from gnaredge._estimation.terms import Coefficients, per_edge_terms, pooled_terms
from gnaredge.errors import InputTypeError, SpecificationError, UnsupportedError


def log_likelihood(rss: float, nobs: int) -> float:
    """Return the log-likelihood of a fit. An exact fit has an infinite one."""
    return -nobs / 2 * (math.log(2 * math.pi * rss / nobs) + 1) if rss > 0 else math.inf


def information_criteria(rss: float, nobs: int, df_model: float) -> dict[str, float]:
    """Return AIC, BIC and HQIC. As in AutoReg and R, the variance counts as a parameter."""
    penalties = {"aic": 2, "bic": math.log(nobs), "hqic": 2 * math.log(math.log(max(nobs, 3)))}
    deviance = -2 * log_likelihood(rss, nobs)
    return {name: deviance + penalty * (df_model + 1) for name, penalty in penalties.items()}


def coefficients_from(model_data: ModelData, params: object) -> Coefficients:
    """Return the coefficients that a user's parameter vector stands for."""
    terms = model_data.spec.terms
    if any(term.scope == "absorbed" for term in terms):
        raise UnsupportedError(
            "params does not hold the edge effects, so it does not determine this model. "
            "Use the results of fit()."
        )
    per_edge = np.zeros((len(model_data.edges), len(per_edge_terms(terms))))
    blank = Coefficients(terms, np.zeros(len(pooled_terms(terms))), per_edge)
    try:
        vector = np.asarray(params, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputTypeError(f"params must be numbers; got {type(params).__name__}.") from None
    if vector.shape != blank.reported.shape or not np.isfinite(vector).all():
        raise SpecificationError(
            f"params must be {len(blank.reported):,} finite numbers, in the order of exog_names; "
            f"got shape {vector.shape}."
        )
    return blank.with_vector(vector)
