"""A weighted set of fits, from the metadata of a saved file."""

from collections.abc import Sequence

from gnaredge._model.averaged import AutoForecaster, Member
from gnaredge._model.results import GNAREdgeResults
from gnaredge._model.storage.archive import Record, require


def rebuild_average(fits: Sequence[GNAREdgeResults], metadata: Record) -> AutoForecaster:
    """Return the forecaster that `AutoForecaster.save` described."""
    records = metadata.records("members")
    require(len(records) == len(fits) > 0, "the weights do not match the fits")
    members = [
        Member(fit, record.number("weight"), record.get("call", str))
        for fit, record in zip(fits, records, strict=True)
    ]
    require(abs(sum(m.weight for m in members) - 1) < 1e-9, "the weights do not add up to 1")
    first = fits[0]._problem
    for other in (fit._problem for fit in fits):
        same = other.timeline == first.timeline and other.edges.columns.equals(first.edges.columns)
        require(same, "the fits are of different samples")
    return AutoForecaster(members, metadata.get("nonnegative", bool), metadata.each("notes", str))
