"""The fitted process."""

from gnaredge._model.results.inference import Inference


class DynamicsView(Inference):
    """The fitted process."""

    def _stability_notes(self) -> list[str]:
        return []
