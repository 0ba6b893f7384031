"""Forecasts with their intervals, news, scenarios, and connectedness."""

from gnaredge.forecast._news import News
from gnaredge.forecast._update import Changes
from gnaredge.forecast.connectedness import Connectedness
from gnaredge.forecast.prediction import Prediction
from gnaredge.forecast.scenario import Scenario

__all__ = ["Changes", "Connectedness", "News", "Prediction", "Scenario"]
