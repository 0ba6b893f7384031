"""Saved fits, in the format that docs/saved-format.md describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gnaredge._model import averaged
from gnaredge._model.results import GNAREdgeResults
from gnaredge._model.storage import archive
from gnaredge._model.storage.averages import rebuild_average
from gnaredge._model.storage.fits import describe_fit, rebuild_fit
from gnaredge.errors import StorageError

__all__ = ["FIT", "Saved", "load", "only_fit", "read_fits", "write_fits"]

FIT = "fit"


@dataclass(frozen=True, eq=False)
class Saved:
    """What a file holds. `metadata` is JSON, whose meaning depends on the `kind`."""

    kind: str
    fits: list[GNAREdgeResults]
    metadata: dict[str, Any]


def write_fits(
    path: Any, kind: str, fits: Sequence[Any], metadata: Mapping[str, Any] | None = None
) -> None:
    """Save several fits in one file. Arrays that they share are stored once."""
    arrays = archive.Arrays()
    records = [describe_fit(fit, arrays) for fit in fits]
    archive.write(path, {"kind": kind, "metadata": dict(metadata or {}), "fits": records}, arrays)


def read_fits(path: Any) -> Saved:
    """Open a file of any kind."""
    with archive.opened(path) as manifest:
        return _contents(manifest)


def _contents(manifest: archive.Record) -> Saved:
    fits = [rebuild_fit(record) for record in manifest.records("fits")]
    return Saved(manifest.get("kind", str), fits, manifest.get("metadata", dict))


def only_fit(saved: Saved) -> GNAREdgeResults:
    """Return the fit in a file that `results.save` wrote."""
    if saved.kind != FIT or len(saved.fits) != 1:
        raise StorageError(
            f"The file holds {len(saved.fits)} fits of the kind {saved.kind!r}, not a single "
            "fit. Open it with gnaredge.load, in the release that saved it or a later one."
        )
    return saved.fits[0]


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
    with archive.opened(path) as manifest:
        saved = _contents(manifest)
        if saved.kind == averaged.KIND:
            return rebuild_average(saved.fits, manifest.record("metadata"))
    return only_fit(saved)
