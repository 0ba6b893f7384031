"""A GNAR-edge process with known coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, repeat
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges, edges_of
from gnaredge._data.lives import Members
from gnaredge._data.panel import to_frame
from gnaredge._data.weights import is_by_period, resolve_weights
from gnaredge._dynamics.draws import CoefficientDraws
from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._dynamics.stability import (
    STABLE_BELOW,
    lag_matrices,
    proven_stability,
    spectral_radius,
    stability_bound,
)
from gnaredge._estimation.edge_means import NeighborMeans
from gnaredge._estimation.terms import neighborhoods
from gnaredge._model.changes import read_active
from gnaredge._model.forecast_origin import PeriodMeans
from gnaredge._model.process_arguments import (
    number,
    read_coefficients,
    read_covariance,
    read_innovations,
    read_sigma,
)
from gnaredge._operators.neighbors import Neighbors
from gnaredge._operators.weights import LEARNT_KINDS
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import flag, generator, integer
from gnaredge._tools.limits import MAX_PERIODS, require_memory
from gnaredge._tools.types import Floats, Seed
from gnaredge.errors import DataError, EstimationWarning, InferenceWarning, SpecificationError
from gnaredge.forecast._scenario_input import Choice
from gnaredge.forecast._what_if import impulse
from gnaredge.forecast.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

__all__ = ["GNAREdgeProcess"]


class GNAREdgeProcess:
    """A GNAR-edge process with known coefficients.

    Parameters
    ----------
    graph : igraph.Graph, networkx graph, list of pairs or DataFrame
        The network. A frame stands for the graph that its columns spell.
    alpha : float, sequence or 2-D array
        A number for one lag, one per lag, or lags × edges. The results' `alpha` table also serves.
    beta : float or sequence of sequences
        For each lag, the coefficients by stage, as in ``[(0.3, 0.4), (), ()]``. A number in place
        of a list is stage 1. The results' `beta` table also serves.
    sigma : float, or one per edge
        The standard deviation of the innovations.
    directed : bool, optional
        By default as the graph is.
    weights : Series, or K × K array, sparse matrix or frame, optional
        As in `GNAREdge`.

    Examples
    --------
    >>> from gnaredge import GNAREdge, GNAREdgeProcess, graphs
    >>> process = GNAREdgeProcess(graphs.erdos_renyi(20, 150, seed=0), 0.2, 0.3)
    >>> flows = process.simulate(500, seed=0)
    >>> GNAREdge(flows).fit().params.round(1).tolist()
    [0.2, 0.3]
    """

    _draws: CoefficientDraws | None = None  # Only a fit's coefficients are uncertain.
    _against_sigma: Callable[[], str] | None = None  # How a fit's residuals contradict σ²I.

    def __init__(
        self,
        graph: Any,
        alpha: Any,
        beta: Any,
        sigma: Any = 1,
        *,
        directed: bool | None = None,
        weights: Any = None,
    ) -> None:
        edges = edges_of(graph, None, directed)
        if isinstance(weights, str) and weights in LEARNT_KINDS:
            raise SpecificationError(
                f"weights={weights!r} is learnt from data, and a process has none. "
                "Give the weights as numbers, or use the process of a fit."
            )
        coefficients = read_coefficients(alpha, beta, edges)
        if is_by_period(weights, edges):
            raise SpecificationError(
                "A process has no periods to give sizes for. Give one size for each edge, as a "
                "Series, or a matrix whose rows and columns are edges."
            )
        no_sample = np.empty((len(edges), 0))
        neighbors = Neighbors(edges.network, resolve_weights(weights, edges, no_sample))
        for hood in neighborhoods(coefficients.terms):
            neighbors.prepare(hood)
        self._hold(edges, Dynamics(coefficients, neighbors), read_sigma(sigma, edges))

    @classmethod
    def _of(
        cls, edges: Edges, dynamics: Dynamics, sigma: Floats, draws: CoefficientDraws | None = None
    ) -> Self:
        process = cls.__new__(cls)
        process._hold(edges, dynamics, sigma)
        process._draws = draws
        return process

    def _hold(self, edges: Edges, dynamics: Dynamics, sigma: Floats) -> None:
        self._edges, self._dynamics, self._sigma = edges, dynamics, sigma
        self._present = np.ones(len(edges), dtype=bool)  # A fit's ended edges are not.

    def __repr__(self) -> str:
        lags = sorted({term.lag for term, _ in self._dynamics.lagged})
        return f"<{type(self).__name__}: {len(self._edges):,} edges, lags {lags}>"

    @cached_property
    def spectral_radius(self) -> float:
        """The largest modulus among the eigenvalues of the companion matrix.

        In the long run, the effect of a shock is multiplied by at most this much per period.

        Examples
        --------
        >>> from gnaredge import GNAREdgeProcess
        >>> process = GNAREdgeProcess([("A", "B"), ("B", "C"), ("C", "A")], 0.6, -0.5)
        >>> round(process.spectral_radius, 2), round(process.stability_bound, 2)
        (0.85, 1.1)
        """
        return spectral_radius(self._dynamics)

    @property
    def stability_bound(self) -> float:
        """The paper's Σ|α| + Σ|β|, at its largest over the edges.

        Under 1 it proves stability; at 1 or more it proves nothing. With a matrix of weights,
        the size of each β is multiplied by the sum of the edge's absolute weights.
        """
        return stability_bound(self._dynamics)

    def is_stable(self) -> bool:
        """Return whether the spectral radius is under 1, so that every shock dies out."""
        proven = proven_stability(self._dynamics)
        return self.spectral_radius < STABLE_BELOW if proven is None else proven

    def irf(
        self,
        edge: Any = None,
        steps: int = 10,
        *,
        node: Any = None,
        cumulative: bool = False,
        source: Any = None,
        target: Any = None,
    ) -> pd.DataFrame:
        """Return the response of every edge to a shock of 1.

        Parameters
        ----------
        edge : pair or str
            The edge to shock, as (source, target) or ``"A->B"``. A label that names no edge is
            taken for a node. That holds for an integer too, which gets a warning.
        steps : int
            The last period after the shock.
        node : optional
            In place of `edge`: every edge that touches this node gets a shock of 1.
        cumulative : bool
            Whether to add up the responses over time. For a model of differences, that is the
            effect on the level.
        source, target : node or list of nodes, optional
            In place of `edge`: the edges that leave `source` and enter `target` get the shock.

        Returns
        -------
        DataFrame
            A row for each step from 0, the shock itself, and a column per edge.

        Examples
        --------
        >>> from gnaredge import GNAREdgeProcess
        >>> process = GNAREdgeProcess([("A", "B"), ("B", "C")], alpha=0.5, beta=0.25)
        >>> process.irf("A->B", 2)["B", "C"].tolist()
        [0.0, 0.25, 0.25]
        """
        return self._impulse(edge, steps, Choice(source, target, node), cumulative).effect

    def plot_irf(
        self,
        edge: Any = None,
        steps: int = 10,
        *,
        node: Any = None,
        cumulative: bool = False,
        responses: Any = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        fig: "FigureBase | None" = None,
        source: Any = None,
        target: Any = None,
    ) -> "Figure":
        """Draw `irf`: the summed response of the shocked edges, and below it that of all others.

        The process of a fit gets 1 − `alpha` bands. `responses` lists edges to draw instead, one
        line each. `ax` takes every line in one panel, and `fig` the two panels.
        """
        response = self._impulse(edge, steps, Choice(source, target, node), cumulative)
        return response.plot(responses, alpha=alpha, ax=ax, fig=fig)

    def _impulse(self, edge: Any, steps: int, choice: Choice, cumulative: bool) -> Scenario:
        graph = self._edges, self._present
        response = impulse(self._dynamics, self._draws, *graph, edge, steps, choice)
        return response.cumulative() if flag("cumulative", cumulative) else response

    def to_var(self, sigma_u: Any = None) -> Any:
        """Return the same process as statsmodels' `VARProcess`, with a K × K matrix per lag.

        Parameters
        ----------
        sigma_u : DataFrame or array, optional
            The innovations' covariance, as edges × edges, such as a fit's `sigma_u`. By default
            it is σ²I, with a warning if the residuals of the fit contradict that.
        """
        from statsmodels.tsa.vector_ar.var_model import VARProcess

        n_edges = len(self._edges)
        require_memory(
            8 * n_edges**2 * (self._dynamics.order + 6),
            f"A VAR of {n_edges:,} series",
            "Use simulate, irf and spectral_radius, which need no such matrices.",
        )
        if sigma_u is not None:
            covariance = read_covariance(sigma_u, self._edges)
        else:
            covariance = np.eye(n_edges) * self._sigma**2
            if self._against_sigma and (evidence := self._against_sigma()):
                warn(
                    "This VAR has independent innovations of one variance, but the residuals "
                    f"{evidence}. Its intervals and orthogonal responses ignore that. Use "
                    "to_var(sigma_u=res.sigma_u).",
                    InferenceWarning,
                )
        names = list(self._edges.names)
        var = VARProcess(
            lag_matrices(self._dynamics), np.zeros((n_edges, 1)), covariance, names=names
        )
        # VARProcess.forecast needs an intercept, and these, which only a fitted VAR sets.
        var.exog, var.trend, var.n_totobs = None, "c", 0
        return var

    def simulate(
        self,
        nobs: int,
        *,
        seed: Seed = None,
        burn: int | None = None,
        df: float | None = None,
        time_correlation: float = 0.0,
        innovations: Any = None,
        active: Any = None,
    ) -> pd.DataFrame:
        """Simulate the process, starting from zero.

        Parameters
        ----------
        nobs : int
            The number of periods to return.
        seed : int or numpy.random.Generator, optional
            Source of the draws.
        burn : int, optional
            How many first periods to discard. By default 100, or 25 for each lag if that is more.
            With `innovations`, the rows beyond `nobs`.
        df : float, optional
            Draw from Student's t with these degrees of freedom, times `sigma`. The variance is
            then ``sigma**2 * df / (df - 2)``.
        time_correlation : float
            The correlation between the innovations of one edge in any two periods, however far
            apart, as in the paper.
        innovations : DataFrame or ndarray, optional
            Your own innovations, (burn + nobs) × edges. They are not multiplied by `sigma`.
        active : DataFrame, optional
            When each edge exists, as `nobs` × edges. Elsewhere it is NaN and nobody's neighbour.
            The discarded periods have the first row's graph.

        Returns
        -------
        DataFrame
            Periods × edges.

        Examples
        --------
        >>> from gnaredge import GNAREdgeProcess
        >>> process = GNAREdgeProcess([("A", "B"), ("B", "C")], alpha=0.5, beta=0.25)
        >>> process.simulate(2, innovations=[[1, 0], [0, 0]]).to_numpy().tolist()
        [[1.0, 0.0], [0.5, 0.25]]
        """
        nobs = integer("nobs", nobs, 1, MAX_PERIODS)
        burn = None if burn is None else integer("burn", burn, 0, MAX_PERIODS)
        if innovations is None:
            shocks = self._draw_innovations(seed, df, time_correlation)
            burn = max(100, 25 * self._dynamics.order) if burn is None else burn
        elif df is not None or time_correlation:
            raise SpecificationError(
                "df and time_correlation shape random innovations, and you gave your own. "
                "Leave out one or the other."
            )
        else:
            given = read_innovations(innovations, self._edges)
            burn = max(len(given) - nobs, 0) if burn is None else burn
            if len(given) != burn + nobs:
                raise DataError(
                    f"innovations has {len(given):,} rows. Give burn + nobs = {burn + nobs:,}."
                )
            shocks = iter(given[:, :, None])
        if active is None:
            values, index = self._run(self._dynamics, shocks, burn, nobs), pd.RangeIndex(nobs)
            values[~self._present] = np.nan
            return to_frame(values, index, self._edges)
        marks, neighbors = read_active(active, self._edges, nobs), self._dynamics.neighbors
        table = np.pad(marks, ((0, 0), (burn, 0)), "edge") & self._present[:, None]
        members = Members(burn + nobs, np.full(len(marks), burn + nobs), table)
        means = PeriodMeans(NeighborMeans(neighbors, None, None, False, False), members)
        values = self._run(replace(self._dynamics, means=means), shocks, burn, nobs)
        return to_frame(np.where(table[:, burn:], values, np.nan), active.index, self._edges)

    def _draw_innovations(
        self, seed: Seed, df: object, time_correlation: object
    ) -> Iterator[Floats]:
        """Return a column per period: σ (√ρ u[e] + √(1 − ρ) v[e, t]), with u, v normal or t."""
        degrees = None if df is None else number("df", df)
        if degrees is not None and degrees <= 0:
            raise SpecificationError(f"df must be positive; got {degrees:g}.")
        share = number("time_correlation", time_correlation)
        if not 0 <= share <= 1:
            raise SpecificationError(f"time_correlation must lie from 0 to 1; got {share:g}.")
        rng, shape = generator(seed), (len(self._edges), 1)
        draws = (
            rng.standard_normal(shape) if degrees is None else rng.standard_t(degrees, shape)
            for _ in repeat(None)
        )
        if share:
            lasting = np.sqrt(share) * next(draws)
            draws = (lasting + np.sqrt(1 - share) * draw for draw in draws)
        return (self._sigma * draw for draw in draws)

    def _run(
        self, dynamics: Dynamics, shocks: Iterator[Floats | float], burn: int, length: int
    ) -> Floats:
        """Return the `length` periods that follow the first `burn`, as (edges, periods)."""
        n_edges = len(self._edges)
        require_memory(
            8 * n_edges * length, f"{length:,} periods of {n_edges:,} edges", "Ask for fewer."
        )
        out = np.empty((length, n_edges))
        periods = islice(Recursion(dynamics).run(shocks), burn, burn + length)
        with np.errstate(over="ignore", invalid="ignore"):
            for row, values in enumerate(periods):
                out[row] = values[:, 0]
        if not np.isfinite(out[-1]).all():
            warn(
                "The values overflow, because the process is explosive. "
                "Use smaller coefficients or fewer periods.",
                EstimationWarning,
            )
        return out.T
