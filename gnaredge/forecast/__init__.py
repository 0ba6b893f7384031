"""Forecasts with their intervals, scenarios, and connectedness."""

from gnaredge.forecast.connectedness import Connectedness
from gnaredge.forecast.prediction import Prediction
from gnaredge.forecast.scenario import Scenario

__all__ = ["Connectedness", "Prediction", "Scenario"]
