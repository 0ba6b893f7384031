"""Baselines, forecast comparison and order selection."""
