"""A frame of what a model predicts, which prints with a note."""

import html

import pandas as pd

from gnaredge.forecast.scenario import NOT_CAUSAL


class NotedFrame(pd.DataFrame):
    """Frames that are derived from it are plain."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self._note()}\n{NOT_CAUSAL}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}\n<p>{html.escape(self._note())}\n{NOT_CAUSAL}</p>"

    def _note(self) -> str:
        raise NotImplementedError
