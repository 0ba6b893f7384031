"""The same model on more data, on other data, or without its data."""

from dataclasses import replace
from typing import Any, Self, cast

import pandas as pd

from gnaredge._checks import flag
from gnaredge._data.edges import resolve_edges
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.values import as_frame
from gnaredge._estimation.fit import Totals
from gnaredge._estimation.terms import local_terms
from gnaredge._model.problem import Problem
from gnaredge._model.results.forecasting import Forecasting
from gnaredge.errors import DataError


class Updating(Forecasting):
    """Without `refit`, nothing is learnt from the new data of the same edges."""

    def append(self, new_rows: Any, refit: bool = False, *, exog: Any = None) -> Self:
        """Return results for the sample with later periods added.

        Parameters
        ----------
        new_rows : DataFrame, or Series named by its period
            The periods after the sample. Columns are matched by label. A formula model also takes
            a long table, which holds the covariates too.
        refit : bool
            Whether to learn the transform, weights and coefficients again.
        exog : optional
            The covariates in the new periods.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> flights = datasets.load_flights()
        >>> res = GNAREdge(flights[:"2001-05"], transform="center").fit()
        >>> res.append(flights["2001-06":]).params.equals(res.params)
        True
        """
        return self._on(self._problem.appended(new_rows, exog, flag("refit", refit)), refit)

    def apply(
        self, other_df: Any, refit: bool = False, *, graph: Any = None, exog: Any = None
    ) -> Self:
        """Return results for the same coefficients on another sample.

        For the same edges, in any order, the learnt transform and weights are kept too. Global
        coefficients also apply to another network, whose transform is learnt from `other_df`.

        Parameters
        ----------
        other_df : DataFrame
            Periods × edges or, for a formula model, a long table with the covariates.
        refit : bool
            Whether to learn the transform, weights and coefficients again.
        graph : optional
            The network of `other_df`, if its columns do not spell it.
        exog : optional
            The covariates of that sample.
        """
        if self._problem.formula is not None:
            other_df, exog = self._problem.formula.unstacked(other_df, exog)
        panel = self._other_panel(other_df, graph, flag("refit", refit))
        return self._on(self._problem.applied(panel, exog, refit, as_frame(other_df).index), refit)

    def remove_data(self) -> None:
        """Free the sample and the residuals. The estimates and forecasts stay available."""
        self._keep()
        self.model = type(self.model)._of(self._problem.without_data())
        self.__dict__.pop("_residuals", None)

    def _other_panel(self, data: Any, graph: Any, refit: bool) -> Panel:
        edges, frame = self._problem.edges, as_frame(data)
        directed = edges.network.directed
        if graph is not None:
            labels = pd.Index(resolve_edges(frame.columns, graph, directed).names)
        else:
            labels = frame.columns if isinstance(data, pd.DataFrame) else edges.columns
        try:
            order = edges.align(labels, "other_df")
        except DataError as error:
            if local_terms(self._problem.spec.terms) and not refit:
                raise DataError(
                    f"{error} This model has coefficients for each edge, so it applies to other "
                    "edges only with refit=True."
                ) from None
            return read_panel(frame, graph, directed)
        if frame.shape[1] != len(edges):
            raise DataError(f"other_df has {frame.shape[1]:,} columns for {len(edges):,} edges.")
        same = frame.iloc[:, order].set_axis(edges.columns, axis=1)
        return replace(read_panel(same, edges), edges=edges)

    def _on(self, problem: Problem, refit: bool) -> Self:
        model = type(self.model)._of(problem)
        options = replace(self._options, use_t=self.use_t)
        if refit:
            keywords = None if options.by_rule else options.cov_kwds
            fitted = model.fit(options.cov_type, keywords, self.use_t, loss=options.method.loss)
            return cast(Self, fitted)
        totals = Totals.of(problem.design(), self._estimates.coefficients)
        if not totals.nobs:
            raise DataError(
                "No observation in these data has a response and all its own lags. Fill some gaps."
            )
        return type(self)(model, self._estimates, totals, options, reused=True)
