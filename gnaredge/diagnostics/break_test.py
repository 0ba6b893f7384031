"""What `test_break` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from gnaredge._data.spacing import period_text
from gnaredge.diagnostics.residual_test import p_equals
from gnaredge.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

__all__ = ["BreakTest"]


@dataclass(frozen=True, eq=False, repr=False)
class BreakTest:
    """The outcome of a test for one change in the coefficients, at an unknown period.

    Attributes
    ----------
    period : label
        The first period after the most likely change.
    statistic, pvalue : float
        The largest score statistic, and a p-value that allows for the search. It is 0.001 at least.
    statistics : Series
        The statistic for each first period tried.
    params : DataFrame
        The tested coefficients `before` and `after` the change, and the `change`.
    rolling : DataFrame
        Their estimates in each `window` of periods, labelled by its middle one.
    window : int

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> test = GNAREdge(datasets.load_flights(), transform="center").fit().test_break()
    >>> test.params.columns.tolist()
    ['before', 'after', 'change']
    """

    period: Any
    statistic: float
    pvalue: float
    statistics: pd.Series
    params: pd.DataFrame
    rolling: pd.DataFrame
    window: int

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> Summary:
        """Return the coefficients on either side, and the test, as text, HTML, LaTeX or CSV."""
        rows = [(str(name), *map(number, row)) for name, row in self.params.iterrows()]
        first, last = map(period_text, self.statistics.index[[0, -1]])
        note = (
            f"Null hypothesis: these coefficients do not change. Largest score statistic from "
            f"{first} to {last} = {self.statistic:.2f}, {p_equals(self.pvalue)}."
        )
        title = f"Most likely change: from {period_text(self.period)}"
        return Summary([Table(rows, ["", *self.params.columns], title)], [note])

    def plot(self, fig: "FigureBase | None" = None) -> "Figure":
        """Draw each coefficient's rolling estimate, and its values on either side of the change.

        Returns the figure, a new one unless an empty `fig` is given.
        """
        from gnaredge._plots.coefficients import rolling

        title = f"Most likely change: from {period_text(self.period)} ({p_equals(self.pvalue)})"
        return rolling(self.rolling, self.params, self.period, self.window, title, fig)
