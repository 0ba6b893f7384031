"""The results of a fit. Each member hands its `FitState` to the module that does the job."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

import gnaredge
from gnaredge._data.panel import Panel
from gnaredge._model.fit_state import FitState
from gnaredge._model.from_formula import with_clusters
from gnaredge._model.model_data import ModelData
from gnaredge._model.regressors import Regressors
from gnaredge._results import coefficient_tables, inference, long_run, new_data
from gnaredge._results.summary import summarize
from gnaredge._storage.archive import Arrays
from gnaredge._storage.fits import describe_fit
from gnaredge._tools.checks import flag, significance
from gnaredge._tools.types import Floats, Seed
from gnaredge.diagnostics import (
    BreakTest,
    DependenceTest,
    ResidualTest,
    _breaks,
    _figures,
    _likelihood_ratio,
    _pooled_tests,
    _series_tests,
    _var_restrictions,
    _variances,
    _worst_fits,
)
from gnaredge.diagnostics._caveats import caveats_of, fit_and_warn
from gnaredge.diagnostics._cross_dependence import cross_dependence, dependence_if_known
from gnaredge.diagnostics._residuals import residual_series_of
from gnaredge.diagnostics._summary import diagnostic_summary
from gnaredge.errors import StorageError, UnsupportedError
from gnaredge.forecast import Prediction, _iterated, _what_if
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast._known import condition_fit
from gnaredge.forecast._scenario_input import Choice
from gnaredge.forecast._span import Request, future_span, prediction_span
from gnaredge.forecast._sums import Errors
from gnaredge.forecast.connectedness import Connectedness, connectedness
from gnaredge.forecast.scenario import Scenario
from gnaredge.forecast.transmitters import Transmitters, transmitters
from gnaredge.process import GNAREdgeProcess
from gnaredge.tables import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

__all__ = ["GNAREdgeResults"]


class GNAREdgeResults(Forecaster, LikelihoodModelResults):
    """A fitted GNAR-edge model, as `GNAREdge.fit` returns it.

    Estimates and residuals are on the transformed scale, and predictions in the input's units.
    Tests and intervals follow `cov_type`. Each access returns a copy, which is yours to change.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> res = GNAREdge(datasets.load_flights(), lags=2, transform=("center", "scale")).fit()
    >>> res.nobs, res.beta.shape
    (373036, (2, 1))
    """

    model: Any
    k_constant: int
    _kind, _description = "fit", "the GNAR-edge model that was asked for"

    def __init__(self, model: Any, fit: FitState) -> None:
        # The base class would store params and a dense covariance, which are properties here.
        self.model = model
        self.k_constant = model.k_constant
        self._fit = fit

    def __repr__(self) -> str:
        model_data = self._fit.model_data
        return (
            f"<{type(self).__name__}: {len(model_data.edges):,} edges, "
            f"{len(model_data.timeline):,} periods, lags {self.model.lags}, "
            f"stages {self.model.stages}>"
        )

    # Estimates

    def summary(
        self, alpha: float = 0.05, *, yname: str | None = None, xname: Sequence[str] | None = None
    ) -> Summary:
        """Return the summary, with 1 − `alpha` intervals.

        It prints as text, shows as HTML in a notebook, and has `as_latex` and `as_csv`.
        `yname` names the response, and `xname` lists a name for each parameter.
        """
        return summarize(self._fit, alpha, yname=yname, xname=xname)

    @property
    def params(self) -> pd.Series:
        """The coefficients by lag, α before β, then deterministic terms and covariates."""
        return self._series(self._fit.params)

    @property
    def alpha(self) -> pd.DataFrame:
        """α with a row per lag, and one column, or one per edge or group."""
        return coefficient_tables.alpha_table(self._fit.model_data, self._fit.coefficients)

    @property
    def beta(self) -> pd.DataFrame:
        """β with a row per lag and a column per stage, 0 where the model has no such term."""
        return coefficient_tables.beta_table(self._fit.model_data, self._fit.coefficients)

    @property
    def shrinkage(self) -> pd.DataFrame:
        """For ``alpha="shrunk"``: by lag, the common α, its error, and the spread around it."""
        return coefficient_tables.shrinkage_table(self._fit.estimates)

    @property
    def edge_effects(self) -> pd.Series:
        """Each edge's intercept on the transformed scale, for ``edge_effects=True``."""
        return coefficient_tables.edge_effects(self._fit.model_data, self._fit.coefficients)

    @cached_property
    def process(self) -> GNAREdgeProcess:
        """The fitted dynamics, with innovations of variance `sigma2`.

        It is on the transformed scale, and describes deviations from the part that constants,
        trends and covariates determine.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.process.is_stable()
        True
        """
        sigma = np.full((1, 1), np.sqrt(self.sigma2))
        draws = _what_if.coefficient_draws(self._fit)
        process = GNAREdgeProcess._of(self._labels.edges, draws.dynamics, sigma, draws)
        process._present = self._fit.final_edges()
        process._against_sigma = partial(_variances.against_sphericity, self._fit)
        return process

    # Measures of fit

    @property
    def nobs(self) -> int:
        """The number of (edge, period) observations used."""
        return self._fit.nobs

    @property
    def df_model(self) -> float:
        """The number of coefficients, edge effects included. A shrunk α counts as a fraction."""
        return self._fit.df_model

    @property
    def df_resid(self) -> float:
        """``nobs - df_model``, or `nobs` if the coefficients came from a longer sample."""
        return self._fit.df_resid

    @property
    def ssr(self) -> float:
        """The sum of squared residuals."""
        return self._fit.sums.rss

    @property
    def sigma2(self) -> float:
        """The variance of the innovations: ``ssr / df_resid``."""
        return self._fit.sigma2

    scale = sigma2

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, given the first periods, of the data in their own units."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. The variance and any learnt means and scales count as parameters."""
        return self._fit.criteria["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return self._fit.criteria["bic"]

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion."""
        return self._fit.criteria["hqic"]

    @property
    def rsquared(self) -> float:
        """R² on the transformed scale. As in `OLS`, it is centred only if there is a constant."""
        return self._fit.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients."""
        return self._fit.rsquared_adj

    @property
    def rsquared_within(self) -> float:
        """R² of what the edge and time effects leave, or NaN without effects."""
        return self._fit.rsquared_within

    @property
    def resid(self) -> pd.DataFrame:
        """The residuals on the transformed scale, net of any effects, and NaN where dropped."""
        return self._fit.frame(self._fit.residuals.copy())

    @property
    def sigma_u(self) -> pd.DataFrame:
        """The residuals' mean products, times ``nobs / df_resid``, as edges × edges.

        Each entry is over the periods that its two edges share.
        """
        return _variances.residual_matrix(self._fit, correlation=False)

    @property
    def resid_corr(self) -> pd.DataFrame:
        """The residuals' correlations, as edges × edges."""
        return _variances.residual_matrix(self._fit, correlation=True)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted values on the transformed scale, NaN where an observation was dropped."""
        return self._fit.frame(self._fit.responses - self._fit.residuals)

    @property
    def mean_resid(self) -> pd.Series:
        """Each period's residual averaged over its observed edges."""
        return pd.Series(
            self._fit.mean_resid, self._fit.model_data.response_index, name="mean_resid"
        )

    # Inference

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._fit.spec.cov_type

    @property
    def cov_kwds(self) -> dict[str, object]:
        """The options of the covariance, defaults filled in."""
        return self._fit.estimates.cov_type.cov_kwds

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal. It can be set."""
        return self._fit.spec.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, spec=replace(self._fit.spec, use_t=bool(value)))

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of tests: clusters − 1 if there are clusters."""
        return self._fit.df_resid_inference

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._fit.std_errors)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._series(self._fit.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        return self._series(self._fit.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 − `alpha` intervals, with the bounds in columns 0 and 1."""
        return pd.DataFrame(self._fit.conf_int(significance(alpha)), self._fit.names)

    @property
    def cov_params_default(self) -> Floats:
        """The covariance of all the parameters, as an array."""
        return inference.covariance(self._fit, np.arange(len(self._fit.names)))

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
        return inference.cov_params(self._fit, r_matrix, column, scale, cov_p, other)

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
        return inference.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by F if `use_t` and else by chi-squared.

        A covariance from G clusters gets Hotelling's correction: F (G − q) / (G − 1) is compared
        with F(q, G − q). The chi-squared statistic is then the one with that p-value.
        """
        return inference.wald_test(
            self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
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
        return inference.wald_test_terms(
            self._fit, skip_single, extra_constraints, combine_terms, scalar
        )

    def test_causality(self) -> ResidualTest:
        """Test whether the network matters: that every β is zero, under the fit's covariance.

        This is Granger causality, which is about prediction. A warning says if a caveat of the fit
        puts the verdict in doubt.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> model = GNAREdge(flights, transform=("center", "scale"), time_effects=True)
        >>> model.fit(method="iv").test_causality().pvalue < 0.01
        True
        """
        return inference.test_causality(self._fit)

    def test_against_var(self) -> ResidualTest:
        """Test the restrictions that make this model of a VAR with the same lags.

        It is a likelihood ratio test in Rao's F form. Both fits have a full covariance of the
        errors, so edges may differ in size and share shocks. Each equation of the VAR has its own
        deterministic terms and covariates. The test uses the periods in which no edge has a gap,
        and needs about edges × (lags + 1) of them.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights().iloc[:, :8], edge_effects=True).fit()
        >>> res.test_against_var().df
        62
        """
        return _var_restrictions.test_against_var(self._fit)

    def long_run(self, alpha: float = 0.05, *, feedback: bool = True) -> pd.DataFrame:
        """Return the long-run effects of neighbours and covariates, with 1 − `alpha` intervals.

        A row adds up one regressor's lags, on the transformed scale. For neighbours it is
        Σβ / (1 − Σα): where an edge settles if their mean stays one unit higher. A covariate that
        stays one unit higher on every edge gives Σγ / (1 − Σα − Σβ), or the mean over edges if
        their coefficients or neighbours differ. Errors are by the delta method.

        Parameters
        ----------
        alpha : float
        feedback : bool
            If false, the neighbours are held still, so that a covariate gives Σγ / (1 − Σα).

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), lags=2, transform="center").fit("jackknife")
        >>> res.long_run().loc["beta.S1"].index.tolist()
        ['effect', 'std_err', 'pvalue', 'lower', 'upper']
        """
        return long_run.long_run(self._fit, alpha, feedback)

    def compare_lr_test(self, restricted: "GNAREdgeResults") -> tuple[float, float, float]:
        """Test a nested fit to the same observations by the likelihood ratio.

        Returns the statistic, its p-value and its degrees of freedom, as statsmodels does. It
        assumes independent innovations of one variance, and warns if the residuals say otherwise.
        `wald_test` follows `cov_type`.

        Examples
        --------
        >>> from gnaredge import GNAREdge, GNAREdgeProcess, graphs
        >>> process = GNAREdgeProcess(graphs.erdos_renyi(20, 150, seed=0), 0.2, 0.3)
        >>> flows = process.simulate(50, seed=0)
        >>> GNAREdge(flows, lags=2).fit().compare_lr_test(GNAREdge(flows, hold_back=2).fit())[2]
        2
        """
        return _likelihood_ratio.compare_lr_test(self._fit, restricted)

    def compare_criteria(self, other: "GNAREdgeResults") -> pd.DataFrame:
        """Return `llf`, `aic`, `bic` and `hqic` of two fits, or say why they cannot be compared.

        The transforms may differ, but not the observations.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> plain, bent = GNAREdge(flights).fit(), GNAREdge(flights, transform="asinh").fit()
        >>> bent.compare_criteria(plain).columns.tolist()
        ['this', 'other', 'difference']
        """
        return _likelihood_ratio.compare_criteria(self._fit, other)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "GNAREdgeResults":
        """Return the same fit with another covariance, whose options are given as keywords."""
        if self._fit.reused:
            raise UnsupportedError(
                "These coefficients were estimated on another sample. Choose the covariance "
                "before append or apply, or pass refit=True there."
            )
        use_t = self.use_t if use_t is None else use_t
        spec = self._fit.spec.updated(cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t)
        data, spec = with_clusters(self._fit.model_data, spec, self.model._table)
        return type(self)(self.model, fit_and_warn(data, spec))

    # Forecasts

    def predict(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        exog: Any = None,
        *,
        point: Literal["median", "mean"] = "median",
        ended: Literal["drop", "forecast"] = "drop",
    ) -> pd.DataFrame:
        """Predict within the sample, after it, or both.

        Parameters
        ----------
        start, end : int or date, optional
            The first and last period, as labels or positions. By default, those of the fit.
        dynamic : bool, int or date
            Within the sample, each period is predicted from the true ones before it, and is NaN
            if one of its own lags is missing. From `dynamic` on (True for `start`, or an offset
            from it), predictions feed on earlier predictions, as they do after the sample.
            Unlike in `AutoReg`, an integer that is a label of the index is that period.
        exog : optional
            The covariates in the periods after the sample.
        point, ended
            As in `forecast`.
        """
        span = prediction_span(self._fit.model_data, start, end, dynamic)
        return self._point_frame(Request(span, exog, point, ended))

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        point: Literal["median", "mean"] = "median",
        ended: Literal["drop", "forecast"] = "drop",
    ) -> Prediction:
        """Predict as `predict` does, with intervals as in `get_forecast`.

        Within the sample, the intervals are as wide as those of a forecast of the same horizon.
        """
        span = prediction_span(self._fit.model_data, start, end, dynamic)
        return self._prediction(Request(span, exog, point, ended, method))

    def simulate(
        self,
        steps: Any = 1,
        repetitions: int | None = None,
        *,
        seed: Seed = None,
        exog: Any = None,
        method: Literal["empirical", "gaussian"] = "empirical",
        ended: Literal["drop", "forecast"] = "drop",
    ) -> pd.DataFrame:
        """Draw joint sample paths of the periods after the sample, in the input's units.

        Parameters
        ----------
        steps, exog, ended
            As in `forecast`.
        repetitions : int, optional
            How many paths. As in statsmodels, the columns gain a last level that numbers them. By
            default there is one path, shaped like the forecast.
        seed : int or Generator, optional
        method : {"empirical", "gaussian"}
            "empirical" resamples whole periods of past errors, which keeps the edges' dependence.
            "gaussian" draws independent normal ones. The coefficients stay at their estimates.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.simulate(3, repetitions=50, seed=0)["ORD", "LGA"].shape
        (3, 50)
        """
        request = Request(future_span(self._labels, steps), exog, ended=ended, method=method)
        return _iterated.simulate(self._fit, request, repetitions, seed)

    # What if

    def scenario(
        self,
        steps: Any,
        *,
        change: Any,
        source: Any = None,
        target: Any = None,
        edges: Any = None,
        hold: int = _what_if.ONE_PERIOD,
        relative: bool = _what_if.RELATIVE,
        exog: Any = None,
        ended: Literal["drop", "forecast"] = "drop",
        node: Any = None,
        covariate: str | None = None,
    ) -> Scenario:
        """Return what the model predicts if some edges, or a covariate, depart from the forecast.

        That is a prediction, not a causal effect.

        Parameters
        ----------
        steps, exog, ended
            As in `forecast`.
        change : float, list, dict, Series or DataFrame
            The chosen edges are (1 + `change`) times their forecast: -0.1 is 10% less. A list, or
            a Series by period, is a path over the first periods. A dict or Series by node, or a
            frame of periods × nodes, changes each node's outflows by its own number or path. If
            `target` or `node` lists the same nodes, it changes their inflows or all their edges.
        source, target : node or list of nodes, optional
            Choose the edges that leave `source` and enter `target`. Either may be left out. On an
            undirected graph, either end of an edge counts.
        node, edges : one or a list, optional
            Choose every edge that touches these nodes, or these edges, instead.
        hold : int
            For how many first periods the change is imposed, by default one or the length of the
            path. Then the model takes over.
        relative : bool
            If false, `change` is added to each chosen edge, in the data's units.
        covariate : str, optional
            Change this covariate on the chosen edges, or on all. `change` is then added to it in
            every period, unless you give `relative` or `hold`. Without `exog`, the covariates keep
            their last values.

        Returns
        -------
        Scenario
            With `effect` in the data's units, `conf_int`, `total`, `cumulative`, `direct`,
            `spillover`, `summary` and `plot`.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> delay = res.scenario(3, change=30, source="ORD", relative=False)
        >>> float(delay.effect["ORD", "LGA"].iloc[0])
        30.0
        """
        return _what_if.scenario(
            self._fit,
            steps,
            change,
            Choice(source, target, node, edges),
            hold,
            relative,
            covariate,
            exog,
            ended,
        )

    def irf(
        self,
        edge: Any = None,
        steps: int = 10,
        *,
        node: Any = None,
        source: Any = None,
        target: Any = None,
        edges: Any = None,
    ) -> Scenario:
        """Return the responses to a shock of 1 on the transformed scale, with bands.

        `edge` and `steps` are those of `GNAREdgeProcess.irf`. The other arguments choose edges as
        in `scenario`, and the result is of the same kind.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> lower, upper = res.irf(node="ORD", steps=3).spillover().total().conf_int()
        >>> bool(lower.at[1, "network"] > 0)
        True
        """
        draws, choice = _what_if.coefficient_draws(self._fit), Choice(source, target, node, edges)
        graph = self._labels.edges, self._fit.final_edges()
        return _what_if.impulse(draws.dynamics, draws, *graph, edge, steps, choice)

    def transmitters(
        self, steps: Any = 10, *, alpha: float = 0.05, exog: Any = None
    ) -> Transmitters:
        """Return how much a shock to each node's outflows spills over to the other edges.

        A node's `multiplier` is the spillover of a small `scenario` that changes its outflows by
        one proportion for one period. It is summed over the other edges and over `steps` periods,
        and divided by the change in that first period, both in the data's units. On an undirected
        graph, all the node's edges change. It is what the model predicts, not a causal effect.

        Parameters
        ----------
        steps, exog
            As in `forecast`. Without `exog`, the covariates keep their last values.
        alpha : float
            `lower` and `upper` bound a 1 − `alpha` interval.

        Returns
        -------
        Transmitters
            A frame with a row per node, the largest multiplier first, and a `plot`. `outflow` is
            the forecast that the shock is a proportion of.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> late = datasets.load_flights().iloc[:, :300].clip(lower=1)
        >>> res = GNAREdge(late, transform=("log", "center"), weights="size").fit("jackknife")
        >>> res.transmitters(7).columns.tolist()
        ['multiplier', 'lower', 'upper', 'outflow']
        """
        return transmitters(self._fit, steps, significance(alpha), exog)

    def connectedness(
        self,
        horizon: int = 10,
        *,
        by: Literal["outflow", "inflow", "node"] | None = None,
        shrinkage: float | None = None,
        pairwise: bool = False,
    ) -> Connectedness:
        """Return what each node gives to and receives from the others, as Diebold and Yilmaz do.

        It is the generalised decomposition of the forecast-error variance of the nodes' totals,
        on the transformed scale. It shows what the model predicts, not a causal effect.

        Parameters
        ----------
        horizon : int
            How many periods ahead the errors are.
        by : {"outflow", "inflow", "node"}, optional
            The edges in a node's total. By default "outflow", or "node" if undirected.
        shrinkage : float, optional
            From 0, for the covariance of the residuals that `get_forecast` reads, to 1, for its
            diagonal. Totals that share an edge are connected even then. By default it is
            estimated, so that chance correlations do not count.
        pairwise : bool
            Whether to return the share that each node (row) receives from each node (column).

        Returns
        -------
        Connectedness
            A frame with a row per node, and `to_others`, `from_others` and `net` in per cent.
            Its note and `attrs` say how much of the total strikes together, and how much β adds.

        Notes
        -----
        Nodes × edges × `horizon` may reach 10¹⁰.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.connectedness(5).columns.tolist()
        ['to_others', 'from_others', 'net']
        """
        return connectedness(self._fit, horizon, by, shrinkage, pairwise)

    # Diagnostics

    def test_normality(
        self, method: str = "shapiro-wilk", *, edge: Any = None, pooled: bool = False
    ) -> Any:
        """Test whether residuals are normal.

        Parameters
        ----------
        method : {"shapiro-wilk", "jarque-bera"}
            Jarque-Bera's p-value is asymptotic, and rough in short samples.
        edge : optional
            One edge, as a label, a pair or "A->B"; or "all". By default, the mean residual.
        pooled : bool
            Test the skewness and kurtosis of all edges at once, whatever `method`. This has far
            more power, and allows for shared shocks.

        Returns
        -------
        test or DataFrame
            An object with `statistic` and `pvalue`. For "all", a row per edge that can be tested.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.test_normality(edge="SFO->LAX").pvalue < 0.01
        True
        """
        return _pooled_tests.test_normality(self._fit, method, edge, pooled)

    def test_serial_correlation(
        self, lags: int | None = None, *, edge: Any = None, pooled: bool = False
    ) -> Any:
        """Test residuals for autocorrelation, by Ljung-Box with `lags` degrees of freedom.

        Parameters
        ----------
        lags : int, optional
            The last lag. By default a fifth of the periods, up to 10; or one more than the season,
            if that is more and at most half the periods.
        edge : optional
            One edge, as a label, a pair or "A->B"; or "all". By default, the mean residual.
        pooled : bool
            Test all edges at once, at the first `lags` lags that the model lacks. This has far
            more power, and allows for shared shocks and for each edge's mean.

        Returns
        -------
        test or DataFrame
            An object with `statistic` and `pvalue`. For "all", a row per edge that can be tested.

        Notes
        -----
        With time effects, the mean residual is the mean one-step error. Gaps stay in place, as with
        statsmodels' ``missing="conservative"``. Ljung-Box subtracts nothing for fitted lags, so it
        is conservative with ``alpha="edge"``. The pooled test needs a global α.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.test_serial_correlation(7).df
        7
        >>> res.test_serial_correlation(7, edge="all").columns.tolist()
        ['statistic', 'pvalue', 'nobs', 'df']
        """
        return _pooled_tests.test_serial_correlation(self._fit, lags, edge, pooled)

    def test_whiteness(self, nlags: int | None = None) -> ResidualTest:
        """Test that the residuals have no autocorrelation, under the name that a VAR gives it.

        It is ``test_serial_correlation(nlags, pooled=True)``. With an α for each edge, or with one
        edge alone, it is the Ljung-Box test of the mean residual.
        """
        return _pooled_tests.test_whiteness(self._fit, nlags)

    def test_heteroskedasticity(self, by: Literal["edge", "time"] = "edge") -> ResidualTest:
        """Test that the residuals have one variance. Both forms allow for shared shocks.

        Parameters
        ----------
        by : {"edge", "time"}
            Whether to compare the edges, by Levene's test, or the first and the last third of the
            periods.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> res.test_heteroskedasticity().pvalue < 0.01
        True
        """
        return _variances.test_heteroskedasticity(self._fit, by)

    def acf(self, nlags: int | None = None, *, edge: Any = None) -> pd.Series | pd.DataFrame:
        """Return the autocorrelations of residuals at lags 0 to `nlags`.

        The arguments are those of `test_serial_correlation`. For "all" there is a column per edge.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> GNAREdge(datasets.load_flights()).fit().acf(3).index.tolist()
        [0, 1, 2, 3]
        """
        return _series_tests.autocorrelations(residual_series_of(self._fit, edge), nlags)

    def test_cross_dependence(self) -> DependenceTest:
        """Test whether the residuals of different edges move together.

        Returns
        -------
        test
            `statistic` and `pvalue` are those of Pesaran's CD, over all pairs of edges.
            `shared_nodes` is a second test, over the pairs that share a node, and `joint_pvalue`
            covers the two together.

        Notes
        -----
        CD has no p-value with time effects. `shared_nodes` finds a shock that raises a node's
        outflows and lowers its inflows, which cancels in CD. `joint_pvalue` follows Bonferroni's
        rule, and ignores the negative CD that seasonal dummies cause.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> test = GNAREdge(datasets.load_flights()).fit().test_cross_dependence()
        >>> test.pvalue < 0.01, test.shared_nodes.pvalue < 0.01
        (True, True)
        """
        return cross_dependence(self._fit)

    def test_break(
        self, names: Any = None, *, trim: float = 0.15, window: int | None = None, seed: Seed = 0
    ) -> BreakTest:
        """Find the most likely period of one change in the coefficients, and test it.

        The test allows for shocks that edges share, whatever `cov_type`.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test. By default, every α and β that edges share.
        trim : float
            The share of the periods at each end in which no change is tried.
        window : int, optional
            The periods behind each rolling estimate. By default a fifth of them.
        seed : int or Generator
            For the 999 shuffles of the periods that give the p-value.

        Returns
        -------
        BreakTest
            With `period`, `pvalue`, `params`, `rolling` and `plot()`.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.test_break().rolling.columns.tolist()
        ['alpha.L1', 'beta.L1.S1']
        """
        return _breaks.test_break(self._fit, names, trim, window, seed)

    def worst_edges(self, n: int | None = 10) -> pd.DataFrame:
        """Return the `n` edges with the largest RMSE, worst first; or all, for None.

        The columns are `rmse`, `mean_resid`, `ssr_share` (of the whole fit's squared residuals),
        `nobs`, `largest_resid` (in size) and the `period` in which that falls.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> GNAREdge(datasets.load_flights()).fit().worst_edges(3).shape
        (3, 6)
        """
        return _worst_fits.worst_edges(self._fit, n)

    def worst_periods(self, n: int | None = 10) -> pd.DataFrame:
        """Return the `n` periods with the largest RMSE, as `worst_edges` does for edges.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> GNAREdge(datasets.load_flights()).fit().worst_periods(3).columns[-1]
        'edge'
        """
        return _worst_fits.worst_periods(self._fit, n)

    def diagnostic_summary(self, lags: int | None = None) -> Summary:
        """Return every test of the residuals, and the worst-fitted edges and periods.

        `lags` is for Ljung-Box. A test that cannot be run is listed with the reason.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> "Pesaran" in str(GNAREdge(datasets.load_flights()).fit().diagnostic_summary())
        True
        """
        return diagnostic_summary(self._fit, lags)

    # Figures. Each is drawn on the `ax` or `fig` given, or on a new one, and is returned.

    def plot_diagnostics(
        self,
        lags: int | None = None,
        fig: "FigureBase | None" = None,
        figsize: tuple[float, float] | None = None,
        *,
        edge: Any = None,
    ) -> "Figure":
        """Draw the mean residual over time, its histogram, its normal Q-Q plot and its ACF.

        Parameters
        ----------
        lags : int, optional
            The last lag of the ACF. By default as in `test_serial_correlation`.
        fig : Figure, optional
            An empty figure to draw on.
        figsize : (float, float), optional
            The size of a new figure, in inches.
        edge : optional
            Draw this edge's residuals instead.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> [ax.get_title() for ax in res.plot_diagnostics(fig=Figure()).axes]
        ['Mean residual', 'Histogram', 'Normal Q-Q', 'Autocorrelation']
        """
        return _figures.plot_diagnostics(self._fit, lags, fig, figsize, edge)

    def plot_fit(
        self, edge: Any = None, *, ax: "Axes | None" = None, fig: "FigureBase | None" = None
    ) -> "Figure":
        """Draw actual against fitted values: for an `edge` over time, or else all as a cloud.

        A list of edges gets a panel for each, on `fig` if that is given.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> figure = res.plot_fit("SFO->LAX", ax=Figure().subplots())
        """
        return _figures.plot_fit(self._fit, edge, ax, fig)

    def plot_resid_by_period(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a box for each period's residuals, with whiskers at the 5th and 95th percentiles.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform="center").fit()
        >>> figure = res.plot_resid_by_period(ax=Figure().subplots())
        """
        return _figures.plot_resid_by_period(self._fit, ax)

    def plot_resid_vs_fitted(self, *, fig: "FigureBase | None" = None, seed: Seed = 0) -> "Figure":
        """Draw residuals against fitted values, coloured by year, with marginal histograms.

        A sample within one year is coloured by month. Of many observations, `seed` picks those
        that are drawn as points; the histograms use all.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> figure = GNAREdge(datasets.load_flights()).fit().plot_resid_vs_fitted(fig=Figure())
        """
        return _figures.plot_resid_vs_fitted(self._fit, fig, seed)

    def plot_coefficients(
        self, names: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw coefficients with their 1 − `alpha` intervals, which follow `cov_type`.

        `names` lists the parameters. By default they are those that the edges share, and if there
        are none, this is `plot_edge_alpha`.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), lags=2).fit(cov_type="jackknife")
        >>> figure = res.plot_coefficients(["beta.L1.S1", "beta.L2.S1"], ax=Figure().subplots())
        """
        return _figures.plot_coefficients(self._fit, names, alpha, ax)

    def plot_edge_alpha(
        self, lag: int | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw every edge's α at `lag` (by default the first), sorted, with 1 − `alpha` intervals.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights().iloc[:, :100], alpha="shrunk").fit()
        >>> figure = res.plot_edge_alpha(ax=Figure().subplots())
        """
        return _figures.plot_edge_alpha(self._fit, lag, alpha, ax)

    def plot_network(
        self,
        values: Any = "rmse",
        *,
        kind: str = "auto",
        positions: Any = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the network with each edge coloured by a value.

        Parameters
        ----------
        values : str or Series
            "rmse", "mean_resid", a per-edge coefficient such as "alpha.L1", or your own number
            for each edge, matched by label. An edge whose value is NaN is grey.
        kind : {"auto", "graph", "matrix"}
            Nodes and lines, or a source × target grid. "auto" takes the grid for a dense network.
        positions : dict or DataFrame, optional
            (x, y) for each node of a graph, such as its longitude and latitude.
        ax : Axes, optional

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> routes = datasets.load_flights().iloc[:, :100]
        >>> figure = GNAREdge(routes).fit().plot_network(routes.mean(), ax=Figure().subplots())
        """
        return _figures.plot_network(self._fit, values, kind, positions, ax)

    # More data

    def update(
        self,
        data: Any,
        refit: bool = False,
        *,
        exog: Any = None,
        active: Any = None,
        weights: Any = None,
    ) -> Self:
        """Return results with whatever has arrived: new periods, late cells, revisions, new edges.

        This fit stays as it is, and the new one says what changed in `changes`. Without `refit`,
        any order of updates ends in the fit that `apply` gives on the final data.

        Parameters
        ----------
        data : DataFrame, Series named by its period, or path
            Any periods of any edges, wide or long. NaN means no news. A formula model's long table
            may hold the covariates too.
        refit, exog, active, weights
            As in `append`.

        Notes
        -----
        Two values for one cell, or dates between the fit's periods, are an error. Periods before
        the sample are left out with a warning. Once there is a new edge, a `GNAREdge` fit learns
        its transform afresh at each update. New edges need `refit` if coefficients, weights or time
        effects are learnt for them, and a new model if weights or groups were given, or a formula
        has a coefficient for each node.
        """
        update = partial(self._update, active=active, weights=weights)
        return self._update_table(data, refit, exog, update)

    def append(
        self,
        new_rows: Any,
        refit: bool = False,
        *,
        exog: Any = None,
        active: Any = None,
        weights: Any = None,
    ) -> Self:
        """Return results for the sample with later periods added.

        Parameters
        ----------
        new_rows : DataFrame, or Series named by its period
            The periods after the sample. Columns are matched by label, and new edges join the
            model. A formula model also takes a long table, which holds the covariates too.
        refit : bool
            Whether to learn the transform, weights and coefficients again. The transform of an
            edge that was constant, or had few values, is learnt again in any case.
        exog : optional
            The covariates in the new periods.
        active, weights : DataFrame, optional
            Their rows for the new periods, if the model was given frames of periods × edges.
        """
        changes, again = {"active": active, "weights": weights}, flag("refit", refit)
        return self._wrap(new_data.append(self._fit, new_rows, again, exog, **changes))

    def apply(
        self,
        other_df: Any,
        refit: bool = False,
        *,
        graph: Any = None,
        exog: Any = None,
        active: Any = None,
        weights: Any = None,
    ) -> Self:
        """Return results for the same coefficients on another sample.

        For the same edges, in any order, the learnt transform and weights are kept too. Global
        coefficients also apply to another network, whose transform is learnt from `other_df`.

        Parameters
        ----------
        other_df : DataFrame
            Periods × edges or, for a formula model, a long table with the covariates.
        graph : optional
            The network of `other_df`, if its columns do not spell it.
        refit, exog, active, weights
            As in `append`. Periods of the old sample keep their active edges and sizes.
        """
        changes, again = {"active": active, "weights": weights}, flag("refit", refit)
        return self._wrap(new_data.apply_table(self._fit, other_df, again, graph, exog, **changes))

    # Memory and files

    def remove_data(self) -> None:
        """Free the sample and the residuals. The estimates and forecasts stay available."""
        _iterated.keep_for_forecasts(self._fit)
        dependence_if_known(self._fit)
        caveats_of(self._fit)
        _variances.against_sphericity(self._fit)
        self.__dict__.pop("process", None)  # It holds the fit with its sample.
        self._fit = self._fit.without_data()
        self.model = self.model._of(self._fit.model_data)

    @classmethod
    def load(cls, path: Any) -> "GNAREdgeResults":
        """Open a fit that `save` wrote, as `gnaredge.load` does."""
        results = gnaredge.load(path)
        if not isinstance(results, cls):
            raise StorageError(
                f"The file holds {type(results).__name__} results, not a single fit. "
                "Open it with gnaredge.load."
            )
        return results

    # Inherited members that do not apply

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results keep the coefficients that they were fitted with."""
        raise UnsupportedError(
            "Results cannot be given other coefficients or another model. Use "
            "model.predict(params) for other coefficients, or apply() for other data."
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `t_test` with the names of the two coefficients."""
        raise UnsupportedError(
            "t_test_pairwise is not available. Compare two coefficients with t_test('a = b')."
        )

    # The protocol of a Forecaster

    @property
    def _panel(self) -> Panel:
        return self._fit.model_data.sample.panel

    @property
    def _labels(self) -> ModelData:
        return self._fit.model_data

    @property
    def _estimates(self) -> Self:
        return self

    @property
    def _regressors(self) -> Regressors | None:
        return self._fit.model_data.regressors

    @property
    def _first_origin(self) -> int:
        return self._fit.model_data.first_response

    def _points(self, request: Request) -> Floats:
        return _iterated.points(self._fit, request)

    def _predict(self, request: Request) -> Errors:
        return _iterated.intervals(self._fit, request)

    def _condition(self, prior: Prediction, given: object, request: Request) -> Prediction:
        return condition_fit(prior, given, self._fit, request)

    def _past_errors(self, periods: int) -> Floats:
        return _iterated.last_values_and_errors(self._fit, periods)[1]

    def _append(self, rows: Any, refit: bool, exog: Any) -> Self:
        return self._wrap(new_data.append(self._fit, rows, refit, exog))

    def _apply(self, panel: Panel, refit: bool, exog: Any) -> Self:
        return self._wrap(new_data.apply(self._fit, panel, refit, exog))

    def _update(self, panel: Panel, refit: bool, exog: Any, **changes: Any) -> Self:
        return self._wrap(new_data.update(self._fit, panel, refit, exog, **changes))

    def _record(self, manifest: dict[str, Any], arrays: Arrays) -> None:
        manifest["fits"].append(describe_fit(self._fit, arrays))

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._fit.names, copy=True)

    def _wrap(self, fit: FitState) -> Self:
        return type(self)(self.model._of(fit.model_data), fit)
