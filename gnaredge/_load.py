"""Open a saved file as the object that was saved."""

from typing import Any


def load(path: Any) -> Any:
    """Open a saved fit, or a saved forecaster from `auto`. No code in the file is run.

    Parameters
    ----------
    path : str, path or binary file
        The saved fit.

    Raises
    ------
    gnaredge.errors.StorageError
        If the file is absent, damaged, of another format, or from a newer version of the format.

    Examples
    --------
    >>> import io
    >>> import gnaredge
    >>> res = gnaredge.GNAREdge(gnaredge.datasets.load_flights(), transform="center").fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> gnaredge.load(file).forecast(2).equals(res.forecast(2))
    True
    """
    # Imported here so that reading a table of flows does not wait for statsmodels.
    from gnaredge._data.joint import JointRows
    from gnaredge._storage import archive, only_fit, read_contents
    from gnaredge.direct import _storage as direct
    from gnaredge.direct.model import direct_results
    from gnaredge.evaluation.autoselect import forecaster
    from gnaredge.model import results_of
    from gnaredge.nodes.model import joint_results_of

    with archive.opened(path) as manifest:
        saved = read_contents(manifest)
        if saved.kind == direct.KIND:
            found = direct_results(manifest.record("metadata"))
            archive.require(len(found) == 1, "it does not hold one direct fit")
            return found[0]
        if saved.kind == forecaster.KIND:
            fits = [results_of(fit) for fit in saved.fits]
            return forecaster.rebuild_forecaster(fits, manifest.record("metadata"))
    fit = only_fit(saved)
    return joint_results_of(fit) if isinstance(fit.model_data.edges, JointRows) else results_of(fit)
