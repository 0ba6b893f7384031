"""Neighbour operators: sums and means over the stages of each edge, on arrays."""
