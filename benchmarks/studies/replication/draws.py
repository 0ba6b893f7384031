"""Seeded graphs and panels in the paper's designs."""

import math
import zlib
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.studies.replication import paper
from gnaredge import GNAREdgeProcess, graphs

SEED = 2023


def stream(*labels: object) -> np.random.Generator:
    """Return the generator of one repetition, so that a short run is the start of a long one."""
    return np.random.default_rng([SEED, *(zlib.crc32(str(label).encode()) for label in labels)])


def draw_graph(family: str, nodes: int, density: float, rng: np.random.Generator) -> Any:
    """Draw a directed graph. The paper fixes densities 0.1 and 0.4, and the rest interpolate."""
    if family == "Erdős–Rényi":
        edges = paper.EDGE_COUNTS.get((nodes, density), round(density * nodes * (nodes - 1)))
        return graphs.erdos_renyi(nodes, edges, seed=rng)
    if family == "block model":
        sparse, dense = np.array([[0.2, 0.02], [0.02, 0.2]]), np.array([[0.7, 0.1], [0.2, 0.7]])
        probabilities = sparse + (dense - sparse) * (density - 0.1) / 0.3
        return graphs.block_model([nodes // 2] * 2, probabilities, seed=rng)
    return graphs.dot_product(nodes, radius=0.35 * math.sqrt(density / 0.1), seed=rng)


def draw_panel(
    regime: paper.Regime, graph: Any, rng: np.random.Generator, **innovations: float
) -> pd.DataFrame:
    """Simulate a regime on a graph. `innovations` are options of `GNAREdgeProcess.simulate`."""
    process = GNAREdgeProcess(graph, regime.alpha, regime.beta)
    return process.simulate(regime.periods, seed=rng, burn=paper.BURN, **innovations)
