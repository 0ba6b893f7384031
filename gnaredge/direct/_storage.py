"""Direct fits in a saved file. They share a sample, and may stand beside iterated fits."""

from collections.abc import Mapping, Sequence
from typing import Any

from gnaredge._model.fit_state import FitState
from gnaredge._storage import archive
from gnaredge._storage.archive import Record, require
from gnaredge._storage.fits import describe_fit
from gnaredge._storage.model_data import describe_edges, rebuild_panel
from gnaredge._storage.timeline import describe_timeline
from gnaredge.direct._data import MAX_HORIZON, DirectData
from gnaredge.direct._forecast import DirectFit

KIND = "direct"
_ARRAYS = ("path", "alone", "std_errors", "nobs")


def write(
    path: Any, kind: str, fits: Sequence[DirectFit | FitState], metadata: Mapping[str, Any]
) -> None:
    """Save the iterated fits as the manifest's "fits", and the direct ones in its metadata."""
    arrays, metadata = archive.Arrays(), dict(metadata)
    iterated = [describe_fit(fit, arrays) for fit in fits if isinstance(fit, FitState)]
    direct = [fit for fit in fits if isinstance(fit, DirectFit)]
    if direct:
        data, metadata["has_direct"] = direct[0].data, True
        metadata["direct"] = {
            "edges": describe_edges(data.panel.edges, arrays),
            "timeline": describe_timeline(data.panel.timeline),
            "values": arrays.add(data.panel.values),
            "horizon": data.horizon,
            "seasons": list(data.seasons),
            "workdays": data.workdays,
            "neighbors": data.neighbors,
            "terms": data.names,
            "fits": [{name: arrays.add(getattr(fit, name)) for name in _ARRAYS} for fit in direct],
        }
    archive.write(path, {"kind": kind, "metadata": metadata, "fits": iterated}, arrays)


def read(metadata: Record) -> list[DirectFit]:
    if not metadata.marked("has_direct"):
        return []
    record = metadata.record("direct")
    panel, seasons = rebuild_panel(record), record.each("seasons", int)
    require(all(2 <= season < len(panel.timeline) for season in seasons), "a season is invalid")
    options = (record.get(name, bool) for name in ("workdays", "neighbors"))
    data = DirectData(panel, record.count("horizon", 1, MAX_HORIZON), seasons, *options)
    require(list(record.each("terms", str)) == data.names, "the terms are not the model's")
    fits = []
    for part in record.records("fits"):
        path = part.floats("path", data.horizon, None, 2, len(data.names))
        require(1 < path.shape[1] <= data.values.shape[1], "'path' does not match the sample")
        errors = part.floats("std_errors", *path[:, 0].shape)
        nobs = part.positions("nobs", data.horizon, 2**53)
        fits.append(DirectFit(data, path, part.floats("alone", *path.shape), errors, nobs))
    return fits
