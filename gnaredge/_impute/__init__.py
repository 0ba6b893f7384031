"""Holes in a panel, filled from both sides in time and from the network."""
