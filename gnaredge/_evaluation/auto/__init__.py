"""Choose and average GNAR-edge models from the training data alone."""

from gnaredge._evaluation.auto.api import auto

__all__ = ["auto"]
