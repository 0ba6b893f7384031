"""Series on the nodes and on the edges, modelled together."""

from gnaredge.nodes.frames import EdgesAndNodes
from gnaredge.nodes.model import GNAREx
from gnaredge.nodes.results import GNARExResults

__all__ = ["EdgesAndNodes", "GNAREx", "GNARExResults"]
