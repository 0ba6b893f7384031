"""The results of a fit, assembled from one class per job."""

from gnaredge._model.results.diagnostics import Diagnostics
from gnaredge._model.results.dynamics import DynamicsView
from gnaredge._model.results.plotting import Plotting
from gnaredge._model.results.saving import Saving
from gnaredge._model.results.summary import summarize
from gnaredge._model.results.updating import Updating
from gnaredge._model.tables import Summary


class GNAREdgeResults(Plotting, Diagnostics, DynamicsView, Updating, Saving):
    """A fitted GNAR-edge model, as `GNAREdge.fit` returns it.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets
    >>> res = GNAREdge(datasets.load_flights(), lags=2, transform=("center", "scale")).fit()
    >>> res.nobs, res.beta.shape
    (373036, (2, 1))
    """

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, with 1 − `alpha` intervals.

        It prints as text, shows as HTML in a notebook, and has `as_latex` and `as_csv`.
        """
        return summarize(self, alpha, [*self._dependence_notes(), *self._stability_notes()])
