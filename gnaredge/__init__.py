"""GNAR-edge models for time series on the edges of a network.

The public interface is the names in the ``__all__`` of this package and of its modules.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from gnaredge._version import __version__ as __version__
from gnaredge.errors import (
    AbsentError,
    DataError,
    DataWarning,
    EstimationError,
    EstimationWarning,
    FormulaError,
    GNAREdgeError,
    GNAREdgeWarning,
    InferenceWarning,
    InputTypeError,
    LimitError,
    MissingExtraError,
    ReadError,
    ReadWarning,
    SpecificationError,
    StorageError,
    UnsupportedError,
)

if TYPE_CHECKING:
    from gnaredge import (
        datasets,
        diagnostics,
        errors,
        evaluation,
        forecast,
        graphs,
        io,
        network,
        nodes,
        tables,
    )
    from gnaredge._impute.imputation import Imputation, impute
    from gnaredge._load import load
    from gnaredge.direct import GNAREdgeDirect, GNAREdgeDirectResults
    from gnaredge.evaluation import auto, compare, network_acf, select_order
    from gnaredge.exog import Exog
    from gnaredge.io import read_flows
    from gnaredge.model import GNAREdge
    from gnaredge.network import (
        drop_sparse,
        edge_neighbors,
        find_groups,
        leadlag_matrix,
        leadlag_scores,
        network_summary,
        sparsify,
    )
    from gnaredge.nodes import GNAREx, GNARExResults
    from gnaredge.poisson import GNAREdgePoissonResults
    from gnaredge.process import GNAREdgeProcess
    from gnaredge.regression_table import results_table
    from gnaredge.results import GNAREdgeResults

__all__ = [
    "AbsentError",
    "DataError",
    "DataWarning",
    "EstimationError",
    "EstimationWarning",
    "Exog",
    "FormulaError",
    "GNAREdge",
    "GNAREdgeDirect",
    "GNAREdgeDirectResults",
    "GNAREdgeError",
    "GNAREdgePoissonResults",
    "GNAREdgeProcess",
    "GNAREdgeResults",
    "GNAREdgeWarning",
    "GNAREx",
    "GNARExResults",
    "Imputation",
    "InferenceWarning",
    "InputTypeError",
    "LimitError",
    "MissingExtraError",
    "ReadError",
    "ReadWarning",
    "SpecificationError",
    "StorageError",
    "UnsupportedError",
    "auto",
    "compare",
    "datasets",
    "diagnostics",
    "direct",
    "drop_sparse",
    "edge_neighbors",
    "errors",
    "evaluation",
    "find_groups",
    "forecast",
    "graphs",
    "impute",
    "io",
    "leadlag_matrix",
    "leadlag_scores",
    "load",
    "network",
    "network_acf",
    "network_summary",
    "nodes",
    "read_flows",
    "results_table",
    "select_order",
    "sparsify",
    "tables",
]

# Names load on first use, so that `gnaredge --help` does not wait for statsmodels.
_HOMES = {
    "Exog": "exog",
    "GNAREdge": "model",
    "GNAREdgeDirect": "direct",
    "GNAREdgeDirectResults": "direct",
    "GNAREdgePoissonResults": "poisson",
    "GNAREdgeProcess": "process",
    "GNAREdgeResults": "results",
    "GNAREx": "nodes",
    "GNARExResults": "nodes",
    "Imputation": "_impute.imputation",
    "auto": "evaluation",
    "compare": "evaluation",
    "drop_sparse": "network",
    "edge_neighbors": "network",
    "find_groups": "network",
    "impute": "_impute.imputation",
    "leadlag_matrix": "network",
    "leadlag_scores": "network",
    "load": "_load",
    "network_acf": "evaluation",
    "network_summary": "network",
    "read_flows": "io",
    "results_table": "regression_table",
    "select_order": "evaluation",
    "sparsify": "network",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
