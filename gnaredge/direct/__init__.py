"""Direct forecasts: one pooled, locally scaled GNAR-edge regression for each horizon."""

from gnaredge.direct.model import GNAREdgeDirect
from gnaredge.direct.results import GNAREdgeDirectResults

__all__ = ["GNAREdgeDirect", "GNAREdgeDirectResults"]
