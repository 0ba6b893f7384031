"""The GNAR-edge model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.values import as_frame
from gnaredge._estimation.cov_types import GROUPS
from gnaredge._estimation.design_matrix import RESPONSE, Block
from gnaredge._estimation.estimators import DASK
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._model.changes import with_changes
from gnaredge._model.dask.model_data import DaskSource
from gnaredge._model.dask.stream import read_stream
from gnaredge._model.family import OFFSET
from gnaredge._model.fit_state import FitState, PoissonFit
from gnaredge._model.formula.long_table import Keys, LongTable
from gnaredge._model.from_formula import formula_model_data, with_clusters
from gnaredge._model.groups import read_groups
from gnaredge._model.likelihood import coefficients_from, log_likelihood
from gnaredge._model.model_data import ModelData, prepare
from gnaredge._model.regressors import OBS_WEIGHTS, read_regressors
from gnaredge._model.specification import covariate_terms, specify
from gnaredge._tools.checks import as_default, integer, nearest
from gnaredge._tools.limits import require_memory
from gnaredge.diagnostics._caveats import fit_and_warn
from gnaredge.errors import InputTypeError, UnsupportedError
from gnaredge.forecast._iterated import predict
from gnaredge.lazy import is_lazy
from gnaredge.poisson import GNAREdgePoissonResults
from gnaredge.results import GNAREdgeResults

__all__ = ["GNAREdge"]
_INDEX_BYTES = 40  # For each row: its position, and the codes of its three labels.


_BY_METHOD = as_default("nonrobust")


class GNAREdge(TimeSeriesModel):
    """A network autoregression for time series on the edges of a graph.

    Each edge depends on its own past and on the mean past of its neighbouring edges:

    .. math:: x_{e,t} = ∑_l (α_l x_{e,t-l} + ∑_r β_{l,r} m_{e,r,t-l}) + u_{e,t}

    Here l is the lag, and m is the mean of x over the edges in stage r of e. Edge f is in stage r
    of e when their nearest endpoints are r − 1 hops apart, directions ignored. Stage 1 is every
    other edge that touches an end of e.

    Parameters
    ----------
    endog_df : DataFrame, ndarray, Dask array or lazy panel
        One row per period and one column per edge. Columns are (source, target) pairs or
        ``"A->B"`` strings or, with a graph, its edge ids, which igraph's ``simplify()`` changes.
        It is copied, never changed.
        A Dask array, or what ``read_flows(path, lazy=True)`` returns, is read in blocks instead.
    graph : igraph.Graph, networkx graph, list of pairs or None
        The network, matched to the columns by label. None is the graph that the columns spell.
    lags : int or list of int
        The number of lags, or the lags to include.
    stages : int or list of int
        The deepest stage of neighbours, for every lag or for each. 0 means none.
    alpha : {"global", "edge", "shrunk"}
        One α per lag, one per edge and lag, or edge α pulled toward their common mean.
    directed : bool, optional
        By default as the graph is, and true without one.
    weights : {"size", "correlation", "leadlag"}, Series, frame, array or sparse matrix, optional
        By default, the plain mean. "size" weighs each neighbour by its mean absolute value, a
        Series by the sizes given, and a frame of periods × edges by those of each period. The
        other two words are learnt from the sample. A K × K matrix is used as given, row e for e's
        neighbours.
    groups : Series, optional
        A label for each edge, such as `find_groups` returns. Each group has its own β, and its own
        α if ``alpha="global"``.
    neighbors : {"all", "group"}
        Whether an edge's neighbours are all those of its stage, or only those in its own group.
    trend : {"n", "c", "t", "ct", "ctt"}
        No deterministic term, a constant, a time trend, both, or both and the trend's square.
    seasonal : bool
        Whether to add a dummy for each season, by date. Season 1 is that of the first period.
    workdays : bool, list of dates, or calendar of the `holidays` package
        Whether to add each period's number of weekdays, less any holidays that are given.
        It is differenced as the response is, so that it acts on the level.
    edge_effects : bool
        Whether each edge has its own intercept, which then replaces the constant.
    time_effects : bool or {"source", "target", "both"}
        Whether to absorb an effect for each period, or for each source, target or both in each
        period. They replace the constant, and forecasts continue them as an AR(1).
    exog : DataFrame, Series, array or dict, optional
        Covariates by period, one per column. A dict maps names to covariates of any kind: a Series
        by period or by edge, a frame of periods × edges, or an `Exog`, which also states lags and
        values by node. They enter the equation of the transformed response as given.
    transform : str or sequence of str, optional
        Steps from "log", "log1p", "asinh", "diff", "seasonal_diff", "center" and "scale". They
        are applied in order, learnt from this sample alone, and undone in forecasts.
    period : int, optional
        The length of the season, if the index does not imply it.
    hold_back : int, optional
        How many first periods of the transformed series are not responses. By default, the
        longest lag, a covariate's included. Set it to compare orders on one sample.
    missing : {"drop", "raise"}
        "drop" leaves out an observation whose response, own lag or covariate is missing, and
        averages over the neighbours that are observed.
    family : {"gaussian", "poisson"}
        "poisson" is for counts, and flows with zeros. The equation is then that of the log of the
        mean, its lags read log(x + c), and `fit` returns `GNAREdgePoissonResults`.
    log_constant : float, optional
        That c. By default the smallest positive value, with which no slope depends on the unit.
    offset : optional
        What a Poisson model adds to the log of the mean, such as the log of an exposure, in any
        form of one covariate. Later values go in `exog`, under the name "offset".
    active : "observed" or DataFrame, optional
        When each edge exists: from its first value until it ends, or where a frame of periods ×
        edges is true. Elsewhere it is nobody's neighbour, and its values are left out.
    obs_weights : optional
        Weights of the observations, as in WLS: by edge, by period, as periods × edges, or the name
        of a column of `exog`. Only their ratios matter. A weight of 0 or NaN drops its observation.

    Notes
    -----
    Within a stage, "correlation" gives neighbour f of edge e the weight c / ∑|c|, where c =
    corr(e[t], f[t]). "leadlag" gives it c / ∑c, where c = max(0, corr(f[t], e[t+1]) − corr(e[t],
    f[t+1])). Sizes by period are read at the lag's period, and forecasts continue the last. Where
    neighbours are missing, the sum is divided by the others' share of the absolute weight.

    A column without values is nobody's neighbour, and neither is an ended edge after the forecast
    origin. Later stages do not hop over an empty column either, except without a transform,
    constant, effects or covariates, where they follow the authors' R code. With a constant or
    effects, an edge without neighbours gets the mean of all edges.

    Absorbed effects count in `df_model`, as in fixest. Forecasts continue the mean time effect as
    an AR(1) with an intercept, and the nodes' departures from it as another.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> res = GNAREdge(datasets.load_flights(), lags=2, transform=("center", "scale")).fit()
    >>> list(res.params.index)
    ['alpha.L1', 'beta.L1.S1', 'alpha.L2', 'beta.L2.S1']
    >>> res.forecast(3).shape
    (3, 2084)
    """

    _table: LongTable | None = None  # A formula's, for the columns that `fit` may cluster by.

    def __init__(
        self,
        endog_df: Any,
        graph: Any = None,
        lags: int | Sequence[int] = 1,
        stages: int | Sequence[int] = 1,
        *,
        alpha: Literal["global", "edge", "shrunk"] = "global",
        directed: bool | None = None,
        weights: Any = None,
        groups: Any = None,
        neighbors: Literal["all", "group"] = "all",
        trend: Literal["n", "c", "t", "ct", "ctt"] = "n",
        seasonal: bool = False,
        workdays: bool | Sequence[Any] = False,
        edge_effects: bool = False,
        time_effects: bool | Literal["source", "target", "both"] = False,
        exog: Any = None,
        transform: str | Sequence[str] | None = None,
        period: int | None = None,
        hold_back: int | None = None,
        missing: Literal["drop", "raise"] = "drop",
        family: Literal["gaussian", "poisson"] = "gaussian",
        log_constant: float | None = None,
        offset: Any = None,
        active: Any = None,
        obs_weights: Any = None,
    ) -> None:
        spec = specify(
            lags,
            stages,
            alpha=alpha,
            weights=weights,
            groups=groups,
            neighbors=neighbors,
            trend=trend,
            seasonal=seasonal,
            workdays=workdays,
            edge_effects=edge_effects,
            time_effects=time_effects,
            transform=transform,
            period=period,
            hold_back=hold_back,
            missing=missing,
            family=family,
            log_constant=log_constant,
            offset=offset,
            active=active,
        )
        if obs_weights is not None:
            spec = replace(
                spec, obs_weights=obs_weights if isinstance(obs_weights, str) else OBS_WEIGHTS
            )
        if is_lazy(endog_df):
            spec.estimator.check(spec.features | {DASK})
        stream = read_stream(endog_df, graph, directed) if is_lazy(endog_df) else None
        panel = read_panel(endog_df, graph, directed) if stream is None else stream.outline
        panel = with_changes(panel, active, weights) if stream is None else panel
        grouping = read_groups(groups, panel.edges)
        is_frame = stream is None and not isinstance(endog_df, Panel)
        rows = as_frame(endog_df).index if is_frame else panel.timeline.index
        names, regressors = read_regressors(panel, rows, spec, exog, offset, obs_weights)
        spec = spec if offset is None else replace(spec, offsets=(OFFSET,))
        terms = spec.network_terms(grouping) + covariate_terms(names, spec.edge_effects)
        spec = spec.with_terms(terms, regressors.longest_lag if regressors else 0)
        data = panel if stream is None else DaskSource(stream, spec, weights)
        self._attach(prepare(data, spec, weights, regressors, grouping))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        time: Hashable,
        source: Hashable,
        target: Hashable,
        graph: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
        **model_arguments: Any,
    ) -> Self:
        """Build a model from a formula and a long table.

        Parameters
        ----------
        formula : str
            A patsy formula, with its default intercept, and with these terms too:

            - ``own(1, 2, 12)``: the edge's own past at those lags.
            - ``nbr(1, 2, stage=1, role=None)``: its neighbours' mean past. The roles are
              "reverse", "out_source", "in_source", "out_target" and "in_target".
            - ``nbr(price, stage=1, role=None)``: its neighbours' mean of a covariate.
            - ``trend``, ``season()`` and ``workdays(holidays)``.
            - ``edge_effects()``, ``time_effects()`` and ``time_effects("source")``: absorbed.
            - ``edge_trends()``: an absorbed linear trend and effect for each edge.
            - ``lag(fuel, 1, 2)``, ``lead(fuel, 1)`` and ``diff(fuel)``: a covariate, or an
              expression of covariates, earlier, later, or less its last value.
            - ``offset(np.log(size))``: a term of a Poisson model whose coefficient is 1.

            The response may stand inside `np.log`, `np.log1p`, `np.arcsinh`, `diff` and
            `seasonal_diff`. Forecasts undo them. A column that the effects absorb is dropped.
        data : DataFrame
            pandas or polars, with one row per edge and period.
            An absent row is a missing value.
        time, source, target : str
            The columns, or index levels, that identify a row.
        graph : optional
            As in `GNAREdge`.
        eval_env : int or dict
            Where names that are not columns are found: that many frames above the caller, or here.
        **model_arguments
            `alpha`, `directed`, `weights`, `active`, `groups` (which may name a column),
            `neighbors`, `edge_effects`, `time_effects`, `transform`, `period`, `hold_back`,
            `missing`, `family` and `log_constant`, as in `GNAREdge`. `offset` and `obs_weights`
            take a column's name, or a value per row.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> table = datasets.load_flights().iloc[:, :50].rename_axis("day").unstack()
        >>> model = GNAREdge.from_formula(
        ...     "delay ~ own(1, 7) + nbr(1)",
        ...     table.rename("delay").reset_index(),
        ...     time="day", source="source", target="target",
        ... )
        >>> list(model.fit().params.index)
        ['alpha.L1', 'beta.L1.S1', 'alpha.L7', 'const']
        """
        if isinstance(eval_env, Mapping):
            namespace = eval_env
        elif isinstance(eval_env, patsy.EvalEnvironment):
            namespace = eval_env.namespace
        else:
            depth = integer("eval_env", eval_env)
            namespace = patsy.EvalEnvironment.capture(depth, reference=1).namespace
        keys = Keys(time, source, target)
        built = formula_model_data(formula, data, keys, graph, namespace, model_arguments)
        model = cls._of(built[0])
        model._table = built[1]
        return model

    @classmethod
    def _of(cls, model_data: ModelData) -> Self:
        model = cls.__new__(cls)
        model._attach(model_data)
        return model

    def _attach(self, model_data: ModelData) -> None:
        self._model_data = model_data
        # The base class mangles labels and squeezes shapes, so it is shown none of them.
        super().__init__(np.zeros(2))
        sample = model_data.in_memory
        self.endog = None if sample is None else sample.panel.values.T
        if self.endog is not None:
            self.endog.flags.writeable = False
        self.data.endog = self.data.orig_endog = self.endog
        self.data.ynames = "y"
        self.data.xnames = model_data.parameter_names.tolist()
        index = model_data.timeline.index
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            self.data.dates, self.data.freq = index.copy(), index.freqstr
        self.k_constant = int(model_data.has_constant)

    def __repr__(self) -> str:
        model_data = self._model_data
        options = model_data.spec.model_arguments().items() if self.formula is None else ()
        return (
            f"<{type(self).__name__}: {len(model_data.edges):,} edges, "
            f"{len(model_data.timeline):,} periods, "
            f"{self.formula or ', '.join(f'{name}={value!r}' for name, value in options)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._of, (self._model_data,)

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return None if self._model_data.formula is None else self._model_data.formula.text

    @property
    def lags(self) -> list[int]:
        """The lags in the model."""
        return list(self._model_data.spec.lags)

    @property
    def stages(self) -> list[int]:
        """The deepest stage at each lag."""
        return list(self._model_data.spec.stages)

    @property
    def hold_back(self) -> int:
        """How many first periods of the transformed series are not responses."""
        return self._model_data.spec.presample

    @property
    def transform(self) -> tuple[str, ...]:
        """The steps of the transform."""
        return self._model_data.spec.transform

    @property
    def graph(self) -> Any:
        """A new `igraph.Graph` whose edge e is column e, with the nodes' labels as names."""
        return self._model_data.edges.to_igraph()

    def fit(
        self,
        cov_type: str = _BY_METHOD,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        *,
        loss: Literal["squared", "huber"] = "squared",
        method: Literal["ols", "iv", "split-panel"] = "ols",
        **unknown: NoReturn,
    ) -> GNAREdgeResults:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type : {"nonrobust", "HC1", "cluster", "jackknife", "driscoll-kraay", "dyadic"}
            The default assumes independent innovations, as the paper does; with ``method="iv"`` it
            is "jackknife", which leaves out one period at a time, and holds when edges share
            shocks. "dyadic" allows for edges that share a node, and belongs with time effects.
            Poisson and split-panel fits default to "HC1" or, with edge effects, clusters by edge.
        cov_kwds : dict, optional
            For "cluster", ``{"groups": g}`` with "time" (default), "edge", "source", "target",
            "pair", a column of a formula's table, or a list of two. For "driscoll-kraay",
            ``{"maxlags": m}`` (by default, Newey and West's rule).
        use_t : bool
            Whether tests and intervals use Student's t rather than the normal.
        loss : {"squared", "huber"}
            Least squares, or Huber's loss, which gives outliers less weight.
        method : {"ols", "iv", "split-panel"}
            The plain fit: least squares, or PPML for a Poisson model. Centring, scaling and edge
            effects bias it by a term of order 1 / periods. Instrumental variables on forward
            deviations avoid that in a linear model, and the half-panel jackknife removes it in
            either family.
        **unknown
            Any other keyword is refused, with the place where it belongs.

        Notes
        -----
        "iv" loses each edge's first and last observation. If the model is not centred or
        differenced and has no edge effects, its forecasts add each edge's mean residual. With
        "split-panel", each half learns its own means and scales.

        The jackknife is exact and refits nothing, and it refuses a term that rests on one period.
        With both kinds of effect and gaps, it holds the other periods' effects fixed. For Huber's
        loss and Poisson models, it takes one Newton step for each period. Driscoll-Kraay uses a
        Bartlett kernel. If a two-way or dyadic variance comes out negative, the clusters' overlap
        counts twice, with a warning. At least three clusters are needed, and G of them can test at
        most G − 1 restrictions jointly.

        Huber's loss clips residuals at 1.345 times a scale taken from their median absolute value,
        and its "nonrobust" covariance is Huber's H1. With ``alpha="shrunk"``, each edge's α is a
        posterior mean and its `bse` a posterior standard deviation, of which only the shared part
        follows `cov_type`.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights()).fit(cov_type="jackknife")
        >>> res.df_resid_inference
        179
        >>> flights = datasets.load_flights()
        >>> model = GNAREdge(flights, transform=("center", "scale"), time_effects=True)
        >>> model.fit(method="iv").cov_type
        'jackknife'
        """
        for name in unknown:
            raise InputTypeError(f"fit has no argument {name!r}." + _place_of(name, type(self)))
        model_data = self._model_data
        spec = model_data.spec.updated(cov_kwds=cov_kwds, use_t=use_t, loss=loss, method=method)
        by_default = cov_type is _BY_METHOD
        spec = spec.with_default_covariance() if by_default else spec.updated(cov_type=cov_type)
        return results_of(fit_and_warn(*with_clusters(model_data, spec, self._table)), self)

    def to_frame(self) -> pd.DataFrame:
        """Return the regression as a long frame, for other estimators such as pyfixest's.

        There is a row for each observation that `fit` uses, indexed by time, source and target.
        The transformed response, ``y``, comes first, then each regressor under its parameter's
        name. An α by edge is one column, and absorbed effects have none. Any ``obs_weights`` come
        last, scaled to average 1.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> list(GNAREdge(datasets.load_flights(), trend="c").to_frame())
        ['y', 'alpha.L1', 'beta.L1.S1', 'const']
        """
        return design_frame(self._model_data)

    def loglike(self, params: Any) -> float:
        """Return the Gaussian log-likelihood at `params`, with the variance profiled out."""
        totals = SumsOfSquares.of(
            self._model_data.design(), coefficients_from(self._model_data, params)
        )
        return log_likelihood(totals.rss, totals.nobs, self._model_data.log_jacobian(totals.nobs))

    def predict(
        self,
        params: Any,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        exog: Any = None,
    ) -> pd.DataFrame:
        """Predict with any `params`. The other arguments are those of the results' `predict`."""
        coefficients = coefficients_from(self._model_data, params)
        return predict(self._model_data, coefficients, start, end, dynamic, exog)

    def score(self, params: Any) -> NoReturn:
        """Not available: the model is not fitted by numerical optimisation."""
        raise UnsupportedError(
            "GNAREdge is fitted in closed form, so it has no score, hessian or information. "
            "Use fit().cov_params(), or differentiate loglike numerically."
        )

    hessian = information = score


def _place_of(keyword: str, model: type[GNAREdge]) -> str:
    """Say where a keyword that `fit` lacks belongs, or what other libraries mean by it."""
    of_model = keyword in signature(model.__init__).parameters
    if keyword == "groups" or keyword.startswith("cluster"):
        return (
            ' For clustered errors, use fit(cov_type="cluster", cov_kwds={"groups": "source"}). '
            f"The groups are one or two of {', '.join(map(repr, GROUPS))}, or the name of a "
            "column of a formula's table."
            + f" For coefficients by group, pass groups= to {model.__name__}."
            * of_model
        )
    if keyword in ("maxlags", "bandwidth"):
        return ' Use fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": 4}), with your lags.'
    if keyword in ("weights", "freq_weights", "var_weights", "sample_weight"):
        return (
            f" To weigh the observations, pass obs_weights= to {model.__name__} when the model is "
            "built; its weights= weigh the neighbours."
        )
    if of_model:
        return f" Pass it to {model.__name__}, when the model is built."
    known = list(signature(GNAREdge.fit).parameters)[1:-1]
    return nearest(keyword, known) or f" It takes {', '.join(known)}."


def results_of(fit: FitState, model: GNAREdge | None = None) -> GNAREdgeResults:
    """Wrap a fit, such as one from a saved file, in a model and its results."""
    kind = GNAREdgePoissonResults if isinstance(fit, PoissonFit) else GNAREdgeResults
    return kind(model or GNAREdge._of(fit.model_data), fit)


def design_frame(model_data: ModelData) -> pd.DataFrame:
    """Return the response and the regressors, with a row for each observation of the fit."""
    edges, periods = model_data.edges, model_data.response_index
    terms = [term for term in model_data.spec.terms if term.scope != "absorbed"]
    require_memory(
        len(edges) * len(periods) * (8 * (len(terms) + 1) + _INDEX_BYTES),
        f"A frame of {len(edges):,} edges in {len(periods):,} periods with {len(terms):,} terms",
        "Use fewer edges, periods or terms.",
    )
    design = model_data.design()
    keep = np.ones((len(periods), len(edges)), dtype=bool)

    def mark(block: Block) -> None:
        if block.keep is not None:
            keep[:, block.edges] = block.keep.T

    design.visit(mark)
    row = np.cumsum(keep).reshape(keep.shape) - 1
    values = np.empty((len(terms) + 1, int(keep.sum())))

    def fill(block: Block) -> None:
        kept = keep[:, block.edges].T
        tile = replace(block, weights=None).by_edge([RESPONSE, *terms]).transpose(1, 0, 2)
        values[:, row[:, block.edges].T[kept]] = tile[:, kept]

    design.visit(fill)
    period, edge = np.nonzero(keep)
    nodes, network = edges.nodes.to_flat_index(), edges.network
    index = pd.MultiIndex(
        [periods, nodes, nodes],
        [period, network.source[edge], network.target[edge]],
        names=["time", "source", "target"],
    )
    names, response = [term.name for term in terms], "y"
    while response in names:
        response += "_"
    frame = pd.DataFrame(values.T, index, [response, *names], copy=False)
    if design.weights is not None:
        frame.insert(frame.shape[1], OBS_WEIGHTS, design.weights.T[keep], allow_duplicates=True)
    return frame
