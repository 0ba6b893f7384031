"""Forecasts with their intervals, news, scenarios, and connectedness."""

from gnaredge.forecast.connectedness import Connectedness
from gnaredge.forecast.news import News
from gnaredge.forecast.prediction import Prediction
from gnaredge.forecast.scenario import Scenario
from gnaredge.forecast.transmitters import Transmitters
from gnaredge.forecast.update import Changes

__all__ = ["Changes", "Connectedness", "News", "Prediction", "Scenario", "Transmitters"]
