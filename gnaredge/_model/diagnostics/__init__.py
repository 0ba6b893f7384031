"""Tests and tables of a fit's residuals."""
