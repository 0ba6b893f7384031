"""GNAR-edge models for time series on the edges of a network.

The public interface is the names in ``__all__``. Modules that start with an underscore are private.
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"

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
