"""Compare forecasters, choose the order, or choose the whole model."""

from gnaredge.evaluation._compare import compare
from gnaredge.evaluation.acf import NetworkACF, network_acf
from gnaredge.evaluation.autoselect import AutoForecaster, auto
from gnaredge.evaluation.comparison import Comparison
from gnaredge.evaluation.order import OrderSelection, select_order

__all__ = [
    "AutoForecaster",
    "Comparison",
    "NetworkACF",
    "OrderSelection",
    "auto",
    "compare",
    "network_acf",
    "select_order",
]
