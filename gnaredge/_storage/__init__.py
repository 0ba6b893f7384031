"""Saved fits, in the format that docs/saved-format.md describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gnaredge._model.fit_state import FitState
from gnaredge._storage import archive
from gnaredge._storage.fits import describe_fit, rebuild_fit
from gnaredge._tools.advice import python
from gnaredge.errors import StorageError

__all__ = ["FIT", "Saved", "only_fit", "read_contents", "write_fits"]

FIT = "fit"


@dataclass(frozen=True, eq=False)
class Saved:
    """The fits in a saved file. `metadata` is JSON, whose meaning depends on the `kind`."""

    kind: str
    fits: list[FitState]
    metadata: dict[str, Any]


def write_fits(
    path: Any, kind: str, fits: Sequence[FitState], metadata: Mapping[str, Any] | None = None
) -> None:
    """Save several fits in one file. Arrays that they share are stored once."""
    arrays = archive.Arrays()
    records = [describe_fit(fit, arrays) for fit in fits]
    archive.write(path, {"kind": kind, "metadata": dict(metadata or {}), "fits": records}, arrays)


def read_contents(manifest: archive.Record) -> Saved:
    """Rebuild what the manifest of an open file describes."""
    fits = [rebuild_fit(record) for record in manifest.records("fits")]
    return Saved(manifest.get("kind", str), fits, manifest.get("metadata", dict))


def only_fit(saved: Saved) -> FitState:
    """Return the fit in a file that `results.save` wrote."""
    if saved.kind != FIT or len(saved.fits) != 1:
        raise StorageError(
            f"The file holds {len(saved.fits)} fits of the kind {saved.kind!r}, not a single "
            "fit. Open it "
            + python("with gnaredge.load, ")
            + "in the release that saved it or a later one."
        )
    return saved.fits[0]
