"""Choose the series that a figure draws, and title them."""

from collections.abc import Callable
from typing import Any

from gnaredge._data.edges import Edges
from gnaredge._data.joint import JointRows
from gnaredge._data.pairs import ARROW, is_pair
from gnaredge._tools.checks import is_sequence
from gnaredge.errors import LimitError, SpecificationError

_MOST_DRAWN = 24


def edge_labels(chosen: Any) -> list[Any]:
    """Return one label, or several, as a list. A pair of nodes is one label."""
    single = not is_sequence(chosen) or (
        isinstance(chosen, tuple)
        and is_pair(chosen)
        and not all(is_pair(end) or ARROW in str(end) for end in chosen)
    )
    return [chosen] if single else list(chosen)


def edge_positions(chosen: Any, locate: Callable[[object], int]) -> list[int]:
    """Return the positions of one label, or of a list of labels, to draw."""
    labels = edge_labels(chosen)
    if not labels:
        raise SpecificationError("There is nothing to plot. Name one series or more.")
    if len(labels) > _MOST_DRAWN:
        raise LimitError(f"That is {len(labels):,} series; a plot takes {_MOST_DRAWN}. Name fewer.")
    return list(dict.fromkeys(map(locate, labels)))


def edge_title(edges: Edges, position: int) -> str:
    """Return an edge's name as a figure shows it."""
    if isinstance(edges, JointRows) and position >= len(edges.edges):
        return edges.name(position)
    network = edges.network
    source, target = edges.nodes[network.source[position]], edges.nodes[network.target[position]]
    return f"{source} {'→' if network.directed else '–'} {target}"
