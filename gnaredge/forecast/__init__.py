"""Point forecasts, and intervals around them."""

from gnaredge.forecast.prediction import Prediction

__all__ = ["Prediction"]
