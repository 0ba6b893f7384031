"""The regression as a long frame, for other estimators."""

import numpy as np
import pandas as pd

from gnaredge._design.model_data import ModelData
from gnaredge._estimation.design_matrix import RESPONSE, Block
from gnaredge._tools.limits import require_memory

_INDEX_BYTES = 40  # For each row: its position, and the codes of its three labels.


def design_frame(model_data: ModelData) -> pd.DataFrame:
    """Return the response and the regressors, with a row for each observation of the fit."""
    edges, periods = model_data.edges, model_data.response_index
    terms = [term for term in model_data.spec.terms if term.scope != "absorbed"]
    require_memory(
        len(edges) * len(periods) * (8 * (len(terms) + 1) + _INDEX_BYTES),
        f"A frame of {len(edges):,} edges in {len(periods):,} periods with {len(terms):,} terms",
        "Use fewer edges, periods or terms.",
    )
    design = model_data.design()
    keep = np.ones((len(periods), len(edges)), dtype=bool)

    def mark(block: Block) -> None:
        if block.keep is not None:
            keep[:, block.edges] = block.keep.T

    design.visit(mark)
    row = np.cumsum(keep).reshape(keep.shape) - 1
    values = np.empty((len(terms) + 1, int(keep.sum())))

    def fill(block: Block) -> None:
        kept = keep[:, block.edges].T
        tile = block.by_edge([RESPONSE, *terms]).transpose(1, 0, 2)
        values[:, row[:, block.edges].T[kept]] = tile[:, kept]

    design.visit(fill)
    period, edge = np.nonzero(keep)
    nodes, network = edges.nodes.to_flat_index(), edges.network
    index = pd.MultiIndex(
        [periods, nodes, nodes],
        [period, network.source[edge], network.target[edge]],
        names=["time", "source", "target"],
    )
    names, response = [term.name for term in terms], "y"
    while response in names:
        response += "_"
    return pd.DataFrame(values.T, index, [response, *names], copy=False)
