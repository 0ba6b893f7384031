"""Saving the results, and opening them again."""

from typing import TYPE_CHECKING, Any

from gnaredge._checks import flag
from gnaredge._model.results.base import BaseResults
from gnaredge.errors import UnsupportedError

if TYPE_CHECKING:
    from gnaredge._model.results import GNAREdgeResults


class Saving(BaseResults):
    """Replaces the methods of statsmodels, which pickle."""

    def save(self, path: Any, remove_data: bool = False) -> None:
        """Save the fit and its sample in a versioned file, without pickle.

        `gnaredge.load` opens it, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. An existing file is replaced only once the new one is complete.
        remove_data : bool
            Must be false: the file always holds the sample.

        Examples
        --------
        >>> import tempfile
        >>> import gnaredge
        >>> res = gnaredge.GNAREdge(gnaredge.datasets.load_flights()).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/flights.gnar")
        ...     gnaredge.load(f"{folder}/flights.gnar").params.equals(res.params)
        True
        """
        # storage builds results, so it cannot be imported before them.
        from gnaredge._model import storage

        if flag("remove_data", remove_data):
            raise UnsupportedError(
                "A saved fit always holds its sample. For a smaller file, call remove_data() and "
                "pickle the results."
            )
        storage.write_fits(path, storage.FIT, [self])

    @classmethod
    def load(cls, path: Any) -> "GNAREdgeResults":
        """Open a fit that `save` wrote, as `gnaredge.load` does."""
        from gnaredge._model import storage

        return storage.only_fit(storage.read_fits(path))
