"""Series on the nodes and on the edges, modelled together."""

from gnaredge.nodes._frames import EdgesAndNodes
from gnaredge.nodes._model import GNAREx
from gnaredge.nodes._results import GNARExResults

__all__ = ["EdgesAndNodes", "GNAREx", "GNARExResults"]
