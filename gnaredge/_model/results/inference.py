"""Standard errors, intervals and tests of the coefficients."""

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from gnaredge._checks import first_five, significance
from gnaredge._limits import require_memory
from gnaredge._model.results.base import BaseResults, whole
from gnaredge._types import Floats, Ints
from gnaredge.errors import EstimationError, InputTypeError, SpecificationError, UnsupportedError

if TYPE_CHECKING:
    from gnaredge._model.results import GNAREdgeResults


class Inference(BaseResults):
    """Everything here follows the fit's `cov_type`, and builds only the covariances it needs."""

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._options.cov_type

    @property
    def cov_kwds(self) -> dict[str, object]:
        """The options of the covariance, defaults filled in."""
        return self._options.cov_kwds

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests: clusters − 1 if there are clusters."""
        return whole(self._estimates.covariance.df)

    @cached_property
    def _errors(self) -> Floats:
        estimates = self._estimates
        return np.sqrt(estimates.covariance.diagonal()[estimates.coefficients.reported])

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm()

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._series(self._estimates.coefficients.vector() / self._errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        return self._series(2 * self._distribution.sf(np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 − `alpha` intervals, with the bounds in columns 0 and 1."""
        half = self._distribution.isf(significance(alpha) / 2) * self._errors
        centre = self._estimates.coefficients.vector()
        return pd.DataFrame(np.column_stack([centre - half, centre + half]), self._names)

    @property
    def cov_params_default(self) -> Floats:
        """The covariance of all the parameters, as an array."""
        return self._covariance(np.arange(len(self._names)))

    @property
    def normalized_cov_params(self) -> Floats:
        """The covariance divided by `scale`."""
        return self.cov_params_default / self.scale

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, of some, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T`` as an array. `other` defaults to `r_matrix`.
        column : int, str or list of them, optional
            Return only these parameters' part.
        scale : float, optional
            Use this in place of `sigma2`.
        cov_p : array_like, optional
            Use this in place of the fit's covariance.
        """
        if (other if r_matrix is None else column) is not None:
            raise SpecificationError("Give column alone, or r_matrix with or without other.")
        factor = 1.0
        if scale is not None and cov_p is None:
            factor = float(_shaped("scale", scale, ())) / self.scale
        if r_matrix is not None:
            left = self._combinations(r_matrix)
            right = left if other is None else self._combinations(other)
            used = np.flatnonzero(
                np.atleast_2d(left).any(axis=0) | np.atleast_2d(right).any(axis=0)
            )
            return factor * left[..., used] @ self._covariance(used, cov_p) @ right[..., used].T
        chosen = np.arange(len(self._names)) if column is None else self._positions(column)
        matrix, names = factor * self._covariance(chosen, cov_p), self._names[chosen]
        return matrix.item() if np.isscalar(column) else pd.DataFrame(matrix, names, names)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one. They are strings of names, or a matrix.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), lags=2).fit(cov_type="jackknife")
        >>> bool(res.t_test("beta.L1.S1 + beta.L2.S1 = 0").pvalue < 0.05)
        True
        """
        plain, matrix, values = self._restricted(r_matrix, cov_p)
        return plain.t_test((matrix, values), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by F if `use_t` and else by chi-squared."""
        plain, matrix, values = self._restricted(r_matrix, cov_p)
        if invcov is None:
            if cov_p is None and np.linalg.matrix_rank(matrix) > self._testable():
                raise EstimationError(
                    f"This covariance can test at most {self._testable():,.0f} restrictions "
                    f"jointly, one fewer than it has clusters; got {len(matrix):,}. Test fewer."
                )
            # Rows of very different scale would look rank-deficient to statsmodels.
            spread = np.sqrt(np.einsum("ij,jk,ik->i", matrix, plain.cov_params(), matrix))
            spread = np.where(spread > 0, spread, 1.0)[:, None]
            matrix, values = matrix / spread, values / spread
        else:
            invcov = _shaped("invcov", np.atleast_2d(invcov), (len(matrix),) * 2)
        return plain.wald_test(
            (matrix, values),
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear hypotheses jointly by F."""
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each shared coefficient, and jointly all whose name holds one of `combine_terms`.

        ``combine_terms=["beta"]`` tests for any network effect.
        """
        shared = [term.name for term in self._problem.spec.terms if term.scope == "global"]
        groups = [] if skip_single else [(name, [name]) for name in shared]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
            # An edge's name is no part of its term's, so that "beta" cannot match a node.
            names = [name for name in shared if str(part) in name]
            for term in self._problem.spec.terms:
                if term.scope in ("edge", "shrunk") and str(part) in term.name:
                    names += [f"{term.name}[{edge}]" for edge in self._problem.edges.names]
            groups.append((part, names or [part]))
        if not all(isinstance(c, tuple | list) and len(c) == 2 for c in extra_constraints or []):
            raise InputTypeError(
                "extra_constraints must list (label, hypothesis) pairs, such as "
                f"[('no network', 'beta.L1.S1 = 0')]; got {extra_constraints!r}."
            )
        tests = [(label, self._selector(names)) for label, names in groups]
        rows = {}
        for label, constraint in [*tests, *(extra_constraints or [])]:
            test = self.wald_test(constraint, scalar=scalar)
            dfs = (int(test.df_num), test.df_denom) if self.use_t else (int(test.df_denom),)
            rows[label] = (test.statistic, float(test.pvalue), *dfs)
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `t_test` with the names of the two coefficients."""
        raise UnsupportedError(
            "t_test_pairwise is not available. Compare two coefficients with t_test('a = b')."
        )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "GNAREdgeResults":
        """Return the same fit with another covariance, whose options are given as keywords."""
        if self._reused:
            raise UnsupportedError(
                "These coefficients were estimated on another sample. Choose the covariance "
                "before append or apply, or pass refit=True there."
            )
        use_t = self.use_t if use_t is None else use_t
        return self.model.fit(cov_type, cov_kwds, use_t, loss=self._options.method.loss)

    def _testable(self) -> float:
        clustered = self._options.method.kind not in (None, "HC1")
        return self.df_resid_inference if clustered else np.inf

    def _covariance(self, chosen: Ints, given: Any = None) -> Floats:
        if given is None:
            return self._estimates.covariance.matrix(self._estimates.coefficients.reported[chosen])
        return _shaped("cov_p", given, (len(self._names),) * 2)[np.ix_(chosen, chosen)]

    def _combinations(self, r_matrix: Any) -> Floats:
        if isinstance(r_matrix, str):
            raise InputTypeError(f"r_matrix takes numbers. Write column={r_matrix!r} for a name.")
        matrix = _finite("r_matrix", r_matrix)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(self._names):
            raise SpecificationError(
                f"r_matrix needs one column for each of the {len(self._names):,} parameters; "
                f"got shape {matrix.shape}."
            )
        return matrix

    def _positions(self, column: Any) -> Ints:
        keys = np.atleast_1d(column)
        if keys.dtype.kind in "iu":
            known, positions = (keys >= -len(self._names)) & (keys < len(self._names)), keys
        else:
            positions = self._names.get_indexer(keys)
            known = positions >= 0
        if not known.all():
            raise SpecificationError(
                f"There is no parameter {keys[~known].tolist()[0]!r}. {self._name_list()}"
            )
        return np.asarray(positions % len(self._names), dtype=np.intp)

    def _selector(self, names: Sequence[str]) -> Floats:
        require_memory(
            32 * len(names) * len(self._names),
            f"A joint test of {len(names):,} coefficients",
            "Test fewer.",
        )
        matrix = np.zeros((len(names), len(self._names)))
        matrix[np.arange(len(names)), self._positions(names)] = 1.0
        return matrix

    def _name_list(self) -> str:
        return f"The parameters are {first_five(self._names, len(self._names))}."

    def _restricted(self, hypotheses: Any, cov_p: Any) -> tuple[Any, Floats, Floats]:
        """Return plain statsmodels results for only the parameters that the hypotheses use."""
        try:
            parsed = patsy.DesignInfo(list(self._names)).linear_constraint(hypotheses)
        except (patsy.PatsyError, TypeError, ValueError) as error:
            raise SpecificationError(
                f"The hypothesis cannot be read: {error}\n{self._name_list()}"
            ) from None
        _finite("The hypothesis", np.hstack([parsed.coefs, parsed.constants]))
        used = np.flatnonzero(parsed.coefs.any(axis=0))
        if not used.size:
            raise SpecificationError(f"The hypothesis names no parameter. {self._name_list()}")
        model = SimpleNamespace(data=SimpleNamespace(cov_names=list(self._names[used])))
        params = self._estimates.coefficients.vector()[used]
        plain = LikelihoodModelResults(model, params, self._covariance(used, cov_p))
        plain.df_resid, plain.use_t = self.df_resid_inference, self.use_t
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
