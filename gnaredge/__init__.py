"""GNAR-edge models for time series on the edges of a network.

The public interface is the names in ``__all__``. Modules that start with an underscore are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gnaredge import datasets, errors, graphs
    from gnaredge._data.describe import edge_neighbors, network_summary
    from gnaredge._data.groups import find_groups
    from gnaredge._data.leadlag import leadlag_matrix, leadlag_scores
    from gnaredge._data.reader import read_flows
    from gnaredge._data.sparsify import drop_sparse, sparsify
    from gnaredge._evaluation.acf import network_acf
    from gnaredge._evaluation.auto import auto
    from gnaredge._evaluation.compare import compare
    from gnaredge._evaluation.order import select_order
    from gnaredge._model.covariates.exog import Exog
    from gnaredge._model.model import GNAREdge
    from gnaredge._model.process import GNAREdgeProcess
    from gnaredge._model.results import GNAREdgeResults
    from gnaredge._model.storage import load

__version__ = "0.1.0"
__all__ = [
    "Exog",
    "GNAREdge",
    "GNAREdgeProcess",
    "GNAREdgeResults",
    "auto",
    "compare",
    "datasets",
    "drop_sparse",
    "edge_neighbors",
    "errors",
    "find_groups",
    "graphs",
    "leadlag_matrix",
    "leadlag_scores",
    "load",
    "network_acf",
    "network_summary",
    "read_flows",
    "select_order",
    "sparsify",
]

# Names load on first use, so that `gnaredge --help` does not wait for statsmodels.
_HOMES = {
    "Exog": "_model.covariates.exog",
    "GNAREdge": "_model.model",
    "GNAREdgeProcess": "_model.process",
    "GNAREdgeResults": "_model.results",
    "drop_sparse": "_data.sparsify",
    "edge_neighbors": "_data.describe",
    "find_groups": "_data.groups",
    "leadlag_matrix": "_data.leadlag",
    "leadlag_scores": "_data.leadlag",
    "network_summary": "_data.describe",
    "read_flows": "_data.reader",
    "sparsify": "_data.sparsify",
    "load": "_model.storage",
    "compare": "_evaluation.compare",
    "select_order": "_evaluation.order",
    "network_acf": "_evaluation.acf",
    "auto": "_evaluation.auto",
}
_MODULES = ("datasets", "errors", "graphs")


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
