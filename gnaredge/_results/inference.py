"""Covariances of chosen parameters, and t and Wald tests of linear hypotheses."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from gnaredge._model.fit_state import FitState
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import advise
from gnaredge._tools.caveats import Caveat, warn, warn_of
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.diagnostics._caveats import caveats_of, few_nodes
from gnaredge.diagnostics._cross_dependence import NOTE_LEVEL, dependence, dependence_if_known
from gnaredge.diagnostics.residual_test import ResidualTest, as_chi2
from gnaredge.errors import EstimationError, InferenceWarning, InputTypeError, SpecificationError


def cov_params(
    fit: FitState,
    r_matrix: Any = None,
    column: Any = None,
    scale: float | None = None,
    cov_p: Any = None,
    other: Any = None,
) -> Any:
    """Return the covariance V of the parameters, some rows and columns of it, or R V S′."""
    if (other if r_matrix is None else column) is not None:
        raise SpecificationError("Give column alone, or r_matrix with or without other.")
    factor = 1.0
    if scale is not None and cov_p is None:
        factor = float(_shaped("scale", scale, ())) / fit.sigma2
    if r_matrix is not None:
        left = _combinations(fit, r_matrix)
        right = left if other is None else _combinations(fit, other)
        used = np.flatnonzero(np.atleast_2d(left).any(axis=0) | np.atleast_2d(right).any(axis=0))
        return factor * left[..., used] @ covariance(fit, used, cov_p) @ right[..., used].T
    chosen = np.arange(len(fit.names)) if column is None else fit.positions(column)
    matrix, names = factor * covariance(fit, chosen, cov_p), fit.names[chosen]
    return matrix.item() if np.isscalar(column) else pd.DataFrame(matrix, names, names)


def t_test(
    fit: FitState, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each row of Rθ = q by its t ratio."""
    plain, matrix, values = _restricted(fit, r_matrix, cov_p)
    return plain.t_test((matrix, values), use_t=use_t)


def wald_test(
    fit: FitState,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test Rθ = q by (Rθ − q)′(R V R′)⁻¹(Rθ − q), where V is the covariance of θ."""
    plain, matrix, values = _restricted(fit, r_matrix, cov_p)
    if invcov is None:
        if cov_p is None and np.linalg.matrix_rank(matrix) > _testable(fit):
            raise EstimationError(
                f"This covariance can test at most {_testable(fit):,.0f} restrictions "
                f"jointly, one fewer than it has clusters; got {len(matrix):,}. Test fewer."
            )
        # Rows of very different scale would look rank-deficient to statsmodels.
        spread = np.sqrt(np.einsum("ij,jk,ik->i", matrix, plain.cov_params(), matrix))
        spread = np.where(spread > 0, spread, 1.0)[:, None]
        matrix, values = matrix / spread, values / spread
        if np.linalg.eigvalsh(matrix @ plain.cov_params() @ matrix.T)[0] < -1e-8:
            raise EstimationError(
                "The covariance gives a combination of these restrictions a negative variance, as "
                "two-way and dyadic ones can with few clusters. Test fewer, or cluster one way."
            )
    else:
        invcov = _shaped("invcov", np.atleast_2d(invcov), (len(matrix),) * 2)
    options = {"invcov": invcov, "df_constraints": df_constraints, "scalar": scalar}
    test = plain.wald_test((matrix, values), use_f=use_f, **options)
    if cov_p is not None or invcov is not None or _testable(fit) == np.inf:
        return test
    return _hotelling(fit, test)


def _hotelling(fit: FitState, test: ContrastResults) -> ContrastResults:
    """Correct a joint test for a covariance that rests on ν + 1 clusters.

    The Wald statistic of q restrictions is then Hotelling's T², which is q ν / (ν − q + 1) times
    F(q, ν − q + 1). Driscoll and Kraay's kernel of b periods is biased by 1 − b / periods, and has
    the ν of 1.5 periods / b clusters (Sun, 2014).
    """
    is_f = test.distribution == "F"
    count = int(test.df_num if is_f else test.df_denom)
    if count < 2:
        return test
    warn_of(_joint_test_caveats(fit))
    nu, statistic = fit.df_resid_inference, test.statistic / (1 if is_f else count)
    if maxlags := fit.estimates.cov_type.values.get("maxlags"):
        share = (maxlags + 1) / (nu + 1)
        nu, statistic = min(max(1.5 / share, count), nu), statistic * max(1 - share, 1 / nu)
    df_denom = nu - count + 1
    corrected = ContrastResults(F=statistic * df_denom / nu, df_num=count, df_denom=df_denom)
    if is_f:
        return corrected
    chi2 = as_chi2(float(np.squeeze(corrected.pvalue)), count, float(np.squeeze(test.statistic)))
    statistic = chi2 + 0 * test.statistic
    return ContrastResults(
        chi2=statistic, df_denom=count, statistic=statistic, distribution="chi2", distargs=(count,)
    )


def _joint_test_caveats(fit: FitState) -> list[Caveat]:
    """Say why a joint test may reject too often, although it is corrected for its clusters."""
    cov_type, test = fit.estimates.cov_type, None
    if cov_type.groups == ("time",) and not fit.spec.time_effects:
        test = dependence_if_known(fit)
    if cov_type.values.get("maxlags"):
        cause = "its correction for Driscoll and Kraay's kernel is only approximate"
    elif any(few_nodes(fit)):
        cause = "no correction holds for overlapping clusters of so few nodes"
    elif test and test.statistic > 0 and test.pvalue < NOTE_LEVEL:
        cause = "a shock that all edges share gives a few periods most of the leverage"
    else:
        return []
    doubt = f"This joint test may reject too often: {cause}."
    cure = advise("Compare it with that of {cov_type}.", cov_type="jackknife")
    return [Caveat(doubt, cure, category=InferenceWarning)]


def test_causality(fit: FitState) -> ResidualTest:
    """Test that every β is zero, and warn of the fit's caveats that bear on the verdict."""
    names = [term.name for term in fit.spec.terms if term.lag and type(term.series) is Neighborhood]
    if not names:
        raise SpecificationError(
            "This model reads no neighbour's past, so it has no beta to test. "
            + advise("Use {stages} or more, or nbr(1) in a formula.", stages=1)
        )
    doubts = [each for each in caveats_of(fit) if {*each.terms} & {*names}]
    for caveat in dict.fromkeys([*dependence(fit), *doubts]):
        warn("The verdict is in doubt. " + caveat.text, InferenceWarning)
    test = wald_test(fit, _selector(fit, names))
    return ResidualTest(
        "Granger causality",
        "the neighbours' past does not help to predict an edge, so every beta is 0",
        float(test.statistic),
        float(test.pvalue),
        int(np.count_nonzero(fit.sums.counts)),
        len(names),
        df_denom=float(test.df_denom) if fit.spec.use_t else None,
    )


def wald_test_terms(
    fit: FitState,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """Run a Wald test for each term, and for each set of terms."""
    shared = [term.name for term in fit.spec.terms if term.scope == "global"]
    groups = [] if skip_single else [(name, [name]) for name in shared]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
        # An edge's name is no part of its term's, so that "beta" cannot match a node.
        names = [name for name in shared if str(part) in name]
        for term in fit.spec.terms:
            if term.scope in ("edge", "shrunk") and str(part) in term.name:
                names += [f"{term.name}[{edge}]" for edge in fit.model_data.edges.names]
        groups.append((part, names or [part]))
    if not all(isinstance(c, tuple | list) and len(c) == 2 for c in extra_constraints or []):
        raise InputTypeError(
            "extra_constraints must list (label, hypothesis) pairs, such as "
            f"[('no network', 'beta.L1.S1 = 0')]; got {extra_constraints!r}."
        )
    tests = [(label, _selector(fit, names)) for label, names in groups]
    rows = {}
    for label, constraint in [*tests, *(extra_constraints or [])]:
        test = wald_test(fit, constraint, scalar=scalar)
        dfs = (int(test.df_num), test.df_denom) if fit.spec.use_t else (int(test.df_denom),)
        rows[label] = (test.statistic, float(test.pvalue), *dfs)
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + fit.spec.use_t]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return WaldTestResults(None, "F" if fit.spec.use_t else "chi2", None, table=table)


def _testable(fit: FitState) -> float:
    """Return the most restrictions that the covariance can test jointly."""
    clustered = fit.estimates.cov_type.independent not in (None, "observation")
    return fit.df_resid_inference if clustered else np.inf


def covariance(fit: FitState, chosen: Ints, given: Any = None) -> Floats:
    """Return the dense covariance of the parameters at `chosen`, or that part of `given`."""
    if given is None:
        return fit.estimates.covariance.matrix(fit.coefficients.reported[chosen])
    return _shaped("cov_p", given, (len(fit.names),) * 2)[np.ix_(chosen, chosen)]


def _combinations(fit: FitState, r_matrix: Any) -> Floats:
    if isinstance(r_matrix, str):
        raise InputTypeError(f"r_matrix takes numbers. Write column={r_matrix!r} for a name.")
    matrix = _finite("r_matrix", r_matrix)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(fit.names):
        raise SpecificationError(
            f"r_matrix needs one column for each of the {len(fit.names):,} parameters; "
            f"got shape {matrix.shape}."
        )
    return matrix


def _selector(fit: FitState, names: Sequence[str]) -> Floats:
    require_memory(
        32 * len(names) * len(fit.names),
        f"A joint test of {len(names):,} coefficients",
        "Test fewer.",
    )
    matrix = np.zeros((len(names), len(fit.names)))
    matrix[np.arange(len(names)), fit.positions(names)] = 1.0
    return matrix


def _restricted(fit: FitState, hypotheses: Any, cov_p: Any) -> tuple[Any, Floats, Floats]:
    """Return plain statsmodels results for only the parameters that the hypotheses use."""
    try:
        parsed = patsy.DesignInfo(list(fit.names)).linear_constraint(hypotheses)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"The hypothesis cannot be read: {error}\n{fit.name_list()}"
        ) from None
    _finite("The hypothesis", np.hstack([parsed.coefs, parsed.constants]))
    used = np.flatnonzero(parsed.coefs.any(axis=0))
    if not used.size:
        raise SpecificationError(f"The hypothesis names no parameter. {fit.name_list()}")
    model = SimpleNamespace(data=SimpleNamespace(cov_names=list(fit.names[used])))
    params = fit.coefficients.vector()[used]
    plain = LikelihoodModelResults(model, params, covariance(fit, used, cov_p))
    plain.df_resid, plain.use_t = fit.df_resid_inference, fit.spec.use_t
    return plain, parsed.coefs[:, used], parsed.constants


def _finite(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must hold numbers; got {type(given).__name__}.") from None
    if not np.isfinite(values).all():
        raise SpecificationError(f"{name} holds NaN or inf. Give finite numbers.")
    return values


def _shaped(name: str, given: Any, shape: tuple[int, ...]) -> Floats:
    values = _finite(name, given)
    if values.shape != shape:
        wanted = f"square with {shape[0]:,} rows" if shape else "one number"
        raise SpecificationError(f"{name} must be {wanted}; got shape {values.shape}.")
    return values
