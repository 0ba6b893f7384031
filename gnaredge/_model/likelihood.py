"""The Gaussian likelihood, conditional on the first periods and with the variance profiled out.

It is that of the data in their own units: the transform adds its log-Jacobian, and the means and
scales that it learns count as parameters.
"""

import math

import numpy as np

from gnaredge._data.transforms import Center, Difference, Scale
from gnaredge._estimation.terms import Coefficients, per_edge_terms, pooled_terms
from gnaredge._model.model_data import ModelData
from gnaredge.errors import InputTypeError, SpecificationError, UnsupportedError


def log_likelihood(rss: float, nobs: int, jacobian: float = 0.0) -> float:
    """Return the log-likelihood of a fit. An exact fit has an infinite one."""
    if rss <= 0:
        return math.inf
    return jacobian - nobs / 2 * (math.log(2 * math.pi * rss / nobs) + 1)


def learnt_parameters(model_data: ModelData) -> int:
    """Count the transform's means and scales that the likelihood depends on.

    A later difference or the edge effects undo a mean. One scale repeats the common variance.
    """
    means = scales = 0
    for step in model_data.transform.steps:
        if isinstance(step, Center):
            means = model_data.n_seen
        elif isinstance(step, Scale):
            scales = max(int(np.count_nonzero(step.scale)) - 1, 0)
        elif isinstance(step, Difference):
            means = 0
    return scales + (0 if model_data.spec.edge_effects else means)


def information_criteria(
    rss: float, nobs: int, df_model: float, jacobian: float = 0.0
) -> dict[str, float]:
    """Return AIC, BIC and HQIC. As in AutoReg and R, the variance counts as a parameter."""
    deviance = -2 * log_likelihood(rss, nobs, jacobian)
    return {name: deviance + penalty * (df_model + 1) for name, penalty in penalties(nobs).items()}


def penalties(nobs: int) -> dict[str, float]:
    """Return what each criterion charges for a parameter."""
    return {"aic": 2, "bic": math.log(nobs), "hqic": 2 * math.log(math.log(max(nobs, 3)))}


def coefficients_from(model_data: ModelData, params: object) -> Coefficients:
    """Return the coefficients that a user's parameter vector stands for."""
    terms = model_data.spec.terms
    if model_data.link:
        raise UnsupportedError(
            "A Poisson model is not evaluated at given params. Use llf and predict() of the "
            "results of fit()."
        )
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
