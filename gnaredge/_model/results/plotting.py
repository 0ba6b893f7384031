"""Figures of a fit."""

from gnaredge._model.results.inference import Inference


class Plotting(Inference):
    """Figures of a fit."""
