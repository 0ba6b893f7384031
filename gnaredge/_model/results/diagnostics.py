"""Tests and tables of the residuals."""

from functools import cached_property
from typing import Any

import pandas as pd

from gnaredge._model.diagnostics import dependence, series
from gnaredge._model.diagnostics.outcome import DependenceTest
from gnaredge._model.diagnostics.subject import subject_of
from gnaredge._model.diagnostics.summary import diagnostic_summary
from gnaredge._model.diagnostics.worst import worst_rows
from gnaredge._model.results.inference import Inference
from gnaredge._model.tables import Summary
from gnaredge.errors import EstimationError, GNAREdgeError


class Diagnostics(Inference):
    """Tests and tables of the residuals, which are on the transformed scale."""

    def test_normality(self, method: str = "shapiro-wilk", *, edge: Any = None) -> Any:
        """Test whether residuals are normal.

        Parameters
        ----------
        method : {"shapiro-wilk", "jarque-bera"}
            Jarque-Bera's p-value is asymptotic, and rough in short samples.
        edge : optional
            One edge, as a label, a pair or "A->B"; or "all". By default, the mean residual.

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
        return series.normality(subject_of(self, edge), method)

    def test_serial_correlation(self, lags: int | None = None, *, edge: Any = None) -> Any:
        """Test residuals for autocorrelation, by Ljung-Box with `lags` degrees of freedom.

        Parameters
        ----------
        lags : int, optional
            The last lag. By default a fifth of the periods, and at most 10.
        edge : optional
            One edge, as a label, a pair or "A->B"; or "all". By default, the mean residual.

        Returns
        -------
        test or DataFrame
            An object with `statistic` and `pvalue`. For "all", a row per edge that can be tested.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.test_serial_correlation(7).df
        7
        >>> res.test_serial_correlation(7, edge="all").columns.tolist()
        ['statistic', 'pvalue', 'nobs', 'df']
        """
        return series.ljung_box(subject_of(self, edge), lags)

    def acf(self, nlags: int | None = None, *, edge: Any = None) -> pd.Series | pd.DataFrame:
        """Return the autocorrelations of residuals at lags 0 to `nlags`.

        The arguments are those of `test_serial_correlation`. For "all" there is a column per edge.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> GNAREdge(datasets.load_flights()).fit().acf(3).index.tolist()
        [0, 1, 2, 3]
        """
        return series.autocorrelations(subject_of(self, edge), nlags)

    def test_cross_dependence(self) -> DependenceTest:
        """Test whether the residuals of different edges move together.

        Returns
        -------
        test
            `statistic` and `pvalue` are those of Pesaran's CD, over all pairs of edges.
            `shared_nodes` is a second test, over the pairs that share a node, and `joint_pvalue`
            covers the two together.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> test = GNAREdge(datasets.load_flights()).fit().test_cross_dependence()
        >>> test.pvalue < 0.01, test.shared_nodes.pvalue < 0.01
        (True, True)
        """
        if isinstance(self._dependence, str):
            raise EstimationError(self._dependence)
        return self._dependence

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
        edges, index = self._problem.edges, self._problem.response_index
        return worst_rows(self._residuals, n, edges.columns, "period", index.take)

    def worst_periods(self, n: int | None = 10) -> pd.DataFrame:
        """Return the `n` periods with the largest RMSE, as `worst_edges` does for edges.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> GNAREdge(datasets.load_flights()).fit().worst_periods(3).columns[-1]
        'edge'
        """
        name, index = self._problem.edges.name, self._problem.response_index
        return worst_rows(self._residuals.T, n, index, "edge", lambda at: list(map(name, at)))

    def diagnostic_summary(self, lags: int | None = None) -> Summary:
        """Return every test of the residuals, and the worst-fitted edges and periods.

        `lags` is for Ljung-Box. A test that cannot be run is listed with the reason.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> "Pesaran" in str(GNAREdge(datasets.load_flights()).fit().diagnostic_summary())
        True
        """
        return diagnostic_summary(self, lags)

    @cached_property
    def _dependence(self) -> DependenceTest | str:
        """The test, or the reason that the sample does not allow it."""
        try:
            return dependence.cross_dependence(subject_of(self, "all"), self._problem.edges.network)
        except EstimationError as error:
            return str(error)

    def _keep(self) -> None:
        super()._keep()
        self._dependence_if_known()

    def _dependence_if_known(self) -> DependenceTest | None:
        try:
            return self.test_cross_dependence()
        except GNAREdgeError:
            return None

    def _dependence_notes(self) -> list[str]:
        if self._options.method.kind in dependence.ALLOWING:
            return []
        test = self._dependence_if_known()
        return [] if test is None else dependence.dependence_notes(self, test)
