"""The automatic forecaster."""

from typing import Any

import numpy as np

from gnaredge._data.panel import read_panel, to_frame
from gnaredge._evaluation.auto.candidate import Candidate
from gnaredge._model.averaged import AutoForecaster, Member
from gnaredge._model.model import GNAREdge
from gnaredge.errors import GNAREdgeError


def auto(df: Any, graph: Any = None, *, directed: bool | None = None) -> AutoForecaster:
    """Average a model of the levels and one of the differences, each with the order of least BIC."""
    panel = read_panel(df, graph, directed)
    frame = to_frame(panel.values, panel.timeline.index, panel.edges)
    longest = max(1, min(3, len(frame) // 4))
    data = "df" if graph is None else "df, graph"
    extra = {} if directed is None else {"directed": directed}
    members, failure = [], None
    for transform in (("diff", "scale"), ("center", "scale")):
        fits = []
        for lags in ((1,), tuple(range(1, longest + 1))):
            for neighbor_lags in ((), lags):
                candidate = Candidate(transform, lags, neighbor_lags)
                try:
                    fit = GNAREdge(frame, panel.edges, **candidate.arguments()).fit()
                except GNAREdgeError as error:
                    failure = error
                    continue
                fits.append((fit.bic / fit.nobs, fit, candidate.call(data, extra)))
        if fits:
            members.append(min(fits, key=lambda item: item[0])[1:])
    if not members:
        assert failure is not None
        raise failure
    chosen = [Member(fit, 1 / len(members), call) for fit, call in members]
    return AutoForecaster(chosen, not np.any(panel.values < 0), [])
