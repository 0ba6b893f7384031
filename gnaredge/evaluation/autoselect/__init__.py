"""Combine direct and iterated GNAR-edge models and simple rules, from the training data alone."""

from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, auto

__all__ = ["AutoForecaster", "auto"]
