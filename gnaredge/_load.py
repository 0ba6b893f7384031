"""Open a saved file as the object that was saved."""

from collections.abc import Callable
from typing import Any

from gnaredge._data.joint import JointRows
from gnaredge._storage.archive import Record, opened, require
from gnaredge._storage.fits import rebuild_fit
from gnaredge._tools.advice import python
from gnaredge.direct.model import direct_results
from gnaredge.errors import StorageError
from gnaredge.evaluation.autoselect.forecaster import rebuild_forecaster
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.model import results_of
from gnaredge.nodes.model import joint_results_of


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
    with opened(path) as manifest:
        if (kind := manifest.get("kind", str)) in _KINDS:
            return _KINDS[kind](manifest)
    raise StorageError(
        f"The file holds a fit of the unknown kind {kind!r}. Open it "
        + python("with gnaredge.load, ")
        + "in the release that saved it or a later one."
    )


def _fits(manifest: Record) -> list[Forecaster]:
    """Return the direct fits in a file, and then the iterated ones."""
    fits: list[Forecaster] = [*direct_results(manifest.record("metadata"))]
    for fit in map(rebuild_fit, manifest.records("fits")):
        joint = isinstance(fit.model_data.edges, JointRows)
        fits.append(joint_results_of(fit) if joint else results_of(fit))
    return fits


def _only_fit(manifest: Record) -> Forecaster:
    fits, kind = _fits(manifest), manifest.get("kind", str)
    require([fit._kind for fit in fits] == [kind], f"it does not hold one fit of the kind {kind!r}")
    return fits[0]


# Each `Forecaster._kind`, with what rebuilds it from the manifest.
_KINDS: dict[str, Callable[[Record], Forecaster]] = {
    "fit": _only_fit,
    "direct": _only_fit,
    "auto": lambda manifest: rebuild_forecaster(_fits(manifest), manifest.record("metadata")),
}
