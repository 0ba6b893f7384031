"""Tests and tables of the residuals."""

from gnaredge._model.results.inference import Inference


class Diagnostics(Inference):
    """Tests and tables of the residuals."""

    def _dependence_notes(self) -> list[str]:
        return []
