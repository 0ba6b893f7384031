"""The likelihood ratio test of the model against the VAR that nests it.

Both fits have a full covariance of the errors, so the model is estimated again by iterated GLS.
Every regressor of the model lies in the span of the VAR's, so that is done on the coordinates in
this span, and costs nothing per period.
"""

import numpy as np
from scipy import linalg, stats

from gnaredge._estimation.terms import EDGE_EFFECTS, Term
from gnaredge._model.fit_state import FitState
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import ratio
from gnaredge._tools.caveats import warn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats
from gnaredge.diagnostics.residual_test import ResidualTest
from gnaredge.errors import EstimationError, InferenceWarning, UnsupportedError

_NEGLIGIBLE = 1e-10
_MOST_STEPS = 200


def test_against_var(fit: FitState) -> ResidualTest:
    """Return the test that `GNAREdgeResults.test_against_var` describes."""
    _check_model(fit)
    model_data, responses = fit.model_data, fit.responses
    design = model_data.design()
    usable = design.usable()
    varies = np.fmax.reduce(responses, axis=1) > np.fmin.reduce(responses, axis=1)
    edges = np.flatnonzero(usable.any(axis=1) & varies)
    complete = usable[edges].all(axis=0)
    n_edges, n_periods, lags = len(edges), int(complete.sum()), fit.spec.lags
    intercepts = fit.spec.edge_effects or "center" in fit.spec.transform
    timed = [each.values for each in design.used_covariates.values() if each.values.shape[1] > 1]
    n_other = (intercepts or len(timed) < len(design.used_covariates)) + sum(map(len, timed))
    _check_periods(fit, n_edges, n_edges * len(lags) + n_other, n_periods)

    terms = [term for term in fit.spec.terms if term != EDGE_EFFECTS]
    own = [term.scope != "global" for term in terms]
    width = len(terms) + n_edges * (sum(own) + intercepts)
    require_memory(
        24
        * n_edges
        * ((n_edges * len(lags) + n_other) * width + design.shape[1] * (len(terms) + len(lags))),
        f"A VAR of {n_edges:,} edges",
        "Keep fewer edges, as sparsify does.",
    )
    x = np.concatenate(list(design.map(lambda block: block.by_edge(terms))))[edges][..., complete]
    series, columns = np.nan_to_num(design.series[edges]), np.flatnonzero(complete) + design.start
    past = [series[:, columns - lag] for lag in lags]
    ones = np.ones((int(intercepts or model_data.has_constant), n_periods))
    covariates = [_span(x[:, j]) for j, term in enumerate(terms) if term.is_covariate]
    # Neighbours' means add to the span only where they read an edge that is left out.
    basis = _span(np.vstack([*past, ones, *covariates, *_lagged(x, terms)]))
    _check_periods(fit, n_edges, len(basis), n_periods)

    y = series[:, columns]
    scales = np.linalg.norm(y, axis=1, keepdims=True)
    explained = y / scales @ basis.T
    residuals = y / scales - explained @ basis
    root = _inverse_root(residuals @ residuals.T)
    x = x @ basis.T
    parts = [x[:, ~np.array(own)], *(_by_edge(x[:, j]) for j in np.flatnonzero(own))]
    if intercepts:
        parts.append(_by_edge(np.broadcast_to(ones @ basis.T, explained.shape)))
    restricted = np.concatenate(parts, axis=1) / scales[:, None]
    log_ratio, n_free = _iterated_gls(root @ explained, np.tensordot(root, restricted, 1))
    df = explained.size - n_free
    if df < 1:
        raise EstimationError("This model is the whole VAR, so it has no restriction to test.")
    if (lacking := len(basis) + 2 * n_edges - n_periods) > 0:
        warn(
            "With so few periods to spare, the test against a VAR may reject too often. Use fewer "
            f"edges; for these, it holds from {len(model_data.timeline) + lacking:,} periods on.",
            InferenceWarning,
        )
    statistic, df_denom = _rao(log_ratio, n_edges, df, n_periods - len(basis))
    null = f"the model's restrictions on a VAR of {n_edges:,} edges hold"
    pvalue = float(stats.f.sf(statistic, df, df_denom))
    return ResidualTest("Against a VAR", null, statistic, pvalue, n_periods, df, df_denom=df_denom)


def _check_model(fit: FitState) -> None:
    if fit.spec.time_effects:
        raise UnsupportedError(
            "A VAR has no time effects, so it does not nest this model. Test the model with "
            + advise("{time_effects}; the test allows for shared shocks.", time_effects=False)
        )
    if fit.spec.edge_trends or fit.spec.obs_weights:
        raise UnsupportedError(
            "The VAR of this test has neither edge trends nor weights of observations, so it does "
            "not nest this model. Test the model without them."
        )
    if fit.dynamics.same_period or not fit.spec.lags:
        raise UnsupportedError(
            "A VAR explains each series by the past alone, so it nests only a model that has lags "
            "and reads no series in the same period. Test such a model."
        )


def _check_periods(fit: FitState, n_edges: int, n_regressors: int, n_periods: int) -> None:
    """Refuse a VAR whose residuals cannot have a covariance of full rank."""
    if n_edges and n_periods >= n_regressors + n_edges:
        return
    lost, total = fit.model_data.first_response, len(fit.model_data.timeline)
    gaps = f", and gaps spoil {total - lost - n_periods:,}" if n_periods + lost < total else ""
    raise EstimationError(
        f"A VAR of {n_edges:,} edges with these terms needs at least "
        f"{n_regressors + n_edges + lost:,} periods; the data have {total:,}{gaps}. Keep fewer "
        "edges, as sparsify and drop_sparse do, or use fewer lags."
    )


def _lagged(x: Floats, terms: list[Term]) -> list[Floats]:
    return [x[:, j] for j, term in enumerate(terms) if term.lag and term.series is not None]


def _span(rows: Floats) -> Floats:
    """Return an orthonormal basis of the rows, whatever their units."""
    unit = ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True))
    return np.asarray(linalg.orth(unit.T, rcond=_NEGLIGIBLE).T)


def _by_edge(column: Floats) -> Floats:
    """Split a regressor (edges × rows) into one for each edge, as (edges, edges, rows)."""
    return np.asarray(np.eye(len(column))[:, :, None] * column[:, None])


def _inverse_root(products: Floats) -> Floats:
    """Return R such that R · products · R′ is the identity."""
    lengths = np.sqrt(np.diag(products))
    values, vectors = np.linalg.eigh(ratio(products, np.outer(lengths, lengths)))
    if not values[0] > _NEGLIGIBLE**1.5 or lengths.min() < _NEGLIGIBLE:
        raise EstimationError(
            "The VAR fits some combination of the edges exactly, as when one is a sum of others. "
            "Leave out the edges that repeat or add up others."
        )
    return np.asarray(vectors.T / np.sqrt(values)[:, None] / lengths)


def _iterated_gls(y: Floats, x: Floats) -> tuple[float, int]:
    """Return the least log det(I + E E′), where E = y − Σ θ x, and the number of free θ.

    `y` is (edges, rows) and `x` (edges, terms, rows), in units in which the products of the VAR's
    residuals are the identity. So the result is the log ratio of the two fits' determinants.
    """
    root, least = np.eye(len(y)), np.inf
    x = ratio(x, np.linalg.norm(x, axis=(0, 2))[:, None])
    for _ in range(_MOST_STEPS):
        stacked = np.tensordot(root, x, 1).transpose(0, 2, 1).reshape(y.size, -1)
        params, _, rank, _ = np.linalg.lstsq(stacked, (root @ y).ravel(), rcond=_NEGLIGIBLE)
        errors = y - params @ x
        products = np.eye(len(y)) + errors @ errors.T
        previous, least = least, float(np.linalg.slogdet(products)[1])
        if previous - least < 1e-12:
            break
        root = np.linalg.inv(np.linalg.cholesky(products))
    return least, int(rank)


def _rao(log_ratio: float, n_series: int, df: int, df_resid: int) -> tuple[float, float]:
    """Return Rao's F for Wilks' lambda, and its denominator's degrees of freedom."""
    per_equation = df / n_series
    size = n_series**2 + per_equation**2 - 5
    power = np.sqrt((df**2 - 4) / size) if size > 0 and df > 2 else 1.0
    df_denom = max((df_resid - (n_series - per_equation + 1) / 2) * power - df / 2 + 1, 1.0)
    return float(np.expm1(log_ratio / power) * df_denom / df), float(df_denom)
