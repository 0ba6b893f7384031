"""Combine direct and iterated GNAR-edge models and simple rules, from the training data alone."""

from gnaredge.evaluation.autoselect._auto import auto
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster

__all__ = ["AutoForecaster", "auto"]
