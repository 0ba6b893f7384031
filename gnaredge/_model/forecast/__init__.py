"""Point forecasts, and intervals around them."""
