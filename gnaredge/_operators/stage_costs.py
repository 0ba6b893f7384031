"""What a stage would cost to build, estimated from a few edges before any of the real work.

Balls grow from both ends of 32 edges at once, as the bits of one word per node, so a hop is one
pass over the edge list and needs no index of the graph.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.types import Bools, Floats, Ints

_SAMPLE = 32
# Counts over more items than this are themselves estimated from a sample.
_MOST_COUNTED = 1024
_GOLDEN = (5**0.5 - 1) / 2

_Words = NDArray[np.uint64]


@dataclass(frozen=True)
class StageCost:
    """Entries in this stage's adjacency matrix and in all up to it, and what balls would store."""

    entries: float
    touched: float
    terms: float
    ball_nodes: float


def expected_entries(edges: EdgeList, stage: int) -> float:
    """Estimate the total size of this stage over all edges."""
    if stage == 1:
        degree = _degrees(edges).astype(np.float64)
        return float((degree * (degree - 1)).sum())
    return stage_cost(edges, stage).entries


def stage_cost(edges: EdgeList, stage: int, component: Ints | None = None) -> StageCost:
    """Estimate the cost of a stage of 2 or more. Without components, assume there is one."""
    degree = _degrees(edges)
    sample = _sample(edges, degree)
    ends = np.stack([edges.source[sample], edges.target[sample]])
    component_size = np.array([[edges.n_nodes - np.count_nonzero(degree == 0)], [len(edges)]])
    if component is not None:
        counts = np.bincount(component), np.bincount(component[edges.source])
        component_size = np.stack([count[component[ends[0]]] for count in counts])
    inner, outer = (
        _count_balls(edges, words, degree[ends], component_size)
        for words in islice(_grow(edges, ends), stage - 2, stage)
    )
    terms = outer.terms + (inner.terms if stage > 2 else 0)
    parts = outer.touched - inner.touched, outer.touched, terms, outer.ball_nodes
    return StageCost(*(max(float(part.mean()), 0.0) * len(edges) for part in parts))


def _degrees(edges: EdgeList) -> Ints:
    n = edges.n_nodes
    return np.bincount(edges.source, minlength=n) + np.bincount(edges.target, minlength=n)


def _even_sample(total: int, phase: float = 0.0) -> Ints:
    """Pick a bounded number of items evenly, but out of step with any pattern in their order."""
    if total <= _MOST_COUNTED:
        return np.arange(total)
    places: Floats = np.arange(_MOST_COUNTED, dtype=np.float64)
    # The first item is often a hub, so it must be no likelier than the others.
    places += ((places + 1) * _GOLDEN + phase) % 1
    return np.asarray(places * (total / _MOST_COUNTED), dtype=np.intp)


def _sample(edges: EdgeList, degree: Ints) -> Ints:
    """Pick edges at evenly spaced quantiles of their ends' degrees."""
    # Out of phase with the counts, or each edge would be sure to find itself among those counted.
    pool = _even_sample(len(edges), phase=0.5)
    pool = pool[np.argsort(degree[edges.source[pool]] * degree[edges.target[pool]], kind="stable")]
    return pool[(2 * np.arange(_SAMPLE) + 1) * len(pool) // (2 * _SAMPLE)]


def _grow(edges: EdgeList, ends: Ints) -> Iterator[_Words]:
    """Yield, for radius 0, 1, ..., which of the 64 balls each node is in."""
    words = np.zeros(edges.n_nodes, np.uint64)
    np.bitwise_or.at(words, ends.ravel(), np.uint64(1) << np.arange(ends.size, dtype=np.uint64))
    while True:
        yield words
        before, words = words, words.copy()
        for near, far in (edges.source, edges.target), (edges.target, edges.source):
            live = np.flatnonzero((before != 0).take(near))
            np.bitwise_or.at(words, far[live], before.take(near[live]))


@dataclass(frozen=True)
class _BallCounts:
    """For each sampled edge: the edges that touch its ball, and its share of the costs."""

    touched: Floats
    terms: Floats
    ball_nodes: Floats


def _count_balls(edges: EdgeList, words: _Words, degree: Ints, component_size: Ints) -> _BallCounts:
    """Count what `balls` would store. `component_size` is in nodes (row 0) and edges (row 1)."""
    reached = words != 0
    nodes, node_weight = _some(reached)
    near, weight = _some(reached.take(edges.source) | reached.take(edges.target))
    held, u, v = (_bits(words[each]) for each in (nodes, edges.source[near], edges.target[near]))
    size, touch = _count(held, node_weight), _count(u | v, weight)
    # Put the anchor, the end with the larger ball, first.
    order = np.argsort(-size, axis=0, kind="stable")
    pick = order, np.arange(_SAMPLE)
    held, u, v = held[pick], u[pick], v[pick]
    size, touch, degree = size[pick], touch[pick], degree[pick]
    fringe_u, fringe_v = u[1] & ~u[0], v[1] & ~v[0]
    fringe = _count(held[1] & ~held[0], node_weight)
    touched = _count(u[0] | u[1] | v[0] | v[1], weight)
    inward = _count((fringe_u & v[0]) | (fringe_v & u[0]), weight)
    shared = np.minimum(fringe + inward, 4 * touch[0] / degree[0])
    anchored = fringe + shared + _count(fringe_u & fringe_v, weight)
    by_rest = component_size[0] - size[0] - fringe <= fringe
    per_link = np.where(by_rest, component_size[1] - touched, anchored)
    per_node = np.where(
        2 * size > component_size[0], component_size[1] - touch, size + _count(u & v, weight)
    )
    terms = 4 + per_link + (per_node / degree).sum(axis=0)
    return _BallCounts(touched, terms, (size / degree).sum(axis=0))


def _some(mask: Bools) -> tuple[Ints, float]:
    """Return some of the true places, and how many each stands for."""
    places = np.flatnonzero(mask)
    some = places[_even_sample(len(places))]
    return some, len(places) / len(some)


def _bits(words: _Words) -> Bools:
    """Unpack words to shape (end, sampled edge, word)."""
    octets = np.ascontiguousarray(words.astype("<u8").view(np.uint8).reshape(-1, 8).T)
    bits = (octets[:, None, :] & (1 << np.arange(8, dtype=np.uint8))[:, None]) != 0
    return np.reshape(bits, (2, _SAMPLE, -1))


def _count(bits: Bools, weight: float) -> Floats:
    counts: Floats = bits.view(np.uint8).sum(axis=-1, dtype=np.uint16) * weight
    return counts
