"""Figures of a fit."""

from typing import TYPE_CHECKING, Any

from gnaredge._checks import generator, integer, one_of
from gnaredge._model.diagnostics import plot_inputs as inputs
from gnaredge._model.diagnostics.series import autocorrelations
from gnaredge._model.diagnostics.subject import subject_of
from gnaredge._model.results.inference import Inference
from gnaredge._types import Seed
from gnaredge.errors import SpecificationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


class Plotting(Inference):
    """Each figure is drawn on the `ax` or `fig` given, or on a new one, and is returned."""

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
            The last lag of the ACF. By default a fifth of the periods, and at most 10.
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
        >>> res = GNAREdge(datasets.load_flights()).fit()
        >>> [ax.get_title() for ax in res.plot_diagnostics(fig=Figure()).axes]
        ['Mean residual', 'Histogram', 'Normal Q-Q', 'Autocorrelation']
        """
        from gnaredge._plots.residuals import diagnostics

        series = inputs.residual_series(self, edge)
        last = None if lags is None else integer("lags", lags, 1)
        return diagnostics(series, autocorrelations(subject_of(self, edge), last), fig, figsize)

    def plot_fit(self, edge: Any = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw actual against fitted values: for one `edge` over time, or else all as a cloud.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights()).fit()
        >>> figure = res.plot_fit("SFO->LAX", ax=Figure().subplots())
        """
        from gnaredge._plots.fit import fitted_cloud, fitted_line

        if edge is not None:
            return fitted_line(*inputs.edge_fit(self, edge), ax, inputs.unit(self))
        fitted = inputs.responses(self) - self._residuals
        return fitted_cloud(fitted, self._residuals, ax, inputs.unit(self))

    def plot_resid_by_period(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw a box for each period's residuals, with whiskers at the 5th and 95th percentiles.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights()).fit()
        >>> figure = res.plot_resid_by_period(ax=Figure().subplots())
        """
        from gnaredge._plots.residuals import boxes

        return boxes(self._frame(self._residuals), ax)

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
        from gnaredge._plots.fit import residual_cloud

        fitted, index = inputs.responses(self) - self._residuals, self._problem.response_index
        unit = inputs.unit(self)
        return residual_cloud(fitted, self._residuals, index, fig, unit, generator(seed))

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
        from gnaredge._plots.coefficients import forest

        shared = inputs.terms_of(self, "global")
        if names is None and not shared:
            return self.plot_edge_alpha(alpha=alpha, ax=ax)
        table, interval = inputs.intervals(self, shared if names is None else names, alpha)
        return forest(table, ax, f"{interval} ({self.cov_type})", "Coefficients")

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
        from gnaredge._plots.coefficients import caterpillar

        term = inputs.edge_alpha_name(self, lag)
        table, interval = inputs.intervals(self, inputs.by_edge(self, term), alpha)
        return caterpillar(table.set_axis(self._problem.edges.names), ax, interval, term)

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
        from gnaredge._plots import network

        edges, kind = self._problem.edges, one_of("kind", kind, ("auto", "graph", "matrix"))
        numbers, name = inputs.edge_values(self, values)
        xy = inputs.node_positions(edges, positions)
        if kind == "matrix" and xy is not None:
            raise SpecificationError("A matrix takes no positions. Use kind='graph'.")
        if kind == "matrix" or (kind == "auto" and xy is None and network.is_dense(edges.network)):
            return network.matrix(edges.network, edges.nodes, numbers, name, ax)
        return network.graph(edges.network, edges.nodes, numbers, name, xy, ax)
